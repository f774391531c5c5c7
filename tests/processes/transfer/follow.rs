//! `import --follow`.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use rustix::process::Signal;
use serde_json::Value;

use super::collections::{assert_same, fill, run};
use super::moments::Stop;
use super::start_server;
use crate::support::{Redis, Sandbox, Server, assert_has, freeze, signal, until};

/// Each `#` is a random digit, and all `@` of a write are the same one. Some fail, and some are of later releases
/// that DStore has no command for. Consumers are made first, since Redis does not tell replicas of idle ones.
const WRITES: &str = "SET s# #|INCR n#|APPEND a# #|INCRBYFLOAT f# 0.#|SETRANGE r# # x|MSET s# # s# #|GETDEL s#|\
    SET e# # EX 9999|EXPIRE l# 9999|PERSIST l#|DEL s# h#|RENAME s# s#|COPY l# l# REPLACE|MOVE n# 3|SETBIT b# ## 1|\
    BITOP XOR b# b# b#|PFADD p# ##|PFMERGE p# p#|RPUSH l# ## ##|LPOP l#|LMOVE l# l# LEFT RIGHT|LTRIM l# 0 9#|\
    RPUSH list3000 #|LSET list3000 ### x|SORT l# STORE l#|SADD t# ## ##|SPOP t#|SUNIONSTORE t# t# t#|SMOVE t# t# ##|\
    SREM set3000 w#|ZADD z# ## m#|ZINCRBY zset3000 # m#|ZPOPMIN z#|ZUNIONSTORE z# 2 z# z#|GEOADD g# 1# 3# m#|\
    HSET h# f# #|HINCRBYFLOAT h# f# 1.5|HDEL h# f#|HEXPIRE h# 9999 FIELDS 1 f#|HPERSIST h# FIELDS 1 f#|\
    HSETEX h# EX 9999 FIELDS 1 f# #|XADD x# MAXLEN ~ 2# * f #|XGROUP CREATE x# g 0|\
    MULTI,XGROUP CREATECONSUMER x@ g c,XREADGROUP GROUP g c STREAMS x@ >,EXEC|\
    MULTI,XGROUP CREATECONSUMER x@ g d,XAUTOCLAIM x@ g d 0 0 COUNT 2,EXEC|XTRIM x# MAXLEN 1#|MSETEX 1 e# # EX 9999|DELIFEQ s# #|PUBLISH news #|\
    EVAL redis.call('INCR','n#');redis.call('RPUSH','l#',#) 0|MULTI,INCR n#,SELECT 3,INCR n#,SELECT 0,LPOP l#,EXEC";

fn write_at_random(redis: &mut Redis, random: &mut fastrand::Rng) {
    let write = random.choice(WRITES.split('|').collect::<Vec<_>>()).unwrap();
    let write = write.replace('@', &random.u8(..10).to_string());
    let write: String =
        write.chars().map(|it| if it == '#' { random.digit(10) } else { it }).collect();
    match write.starts_with("MULTI") {
        true => write.split(',').for_each(|line| drop(redis.run(line))),
        false => drop(redis.run(&write)),
    }
}

fn follow(sandbox: &Sandbox, flags: &str) -> Server {
    let line = format!("import --follow --json redis://{}{flags}", sandbox.address(1));
    Server::spawn(&mut sandbox.command(&line))
}

/// Redis's own `WAIT` counts the follower once the cluster has the write.
fn until_in_step(source: &mut Redis) {
    run(source, "SET mark 1");
    until("it is in step", || source.run("WAIT 1 100") == ":1");
}

fn until_state(follower: &Server, state: &str) {
    until(state, || serde_json::from_str::<Value>(&follower.line()).unwrap()["state"] == state);
}

fn stop(mut follower: Server) {
    signal(follower.pid(), Signal::INT);
    until_state(&follower, "ended");
    assert!(follower.wait().success());
}

fn count(source: &mut Redis, name: &str) -> u64 {
    let info = source.run("INFO stats");
    info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')?.parse().ok()).unwrap()
}

