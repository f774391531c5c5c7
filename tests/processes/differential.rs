//! Sends the same seeded random commands to DStore and to a real Redis, and requires equal replies.

mod bitmaps;
mod family;
mod field_expiry;
mod geo;
mod hashes;
mod hyperloglogs;
mod libraries;
mod lists;
mod pubsub;
mod sets;
mod sort;
mod sorted_sets;
mod streams;

use crate::support::{Redis, Sandbox, encode};

const SEEDS: u64 = 4;
const COMMANDS_PER_SEED: usize = 1500;
const COMMANDS_PER_FAMILY_AND_SEED: usize = 800;

/// `k` is a key, `f` a field, `v` a value, `n` an integer, `x` a fraction, `t` a span, `T` a moment
/// and `o` an option. Spans are long, so that nothing expires during the test.
const SHAPES: &str = "GET k|GET k|SET k v|SET k n|SET k v o|SET k v o o|SET k v EX t o|SET k v PXAT T|SET k v o EXAT T|\
    SETEX k t v|PSETEX k t v|SETNX k v|GETSET k v|GETDEL k|GETEX k|GETEX k o|GETEX k PX t|GETEX k EXAT T o|MGET k k k|\
    MSET k v k n|STRLEN k|APPEND k v|GETRANGE k n n|SETRANGE k n v|INCR k|DECR k|INCRBY k n|DECRBY k n|INCRBYFLOAT k x|\
    DEL k|DEL k k|UNLINK k|EXISTS k k|TOUCH k k|TYPE k|EXPIRE k t|PEXPIRE k t|EXPIREAT k T o|PEXPIREAT k T o|\
    PEXPIREAT k T o o|PERSIST k|TTL k|PTTL k|EXPIRETIME k|PEXPIRETIME k|HSET k f v|HSET k f n f x|HMSET k f v|\
    HSETNX k f v|HGET k f|HMGET k f f|HGETALL k|HKEYS k|HVALS k|HLEN k|HEXISTS k f|HSTRLEN k f|HDEL k f f|HINCRBY k f n|\
    HINCRBYFLOAT k f x|HRANDFIELD k 0|HRANDFIELD k 100 WITHVALUES|HRANDFIELD k 100 o|HSCAN k 0|HSCAN k 0 MATCH f|\
    HSCAN k v COUNT n|DBSIZE|PING|ECHO v|EVAL s 1 k v n|EVAL s 1 k n x|EVAL_RO s 1 k v n|EVALSHA v 0|EVALSHA_RO v 0|SCRIPT EXISTS v|FUNCTION FLUSH|\
    RENAME k k|RENAMENX k k|COPY k k|COPY k k REPLACE|COPY k k DB n o|MOVE k n|MSETNX k v k v|EVAL s 2 k k v n|EVAL s 0 v n|\
    DISCARD|EXEC|UNWATCH|NOSUCH v";

const SCRIPTS: [&str; 22] = [
    "redis.call('append', 'd', 'x') local keys = redis.call('keys', '[a-d]') table.sort(keys) return keys",
    "local keys = redis.call('scan', 0, 'match', '?', 'count', 99, 'type', 'hash')[2] return #keys > 0 and redis.call('del', unpack(keys))",
    "return {redis.call('mget', 'a', 'b'), redis.pcall('rename', 'a', 'c')}",
    "return redis.call('set', redis.call('exists', 'd') == 1 and 'b' or 'c', ARGV[1])",
    "redis.call('del', 'b') redis.call('select', 1) return redis.call('incr', 'a')",
    "return redis.call('msetnx', KEYS[2] or 'd', 1, 'c', 2)",
    "return redis.call('get', KEYS[1])",
    "return redis.call('incrby', KEYS[1], ARGV[2])",
    "return redis.pcall('hset', KEYS[1], 'f', ARGV[1])",
    "return {redis.call('hgetall', KEYS[1]), redis.call('set', KEYS[1], ARGV[1])}",
    "if redis.call('get', KEYS[1]) == ARGV[1] then return redis.call('del', KEYS[1]) end return 0",
    "redis.call('append', KEYS[1], 'x')\nerror('stop')",
    "return {1, 2.9, true, false, 'a', {ok='fine'}, {err='BAD thing'}, nil, 3}",
    "return redis.call('set', KEYS[1], 1/3) and redis.call('get', KEYS[1])",
    "return cjson.encode({ARGV[1], 0.1, {a=cjson.null}, {}, true, 'a/\\n'})",
    "return cjson.decode('[1, \"two\", [3.5], false]')",
    "return missing",
    "return redis.call('nosuch')",
    "return redis.error_reply('MY error')",
    "return {pcall(redis.call, 'incr', KEYS[1])}",
    "return redis.sha1hex(ARGV[1]) .. string.match(ARGV[2], '%d*')",
    "return (",
];

