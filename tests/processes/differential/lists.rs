//! Random commands on lists.

use super::family::{Family, expand};

pub const FAMILY: Family = Family {
    shapes: "$push $key $element|$push $key $element $element $element|$push $key $many|RPUSH $key $many|\
        $pop $key|$pop $key $count|$pop $key $rarely|LLEN $key|LRANGE $key $index $index|LINDEX $key $index|\
        LSET $key $index $element|LINSERT $key $side $element $element|LREM $key $index $element|\
        LTRIM $key $index $index|LTRIM $key 2 -3|LPOS $key $element|LPOS $key $element $search|\
        LPOS $key $element $search $search $search|LMOVE $key $key $end $end|RPOPLPUSH $key $key|\
        LMPOP 1 $key $end|LMPOP 3 $key $key $key $end COUNT $count|LMPOP $count $key $key $end $rarely|\
        $blocking|$other",
    words,
    tidy,
    checks: "LRANGE a 0 -1|LRANGE b 0 -1|LRANGE c 0 -1|EXPIRETIME a|EXPIRETIME b|EXPIRETIME c",
};

const BLOCKING: &str = "BLPOP $key $key $timeout|BRPOP $key $timeout|BLMOVE $key $key $end $end $timeout|\
    BRPOPLPUSH $key $key $timeout|BLMPOP $timeout 2 $key $key $end|BLMPOP $timeout $count $key $end COUNT $count";
const OTHER: &str = "SET $key text|DEL $key|DEL $key|DEL $key|EXPIREAT $key 9999999999|RENAME $key $key|\
    COPY $key $key REPLACE|TYPE $key";

fn words(name: &str, random: &mut fastrand::Rng) -> Vec<String> {
    let choices = match name {
        "many" => {
            let long = |number: u16| format!("{number}{}", "-".repeat(usize::from(number % 50)));
            return (0..random.usize(1..400)).map(|_| long(random.u16(..150))).collect();
        }
        "index" if random.bool() => return vec![random.i32(-400..400).to_string()],
        "key" => "a|b|c",
        "push" => "LPUSH|RPUSH|LPUSHX|RPUSHX",
        "pop" => "LPOP|RPOP",
        "element" => "0|50|100|1-|x|y|",
        "index" => "0|1|2|-1|-2|-3|9223372036854775807|-9223372036854775808|x|1.0",
        "count" => "0|1|1|2|2|3|150|-1|x|9223372036854775807",
        "rank" => "1|2|3|-1|-2|-3|0|x|9223372036854775807|-9223372036854775807",
        "search" => "RANK $rank|rank $rank|COUNT $count|count $count|MAXLEN $count|OTHER 1",
        "rarely" => "COUNT 1 COUNT 1|1 2|COUNT 2|x",
        "side" => "BEFORE|after|before|AFTER|beside",
        "end" => "LEFT|RIGHT|left|right|LEFT|RIGHT|up",
        "timeout" => "0.001|0.001|0.001|1e-3|-1|x",
        "blocking" => BLOCKING,
        "other" => OTHER,
        _ => panic!("${name}"),
    };
    expand(choices, words, random)
}

/// A `BLMOVE` that finds nothing has one null if it has waited, and another if it could not.
fn tidy(command: &[String], reply: String) -> String {
    let moves = ["BLMOVE", "BRPOPLPUSH"].contains(&command[0].as_str());
    if moves && reply == "$-1" { "*-1".into() } else { reply }
}
