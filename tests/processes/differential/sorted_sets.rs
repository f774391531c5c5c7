//! Random commands on sorted sets.
//!
//! Redis leaves a range of names open unless all scores are equal, so those have the key `names`. Its
//! order of a scan and its sign of a zero depend on whether a set has ever been large, which `small`
//! never is.

use super::family::{Family, one_of, sorted};

pub const FAMILY: Family = Family {
    shapes: "ZADD $key $pairs|ZADD $key $pairs|ZADD $key $many|ZADD $key $many|ZADD $key $flags $pairs\
        |ZADD $key $flags $many|ZADD $key $flags INCR $score $member|ZINCRBY $key $score $member\
        |ZREM $key $member $member|ZREM $key $members|ZCARD $key|ZSCORE $key $member\
        |ZMSCORE $key $member $members|ZRANK $key $member|ZREVRANK $key $member\
        |ZCOUNT $key $edge $edge|ZRANGE $key $index $index $options\
        |ZRANGE $key $edge $edge BYSCORE $options|ZRANGE $key $edge $edge REV BYSCORE $limit\
        |ZREVRANGE $key $index $index $options|ZRANGEBYSCORE $key $edge $edge $options\
        |ZREVRANGEBYSCORE $key $edge $edge $options|ZRANGEBYSCORE $key -inf $edge $limit WITHSCORES\
        |ZRANGESTORE $key $key $index $index $options|ZRANGESTORE $key $key $edge $edge BYSCORE $options\
        |ZREMRANGEBYRANK $key $index $index|ZREMRANGEBYSCORE $key $edge $edge\
        |ZADD names $level|ZRANGEBYLEX names $name $name $options|ZLEXCOUNT names $name $name\
        |ZREVRANGEBYLEX names $name $name $options|ZRANGE names $name $name BYLEX $options\
        |ZRANGESTORE $key names $name $name BYLEX $options|ZREMRANGEBYLEX names $name $name\
        |ZLEXCOUNT $key - +|ZPOPMIN $key|ZPOPMAX $key|ZPOPMIN $key $count|ZPOPMAX $key $count $rarely\
        |ZMPOP $keys $end|ZMPOP $keys $end COUNT $count $rarely|$blocking\
        |ZRANDMEMBER $key|ZRANDMEMBER $key $draws|ZRANDMEMBER $key $draws WITHSCORES $rarely\
        |ZRANDMEMBER small 100 WITHSCORES|ZSCAN $key 0 COUNT 10000|ZSCAN $key 0 COUNT 10000 MATCH m1*\
        |ZADD small $flags $score $few|ZINCRBY small $score $few|ZREM small $few|ZSCAN small $scan\
        |ZUNION 1 small WEIGHTS $weight WITHSCORES|ZUNION $keys $combining|ZINTER $keys $combining\
        |ZDIFF $keys $combining|ZUNION $weighted $combining WITHSCORES|ZINTER $weighted $combining WITHSCORES\
        |ZDIFF $keys WITHSCORES|ZUNIONSTORE $key $weighted $combining|ZINTERSTORE $key $weighted $combining\
        |ZUNIONSTORE $key $keys|ZINTERSTORE $key $keys|ZDIFFSTORE $key $keys $combining\
        |ZINTERCARD $keys|ZINTERCARD $keys LIMIT $count $rarely\
        |SADD plain $members|SADD $key $members|SREM plain $members\
        |$generic|TYPE $key|EXPIRE $key 100000|PERSIST $key",
    words,
    tidy,
    checks: "ZRANGE a 0 -1 WITHSCORES|ZRANGE b 0 -1 WITHSCORES|ZRANGE c 0 -1 WITHSCORES\
        |ZRANGE d 0 -1 WITHSCORES|ZRANGE names 0 -1|ZRANGE small 0 -1 WITHSCORES",
};

const SCORES: &str = "0|-0|1|-1|0.1|0.2|1.5|inf|-inf|+inf|1700000000.123456|1e17|-3e18|1e19|1e308|5e-324\
    |9007199254740993|0x10|1e-5|.5|Infinity";
const NO_SCORES: &str = "nan|x|| 1|1 |1e999|1e-999|(|nx";
const ODD_INTEGERS: &str = "9223372036854775807|-9223372036854775808|x|1.5|";

