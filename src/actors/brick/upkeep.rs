//! A brick's side of handoffs, rebuilds and repair.
//!
//! Requests are taken one at a time: each is checked, done by the [`UpkeepWorker`], and answered before
//! the next is looked at. So no check goes stale while its work is being done.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use actix::prelude::*;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::job::Cohort;
use super::place::{Place, Withdrawal, lapsed, not_now};
use super::upkeep_worker::{Done, Task, UpkeepWorker};
use super::worker::WorkerHandle;
use super::{Brick, Stop};
use crate::bridge::Caller;
use crate::protocol::planted::Bug;
use crate::protocol::upkeep::{Outcome, Upkeep};
use crate::protocol::{
    BrickId, Holding, Key, Membership, Record, Refusal, Reply, Rgid, Sealed, Seat, Term,
};
use crate::storage::{Manifest, StorageError};

const MAX_WAITING: usize = 256;
const MAX_WAITING_BYTES: usize = 64 << 20;
/// A withdrawn range comes back once its taker has been silent for this long.
const WITHDRAWAL_LEASE: Duration = Duration::from_secs(2);

pub struct UpkeepQueue {
    worker: WorkerHandle<UpkeepWorker>,
    waiting: VecDeque<(Arc<Caller>, u64, Upkeep)>,
    busy: bool,
    pub tidy_due: bool,
    pub cohort: Cohort,
    cohort_done: oneshot::Receiver<()>,
}

impl UpkeepQueue {
    pub fn new(worker: WorkerHandle<UpkeepWorker>) -> UpkeepQueue {
        let (cohort, cohort_done) = oneshot::channel();
        UpkeepQueue {
            worker,
            waiting: VecDeque::new(),
            busy: false,
            tidy_due: true,
            cohort: Arc::new(cohort),
            cohort_done,
        }
    }

    pub fn push(&mut self, caller: &Arc<Caller>, id: u64, upkeep: Upkeep) -> Result<(), Refusal> {
        let bytes: usize = self.waiting.iter().map(|(.., upkeep)| upkeep.payload_bytes()).sum();
        if self.waiting.len() >= MAX_WAITING || bytes >= MAX_WAITING_BYTES {
            return Err(Refusal::NotNow("it has too much upkeep waiting".into()));
        }
        self.waiting.push_back((caller.clone(), id, upkeep));
        Ok(())
    }

    /// Ends once every job that has been admitted so far is done.
    fn barrier(&mut self) -> oneshot::Receiver<()> {
        let (cohort, done) = oneshot::channel();
        self.cohort = Arc::new(cohort);
        std::mem::replace(&mut self.cohort_done, done)
    }
}

/// What to answer once the task is done.
enum Answer {
    /// What the task found.
    Result,
    Ledger,
    /// This, and only when all earlier jobs are done too.
    AfterBarrier(Reply),
    /// Only a planted bug answers so.
    AtOnce(Reply),
}

impl Answer {
    /// Without its barrier, if `bug` is planted.
    fn unless(self, bug: Bug) -> Answer {
        match self {
            Answer::AfterBarrier(reply) if bug.is_planted() => Answer::AtOnce(reply),
            answer => answer,
        }
    }
}

fn outcome(outcome: Outcome) -> Reply {
    Reply::Upkeep(Box::new(outcome))
}

impl Brick {
    /// Starts on the next request, unless one is being done.
    pub(super) fn do_upkeep(&mut self, ctx: &mut Context<Self>) {
        while !self.upkeep.busy && !self.faults.is_frozen() {
            if let Some(place) = &mut self.place {
                place
                    .withdrawal
                    .take_if(|withdrawal| withdrawal.last_used.elapsed() > WITHDRAWAL_LEASE);
            }
            if std::mem::take(&mut self.upkeep.tidy_due) {
                return self.run(Task::Tidy, Answer::Result, None, ctx);
            }
            let Some((caller, id, upkeep)) = self.upkeep.waiting.pop_front() else { return };
            match self.prepare(upkeep) {
                Ok((task, answer)) => self.run(task, answer, Some((caller, id)), ctx),
                Err(refusal) => caller.reply(id, Reply::Refused(refusal)),
            }
        }
    }

