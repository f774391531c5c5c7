//! Atomic updates: those that wait for one key go into one [`Proposal`].

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout_at};

use super::batch::{Function, Settle, Stage, Waiter, keep};
use super::courier::Courier;
use super::deadline::Deadline;
use super::paxos::{Outcomes, Proposal, Stop};
use super::round::{Halt, Round, Rounds};
use super::swap::swap;
use super::versions::Versions;
use crate::protocol::call::{Cookie, Error};
use crate::protocol::{CallId, Key, Quorum, Rgid, Version};

const MAX_BATCH: usize = 256;
/// A Dlib that keeps winning a key raises only its ballot's step, so many times. Any rival's
/// ballot is then higher, so none is starved.
const MAX_STREAK: u64 = 64;
/// The bar of a ballot whose time is older would let a failed put through.
const MAX_STREAK_TIME: Duration = Duration::from_millis(100);
/// The loser of a contest waits up to this many times as long as its attempt took. The winner gets
/// several proposals through meanwhile, and the loser's batch grows.
const BACK_OFF_ATTEMPTS: u32 = 12;
const LOSSES_BEFORE_HEAD_START: u32 = 3;
const BACK_OFF: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(2)..=Duration::from_millis(250);

/// An attempt whose functions took this long would lose to quicker rivals for ever. So the next
/// attempt asks for a lease: the high half of its ballot's step tells rivals how many milliseconds
/// to wait, and the ballot's time leads by as much.
const SLOW_ATTEMPT: Duration = Duration::from_millis(3);
const MAX_LEASE: Duration = Duration::from_secs(2);
/// Lets a round's own account of a time-out come first.
const GRACE: Duration = Duration::from_millis(5);

/// The updates of one key that are not yet in a proposal. The client bounds them.
type Queue = VecDeque<Waiter>;

