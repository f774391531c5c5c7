//! Large collections and blocking commands, through real nodes.

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use rustix::process::Signal;

use crate::support::{Redis, Sandbox, Server, assert_has, encode, signal, until};
use crate::transactions::{StopOnDrop, steward};

fn words_of(reply: &str) -> impl Iterator<Item = &str> {
    reply.split([' ', '*', '[', ']']).filter(|word| !word.is_empty())
}

fn until_blocked(redis: &mut Redis, clients: usize) {
    let line = format!("blocked_clients:{clients}\r");
    until("so many are blocked", || redis.run("INFO clients").contains(&line));
}

/// Sends `command` with each of `count` numbers in the place of `#`, many at a time.
fn fill(redis: &mut Redis, command: &str, each: &str, count: usize) {
    for numbers in (0..count).collect::<Vec<_>>().chunks(1000) {
        let all = numbers.iter().map(|number| each.replace('#', &number.to_string()));
        redis.expect(&format!("{command} {} => :...", all.collect::<Vec<_>>().join(" ")));
    }
}

fn stored_bytes(sandbox: &Sandbox) -> u64 {
    sandbox.status().bricks.iter().map(|brick| brick.bytes).max().unwrap()
}

#[test]
fn collections_outgrow_a_value_are_scanned_in_steps_and_give_their_space_back() {
    let mut sandbox = Sandbox::new();
    sandbox.variables.extend(
        [
            ("DSTORE_LIMITS_MAX_VALUE", "64KiB"),
            ("DSTORE_REPAIR_INTERVAL", "200ms"),
            ("DSTORE_REPAIR_PURGE_AFTER", "200ms"),
        ]
        .map(|(name, value)| (name, value.into())),
    );
    let cluster = sandbox.start("up");
    let mut redis = sandbox.redis(0);
    fill(&mut redis, "RPUSH list", "element-#", 20_000);
    fill(&mut redis, "SADD set", "member-#", 20_000);
    fill(&mut redis, "ZADD board", "# member-#", 20_000);
    fill(&mut redis, "HSET hash", "member-# value", 20_000);
    drop(cluster);
    let _cluster = sandbox.start("up");
    let mut redis = sandbox.redis(0);
    redis.expect(
        "RENAME list moved => +OK
         LINDEX moved 12345 => element-12345
         ZRANK board member-777 => :777
         COPY set other => :1
         SINTERCARD 2 set other => :20000
         SCAN 0 COUNT 100 TYPE zset => *[0 *[board]]
         DBSIZE => :5",
    );
    assert!(redis.run("MEMORY USAGE hash")[1..].parse::<u64>().unwrap() > 400_000);
    for scan in ["SSCAN set", "ZSCAN board", "HSCAN hash"] {
        let (mut cursor, mut steps, mut members) = ("0".to_owned(), 0, Vec::new());
        while steps == 0 || cursor != "0" {
            let reply = redis.run(&format!("{scan} {cursor} COUNT 1000"));
            cursor = words_of(&reply).next().unwrap().into();
            members
                .extend(words_of(&reply).filter(|it| it.starts_with("member")).map(String::from));
            steps += 1;
        }
        assert_eq!(
            (members.len(), BTreeSet::from_iter(members).len(), steps),
            (20_000, 20_000, 20)
        );
    }
    until("all copies agree", || sandbox.outcome("verify").0 == 0);
    assert!(stored_bytes(&sandbox) > 2_000_000);
    redis.expect("DEL moved set other => :3\nSET board v => +OK\nPEXPIRE hash 1 => :1");
    until("the pages are gone", || stored_bytes(&sandbox) < 50_000);
}

#[test]
fn commands_that_take_long_succeed_beside_the_transactions_of_other_nodes() {
    let mut sandbox = Sandbox::new();
    sandbox.variables.push(("DSTORE_LIMITS_TRANSACTION_TIME", "20s".into()));
    let _cluster = sandbox.start("launch");
    let (mut redis, stop) = (sandbox.redis(0), AtomicBool::new(false));
    fill(&mut redis, "SADD set", "member-#", 150_000);
    std::thread::scope(|scope| {
        let _stop = StopOnDrop(&stop);
        for node in [1, 2] {
            let (mut other, stop) = (sandbox.redis(node), &stop);
            scope.spawn(move || {
                while !stop.load(Relaxed) {
                    other.expect("MSET a 1 b 2 => +OK");
                }
            });
        }
        redis.expect("SINTERCARD 2 set set => :150000\nSUNIONSTORE copy set => :150000");
    });
}

