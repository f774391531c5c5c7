//! Divides `limits.max_buffered` among all that the gateway holds.
//!
//! | Share | Holds |
//! |---|---|
//! | 1/4 | requests: commands that are arriving, queued in a transaction, or running |
//! | 3/8 | replies, from before they are fetched until they are written |
//! | 1/8 | large values on their way to or from the bricks ([`Transfers`]) |
//! | 1/4 | scripts, which `lua` keeps to this |
//!
//! A command takes them in this order and waits for none while it holds a later one, so no two
//! commands wait for each other.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::pool::Pool;
use super::transfers::Transfers;

const RATION_BYTES: std::ops::RangeInclusive<usize> = 4 << 10..=64 << 10;

pub struct Memory {
    pub requests: Arc<Pool>,
    pub replies: Arc<Pool>,
    /// The part of `replies` that is for commands whose turn to be answered has not come.
    pub(super) ahead: Arc<Pool>,
    pub(super) transfers: Transfers,
    ration: AtomicUsize,
}

impl Memory {
    pub fn new(total: usize) -> Memory {
        let replies = total / 8 * 3;
        Memory {
            requests: Pool::new(total / 4),
            replies: Pool::new(replies),
            ahead: Pool::new(replies / 4),
            transfers: Transfers::new(total / 8),
            ration: AtomicUsize::new(*RATION_BYTES.end()),
        }
    }

    pub fn scripts_share(total: usize) -> usize {
        total / 4
    }

    /// What each connection may hold of requests, and of replies, without asking for room. Small
    /// commands therefore never wait behind large ones.
    pub fn ration(&self) -> usize {
        self.ration.load(Ordering::Relaxed)
    }

    pub(super) fn ration_among(&self, clients: usize) {
        let each = self.requests.share / 4 / clients.max(1);
        self.ration
            .store(each.clamp(*RATION_BYTES.start(), *RATION_BYTES.end()), Ordering::Relaxed);
    }

    /// Whether a reply that has been made already may be kept.
    pub(super) fn can_keep(&self, bytes: usize) -> bool {
        bytes <= self.ration() || (self.requests.admits(bytes, 0) && self.replies.admits(bytes, 0))
    }

    pub(super) fn used(&self) -> usize {
        self.requests.used() + self.replies.used() + self.transfers.in_flight()
    }
}
