//! `/metrics`, the alert rules, and JSON logs.

use std::fs;
use std::process::Command;
use std::time::UNIX_EPOCH;

use rustix::process::Signal;
use serde_json::Value;

use crate::support::{Sandbox, Server, http, in_project, outcome_of, output_of, signal, until};

fn scrape(port: u16) -> String {
    http(port, "GET /metrics", &[]).1
}

/// The sum of the series that begin so; `None` if there is none.
fn sum(text: &str, series: &str) -> Option<f64> {
    let lines = text.lines().filter(|line| line.starts_with(&format!("dstore_{series}")));
    lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).reduce(|a, b| a + b)
}

#[test]
fn the_metrics_count_what_happens_and_each_node_tells_of_its_own_brick() {
    let mut sandbox = Sandbox::new();
    sandbox.expect("certs a --days 100", 0, "made");
    sandbox.variables =
        vec![("DSTORE_CERTS", "certs/a".into()), ("DSTORE_REPAIR_INTERVAL", "200ms".into())];
    sandbox.variables.push(("DSTORE_BACKUP_DIR", "backups".into()));
    let mut nodes = sandbox.three_nodes();
    let has = |node: u16, series: &str, value: f64| {
        sum(&scrape(sandbox.port + node), series) == Some(value)
    };
    sandbox.until_healthy();
    until("it is backed up", || sandbox.status().backup.is_some_and(|it| it.last.is_some()));
    nodes.pop();
    until("it is missed", || {
        has(0, r#"brick_online{brick="n2"}"#, 0.0) && has(0, "cluster_needs_person", 1.0)
    });
    sandbox
        .redis(0)
        .expect("SET a 1 => +OK\nSET b 2 => +OK\nGET a => 1\nAUTH ada x => -WRONGPASS...");
    for (series, value) in [
        (r#"calls_total{brick="n0",call="put",outcome="ok"}"#, 2.0),
        ("calls_total", 3.0),
        (r#"call_duration_seconds_count{brick="n0",call="get"}"#, 1.0),
        ("brick_keys", 2.0),
        ("redis_failed_logins_total", 1.0),
        ("cluster_available", 1.0),
        ("cluster_healthy", 0.0),
    ] {
        until(series, || has(0, series, value));
    }
    nodes.push(Server::spawn(&mut sandbox.node(2)).ready());
    until("it is repaired", || {
        // It may also have missed the end of the backup's record.
        sum(&scrape(sandbox.port + 2), r#"repairs_total{brick="n2",kind="background"}"#)
            >= Some(2.0)
            && has(2, "brick_behind_keys", 0.0)
    });
    signal(sandbox.until_healthy().bricks[2].pid.unwrap(), Signal::KILL);
    until("the cause is told", || {
        has(2, r#"brick_restarts_total{brick="n2",cause="exited"}"#, 1.0)
    });

    let text = scrape(sandbox.port);
    let days = (sum(&text, "certificate_expiry").unwrap()
        - UNIX_EPOCH.elapsed().unwrap().as_secs_f64())
        / 86400.0;
    assert!((99.9..100.1).contains(&days), "{days}");
    let names: Vec<_> = text
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE dstore_")?.split(' ').next())
        .collect();
    let read = |path| fs::read_to_string(in_project(path)).unwrap();
    let (docs, alerts) = (read("docs/monitoring.md"), read("deploy/alerts.yml"));
    names
        .iter()
        .for_each(|name| assert!(docs.contains(&format!("`{name}`")), "{name} is not documented"));
    for used in alerts.split("dstore_").skip(1) {
        let name =
            used.split(|letter: char| !letter.is_alphabetic() && letter != '_').next().unwrap();
        assert!(names.contains(&name), "an alert uses {name}");
    }
}

#[test]
#[ignore = "SKIPPED: needs promtool; .ci/run runs it"]
fn promtool_accepts_the_metrics_and_the_alert_rules() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up");
    sandbox.redis(0).expect("INCR k => :1");
    let check = |text: String| {
        fs::write(sandbox.path("metrics"), text).unwrap();
        let input = fs::File::open(sandbox.path("metrics")).unwrap();
        outcome_of(Command::new("promtool").args(["check", "metrics"]).stdin(input))
    };
    assert_eq!(check(scrape(sandbox.port)), (0, String::new()));
    assert_ne!(check(scrape(sandbox.port).replace("calls_total", "calls")).0, 0);
    output_of(
        Command::new("promtool").args(["check", "rules"]).arg(in_project("deploy/alerts.yml")),
    );
    output_of(Command::new("promtool").args(["test", "rules"]).arg(in_project("tests/alerts.yml")));
}

#[test]
fn every_line_of_every_process_is_json_if_that_is_asked_for() {
    let mut sandbox = Sandbox::new();
    sandbox.variables = vec![("DSTORE_MISTYPED", "x".into()), ("DSTORE_LOG", "debug".into())];
    let cluster = sandbox.start("launch --log-format json");
    sandbox.expect("restart node-1", 0, "serves again");
    until("it is logged", || cluster.log().contains("an operator asked"));
    let lines: Vec<Value> =
        cluster.log().lines().map(|line| serde_json::from_str(line).expect(line)).collect();
    assert!(lines.iter().all(|line| line["level"].is_string() && line["timestamp"].is_string()));
    assert!(
        lines.iter().any(
            |line| line["brick"] == "node-1" && line["message"] == "restart: an operator asked"
        )
    );
}
