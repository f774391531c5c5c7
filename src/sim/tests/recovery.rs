//! Finding sick bricks and rebooting them, and leaving healthy ones alone.

use std::cell::{Cell, RefCell};

use futures_util::future::{join, join_all};
use tokio::time::Instant;

use super::*;
use crate::config::DetectorMode;
use crate::protocol::recovery::{Fault, Order};
use crate::sim::world::Machine;

const RESTART: Order = Order::Restart { force: false };

fn with_recovery(
    bricks: usize,
    configure: impl FnOnce(&mut crate::config::RecoveryConfig),
    experiment: impl AsyncFnOnce(Rc<World>),
) {
    let mut config = Config::default();
    configure(&mut config.recovery);
    with_cluster(bricks, config, async |world| {
        world.machines.iter().for_each(|machine| set_sync_ms(machine, 2));
        pass(1500).await;
        experiment(world).await;
    });
}

pub fn set_sync_ms(machine: &Machine, milliseconds: u64) {
    machine.disk.borrow().behave(|disk| disk.sync_time = Duration::from_millis(milliseconds));
}

pub async fn restarts(world: &World) -> Vec<u64> {
    world.gateway(0).status().await.unwrap().bricks.iter().map(|brick| brick.restarts).collect()
}

pub async fn inject(world: &World, machine: usize, fault: Fault) {
    world.order(&world.machines[machine], Order::Inject(fault)).await.unwrap();
}

/// How long it takes until the brick has been restarted `count` times and serves.
pub async fn until_restarted(world: &World, machine: usize, count: u64) -> Duration {
    let (started, observer) = (Instant::now(), world.gateway(machine));
    let back = async || {
        let brick = brick(&observer, &world.machines[machine].name).await;
        brick.restarts == count && brick.state == BrickState::Online
    };
    until("the brick is back", back).await.unwrap();
    started.elapsed()
}

/// Runs `experiment` while `callers` write and read `keys`. No call may fail or pause.
async fn under_load(
    world: &World,
    callers: usize,
    pause_ms: u64,
    keys: &[String],
    experiment: impl Future<Output = ()>,
) {
    let ([client], done) = (world.clients([0]).await, Cell::new(false));
    let caller = async |_| {
        while !done.get() {
            let (key, started) = (world.pick(keys), Instant::now());
            client.put(key, "v").await.unwrap();
            client.get(key).await.unwrap();
            assert!(
                started.elapsed() < Duration::from_millis(500),
                "a pause of {:?}",
                started.elapsed()
            );
            pass(pause_ms).await;
        }
    };
    join(join_all((0..callers).map(caller)), async { (experiment.await, done.set(true)) }).await;
}

fn some_keys() -> Vec<String> {
    (0..50).map(|number| number.to_string()).collect()
}

pub async fn under_light_load(world: &World, experiment: impl Future<Output = ()>) {
    under_load(world, 1, 200, &some_keys(), experiment).await;
}

#[test]
fn a_frozen_brick_is_restarted_once_however_many_ask() {
    with_recovery(
        3,
        |_| {},
        async |world| {
            world.clients([0; 20]).await;
            under_light_load(&world, async {
                inject(&world, 1, Fault::Freeze).await;
                assert!(until_restarted(&world, 1, 1).await < Duration::from_secs(3));
                pass(10_000).await;
            })
            .await;
            assert_eq!(restarts(&world).await, [0, 1, 0]);
            assert!(world.events_of("restart").await[0].detail.contains("as node-2 reports"));
        },
    );
}

#[test]
fn if_the_next_node_is_silent_the_one_after_it_acts() {
    with_recovery(
        3,
        |_| {},
        async |world| {
            world.machines[2].power_off();
            inject(&world, 1, Fault::Freeze).await;
            assert!(until_restarted(&world, 1, 1).await < Duration::from_secs(4));
            assert!(world.events_of("restart").await[0].detail.contains("as node-0 reports"));
        },
    );
}

