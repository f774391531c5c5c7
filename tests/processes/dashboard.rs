//! The dashboard's API and its guards, the demo, and the page in a browser.

use std::process::Command;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::security::{ADMIN_PASSWORD, PASSWORD};
use crate::support::{
    Load, Sandbox, Server, assert_has, exchange, http, in_project, output_of, signal, until,
};

impl Sandbox {
    fn api(&self, line: &str, headers: &[&str]) -> (u16, Value) {
        let (code, body) = http(self.port, line, headers);
        (code, serde_json::from_str(&body).unwrap_or_default())
    }

    fn look(&self, path: &str) -> Value {
        let (code, body) = self.api(&format!("GET /api/{path}"), &[]);
        assert_eq!(code, 200, "{body}");
        body
    }

    fn act(&self, path: &str, headers: &[&str]) {
        until("it is done", || match self.api(&format!("POST /api/{path}"), headers) {
            (code @ (200 | 409), _) => code == 200,
            other => panic!("{other:?}"),
        });
    }
}

/// The paths of all fields.
fn fields(value: &Value) -> Vec<String> {
    match value {
        Value::Object(map) => (map.iter())
            .flat_map(|(name, value)| {
                fields(value).into_iter().map(move |rest| format!("{name}/{rest}"))
            })
            .collect(),
        Value::Array(items) => {
            items.iter().take(1).flat_map(fields).chain([String::new()]).collect()
        }
        _ => vec![String::new()],
    }
}

#[test]
fn the_api_gives_what_the_commands_give_and_the_docs_name_its_fields() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("launch");
    sandbox.until_healthy();
    let mut load = Load::of(4, sandbox.port + 1);
    let has = |test: &dyn Fn(&Value) -> bool| {
        sandbox.look("history").as_array().unwrap().iter().any(test)
    };
    until("the brick is watched", || {
        has(&|point| point["requests"]["node-2"].as_f64() > Some(0.0))
    });
    sandbox.act("bricks/node-2/restart", &[]);
    until("the outage shows", || {
        has(&|point| point["out"].as_array().unwrap().contains(&json!("node-2")))
    });
    until("another node's calls show", || {
        has(&|point| point["writes"].as_f64() > Some(0.0) && point["p99_ms"].is_f64())
    });
    assert_eq!(load.stop(), [""; 0]);

    let mut redis = sandbox.redis(0);
    redis.expect(
        "CLIENT SETNAME <shop> => +OK\nCONFIG SET slowlog-log-slower-than 0 => +OK\nMSET a secret b 2 => +OK",
    );
    let clients = sandbox.look("clients");
    assert_eq!(
        [&clients["groups"][0]["name"], &clients["slow_commands"][0]["command"]],
        ["<shop>", "MSET"]
    );
    assert!(!clients.to_string().contains("secret"));
    until("the steward and the client show", || {
        let status = sandbox.status();
        status.steward.is_some() && status.bricks[0].clients == 1
    });

    let printed = |line| serde_json::from_slice::<Value>(&sandbox.run(line).stdout).unwrap();
    let status = sandbox.look("status");
    assert_eq!(fields(&status), fields(&printed("status --json")));
    assert_eq!(status["bricks"][2]["restart_causes"], json!({"operator": 1}));
    assert_eq!(status["bricks"][2]["http_port"], sandbox.port + 1002);
    until("the events are the same", || sandbox.look("events") == printed("events --json"));
    assert_eq!(sandbox.look(&format!("history?after_ms={}", u64::MAX)), json!([]));
    let docs = ["running", "monitoring"]
        .map(|page| std::fs::read_to_string(in_project(&format!("docs/{page}.md"))).unwrap())
        .concat();
    for object in
        [&status, &status["bricks"][0], &sandbox.look("node"), &sandbox.look("history")[0]]
    {
        for name in object.as_object().unwrap().keys() {
            assert!(
                ["`", "."].iter().any(|before| docs.contains(&format!("{before}{name}`")))
                    || name == "bricks",
                "{name}"
            );
        }
    }

    for (line, code, why) in [
        ("POST /api/bricks/node-1/kill", 400, "does not allow faults"),
        ("POST /api/bricks/%3Cb%3E/restart", 400, "there is no such brick"),
        ("POST /api/bricks/node-1/explode", 404, "the actions are"),
        ("GET /api/history?after_ms=x", 400, "Unix time"),
    ] {
        let (found, body) = sandbox.api(line, &[]);
        assert!(
            found == code && body["error"].as_str().unwrap().contains(why),
            "{line}: {found} {body}"
        );
    }
    signal(status["bricks"][1]["node_pid"].as_u64().unwrap() as u32, Signal::KILL);
    until("it asks for a person", || {
        sandbox.look("status")["needs_person"]
            .to_string()
            .contains("node-1: its node does not answer")
    });
    sandbox.expect("status", 0, "Needs a person:\nnode-1");
}

