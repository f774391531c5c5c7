//! What Redis's operators use to look at a server and at its clients.

use std::process::Command;

use crate::support::{Redis, Sandbox, Server, assert_has, encode, exchange, output_of, until};

#[test]
fn info_counts_what_has_happened() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up");
    let mut redis = sandbox.redis(0);
    redis.expect(
        "SET k v => +OK
         CONFIG RESETSTAT => +OK
         MGET k missing absent => *[v $-1 $-1]
         INCR k => -ERR ...
         HGET k f => -WRONGTYPE ...
         GET => -ERR wrong number ...
         CLIENT ID => :...
         WAIT 1 0 => :1
         WAIT 2 10 => :1
         WAIT 2 0 => -UNSUPPORTED ...
         WAITAOF 1 1 0 => *[:1 :1]",
    );
    let info = redis.run("INFO all");
    for line in [
        "keyspace_hits:2\r",
        "keyspace_misses:2\r",
        "total_error_replies:4\r",
        "errorstat_ERR:count=2\r",
        "errorstat_WRONGTYPE:count=1\r",
        "cmdstat_get:calls=0,usec=0,usec_per_call=0.00,rejected_calls=1,failed_calls=0\r",
        "cmdstat_client|id:calls=1,",
        "cmdstat_wait:calls=3,",
        "dstore_copies:3\r",
        "used_cpu_user:",
    ] {
        assert_has(&info, line);
    }
    assert!(!info.contains("cmdstat_set") && !redis.run("INFO").contains("cmdstat"), "{info}");
}