struct Words(fastrand::Rng);

impl Words {
    fn of(&mut self, choices: &str) -> String {
        self.0.choice(choices.split('|').collect::<Vec<_>>()).unwrap().into()
    }

    fn word(&mut self, shape: &str, key: Option<&str>) -> String {
        const ODD: &str = "| 1|1 |01|+1|-0|1.5|abc|9223372036854775808";
        match shape {
            "n" | "x" | "t" | "T" if self.0.u8(..8) == 0 => self.of(ODD),
            "k" => key.map_or_else(|| self.of("a|b|c|d|"), Into::into),
            "f" => self.of("f|g|h||*"),
            "v" => self.of("v|a longer value||7|-3|2.50|é\r\n"),
            "n" => self.of("0|1|2|5|-1|-2|-7|30|9223372036854775807|-9223372036854775808"),
            "x" => self.of("0.1|-2.5|3|1e2|5.0e3|.5|1e-20|1e30|0x10|inf|nan|1e5000"),
            "t" => self.of("10000000|20000000|0|-1|9223372036854775807"),
            "T" => self.of("4000000000000|4100000000000|1|0|-5|9223372036854775807"),
            "o" => self.of("NX|XX|GT|LT|GET|KEEPTTL|PERSIST|nx|EX|bogus"),
            "s" => self.0.choice(SCRIPTS).unwrap().into(),
            literal => literal.into(),
        }
    }

    /// With a `key`, a command on that alone. Now and then a word too few.
    fn command(&mut self, key: Option<&str>) -> Vec<String> {
        let shape = std::iter::repeat_with(|| self.of(SHAPES))
            .find(|shape| key.is_none() || shape.contains(" k"))
            .unwrap();
        let mut words: Vec<_> = shape.split(' ').map(|shape| self.word(shape, key)).collect();
        if self.0.u8(..25) == 0
            && words.len() > 1
            && !matches!(&*words[0], "SCRIPT" | "FUNCTION" | "HRANDFIELD")
        {
            words.pop();
        }
        words
    }

    fn sequence(&mut self) -> Vec<Vec<String>> {
        let line = |line: &str| line.split(' ').map(String::from).collect();
        let (mut commands, key) = (
            Vec::new(),
            match self.0.u8(..20) {
                0 => Some("a"),
                1..4 => None,
                _ => return vec![self.command(None)],
            },
        );
        let watches = key.is_some() || self.0.bool();
        let command = |words: &mut Words| loop {
            let command = words.command(key);
            // DStore refuses these under a watch.
            if !watches || !matches!(&*command[0], "DBSIZE" | "FUNCTION" | "EXEC" | "DISCARD") {
                return command;
            }
        };
        if watches {
            commands.push(line(if key.is_some() { "WATCH a" } else { "WATCH a b" }));
            commands.extend(self.0.bool().then(|| command(self)));
        }
        commands.push(line("MULTI"));
        commands.extend((0..self.0.u8(..5)).map(|_| command(self)));
        commands.push(line("EXEC"));
        commands
    }
}

