//! Transactions over several keys and the order of pipelines, through real nodes.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use dstore::{Client, Update};
use rustix::process::Signal;

use crate::support::{Redis, Sandbox, Server, TIMEOUT, assert_has, signal, until};

fn numbers(reply: &str) -> Vec<i64> {
    let number = |word: &str| if word == "$-1" { 0 } else { word.parse().expect(reply) };
    reply.trim_matches(['*', '[', ']']).split(' ').map(number).collect()
}

/// Sends all `lines` at once, and returns the last reply.
fn pipeline(redis: &mut Redis, lines: &[&str]) -> String {
    redis.send(lines.iter().map(|line| format!("{line}\r\n")).collect::<String>());
    lines.iter().map(|_| redis.reply().unwrap()).last().unwrap()
}

/// The index of the node that has last taken over.
pub fn steward(sandbox: &Sandbox) -> usize {
    let events = sandbox.outcome("events").1;
    let line = events.lines().rfind(|line| line.contains("runs the transactions")).unwrap();
    (0..3).find(|index| line.contains(&format!("n{index} "))).unwrap()
}

#[test]
fn transfers_are_whole_and_count_once_while_the_steward_and_bricks_are_killed() {
    let sandbox = Sandbox::new();
    let mut nodes = sandbox.three_nodes();
    sandbox.until_healthy();
    sandbox.redis(1).expect("MSET a 0 b 0 => +OK");
    let first = steward(&sandbox);
    let others = [1, 2].map(|step| (first as u16 + step) % 3);
    let (stop, done, reads) = (AtomicBool::new(false), AtomicUsize::new(0), AtomicUsize::new(0));
    let advance = || {
        let goals = [&done, &reads].map(|count| count.load(Relaxed) + 200);
        until("calls go on", || done.load(Relaxed) > goals[0] && reads.load(Relaxed) > goals[1]);
    };
    std::thread::scope(|scope| {
        for node in others.into_iter().cycle().take(6) {
            let (mut writer, mut reader) = (sandbox.redis(node), sandbox.redis(node));
            let (stop, done, reads) = (&stop, &done, &reads);
            scope.spawn(move || {
                while !stop.load(Relaxed) {
                    assert_has(
                        &pipeline(&mut writer, &["MULTI", "DECR a", "INCR b", "EXEC"]),
                        "*[:",
                    );
                    done.fetch_add(1, Relaxed);
                    assert_eq!(numbers(&reader.run("MGET a b")).iter().sum::<i64>(), 0);
                    reads.fetch_add(1, Relaxed);
                }
            });
        }
        let _stop = StopOnDrop(&stop);
        advance();
        nodes[first].signal_group(Signal::KILL);
        advance();
        nodes[first].wait();
        nodes[first] = Server::spawn(&mut sandbox.node(first as u16)).ready();
        sandbox.expect("status --check healthy --wait 90s", 0, "healthy");
        signal(sandbox.status().bricks[usize::from(others[0])].pid.unwrap(), Signal::KILL);
        advance();
    });
    let done = done.into_inner() as i64;
    nodes.clear();
    let _nodes = sandbox.three_nodes();
    assert_eq!(numbers(&sandbox.redis(0).run("MGET a b")), [-done, done]);
}

/// Ends the threads of a scope, also if the test fails.
pub struct StopOnDrop<'a>(pub &'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn no_reader_sees_a_later_write_of_a_pipeline_without_an_earlier_one() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("launch");
    let stop = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let _stop = StopOnDrop(&stop);
        let reader = scope.spawn(|| {
            let mut redis = sandbox.redis(1);
            while !stop.load(Relaxed) {
                let ready = numbers(&redis.run("GET ready"))[0];
                assert!(numbers(&redis.run("GET data"))[0] >= ready);
            }
        });
        let mut redis = sandbox.redis(0);
        for number in (1..600).take_while(|_| !reader.is_finished()) {
            // Short pipelines and long ones take different ways.
            let keys = &["one", "two", "data", "ready"][number / 300 * 2..];
            let lines: Vec<_> = keys.iter().map(|key| format!("SET {key} {number}")).collect();
            let lines: Vec<_> = lines.iter().map(String::as_str).collect();
            assert_eq!(pipeline(&mut redis, &lines), "+OK");
        }
    });
}

#[test]
fn past_a_limit_nothing_is_applied() {
    let sandbox = Sandbox::new();
    let mut server = sandbox.server("up");
    server
        .env("DSTORE_LIMITS_TRANSACTION_KEYS", "4")
        .env("DSTORE_LIMITS_TRANSACTION_BYTES", "4KiB");
    let _cluster = Server::spawn(server.env("DSTORE_LIMITS_SCRIPT_TIME", "300ms")).ready();
    let (mut redis, long) = (sandbox.redis(0), format!("SET b {}", "x".repeat(5000)));
    let endless = "EVAL \"while true do end\" 0";
    for (lines, setting) in [
        (&["MSET a 1 b 1 c 1 d 1 e 1"][..], "transaction_keys"),
        (
            &["EVAL \"for i = 1, 9 do redis.call('set', i > 1 and i or 'a', 1) end\" 0"],
            "transaction_keys",
        ),
        (&["WATCH a b c d e"], "transaction_keys"),
        (&["UNWATCH", "MULTI", "SET a 1", &long, "EXEC"], "transaction_bytes"),
        (&["MULTI", "SET a 1", "SETRANGE b 5000 x", "EXEC"], "transaction_bytes"),
        (&["MULTI", "SET a 1", endless, "SET b 1", "EXEC"], "script_time"),
        (&["MULTI", "SET a 1", endless, "EXEC"], "script_time"),
    ] {
        let reply = pipeline(&mut redis, lines);
        assert!(reply.starts_with("-UNSUPPORTED") && reply.contains(setting), "{lines:?}: {reply}");
        sandbox.redis(0).expect("EXISTS a b => :0");
    }
    redis.expect("MSET a 1 b 1 c 1 d 1 => +OK");
}

#[tokio::test(flavor = "multi_thread")]
async fn rust_transactions_and_redis_commands_share_keys() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up");
    let client = Client::connect([sandbox.address(0)]).await.unwrap().with_timeout(TIMEOUT);
    let add = |value: &Option<dstore::Bytes>| {
        let old = value.as_ref().map_or(0, |old| numbers(str::from_utf8(old).unwrap())[0]);
        Update::Put((old + 1).to_string().into())
    };
    let task = |_| {
        let client = client.clone();
        tokio::spawn(async move {
            for _ in 0..20 {
                let both = |values: &[_]| (values.iter().map(add).collect(), ());
                client.transaction(["a", "b"], both).await.unwrap();
            }
        })
    };
    let (tasks, mut redis) = ((0..8).map(task).collect::<Vec<_>>(), sandbox.redis(0));
    (0..40).for_each(|_| redis.expect("INCR a => :..."));
    for task in tasks {
        task.await.unwrap();
    }
    redis.expect("MGET a b => *[200 160]");
}
