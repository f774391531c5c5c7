//! Disks that are all full, or all hung.

use super::super::*;

#[test]
fn a_cluster_that_refuses_every_write_for_lack_of_room_is_not_healthy() {
    with_three(async |world| {
        let client = world.gateway(0);
        for (index, verdict) in ["degraded: ", "full: ", "full: "].into_iter().enumerate() {
            world.machines[index].disk.borrow().behave(|disk| disk.full = true);
            let name = &world.machines[index].name;
            until("it is seen to be full", async || brick(&client, name).await.full).await.unwrap();
            let status = client.status().await.unwrap();
            assert!(!status.healthy && status.available, "{status:?}");
            assert!(status.verdict.starts_with(verdict) && status.verdict.contains("disk"));
        }
        world.machines.iter().for_each(|m| m.disk.borrow().behave(|disk| disk.full = false));
        world.until_healthy().await.unwrap();
    });
}

#[test]
fn reads_go_on_while_the_syncs_of_all_disks_hang() {
    with_three(async |world| {
        let client = world.gateway(0).with_timeout(Duration::from_millis(300));
        world.put_everywhere(&client, "k", "v").await;
        for machine in &world.machines {
            machine.disk.borrow().behave(|disk| disk.syncs_stalled = true);
            // A start syncs too.
            machine.restart_time.set(Duration::from_secs(100));
        }
        unknown(client.put("other", "v").await);
        for _ in 0..400 {
            assert_eq!(get(&client, "k").await.as_deref(), Some("v"));
            pass(100).await;
        }
        assert_eq!(world.events_of("restart").await.len(), 1, "a reboot might have helped");
    });
}
