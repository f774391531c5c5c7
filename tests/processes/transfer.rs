//! `backup`, `restore` and `import`.

mod collections;
mod export;
mod follow;
mod moments;
mod schedule;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{Load, Redis, Sandbox, Server, encode, in_project, output_of, signal, until};

fn fill(redis: &mut Redis, count: usize) {
    redis.send(
        (0..count)
            .map(|number| encode(&["SET", &format!("n{number}"), &format!("{number:0100}")]))
            .collect::<String>(),
    );
    assert!((0..count).all(|_| redis.reply().unwrap() == "+OK"));
}

fn report(sandbox: &Sandbox, line: &str) -> Value {
    let output = sandbox.run(&format!("{line} --json"));
    assert!(output.status.success(), "{output:?}");
    serde_json::from_slice(&output.stdout).unwrap()
}

#[test]
fn a_backup_made_under_load_and_failures_restores_into_a_cluster_of_another_size() {
    let (old, new) = (Sandbox::new(), Sandbox::new());
    let cluster = old.start("launch");
    let (mut redis, large) = (old.redis(0), "x".repeat(5 << 20));
    fill(&mut redis, 5000);
    redis.expect(
        "SET gone 1 => +OK\nDEL gone => :1\nSET brief 1 PX 1 => +OK\nSET login t PXAT 4102444800123 => +OK
         SELECT 15 => +OK\nHSET cart pears 1 apples 3 => :2\nEXPIREAT cart 4102444800 => :1",
    );
    assert_eq!([redis.call(&["SET", "", &large]), redis.call(&["SET", "empty", ""])], ["+OK"; 2]);
    // What one load has had acknowledged before the backup, another keeps writing again during it.
    let mut before = Load::of(4, old.port);
    before.advance();
    assert_eq!(before.stop(), [""; 0]);
    let mut during = Load::of(4, old.port + 2);
    signal(old.until_healthy().bricks[1].pid.unwrap(), Signal::STOP);
    let file = new.path("backup");
    let saved = report(&old, &format!("backup {}", file.display()));
    assert_eq!(during.stop(), [""; 0]);
    drop(cluster);
    let (size, mode) =
        file.metadata().map(|found| (found.len(), found.permissions().mode())).unwrap();
    assert!(size < saved["bytes"].as_u64().unwrap() / 4 && mode & 0o077 == 0);

    let _cluster = new.start("up --bricks 5");
    assert_eq!(report(&new, "restore backup"), saved);
    let mut redis = new.redis(0);
    before.read_back(&mut redis);
    assert_eq!(redis.run("DBSIZE"), format!(":{}", saved["strings"].as_u64().unwrap() - 2));
    redis.expect(&format!(
        "GET n4999 => {:0100}\nEXISTS gone brief => :0\nPEXPIRETIME login => :4102444800123\nTTL n7 => :-1
         SELECT 15 => +OK\nHGETALL cart => *[pears 1 apples 3]\nEXPIRETIME cart => :4102444800\nEXISTS empty => :1
         HSET cart apples 4 => :0\nDEL empty => :1",
        4999
    ));
    assert!(redis.call(&["GET", ""]) == large);
    assert_eq!(report(&new, "restore backup --keep-existing")["strings"], 1);
    redis.expect("HGET cart apples => 4\nEXISTS empty => :1");
    assert_eq!(report(&new, "restore backup"), saved);
    redis.expect("HGET cart apples => 3\nDBSIZE => :3");
}

