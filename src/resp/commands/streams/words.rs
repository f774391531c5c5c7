//! The arguments that several commands on streams take.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::resp::commands::{Arguments, Error};
use crate::types::stream::{Id, Ids};

/// Each pending entry is stored with the names of its group and its consumer.
const MAX_NAME_BYTES: usize = 1 << 10;
/// Without this bound, a short command could ask for any number of copies of a stream or an entry.
const MAX_REPEATS: usize = 16;

const INVALID_ID: Error = Error::Argument("Invalid stream ID specified as stream command argument");

pub fn id(word: &[u8]) -> Result<Id, Error> {
    Id::parse(word, 0).ok_or(INVALID_ID)
}

pub fn ids(words: &[Bytes]) -> Result<Vec<Id>, Error> {
    words.iter().map(|word| id(word)).collect()
}

/// An id, whose sequence has a `default`, or the sign for the least or the greatest.
pub fn id_or_extreme(word: &[u8], default: u64) -> Result<Id, Error> {
    match word {
        b"-" => Ok(Id::ZERO),
        b"+" => Ok(Id::MAX),
        _ => Id::parse(word, default).ok_or(INVALID_ID),
    }
}

/// The first id of an interval. A parenthesis leaves out the id that follows it.
pub fn start(word: &[u8]) -> Result<Id, Error> {
    let Some(excluded) = word.strip_prefix(b"(") else { return id_or_extreme(word, 0) };
    id(excluded)?.next().ok_or(Error::Argument("invalid start ID for the interval"))
}

fn end(word: &[u8]) -> Result<Id, Error> {
    let Some(excluded) = word.strip_prefix(b"(") else { return id_or_extreme(word, u64::MAX) };
    let excluded = Id::parse(excluded, u64::MAX).ok_or(INVALID_ID)?;
    excluded.previous().ok_or(Error::Argument("invalid end ID for the interval"))
}

pub fn interval(first: &[u8], last: &[u8]) -> Result<Ids, Error> {
    Ok(start(first)?..=end(last)?)
}

/// The name of a group or a consumer.
pub fn name(arguments: &mut Arguments) -> Result<Bytes, Error> {
    let too_long = Error::TooLong { what: "the name", limit: MAX_NAME_BYTES, unit: "bytes" };
    Some(arguments.word()?).filter(|name| name.len() <= MAX_NAME_BYTES).ok_or(too_long)
}

/// A number for which anything negative stands for 0.
pub fn at_least_zero(arguments: &mut Arguments) -> Result<usize, Error> {
    Ok(arguments.integer()?.try_into().unwrap_or(0))
}

/// Refuses keys or ids of which one is named too often.
pub fn check_repeats<T: Ord>(items: &[T]) -> Result<(), Error> {
    let mut counts = BTreeMap::new();
    items.iter().for_each(|item| *counts.entry(item).or_insert(0) += 1);
    if counts.into_values().any(|count: usize| count > MAX_REPEATS) {
        let what = "the list of keys or ids";
        return Err(Error::TooLong { what, limit: MAX_REPEATS, unit: "copies of one" });
    }
    Ok(())
}
