//! A directory that is put back from a snapshot lacks writes that its brick has acknowledged.

use super::super::*;
use crate::config::Size;
use crate::sim::world::empty_disk;

/// Leaves node-0 off, with a snapshot of its directory. Only node-1 has the last write of `k`.
async fn put_back_node_0(world: &World, is_taken_running: bool) {
    let ([client], machine) = (world.clients([0]).await, &world.machines[0]);
    world.put_everywhere(&client, "k", "old").await;
    if !is_taken_running {
        machine.power_off();
    }
    let snapshot = machine.disk.borrow().snapshot();
    world.power_on_all().await.unwrap();
    world.until_healthy().await.unwrap();
    world.script(
        |_, to, op| if to == "node-2" && op.changes().is_some() { Fate::Drop } else { Fate::Pass },
    );
    client.put("k", "new").await.unwrap();
    pass(1000).await;
    machine.power_off();
    machine.disk.borrow().put_back(snapshot);
    pass(1000).await;
}

#[test]
pub fn a_brick_from_a_snapshot_does_not_vote_and_is_rebuilt() {
    for is_taken_running in [true, false] {
        with_three(async |world| {
            put_back_node_0(&world, is_taken_running).await;
            let old_id = world.machines[0].disk.borrow().manifest().brick;
            let cuts = ["app-0", "app-1", "node-0"].map(|host| world.network.cut(host, "node-1"));
            world.power_on_all().await.unwrap();
            let known = world.apps.borrow()[0].client.clone();
            let fresh = world.start_app(1, 0).client;
            for client in [world.gateway(0), fresh, known] {
                assert!(unavailable(client.get("k").await).contains("snapshot"));
            }
            assert_eq!(world.machines[0].disk.borrow().manifest().brick, old_id);
            drop(cuts);
            world.end_script();
            world.until_healthy().await.unwrap();
            assert_eq!(world.get_avoiding(0, 1).await, "new");
            assert_ne!(world.machines[0].disk.borrow().manifest().brick, old_id);
        });
    }
}

#[test]
fn a_whole_cluster_can_be_put_back_under_a_running_client() {
    with_three(async |world| {
        let [client] = world.clients([0]).await;
        world.put_everywhere(&client, "k", "old").await;
        let snapshots: Vec<_> = world.machines.iter().map(|m| m.disk.borrow().snapshot()).collect();
        world.put_everywhere(&client, "k", "new").await;
        pass(1000).await;
        for (machine, snapshot) in world.machines.iter().zip(snapshots) {
            machine.power_off();
            machine.disk.borrow().put_back(snapshot);
        }
        pass(1000).await;
        world.power_on_all().await.unwrap();
        world.until_healthy().await.unwrap();
        assert_eq!(get(&client, "k").await.as_deref(), Some("old"));
        assert_eq!(world.events_of("damaged").await.len(), 0);
    });
}

#[test]
fn a_snapshot_is_noticed_after_an_empty_brick_has_stood_in() {
    let mut config = Config::default();
    config.repair.rebuild_rate = Size(1 << 10);
    with_cluster(3, config, async |world| {
        world.fill(100).await;
        put_back_node_0(&world, true).await;
        let machine = &world.machines[0];
        let snapshot = machine.disk.replace(empty_disk(&machine.name, 77));
        world.power_on_all().await.unwrap();
        pass(3000).await;
        machine.power_off();
        machine.disk.replace(snapshot);
        world.power_on_all().await.unwrap();
        let is_noticed = async || !world.events_of("damaged").await.is_empty();
        until("it is set aside", is_noticed).await.unwrap();
    });
}
