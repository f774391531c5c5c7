//! Which of its two forms a hash has, and when a change makes a flat one a tree. A tree stays one.

use bytes::Bytes;

use super::indexed::{self, Indexed};
use super::{Change, Field, LISTPACK_FIELDS, LISTPACK_PART_BYTES, flat};
use crate::protocol::{Draft, Kind};
use crate::types::tree::PAGE_BYTES;
use crate::types::{Error, Place, check_size};

/// One transaction could not write the pages of a larger hash.
const MAX_CONVERTED_BYTES: usize = 24 << 20;

pub enum Form<'a> {
    /// Empty for an absent key.
    Flat(Bytes),
    Tree(Indexed<'a>),
}

impl<'a> Form<'a> {
    pub fn of(place: &'a mut Place<'_>) -> Result<Form<'a>, Error> {
        match flat_value(place) {
            Some(hash) => Ok(Form::Flat(hash)),
            None => Indexed::open(place).map(Form::Tree),
        }
    }

    pub fn get_many(&mut self, names: &[Bytes]) -> Result<Vec<Option<Field>>, Error> {
        match self {
            Form::Flat(hash) => Ok(flat::get_many(hash, names)
                .into_iter()
                .map(|it| it.map(Field::lasting))
                .collect()),
            Form::Tree(hash) => hash.get_many(names),
        }
    }
}

fn flat_value(draft: &Draft) -> Option<Bytes> {
    match draft.entry() {
        Some(entry) => (entry.kind == Kind::Hash).then(|| entry.value.clone()),
        None => Some(Bytes::new()),
    }
}

pub fn suits_flat(hash: &[u8], max_value_bytes: usize) -> bool {
    // What Redis would pack stays flat, and so keeps its order as it does there.
    let is_ordered = |(place, (field, value)): (usize, (&[u8], &[u8]))| {
        place < LISTPACK_FIELDS && field.len().max(value.len()) <= LISTPACK_PART_BYTES
    };
    hash.len() <= PAGE_BYTES.min(max_value_bytes)
        || flat::walk(hash).nth(1).is_none()
        || (hash.len() <= max_value_bytes && flat::walk(hash).enumerate().all(is_ordered))
}

/// Makes `changes`, each of a different field, and gives the hash the form that it then needs.
pub fn store(place: &mut Place<'_>, changes: &[Change<'_>]) -> Result<(), Error> {
    let Some(old) = flat_value(place) else { return indexed::change(place, changes) };
    let new = flat::changed(&old, changes);
    let expires =
        |(_, field): &&Change<'_>| field.as_ref().is_some_and(|it| it.expires_at_ms.is_some());
    let expiring: Vec<_> = changes.iter().filter(expires).cloned().collect();
    let is_too_large = place.value_bytes > MAX_CONVERTED_BYTES;
    let stays_flat =
        || place.must_stay_flat || is_too_large || suits_flat(&new, place.max_value_bytes);
    if expiring.is_empty() && stays_flat() {
        check_size(place, new.len())?;
        if new.is_empty() {
            place.set(None)
        } else {
            place.set_value(Kind::Hash, new)
        }
        return Ok(());
    }
    place.check_format()?;
    if is_too_large {
        return Err(Error::TooLargeToConvert { limit: MAX_CONVERTED_BYTES });
    } else if new.len() > PAGE_BYTES {
        // Only the steward writes pages, so any other would build them in vain.
        place.owner()?;
    }
    indexed::convert(place, flat::walk(&new), &expiring)
}
