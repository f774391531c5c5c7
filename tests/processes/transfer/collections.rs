//! Collections in backups, imports and `get --json`.

use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::{Value, json};

use super::{report, start_server};
use crate::support::{Redis, Sandbox, Server, in_project};

const FAR_MS: &str = "4102444800000";

/// Runs `start` with the words that `words` gives for each number, some hundred at a time.
fn add(redis: &mut Redis, start: &str, count: usize, words: impl Fn(usize) -> String) {
    for numbers in Vec::from_iter(0..count).chunks(200) {
        let words: Vec<_> = numbers.iter().map(|&number| words(number)).collect();
        run(redis, &format!("{start} {}", words.join(" ")));
    }
}

pub fn run(redis: &mut Redis, lines: &str) {
    for line in lines.lines().map(str::trim) {
        let reply = redis.run(line);
        assert!(!reply.starts_with('-'), "{line:.80}: {reply}");
    }
}

/// Keys of each type, in each encoding of the server and in trees of each height.
pub fn fill(redis: &mut Redis, has_field_expiries: bool) {
    for (count, width) in [(3, 1), (100, 50), (3000, 70)] {
        let word = |number: usize| format!("w{number:0width$}");
        add(redis, &format!("RPUSH list{count}"), count, |n| {
            format!("{} {}", word(n % 50), n.pow(5) as i64 - 99)
        });
        add(redis, &format!("SADD set{count}"), count, word);
        add(redis, &format!("SADD numbers{count}"), count, |n| (3 - n.pow(5) as i64).to_string());
        add(redis, &format!("ZADD zset{count}"), count, |n| {
            format!("{} {}", (n % 9) as f64 / 4.0 - 1.0, word(n))
        });
        add(redis, &format!("HSET hash{count}"), count, |n| format!("{} {n}", word(n)));
        if has_field_expiries {
            add(redis, &format!("HSET brief{count}"), count, |n| format!("{} {n}", word(n)));
            run(redis, &format!("HPEXPIREAT hash{count} {FAR_MS} FIELDS 1 {}", word(1)));
            let all: Vec<_> = (0..count).map(word).collect();
            run(
                redis,
                &format!("HPEXPIREAT brief{count} {FAR_MS} FIELDS {count} {}", all.join(" ")),
            );
        }
        let (log, entries) = (format!("log{count}"), count.min(700));
        for n in 1..=entries {
            run(
                redis,
                &format!(
                    "XADD {log} {}-{} f{} {} g {n}",
                    1 + n / 2,
                    7 * (n % 2),
                    n % 7 / 6,
                    word(n)
                ),
            );
        }
        run(
            redis,
            &format!(
                "XGROUP CREATE {log} a\0\x01 0\nXGROUP CREATE {log} idle $\nXGROUP CREATECONSUMER {log} idle eve
                 XREADGROUP GROUP a\0\x01 bob COUNT 2 STREAMS {log} >\nXREADGROUP GROUP a\0\x01 ada COUNT 600 STREAMS {log} >
                 XREADGROUP GROUP a\0\x01 bob STREAMS {log} 0\nXDEL {log} 2-0
                 ZADD zset{count} inf top -inf bottom\nPEXPIREAT zset{count} {FAR_MS}"
            ),
        );
    }
    // One that takes several calls to write, and a stream without entries.
    add(redis, "RPUSH long", 600, |n| format!("{n:08000}"));
    run(redis, &format!("PEXPIREAT long {FAR_MS}\nXADD empty MAXLEN 0 5-5 f v"));
    if has_field_expiries {
        run(redis, "PEXPIREAT brief3 4202444800000\nPEXPIREAT brief3000 4002444800000");
    }
}

fn words(reply: &str) -> Vec<String> {
    let words = reply.split([' ', '*', '[', ']']).filter(|word| !word.is_empty());
    words.map(String::from).collect()
}

fn sorted(reply: &str, each: usize) -> String {
    let mut all: Vec<_> = words(reply).chunks(each).map(|words| words.join("=")).collect();
    all.sort();
    all.join(" ")
}

/// The words of a reply that follow these `names`.
fn named(reply: &str, names: &[&str]) -> String {
    let words = words(reply);
    let found = words.windows(2).filter(|pair| names.contains(&&*pair[0]));
    found.map(|pair| pair.join("=")).collect::<Vec<_>>().join(" ")
}

/// A live import shifts times a little.
fn roughly(reply: &str) -> String {
    let time =
        |word: String| (word[1..].parse::<i64>().unwrap() + 500).div_euclid(1000).to_string();
    words(reply).into_iter().map(time).collect::<Vec<_>>().join(" ")
}

