//! Starting, stopping, and being started wrongly.

use std::fs;
use std::net::TcpListener;
use std::process::Command;

use rustix::process::Signal;

use crate::support::{Sandbox, Server, assert_has, is_running, signal, until};

#[track_caller]
fn assert_refused(command: &mut Command, cause: &str) {
    let output = command.output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(message.starts_with("error: ") && message.lines().count() == 1, "{message}");
    assert_has(&message, cause);
    assert_eq!((output.status.code(), output.stdout.len()), (Some(2), 0));
}

#[test]
fn ctrl_c_and_sigterm_stop_everything() {
    let sandbox = Sandbox::new();
    for (verb, ctrl_c) in [("up", true), ("up", false), ("launch", true), ("launch", false)] {
        let mut cluster = sandbox.start(verb);
        let bricks = sandbox.until_healthy().bricks;
        let _idle_client = sandbox.redis(0);
        if ctrl_c {
            cluster.signal_group(Signal::INT)
        } else {
            signal(cluster.pid(), Signal::TERM)
        }
        assert!(cluster.wait().success());
        assert!(
            bricks
                .iter()
                .flat_map(|brick| [brick.pid, brick.node_pid])
                .all(|pid| !is_running(pid.unwrap()))
        );
    }
}

#[test]
fn no_process_outlives_a_killed_launch() {
    let sandbox = Sandbox::new();
    let cluster = sandbox.start("launch");
    let bricks = sandbox.until_healthy().bricks;
    signal(bricks[0].pid.unwrap(), Signal::STOP);
    signal(cluster.pid(), Signal::KILL);
    until("all are gone", || {
        bricks
            .iter()
            .flat_map(|brick| [brick.pid, brick.node_pid])
            .all(|pid| !is_running(pid.unwrap()))
    });
}

#[test]
fn six_founders_make_two_replica_groups_and_the_directory_remembers_them() {
    let sandbox = Sandbox::new();
    let cluster = sandbox.start("launch --bricks 6");
    sandbox.redis(5).expect("MSET a 1 b 2 c 3 d 4 e 5 => +OK");
    drop(cluster);
    assert_refused(&mut sandbox.server("up --bricks 3"), "holds a cluster of 6 bricks");
    assert_refused(&mut sandbox.server("up --replicas 5"), "founded with 3");
    let _cluster = sandbox.start("up");
    sandbox.redis(0).expect("MGET a b c d e => *[1 2 3 4 5]");
    let holdings = sandbox.until_healthy().bricks.into_iter().flat_map(|brick| brick.holdings);
    let holdings: Vec<_> =
        holdings.map(|holding| format!("{}/{}", holding.rgid, holding.slot)).collect();
    assert_eq!(holdings, ["0/0", "0/1", "0/2", "1/0", "1/1", "1/2"]);
}

#[test]
fn a_taken_port_gets_one_clear_message() {
    let sandbox = Sandbox::new();
    for offset in [0, 1000, 10_000, 11_000] {
        let taken = sandbox.port + offset;
        let _squatter = TcpListener::bind(("127.0.0.1", taken)).unwrap();
        for mut command in [sandbox.server("up"), sandbox.server("launch"), sandbox.node(0)] {
            assert_refused(&mut command, &format!("127.0.0.1:{taken}, the port for"));
        }
    }
    assert_refused(&mut sandbox.command("up --port 60000"), "too high");
}

#[test]
fn a_locked_or_foreign_directory_gets_one_clear_message_and_is_left_alone() {
    let (sandbox, other) = (Sandbox::new(), Sandbox::new());
    let cluster = sandbox.start("up");
    let data = sandbox.path("dstore-data");
    assert_refused(
        other.server("launch").arg("--dir").arg(&data),
        "locked by another DStore process",
    );
    let node = |name: &str, dir: &str| {
        sandbox.command(&format!(
            "node --name {name} --dir {dir} --port {} --peers {}",
            other.port,
            sandbox.address(0)
        ))
    };
    assert_refused(&mut node("node-1", "dstore-data/node-1"), "locked by another DStore process");
    drop(cluster);
    assert_refused(&mut node("stranger", "dstore-data/node-1"), "belongs to the node \"node-1\"");
    assert_refused(&mut node("node-1", "dstore-data"), "holds a whole cluster");
    assert_refused(&mut sandbox.server("up --dir dstore-data/node-1"), "holds a single node");

    fs::create_dir(sandbox.path("photos")).unwrap();
    fs::write(sandbox.path("photos/cat.jpg"), "").unwrap();
    assert_refused(&mut sandbox.server("up --dir photos"), "is not a DStore data directory");
    assert_refused(&mut node("a", "photos"), "cat.jpg");
    assert_refused(&mut node("a", "photos/cat.jpg"), "as a data directory");
    assert_eq!(fs::read_dir(sandbox.path("photos")).unwrap().count(), 1);
}