#[test]
fn a_damaged_backup_writes_nothing_and_a_failed_one_replaces_nothing() {
    let sandbox = Sandbox::new();
    let cluster = sandbox.start("up");
    let mut redis = sandbox.redis(0);
    fill(&mut redis, 5000);
    assert_eq!(redis.call(&["SET", "large", &"x".repeat(2000)]), "+OK");
    let sound = sandbox.run("backup /dev/stdout").stdout;
    assert_eq!(sandbox.run("backup -").stdout.len(), sound.len());
    fs::write(sandbox.path("own.partial"), "DST").unwrap();
    fs::set_permissions(sandbox.path("own.partial"), fs::Permissions::from_mode(0o666)).unwrap();
    sandbox.expect("backup own", 0, "backed up");
    assert_eq!(sandbox.path("own").metadata().unwrap().permissions().mode() & 0o077, 0);
    fs::write(sandbox.path("letter"), "D").unwrap();
    sandbox.expect("backup letter", 2, "is not a backup");
    redis.expect("FLUSHALL => +OK");
    let mut flipped = sound.clone();
    flipped[sound.len() - 40] ^= 1;
    let newer = [&sound[..11], &[3], &sound[12..]].concat();
    for (bytes, cause) in [
        (&flipped[..], "a checksum is wrong"),
        (&sound[..sound.len() - 24], "it is cut short"),
        (&newer, "format version 3"),
        (b"", "not a DStore backup"),
        (b"REDIS0010", "`dstore import`"),
    ] {
        fs::write(sandbox.path("bad"), bytes).unwrap();
        sandbox.expect("restore bad", 2, cause);
    }
    redis.expect("DBSIZE => :0");
    sandbox.expect("restore -", 2, "must be a plain file");
    sandbox.expect("backup bad", 2, "is not a backup");
    sandbox.expect("backup /dev/full", 2, "No space left");
    sandbox.expect("backup no/such/dir", 2, "No such file");
    drop(cluster);

    fs::write(sandbox.path("good"), &sound).unwrap();
    sandbox.expect("backup good", 3, "is DStore running there?");
    assert!(
        fs::read(sandbox.path("good")).unwrap() == sound && !sandbox.path("good.partial").exists()
    );
    sandbox.expect("restore good --dry-run", 0, "would load 5001 keys");
    let _cluster =
        Server::spawn(sandbox.server("up").env("DSTORE_LIMITS_MAX_VALUE", "1KiB")).ready();
    sandbox.expect("restore good --dry-run", 1, "NOT TAKEN: keys over the size limit: 1");
    sandbox.expect("restore good", 1, "NOT TAKEN: keys over the size limit: 1, such as \"large\"");
    sandbox.redis(0).expect("DBSIZE => :5000");
}

/// Imports the keys of `tests/fixtures/redis-7.0.rdb`, twice.
fn import_sample(sandbox: &Sandbox, source: &str) {
    for _ in 0..2 {
        let report = report(sandbox, &format!("import {source}"));
        assert_eq!([&report["strings"], &report["hashes"]], [7, 2]);
        let left_out = report["left_out"].as_object().unwrap().iter();
        let left_out: Value =
            left_out.map(|(what, found)| (what.clone(), found["keys"].clone())).collect();
        let counts = ["lists", "sets", "sorted_sets", "streams"].map(|kind| &report[kind]);
        assert_eq!(counts, [2, 1, 1, 1]);
        let expected = json!({"keys in databases above 15": 1});
        assert_eq!(left_out, expected);
    }
    let mut redis = sandbox.redis(0);
    redis.expect(
        "DBSIZE => :13\nMGET text number => *[hello 12345]\nSTRLEN packed => :100\nTTL text => :-1
         HGETALL cart => *[apples 3 pears -70000]\nHMGET profile a e => *[1 5]\nHLEN profile => :5",
    );
    for key in ["login", "profile"] {
        let at: i64 = redis.call(&["EXPIRETIME", key])[1..].parse().unwrap();
        assert!(at.abs_diff(4_102_444_800) < 100, "{at}");
    }
    redis.send("GET \"bin\\x00\\xff\"\nGET \"\"\n");
    assert_eq!(
        [redis.reply().unwrap(), redis.reply().unwrap()],
        ["\0\x01\u{fffd}\r\n", "empty key"]
    );
    redis.expect("SELECT 5 => +OK\nGET text => other");
}

#[test]
fn a_redis_dump_is_imported_and_what_is_left_out_is_reported() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up");
    let mut dump = fs::read(in_project("tests/fixtures/redis-7.0.rdb")).unwrap();
    fs::write(sandbox.path("dump.rdb"), &dump).unwrap();
    let at = dump.windows(5).position(|bytes| bytes == b"hello").unwrap();
    dump[at] = b'j';
    fs::write(sandbox.path("bad.rdb"), &dump).unwrap();
    sandbox.expect("import bad.rdb", 2, "its checksum is wrong");
    sandbox.expect("import dump.rdb --dry-run", 0, "1 more had expired\n");
    sandbox.expect("import dump.rdb --dry-run", 0, "2 lists, 1 set, 1 sorted set and 1 stream");
    sandbox.redis(0).expect("DBSIZE => :0");
    import_sample(&sandbox, "dump.rdb");
}

#[test]
#[ignore = "SKIPPED: needs redis-server; .ci/run runs it"]
fn a_live_redis_is_imported() {
    let mut sandbox = Sandbox::new();
    let _cluster = sandbox.start("up");
    fs::copy(in_project("tests/fixtures/redis-7.0.rdb"), sandbox.path("dump.rdb")).unwrap();
    let _redis = sandbox.redis_server(1, "--databases 32 --requirepass p@ss");
    let url = format!("redis://{}", sandbox.address(1));
    sandbox.expect(&format!("import {url}"), 2, "it needs a password");
    sandbox.expect(
        &format!("import redis://:wrong@{}", sandbox.address(1)),
        2,
        "does not accept the password",
    );
    sandbox.variables = vec![("REDISCLI_AUTH", "p@ss".into())];
    import_sample(&sandbox, &url);

    let mut source = sandbox.redis(1);
    source.expect("AUTH p@ss => +OK\nSELECT 3 => +OK\nSETRANGE huge 17000000 x => :17000001");
    fill(&mut source, 5000);
    source.expect("SAVE => +OK");
    for (source, strings) in [(format!("{url}/3"), 5000), ("dump.rdb".into(), 5007)] {
        let report = report(&sandbox, &format!("import {source}"));
        assert_eq!(report["strings"], strings);
        assert_eq!(
            report["left_out"]["keys over the size limit"],
            json!({"keys": 1, "example": "huge"})
        );
        sandbox.redis(0).expect("SELECT 3 => +OK\nDBSIZE => :5000\nFLUSHDB => +OK");
    }
}