#[test]
fn monitor_and_the_slow_log_show_commands_and_no_password() {
    let mut sandbox = Sandbox::new();
    sandbox.variables.extend([
        ("DSTORE_PASSWORD", "sesame".into()),
        ("DSTORE_LIMITS_SLOW_COMMAND", "0s".into()),
    ]);
    let _cluster = sandbox.start("up");
    let [mut monitor, mut client] = [0, 0].map(|node| sandbox.redis(node));
    monitor.expect("AUTH sesame => +OK\nMONITOR => +OK");
    for line in [
        "AUTH sesame",
        "AUTH sesame default",
        "HELLO 2 AUTH default sesame",
        "HELLO sesame",
        "ATUH sesame",
    ] {
        client.run(line);
    }
    for line in [
        "CONFIG SET requirepass sesame",
        "ACL SETUSER u >sesame",
        "MIGRATE h 1 k 0 1 AUTH sesame",
        "SELECT 3",
    ] {
        client.run(line);
    }
    client.call(&["SET", "k", "a\r\n+OK"]);
    let mut shown = vec![monitor.reply().unwrap()];
    while !shown.last().unwrap().contains("SET") {
        shown.push(monitor.reply().unwrap());
    }
    assert_has(&shown[0], r#"] "AUTH" "(redacted)""#);
    assert!(
        shown.last().unwrap().contains(" [3 127.0.0.1:")
            && shown.last().unwrap().ends_with(r#""SET" "k" "a\r\n+OK""#)
    );
    shown.extend(
        ["SLOWLOG GET -1", "INFO all", "CLIENT LIST", "ACL LIST", "CONFIG GET *"]
            .map(|line| client.run(line)),
    );
    assert!(!shown.concat().contains("sesame"), "{shown:?}");
    assert_has(&shown.concat(), "*[HELLO 2 (redacted) (redacted) (redacted)]");
    client.expect(
        "CONFIG SET slowlog-log-slower-than -1 slowlog-max-len 2 => +OK\nSLOWLOG LEN => :2",
    );
    client.expect("SLOWLOG RESET => +OK\nSLOWLOG GET => *[]");
}

#[test]
fn clients_are_listed_killed_and_silenced() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up");
    let [mut operator, mut plain, mut subscriber] = [0; 3].map(|node| sandbox.redis(node));
    let id = plain.run("CLIENT ID")[1..].to_owned();
    subscriber.run("SUBSCRIBE c");
    assert_has(
        &operator.run("CLIENT LIST TYPE pubsub"),
        "flags=P db=0 sub=1 psub=0 ssub=0 multi=-1 cmd=subscribe",
    );
    assert_eq!(operator.run(&format!("CLIENT LIST ID {id}")).lines().count(), 1);
    operator.expect(&format!("CLIENT KILL ID {id} => :1\nCLIENT KILL TYPE pubsub => :1"));
    assert_eq!([plain.reply(), subscriber.reply()], [None, None]);
    let lines = [
        "CLIENT REPLY OFF",
        "INCR n",
        "NOSUCH",
        "CLIENT REPLY ON",
        "CLIENT REPLY SKIP",
        "INCR n",
        "INCR n",
    ];
    operator.send(lines.map(|line| encode(&line.split(' ').collect::<Vec<_>>())).concat());
    assert_eq!([operator.reply().unwrap(), operator.reply().unwrap()], ["+OK", ":3"]);
    operator
        .expect("RANDOMKEY => n\nOBJECT ENCODING n => int\nOBJECT IDLETIME n => -UNSUPPORTED ...");
    operator.expect(
        "CLIENT KILL 1.2.3.4:5 => -ERR No such client\nCLIENT KILL USER default SKIPME no => :...",
    );
    assert_eq!(operator.reply(), None);
}

const USERS: &str = r#"
password = "of-default"

[users.shop]
password_file = "shop-password"
keys = ["cart:*"]

[users.reports]
password = "of-reports"
commands = ["read-only", "@scripting"]

[users.blog]
password = "of-blog"
databases = [2]
"#;

#[test]
fn a_named_user_keeps_to_its_commands_keys_channels_and_databases() {
    let sandbox = Sandbox::new();
    std::fs::write(sandbox.path("dstore.toml"), USERS).unwrap();
    std::fs::write(sandbox.path("shop-password"), "of-shop\n").unwrap();
    let _cluster = sandbox.start("launch --config dstore.toml");
    let log_in = |user: &str| {
        let mut redis = sandbox.redis(1);
        redis.expect(&format!("AUTH {user} of-other => -WRONGPASS ...\nAUTH {user} of-{user} => +OK\nACL WHOAMI => {user}"));
        redis
    };
    let [mut default, mut shop, mut reports, mut blog] =
        ["default", "shop", "reports", "blog"].map(log_in);
    default.expect("SET secret 1 => +OK\nAUTH shop of-default => -WRONGPASS ...\nAUTH nobody of-default => -WRONGPASS ...");
    shop.expect("SET cart:1 a => +OK\nKEYS * => *[cart:1]\nDBSIZE => :1\nRANDOMKEY => cart:1\nPUBLISH cart:new 1 => :0");
    let refuses = |redis: &mut Redis, lines: &str| {
        lines.split(", ").for_each(|line| assert_has(&redis.run(line), "NOPERM"))
    };
    refuses(
        &mut shop,
        "GET secret, MSET cart:1 b secret 2, WATCH secret, OBJECT ENCODING secret, EVAL return 1 secret",
    );
    refuses(
        &mut shop,
        "FLUSHDB, FLUSHALL, MONITOR, SLOWLOG GET, CLIENT KILL TYPE normal, CLIENT LIST, SCRIPT FLUSH",
    );
    refuses(
        &mut shop,
        "PUBLISH news 1, SUBSCRIBE news, PSUBSCRIBE *, EVAL redis.call('publish','news',1) 0",
    );
    shop.expect(
        "MULTI => +OK\nDEL cart:1 => +QUEUED\nDEL secret => -NOPERM ...\nEXEC => -EXECABORT ...",
    );
    reports.expect("GET secret => 1\nSELECT 0 => +OK");
    refuses(
        &mut reports,
        "SET k v, GETDEL secret, FLUSHDB, PUBLISH c 1, EVAL redis.call('del',KEYS[1]) 1 secret",
    );
    refuses(&mut blog, "GET secret, FLUSHDB, KEYS *, SELECT 1, FLUSHALL");
    blog.expect(
        "SELECT 2 => +OK\nSET k v => +OK\nFLUSHDB => +OK\nRESET => +RESET\nGET k => -NOAUTH ...",
    );
    default.expect("MGET secret cart:1 => *[1 a]\nCLIENT KILL USER shop => :1");
    let shown = [
        default.run("ACL LIST"),
        sandbox.outcome("config show dstore.toml").1,
        sandbox.outcome("config show --json dstore.toml").1,
    ];
    assert!(shown.iter().all(|text| text.contains("cart:*") && !text.contains("of-")), "{shown:?}");
}

#[test]
fn a_mistake_in_a_user_is_named_before_anything_starts() {
    let sandbox = Sandbox::new();
    for (right, wrong, complaint) in [
        ("\"read-only\"", "\"@reed\"", "users.reports.commands: \"@reed\" is no command"),
        ("password = \"of-default\"", "", "anybody could do everything"),
        ("of-blog", "of-default", "users.blog: its password is also"),
        ("password = \"of-blog\"", "", "users.blog: it needs a password"),
        ("\"cart:*\"", "\"~cart:*\"", "without Redis's ~"),
        ("[\"cart:*\"]", "\"cart:*, session:*\"", "does not look like one pattern"),
        ("users.blog", "users.default", "choose another name"),
        ("\"shop-password\"", "\"missing\"", "users.shop: cannot read"),
        ("[2]", "[16]", "0 to 15"),
    ] {
        std::fs::write(sandbox.path("dstore.toml"), USERS.replace(right, wrong)).unwrap();
        std::fs::write(sandbox.path("shop-password"), "of-shop").unwrap();
        sandbox.expect("config check dstore.toml", 2, complaint);
        sandbox.expect(
            &format!("launch --config dstore.toml --port {}", sandbox.port),
            2,
            complaint,
        );
    }
}

#[test]
#[ignore = "SKIPPED: needs prometheus-redis-exporter; .ci/run runs it"]
fn redis_exporter_has_what_its_dashboard_shows() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("launch");
    sandbox.redis(0).expect("SET k v EX 1000 => +OK\nGET k => v\nINCR k => -ERR ...");
    let mut exporter = Command::new("prometheus-redis-exporter");
    exporter.args(["-redis.addr", &sandbox.address(0), "-web.listen-address", &sandbox.address(5)]);
    let _exporter = Server::spawn(&mut exporter);
    until("it listens", || std::net::TcpStream::connect(sandbox.address(5)).is_ok());
    let metrics = exchange(sandbox.port + 5, "GET /metrics HTTP/1.0\r\n\r\n");
    for metric in [
        "up 1",
        "exporter_last_scrape_error{err=\"\"} 0",
        "uptime_in_seconds ",
        "connected_clients ",
        "blocked_clients 0",
        "memory_used_bytes ",
        "memory_max_bytes 0",
        "commands_processed_total ",
        "commands_total{cmd=\"set\"} 1",
        "commands_duration_seconds_total{cmd=\"get\"} ",
        "keyspace_hits_total 1",
        "keyspace_misses_total 0",
        "net_input_bytes_total ",
        "net_output_bytes_total ",
        "db_keys{db=\"db0\"} 1",
        "db_keys_expiring{db=\"db0\"} 1",
        "evicted_keys_total 0",
        "errors_total{err=\"ERR\"} 1",
        "cpu_user_seconds_total ",
        "slowlog_length ",
        "aof_enabled 1",
        "connected_slaves 0",
    ] {
        assert_has(&metrics, &format!("\nredis_{metric}"));
    }
}

