//! Background repair, purging, damage and full disks.

use futures_util::future::join;

use super::*;
use crate::client::{PutOptions, Update};
use crate::config::Size;

fn records(world: &World) -> Vec<u64> {
    world.machines.iter().map(|machine| machine.disk.borrow().totals().records).collect()
}

async fn until_records(world: &World, count: u64) {
    let has_them = async || records(world).iter().all(|&records| records == count);
    until("every brick has so many records", has_them).await.unwrap();
}

fn purging_quickly() -> Config {
    let mut config = Config::default();
    (config.repair.interval, config.repair.purge_after) =
        (Duration::from_millis(100), Duration::from_millis(100));
    config
}

#[test]
fn a_brick_catches_up_on_keys_that_nobody_reads_while_clients_go_on() {
    let mut config = Config::default();
    (config.repair.move_rate, config.repair.rebuild_rate) = (Some(Size(1 << 20)), Size(1 << 20));
    with_cluster(3, config, async |world| {
        world.machines[2].power_off();
        world.fill(7000).await;
        let (client, verifier) = (world.gateway(0), world.machines[0].view().unwrap());
        pass(2000).await;
        assert!(!brick(&client, "node-1").await.safe_to_stop);
        assert!(verifier.verify(|_| {}).await.unchecked.unwrap().contains("node-2"));
        world.power_on_all().await.unwrap();
        let failed = world.while_checked(5, async {
            let behind = async || brick(&client, "node-2").await.behind;
            until("it has compared", async || behind().await.is_some()).await.unwrap();
            assert!((6000..8000).contains(&behind().await.unwrap()));
            let found = verifier.verify(|_| {}).await;
            assert!(!found.agree && found.behind.keys().eq(["node-2"]), "{found:?}");
            until("it has caught up", async || behind().await == Some(0)).await.unwrap();
        });
        assert_eq!(failed.await, 0);
        assert!(verifier.verify(|_| {}).await.agree && brick(&client, "node-1").await.safe_to_stop);
        assert_eq!(world.stored("6999"), ["6999"; 3]);
    });
}

#[test]
fn an_update_that_is_on_its_way_is_not_taken_for_a_missed_write() {
    let mut config = Config::default();
    config.repair.interval = Duration::from_secs(2);
    with_cluster(3, config, async |world| {
        let client = world.gateway(0);
        world.put_everywhere(&client, "k", "old").await;
        pass(2000).await;
        world.script(|_, to, op| match is_repair(op) && to == "node-2" {
            true => Fate::Delay(Duration::from_millis(100)),
            false => Fate::Pass,
        });
        let update = async |count: u32| {
            let put = move |_: Option<&_>| (Update::Put(count.to_string().into()), ());
            client.update("k", put).await.unwrap();
        };
        for count in 0..100 {
            update(count).await;
            pass(50).await;
        }
        assert_eq!(world.events_of("repaired").await, []);

        world.script(|from, to, _| match (from, to) {
            ("node-0", "node-2") => Fate::Drop,
            _ => Fate::Pass,
        });
        update(100).await;
        let is_repaired = async || world.stored("k") == ["100"; 3];
        until("one that is lost is repaired", is_repaired).await.unwrap();
    });
}

#[test]
fn replicas_that_agree_exchange_only_digests() {
    let mut config = Config::default();
    config.repair.interval = Duration::from_secs(1);
    with_cluster(3, config, async |world| {
        let traffic = async || {
            world.network.meter.set(Some((0, 0)));
            pass(10_000).await;
            world.network.meter.take().unwrap().1
        };
        let empty = traffic().await;
        world.fill(2000).await;
        assert!(traffic().await < empty + 2000 * 10);
    });
}

