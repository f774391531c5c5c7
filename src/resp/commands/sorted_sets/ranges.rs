//! Commands on ranges of ranks, scores or names.

use bytes::Bytes;

use super::{listed, store};
use crate::resp::commands::arguments::integer;
use crate::resp::commands::joint::Joint;
use crate::resp::commands::{Arguments, Bound, Error, Operation, Parsed};
use crate::resp::wire::Value;
use crate::types::number::parse_double;
use crate::types::sorted_set::{Edge, Limit, NameEdge, Selection, SortedSet, Span};

#[derive(Clone, Copy, PartialEq)]
enum By {
    Rank,
    Score,
    Name,
}

impl By {
    fn span(self, low: &Bytes, high: &Bytes) -> Result<Span, Error> {
        match self {
            By::Rank => Ok(Span::Ranks(integer(low)?, integer(high)?)),
            By::Score => {
                let edges = score_edge(low, false).zip(score_edge(high, true));
                let (low, high) = edges.ok_or(Error::Argument("min or max is not a float"))?;
                Ok(Span::Scores(low, high))
            }
            By::Name => {
                let edges = name_edge(low, false).zip(name_edge(high, true));
                let unfit = Error::Argument("min or max not valid string range item");
                edges.map(|(low, high)| Span::Names(low, high)).ok_or(unfit)
            }
        }
    }
}

fn edge<T>(at: T, is_high: bool, is_exclusive: bool) -> Edge<T> {
    if is_high == is_exclusive { Edge::Before(at) } else { Edge::After(at) }
}

/// Unlike a score, it may be empty, begin with spaces, or be out of a double's range.
fn score_edge(word: &[u8], is_high: bool) -> Option<Edge<f64>> {
    let exclusive = word.strip_prefix(b"(");
    let score = match exclusive.unwrap_or(word) {
        [] => 0.0,
        text => {
            let text = text.trim_ascii_start();
            parse_double(text).or_else(|| str::from_utf8(text).ok()?.parse().ok())?
        }
    };
    (!score.is_nan()).then(|| edge(score, is_high, exclusive.is_some()))
}

fn name_edge(word: &Bytes, is_high: bool) -> Option<NameEdge> {
    match word[..] {
        [b'-'] => Some(NameEdge::Start),
        [b'+'] => Some(NameEdge::End),
        [mark @ (b'[' | b'('), ..] => {
            Some(NameEdge::At(edge(word.slice(1..), is_high, mark == b'(')))
        }
        _ => None,
    }
}

/// Reads a range with its options, and whether scores are wanted. Options may choose the kind of range
/// and its direction unless the command's name has `fixed` them.
fn selection(
    arguments: &mut Arguments,
    fixed: Option<(By, bool)>,
    may_have_scores: bool,
) -> Result<(Selection, bool), Error> {
    let (first, second) = (arguments.word()?, arguments.word()?);
    let (mut by, mut is_reversed) = fixed.unwrap_or((By::Rank, false));
    let (mut offset, mut count, mut with_scores) = (0, -1, false);
    while !arguments.remaining().is_empty() {
        if may_have_scores && arguments.flag("withscores") {
            with_scores = true;
        } else if arguments.flag_before("limit", 2) {
            (offset, count) = (arguments.integer()?, arguments.integer()?);
        } else if fixed.is_none() && !is_reversed && arguments.flag("rev") {
            is_reversed = true;
        } else {
            let chosen = arguments.keyword(&[("byscore", By::Score), ("bylex", By::Name)]);
            by = chosen.filter(|_| fixed.is_none() && by == By::Rank).ok_or(Error::Syntax)?;
        }
    }
    if by == By::Rank && count != -1 {
        return Err(Error::Argument(
            "syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
        ));
    } else if by == By::Name && with_scores {
        return Err(Error::Argument(
            "syntax error, WITHSCORES not supported in combination with BYLEX",
        ));
    }
    // A negative offset skips all, and a negative count takes all.
    let [offset, count] = [offset, count].map(|it| it.try_into().unwrap_or(usize::MAX));
    let (span, limit) = match by {
        By::Rank => (by.span(&first, &second)?, Limit::NONE),
        _ if is_reversed => (by.span(&second, &first)?, Limit { offset, count }),
        _ => (by.span(&first, &second)?, Limit { offset, count }),
    };
    Ok((Selection { span, is_reversed, limit }, with_scores))
}

fn read(arguments: &mut Arguments, fixed: Option<(By, bool)>) -> Bound {
    let (selection, with_scores) = selection(arguments, fixed, true)?;
    Ok(Operation::read(move |place| {
        Ok(listed(SortedSet::open(place)?.select(&selection)?, with_scores))
    }))
}

fn count(arguments: &mut Arguments, by: By) -> Bound {
    let span = by.span(&arguments.word()?, &arguments.word()?)?;
    Ok(Operation::read(move |place| Ok(Value::count(SortedSet::open(place)?.ranks(&span)?.len()))))
}

fn remove(arguments: &mut Arguments, by: By) -> Bound {
    let span = by.span(&arguments.word()?, &arguments.word()?)?;
    Ok(Operation::update(move |place| {
        Ok(Value::count(SortedSet::open(place)?.remove_span(&span)?))
    }))
}

pub fn zrangestore(arguments: &mut Arguments) -> Parsed {
    let (target, source) = (arguments.word()?, arguments.word()?);
    let (selection, _) = selection(arguments, None, false)?;
    let joint = Joint::new(vec![target.clone(), source.clone()], move |keys| {
        let found = keys.with(&source, |place| SortedSet::open(place)?.select(&selection))?;
        store(keys, &target, &found)
    });
    Ok(joint.into())
}

pub fn zrange(arguments: &mut Arguments) -> Bound {
    read(arguments, None)
}

pub fn zrevrange(arguments: &mut Arguments) -> Bound {
    read(arguments, Some((By::Rank, true)))
}

pub fn zrangebyscore(arguments: &mut Arguments) -> Bound {
    read(arguments, Some((By::Score, false)))
}

pub fn zrevrangebyscore(arguments: &mut Arguments) -> Bound {
    read(arguments, Some((By::Score, true)))
}

pub fn zrangebylex(arguments: &mut Arguments) -> Bound {
    read(arguments, Some((By::Name, false)))
}

pub fn zrevrangebylex(arguments: &mut Arguments) -> Bound {
    read(arguments, Some((By::Name, true)))
}

pub fn zcount(arguments: &mut Arguments) -> Bound {
    count(arguments, By::Score)
}

pub fn zlexcount(arguments: &mut Arguments) -> Bound {
    count(arguments, By::Name)
}

pub fn zremrangebyrank(arguments: &mut Arguments) -> Bound {
    remove(arguments, By::Rank)
}

pub fn zremrangebyscore(arguments: &mut Arguments) -> Bound {
    remove(arguments, By::Score)
}

pub fn zremrangebylex(arguments: &mut Arguments) -> Bound {
    remove(arguments, By::Name)
}
