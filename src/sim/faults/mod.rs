//! What can go wrong. A fault is an async function that breaks something, waits, and mends it.
//! To add one, write it and list it in [`FAULTS`].

mod actors;
mod moments;
mod requests;
mod reshaping;

use std::time::Duration;

use futures_util::future::{LocalBoxFuture, join_all};

use self::actors::sick_actor;
use self::moments::{crash_at_handoff, stall_at_fence, stall_at_handoff, stall_at_purge};
use self::requests::{
    deposed_steward, dlib_crash_in_mid_commit, failed_puts, held_accepts, held_puts, lagging_brick,
    late_purges, late_replies, late_steward_calls, late_upkeep, late_writes, lost_write_backs,
    scattered_writes, stale_clients, stale_node,
};
use self::reshaping::{
    add_brick, full_disk, no_room_but_for_deletes, rebalance, rebuild_beside_a_laggard,
    remove_brick, replace_a_live_brick, resize, rot, wipe,
};
use super::network::Weather;
use super::world::{Machine, SimClock, World};
use crate::protocol::recovery::{self, Order};
use crate::storage::memory::{Behaviour, ServiceTimes};

const YEAR_MS: i64 = 365 * 24 * 3600 * 1000;
/// The most that a single request is held back.
const LATE_MS: u64 = 2000;
/// No beacon's round trip takes longer.
const LONGEST_ROUND_TRIP: Duration = Duration::from_secs(30);

pub struct Fault {
    pub name: &'static str,
    pub strike: for<'a> fn(&'a World) -> LocalBoxFuture<'a, ()>,
}

macro_rules! faults {
    ($($name:ident),* $(,)?) => {
        &[$(Fault { name: stringify!($name), strike: |world| Box::pin($name(world)) }),*]
    };
}

pub static FAULTS: &[Fault] = faults![
    storm,
    partition,
    one_way_cut,
    late_writes,
    late_replies,
    late_upkeep,
    late_purges,
    held_puts,
    held_accepts,
    lost_write_backs,
    late_steward_calls,
    deposed_steward,
    steward_crash,
    lagging_brick,
    scattered_writes,
    failed_puts,
    stale_clients,
    stale_node,
    brick_crash,
    machine_crash,
    power_cut,
    stalled_disk,
    busy_disk,
    failed_sync,
    stall_at_fence,
    stall_at_handoff,
    stall_at_purge,
    crash_at_handoff,
    dlib_crash_in_mid_write,
    dlib_crash_in_mid_commit,
    node_clock_jump,
    app_clock_jump,
    sick_brick,
    sick_actor,
    slow_start,
    operator_restart,
    rival_restarts,
    add_brick,
    remove_brick,
    rebalance,
    resize,
    full_disk,
    no_room_but_for_deletes,
    wipe,
    replace_a_live_brick,
    rebuild_beside_a_laggard,
    rot,
];

/// From shorter than a call to longer than its time-out.
async fn last_a_while(world: &World) {
    world.pause(..*world.pick(&[30, 300, 2500])).await;
}

/// Long enough for a move, a rebuild or a purge to fall within it.
async fn last_long(world: &World) {
    world.pause(500..3000).await;
}

async fn storm(world: &World) {
    let chance = || *world.pick(&[0.0, 0.02, 0.2]);
    world.network.weather.replace(Weather {
        delay_ms: 0..=*world.pick(&[2, 10, 60]),
        drop_chance: chance(),
        duplicate_chance: chance(),
        straggle_chance: chance() / 2.0,
    });
    last_a_while(world).await;
    world.network.weather.replace(Weather { delay_ms: 0..=5, ..Weather::CALM });
}

async fn partition(world: &World) {
    let side: Vec<String> = world.hosts().into_iter().filter(|_| world.random(..3) == 0).collect();
    let _cuts = world.partition(&side);
    last_a_while(world).await;
}

async fn one_way_cut(world: &World) {
    let hosts = world.hosts();
    let (victim, inward) = (world.pick(&hosts), world.random(..2) == 0);
    let others = hosts.iter().filter(|&host| host != victim && world.random(..3) > 0);
    let cut = |other| {
        if inward { world.network.cut(other, victim) } else { world.network.cut(victim, other) }
    };
    let _cuts: Vec<_> = others.map(String::as_str).map(cut).collect();
    last_a_while(world).await;
}

