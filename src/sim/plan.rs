//! What one run consists of: its cluster, its calls and its faults.

use std::time::Duration;

use super::faults::{FAULTS, Fault};
use super::workload::{Call, PLAIN_CALLS};
use crate::config::{Config, Size};
use crate::protocol::KEY_CEILING_BYTES;
use crate::protocol::call::{DEFAULT_TIMEOUT, WriteMode};

/// How many faults may be at work at once.
const NEMESES: usize = 2;

pub struct Plan {
    /// How many machines found the cluster.
    pub bricks: usize,
    pub config: Config,
    /// The disks run the real storage engine, which takes longer than their map.
    pub has_real_engine: bool,
    /// Faults begin before the cluster has formed.
    pub strikes_founding: bool,
    /// Each strikes with one of its faults after the other.
    pub nemeses: Vec<Vec<&'static Fault>>,
    /// Each call is one of these at random.
    pub calls: Vec<Call>,
    pub modes: Vec<WriteMode>,
    pub keys: usize,
    /// Further keys fill several pages of a scan or a copy.
    pub fills_pages: bool,
    pub callers_per_app: usize,
    pub calls_per_caller: usize,
    pub most_pause_ms: u64,
    /// How often the disks are audited.
    pub audit_period: Duration,
    /// The faults are such that no write may fail.
    pub must_serve: bool,
}

impl Plan {
    /// A run has only some kinds of fault and of call, so that each kind gets runs in which it is frequent.
    pub fn draw(random: &mut fastrand::Rng) -> Plan {
        let (bricks, config) = draw_cluster(random);
        let mut faults: Vec<_> = FAULTS.iter().filter(|_| random.u8(..4) == 0).collect();
        faults.push(pick(random, FAULTS));
        let mut calls = PLAIN_CALLS.to_vec();
        let updates = *pick(random, &[0, 2, 6, 20]);
        calls.extend(std::iter::repeat_n(Call::Update, updates));
        calls.extend(std::iter::repeat_n(
            Call::Redis,
            if updates > 0 { calls.len() / 4 } else { 0 },
        ));
        let others = [Call::Burst, Call::Expiring, Call::Scan, Call::Backup, Call::Lull];
        for call in others {
            calls.extend(std::iter::repeat_n(call, *pick(random, &[0, 0, 2])));
        }
        if random.bool() {
            for call in [Call::Pair, Call::Append, Call::Transfer, Call::Job] {
                calls.extend(std::iter::repeat_n(call, *pick(random, &[0, 3, 12])));
            }
        }
        let (single, linear) = (WriteMode::SinglePhase, WriteMode::Linearizable);
        let mut plan = Plan {
            bricks,
            config,
            has_real_engine: random.u8(..6) == 0,
            strikes_founding: random.u8(..4) == 0,
            nemeses: vec![faults; NEMESES],
            calls,
            modes: pick(random, &[vec![single], vec![linear], vec![single, linear]]).clone(),
            keys: *pick(random, &[1, 2, 4, 12]),
            fills_pages: false,
            callers_per_app: 1,
            calls_per_caller: 40,
            most_pause_ms: *pick(random, &[2, 20, 100]),
            audit_period: Duration::from_millis(100),
            must_serve: false,
        };
        if random.u8(..25) == 0 {
            plan.fill_pages();
        }
        plan
    }

    /// Whether a put that fails is by then so old that any later write outranks it, if the clocks agree.
    pub fn outranks_failed_puts(&self) -> bool {
        self.config.client.timeout >= DEFAULT_TIMEOUT && !self.strikes_founding
    }

    /// Pages end after a number of bytes, so a few of the longest keys fill them.
    pub fn fill_pages(&mut self) {
        self.fills_pages = true;
        self.config.limits.max_key = Size(KEY_CEILING_BYTES);
        // Or else the run would spend its time on comparing them, and on moving them one by one.
        self.config.repair.interval = Duration::from_secs(2);
        self.config.repair.piece = Size(32 << 20);
    }
}

fn pick<'a, T>(random: &mut fastrand::Rng, items: &'a [T]) -> &'a T {
    &items[random.usize(..items.len())]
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
    config.recovery.max_restarts = *pick(random, &[1, 1, 2, 10]);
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
    // Often so soon that the planner's moves meet the faults.
    config.recovery.lost_after = *pick(random, &[None, Some(Duration::from_millis(300))]);
    config.repair.rebalance_after = *pick(random, &[None, Some(Duration::from_millis(300))]);
    // Often so short that keys go back and forth between the steward and their slots.
    config.limits.hold_time = Duration::from_millis(*pick(random, &[1, 200, 10_000]));
    (bricks, config)
}