    fn run(
        &mut self,
        task: Task,
        answer: Answer,
        asker: Option<(Arc<Caller>, u64)>,
        ctx: &mut Context<Self>,
    ) {
        self.upkeep.busy = true;
        let vital = task.writes() || asker.is_none();
        let work =
            self.upkeep.worker.actor.send(task).into_actor(self).then(move |done, brick, ctx| {
                let done = done
                    .unwrap_or_else(|_| Err(StorageError::Io("its upkeep worker panicked".into())));
                let (reply, barrier) = match (done.map(|done| brick.conclude(done, ctx)), answer) {
                    (Ok(reply), Answer::Result) => (reply, None),
                    (Ok(_), Answer::AtOnce(reply)) => (reply, None),
                    (Ok(_), Answer::Ledger) => (brick.ledger(), None),
                    (Ok(_), Answer::AfterBarrier(reply)) => (reply, Some(brick.upkeep.barrier())),
                    (Err(error), _) => (brick.take_error(&error, vital, ctx), None),
                };
                fut::wrap_future(async move {
                    if let Some(barrier) = barrier {
                        let _ = barrier.await;
                    }
                    asker.into_iter().for_each(|(caller, id)| caller.reply(id, reply.clone()));
                })
            });
        ctx.spawn(work.map(|(), brick: &mut Brick, ctx| {
            brick.upkeep.busy = false;
            brick.do_upkeep(ctx);
        }));
    }

    /// The reply to a task that has failed. If the task was `vital`, a disk error stops the brick.
    fn take_error(&mut self, error: &StorageError, vital: bool, ctx: &mut Context<Self>) -> Reply {
        match error {
            StorageError::Damaged(why) => self.health.note_ruin(why),
            StorageError::Full(_) => {
                self.health.note_full();
                return Reply::Refused(Refusal::DiskFull);
            }
            _ if vital => self.fail(Stop::Storage(error.clone()), ctx),
            _ => {}
        }
        Reply::Failed(error.to_string())
    }

    /// Takes in what the upkeep worker did.
    fn conclude(&mut self, done: Done, ctx: &mut Context<Self>) -> Reply {
        let floor_us = self.place.as_ref().map_or(0, |place| place.membership.floor_us);
        match done {
            Done::Nothing | Done::Found(None) => {}
            Done::Saved(manifest) => self.adopt(*manifest),
            Done::Survey(mut survey, damaged) => {
                damaged.into_iter().for_each(|key| self.health.note_damage(key));
                survey.floor_us = floor_us;
                return outcome(Outcome::Survey(survey));
            }
            Done::Fetched(records) => {
                let note =
                    |record: Result<_, _>| record.map_err(|key| self.health.note_damage(key)).ok();
                return outcome(Outcome::Records {
                    records: records.into_iter().map(note).collect(),
                    floor_us,
                });
            }
            Done::Changed(keys, through) => {
                keys.iter()
                    .filter(|_| !Bug::CacheOutlivesMove.is_planted())
                    .for_each(|key| self.cache.forget(key));
                return outcome(Outcome::Number(through));
            }
            Done::Found(Some(position)) => return outcome(Outcome::Number(position)),
            Done::Tidied { free_bytes, disk_bytes, trouble } => {
                let before = self.health.tightness();
                self.health.note_space(free_bytes, disk_bytes);
                // Pins go before writes are refused. A disk that was tight before can still be backed up.
                self.pins.tidy(self.health.tightness() > before);
                return trouble.map_or(Reply::Done, |error| self.take_error(&error, true, ctx));
            }
            Done::Condemned(why) => self.fail(Stop::Condemned(why), ctx),
        }
        Reply::Done
    }

    /// The task that makes a change to the membership durable.
    fn save(&self, mut membership: Membership) -> Task {
        membership.reconcile(self.manifest.brick);
        if let Some(Place { membership: old, .. }) = &self.place {
            assert!(membership.floor_us >= old.floor_us, "a floor never falls");
            assert!(membership.ledger.format >= old.ledger.format, "a format never falls");
        }
        if self.place.as_ref().is_some_and(|place| place.membership == membership) {
            return Task::Nothing;
        }
        Task::Save(Box::new(Manifest { membership: Some(membership), ..self.manifest.clone() }))
    }

