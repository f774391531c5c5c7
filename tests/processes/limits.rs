//! Input beyond the limits.

use crate::support::{Redis, Sandbox, Server, assert_has, encode, http, until};

const PASSWORD: &str = "a-long-enough-password";

fn up_with(sandbox: &Sandbox, limits: &[(&str, &str)]) -> Server {
    let variables = limits.iter().map(|(name, value)| (format!("DSTORE_LIMITS_{name}"), value));
    Server::spawn(sandbox.server("up").envs(variables)).ready()
}

/// Waits until the log and a counter say that `client` was dropped at `limit`.
#[track_caller]
fn until_reported(sandbox: &Sandbox, cluster: &Server, client: &Redis, limit: &str, words: &str) {
    let address = format!("at {}: ", client.0.get_ref().local_addr().unwrap());
    until(&format!("the log names {limit} and the client"), || {
        cluster.log().lines().any(|line| line.contains(&address) && line.contains(words))
    });
    until("the events name the client", || {
        let events = sandbox.command("events").env("DSTORE_PASSWORD", PASSWORD).output().unwrap();
        String::from_utf8_lossy(&events.stdout).contains(&address)
    });
    let metrics = http(sandbox.port, "GET /metrics", &[]).1;
    let counts = |line: &str| line.contains("redis_dropped_clients_total") && line.contains(limit);
    assert!(metrics.lines().any(counts), "{metrics}");
}

#[test]
fn the_largest_key_and_value_work_and_one_byte_more_is_refused() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("launch");
    let mut redis = sandbox.redis(0);
    let (key, value) = ("k".repeat(4096), "v".repeat(16 << 20));
    assert_eq!(redis.call(&["SET", &key, &value]), "+OK");
    assert_has(&redis.call(&["SET", &format!("{key}k"), "v"]), "limits.max_key");
    assert_has(&redis.call(&["SET", &key, &format!("{value}v")]), "limits.max_value");
    assert_has(&redis.call(&["MSET", "a", "1", &format!("{key}k"), "2"]), "limits.max_key");
    assert!(sandbox.redis(1).call(&["GET", &key]) == value);
    redis.expect("GET a => $-1");
}

#[test]
fn data_from_before_the_limits_were_lowered_can_be_read_and_flushed() {
    let sandbox = Sandbox::new();
    let cluster = sandbox.start("up");
    sandbox.redis(0).expect("MSET a-long-key 1 k a-long-value => +OK");
    drop(cluster);
    let _cluster = up_with(&sandbox, &[("MAX_KEY", "4"), ("MAX_VALUE", "4")]);
    sandbox.redis(0).expect("GET k => a-long-value\nFLUSHDB => +OK\nDBSIZE => :0");
}

#[test]
fn empty_arguments_and_long_patterns_count_against_the_limits() {
    let sandbox = Sandbox::new();
    let _cluster = up_with(&sandbox, &[("MAX_VALUE", "8KiB"), ("MAX_OUTPUT", "8KiB")]);
    let mut redis = sandbox.redis(0);
    assert_has(&redis.run(&format!("MGET{}", " ".repeat(1000))), "limits.max_output");
    for command in ["KEYS", "SCAN 0 MATCH", "CONFIG GET"] {
        assert_has(&redis.run(&format!("{command} {}", "*".repeat(5000))), "the pattern is over");
    }
}

#[test]
fn a_claimed_length_is_refused_before_its_bytes_come() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up");
    let claims = [
        ("*2\r\n$4\r\nECHO\r\n$500000000\r\n", "limits.max_value"),
        ("*2000000000\r\n", "limits.max_arguments"),
        ("*1\r\n$9999999999999\r\n", "Protocol error"),
        ("*1\r\n+x\r\n", "Protocol error"),
    ];
    for (claim, refusal) in claims {
        let mut redis = sandbox.redis(0);
        redis.send(claim);
        assert_has(&redis.reply().unwrap(), refusal);
    }
    sandbox.redis(0).expect("PING => +PONG");
}

#[test]
fn a_client_too_many_is_told_so_until_another_leaves() {
    let sandbox = Sandbox::new();
    let cluster = up_with(&sandbox, &[("MAX_CLIENTS", "2")]);
    let mut admitted = vec![sandbox.redis(0), sandbox.redis(0)];
    admitted.iter_mut().for_each(|redis| redis.expect("PING => +PONG"));
    let mut excess = sandbox.redis(0);
    assert_eq!(excess.reply().unwrap(), "-ERR max number of clients reached");
    until("the log names the limit", || cluster.log().contains("limits.max_clients"));
    admitted.pop();
    until("there is room", || sandbox.redis(0).try_call(&["PING"]).as_deref() == Some("+PONG"));
}

