//! What sets, sorted sets and large hashes share: members in the order of their hashes.
//!
//! A member's key in its tree is a tag, 4 bytes of its hash, and then itself. So the hash serves as a
//! cursor that needs no state, and that no change of the collection can make skip or repeat a member.

use std::collections::BTreeSet;
use std::ops::{ControlFlow, Range};

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64;

use super::tree::{Item, Tree, try_each};
use super::{Error, glob};

/// The most that [`draw`] returns.
pub const MAX_DRAWS: usize = 1 << 20;
/// Bounds the time of [`matching`], which cannot be interrupted.
const MAX_MATCH_STEPS: usize = 1 << 26;
/// No other key of the tree may begin with this, or with less. So the members have the first ranks.
pub const TAG: u8 = 0;
const PREFIX_BYTES: usize = 5;
/// Redis returns all of a small collection in one step, and some clients rely on that.
const SCANNED_AT_ONCE: usize = 128;
const MAX_SCAN_COUNT: usize = 1 << 14;

pub fn key_of(member: &[u8]) -> Vec<u8> {
    [&[TAG][..], &(xxh3_64(member) as u32).to_be_bytes(), member].concat()
}

/// Gives an item its member in the place of its key.
pub fn named((key, value): Item) -> Item {
    (key.slice(PREFIX_BYTES.min(key.len())..), value)
}

pub fn prefetch<'a>(
    tree: &mut Tree<'_>,
    members: impl IntoIterator<Item = &'a Bytes>,
) -> Result<(), Error> {
    tree.prefetch(members.into_iter().map(|member| key_of(member)))
}

/// The value of each of `members` that is there.
pub fn get_many(tree: &mut Tree<'_>, members: &[Bytes]) -> Result<Vec<Option<Bytes>>, Error> {
    try_each(members.iter().map(|member| tree.get(&key_of(member))))
}

/// The members that have these ranks, with their values.
pub fn range(tree: &mut Tree<'_>, ranks: Range<usize>) -> Result<Vec<Item>, Error> {
    Ok(tree.range(ranks)?.into_iter().map(named).collect())
}

/// One step through all `total` members: the next cursor, or 0 after the last, and about `count` of them.
pub fn scan(
    tree: &mut Tree<'_>,
    total: usize,
    cursor: u64,
    count: usize,
) -> Result<(u64, Vec<Item>), Error> {
    let Ok(from) = u32::try_from(cursor) else { return Ok((0, Vec::new())) };
    let first = tree.rank(&[&[TAG][..], &from.to_be_bytes()].concat())?;
    let count = if total <= SCANNED_AT_ONCE { total } else { count.clamp(1, MAX_SCAN_COUNT) };
    let hash_of = |key: &[u8]| key.get(1..)?.first_chunk().copied().map(u32::from_be_bytes);
    let (mut next, mut items) = (0, Vec::<Item>::new());
    tree.walk(first..total, false, |_, item| {
        let hash = hash_of(&item.0);
        if items.len() >= count && items.last().is_some_and(|(last, _)| hash_of(last) != hash) {
            next = hash.unwrap_or(0).into();
            return ControlFlow::Break(());
        }
        items.push(item);
        ControlFlow::Continue(())
    })?;
    Ok((next, items.into_iter().map(named).collect()))
}

/// Those of `items` whose members match a [`glob`] pattern.
pub fn matching(items: impl IntoIterator<Item = Item>, pattern: &[u8]) -> Result<Vec<Item>, Error> {
    let (mut found, mut steps) = (Vec::new(), MAX_MATCH_STEPS);
    for item in items {
        if glob::matches_within(pattern, &item.0, &mut steps).ok_or(Error::CostlyPattern)? {
            found.push(item);
        }
    }
    Ok(found)
}

/// Up to `most` different ones of all `total` members, at random. All of them come in their order.
pub fn sample(
    tree: &mut Tree<'_>,
    total: usize,
    most: usize,
    seed: u64,
) -> Result<Vec<Item>, Error> {
    if most >= total {
        return range(tree, 0..total);
    }
    // Floyd's way, which takes a step for each that is chosen.
    let (mut random, mut ranks) = (fastrand::Rng::with_seed(seed), BTreeSet::new());
    for highest in total - most..total {
        let _ = ranks.insert(random.usize(..=highest)) || ranks.insert(highest);
    }
    let mut chosen = at_each(tree, ranks.into_iter())?;
    random.shuffle(&mut chosen);
    Ok(chosen)
}

/// So many `draws` from all `total` members, with repeats; none if there is no member.
pub fn draw(
    tree: &mut Tree<'_>,
    total: usize,
    draws: usize,
    seed: u64,
) -> Result<Vec<Item>, Error> {
    at_each(tree, draw_ranks(total, draws, seed)?.into_iter())
}

/// The ranks of those.
pub fn draw_ranks(total: usize, draws: usize, seed: u64) -> Result<Vec<usize>, Error> {
    let mut random = fastrand::Rng::with_seed(seed);
    match total {
        0 => Ok(Vec::new()),
        _ if draws > MAX_DRAWS => Err(Error::TooManyDraws),
        _ => Ok((0..draws).map(|_| random.usize(..total)).collect()),
    }
}

fn at_each(tree: &mut Tree<'_>, ranks: impl Iterator<Item = usize>) -> Result<Vec<Item>, Error> {
    try_each(ranks.map(|rank| tree.at(rank)?.map(named).ok_or(Error::Damaged)))
}
