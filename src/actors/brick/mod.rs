//! A brick: stores records, and is the authority on which it holds.
//!
//! The [`Brick`] actor never touches the disk. Its one message is [`Requests`], from the bridge. It
//! answers control requests and cache hits itself, and puts the rest in the paper's three queues.
//!
//! ```text
//!                                     ┌─ read queue ─┐
//! Requests ─▶ admission ─▶ cache ─────┼─ ts queue ───┼─ Batch ─▶ Worker ─▶ storage
//!     │                               └─ put queue ──┘
//!     └─────▶ upkeep ────────────────────────────────── Task ──▶ UpkeepWorker ─▶ storage
//! ```
//!
//! | Module | Holds |
//! |---|---|
//! | [`worker`] | **The queue workers**: the actors that take batches from a queue to the disk |
//! | [`queue`], [`job`] | A bounded queue of requests, which sheds load when it is full |
//! | [`admission`], [`place`], [`voided`] | Whether a request may be served |
//! | [`commit`] | What a batch of writes stores, and how it honours promises and holds |
//! | [`cache`] | Recent versions and values |
//! | [`upkeep`], [`upkeep_worker`] | Handoffs, rebuilds and repair, which stay out of the queues |
//! | [`pins`] | The records as they were when a backup began |
//! | [`health`], [`vitals`], [`wanted`] | What the beacon reports of the disk, of the process and of held keys |
//! | [`faults`] | Injected faults |

mod admission;
mod cache;
mod commit;
mod faults;
mod health;
mod job;
mod pins;
mod place;
mod queue;
#[cfg(test)]
mod tests;
mod upkeep;
mod upkeep_worker;
mod vitals;
mod voided;
mod wanted;
mod worker;

use std::sync::Arc;

use actix::prelude::*;
use tokio::sync::oneshot;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use self::cache::Cache;
use self::faults::Faults;
use self::health::Health;
use self::pins::Pins;
use self::place::Place;
use self::queue::Queue;
use self::upkeep::UpkeepQueue;
use self::upkeep_worker::UpkeepWorker;
use self::vitals::Vitals;
use self::voided::VoidedCalls;
use self::wanted::WantedKeys;
use self::worker::{Finished, Worker, WorkerHandle};
use super::Host;
use crate::bridge::{Caller, ClusterCell, Frame, Requests, Service};
use crate::config::{BrickConfig, Config};
use crate::detect::{LEASE, Permits};
use crate::protocol::recovery::Fault;
use crate::protocol::upkeep::Upkeep;
use crate::protocol::{Beacon, BrickId, Format, QueueKind, Refusal, Reply, Request, SizeLimits};
use crate::storage::{Manifest, Storage, StorageError};

/// Why a brick has stopped.
#[derive(Debug, thiserror::Error)]
enum Stop {
    #[error("it was killed")]
    Killed,
    #[error("it panicked")]
    Panicked,
    #[error("a {0} worker panicked")]
    WorkerPanicked(QueueKind),
    #[error("its files are to be set aside: {0}")]
    Condemned(String),
    #[error(transparent)]
    Storage(StorageError),
}

/// A started brick. Dropping this stops it.
pub struct BrickHandle {
    pub service: Service,
    faults: Arc<Faults>,
    cause: oneshot::Receiver<Stop>,
}

impl BrickHandle {
    /// Waits until the brick stops, and says why it did. Call it to completion only once.
    pub async fn stopped(&mut self) -> String {
        (&mut self.cause).await.unwrap_or(Stop::Panicked).to_string()
    }

    /// A frozen brick answers nothing, and keeps its connections open.
    pub fn freeze(&self, frozen: bool) {
        self.faults.inject(if frozen { Fault::Freeze } else { Fault::Clear });
    }

    /// Closes its connections and stops it, without finishing any work.
    pub fn kill(&self) {
        self.service.stopped.cancel();
    }
}

impl Drop for BrickHandle {
    fn drop(&mut self) {
        self.kill();
    }
}

