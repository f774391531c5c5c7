//! Hashes, flat and of several pages.

use super::family::{Family, one_of, sorted};

pub const FAMILY: Family = Family {
    shapes: "HSET $key $field $value|HSET $key $field $value $field $value|HSET $key $pairs|\
        HMSET $key $pairs|HSETNX $key $field $value|HGET $key $field|HMGET $key $field $field|\
        HMGET $key $fields|HGETALL $key|HKEYS $key|HVALS $key|HLEN $key|HEXISTS $key $field|\
        HSTRLEN $key $field|HDEL $key $field $field|HDEL $key $fields|HINCRBY $key $field $number|\
        HINCRBYFLOAT $key $field $number|HRANDFIELD $key|HRANDFIELD $key $count|\
        HRANDFIELD $key $count WITHVALUES|HRANDFIELD $key 1 other|HSCAN $key 0 COUNT 10000|\
        HSCAN $key 0 MATCH $pattern COUNT 10000|HSCAN $key x|HSCAN $key 0 COUNT 0|\
        HSCAN $key 0 TYPE hash|HSET ordered $field 1 $field 2|HDEL ordered $field|\
        SET $other text|DEL $key|EXPIREAT $key 9999999999|EXPIRETIME $key|PERSIST $key|\
        RENAME $key $key|COPY $key $key REPLACE|TYPE $key|EXISTS $key",
    words,
    tidy,
    checks: "HGETALL a|HGETALL b|HGETALL c|HGETALL ordered|EXPIRETIME a|EXPIRETIME b",
};

pub fn words(name: &str, random: &mut fastrand::Rng) -> Vec<String> {
    let first = random.usize(..400);
    let fields = (first..first + random.usize(1..400)).map(|number| format!("f{number}"));
    let choices = match name {
        "fields" => return fields.collect(),
        "pairs" => {
            let value = |random: &mut fastrand::Rng| "v".repeat(random.usize(1..80));
            return fields.flat_map(|field| [field, value(random)]).collect();
        }
        "value" if random.u8(..10) == 0 => return vec!["w".repeat(5000)],
        "key" => "a|b|c",
        "other" => "c|d|e",
        "field" => "x|y|z|f100|f300|f500",
        "value" => "1|-7|2.5|text|9223372036854775807",
        "number" => "1|-3|0.5|x|9223372036854775807|inf",
        "count" => "0|1|3|-1|-5|200|-200|5000|x",
        "pattern" => "*|f1*|?|f[23]?0|none",
        _ => panic!("no words for {name}"),
    };
    vec![one_of(choices, random)]
}

pub fn tidy(command: &[String], reply: String) -> String {
    match command[0].as_str() {
        _ if reply.starts_with('-') || command[1] == "ordered" => reply,
        "HSCAN" if command.iter().any(|word| word == "NOVALUES") => sorted(reply, 1),
        "HGETALL" | "HSCAN" => sorted(reply, 2),
        "HKEYS" | "HVALS" => sorted(reply, 1),
        // Only the shape of the reply is left.
        "HRANDFIELD" => reply.replace(|it| !"*[] $_".contains(it), ""),
        _ => reply,
    }
}
