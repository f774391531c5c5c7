//! The bits of strings, and their common subsequences.

use super::family::{Family, one_of};

pub const FAMILY: Family = Family {
    shapes: "SETBIT $key $offset $bit|SETBIT $key $offset $bit|GETBIT $key $offset|\
        GETBIT $key 4294967296|BITCOUNT $key|BITCOUNT $key $index $index|\
        BITCOUNT $key $index $index $unit|BITCOUNT $key 0 1 BIT BIT|BITPOS $key $bit|\
        BITPOS $key $bit $index|BITPOS $key $bit $index $index|\
        BITPOS $key $bit $index $index $unit|BITPOS $key 1 0 1 BIT BIT|\
        BITOP $operator $key $key|BITOP $operator $key $key $key|BITOP $operator $key $key $key $key|\
        BITOP NOT $key $key|BITFIELD $key|BITFIELD $key $step|BITFIELD $key $step $step $step|\
        BITFIELD $key OVERFLOW $overflow $step $step|BITFIELD $key $step OVERFLOW $overflow $step|\
        BITFIELD_RO $key GET $type $offset|BITFIELD_RO $key $step|SET $key $text|SET $key $text|\
        LCS $key $key|LCS $key $key $option|LCS $key $key IDX $option $option|\
        LCS $key $key IDX MINMATCHLEN $index WITHMATCHLEN|HSET other f v|DEL $key|\
        EXPIREAT $key 9999999999|EXPIRETIME $key|TYPE $key",
    words,
    tidy: |_, reply| reply,
    checks: "GET a|GET b|GET c|BITCOUNT a|BITCOUNT b|BITCOUNT c|BITFIELD_RO a GET i64 0 GET i64 64",
};

fn words(name: &str, random: &mut fastrand::Rng) -> Vec<String> {
    let choices = match (name, random.u8(..12)) {
        ("step", 0..3) => return ["get", "type", "offset"].map(|it| words(it, random)).concat(),
        ("step", _) => {
            return ["write", "type", "offset", "number"].map(|it| words(it, random)).concat();
        }
        ("text", _) => {
            return vec![(0..random.u8(..4) * 13).map(|_| random.char('a'..='d')).collect()];
        }
        ("get", _) => "GET|get",
        ("write", _) => "SET|INCRBY",
        ("key", 0) => "other|absent",
        ("key", _) => "a|b|c",
        ("offset", 0) => "-1|x|#x|#-1|3000|01",
        ("offset", 1) => "#0|#1|#3",
        ("offset", _) => return vec![random.u8(..130).to_string()],
        ("index", 0) => "x|9223372036854775807|-9223372036854775808|1000|-1000",
        ("index", 1..6) => return vec![random.i8(-4..4).to_string()],
        ("index", _) => return vec![random.i8(..).to_string()],
        ("bit", 0) => "2|-1|x",
        ("bit", _) => "0|1",
        ("unit", _) => "BIT|BIT|bit|BYTE|WORD",
        ("operator", _) => "AND|OR|xor|NOT|NAND",
        ("overflow", _) => "WRAP|SAT|sat|FAIL|FAIL|NONE",
        ("type", 0) => "u64|i65|i0|x8|u|I8|U8",
        ("type", _) => "u1|i1|u4|i5|u8|i8|i16|u31|i63|u63|i64",
        ("number", _) => "0|1|-1|7|-100|200|70000|9223372036854775807|-4611686018427387905|x",
        ("option", _) => "LEN|IDX|WITHMATCHLEN|withmatchlen|MINMATCHLEN|other",
        _ => panic!("no words for {name}"),
    };
    vec![one_of(choices, random)]
}