/// The actor that owns a brick's queues, caches and holdings.
pub struct Brick {
    host: Host,
    storage: Arc<dyn Storage>,
    /// Without its membership, which is in `place`.
    manifest: Manifest,
    place: Option<Place>,
    upkeep: UpkeepQueue,
    pins: Pins,
    health: Health,
    limits: SizeLimits,
    tolerance_us: u64,
    /// The offline flag expires, in case the node that raised it dies.
    offline_until: Option<Instant>,
    /// Indexed by [`QueueKind`].
    queues: [Queue; 3],
    cache: Cache,
    voided: VoidedCalls,
    wanted: WantedKeys,
    permits: Permits,
    vitals: Vitals,
    faults: Arc<Faults>,
    faults_allowed: bool,
    cluster: ClusterCell,
    stopped: CancellationToken,
    cause: Option<oneshot::Sender<Stop>>,
}

impl Brick {
    /// Starts serving at once: there is nothing to replay, copy or warm.
    pub fn spawn(host: Host, config: &Config, storage: Arc<dyn Storage>) -> BrickHandle {
        let BrickConfig { timestamp_tolerance, version_cache, value_cache, .. } = config.brick;
        let (cause, stopped_because) = oneshot::channel();
        let (cluster, stopped) = (ClusterCell::default(), CancellationToken::new());
        let tolerance_us = timestamp_tolerance.as_micros() as u64;
        let faults = Arc::new(Faults::default());
        let manifest = storage.manifest();
        let worker = |kind| Worker {
            storage: storage.clone(),
            brick: manifest.brick,
            kind,
            tolerance_us,
            faults: faults.clone(),
            on_own_thread: host.has_threads,
        };
        let record_bytes = manifest.scheme.capacity();
        let limits = SizeLimits { record_bytes, ..config.limits.sizes() };
        let upkeep_worker = UpkeepWorker { storage: storage.clone(), faults: faults.clone() };
        let mut brick = Brick {
            place: None,
            upkeep: UpkeepQueue::new(WorkerHandle::spawn(upkeep_worker, host.has_threads)),
            pins: Pins::default(),
            health: Health::new(config.brick.min_free.map(|size| size.0 as u64)),
            queues: QueueKind::ALL.map(|kind| Queue::new(&config.brick, &worker(kind))),
            permits: Permits::default(),
            vitals: Vitals::new(&host),
            faults: faults.clone(),
            faults_allowed: config.recovery.faults_allowed(),
            manifest: manifest.clone(),
            host,
            storage,
            limits,
            tolerance_us,
            offline_until: None,
            cache: Cache::new(version_cache.0, value_cache.0),
            voided: VoidedCalls::default(),
            wanted: WantedKeys::default(),
            cluster: cluster.clone(),
            stopped: stopped.clone(),
            cause: Some(cause),
        };
        brick.adopt(manifest);
        let actor = brick.start().recipient();
        BrickHandle { service: Service { actor, cluster, stopped }, faults, cause: stopped_because }
    }

    /// Takes on the identity and holdings of `manifest`, which must be on disk already.
    fn adopt(&mut self, mut manifest: Manifest) {
        if let Some(membership) = manifest.membership.take() {
            self.cluster.get_or_init(|| membership.ledger.cluster);
            let mut place = Place::new(membership, self.place.take());
            let ledger = &place.membership.ledger;
            // A range that is no longer ours, by a handoff or a fence, must not be yielded.
            place
                .withdrawal
                .take_if(|w| ledger.seats(w.holding).any(|(_, seat)| seat.brick != manifest.brick));
            self.place = Some(place);
        }
        self.manifest = manifest;
    }

    /// A brick never limps on: it stops, to be started afresh.
    fn fail(&mut self, cause: Stop, ctx: &mut Context<Self>) {
        if let Some(waiter) = self.cause.take() {
            let _ = waiter.send(cause);
        }
        self.stopped.cancel();
        ctx.stop();
    }

    fn tick(&mut self, ctx: &mut Context<Self>) {
        self.vitals.tick(&self.host);
        self.offline_until.take_if(|until| *until <= Instant::now());
        self.pins.tidy(false);
        self.upkeep.tidy_due |= self.vitals.is_time_to_sample();
        self.do_upkeep(ctx);
        ctx.run_later(self.vitals.pause, Self::tick);
    }