#[test]
fn a_brick_that_some_cannot_reach_is_not_restarted() {
    with_recovery(
        3,
        |_| {},
        async |world| {
            world.clients([0]).await;
            let _cuts = ["app-0", "node-1"].map(|observer| world.network.cut(observer, "node-0"));
            pass(20_000).await;
            let _alone = world.partition(&["node-0"]);
            pass(20_000).await;
            assert_eq!(world.events_of("restart").await, []);
        },
    );
}

/// The hosts for which the operator's command runs within a minute after `harm`.
fn commands_after<T>(bricks: usize, harm: impl FnOnce(&World) -> T) -> Vec<String> {
    let commands = Rc::new(RefCell::new(Vec::new()));
    let log = commands.clone();
    let experiment = async {
        let world = World::new(1, bricks, 0, Config::default());
        world.host_driver.replace(Some(Rc::new(move |name, _| {
            log.borrow_mut().push(name.to_owned());
            Box::pin(async { Ok(()) })
        })));
        world.power_on_all().await.unwrap();
        world.clients([0, 0]).await;
        let _lasting = harm(&world);
        pass(60_000).await;
    };
    crate::sim::in_virtual_time(experiment).unwrap();
    commands.borrow_mut().sort();
    commands.take()
}

#[test]
fn the_operators_command_runs_once_for_a_silent_host_and_only_on_a_majoritys_word() {
    assert_eq!(commands_after(3, |world| world.machines[1].power_off()), ["node-1"]);
    assert_eq!(
        commands_after(5, |world| world.machines[1..3].iter().for_each(Machine::power_off)),
        ["node-1", "node-2"]
    );
    assert_eq!(commands_after(3, |world| world.partition(&["node-0", "app-0"])), ["node-0"]);
    assert_eq!(commands_after(3, |world| world.network.cut("node-1", "node-0")), [""; 0]);
}

#[test]
fn a_slow_or_stalled_brick_is_named_and_rebooted_at_any_load() {
    let faults = [Fault::Slow { factor: Some(10) }, Fault::Slow { factor: None }, Fault::StallDisk];
    for (fault, (callers, pause_ms)) in
        faults.into_iter().flat_map(|fault| [(fault, (1, 200)), (fault, (8, 0))])
    {
        with_recovery(
            3,
            |_| {},
            async |world| {
                under_load(&world, callers, pause_ms, &some_keys(), async {
                    pass(4000).await;
                    inject(&world, 2, fault).await;
                    let took = until_restarted(&world, 2, 1).await;
                    let limit = if fault == (Fault::Slow { factor: None }) { 10 } else { 4 };
                    assert!(took < Duration::from_secs(limit), "{fault}: {took:?}");
                    pass(15_000).await;
                })
                .await;
                assert_eq!(restarts(&world).await, [0, 0, 1], "{fault}");
                let evidence = &world.events_of("restart").await[0].detail;
                assert!(
                    evidence.contains("put latency") && evidence.contains("ms against a median of"),
                    "{evidence}"
                );
            },
        );
    }
}

#[test]
fn in_observe_only_mode_a_slow_brick_is_named_and_left_running() {
    with_recovery(
        3,
        |recovery| recovery.detector = DetectorMode::Observe,
        async |world| {
            set_sync_ms(&world.machines[1], 40);
            under_light_load(&world, pass(40_000)).await;
            let found = world.events_of("anomaly").await;
            assert!(
                found.len() == 2 && found.iter().all(|event| event.brick == "node-1"),
                "{found:?}"
            );
            assert!(brick(&world.gateway(0), "node-1").await.anomaly_score >= 2);
            assert_eq!(restarts(&world).await, [0; 3]);
        },
    );
}

#[test]
fn an_idle_cluster_one_slow_all_over_and_a_slow_start_cause_no_storm() {
    with_recovery(
        3,
        |_| {},
        async |world| {
            pass(60_000).await;
            world.machines.iter().for_each(|machine| set_sync_ms(machine, 100));
            under_light_load(&world, pass(60_000)).await;
            world.machines[1].restart_time.set(Duration::from_secs(30));
            world.machines[1].crash_brick();
            under_light_load(&world, pass(60_000)).await;
            assert_eq!(restarts(&world).await, [0, 1, 0]);
        },
    );
}

