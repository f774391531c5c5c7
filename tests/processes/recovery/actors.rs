//! Faults in single actors. Each scenario runs twice: under `up`, where the actors are linked in
//! memory, and under `launch`, where they are linked over TCP.

use dstore::{ActorState, ActorStatus, BrickState};

use super::{start_with, succeed, until_restarted};
use crate::support::{Load, Sandbox, assert_has, http, until};

const QUICK: [(&str, &str); 4] = [
    ("CLUSTER_BEACON_PERIOD", "250ms"),
    ("RECOVERY_ALLOW_FAULTS", "true"),
    ("RECOVERY_WARM_UP", "0s"),
    ("REPAIR_INTERVAL", "1s"),
];

fn over_both_links(scenario: impl Fn(&Sandbox)) {
    for verb in ["up", "launch"] {
        eprintln!("under `dstore {verb}`");
        let sandbox = Sandbox::new();
        let _cluster = start_with(&sandbox, verb, &QUICK);
        sandbox.until_healthy();
        scenario(&sandbox);
    }
}

/// `fault` is such as `drop --message Tick`.
fn inject(sandbox: &Sandbox, node: usize, actor: &str, fault: &str) {
    succeed(sandbox, &format!("fault node-{node} {fault} --actor {actor}"));
}

fn actor(sandbox: &Sandbox, node: usize, name: &str) -> Option<ActorStatus> {
    sandbox.status().bricks.get(node)?.actors.iter().find(|actor| actor.name == name).cloned()
}

/// Waits until the actor runs again after `restarts`, and returns its last error.
fn until_actor_restarted(sandbox: &Sandbox, node: usize, name: &str, restarts: u64) -> String {
    let mut error = None;
    until("the actor is restarted", || {
        let is_back =
            |now: &ActorStatus| now.restarts >= restarts && now.state == ActorState::Running;
        error = actor(sandbox, node, name).filter(is_back).and_then(|actor| actor.last_error);
        error.is_some()
    });
    error.unwrap()
}

fn has_event(sandbox: &Sandbox, part: &str) -> bool {
    succeed(sandbox, "events").contains(part)
}

#[test]
fn any_actor_can_stop_or_panic_under_load_and_no_request_fails() {
    over_both_links(|sandbox| {
        let mut load = Load::of(4, sandbox.port);
        let before = sandbox.until_healthy().bricks;
        for name in
            ["beacon", "detector", "restart", "repartitioner", "repair", "membership", "planner"]
        {
            inject(sandbox, 0, name, "stop");
            assert_eq!(until_actor_restarted(sandbox, 0, name, 1), "it stopped");
            inject(sandbox, 0, name, "panic");
            assert_has(&until_actor_restarted(sandbox, 0, name, 2), "it panicked");
            load.advance();
        }
        assert_eq!(load.stop(), [""; 0]);
        assert_eq!(sandbox.until_healthy().bricks[0].restarts, before[0].restarts);
        assert_has(&succeed(sandbox, "status"), "node-0: its repair actor is running; restarts: 2");
        assert_has(&succeed(sandbox, "events"), "its detector actor is restarted: it stopped");
    });
}

#[test]
fn a_beacon_actor_that_hears_no_brick_suspects_them_all_but_gets_none_rebooted() {
    over_both_links(|sandbox| {
        let before = sandbox.status().bricks;
        inject(sandbox, 0, "beacon", "drop --message BrickHeard");
        let is_down = |brick: &dstore::BrickStatus| brick.state == BrickState::Down;
        until("it has aged every beacon", || sandbox.status().bricks.iter().all(is_down));
        assert_eq!(http(sandbox.port, "GET /readyz", &[]).0, 503);
        inject(sandbox, 0, "beacon", "clear");
        inject(sandbox, 0, "beacon", "duplicate --message BrickHeard");
        inject(sandbox, 0, "beacon", "delay --message NodeHeard --by 50ms");
        let after = sandbox.until_healthy().bricks;
        assert!(after.iter().zip(&before).all(|(now, before)| now.restarts == before.restarts));
        sandbox.redis(0).expect("SET k v => +OK");
    });
}

#[test]
fn a_slow_brick_is_rebooted_only_once_its_own_detector_gets_to_confirm() {
    over_both_links(|sandbox| {
        inject(sandbox, 1, "detector", "drop --message ConfirmSlow");
        let mut load = Load::of(8, sandbox.port);
        load.advance();
        succeed(sandbox, "fault node-1 stall-disk");
        until("another detector has accused it", || has_event(sandbox, " anomaly "));
        load.advance();
        assert_eq!(sandbox.status().bricks[1].restarts, 0);
        inject(sandbox, 1, "detector", "duplicate --message ConfirmSlow");
        until_restarted(sandbox, 1);
        assert_eq!((load.stop(), sandbox.status().bricks[1].restarts), (vec![], 1));
    });
}

