//! A rolling upgrade, and what earlier releases have stored.

use std::fs;
use std::process::Command;

use rustix::process::Signal;

use crate::support::{Load, Sandbox, Server, http, in_project, output_of, signal, until};

/// The steps of `docs/production.md`. The cluster starts on `DSTORE_OLD_BINARY`, or on a copy of this build.
#[test]
fn nodes_are_upgraded_in_turn_and_no_request_fails() {
    let mut sandbox = Sandbox::new();
    let (installed, new) = (sandbox.path("dstore"), sandbox.binary.clone());
    let install = |from| output_of(Command::new("install").arg(from).arg(&installed));
    install(std::env::var_os("DSTORE_OLD_BINARY").map_or(new.clone(), Into::into));
    sandbox.binary = installed.clone();
    let mut nodes = sandbox.three_nodes();
    sandbox.until_healthy();
    install(new);
    let is_new = |pid: Option<u32>| {
        fs::read_link(format!("/proc/{}/exe", pid.unwrap())).unwrap() == installed
    };
    sandbox.expect("restart n0", 0, "serves again");
    assert!(!is_new(sandbox.status().bricks[0].pid), "a brick stays at its node's release");

    for index in 0..3 {
        let (node, port) = (&mut nodes[usize::from(index)], sandbox.port + index);
        let mut load = Load::of(8, sandbox.port + (index + 1) % 3);
        until("it can be spared", || http(port, "GET /safe-to-stop", &[]).0 == 200);
        signal(node.pid(), Signal::TERM);
        assert!(node.wait().success());
        load.advance();
        *node = Server::spawn(&mut sandbox.node(index)).ready();
        sandbox.expect("status --check healthy --wait 90s", 0, "healthy");
        load.advance();
        assert_eq!(load.stop(), [""; 0]);
        load.read_back(&mut sandbox.redis(index));
    }
    for brick in sandbox.until_healthy().bricks {
        assert!(is_new(brick.pid) && is_new(brick.node_pid));
        assert_eq!(brick.version.as_deref(), Some(env!("CARGO_PKG_VERSION")));
    }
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