/// Starts a task of the Dlib.
type Spawn = Box<dyn Fn(LocalBoxFuture<'static, ()>)>;

pub struct Updater {
    rounds: Rc<Rounds>,
    versions: Rc<Versions>,
    courier: Rc<Courier>,
    /// A key is here while its [`Lane`] runs.
    updates: RefCell<BTreeMap<Key, Queue>>,
    spawn: Spawn,
}

impl Updater {
    pub fn new(
        rounds: Rc<Rounds>,
        versions: Rc<Versions>,
        courier: Rc<Courier>,
        spawn: Spawn,
    ) -> Updater {
        Updater { rounds, versions, courier, updates: RefCell::default(), spawn }
    }

    pub async fn update(
        self: &Rc<Self>,
        key: Key,
        function: Function,
        yields: bool,
        deadline: Deadline,
    ) -> Result<Box<dyn Any + Send>, Error> {
        self.enqueue(key, (function, yields), Settle::Nothing, deadline).await
    }

    /// Afterwards, every update of `key` that has returned has either taken effect or never will.
    pub async fn settle(
        self: &Rc<Self>,
        key: Key,
        how: Settle,
        deadline: Deadline,
    ) -> Result<(), Error> {
        let settled = self.enqueue(key, (keep(), false), how, deadline).await;
        settled.map(drop).map_err(|error| match error {
            Error::Unknown { reason, .. } => Error::Unavailable(reason),
            other => other,
        })
    }

    async fn enqueue(
        self: &Rc<Self>,
        key: Key,
        (function, yields): (Function, bool),
        settles: Settle,
        deadline: Deadline,
    ) -> Result<Box<dyn Any + Send>, Error> {
        let (answer, answered) = oneshot::channel();
        let start_lane = || {
            (self.spawn)(Box::pin(
                Lane {
                    updater: self.clone(),
                    key: key.clone(),
                    won: None,
                    streak_began: Instant::now(),
                }
                .run(),
            ));
            Queue::new()
        };
        let stage = Rc::new(Cell::new(Stage::Waiting));
        let waiter = Waiter { function, yields, stage: stage.clone(), settles, deadline, answer };
        self.updates.borrow_mut().entry(key.clone()).or_insert_with(start_lane).push_back(waiter);
        let failure = match timeout_at(deadline.at + GRACE, answered).await {
            Ok(Ok(outcome)) => return outcome,
            _ => self.rounds.view.absentees(Rgid::around(key.position(), u8::MAX), None),
        };
        let reason = format!(
            "the update did not finish in time ({})",
            failure.as_deref().unwrap_or("the key is busy")
        );
        Err(if stage.replace(Stage::Abandoned) == Stage::Proposed {
            self.unknown(reason)
        } else {
            Error::Unavailable(reason)
        })
    }

    fn unknown(&self, reason: String) -> Error {
        let host = &self.rounds.view.host;
        Error::Unknown { reason, cookie: Cookie(CallId(host.random(..), host.random(..))) }
    }
}

/// The task that works off one key's queue, and ends when that is empty.
struct Lane {
    updater: Rc<Updater>,
    key: Key,
    /// The ballot of the last proposal, if that was chosen.
    won: Option<Version>,
    /// When the last ballot with a time of its own was made.
    streak_began: Instant,
}

impl Lane {
    async fn run(mut self) {
        loop {
            let mut batch = Vec::new();
            self.top_up(&mut batch);
            let Some(deadline) =
                batch.iter().map(|waiter| waiter.deadline).max_by_key(|deadline| deadline.at)
            else {
                self.updater.updates.borrow_mut().remove(&self.key);
                return;
            };
            match self.decide(&mut batch, deadline).await {
                Ok(outcomes) => batch
                    .into_iter()
                    .zip(outcomes)
                    .for_each(|(waiter, outcome)| drop(waiter.answer.send(outcome))),
                Err(error) => self.fail(batch, &error, deadline),
            }
        }
    }

    fn top_up(&self, batch: &mut Vec<Waiter>) {
        if let Some(queue) = self.updater.updates.borrow_mut().get_mut(&self.key) {
            queue.retain(|waiter| waiter.stage.get() != Stage::Abandoned);
            batch.extend(queue.drain(..queue.len().min(MAX_BATCH - batch.len())));
        }
    }

    /// Answers a failed batch. Updates that have time left, and certainly had no effect, wait again.
    fn fail(&self, batch: Vec<Waiter>, error: &Error, deadline: Deadline) {
        let mut updates = self.updater.updates.borrow_mut();
        for waiter in batch.into_iter().rev() {
            match updates.get_mut(&self.key) {
                Some(queue)
                    if matches!(error, Error::Unavailable(_))
                        && waiter.deadline.at > deadline.at =>
                {
                    queue.push_front(waiter)
                }
                _ => drop(waiter.answer.send(Err(error.clone()))),
            }
        }
    }

    /// Waits after the attempt that `began` has met a `higher` ballot. Returns the ballot that the
    /// next must beat, and the lease that it asks for.
    async fn back_off(
        &self,
        higher: Version,
        began: Instant,
        function_time: Duration,
        due: Instant,
        losses: u32,
    ) -> (Version, Duration) {
        let took = began.elapsed();
        let lease = if function_time > SLOW_ATTEMPT {
            (2 * took.max(function_time)).min(MAX_LEASE)
        } else {
            Duration::ZERO
        };
        let most = (took * BACK_OFF_ATTEMPTS).clamp(*BACK_OFF.start(), *BACK_OFF.end());
        let asked = Duration::from_millis(higher.step >> 32).min(MAX_LEASE);
        let wait = (most * self.updater.rounds.view.host.random(10..=100) as u32 / 100).max(asked);
        sleep(wait.min(due.saturating_duration_since(Instant::now()) / 2)).await;
        // The rival's clock has gone on meanwhile, and may be ahead of ours. Counting the attempt's
        // own time as well wins more often, but if all did that, ballots would outrun the clocks.
        let left_out = if losses > LOSSES_BEFORE_HEAD_START { Duration::ZERO } else { took };
        let lead = (began.elapsed() + lease).saturating_sub(asked + left_out);
        (Version { time: higher.time.saturating_add(lead.as_micros() as u64), ..higher }, lease)
    }

    async fn decide(
        &mut self,
        batch: &mut Vec<Waiter>,
        deadline: Deadline,
    ) -> Result<Outcomes, Error> {
        let (updater, key) = (self.updater.clone(), self.key.clone());
        let won = self.won.take();
        let mut round =
            Round::begin(&updater.rounds, key.position(), deadline, Quorum::write).await?;
        let goes_on = |won: &Version| {
            won.step < MAX_STREAK
                && won.time >= round.floor_us()
                && self.streak_began.elapsed() < MAX_STREAK_TIME
        };
        let mut streak = won.filter(goes_on);
        let (mut lease, mut losses) = (Duration::ZERO, 0);
        let (mut proposal, mut rival) = (Proposal::new(&key), Version::ZERO);
        let reason = loop {
            if !proposal.is_exposed() {
                self.top_up(batch);
            }
            proposal.settles = batch.iter().map(|waiter| waiter.settles).max().unwrap_or_default();
            if streak.is_none() {
                self.streak_began = Instant::now();
            }
            let ballot = match streak.take() {
                Some(won) => Version { step: won.step + 1, ..won },
                None => match updater.versions.above(rival, &round) {
                    Ok(ballot) => Version { step: (lease.as_millis() as u64) << 32, ..ballot },
                    Err(error) => break error.to_string(),
                },
            };
            let began = Instant::now();
            let mut attempt = proposal.attempt(&mut round, ballot, batch).await;
            if let Err(Stop::Halt(Halt::Held)) = attempt {
                match Box::pin(proposal.leave_to_steward(&mut round, &updater.courier)).await {
                    Ok(Some(outcomes)) => return Ok(outcomes),
                    Ok(None) => {}
                    Err(stop) => attempt = Err(stop),
                }
            }
            if attempt.is_err() && !proposal.is_exposed() {
                batch.iter().for_each(Waiter::withdraw);
            }
            match attempt {
                Ok(outcomes) => {
                    self.won = Some(ballot);
                    return Ok(outcomes);
                }
                Err(Stop::Halt(Halt::Outdated | Halt::Barred)) => {}
                Err(Stop::Halt(Halt::Held)) => {
                    let tools = (&*updater.courier, round.view());
                    let swapped = Box::pin(swap(tools, &key, batch, deadline)).await;
                    if matches!(swapped, Err(Error::Unavailable(_) | Error::Invalid(_))) {
                        batch.iter().for_each(Waiter::withdraw);
                    }
                    return swapped;
                }
                Err(Stop::Halt(Halt::Failed(error))) => break error.to_string(),
                Err(Stop::Forgotten) => break "it took so long that its receipt is gone".into(),
                // An earlier ballot of this Dlib is ahead of its clock, and there is nobody to wait for.
                Err(Stop::Preempted(higher)) if higher.writer == ballot.writer => rival = higher,
                Err(Stop::Preempted(higher)) => {
                    losses += 1;
                    // A caller whose update may have been accepted must learn the outcome before
                    // its deadline.
                    let in_doubt =
                        batch.iter().filter(|waiter| waiter.stage.get() == Stage::Proposed);
                    let due = in_doubt.map(|waiter| waiter.deadline.at).fold(deadline.at, Ord::min);
                    (rival, lease) =
                        self.back_off(higher, began, proposal.function_time, due, losses).await;
                }
            }
        };
        Err(if proposal.is_exposed() {
            updater.unknown(reason)
        } else {
            Error::Unavailable(reason)
        })
    }
}
