//! What each operation does to a value. Nothing here does I/O or knows of a command's syntax.
//!
//! An operation takes the [`Draft`] of one key. If it fails, it leaves the draft as it was.

pub mod expiry;
pub mod glob;
pub mod hash;
pub mod number;
pub mod string;
#[cfg(test)]
mod tests;

use bytes::Bytes;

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
    #[error("at most {} fields can be drawn at once", hash::MAX_DRAWS)]
    TooManyDraws,
    #[error("the pattern takes too long on this hash; use a simpler one")]
    CostlyPattern,
}

/// The name of a kind, as `TYPE` gives it.
pub fn name_of(kind: Kind) -> &'static str {
    match kind {
        Kind::Tombstone => "none",
        Kind::String => "string",
        Kind::Hash => "hash",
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

fn check_size(draft: &Draft, bytes: usize) -> Result<(), Error> {
    let limit = draft.max_value_bytes;
    if bytes <= limit { Ok(()) } else { Err(Error::TooLarge { bytes, limit }) }
}