#[test]
fn a_wrong_setting_gets_one_clear_message_before_anything_is_made() {
    let sandbox = Sandbox::new();
    let configs = [
        ("prot = 1", "line 1 (prot = 1): unknown field `prot`"),
        ("[cluster]\nwrite_threshold = 1", "impossible with 3 replicas"),
        ("[cluster]\nread_threshold = 1", "a read could miss a write"),
        ("[limits]\nmax_value = \"lots\"", "is not a size"),
        ("[brick]\nput_workers = 0", "brick.put_workers is 0; use 1 to 256"),
    ];
    for (text, cause) in configs {
        fs::write(sandbox.path("bad.toml"), text).unwrap();
        assert_refused(&mut sandbox.server("launch --config bad.toml"), cause);
    }
    assert_refused(
        &mut sandbox.server("up --config missing.toml"),
        "cannot read the config missing.toml",
    );
    assert_refused(&mut sandbox.server("up --bricks 2"), "3 replicas need at least 3 bricks");
    assert_refused(&mut sandbox.server("node --name a --dir dstore-data"), "--peers");
    assert!(!sandbox.path("dstore-data").exists());
}

#[test]
fn flags_win_over_variables_and_variables_over_a_file_saved_on_windows() {
    let sandbox = Sandbox::new();
    let text =
        "\u{feff}port = 1\r\ndir = \"from-file\"\r\nbricks = 2\r\n[cluster]\r\nreplicas = 1\r\n";
    fs::write(sandbox.path("my.toml"), text).unwrap();
    let mut launch = sandbox.server("launch --config my.toml");
    let _cluster =
        Server::spawn(launch.env("DSTORE_PORT", "2").env("DSTORE_DIR", "from-variable")).ready();
    let status = sandbox.until_healthy();
    assert_eq!((status.bricks.len(), status.replicas), (2, 1));
    assert!(sandbox.path("from-variable/node-1").exists() && !sandbox.path("from-file").exists());
}

#[test]
fn founders_find_themselves_under_other_names_and_bridge_ports() {
    let sandbox = Sandbox::new();
    let port = sandbox.port;
    let peers =
        format!("localhost:{port},localhost:{},localhost:{}@{}", port + 1, port + 2, port + 5);
    let node = |index| {
        let mut command = sandbox.command(&format!(
            "node --name n{index} --dir n{index} --port {} --peers {peers}",
            port + index
        ));
        Server::spawn(
            command.envs((index == 2).then(|| ("DSTORE_BRIDGE_PORT", (port + 5).to_string()))),
        )
    };
    let _nodes = [0, 1, 2].map(node).map(Server::ready);
    assert_eq!(sandbox.until_healthy().bricks.len(), 3);
    sandbox.redis(2).expect("SET k v => +OK");
}

#[test]
fn the_variables_of_a_kubernetes_service_are_ignored_without_a_word() {
    let mut sandbox = Sandbox::new();
    let service = [
        ("DSTORE_PORT", "tcp://10.0.0.7:6379"),
        ("DSTORE_PORT_6379_TCP", "tcp://10.0.0.7:6379"),
        ("DSTORE_PORT_6379_TCP_ADDR", "10.0.0.7"),
        ("DSTORE_PORT_6379_TCP_PORT", "6379"),
        ("DSTORE_SERVICE_HOST", "10.0.0.7"),
        ("DSTORE_SERVICE_PORT_REDIS", "6379"),
        // Of a second service, named `dstore-http`.
        ("DSTORE_HTTP_PORT", "tcp://10.0.0.8:7379"),
        ("DSTORE_HTTP_SERVICE_PORT", "7379"),
    ];
    sandbox.variables = service.map(|(name, text)| (name, text.into())).into();
    let shown = sandbox.run("config show");
    assert_has(&String::from_utf8_lossy(&shown.stdout), "\nport = 6379\n");
    assert_eq!(String::from_utf8_lossy(&shown.stderr), "");
}

#[test]
fn flags_take_localhost_and_lists_that_end_in_a_comma() {
    let mut sandbox = Sandbox::new();
    let own = sandbox.address(0);
    let _node = sandbox
        .start(&format!("node --name a --dir a --replicas 1 --bind localhost --peers {own},"));
    sandbox.expect(&format!("put k v, --addr={own},"), 0, "OK");
    sandbox.variables = vec![("DSTORE_ADDR", format!("{own}, "))];
    assert_eq!(sandbox.outcome("get k"), (0, "v,".into()));
}

#[test]
fn a_node_that_listens_on_ipv4_says_why_ipv6_peers_will_not_do() {
    let sandbox = Sandbox::new();
    let port = sandbox.port;
    let node = |bind: &str, peer: u16| {
        let line = format!("node --name a --dir a --replicas 1 --insecure --peers [::1]:{peer}");
        sandbox.server(&format!("{line} --bind {bind}"))
    };
    assert_refused(&mut node("0.0.0.0", port + 1), "use --bind ::");
    assert_refused(&mut node("0.0.0.0", port), "use --bind ::");
    assert!(!sandbox.path("a").exists());
    // Some containers have no IPv6 at all.
    if TcpListener::bind("[::1]:0").is_ok() {
        assert_refused(&mut node("127.0.0.1", port), "look for this one at ::1");
        let _node = Server::spawn(&mut node("::", port)).ready();
        sandbox.redis(0).expect("SET k v => +OK");
    }
}