async fn brick_crash(world: &World) {
    world.pick(&world.machines).crash_brick();
}

async fn machine_crash(world: &World) {
    crash(world, world.pick(&world.machines)).await;
}

async fn steward_crash(world: &World) {
    if let Some(machine) = world.steward() {
        crash(world, machine).await;
    }
}

async fn crash(world: &World, machine: &Machine) {
    machine.power_off();
    last_a_while(world).await;
    // A node that does not start shows when the cluster fails to heal.
    let _ = world.power_on(machine).await;
}

async fn power_cut(world: &World) {
    world.machines.iter().for_each(|machine| machine.power_off());
    world.pause(..200).await;
    let _ = world.power_on_all().await;
}

async fn stalled_disk(world: &World) {
    let (disk, reads_too) =
        (world.pick(&world.machines).disk.borrow().clone(), world.random(..2) == 0);
    disk.behave(|disk| (disk.syncs_stalled, disk.reads_stalled) = (true, reads_too));
    last_a_while(world).await;
    disk.behave(|disk| (disk.syncs_stalled, disk.reads_stalled) = (false, false));
}

/// What a read has found is a while on its way back, and a write may overtake it.
async fn busy_disk(world: &World) {
    let disk = world.pick_installed().disk.borrow().clone();
    let read = [Duration::from_millis(world.random(1..20)), Duration::ZERO];
    let times = ServiceTimes { version: read, value: read, write: Default::default() };
    disk.behave(|disk| disk.service = Some(times));
    last_long(world).await;
    disk.behave(|disk| disk.service = None);
}

async fn failed_sync(world: &World) {
    let disk = world.pick(&world.machines).disk.borrow().clone();
    let fail = |on| disk.behave(|disk: &mut Behaviour| disk.fail_next_sync = on);
    fail(true);
    world.pause(..500).await;
    fail(false);
}

async fn dlib_crash_in_mid_write(world: &World) {
    let process = world.pick(&world.apps.borrow()).process.clone();
    process.fuse.set(Some(world.random(1..=4) as u32));
}

/// Often left for the cluster to cure.
async fn sick_brick(world: &World) {
    use recovery::Fault::*;
    let (machine, fault) = (
        world.pick(&world.machines),
        *world.pick(&[Kill, Freeze, Slow { factor: None }, Slow { factor: Some(10) }, StallDisk]),
    );
    if world.order(machine, Order::Inject(fault)).await.is_ok() {
        world.pause(..*world.pick(&[300, 4000])).await;
        let _ = world.order(machine, Order::Inject(Clear)).await;
    }
}

async fn slow_start(world: &World) {
    let machine = world.pick(&world.machines);
    machine.restart_time.set(Duration::from_millis(world.random(..3000)));
    machine.crash_brick();
    last_a_while(world).await;
    machine.restart_time.take();
}

async fn operator_restart(world: &World) {
    let _ = world.order(world.pick(&world.machines), Order::Restart { force: false }).await;
}

/// All nodes are told at the same moment to restart their bricks, which are slow to start.
async fn rival_restarts(world: &World) {
    let restart = async |machine: &Machine| {
        machine.restart_time.set(Duration::from_secs(1));
        let _ = world.order(machine, Order::Restart { force: false }).await;
        machine.restart_time.take();
    };
    join_all(world.machines.iter().map(restart)).await;
}

/// A client that hears only this brick takes its clock for the cluster's.
async fn node_clock_jump(world: &World) {
    jump(world, &world.pick(&world.machines).clock, Duration::MAX).await;
}

/// A client goes by its own clock only as far as the bricks' beacons allow.
async fn app_clock_jump(world: &World) {
    let clock = world.pick(&world.apps.borrow()).clock.clone();
    jump(world, &clock, LONGEST_ROUND_TRIP).await;
}

/// `worst_error` is how far any jump of `clock` can mislead a client.
async fn jump(world: &World, clock: &SimClock, worst_error: Duration) {
    let jump_ms = world.pick(&[20, 900, 3_600_000, YEAR_MS]) * world.pick(&[1, -1]);
    let shift = |by_ms| {
        clock.skew_ms.update(|skew| skew + by_ms);
        let error = Duration::from_millis(clock.skew_ms.get().unsigned_abs()).min(worst_error);
        world.clock_error.update(|so_far| so_far.max(error));
    };
    shift(jump_ms);
    last_a_while(world).await;
    shift(-jump_ms);
}
