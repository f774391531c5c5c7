//! What all blocking commands share.
//!
//! Such a command is a [`Joint`] that never waits itself. If it finds nothing, it
//! answers with a null, and that is all in a transaction or a script. Otherwise the gateway then has the
//! steward run it again whenever one of its keys changes.

use std::time::Duration;

use bytes::Bytes;

pub use super::joint::Block;
use super::joint::{Joint, Keys};
use super::{Arguments, Error, Parsed};
use crate::resp::wire::Value;
use crate::types::number::parse_double;
use crate::types::{self, Place};

pub const LIST_CLASS: u64 = 0;
pub const SORTED_SET_CLASS: u64 = 1;

pub fn has_found_nothing(reply: &Value) -> bool {
    matches!(reply, Value::Null | Value::NullArray)
}

/// Lets `joint` wait for any of its keys, for up to so many `seconds`.
pub(super) fn waiting(joint: Joint, class: u64, seconds: &[u8]) -> Parsed {
    let block = Block { keys: joint.keys.clone(), timeout: timeout_in_seconds(seconds)?, class };
    Ok(Joint { block: Some(block), ..joint }.into())
}

/// For a command that waits, a key of another type is empty.
pub(super) fn unless_waiting<T: Default>(
    popped: Result<T, Error>,
    keys: &Keys<'_>,
) -> Result<T, Error> {
    match popped {
        Err(Error::WrongType) if keys.is_waiting => Ok(T::default()),
        popped => popped,
    }
}

/// Pops from the first of `names` that has elements. The reply is that key and what `shape` makes of them.
pub(super) fn pop_first<T: 'static>(
    names: Vec<Bytes>,
    pop: impl Fn(&mut Place<'_>) -> Result<Vec<T>, types::Error> + Send + Sync + 'static,
    shape: fn(Vec<T>) -> Vec<Value>,
) -> Joint {
    Joint::new(names.clone(), move |keys| {
        for name in &names {
            let popped = unless_waiting(keys.with(name, &pop), keys)?;
            if !popped.is_empty() {
                let reply = std::iter::once(Value::Bulk(name.clone())).chain(shape(popped));
                return Ok(Value::Array(reply.collect()));
            }
        }
        Ok(Value::NullArray)
    })
}

/// `LMPOP`, `ZMPOP` and their blocking forms. `bind` is given the keys, one of `ends`, and the count.
pub(super) fn multiple_pop<End: Copy>(
    arguments: &mut Arguments,
    class: u64,
    ends: &[(&str, End)],
    bind: fn(Vec<Bytes>, End, usize) -> Joint,
) -> Parsed {
    let seconds = if arguments.name.starts_with('b') { arguments.optional() } else { None };
    let count = arguments.at_least(1, "numkeys should be greater than 0")?;
    let names = (0..count).map(|_| arguments.word()).collect::<Result<_, _>>()?;
    let (end, mut most) = (arguments.keyword(ends).ok_or(Error::Syntax)?, 1);
    if arguments.flag_before("count", 1) {
        most = arguments.at_least(1, "count should be greater than 0")?;
    }
    let joint = arguments.end().map(|()| bind(names, end, most))?;
    match seconds {
        Some(seconds) => waiting(joint, class, &seconds),
        None => Ok(joint.into()),
    }
}

/// Reads a time-out in seconds, which may have a fraction.
pub(super) fn timeout_in_seconds(word: &[u8]) -> Result<Option<Duration>, Error> {
    let unfit = Error::Argument("timeout is not a float or out of range");
    let ms = (parse_double(word).ok_or(unfit)? * 1000.0).ceil();
    // As C converts a number that is too large.
    timeout_of(if ms >= i64::MAX as f64 { i64::MIN } else { ms as i64 })
}

pub(super) fn timeout_in_ms(arguments: &mut Arguments) -> Result<Option<Duration>, Error> {
    let unfit = |_| Error::Argument("timeout is not an integer or out of range");
    timeout_of(arguments.integer().map_err(unfit)?)
}

fn timeout_of(ms: i64) -> Result<Option<Duration>, Error> {
    let ms = u64::try_from(ms).map_err(|_| Error::Argument("timeout is negative"))?;
    Ok((ms > 0).then(|| Duration::from_millis(ms)))
}