fn follows_every_kind_of_write(program: &str, options: &str) {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up");
    let _server =
        start_server(&sandbox, program, &format!("--port {} {options}", sandbox.port + 1));
    let (mut source, mut copy) = (sandbox.redis(1), sandbox.redis(0));
    let has_field_expiries = program != "redis-server";
    fill(&mut source, has_field_expiries);
    let (is_over, allowed, done) =
        (AtomicBool::new(false), AtomicUsize::new(1500), AtomicUsize::new(0));
    let follower = std::thread::scope(|scope| {
        scope.spawn(|| {
            let (mut redis, mut random) = (sandbox.redis(1), fastrand::Rng::with_seed(1));
            while !is_over.load(Relaxed) {
                until("it may write", || {
                    done.load(Relaxed) < allowed.load(Relaxed) || is_over.load(Relaxed)
                });
                write_at_random(&mut redis, &mut random);
                done.fetch_add(1, Relaxed);
            }
        });
        let (_stop, follower) = (Stop(&is_over), follow(&sandbox, ""));
        until("it has attached", || count(&mut source, "sync_full") == 1);
        for resumed in 1..=2 {
            allowed.fetch_add(1500, Relaxed);
            until_in_step(&mut source);
            allowed.fetch_add(1500, Relaxed);
            source.expect("CLIENT KILL TYPE replica => :1");
            until("it has resumed", || count(&mut source, "sync_partial_ok") == resumed);
        }
        until("all is written", || done.load(Relaxed) >= allowed.load(Relaxed));
        follower
    });
    // Redis 7.0 does not tell its replicas how many entries a group has read.
    for stream in (0..10).filter(|_| program == "redis-server") {
        source.run(&format!("XGROUP SETID x{stream} g $ ENTRIESREAD 1"));
    }
    until_in_step(&mut source);
    until_state(&follower, "in_step");
    stop(follower);
    assert_eq!(count(&mut source, "sync_full"), 1);
    for database in ["SELECT 0", "SELECT 3"] {
        [&mut source, &mut copy].into_iter().for_each(|redis| run(redis, database));
        assert_same(&mut source, &mut copy, has_field_expiries);
    }
}

#[test]
#[ignore = "SKIPPED: needs redis-server; .ci/run runs it"]
fn redis_7_is_followed() {
    follows_every_kind_of_write("redis-server", "--repl-diskless-sync no");
}

#[test]
#[ignore = "SKIPPED: needs redis-server-8; .ci/run runs it"]
fn redis_8_is_followed() {
    follows_every_kind_of_write("redis-server-8", "--repl-diskless-sync-delay 0");
}

#[test]
#[ignore = "SKIPPED: needs valkey-server; .ci/run runs it"]
fn valkey_9_is_followed() {
    follows_every_kind_of_write("valkey-server", "--repl-diskless-sync-delay 0");
}

#[test]
#[ignore = "SKIPPED: needs redis-server; .ci/run runs it"]
fn a_follower_that_falls_behind_loses_no_session_and_deletes_nothing_of_the_application() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up");
    let _server = sandbox.redis_server(1, "--repl-diskless-sync-delay 0 --repl-backlog-size 16kb");
    let (mut source, mut copy) = (sandbox.redis(1), sandbox.redis(0));
    run(&mut copy, "SET old 1");
    sandbox.expect(&format!("import --follow redis://{}", sandbox.address(1)), 2, "give --replace");
    sandbox.expect(&format!("import --follow redis://{}", sandbox.address(0)), 2, "DStore node");
    let mut follower = follow(&sandbox, " --replace");
    until_state(&follower, "in_step");

    // The session's first expiry passes in the cluster, while Redis has long extended it.
    until("the session is copied in time", || {
        signal(follower.pid(), Signal::CONT);
        run(&mut source, "HSET session user ada\nPEXPIRE session 1500");
        until_in_step(&mut source);
        freeze(follower.pid());
        source.run("HSET session page 2") == ":1"
            && source.run("EXPIRE session 9999") == ":1"
            && source.run("HLEN session") == ":2"
    });
    until("it has expired", || copy.run("EXISTS session") == ":0");
    signal(follower.pid(), Signal::CONT);
    until_in_step(&mut source);
    copy.expect("HGETALL session => *[user ada page 2]\nEXISTS old => :0");

    freeze(follower.pid());
    source.expect("CLIENT KILL TYPE replica => :1\nDEL session => :1");
    (0..9).for_each(|number| run(&mut source, &format!("SET large{number} {:030000}", 7)));
    signal(follower.pid(), Signal::CONT);
    until_in_step(&mut source);
    assert_same(&mut source, &mut copy, false);
    run(&mut source, "FLUSHDB");
    until_in_step(&mut source);
    copy.expect("DBSIZE => :1\nSET switched over => +OK");
    run(&mut source, "FLUSHALL");
    assert_eq!(follower.wait().code(), Some(4));
    until("it says why", || follower.log().contains("nothing was deleted"));
    assert_has(&follower.log(), "so all is copied again");
    copy.expect("DBSIZE => :2");
}

