//! Commands on sorted sets: their table, how replies show scores, and what the geo commands share.

mod combining;
mod members;
mod popping;
mod ranges;

use bytes::Bytes;

use super::joint::Keys;
use super::spec::{Spec, commands};
use super::{Error, Operation};
use crate::resp::wire::Value;
use crate::types;
use crate::types::number::{format_number, parse_double};
use crate::types::sorted_set::{self, Conditions, Scored, SortedSet};

pub static COMMANDS: &[Spec] = commands! {
    "zadd"             -4 write    First           sortedset "Add members, or change their scores"                  (key members::zadd)
    "zincrby"          4  write    First           sortedset "Add to a score"                                       (key members::zincrby)
    "zrem"             -3 write    First           sortedset "Remove members"                                       (key members::zrem)
    "zcard"            2  readonly First           sortedset "Count the members"                                    (key members::zcard)
    "zscore"           3  readonly First           sortedset "Read a score"                                         (key members::zscore)
    "zmscore"          -3 readonly First           sortedset "Read scores"                                          (key members::zmscore)
    "zrank"            -3 readonly First           sortedset "Count the members before one"                         (key members::zrank)
    "zrevrank"         -3 readonly First           sortedset "Count the members after one"                          (key members::zrank)
    "zrandmember"      -2 readonly First           sortedset "Draw members at random"                               (key members::zrandmember)
    "zscan"            -3 readonly First           sortedset "List the members step by step"                        (key members::zscan)
    "zcount"           4  readonly First           sortedset "Count the members between two scores"                 (key ranges::zcount)
    "zlexcount"        4  readonly First           sortedset "Count the members between two names"                  (key ranges::zlexcount)
    "zrange"           -4 readonly First           sortedset "Read a range of ranks, scores or names"               (key ranges::zrange)
    "zrevrange"        -4 readonly First           sortedset "Read a range of ranks, from the highest"              (key ranges::zrevrange)
    "zrangebyscore"    -4 readonly First           sortedset "Read a range of scores"                               (key ranges::zrangebyscore)
    "zrevrangebyscore" -4 readonly First           sortedset "Read a range of scores, from the highest"             (key ranges::zrevrangebyscore)
    "zrangebylex"      -4 readonly First           sortedset "Read a range of names"                                (key ranges::zrangebylex)
    "zrevrangebylex"   -4 readonly First           sortedset "Read a range of names, from the last"                 (key ranges::zrevrangebylex)
    "zrangestore"      -5 write    FirstTwo        sortedset "Store a range of ranks, scores or names"              (with ranges::zrangestore)
    "zremrangebyrank"  4  write    First           sortedset "Remove a range of ranks"                              (key ranges::zremrangebyrank)
    "zremrangebyscore" 4  write    First           sortedset "Remove a range of scores"                             (key ranges::zremrangebyscore)
    "zremrangebylex"   4  write    First           sortedset "Remove a range of names"                              (key ranges::zremrangebylex)
    "zpopmin"          -2 write    First           sortedset "Take the members with the lowest scores"              (key popping::zpop)
    "zpopmax"          -2 write    First           sortedset "Take the members with the highest scores"             (key popping::zpop)
    "zmpop"            -4 write    CountedFirst    sortedset "Take members from the first set that has any"         (with popping::zmpop)
    "bzpopmin"         -3 write    BeforeLast      sortedset "Take the member with the lowest score, or wait"       (with popping::bzpop)
    "bzpopmax"         -3 write    BeforeLast      sortedset "Take the member with the highest score, or wait"      (with popping::bzpop)
    "bzmpop"           -5 write    Counted         sortedset "Take members from one of several sets, or wait"       (with popping::zmpop)
    "zunion"           -3 readonly CountedFirst    sortedset "Read the members that any of the sets has"            (with combining::zunion)
    "zunionstore"      -4 write    FirstAndCounted sortedset "Store the members that any of the sets has"           (with combining::zunionstore)
    "zinter"           -3 readonly CountedFirst    sortedset "Read the members that all the sets have"              (with combining::zinter)
    "zinterstore"      -4 write    FirstAndCounted sortedset "Store the members that all the sets have"             (with combining::zinterstore)
    "zintercard"       -3 readonly CountedFirst    sortedset "Count the members that all the sets have"             (with combining::zintercard)
    "zdiff"            -3 readonly CountedFirst    sortedset "Read the members that only the first set has"         (with combining::zdiff)
    "zdiffstore"       -4 write    FirstAndCounted sortedset "Store the members that only the first set has"        (with combining::zdiffstore)
};

/// A whole number below this has all its digits written.
const MAX_PLAIN_SCORE: f64 = 1e17;

pub(super) fn double(word: &[u8]) -> Result<f64, Error> {
    Ok(parse_double(word).ok_or(types::Error::NotFloat)?)
}

/// Replies with the count of new members, and if it `counts_updates`, of those with a new score too.
pub(super) fn adding(
    given: Vec<Scored>,
    conditions: Conditions,
    counts_updates: bool,
) -> Operation {
    Operation::update(move |place| {
        let counts = SortedSet::open(place)?.add(&given, conditions)?;
        Ok(Value::count(counts.added + if counts_updates { counts.updated } else { 0 }))
    })
}

/// Replaces `target` by `all`, and replies with their count.
pub(super) fn store(keys: &mut Keys<'_>, target: &Bytes, all: &[Scored]) -> Result<Value, Error> {
    keys.with(target, |place| sorted_set::store(place, all)).map(|()| Value::count(all.len()))
}

fn digits(score: f64) -> String {
    // Most scores are whole, and an integer is far quicker to write.
    let is_plain = score.fract() == 0.0 && (1.0..MAX_PLAIN_SCORE).contains(&score.abs());
    if is_plain { (score as i64).to_string() } else { format_number(score, 17) }
}

fn score_or_null(score: Option<f64>) -> Value {
    score.map_or(Value::Null, |score| Value::Double(digits(score)))
}

fn both((member, score): Scored) -> [Value; 2] {
    [Value::Bulk(member), Value::Double(digits(score))]
}

fn listed(all: Vec<Scored>, with_scores: bool) -> Value {
    match with_scores {
        true => Value::Pairs(all.into_iter().map(|scored| both(scored).into()).collect()),
        false => Value::Array(all.into_iter().map(|(member, _)| Value::Bulk(member)).collect()),
    }
}