/// The two servers' clocks are read at different moments, so the low digits of a time may differ.
fn is_same(ours: &str, theirs: &str, about_time: bool) -> bool {
    let number = |word: &str| {
        word.trim_matches(['*', '[', ']'])
            .strip_prefix(':')?
            .parse::<i64>()
            .ok()
            .filter(|&n| n > 1000)
    };
    let is_near = |(a, b): (&str, &str)| {
        a == b || number(a).zip(number(b)).is_some_and(|(a, b)| a.abs_diff(b) < 100_000)
    };
    let words = |text: &str| text.split(' ').count();
    ours == theirs
        || (about_time
            && words(ours) == words(theirs)
            && ours.split(' ').zip(theirs.split(' ')).all(is_near))
}

/// The first differences between the two.
fn compare(ours: &mut Redis, theirs: &mut Redis, seed: u64) -> Vec<String> {
    let (mut words, mut differences) = (Words(fastrand::Rng::with_seed(seed)), Vec::new());
    let start = [vec!["RESET"], vec!["FLUSHALL"], vec!["HELLO", ["2", "3"][seed as usize % 2]]];
    start.iter().for_each(|command| drop((ours.call(command), theirs.call(command))));
    for _ in 0..COMMANDS_PER_SEED {
        // Redis counts a key that has expired until something looks at it.
        let look = ["EXISTS", "a", "b", "c", "d", ""].map(String::from).to_vec();
        let sequence: Vec<_> = (words.sequence().into_iter())
            .flat_map(|command| {
                (command[0] == "DBSIZE").then(|| look.clone()).into_iter().chain([command])
            })
            .collect();
        let about_time = sequence
            .iter()
            .any(|command| command[0].ends_with("TTL") || command[0].ends_with("TIME"));
        for command in &sequence {
            let command = encode(&command.iter().map(String::as_str).collect::<Vec<_>>());
            let [a, b] = [&mut *ours, &mut *theirs]
                .map(|server| (server.send(&command), server.reply().unwrap()).1);
            if !is_same(&a, &b, about_time) {
                differences.push(format!("seed {seed}, {sequence:?}:\n  DStore {a}\n  Redis  {b}"));
                for command in ["DISCARD", "UNWATCH", "FLUSHALL"] {
                    drop((ours.run(command), theirs.run(command)));
                }
                break;
            }
        }
    }
    differences.truncate(12);
    differences
}

#[test]
#[ignore = "SKIPPED: needs redis-server 7.0; .ci/run runs it"]
fn random_commands_get_the_replies_that_redis_gives() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up");
    let _redis = sandbox.redis_server(1, "--proto-max-bulk-len 16777216");
    let differences: Vec<_> = (0..SEEDS)
        .flat_map(|seed| compare(&mut sandbox.redis(0), &mut sandbox.redis(1), seed))
        .collect();
    assert!(differences.is_empty(), "{}", differences.join("\n"));
    assert!(
        !is_same(":1", ":2", true) && !is_same(":5000", ":5001", false),
        "the comparison can fail"
    );
}

#[test]
#[ignore = "SKIPPED: needs redis-server 7.0; .ci/run runs it"]
fn no_command_or_subcommand_of_redis_is_called_unknown() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up");
    let _redis = sandbox.redis_server(1, "--maxclients 10");
    let listed = sandbox.redis(1).run("COMMAND LIST");
    let names: Vec<_> = listed.trim_matches(['*', '[', ']']).split(' ').collect();
    assert!(names.len() > 300, "{listed}");
    for name in names {
        let reply = sandbox.redis(0).run(&name.replace('|', " "));
        assert!(!reply.starts_with("-ERR unknown"), "{name}: {reply}");
    }
}