#[test]
fn bricks_that_are_slower_because_their_keys_are_hot_are_left_alone() {
    with_recovery(
        9,
        |_| {},
        async |world| {
            let keys = (0..400).map(|number| number.to_string());
            let (hot, cold): (Vec<_>, Vec<_>) =
                keys.partition(|key| Key::of(key).position() < u64::MAX / 4);
            world.machines[..3].iter().for_each(|machine| set_sync_ms(machine, 12));
            let mostly_hot = [vec![hot; 40].concat(), cold].concat();
            under_load(&world, 30, 0, &mostly_hot, pass(25_000)).await;
            assert_eq!(world.events_of("restart").await, []);
        },
    );
}

#[test]
fn a_brick_that_keeps_failing_is_quarantined_until_it_is_resumed_or_its_time_is_up() {
    with_recovery(
        3,
        |recovery| recovery.max_restarts = 2,
        async |world| {
            let client = world.gateway(0);
            let fail_thrice = async || {
                for _ in 0..3 {
                    until_state(&client, "node-1", BrickState::Online).await;
                    inject(&world, 1, Fault::Kill).await;
                    pass(50).await;
                }
                until_state(&client, "node-1", BrickState::Quarantined).await;
            };
            fail_thrice().await;
            assert!(
                brick(&client, "node-1")
                    .await
                    .detail
                    .unwrap()
                    .contains("more than 2 failures in 5m, the last because a fault killed it")
            );
            world.order(&world.machines[1], Order::Resume).await.unwrap();
            fail_thrice().await;
            pass(230_000).await;
            assert_eq!(brick(&client, "node-1").await.state, BrickState::Quarantined);
            until_state(&client, "node-1", BrickState::Online).await;
        },
    );
}

#[test]
fn a_slow_brick_that_a_quorum_needs_is_neither_rebooted_nor_kept_in_quarantine() {
    with_recovery(
        3,
        |recovery| (recovery.max_restarts, recovery.learn) = (1, false),
        async |world| {
            set_sync_ms(&world.machines[1], 40);
            let client = world.gateway(0);
            under_light_load(&world, until_state(&client, "node-1", BrickState::Quarantined)).await;
            world.machines[2].power_off();
            for _ in 0..300 {
                client.put("k", "v").await.unwrap();
                pass(200).await;
            }
            assert_eq!(world.events_of("resumed").await[0].detail, "a quorum needs it");
            assert_eq!(world.events_of("restart").await.len(), 2);
        },
    );
}

/// Fails if a key is ever short of a quorum while `experiment` runs.
async fn always_available(world: &World, experiment: impl Future<Output = ()>) {
    world.machines.iter().for_each(|machine| machine.restart_time.set(Duration::from_millis(700)));
    under_load(world, 4, 10, &some_keys(), experiment).await;
}

#[test]
fn permits_keep_reboots_that_are_asked_for_together_apart() {
    for bricks in [3, 4, 6] {
        with_recovery(
            bricks,
            |_| {},
            async |world| {
                let insist = async |machine| {
                    while world.order(machine, RESTART).await.is_err() {
                        world.pause(1..100).await;
                    }
                };
                always_available(&world, async {
                    drop(join_all(world.machines.iter().map(insist)).await)
                })
                .await;
                assert_eq!(restarts(&world).await, vec![1; bricks]);
            },
        );
    }
}

#[test]
#[should_panic(expected = "a pause of")]
fn without_permits_they_take_the_quorum_away() {
    with_recovery(
        3,
        |_| {},
        async |world| {
            let force = |machine| world.order(machine, Order::Restart { force: true });
            always_available(&world, async {
                drop(join_all(world.machines.iter().map(force)).await)
            })
            .await;
        },
    );
}

