//! One call's requests to the slots of one position: sending, retrying, hedging and timing out.

use std::fmt::Write;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};

use super::{Core, Deadline, Peer};
use crate::bridge::Pending;
use crate::client::Error;
use crate::protocol::{
    ClusterTime, Op, Position, QueueKind, Quorum, Refusal, Reply, Slot, SlotSet,
};

const FIRST_RETRY: Duration = Duration::from_millis(4);
const LAST_RETRY: Duration = Duration::from_millis(64);
/// An unanswered request is sent again after this share of the time-out.
const RESEND_DIVISOR: u32 = 4;
/// A read is late after this many times its brick's recent latency, within the bounds below.
const LATE_FACTOR: u32 = 4;
const LATE_AT_LEAST: Duration = Duration::from_millis(3);
const LATE_AT_MOST: Duration = Duration::from_millis(40);
/// A large value is late only if it comes slower than this.
const SLOW_BYTES_PER_US: u64 = 32;
/// One read in this many ignores latency, so that every brick's figure stays current.
const EXPLORE_ONE_IN: u64 = 64;

struct Ask {
    slot: Slot,
    peer: Rc<Peer>,
    reply: Pending,
    queue: QueueKind,
    sent: Instant,
    late: Instant,
}

#[derive(Clone)]
struct SlotState {
    /// The slot is not asked again before this.
    due: Instant,
    retry: Duration,
    trouble: Option<Rc<str>>,
}

pub struct Round<'a> {
    core: &'a Rc<Core>,
    pub quorum: Quorum,
    position: Position,
    deadline: Deadline,
    now: Instant,
    slots: Vec<SlotState>,
    asks: Vec<Ask>,
    /// Writes that were sent and not refused. While this is 0, nothing has been applied.
    pub exposed_writes: usize,
}

