//! Redis clients find another node by themselves: as of a Sentinel, as of a cluster, or through HAProxy.

mod hosts;
mod questions;
mod writers;

use std::process::Command;

use rustix::process::Signal;

use self::hosts::Hosts;
use self::writers::Writers;
use crate::support::{
    Redis, Sandbox, Server, assert_has, freeze, in_project, output_of, signal, until,
};

const PROGRAMS: &str =
    "py/sentinel py/cluster rb/sentinel php/phpredis php/predis-sentinel php/predis-cluster";

fn addresses(sandbox: &Sandbox) -> Vec<String> {
    (0..3).map(|node| sandbox.address(node)).collect()
}

/// Waits until every node lists all three.
fn until_all_listed(mut connect: impl FnMut(u16) -> Redis) {
    until("all are listed", || {
        (0..3).all(|node| connect(node).run("CLUSTER NODES").lines().count() == 3)
    });
}

fn restart(sandbox: &Sandbox, nodes: &mut [Server], index: u16) {
    nodes[usize::from(index)].wait();
    nodes[usize::from(index)] = Server::spawn(&mut sandbox.node(index)).ready();
    sandbox.until_healthy();
    until_all_listed(|node| sandbox.redis(node));
}

/// Stops and starts each node in turn, which must fail no write. Then kills each in turn.
fn survive_upgrade_and_kills(start: impl FnOnce(&Sandbox) -> Writers) {
    let sandbox = Sandbox::new();
    let mut nodes = sandbox.three_nodes();
    until_all_listed(|node| sandbox.redis(node));
    let mut writers = start(&sandbox);
    writers.until_working();
    for how in [Signal::TERM, Signal::KILL] {
        for index in 0..3 {
            signal(nodes[usize::from(index)].pid(), how);
            nodes[usize::from(index)].wait();
            writers.until_working();
            restart(&sandbox, &mut nodes, index);
        }
        assert!(how == Signal::KILL || writers.errors().is_empty(), "{:?}", writers.errors());
    }
    let mut reader = sandbox.redis(0);
    writers.check(|key| reader.call(&["GET", key]));
}

#[test]
fn redis_rs_rides_over_a_rolling_upgrade_and_over_kills() {
    survive_upgrade_and_kills(|sandbox| Writers::in_rust(&addresses(sandbox)));
}

#[test]
#[ignore = "SKIPPED: needs redis-py, ruby-redis, php-redis and php-predis; .ci/run runs it"]
fn other_clients_ride_over_a_rolling_upgrade_and_over_kills() {
    survive_upgrade_and_kills(|sandbox| Writers::outside(PROGRAMS, &addresses(sandbox), &[]));
}

#[test]
#[ignore = "SKIPPED: needs redis-py, ruby-redis, php-redis and php-predis; .ci/run runs it"]
fn clients_leave_a_frozen_node() {
    let sandbox = Sandbox::new();
    let nodes = sandbox.three_nodes();
    until_all_listed(|node| sandbox.redis(node));
    // redis-rs gives its questions to sentinels no time-out, so the frozen node must not be its first.
    let in_rust = Writers::in_rust(&addresses(&sandbox)[1..]);
    let mut writers = Writers::outside(PROGRAMS, &addresses(&sandbox), &[]).and(in_rust);
    writers.until_working();
    freeze(nodes[0].pid());
    writers.until_working();
    let mut reader = sandbox.redis(1);
    writers.check(|key| reader.call(&["GET", key]));
}

/// Three nodes with a password and certificates, each in a namespace.
fn secured_nodes(sandbox: &mut Sandbox, hosts: &Hosts) -> (Vec<Server>, Vec<String>) {
    let nodes: Vec<_> = (0..3).map(|host| format!("{}:6379", hosts.address(host))).collect();
    sandbox.expect(
        &format!("certs {} {} {}", hosts.address(0), hosts.address(1), hosts.address(2)),
        0,
        "",
    );
    sandbox
        .variables
        .extend([("DSTORE_PASSWORD", "sesame".into()), ("DSTORE_CLIENT_TIMEOUT", "1s".into())]);
    let start = |host| {
        let (peers, own) = (nodes.join(","), hosts.address(host));
        let line = format!(
            "node --name n{host} --dir n{host} --bind 0.0.0.0 --peers {peers} --certs certs/{own}"
        );
        Server::spawn(&mut hosts.on(host, &sandbox.command(&line)))
    };
    ([0, 1, 2].map(start).map(Server::ready).into(), nodes)
}

