//! One call's requests to the slots of one position: sending, retrying and timing out.

mod hedging;

use std::fmt::Write;
use std::future::poll_fn;
use std::ops::ControlFlow;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};

use super::deadline::Deadline;
use super::latencies::Latencies;
use crate::actors::beacon::{ClusterView, Peer, RequestError, Unreachable};
use crate::actors::supervision::Responder;
use crate::bridge::{LinkError, Pending};
use crate::protocol::call::Error;
use crate::protocol::planted::Bug;
use crate::protocol::{
    BrickId, ClusterTime, Key, Ledger, Op, Position, QueueKind, Quorum, Record, Refusal, Reply,
    Request, Slot, SlotSet, Stamp, Version,
};

const FIRST_RETRY: Duration = Duration::from_millis(4);
const LAST_RETRY: Duration = Duration::from_millis(64);
/// A slot that bars a repair, or is held, ends the round only when its retries have come to this,
/// since the other slots may yet make a quorum.
const BARRED_RETRY: Duration = Duration::from_millis(32);
/// An unanswered request is sent again after this share of the time-out.
const RESEND_DIVISOR: u32 = 4;

/// Why a round cannot go on.
pub enum Halt {
    /// The call is over, most often because its deadline has come.
    Failed(Error),
    /// The slots have changed, or a brick has purged. No answer so far counts, nor may anything
    /// that was read be written. The round is ready to start over.
    Outdated,
    /// A promise bars the repair of a put. The round is ready to start over.
    Barred,
    /// The key is the steward's. The round is ready to start over.
    Held,
}

impl From<Error> for Halt {
    fn from(error: Error) -> Halt {
        Halt::Failed(error)
    }
}

/// What all rounds of one Dlib choose their bricks by.
pub struct Rounds {
    pub view: ClusterView,
    pub latencies: Latencies,
}

impl Rounds {
    pub fn new(view: ClusterView) -> Rounds {
        Rounds { view, latencies: Latencies::default() }
    }
}

struct Ask {
    slot: Slot,
    peer: Rc<Peer>,
    reply: Pending,
    queue: QueueKind,
    is_put: bool,
    exposes: bool,
    sent: Instant,
    late: Instant,
}

struct SlotState {
    /// As of the round's start, or of its last wait in vain.
    holder: Option<Rc<Peer>>,
    /// The slot is not asked again before this.
    due: Instant,
    retry: Duration,
    trouble: Option<Box<RequestError>>,
    /// Its holder's floor when the round started.
    floor_us: u64,
    /// By then its holder had shown that its promises bar puts.
    bars: bool,
}

pub struct Round<'a> {
    rounds: &'a Rounds,
    /// It may differ once the round has started over.
    pub quorum: Quorum,
    /// The ledger by which the round started, and its answers count.
    ledger: Rc<Ledger>,
    /// The peers, by their serials, that have refused a request for a floor above the one known.
    /// The view shows such a floor only a moment later.
    raised_floors: Vec<(u64, Option<BrickId>, u64)>,
    /// Why the answers so far no longer count, if a refusal has shown that.
    halt: Option<Halt>,
    /// The highest version that a slot has named in barring a write.
    barred_by: Version,
    /// A barred put is answered as by a newer version, since it has its second round to come.
    pub is_first_round: bool,
    /// The slots that have said that the key is held, and how often that has ended the round.
    held: SlotSet,
    times_held: u32,
    position: Position,
    pub deadline: Deadline,
    now: Instant,
    slots: Vec<SlotState>,
    asks: Vec<Ask>,
    /// Writes that were sent and not refused. While this is 0, nothing has been applied.
    pub exposed_writes: usize,
}

