//! `get`, `put`, `del` and `status`.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use serde_json::{Value, json};

use crate::support::{Sandbox, assert_has, until};

#[test]
fn put_get_and_del_share_their_data_with_redis_clients() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up");
    assert_eq!(sandbox.outcome("put k v --table 2 --ttl 1h"), (0, "OK\n".into()));
    sandbox.redis(0).expect("SET other w => +OK\nSELECT 2 => +OK\nGET k => v\nTTL k => :3...");
    assert_eq!(sandbox.outcome("get other"), (0, "w".into()));
    assert_eq!(sandbox.outcome("del other nope"), (0, "1\n".into()));
    assert_eq!(sandbox.outcome("get other"), (1, "error: there is no key \"other\"\n".into()));
    assert_eq!(sandbox.outcome(&format!("put {} v", "k".repeat(5000))).0, 2);

    let binary: Vec<u8> = (0..=255).collect();
    fs::write(sandbox.path("value"), &binary).unwrap();
    assert!(
        sandbox
            .command("put binary")
            .stdin(File::open(sandbox.path("value")).unwrap())
            .output()
            .unwrap()
            .status
            .success()
    );
    assert_eq!(sandbox.run("get binary").stdout, binary);
}

#[test]
fn status_has_the_documented_fields() {
    let sandbox = Sandbox::new();
    let cluster = sandbox.start("up");
    sandbox.redis(0).expect("SET k v => +OK");
    until("the first brick has the key", || sandbox.until_healthy().bricks[0].keys == 1);
    let status: Value = serde_json::from_str(&sandbox.outcome("status --json").1).unwrap();
    let expected = json!({"name": "node-0", "state": "online", "pid": cluster.pid(), "restarts": 0, "keys": 1,
                          "holdings": [{"rgid": "", "slot": 0}]});
    for (field, value) in expected.as_object().unwrap() {
        assert_eq!(&status["bricks"][0][field], value, "{field}");
    }
    assert_has(&sandbox.outcome("status").1, "node-2  online");
}

#[test]
fn without_a_cluster_they_say_so() {
    let sandbox = Sandbox::new();
    for line in ["status", "get k"] {
        let (code, message) = sandbox.outcome(line);
        assert_eq!(code, 3);
        assert_has(&message, &sandbox.address(0));
        assert_has(&message, "is DStore running there?");
    }
}

#[test]
fn an_empty_variable_is_unset() {
    let mut sandbox = Sandbox::new();
    let _cluster = sandbox.start("up");
    sandbox.variables =
        ["DSTORE_CERTS", "DSTORE_CONFIG", "SSL_CERT_FILE"].map(|name| (name, String::new())).into();
    sandbox.expect("set k v", 0, "OK");
    sandbox.expect("config check", 0, "valid");
    sandbox.expect("import old-redis:6379", 2, "write redis://");
}

#[test]
fn a_client_command_warns_of_a_mistyped_variable() {
    let mut sandbox = Sandbox::new();
    assert!(!sandbox.outcome("get k").1.contains("ignoring"));
    sandbox.variables = vec![("DSTORE_PASWORD", "hunter2".into())];
    let text = sandbox.outcome("get k").1;
    assert!(text.contains("ignoring the variable \"DSTORE_PASWORD\"") && !text.contains("hunter2"));
}

#[test]
fn a_time_to_live_of_nothing_or_of_4_m_is_refused_and_the_key_stays() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up");
    sandbox.expect("put k kept", 0, "OK");
    for (ttl, cause) in [("0s", "gone at once"), ("9us", "gone at once"), ("4M", "or months")] {
        sandbox.expect(&format!("put k lost --ttl {ttl}"), 2, cause);
    }
    sandbox.expect("get k", 0, "kept");
}

#[test]
fn simulate_replays_its_seeds() {
    let sandbox = Sandbox::new();
    let first = sandbox.outcome("simulate --seed 40 --runs 4");
    assert_has(&first.1, "4 runs passed");
    assert_eq!(sandbox.outcome("simulate --seed 40 --runs 4"), first);
}