/// In RESP2 and RESP3. Each gets a fresh Redis, which may refuse a sound number after one that was out of range.
fn compare_families(program: &str, families: &[&family::Family]) {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up");
    let compare = |family: &&family::Family| {
        let _redis = sandbox.other_server(program, 1, "--proto-max-bulk-len 16777216 --hz 500");
        [0, 1].map(|seed| {
            family.compare(
                [0, 1].map(|node| sandbox.redis(node)),
                seed,
                COMMANDS_PER_FAMILY_AND_SEED,
            )
        })
    };
    let differences: Vec<_> = families.iter().flat_map(compare).flatten().collect();
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

#[test]
#[ignore = "SKIPPED: needs redis-server 7.0; .ci/run runs it"]
fn commands_on_collections_get_the_replies_that_redis_gives() {
    compare_families(
        "redis-server",
        &[&lists::FAMILY, &sets::FAMILY, &sorted_sets::FAMILY, &streams::FAMILY, &hashes::FAMILY],
    );
}

#[test]
#[ignore = "SKIPPED: needs redis-server 7.0; .ci/run runs it"]
fn bitmaps_counts_places_and_sorts_get_the_replies_that_redis_gives() {
    compare_families(
        "redis-server",
        &[&bitmaps::FAMILY, &hyperloglogs::FAMILY, &geo::FAMILY, &sort::FAMILY],
    );
}

#[test]
#[ignore = "SKIPPED: needs Redis 8 as redis-server-8; .ci/run runs it"]
fn fields_expire_as_in_redis_8() {
    compare_families("redis-server-8", &[&field_expiry::FAMILY]);
}

const RESULTS: [&str; 26] = [
    "{double=1.5}",
    "{double=0.1}",
    "{double=3}",
    "{double=-1/0}",
    "{double=1e100}",
    "{double='1'}",
    "{map={a=1, [2]=true, c={map={}}}}",
    "{map=1}",
    "{set={a=1, b=false}}",
    "{set={}, map={a=1}}",
    "{big_number='12\\r\\n3'}",
    "{big_number=12}",
    "{double=1, big_number='2', ok='a'}",
    "{verbatim_string={format='md', string='x'}}",
    "{verbatim_string={format='text', string=''}}",
    "{verbatim_string={format='txt', string=1}, 7}",
    "{{double=2}, {set={7}}}",
    "string.rep('', 1e6)",
    "string.rep('ab', -1)",
    "string.rep(12, 2.9)",
    "('a'):rep('2')",
    "string.rep()",
    "string.rep('a')",
    "table.insert(1, 1)",
    "table.sort()",
    "math.random(2, 1)",
];

const HEADERS: [&str; 14] = [
    "",
    "#!lua\n",
    "#!lua ",
    "#!js\n",
    "#! lua\n",
    "#!lua flags=\n",
    "#!lua flags=no-writes\n",
    "#!lua flags=no-writes,\n",
    "#!lua flags=NO-WRITES\n",
    "#!lua name=x\n",
    "#!lua \"a\n",
    "#!lua flags=no-writes flags=allow-oom\n",
    "#!lua flags=allow-oom,allow-stale,no-cluster,allow-cross-slot-keys\r\n",
    "#x\n",
];

#[test]
#[ignore = "SKIPPED: needs redis-server 7.0; .ci/run runs it"]
fn scripts_have_the_replies_and_headers_of_redis() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up");
    let _redis = sandbox.redis_server(1, "--maxclients 10");
    let (mut servers, mut differences) = ([0, 1].map(|node| sandbox.redis(node)), Vec::new());
    let bodies =
        ["return redis.call('get', KEYS[1])", "return redis.call('incr', KEYS[1])", "error('x')"];
    let headed = HEADERS.iter().flat_map(|header| bodies.map(|body| format!("{header}{body}")));
    let scripts: Vec<_> = RESULTS
        .map(|result| format!("local r = {result} return r"))
        .into_iter()
        .chain(headed)
        .collect();
    for protocol in ["2", "3"] {
        servers.iter_mut().for_each(|server| drop(server.call(&["HELLO", protocol])));
        for script in &scripts {
            let [ours, theirs] = servers.each_mut().map(|server| {
                let digest = server.call(&["SCRIPT", "LOAD", script]);
                let calls = [("EVAL", script), ("EVAL_RO", script), ("EVALSHA_RO", &digest)];
                calls.map(|(command, script)| server.call(&[command, script, "1", "k"]))
            });
            if ours != theirs {
                differences.push(format!("{script:?}:\n  DStore {ours:?}\n  Redis  {theirs:?}"));
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}
