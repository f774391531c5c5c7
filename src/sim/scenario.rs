//! One seeded run: a random cluster, a workload under faults, healing, and the checks.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::{join, join_all};

use super::failure::Failure;
use super::faults::{FAULTS, Fault};
use super::history::{Event, Guarantee};
use super::network::Weather;
use super::workload::Workload;
use super::world::{World, until};
use crate::config::{Config, Size};
use crate::protocol::call::WriteMode;

const APPS: usize = 4;
const SPARES: usize = 2;
const CALLS_PER_APP: usize = 50;
/// How many faults may be at work at once.
const NEMESES: usize = 2;

/// What happened in a run that passed.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Report {
    pub reads: usize,
    pub acknowledged: usize,
    pub unknown: usize,
    pub not_applied: usize,
    pub faults: BTreeMap<&'static str, usize>,
    /// What the nodes decided, by kind.
    pub events: BTreeMap<String, usize>,
    pub virtual_time: Duration,
    /// Equal for equal seeds.
    pub trace: u64,
}

/// Runs `seed`.
pub fn run(seed: u64) -> Result<Report, Failure> {
    run_with(seed, |_| {})
}

/// Lets `tamper` plant a bug first.
pub(super) fn run_with(seed: u64, tamper: impl FnOnce(&World)) -> Result<Report, Failure> {
    super::in_virtual_time(async {
        let mut random = fastrand::Rng::with_seed(seed);
        let (bricks, config) = draw_cluster(&mut random);
        let world = World::new(random.u64(..), bricks, SPARES, config);
        tamper(&world);
        exercise(&world).await
    })?
}

/// Mostly the defaults, and often a corner: odd sizes, tiny queues and caches.
fn draw_cluster(random: &mut fastrand::Rng) -> (usize, Config) {
    let mut config = Config::default();
    let shapes = [(3, 3), (3, 3), (3, 3), (3, 4), (3, 6), (1, 2), (5, 5)];
    let (replicas, bricks) = shapes[random.usize(..shapes.len())];
    config.cluster.replicas = Some(replicas);
    if random.u8(..8) == 0 {
        config.cluster.write_threshold = Some(replicas);
        config.cluster.read_threshold = Some(1);
    }
    config.client.timeout = Duration::from_millis([150, 600, 3000][random.usize(..3)]);
    // A quick beacon lets the detector reach its verdicts within a run.
    config.cluster.beacon_period = Duration::from_millis([100, 500][random.usize(..2)]);
    config.recovery.warm_up = config.cluster.beacon_period;
    config.recovery.max_restarts = random.usize(1..=10);
    config.recovery.quarantine = Duration::from_secs(3);
    config.brick.put_workers = random.usize(1..=3);
    if random.u8(..3) == 0 {
        (config.brick.read_queue, config.brick.ts_queue, config.brick.put_queue) = (1, 1, 1);
    }
    if random.bool() {
        config.brick.version_cache = Size(random.usize(..600));
        config.brick.value_cache = Size(random.usize(..600));
    }
    // Often so quick that purges race with the calls.
    let repair_ms = [20, 300, 2000][random.usize(..3)];
    config.repair.interval = Duration::from_millis(repair_ms);
    config.repair.purge_after = Duration::from_millis(repair_ms / 2);
    config.repair.piece = Size([1 << 10, 1 << 20][random.usize(..2)]);
    (bricks, config)
}

async fn exercise(world: &World) -> Result<Report, Failure> {
    world.network.weather.replace(Weather { delay_ms: 0..=5, ..Weather::CALM });
    for machine in &world.machines {
        let [read_time, sync_time] = [3, 8].map(|most| Duration::from_millis(world.random(..most)));
        machine
            .disk
            .borrow()
            .behave(|disk| (disk.read_time, disk.sync_time) = (read_time, sync_time));
    }
    world.power_on_all().await?;
    (0..APPS).for_each(|index| drop(world.start_app(index, world.random(..60) as i64 - 30)));
    // In the other runs, faults strike the founding too.
    if world.random(..4) > 0 {
        world.until_healthy().await?;
    }
    let (single, linear) = (WriteMode::SinglePhase, WriteMode::Linearizable);
    let modes = world.pick(&[vec![single], vec![linear], vec![single, linear]]).clone();
    let mut workload = Workload::new(world, world.random(1..=4) as usize, modes);
    workload.updates_in_ten = *world.pick(&[0, 2, 4, 8]);
    let faults = strike_during(world, async {
        let most_pause_ms = *world.pick(&[2, 20, 100]);
        join_all((0..APPS).map(|index| workload.run(index, CALLS_PER_APP, most_pause_ms))).await;
    })
    .await;
    read_back(world, &workload).await?;
    let verifier = world.first_view()?;
    until("all replicas agree", async || verifier.verify(|_| {}).await.agree).await?;
    let mut events: Vec<_> = world.events().await.into_iter().map(|event| event.kind).collect();
    let floors =
        world.machines.iter().filter_map(|machine| machine.disk.borrow().manifest().membership);
    events.extend(
        floors
            .map(|membership| membership.floor_us)
            .any(|floor_us| floor_us > 0)
            .then(|| "purged".into()),
    );
    world.machines.iter().for_each(|machine| machine.power_off());
    read_back(world, &workload).await?;
    let history = &workload.history;
    history.check(Guarantee::AsDocumented)?;
    Ok(Report {
        reads: history.count(|event| matches!(event, Event::Read(_))),
        acknowledged: history
            .count(|event| matches!(event, Event::Acknowledged(..) | Event::Swapped(..))),
        unknown: history.count(|event| matches!(event, Event::Unknown(..))),
        not_applied: history.count(|event| matches!(event, Event::NotApplied(_))),
        faults,
        events: events.into_iter().fold(BTreeMap::new(), |mut counts, event| {
            *counts.entry(event).or_default() += 1;
            counts
        }),
        virtual_time: world.elapsed(),
        trace: world.network.trace(),
    })
}

/// Strikes until `work` is done, and lets each fault mend. A run draws only some kinds of fault,
/// so that each kind gets runs in which it is frequent.
async fn strike_during(
    world: &World,
    work: impl Future<Output = ()>,
) -> BTreeMap<&'static str, usize> {
    let mut kinds: Vec<&Fault> = FAULTS.iter().filter(|_| world.random(..3) == 0).collect();
    kinds.push(world.pick(FAULTS));
    let (done, struck) = (Cell::new(false), RefCell::new(BTreeMap::new()));
    let nemesis = async |_| {
        while !done.get() {
            let fault = world.pick(&kinds);
            *struck.borrow_mut().entry(fault.name).or_default() += 1;
            tracing::info!(at = ?world.elapsed(), "{}", fault.name);
            (fault.strike)(world).await;
            world.pause(1..600).await;
        }
    };
    join(async { (work.await, done.set(true)) }, join_all((0..NEMESES).map(nemesis))).await;
    struck.into_inner()
}

/// With the faults over, the cluster must heal unaided and every key must be readable.
async fn read_back(world: &World, workload: &Workload<'_>) -> Result<(), Failure> {
    world.power_on_all().await?;
    world.start_app(0, 0);
    world.until_healthy().await?;
    for key in &workload.keys {
        workload.get(0, key).await.map_err(|error| Failure::Call { key: key.clone(), error })?;
    }
    Ok(())
}