#[test]
fn a_cluster_is_imported_into_another_but_not_into_itself() {
    let (old, new) = (Sandbox::new(), Sandbox::new());
    let _clusters = [old.start("up"), new.start("up")];
    old.redis(0).expect("SET k v => +OK");
    let import = format!("import redis://{}", old.address(0));
    old.expect(&import, 2, "this very cluster");
    old.expect(&format!("{import} --dry-run"), 2, "this very cluster");
    new.expect(&format!("{import}/99"), 2, "no table for database 99");
    new.expect(&import.replace("redis:", "valkey:"), 0, "1 string and 0 hashes");
    new.expect("import http://old", 2, "write redis://HOST:PORT/DB, or");
    new.expect(&import, 0, "1 string and 0 hashes");
}

/// Imports the keys of `tests/fixtures/imports/make.sh`, once its short expiries have passed.
fn import_recent_sample(sandbox: &Sandbox, source: &str, is_redis: bool) {
    let report = report(sandbox, &format!("import {source}"));
    assert_eq!([&report["strings"], &report["hashes"]], [4, 5], "{source}");
    let left_out = report["left_out"].as_object().unwrap().iter();
    let left_out: Value =
        left_out.map(|(what, found)| (what.clone(), found["keys"].clone())).collect();
    let counts = ["lists", "sets", "sorted_sets", "streams"].map(|kind| &report[kind]);
    assert_eq!(counts, [1, 2, 1, 1], "{source}");
    let mut expected = json!({});
    if is_redis {
        expected["arrays"] = 1.into();
    }
    assert_eq!(left_out, expected, "{source}");
    let (mut redis, long) = (sandbox.redis(0), format!("{:0100}", 7));
    redis.expect(&format!(
        "DBSIZE => :14\nMGET text number packed => *[hello -70000 {long}]\nHGET profile name => {long}
         HMGET cart apples pears plums figs => *[3 -70000 4000 5000000000]\nTTL small => :-1
         HMGET small kept later gone => *[1 2 $-1]\nHMGET large kept later gone => *[{long} 2 $-1]"
    ));
    for line in [
        "EXPIRETIME login",
        "HEXPIRETIME together FIELDS 1 a",
        "HEXPIRETIME small FIELDS 1 later",
        "HEXPIRETIME large FIELDS 1 later",
    ] {
        let at: i64 = redis.run(line).trim_matches(['*', '[', ':', ']']).parse().unwrap();
        assert!(at.abs_diff(4_102_444_800) < 100, "{line} {at}");
    }
    redis.expect("TTL together => :-1\nLRANGE queue 0 -1 => *[a b]\nXPENDING log readers => *[:2 1-1 2-1 ...");
    redis.expect("FLUSHALL => +OK");
}

fn recent(file: &str) -> Vec<u8> {
    fs::read(in_project(&format!("tests/fixtures/imports/{file}"))).unwrap()
}

#[test]
fn dumps_of_redis_8_and_valkey_9_are_imported_without_their_expired_fields() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up");
    for file in ["redis-8.8/dump.rdb", "redis-8.8/piped.rdb", "valkey-9.1/dump.rdb"] {
        fs::write(sandbox.path("dump.rdb"), recent(file)).unwrap();
        import_recent_sample(&sandbox, "dump.rdb", file.starts_with("redis"));
    }
    fs::write(sandbox.path("newer.rdb"), "REDIS0099").unwrap();
    sandbox.expect("import newer.rdb", 2, "RDB version 99");
}

#[test]
fn append_only_files_are_never_imported_in_part_without_a_word() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up");
    let names =
        ["appendonly.aof.2.base.rdb", "appendonly.aof.2.incr.aof", "appendonly.aof.manifest"];
    let [base, later, _] = names.map(|name| {
        let bytes = recent(&format!("redis-8.8/appendonlydir/{name}"));
        fs::write(sandbox.path(name), &bytes).map(|()| bytes).unwrap()
    });
    fs::write(sandbox.path("single.aof"), [base, later].concat()).unwrap();
    for (source, cause) in [
        (names[0], "incr.aof has later writes"),
        (names[1], "is an append-only file"),
        ("single.aof", "is an append-only file"),
        (".", "is an append-only directory"),
    ] {
        sandbox.expect(&format!("import {source}"), 2, cause);
    }
    sandbox.redis(0).expect("DBSIZE => :0");
    fs::write(sandbox.path(names[1]), "").unwrap();
    assert_eq!(report(&sandbox, &format!("import {}", names[0]))["warnings"], json!([]));
    fs::remove_file(sandbox.path(names[1])).unwrap();
    sandbox.expect(&format!("import {}", names[0]), 0, "WARNING: this is the base file");
}

