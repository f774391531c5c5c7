//! A hash in one value: each field and each value after its length in 4 bytes, in the order in which
//! the fields were added.
//!
//! Each function walks the value once and indexes only its own arguments, so that one on a large hash
//! costs little more than copying it.

use bytes::{BufMut, Bytes};
use indexmap::IndexMap;

use super::{Change, Pair};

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

pub fn walk(mut value: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    std::iter::from_fn(move || take_pair(&mut value))
}

fn put_part(value: &mut Vec<u8>, part: &[u8]) {
    value.put_u32(part.len() as u32);
    value.put_slice(part);
}

/// Decodes a flat hash.
pub fn pairs(value: Bytes) -> impl Iterator<Item = Pair> {
    let mut offset = 0;
    std::iter::from_fn(move || {
        let mut rest = &value[offset..];
        let (field, content) = take_pair(&mut rest)?;
        offset = value.len() - rest.len();
        Some((value.slice_ref(field), value.slice_ref(content)))
    })
}

/// Encodes the flat hash that has these fields and values, in turn.
pub fn value(parts: impl Iterator<Item = impl AsRef<[u8]>> + Clone) -> Bytes {
    let mut value = Vec::with_capacity(parts.clone().map(|part| 4 + part.as_ref().len()).sum());
    parts.for_each(|part| put_part(&mut value, part.as_ref()));
    value.into()
}

pub fn get(hash: &Bytes, field: &[u8]) -> Option<Bytes> {
    walk(hash).find(|(name, _)| *name == field).map(|(_, value)| hash.slice_ref(value))
}

pub fn get_many(hash: &Bytes, fields: &[Bytes]) -> Vec<Option<Bytes>> {
    if let [field] = fields {
        return vec![get(hash, field)];
    }
    let mut found: IndexMap<&[u8], _> = fields.iter().map(|field| (&field[..], None)).collect();
    for (field, value) in walk(hash) {
        if let Some(wanted) = found.get_mut(field) {
            *wanted = Some(hash.slice_ref(value));
        }
    }
    fields.iter().map(|field| found[&field[..]].clone()).collect()
}

/// The hash after `changes`, without their expiries.
pub fn changed(old: &[u8], changes: &[Change<'_>]) -> Bytes {
    // A value is taken out when it replaces an old one, so those that remain are new.
    let mut given: IndexMap<&[u8], _> = changes
        .iter()
        .map(|(name, field)| (*name, field.as_ref().map(|it| &it.value[..])))
        .collect();
    let bytes =
        |(field, value): (&&[u8], &Option<&[u8]>)| 8 + field.len() + value.map_or(0, <[u8]>::len);
    let mut new = Vec::with_capacity(old.len() + given.iter().map(bytes).sum::<usize>());
    let mut put = |field, value: Option<&[u8]>| {
        if let Some(value) = value {
            put_part(&mut new, field);
            put_part(&mut new, value);
        }
    };
    for (field, value) in walk(old) {
        put(field, given.get_mut(field).map_or(Some(value), Option::take));
    }
    given.into_iter().for_each(|(field, value)| put(field, value));
    new.into()
}

/// Up to `most` different fields, at random. All of them come in their order.
pub fn sample(hash: &Bytes, most: usize, seed: u64) -> Vec<Pair> {
    let (count, mut random) = (walk(hash).count(), fastrand::Rng::with_seed(seed));
    let mut chosen = random.choose_multiple(walk(hash), most.min(count));
    if most < count {
        random.shuffle(&mut chosen);
    }
    chosen.iter().map(|(field, value)| (hash.slice_ref(field), hash.slice_ref(value))).collect()
}
