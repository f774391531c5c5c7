//! Passwords and the other guards, from the outside.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use dstore::{Client, ConnectOptions, Error, Update};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{
    Sandbox, Server, assert_has, encode, exchange, http, outcome_of, signal, until,
};

pub const PASSWORD: &str = "client-secret";
pub const ADMIN_PASSWORD: &str = "the-admins-own-secret";

/// A cluster whose passwords are in the files `password` and `admin-password`.
fn start(sandbox: &Sandbox, line: &str, settings: &[(&str, &str)]) -> Server {
    fs::write(sandbox.path("password"), format!("\u{feff}{PASSWORD}\r\nformer\r\n")).unwrap();
    fs::write(sandbox.path("admin-password"), ADMIN_PASSWORD).unwrap();
    let mut command = sandbox.server(&format!("{line} --password-file password"));
    Server::spawn(command.envs(settings.iter().copied())).ready()
}

#[test]
fn neither_a_note_nor_the_end_of_a_wrapped_secret_is_a_password() {
    let sandbox = Sandbox::new();
    fs::write(sandbox.path("noted"), "# note\nnew\n \n\\#old\n").unwrap();
    let _cluster = sandbox.start("launch --password-file noted");
    let mut redis = sandbox.redis(1);
    for stranger in ["# note", " "] {
        assert_has(&redis.call(&["AUTH", stranger]), "-WRONGPASS");
    }
    redis.expect("AUTH new => +OK\nAUTH #old => +OK");
    sandbox.expect("put k v --password-file noted", 0, "OK");

    let wrapped = format!("{}\nQw==\n", "Zq+7".repeat(19));
    for (text, cause) in [(&*wrapped, "line 2 looks like the rest"), ("new\n#old", "a comment or")]
    {
        fs::write(sandbox.path("unclear"), text).unwrap();
        for line in ["config check --password-file", "status --admin-password-file"] {
            sandbox.expect(&format!("{line} unclear"), 2, cause);
        }
        let (code, said) = outcome_of(sandbox.command("config check").env("DSTORE_PASSWORD", text));
        assert!(code == 2 && said.contains(cause) && !said.contains("Qw=="), "{said}");
    }
}

#[test]
fn another_address_than_loopback_needs_a_password_and_certificates() {
    let sandbox = Sandbox::new();
    fs::write(sandbox.path("password"), PASSWORD).unwrap();
    fs::write(sandbox.path("empty"), "\n").unwrap();
    sandbox.expect("certs a", 0, "made certs/a");
    for verb in ["up", "launch", "node --name a --dir dstore-data --peers 127.0.0.1:1"] {
        for (flags, cause) in [
            (
                "--bind 0.0.0.0",
                "needs a client password (--password-file or DSTORE_PASSWORD) and cert",
            ),
            ("--bind :: --certs certs/a", "needs a client password"),
            ("--bind 0.0.0.0 --password-file password", "needs certificates"),
            ("--bind 0.0.0.0 --password-file empty --certs certs/a", "must have a password"),
            ("--password-file password --admin-password-file password", "too short"),
        ] {
            sandbox.expect(&format!("{verb} --port {} {flags}", sandbox.port), 2, cause);
        }
    }
    let lone =
        format!("node --name a --dir a --peers {} --password-file password", sandbox.address(0));
    sandbox.expect(&lone, 2, "nodes need credentials of their own");
    assert!(!sandbox.path("dstore-data").exists());

    // It goes on to listen, which fails here, so that nothing is ever open to the network.
    let _taken = std::net::TcpListener::bind(("127.0.0.1", sandbox.port)).unwrap();
    for flags in ["--insecure", "--password-file password --certs certs/a"] {
        sandbox.expect(
            &format!("up --port {} --bind 0.0.0.0 {flags}", sandbox.port),
            2,
            "already in use",
        );
    }
}

