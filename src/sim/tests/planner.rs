//! What the cluster does without an operator: lost hosts, uneven shares, filling disks, and pace.

use std::cell::Cell;

use futures_util::future::try_join_all;

use super::*;
use crate::config::Size;
use crate::storage::Storage;

const SECOND: Duration = Duration::from_secs(1);

fn self_managing() -> Config {
    let mut config = Config::default();
    config.cluster.beacon_period = Duration::from_millis(100);
    config.recovery.lost_after = Some(5 * SECOND);
    config.repair.rebalance_after = Some(3 * SECOND);
    config
}

fn is_lost(world: &World, machine: usize) -> bool {
    let brick = world.machines[machine].disk.borrow().manifest().brick;
    world.ledger().unwrap().is_lost(brick)
}

async fn until_healthy_without(world: &World, machine: usize) {
    let observer = world.gateway(usize::from(machine == 0));
    let is_done = async || is_lost(world, machine) && observer.status().await.unwrap().healthy;
    until("the others have its keys", is_done).await.unwrap();
}

async fn until_shares(world: &World, expected: &[f64]) {
    let is_near = |(share, expected): (&f64, &f64)| (share - expected).abs() <= 0.1;
    let are_reached = async || {
        world.ledger().unwrap().moves().next().is_none()
            && world.shares().iter().zip(expected).all(is_near)
    };
    let reached = until("the shares are as expected", are_reached).await;
    assert!(reached.is_ok(), "{:?}", world.shares());
}

async fn expect_no_more_moves(world: &World) {
    let ledger = world.ledger();
    pass(20_000).await;
    assert_eq!(world.ledger(), ledger);
}

#[test]
fn a_host_that_is_gone_is_rebuilt_on_the_others_and_gets_a_share_when_it_returns() {
    for gone in 0..4 {
        with_cluster(4, self_managing(), async |world| {
            world.fill(100).await;
            let failed = world.while_checked(100, async {
                world.machines[gone].power_off();
                pass(4500).await;
                assert!(!is_lost(&world, gone));
                until_healthy_without(&world, gone).await;
                world.power_on_all().await.unwrap();
                world.until_healthy().await.unwrap();
                until_shares(&world, &[0.75; 4]).await;
            });
            assert_eq!(failed.await, 0);
            world.expect_filled(100).await;
        });
    }
}

#[test]
fn a_host_that_returns_damaged_gets_a_share_too() {
    with_cluster(4, self_managing(), async |world| {
        world.fill(100).await;
        world.machines[3].power_off();
        until_healthy_without(&world, 3).await;
        world.machines[3].disk.borrow().open().condemn("rot").unwrap();
        world.power_on_all().await.unwrap();
        world.until_healthy().await.unwrap();
        until_shares(&world, &[0.75; 4]).await;
    });
}

#[test]
fn a_host_that_can_only_call_out_is_given_up_and_takes_no_keys() {
    with_cluster(4, self_managing(), async |world| {
        let _deaf = world.network.intercept(|from, to, _| match (from, to) {
            ("node-3", _) => Fate::Pass,
            (_, "node-3") => Fate::Drop,
            _ => Fate::Pass,
        });
        until("the others have all", async || world.shares()[..3] == [1.0; 3]).await.unwrap();
        for _ in 0..200 {
            pass(100).await;
            assert_eq!(world.shares()[..3], [1.0; 3]);
        }
    });
}

#[test]
fn a_host_that_returns_during_its_rebuild_keeps_its_slots() {
    let mut config = self_managing();
    config.repair.rebuild_rate = Size(1 << 10);
    with_cluster(4, config, async |world| {
        world.fill(400).await;
        let holdings = || world.machines[3].disk.borrow().manifest().membership.unwrap().holdings();
        let before = holdings();
        world.machines[3].power_off();
        until("it is given up", async || is_lost(&world, 3)).await.unwrap();
        pass(1000).await;
        world.power_on_all().await.unwrap();
        world.until_healthy().await.unwrap();
        assert_eq!((holdings(), is_lost(&world, 3)), (before, false));
    });
}