fn words(name: &str, random: &mut fastrand::Rng) -> Vec<String> {
    let is_odd = random.u8(..20) == 0;
    let shape = match name {
        "key" => one_of("a|b|c|d", random),
        "source" => one_of("a|b|c|d|plain", random),
        "few" => one_of("p|q|r|s|t|10", random),
        "member" if is_odd => return vec![one_of(&format!("|é|{}", "long".repeat(1500)), random)],
        "member" if random.bool() => format!("m{}", random.u32(..10)),
        "member" => format!("m{}", random.u32(..600)),
        "members" => "$member ".repeat(random.usize(1..100)),
        "score" if is_odd => return vec![one_of(NO_SCORES, random)],
        "score" | "valid" => match random.u8(..3) {
            0 => one_of(SCORES, random),
            1 => random.i32(-20..20).to_string(),
            _ => (random.f64() * 40.0 - 20.0).to_string(),
        },
        "pairs" => "$score $member ".repeat(random.usize(1..4)),
        "many" => "$valid $member ".repeat(random.usize(1..400)),
        "level" => "0 $member ".repeat(random.usize(1..300)),
        "flags" => one_of("NX|XX|GT|LT|CH|xx ch|GT CH|LT XX|CH NX|NX XX|GT LT|NX GT|INCR|", random),
        "edge" => return vec![one_of("|(", random) + &words("score", random)[0]],
        "name" if random.u8(..4) == 0 => return vec![one_of("-|+|-|+|[|(|m1|+a|", random)],
        "name" => return vec![one_of("[|(", random) + &words("member", random)[0]],
        "index" | "count" if is_odd => return vec![one_of(ODD_INTEGERS, random)],
        "index" => one_of("0|0|1|2|5|50|200|1000|-1|-1|-2|-7|-100|-1000", random),
        "count" => one_of("0|1|2|3|10|70|150|-1", random),
        "draws" => one_of("0|1|5|1000|-1|-5|-1500|x|-9223372036854775808", random),
        "limit" => "LIMIT $count $count".into(),
        "options" if is_odd => one_of("REV REV|BYSCORE|LIMIT 1 -1|LIMIT 1|other", random),
        "options" => one_of("||WITHSCORES|REV|$limit|$limit withscores|REV WITHSCORES", random),
        "scan" => one_of("0|7|x|0 COUNT 1|0 COUNT 0|0 MATCH [pq1]*|0 TYPE zset", random),
        "rarely" if is_odd => "other".into(),
        "rarely" => String::new(),
        "end" => one_of("MIN|MAX|min|MAX|MIN|LEFT", random),
        "keys" if is_odd => one_of("0 a|-1 a|x a|9 a b|9223372036854775807 a", random),
        "keys" => one_of(
            "1 $source|2 $source $source|3 $source $source $source|2 none $key|2 $key names",
            random,
        ),
        "weighted" => {
            let count = random.usize(1..4);
            format!("{count} {}WEIGHTS {}", "$source ".repeat(count), "$weight ".repeat(count))
        }
        "weight" if is_odd => "$score".into(),
        "weight" => one_of("1|2|0|-1|0.1|inf", random),
        "combining" if is_odd => one_of("AGGREGATE other|WITHSCORES|WEIGHTS 1|LIMIT 1", random),
        "combining" => one_of("|||AGGREGATE SUM|AGGREGATE min|AGGREGATE MAX", random),
        "timeout" => one_of("0.001|0.001|0.001|-1|x", random),
        // A last word may be dropped, and what is then the last must not read as a time-out.
        "blocking" => one_of(
            "BZPOPMIN $key $key $timeout|BZPOPMAX none $key $timeout|BZPOPMIN none 0.001\
            |BZMPOP $timeout $keys $end|BZMPOP $timeout $keys $end COUNT $count",
            random,
        ),
        "generic" => one_of(
            "SET $key text|DEL $key|DEL $key|RENAME $key $key|COPY $key $key REPLACE",
            random,
        ),
        _ => panic!("no words for {name}"),
    };
    let expand = |word: &str| match word.strip_prefix('$') {
        Some(name) => words(name, random),
        None => vec![word.into()],
    };
    shape.split_whitespace().flat_map(expand).collect()
}

fn tidy(command: &[String], reply: String) -> String {
    if command.iter().any(|word| word == "small") || reply.starts_with('-') && reply != "-0" {
        return reply;
    }
    let parts = reply.split_inclusive([' ', '[', ']', ',']);
    let unsigned =
        parts.map(|part| if part.trim_end_matches([' ', ']']) == "-0" { &part[1..] } else { part });
    let reply: String = unsigned.collect();
    match command[0].as_str() {
        "ZRANDMEMBER" if reply.starts_with('*') => format!("{} spaces", reply.matches(' ').count()),
        "ZRANDMEMBER" if !matches!(reply.as_str(), "$-1" | "_") => "a member".into(),
        "ZSCAN" => {
            let plain = |word: &str| word.parse::<f64>().map_or(word.into(), |it| it.to_string());
            let Some(items) = reply.strip_prefix("*[0 *[").and_then(|it| it.strip_suffix("]]"))
            else {
                return reply;
            };
            sorted(format!("[{}]", items.split(' ').map(plain).collect::<Vec<_>>().join(" ")), 2)
        }
        _ => reply,
    }
}