    fn ledger(&self) -> Reply {
        match &self.place {
            Some(place) => Reply::Ledger(Box::new(place.ledger().clone())),
            None => Reply::Refused(Refusal::NotNow("it is empty".into())),
        }
    }

    fn beacon(&self, format: Format) -> Beacon {
        let (place, totals) = (self.place.as_ref(), self.storage.totals());
        let mut statistics = self.vitals.report();
        [statistics.read, statistics.ts, statistics.put] =
            self.queues.each_ref().map(Queue::statistics);
        Beacon {
            statistics,
            brick: self.manifest.brick,
            name: self.manifest.name.clone(),
            cluster: place.map(|place| (place.ledger().cluster, place.digest(format))),
            holdings: place.map(|place| place.holdings.clone()).unwrap_or_default(),
            withdrawn: place.and_then(|place| Some(place.withdrawal.as_ref()?.holding)),
            sealed: place.and_then(|place| place.membership.sealed),
            floor_us: place.map_or(0, |place| place.membership.floor_us),
            records: totals.records,
            bytes: totals.bytes,
            free_bytes: self.health.free_bytes,
            full: self.health.check_room().is_err(),
            damaged: self.health.damaged(),
            ruin: self.health.ruin.clone(),
            salvaged: self.manifest.salvaged.clone(),
            load: self.vitals.load(),
            offline: self.offline_until.is_some(),
            clock_us: self.host.wall_us(),
            keys: totals.keys,
            live_keys: self.storage.live_keys(self.host.wall_us() / 1000),
            limits: self.limits,
            pid: std::process::id(),
            bars: self.bars(),
            starts: self.manifest.starts.clone(),
            commits: totals.commits,
            min_free_bytes: self.health.needed_bytes,
            wanted: self.wanted.list(),
        }
    }

    /// Answers now, or returns `None` and answers later.
    fn serve(
        &mut self,
        caller: &Arc<Caller>,
        frame: Frame<Request>,
        ctx: &mut Context<Self>,
    ) -> Option<Reply> {
        match frame.body {
            Request::Data(stamp, op) => self.serve_data(caller, frame.id, &stamp, op),
            Request::Ping => Some(Reply::Done),
            Request::Beacon(latency) => {
                self.vitals.hear(latency);
                Some(Reply::Beacon(Box::new(self.beacon(caller.format))))
            }
            Request::Ledger => Some(self.ledger()),
            Request::Upkeep(brick, upkeep) => {
                self.take_upkeep(caller, frame.id, brick, *upkeep).err().map(Reply::Refused)
            }
            Request::Pinning(brick, request) => {
                // A control link may be older than its caller's knowledge of the cluster.
                let served = match brick == self.manifest.brick {
                    true => self.serve_pinning((caller, frame.id), request, ctx),
                    false => Err(another_brick()),
                };
                served.unwrap_or_else(|refusal| Some(Reply::Refused(refusal)))
            }
            Request::SetOffline(offline) => {
                self.offline_until = offline.then(|| Instant::now() + LEASE);
                Some(Reply::Done)
            }
            Request::Permit { holder, ranges } => {
                Some(match self.permits.grant(holder, ranges, self.vitals.started.elapsed()) {
                    true => Reply::Done,
                    false => Reply::Refused(Refusal::NotNow("another brick has the permit".into())),
                })
            }
            Request::ReleasePermit { holder } => {
                self.permits.release(holder);
                Some(Reply::Done)
            }
            Request::Fault(_) if !self.faults_allowed => {
                Some(Reply::Refused(Refusal::faults_disabled()))
            }
            Request::Fault(fault) => {
                self.faults.inject(fault);
                Some(Reply::Done)
            }
            _ => Some(Reply::Refused(Refusal::Unsupported)),
        }
    }

