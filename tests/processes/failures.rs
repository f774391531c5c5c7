//! Killing and freezing processes under 64 clients.

use dstore::BrickState;
use rustix::process::Signal;

use crate::support::{Load, Sandbox, Server, assert_has, is_running, signal, until};

fn until_down(sandbox: &Sandbox, brick: usize) {
    until("the brick is seen to be down", || {
        sandbox.status().bricks[brick].state == BrickState::Down
    });
}

#[test]
fn killing_or_freezing_any_one_brick_fails_no_request() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("launch");
    let mut load = Load::start(sandbox.port);
    for brick in 0..3 {
        load.advance();
        let killed = sandbox.until_healthy().bricks[brick].pid.unwrap();
        signal(killed, Signal::KILL);
        load.advance();
        until("its node respawns it", || sandbox.status().bricks[brick].pid != Some(killed));
        let respawned = &sandbox.until_healthy().bricks[brick];
        assert!(respawned.restarts > 0);

        signal(respawned.pid.unwrap(), Signal::STOP);
        load.advance();
        until("it is rebooted", || sandbox.status().bricks[brick].pid != respawned.pid);
    }
    assert_eq!(load.stop(), [""; 0]);
    load.read_back(&mut sandbox.redis(1));
}

#[test]
fn killing_or_freezing_any_other_node_fails_no_request() {
    let sandbox = Sandbox::new();
    let mut nodes =
        [0, 1, 2].map(|index| Server::spawn(&mut sandbox.node(index))).map(Server::ready);
    let mut load = Load::start(sandbox.port);
    for index in [1, 2] {
        load.advance();
        sandbox.until_healthy();
        nodes[index].signal_group(Signal::STOP);
        load.advance();
        until_down(&sandbox, index);
        load.advance();
        nodes[index].signal_group(Signal::CONT);

        let brick = sandbox.until_healthy().bricks[index].pid.unwrap();
        signal(nodes[index].pid(), Signal::KILL);
        until("the brick dies with its node", || !is_running(brick));
        load.advance();
        nodes[index] = Server::spawn(&mut sandbox.node(index as u16)).ready();
    }
    assert_eq!(load.stop(), [""; 0]);
    load.read_back(&mut sandbox.redis(2));
}

#[test]
fn killing_everything_loses_no_acknowledged_write() {
    for (before, after) in [("launch", "up"), ("up", "launch")] {
        let sandbox = Sandbox::new();
        let cluster = sandbox.start(before);
        let mut load = Load::start(sandbox.port);
        (0..3).for_each(|_| load.advance());
        drop(cluster);
        load.stop();
        let _cluster = sandbox.start(after);
        load.read_back(&mut sandbox.redis(0));
    }
}

#[test]
fn with_two_of_three_down_calls_fail_clearly_and_work_again_afterwards() {
    let sandbox = Sandbox::new();
    let node = |index| Server::spawn(sandbox.node(index).env("DSTORE_CLIENT_TIMEOUT", "500ms"));
    let [_first, second, third] = [0, 1, 2].map(node).map(Server::ready);
    let mut redis = sandbox.redis(0);
    until("a write succeeds", || redis.run("SET k old") == "+OK");
    drop(second);
    third.signal_group(Signal::STOP);
    until_down(&sandbox, 2);
    for command in ["SET k new", "GET k", "DEL k", "SCAN 0"] {
        assert_has(
            &redis.run(command),
            "-UNAVAILABLE 1 of 3 replicas answered within 500ms, and 2 must; n1: ",
        );
    }
    assert_has(&redis.run("MSET a 1 b 2"), "-UNAVAILABLE no steward answered within 50");
    redis.expect("PING => +PONG\nINFO server => # Server...");
    assert_has(&redis.run("INFO"), "dstore_available:0");
    assert_eq!(sandbox.run("put k new").status.code(), Some(3));
    assert_has(&String::from_utf8_lossy(&sandbox.run("status").stdout), "unavailable");
    let _second = node(1).ready();
    until("reads work again", || redis.run("GET k") == "old");
}

#[test]
fn a_cluster_restarted_on_new_addresses_forms_again() {
    let (old, new) = (Sandbox::new(), Sandbox::new());
    let cluster = old.start("launch");
    old.redis(0).expect("SET k v => +OK");
    drop(cluster);
    let _cluster =
        Server::spawn(new.server("launch").arg("--dir").arg(old.path("dstore-data"))).ready();
    new.redis(2).expect("GET k => v");
    new.until_healthy();
}
