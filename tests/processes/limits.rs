//! Input beyond the limits.

use std::io::Write;

use crate::support::{Redis, Sandbox, Server, assert_has, encode, http, until};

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
        assert!(held.parse::<usize>().unwrap() < 1 << 20, "{held}");
        info.contains("connected_clients:1\r")
    });
    until_reported(&sandbox, &cluster, &deaf, "max_output", "limits.max_output");
}

#[test]
fn a_client_that_is_dropped_before_its_login_is_reported_with_the_cause() {
    let sandbox = Sandbox::new();
    let settings =
        [("DSTORE_PASSWORD", "a-long-enough-password"), ("DSTORE_LIMITS_LOGIN_TIME", "2s")];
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
fn when_all_clients_together_hold_too_much_only_small_commands_run() {
    let sandbox = Sandbox::new();
    let _cluster = up_with(&sandbox, &[("MAX_VALUE", "1MiB"), ("MAX_BUFFERED", "2MiB")]);
    let (mut redis, value) = (sandbox.redis(0), "v".repeat(1 << 20));
    assert_eq!(redis.call(&["SET", "big", &value]), "+OK");
    let mut hog = sandbox.redis(0);
    hog.0.get_mut().write_all(encode(&["GET", "big"]).repeat(100).as_bytes()).unwrap();
    until("large replies are refused", || redis.run("GET big").contains("limits.max_buffered"));
    redis.expect("SET small v => +OK\nGET small => v");
    drop(hog);
    until("they work again", || redis.run("GET big") == value);
}