#[test]
fn output_is_bounded_yet_a_client_that_reads_gets_every_reply() {
    let sandbox = Sandbox::new();
    let cluster = up_with(&sandbox, &[("MAX_VALUE", "100KiB"), ("MAX_OUTPUT", "250KiB")]);
    let (mut redis, value) = (sandbox.redis(0), "v".repeat(100 << 10));
    for key in 0..20 {
        assert_eq!(redis.call(&["SET", &key.to_string(), &value]), "+OK");
    }
    assert_has(&redis.run("MGET 1 2 3"), "limits.max_output");
    let requests: String =
        (0..1000).map(|number| encode(&["GET", &(number % 20).to_string()])).collect();
    let mut deaf = sandbox.redis(0);
    deaf.send(&requests);
    redis.send(&requests);
    assert!((0..1000).all(|_| redis.reply().as_ref() == Some(&value)));
    until("the client that does not read is dropped", || {
        let info = redis.run("INFO clients memory");
        let held = info.lines().find_map(|line| line.strip_prefix("mem_clients_normal:")).unwrap();
        assert!(held.parse::<usize>().unwrap() < 2 << 20, "{held}");
        info.contains("connected_clients:1\r")
    });
    until_reported(&sandbox, &cluster, &deaf, "max_output", "limits.max_output");
}

#[test]
fn a_client_that_is_dropped_before_its_login_is_reported_with_the_cause() {
    let sandbox = Sandbox::new();
    let settings = [("DSTORE_PASSWORD", PASSWORD), ("DSTORE_LIMITS_LOGIN_TIME", "2s")];
    let cluster = Server::spawn(sandbox.server("up").envs(settings)).ready();
    let cases = [
        (String::new(), "login_time", "limits.login_time"),
        ("PING\r\n".repeat(40), "login_commands", "too many commands"),
        ("*100\r\n".into(), "protocol", "limits of that protocol"),
    ];
    for (bytes, limit, words) in cases {
        let mut client = sandbox.redis(0);
        client.send(bytes);
        until_reported(&sandbox, &cluster, &client, limit, words);
    }
}

#[test]
fn a_client_that_stalls_holds_up_only_large_commands_and_only_until_it_is_dropped() {
    let sandbox = Sandbox::new();
    let cluster = up_with(&sandbox, &[("MAX_VALUE", "1MiB"), ("MAX_BUFFERED", "2MiB")]);
    let (mut redis, value) = (sandbox.redis(0), "v".repeat(1 << 20));
    assert_eq!(redis.call(&["SET", "big", &value]), "+OK");
    let (mut deaf, mut mute) = (sandbox.redis(0), sandbox.redis(0));
    mute.send(&encode(&["SET", "big", &value])[..1000]);
    until("the one that stops sending has its room", || held_bytes(&mut redis) >= 1 << 20);
    deaf.send(encode(&["GET", "big"]).repeat(100));
    redis.expect("SET small v => +OK\nGET small => v");
    let mut writer = sandbox.redis(0);
    std::thread::scope(|scope| {
        scope.spawn(|| assert_eq!(writer.call(&["SET", "other", &value]), "+OK"));
        until("the one that does not read is dropped", || {
            assert!(redis.run("GET big") == value);
            cluster.log().contains(&format!("{}: ", deaf.0.get_ref().local_addr().unwrap()))
        });
    });
    for client in [deaf, mute] {
        until_reported(&sandbox, &cluster, &client, "max_buffered", "limits.max_buffered");
    }
}

#[test]
fn the_writes_of_a_client_that_has_gone_run_and_its_reads_do_not() {
    let sandbox = Sandbox::new();
    let _cluster = up_with(&sandbox, &[("MAX_OUTPUT", "20MiB")]);
    let (mut redis, mut gone) = (sandbox.redis(0), sandbox.redis(0));
    assert_eq!(redis.call(&["SET", "k", &"v".repeat(1 << 20)]), "+OK");
    gone.send("GET k\n".repeat(2000) + "SET last 1\n");
    drop(gone);
    let mut polls = 0;
    until("the last has run", || {
        polls += 1;
        redis.run("GET last") == "1"
    });
    let traffic = || sandbox.status().bricks.remove(0).traffic;
    until("the status has caught up", || traffic().put.ok == 2);
    // Not even the 256 that had been started all run.
    assert!(traffic().get.ok < 128 + polls, "{:?}", traffic());
}

/// What the gateway holds for all its clients.
fn held_bytes(redis: &mut Redis) -> usize {
    let info = redis.run("INFO memory");
    info.lines().find_map(|line| line.strip_prefix("mem_clients_normal:")).unwrap().parse().unwrap()
}

