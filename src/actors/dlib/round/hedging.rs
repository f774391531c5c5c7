//! Which slots a read asks first, and when it asks another.

use std::time::Duration;

use super::{Ask, Round};
use crate::actors::beacon::Peer;
use crate::protocol::{MAX_REPLICAS, Op, QueueKind, Slot, SlotSet};

/// A read is late after this many times its brick's recent latency, within the bounds below
/// if any slot is that quick.
const LATE_FACTOR: u32 = 4;
const LATE_AT_LEAST: Duration = Duration::from_millis(3);
const LATE_AT_MOST: Duration = Duration::from_millis(40);
/// A large value is late only if it comes slower than this.
const SLOW_BYTES_PER_US: u64 = 32;
/// One read in this many ignores latency, so that every brick's figure stays current.
const EXPLORE_ONE_IN: u64 = 64;
/// A key's own slot is asked first while it costs no more than this many times the cheapest.
const PREFERENCE: u32 = 3;

impl Round<'_> {
    /// All slots, in the order in which to ask them. That follows the key, so that the bricks' caches
    /// hold different values; but a slot that is far slower than the quickest comes last.
    pub fn by_preference(&self) -> Vec<Slot> {
        let mut slots: Vec<Slot> = self.quorum.slots().collect();
        slots.rotate_left((self.position % self.quorum.replicas() as u64) as usize);
        if self.view().host.random(..EXPLORE_ONE_IN) != 0 {
            let mut costs = [Duration::MAX; MAX_REPLICAS as usize];
            for (cost, state) in costs.iter_mut().zip(&self.slots) {
                *cost =
                    state.holder.as_ref().map_or(*cost, |peer| self.rounds.latencies.cost(peer));
            }
            let bearable =
                costs.iter().min().map_or(Duration::MAX, |least| least.saturating_mul(PREFERENCE));
            slots.sort_by_key(|slot| costs[slot.index()].max(bearable));
        }
        slots
    }

    /// How long a read may take before it is late. Where every slot is as slow, asking another
    /// would only lengthen all their queues.
    pub(super) fn late_after(&self, asked: &Peer, queue: QueueKind) -> Duration {
        let usual = |peer: &Peer| self.rounds.latencies.of(peer, queue) * LATE_FACTOR;
        if usual(asked) <= LATE_AT_MOST {
            return usual(asked).max(LATE_AT_LEAST);
        }
        let holders = self.quorum.slots().filter_map(|slot| self.holder(slot).ok());
        let quickest = holders.filter(|peer| peer.usable().is_ok()).map(|peer| usual(peer)).min();
        quickest.unwrap_or_default().max(LATE_AT_MOST)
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

    pub(super) fn observe_latency(&self, ask: &Ask) {
        if ask.queue != QueueKind::Put {
            self.rounds.latencies.observe(&ask.peer, ask.queue, self.now - ask.sent);
        }
    }

    /// A read that was late and is no longer awaited counts against its brick.
    pub(super) fn abandon_asks(&mut self) {
        self.asks
            .iter()
            .filter(|ask| ask.late <= self.now)
            .for_each(|ask| self.observe_latency(ask));
        self.asks.clear();
    }
}
