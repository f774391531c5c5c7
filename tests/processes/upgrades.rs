//! A rolling upgrade, and what earlier releases have stored.

mod kubernetes;

use std::fs;
use std::process::Command;

use dstore::BrickState;
use rustix::process::Signal;

use crate::support::{
    Load, Release, Sandbox, Server, assert_has, http, in_project, outcome_of, output_of, signal,
    until,
};

/// The commit of each release. This build must be able to replace any of them, node by node.
const RELEASES: &[&str] = &["39bd221"];

/// The steps of `docs/production.md` for one node, under a load through the next. Runs
/// `while_down` between its stop and its start.
fn restart(sandbox: &Sandbox, node: &mut Server, index: u16, while_down: impl FnOnce()) {
    let mut load = Load::of(8, sandbox.port + (index + 1) % 3);
    until("it can be spared", || http(sandbox.port + index, "GET /safe-to-stop", &[]).0 == 200);
    signal(node.pid(), Signal::TERM);
    assert!(node.wait().success());
    load.advance();
    while_down();
    *node = Server::spawn(&mut sandbox.node(index)).ready();
    sandbox.expect("status --check healthy --wait 90s", 0, "healthy");
    load.advance();
    assert_eq!(load.stop(), [""; 0]);
    load.read_back(&mut sandbox.redis(index));
}

#[test]
fn a_binary_is_replaced_under_running_nodes_and_they_take_it_up_in_turn() {
    let mut sandbox = Sandbox::new();
    let (installed, new) = (sandbox.path("dstore"), sandbox.binary.clone());
    let install = |from| output_of(Command::new("install").arg(from).arg(&installed));
    install(&new);
    sandbox.binary = installed.clone();
    let mut nodes = sandbox.three_nodes();
    sandbox.until_healthy();
    install(&new);
    let is_new = |pid: Option<u32>| {
        fs::read_link(format!("/proc/{}/exe", pid.unwrap())).unwrap() == installed
    };
    sandbox.expect("restart n0", 0, "serves again");
    assert!(!is_new(sandbox.status().bricks[0].pid), "a brick stays at its node's release");

    for (node, index) in nodes.iter_mut().zip(0..) {
        restart(&sandbox, node, index, || {});
    }
    for brick in sandbox.until_healthy().bricks {
        assert!(is_new(brick.pid) && is_new(brick.node_pid));
        assert_eq!(brick.version.as_deref(), Some(env!("CARGO_PKG_VERSION")));
    }
}

#[test]
#[ignore = "SKIPPED: needs git and the history, and builds each release; .ci/run runs it"]
fn each_release_is_upgraded_under_load_and_its_client_notices_nothing() {
    for commit in RELEASES {
        upgrade_from(&Release::build(commit));
    }
}