impl<'a> Round<'a> {
    /// Waits until `needed` slots are usable, so that a call that cannot succeed sends nothing.
    pub async fn begin(
        core: &'a Rc<Core>,
        position: Position,
        deadline: Deadline,
        needed: fn(Quorum) -> usize,
    ) -> Result<Round<'a>, Error> {
        let mut retry = FIRST_RETRY;
        loop {
            let (now, quorum) = (Instant::now(), core.view.borrow().quorum);
            if let Some(quorum) = quorum {
                let slots = vec![
                    SlotState { due: now, retry: FIRST_RETRY, trouble: None };
                    quorum.replicas()
                ];
                let asks = Vec::with_capacity(quorum.replicas());
                let round =
                    Round { core, quorum, position, deadline, now, slots, asks, exposed_writes: 0 };
                let usable: SlotSet =
                    quorum.slots().filter(|&slot| round.reach(slot).is_ok()).collect();
                if usable.len() >= needed(quorum) {
                    return Ok(round);
                } else if now >= deadline.at {
                    return Err(Error::Unavailable(round.shortfall(usable, needed(quorum))));
                }
            } else if now >= deadline.at {
                return Err(Error::Unavailable(core.why_no_cluster()));
            }
            sleep(retry.min(deadline.at - now)).await;
            retry = LAST_RETRY.min(retry * 2);
        }
    }

    pub fn time(&self) -> Result<ClusterTime, Error> {
        self.core.time().ok_or_else(|| Error::Unavailable(self.core.why_no_cluster()))
    }

    fn holder(&self, slot: Slot) -> Result<Rc<Peer>, Rc<str>> {
        self.core
            .holder(self.position, slot)
            .ok_or_else(|| "no brick that holds it has answered".into())
    }

    fn reach(&self, slot: Slot) -> Result<(), Rc<str>> {
        self.holder(slot)?.usable()
    }

    /// All slots, those with the lowest recent latency first.
    pub fn by_latency(&self) -> Vec<Slot> {
        let mut slots: Vec<Slot> = self.quorum.slots().collect();
        slots.rotate_left(self.core.host.random(..self.quorum.replicas() as u64) as usize);
        if self.core.host.random(..EXPLORE_ONE_IN) != 0 {
            slots.sort_by_cached_key(|&slot| {
                self.holder(slot).map_or(Duration::MAX, |p| p.read_latency.get())
            });
        }
        slots
    }

    /// Sends `op` to `slot`, if that slot is due and usable.
    pub fn ask(&mut self, slot: Slot, op: impl FnOnce() -> Op) -> bool {
        if self.slots[slot.index()].due > self.now || self.now >= self.deadline.at {
            return false;
        }
        let op = op();
        let (queue, is_write) = (op.queue(), matches!(op, Op::Write { .. }));
        match self.holder(slot).and_then(|peer| Ok((peer.call(slot, op)?, peer))) {
            Ok((reply, peer)) => {
                let patience =
                    (peer.read_latency.get() * LATE_FACTOR).clamp(LATE_AT_LEAST, LATE_AT_MOST);
                self.asks.push(Ask {
                    slot,
                    peer,
                    reply,
                    queue,
                    sent: self.now,
                    late: self.now + patience,
                });
                self.slots[slot.index()].due = self.now + self.deadline.timeout / RESEND_DIVISOR;
                self.exposed_writes += usize::from(is_write);
                true
            }
            Err(why) => {
                self.back_off(slot, why);
                false
            }
        }
    }

    /// Gives the reads of a value more time before they count as late, now that its size is known.
    pub fn expect_value(&mut self, bytes: u32) {
        let transfer = Duration::from_micros(u64::from(bytes) / SLOW_BYTES_PER_US);
        for ask in self.asks.iter_mut().filter(|ask| ask.queue == QueueKind::Read) {
            ask.late = ask.late.max(ask.sent + transfer);
        }
    }

    /// The queues of the reads that are under way and not yet late.
    pub fn prompt_reads(&self) -> impl Iterator<Item = QueueKind> {
        self.asks.iter().filter(|ask| ask.late > self.now).map(|ask| ask.queue)
    }

    /// Asks slots in `order` that have not `answered`, until `needed` answers are in or promptly
    /// on their way. `op` is told whether a request to the read queue is among the latter.
    pub fn hedge(
        &mut self,
        order: &[Slot],
        answered: SlotSet,
        needed: usize,
        op: impl Fn(bool) -> Op,
    ) {
        for &slot in order.iter().filter(|&&slot| !answered.contains(slot)) {
            if answered.len() + self.prompt_reads().count() >= needed {
                break;
            }
            let reading = self.prompt_reads().any(|queue| queue == QueueKind::Read);
            self.ask(slot, || op(reading));
        }
    }

    /// Sends `op` to every slot not `done`, until `needed` slots are. `accept` sees each reply.
    pub async fn broadcast(
        &mut self,
        op: Op,
        mut done: SlotSet,
        needed: usize,
        mut accept: impl FnMut(Slot, Reply) -> bool,
    ) -> Result<(), String> {
        self.abandon_asks();
        self.slots.iter_mut().for_each(|slot| slot.due = self.now);
        while done.len() < needed {
            for slot in self.quorum.slots().filter(|&slot| !done.contains(slot)) {
                self.ask(slot, || op.clone());
            }
            if let Some((slot, reply)) = self.next(done, needed, false).await? {
                if accept(slot, reply) { done.insert(slot) } else { self.reject(slot) }
            }
        }
        Ok(())
    }

    /// The next answer; or `None` when it is time to ask again; or, at the deadline, an account of
    /// why only the slots in `done` answered.
    pub async fn next(
        &mut self,
        done: SlotSet,
        needed: usize,
        hedging: bool,
    ) -> Result<Option<(Slot, Reply)>, String> {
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
        // Answers that have come by the deadline still count, but none can be asked for after it.
        if answer.is_none() && self.now >= self.deadline.at {
            Err(self.shortfall(done, needed))
        } else {
            Ok(answer)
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
                if ask.queue == QueueKind::Put {
                    self.exposed_writes = self.exposed_writes.saturating_sub(1);
                }
                if matches!(refusal, Refusal::WrongReplicaGroup | Refusal::Offline) {
                    self.core.refresh_soon();
                }
                refusal.to_string()
            }
            Some(Reply::Failed(why)) => why,
            None => "the connection closed".into(),
            Some(reply) => {
                self.observe_latency(&ask);
                self.slots[ask.slot.index()].due = self.now;
                return Some((ask.slot, reply));
            }
        };
        self.back_off(ask.slot, trouble.into());
        None
    }

    /// Treats the last answer of `slot` as none, since it does not fit the request.
    pub fn reject(&mut self, slot: Slot) {
        self.back_off(slot, "its reply does not fit the request".into());
    }

    fn back_off(&mut self, slot: Slot, why: Rc<str>) {
        let state = &mut self.slots[slot.index()];
        *state = SlotState {
            due: self.now + state.retry,
            retry: LAST_RETRY.min(state.retry * 2),
            trouble: Some(why),
        };
    }

    fn observe_latency(&self, ask: &Ask) {
        if ask.queue != QueueKind::Put {
            ask.peer.read_latency.update(|average| (average * 7 + (self.now - ask.sent)) / 8);
        }
    }

    /// A read that was late and is no longer awaited counts against its brick.
    fn abandon_asks(&mut self) {
        self.asks
            .iter()
            .filter(|ask| ask.late <= self.now)
            .for_each(|ask| self.observe_latency(ask));
        self.asks.clear();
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
            let name =
                self.holder(slot).map_or_else(|_| format!("slot {}", slot.0), |peer| peer.name());
            let why = self.reach(slot).err().or_else(|| self.slots[slot.index()].trouble.clone());
            let _ = write!(text, "; {name}: {}", why.as_deref().unwrap_or("no answer"));
        }
        text + "; see `dstore status`"
    }
}

impl Drop for Round<'_> {
    fn drop(&mut self) {
        self.abandon_asks();
    }
}
