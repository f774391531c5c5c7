//! One of a brick's three bounded queues (read, put or ts), with the [`Worker`]s that serve it.
//!
//! The brick actor owns the queue. It pushes a [`Job`] for each admitted request, and sends each
//! idle worker a [`Batch`] of them.

use std::collections::VecDeque;
use std::time::Duration;

use actix::Addr;
use tokio::time::Instant;

use super::job::Job;
use super::worker::{Batch, Finished, Worker, WorkerHandle};
use crate::bridge::Wire;
use crate::config::BrickConfig;
use crate::protocol::{QueueKind, QueueStatistics, Refusal, Reply};

/// Small enough that a burst spreads over the workers and its first replies leave early.
const READ_BATCH_JOBS: usize = 64;
const PUT_BATCH_JOBS: usize = 1024;
const BATCH_BYTES: usize = 4 << 20;
/// This much in values is as much work as a request.
const WORK_BYTES: f64 = 4096.0;
/// The weight of one request in a moving average.
const SMOOTHING: f64 = 0.02;

pub struct Queue {
    kind: QueueKind,
    /// Readers share one lane. Each put worker has its own, so that one key's writes never race.
    lanes: Vec<VecDeque<Job>>,
    workers: Vec<WorkerHandle<Worker>>,
    idle: Vec<usize>,
    jobs: usize,
    bytes: usize,
    max_jobs: usize,
    max_bytes: usize,
    /// For each busy worker, when it was given how many jobs.
    running: Vec<Option<(Instant, usize)>>,
    totals: QueueStatistics,
}

impl Queue {
    /// A queue with copies of `worker`.
    pub fn new(config: &BrickConfig, worker: &Worker) -> Queue {
        let kind = worker.kind;
        let (workers, lanes, max_jobs) = match kind {
            QueueKind::Read => (config.read_workers, 1, config.read_queue),
            QueueKind::Ts => (config.ts_workers, 1, config.ts_queue),
            QueueKind::Put => (config.put_workers, config.put_workers, config.put_queue),
        };

        Queue {
            kind,
            lanes: (0..lanes).map(|_| VecDeque::new()).collect(),
            workers: (0..workers)
                .map(|_| WorkerHandle::spawn(worker.clone(), worker.on_own_thread))
                .collect(),
            running: vec![None; workers],
            totals: QueueStatistics::default(),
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

    /// Whether no worker is busy.
    pub fn is_idle(&self) -> bool {
        self.idle.len() == self.workers.len()
    }

    /// Counts a request that found the queue full.
    pub fn shed(&mut self) -> Refusal {
        self.totals.drops += 1;
        Refusal::Overloaded(self.kind)
    }

    pub fn count_hit(&mut self) {
        self.count_success(Duration::ZERO, Duration::ZERO);
    }

    /// Counts a batch that a worker has done.
    pub fn count(&mut self, finished: &Finished) {
        self.totals.total_busy_us += finished.took.as_micros() as u64;
        for (job, reply) in &finished.answered {
            if matches!(reply, Reply::Refused(_)) {
                self.totals.drops += 1;
                continue;
            }
            self.count_success(
                finished.began.saturating_duration_since(job.admitted),
                finished.took,
            );
            if job.work > 0.0 {
                self.totals.total_work +=
                    job.work + (job.op.payload_bytes() + reply.payload_bytes()) as f64 / WORK_BYTES;
            }
        }
    }

    fn count_success(&mut self, delay: Duration, latency: Duration) {
        let totals = &mut self.totals;
        totals.successes += 1;
        totals.total_delay_us += delay.as_micros() as u64;
        totals.total_latency_us += latency.as_micros() as u64;
        totals.delay_ms += SMOOTHING * (delay.as_secs_f64() * 1000.0 - totals.delay_ms);
        totals.latency_ms += SMOOTHING * (latency.as_secs_f64() * 1000.0 - totals.latency_ms);
    }

    pub fn statistics(&self) -> QueueStatistics {
        let running = || self.running.iter().flatten();
        let length = (self.jobs + running().map(|(_, jobs)| jobs).sum::<usize>()) as u64;
        let running_us =
            running().map(|(since, _)| since.elapsed().as_micros() as u64).max().unwrap_or(0);
        QueueStatistics { length, running_us, ..self.totals }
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
        self.running[worker] = Some((Instant::now(), jobs.len()));
        self.jobs -= jobs.len();
        self.bytes -= bytes;
        Some((worker, self.workers[worker].actor.clone(), Batch { jobs }))
    }

    /// Marks `worker` idle. The jobs that it did not get to go back to the front.
    pub fn release(&mut self, worker: usize, postponed: Vec<Job>) {
        self.idle.push(worker);
        self.running[worker] = None;
        for job in postponed.into_iter().rev() {
            self.lane_for(&job).push_front(job);
        }
    }
}
