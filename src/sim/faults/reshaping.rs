//! The faults that change the cluster's shape or destroy data.
//!
//! No store survives the loss of too many copies, so only one fault destroys data at a time, and
//! only in a cluster that has recovered from the last.

use super::requests::keep_behind;
use super::{last_a_while, last_long};
use crate::protocol::upkeep::Reshape;
use crate::protocol::{Key, Ledger};
use crate::sim::world::{Machine, World, empty_disk, until};
use crate::storage::Priority;

pub async fn add_brick(world: &World) {
    if let Some(spare) = world.machines.iter().find(|machine| !machine.installed.get()) {
        let _ = world.install(spare).await;
    }
}

pub async fn remove_brick(world: &World) {
    // Two removals through different nodes could each count on the other's brick.
    let Some(_alone) = world.upheaval.try_lock().ok() else { return };
    let replicas = world.ledger().map_or(usize::MAX, |ledger| ledger.quorum.replicas());
    if world.ledger().is_some_and(|ledger| {
        ledger.active().count() > replicas && ledger.wanted_replicas().is_none()
    }) {
        let brick = world.pick(&world.machines).name.clone();
        let _ = world
            .reshape(world.pick(&world.machines), Reshape::Remove { brick, gone: false })
            .await;
        world.pause(500..2000).await;
    }
}

pub async fn rebalance(world: &World) {
    let _ = world.reshape(world.pick(&world.machines), Reshape::Rebalance).await;
}

/// Asks for another number of copies, and often changes its mind through another node.
pub async fn resize(world: &World) {
    let Some(_alone) = world.upheaval.try_lock().ok().filter(|_| is_sound(world)) else { return };
    for _ in 0..world.random(1..=2) {
        let wish = Reshape::Replicas(world.random(1..=5) as u8);
        let _ = world.reshape(world.pick_installed(), wish).await;
        last_long(world).await;
    }
    let is_over = async || world.ledger().is_some_and(|ledger| ledger.wanted_replicas().is_none());
    let _ = until("the number of copies is reached", is_over).await;
}

pub async fn full_disk(world: &World) {
    let disk = world.pick(&world.machines).disk.borrow().clone();
    disk.behave(|disk| disk.full = true);
    last_a_while(world).await;
    disk.behave(|disk| disk.full = false);
}

/// All disks take only deletes, and so the steward's log but none of its results.
pub async fn no_room_but_for_deletes(world: &World) {
    let disks: Vec<_> = world.machines.iter().map(|it| it.disk.borrow().clone()).collect();
    disks.iter().for_each(|disk| disk.behave(|disk| disk.refuses = Some(Priority::Repair)));
    last_long(world).await;
    disks.iter().for_each(|disk| disk.behave(|disk| disk.refuses = None));
}

pub async fn wipe(world: &World) {
    destroy(world, async |machine| empty(world, machine).await).await;
}

async fn empty(world: &World, machine: &Machine) {
    machine.power_off();
    world.pause(..100).await;
    machine.power_off();
    // A host may have been given up since the fault began, and its slot be claimed and not yet filled.
    if is_sound(world) {
        let wiped = machine.disk.replace(empty_disk(&machine.name, world.random(..)));
        if wiped.has_real_engine() {
            machine.disk.borrow().use_real_engine(world.random(..));
        }
    }
    let _ = world.power_on(machine).await;
}

/// A disk is wiped while a second brick is down, and a third has missed the latest writes.
pub async fn rebuild_beside_a_laggard(world: &World) {
    destroy(world, async |wiped| {
        let is_other = |other: &&Machine| other.installed.get() && other.name != wiped.name;
        let mut others: Vec<_> = world.machines.iter().filter(is_other).collect();
        world.fork_random().shuffle(&mut others);
        let [laggard, absent, ..] = others[..] else { return };
        let _behind = keep_behind(world, laggard.name.clone());
        world.pause(100..1000).await;
        absent.power_off();
        empty(world, wiped).await;
        last_long(world).await;
        let _ = world.power_on(absent).await;
    })
    .await;
}

/// A brick is replaced while it is cut off from the nodes. Applications still reach it.
pub async fn replace_a_live_brick(world: &World) {
    let Some(spare) = world.machines.iter().find(|machine| !machine.installed.get()) else {
        return;
    };
    destroy(world, async |old| {
        let others = world.machines.iter().filter(|other| other.name != old.name);
        let _cuts: Vec<_> = others
            .flat_map(|other| {
                [
                    world.network.cut(&old.name, &other.name),
                    world.network.cut(&other.name, &old.name),
                ]
            })
            .collect();
        world.pause(3 * world.config.cluster.beacon_period.as_millis() as u64..=2000).await;
        let _ = world.install(spare).await;
        world.pause(100..500).await;
        let _ = world
            .reshape(spare, Reshape::Replace { old: old.name.clone(), new: spare.name.clone() })
            .await;
        last_a_while(world).await;
    })
    .await;
}

pub async fn rot(world: &World) {
    destroy(world, async |machine| {
        let key = |number| Key::new(Default::default(), format!("key-{number}").into()).ok();
        let is_stored =
            |key: &Key| machine.disk.borrow().peek(key).is_ok_and(|it| !it.value.is_empty());
        let stored: Vec<_> = (0..4).filter_map(key).filter(is_stored).collect();
        if stored.is_empty() {
            return;
        }
        machine.disk.borrow().corrupt(world.pick(&stored), world.random(..2) == 0);
        // Or else a cache would hide it.
        machine.crash_brick();
    })
    .await;
}

async fn destroy(world: &World, harm: impl AsyncFnOnce(&Machine)) {
    let Some(_alone) = world.upheaval.try_lock().ok() else { return };
    let machine = world.pick_installed();
    let survives = world.ledger().is_some_and(|ledger| ledger.quorum.fencing().is_some());
    if survives && is_sound(world) {
        harm(machine).await;
        let _ = until("the cluster has recovered", async || is_sound(world)).await;
    }
}

/// Whether every seat is filled by a brick that exists, is not given up, and has no damage.
fn is_sound(world: &World) -> bool {
    let is_filled = |ledger: &Ledger, brick| {
        world.machines.iter().any(|machine| {
            let disk = machine.disk.borrow();
            let manifest = disk.manifest();
            let held = manifest.membership.iter().flat_map(|own| own.holdings());
            manifest.brick == brick && ledger.is_filled(brick, held) && !disk.is_damaged()
        })
    };
    world.ledger().is_some_and(|ledger| {
        let mut seated =
            ledger.members.keys().filter(|&&brick| ledger.holdings_of(brick).next().is_some());
        ledger.wanted_replicas().is_none()
            && seated.all(|&brick| !ledger.is_lost(brick) && is_filled(&ledger, brick))
    })
}