/// All that can be seen of a key.
fn view(redis: &mut Redis, key: &str, has_field_expiries: bool) -> Vec<String> {
    let mut ask = |line: &str| redis.run(&line.replace("KEY", key));
    let mut seen = vec![ask("TYPE KEY"), roughly(&ask("EXPIRETIME KEY"))];
    match &*seen[0].clone() {
        "+string" => seen.push(ask("GET KEY")),
        "+list" => seen.push(ask("LRANGE KEY 0 -1")),
        "+set" => seen.push(sorted(&ask("SMEMBERS KEY"), 1)),
        "+zset" => seen.extend([ask("ZRANGE KEY 0 -1 WITHSCORES"), ask("ZRANK KEY top")]),
        "+hash" => {
            seen.extend([sorted(&ask("HGETALL KEY"), 2), ask("HLEN KEY")]);
            let fields = sorted(&ask("HKEYS KEY"), 1);
            let line = format!("HEXPIRETIME KEY FIELDS {} {fields}", words(&fields).len());
            seen.extend(has_field_expiries.then(|| roughly(&ask(&line))));
        }
        _ => {
            let facts = ["length", "last-generated-id", "max-deleted-entry-id", "entries-added"];
            seen.extend([ask("XRANGE KEY - +"), named(&ask("XINFO STREAM KEY"), &facts)]);
            let groups = ask("XINFO GROUPS KEY");
            seen.push(named(
                &groups,
                &["name", "consumers", "pending", "last-delivered-id", "entries-read"],
            ));
            for group in
                named(&groups, &["name"]).split(' ').filter_map(|it| it.strip_prefix("name="))
            {
                seen.push(named(
                    &ask(&format!("XINFO CONSUMERS KEY {group}")),
                    &["name", "pending"],
                ));
                for consumer in ["", " bob"] {
                    let pending = words(&ask(&format!("XPENDING KEY {group} - + 9999{consumer}")));
                    seen.extend(
                        pending.chunks(4).map(|row| format!("{} {} {}", row[0], row[1], row[3])),
                    );
                }
            }
        }
    }
    seen
}

#[track_caller]
pub fn assert_same(source: &mut Redis, copy: &mut Redis, has_field_expiries: bool) {
    let keys = sorted(&source.run("KEYS *"), 1);
    assert_eq!(sorted(&copy.run("KEYS *"), 1), keys);
    for key in keys.split(' ') {
        let (old, new) =
            (view(source, key, has_field_expiries), view(copy, key, has_field_expiries));
        assert_eq!(old.len(), new.len(), "{key}");
        old.iter()
            .zip(new)
            .for_each(|(old, new)| assert!(*old == new, "{key}: {old:.300} and {new:.300}"));
    }
}

#[test]
fn collections_of_each_type_and_size_are_backed_up_restored_and_imported() {
    let (old, new) = (Sandbox::new(), Sandbox::new());
    let _clusters = [old.start("up"), new.start("up")];
    let (mut source, mut copy) = (old.redis(0), new.redis(0));
    fill(&mut source, true);
    let saved = report(&old, &format!("backup {}", new.path("backup").display()));
    let counts = ["hashes", "lists", "sets", "sorted_sets", "streams"].map(|kind| &saved[kind]);
    assert_eq!(counts, [6, 4, 6, 3, 4]);
    assert_eq!(report(&new, "restore backup --dry-run"), saved);
    copy.expect("DBSIZE => :0\nSET long x => +OK\nSET set3000 x => +OK\nSET set3 x => +OK");
    assert_eq!(report(&new, "restore backup --keep-existing")["kept"], 3);
    copy.expect("MGET long set3000 set3 => *[x x x]\nEXPIRE list3000 999 => :1");
    assert_eq!(report(&new, "restore backup"), saved);
    assert_same(&mut source, &mut copy, true);
    run(&mut copy, "FLUSHALL");
    assert_eq!(report(&new, &format!("import redis://{}", old.address(0)))["warnings"], json!([]));
    assert_same(&mut source, &mut copy, true);
}

#[test]
fn a_collection_that_is_read_in_pieces_is_whole_even_if_it_keeps_changing() {
    let sandbox = Sandbox::new();
    let small_pieces = ("DSTORE_LIMITS_TRANSACTION_BYTES", "300KiB");
    let _cluster = Server::spawn(sandbox.server("up").envs([small_pieces])).ready();
    let (mut redis, member) = (sandbox.redis(0), |number: usize| format!("{number:0200}"));
    for start in (0..3000).step_by(20) {
        add(&mut redis, "ZADD ranks", 20, |n| format!("{n} {}", member(start + n)));
        add(&mut redis, "RPUSH queue", 20, |n| member(start + n));
    }
    assert_eq!(report(&sandbox, "backup backup")["warnings"], json!([]));
    let is_over = AtomicBool::new(false);
    let saved = std::thread::scope(|scope| {
        scope.spawn(|| {
            for number in (0..).take_while(|_| !is_over.load(Ordering::Relaxed)) {
                run(&mut redis, &format!("ZINCRBY ranks 7 {}", member(number * 37 % 3000)));
            }
        });
        let saved = (report(&sandbox, "backup backup"), sandbox.outcome("get ranks --json"));
        is_over.store(true, Ordering::Relaxed);
        saved
    });
    assert_eq!((&saved.0["warnings"], saved.1.0), (&json!([]), 0));
    run(&mut redis, "FLUSHALL");
    assert_eq!(report(&sandbox, "restore backup")["left_out"], json!({}));
    redis.expect(&format!(
        "ZCARD ranks => :3000\nLLEN queue => :3000\nLINDEX queue 2345 => {}",
        member(2345)
    ));
    for start in (0..3000).step_by(500) {
        let pairs = words(&redis.run(&format!("ZRANGE ranks {start} {} WITHSCORES", start + 499)));
        for pair in pairs.chunks(2).step_by(9) {
            assert_eq!(redis.call(&["ZSCORE", "ranks", &pair[0]]), pair[1]);
        }
    }
    redis.expect("DBSIZE => :2");
}

