//! Lost disks and lost machines.

use std::collections::BTreeSet;

use super::*;
use crate::protocol::recovery::Order;
use crate::protocol::upkeep::Reshape;
use crate::sim::network::Weather;
use crate::sim::world::empty_disk;
use crate::storage::memory::MemoryDisk;

/// Restarts the machine on an empty disk, and returns the old one.
pub async fn wipe(world: &World, index: usize) -> MemoryDisk {
    let machine = &world.machines[index];
    machine.power_off();
    let old = machine.disk.replace(empty_disk(&machine.name, world.random(..)));
    machine.disk.borrow().behave(|disk| disk.sync_time = Duration::from_millis(2));
    world.power_on(machine).await.unwrap();
    old
}

async fn until_told(client: &Client, name: &str, part: &str) {
    until(part, async || brick(client, name).await.detail.is_some_and(|why| why.contains(part)))
        .await
        .unwrap();
}

fn replace(old: &str, new: &str) -> Reshape {
    Reshape::Replace { old: old.into(), new: new.into() }
}

#[test]
fn each_wiped_node_refills_unaided_the_first_peer_too() {
    for (replicas, bricks) in [(3, 3), (3, 4), (5, 6)] {
        let mut config = brisk();
        config.cluster.replicas = Some(replicas);
        with_cluster(bricks, config, async |world| {
            world.fill(200).await;
            let shares = world.shares();
            let failed = world.while_checked(10, async {
                for machine in 0..bricks {
                    wipe(&world, machine).await;
                    world.until_healthy().await.unwrap();
                }
            });
            assert_eq!((failed.await, world.shares()), (0, shares));
            world.expect_filled(200).await;
        });
    }
}

#[test]
fn two_of_five_are_rebuilt_at_once() {
    let mut config = brisk();
    config.cluster.replicas = Some(5);
    with_cluster(5, config, async |world| {
        world.fill(100).await;
        let both = async {
            wipe(&world, 1).await;
            wipe(&world, 3).await;
            world.until_healthy().await.unwrap();
        };
        assert_eq!(world.while_checked(10, both).await, 0);
        world.expect_filled(100).await;
    });
}

#[test]
fn a_crash_or_another_wipe_at_any_step_of_a_replacement_loses_nothing() {
    let mut stages = BTreeSet::new();
    for (crash_at_ms, victims) in
        (0..80).step_by(2).flat_map(|ms| (0..5).map(move |victims| (ms, victims)))
    {
        with_seeded_cluster(victims, 3, brisk(), async |world| {
            world.fill(10).await;
            let crash = async {
                wipe(&world, 0).await;
                while world.ledger().unwrap().moves().next().is_none() {
                    pass(1).await;
                }
                pass(crash_at_ms).await;
                let is_fenced = |machine: usize| {
                    let membership = world.machines[machine].disk.borrow().manifest().membership;
                    membership.is_some_and(|m| m.ledger.groups()[0].seats[0].term.epoch > 0)
                };
                let copied = world.machines[0].disk.borrow().totals().records > 0;
                stages.insert((is_fenced(1) && is_fenced(2), copied, world.shares()[0] > 0.0));
                match victims {
                    0 => world.machines[0].crash_brick(),
                    1 => world.machines[0].power_off(),
                    2 => world.machines[1].power_off(),
                    3 => drop(wipe(&world, 0).await),
                    _ => world.machines.iter().for_each(|machine| machine.power_off()),
                }
                world.pause(..300).await;
                world.power_on_all().await.unwrap();
                world.until_healthy().await.unwrap();
            };
            world.while_checked(20, crash).await;
            world.expect_filled(10).await;
        });
    }
    let expected =
        [(false, false, false), (false, true, false), (true, true, false), (true, true, true)];
    assert_eq!(stages, expected.into(), "fenced, copied, voting");
}

#[test]
fn a_replaced_node_that_comes_back_serves_nothing_and_says_why() {
    with_spares(1, 3, 1, Config::default(), async |world| {
        world.fill(50).await;
        let (operator, client) = (&world.machines[0], world.gateway(0));
        assert!(
            world
                .reshape(operator, replace("node-1", "node-3"))
                .await
                .unwrap_err()
                .contains("start node-3 first")
        );
        assert!(
            world
                .reshape(operator, replace("node-1", "node-2"))
                .await
                .unwrap_err()
                .contains("still answers")
        );
        world.machines[1].power_off();
        world.install(&world.machines[3]).await.unwrap();
        pass(1000).await;
        until_told(&client, "node-3", "dstore replace OLD --with node-3").await;
        assert!(
            world
                .reshape(operator, replace("node-1", "node-2"))
                .await
                .unwrap_err()
                .contains("already has copies")
        );
        world.reshape(operator, replace("node-1", "node-3")).await.unwrap();
        until("it is healthy", async || client.status().await.unwrap().healthy).await.unwrap();
        world.expect_filled(50).await;
        client.put("7", "new").await.unwrap();
        world.power_on_all().await.unwrap();
        assert_eq!(get(&world.gateway(1), "7").await.unwrap(), "new");
        pass(30_000).await;
        assert_eq!(world.shares(), [1.0, 0.0, 1.0, 1.0]);
        assert!(
            client.status().await.unwrap().notes[0].starts_with("node-1 was replaced by node-3")
        );
        assert_eq!(world.stored("7")[1], "7", "what it has is left alone");
    });
}