#[test]
fn no_other_site_can_act_or_look() {
    let mut sandbox = Sandbox::new();
    sandbox.variables = vec![("DSTORE_HTTP_HOSTS", "store.example".into())];
    let _cluster = sandbox.start("up");
    let neighbour = format!("Origin: http://127.0.0.1:{}", sandbox.port);
    for headers in [
        &["Origin: https://other.example"][..],
        &["Origin: null"],
        &[&neighbour],
        &["Sec-Fetch-Site: cross-site"],
        &["Sec-Fetch-Site: same-site", "Origin: http://store.example:81"],
        &["Host: other.example", "Origin: http://other.example", "Sec-Fetch-Site: same-origin"],
        &["Host: 127.0.0.1.other.example:7379"],
    ] {
        for line in ["POST /api/bricks/node-1/kill", "POST /api/bricks"] {
            assert_eq!(sandbox.api(line, headers).0, 403, "{headers:?}");
        }
    }
    assert_eq!(sandbox.api("GET /api/status", &["Host: other.example"]).0, 403);
    assert_eq!(sandbox.api("GET /api/bricks/node-1/kill", &[]).0, 405);
    assert_eq!(
        sandbox
            .look("events")
            .as_array()
            .unwrap()
            .iter()
            .filter(|event| event["kind"] == "fault")
            .count(),
        0
    );
    let page = exchange(sandbox.port + 1000, "GET / HTTP/1.0\r\n\r\n");
    assert!(
        page.contains("frame-ancestors 'none'") && !page.contains("access-control-allow"),
        "{page}"
    );

    sandbox.act("bricks/node-1/clear", &["Host: [::1]:7379", "Origin: http://[::1]:7379"]);
    sandbox.act(
        "bricks/node-1/clear",
        &["Origin: https://store.example", "Sec-Fetch-Site: same-origin"],
    );
    sandbox.act("bricks/node-1/clear", &["Host: store.example"]);
}

#[test]
fn looking_needs_a_password_and_acting_the_admins_wherever_one_is_set() {
    let [client, admin] =
        [PASSWORD, ADMIN_PASSWORD].map(|password| format!("Authorization: Bearer {password}"));
    let (password, admin_password) =
        (("DSTORE_PASSWORD", PASSWORD), ("DSTORE_ADMIN_PASSWORD", ADMIN_PASSWORD));
    // For nobody, a client and an admin: the codes of a look and of an action.
    for (settings, expected) in [
        (&[password, admin_password][..], [(401, 401), (200, 401), (200, 200)]),
        (&[password], [(401, 403), (200, 403), (401, 403)]),
        (&[admin_password], [(200, 401), (401, 401), (200, 200)]),
        (&[("DSTORE_CERTS", "certs/a")], [(200, 403); 3]),
    ] {
        let sandbox = Sandbox::new();
        sandbox.expect("certs a", 0, "made");
        let _cluster = Server::spawn(sandbox.server("up").envs(settings.iter().copied())).ready();
        let codes = [&[][..], &[client.as_str()], &[admin.as_str()]].map(|headers| {
            (
                sandbox.api("GET /api/status", headers).0,
                sandbox.api("POST /api/bricks/node-0/resume", headers).0,
            )
        });
        assert_eq!(codes, expected, "{settings:?}");
    }
}

#[test]
fn the_demo_counts_truly_and_leaves_nothing_behind() {
    let sandbox = Sandbox::new();
    let mut cluster = Server::spawn(sandbox.server("up --demo").env("TMPDIR", sandbox.path("")));
    assert_has(&cluster.line(), &format!("http://127.0.0.1:{}", sandbox.port + 1000));
    let count = |name: &str| sandbox.look("node")["demo"][name].as_u64().unwrap();
    sandbox.act("bricks/node-1/kill", &[]);
    sandbox.act("bricks", &[]);
    until("it has grown", || sandbox.until_healthy().bricks.len() == 4);
    until("writes are read back", || count("read_back") > 200);
    assert_eq!((count("failed"), count("lost")), (0, 0));
    sandbox.redis(0).expect("FLUSHALL => +OK");
    until("the loss is noticed", || count("lost") > 0);
    assert_eq!(sandbox.path("").read_dir().unwrap().count(), 1);
    cluster.signal_group(Signal::INT);
    assert_has(&cluster.line(), "acknowledged writes read back");
    assert!(cluster.wait().success());
    assert_eq!(sandbox.path("").read_dir().unwrap().count(), 0);
}

#[test]
#[ignore = "SKIPPED: needs Chromium, its driver and python3 with selenium; .ci/run runs it"]
fn the_page_works_in_a_browser() {
    let (mut demo, mut secured) = (Sandbox::new(), Sandbox::new());
    demo.variables =
        vec![("DSTORE_BACKUP_DIR", "backups".into()), ("DSTORE_LIMITS_SLOW_COMMAND", "2ms".into())];
    let first = Server::spawn(demo.server("up --demo").env("TMPDIR", demo.path(""))).ready();
    secured.variables = vec![
        ("DSTORE_PASSWORD", "pässword".into()),
        ("DSTORE_ADMIN_PASSWORD", ADMIN_PASSWORD.into()),
    ];
    let _second = secured.start("launch");
    let node = secured.until_healthy().bricks[0].node_pid.unwrap();
    let mut browser = Command::new("python3");
    browser.arg(in_project("tests/browser.py")).env("TMPDIR", secured.path(""));
    browser.args(
        [(demo.port + 1000).into(), first.pid(), (secured.port + 1000).into(), node]
            .map(|number| number.to_string()),
    );
    assert_has(&output_of(browser.args(["pässword", ADMIN_PASSWORD])), "all passed");
}
