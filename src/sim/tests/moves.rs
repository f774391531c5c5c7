//! Growing, shrinking and rebalancing.

use std::collections::BTreeSet;

use futures_util::future::join_all;

use super::*;
use crate::config::Size;
use crate::protocol::upkeep::Reshape;
use crate::protocol::{BrickId, Membership};
use crate::storage::{Manifest, Storage};

async fn install_all(world: &World, spares: std::ops::Range<usize>) {
    for spare in &world.machines[spares] {
        world.install(spare).await.unwrap();
    }
    world.until_healthy().await.unwrap();
}

fn rgids(world: &World) -> Vec<String> {
    world.ledger().unwrap().groups().iter().map(|group| group.rgid.to_string()).collect()
}

#[test]
fn three_join_at_once_under_load_and_the_first_three_leave() {
    let mut config = Config::default();
    config.repair.piece = Size(64 << 10);
    with_spares(1, 3, 3, config, async |world| {
        world.fill(500).await;
        let failed = world.while_checked(20, async {
            install_all(&world, 3..6).await;
            assert_eq!(
                (world.shares(), rgids(&world)),
                (vec![0.5; 6], vec!["0".into(), "1".into()])
            );
            world.expect_filled(500).await;
            for machine in 0..3 {
                world.remove(machine).await.unwrap();
            }
            world.until_healthy().await.unwrap();
        });
        assert_eq!(failed.await, 0);
        assert_eq!(world.shares(), [0.0, 0.0, 0.0, 1.0, 1.0, 1.0]);
        world.expect_filled(500).await;
        assert!(world.remove(3).await.unwrap_err().contains("2 bricks would remain"));
        assert_eq!(world.events_of("restart").await, []);
        world.machines[..3].iter().for_each(|machine| machine.power_off());
        pass(5000).await;
        let status = world.gateway(3).status().await.unwrap();
        assert!(status.healthy && status.bricks.len() == 3, "{status:?}");
    });
}

#[test]
fn a_cluster_grows_from_3_to_24_bricks_without_failing_a_call() {
    with_spares(1, 3, 21, Config::default(), async |world| {
        world.fill(300).await;
        let failed = world.while_checked(2000, async {
            for spares in [3..6, 6..12, 12..24] {
                install_all(&world, spares).await;
            }
        });
        assert_eq!(failed.await, 0);
        assert_eq!(world.shares(), [0.125; 24]);
        world.expect_filled(300).await;
    });
}

/// The paper's figure 12b.
#[test]
fn a_hot_range_is_split_twice_before_a_cold_one_is_split_at_all() {
    with_spares(1, 6, 6, Config::default(), async |world| {
        world.fill(200).await;
        let is_hot = |key: &String| Key::of(key).position() >> 62 == 0;
        let (hot, cold): (Vec<_>, Vec<_>) =
            (0..200).map(|number| number.to_string()).partition(is_hot);
        let [client] = world.clients([0]).await;
        let load = async {
            loop {
                client
                    .put(world.pick(if world.random(..10) == 0 { &cold } else { &hot }), "v")
                    .await
                    .unwrap();
                pass(5).await;
            }
        };
        tokio::select! {
            biased;
            () = install_all(&world, 6..12) => {}
            () = load => {}
        }
        assert_eq!(rgids(&world), ["000", "100", "10", "1"]);
        assert!(
            world
                .events_of("split")
                .await
                .iter()
                .all(|event| event.detail.contains("its latency is"))
        );
    });
}

#[test]
fn an_idle_cluster_splits_the_brick_with_the_most_data() {
    with_spares(1, 6, 1, Config::default(), async |world| {
        let key = (0..)
            .map(|number| format!("{number}"))
            .find(|key| Key::of(key).position() >> 63 == 1)
            .unwrap();
        world.gateway(0).put(key, vec![0; 10_000]).await.unwrap();
        install_all(&world, 6..7).await;
        assert_eq!(rgids(&world), ["0", "01", "11"]);
    });
}