#[test]
#[ignore = "SKIPPED: needs redis-cli; .ci/run runs it"]
fn redis_cli_shows_statistics_latency_and_the_largest_keys() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up");
    sandbox.redis(0).expect("SET small v => +OK\nHSET large a 1234567890 b 2 => :2");
    let cli = |flags: &str| {
        let mut cli = Command::new("stdbuf");
        cli.args(["-oL", "redis-cli", "-p", &sandbox.port.to_string()]).args(flags.split(' '));
        cli
    };
    assert_has(&output_of(&mut cli("--bigkeys")), "found '\"large\"' has 2 fields");
    assert_has(&output_of(&mut cli("--memkeys")), "1 hashs with ");
    assert_eq!(
        output_of(&mut cli("--latency -i 0.2"))
            .split_whitespace()
            .flat_map(str::parse::<f64>)
            .count(),
        4
    );
    let stat = Server::spawn(&mut cli("--stat -i 0.1"));
    assert_has(&[stat.line(), stat.line()].concat(), "keys ");
    assert!(stat.line().starts_with("2 "));
}

#[test]
fn connections_on_several_threads_can_list_each_other_at_once() {
    let mut sandbox = Sandbox::new();
    sandbox.variables.push(("DSTORE_GATEWAY_THREADS", "4".into()));
    let _cluster = sandbox.start("up");
    std::thread::scope(|scope| {
        for mut redis in [0; 4].map(|node| sandbox.redis(node)) {
            scope.spawn(move || {
                redis.send("CLIENT LIST\r\n".repeat(2000));
                (0..2000).for_each(|_| assert_has(&redis.reply().unwrap(), "user=default"));
            });
        }
    });
}