#[test]
#[ignore = "SKIPPED: needs root, iproute2, redis-py, ruby-redis, php-redis and php-predis; .ci/run runs it"]
fn clients_with_a_password_leave_each_node_that_is_cut_off_from_its_peers() {
    let mut sandbox = Sandbox::new();
    let hosts = Hosts::new(&sandbox);
    let (_servers, nodes) = secured_nodes(&mut sandbox, &hosts);
    let connect = |host: u16| {
        let mut client = Redis::at(&hosts.address(host.into()), 6379);
        client.expect("AUTH sesame => +OK");
        client
    };
    until_all_listed(connect);
    let mut plain = connect(0);
    let mut writers = Writers::outside(PROGRAMS, &nodes, &[("PASSWORD", "sesame")]);
    writers.until_working();
    for host in 0..2 {
        hosts.cut(host, "add");
        writers.until_working();
        hosts.cut(host, "del");
        until_all_listed(connect);
    }
    plain.expect("PING => +PONG");
    writers.check(|key| plain.call(&["GET", key]));
}

#[test]
#[ignore = "SKIPPED: needs root, iproute2, redis-cli, redis-py and php-redis; .ci/run runs it"]
fn clients_with_tls_follow_a_node_that_stops() {
    let mut sandbox = Sandbox::new();
    let hosts = Hosts::new(&sandbox);
    sandbox.variables.push(("DSTORE_REDIS_TLS", "true".into()));
    let (mut servers, nodes) = secured_nodes(&mut sandbox, &hosts);
    let ca = sandbox.path("certs/client/ca.crt").display().to_string();
    let cli = |host, line: &str| {
        let mut cli = Command::new("redis-cli");
        cli.args(["-c", "--tls", "--cacert", &ca, "-h", &hosts.address(host)])
            .args(line.split(' '));
        output_of(cli.env("REDISCLI_AUTH", "sesame"))
    };
    until("all are listed", || (0..3).all(|host| cli(host, "cluster nodes").lines().count() == 3));
    let variables = [("PASSWORD", "sesame"), ("CA", &ca)];
    let mut writers = Writers::outside("py/sentinel py/cluster php/phpredis", &nodes, &variables);
    writers.until_working();
    signal(servers[0].pid(), Signal::TERM);
    servers[0].wait();
    writers.until_working();
    assert_eq!(writers.errors(), []);
    assert_eq!(cli(1, "get py/cluster:7"), "7\n");
}

#[test]
#[ignore = "SKIPPED: needs redis-cli; .ci/run runs it"]
fn redis_cli_takes_the_nodes_for_a_sound_cluster() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("launch");
    until_all_listed(|node| sandbox.redis(node));
    let cli = |line: String| output_of(Command::new("redis-cli").args(line.split(' ')));
    let [plain, cluster] = [sandbox.port, sandbox.port + 12_000];
    assert_eq!(
        [cli(format!("-c -p {plain} set k v")), cli(format!("-c -p {} get k", cluster + 1))],
        ["OK\n", "v\n"]
    );
    let report = cli(format!("--cluster check 127.0.0.1:{cluster}"));
    ["1 keys in 3 masters", "All nodes agree", "All 16384 slots covered"]
        .iter()
        .for_each(|part| assert_has(&report, part));
}

#[test]
#[ignore = "SKIPPED: needs haproxy and redis-py; .ci/run runs it"]
fn haproxy_gives_a_client_with_one_address_a_node_that_serves() {
    survive_upgrade_and_kills(|sandbox| {
        let mut config = std::fs::read_to_string(in_project("deploy/haproxy.cfg")).unwrap();
        config = config.replace("bind :6379", &format!("bind {}", sandbox.address(5)));
        for node in 0..3 {
            let own = format!("{} port {}", sandbox.address(node), sandbox.port + 1000 + node);
            config = config.replace(&format!("db-{}:6379", node + 1), &own);
        }
        std::fs::write(sandbox.path("haproxy.cfg"), config).unwrap();
        let proxy =
            Server::spawn(Command::new("haproxy").arg("-f").arg(sandbox.path("haproxy.cfg")));
        until("HAProxy listens", || std::net::TcpStream::connect(sandbox.address(5)).is_ok());
        Writers::outside("py/plain", &[sandbox.address(5)], &[]).keeping(proxy)
    });
}
