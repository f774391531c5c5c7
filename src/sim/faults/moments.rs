//! Faults that wait for a step of a handoff, a rebuild or a purge, and strike just then.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use super::{LATE_MS, last_long};
use crate::protocol::Request;
use crate::protocol::upkeep::Upkeep;
use crate::sim::network::Fate;
use crate::sim::world::World;

const LONGEST_STALL_MS: u64 = 300;

pub async fn stall_at_fence(world: &World) {
    stall_at(world, |step| matches!(step, Upkeep::Merge(_))).await;
}

pub async fn stall_at_handoff(world: &World) {
    stall_at(world, |step| matches!(step, Upkeep::Withdraw { .. } | Upkeep::Seal { .. })).await;
}

pub async fn stall_at_purge(world: &World) {
    stall_at(world, |step| matches!(step, Upkeep::RaiseFloor(_))).await;
}

/// For a while, each sync stalls that begins on a brick around the arrival of such a step. The step
/// thus meets writes that have been admitted and are not yet on disk.
async fn stall_at(world: &World, is_step: fn(&Upkeep) -> bool) {
    let disks: BTreeMap<_, _> = (world.machines.iter())
        .map(|machine| (machine.name.clone(), machine.disk.borrow().clone()))
        .collect();
    let mut random = world.fork_random();
    let watch = world.network.intercept(move |_, to, request| match (request, disks.get(to)) {
        (Request::Upkeep(_, step), Some(disk)) if is_step(step) => {
            let stall = Duration::from_millis(random.u64(20..LONGEST_STALL_MS));
            // If it ends before the step arrives, the step's own sync overtakes the stalled ones.
            let lasts = if random.bool() { 2 * stall } else { stall * 2 / 5 };
            let (disk, mut is_stalled) = (disk.clone(), false);
            disk.behave(|disk| {
                is_stalled = disk.sync_time > Duration::from_millis(LONGEST_STALL_MS);
                disk.sync_time += if is_stalled { Duration::ZERO } else { stall };
            });
            if is_stalled {
                return Fate::Pass;
            }
            actix_rt::spawn(async move {
                sleep(lasts).await;
                disk.behave(|disk| disk.sync_time -= stall);
            });
            Fate::Delay(stall / 2)
        }
        _ => Fate::Pass,
    });
    last_long(world).await;
    drop(watch);
    sleep(Duration::from_millis(4 * LONGEST_STALL_MS)).await;
}

/// The giver or the taker loses power just before or after the step that decides a handoff.
pub async fn crash_at_handoff(world: &World) {
    let (yielding, mut yields) = mpsc::channel(1);
    let watch = world.network.intercept(move |taker, giver, request| {
        if matches!(request, Request::Upkeep(_, step) if matches!(**step, Upkeep::Yield { .. })) {
            let _ = yielding.try_send([taker.to_owned(), giver.to_owned()]);
        }
        Fate::Pass
    });
    let Ok(Some(ends)) = timeout(Duration::from_millis(LATE_MS), yields.recv()).await else {
        return;
    };
    drop(watch);
    world.pause(..10).await;
    let victim = world.pick(&ends);
    for machine in world.machines.iter().filter(|machine| machine.name == *victim) {
        machine.power_off();
        world.pause(..300).await;
        let _ = world.power_on(machine).await;
    }
}