#[test]
#[ignore = "SKIPPED: needs redis-server; .ci/run runs it"]
fn keys_that_are_no_copies_neither_spoil_later_writes_nor_expire_with_redis() {
    let mut sandbox = Sandbox::new();
    sandbox.variables = vec![("DSTORE_LIMITS_MAX_VALUE", "64KiB".into())];
    let _cluster = sandbox.start("up");
    let options = "--repl-diskless-sync-delay 0 --rename-command FLUSHALL wipe";
    let _server = sandbox.redis_server(1, options);
    let (mut source, mut copy) = (sandbox.redis(1), sandbox.redis(0));
    run(&mut copy, "SET n 100\nRPUSH q old\nSET other 1");
    run(
        &mut source,
        "SETBIT large 2000000 1\nSET session a EX 999\nSET lock a EX 999\nSET done a EX 999",
    );
    let mut follower = follow(&sandbox, " --merge");
    until_state(&follower, "in_step");
    run(&mut source, "INCR n\nRPUSH q new\nSETBIT large 5 1\nBITOP OR both large n");
    // The application has been switched over. An expiry reaches a replica as a plain delete.
    run(&mut copy, "SET session b EX 9999\nSET lock b");
    run(&mut source, "DEL session\nDEL lock\nDEL done");
    until_in_step(&mut source);
    copy.expect(
        "GET n => 1\nLRANGE q 0 -1 => *[new]\nGET other => 1\nEXISTS large both done => :0
         GET session => b\nGET lock => b",
    );
    run(&mut source, "wipe");
    assert_eq!(follower.wait().code(), Some(4));
    until("it says why", || follower.log().contains("\"WIPE\", whose effect is unknown"));
}

#[test]
#[ignore = "SKIPPED: needs redis-server; .ci/run runs it"]
fn a_replica_is_followed_in_the_right_database_and_a_restarted_cluster_is_not_flushed() {
    let sandbox = Sandbox::new();
    let cluster = sandbox.start("up");
    let _primary = sandbox.redis_server(2, "--repl-diskless-sync-delay 0");
    let options =
        format!("--repl-diskless-sync-delay 0 --replicaof 127.0.0.1 {}", sandbox.port + 2);
    let _replica = sandbox.redis_server(1, &options);
    let mut source = sandbox.redis(2);
    run(&mut source, "SELECT 3");
    (0..2).for_each(|_| until_in_step(&mut source));
    let mut follower = follow(&sandbox, "");
    until_state(&follower, "in_step");
    let mut copy = sandbox.redis(0);
    run(&mut source, "SET later 1");
    run(&mut copy, "SELECT 3\nSET switched over");
    until("it has arrived", || copy.run("EXISTS later") == ":1");

    drop(cluster);
    let _cluster = sandbox.start("up");
    run(&mut source, "FLUSHALL");
    assert_eq!(follower.wait().code(), Some(4));
    sandbox.redis(0).expect("SELECT 3 => +OK\nGET switched => over");
}