#[test]
fn a_frozen_brick_is_restarted_once_whatever_befalls_the_restart_actors_messages() {
    over_both_links(|sandbox| {
        // The reports go round the ring until a restart actor takes one on.
        inject(sandbox, 2, "restart", "drop --message Suspect");
        inject(sandbox, 0, "restart", "delay --message Weighed --by 100ms");
        inject(sandbox, 1, "restart", "duplicate --message RestartSilent");
        succeed(sandbox, "fault node-1 freeze");
        until_restarted(sandbox, 1);
        assert_eq!(sandbox.status().bricks[1].restart_causes, [("silent".into(), 1)].into());
        assert!(!has_event(sandbox, "as node-2 reports"));
    });
}

#[test]
fn a_move_ends_although_the_repartitioner_loses_messages_and_is_stopped() {
    over_both_links(|sandbox| {
        let mut load = Load::of(4, sandbox.port);
        load.advance();
        succeed(sandbox, "add");
        for node in 0..3 {
            inject(sandbox, node, "repartitioner", "drop --message Step");
        }
        succeed(sandbox, "remove node-3 --no-wait");
        load.advance();
        assert!(sandbox.status().moving > 0.0, "nobody takes a step");
        for node in 0..3 {
            inject(sandbox, node, "repartitioner", "stop");
            until_actor_restarted(sandbox, node, "repartitioner", 1);
            inject(sandbox, node, "repartitioner", "drop --message Stepped");
            inject(sandbox, node, "repartitioner", "duplicate --message Step");
        }
        until("node-3 has handed everything over", || sandbox.status().bricks.len() == 3);
        assert_eq!(load.stop(), [""; 0]);
        load.read_back(&mut sandbox.redis(0));
    });
}

#[test]
fn a_brick_catches_up_once_its_repair_actor_gets_to_compare() {
    over_both_links(|sandbox| {
        inject(sandbox, 2, "repair", "drop --message Compare");
        inject(sandbox, 2, "launcher", "drop --message Start");
        succeed(sandbox, "fault node-2 kill");
        until("it is down", || sandbox.status().bricks[2].state == BrickState::Down);
        let mut redis = sandbox.redis(0);
        (0..20).for_each(|key| redis.expect(&format!("SET {key} v => +OK")));
        inject(sandbox, 2, "launcher", "clear");
        until_restarted(sandbox, 2);
        sandbox.expect("verify", 1, "node-2 lacks the newest version of 20 keys");
        inject(sandbox, 2, "repair", "drop --message Compared");
        inject(sandbox, 2, "repair", "duplicate --message Compare");
        until("the replicas agree", || sandbox.outcome("verify").0 == 0);
    });
}

#[test]
fn a_stalled_actor_fails_the_liveness_probe_until_it_is_restarted() {
    over_both_links(|sandbox| {
        let probe = || http(sandbox.port, "GET /healthz", &[]);
        assert_eq!(probe(), (200, "alive\n".into()));
        inject(sandbox, 0, "repair", "drop --message Tick");
        until("the probe fails", || {
            probe() == (503, "not alive: its repair actor is stalled\n".into())
        });
        assert_has(&until_actor_restarted(sandbox, 0, "repair", 1), "it stalled");
        assert_eq!(probe().0, 200);
    });
}

#[test]
fn an_actor_that_keeps_failing_takes_its_node_down() {
    let sandbox = Sandbox::new();
    let mut node = start_with(&sandbox, "up", &QUICK);
    until("it has failed too often", || {
        sandbox.run("fault node-1 panic --actor detector");
        node.log().contains("the node exits: the detector actor failed more than 5 times")
    });
    assert_eq!(node.wait().code(), Some(1));
}

#[test]
fn a_fault_for_no_actor_or_no_message_is_refused_with_the_names() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up");
    sandbox.expect("fault node-1 stop --actor nobody", 2, "the actors are beacon, dlib");
    sandbox.expect("fault node-1 drop --actor detector --message Lunch", 2, "Tick, ConfirmSlow");
    sandbox.expect("fault node-1 drop --actor detector", 2, "--message");
    sandbox.expect("fault node-1 stop", 2, "--actor");
    sandbox.expect("fault node-1 freeze --actor detector", 2, "is for a brick");
    sandbox.expect("status --actors", 0, "repartitioner");
}
