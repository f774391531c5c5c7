//! The expiry of fields, and the other commands on hashes that need Redis 8.

use super::family::{Family, one_of};
use super::hashes;

pub const FAMILY: Family = Family {
    shapes: "HSET $key $field $value|HSET $key x 1 y 2|HSET $key $pairs|HSETNX $key $field $value|\
        HDEL $key $field|HDEL $key $fields|HINCRBY $key $field 1|HINCRBYFLOAT $key $field 0.5|\
        HLEN $key|HGET $key $field|HRANDFIELD $key $count|HSCAN $key 0 NOVALUES COUNT 10000|\
        HEXPIREAT $key $seconds $list|HEXPIREAT $key $seconds $condition $list|\
        HPEXPIREAT $key $milliseconds $list|HPEXPIREAT $key $milliseconds $condition $list|\
        HEXPIREAT $key $seconds $list $condition|HEXPIREAT $key $seconds NX XX $list|\
        HEXPIRE $key $no_span $list|HPEXPIRE $key $no_span $condition $list|HPERSIST $key $list|\
        HEXPIRETIME $key $list|HPEXPIRETIME $key $list|HTTL $key $list|HPTTL $key $list|\
        HSET spans $field 1|HEXPIRE spans 99999 $list|HPEXPIRE spans 99999999 $list|\
        HGETEX spans EX 99999 $list|HSETEX spans PX 99999999 $counted_pairs|HTTL spans $list|\
        HGETDEL $key $list|HGETEX $key $list|HGETEX $key PERSIST $list|HGETEX $key $timing $list|\
        HGETEX $key $timing PERSIST $list|HSETEX $key $counted_pairs|\
        HSETEX $key $timing $counted_pairs|HSETEX $key $timing $counted_pairs|\
        HSETEX $key $presence $timing $counted_pairs|HSETEX $key KEEPTTL $counted_pairs $presence|\
        EXPIREAT $key $seconds|EXPIREAT $key $seconds $condition|PERSIST $key|PEXPIRETIME $key|\
        TTL $key|SET $other text KEEPTTL|DEL $key|DEL $key|RENAME $key $key|\
        COPY $key $key REPLACE|TYPE $key|EXISTS $key",
    words,
    tidy,
    checks: "HGETALL a|HGETALL b|HGETALL c|PEXPIRETIME a|PEXPIRETIME b|PEXPIRETIME c|\
        HPEXPIRETIME a $all|HPEXPIRETIME b $all|HPEXPIRETIME c $all",
};

fn counted(words: Vec<String>, width: usize) -> Vec<String> {
    [vec!["FIELDS".into(), (words.len() / width).to_string()], words].concat()
}

fn words(name: &str, random: &mut fastrand::Rng) -> Vec<String> {
    let choices = match (name, random.u8(..10)) {
        ("all", _) | ("list", 0) => {
            let numbered = (0..800).map(|number| format!("f{number}"));
            return counted(numbered.chain(["x", "y", "z"].map(String::from)).collect(), 1);
        }
        ("list", 1 | 2) => return counted(hashes::words("fields", random), 1),
        ("list", 3) => "FIELDS 0 x|FIELDS 2 x|FIELDS 1 x y|FIELD 1 x|FIELDS x x|FIELDS -1 x",
        ("list", _) => "FIELDS 1 x|FIELDS 2 x y|fields 3 z f300 z|FIELDS 3 x y z",
        ("counted_pairs", 0 | 1) => return counted(hashes::words("pairs", random), 2),
        ("counted_pairs", 2) => "FIELDS 2 x 1|FIELDS 0 x 1|FIELDS 1 x 1 y",
        ("counted_pairs", _) => "FIELDS 1 x 5|FIELDS 2 y 6 z 7|FIELDS 2 x 8 x 9",
        ("seconds", 0) => "0|1|-1|x|70368744178|9223372036854775807",
        ("seconds", _) => "9000000000|9000000001|9000000002",
        ("milliseconds", 0) => "0|1000|-1|70368744177663|70368744177664",
        ("milliseconds", _) => "9000000000000|9000000000001|9000000001999",
        ("no_span", _) => "0|-1|x|70368744177663",
        ("timing", 0) => "EX 0|PXAT 1|PX -1|EX x|EXAT 70368744178",
        ("timing", _) => "EXAT 9000000001|PXAT 9000000000500",
        ("condition", _) => "NX|XX|GT|lt",
        ("presence", _) => "FNX|FXX|fxx|FNX FXX",
        _ => return hashes::words(name, random),
    };
    one_of(choices, random).split(' ').map(String::from).collect()
}

fn tidy(command: &[String], reply: String) -> String {
    let hide_span = |word: &str| match word.trim_matches(['*', '[', ':', ']']).parse() {
        Ok(1..=i64::MAX) => "span".to_owned(),
        _ => word.to_owned(),
    };
    match command[0].as_str() {
        // The words for a wrong argument differ from one release of Redis to the next.
        _ if reply.starts_with("-ERR") => "-ERR".into(),
        "TTL" | "HTTL" | "HPTTL" => reply.split(' ').map(hide_span).collect(),
        _ => hashes::tidy(command, reply),
    }
}
