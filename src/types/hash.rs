//! Hashes. A hash is one value: each field and each value after its length in 4 bytes, in the order
//! in which the fields were added. A hash without fields is no key.
//!
//! Each operation walks the value once and indexes only its own arguments, so that one on a large
//! hash costs little more than copying it.

use bytes::{BufMut, Bytes};
use indexmap::{IndexMap, IndexSet};

use super::number::{Fraction, parse_integer};
use super::{Error, check_size, glob, value_of};
use crate::protocol::{Draft, Kind};

/// The most that [`draw`] returns.
pub const MAX_DRAWS: usize = 1 << 20;
/// Bounds the time of [`matching`], which cannot be interrupted.
const MAX_MATCH_STEPS: usize = 1 << 26;

/// A field and its value.
pub type Pair = (Bytes, Bytes);

/// Takes the next field and value off an encoded hash.
fn take_pair<'a>(rest: &mut &'a [u8]) -> Option<(&'a [u8], &'a [u8])> {
    let mut take = || {
        let (length, after) = rest.split_first_chunk()?;
        let part;
        (part, *rest) = after.split_at_checked(u32::from_be_bytes(*length) as usize)?;
        Some(part)
    };
    Some((take()?, take()?))
}

fn walk(mut value: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    std::iter::from_fn(move || take_pair(&mut value))
}

fn put_part(value: &mut Vec<u8>, part: &[u8]) {
    value.put_u32(part.len() as u32);
    value.put_slice(part);
}

/// Decodes a hash.
pub fn pairs(value: Bytes) -> impl Iterator<Item = Pair> {
    let mut offset = 0;
    std::iter::from_fn(move || {
        let mut rest = &value[offset..];
        let (field, content) = take_pair(&mut rest)?;
        offset = value.len() - rest.len();
        Some((value.slice_ref(field), value.slice_ref(content)))
    })
}

/// Encodes the hash that has these fields and values, in turn.
pub fn value(parts: impl Iterator<Item = impl AsRef<[u8]>> + Clone) -> Bytes {
    let mut value = Vec::with_capacity(parts.clone().map(|part| 4 + part.as_ref().len()).sum());
    parts.for_each(|part| put_part(&mut value, part.as_ref()));
    value.into()
}

fn encoded(draft: &Draft) -> Result<Bytes, Error> {
    Ok(value_of(draft, Kind::Hash)?.cloned().unwrap_or_default())
}

fn store(draft: &mut Draft, value: Vec<u8>) -> Result<(), Error> {
    check_size(draft, value.len())?;
    if value.is_empty() {
        draft.set(None);
    } else {
        draft.set_value(Kind::Hash, value.into());
    }
    Ok(())
}

pub fn all(draft: &Draft) -> Result<impl Iterator<Item = Pair> + use<>, Error> {
    encoded(draft).map(pairs)
}

pub fn count(draft: &Draft) -> Result<usize, Error> {
    Ok(walk(&encoded(draft)?).count())
}

pub fn get(draft: &Draft, field: &[u8]) -> Result<Option<Bytes>, Error> {
    let hash = encoded(draft)?;
    Ok(walk(&hash).find(|(name, _)| *name == field).map(|(_, value)| hash.slice_ref(value)))
}

pub fn get_many(draft: &Draft, fields: &[Bytes]) -> Result<Vec<Option<Bytes>>, Error> {
    let hash = encoded(draft)?;
    let mut found: IndexMap<&[u8], _> = fields.iter().map(|field| (&field[..], None)).collect();
    for (field, value) in walk(&hash) {
        if let Some(wanted) = found.get_mut(field) {
            *wanted = Some(hash.slice_ref(value));
        }
    }
    Ok(fields.iter().map(|field| found[&field[..]].clone()).collect())
}