#[test]
fn a_brick_that_is_gone_can_be_removed_if_others_can_take_its_keys() {
    with_cluster(4, brisk(), async |world| {
        world.fill(100).await;
        world.machines[3].power_off();
        world.machines[3].installed.set(false);
        pass(1000).await;
        assert!(world.remove(3).await.unwrap_err().contains("--gone"));
        world
            .reshape(&world.machines[0], Reshape::Remove { brick: "node-3".into(), gone: true })
            .await
            .unwrap();
        world.until_healthy().await.unwrap();
        world.expect_filled(100).await;
    });
}

#[test]
fn with_two_of_three_disks_lost_nothing_is_rebuilt_without_an_operators_word() {
    with_three(async |world| {
        world.fill(50).await;
        assert!(
            world
                .order(&world.machines[0], Order::AcceptDataLoss)
                .await
                .unwrap_err()
                .contains("nothing to rebuild")
        );
        world.machines[1].power_off();
        wipe(&world, 0).await;
        wipe(&world, 1).await;
        let client = world.gateway(2);
        pass(30_000).await;
        until_told(&client, "node-0", "dstore rebuild node-0 --accept-data-loss").await;
        assert!(unavailable(client.get("1").await).contains("its data is lost"));
        world.order(&world.machines[0], Order::AcceptDataLoss).await.unwrap();
        world.until_healthy().await.unwrap();
        assert_eq!(world.events_of("loss").await.len(), 1);
        world.expect_filled(50).await;
    });
}

#[test]
fn volumes_that_were_missing_for_a_while_can_be_put_back() {
    with_three(async |world| {
        world.fill(50).await;
        world.machines[1].power_off();
        let disks = [wipe(&world, 0).await, wipe(&world, 1).await];
        pass(10_000).await;
        for (machine, disk) in world.machines.iter().zip(disks) {
            machine.power_off();
            machine.disk.replace(disk);
        }
        world.power_on_all().await.unwrap();
        world.until_healthy().await.unwrap();
        assert!(world.gateway(2).status().await.unwrap().healthy);
        world.expect_filled(50).await;
    });
}

#[test]
fn a_second_node_with_the_name_of_a_running_one_takes_nothing() {
    let run = async {
        let mut world = World::new(1, 3, 1, Config::default());
        Rc::get_mut(&mut world).unwrap().machines[3].alias = Some("node-1".into());
        world.machines[3].disk.replace(empty_disk("node-1", 99));
        world.power_on_all().await.unwrap();
        world.until_healthy().await.unwrap();
        world.install(&world.machines[3]).await.unwrap();
        pass(30_000).await;
        assert_eq!(
            (world.shares(), world.ledger().unwrap().members.len()),
            (vec![1.0, 1.0, 1.0, 0.0], 3)
        );
    };
    crate::sim::in_virtual_time(run).unwrap();
}

#[test]
fn an_accepted_loss_still_needs_the_copies_that_were_left() {
    with_three(async |world| {
        world.fill(50).await;
        world.machines[1].power_off();
        wipe(&world, 0).await;
        until_told(&world.gateway(2), "node-0", "--accept-data-loss").await;
        world.order(&world.machines[0], Order::AcceptDataLoss).await.unwrap();
        world.machines[2].power_off();
        pass(20_000).await;
        assert_eq!(world.shares()[0], 0.0);
        world.power_on_all().await.unwrap();
        world.until_healthy().await.unwrap();
        world.expect_filled(50).await;
    });
}

#[test]
fn two_replacements_do_not_fence_each_others_sources() {
    for seed in 0..8 {
        with_spares(seed, 3, 2, brisk(), async |world| {
            world.fill(20).await;
            let cuts = [world.partition(&["node-0"]), world.partition(&["node-1"])];
            for spare in &world.machines[3..] {
                world.install(spare).await.unwrap();
            }
            pass(2000).await;
            for (old, new) in [("node-0", "node-3"), ("node-1", "node-4")] {
                world.reshape(&world.machines[2], replace(old, new)).await.unwrap();
            }
            pass(1000).await;
            world.network.weather.replace(Weather { delay_ms: 10..=20, ..Weather::CALM });
            drop(cuts);
            world.until_healthy().await.unwrap();
            assert_eq!(world.shares(), [0.0, 0.0, 1.0, 1.0, 1.0]);
        });
    }
}
