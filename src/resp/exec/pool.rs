//! A share of memory that the gateway's threads take from, first come first served.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::sync::{Mutex, Notify};
use tokio::time::timeout;

/// How long a command waits for memory. Clients that hold some and stall are dropped well before.
pub const MAX_WAIT: Duration = Duration::from_secs(30);

pub struct Pool {
    pub share: usize,
    used: AtomicUsize,
    waiting: AtomicUsize,
    /// Held by the first of those who wait.
    line: Mutex<()>,
    freed: Notify,
}

/// How much right a claim has.
#[derive(Clone, Copy)]
pub enum Priority {
    /// For work that could as well be done later. Such claims may be held for long, so together
    /// they must leave most of the share free.
    Spare,
    /// After all who wait.
    InTurn,
    /// For work that would be lost without it. It passes those who wait, and a little of the share.
    Underway,
}

/// Bytes of a pool, given back when this is dropped.
pub struct Claim {
    pool: Arc<Pool>,
    bytes: usize,
}

impl Pool {
    pub fn new(share: usize) -> Arc<Pool> {
        let (used, waiting, line, freed) = Default::default();
        Arc::new(Pool { share, used, waiting, line, freed })
    }

    pub fn used(&self) -> usize {
        self.used.load(SeqCst)
    }

    pub fn is_over(&self) -> bool {
        self.used() > self.share
    }

    pub fn is_short(&self) -> bool {
        self.is_over() || self.waiting.load(SeqCst) > 0
    }

    /// Counts memory that is in use already, and has changed from `old` bytes to `new`.
    pub fn recount(&self, old: usize, new: usize) {
        if old != new {
            self.used.fetch_add(new.wrapping_sub(old), SeqCst);
        }
        if new < old && self.waiting.load(SeqCst) > 0 {
            self.freed.notify_one();
        }
    }

    /// Whether there is room for `bytes` more for one who holds `own`.
    pub fn admits(&self, bytes: usize, own: usize) -> bool {
        self.fits(self.used(), bytes, own, Priority::InTurn)
    }

    /// Whether one who is underway and holds `own` may go on taking a little at a time.
    pub fn lets_grow(&self, own: usize) -> bool {
        self.fits(self.used(), 0, own, Priority::Underway)
    }

    /// While the others hold at most half, one holder may take more than the share has left.
    /// Otherwise the largest commands could never run.
    fn fits(&self, used: usize, bytes: usize, own: usize, priority: Priority) -> bool {
        let is_alone = used.saturating_sub(own) <= self.share / 2;
        let total = used.saturating_add(bytes);
        match priority {
            Priority::Spare => total <= self.share / 4,
            Priority::InTurn => total <= self.share || is_alone,
            Priority::Underway => total <= self.share + self.share / 4 || is_alone,
        }
    }

    fn take_if(self: &Arc<Self>, bytes: usize, fits: impl Fn(usize) -> bool) -> Option<Claim> {
        self.used.fetch_update(SeqCst, SeqCst, |used| fits(used).then(|| used + bytes)).ok()?;
        Some(Claim { pool: self.clone(), bytes })
    }

    /// Takes `bytes` more for one who holds `own`, if that needs no waiting.
    pub fn try_take(
        self: &Arc<Self>,
        bytes: usize,
        own: usize,
        priority: Priority,
    ) -> Option<Claim> {
        let may_go = matches!(priority, Priority::Underway) || self.waiting.load(SeqCst) == 0;
        self.take_if(bytes, |used| may_go && self.fits(used, bytes, own, priority))
    }

    /// The same, but never beyond the share.
    pub fn try_take_within(self: &Arc<Self>, bytes: usize) -> Option<Claim> {
        self.take_if(bytes, |used| !self.is_short() && used + bytes <= self.share)
    }

    /// Waits for `bytes`, for up to [`MAX_WAIT`].
    pub async fn take(self: Arc<Self>, bytes: usize, own: usize) -> Option<Claim> {
        if let Some(claim) = self.try_take(bytes, own, Priority::InTurn) {
            return Some(claim);
        }
        let _waiting = Waiting::among(&self.waiting);
        let in_line = async {
            let _first = self.line.lock().await;
            loop {
                match self.take_if(bytes, |used| self.fits(used, bytes, own, Priority::InTurn)) {
                    Some(claim) => return claim,
                    None => self.freed.notified().await,
                }
            }
        };
        timeout(MAX_WAIT, in_line).await.ok()
    }
}

/// Counts one who waits, until this is dropped.
struct Waiting<'a>(&'a AtomicUsize);

impl<'a> Waiting<'a> {
    fn among(count: &'a AtomicUsize) -> Self {
        count.fetch_add(1, SeqCst);
        Waiting(count)
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

impl Claim {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Makes one claim of two on the same pool.
    pub fn join(mut self, other: Option<Claim>) -> Claim {
        self.bytes += other.map_or(0, Claim::keep);
        self
    }

    /// Leaves the bytes counted, for the caller to give back with [`Pool::recount`].
    pub fn keep(mut self) -> usize {
        std::mem::take(&mut self.bytes)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.pool.recount(self.bytes, 0);
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_util::FutureExt;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn those_who_wait_are_served_in_order_and_not_overtaken() {
        let pool = Pool::new(100);
        let held = pool.try_take(90, 0, Priority::InTurn).unwrap();
        let (mut large, mut small) =
            (pin!(pool.clone().take(80, 0)), pin!(pool.clone().take(5, 0)));
        assert!((&mut large).now_or_never().is_none() && (&mut small).now_or_never().is_none());
        assert!(pool.try_take(1, 0, Priority::InTurn).is_none());
        assert!(pool.try_take(20, 0, Priority::Underway).is_some());
        drop(held);
        assert!((&mut small).now_or_never().is_none());
        let claims = (large.await.unwrap(), small.await.unwrap());
        assert_eq!((pool.used(), pool.is_short()), (85, false));
        drop(claims);
        assert_eq!(pool.used(), 0);
    }

    #[tokio::test(start_paused = true)]
    async fn one_claim_may_pass_the_share_and_the_next_waits_only_so_long() {
        let pool = Pool::new(100);
        let _huge = pool.clone().take(300, 0).await.unwrap();
        assert!(pool.clone().take(1, 0).await.is_none());
        assert_eq!((pool.used(), pool.waiting.load(SeqCst)), (300, 0));
    }
}
