//! `get`, `put`, `del` and `status`.

use std::fs::{self, File};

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
fn simulate_replays_its_seeds() {
    let sandbox = Sandbox::new();
    let first = sandbox.outcome("simulate --seed 40 --runs 4");
    assert_has(&first.1, "4 runs passed");
    assert_eq!(sandbox.outcome("simulate --seed 40 --runs 4"), first);
}
