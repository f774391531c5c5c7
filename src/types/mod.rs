//! What each operation does to a value. Nothing here does I/O or knows of a command's syntax.
//!
//! An operation takes the [`Draft`] of one key, or for a collection its [`Place`]. If it fails, it
//! leaves the key as it was. Collections are made of a [`tree`].

pub mod bitmap;
pub mod bulk;
pub mod expiry;
pub mod geo;
pub mod glob;
pub mod hash;
pub mod hyperloglog;
pub mod lcs;
pub mod list;
pub mod members;
pub mod number;
mod place;
pub mod set;
pub mod sorted_set;
#[cfg(any(test, fuzzing))]
pub mod store;
pub mod stream;
pub mod string;
#[cfg(test)]
mod tests;
pub mod tree;

use bytes::Bytes;

pub use self::place::Place;
use crate::protocol::{Draft, Kind};

/// Why an operation does not apply to a value. Where Redis has the same error, the words are its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("Operation against a key holding the wrong kind of value")]
    WrongType,
    #[error("value is not an integer or out of range")]
    NotInteger,
    #[error("value is not a valid float")]
    NotFloat,
    #[error("hash value is not an integer")]
    FieldNotInteger,
    #[error("hash value is not a float")]
    FieldNotFloat,
    #[error("increment or decrement would overflow")]
    Overflow,
    #[error("increment would produce NaN or Infinity")]
    NotFinite,
    #[error(
        "the value would have {bytes} bytes and the limit is {limit}; split it or raise limits.max_value"
    )]
    TooLarge { bytes: usize, limit: usize },
    #[error("at most {} elements can be drawn at once", members::MAX_DRAWS)]
    TooManyDraws,
    #[error("the pattern takes too long on this key; use a simpler one")]
    CostlyPattern,
    #[error("fields cannot expire in a flat hash of over {limit} bytes; copy them to a new key")]
    TooLargeToConvert { limit: usize },
    /// The operation is to run on the steward, or there again once the page has been fetched.
    #[error("a page of the collection is not at hand")]
    Lacks,
    #[error(
        "the collection is damaged, or of a later release; delete the key or restore it from a backup"
    )]
    Damaged,
}

/// The name of a kind, as `TYPE` gives it.
pub fn name_of(kind: Kind) -> &'static str {
    match kind {
        Kind::Tombstone => "none",
        Kind::String => "string",
        Kind::Hash | Kind::HashTree | Kind::ExpiringHash => "hash",
        Kind::List => "list",
        Kind::Set => "set",
        Kind::SortedSet => "zset",
        Kind::Stream => "stream",
    }
}

/// Deletes a key of any kind, and says whether it existed.
pub fn delete(draft: &mut Draft) -> bool {
    let existed = draft.entry().is_some();
    draft.set(None);
    existed
}

/// The value of a key that is absent or of this kind.
fn value_of(draft: &Draft, kind: Kind) -> Result<Option<&Bytes>, Error> {
    match draft.entry() {
        Some(entry) if entry.kind != kind => Err(Error::WrongType),
        entry => Ok(entry.map(|entry| &entry.value)),
    }
}

pub fn check_size(draft: &Draft, bytes: usize) -> Result<(), Error> {
    let limit = draft.max_value_bytes;
    if bytes <= limit { Ok(()) } else { Err(Error::TooLarge { bytes, limit }) }
}