#[test]
fn scripts_get_json() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up");
    let printed = |line| serde_json::from_slice::<Value>(&sandbox.run(line).stdout).unwrap();
    let mut redis = sandbox.redis(0);
    redis.send("HSET cart apples \"\\xff\"\n");
    assert_eq!(redis.reply().unwrap(), ":1");
    redis.expect("SET k é EX 10000 => +OK");
    assert_eq!(
        printed("get cart --json"),
        json!({"type": "hash", "value": [["apples", {"hex": "ff"}]], "ttl_ms": null})
    );
    let found = printed("get k --json");
    assert!(found["value"] == "é" && found["ttl_ms"].as_u64() > Some(9_000_000), "{found}");
    assert_eq!(printed("restart node-1 --json")["brick"], "node-1");
    let added = printed("add --json");
    assert_eq!([&added["brick"], &added["status"]["bricks"][3]["state"]], ["node-3", "online"]);
    assert_eq!(printed("simulate --runs 2 --json")["runs"], 2);
}

#[test]
fn status_is_watched_through_an_outage_and_until_nobody_reads() {
    let sandbox = Sandbox::new();
    let mut watch =
        sandbox.command("status --watch --json").stdout(Stdio::piped()).spawn().unwrap();
    let lines = BufReader::new(watch.stdout.take().unwrap()).lines().take(100);
    let mut lines = lines.map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
    assert!(lines.next().unwrap()["error"].is_string());
    let _cluster = sandbox.start("up");
    assert!(lines.any(|status| status["healthy"] == true));
    drop(lines);
    assert!(watch.wait().unwrap().success());
}

#[test]
fn the_effective_config_is_checked_and_shown_without_its_secrets() {
    let mut sandbox = Sandbox::new();
    fs::write(sandbox.path("a.toml"), "port = 1\nzone = 'x'\n[limits]\nmax_key = 2048\n").unwrap();
    sandbox.variables = vec![("DSTORE_PASSWORD", "hunter2".into()), ("DSTORE_ZONE", "y".into())];
    let shown = String::from_utf8(sandbox.run("config show a.toml --port 7000").stdout).unwrap();
    for line in [
        "# password is set",
        "port = 7000",
        "zone = \"y\"",
        "max_key = \"2KiB\"",
        "timeout = \"30s\"",
    ] {
        assert_has(&shown, line);
    }
    assert!(
        !shown.contains("hunter2") && !sandbox.outcome("config show --json").1.contains("hunter2")
    );
    fs::write(sandbox.path("b.toml"), &shown).unwrap();
    assert_eq!(sandbox.run("config show b.toml").stdout, shown.as_bytes());
    sandbox.expect(
        "config check b.toml --dir d",
        0,
        "valid; `dstore node` also needs --name --peers",
    );
    for (flags, cause) in [
        ("--bind 0.0.0.0", "needs certificates"),
        ("--certs nowhere", "there is no ca.crt"),
        ("--port 60000", "too high"),
        ("--peers a:1", "credentials of their own"),
    ] {
        sandbox.expect(&format!("config check b.toml {flags}"), 2, cause);
    }
    assert_eq!(sandbox.path("").read_dir().unwrap().count(), 2);
}

#[test]
fn help_has_examples_and_shells_get_completions() {
    let sandbox = Sandbox::new();
    sandbox.expect("fault --help", 0, "Examples:\n  dstore fault node-1 freeze");
    for shell in ["bash", "zsh", "fish"] {
        sandbox.expect(&format!("completions {shell}"), 0, "accept-data-loss");
    }
}

#[test]
fn bench_checks_what_it_reads_through_either_client() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up");
    let through_redis = format!("--redis redis://{}", sandbox.address(0));
    for flags in ["", &through_redis] {
        let bench = format!("bench --keys 50 --clients 4 --duration 1s --timeout 90s {flags}");
        sandbox.expect(&format!("{bench} --no-fill --mix c"), 1, "is missing");
        let output = sandbox.run(&format!("{bench} --mix f --json"));
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert!(
            output.status.success()
                && report["calls"]["read_modify_write"]["count"].as_u64() > Some(0)
        );
        sandbox.expect(&format!("{bench} --no-fill --rate 100"), 0, "0 errors and 0 wrong reads");
        sandbox.redis(0).expect("DBSIZE => :0\nSELECT 15 => +OK\nDBSIZE => :50\nFLUSHDB => +OK");
    }
}
