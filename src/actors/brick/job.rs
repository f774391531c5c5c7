//! A request on its way through one of the three queues.

use std::sync::Arc;

use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::bridge::Caller;
use crate::protocol::{Head, Key, KeyPart, Op, Record, Rgid};

/// Every admitted job holds one, so it is dropped once all jobs of its time are done.
pub type Cohort = Arc<oneshot::Sender<()>>;

/// An admitted request.
pub struct Job {
    pub caller: Arc<Caller>,
    pub id: u64,
    /// The holding that admitted it; a scan stops at its end.
    pub rgid: Rgid,
    pub op: Op,
    /// For a write, the key's synced head: from the cache before the job runs, from the worker after.
    pub head: Option<Head>,
    /// For a write, whether the key's value was in the cache.
    pub was_cached: bool,
    /// For a phase of an atomic update, what the cache had of each [`KeyPart`] when the job began.
    pub parts: Option<Box<[Option<Record>; 3]>>,
    /// The cache's note of when the job began.
    pub ticket: u64,
    pub admitted: Instant,
    /// What it asks of a worker, in the units of `QueueStatistics::total_work`; 0 if it needs no disk.
    pub work: f64,
    /// No other copy of its frame can have come before it, so it may still be refused.
    pub is_first_copy: bool,
    /// A promise may bar it.
    pub heeds_bars: bool,
    /// The brick's floor when it was admitted.
    pub floor_us: u64,
    /// Its key is held once its batch is done, and so must stay out of the cache.
    pub is_held: bool,
    /// A key that it could not read.
    pub damaged: Option<Key>,
    _cohort: Cohort,
}

impl Job {
    pub fn cached(&self, part: KeyPart) -> Option<&Record> {
        self.parts.as_ref()?[part as usize].as_ref()
    }

    pub fn new(
        caller: Arc<Caller>,
        id: u64,
        rgid: Rgid,
        op: Op,
        work: f64,
        _cohort: Cohort,
    ) -> Job {
        Job {
            caller,
            id,
            rgid,
            op,
            head: None,
            was_cached: false,
            parts: None,
            ticket: 0,
            admitted: Instant::now(),
            work,
            is_first_copy: false,
            heeds_bars: false,
            floor_us: 0,
            is_held: false,
            damaged: None,
            _cohort,
        }
    }
}
