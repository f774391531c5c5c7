//! Streams and their groups.
//!
//! Entries go to the keys `a` and `b` with rising ids, and to `c` with any. `t` only gets small entries and
//! approximate trimming, for which our rule is Redis's. The ids of `z` are ahead of every clock.

use fastrand::Rng;

use super::family::{Family, one_of};

pub const FAMILY: Family = Family {
    shapes: "XADD $key 5-* $fields|XADD $key 5-* $fields|XADD $key 5-* $fields|XADD $key 5-* $fields|\
        XADD a 5-* $fields|XADD a 5-* $fields|XADD a 5-* $fields|XADD b 5-* $fields|XADD b 5-* $fields|\
        XADD c $new $fields|XADD c $trim $new $fields|XADD $key NOMKSTREAM $trim 5-* $fields|\
        XADD z 99999999999999-* f v|XADD z NOMKSTREAM * f v|XTRIM $key $trim|XTRIM c $trim $trim|\
        XADD t 5-* f v|XADD t 5-* f v|XADD t 5-* f v|XADD t 5-* f v|XADD t MAXLEN ~ 20 5-* f v|\
        XADD t MINID ~ 5-120 LIMIT $limit 5-* f v|XTRIM t MAXLEN ~ 3 LIMIT $limit|\
        XLEN $key|XDEL $key $ids|XRANGE $key $start $end $count|XREVRANGE $key $end $start $count|\
        XSETID c $id $facts $facts|XSETID $key $near $facts|\
        XREAD $count STREAMS $key $after|XREAD $count $odd STREAMS $key $key $after $after|\
        XREADGROUP GROUP $group $consumer COUNT 2 STREAMS $key >|\
        XREADGROUP GROUP $group $consumer $count STREAMS $key >|\
        XREADGROUP $count $odd GROUP $group $consumer STREAMS $key $key $unread $unread|\
        XREADGROUP GROUP $group $consumer $count STREAMS $key $unread|\
        XREADGROUP COUNT 1 $odd NOACK STREAMS $key >|XACK $key $group $ids|XPENDING $key $group|\
        XPENDING $key $group $idle $start $end $number|XPENDING $key $group $idle - + $number $consumer|\
        XCLAIM $key $group $consumer $least $ids $claim $claim|\
        XCLAIM $key $group $consumer 0 $ids FORCE $claim|\
        XAUTOCLAIM $key $group $consumer $least $start $count $justid|\
        XGROUP CREATE $key $group $position $create|XGROUP CREATE $key $group 0 MKSTREAM|\
        XGROUP SETID $key $group $position $create|XGROUP CREATECONSUMER $key $group $consumer|\
        XINFO STREAM $key $full|XINFO GROUPS $key|XINFO CONSUMERS $key $group|$rare|$rare",
    words,
    tidy,
    checks: "XINFO STREAM a FULL COUNT 0|XINFO STREAM b FULL COUNT 0|XINFO STREAM c FULL COUNT 0|\
        XINFO STREAM t|XINFO STREAM z",
};

const ODD_IDS: &str = "0|0-0|0-1|4|5|6|6-1|-|+|x||5-|-5|5-1-1|5-*|+5-03| 5- 2|5--1|5--0|(5|\
    18446744073709551615|18446744073709551616|5-18446744073709551615|\
    18446744073709551615-18446744073709551615";
const HOUR_MS: u64 = 3_600_000;

