//! One of a brick's three bounded queues, with its workers.

use std::collections::VecDeque;
use std::sync::Arc;

use actix::Addr;
use tokio::time::Instant;

use super::worker::{Batch, Worker, WorkerHandle};
use crate::actors::Host;
use crate::bridge::Caller;
use crate::config::BrickConfig;
use crate::protocol::{Head, Op, QueueKind, Rgid};
use crate::storage::Storage;

/// Small enough that a burst spreads over the workers and its first replies leave early.
const READ_BATCH_JOBS: usize = 64;
const PUT_BATCH_JOBS: usize = 1024;
const BATCH_BYTES: usize = 4 << 20;

/// An admitted request.
pub struct Job {
    pub caller: Arc<Caller>,
    pub id: u64,
    /// The holding that admitted it; a scan stops at its end.
    pub rgid: Rgid,
    pub op: Op,
    /// For a write, the key's synced head: from the cache before the job runs, from the worker after.
    pub head: Option<Head>,
    /// The cache's note of when the job began.
    pub ticket: u64,
    pub admitted: Instant,
}

impl Job {
    pub fn new(caller: Arc<Caller>, id: u64, rgid: Rgid, op: Op) -> Job {
        Job { caller, id, rgid, op, head: None, ticket: 0, admitted: Instant::now() }
    }
}

pub struct Queue {
    kind: QueueKind,
    /// Readers share one lane. Each put worker has its own, so that one key's writes never race.
    lanes: Vec<VecDeque<Job>>,
    workers: Vec<WorkerHandle>,
    idle: Vec<usize>,
    jobs: usize,
    bytes: usize,
    max_jobs: usize,
    max_bytes: usize,
}

impl Queue {
    pub fn new(
        kind: QueueKind,
        host: &Host,
        config: &BrickConfig,
        storage: &Arc<dyn Storage>,
        tolerance_us: u64,
    ) -> Queue {
        let (workers, lanes, max_jobs) = match kind {
            QueueKind::Read => (config.read_workers, 1, config.read_queue),
            QueueKind::Ts => (config.ts_workers, 1, config.ts_queue),
            QueueKind::Put => (config.put_workers, config.put_workers, config.put_queue),
        };
        let start =
            |_| Worker { storage: storage.clone(), kind, tolerance_us }.spawn(host.has_threads);
        Queue {
            kind,
            lanes: (0..lanes).map(|_| VecDeque::new()).collect(),
            workers: (0..workers).map(start).collect(),
            idle: (0..workers).collect(),
            jobs: 0,
            bytes: 0,
            max_jobs,
            max_bytes: config.queue_memory.0,
        }
    }

    pub fn is_full(&self) -> bool {
        self.jobs >= self.max_jobs || self.bytes >= self.max_bytes
    }

    pub fn push(&mut self, job: Job) {
        self.lane_for(&job).push_back(job);
    }

    /// Counts `job` as waiting, and returns where it must wait.
    fn lane_for(&mut self, job: &Job) -> &mut VecDeque<Job> {
        self.jobs += 1;
        self.bytes += job.op.payload_bytes();
        let lane = job.op.position() as usize % self.lanes.len();
        &mut self.lanes[lane]
    }

    /// A batch, and the idle worker that is now busy with it.
    pub fn next_batch(&mut self) -> Option<(usize, Addr<Worker>, Batch)> {
        // The worker that was last at work is the one most likely to be awake.
        let lanes = self.lanes.len();
        let choice = self.idle.iter().rposition(|worker| !self.lanes[worker % lanes].is_empty())?;
        let worker = self.idle.remove(choice);
        let most = if self.kind == QueueKind::Put { PUT_BATCH_JOBS } else { READ_BATCH_JOBS };
        let lane = &mut self.lanes[worker % lanes];
        let (mut jobs, mut bytes) = (Vec::with_capacity(lane.len().min(most)), 0);
        while jobs.len() < most
            && bytes < BATCH_BYTES
            && let Some(job) = lane.pop_front()
        {
            bytes += job.op.payload_bytes();
            jobs.push(job);
        }
        self.jobs -= jobs.len();
        self.bytes -= bytes;
        Some((worker, self.workers[worker].actor.clone(), Batch { jobs }))
    }

    /// Marks `worker` idle. The jobs that it did not get to go back to the front.
    pub fn release(&mut self, worker: usize, postponed: Vec<Job>) {
        self.idle.push(worker);
        for job in postponed.into_iter().rev() {
            self.lane_for(&job).push_front(job);
        }
    }

    pub fn any_worker(&self) -> Addr<Worker> {
        self.workers[0].actor.clone()
    }
}
