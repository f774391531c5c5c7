//! Changing the number of copies.

use futures_util::future::join;

use super::*;
use crate::protocol::upkeep::{Reshape, Upkeep};
use crate::protocol::{Request, Slot};
use crate::sim::faults::FAULTS;
use crate::sim::scenario::run_with;
use crate::sim::world::Machine;

fn founded_with(replicas: u8) -> Config {
    let mut config = brisk();
    config.cluster.replicas = Some(replicas);
    config
}

impl World {
    async fn ask_for_replicas(&self, node: usize, count: u8) -> Result<(), AskError> {
        self.reshape(&self.machines[node], Reshape::Replicas(count)).await
    }

    async fn resize(&self, count: u8) {
        self.ask_for_replicas(0, count).await.unwrap();
        self.until_healthy().await.unwrap();
        assert_eq!(self.ledger().unwrap().quorum.replicas(), usize::from(count));
    }
}

#[test]
fn one_node_grows_to_three_copies_without_a_failed_write_and_then_survives_its_loss() {
    with_spares(1, 1, 2, founded_with(1), async |world| {
        world.fill(200).await;
        let failed = world.while_checked(10, async {
            for spare in &world.machines[1..] {
                world.install(spare).await.unwrap();
            }
            world.until_healthy().await.unwrap();
            world.resize(3).await;
        });
        assert_eq!(failed.await, 0);
        world.expect_filled(200).await;
        world.machines[0].peers.borrow_mut().push(world.machines[1].address());
        super::rebuilds::wipe(&world, 0).await;
        world.until_healthy().await.unwrap();
        world.expect_filled(200).await;
    });
}

#[test]
fn every_number_is_reached_from_above_and_below_under_load() {
    with_cluster(6, brisk(), async |world| {
        world.fill(100).await;
        let failed = world.while_checked(20, async {
            for count in [5, 4, 1, 2, 3] {
                world.resize(count).await;
                world.expect_filled(100).await;
            }
        });
        assert_eq!(failed.await, 0);
    });
}

#[test]
fn the_key_that_decides_the_steps_is_neither_listed_nor_counted() {
    with_cluster(3, brisk(), async |world| {
        world.fill(10).await;
        world.resize(2).await;
        world.expect_filled(10).await;
        let client = world.gateway(0);
        assert_eq!(client.status().await.unwrap().table_keys[0], 10);
        assert_eq!(get(&client, "step").await, None);
        assert_eq!(client.scan(0, 100).await.unwrap().keys.len(), 10);
    });
}

#[test]
pub fn a_write_that_the_last_copy_missed_survives_going_down_to_one() {
    let mut config = brisk();
    config.repair.interval = Duration::from_secs(3600);
    with_cluster(3, config, async |world| {
        pass(5000).await;
        let ledger = world.ledger().unwrap();
        let first = ledger.name(ledger.groups()[0].seats[Slot(0).index()].brick).to_owned();
        world.script(
            move |_, to, op| if to == first && is_put(op) { Fate::Drop } else { Fate::Pass },
        );
        world.fill(50).await;
        // Whatever would repair the first slot is slower than two steps.
        let _slow = world.network.intercept(|_, _, request| match request {
            Request::Upkeep(_, upkeep) if matches!(**upkeep, Upkeep::Fetch { .. }) => {
                Fate::Delay(Duration::from_secs(2))
            }
            _ => Fate::Pass,
        });
        world.resize(1).await;
        world.expect_filled(50).await;
    });
}

#[test]
fn opposite_wishes_on_two_nodes_that_both_plan_end_in_one_number() {
    for seed in 0..4 {
        with_seeded_cluster(seed, 5, brisk(), async |world| {
            world.fill(50).await;
            let ids: Vec<_> = world.ledger().unwrap().active().collect();
            let index = |brick| {
                let is_it = |machine: &Machine| machine.disk.borrow().manifest().brick == brick;
                world.machines.iter().position(is_it).unwrap()
            };
            let [first, second] = [index(ids[0]), index(ids[1])];
            let failed = world.while_checked(20, async {
                let cut =
                    world.network.cut(&world.machines[second].name, &world.machines[first].name);
                pass(500).await;
                let _ =
                    join(world.ask_for_replicas(first, 5), world.ask_for_replicas(second, 1)).await;
                pass(1000).await;
                drop(cut);
                world.until_healthy().await.unwrap();
            });
            failed.await;
            assert!([1, 5].contains(&world.ledger().unwrap().quorum.replicas()));
            world.expect_filled(50).await;
        });
    }
}

