//! The gateway's commands, byte for byte.

use std::collections::BTreeSet;
use std::io::Write;
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use crate::support::{Redis, Sandbox, Server, assert_has, encode, until};

fn with_redis(test: impl FnOnce(&mut Redis, &Sandbox)) {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up --bricks 4");
    test(&mut sandbox.redis(0), &sandbox);
}

#[test]
fn strings_and_keys() {
    with_redis(|redis, _| {
        redis.expect(
            "GET a => $-1
             set a one => +OK
             gEt a => one
             MSET b 1 c 2 b 3 => +OK
             MGET a nope b c a => *[one $-1 3 2 one]
             STRLEN a => :3
             STRLEN nope => :0
             EXISTS a nope a => :2
             TYPE a => +string
             TYPE nope => +none
             DBSIZE => :3
             KEYS [^ab] => *[c]
             DEL a nope a => :1
             UNLINK b c => :2
             KEYS * => *[]
             GET => -ERR wrong number of arguments for 'get' command
             MSET a 1 b => -ERR wrong number of arguments for 'mset' command
             NOPE x => -ERR unknown command 'NOPE'...",
        );
        assert_eq!(redis.call(&["SET", "", ""]), "+OK");
        assert_eq!([redis.call(&["GET", ""]), redis.call(&["EXISTS", ""])], ["", ":1"]);
        assert_eq!(redis.call(&["SET", "a\r\n\0", "b\r\n\0"]), "+OK");
        assert_eq!(redis.call(&["GET", "a\r\n\0"]), "b\r\n\0");
    });
}

#[test]
fn expiry() {
    with_redis(|redis, _| {
        redis.expect(
            "TTL a => :-2
             SET a v EX 1999 => +OK
             TTL a => :19...
             SETEX a 2999 v => +OK
             PTTL a => :29...
             PSETEX a 3999000 v => +OK
             TTL a => :39...
             SET a v => +OK
             PTTL a => :-1
             SET a v EXAT 99999999999 => +OK
             TTL a => :9...
             SET a v PXAT 1 => +OK
             GET a => $-1
             SET a v EX 0 => -ERR invalid expire time in 'set' command
             SETEX a -1 v => -ERR invalid expire time in 'setex' command
             SET a v PX 9223372036854775807 => -ERR invalid expire time in 'set' command
             SET a v PXAT 9223372036854775807 => +OK
             SET a v EX 1.5 => -ERR value is not an integer or out of range
             SET a v EX => -ERR syntax error
             SET a v EX 1 PX 1 => -ERR syntax error
             SET a v PX 50 => +OK",
        );
        until("the key expires", || redis.run("GET a") == "$-1");
        redis.expect("TTL a => :-2\nDBSIZE => :0\nDEL a => :0");
    });
}

#[test]
fn a_transaction_with_a_refused_command_changes_nothing() {
    with_redis(|redis, _| {
        redis.expect(
            "SET a 1 => +OK
             MULTI => +OK
             SET a 3 => +QUEUED
             VADD a x => -UNSUPPORTED...
             DEL a => +QUEUED
             EXEC => -EXECABORT...
             EXEC => -ERR EXEC without MULTI
             GET a => 1
             TTL a => :-1",
        );
    });
}

#[test]
fn databases_are_apart_and_flush_alone_or_together() {
    with_redis(|redis, sandbox| {
        redis.expect(
            "SET k zero => +OK
             SELECT 15 => +OK
             GET k => $-1
             MSET k 1 l 2 => +OK
             SELECT 16 => -ERR DB index is out of range
             FLUSHDB NOW => -ERR syntax error
             FLUSHDB ASYNC => +OK
             DBSIZE => :0
             SET k again => +OK",
        );
        until("INFO counts the keys", || {
            redis.run("INFO keyspace").contains("db0:keys=1,expires=0,avg_ttl=0\r\ndb15:keys=1,")
        });
        sandbox.redis(0).expect("GET k => zero\nFLUSHALL => +OK\nGET k => $-1");
        redis.expect("GET k => $-1");
    });
}

