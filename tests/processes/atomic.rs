//! Atomic commands, transactions and scripts, through real nodes.

use rustix::process::Signal;

use crate::support::{Sandbox, Server, assert_has, encode, signal};

#[test]
fn increments_through_three_nodes_add_up_while_bricks_are_killed() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("launch");
    std::thread::scope(|scope| {
        for client in 0..32 {
            let mut redis = sandbox.redis(client % 3);
            scope.spawn(move || (0..60).for_each(|_| redis.expect("INCR n => :...")));
        }
        for index in 0..3 {
            signal(sandbox.until_healthy().bricks[index].pid.unwrap(), Signal::KILL);
            crate::support::until("it is back", || sandbox.status().bricks[index].restarts > 0);
        }
    });
    sandbox.redis(1).expect("GET n => 1920");
    let deletes = [0, 1, 2].map(|node| {
        let mut redis = sandbox.redis(node);
        redis.send(encode(&["DEL", "n"]));
        redis
    });
    assert_eq!(
        deletes
            .map(|mut redis| redis.reply().unwrap())
            .iter()
            .filter(|reply| *reply == ":1")
            .count(),
        1
    );
}

#[test]
fn a_transaction_runs_unless_a_watched_key_has_changed() {
    let sandbox = Sandbox::new();
    let cluster = sandbox.start("up");
    let (mut redis, mut other) = (sandbox.redis(0), sandbox.redis(0));
    redis.expect(
        "SET a 1 IFEQ 0 => $-1
         SET a 1 NX => +OK
         SET a 2 IFEQ 1 GET => 1
         WATCH a => +OK",
    );
    other.expect("SET a 2 => +OK");
    redis.expect(
        "MULTI => +OK
         INCR a => +QUEUED
         EXEC => *-1
         WATCH a => +OK
         MULTI => +OK
         INCR a => +QUEUED
         HSET a f v => +QUEUED
         EXEC => *[:3 -WRONGTYPE Operation against a key holding the wrong kind of value]
         WATCH a => +OK
         MULTI => +OK
         SET c 4 => +QUEUED
         DEL c d => +QUEUED
         EXEC => *[+OK :1]
         MULTI => +OK
         MGET a b => +QUEUED
         HSET b f v => +QUEUED
         DBSIZE => +QUEUED
         SCAN 0 COUNT 100 TYPE hash => +QUEUED
         EXEC => *[*[3 $-1] :1 :2 *[0 *[b]]]
         MEMORY USAGE b => :68",
    );
    drop(cluster);
    let _cluster =
        Server::spawn(sandbox.server("up").env("DSTORE_LIMITS_STRICT_TRANSACTIONS", "true"))
            .ready();
    sandbox.redis(0).expect(
        "MULTI => +OK
         DEL a b => +QUEUED
         FLUSHDB => +QUEUED
         EXEC => -EXECABORT the transaction would not be atomic...
         HGETALL b => *[f v]",
    );
}

#[test]
fn a_script_is_held_to_its_sandbox_its_time_and_its_memory() {
    let sandbox = Sandbox::new();
    let mut server = sandbox.server("up");
    let _cluster = Server::spawn(
        server.env("DSTORE_LIMITS_SCRIPT_TIME", "2s").env("DSTORE_LIMITS_SCRIPT_MEMORY", "4MiB"),
    )
    .ready();
    let mut looping = [
        "while true do end",
        "while true do pcall(function() while true do end end) end",
        "xpcall(error, function() while true do end end)",
    ]
    .map(|endless| {
        let mut redis = sandbox.redis(0);
        redis.send(encode(&[
            "EVAL",
            &format!("redis.call('set', KEYS[1], 1) {endless}"),
            "1",
            endless,
        ]));
        (redis, endless)
    });
    let mut redis = sandbox.redis(0);
    let refusals = [
        ("return io", "nonexistent global variable 'io'"),
        ("return os", "nonexistent global variable 'os'"),
        ("return loadstring", "cannot use loadstring"),
        ("return string.dump(error)", "cannot use string.dump"),
        ("\x1bLuaQ", "Error compiling script"),
        ("return redis.call('randomkey')", "cannot use RANDOMKEY"),
        ("return redis.call('multi')", "not allowed from script"),
        ("return string.rep('x', 1e8)", "limits.script_memory"),
        (
            "local t, s = {}, string.rep('x', 1e6) for i = 1, 99 do t[i] = s end return t",
            "limits.script_memory",
        ),
        (
            "return pcall(cjson.decode, '[' .. string.rep('[],', 1e5) .. '1]')",
            "limits.script_memory",
        ),
        ("local t = {} t[1] = t return cjson.encode(t)", "excessive nesting"),
        ("return cmsgpack.unpack(('\\145'):rep(1e5))", "excessive nesting"),
        ("return cjson.decode(('['):rep(1e5))", "excessive nesting"),
        ("return cmsgpack.unpack(('\\144'):rep(1e5))", "too many return values"),
        ("return struct.unpack(('c1'):rep(1e5), ('x'):rep(1e5))", "too many results"),
        (
            "local t = {('x'):rep(1e6)} for i = 1, 15 do t = {t, t} end return cmsgpack.pack(t)",
            "limits.script_memory",
        ),
        (
            "local t, s = {}, ('x'):rep(1e6) for i = 1, 999 do t[i] = s end return struct.pack(('s'):rep(999), unpack(t))",
            "limits.script_memory",
        ),
        ("return string.find('a', string.rep('a?', 1e5))", "a pattern of over 1 KiB"),
    ];
    for (script, why) in refusals {
        assert_has(&redis.call(&["EVAL", script, "1", "k"]), why);
    }
    for (waiting, key) in &mut looping {
        assert_has(&waiting.reply().unwrap(), "limits.script_time");
        assert_eq!(redis.call(&["GET", key]), "$-1");
    }
    assert_eq!(
        redis.call(&["EVAL", "for i = 1, 99 do string.rep('', 2^31-1) end return 1", "0"]),
        ":1"
    );
    let many: Vec<_> = ["EVAL", "return #ARGV", "0"].into_iter().chain(["x"; 9000]).collect();
    assert_eq!(redis.call(&many), ":9000");
    let digest = redis.call(&["SCRIPT", "LOAD", "return 7"]);
    redis.expect(&format!(
        "EVALSHA {digest} 0 => :7\n SCRIPT FLUSH => +OK\n EVALSHA {digest} 0 => -NOSCRIPT..."
    ));
}

#[test]
fn a_node_that_has_just_started_runs_a_script_that_another_has_loaded() {
    let sandbox = Sandbox::new();
    let mut nodes = sandbox.three_nodes();
    sandbox.until_healthy();
    let digest = sandbox.redis(0).call(&["SCRIPT", "LOAD", "return 7"]);
    nodes.truncate(2);
    nodes.push(crate::support::Server::spawn(&mut sandbox.node(2)).ready());
    sandbox.redis(2).expect(&format!("EVALSHA {digest} 0 => :7"));
}