fn words(name: &str, random: &mut Rng) -> Vec<String> {
    let is_odd = random.u8(..20) == 0;
    let shapes = match name {
        "small" => return vec![random.u8(..40).to_string()],
        "id" if is_odd => return vec![one_of(ODD_IDS, random)],
        "ids" => return (0..random.usize(1..9)).flat_map(|_| words("id", random)).collect(),
        "fields" => {
            let pairs = if random.u8(..6) == 0 { random.usize(..150) } else { 1 };
            return (0..2 * pairs).map(|_| one_of("f|g|7||value", random)).collect();
        }
        // A long name spreads the pending entries over several pages.
        "consumer" => {
            return vec![one_of("x|y|x\0||long", random).replace("long", &"l".repeat(900))];
        }
        "group" => return vec![one_of("g|g|g|g|g|g|g|g|gg|", random)],
        "id" | "near" => "5-$small",
        "key" => "a|a|a|b|b|c",
        "number" if is_odd => "0|-1|x|1.5|100000",
        "number" => "1|2|3|10|50",
        "count" => "|COUNT $number",
        "limit" => "0|50|99|100|250",
        "new" => "$id|$id|$small-*|0-*|$small|5-1-*|-*",
        "trim" if is_odd => {
            "MAXLEN ~ 0|MINID ~ 99 LIMIT 0|MAXLEN -1|MAXLEN x|LIMIT 0|LIMIT 5|MAXLEN 5 LIMIT 5|\
             MAXLEN ~ 5 LIMIT -1|MAXLEN 0|MINID $id|MAXLEN = ~ 5|NOMKSTREAM"
        }
        "trim" => "MAXLEN 40|MAXLEN = $small|MINID 5-3|MINID = 5-9|MAXLEN ~ 100000|MINID ~ 0",
        "start" => "-|-|$id|($id",
        "end" => "+|+|$id|($id",
        "facts" => "||ENTRIESADDED $small|ENTRIESADDED $number|MAXDELETEDID $id",
        "after" if is_odd => ">",
        "after" => "$|0|5-$small",
        "unread" => ">|>|0|0|$id|$position",
        "odd" if is_odd => "BLOCK 1|BLOCK 1|BLOCK -1|BLOCK x|GROUP g x|OTHER",
        "odd" if random.u8(..8) == 0 => "NOACK",
        "odd" => "",
        "idle" => "||IDLE 0|IDLE -5|IDLE 3600000|IDLE x",
        "least" if is_odd => "x|-1",
        "least" => "0|0|3600000",
        "claim" if is_odd => "IDLE x|TIME x|RETRYCOUNT x|OTHER|IDLE -5|TIME -5|TIME 99999999999999",
        "claim" => "|FORCE|JUSTID|IDLE 7200000|TIME 1000|RETRYCOUNT $number|LASTID $id",
        "justid" => "|JUSTID",
        "position" => "0|$|$id",
        "create" if is_odd => "OTHER|MKSTREAM MKSTREAM|ENTRIESREAD -2|ENTRIESREAD 1 ENTRIESREAD 2",
        "create" => "||MKSTREAM|ENTRIESREAD $number|ENTRIESREAD $small MKSTREAM",
        "full" => "||FULL|FULL COUNT $number|COUNT 1|FULL OTHER 1",
        "rare" => {
            "DEL $key|DEL c|DEL c|SET c v|EXPIRE $key 100000|PERSIST $key|TYPE $key|EXISTS $key|RENAME b c|\
             COPY a b REPLACE|XGROUP DESTROY $key $group|XGROUP DELCONSUMER $key $group $consumer|\
             XGROUP DELCONSUMER $key $group $consumer|XGROUP HELP|XINFO HELP|XGROUP OTHER a|XINFO OTHER a|\
             XPENDING $key $group - + 5 x y z|XREAD STREAMS $key -"
        }
        _ => panic!("no words for {name}"),
    };
    one_of(shapes, random).split_whitespace().flat_map(|word| expand(word, random)).collect()
}

/// A word of a shape, in which a name may also stand before or after a fixed part.
fn expand(word: &str, random: &mut Rng) -> Vec<String> {
    let Some((before, rest)) = word.split_once('$').filter(|_| word != "$") else {
        return vec![word.into()];
    };
    let (name, after) = rest.split_at(rest.find('-').unwrap_or(rest.len()));
    words(name, random).iter().map(|word| format!("{before}{word}{after}")).collect()
}

/// Takes out help texts, the figures of the radix tree and times. An idle time is only long or short.
fn tidy(command: &[String], reply: String) -> String {
    if command[1] == "HELP" {
        return reply.chars().take(3).collect();
    }
    let mut before = "";
    let words = reply.split(' ').map(|word| {
        let (name, bare) = (std::mem::replace(&mut before, word), word.trim_end_matches(']'));
        let Some(Ok(number)) = bare.strip_prefix(':').map(str::parse::<u64>) else { return word };
        match &*command[0] {
            "XPENDING" if bare == word => ["short", "long"][usize::from(number >= HOUR_MS)],
            "XINFO" if name == "idle" || name.starts_with("radix-tree") || number > HOUR_MS => {
                "any"
            }
            _ => word,
        }
    });
    words.collect::<Vec<_>>().join(" ")
}