#[test]
fn a_step_that_was_decided_and_abandoned_is_not_taken_without_its_brick() {
    with_cluster(4, brisk(), async |world| {
        let _late = world.network.intercept(|_, _, request| match request {
            Request::Data(_, Op::Write { key, .. }) if key.is_internal() => {
                Fate::DelayReply(Duration::from_secs(2))
            }
            _ => Fate::Pass,
        });
        world.ask_for_replicas(0, 4).await.unwrap();
        let has_decision = |machine: &Machine| {
            machine
                .disk
                .borrow()
                .peek(&Key::internal("step"))
                .is_ok_and(|found| !found.value.is_empty())
        };
        until("it is decided", async || world.machines.iter().any(has_decision)).await.unwrap();
        world.ask_for_replicas(0, 3).await.unwrap();
        world.machines.iter().for_each(|machine| machine.power_off());
        drop(_late);
        world.power_on_all().await.unwrap();
        world.until_healthy().await.unwrap();
        world.remove(3).await.unwrap();
        world.until_healthy().await.unwrap();
        world.ask_for_replicas(0, 2).await.unwrap();
        until("it says why it waits", async || !world.events_of("replicas").await.is_empty())
            .await
            .unwrap();
        assert!(world.events_of("replicas").await[0].detail.contains("waits for 4 sound bricks"));
        assert_eq!(world.ledger().unwrap().quorum.replicas(), 3);
    });
}

#[test]
fn a_full_disk_holds_a_step_up_only_until_it_has_room() {
    with_cluster(3, brisk(), async |world| {
        let disk = world.machines[0].disk.borrow().clone();
        disk.behave(|disk| disk.full = true);
        pass(1000).await;
        world.fill(20).await;
        world.ask_for_replicas(0, 2).await.unwrap();
        pass(3000).await;
        assert_eq!(world.ledger().unwrap().quorum.replicas(), 3);
        disk.behave(|disk| disk.full = false);
        world.resize(2).await;
        world.expect_filled(20).await;
    });
}

#[test]
fn a_number_that_cannot_be_had_is_refused_with_the_way_out() {
    with_three(async |world| {
        for (count, why) in [(0, "use 1 to 9"), (4, "add bricks first")] {
            assert!(world.ask_for_replicas(0, count).await.unwrap_err().contains(why));
        }
    });
    let mut config = Config::default();
    (config.cluster.write_threshold, config.cluster.read_threshold) = (Some(3), Some(1));
    with_cluster(3, config, async |world| {
        assert!(world.ask_for_replicas(0, 2).await.unwrap_err().contains("not majorities"));
    });
}

/// Seeded runs in which the number keeps changing, beside the faults that their seeds draw.
fn resize_under_faults(seeds: std::ops::Range<u64>) {
    let resize = FAULTS.iter().find(|fault| fault.name == "resize").unwrap();
    let run = |seed| {
        let adjust = |plan: &mut crate::sim::plan::Plan| {
            plan.nemeses.push(vec![resize]);
            plan.config.cluster.beacon_period = Duration::from_millis(100);
            (plan.calls_per_caller, plan.most_pause_ms) = (80, 150);
        };
        run_with(seed, adjust, |_| {}).unwrap_or_else(|why| panic!("seed {seed}: {why}"))
    };
    let resized = seeds.clone().map(run).filter(|report| report.events.contains_key("replicas"));
    assert!(resized.count() >= seeds.count() / 5);
}

#[test]
fn steps_under_random_faults_never_break_the_guarantee() {
    resize_under_faults(0..15);
}

#[test]
#[ignore = "SKIPPED: takes minutes; see docs/testing.md"]
fn many_more_steps_under_random_faults_never_break_the_guarantee() {
    let first = std::env::var("FIRST_SEED").map_or(15, |seed| seed.parse().unwrap());
    resize_under_faults(first..first + 200);
}
