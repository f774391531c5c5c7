//! A brick: stores records, and is the authority on which it holds.
//!
//! The actor never touches the disk. It answers control requests and cache hits itself, and puts
//! the rest in one of three [`queue`]s, from which idle [`worker`]s take batches.

mod cache;
mod faults;
mod queue;
#[cfg(test)]
mod tests;
mod vitals;
mod voided;
mod worker;

use std::sync::Arc;

use actix::prelude::*;
use tokio::sync::oneshot;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use self::cache::Cache;
use self::faults::Faults;
use self::queue::{Job, Queue};
use self::vitals::Vitals;
use self::voided::VoidedCalls;
use self::worker::{Finished, SaveManifest, Worker};
use super::Host;
use crate::bridge::{Caller, ClusterCell, Frame, Requests, Service};
use crate::config::{BrickConfig, Config};
use crate::detect::{LEASE, Permits};
use crate::protocol::recovery::Fault;
use crate::protocol::{
    Beacon, Founding, Op, QueueKind, Refusal, Reply, Request, Rgid, SizeLimits, Slot, WriteVerdict,
};
use crate::storage::{Manifest, Membership, Storage};

/// A started brick. Dropping this stops it.
pub struct BrickHandle {
    pub service: Service,
    faults: Arc<Faults>,
    cause: oneshot::Receiver<String>,
}