#[test]
fn a_redis_client_can_do_nothing_before_it_gives_the_password() {
    let sandbox = Sandbox::new();
    let _cluster = start(&sandbox, "up --admin-password-file admin-password", &[]);
    sandbox.redis(0).expect(&format!(
        "SET k v => -NOAUTH Authentication required.
         PING => -NOAUTH...
         INFO => -NOAUTH...
         MULTI => -NOAUTH...
         EVAL return 0 => -NOAUTH...
         HELLO 3 => -NOAUTH HELLO must be called...
         AUTH client => -WRONGPASS...
         AUTH {ADMIN_PASSWORD} => -WRONGPASS...
         AUTH ada {PASSWORD} => -WRONGPASS...
         HELLO 3 AUTH default wrong => -WRONGPASS...
         GET k => -NOAUTH...
         AUTH {PASSWORD} => +OK
         GET k => $-1
         RESET => +RESET
         GET k => -NOAUTH...
         HELLO 3 AUTH default former => %[server redis...
         GET k => _"
    ));
    let large =
        encode(&["AUTH", PASSWORD]) + &encode(&["SET", "k", &"v".repeat(1 << 20)]) + "QUIT\n";
    assert_eq!(exchange(sandbox.port, large), "+OK\r\n".repeat(3));
    for (request, answer) in [
        ("*11\r\n".into(), "unauthenticated multibulk length"),
        ("*2\r\n$4\r\nAUTH\r\n$20000\r\n".into(), "unauthenticated bulk length"),
        ("A".repeat(20_000), "too big inline request"),
    ] {
        assert_has(&exchange(sandbox.port, request), answer);
    }
    let guesses = "AUTH guess\n".repeat(100) + "AUTH " + PASSWORD + "\n";
    let answers = exchange(sandbox.port, guesses);
    assert!(answers.lines().count() == 32 && !answers.contains("OK"), "{answers}");
}

#[test]
fn strangers_are_dropped_in_time_and_cannot_fill_the_node() {
    let sandbox = Sandbox::new();
    let cluster = start(
        &sandbox,
        "up",
        &[("DSTORE_LIMITS_LOGIN_TIME", "60s"), ("DSTORE_LIMITS_MAX_CLIENTS", "3")],
    );
    let mut strangers = [(); 3].map(|()| sandbox.redis(0));
    strangers.iter_mut().for_each(|stranger| stranger.expect("PING => -NOAUTH..."));
    sandbox.redis(0).expect(&format!("AUTH {PASSWORD} => +OK"));
    assert_eq!(strangers[0].try_call(&["PING"]), None);
    drop(cluster);

    let _cluster = start(&sandbox, "up", &[("DSTORE_LIMITS_LOGIN_TIME", "3s")]);
    let mut member = sandbox.redis(0);
    member.expect(&format!("AUTH {PASSWORD} => +OK"));
    std::thread::scope(|scope| {
        for port in [0, 10_000, 11_000].map(|offset| sandbox.port + offset) {
            scope.spawn(move || assert_eq!(exchange(port, ""), ""));
        }
    });
    member.expect("PING => +PONG");
}

/// The answers of a bridge to `requests`, as text, for as long as it gives any.
pub fn ask_bridge(stream: &mut (impl Read + Write), requests: &[Value]) -> Vec<String> {
    let ask = |(id, request): (usize, &Value)| {
        let body = [rmp_serde::to_vec(&id).unwrap(), rmp_serde::to_vec(request).unwrap()].concat();
        stream.write_all(&[&(body.len() as u32).to_be_bytes(), &body[..]].concat()).ok()?;
        let mut length = [0; 4];
        stream.read_exact(&mut length).ok()?;
        let mut reply = vec![0; u32::from_be_bytes(length) as usize];
        stream.read_exact(&mut reply).ok()?;
        Some(rmpv::decode::read_value(&mut &reply[1..]).unwrap().to_string())
    };
    requests.iter().enumerate().map_while(ask).collect()
}

pub fn hello() -> Value {
    json!({"Hello": {"oldest": 1, "newest": 1}})
}

#[test]
fn the_client_password_reads_and_writes_but_grants_no_admin_request() {
    let mut sandbox = Sandbox::new();
    let faults = [("DSTORE_RECOVERY_ALLOW_FAULTS", "true")];
    let _cluster = start(&sandbox, "launch --admin-password-file admin-password", &faults);
    for line in ["status", "get k", "backup file"] {
        sandbox.expect(line, 2, "it needs a password");
    }
    sandbox.variables = vec![("DSTORE_PASSWORD", "wrong".into())];
    sandbox.expect("put k v", 2, "the password is wrong");
    sandbox.variables = vec![("DSTORE_PASSWORD", PASSWORD.into())];
    sandbox.expect("put k v", 0, "OK");
    for line in [
        "restart node-1",
        "fault node-1 kill",
        "resume node-1",
        "add",
        "remove node-1",
        "rebalance",
        "replace node-1 --with node-2",
        "rebuild node-1 --accept-data-loss",
        "verify",
    ] {
        sandbox.expect(line, 2, "needs the cluster's credentials");
    }

    let brick = || TcpStream::connect(("127.0.0.1", sandbox.port + 11_000)).unwrap();
    let unannounced = ask_bridge(&mut brick(), &[hello(), json!("Ledger")]);
    assert!(
        unannounced.len() == 1 && unannounced[0].contains("needs a password"),
        "{unannounced:?}"
    );
    assert_eq!(ask_bridge(&mut brick(), &[json!("Ledger")]), [""; 0]);
    assert_eq!(exchange(sandbox.port + 11_000, 5000u32.to_be_bytes()), "");
    for request in [
        json!({"SetOffline": true}),
        json!({"Fault": "StallDisk"}),
        json!({"Permit": {"holder": "0000000000000001", "ranges": []}}),
        json!({"Upkeep": ["0000000000000001", {"Condemn": "because"}]}),
        json!({"d": [[0, 0, [], 0], {"Purge": {"key": [0, "k"], "version": [1, 1, 0]}}]}),
    ] {
        let answers = ask_bridge(&mut brick(), &[json!({"Login": PASSWORD}), hello(), request]);
        assert_has(&answers[2], "Denied");
    }
    assert!(sandbox.until_healthy().bricks.iter().all(|brick| brick.restarts == 0));
    sandbox.expect("restart node-1 --admin-password-file admin-password", 0, "serves again");

    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let refused = Client::connect([sandbox.address(0)]).await;
        assert!(matches!(refused, Err(Error::Invalid(why)) if why.contains("needs a password")));
        let options = ConnectOptions::new().password(PASSWORD);
        assert!(!format!("{options:?}").contains(PASSWORD));
        let client = Client::connect_with([sandbox.address(0)], options).await.unwrap();
        assert!(client.compare_and_swap("k", Some("v".into()), None).await.unwrap());
        let both = |_: &[_]| (vec![Update::Put("1".into()), Update::Put("2".into())], ());
        client.transaction(["a", "b"], both).await.unwrap();
        assert_eq!(client.get("b").await.unwrap().unwrap(), "2");
    });
}

