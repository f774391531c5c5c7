//! The same for commands whose effects show on another connection.

use crate::support::{Redis, Sandbox, encode};

const LINES: &str = "SUBSCRIBE a|SUBSCRIBE a b a|PSUBSCRIBE a*|PSUBSCRIBE ? [ab]|SSUBSCRIBE a|SUBSCRIBE|UNSUBSCRIBE|\
    UNSUBSCRIBE a c|PUNSUBSCRIBE|PUNSUBSCRIBE ?|SUNSUBSCRIBE|SUNSUBSCRIBE a|RESET|RESET|HELLO 3|HELLO 3|PING|PING a b|\
    PUBLISH a 1|PUBLISH b 2|PUBLISH ab 3|PUBLISH a|SPUBLISH a 4|PUBSUB CHANNELS|PUBSUB CHANNELS b*|PUBSUB NUMSUB a b|\
    PUBSUB NUMSUB|PUBSUB NUMPAT|PUBSUB SHARDCHANNELS|PUBSUB SHARDNUMSUB a|PUBSUB NOSUCH|PUBSUB NUMPAT a|\
    EVAL return(redis.call('publish','a',5)) 0|EVAL return(redis.call('publish',KEYS[1],6)) 1 b|\
    EVAL_RO return(redis.call('publish','a',7)) 0|EVAL return(redis.call('subscribe','a')) 0|\
    SET k 12|SET k text|HSET h f v|DEL k|OBJECT ENCODING k|OBJECT ENCODING h|OBJECT REFCOUNT h|OBJECT ENCODING|ROLE|\
    ACL WHOAMI|ACL USERS|ACL CAT nosuch|CLIENT KILL ID 0|CLIENT KILL TYPE nosuch|CLIENT KILL ID 999999|CLIENT KILL a b c|\
    CLIENT KILL USER nobody|ACL LIST|CLIENT LIST ID x|CLIENT REPLY maybe|SLOWLOG GET -2|WAIT 0 -1|WAIT x 0";

/// The words of all that the connection has been sent. Redis ends subscriptions in no fixed order.
fn drain(connection: &mut Redis) -> Vec<String> {
    connection.send(encode(&["PING", "end"]));
    let replies = std::iter::repeat_with(|| connection.reply().unwrap());
    let text: Vec<_> =
        replies.take_while(|reply| reply != "end" && reply != "*[pong end]").collect();
    let mut words: Vec<_> = text.join(" ").split([' ', '[', ']']).map(String::from).collect();
    words.sort();
    words
}

#[test]
#[ignore = "SKIPPED: needs redis-server 7.0; .ci/run runs it"]
fn subscribers_and_operators_get_what_redis_sends() {
    let sandbox = Sandbox::new();
    let _servers = (sandbox.start("up"), sandbox.redis_server(5, "--appendonly no"));
    let mut servers = [0, 5].map(|node| [node; 2].map(|node| sandbox.redis(node)));
    let (mut random, lines) = (fastrand::Rng::with_seed(1), LINES.split('|').collect::<Vec<_>>());
    for _ in 0..4000 {
        let (line, sender) = (*random.choice(&lines).unwrap(), random.usize(..2));
        let [ours, theirs] = servers.each_mut().map(|connections| {
            let first = connections[sender].run(line);
            // The first reply may be a message, and the rest of `HELLO`'s has the connection's id.
            let first = if line == "HELLO 3" { &first[..1] } else { &first };
            let mut words = [
                first.split([' ', '[', ']']).map(String::from).collect(),
                drain(&mut connections[sender]),
            ]
            .concat();
            words.sort();
            (words, drain(&mut connections[1 - sender]))
        });
        assert_eq!(ours, theirs, "{line}");
    }
}