#[test]
fn nobody_is_given_up_from_the_small_side_for_one_link_or_when_that_is_switched_off() {
    with_cluster(6, self_managing(), async |world| {
        let halves = world.partition(&["node-0", "node-1", "node-2"]);
        expect_no_more_moves(&world).await;
        drop(halves);
        let _link = [world.network.cut("node-0", "node-1"), world.network.cut("node-1", "node-0")];
        expect_no_more_moves(&world).await;
    });
    let mut config = self_managing();
    config.recovery.lost_after = None;
    with_cluster(4, config, async |world| {
        world.machines[3].power_off();
        expect_no_more_moves(&world).await;
    });
}

#[test]
fn a_lost_host_waits_for_a_brick_that_has_room_for_its_keys() {
    with_spares(1, 3, 2, self_managing(), async |world| {
        world.fill(100).await;
        world.machines[2].power_off();
        expect_no_more_moves(&world).await;
        world.machines[3].disk.borrow().behave(|disk| disk.size_bytes = Some(1000));
        world.install(&world.machines[3]).await.unwrap();
        pass(10_000).await;
        assert!(!is_lost(&world, 2));
        world.install(&world.machines[4]).await.unwrap();
        until("it is given up", async || is_lost(&world, 2)).await.unwrap();
        let brick = world.machines[2].disk.borrow().manifest().brick;
        until("it has no slot", async || world.ledger().unwrap().is_retired(brick)).await.unwrap();
    });
}

#[test]
fn two_lost_hosts_are_rebuilt_one_slot_of_a_key_at_a_time() {
    let mut config = self_managing();
    config.cluster.replicas = Some(5);
    with_cluster(7, config, async |world| {
        world.fill(100).await;
        world.machines[5..].iter().for_each(|machine| machine.power_off());
        let has_all = async || {
            let ledger = world.ledger().unwrap();
            for group in ledger.groups() {
                assert!(group.seats.iter().filter(|seat| ledger.is_lost(seat.brick)).count() <= 1);
            }
            world.shares()[..5] == [1.0; 5]
        };
        until("the five have every key", has_all).await.unwrap();
        world.expect_filled(100).await;
    });
}

#[test]
fn shares_even_out_after_a_join_and_then_stay_unless_that_is_switched_off() {
    for rebalance_after in [Some(3 * SECOND), None] {
        let mut config = self_managing();
        config.repair.rebalance_after = rebalance_after;
        with_spares(1, 3, 1, config, async |world| {
            world.fill(100).await;
            world.install(&world.machines[3]).await.unwrap();
            world.until_healthy().await.unwrap();
            assert_eq!(world.shares()[3], 0.5);
            if rebalance_after.is_some() {
                until_shares(&world, &[0.75; 4]).await;
                world.until_healthy().await.unwrap();
                pass(1000).await;
            }
            expect_no_more_moves(&world).await;
            world.expect_filled(100).await;
        });
    }
}

#[test]
fn handoffs_to_a_brick_that_has_become_full_are_called_off() {
    let mut config = self_managing();
    config.repair.rebuild_rate = Size(1 << 10);
    with_spares(1, 3, 1, config, async |world| {
        world.fill(40).await;
        world.install(&world.machines[3]).await.unwrap();
        world.until_healthy().await.unwrap();
        let taker = world.machines[3].disk.borrow().manifest().brick;
        let is_taking = || world.ledger().unwrap().moves().any(|(.., to)| to == taker);
        until("it is to get more", async || is_taking()).await.unwrap();
        world.machines[3].disk.borrow().behave(|disk| disk.full = true);
        until("that is called off", async || !is_taking()).await.unwrap();
        assert!(world.shares()[3] < 0.7);
    });
}

async fn store(world: &World, keys: std::ops::Range<usize>, value_bytes: usize) {
    let client = world.gateway(0);
    try_join_all(keys.map(|key| client.put(key.to_string(), vec![1; value_bytes]))).await.unwrap();
}