#[test]
fn size_limits_apply_to_each_element_and_a_refused_collection_leaves_nothing() {
    let old = Sandbox::new();
    let (_cluster, mut redis) = (old.start("up"), old.redis(0));
    add(&mut redis, "RPUSH long", 400, |n| format!("{n:0500}"));
    add(&mut redis, "RPUSH wide", 400, |n| "x".repeat(if n < 399 { 500 } else { 5000 }));
    run(&mut redis, "SADD small a b");
    report(&old, "backup backup");
    let restore = format!("restore {}", old.path("backup").display());
    let new = Sandbox::new();
    let _small = Server::spawn(new.server("up").env("DSTORE_LIMITS_MAX_VALUE", "1KiB")).ready();
    for flags in [" --dry-run", ""] {
        new.expect(&format!("{restore}{flags}"), 1, "over the size limit: 1, such as \"wide\"");
    }
    new.redis(0).expect("DBSIZE => :2\nLLEN long => :400\nSCARD small => :2");

    let new = Sandbox::new();
    let _fixed = Server::spawn(new.server("up").env("DSTORE_BRICK_ENGINE", "fixed")).ready();
    for flags in [" --dry-run", ""] {
        new.expect(&format!("{restore}{flags}"), 1, "over the size limit: 2");
    }
    new.redis(0).expect("DBSIZE => :1\nSCARD small => :2");
}

#[test]
fn a_backup_of_version_2_restores() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up");
    std::fs::copy(in_project("tests/fixtures/v2/backup"), sandbox.path("backup")).unwrap();
    sandbox.expect(
        "restore backup",
        0,
        "1 string, 2 hashes, 2 lists, 1 set, 1 sorted set and 1 stream",
    );
    sandbox.redis(0).expect(&format!(
        "LLEN long => :300\nLINDEX long -1 => {:01000}\nPEXPIRETIME ranks => :{FAR_MS}\nZRANK ranks b => :1
         HPEXPIRETIME brief FIELDS 1 f => *[:{FAR_MS}]\nXPENDING log readers - + 9 ada => *[*[1-1 ada ...",
        299
    ));
    let get = |key: &str| report(&sandbox, &format!("get {key}"));
    let group = json!({"name": "readers", "last_delivered_id": "1-1", "consumers": ["ada"], "pending": [["1-1", "ada"]]});
    let entries = json!([["1-1", [["a", "1"]]], ["2-1", [["b", "2"]]]]);
    for (key, kind, value) in [
        ("text", "string", json!("hello")),
        ("cart", "hash", json!([["pears", "1"], ["apples", "3"]])),
        ("brief", "hash", json!([["f", "v"]])),
        ("queue", "list", json!(["b", "a", "b"])),
        ("long", "list", (0..300).map(|n| format!("{n:01000}")).collect::<Value>()),
        ("numbers", "set", json!(["1", "2", "30"])),
        ("ranks", "zset", json!([["c", "-inf"], ["b", 1.5], ["a", 2.0]])),
        ("log", "stream", json!({"entries": entries, "groups": [group], "last_id": "2-1"})),
    ] {
        let found = get(key);
        assert_eq!((&found["type"], &found["value"]), (&json!(kind), &value));
        assert_eq!(found["ttl_ms"].is_null(), key != "ranks", "{key}");
        assert_eq!(found["field_ttls_ms"].is_null(), key != "brief", "{key}");
    }
}

#[test]
#[ignore = "SKIPPED: needs redis-server, redis-server-8 and valkey-server; .ci/run runs it"]
fn the_collections_of_each_server_are_the_same_after_an_import_of_its_dump_or_of_itself() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up");
    for program in ["redis-server", "redis-server-8", "valkey-server"] {
        let options = format!("--port {} --enable-debug-command yes", sandbox.port + 1);
        let _server = start_server(&sandbox, program, &options);
        let (mut source, mut copy) = (sandbox.redis(1), sandbox.redis(0));
        let has_field_expiries = program != "redis-server";
        fill(&mut source, has_field_expiries);
        // A longer element has a plain node of its own.
        run(
            &mut source,
            &format!("DEBUG QUICKLIST-PACKED-THRESHOLD 100\nRPUSH list3000 {:09000} end\nSAVE", 7),
        );
        for from in ["dump.rdb".into(), format!("redis://{}", sandbox.address(1))] {
            let report = report(&sandbox, &format!("import {from}"));
            assert_eq!([&report["left_out"], &report["warnings"]], [&json!({}), &json!([])]);
            assert_same(&mut source, &mut copy, has_field_expiries);
            run(&mut copy, "FLUSHALL");
        }
        std::fs::remove_file(sandbox.path("dump.rdb")).unwrap();
    }
}