#[test]
fn deletes_outlast_any_outage_and_then_free_their_space() {
    with_three(async |world| {
        world.fill(20).await;
        let client = world.gateway(0);
        world.machines[2].power_off();
        for key in 0..10 {
            assert!(client.delete(key.to_string()).await.unwrap());
        }
        client
            .put_with("10", "v", PutOptions::new().expire_after(Duration::from_secs(5)))
            .await
            .unwrap();
        pass(200_000).await;
        assert_eq!(records(&world), [20; 3], "no tombstone goes while a slot lacks it");
        world.power_on_all().await.unwrap();
        until_records(&world, 9).await;
        for key in 0..=10 {
            assert_eq!(get(&world.gateway(2), &key.to_string()).await, None);
        }
    });
}

#[test]
fn a_put_or_a_repair_that_was_delayed_past_a_purge_brings_nothing_back() {
    for is_delayed in [is_put, is_repair] {
        with_cluster(3, purging_quickly(), async |world| {
            let [slow, other] = world.clients([0, 0]).await;
            let slow = slow.with_timeout(Duration::from_secs(20));
            // The slow client's put reaches only node-0 in time, and so does its repair.
            world.script(move |from, to, op| match op {
                _ if from != "app-0" || to == "node-0" => Fate::Pass,
                _ if is_delayed(op) => Fate::Delay(Duration::from_secs(4)),
                Op::Write { .. } => Fate::Drop,
                _ => Fate::Pass,
            });
            let _cut = world.network.cut("app-0", "node-2");
            let late_calls = async {
                unknown(slow.with_timeout(Duration::from_millis(5)).put("k", "old").await);
                let _ = slow.get("k").await;
            };
            let delete = async {
                pass(50).await;
                other.delete("k").await.unwrap();
                until_records(&world, 0).await;
                assert!(world.elapsed() < Duration::from_secs(3));
                for _ in 0..100 {
                    pass(50).await;
                    assert_eq!(records(&world), [0; 3]);
                }
            };
            join(late_calls, delete).await;
        });
    }
}

#[test]
fn repair_does_not_keep_undoing_a_purge_that_is_larger_than_the_queues() {
    let mut config = Config::default();
    (config.cluster.replicas, config.brick.put_queue) = (Some(5), 1);
    (config.repair.interval, config.repair.purge_after) =
        (Duration::from_millis(20), Duration::from_secs(3600));
    with_cluster(5, config, async |world| {
        for key in 0..120 {
            world.gateway(0).delete(key.to_string()).await.unwrap();
        }
        until_records(&world, 120).await;
        world.network.weather.borrow_mut().delay_ms = 0..=5;
        for machine in &world.machines {
            machine.disk.borrow().behave(|disk| disk.sync_time = Duration::from_millis(4));
            // All are now old enough at once.
            machine.clock.skew_ms.set(7_200_000);
        }
        until_records(&world, 0).await;
        let undone = world.events().await.iter().filter(|event| event.kind == "repaired").count();
        assert!(undone < 5, "{undone} passes have fetched purged keys");
    });
}

#[test]
fn a_slow_read_does_not_mistake_a_purged_key_for_one_that_missed_a_write() {
    with_cluster(3, purging_quickly(), async |world| {
        let [reader, writer] = world.clients([0, 0]).await;
        world.put_everywhere(&writer, "k", "old").await;
        world.script(|from, to, _| match (from, to) {
            ("app-1", "node-0") => Fate::Drop,
            ("app-0", "node-1" | "node-2") => Fate::Delay(Duration::from_secs(2)),
            _ => Fate::Pass,
        });
        writer.delete("k").await.unwrap();
        assert_eq!(world.stored("k")[0], "old");
        assert_eq!(reader.with_timeout(Duration::from_secs(20)).get("k").await, Ok(None));
    });
}

#[test]
fn a_key_made_again_outranks_its_purged_tombstone_when_all_clocks_have_gone_back() {
    with_cluster(3, purging_quickly(), async |world| {
        let client = world.gateway(0);
        client.delete("k").await.unwrap();
        let deleted = world.machines[0].disk.borrow().peek(&Key::of("k")).unwrap().version;
        until_records(&world, 0).await;
        world.machines.iter().for_each(|machine| machine.clock.skew_ms.set(-3_600_000));
        pass(2000).await;
        let [behind] = world.clients([-3_600_000]).await;
        world.put_everywhere(&behind, "k", "again").await;
        assert!(
            deleted.time > 0
                && world.machines[0].disk.borrow().peek(&Key::of("k")).unwrap().version > deleted
        );
    });
}

