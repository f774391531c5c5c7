//! `/healthz`, `/readyz` and `/safe-to-stop`.

use std::net::TcpStream;

use crate::support::{Sandbox, Server, assert_has, exchange, http, until};

#[test]
fn the_probes_follow_a_cluster_from_before_its_founding_to_the_loss_of_its_quorum() {
    let sandbox = Sandbox::new();
    let probe = |path: &str| http(sandbox.port, &format!("GET {path}"), &[]);
    let codes =
        || ["/healthz", "/readyz", "/readyz?brick", "/safe-to-stop"].map(|path| probe(path).0);
    let _first = Server::spawn(&mut sandbox.node(0));
    until("it answers", || sandbox.outcome("status").0 == 0);
    until("it knows that it holds nothing", || codes() == [200, 503, 503, 200]);
    sandbox.expect("status --check available", 1, "the cluster is not available");

    let [second, third] = [1, 2].map(|index| Server::spawn(&mut sandbox.node(index)));
    sandbox.expect("status --check healthy --wait 90s", 0, "healthy");
    until("all is well", || codes() == [200; 4]);
    drop(third);
    until("it is needed", || codes() == [200, 200, 200, 503]);
    assert_eq!(
        probe("/safe-to-stop").1,
        "not safe to stop: some keys would have too few copies online; n2 is down\n"
    );
    drop(second);
    until("it has no quorum", || codes() == [200, 503, 503, 503]);
    assert_has(&probe("/readyz").1, "n1 is down; n2 is down");
}

#[test]
fn a_node_whose_brick_is_down_is_ready_but_not_with_its_brick() {
    let mut sandbox = Sandbox::new();
    sandbox.variables = vec![("DSTORE_RECOVERY_MAX_RESTARTS", "1".into())];
    let _cluster = sandbox.start("up");
    until("it is kept down", || {
        sandbox.run("fault node-0 kill");
        sandbox.status().bricks[0].state == dstore::BrickState::Quarantined
    });
    let codes = ["/readyz", "/readyz?brick", "/safe-to-stop"]
        .map(|path| http(sandbox.port, &format!("GET {path}"), &[]).0);
    assert_eq!(codes, [200, 503, 503]);
}

#[test]
fn garbage_and_idle_connections_keep_no_probe_out() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up");
    let port = sandbox.port + 1000;
    let _idle: Vec<_> =
        (0..200).map(|_| TcpStream::connect(("127.0.0.1", port)).unwrap()).collect();
    assert_has(&exchange(port, "*1\r\n$4\r\nPING\r\n"), "400");
    assert!(
        !exchange(port, format!("GET /{} HTTP/1.1\r\n\r\n", "a".repeat(1 << 20))).contains("200")
    );
    let answers = exchange(port, "GET /x HTTP/1.1\r\nHost: a\r\n\r\n".repeat(20_000));
    assert!(answers.matches("404").count() < 2000, "a connection's requests are limited");
    assert_eq!(http(sandbox.port, "GET /nothing", &[]).0, 404);
    assert_eq!(http(sandbox.port, "GET /healthz", &[]), (200, "alive\n".into()));
}
