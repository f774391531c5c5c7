//! What the commands on hashes, sets and sorted sets share: drawing, scanning and counting members.

use super::databases::{ScanOptions, cursor};
use super::{Arguments, Bound, Error, Operation};
use crate::resp::wire::Value;
use crate::types::{self, Place};

/// Drawing with more repeats than this is a bulky operation.
const MANY_DRAWS: i64 = 1000;

/// What a command that draws members at random asks for.
#[derive(Clone, Copy)]
pub struct Draw {
    pub count: usize,
    pub may_repeat: bool,
    pub with_values: bool,
    pub seed: u64,
}

/// The arguments of one step through a collection.
pub struct Scan {
    cursor: u64,
    /// Redis checks them only once it has found the collection.
    options: Result<ScanOptions, Error>,
}

/// Whether a count follows, after which nothing may.
pub fn has_count(arguments: &Arguments) -> Result<bool, Error> {
    match arguments.remaining().len() {
        words @ (0 | 1) => Ok(words == 1),
        _ => Err(Error::Syntax),
    }
}

/// Reads a count and perhaps the `values_option`, for `read` to draw by.
pub fn drawing(
    arguments: &mut Arguments,
    values_option: Option<&str>,
    read: fn(&mut Place<'_>, Draw) -> Result<Value, Error>,
) -> Bound {
    let (count, seed) = (arguments.negatable()?, arguments.seed);
    let with_values = values_option.is_some_and(|option| arguments.flag(option));
    arguments.end()?;
    if with_values && count.abs() > i64::MAX / 2 {
        return Err(Error::Argument("value is out of range"));
    }
    let draw =
        Draw { count: count.unsigned_abs() as usize, may_repeat: count < 0, with_values, seed };
    let read = move |place: &mut Place<'_>| read(place, draw);
    Ok(if count < -MANY_DRAWS { Operation::bulky(read) } else { Operation::read(read) })
}

/// Reads the last options of a command that counts an intersection. Returns the count at which it may stop.
pub fn intersection_limit(arguments: &mut Arguments) -> Result<usize, Error> {
    let mut limit = 0;
    while arguments.flag_before("limit", 1) {
        limit = arguments.at_least(0, "LIMIT can't be negative")?;
    }
    arguments.end().map(|()| if limit == 0 { usize::MAX } else { limit })
}

impl Scan {
    /// `other` reads the next option if it is the command's own, and says whether it was.
    pub fn parse(
        arguments: &mut Arguments,
        other: impl FnMut(&mut Arguments) -> bool,
    ) -> Result<Scan, Error> {
        let cursor = cursor(arguments)?;
        match ScanOptions::parse(arguments, false, other) {
            Err(error) if error.is_unsupported() => Err(error),
            options => Ok(Scan { cursor, options }),
        }
    }

    /// If the collection `exists`, `step` is given the cursor, the count and the pattern. It returns the
    /// next cursor and the words that it has found.
    pub fn reply(
        &self,
        exists: bool,
        step: impl FnOnce(u64, usize, &[u8]) -> Result<(u64, Vec<Value>), types::Error>,
    ) -> Result<Value, Error> {
        let (next, words) = match exists.then(|| self.options.clone()).transpose()? {
            Some(ScanOptions { count, pattern, .. }) => step(self.cursor, count, &pattern)?,
            None => (0, Vec::new()),
        };
        Ok(Value::Array(vec![Value::text(next.to_string()), Value::Array(words)]))
    }
}
