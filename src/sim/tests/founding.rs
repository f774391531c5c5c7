//! Founding, and who may not.

use super::*;
use crate::sim::in_virtual_time;

fn with_unfounded(bricks: usize, experiment: impl AsyncFnOnce(Rc<World>)) {
    in_virtual_time(async { experiment(World::new(1, bricks, 0, Config::default())).await })
        .unwrap();
}

fn members(world: &World) -> usize {
    world
        .machines
        .iter()
        .filter(|machine| machine.disk.borrow().manifest().membership.is_some())
        .count()
}

#[test]
fn nothing_is_founded_until_every_founder_is_there() {
    with_unfounded(3, async |world| {
        for machine in &world.machines[..2] {
            world.power_on(machine).await.unwrap();
        }
        pass(30_000).await;
        assert_eq!(members(&world), 0);
        assert!(unavailable(world.gateway(0).put("k", "v").await).contains("waiting for node-2"));
        world.power_on_all().await.unwrap();
        world.until_healthy().await.unwrap();
    });
}

#[test]
fn a_power_cut_at_any_moment_of_the_founding_resumes_as_the_same_cluster() {
    let mut cut_half_way = false;
    for cut_at_ms in 0..120 {
        with_unfounded(3, async |world| {
            for machine in &world.machines {
                world.power_on(machine).await.unwrap();
                pass(7).await;
            }
            pass(cut_at_ms).await;
            world.machines.iter().for_each(|machine| machine.power_off());
            cut_half_way |= (1..3).contains(&members(&world));
            world.power_on_all().await.unwrap();
            world.until_healthy().await.unwrap();
            world.put_everywhere(&world.gateway(0), "k", "v").await;
        });
    }
    assert!(cut_half_way);
}

#[test]
fn founders_with_different_peers_found_nothing_and_say_why() {
    with_unfounded(4, async |world| {
        world.machines[0].peers.borrow_mut().pop();
        world.power_on_all().await.unwrap();
        pass(30_000).await;
        assert_eq!(members(&world), 0);
        assert!(
            brick(&world.gateway(0), "node-0").await.detail.unwrap().contains("the same --peers")
        );
    });
}

#[test]
fn a_node_that_is_not_among_its_peers_founds_nothing_and_joins_later() {
    with_unfounded(4, async |world| {
        world.machines.iter().for_each(|machine| drop(machine.peers.borrow_mut().pop()));
        world.power_on_all().await.unwrap();
        world.until_healthy().await.unwrap();
        assert_eq!((world.ledger().unwrap().founders, world.shares()[3]), (3, 0.5));
    });
}

#[test]
fn every_key_has_n_copies_in_a_cluster_of_any_size() {
    for (replicas, bricks) in [(1, 1), (3, 4), (3, 5), (3, 6), (3, 7), (5, 5), (5, 8)] {
        let mut config = Config::default();
        config.cluster.replicas = Some(replicas);
        with_cluster(bricks, config, async |world| {
            let client = world.gateway(0);
            for key in (0..100).map(|number| number.to_string()) {
                client.put(&key, "v").await.unwrap();
                pass(10).await;
                assert_eq!(
                    world.stored(&key).iter().filter(|value| *value == "v").count(),
                    usize::from(replicas)
                );
            }
            let status = client.status().await.unwrap();
            assert!(status.bricks.iter().all(|brick| brick.keys > 0));
            assert_eq!(status.table_keys[0], 100);
        });
    }
}
