//! A data directory that was copied, and started beside the node that it came from.

use super::super::*;
use crate::sim::world::empty_disk;
use crate::storage::Storage;

/// Runs `experiment` with a copy of node-0's disk in the fourth machine, which is still off. The
/// copy has the keys 0 to 99, which the cluster has since deleted and purged.
fn with_a_copy(experiment: impl AsyncFnOnce(&World)) {
    let mut config = brisk();
    (config.repair.interval, config.repair.purge_after) =
        (Duration::from_millis(200), Duration::from_millis(200));
    let run = async {
        let mut world = World::new(1, 3, 1, config);
        Rc::get_mut(&mut world).unwrap().machines[3].alias = Some("node-0".into());
        world.power_on_all().await.unwrap();
        world.until_healthy().await.unwrap();
        world.fill(100).await;
        let (original, copy) = (world.machines[0].disk.borrow().clone(), empty_disk("node-0", 0));
        let keys = || (0..100).map(|key| Key::of(&key.to_string()));
        copy.open().save_manifest(&original.manifest()).unwrap();
        copy.plant(keys().map(|key| (key.clone(), original.peek(&key).unwrap())).collect());
        for key in keys() {
            world.gateway(1).delete(key.name()).await.unwrap();
        }
        until("they are purged", async || original.totals().records == 0).await.unwrap();
        world.machines[3].disk.replace(copy);
        experiment(&world).await;
    };
    crate::sim::in_virtual_time(run).unwrap();
}

/// What a node's own beacon says of its trouble.
fn trouble(world: &World, node: usize) -> String {
    let machine = &world.machines[node];
    let own = machine.view().unwrap().peer(&machine.address()).unwrap();
    own.node().unwrap().beacon.trouble.clone().unwrap_or_default()
}

async fn address_of_node_0(world: &World) -> String {
    brick(&world.gateway(1), "node-0").await.address
}

#[test]
fn a_copy_of_a_running_nodes_directory_is_not_used_and_says_why() {
    with_a_copy(async |world| {
        world.install(&world.machines[3]).await.unwrap();
        for node in [3, 1, 3, 2, 0] {
            for key in 0..100 {
                assert_eq!(get(&world.gateway(node), &key.to_string()).await, None);
            }
        }
        let why = trouble(world, 3);
        assert!(why.contains("is a copy") && why.contains("node-0:1"), "{why}");
        assert_eq!(address_of_node_0(world).await, world.machines[0].address().to_string());
    });
}

#[test]
fn a_copy_that_starts_out_of_the_originals_reach_is_still_the_one_refused() {
    with_a_copy(async |world| {
        let (original, copy) = (&world.machines[0].name, &world.machines[3].name);
        let cuts = [world.network.cut(copy, original), world.network.cut(original, copy)];
        world.install(&world.machines[3]).await.unwrap();
        pass(2000).await;
        drop(cuts);
        until("the copy is refused", async || trouble(world, 3).contains("is a copy"))
            .await
            .unwrap();
        let address = world.machines[0].address().to_string();
        until("the original has its address", async || address_of_node_0(world).await == address)
            .await
            .unwrap();
        assert_eq!(trouble(world, 0), "");
    });
}