#[test]
fn no_permit_is_given_while_another_brick_is_down_or_has_just_frozen() {
    with_recovery(
        3,
        |_| {},
        async |world| {
            inject(&world, 2, Fault::Freeze).await;
            assert!(
                world
                    .order(&world.machines[0], RESTART)
                    .await
                    .unwrap_err()
                    .contains("does not answer")
            );
            world.machines[2].power_off();
            pass(2000).await;
            assert!(
                world
                    .order(&world.machines[0], RESTART)
                    .await
                    .unwrap_err()
                    .contains("too few copies")
            );
            assert_eq!(restarts(&world).await[0], 0);
        },
    );
}

#[test]
fn a_brick_that_crashes_while_its_permit_is_sought_is_not_left_offline() {
    let mut config = Config::default();
    config.cluster.replicas = Some(5);
    with_cluster(5, config, async |world| {
        pass(1500).await;
        // Its silence makes the permit slow to come.
        inject(&world, 4, Fault::Freeze).await;
        let crash = async {
            pass(400).await;
            world.machines[0].crash_brick();
        };
        let (outcome, ()) = join(world.order(&world.machines[0], RESTART), crash).await;
        assert!(outcome.unwrap_err().contains("just been restarted"));
        world.until_healthy().await.unwrap();
    });
}

#[test]
fn rejuvenation_reboots_every_brick_in_turn() {
    with_recovery(
        3,
        |recovery| {
            (recovery.rejuvenate_after, recovery.max_restarts) = (Some(Duration::from_secs(20)), 1)
        },
        async |world| {
            always_available(&world, pass(55_000)).await;
            assert_eq!(restarts(&world).await, [2; 3]);
        },
    );
}

#[test]
fn a_quarantine_ends_when_another_disk_stalls_or_two_nodes_lose_each_other() {
    for stall in [true, false] {
        with_recovery(
            3,
            |recovery| recovery.max_restarts = 1,
            async |world| {
                let client = world.gateway(0);
                for _ in 0..2 {
                    until_state(&client, "node-2", BrickState::Online).await;
                    inject(&world, 2, Fault::Kill).await;
                    pass(50).await;
                }
                until_state(&client, "node-2", BrickState::Quarantined).await;
                let _cut = (!stall).then(|| world.network.cut("node-0", "node-1"));
                if stall {
                    inject(&world, 1, Fault::StallDisk).await;
                }
                client.with_timeout(Duration::from_secs(6)).put("k", "v").await.unwrap();
                assert_eq!(world.events_of("resumed").await[0].detail, "a quorum needs it");
            },
        );
    }
}

#[test]
fn a_stuck_disk_is_restarted_even_with_nobody_to_compare_it_with() {
    with_recovery(
        3,
        |_| {},
        async |world| {
            world.machines[2].power_off();
            inject(&world, 1, Fault::StallDisk).await;
            world.gateway(0).with_timeout(Duration::from_secs(20)).put("k", "v").await.unwrap();
            assert!(world.events_of("restart").await[0].detail.contains("stuck"));
        },
    );
}

#[test]
fn a_slow_brick_is_named_although_the_next_node_cannot_reach_it() {
    with_recovery(
        3,
        |_| {},
        async |world| {
            under_light_load(&world, async {
                let _cut = world.network.cut("node-2", "node-1");
                inject(&world, 1, Fault::Slow { factor: Some(10) }).await;
                until("it is named", async || !world.events_of("anomaly").await.is_empty())
                    .await
                    .unwrap();
            })
            .await;
        },
    );
}

#[test]
fn the_operators_command_runs_for_a_silent_node_whose_brick_lives() {
    assert_eq!(commands_after(3, |world| world.machines[1].silence_node()), ["node-1"]);
}

#[test]
fn a_node_serves_while_its_bricks_first_start_hangs() {
    with_recovery(
        3,
        |_| {},
        async |world| {
            let machine = &world.machines[1];
            machine.power_off();
            machine.first_start_time.set(Duration::from_secs(1000));
            world.power_on(machine).await.unwrap();
            world.gateway(1).put("k", "v").await.unwrap();
            assert!(world.elapsed() < Duration::from_secs(30));
            pass(100_000).await;
            until_restarted(&world, 1, 1).await;
        },
    );
}
