//! What the detector makes of its reboots.

use super::recovery::{inject, restarts, set_sync_ms, under_light_load, until_restarted};
use super::*;
use crate::protocol::recovery::Fault;

fn with_disks(bricks: usize, config: Config, experiment: impl AsyncFnOnce(Rc<World>)) {
    with_cluster(bricks, config, async |world| {
        world.machines.iter().for_each(|machine| set_sync_ms(machine, 2));
        experiment(world).await;
    });
}

#[test]
fn a_reboot_that_helps_makes_the_next_one_for_that_symptom_quicker() {
    with_disks(3, Config::default(), async |world| {
        under_light_load(&world, async {
            let mut times = Vec::new();
            for count in 1..=2 {
                pass(15_000).await;
                inject(&world, 1, Fault::Slow { factor: Some(4) }).await;
                times.push(until_restarted(&world, 1, count).await);
            }
            assert!(times[1] * 3 < times[0] * 2, "{times:?}");
        })
        .await;
        assert!(world.events_of("learnt").await[0].detail.contains("the reboot helped"));
        assert_eq!(brick(&world.gateway(0), "node-1").await.learnt_thresholds["put latency"], 1);
    });
}

#[test]
fn a_weak_brick_gets_fewer_keys_instead_of_a_quarantine_and_that_survives_a_power_cut() {
    let mut config = Config::default();
    config.repair.rebalance_after = Some(Duration::from_secs(20));
    with_disks(5, config, async |world| {
        set_sync_ms(&world.machines[1], 20);
        under_light_load(&world, pass(120_000)).await;
        let reboots = restarts(&world).await;
        assert!(
            (1..=3).contains(&reboots[1]) && reboots.iter().sum::<u64>() == reboots[1],
            "{reboots:?}"
        );
        assert!(world.events_of("learnt").await[0].detail.contains("did not help"));
        let shares = world.shares();
        assert!(shares[1] < 0.8 * shares[0], "{shares:?}");

        world.machines.iter().for_each(|machine| machine.power_off());
        world.power_on_all().await.unwrap();
        under_light_load(&world, pass(40_000)).await;
        assert_eq!(restarts(&world).await, [0; 5]);
        assert!(brick(&world.gateway(0), "node-1").await.weight_factor.unwrap() < 1.0);

        // It is still rebooted once it is far worse than usual.
        inject(&world, 1, Fault::StallDisk).await;
        under_light_load(&world, async { _ = until_restarted(&world, 1, 1).await }).await;
    });
}

#[test]
fn a_brick_that_was_weak_gets_its_weight_back_once_reboots_help_again() {
    with_disks(3, Config::default(), async |world| {
        let weak = async || brick(&world.gateway(0), "node-1").await;
        under_light_load(&world, async {
            set_sync_ms(&world.machines[1], 20);
            until("it is relieved", async || weak().await.weight_factor < Some(1.0)).await.unwrap();
            set_sync_ms(&world.machines[1], 2);
            for _ in 0..4 {
                pass(20_000).await;
                let restarts = weak().await.restarts;
                inject(&world, 1, Fault::StallDisk).await;
                until_restarted(&world, 1, restarts + 1).await;
            }
        })
        .await;
        assert_eq!(weak().await.weight_factor, Some(1.0));
    });
}

#[test]
fn a_node_that_fails_while_it_judges_a_reboot_learns_from_the_next() {
    with_disks(3, Config::default(), async |world| {
        set_sync_ms(&world.machines[1], 20);
        under_light_load(&world, async {
            until_restarted(&world, 1, 1).await;
            world.machines[1].power_off();
            world.power_on_all().await.unwrap();
            pass(90_000).await;
        })
        .await;
        let weak = brick(&world.gateway(0), "node-1").await;
        assert!(
            weak.restarts <= 3 && weak.learnt_thresholds["put latency"] > weak.anomaly_score,
            "{weak:?}"
        );
    });
}