#[test]
fn connections_introduce_themselves_in_either_protocol() {
    with_redis(|redis, _| {
        redis.expect(
            "HELLO => *[server redis version 7.0.15 proto :2...
             HELLO 4 => -NOPROTO...
             CLIENT GETNAME => $-1
             HELLO 3 AUTH default anything SETNAME app => %[server redis version 7.0.15 proto :3...
             GET nope => _
             MGET nope => *[_]
             CLIENT GETNAME => app
             CLIENT SETINFO LIB-NAME mine => +OK
             CLIENT MAINT_NOTIFICATIONS ON => -ERR unknown subcommand...
             COMMAND INFO get nope => *[*[get :2 ~[+readonly] :1 :1 :1 ~[] ~[] ~[] ~[]] _]
             COMMAND DOCS get => %[get %[summary...
             COMMAND GETKEYS MSET a 1 b 2 => *[a b]
             CONFIG GET appendonly => %[appendonly yes]
             PING hi => hi
             ECHO hi => hi",
        );
        assert_has(&redis.run("CLIENT LIST"), "name=app");
        assert_has(&redis.call(&["CLIENT", "SETNAME", "a\nb"]), "-ERR Client names cannot");
        let info = redis.run("INFO");
        for field in ["redis_version:7", "loading:0", "connected_clients:1", "used_memory:"] {
            assert_has(&info, field);
        }
        redis.expect("QUIT => +OK");
        assert_eq!(redis.reply(), None);
    });
}

#[test]
fn inline_commands_work_but_a_web_page_cannot_send_them() {
    with_redis(|redis, sandbox| {
        redis.send("SET k \"a b\"\r\n\r\nGET k\n");
        assert_eq!([redis.reply().unwrap(), redis.reply().unwrap()], ["+OK", "a b"]);
        let mut browser = sandbox.redis(0);
        browser.send("POST / HTTP/1.1\r\nHost: x\r\n\r\nDEL k\r\n");
        assert_has(&browser.reply().unwrap(), "-ERR");
        assert_eq!(browser.reply(), None);
        redis.expect("GET k => a b");
    });
}

#[test]
fn scan_lists_every_key_once() {
    with_redis(|redis, _| {
        let pairs: String =
            (0..700).map(|number| format!(" key:{number} v other:{number} v")).collect();
        assert_eq!(redis.run(&format!("MSET{pairs}")), "+OK");
        let (mut cursor, mut listed) = ("0".to_owned(), Vec::new());
        loop {
            let reply = redis.run(&format!("SCAN {cursor} MATCH key:* COUNT 50 TYPE string"));
            let mut words =
                reply.split(['*', '[', ']', ' ']).filter(|word| !word.is_empty()).map(String::from);
            cursor = words.next().unwrap();
            listed.extend(words);
            if cursor == "0" {
                break;
            }
        }
        assert_eq!(listed.len(), 700);
        assert_eq!(
            BTreeSet::from_iter(listed),
            (0..700).map(|number| format!("key:{number}")).collect()
        );
        redis.expect(
            "SCAN x => -ERR invalid cursor\nSCAN 0 COUNT 0 => -ERR syntax error\nDBSIZE => :1400",
        );
    });
}

/// Random commands on a few keys, all sent at once, must reply as if run one by one.
#[test]
fn a_pipeline_on_one_key_is_a_few_updates_with_the_replies_of_many() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up");
    let mut redis = sandbox.redis(0);
    let mut expect_pipeline = |lines: &[String], expected: &[String]| {
        redis.send(
            lines
                .iter()
                .map(|line| encode(&line.split(' ').collect::<Vec<_>>()))
                .collect::<String>(),
        );
        for (line, start) in lines.iter().zip(expected) {
            let reply = redis.reply().unwrap();
            assert!(reply.starts_with(start), "{line:.30}: {reply:.60}");
        }
    };
    expect_pipeline(
        &vec!["INCR n".into(); 200],
        &(1..=200).map(|count| format!(":{count}")).collect::<Vec<_>>(),
    );
    assert!(sandbox.status().bricks[0].traffic.update.ok < 20);

    let (large, long_key) = ("x".repeat(100_000), "k".repeat(5000));
    let script = [
        ("SET k a", "+OK"),
        ("INCR k", "-ERR"),
        ("HGET k f", "-WRONGTYPE"),
        ("APPEND k b", ":2"),
        ("SELECT 1", "+OK"),
        ("APPEND k c", ":1"),
        ("SELECT 0", "+OK"),
        ("GET k", "ab"),
        ("MSET j 1 k 5", "+OK"),
        ("INCR k", ":6"),
        ("FLUSHDB", "+OK"),
        ("INCR k", ":1"),
        (&format!("APPEND k {large}"), ":100001"),
        ("STRLEN k", ":100001"),
        ("GET k", "1xxx"),
        (&format!("SET {long_key} 1"), "-UNSUPPORTED"),
        ("SETRANGE j 999999999 x", "-ERR"),
        ("INCR j", ":1"),
    ];
    let (lines, expected): (Vec<_>, Vec<_>) =
        script.map(|(line, start)| (line.to_owned(), start.to_owned())).into_iter().unzip();
    expect_pipeline(&lines, &expected);
}

#[test]
fn dbsize_of_many_keys_needs_no_scan_and_leaves_out_the_expired_ones_after_a_restart_too() {
    const KEYS: usize = 12_000;
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up --bricks 3");
    let mut redis = sandbox.redis(0);
    let set = |number: usize| {
        encode(&[
            "SET",
            &number.to_string(),
            "v",
            "PX",
            if number.is_multiple_of(4) { "1" } else { "9999999" },
        ])
    };
    redis.send((0..KEYS).map(set).collect::<String>());
    assert!((0..KEYS).all(|_| redis.reply().unwrap() == "+OK"));
    let reads = || {
        sandbox
            .status()
            .bricks
            .iter()
            .map(|brick| brick.statistics.as_ref().unwrap().read.successes)
            .sum::<u64>()
    };
    for _ in 0..2 {
        until("it is right without a scan", || {
            let before = reads();
            redis.run("DBSIZE") == format!(":{}", KEYS / 4 * 3) && reads() == before
        });
        sandbox.expect("restart --rolling", 0, "");
    }
    redis.expect("SET one more => +OK\nDBSIZE => :9001\nSELECT 1 => +OK\nDBSIZE => :0");

    // One brick has not stored these deletes.
    sandbox.expect("fault node-1 stall-disk", 0, "");
    redis.expect("SELECT 0 => +OK");
    (0..30).for_each(|number| redis.expect(&format!("DEL {} => :1", 4 * number + 1)));
    redis.expect("DBSIZE => :8971");
}

#[test]
fn a_pipeline_keeps_each_keys_order_and_replies_in_order() {
    with_redis(|redis, _| {
        let mut random = fastrand::Rng::with_seed(5);
        let mut model: [Option<String>; 8] = Default::default();
        let (mut bytes, mut expected) = (String::new(), Vec::new());
        for number in (0..2000).map(|number| number.to_string()) {
            let (a, b) = (random.usize(..8), random.usize(..8));
            let show = |key: usize| model[key].clone().unwrap_or("$-1".into());
            let (command, reply) = match random.u8(..100) {
                0 => ("DBSIZE".into(), format!(":{}", model.iter().flatten().count())),
                1 => ("FLUSHDB".into(), (model.fill(None), "+OK".into()).1),
                2..10 => (format!("ECHO {number}"), number),
                10..20 => (format!("DEL {a}"), format!(":{}", u8::from(model[a].take().is_some()))),
                20..35 => (format!("MGET {a} {b}"), format!("*[{} {}]", show(a), show(b))),
                35..60 => (format!("GET {a}"), show(a)),
                _ => {
                    (model[a], model[b]) = (Some(number.clone()), Some(number.clone()));
                    (format!("MSET {a} {number} {b} {number}"), "+OK".into())
                }
            };
            bytes += &encode(&command.split(' ').collect::<Vec<_>>());
            expected.push(reply);
        }
        redis.send(bytes);
        redis.0.get_ref().shutdown(Shutdown::Write).unwrap();
        assert_eq!(std::iter::from_fn(|| redis.reply()).collect::<Vec<_>>(), expected);
    });
}

/// More than a connection runs at once, so that some are still unread when the client goes.
const INCREMENTS: usize = 1000;

fn increments(key: &str) -> String {
    encode(&["INCR", key]).repeat(INCREMENTS)
}

/// A way in which a client goes without reading its replies, with its name.
type Departure = (&'static str, fn(&TcpStream));

const DEPARTURES: [Departure; 3] = [
    ("close", |_| {}),
    ("half-close", |socket| socket.shutdown(Shutdown::Write).unwrap()),
    ("reset", |socket| {
        rustix::net::sockopt::set_socket_linger(socket, Some(Duration::ZERO)).unwrap()
    }),
];

fn until_all_have_run(sandbox: &Sandbox, key: &str) {
    until(&format!("all increments before the {key} have run"), || {
        String::from_utf8_lossy(&sandbox.run(&format!("get {key}")).stdout).trim()
            == INCREMENTS.to_string()
    });
}

#[test]
fn commands_that_were_received_run_although_the_client_has_gone() {
    with_redis(|_, sandbox| {
        for (name, depart) in DEPARTURES {
            let mut redis = sandbox.redis(0);
            redis.send(increments(name));
            depart(redis.0.get_ref());
            drop(redis);
            until_all_have_run(sandbox, name);
        }
    });
}

#[test]
fn commands_that_were_received_over_tls_run_although_the_client_has_gone() {
    let sandbox = Sandbox::new();
    sandbox.expect("certs localhost", 0, "made certs/localhost");
    let tls = [("DSTORE_REDIS_TLS", "true"), ("DSTORE_PUBLIC_CERTS", "certs/localhost")];
    let _cluster = Server::spawn(sandbox.server("up").envs(tls)).ready();
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(sandbox.path("certs/client/ca.crt")).unwrap()).unwrap();
    #[allow(deprecated)]
    let config =
        Arc::new(ClientConfig::builder().with_root_certificates(roots).with_no_client_auth());
    for (name, depart) in DEPARTURES {
        let client = ClientConnection::new(config.clone(), "localhost".try_into().unwrap());
        let mut stream = StreamOwned::new(client.unwrap(), sandbox.redis(0).0.into_inner());
        // One exchange first, so that the server's side of the handshake is over too.
        stream.write_all(b"PING\r\n").unwrap();
        std::io::Read::read_exact(&mut stream, &mut [0; 7]).unwrap();
        stream.write_all(increments(name).as_bytes()).and_then(|()| stream.flush()).unwrap();
        depart(&stream.sock);
        drop(stream);
        until_all_have_run(&sandbox, name);
    }
}

#[test]
fn what_redis_would_do_is_refused_as_unsupported_and_changes_nothing() {
    let long = "x".repeat(5000);
    let lacking = [
        "VADD k x",
        "XDELEX k IDS 1 1-1",
        "JSON.SET k $ 1",
        "OBJECT IDLETIME k",
        "CONFIG SET save 1",
        "MEMORY STATS",
        "CLIENT TRACKING on",
        "CLUSTER MEET host 1",
        "FUNCTION LOAD x",
        "SET k v IFNE w",
        "BITOP DIFF k a b",
        &format!("SET {long} v"),
        &format!("KEYS {long}"),
        &format!("CLIENT SETNAME {long}"),
    ];
    with_redis(|redis, _| {
        let in_script = |redis: &mut Redis, script: &str, words: &str| {
            let script = format!("redis.call('set', KEYS[1], 1) {script}");
            let start = ["EVAL", &script, "1", "k"].into_iter();
            let reply = redis.call(&start.chain(words.split(' ')).collect::<Vec<_>>());
            assert!(reply.starts_with("-UNSUPPORTED "), "{script} {words}: {reply}");
        };
        for command in lacking {
            redis.expect(&format!(
                "{command} => -UNSUPPORTED ...
                 MULTI => +OK
                 SET k 1 => +QUEUED
                 {command} => -UNSUPPORTED ...
                 EXEC => -EXECABORT..."
            ));
            in_script(redis, "return redis.call(unpack(ARGV))", command);
        }
        for script in
            ["redis.call('dbsize')", "loadstring('')", "string.dump(type)", "redis.set_repl(0)"]
        {
            in_script(redis, script, "");
        }
        redis.expect(
            "EXISTS k => :0
             SETRANGE k 20000000 x => -UNSUPPORTED ...
             HSET k f v => :1
             HRANDFIELD k -2000000 => -UNSUPPORTED ...
             NOPE => -ERR unknown command 'NOPE'...
             CLIENT Nope => -ERR unknown subcommand 'Nope'. Try CLIENT HELP.
             SET k v NOPE => -ERR syntax error",
        );
        assert_eq!(redis.call(&["EVAL", "return string.dump == nil", "0"]), ":1");
    });
}