#[test]
fn a_disk_that_fills_gives_keys_away_before_it_is_full_unless_that_is_switched_off() {
    for relieve_disks in [true, false] {
        let mut config = self_managing();
        (config.repair.relieve_disks, config.repair.rebalance_after) = (relieve_disks, None);
        with_cluster(4, config, async |world| {
            world.machines[1].disk.borrow().behave(|disk| disk.size_bytes = Some(500_000));
            let mut was_full = false;
            for step in 0..50 {
                store(&world, step * 20..step * 20 + 20, 1000).await;
                pass(1500).await;
                was_full |= brick(&world.gateway(0), "node-1").await.full;
            }
            assert_eq!((was_full, world.shares()[1] < 0.45), (!relieve_disks, relieve_disks));
            pass(5000).await;
            expect_no_more_moves(&world).await;
        });
    }
}

#[test]
fn a_cluster_that_is_short_of_disk_says_so_and_runs_the_command_once_in_each_interval() {
    let mut config = self_managing();
    config.recovery.command_interval = 10 * SECOND;
    let run = async {
        let (world, runs) = (World::new(1, 3, 1, config), Rc::new(Cell::new(0)));
        let counter = runs.clone();
        world.grow_driver.replace(Some(Rc::new(move |_, _| {
            counter.update(|runs| runs + 1);
            Box::pin(async { Ok(()) })
        })));
        for machine in &world.machines {
            machine.disk.borrow().behave(|disk| disk.size_bytes = Some(1_000_000));
        }
        world.power_on_all().await.unwrap();
        world.until_healthy().await.unwrap();
        let status = async || world.gateway(1).status().await.unwrap();
        store(&world, 0..700, 1000).await;
        pass(15_000).await;
        assert_eq!((runs.get(), status().await.needs_person), (0, vec![]));

        store(&world, 700..850, 1000).await;
        pass(18_000).await;
        assert!(status().await.needs_person[0].contains("short of disk"));
        assert!((0.85..0.92).contains(&status().await.disk_fill));
        assert_eq!(runs.get(), 2);

        world.install(&world.machines[3]).await.unwrap();
        until_shares(&world, &[0.75; 4]).await;
        pass(15_000).await;
        assert_eq!((runs.get(), status().await.needs_person), (2, vec![]));
    };
    crate::sim::in_virtual_time(run).unwrap();
}

#[test]
fn a_cluster_that_cannot_keep_up_says_so_until_it_can() {
    with_three(async |world| {
        let client = world.gateway(0);
        let is_short = async || {
            let needs = client.status().await.unwrap().needs_person;
            needs.iter().any(|need| need.contains("short of capacity"))
        };
        let set_sync_time = |ms| {
            for machine in &world.machines {
                machine.disk.borrow().behave(|disk| disk.sync_time = Duration::from_millis(ms));
            }
        };
        let load = async {
            loop {
                let writer = |key: u64| {
                    let client = &client;
                    async move { (pass(key * 20).await, client.put(key.to_string(), "v").await) }
                };
                futures_util::future::join_all((0..10).map(writer)).await;
            }
        };
        let experiment = async {
            pass(50_000).await;
            assert!(!is_short().await);
            set_sync_time(300);
            until("it says so", is_short).await.unwrap();
            set_sync_time(1);
            until("that ends", async || !is_short().await).await.unwrap();
        };
        tokio::select! { biased; () = experiment => {}, () = load => {} }
    });
}

#[test]
fn a_move_under_load_outruns_the_first_rate_unless_a_rate_is_set() {
    let seconds = [None, Some(Size(4 << 20))].map(|move_rate| {
        let mut config = Config::default();
        config.repair.move_rate = move_rate;
        with_spares(1, 3, 1, config, async |world| {
            for step in 0..10 {
                store(&world, step * 25..step * 25 + 25, 1 << 20).await;
            }
            let [client] = world.clients([0]).await;
            let load = async {
                loop {
                    try_join_all((0..4).map(|key| client.put(format!("hot-{key}"), "v")))
                        .await
                        .unwrap();
                    pass(5).await;
                }
            };
            let grow = async {
                pass(5000).await;
                let began = world.elapsed();
                world.install(&world.machines[3]).await.unwrap();
                world.until_healthy().await.unwrap();
                (world.elapsed() - began).as_secs_f64()
            };
            tokio::select! { biased; took = grow => took, never = load => never }
        })
    });
    assert!(seconds[1] > 25.0 && seconds[0] < seconds[1] / 2.0, "{seconds:?}");
}
