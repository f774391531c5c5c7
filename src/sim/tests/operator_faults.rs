//! Faults that operators of other stores have met.

use futures_util::future::{join, join_all};
use tokio::time::Instant;

use super::*;
use crate::client::PutOptions;
use crate::sim::world::empty_disk;

const HOUR_MS: i64 = 3_600_000;

#[test]
fn the_lone_side_of_a_split_acknowledges_nothing() {
    with_three(async |world| {
        let (lone, many) = (world.gateway(0), world.gateway(1));
        let split = world.partition(&["node-0"]);
        unknown(lone.put("k", "lone, before it notices").await);
        many.put("k", "many").await.unwrap();
        assert!(unavailable(lone.put("k", "lone").await).contains("1 of 3 replicas"));
        unavailable(lone.get("k").await);
        drop(split);
        world.until_healthy().await.unwrap();
        assert_eq!([get(&lone, "k").await.unwrap(), get(&many, "k").await.unwrap()], ["many"; 2]);
    });
}

/// Writes distinct keys from many callers, and returns each outcome.
async fn write_many(client: &Client) -> Vec<(String, Result<(), Error>)> {
    let caller = async |caller| {
        let mut outcomes = Vec::new();
        for key in (0..20).map(|number| format!("{caller}-{number}")) {
            let outcome = client.put(&key, key.clone()).await;
            outcomes.push((key, outcome));
        }
        outcomes
    };
    join_all((0..16).map(caller)).await.concat()
}

async fn check_outcomes(world: &World, client: &Client, outcomes: &[(String, Result<(), Error>)]) {
    world.until_healthy().await.unwrap();
    pass(5000).await;
    for (key, outcome) in outcomes {
        match outcome {
            Ok(()) => assert_eq!(get(client, key).await.as_ref(), Some(key)),
            Err(Error::Unknown { .. }) => {}
            Err(_) => assert_eq!(world.stored(key), [""; 3]),
        }
    }
    assert!(outcomes.iter().any(|(_, outcome)| outcome.is_ok()));
    assert!(outcomes.iter().any(|(_, outcome)| matches!(outcome, Err(Error::Unknown { .. }))));
    assert!(outcomes.iter().any(|(_, outcome)| matches!(outcome, Err(Error::Unavailable(_)))));
}

#[test]
fn a_power_cut_under_load_loses_no_acknowledged_write() {
    for cut_at_ms in 30..45 {
        with_three(async |world| {
            let [client] = world.clients([0]).await;
            world.network.weather.borrow_mut().delay_ms = 0..=6;
            world.machines.iter().for_each(|m| {
                m.disk.borrow().behave(|disk| disk.sync_time = Duration::from_millis(5))
            });
            let cut = async {
                pass(cut_at_ms).await;
                world.machines.iter().for_each(|machine| machine.power_off());
            };
            let (outcomes, ()) = join(write_many(&client), cut).await;
            world.power_on_all().await.unwrap();
            check_outcomes(&world, &client, &outcomes).await;
        });
    }
}

#[test]
fn a_write_reported_as_not_applied_never_appears_after_links_are_cut() {
    with_three(async |world| {
        let [client] = world.clients([0]).await;
        let cut = async {
            pass(15).await;
            let _cuts =
                [world.network.cut("app-0", "node-1"), world.network.cut("node-2", "app-0")];
            pass(10_000).await;
        };
        let (outcomes, ()) = join(write_many(&client), cut).await;
        check_outcomes(&world, &client, &outcomes).await;
    });
}

#[test]
fn the_later_call_wins_whatever_the_clocks_say() {
    for mode in [WriteMode::SinglePhase, WriteMode::Linearizable] {
        with_three(async |world| {
            let nodes = [0, 1, 2].map(|node| world.gateway(node).with_write_mode(mode));
            // First the whole cluster is fast, so that stored versions really are an hour ahead.
            for skews in [[HOUR_MS; 3], [HOUR_MS, 0, -HOUR_MS], [900, 0, -900]] {
                world
                    .machines
                    .iter()
                    .zip(skews)
                    .for_each(|(machine, skew)| machine.clock.skew_ms.set(skew));
                pass(1000).await;
                nodes[0].put("k", "first").await.unwrap();
                if skews[1] == 0 {
                    nodes[1].put("k", "second").await.unwrap();
                    assert_eq!(get(&nodes[0], "k").await.unwrap(), "second");
                    assert!(nodes[2].delete("k").await.unwrap());
                    assert_eq!(get(&nodes[0], "k").await, None);
                }
            }
        });
    }
}

#[test]
fn one_clock_a_year_off_expires_nothing_early_and_is_flagged() {
    for (jump_ms, side) in [(8760 * HOUR_MS, "ahead"), (-8760 * HOUR_MS, "behind")] {
        with_three(async |world| {
            let (bad, good) = (world.gateway(0), world.gateway(1));
            let for_a_minute = PutOptions::new().expire_after(Duration::from_secs(60));
            good.put_with("before", "v", for_a_minute).await.unwrap();
            world.machines[0].clock.skew_ms.set(jump_ms);
            pass(1000).await;
            bad.put_with("during", "v", for_a_minute).await.unwrap();
            assert!(brick(&good, "node-0").await.detail.unwrap().contains(side));
            assert_eq!(brick(&bad, "node-1").await.detail, None);
            let all_are = async |expected: bool| {
                for (client, key) in
                    [(&bad, "before"), (&bad, "during"), (&good, "before"), (&good, "during")]
                {
                    assert_eq!(get(client, key).await.is_some(), expected, "{key}");
                }
            };
            all_are(true).await;
            world.machines[2].power_off();
            pass(55_000).await;
            all_are(true).await;
            world.machines[0].clock.skew_ms.set(0);
            all_are(true).await;
            pass(6000).await;
            all_are(false).await;
        });
    }
}

