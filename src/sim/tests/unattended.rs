//! Hours of faults with the default settings of the planner, and no operator.

use tokio::time::{Instant, sleep};

use super::*;
use crate::sim::world::Machine;

const MINUTE: Duration = Duration::from_secs(60);
const BRICKS: usize = 5;

async fn some_minutes(world: &World) {
    sleep(MINUTE * world.random(1..25) as u32).await;
}

/// Waits until every key has all its copies on bricks that run.
async fn until_whole(world: &World) {
    let deadline = Instant::now() + 30 * MINUTE;
    while !world.gateway(0).status().await.unwrap().healthy {
        assert!(Instant::now() < deadline, "{:?}", world.gateway(0).status().await);
        sleep(MINUTE / 6).await;
    }
}

/// One fault, with its end if it has one. The first host is spared, since newcomers name it.
async fn strike(world: &World, spares: &mut impl Iterator<Item = usize>) -> &'static str {
    let is_running = |index: &usize| world.machines[*index].view().is_some();
    let index = *world.pick(&(1..world.machines.len()).filter(is_running).collect::<Vec<_>>());
    let machine: &Machine = &world.machines[index];
    let name = *world.pick(&["crash", "outage", "partition", "stall", "wipe", "snapshot", "loss"]);
    match name {
        "crash" => machine.crash_brick(),
        "outage" => {
            machine.power_off();
            some_minutes(world).await;
        }
        "partition" => {
            let _cuts = world.partition(&[&machine.name]);
            some_minutes(world).await;
        }
        "stall" => {
            machine.disk.borrow().behave(|disk| disk.syncs_stalled = true);
            sleep(MINUTE).await;
            machine.disk.borrow().behave(|disk| disk.syncs_stalled = false);
        }
        "wipe" => drop(super::rebuilds::wipe(world, index).await),
        "snapshot" => {
            let snapshot = machine.disk.borrow().snapshot();
            some_minutes(world).await;
            machine.power_off();
            machine.disk.borrow().put_back(snapshot);
            sleep(MINUTE).await;
        }
        _ => {
            let Some(spare) = spares.next() else { return "none" };
            machine.power_off();
            machine.installed.set(false);
            some_minutes(world).await;
            world.install(&world.machines[spare]).await.unwrap();
        }
    }
    world.power_on_all().await.unwrap();
    name
}

/// A quorum exists throughout, so no write may fail. Returns the faults that struck.
fn run_for(length: Duration, spares: usize) -> Vec<&'static str> {
    let mut config = Config::default();
    config.cluster.beacon_period = Duration::from_secs(2);
    with_spares(7, BRICKS, spares, config, async |world| {
        world.fill(200).await;
        let (mut struck, mut spares) = (Vec::new(), BRICKS..BRICKS + spares);
        let failed = world.while_checked(30_000, async {
            while world.elapsed() < length {
                struck.push(strike(&world, &mut spares).await);
                sleep(MINUTE / 2).await;
                until_whole(&world).await;
                sleep(MINUTE * world.random(..8) as u32).await;
            }
        });
        assert_eq!(failed.await, 0, "{struck:?}");
        until_whole(&world).await;
        world.expect_filled(200).await;
        struck
    })
}

#[test]
fn an_hour_of_faults_needs_no_operator() {
    assert!(run_for(60 * MINUTE, 2).len() > 2);
}

#[test]
#[ignore = "SKIPPED: takes minutes; see docs/testing.md"]
fn a_day_of_faults_needs_no_operator() {
    let struck = run_for(24 * 60 * MINUTE, 12);
    for name in ["crash", "outage", "partition", "stall", "wipe", "snapshot", "loss"] {
        let count = struck.iter().filter(|&&fault| fault == name).count();
        println!("{name}: {count}");
        assert!(count > 0);
    }
}
