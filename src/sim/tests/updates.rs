//! Atomic updates.

use std::cell::Cell;
use std::panic::resume_unwind;

use bytes::Bytes;
use futures_util::future::{join, join_all};

use super::*;
use crate::client::Update;
use crate::sim::network::Weather;

async fn increment(client: &Client, key: &str) -> Result<u64, Error> {
    let add_one = |old: Option<&Bytes>| {
        let count = old.map_or(0, |old| str::from_utf8(old).unwrap().parse().unwrap()) + 1u64;
        (Update::Put(count.to_string().into()), count)
    };
    client.update(key, add_one).await
}

fn records(world: &World) -> u64 {
    world.machines.iter().map(|machine| machine.disk.borrow().totals().records).sum()
}

#[test]
fn contending_increments_each_count_once_and_none_fails_while_bricks_crash() {
    with_three(async |world| {
        world.network.weather.replace(Weather { delay_ms: 0..=2, ..Weather::CALM });
        let gateways = [0, 1, 2].map(|node| world.gateway(node));
        let count = async |caller: usize| {
            let mut seen = Vec::new();
            for _ in 0..50 {
                seen.push(increment(&gateways[caller % 3], "n").await.unwrap());
            }
            seen
        };
        let crashes = async {
            for machine in &world.machines {
                pass(300).await;
                machine.crash_brick();
            }
        };
        let mut seen = join(join_all((0..32).map(count)), crashes).await.0.concat();
        seen.sort_unstable();
        assert!(seen.into_iter().eq(1..=1600));
        assert!(world.machines[0].disk.borrow().syncs() < 1600, "waiting updates share a proposal");
    });
}

#[test]
fn across_partitions_each_acknowledged_update_counts_once_and_one_caller_wins_at_most() {
    for seed in 0..10 {
        with_seeded_cluster(seed, 3, Config::default(), async |world| {
            let (acknowledged, unknown, winners) = (Cell::new(0), Cell::new(0), Cell::new(0));
            let caller = async |node| {
                let client = world.gateway(node).with_timeout(Duration::from_millis(200));
                for _ in 0..40 {
                    match increment(&client, "n").await {
                        Ok(_) => acknowledged.update(|count| count + 1),
                        Err(Error::Unknown { .. }) => unknown.update(|count| count + 1),
                        Err(_) => {}
                    }
                    let won = client.compare_and_swap("lock", None, Some("mine".into())).await;
                    winners.update(|count| count + u64::from(won == Ok(true)));
                }
            };
            let splits = async {
                for _ in 0..6 {
                    let _cuts = world.partition(&[&world.pick(&world.machines).name]);
                    world.pause(1..400).await;
                }
            };
            join(join_all((0..3).map(caller)), splits).await;
            world.until_healthy().await.unwrap();
            let total = increment(&world.gateway(0), "n").await.unwrap() - 1;
            assert!((acknowledged.get()..=acknowledged.get() + unknown.get()).contains(&total));
            assert!(acknowledged.get() > 30 && winners.get() <= 1);
        });
    }
}

#[test]
fn a_preempted_update_that_another_has_finished_is_not_applied_again() {
    with_three(async |world| {
        let [first, second] = world.clients([0, 0]).await;
        let held_back = Rc::new(Cell::new(true));
        let holding = held_back.clone();
        world.script(move |from, to, op| match op {
            Op::Accept { .. } if from == "app-0" && to != "node-0" && holding.get() => {
                Fate::Delay(Duration::from_millis(100))
            }
            _ if from == "app-1" && to == "node-2" => Fate::Drop,
            _ => Fate::Pass,
        });
        let overtake = async {
            pass(20).await;
            held_back.set(false);
            [increment(&second, "n").await, increment(&second, "n").await]
        };
        assert_eq!(join(increment(&first, "n"), overtake).await, (Ok(1), [Ok(2), Ok(3)]));
        assert_eq!(get(&first, "n").await.unwrap(), "3");
    });
}

#[test]
fn an_unknown_update_is_settled_one_way_for_good() {
    for reaches in [&[][..], &["node-0"], &["node-0", "node-1"]] {
        with_three(async |world| {
            let [client] = world.clients([0]).await;
            world.script(move |_, to, op| match op {
                Op::Accept { .. } if !reaches.contains(&to) => Fate::Delay(Duration::from_secs(5)),
                Op::Write { .. } => Fate::Drop,
                _ => Fate::Pass,
            });
            let cookie = unknown(increment(&client, "n").await);
            world.end_script();
            let settled = client.get_settled("n", cookie).await.unwrap();
            assert!(settled.is_some() || reaches.len() < 2);
            pass(10_000).await;
            assert_eq!(increment(&client, "n").await, Ok(1 + u64::from(settled.is_some())));
        });
    }
}

#[test]
fn the_state_of_updates_is_purged_and_brings_no_deleted_value_back() {
    with_three(async |world| {
        let [client] = world.clients([0]).await;
        for key in ["kept", "deleted"] {
            increment(&client, key).await.unwrap();
        }
        client.delete("deleted").await.unwrap();
        assert_eq!(client.compare_and_swap("never", Some("x".into()), None).await, Ok(false));
        world.script(
            |from, _, op| if from == "app-0" && is_repair(op) { Fate::Drop } else { Fate::Pass },
        );
        unknown(increment(&client, "unfinished").await);
        world.end_script();
        pass(110_000).await;
        until("only the two live keys are left", async || records(&world) == 6).await.unwrap();
        for (key, expected) in [("kept", 2), ("deleted", 1), ("unfinished", 2)] {
            assert_eq!(increment(&client, key).await, Ok(expected));
        }
    });
}