fn upgrade_from(old: &Release) {
    let mut sandbox = Sandbox::new();
    sandbox.variables.push(("DSTORE_RECOVERY_ALLOW_FAULTS", "true".into()));
    let new = std::mem::replace(&mut sandbox.binary, old.binary.clone());
    let mut nodes = sandbox.three_nodes();
    sandbox.until_healthy();
    let old_format = data_format(&sandbox);
    let mut application = old.application([0, 1, 2].map(|node| sandbox.address(node)));
    let mut increments = 0;
    for upgraded in 0..=3 {
        if let Some(index) = u16::checked_sub(upgraded, 1) {
            sandbox.binary = new.clone();
            restart(&sandbox, &mut nodes[usize::from(index)], index, || {
                assert!(application.check(increments).available);
            });
        }
        for node in 0..3 {
            // These race the old client's updates of the same key.
            let mut redis = sandbox.redis(node);
            (0..20).for_each(|_| redis.expect("INCR counter => :..."));
            increments += 20;
        }
        for binary in [&old.binary, &new] {
            sandbox.binary = binary.clone();
            operate(&sandbox);
        }
        let needs_format_2 = "fault n0 clear --actor detector";
        match upgraded {
            0 => {}
            1 => sandbox.expect(needs_format_2, 2, "upgrade n1, n2"),
            2 => sandbox.expect(needs_format_2, 2, "upgrade n2"),
            _ => until("it has switched itself on", || sandbox.outcome(needs_format_2).0 == 0),
        }
        until("the old client finds it healthy", || application.check(increments).healthy);
        let runs_new = |pid: &u32| fs::read_link(format!("/proc/{pid}/exe")).unwrap() == new;
        let bricks = application.check(increments).bricks;
        let pids: Vec<_> = bricks.iter().map(|brick| brick.pid.unwrap()).collect();
        assert_eq!(pids.into_iter().filter(runs_new).count(), usize::from(upgraded));
    }

    // The old client knows no steward, and must still get a key that a transaction has just used.
    sandbox
        .redis(0)
        .expect("MULTI => +OK\nINCR counter => +QUEUED\nINCR other => +QUEUED\nEXEC => *[:...");
    increments += 1;
    assert!(application.check(increments).available);

    // A lost update would have been noticed.
    sandbox.redis(0).expect("DECR counter => :...");
    assert_has(&application.answer(increments), "the counter");

    nodes.pop();
    fs::remove_dir_all(sandbox.path("n2")).unwrap();
    sandbox.binary = old.binary.clone();
    nodes.push(Server::spawn(&mut sandbox.node(2)));
    sandbox.binary = new;
    until("the older node is not used", || {
        sandbox.status().bricks[2].state == BrickState::Outdated
    });
    sandbox.redis(0).expect("SET k v => +OK");

    drop((application, nodes));
    if data_format(&sandbox) > old_format {
        sandbox.binary = old.binary.clone();
        let (code, text) = outcome_of(&mut sandbox.node(0));
        assert_has(&text, "run the newer release that wrote it");
        assert_eq!(code, 2);
    }
}

/// What an operator runs, against each node.
fn operate(sandbox: &Sandbox) {
    for node in 0..3 {
        let at = format!("--addr {}", sandbox.address(node));
        sandbox.expect(&format!("status --check healthy --wait 90s {at}"), 0, "healthy");
        let output = sandbox.run(&format!("events --json {at}"));
        assert!(output.status.success(), "{output:?}");
        let events = sandbox.outcome(&format!("events {at}")).1;
        assert!(!events.contains("rebuil") && !events.contains("damaged"), "{events}");
    }
    until("all copies agree", || sandbox.outcome("verify").0 == 0);
}

fn data_format(sandbox: &Sandbox) -> u64 {
    let manifest = fs::read(sandbox.path("n0/brick.json")).unwrap();
    serde_json::from_slice::<serde_json::Value>(&manifest).unwrap()["format"].as_u64().unwrap()
}

/// What each fixture of version 1 has.
fn expect_version_1_keys(sandbox: &Sandbox) {
    let mut redis = sandbox.redis(0);
    redis.expect(
        "DBSIZE => :6\nMGET early late deleted => *[flushed journalled $-1]\nPEXPIRETIME login => :4102444800000
         HGETALL cart => *[apples 3 pears 1]\nINCR count => :3\nSET late again => +OK\nGET late => again",
    );
    assert_eq!(redis.run("GET long"), "0123456789".repeat(200));
    redis.expect("SELECT 9 => +OK\nGET early => other");
}

#[test]
fn data_directories_of_version_1_open_whole() {
    for (engine, bricks) in [("lsm", 1), ("fixed", 4)] {
        let sandbox = Sandbox::new();
        let packed =
            fs::File::open(in_project(&format!("tests/fixtures/v1/{engine}.tar.gz"))).unwrap();
        tar::Archive::new(flate2::read::GzDecoder::new(packed)).unpack(sandbox.path("")).unwrap();
        let _cluster = sandbox.start("up");
        assert_eq!(sandbox.until_healthy().bricks.len(), bricks);
        expect_version_1_keys(&sandbox);
        until("every checksum holds", || sandbox.outcome("verify").0 == 0);
        let events = sandbox.outcome("events").1;
        assert!(!events.contains("rebuil") && !events.contains("damaged"), "{events}");
    }
}

#[test]
fn a_backup_of_version_1_restores() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up");
    output_of(sandbox.command("restore").arg(in_project("tests/fixtures/v1/backup")));
    expect_version_1_keys(&sandbox);
}