#[test]
fn a_blocked_client_gets_earlier_replies_at_once_and_takes_nothing_once_it_has_gone() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("launch");
    let (mut waiter, mut watcher, mut pusher) =
        (sandbox.redis(0), sandbox.redis(0), sandbox.redis(1));
    waiter.send("SET k v\r\nBLPOP q 0\r\nGET k\r\n");
    assert_eq!(waiter.reply().unwrap(), "+OK");
    until_blocked(&mut watcher, 1);
    pusher.expect("MULTI => +OK\nSET k w => +QUEUED\nRPUSH q job => +QUEUED\nEXEC => *[+OK :1]");
    assert_eq!([(); 2].map(|()| waiter.reply().unwrap()), ["*[q job]", "w"]);

    // With more behind it than a connection runs at once.
    waiter.send(format!("BLPOP q 0\r\nDEL k\r\n{}", "PING\r\n".repeat(1000)));
    until_blocked(&mut watcher, 1);
    drop(waiter);
    until_blocked(&mut watcher, 0);
    pusher.expect(
        "RPUSH q job => :1
         LLEN q => :1
         GET k => w
         BLPOP none 0.01 => *-1
         BLMOVE none q LEFT LEFT 0.01 => *-1
         XADD log 1-1 f old => 1-1
         XGROUP CREATE log group $ => +OK",
    );

    let commands = [
        "XREAD BLOCK 0 STREAMS log $",
        "XREADGROUP GROUP group me BLOCK 0 STREAMS log >",
        "BZPOPMIN board 0",
    ];
    let waiters = commands.map(|command| {
        let mut waiter = sandbox.redis(0);
        waiter.send(encode(&command.split(' ').collect::<Vec<_>>()));
        waiter
    });
    until_blocked(&mut watcher, 3);
    pusher.expect("XADD log 2-1 f new => 2-1\nZADD board 1 first => :1");
    let entry = "*[*[log *[*[2-1 *[f new]]]]]";
    assert_eq!(
        waiters.map(|mut waiter| waiter.reply().unwrap()),
        [entry, entry, "*[board first 1]"]
    );
}

#[test]
fn a_node_that_stops_unblocks_its_clients() {
    let sandbox = Sandbox::new();
    let mut nodes = sandbox.three_nodes();
    sandbox.until_healthy();
    let mut waiter = sandbox.redis(0);
    waiter.send("BLPOP q 0\r\n");
    until_blocked(&mut sandbox.redis(0), 1);
    signal(nodes[0].pid(), Signal::TERM);
    assert_has(&waiter.reply().unwrap(), "-UNBLOCKED ");
    assert!(nodes[0].wait().success());
}

#[test]
fn each_job_goes_to_exactly_one_waiter_while_the_steward_is_killed() {
    const JOBS: usize = 1500;
    let sandbox = Sandbox::new();
    let nodes = sandbox.three_nodes();
    sandbox.until_healthy();
    sandbox.redis(0).expect("MSET a 0 b 0 => +OK");
    let first = steward(&sandbox);
    let others = [1, 2].map(|step| (first as u16 + step) % 3);
    let (stop, done) = (AtomicBool::new(false), Mutex::new(Vec::<usize>::new()));
    std::thread::scope(|scope| {
        let _stop = StopOnDrop(&stop);
        for node in others.into_iter().cycle().take(8) {
            let (mut worker, stop, done) = (sandbox.redis(node), &stop, &done);
            scope.spawn(move || {
                while !stop.load(Relaxed) {
                    let reply = worker.run("BRPOP jobs 0.2");
                    assert!(reply.starts_with('*'), "{reply}");
                    done.lock()
                        .unwrap()
                        .extend(words_of(&reply).nth(1).map(|it| it.parse::<usize>().unwrap()));
                }
            });
        }
        let mut producer = sandbox.redis(others[0]);
        for first_job in (0..JOBS).step_by(30) {
            if first_job == JOBS / 2 {
                nodes[first].signal_group(Signal::KILL);
            }
            let jobs: String =
                (first_job..first_job + 30).map(|job| format!(" {job:0500}")).collect();
            producer.expect(&format!("LPUSH jobs{jobs} => :..."));
        }
        until("all are done", || done.lock().unwrap().len() >= JOBS);
    });
    let mut done = done.into_inner().unwrap();
    done.sort();
    assert!(done.into_iter().eq(0..JOBS));
}

#[test]
fn the_fixed_engine_refuses_a_collection_that_outgrows_its_record() {
    let sandbox = Sandbox::new();
    let _cluster = Server::spawn(sandbox.server("up").env("DSTORE_BRICK_ENGINE", "fixed")).ready();
    let (mut redis, element) = (sandbox.redis(0), "x".repeat(1000));
    (1..4).for_each(|length| redis.expect(&format!("RPUSH q {element} => :{length}")));
    for count in [1, 20] {
        let reply = redis.run(&format!("RPUSH q{}", format!(" {element}").repeat(count)));
        assert!(reply.starts_with("-UNSUPPORTED") && reply.contains("record_size"), "{reply}");
    }
    redis.expect("LLEN q => :3\nMSET a 1 b 2 => +OK");
}
