//! The cluster reboots its sick bricks, under 64 clients, and so can an operator.

mod actors;

use std::time::Duration;

use dstore::BrickState;
use rustix::process::{Pid, Signal, kill_process};

use crate::support::{Load, Sandbox, Server, assert_has, output_of, signal, until};

fn start_with(sandbox: &Sandbox, verb: &str, settings: &[(&str, &str)]) -> Server {
    let variables = settings.iter().map(|(name, value)| (format!("DSTORE_{name}"), value));
    Server::spawn(sandbox.server(verb).envs(variables)).ready()
}

fn succeed(sandbox: &Sandbox, line: &str) -> String {
    let (code, text) = sandbox.outcome(line);
    assert_eq!(code, 0, "{text}");
    text
}

fn until_restarted(sandbox: &Sandbox, brick: usize) {
    until("the brick is restarted", || sandbox.status().bricks[brick].restarts > 0);
    sandbox.until_healthy();
}

#[test]
fn every_injected_fault_is_cured_and_fails_no_request() {
    for verb in ["up", "launch"] {
        let sandbox = Sandbox::new();
        let mut settings = vec![("CLUSTER_BEACON_PERIOD", "250ms"), ("RECOVERY_WARM_UP", "0s")];
        settings.extend((verb == "launch").then_some(("RECOVERY_ALLOW_FAULTS", "true")));
        let _cluster = start_with(&sandbox, verb, &settings);
        let mut load = Load::start(sandbox.port);
        let slowness = if verb == "up" { "stall-disk" } else { "slow" };
        for (brick, fault) in ["kill", "freeze", slowness].into_iter().enumerate() {
            load.advance();
            succeed(&sandbox, &format!("fault node-{brick} {fault}"));
            until_restarted(&sandbox, brick);
        }
        assert_eq!(load.stop(), [""; 0]);
        let events = succeed(&sandbox, "events");
        assert_has(&events, "it missed two beacons");
        assert_has(&events, "ms against a median of");
    }
}

#[test]
fn a_brick_that_is_stopped_nine_tenths_of_the_time_is_rebooted() {
    let sandbox = Sandbox::new();
    // Idle, so that no latency gives it away.
    let _cluster = start_with(&sandbox, "launch", &[("RECOVERY_WARM_UP", "0s")]);
    let pid = Pid::from_raw(sandbox.until_healthy().bricks[1].pid.unwrap() as i32).unwrap();
    until("it is rebooted", || {
        if kill_process(pid, Signal::STOP).is_ok() {
            // The fault itself. `until` leaves it 10 ms to run.
            std::thread::sleep(Duration::from_millis(90));
        }
        kill_process(pid, Signal::CONT).is_err()
    });
    until_restarted(&sandbox, 1);
    assert_eq!(sandbox.status().bricks[1].restart_causes.get("exited"), None);
}

#[test]
fn faults_are_refused_unless_the_config_allows_them() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("launch");
    for (line, cause) in
        [("fault node-1 kill", "recovery.allow_faults"), ("restart nobody", "no such brick")]
    {
        let (code, text) = sandbox.outcome(line);
        assert_has(&text, cause);
        assert_eq!(code, 2);
    }
    assert_eq!(succeed(&sandbox, "events --json"), "[]\n");
}

#[test]
fn a_rolling_restart_fails_no_request_and_stops_short_of_the_quorum() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("launch");
    let before = sandbox.until_healthy().bricks;
    let mut load = Load::start(sandbox.port);
    assert_has(&succeed(&sandbox, "restart --rolling --wait 60s"), "[3/3] node-2 restarted");
    load.advance();
    assert_eq!(load.stop(), [""; 0]);
    assert!(
        sandbox
            .until_healthy()
            .bricks
            .iter()
            .zip(&before)
            .all(|(now, before)| now.pid != before.pid)
    );

    signal(before[2].node_pid.unwrap(), Signal::KILL);
    until("node-2 is seen to be down", || !sandbox.status().healthy);
    let (code, text) = sandbox.outcome("restart node-1 --wait 2s");
    assert_has(&text, "too few copies online");
    assert_eq!(code, 3);
    succeed(&sandbox, "restart node-1 --force");
}

#[test]
fn a_brick_that_keeps_dying_is_quarantined_until_it_is_resumed() {
    let sandbox = Sandbox::new();
    let _cluster = start_with(&sandbox, "launch", &[("RECOVERY_MAX_RESTARTS", "1")]);
    signal(sandbox.until_healthy().bricks[1].pid.unwrap(), Signal::KILL);
    until_restarted(&sandbox, 1);
    // Until its node has heard that the others reach each other, it takes the brick to be needed.
    until("its node knows that it can be spared", || {
        let output = sandbox.run(&format!("status --json --addr {}", sandbox.address(1)));
        let status: dstore::Status = serde_json::from_slice(&output.stdout).unwrap();
        status.bricks.iter().all(|brick| brick.safe_to_stop)
    });
    signal(sandbox.until_healthy().bricks[1].pid.unwrap(), Signal::KILL);
    until("it is quarantined", || sandbox.status().bricks[1].state == BrickState::Quarantined);
    assert_has(&succeed(&sandbox, "status"), "the last because it exited (signal: 9");
    sandbox.redis(1).expect("SET k v => +OK");
    succeed(&sandbox, "resume node-1");
    sandbox.until_healthy();
}

#[test]
fn the_operators_command_runs_for_a_silent_node_without_a_shell() {
    let sandbox = Sandbox::new();
    let _cluster = start_with(
        &sandbox,
        "launch",
        &[("RECOVERY_RESTART_COMMAND", "/usr/bin/touch,{name} at {host}; $HOME")],
    );
    signal(sandbox.until_healthy().bricks[1].node_pid.unwrap(), Signal::KILL);
    until("the command has run", || sandbox.path("node-1 at 127.0.0.1; $HOME").exists());
}

#[test]
fn a_copy_of_a_running_nodes_directory_exits_with_the_reason() {
    let sandbox = Sandbox::new();
    let mut nodes = sandbox.three_nodes();
    sandbox.until_healthy();
    nodes.remove(0);
    output_of(
        std::process::Command::new("cp")
            .arg("-r")
            .args(["n0", "copy"].map(|dir| sandbox.path(dir))),
    );
    nodes.push(Server::spawn(&mut sandbox.node(0)).ready());
    let line = format!(
        "node --name n0 --dir copy --port {} --peers {}",
        sandbox.port + 3,
        sandbox.address(1)
    );
    let mut copy = Server::spawn(&mut sandbox.command(&line));
    assert_eq!(copy.wait().code(), Some(2));
    until("it has said why", || copy.log().contains("its directory is a copy"));
    assert_eq!(sandbox.until_healthy().bricks[0].address, sandbox.address(0));
}
