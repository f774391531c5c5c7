//! How quickly each brick has lately answered this Dlib's reads.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::Duration;

use crate::actors::beacon::Peer;
use crate::protocol::QueueKind;

/// For each peer, moving averages over reads of values and of versions. A brick that must go to
/// its disk for the first may have the second in memory.
#[derive(Default)]
pub struct Latencies(RefCell<BTreeMap<u64, [Duration; 2]>>);

fn column(queue: QueueKind) -> usize {
    usize::from(queue == QueueKind::Ts)
}

impl Latencies {
    fn both(&self, peer: &Peer) -> [Duration; 2] {
        self.0.borrow().get(&peer.serial).copied().unwrap_or_default()
    }

    pub fn of(&self, peer: &Peer, queue: QueueKind) -> Duration {
        self.both(peer)[column(queue)]
    }

    /// Decides who is asked first. By latency alone, all reads would go to one brick until its
    /// answers showed that.
    pub fn cost(&self, peer: &Peer) -> Duration {
        self.both(peer).iter().sum::<Duration>().saturating_mul(peer.in_flight() as u32 + 1)
    }

    pub fn observe(&self, peer: &Peer, queue: QueueKind, took: Duration) {
        let mut all = self.0.borrow_mut();
        let average = &mut all.entry(peer.serial).or_default()[column(queue)];
        *average = (*average * 7 + took) / 8;
    }

    /// Halves every average, which in time also forgets the peers that are gone.
    pub fn fade(&self) {
        self.0.borrow_mut().retain(|_, averages| {
            *averages = averages.map(|average| average / 2);
            *averages != [Duration::ZERO; 2]
        });
    }
}
