//! Keeps the Dlib's ledger as new as any brick's.

use std::collections::{BTreeSet, VecDeque};
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::timeout;

use super::{Core, Peer};
use crate::protocol::{Ledger, Reply, Request};

const MAX_REMEMBERED: usize = 256;
const MAX_FETCHES: usize = 4;
const FETCH_TIMEOUT: Duration = Duration::from_secs(1);
const CATCH_UP_TIMEOUT: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Ledgers {
    /// All that were fetched, merged; and its digest.
    current: Option<(Rc<Ledger>, u64)>,
    /// The digests of ledgers that have nothing to add, the newest last.
    merged: VecDeque<u64>,
    fetching: BTreeSet<u64>,
    fetched: Rc<Notify>,
}

impl Ledgers {
    fn remember(&mut self, digest: u64) {
        if !self.merged.contains(&digest) {
            self.merged.drain(..usize::from(self.merged.len() == MAX_REMEMBERED));
            self.merged.push_back(digest);
        }
    }
}

impl Core {
    pub fn ledger(&self) -> Option<Rc<Ledger>> {
        self.ledgers.borrow().current.as_ref().map(|(ledger, _)| ledger.clone())
    }

    pub fn ledger_digest(&self) -> Option<u64> {
        self.ledgers.borrow().current.as_ref().map(|&(_, digest)| digest)
    }

    /// Merges `ledger` into ours.
    pub fn learn(self: &Rc<Self>, ledger: &Ledger) {
        if ledger.cluster != *self.cluster.get_or_init(|| ledger.cluster) {
            return;
        }
        let earlier = self.ledger();
        let mut merged = earlier.as_deref().unwrap_or(ledger).clone();
        merged.merge(ledger);
        self.ledgers.borrow_mut().remember(ledger.digest());
        if earlier.as_deref() != Some(&merged) {
            let (digest, mut ledgers) = (merged.digest(), self.ledgers.borrow_mut());
            ledgers.remember(digest);
            ledgers.current = Some((Rc::new(merged), digest));
            drop(ledgers);
            self.update_peers();
        }
    }

    /// Fetches the ledger that `peer` has announced, if it is news. Should that fail, the next
    /// beacon with it tries again.
    pub(super) fn fetch_ledger(self: &Rc<Self>, peer: &Peer, digest: u64) {
        let mut ledgers = self.ledgers.borrow_mut();
        if ledgers.merged.iter().rev().any(|&known| known == digest)
            || ledgers.fetching.len() >= MAX_FETCHES
            || ledgers.fetching.contains(&digest)
        {
            return;
        }
        let Ok(pending) = peer.call_brick(Request::Ledger) else { return };
        ledgers.fetching.insert(digest);
        let core = Rc::downgrade(self);
        actix_rt::spawn(async move {
            let reply = timeout(FETCH_TIMEOUT, pending).await;
            let Some(core) = core.upgrade() else { return };
            if let Ok(Ok(Reply::Ledger(ledger))) = reply {
                core.learn(&ledger);
            }
            let mut ledgers = core.ledgers.borrow_mut();
            ledgers.fetching.remove(&digest);
            ledgers.fetched.notify_waiters();
        });
    }

    /// Waits, briefly, for the ledgers that are on their way.
    pub(super) async fn catch_up(&self) {
        let fetched = self.ledgers.borrow().fetched.clone();
        let all_in = async {
            while !self.ledgers.borrow().fetching.is_empty() {
                fetched.notified().await;
            }
        };
        let _ = timeout(CATCH_UP_TIMEOUT, all_in).await;
    }
}
