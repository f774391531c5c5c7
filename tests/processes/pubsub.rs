//! Publishers and subscribers on different nodes.

use rustix::process::Signal;

use crate::support::{Redis, Sandbox, assert_has, encode, signal, until};

#[track_caller]
fn hears(subscriber: &mut Redis, messages: &[&str]) {
    messages.iter().for_each(|message| assert_eq!(subscriber.reply().as_deref(), Some(*message)));
}

#[test]
fn each_kind_of_subscription_hears_every_node_and_is_counted_on_all() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("launch");
    let [mut publisher, mut two, mut three] = [0, 1, 2].map(|node| sandbox.redis(node));
    three.run("HELLO 3");
    two.expect("SUBSCRIBE a => *[subscribe a :1]\nPSUBSCRIBE a* => *[psubscribe a* :2]");
    three
        .expect("SUBSCRIBE a => >[subscribe a :1]\nSSUBSCRIBE a => >[ssubscribe a :1]\nGET a => _");
    publisher.expect(
        "PUBLISH a 1 => :3
         SPUBLISH a 2 => :1
         PUBLISH b 3 => :0
         PUBSUB CHANNELS => *[a]
         PUBSUB NUMSUB a b => *[a :2 b :0]
         PUBSUB SHARDNUMSUB a => *[a :1]
         PUBSUB NUMPAT => :1",
    );
    hears(&mut two, &["*[message a 1]", "*[pmessage a* a 1]"]);
    hears(&mut three, &[">[message a 1]", ">[smessage a 2]"]);
    two.expect("GET a => -ERR Can't execute 'get'...\nUNSUBSCRIBE => *[unsubscribe a :1]");
    drop(three);
    until("the closed one is not counted", || publisher.run("PUBSUB NUMSUB a") == "*[a :0]");
    two.expect("RESET => +RESET\nPUBLISH a 4 => :0");
}

#[test]
fn a_message_comes_after_the_writes_before_it_and_only_if_its_transaction_or_script_took_effect() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("launch");
    let [mut writer, mut subscriber, mut reader] = [0, 1, 2].map(|node| sandbox.redis(node));
    subscriber.expect("SUBSCRIBE c => *[subscribe c :1]");
    writer.expect("WATCH k => +OK");
    reader.expect("SET k 0 => +OK");
    writer.expect("MULTI => +OK\nPUBLISH c lost => +QUEUED\nEXEC => *-1");
    assert_has(
        &writer.call(&[
            "EVAL",
            "redis.call('publish', 'c', 'lost') redis.call('vadd', 'l', 1)",
            "0",
        ]),
        "UNSUPPORTED",
    );
    let script = "return redis.call('publish', 'c', redis.call('incr', KEYS[1]))";
    for number in (1..60).step_by(3) {
        let [first, third] = [number, number + 2].map(|number| number.to_string());
        let commands: [&[&str]; 7] = [
            &["SET", "k", &first],
            &["PUBLISH", "c", &first],
            &["EVAL", script, "1", "k"],
            &["MULTI"],
            &["PUBLISH", "c", &third],
            &["INCR", "k"],
            &["EXEC"],
        ];
        writer.send(commands.map(encode).concat());
        for published in number..number + 3 {
            hears(&mut subscriber, &[&format!("*[message c {published}]")]);
            assert!(reader.run("GET k").parse::<i32>().unwrap() >= published);
        }
        hears(
            &mut writer,
            &["+OK", ":1", ":1", "+OK", "+QUEUED", "+QUEUED", &format!("*[:1 :{third}]")],
        );
    }
}

#[test]
fn a_slow_subscriber_is_dropped_at_its_limit_while_another_gets_everything() {
    let mut sandbox = Sandbox::new();
    sandbox.variables.push(("DSTORE_LIMITS_MAX_SUBSCRIBER_OUTPUT", "1MiB".into()));
    let cluster = sandbox.start("launch");
    let [mut publisher, mut slow, mut quick] = [0, 1, 1].map(|node| sandbox.redis(node));
    [&mut slow, &mut quick]
        .into_iter()
        .for_each(|one| one.expect("SUBSCRIBE c => *[subscribe c :1]"));
    let payload = "x".repeat(100_000);
    until("only one is left", || {
        let receivers = publisher.call(&["PUBLISH", "c", &payload]);
        hears(&mut quick, &[&format!("*[message c {payload}]")]);
        receivers == ":1"
    });
    while slow.reply().is_some() {}
    until("the operator is told", || cluster.log().contains("limits.max_subscriber_output"));
}

#[test]
fn subscribers_outlast_a_publishers_node_that_stops_and_are_closed_when_one_is_killed() {
    let sandbox = Sandbox::new();
    let mut nodes = sandbox.three_nodes();
    let mut subscriber = sandbox.redis(2);
    subscriber.expect("SUBSCRIBE c => *[subscribe c :1]");
    sandbox.redis(0).expect("PUBLISH c 1 => :1");
    signal(nodes[0].pid(), Signal::TERM);
    nodes[0].wait();
    nodes[0] = crate::support::Server::spawn(&mut sandbox.node(0)).ready();
    sandbox.redis(0).expect("PUBLISH c 2 => :1");
    hears(&mut subscriber, &["*[message c 1]", "*[message c 2]"]);
    nodes[0].signal_group(Signal::KILL);
    assert_eq!(subscriber.reply(), None);
    until("the operator is told", || nodes[2].log().contains("may have missed a message"));
}

#[test]
fn the_messages_of_scripts_keep_their_places_in_a_pipeline_and_in_a_transaction() {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up");
    let [mut writer, mut subscriber] = [0, 0].map(|node| sandbox.redis(node));
    subscriber.expect("SUBSCRIBE c => *[subscribe c :1]");
    let script =
        "redis.call('publish', 'c', ARGV[1]) return KEYS[1] and redis.call('incr', KEYS[1])";
    let command = |number: usize| match (number % 4, number.to_string()) {
        (0, text) => encode(&["PUBLISH", "c", &text]),
        (3, text) => encode(&["EVAL", script, "0", &text]),
        (_, text) => encode(&["EVAL", script, "1", &text, &text]),
    };
    let commands: String = (0..40).map(command).collect();
    writer.send([&*commands, "MULTI\r\n", &commands, "EXEC\r\n"].concat());
    (0..80).for_each(|number| hears(&mut subscriber, &[&format!("*[message c {}]", number % 40)]));
}