#[test]
fn a_damaged_length_in_a_dump_s_first_notes_is_named_as_damage() {
    let sandbox = Sandbox::new();
    let claim = [&b"\xc3\x02\x81"[..], &(1u64 << 60).to_be_bytes()].concat();
    for length in [&claim[..], &claim[2..]] {
        fs::write(sandbox.path("bad.rdb"), [b"REDIS0010\xfa", length, &[0; 8]].concat()).unwrap();
        sandbox.expect("import bad.rdb --dry-run", 2, "it is damaged");
    }
}

/// A server on the port of node 1, with the sandbox's `dump.rdb` if there is one.
fn start_server(sandbox: &Sandbox, program: &str, options: &str) -> Server {
    let mut command = Command::new(program);
    command.args(["--bind", "127.0.0.1", "--save", ""]).args(options.split(' '));
    let server = Server::spawn(command.current_dir(sandbox.path("")));
    while !server.line().contains("Ready to accept connections") {}
    server
}

#[test]
#[ignore = "SKIPPED: needs redis-server-8 and valkey-server; .ci/run runs it"]
fn a_live_redis_8_and_valkey_9_are_imported_with_the_expiries_of_fields() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up");
    for (program, dir, scheme) in
        [("redis-server-8", "redis-8.8", "redis"), ("valkey-server", "valkey-9.1", "valkey")]
    {
        fs::write(sandbox.path("dump.rdb"), recent(&format!("{dir}/dump.rdb"))).unwrap();
        let _server = start_server(&sandbox, program, &format!("--port {}", sandbox.port + 1));
        let mut source = sandbox.redis(1);
        until("the emptied hash has gone", || source.run("EXISTS emptied") == ":0");
        let url = format!("{scheme}://{}", sandbox.address(1));
        import_recent_sample(&sandbox, &url, scheme == "redis");

        // More fields than one page has.
        let fields: String = (0..25_000).map(|number| format!(" f{number} v")).collect();
        source.expect(&format!("SELECT 2 => +OK\nHSET wide{fields} => :25000\nHEXPIRE wide 9999 FIELDS 1 f24000 => *[:1]"));
        sandbox.expect(&format!("import {url}/2"), 0, "1 hash");
        sandbox.redis(0).expect(
            "SELECT 2 => +OK\nHLEN wide => :25000\nHTTL wide FIELDS 2 f7 f24000 => *[:-1 :9...\nFLUSHALL => +OK",
        );
    }
}

#[test]
#[ignore = "SKIPPED: needs redis-server and openssl; .ci/run runs it"]
fn a_redis_that_is_self_signed_or_wants_a_certificate_is_imported_with_the_flag_that_is_named() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up");
    for name in ["server", "client"] {
        let line = format!(
            "req -x509 -newkey rsa:2048 -nodes -subj /CN={name} -keyout {name}.key -out {name}.crt"
        );
        output_of(Command::new("openssl").args(line.split(' ')).current_dir(sandbox.path("")));
    }
    fs::copy(in_project("tests/fixtures/redis-7.0.rdb"), sandbox.path("dump.rdb")).unwrap();
    let files =
        "--tls-cert-file server.crt --tls-key-file server.key --tls-ca-cert-file client.crt";
    let import = format!("import rediss://{}", sandbox.address(1));
    for version in ["TLSv1.2", "TLSv1.3"] {
        let options = format!(
            "--port 0 --tls-port {} --databases 32 --tls-protocols {version}",
            sandbox.port + 1
        );
        let _server = start_server(&sandbox, "redis-server", &format!("{options} {files}"));
        let identity = "--redis-cert client.crt --redis-key client.key";
        for (flags, code, outcome) in [
            (
                format!("--redis-ca client.crt {identity}"),
                2,
                "skip the check with --redis-insecure",
            ),
            ("--redis-ca server.crt".into(), 2, "with --redis-cert and --redis-key"),
            (format!("--redis-ca server.crt {identity}"), 0, "7 strings"),
            (format!("--redis-insecure {identity}"), 0, "7 strings"),
        ] {
            sandbox.expect(&format!("{import} {flags}"), code, outcome);
        }
        sandbox.expect(&import.replace("rediss", "redis"), 2, "write rediss://");
    }
}