#[test]
fn nothing_comes_back_after_growing_deleting_purging_and_shrinking() {
    with_spares(1, 3, 1, purging_quickly(), async |world| {
        world.fill(100).await;
        world.install(&world.machines[3]).await.unwrap();
        world.until_healthy().await.unwrap();
        let giver = world.shares().iter().position(|&share| share == 0.5).unwrap();
        let leftovers: Vec<_> = (0..100)
            .map(|key| Key::of(&key.to_string()))
            .filter(|key| key.position() >> 63 == 1)
            .collect();
        let stale = leftovers
            .iter()
            .map(|key| (key.clone(), world.machines[3].disk.borrow().peek(key).unwrap()))
            .collect();
        let client = world.gateway(0);
        for key in 0..100 {
            client.delete(key.to_string()).await.unwrap();
        }
        until_records(&world, 0).await;
        // As if the giver had not got round to deleting what it gave away.
        world.machines[giver].disk.borrow().plant(stale);
        world.remove(3).await.unwrap();
        world.until_healthy().await.unwrap();
        assert_eq!(records(&world), [0; 4]);
    });
}

#[test]
fn a_scrub_finds_a_bad_value_and_it_is_fetched_again() {
    with_three(async |world| {
        world.fill(50).await;
        for (machine, key) in [(0, "7"), (1, "8")] {
            world.machines[machine].disk.borrow().corrupt(&Key::of(key), false);
        }
        let is_sound =
            async || world.machines.iter().all(|machine| !machine.disk.borrow().is_damaged());
        until("they are mended", is_sound).await.unwrap();
        pass(100).await;
        assert_eq!(
            (world.events_of("mended").await.len(), world.events_of("damaged").await.len()),
            (2, 0)
        );
        world.expect_filled(50).await;
    });
}

#[test]
fn a_brick_that_cannot_read_a_version_is_rebuilt_but_not_while_it_is_needed() {
    with_three(async |world| {
        world.fill(50).await;
        let client = world.gateway(0);
        world.machines[2].power_off();
        world.machines[1].disk.borrow().corrupt(&Key::of("7"), true);
        pass(60_000).await;
        assert!(brick(&client, "node-1").await.detail.unwrap().contains("its files are damaged"));
        assert_eq!(get(&client, "8").await.unwrap(), "8");
        world.power_on_all().await.unwrap();
        until("it is rebuilt", async || !world.events_of("rebuilt").await.is_empty())
            .await
            .unwrap();
        world.expect_filled(50).await;
    });
}

#[test]
fn one_full_disk_goes_unnoticed_and_with_all_full_reads_and_deletes_still_work() {
    with_three(async |world| {
        world.fill(10).await;
        let client = world.gateway(0);
        let set_full = async |count, full| {
            world.machines[..count]
                .iter()
                .for_each(|machine| machine.disk.borrow().behave(|disk| disk.full = full));
            pass(1000).await;
        };
        set_full(1, true).await;
        client.put("missed", "v").await.unwrap();
        assert_eq!(world.while_checked(5, pass(3000)).await, 0);
        assert!(brick(&client, "node-0").await.detail.unwrap().contains("disk is full"));
        set_full(3, true).await;
        assert!(unavailable(client.put("k", "v").await).contains("disk is full"));
        assert_eq!(
            (get(&client, "1").await.unwrap(), client.delete("2").await),
            ("1".into(), Ok(true))
        );
        assert_eq!(get(&client, "missed").await.unwrap(), "v");
        set_full(3, false).await;
        world.put_everywhere(&client, "k", "v").await;
        until("it has caught up", async || world.stored("missed") == ["v"; 3]).await.unwrap();
        assert_eq!(world.events_of("restart").await, []);
    });
}
