//! Clocks that were ahead for a moment must not keep records from being purged ever after.

use futures_util::future::join_all;

use super::super::*;
use crate::Update;

const YEAR_MS: i64 = 365 * 24 * 3600 * 1000;

#[test]
fn purging_goes_on_after_all_clocks_have_stepped_ahead_and_back() {
    // The longer step purges a tombstone of its own time, which takes the floors along.
    for (step_ms, is_deleted) in [(1000, false), (9000, true)] {
        let mut config = Config::default();
        (config.repair.interval, config.repair.purge_after) =
            (Duration::from_secs(1), Duration::from_secs(3));
        with_cluster(3, config, async |world| {
            let step = async |skew_ms| {
                world.machines.iter().for_each(|machine| machine.clock.skew_ms.set(skew_ms));
                pass(1100).await;
            };
            step(YEAR_MS).await;
            world.gateway(0).put("early", "v").await.unwrap();
            if is_deleted {
                world.gateway(0).delete("early").await.unwrap();
            }
            pass(step_ms).await;
            step(0).await;
            for _ in 0..2 {
                world.gateway(0).put("early", "again").await.unwrap();
                world.fill(20).await;
                for key in 0..20 {
                    world.gateway(0).delete(key.to_string()).await.unwrap();
                }
                let is_purged =
                    async || world.machines.iter().all(|m| m.disk.borrow().totals().records == 1);
                until("the tombstones are purged", is_purged).await.unwrap();
                world.machines.iter().for_each(|machine| machine.power_off());
                world.power_on_all().await.unwrap();
                world.until_healthy().await.unwrap();
            }
        });
    }
}

#[test]
fn the_versions_of_a_contended_key_stay_with_the_clock() {
    with_three(async |world| {
        for machine in &world.machines {
            machine.disk.borrow().behave(|disk| disk.sync_time = Duration::from_millis(2));
        }
        let clients = world.clients([0; 6]).await;
        let contend = async |client: &Client| {
            for _ in 0..300 {
                client.update("k", |_| (Update::Put("v".into()), ())).await.unwrap();
            }
        };
        join_all(clients.iter().flat_map(|client| [client; 4]).map(contend)).await;
        let promise = Key::of("k").with(crate::protocol::KeyPart::Promise);
        let ballot_ms = world.machines[0].disk.borrow().peek(&promise).unwrap().version.time / 1000;
        let lead_ms = ballot_ms
            .saturating_sub(crate::actors::Clock::wall_us(&*world.machines[0].clock) / 1000);
        assert!(lead_ms < 100, "{lead_ms} ms ahead");
    });
}
