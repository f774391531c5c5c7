//! Real Redis clients and tools. `.ci/run` installs them and runs these tests.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use crate::support::{Sandbox, assert_has, encode, output_of};

fn tool(name: &str, sandbox: &Sandbox, line: &str) -> Command {
    let mut command = Command::new(name);
    command.args(["-h", "127.0.0.1", "-p", &sandbox.port.to_string()]).args(line.split(' '));
    command
}

#[test]
#[ignore = "SKIPPED: needs redis-cli; .ci/run runs it"]
fn redis_cli_works_unchanged() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up");
    let cli = |line| output_of(&mut tool("redis-cli", &sandbox, line));
    assert_eq!([cli("set k v"), cli("get k"), cli("-3 -n 1 get k")], ["OK\n", "v\n", "\n"]);
    let commands: String =
        (0..3000).map(|number| encode(&["SET", &format!("key:{number}"), "value"])).collect();
    std::fs::write(sandbox.path("commands"), commands).unwrap();
    let input = std::fs::File::open(sandbox.path("commands")).unwrap();
    assert_has(
        &output_of(tool("redis-cli", &sandbox, "--pipe").stdin(input)),
        "errors: 0, replies: 3000",
    );
    assert_eq!(cli("--scan --pattern key:*").lines().count(), 3000);
    assert_has(&cli("--bigkeys"), "3001 strings");
}

#[test]
#[ignore = "SKIPPED: needs redis-benchmark; .ci/run runs it"]
fn redis_benchmark_runs_clean() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("launch");
    let report =
        output_of(&mut tool("redis-benchmark", &sandbox, "-t set,get -d 1024 -n 20000 --csv"));
    let lines: Vec<_> = report.lines().map(|line| line.split(',').next().unwrap()).collect();
    assert_eq!(lines, ["\"test\"", "\"SET\"", "\"GET\""], "{report}");
}

/// Runs a program of `tests/clients`, which is given the port.
fn passes(interpreter: &str, program: &str) {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up");
    let program = format!("{}/tests/clients/{program}", env!("CARGO_MANIFEST_DIR"));
    let mut command = Command::new(interpreter);
    command
        .arg(program)
        .arg(sandbox.port.to_string())
        .env("NODE_PATH", "/usr/share/nodejs:/usr/lib/nodejs");
    assert_has(&output_of(&mut command), "all passed");
}

#[test]
#[ignore = "SKIPPED: needs python3 with redis-py; .ci/run runs it"]
fn redis_py_works_unchanged() {
    passes("python3", "redis_py.py");
}

#[test]
#[ignore = "SKIPPED: needs python3 with Django, django-redis, Flask-Session and limits; .ci/run runs it"]
fn python_frameworks_work_unchanged() {
    passes("python3", "frameworks.py");
}

#[test]
#[ignore = "SKIPPED: needs php-cli and php-redis; .ci/run runs it"]
fn php_redis_works_unchanged() {
    passes("php", "php_redis.php");
}

#[test]
#[ignore = "SKIPPED: needs ruby-redis; .ci/run runs it"]
fn ruby_redis_works_unchanged() {
    passes("ruby", "ruby_redis.rb");
}

#[test]
#[ignore = "SKIPPED: needs node-redis; .ci/run runs it"]
fn node_redis_works_unchanged() {
    passes("node", "node_redis.js");
}

/// `kill -9` cannot tell a synced write from one in the page cache. A failing `fdatasync` can.
#[test]
#[ignore = "SKIPPED: needs strace; .ci/run runs it"]
fn a_real_sync_stands_between_a_write_and_its_acknowledgement() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("launch --bricks 1 --replicas 1");
    let brick = sandbox.until_healthy().bricks[0].pid.unwrap();
    let mut strace = Command::new("strace");
    strace.args([
        "-f",
        "-o",
        "/dev/null",
        "-e",
        "trace=fdatasync",
        "-e",
        "inject=fdatasync:error=EIO",
    ]);
    let mut strace =
        strace.args(["-p", &brick.to_string()]).stderr(Stdio::piped()).spawn().unwrap();
    let mut log = BufReader::new(strace.stderr.take().unwrap()).lines();
    assert_has(&log.next().unwrap().unwrap(), "attached");
    sandbox.redis(0).expect("SET k v => +OK");
    assert_eq!(sandbox.status().bricks[0].restarts, 1, "only the next brick may acknowledge it");
    strace.wait().unwrap();
}
