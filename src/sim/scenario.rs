//! One seeded run: a random cluster, a workload under faults, healing, and the checks.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::{OptionFuture, join, join_all};
use tokio::time::{sleep, sleep_until};

use super::audit::audit;
use super::failure::Failure;
use super::faults::Fault;
use super::history::{Event, Guarantee};
use super::network::Weather;
use super::plan::Plan;
use super::workload::Workload;
use super::world::{World, until};

const APPS: usize = 4;
const READ_BACK_RETRIES: usize = 2;
const SPARES: usize = 2;
/// An application's clock is off by up to this much from the start.
const SKEW_MS: u64 = 30;

/// What happened in a run that passed.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Report {
    pub reads: usize,
    pub acknowledged: usize,
    pub unknown: usize,
    pub not_applied: usize,
    /// The transactions on lists that were answered.
    pub transactions: usize,
    pub backups: usize,
    pub faults: BTreeMap<&'static str, usize>,
    /// What the nodes decided, by kind.
    pub events: BTreeMap<String, usize>,
    pub virtual_time: Duration,
    /// Equal for equal seeds.
    pub trace: u64,
}

pub fn run(seed: u64) -> Result<Report, Failure> {
    run_with(seed, |_| {}, |_| {})
}

/// Lets `adjust` change the plan that `seed` draws, and `tamper` the world before it starts.
pub(super) fn run_with(
    seed: u64,
    adjust: impl FnOnce(&mut Plan),
    tamper: impl FnOnce(&World),
) -> Result<Report, Failure> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut plan = Plan::draw(&mut random);
    adjust(&mut plan);
    super::in_virtual_time(async {
        let world = World::new(random.u64(..), plan.bricks, SPARES, plan.config.clone());
        if plan.has_real_engine {
            for machine in &world.machines {
                machine.disk.borrow().use_real_engine(world.random(..));
            }
        }
        tamper(&world);
        exercise(&world, &plan).await
    })?
}

async fn exercise(world: &World, plan: &Plan) -> Result<Report, Failure> {
    start(world).await?;
    let mut workload = Workload::new(world, plan.keys, plan.modes.clone());
    workload.calls.clone_from(&plan.calls);
    if !plan.strikes_founding || plan.fills_pages {
        world.until_healthy().await?;
    }
    if plan.fills_pages {
        workload.fill_pages().await;
    }
    let callers = (0..APPS * plan.callers_per_app)
        .map(|caller| workload.run(caller % APPS, plan.calls_per_caller, plan.most_pause_ms));
    let audits = async {
        loop {
            sleep(plan.audit_period).await;
            audit(world, &workload.history, &workload.keys);
        }
    };
    let faults = tokio::select! {
        biased;
        faults = strike_during(world, &plan.nemeses, join_all(callers)) => faults,
        never = audits => never,
    };
    // What has gone wrong by now is the cause of whatever may keep the cluster from healing.
    workload.history.check_glimpses()?;
    world.holders.check()?;
    read_back(world, &workload).await?;
    let verifier = world.first_view()?;
    until("all replicas agree", async || verifier.verify(|_| {}).await.agree).await?;
    let events = count_events(world).await;
    world.machines.iter().for_each(|machine| machine.power_off());
    read_back(world, &workload).await?;

    let history = &workload.history;
    history.clock_error.set(world.clock_error.get().saturating_add(Duration::from_millis(SKEW_MS)));
    history.check(Guarantee::AsDocumented)?;
    workload.transactions.check()?;
    if plan.outranks_failed_puts() && world.clock_error.get().is_zero() {
        history.check_failed_puts()?;
    }
    let unknown = history.count(|event| matches!(event, Event::Unknown(..)));
    let not_applied = history.count(|event| matches!(event, Event::NotApplied(_)));
    if plan.must_serve && unknown + not_applied > 0 {
        return Err(Failure::Unserved { writes: unknown + not_applied });
    }
    Ok(Report {
        reads: history.count(|event| matches!(event, Event::Read(_))),
        acknowledged: history
            .count(|event| matches!(event, Event::Acknowledged(..) | Event::Swapped(..))),
        unknown,
        not_applied,
        transactions: workload.transactions.appends.done(),
        backups: workload.transactions.backups.get(),
        faults,
        events,
        virtual_time: world.elapsed(),
        trace: world.network.trace(),
    })
}

