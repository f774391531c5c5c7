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
fn transactions_are_atomic_on_one_key_and_honest_about_several() {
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
         SET a 4 => +QUEUED
         SET b 4 => +QUEUED
         EXEC => -EXECABORT DStore can WATCH only the one key...
         MULTI => +OK
         MGET a b => +QUEUED
         HSET b f v => +QUEUED
         DBSIZE => +QUEUED
         SCAN 0 COUNT 100 TYPE hash => +QUEUED
         EXEC => *[*[3 $-1] :1 :2 *[0 *[b]]]
         MEMORY USAGE b => :68
         LPUSH l x => -UNSUPPORTED LPUSH is not supported: DStore has no lists...
         RENAME a c => -UNSUPPORTED RENAME is not supported...",
    );
    drop(cluster);
    let _cluster =
        Server::spawn(sandbox.server("up").env("DSTORE_LIMITS_STRICT_TRANSACTIONS", "true"))
            .ready();
    sandbox.redis(0).expect(
        "MULTI => +OK
         DEL a b => +QUEUED
         EXEC => -EXECABORT a transaction on several keys is not atomic...
         HGETALL b => *[f v]",
    );
}

#[test]
fn a_script_is_held_to_its_key_its_time_and_its_memory() {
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
        ("return redis.call('get', 'other')", "only the one key that it declares"),
        ("return redis.call('keys', '*')", "cannot use KEYS"),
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
        ("return string.find('a', string.rep('a?', 1e5))", "a pattern of over 1 KiB"),
    ];
    for (script, why) in refusals {
        assert_has(&redis.call(&["EVAL", script, "1", "k"]), why);
    }
    assert_has(&redis.call(&["EVAL", "return 1", "2", "k", "other"]), "declares several");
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
