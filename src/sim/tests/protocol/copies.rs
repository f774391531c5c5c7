//! A data directory that was copied, and started beside the node that it came from.

use super::super::*;
use crate::sim::world::empty_disk;
use crate::storage::Storage;

#[test]
fn a_copy_of_a_running_nodes_directory_is_not_used_and_says_why() {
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
        world.install(&world.machines[3]).await.unwrap();
        for node in [3, 1, 3, 2, 0] {
            for key in 0..100 {
                assert_eq!(get(&world.gateway(node), &key.to_string()).await, None);
            }
        }
        let own = world.machines[3].view().unwrap().peer(&world.machines[3].address()).unwrap();
        let why = own.node().unwrap().beacon.trouble.clone().unwrap();
        assert!(why.contains("is a copy") && why.contains("node-0:1"), "{why}");
        assert_eq!(
            brick(&world.gateway(1), "node-0").await.address,
            world.machines[0].address().to_string()
        );
    };
    crate::sim::in_virtual_time(run).unwrap();
}