#[test]
fn an_update_that_is_too_large_fails_alone_and_expiries_are_kept() {
    with_three(async |world| {
        let client = world.gateway(0);
        let put = |update: Update| client.update("k", move |_| (update.clone(), ()));
        let (small, large) = join(
            put(Update::PutFor("1".into(), Duration::from_secs(9))),
            put(Update::Put(vec![0; 17 << 20].into())),
        )
        .await;
        assert!(small.is_ok() && matches!(large, Err(Error::Invalid(_))));
        assert_eq!(increment(&client, "k").await, Ok(2));
        pass(10_000).await;
        assert_eq!(increment(&client, "k").await, Ok(1));
    });
}

#[test]
fn neither_a_slow_function_nor_a_slow_clock_is_starved_by_a_busy_rival() {
    with_three(async |world| {
        let [busy, behind] = world.clients([0, -300]).await;
        let slow = async |mut draft: crate::protocol::Draft| {
            pass(50).await;
            draft.set_value(crate::protocol::Kind::String, "0".into());
            Ok((draft, ()))
        };
        let rival = async {
            loop {
                increment(&busy, "n").await.unwrap();
            }
        };
        let others = async {
            for _ in 0..10 {
                increment(&behind, "n").await.unwrap();
                behind.transact("n", 0, slow).await.unwrap();
            }
        };
        tokio::select! {
            biased;
            () = others => {}
            () = rival => {}
        }
    });
}

#[test]
fn an_impatient_caller_does_not_take_its_batch_with_it() {
    with_three(async |world| {
        let client = world.gateway(0);
        let hasty = client.with_timeout(Duration::from_millis(3));
        world.network.weather.replace(Weather { delay_ms: 5..=5, ..Weather::CALM });
        let (first, second) = join(increment(&hasty, "n"), increment(&client, "n")).await;
        assert!(
            matches!(first, Err(Error::Unavailable(_))) && second == Ok(1),
            "{first:?} {second:?}"
        );
    });
}

#[test]
fn an_impatient_caller_that_is_preempted_learns_its_outcome_in_its_own_time() {
    for seed in 0..5 {
        with_seeded_cluster(seed, 3, Config::default(), async |world| {
            let [patient, rival] = world.clients([0, 0]).await;
            let hasty = patient.with_timeout(Duration::from_millis(100));
            let held_back = Rc::new(Cell::new(true));
            let holding = held_back.clone();
            world.script(move |from, to, op| match op {
                Op::Accept { .. } if from == "app-0" && to != "node-0" && holding.get() => {
                    Fate::Delay(Duration::from_millis(40))
                }
                _ => Fate::Pass,
            });
            let overtake = async {
                pass(20).await;
                held_back.set(false);
                increment(&rival, "n").await
            };
            let ours = join(increment(&hasty, "n"), increment(&patient, "n"));
            let ((first, second), third) = join(ours, overtake).await;
            assert_eq!(first.unwrap() + second.unwrap() + third.unwrap(), 1 + 2 + 3);
        });
    }
}

#[test]
fn a_function_that_panics_fails_alone() {
    with_three(async |world| {
        let client = world.gateway(0);
        // Unlike `panic!`, this passes by the hook with which the simulator fails a run.
        let broken = client.transact::<(), _>("n", 0, async |_| resume_unwind(Box::new(())));
        let (broken, sound) = join(broken, increment(&client, "n")).await;
        assert!(matches!(broken, Err(Error::Invalid(_))) && sound == Ok(1), "{broken:?} {sound:?}");
    });
}

#[test]
fn deleted_keys_and_the_state_of_updates_are_purged_beside_a_full_disk() {
    with_three(async |world| {
        let client = world.gateway(0);
        world.machines[2].disk.borrow().behave(|disk| disk.full = true);
        pass(1000).await;
        increment(&client, "lock").await.unwrap();
        client.delete("lock").await.unwrap();
        pass(200_000).await;
        until("nothing is left", async || records(&world) == 0).await.unwrap();
    });
}

#[test]
fn a_value_that_would_not_fit_in_a_frame_beside_its_accepted_value_is_refused() {
    let mut config = Config::default();
    config.limits.max_value = crate::config::Size(128 << 20);
    with_cluster(3, config, async |world| {
        let (client, value) = (world.gateway(0), Bytes::from(vec![0; 128 << 20]));
        client.compare_and_swap("k", None, Some(value.slice(..1 << 20))).await.unwrap();
        client.put("k", value.clone()).await.unwrap();
        assert_eq!(client.compare_and_swap("k", None, None).await, Ok(false));
        // Only a result that is not committed travels beside the record.
        world.script(
            |_, _, op| if matches!(op, Op::Write { .. }) { Fate::Drop } else { Fate::Pass },
        );
        let swap = client.compare_and_swap("k", Some(value.clone()), Some(value.slice(..1 << 20)));
        assert!(matches!(swap.await, Err(Error::Unknown { .. })));
        world.end_script();
        assert!(unavailable(client.compare_and_swap("k", None, None).await).contains("too large"));
        client.put("k", "1").await.unwrap();
        assert_eq!(increment(&client, "k").await, Ok(2));
    });
}