impl BrickHandle {
    /// Waits until the brick stops, and says why it did. Call it to completion only once.
    pub async fn stopped(&mut self) -> String {
        (&mut self.cause).await.unwrap_or_else(|_| "it panicked".into())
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

pub struct Brick {
    host: Host,
    storage: Arc<dyn Storage>,
    manifest: Manifest,
    limits: SizeLimits,
    tolerance_us: u64,
    /// It runs out, in case the node that raised it dies.
    offline_until: Option<Instant>,
    /// Indexed by [`QueueKind`].
    queues: [Queue; 3],
    cache: Cache,
    voided: VoidedCalls,
    permits: Permits,
    vitals: Vitals,
    faults: Arc<Faults>,
    faults_allowed: bool,
    cluster: ClusterCell,
    stopped: CancellationToken,
    cause: Option<oneshot::Sender<String>>,
}

impl Brick {
    /// Starts serving at once: there is nothing to replay, copy or warm.
    pub fn spawn(host: Host, config: &Config, storage: Arc<dyn Storage>) -> BrickHandle {
        let BrickConfig { timestamp_tolerance, version_cache, value_cache, .. } = config.brick;
        let (cause, stopped_because) = oneshot::channel();
        let (cluster, stopped) = (ClusterCell::default(), CancellationToken::new());
        let tolerance_us = timestamp_tolerance.as_micros() as u64;
        let faults = Arc::new(Faults::default());
        let worker = |kind| Worker {
            storage: storage.clone(),
            kind,
            tolerance_us,
            faults: faults.clone(),
            on_own_thread: host.has_threads,
        };
        let record_bytes = storage.manifest().scheme.capacity();
        let limits = SizeLimits { record_bytes, ..config.limits.sizes() };
        let mut brick = Brick {
            queues: QueueKind::ALL.map(|kind| Queue::new(&config.brick, &worker(kind))),
            permits: Permits::default(),
            vitals: Vitals::new(&host),
            faults: faults.clone(),
            faults_allowed: config.recovery.faults_allowed(),
            manifest: storage.manifest(),
            host,
            storage,
            limits,
            tolerance_us,
            offline_until: None,
            cache: Cache::new(version_cache.0, value_cache.0),
            voided: VoidedCalls::default(),
            cluster: cluster.clone(),
            stopped: stopped.clone(),
            cause: Some(cause),
        };
        brick.adopt(brick.storage.manifest());
        let actor = brick.start().recipient();
        BrickHandle { service: Service { actor, cluster, stopped }, faults, cause: stopped_because }
    }

    fn adopt(&mut self, manifest: Manifest) {
        if let Some(membership) = &manifest.membership {
            self.cluster.get_or_init(|| membership.founding.cluster);
        }
        self.manifest = manifest;
    }

    /// A brick never limps on: it stops, to be started afresh.
    fn fail(&mut self, cause: String, ctx: &mut Context<Self>) {
        if let Some(waiter) = self.cause.take() {
            let _ = waiter.send(cause);
        }
        self.stopped.cancel();
        ctx.stop();
    }

    fn tick(&mut self, ctx: &mut Context<Self>) {
        self.vitals.tick(&self.host);
        self.offline_until.take_if(|until| *until <= Instant::now());
        ctx.run_later(vitals::TICK, Self::tick);
    }

    fn beacon(&self) -> Beacon {
        let membership = self.manifest.membership.as_ref();
        let mut statistics = self.vitals.report();
        [statistics.read, statistics.ts, statistics.put] =
            self.queues.each_ref().map(Queue::statistics);
        Beacon {
            statistics,
            brick: self.manifest.brick,
            name: self.manifest.name.clone(),
            cluster: membership.map(|m| (m.founding.cluster, m.founding.quorum)),
            holdings: membership.map(|m| m.holdings.clone()).unwrap_or_default(),
            offline: self.offline_until.is_some(),
            clock_us: self.host.wall_us(),
            keys: self.storage.totals().keys,
            limits: self.limits,
            pid: std::process::id(),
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
            Request::Data(slot, op) => self.serve_data(caller, frame.id, slot, op),
            Request::Ping => Some(Reply::Done),
            Request::Beacon => Some(Reply::Beacon(Box::new(self.beacon()))),
            Request::Founding => Some(match &self.manifest.membership {
                Some(membership) => Reply::Founding(Box::new(membership.founding.clone())),
                None => Reply::Refused(Refusal::Invalid("it is empty".into())),
            }),
            Request::Found(founding) => self.found(*founding, caller.clone(), frame.id, ctx),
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

    fn serve_data(&mut self, caller: &Arc<Caller>, id: u64, slot: Slot, op: Op) -> Option<Reply> {
        let admitted = self.check(caller, slot, &op);
        let cached = admitted.is_ok().then(|| self.answer_from_cache(&op)).flatten();
        let work = if cached.is_some() { 0.0 } else { 1.0 };
        let cached = cached.filter(|_| !self.faults.wastes_on_every_request());
        let queue = &mut self.queues[op.queue() as usize];
        let admitted = admitted.and_then(|rgid| match cached {
            None if queue.is_full() => Err(queue.shed()),
            _ => Ok(rgid),
        });
        if matches!(op, Op::Write { .. })
            && let Err(reply) = caller.admit(id, admitted.clone().map(drop))
        {
            return Some(reply);
        }
        match (admitted, cached) {
            (Err(refusal), _) => Some(Reply::Refused(refusal)),
            (Ok(_), Some(reply)) => {
                queue.count_hit();
                Some(reply)
            }
            (Ok(rgid), None) => {
                if let Op::Settle { call, .. } = op {
                    self.voided.insert(call);
                }
                queue.push(Job::new(caller.clone(), id, rgid, op, work));
                None
            }
        }
    }

    /// The RGID under which `op` may be served.
    fn check(&self, caller: &Caller, slot: Slot, op: &Op) -> Result<Rgid, Refusal> {
        let membership = self.manifest.membership.as_ref();
        let holdings = membership.filter(|m| caller.cluster == Some(m.founding.cluster));
        let holding = holdings
            .and_then(|m| {
                m.holdings.iter().find(|h| h.slot == slot && h.rgid.contains(op.position()))
            })
            .ok_or(Refusal::WrongReplicaGroup)?;
        if self.offline_until.is_some() {
            return Err(Refusal::Offline);
        }
        if let Op::Write { key, record, .. } = op {
            self.limits.check_fit(key, &record.value).map_err(Refusal::Invalid)?;
        }
        // A repair is exempt from the other limits: its value may predate them.
        if let Op::Write { key, record, call: Some(call) } = op {
            self.limits.check(key, record.kind, &record.value).map_err(Refusal::Invalid)?;
            self.voided.check(*call, caller)?;
        }
        Ok(holding.rgid)
    }

    /// The cache has only synced versions, so its answers need no disk.
    fn answer_from_cache(&mut self, op: &Op) -> Option<Reply> {
        match op {
            Op::ReadTs(key) => self.cache.head(key).map(Reply::Head),
            Op::ReadVal(key) => self.cache.record(key).map(Reply::Record),
            Op::Write { key, record, .. } => {
                match record.version.judge(self.cache.head(key)?.version, self.tolerance_us) {
                    WriteVerdict::Store => None,
                    WriteVerdict::Acknowledge => Some(Reply::Done),
                    WriteVerdict::Newer(version) => Some(Reply::Newer(version)),
                }
            }
            Op::Settle { .. } | Op::Scan(_) => None,
        }
    }

    /// Gives each idle worker all that waits for it. Writes that arrive during one sync thus
    /// share the next.
    fn dispatch(&mut self, ctx: &mut Context<Self>) {
        for kind in QueueKind::ALL {
            while let Some((index, worker, mut batch)) = self.queues[kind as usize].next_batch() {
                batch.jobs.iter_mut().for_each(|job| self.cache.begin(job));
                let finished = worker.send(batch).into_actor(self);
                ctx.spawn(finished.map(move |result, brick, ctx| match result {
                    Ok(Ok(finished)) => brick.finish(kind, index, finished, ctx),
                    Ok(Err(error)) => brick.fail(error.to_string(), ctx),
                    Err(_) => brick.fail(format!("a {kind} worker panicked"), ctx),
                }));
            }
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
        for (job, reply) in finished.answered {
            self.cache.end(&job, &reply);
            job.caller.reply(job.id, reply);
        }
        self.queues[kind as usize].release(worker, finished.postponed);
        self.dispatch(ctx);
    }

    fn found(
        &mut self,
        founding: Founding,
        caller: Arc<Caller>,
        id: u64,
        ctx: &mut Context<Self>,
    ) -> Option<Reply> {
        let refuse = |why: &str| Some(Reply::Refused(Refusal::Invalid(why.into())));
        match &self.manifest.membership {
            Some(membership) if membership.founding == founding => return Some(Reply::Done),
            Some(_) => return refuse("it already belongs to a cluster"),
            None if !founding.is_consistent() => return refuse("the founding record is malformed"),
            None => {}
        }
        let Some(holdings) = founding.holdings_of(self.manifest.brick) else {
            return refuse("the founding record does not list it");
        };
        let membership = Some(Membership { founding, holdings });
        let manifest = Manifest { membership, ..self.manifest.clone() };
        let worker = self.queues[QueueKind::Put as usize].any_worker();
        // Waiting keeps out a second founding; an empty brick has nothing else to do.
        ctx.wait(worker.send(SaveManifest(manifest.clone())).into_actor(self).map(
            move |saved, brick, ctx| match saved {
                Ok(Ok(())) => {
                    brick.adopt(manifest);
                    caller.reply(id, Reply::Done);
                }
                Ok(Err(error)) => brick.fail(error.to_string(), ctx),
                Err(_) => brick.fail("a put worker panicked".into(), ctx),
            },
        ));
        None
    }
}

impl Actor for Brick {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        ctx.run_later(vitals::TICK, Self::tick);
        let killed = self.stopped.clone().cancelled_owned().into_actor(self);
        ctx.spawn(killed.map(|(), brick, ctx| brick.fail("it was killed".into(), ctx)));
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
    }
}
