//! Strings, which also serve as counters.

use bytes::Bytes;

use super::number::{Fraction, parse_integer};
use super::{Error, check_size, value_of};
use crate::protocol::{Draft, Entry, Kind};

/// What must hold of a key for a new value to replace it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Condition {
    Absent,
    Present,
    Equals(Bytes),
}

impl Condition {
    pub fn holds(&self, draft: &Draft) -> Result<bool, Error> {
        Ok(match self {
            Condition::Absent => draft.entry().is_none(),
            Condition::Present => draft.entry().is_some(),
            Condition::Equals(expected) => value_of(draft, Kind::String)? == Some(expected),
        })
    }
}

pub fn get(draft: &Draft) -> Result<Option<Bytes>, Error> {
    Ok(value_of(draft, Kind::String)?.cloned())
}

/// Needs only the head of the record.
pub fn length(draft: &Draft) -> Result<usize, Error> {
    value_of(draft, Kind::String).map(|_| draft.value_bytes)
}

/// Replaces a key of any kind, and its expiry.
pub fn set(draft: &mut Draft, value: Bytes, expires_at_ms: Option<u64>) {
    draft.set(Some(Entry { kind: Kind::String, value, expires_at_ms }));
}

/// Returns the new length.
pub fn append(draft: &mut Draft, suffix: &[u8]) -> Result<usize, Error> {
    let old = get(draft)?.unwrap_or_default();
    check_size(draft, old.len() + suffix.len())?;
    draft.set_value(Kind::String, [&old[..], suffix].concat().into());
    Ok(draft.value_bytes)
}

/// The bytes from `start` through `end`. A negative index counts from the end.
pub fn range(draft: &Draft, start: i64, end: i64) -> Result<Bytes, Error> {
    let value = get(draft)?.unwrap_or_default();
    let place =
        |index: i64| if index < 0 { (value.len() as i64 + index).max(0) } else { index } as usize;
    let (from, to) = (place(start), place(end).saturating_add(1).min(value.len()));
    let is_empty = from >= to || (end < start && start < 0);
    Ok(if is_empty { Bytes::new() } else { value.slice(from..to) })
}

/// Writes `patch` at `offset`, padding with zeros up to there. Returns the new length.
pub fn overwrite(draft: &mut Draft, offset: usize, patch: &[u8]) -> Result<usize, Error> {
    let old = get(draft)?.unwrap_or_default();
    if !patch.is_empty() {
        let end = offset.saturating_add(patch.len());
        check_size(draft, end)?;
        let mut value = old.to_vec();
        value.resize(value.len().max(end), 0);
        value[offset..end].copy_from_slice(patch);
        draft.set_value(Kind::String, value.into());
    }
    Ok(draft.value_bytes)
}

/// Adds to an integer, for which an absent key is 0. Returns the sum.
pub fn add(draft: &mut Draft, step: i64) -> Result<i64, Error> {
    let old = value_of(draft, Kind::String)?.map_or(Some(0), |old| parse_integer(old));
    let sum = old.ok_or(Error::NotInteger)?.checked_add(step).ok_or(Error::Overflow)?;
    draft.set_value(Kind::String, sum.to_string().into());
    Ok(sum)
}

/// The same for a fraction. Returns the sum as it is stored.
pub fn add_fraction(draft: &mut Draft, step: Fraction) -> Result<Bytes, Error> {
    let old = get(draft)?.map_or(Some(Fraction::ZERO), |old| Fraction::parse(&old));
    let sum = Bytes::from(old.ok_or(Error::NotFloat)?.add(step)?);
    draft.set_value(Kind::String, sum.clone());
    Ok(sum)
}
