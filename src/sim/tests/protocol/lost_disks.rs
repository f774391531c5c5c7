//! Rebuilds that must cost no more than has been lost.

use super::super::rebuilds::wipe;
use super::super::*;
use crate::config::Size;
use crate::protocol::recovery::Order;

#[test]
fn a_volume_that_comes_back_while_its_stand_in_copies_serves_at_once() {
    let mut config = Config::default();
    (config.repair.rebuild_rate, config.repair.move_rate) = (Size(64 << 10), Some(Size(64 << 10)));
    with_cluster(3, config, async |world| {
        world.fill(3000).await;
        let volume = wipe(&world, 0).await;
        pass(4000).await;
        assert_eq!(brick(&world.gateway(2), "node-0").await.state, BrickState::Rebuilding);
        world.machines[1].power_off();
        world.machines[0].power_off();
        world.machines[0].disk.replace(volume);
        world.power_on(&world.machines[0]).await.unwrap();
        let client = world.gateway(2);
        until("it serves", async || client.status().await.unwrap().available).await.unwrap();
        assert_eq!(get(&client, "7").await.as_deref(), Some("7"));
        world.power_on_all().await.unwrap();
        world.until_healthy().await.unwrap();
    });
}

#[test]
fn one_unreadable_record_on_a_source_puts_only_that_key_at_risk() {
    with_three(async |world| {
        world.machines[2].power_off();
        world.fill(300).await;
        // Only node-0 and node-1 have the keys, and node-2 is kept from fetching them.
        world.script(
            |_, to, op| if is_repair(op) && to == "node-2" { Fate::Drop } else { Fate::Pass },
        );
        world.machines[1].disk.borrow().corrupt(&Key::of("7"), true);
        world.machines[1].crash_brick();
        wipe(&world, 0).await;
        world.power_on_all().await.unwrap();
        pass(1000).await;
        let client = world.gateway(2);
        let is_held_up = async || {
            brick(&client, "node-0").await.activity.is_some_and(|a| a.awaits_consent())
                && brick(&client, "node-2").await.state == BrickState::Online
                && brick(&client, "node-1").await.detail.is_some()
        };
        until("the rebuild waits for an operator", is_held_up).await.unwrap();
        world.order(&world.machines[0], Order::AcceptDataLoss).await.unwrap();
        until_state(&client, "node-0", BrickState::Online).await;
        let lost = (0..300).map(|key| key.to_string()).filter(|key| {
            world.machines[0].disk.borrow().peek(&Key::of(key)).unwrap().value != key.as_bytes()
        });
        assert_eq!(lost.collect::<Vec<_>>(), ["7"]);
    });
}