#[test]
fn without_an_admin_password_a_launched_cluster_still_heals_and_nobody_is_its_admin() {
    let mut sandbox = Sandbox::new();
    let _cluster = start(&sandbox, "launch", &[]);
    sandbox.variables = vec![("DSTORE_PASSWORD_FILE", "password".into())];
    signal(sandbox.until_healthy().bricks[1].pid.unwrap(), Signal::STOP);
    until("it is restarted", || sandbox.status().bricks[1].restarts == 1);
    sandbox.expect("restart node-2", 2, "needs the cluster's credentials");
}

fn walk(path: &Path, visit: &mut impl FnMut(&Path)) {
    visit(path);
    fs::read_dir(path).into_iter().flatten().for_each(|entry| walk(&entry.unwrap().path(), visit));
}

#[test]
fn no_secret_shows_anywhere_and_the_data_is_for_its_user_alone() {
    let mut sandbox = Sandbox::new();
    fs::create_dir(sandbox.path("dstore-data")).unwrap();
    fs::set_permissions(sandbox.path("dstore-data"), fs::Permissions::from_mode(0o777)).unwrap();
    let settings = [("DSTORE_ADMIN_PASSWORD", ADMIN_PASSWORD), ("DSTORE_LOG", "trace")];
    let cluster = start(&sandbox, "launch", &settings);
    sandbox.variables =
        vec![("DSTORE_ADMIN_PASSWORD", ADMIN_PASSWORD.into()), ("DSTORE_LOG", "trace".into())];
    let mut redis = sandbox.redis(0);
    redis.expect(&format!(
        "AUTH {ADMIN_PASSWORD} => -WRONG...\nAUTH {PASSWORD} => +OK\nSET k v => +OK"
    ));
    let mut shown: Vec<_> =
        ["CONFIG GET *", "INFO", "CLIENT LIST"].map(|line| redis.run(line)).into();
    shown.extend(
        ["restart node-1", "status --json", "events", "node --help", "get --help"]
            .map(|line| sandbox.outcome(line).1),
    );
    shown.push(
        outcome_of(
            &mut sandbox.command(&format!("import redis://:{PASSWORD}@{}", sandbox.address(9))),
        )
        .1,
    );
    for misplaced in ["status --addr rediss://", "restore redis://", "import redis:/"] {
        shown.push(sandbox.outcome(&format!("{misplaced}:{PASSWORD}@{}", sandbox.address(9))).1);
    }
    shown.push(
        http(sandbox.port, "GET /metrics", &[&format!("Authorization: Bearer {PASSWORD}")]).1,
    );
    let pids =
        sandbox.until_healthy().bricks.into_iter().flat_map(|brick| [brick.pid, brick.node_pid]);
    shown.extend(
        pids.map(|pid| fs::read_to_string(format!("/proc/{}/cmdline", pid.unwrap())).unwrap()),
    );
    shown.push(cluster.log());
    drop(cluster);
    walk(&sandbox.path("dstore-data"), &mut |path| {
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o077, 0, "{path:?}");
        shown.extend(fs::read(path).map(|bytes| String::from_utf8_lossy(&bytes).into()));
    });
    assert!(shown.len() > 30);
    for text in shown {
        assert!(!text.contains(PASSWORD) && !text.contains(ADMIN_PASSWORD), "{text:.2000}");
    }
}