async fn start(world: &World) -> Result<(), Failure> {
    world.network.weather.replace(Weather { delay_ms: 0..=5, ..Weather::CALM });
    for machine in &world.machines {
        let [read_time, sync_time] = [3, 8].map(|most| Duration::from_millis(world.random(..most)));
        machine
            .disk
            .borrow()
            .behave(|disk| (disk.read_time, disk.sync_time) = (read_time, sync_time));
    }
    world.power_on_all().await?;
    for index in 0..APPS {
        world.start_app(index, world.random(..2 * SKEW_MS) as i64 - SKEW_MS as i64);
    }
    Ok(())
}

/// Strikes until `work` is done, and lets each fault mend. Returns how often each struck.
async fn strike_during(
    world: &World,
    nemeses: &[Vec<&'static Fault>],
    work: impl Future,
) -> BTreeMap<&'static str, usize> {
    let (done, struck) = (Cell::new(false), RefCell::new(BTreeMap::new()));
    let nemesis = async |faults: &Vec<&'static Fault>| {
        while !done.get() {
            let fault = world.pick(faults);
            *struck.borrow_mut().entry(fault.name).or_default() += 1;
            tracing::info!(at = ?world.elapsed(), "{}", fault.name);
            (fault.strike)(world).await;
            world.pause(1..600).await;
        }
    };
    join(async { (work.await, done.set(true)) }, join_all(nemeses.iter().map(nemesis))).await;
    struck.into_inner()
}

/// With the faults over, the cluster must heal unaided and every key must be readable.
async fn read_back(world: &World, workload: &Workload<'_>) -> Result<(), Failure> {
    world.power_on_all().await?;
    world.start_app(0, 0);
    // A disk that was busy may have a minute's work left, which no reboot cancels.
    let backlogs = world.machines.iter().filter_map(|machine| machine.disk.borrow().busy_until());
    OptionFuture::from(backlogs.max().map(sleep_until)).await;
    world.until_healthy().await?;
    let failed = |error| Failure::Call { key: "several keys".into(), error };
    workload.transactions.read_back(workload.caller(0)).await.map_err(failed)?;
    for key in workload.keys.iter().chain(&workload.long_keys) {
        let failed = |error| Failure::Call { key: key.trim_end().into(), error };
        let mut read = workload.get(0, key).await;
        for _ in 0..READ_BACK_RETRIES {
            if read.is_err() {
                until_no_batch_is_slow(world).await?;
                read = workload.get(0, key).await;
            }
        }
        read.map_err(failed)?;
    }
    Ok(())
}

/// A batch that began on a busy disk takes its time although the fault has ended, and no status shows that.
async fn until_no_batch_is_slow(world: &World) -> Result<(), Failure> {
    let view = world.first_view()?;
    let is_over = async || {
        view.refresh().await;
        let longest = view.peers().iter().map(|peer| peer.stalled_for()).max().unwrap_or_default();
        longest < world.config.client.timeout / 2
    };
    Ok(until("no batch is slow", is_over).await?)
}

/// The nodes' events by kind. A purge records none, but raises a floor.
async fn count_events(world: &World) -> BTreeMap<String, usize> {
    let mut counts = BTreeMap::new();
    for event in world.events().await {
        *counts.entry(event.kind).or_default() += 1;
    }
    let mut memberships =
        world.machines.iter().filter_map(|machine| machine.disk.borrow().manifest().membership);
    if memberships.any(|membership| membership.floor_us > 0) {
        counts.insert("purged".into(), 1);
    }
    counts
}