    fn prepare(&mut self, upkeep: Upkeep) -> Result<(Task, Answer), Refusal> {
        let (me, fresh_token) = (self.manifest.brick, self.host.random(..u64::MAX / 2));
        let Some(place) = &mut self.place else {
            let Upkeep::Join(ledger) = upkeep else { return Err(not_now("it is empty")) };
            return Ok((self.save(Membership::new(ledger, me)), Answer::Result));
        };
        let number = |number| Answer::AfterBarrier(outcome(Outcome::Number(number)));
        let pinned = upkeep.pin().map(|token| self.pins.open(token)).transpose()?;
        let task = match upkeep {
            Upkeep::Join(ledger) | Upkeep::Merge(ledger) => {
                let mut next = place.membership.clone();
                next.ledger.merge(&ledger);
                return Ok((
                    self.save(next),
                    Answer::AfterBarrier(Reply::Done).unless(Bug::FenceWithoutBarrier),
                ));
            }
            Upkeep::Survey { pass, from, through, detail } => {
                let rgid = if pinned.is_some() { Rgid::ALL } else { place.open(&pass, from)? };
                Task::Survey(pinned, from..=rgid.last().min(through.max(from)), detail)
            }
            Upkeep::Fetch { pass, keys } => {
                if pinned.is_none() {
                    keys.iter().try_for_each(|key| place.open(&pass, key.position()).map(drop))?;
                }
                Task::Fetch(pinned, keys)
            }
            Upkeep::Withdraw { holding, term, taker } => {
                self.withdraw(holding, term, taker, fresh_token)?;
                return Ok((
                    Task::Nothing,
                    number(fresh_token).unless(Bug::WithdrawalWithoutBarrier),
                ));
            }
            Upkeep::Yield { token } => return Ok((self.give_up(token)?, Answer::Ledger)),
            Upkeep::Resume { taker } => {
                place.withdrawal.take_if(|withdrawal| withdrawal.taker == taker);
                return Ok((Task::Nothing, Answer::Ledger));
            }
            Upkeep::BeginIntake(rgid) => {
                place.begin_intake(rgid, fresh_token)?;
                return Ok((Task::Nothing, number(fresh_token)));
            }
            Upkeep::Store { token, records } => self.take_in(token, records)?,
            Upkeep::Seal { token, assignment, floor_us } => {
                let next = place.seal(Sealed { assignment, token }, floor_us)?;
                self.save(next)
            }
            Upkeep::Unseal { token } => {
                let mut next = place.membership.clone();
                next.sealed.take_if(|sealed| sealed.token == token);
                self.save(next)
            }
            Upkeep::FindLeftover(from) => Task::FindRecord(place.membership.unneeded(me), from),
            Upkeep::Sweep { from, through } => {
                let rgid = place.begin_sweep(me, from)?;
                let last = rgid.last().min(through.max(from));
                Task::Sweep(
                    from..=if Bug::SweepPassesItsRange.is_planted() { u64::MAX } else { last },
                )
            }
            Upkeep::RaiseFloor(time_us) => {
                let mut next = place.membership.clone();
                next.floor_us = next.floor_us.max(time_us).saturating_add(1);
                let answer = number(next.floor_us).unless(Bug::FloorWithoutBarrier);
                return Ok((self.save(next), answer));
            }
            Upkeep::ListDamaged => {
                return Ok((
                    Task::Nothing,
                    Answer::AfterBarrier(outcome(Outcome::Keys(self.health.take_damaged()))),
                ));
            }
            Upkeep::Condemn(why) => Task::Condemn(why),
        };
        Ok((task, Answer::Result))
    }

    /// The next piece of the range that is being filled.
    fn take_in(&mut self, token: u64, records: Vec<(Key, Record)>) -> Result<Task, Refusal> {
        let intake = self.place.as_mut().and_then(|place| place.intake.as_mut());
        let intake = intake.filter(|intake| intake.token == token).ok_or_else(lapsed)?;
        if !records.is_sorted_by(|a, b| a.0 < b.0)
            || records.iter().any(|(key, _)| !intake.rgid.contains(key.position()))
        {
            return Err(Refusal::Invalid("the records are out of order or out of range".into()));
        }
        for (key, record) in &records {
            self.limits.check_fit(key, &record.value)?;
        }
        self.health.check_room()?;
        intake.token += 1;
        Ok(Task::Store(records))
    }

    fn withdraw(
        &mut self,
        holding: Holding,
        term: Term,
        taker: BrickId,
        token: u64,
    ) -> Result<(), Refusal> {
        let place = self.place.as_mut().ok_or_else(lapsed)?;
        let (ledger, slot) = (place.ledger(), holding.slot);
        let held: Vec<_> =
            place.holdings.iter().filter(|h| h.slot == slot).map(|h| h.rgid).collect();
        if !holding.rgid.without(&held).is_empty()
            || ledger.seats(holding).any(|(_, seat)| seat.term != term)
        {
            return Err(Refusal::WrongReplicaGroup);
        } else if ledger
            .overlapping(holding.rgid)
            .iter()
            .any(|group| ledger.successor(group, slot) != Some(taker))
        {
            return Err(not_now("its ledger has other plans"));
        } else if place.withdrawal.as_ref().is_some_and(|other| other.taker != taker) {
            return Err(not_now("it is another brick's turn"));
        }
        place.withdrawal = Some(Withdrawal { holding, taker, token, last_used: Instant::now() });
        Ok(())
    }

    /// The step that decides a handoff. The range stays withdrawn until this is on disk.
    fn give_up(&self, token: u64) -> Result<Task, Refusal> {
        let place = self.place.as_ref().ok_or_else(lapsed)?;
        let &Withdrawal { holding, taker, .. } = place
            .withdrawal
            .as_ref()
            .filter(|withdrawal| withdrawal.token == token)
            .ok_or_else(lapsed)?;
        let mut next = place.membership.clone();
        next.ledger.edit(holding, |seat| *seat = Seat::new(seat.term.handed_over(), taker));
        Ok(self.save(next))
    }
}
