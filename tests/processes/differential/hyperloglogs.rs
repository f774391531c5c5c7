//! HyperLogLogs, sparse and dense.

use super::family::{Family, one_of};

pub const FAMILY: Family = Family {
    shapes: "PFADD $key|PFADD $key $element|PFADD $key $element $element|PFADD $key $elements|\
        PFADD $key $elements|PFCOUNT $key|PFCOUNT $key $key|PFCOUNT $key $key $key|PFMERGE $key|\
        PFMERGE $key $key|PFMERGE $key $key $key|DEL $key|DEL $key|COPY $key $key REPLACE|\
        SET text $text|HSET other f v|EXPIREAT $key 9999999999|EXPIRETIME $key|TYPE $key|\
        SET broken HYLL\u{1}...........\u{7f}\u{7f}|PFCOUNT broken a|PFMERGE a broken|\
        PFADD dense $thousands|DEL dense",
    words,
    tidy: |_, reply| reply,
    // The bytes of a dense body are the same. Those of the cache, and the runs of a sparse one, need not be.
    checks: "PFCOUNT a|PFCOUNT b|PFCOUNT c|GETRANGE a 0 3|GETRANGE dense 16 -1",
};

fn words(name: &str, random: &mut fastrand::Rng) -> Vec<String> {
    let element =
        |random: &mut fastrand::Rng| (0..random.u8(..20)).map(|_| random.alphanumeric()).collect();
    let choices = match (name, random.u8(..10)) {
        ("thousands", _) | ("elements", 0) => return (0..5000).map(|_| element(random)).collect(),
        ("elements", _) => return (0..random.usize(..300)).map(|_| element(random)).collect(),
        ("element", _) => "x|y||a longer element",
        ("key", 0) => "text|other",
        ("key", _) => "a|b|c",
        ("text", _) => "|HYLL|a text that is longer than a header|HYLL\0.............",
        _ => panic!("no words for {name}"),
    };
    vec![one_of(choices, random)]
}