#[test]
fn a_rebalance_gives_four_bricks_three_quarters_each_and_keeps_zones_apart() {
    for (bricks, zones) in [(4, &[][..]), (6, &["a", "a", "b", "b", "c", "c"])] {
        with_spares(1, 3, bricks - 3, brisk(), async |world| {
            world.fill(200).await;
            install_all(&world, 3..bricks).await;
            for (machine, &zone) in world.machines.iter().zip(zones) {
                machine.zone.replace(Some(zone.into()));
                machine.power_off();
            }
            world.power_on_all().await.unwrap();
            pass(1000).await;
            assert_eq!(world.gateway(0).status().await.unwrap().notes.len(), zones.len().min(1));
            world.reshape(&world.machines[1], Reshape::Rebalance).await.unwrap();
            world.until_healthy().await.unwrap();
            assert_eq!(world.shares(), vec![3.0 / bricks as f64; bricks]);
            assert_eq!(world.ledger().unwrap().crowded_share(), 0.0);
            world.expect_filled(200).await;
        });
    }
}

#[test]
fn a_range_that_has_only_one_copy_moves_too() {
    let mut config = brisk();
    config.cluster.replicas = Some(1);
    with_spares(1, 1, 1, config, async |world| {
        world.fill(100).await;
        let failed = world.while_checked(5, async {
            install_all(&world, 1..2).await;
            world.remove(0).await.unwrap();
            world.until_healthy().await.unwrap();
        });
        assert_eq!((failed.await, world.shares()), (0, vec![0.0, 1.0]));
        world.expect_filled(100).await;
    });
}

fn membership(world: &World, machine: usize) -> Option<Membership> {
    world.machines[machine].disk.borrow().manifest().membership
}

/// Starts the spare `node-3`, and returns the machine that it has just decided to split.
async fn until_planned(world: &World) -> usize {
    world.machines.iter().for_each(|machine| {
        machine.disk.borrow().behave(|disk| disk.sync_time = Duration::from_millis(2))
    });
    world.install(&world.machines[3]).await.unwrap();
    loop {
        if let Some(Membership { ledger, .. }) = membership(world, 3)
            && let Some((_, seat, _)) = ledger.moves().next()
        {
            return world
                .machines
                .iter()
                .position(|machine| machine.name == ledger.name(seat.brick))
                .unwrap();
        }
        pass(1).await;
    }
}

#[test]
fn a_crash_of_either_side_at_any_step_of_a_handoff_ends_with_one_holder() {
    let mut stages = BTreeSet::new();
    for (crash_at_ms, victims) in (0..44).flat_map(|ms| (0..5).map(move |victims| (ms, victims))) {
        with_spares(victims, 3, 1, brisk(), async |world| {
            world.fill(10).await;
            let crash = async {
                let giver = until_planned(&world).await;
                pass(crash_at_ms).await;
                let (shares, sealed) =
                    (world.shares(), membership(&world, 3).unwrap().sealed.is_some());
                let copied = world.machines[3].disk.borrow().totals().records > 0;
                stages.insert((copied, sealed, shares[giver] < 1.0, shares[3] > 0.0));
                match victims {
                    0 => world.machines[giver].crash_brick(),
                    1 => world.machines[3].crash_brick(),
                    2 => world.machines[giver].power_off(),
                    3 => world.machines[3].power_off(),
                    _ => world.machines.iter().for_each(|machine| machine.power_off()),
                }
                world.pause(..300).await;
                world.power_on_all().await.unwrap();
                world.until_healthy().await.unwrap();
            };
            world.while_checked(20, crash).await;
            assert_eq!(world.shares().iter().sum::<f64>(), 3.0);
            assert_eq!(world.events_of("rebuild").await, []);
            world.expect_filled(10).await;
        });
    }
    let (no, yes) = (false, true);
    let expected = [
        (no, no, no, no),
        (yes, no, no, no),
        (yes, yes, no, no),
        (yes, yes, yes, no),
        (yes, no, yes, yes),
    ];
    assert_eq!(stages, expected.into(), "copied, sealed, yielded, serving");
}

