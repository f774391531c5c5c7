//! Random commands on sets.
//!
//! The keys `i` and `j` only ever have a few hundred integers, so their order is compared too. Random
//! choices are compared only for `one`, which has at most one member.

use super::family::{Family, expand, sorted};

pub const FAMILY: Family = Family {
    shapes: "SADD $key $member|SADD $key $member $member $member|SADD $key $many|SADD $key $integers|\
        SREM $key $member $member|SREM $key $many|SCARD $any|SMEMBERS $any|SISMEMBER $any $member|\
        SMISMEMBER $any $member $member|SMISMEMBER $key $many|SMOVE $any $key $member|SMOVE $key $key $member|\
        $combine $any|$combine $key $any|$combine $key $any $any|$store $key $any|$store $key $any $any $any|\
        SINTERCARD 2 $any $any|SINTERCARD 2 $any $any LIMIT $count|SINTERCARD $count $any $any $limits|\
        SADD $intset $integers|SREM $intset $integers|$combine $intset $intset|$store $intset $intset $intset|\
        SSCAN $intset $cursor|SSCAN $intset 0 $scan $scan|SSCAN $key 0 MATCH $pattern COUNT 10000|\
        SSCAN none $cursor $scan|OBJECT ENCODING $intset|SRANDMEMBER $any $whole|$random|$random|$other|\
        COPY $intset spare REPLACE|SPOP spare 10000",
    words,
    tidy,
    checks: "SMEMBERS a|SMEMBERS b|SMEMBERS c|SMEMBERS i|SMEMBERS j|SMEMBERS one|\
        EXPIRETIME a|EXPIRETIME b|EXPIRETIME c",
};

const RANDOM: &str = "SADD one x|SADD one x|SPOP one|SPOP one $count|SRANDMEMBER one|SRANDMEMBER one $count|\
    SRANDMEMBER one -1500|SPOP one 1 2|SRANDMEMBER one 1 2";
const OTHER: &str = "SET $key text|DEL $any|DEL $key|DEL $key|EXPIREAT $key 9999999999|RENAME $key $key|\
    COPY $any $key REPLACE|TYPE $any";

fn words(name: &str, random: &mut fastrand::Rng) -> Vec<String> {
    let choices = match name {
        "many" => {
            let long = |number: u16| format!("m{number}{}", "-".repeat(usize::from(number % 30)));
            return (0..random.usize(1..400)).map(|_| long(random.u16(..900))).collect();
        }
        "integers" => {
            let number = |small: i64| (small.pow(3) * 1000).to_string();
            return (0..random.usize(1..400)).map(|_| number(random.i64(-256..256))).collect();
        }
        "key" => "a|b|c",
        "intset" => "i|j",
        "any" => "a|b|c|a|b|c|i|j|none",
        "member" => "m0|m30|m1-|0|1000|-1000|007|x|",
        "combine" => "SINTER|SUNION|SDIFF",
        "store" => "SINTERSTORE|SUNIONSTORE|SDIFFSTORE",
        "count" => "0|1|2|2|3|70|-1|-3|x|9223372036854775807|-9223372036854775808",
        "whole" => "0|10000|x|-9223372036854775808",
        "limits" => "LIMIT 1 limit 0|LIMIT 5|OTHER 1",
        "cursor" => "0|0|7|x",
        "scan" => "MATCH $pattern|COUNT $count|TYPE set",
        "pattern" => "*|m1*|*8000|-?000|[1-3]*",
        "random" => RANDOM,
        "other" => OTHER,
        _ => panic!("${name}"),
    };
    expand(choices, words, random)
}

fn tidy(command: &[String], reply: String) -> String {
    let has = |words: &[&str]| command.iter().any(|word| words.contains(&word.as_str()));
    let is_random = command.len() == 2 && has(&["SRANDMEMBER", "SPOP"]) && !has(&["one"]);
    if is_random && !reply.starts_with("-WRONGTYPE") {
        return String::new();
    }
    if has(&["spare"]) && has(&["SPOP"]) {
        // Each server may have lost another member to a `SPOP` whose count was left out.
        return reply.split(' ').count().to_string();
    }
    if has(&["a", "b", "c"]) && !has(&["SMISMEMBER"]) { sorted(reply, 1) } else { reply }
}