#[test]
fn a_brick_that_missed_a_delete_does_not_bring_the_key_back() {
    with_three(async |world| {
        let [client] = world.clients([0]).await;
        world.put_everywhere(&client, "k", "v").await;
        world.machines[0].power_off();
        assert!(client.delete("k").await.unwrap());
        world.power_on_all().await.unwrap();
        world.machines[1].power_off();
        assert_eq!(client.scan(0, 100).await.unwrap().keys, [""; 0]);
        assert_eq!(get(&client, "k").await, None);
    });
}

#[test]
fn a_wiped_brick_does_not_vote_so_no_read_wrongly_finds_nothing() {
    with_three(async |world| {
        let [client] = world.clients([0]).await;
        world.script(|_, to, _| if to == "node-2" { Fate::Drop } else { Fate::Pass });
        client.put("k", "v").await.unwrap();
        world.end_script();
        world.machines[..2].iter().for_each(|machine| machine.power_off());
        world.machines[0].disk.replace(empty_disk("node-0", 99));
        world.power_on(&world.machines[0]).await.unwrap();
        until_state(&client, "node-0", BrickState::Rebuilding).await;
        unavailable(client.get("k").await);
        assert!(brick(&client, "node-0").await.detail.unwrap().contains("needs 2 other copies"));
        world.power_on_all().await.unwrap();
        assert_eq!(get(&client, "k").await.unwrap(), "v");
    });
}

#[test]
fn a_node_of_another_cluster_on_a_dead_nodes_address_is_refused_with_the_reason() {
    let foreign = with_seeded_cluster(2, 3, Config::default(), async |world| {
        world.put_everywhere(&world.gateway(0), "k", "foreign").await;
        world.machines[2].disk.borrow().clone()
    });
    with_three(async |world| {
        let client = world.gateway(0);
        world.machines[2].power_off();
        world.machines[2].disk.replace(foreign);
        world.power_on_all().await.unwrap();
        let refused = async || {
            brick(&client, "node-2").await.detail.is_some_and(|why| why.contains("another cluster"))
        };
        until("it is refused", refused).await.unwrap();
        assert_eq!(get(&client, "k").await, None);
        client.put("k", "ours").await.unwrap();
        pass(1000).await;
        assert_eq!(world.stored("k"), ["ours", "ours", "foreign"]);
    });
}

#[test]
fn a_failed_sync_is_not_acknowledged_and_the_brick_reboots() {
    with_three(async |world| {
        let [client] = world.clients([0]).await;
        world.machines[2].power_off();
        world.machines[0].disk.borrow().behave(|disk| disk.fail_next_sync = true);
        client.put("k", "v").await.unwrap();
        assert_eq!(world.stored("k"), ["v", "v", ""], "it was sent again after the reboot");
        assert_eq!(brick(&client, "node-0").await.restarts, 1);
    });
}

#[test]
fn a_damaged_record_is_neither_served_nor_taken_for_absent() {
    with_three(async |world| {
        let [client] = world.clients([0]).await;
        world.put_everywhere(&client, "k", "v").await;
        let damage = async |machine: usize| {
            world.machines[machine].disk.borrow().corrupt(&Key::of("k"), true);
            world.machines[machine].crash_brick();
            pass(1000).await;
        };
        damage(0).await;
        for _ in 0..20 {
            assert_eq!(get(&client, "k").await.unwrap(), "v");
        }
        damage(1).await;
        assert!(unavailable(client.get("k").await).contains("checksum"));
    });
}

#[test]
fn one_stalled_disk_or_frozen_host_adds_no_pause() {
    for frozen in [false, true] {
        let mut config = Config::default();
        (config.brick.version_cache.0, config.brick.value_cache.0) = (0, 0);
        with_cluster(3, config, async |world| {
            let [client] = world.clients([0]).await;
            world.machines[0]
                .disk
                .borrow()
                .behave(|disk| (disk.reads_stalled, disk.syncs_stalled) = (true, true));
            let _cuts = frozen.then(|| world.partition(&["node-0"]));
            for number in (0..500).map(|number| number.to_string()) {
                let started = Instant::now();
                client.put("k", number.clone()).await.unwrap();
                assert_eq!(get(&client, "k").await, Some(number));
                assert!(started.elapsed() < Duration::from_millis(50), "{:?}", started.elapsed());
            }
        });
    }
}

#[test]
fn all_three_serve_while_the_link_between_two_is_down() {
    for both_ways in [false, true] {
        with_three(async |world| {
            let _cuts = (
                world.network.cut("node-0", "node-1"),
                both_ways.then(|| world.network.cut("node-1", "node-0")),
            );
            for round in 0..60 {
                world.gateway(round % 3).put("k", round.to_string()).await.unwrap();
                assert_eq!(
                    get(&world.gateway((round + 1) % 3), "k").await,
                    Some(round.to_string())
                );
                pass(500).await;
            }
            assert!(
                world
                    .gateway(2)
                    .status()
                    .await
                    .unwrap()
                    .bricks
                    .iter()
                    .all(|brick| brick.restarts == 0)
            );
        });
    }
}