/// Returns how many of the fields are new.
pub fn set(draft: &mut Draft, pairs: &[Pair]) -> Result<usize, Error> {
    let old = encoded(draft)?;
    // A value is taken out when it replaces an old one, so those that remain are new.
    let mut given: IndexMap<&[u8], _> =
        pairs.iter().map(|(field, value)| (&field[..], Some(&value[..]))).collect();
    let most_added: usize = pairs.iter().map(|(field, value)| 8 + field.len() + value.len()).sum();
    let (mut new, mut added) = (Vec::with_capacity(old.len() + most_added), 0);
    for (field, value) in walk(&old) {
        put_part(&mut new, field);
        put_part(&mut new, given.get_mut(field).and_then(Option::take).unwrap_or(value));
    }
    for (field, value) in given.into_iter().filter_map(|(field, value)| Some((field, value?))) {
        put_part(&mut new, field);
        put_part(&mut new, value);
        added += 1;
    }
    store(draft, new).map(|()| added)
}

/// Says whether the field was absent, and so was set.
pub fn set_if_absent(draft: &mut Draft, pair: &Pair) -> Result<bool, Error> {
    Ok(get(draft, &pair.0)?.is_none() && set(draft, std::slice::from_ref(pair))? == 1)
}

/// Returns how many of the fields there were.
pub fn remove(draft: &mut Draft, fields: &[Bytes]) -> Result<usize, Error> {
    let old = encoded(draft)?;
    let unwanted: IndexSet<&[u8]> = fields.iter().map(|field| &field[..]).collect();
    let (mut new, mut removed) = (Vec::with_capacity(old.len()), 0);
    for (field, value) in walk(&old) {
        if unwanted.contains(field) {
            removed += 1;
        } else {
            put_part(&mut new, field);
            put_part(&mut new, value);
        }
    }
    if removed > 0 {
        store(draft, new)?;
    }
    Ok(removed)
}

/// Adds to an integer, for which an absent field is 0. Returns the sum.
pub fn add(draft: &mut Draft, field: &Bytes, step: i64) -> Result<i64, Error> {
    let old = get(draft, field)?.map_or(Some(0), |old| parse_integer(&old));
    let sum = old.ok_or(Error::FieldNotInteger)?.checked_add(step).ok_or(Error::Overflow)?;
    set(draft, &[(field.clone(), sum.to_string().into())]).map(|_| sum)
}

/// The same for a fraction. Returns the sum as it is stored.
pub fn add_fraction(draft: &mut Draft, field: &Bytes, step: Fraction) -> Result<Bytes, Error> {
    let old = get(draft, field)?.map_or(Some(Fraction::ZERO), |old| Fraction::parse(&old));
    let sum = Bytes::from(old.ok_or(Error::FieldNotFloat)?.add(step)?);
    set(draft, &[(field.clone(), sum.clone())]).map(|_| sum)
}

/// Up to `most` different fields, at random. All of them come in their order.
pub fn sample(draft: &Draft, most: usize, seed: u64) -> Result<Vec<Pair>, Error> {
    let (hash, mut random) = (encoded(draft)?, fastrand::Rng::with_seed(seed));
    let count = walk(&hash).count();
    let mut chosen = random.choose_multiple(walk(&hash), most.min(count));
    if most < count {
        random.shuffle(&mut chosen);
    }
    Ok(chosen.iter().map(|(field, value)| (hash.slice_ref(field), hash.slice_ref(value))).collect())
}

/// `draws` fields at random, with repeats; none if the key is absent.
pub fn draw(draft: &Draft, draws: usize, seed: u64) -> Result<Vec<Pair>, Error> {
    let (hash, mut random) = (encoded(draft)?, fastrand::Rng::with_seed(seed));
    if draws > MAX_DRAWS && !hash.is_empty() {
        return Err(Error::TooManyDraws);
    }
    let fields: Vec<_> = walk(&hash).collect();
    let drawn = std::iter::from_fn(|| random.choice(&fields)).take(draws);
    Ok(drawn.map(|(field, value)| (hash.slice_ref(field), hash.slice_ref(value))).collect())
}

/// The fields that match a [`glob`] pattern.
pub fn matching(draft: &Draft, pattern: &[u8]) -> Result<Vec<Pair>, Error> {
    let (hash, mut found, mut steps) = (encoded(draft)?, Vec::new(), MAX_MATCH_STEPS);
    for (field, value) in walk(&hash) {
        if glob::matches_within(pattern, field, &mut steps).ok_or(Error::CostlyPattern)? {
            found.push((hash.slice_ref(field), hash.slice_ref(value)));
        }
    }
    Ok(found)
}