const CROWD: usize = 60;
const CROWD_LIMITS: [(&str, &str); 2] = [("MAX_VALUE", "1MiB"), ("MAX_BUFFERED", "8MiB")];

/// Has a crowd of clients `work` at once. Requires that the gateway keeps to `limits.max_buffered`
/// meanwhile, and holds next to nothing afterwards.
fn crowd(sandbox: &Sandbox, work: impl Fn(usize, &mut Redis) + Sync) {
    let (mut observer, work) = (sandbox.redis(0), &work);
    let clients: Vec<_> = (0..CROWD).map(|_| sandbox.redis(0)).collect();
    std::thread::scope(|scope| {
        let start = |(number, mut redis)| scope.spawn(move || work(number, &mut redis));
        let threads: Vec<_> = clients.into_iter().enumerate().map(start).collect();
        until("the crowd is served", || {
            let held = held_bytes(&mut observer);
            assert!(held <= 8 << 20, "{held}");
            threads.iter().all(|thread| thread.is_finished())
        });
    });
    until("all memory is given back", || held_bytes(&mut observer) < 8 << 10);
}

#[test]
fn a_crowd_that_writes_and_reads_large_values_waits_its_turn() {
    let sandbox = Sandbox::new();
    let cluster = up_with(&sandbox, &CROWD_LIMITS);
    let value = |number: usize| format!("{number:04}").repeat(128 << 10);
    crowd(&sandbox, |number, redis| {
        assert_eq!(redis.call(&["SET", &number.to_string(), &value(number)]), "+OK");
    });
    // A new gateway knows no sizes.
    drop(cluster);
    let _cluster = up_with(&sandbox, &CROWD_LIMITS);
    crowd(&sandbox, |number, redis| {
        let (key, value) = (number.to_string(), value(number));
        let commands: [&[&str]; 5] = [
            &["GET", &key],
            &["GET", "0"],
            &["MGET", &key, &key],
            &["GETEX", &key],
            &["GET", &key],
        ];
        redis.send(commands.map(encode).concat());
        let first = "0000".repeat(128 << 10);
        for expected in [&value, &first, &format!("*[{value} {value}]"), &value, &value] {
            let reply = redis.reply().unwrap();
            assert!(reply == *expected, "{:.200}", reply);
        }
    });
}

#[test]
fn a_crowd_of_small_commands_on_large_values_waits_its_turn() {
    let sandbox = Sandbox::new();
    let _cluster = up_with(&sandbox, &CROWD_LIMITS);
    for first in (0..20_000).step_by(1000) {
        let fields: String =
            (first..first + 1000).map(|number| format!(" field:{number} value")).collect();
        sandbox.redis(0).expect(&format!("HSET hash{fields} => :1000"));
    }
    crowd(&sandbox, |number, redis| {
        redis.expect(&format!(
            "HINCRBY hash count 1 => :...
             HGET hash field:{number} => value
             HKEYS hash => *[field:...
             SETRANGE {number} 500000 x => :500001
             MULTI => +OK
             GET {number} => +QUEUED
             DEL {number} => +QUEUED
             EXEC => *[\0\0..."
        ));
    });
    sandbox.redis(0).expect(&format!("HGET hash count => {CROWD}"));
}

#[test]
fn a_script_that_outgrows_its_trial_runs_again_and_counts_once() {
    let sandbox = Sandbox::new();
    let _cluster = up_with(&sandbox, &[("SCRIPT_TIME", "20s")]);
    let mut redis = sandbox.redis(0);
    for (script, reply) in [
        ("redis.call('incr', KEYS[1]) return #string.rep('x', 3e6)", ":3000000"),
        ("return redis.call('incr', KEYS[1])", ":2"),
        ("return redis.pcall('setrange', KEYS[1], 2e6, 'x')", ":2000001"),
        ("return #redis.call('get', KEYS[1])", ":2000001"),
    ] {
        assert_eq!(redis.call(&["EVAL", script, "1", "k"]), reply);
    }
}

#[test]
fn what_can_never_fit_in_memory_is_refused_at_once() {
    let sandbox = Sandbox::new();
    let _cluster = up_with(&sandbox, &CROWD_LIMITS);
    let mut redis = sandbox.redis(0);
    redis.expect("SETRANGE k 1000000 x => :1000001");
    for command in [format!("MGET{}", " k".repeat(9)), format!("DEL{}", " k".repeat(30_000))] {
        let reply = redis.run(&command);
        assert!(
            reply.starts_with("-UNSUPPORTED") && reply.contains("limits.max_buffered"),
            "{reply:.200}"
        );
    }
    redis.expect("STRLEN k => :1000001");
}
