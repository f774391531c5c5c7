//! Commands on members that are named, drawn or scanned.

use super::{adding, digits, double, listed, score_or_null};
use crate::resp::commands::members::{Draw, Scan, drawing};
use crate::resp::commands::{Arguments, Bound, Error, Operation};
use crate::resp::wire::Value;
use crate::types::sorted_set::{Conditions, IncrementError, Scanned, SortedSet};

/// A packed set of Redis's has a whole score up to this as an integer, and `ZSCAN` shows that.
const MAX_PACKED_INTEGER: f64 = (1u64 << 62) as f64;

impl From<IncrementError> for Error {
    fn from(error: IncrementError) -> Error {
        match error {
            IncrementError::Value(error) => error.into(),
            IncrementError::NotANumber => Error::OfType(format!("ERR {error}")),
        }
    }
}

pub fn zadd(arguments: &mut Arguments) -> Bound {
    add(arguments, false)
}

pub fn zincrby(arguments: &mut Arguments) -> Bound {
    add(arguments, true)
}

fn add(arguments: &mut Arguments, mut increments: bool) -> Bound {
    let (mut conditions, mut counts_updates) = (Conditions::default(), false);
    let options = [
        ("nx", &mut conditions.only_new),
        ("xx", &mut conditions.only_existing),
        ("gt", &mut conditions.only_higher),
        ("lt", &mut conditions.only_lower),
        ("ch", &mut counts_updates),
        ("incr", &mut increments),
    ];
    arguments.flags(options);
    let Conditions { only_new, only_existing, only_higher, only_lower } = conditions;
    let words = arguments.remaining().len();
    if words == 0 || !words.is_multiple_of(2) {
        return Err(Error::Syntax);
    } else if only_new && only_existing {
        return Err(Error::Argument("XX and NX options at the same time are not compatible"));
    } else if u8::from(only_new) + u8::from(only_higher) + u8::from(only_lower) > 1 {
        return Err(Error::Argument(
            "GT, LT, and/or NX options at the same time are not compatible",
        ));
    } else if increments && words > 2 {
        return Err(Error::Argument("INCR option supports a single increment-element pair"));
    } else if increments {
        let (step, member) = (double(&arguments.word()?)?, arguments.word()?);
        return Ok(Operation::update(move |place| {
            Ok(score_or_null(SortedSet::open(place)?.increment(&member, step, conditions)?))
        }));
    }
    let given = arguments.pairs()?.map(|(score, member)| Ok((member, double(&score)?)));
    Ok(adding(given.collect::<Result<_, Error>>()?, conditions, counts_updates))
}

pub fn zrem(arguments: &mut Arguments) -> Bound {
    let members = arguments.rest();
    Ok(Operation::update(move |place| Ok(Value::count(SortedSet::open(place)?.remove(&members)?))))
}

pub fn zcard(_: &mut Arguments) -> Bound {
    Ok(Operation::read(|place| Ok(Value::count(SortedSet::open(place)?.len()))))
}

pub fn zscore(arguments: &mut Arguments) -> Bound {
    let member = arguments.word()?;
    Ok(Operation::read(move |place| Ok(score_or_null(SortedSet::open(place)?.score(&member)?))))
}

pub fn zmscore(arguments: &mut Arguments) -> Bound {
    let members = arguments.rest();
    Ok(Operation::read(move |place| {
        let scores = SortedSet::open(place)?.scores(&members)?;
        Ok(Value::Array(scores.into_iter().map(score_or_null).collect()))
    }))
}

/// `WITHSCORE` is of Redis 7.2.
pub fn zrank(arguments: &mut Arguments) -> Bound {
    let (member, is_reversed) = (arguments.word()?, arguments.name == "zrevrank");
    let with_score = arguments.flag("withscore");
    arguments.end().map_err(|_| Error::Arity(arguments.name))?;
    Ok(Operation::read(move |place| {
        let mut set = SortedSet::open(place)?;
        Ok(match set.rank(&member, is_reversed)?.map(Value::count) {
            Some(rank) if with_score => {
                Value::Array(vec![rank, score_or_null(set.score(&member)?)])
            }
            None if with_score => Value::NullArray,
            rank => rank.unwrap_or(Value::Null),
        })
    }))
}

pub fn zrandmember(arguments: &mut Arguments) -> Bound {
    let seed = arguments.seed;
    if arguments.remaining().is_empty() {
        return Ok(Operation::read(move |place| {
            Ok(SortedSet::open(place)?.draw(1, seed)?.pop().map(|(member, _)| member).into())
        }));
    }
    drawing(
        arguments,
        Some("withscores"),
        |place, Draw { count, may_repeat, with_values, seed }| {
            let choose = if may_repeat { SortedSet::draw } else { SortedSet::sample };
            Ok(listed(choose(&mut SortedSet::open(place)?, count, seed)?, with_values))
        },
    )
}

pub fn zscan(arguments: &mut Arguments) -> Bound {
    let scan = Scan::parse(arguments, |_| false)?;
    Ok(Operation::read(move |place| {
        let mut set = SortedSet::open(place)?;
        scan.reply(!set.is_empty(), |from, count, pattern| {
            let Scanned { cursor, found, is_packed } = set.scan(from, count, pattern)?;
            let flat = found.into_iter().flat_map(|(member, score)| {
                let is_integer =
                    is_packed && score.fract() == 0.0 && score.abs() <= MAX_PACKED_INTEGER;
                let score = if is_integer { (score as i64).to_string() } else { digits(score) };
                [Value::Bulk(member), Value::text(score)]
            });
            Ok((cursor, flat.collect()))
        })
    }))
}
