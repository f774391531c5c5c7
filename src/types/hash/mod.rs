//! Hashes. A small one is [`flat`]. One that is large, or in which a field expires, is [`indexed`].
//! A hash without fields is no key.

mod flat;
mod form;
mod indexed;
#[cfg(test)]
mod tests;
mod write;

use bytes::Bytes;
use indexmap::IndexSet;

pub use self::flat::{pairs, value};
use self::form::Form;
pub use self::form::suits_flat;
pub use self::indexed::{
    field_of, index_item, item_of, own_expiry, own_expiry_item, set_own_expiry,
};
pub use self::write::{Lifetime, Outcome, add, add_fraction, remove, set, set_if, set_lifetimes};
use super::{Error, Place, members};
use crate::protocol::{Draft, Kind};

/// The latest expiry of a field, as in Redis.
pub const MAX_EXPIRY_MS: u64 = (1 << 46) - 1;
/// What Redis keeps as a listpack: so many fields, of which none and no value is longer than that.
const LISTPACK_FIELDS: usize = 512;
const LISTPACK_PART_BYTES: usize = 64;

/// A field and its value.
pub type Pair = (Bytes, Bytes);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Field {
    pub value: Bytes,
    pub expires_at_ms: Option<u64>,
}

/// The name of a field, and what it becomes.
type Change<'a> = (&'a [u8], Option<Field>);

impl Field {
    fn lasting(value: Bytes) -> Field {
        Field { value, expires_at_ms: None }
    }
}

/// Refuses a key of another type. Needs only the head of the record.
pub fn check_type(draft: &Draft) -> Result<(), Error> {
    match draft.entry().map(|entry| entry.kind) {
        None | Some(Kind::Hash | Kind::HashTree | Kind::ExpiringHash) => Ok(()),
        Some(_) => Err(Error::WrongType),
    }
}

pub fn all(place: &mut Place<'_>) -> Result<Vec<Pair>, Error> {
    match Form::of(place)? {
        Form::Flat(hash) => Ok(pairs(hash).collect()),
        Form::Tree(mut hash) => hash.all(),
    }
}

pub fn count(place: &mut Place<'_>) -> Result<usize, Error> {
    match Form::of(place)? {
        Form::Flat(hash) => Ok(flat::walk(&hash).count()),
        Form::Tree(mut hash) => hash.count(),
    }
}

pub fn get(place: &mut Place<'_>, name: &[u8]) -> Result<Option<Bytes>, Error> {
    match Form::of(place)? {
        Form::Flat(hash) => Ok(flat::get(&hash, name)),
        Form::Tree(mut hash) => Ok(hash.get(name)?.map(|field| field.value)),
    }
}

pub fn get_many(place: &mut Place<'_>, names: &[Bytes]) -> Result<Vec<Option<Field>>, Error> {
    Form::of(place)?.get_many(names)
}

/// One step of a scan: the next cursor, or 0 after the last, and those of about `count` fields that
/// match `pattern`. A flat hash comes in one step.
pub fn scan(
    place: &mut Place<'_>,
    cursor: u64,
    count: usize,
    pattern: &[u8],
) -> Result<(u64, Vec<Pair>), Error> {
    match Form::of(place)? {
        Form::Flat(hash) => Ok((0, members::matching(pairs(hash), pattern)?)),
        Form::Tree(mut hash) => {
            let (next, found) = hash.scan(cursor, count)?;
            Ok((next, members::matching(found, pattern)?))
        }
    }
}

/// Up to `most` different fields, at random. All of them come in their order.
pub fn sample(place: &mut Place<'_>, most: usize, seed: u64) -> Result<Vec<Pair>, Error> {
    match Form::of(place)? {
        Form::Flat(hash) => Ok(flat::sample(&hash, most, seed)),
        Form::Tree(mut hash) => hash.sample(most, seed),
    }
}

/// `draws` fields at random, with repeats; none if the key is absent.
pub fn draw(place: &mut Place<'_>, draws: usize, seed: u64) -> Result<Vec<Pair>, Error> {
    if let Form::Tree(mut hash) = Form::of(place)?
        && let Some(drawn) = hash.draw(draws, seed)?
    {
        return Ok(drawn);
    }
    // No rank leads to a field here, so each rank that is drawn is given one from a sample.
    let ranks = members::draw_ranks(count(place)?, draws, !seed)?;
    let different: IndexSet<_> = ranks.iter().collect();
    let mut fields = sample(place, different.len(), seed)?;
    fastrand::Rng::with_seed(seed.rotate_left(32)).shuffle(&mut fields);
    let field = |rank| fields.get(different.get_index_of(&rank)?).cloned();
    ranks.iter().map(|rank| field(rank).ok_or(Error::Damaged)).collect()
}

/// What Redis, with its default settings, would choose if it were given this value now.
pub fn encoding(place: &mut Place<'_>) -> Result<&'static str, Error> {
    let is_long = |(field, value): &Pair| field.len().max(value.len()) > LISTPACK_PART_BYTES;
    if count(place)? > LISTPACK_FIELDS || all(place)?.iter().any(is_long) {
        return Ok("hashtable");
    }
    let has_expiries = match Form::of(place)? {
        Form::Flat(_) => false,
        Form::Tree(mut hash) => hash.has_expiries()?,
    };
    Ok(if has_expiries { "listpackex" } else { "listpack" })
}