    fn take_upkeep(
        &mut self,
        caller: &Arc<Caller>,
        id: u64,
        brick: BrickId,
        upkeep: Upkeep,
    ) -> Result<(), Refusal> {
        // A connection from before the founding names no cluster, and may only bring ledgers.
        let is_ledger = matches!(upkeep, Upkeep::Join(_) | Upkeep::Merge(_));
        if brick != self.manifest.brick
            || !(is_ledger || caller.cluster.as_ref() == self.cluster.get())
        {
            return Err(another_brick());
        }
        // A node of an older release must neither join nor move data. Its `verify` may still look.
        let needed = self.place.as_ref().map_or(Format::OLDEST, |place| place.ledger().format);
        if caller.format < needed && !matches!(upkeep, Upkeep::Survey { .. }) {
            return Err(Refusal::Invalid(format!(
                "its cluster has format {needed}, and this release speaks only {}; upgrade it",
                caller.format
            )));
        }
        self.upkeep.push(caller, id, upkeep)
    }

    /// Gives each idle worker all that waits for it. Writes that arrive during one sync thus
    /// share the next.
    fn dispatch(&mut self, ctx: &mut Context<Self>) {
        for kind in QueueKind::ALL {
            while !self.pins.holds_back(kind)
                && let Some((index, worker, mut batch)) = self.queues[kind as usize].next_batch()
            {
                // Decided only now, since a prepare from the cache may have passed the jobs that waited.
                let heeds_bars = self.bars();
                for job in &mut batch.jobs {
                    job.heeds_bars = heeds_bars;
                    self.cache.begin(job);
                }
                let finished = worker.send(batch).into_actor(self);
                ctx.spawn(finished.map(move |result, brick, ctx| match result {
                    Ok(Ok(finished)) => brick.finish(kind, index, finished, ctx),
                    Ok(Err(error)) => brick.fail(Stop::Storage(error), ctx),
                    Err(_) => brick.fail(Stop::WorkerPanicked(kind), ctx),
                }));
            }
        }
        if self.queues[QueueKind::Put as usize].is_idle() {
            self.pins.note_stillness();
        }
    }

    /// The one place where work on the disk turns into replies.
    fn finish(
        &mut self,
        kind: QueueKind,
        worker: usize,
        finished: Finished,
        ctx: &mut Context<Self>,
    ) {
        self.queues[kind as usize].count(&finished);
        if finished.found_full {
            self.health.note_full();
            self.pins.tidy(true);
        }
        for (job, reply) in finished.answered {
            self.cache.end(&job, &reply);
            if let Some(key) = job.damaged.clone() {
                self.health.note_damage(key);
            }
            self.wanted.note(&job, &reply);
            job.caller.reply(job.id, reply);
        }
        self.queues[kind as usize].release(worker, finished.postponed);
        self.dispatch(ctx);
    }
}

fn another_brick() -> Refusal {
    Refusal::NotNow("another brick is at its address".into())
}

impl Actor for Brick {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        ctx.run_later(self.vitals.pause, Self::tick);
        self.do_upkeep(ctx);
        let killed = self.stopped.clone().cancelled_owned().into_actor(self);
        ctx.spawn(killed.map(|(), brick, ctx| brick.fail(Stop::Killed, ctx)));
    }
}

/// Runs after a panic too, so that no connection stays open to a dead brick.
impl Drop for Brick {
    fn drop(&mut self) {
        self.stopped.cancel();
    }
}

impl Handler<Requests> for Brick {
    type Result = ();

    fn handle(&mut self, Requests { caller, frames }: Requests, ctx: &mut Context<Self>) {
        if self.stopped.is_cancelled() {
            return;
        }
        if self.faults.is_frozen() {
            // Like a stopped process, it takes these up when it thaws, unless it is killed first.
            let (faults, stopped) = (self.faults.clone(), self.stopped.clone());
            let thawed = async move { stopped.run_until_cancelled(faults.until_thawed()).await };
            return ctx.wait(
                thawed
                    .into_actor(self)
                    .map(|_, brick, ctx| brick.handle(Requests { caller, frames }, ctx)),
            );
        }
        for frame in frames {
            let id = frame.id;
            if let Some(reply) = self.serve(&caller, frame, ctx) {
                caller.reply(id, reply);
            }
        }
        self.dispatch(ctx);
        self.do_upkeep(ctx);
    }
}
