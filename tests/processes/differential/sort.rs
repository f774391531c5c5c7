//! Random `SORT` commands.
//!
//! Redis orders text by its locale, and leaves the order of equal weights open with `ALPHA`. So only
//! digits and small letters are sorted as text, and then equal weights are not told apart. No
//! weight is out of range, since after such a one Redis 7.0 refuses sound weights too.

use super::family::{Family, expand};

pub const FAMILY: Family = Family {
    shapes: "RPUSH list $ids|SADD set $ids|SADD ints $ids|SADD set $word|SREM set x y|RPUSH list $id|\
        ZADD ranked $id $id $id $id|RPUSH odd $number $number|\
        $write|$write|$write|$other|$sort $key|\
        $sort $key $option|$sort $key $option $option $option|$sort $key ALPHA $option $option|\
        $sort $key BY $by $option $option|$sort odd $option|$sort $ordered BY nosort $option $option|\
        SORT $key BY nosort STORE to $option|SORT $key $option $option STORE $target|\
        $sort $key BY w_* GET w_* ALPHA $order|$sort $key BY h_*->f GET h_*->f ALPHA LIMIT 1 9 $order|\
        $sort $key $wrong",
    words,
    tidy: |_, reply| reply,
    checks: "LRANGE to 0 -1|EXPIRETIME to|LRANGE list 0 -1",
};

const WRITE: &str = "SET $w $weight|SET $w $weight|HSET $h f $weight|HSET $h f $weight g $id|DEL $w $h|\
    SET $h 1|SET 1-> arrow";
const OTHER: &str = "DEL list|DEL set|DEL ints ranked|DEL odd|DEL odd|DEL odd|SET to text|EXPIREAT to 9999999999|\
    SET w_1 word";
const OPTION: &str =
    "$order|$order|LIMIT $limit $limit|LIMIT $limit $limit|GET $get|GET $get GET $get";

fn words(name: &str, random: &mut fastrand::Rng) -> Vec<String> {
    let choices = match name {
        "ids" => {
            let most = if random.u8(..4) == 0 { 900 } else { 9 };
            return (0..random.usize(1..most)).map(|_| random.u16(..500).to_string()).collect();
        }
        "id" => return vec![random.u8(..12).to_string()],
        "w" | "h" => return vec![format!("{name}_{}", random.u8(..12))],
        "sort" => "SORT|SORT|SORT_RO",
        "key" => "list|list|set|set|ints|ranked|none|w_2",
        "ordered" => "list|ints|odd|ranked|none",
        "target" => "to|to|to|list",
        "word" => "x|y|5000|6000",
        "weight" => "0|1|2|2|10|007|1e2|33|",
        "number" => "-1|0|-0|1.5|1.50|+2|1e3|inf|-inf|0x10|.5||\t3|3|2|-7|nan|1\0x",
        "order" => "ASC|DESC|desc",
        "limit" => "0|1|2|5|100|-1|9223372036854775807|-9223372036854775808",
        "by" => "w_*|w_*|h_*->f|h_*->g|h_*|w_*->f|absent*",
        "get" => "#|#|w_*|h_*->f|h_*->g|h_*|*->|w_1|w_**",
        "wrong" => "LIMIT x 1|LIMIT 1 x|LIMIT x|GET|BY|STORE|OTHER",
        "option" => OPTION,
        "write" => WRITE,
        "other" => OTHER,
        _ => panic!("${name}"),
    };
    expand(choices, words, random)
}
