//! What a node answers as a Sentinel and as a node of a Redis Cluster.

use rustix::process::Signal;

use super::{restart, until_all_listed};
use crate::support::{Redis, Sandbox, assert_has, freeze, http, signal, until};

#[test]
fn each_node_names_itself_and_tells_of_a_dead_ones_successor() {
    let sandbox = Sandbox::new();
    let nodes = sandbox.three_nodes();
    until_all_listed(|node| sandbox.redis(node));
    let ports = [0, 1, 2].map(|node| sandbox.port + node);
    let mut sentinel = sandbox.redis(2);
    sentinel.expect(&format!(
        "SENTINEL GET-MASTER-ADDR-BY-NAME any => *[127.0.0.1 {}]
         SENTINEL MASTERS => *[*[name mymaster ip 127.0.0.1 port {0} ...
         SENTINEL REPLICAS any => *[]
         SENTINEL FAILOVER any => -UNSUPPORTED ...
         ROLE => *[master :0 *[]]
         PUBLISH +switch-master astray => -UNSUPPORTED ...",
        ports[2]
    ));
    let others = sentinel.run("SENTINEL SENTINELS any");
    assert_eq!(ports.map(|port| others.contains(&format!("port {port}"))), [true, true, false]);
    sentinel.expect("SUBSCRIBE +switch-master => *[subscribe +switch-master :1]");
    nodes[0].signal_group(Signal::KILL);
    let switch =
        format!("*[message +switch-master mymaster 127.0.0.1 {} 127.0.0.1 {}]", ports[0], ports[1]);
    while sentinel.reply().unwrap() != switch {}
}

#[test]
fn cluster_clients_get_each_key_once_with_any_list_of_nodes_and_plain_ones_see_no_cluster() {
    let sandbox = Sandbox::new();
    let mut nodes = sandbox.three_nodes();
    until_all_listed(|node| sandbox.redis(node));
    let mut plain = sandbox.redis(1);
    plain.expect("MSET a 1 b 2 c 3 => +OK\nCLUSTER KEYSLOT {foo}bar => :12182\nDBSIZE => :3");
    assert_has(&plain.run("CLUSTER SLOTS"), "*[:0 :5460 *[127.0.0.1 :");
    assert_has(&plain.run("INFO"), "redis_mode:standalone");
    assert_has(&plain.run("INFO cluster"), "cluster_enabled:0");
    assert_has(&sandbox.redis(12_001).run("INFO cluster"), "cluster_enabled:1");
    let joined = |known: &[u16]| {
        let ask = |line| {
            known.iter().map(|node| sandbox.redis(12_000 + node).run(line)).collect::<String>()
        };
        let keys =
            ["KEYS *", "SCAN 0 COUNT 100"].map(|line| ask(line).matches(['a', 'b', 'c']).count());
        (keys, ask("DBSIZE").split(':').flat_map(str::parse::<usize>).sum::<usize>())
    };
    assert_eq!(joined(&[0, 1, 2]), ([3, 3], 3));
    for index in 0..3 {
        nodes[usize::from(index)].signal_group(Signal::KILL);
        restart(&sandbox, &mut nodes, index);
        let meanwhile: Vec<_> = (0..3).filter(|&node| node != index).collect();
        assert_eq!([joined(&meanwhile), joined(&[0, 1, 2])], [([3, 3], 3); 2]);
        let first = sandbox
            .redis(0)
            .run("CLUSTER NODES")
            .split([':', '@'])
            .nth(1)
            .unwrap()
            .parse()
            .unwrap();
        Redis::connect(first).expect("DBSIZE => :3");
    }
}

#[test]
fn a_node_without_its_peers_sends_on_the_clients_that_can_move_and_keeps_the_others() {
    let mut sandbox = Sandbox::new();
    sandbox.variables.push(("DSTORE_CLIENT_TIMEOUT", "200ms".into()));
    let nodes = sandbox.three_nodes();
    until_all_listed(|node| sandbox.redis(node));
    let mut plain = sandbox.redis(0);
    let own = plain.run("SENTINEL GET-MASTER-ADDR-BY-NAME any");
    let mut directed = sandbox.redis(0);
    directed.expect("PING => +PONG");
    nodes[1..].iter().for_each(|node| node.signal_group(Signal::STOP));
    assert_eq!(directed.reply(), None);
    assert_ne!(plain.run("SENTINEL GET-MASTER-ADDR-BY-NAME any"), own);
    sandbox
        .redis(12_000)
        .expect("GET foo => -MOVED 12182 127.0.0.1:...\nDBSIZE => -CLUSTERDOWN ...");
    plain.expect("GET foo => -UNAVAILABLE ...");
    nodes[1..].iter().for_each(|node| node.signal_group(Signal::CONT));
    until("it names itself again", || plain.run("SENTINEL GET-MASTER-ADDR-BY-NAME any") == own);
}

#[test]
fn a_frozen_node_is_not_among_the_slots() {
    let mut sandbox = Sandbox::new();
    // So that no beacon shows it.
    sandbox.variables.push(("DSTORE_CLUSTER_BEACON_PERIOD", "3s".into()));
    let nodes = sandbox.three_nodes();
    until_all_listed(|node| sandbox.redis(node));
    freeze(nodes[0].pid());
    until("it is left out", || sandbox.redis(1).run("CLUSTER NODES").lines().count() == 2);
    signal(nodes[0].pid(), Signal::CONT);
    until_all_listed(|node| sandbox.redis(node));
}

#[test]
fn a_stranger_may_ask_the_sentinel_for_as_long_as_it_likes_and_gets_the_announced_address() {
    let mut sandbox = Sandbox::new();
    sandbox.variables.extend([
        ("DSTORE_PASSWORD", "sesame".into()),
        ("DSTORE_LIMITS_LOGIN_TIME", "1s".into()),
        ("DSTORE_FAILOVER_ANNOUNCE", "db.example:30000".into()),
        ("DSTORE_FAILOVER_SENTINEL_NAMES", "one,two".into()),
    ]);
    let _cluster = sandbox.start("launch");
    let [mut asker, mut listener] = [1, 1].map(|node| sandbox.redis(node));
    asker.expect("SENTINEL MASTERS => *[*[name one ip db.example port 30001 ...");
    listener.expect("SUBSCRIBE +switch-master => *[subscribe +switch-master :1]");
    assert_eq!(sandbox.redis(1).reply(), None, "another stranger's time is up");
    (0..50)
        .for_each(|_| asker.expect("SENTINEL GET-MASTER-ADDR-BY-NAME two => *[db.example 30001]"));
    listener.expect("PING => *[pong ]");
    for line in
        ["GET k", "SUBSCRIBE news", "PSUBSCRIBE *", "CLUSTER SLOTS", "ROLE", "INFO", "HELLO 3"]
    {
        assert_has(&asker.run(line), "-NOAUTH");
    }
    asker.expect("AUTH sesame => +OK");
    assert_has(&asker.run("CLUSTER SLOTS"), "*[db.example :42001 ");
}

#[test]
fn the_cluster_port_gives_way_to_another_program_and_can_be_switched_off() {
    let mut sandbox = Sandbox::new();
    let _other = std::net::TcpListener::bind(sandbox.address(12_000)).unwrap();
    let cluster = sandbox.start("up");
    let nodes = sandbox.redis(0).run("CLUSTER NODES");
    let port = nodes.split([':', '@']).nth(1).unwrap().parse().unwrap();
    Redis::connect(port).expect("SET k v => +OK");
    drop(cluster);
    sandbox.variables.push(("DSTORE_FAILOVER_CLUSTER", "false".into()));
    let _cluster = sandbox.start("up");
    sandbox.redis(0).expect("CLUSTER SLOTS => -ERR This instance has cluster support disabled");
}

#[test]
fn behind_a_load_balancer_a_node_without_its_peers_closes_every_connection() {
    let mut sandbox = Sandbox::new();
    sandbox.variables.push(("DSTORE_FAILOVER_LOAD_BALANCER", "true".into()));
    let nodes = sandbox.three_nodes();
    until_all_listed(|node| sandbox.redis(node));
    let mut plain = sandbox.redis(0);
    plain.expect("SET k v => +OK");
    nodes[1..].iter().for_each(|node| node.signal_group(Signal::STOP));
    assert_eq!(plain.reply(), None);
    assert_eq!(http(sandbox.port, "GET /readyz?partial&drain", &[]).0, 503);
}

#[test]
fn a_hello_before_the_login_can_be_allowed_and_logs_nobody_in() {
    let mut sandbox = Sandbox::new();
    sandbox.variables.extend([
        ("DSTORE_PASSWORD", "sesame".into()),
        ("DSTORE_FAILOVER_HELLO_BEFORE_LOGIN", "true".into()),
    ]);
    let _cluster = sandbox.start("up");
    sandbox.redis(0).expect(
        "HELLO 3 => %[server redis ...
         SENTINEL MASTERS => *[%[name mymaster ...
         GET k => -NOAUTH ...
         HELLO 3 AUTH default wrong => -WRONGPASS ...",
    );
}