impl<'a> Round<'a> {
    /// Waits until `needed` slots are usable, so that a call that cannot succeed sends nothing.
    pub async fn begin(
        rounds: &'a Rounds,
        position: Position,
        deadline: Deadline,
        needed: fn(Quorum) -> usize,
    ) -> Result<Round<'a>, Error> {
        let (view, mut retry) = (&rounds.view, FIRST_RETRY);
        loop {
            let now = Instant::now();
            if let Some(ledger) = view.ledger() {
                let (quorum, slots) = (ledger.quorum, Vec::new());
                let asks = Vec::with_capacity(quorum.replicas());
                let mut round = Round {
                    rounds,
                    raised_floors: Vec::new(),
                    quorum,
                    ledger,
                    halt: None,
                    barred_by: Version::ZERO,
                    is_first_round: false,
                    held: SlotSet::default(),
                    times_held: 0,
                    position,
                    deadline,
                    now,
                    slots,
                    asks,
                    exposed_writes: 0,
                };
                round.start();
                let usable: SlotSet =
                    quorum.slots().filter(|&slot| round.reach(slot).is_ok()).collect();
                if usable.len() >= needed(quorum) {
                    return Ok(round);
                } else if now >= deadline.at {
                    return Err(Error::Unavailable(round.shortfall(usable, needed(quorum))));
                } else if quorum.slots().any(|slot| round.holder(slot).is_err()) {
                    // A handoff may be just about to end.
                    view.refresh_soon();
                }
            } else if now >= deadline.at {
                return Err(Error::Unavailable(view.why_no_cluster()));
            }
            sleep(retry.min(deadline.at - now)).await;
            retry = LAST_RETRY.min(retry * 2);
        }
    }

    fn start(&mut self) {
        self.quorum = self.ledger.quorum;
        let state = |slot| {
            let holder = self.view().holder(self.position, slot);
            let (floor_us, bars) =
                holder.as_ref().map_or((0, false), |peer| (self.known_floor(peer), peer.bars()));
            SlotState { holder, due: self.now, retry: FIRST_RETRY, trouble: None, floor_us, bars }
        };
        self.slots = self.quorum.slots().map(state).collect();
    }

    fn known_floor(&self, peer: &Peer) -> u64 {
        let told =
            self.raised_floors.iter().filter(|told| (told.0, told.1) == (peer.serial, peer.id()));
        told.map(|told| told.2).fold(peer.floor_us(), u64::max)
    }

    pub fn view(&self) -> &'a ClusterView {
        &self.rounds.view
    }

    /// Starts over if the answers so far no longer count.
    fn check_current(&mut self) -> Result<(), Halt> {
        let mut halt = self.halt.take();
        if let Some(ledger) =
            self.view().ledger().filter(|ledger| !Rc::ptr_eq(ledger, &self.ledger))
        {
            let terms = |ledger: &Ledger| {
                ledger
                    .group_at(self.position)
                    .seats
                    .iter()
                    .map(|seat| seat.term)
                    .collect::<Vec<_>>()
            };
            if terms(&ledger) != terms(&self.ledger) && !Bug::VotesOutliveTerm.is_planted() {
                halt = Some(Halt::Outdated);
            }
            self.ledger = ledger;
        }
        let Some(halt) = halt else { return Ok(()) };
        self.asks.clear();
        self.held = SlotSet::default();
        self.times_held += u32::from(matches!(halt, Halt::Held));
        match halt {
            // The floors stay, since a proposal goes on with what it has read.
            Halt::Barred | Halt::Held => self.slots.iter_mut().for_each(|slot| slot.due = self.now),
            _ => self.start(),
        }
        Err(halt)
    }

    pub fn floor_of(&self, slot: Slot) -> u64 {
        self.slots[slot.index()].floor_us
    }

    pub fn bars(&self, slot: Slot) -> bool {
        self.slots[slot.index()].bars
    }

    /// Changes whenever a purge raises the floor of a slot.
    pub fn floors(&self) -> u64 {
        self.slots.iter().fold(0, |sum, slot| sum.wrapping_add(slot.floor_us))
    }

    /// The highest floor of any slot. A new version must be above it.
    pub fn floor_us(&self) -> u64 {
        self.slots.iter().map(|slot| slot.floor_us).max().unwrap_or(0)
    }

    /// A new version must be above this too, or a promise would bar it again.
    pub fn barred_by(&self) -> Version {
        self.barred_by
    }

    /// Notes that the steward has barred a put, as a slot would have.
    pub fn bar(&mut self, version: Version) {
        self.barred_by = self.barred_by.max(version);
    }

    /// Whether the steward must take the key: it has sent the call back once, and the key is still held.
    pub fn insists(&self) -> bool {
        self.times_held > 1
    }

    /// Moves the deadline, if need be, so that the round has `time` left.
    pub fn allow(&mut self, time: Duration) {
        self.deadline.at = self.deadline.at.max(Instant::now() + time);
    }

    pub fn time(&self) -> Result<ClusterTime, Error> {
        self.view().time().ok_or_else(|| Error::Unavailable(self.view().why_no_cluster()))
    }

    fn holder(&self, slot: Slot) -> Result<&Rc<Peer>, RequestError> {
        self.slots[slot.index()].holder.as_ref().ok_or(RequestError::NoHolder)
    }

    fn reach(&self, slot: Slot) -> Result<(), RequestError> {
        Ok(self.holder(slot)?.usable()?)
    }

    /// Sends `op` to `slot`, if that slot is due and usable.
    pub fn ask(&mut self, slot: Slot, op: impl FnOnce() -> Op) -> bool {
        if self.slots[slot.index()].due > self.now || self.now >= self.deadline.at {
            return false;
        }
        let op = op();
        let (queue, exposes) = (op.queue(), op.exposes());
        let is_put = matches!(op, Op::Write { call: Some(_), .. });
        let stamp =
            Stamp::new(&self.ledger, self.position, slot, self.slots[slot.index()].floor_us);
        match self
            .holder(slot)
            .and_then(|peer| Ok((peer.call_for_data(Request::Data(stamp, op))?, peer.clone())))
        {
            Ok((reply, peer)) => {
                let late_after = self.late_after(&peer, queue);
                self.asks.push(Ask {
                    slot,
                    peer,
                    reply,
                    queue,
                    is_put,
                    exposes,
                    sent: self.now,
                    late: self.now + late_after,
                });
                self.slots[slot.index()].due = self.now + self.deadline.timeout / RESEND_DIVISOR;
                self.exposed_writes += usize::from(exposes);
                true
            }
            Err(why) => {
                self.back_off(slot, why);
                false
            }
        }
    }

    /// Writes a record that `holders` have to the other slots, until `needed` have it or something newer.
    pub async fn repair(
        &mut self,
        key: Key,
        record: Record,
        holders: SlotSet,
        needed: usize,
    ) -> Result<(), Halt> {
        let holds = |_, reply| matches!(reply, Reply::Done | Reply::Newer(_));
        self.broadcast(Op::Write { key, record, call: None }, holders, needed, holds).await
    }

    /// Sends `op` to every slot not `done`, until `needed` slots are. `accept` sees each reply.
    pub async fn broadcast(
        &mut self,
        op: Op,
        done: SlotSet,
        needed: usize,
        mut accept: impl FnMut(Slot, Reply) -> bool,
    ) -> Result<(), Halt> {
        let accept = |slot, reply| ControlFlow::<(), _>::Continue(accept(slot, reply));
        self.broadcast_until(op, done, needed, accept).await.map(drop)
    }

    /// The same, but `accept` may end it early.
    pub async fn broadcast_until<B>(
        &mut self,
        op: Op,
        mut done: SlotSet,
        needed: usize,
        mut accept: impl FnMut(Slot, Reply) -> ControlFlow<B, bool>,
    ) -> Result<Option<B>, Halt> {
        assert!(
            needed >= self.quorum.write() || Bug::is_any_planted(),
            "fewer than a write quorum decide nothing"
        );
        self.abandon_asks();
        self.now = Instant::now();
        self.slots.iter_mut().for_each(|slot| slot.due = self.now);
        while done.len() < needed {
            for slot in self.quorum.slots().filter(|&slot| !done.contains(slot)) {
                self.ask(slot, || op.clone());
            }
            if let Some((slot, reply)) = self.next(done, needed, false).await? {
                match accept(slot, reply) {
                    ControlFlow::Break(end) => return Ok(Some(end)),
                    ControlFlow::Continue(true) => done.insert(slot),
                    ControlFlow::Continue(false) => self.reject(slot),
                }
            }
        }
        Ok(None)
    }

    /// The next answer; or `None` when it is time to ask again; or, at the deadline, an account of
    /// why only the slots in `done` answered.
    pub async fn next(
        &mut self,
        done: SlotSet,
        needed: usize,
        hedging: bool,
    ) -> Result<Option<(Slot, Reply)>, Halt> {
        let late = self.asks.iter().filter(|_| hedging).map(|ask| ask.late);
        let moments = self.slots.iter().map(|slot| slot.due).chain(late);
        let wake = moments.filter(|&at| at > self.now).fold(self.deadline.at, Instant::min);
        let mut timer = pin!(sleep_until(wake));
        let arrival = poll_fn(|cx| match self.poll_asks(cx) {
            Poll::Ready(arrival) => Poll::Ready(Some(arrival)),
            Poll::Pending => timer.as_mut().poll(cx).map(|()| None),
        })
        .await;
        self.now = Instant::now();
        let answer = arrival.and_then(|(ask, reply)| self.receive(ask, reply));
        if self.held.len() + needed > self.quorum.replicas() {
            self.halt.get_or_insert(Halt::Held);
        }
        if answer.is_none() {
            for (slot, state) in self.quorum.slots().zip(&mut self.slots) {
                state.holder = self.rounds.view.holder(self.position, slot);
            }
        }
        // Answers that have come by the deadline still count, but none can be asked for after it.
        if answer.is_none() && self.now >= self.deadline.at {
            Err(Error::Unavailable(self.shortfall(done, needed)).into())
        } else {
            self.check_current().map(|()| answer)
        }
    }

    fn poll_asks(&mut self, cx: &mut Context<'_>) -> Poll<(Ask, Option<Reply>)> {
        for index in 0..self.asks.len() {
            if let Poll::Ready(reply) = Pin::new(&mut self.asks[index].reply).poll(cx) {
                return Poll::Ready((self.asks.swap_remove(index), reply.ok()));
            }
        }
        Poll::Pending
    }

    fn receive(&mut self, ask: Ask, reply: Option<Reply>) -> Option<(Slot, Reply)> {
        let trouble = match reply {
            Some(Reply::Refused(refusal)) => {
                if ask.exposes {
                    self.exposed_writes = self.exposed_writes.saturating_sub(1);
                }
                ask.peer.report_refusal(&refusal, Responder::nobody());
                // A put can take a new version only if the old one has landed nowhere.
                let may_start_over = !ask.is_put || self.exposed_writes == 0;
                match refusal {
                    Refusal::Purged(floor_us) => {
                        self.raised_floors.retain(|told| told.0 != ask.peer.serial);
                        self.raised_floors.push((ask.peer.serial, ask.peer.id(), floor_us));
                        let is_news = floor_us > self.slots[ask.slot.index()].floor_us;
                        self.halt = (is_news && may_start_over).then_some(Halt::Outdated);
                    }
                    Refusal::Barred(_) if !ask.is_put => {
                        let has_waited = self.slots[ask.slot.index()].retry >= BARRED_RETRY;
                        self.halt = has_waited.then_some(Halt::Barred);
                    }
                    Refusal::Barred(version) => {
                        self.bar(version);
                        if self.is_first_round {
                            return Some((ask.slot, Reply::Newer(version)));
                        }
                        self.halt = may_start_over.then_some(Halt::Outdated);
                    }
                    _ => {}
                }
                RequestError::Refused(refusal)
            }
            Some(Reply::Held) => {
                self.held.insert(ask.slot);
                let has_waited = self.slots[ask.slot.index()].retry >= BARRED_RETRY;
                self.halt = has_waited.then_some(Halt::Held);
                RequestError::Failed("the key is held for a transaction".into())
            }
            Some(Reply::Failed(why)) => RequestError::Failed(why),
            None => Unreachable::from(LinkError::Closed).into(),
            Some(reply) => {
                self.observe_latency(&ask);
                self.slots[ask.slot.index()].due = self.now;
                return Some((ask.slot, reply));
            }
        };
        self.back_off(ask.slot, trouble);
        None
    }

    /// Treats the last answer of `slot` as none, since it does not fit the request.
    pub fn reject(&mut self, slot: Slot) {
        self.back_off(slot, RequestError::Unfit);
    }

    fn back_off(&mut self, slot: Slot, why: RequestError) {
        let state = &mut self.slots[slot.index()];
        (state.due, state.trouble) = (self.now + state.retry, Some(Box::new(why)));
        state.retry = LAST_RETRY.min(state.retry * 2);
    }

    fn shortfall(&self, done: SlotSet, needed: usize) -> String {
        let (replicas, timeout) =
            (self.quorum.replicas(), humantime::format_duration(self.deadline.timeout));
        let mut text = match done.len() {
            count if count < needed => {
                format!(
                    "{count} of {replicas} replicas answered within {timeout}, and {needed} must"
                )
            }
            _ => format!("the newest value could not be fetched within {timeout}"),
        };
        for slot in self.quorum.slots().filter(|&slot| !done.contains(slot)) {
            let account = self.view().absence(self.position, slot).unwrap_or_else(|| {
                let name =
                    self.ledger.name(self.ledger.group_at(self.position).seats[slot.index()].brick);
                format!(
                    "{name}: {}",
                    self.slots[slot.index()]
                        .trouble
                        .as_ref()
                        .map_or("no answer".into(), ToString::to_string)
                )
            });
            let _ = write!(text, "; {account}");
        }
        text + "; see `dstore status`"
    }
}

impl Round<'_> {
    /// Runs a read, from its start again whenever it is outdated.
    pub async fn until_current<T>(
        &mut self,
        mut read: impl AsyncFnMut(&mut Self) -> Result<T, Halt>,
    ) -> Result<T, Error> {
        loop {
            match read(self).await {
                Ok(result) => return Ok(result),
                Err(Halt::Failed(error)) => return Err(error),
                Err(Halt::Outdated | Halt::Barred | Halt::Held) => {}
            }
        }
    }
}

impl Drop for Round<'_> {
    fn drop(&mut self) {
        self.abandon_asks();
    }
}
