//! `backup`, `restore` and `import`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{Load, Redis, Sandbox, Server, encode, in_project, signal};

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
    let newer = [&sound[..11], &[2], &sound[12..]].concat();
    for (bytes, cause) in [
        (&flipped[..], "a checksum is wrong"),
        (&sound[..sound.len() - 24], "it is cut short"),
        (&newer, "format version 2"),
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
        let expected = json!({"lists": 2, "sets": 1, "sorted sets": 1, "streams": 1, "keys in databases above 15": 1});
        assert_eq!(left_out, expected);
    }
    let mut redis = sandbox.redis(0);
    redis.expect(
        "DBSIZE => :8\nMGET text number => *[hello 12345]\nSTRLEN packed => :100\nTTL text => :-1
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
fn a_redis_dump_is_imported_and_what_is_left_out_is_reported_by_type() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up");
    let mut dump = fs::read(in_project("tests/fixtures/redis-7.0.rdb")).unwrap();
    fs::write(sandbox.path("dump.rdb"), &dump).unwrap();
    let at = dump.windows(5).position(|bytes| bytes == b"hello").unwrap();
    dump[at] = b'j';
    fs::write(sandbox.path("bad.rdb"), &dump).unwrap();
    sandbox.expect("import bad.rdb", 2, "its checksum is wrong");
    sandbox.expect("import dump.rdb --dry-run", 0, "1 more had expired\n");
    sandbox.expect("import dump.rdb --dry-run", 0, "NOT TAKEN: streams: 1, such as \"log\"");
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
    new.expect(&import, 0, "1 string and 0 hashes");
}
