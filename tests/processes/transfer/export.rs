//! `export`, `DUMP` and `RESTORE`.

use std::fs;

use super::collections::{assert_same, fill, run};
use super::{report, start_server};
use crate::support::Sandbox;

fn connect(port: u16) -> redis::Connection {
    redis::Client::open(("127.0.0.1", port)).unwrap().get_connection().unwrap()
}

/// Copies every key as a migration tool does.
fn migrate(from: u16, to: u16) {
    let (from, to) = (&mut connect(from), &mut connect(to));
    for key in redis::cmd("KEYS").arg("*").query::<Vec<String>>(from).unwrap() {
        let payload: Vec<u8> = redis::cmd("DUMP").arg(&key).query(from).unwrap();
        let at: i64 = redis::cmd("PEXPIRETIME").arg(&key).query(from).unwrap();
        let words = (&key, at.max(0), payload, "ABSTTL", "REPLACE");
        redis::cmd("RESTORE").arg(words).exec(to).unwrap_or_else(|why| panic!("{key}: {why}"));
    }
}

#[test]
fn an_export_and_the_payloads_of_dump_are_read_back_whole() {
    let (old, new) = (Sandbox::new(), Sandbox::new());
    let _clusters = [old.start("up"), new.start("up")];
    let (mut source, mut copy) = (old.redis(0), new.redis(0));
    source.expect("SET text hello PXAT 4102444800000 => +OK");
    old.expect("export dump.rdb", 0, "it is for Redis 7.0 or later, or Valkey");
    fill(&mut source, true);
    old.expect("export --for redis-7 dump.rdb", 2, "give --for redis-7.4 or --for valkey-9");
    old.expect("export dump.rdb", 0, "it is for Redis 7.4 or later");
    report(&new, &format!("import {}", old.path("dump.rdb").display()));
    assert_same(&mut source, &mut copy, true);
    run(&mut copy, "FLUSHALL\nSET set3000 other EX 99");
    migrate(old.port, new.port);
    assert_same(&mut source, &mut copy, true);

    fs::write(old.path("theirs.rdb"), "REDIS0010\u{fa}\tredis-ver").unwrap();
    old.expect("export theirs.rdb", 2, "exists and is not an export");
    copy.expect(
        "DUMP none => $-1\nRESTORE text 0 x => -BUSYKEY Target key name already exists.
         RESTORE k -1 x => -ERR Invalid TTL...\nRESTORE k 0 x IDLETIME 1 FREQ 1 => -ERR syntax error
         RESTORE text 0 0123456789abc REPLACE => -ERR DUMP payload version or checksum are wrong
         GET text => hello",
    );
}

#[test]
#[ignore = "SKIPPED: needs redis-server, redis-server-8 and valkey-server; .ci/run runs it"]
fn each_server_loads_an_export_and_trades_payloads() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up");
    let mut ours = sandbox.redis(0);
    for (program, dialect) in [
        ("redis-server", "redis-7"),
        ("redis-server-8", "redis-7.4"),
        ("valkey-server", "valkey-9"),
    ] {
        let has_field_expiries = dialect != "redis-7";
        run(&mut ours, "FLUSHALL\nSELECT 9\nSET other 7\nSELECT 0\nSET text hello EX 9999");
        fill(&mut ours, has_field_expiries);
        // Lengths at which an element of a listpack ends in one more byte.
        for length in [125, 126, 16_377, 16_378, 16_379] {
            run(&mut ours, &format!("XADD edges * f {}", "x".repeat(length)));
        }
        sandbox.expect(&format!("export --for {dialect} dump.rdb"), 2, "16378 bytes");
        let listpacks = if dialect == "redis-7" { "old" } else { "new" };
        report(&sandbox, &format!("export --for {dialect} --listpacks {listpacks} dump.rdb"));
        let options = format!("--port {} --sanitize-dump-payload yes", sandbox.port + 1);
        let _server = start_server(&sandbox, program, &options);
        let mut theirs = sandbox.redis(1);
        assert_same(&mut ours, &mut theirs, has_field_expiries);
        assert_eq!(ours.run("XREVRANGE edges + -"), theirs.run("XREVRANGE edges + -"));
        theirs.expect("SELECT 9 => +OK\nGET other => 7\nSELECT 0 => +OK");
        run(&mut ours, "FLUSHALL");
        migrate(sandbox.port + 1, sandbox.port);
        assert_same(&mut theirs, &mut ours, has_field_expiries);
        // Valkey does not read the form of Redis 7.4.
        if dialect != "valkey-9" {
            run(&mut theirs, "FLUSHALL");
            if listpacks == "new" {
                run(&mut ours, "DEL edges");
            }
            migrate(sandbox.port, sandbox.port + 1);
            assert_same(&mut ours, &mut theirs, has_field_expiries);
        }
    }
}