#[test]
fn if_another_brick_fails_the_giver_comes_back_until_the_move_can_go_on() {
    with_spares(1, 3, 1, Config::default(), async |world| {
        world.fill(100).await;
        let giver = until_planned(&world).await;
        let (client, name) = (world.gateway(giver), &world.machines[giver].name);
        // The last pass is slow, so that the giver is seen offline.
        world.machines[giver]
            .disk
            .borrow()
            .behave(|disk| disk.read_time = Duration::from_millis(400));
        until_state(&client, name, BrickState::Offline).await;
        world.machines[(giver + 1) % 3].power_off();
        until_state(&client, name, BrickState::Online).await;
        world.machines[giver].disk.borrow().behave(|disk| disk.read_time = Duration::ZERO);
        pass(10_000).await;
        assert_eq!(world.shares(), [1.0, 1.0, 1.0, 0.0]);
        assert!(brick(&client, "node-3").await.detail.unwrap().contains("too few other copies"));
        assert_eq!(world.events_of("halted").await.len(), 1);
        world.power_on_all().await.unwrap();
        world.until_healthy().await.unwrap();
        world.expect_filled(100).await;
    });
}

#[test]
fn a_copy_is_throttled_shows_its_progress_and_resumes() {
    let mut config = Config::default();
    (config.repair.move_rate, config.repair.rebuild_rate) = (Some(Size(1 << 20)), Size(1 << 20));
    config.repair.piece = Size(4 << 20);
    with_spares(1, 3, 1, config, async |world| {
        let client = world.gateway(0);
        let puts = (0..400).map(|number| client.put(format!("{number}"), vec![1; 100_000]));
        join_all(puts).await.into_iter().for_each(Result::unwrap);
        until_planned(&world).await;
        let (began, activity) = (world.elapsed(), async || brick(&client, "node-3").await.activity);
        until("half is done", async || activity().await.is_some_and(|a| a.progress >= 0.5))
            .await
            .unwrap();
        assert!(world.elapsed() - began > Duration::from_secs(7));
        pass(1000).await;
        world.machines[3].power_off();
        let (before, mut after) = (world.machines[3].disk.borrow().totals().bytes, 0);
        world.power_on_all().await.unwrap();
        while !client.status().await.unwrap().healthy {
            after = activity().await.map_or(after, |activity| activity.copied_bytes);
            pass(20).await;
        }
        assert!(after > 0 && before + after <= world.machines[3].disk.borrow().totals().bytes);
    });
}

#[test]
fn a_grown_cluster_restarted_on_new_addresses_moves_no_data() {
    with_spares(1, 3, 2, brisk(), async |world| {
        world.fill(50).await;
        install_all(&world, 3..5).await;
        let before = world.ledger().unwrap();
        for machine in &world.machines {
            machine.power_off();
            world.move_to_port(machine, 9);
        }
        let founders: Vec<_> =
            world.machines[..3].iter().map(|machine| machine.address()).collect();
        world.machines.iter().for_each(|machine| drop(machine.peers.replace(founders.clone())));
        world.power_on_all().await.unwrap();
        let [client] = world.clients([0]).await;
        assert_eq!(world.ledger().unwrap().groups(), before.groups());
        assert_eq!(client.status().await.unwrap().bricks.len(), 5);
        world.expect_filled(50).await;
    });
}

#[test]
#[should_panic(expected = "TwoHolders")]
fn a_taker_that_serves_before_its_giver_has_let_go_is_caught() {
    with_three(async |world| {
        let mut ledger = world.ledger().unwrap();
        let holding =
            ledger.holdings_of(world.machines[0].disk.borrow().manifest().brick).next().unwrap();
        ledger.edit(holding, |seat| seat.brick = BrickId(7));
        let membership = Some(Membership::new(ledger, BrickId(7)));
        let disk = crate::sim::world::empty_disk("node-3", 7);
        disk.watch(world.holders.watcher());
        disk.open().save_manifest(&Manifest { membership, ..disk.manifest() }).unwrap();
    });
}

#[test]
fn a_cluster_whose_disks_are_full_can_still_grow() {
    with_spares(1, 3, 1, brisk(), async |world| {
        world.fill(50).await;
        world.machines[..3]
            .iter()
            .for_each(|machine| machine.disk.borrow().behave(|disk| disk.full = true));
        pass(1000).await;
        install_all(&world, 3..4).await;
        world.expect_filled(50).await;
    });
}
