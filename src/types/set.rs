//! Sets. A set is a [`Tree`] of [`members`] with empty values. A set without members is no key.
//!
//! Redis keeps a small set of integers as an *intset*, which it lists in numeric order. Applications
//! come to rely on that, so every list of members that would be an intset is put in that order here.

use std::ops::{ControlFlow, Range};

use bytes::Bytes;
use indexmap::IndexSet;

use super::members::{self, key_of};
use super::number::parse_integer;
use super::tree::{Item, Tree, try_each};
use super::{Error, Place, delete, expiry};
use crate::protocol::Kind;

const MAX_INTSET_MEMBERS: usize = 512;

fn open<'a>(place: &'a mut Place<'_>) -> Result<Tree<'a>, Error> {
    Tree::open(place, Kind::Set)
}

fn names(items: Vec<Item>) -> Vec<Bytes> {
    items.into_iter().map(|(member, _)| member).collect()
}

fn has(tree: &mut Tree<'_>, member: &[u8]) -> Result<bool, Error> {
    Ok(tree.get(&key_of(member))?.is_some())
}

/// Reads little of a set that is none.
fn is_intset(tree: &mut Tree<'_>) -> Result<bool, Error> {
    let mut is_one = tree.len() <= MAX_INTSET_MEMBERS;
    if is_one {
        tree.walk(0..usize::MAX, false, |_, item| {
            is_one = parse_integer(&members::named(item).0).is_some();
            if is_one { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
    }
    Ok(is_one)
}

pub fn would_be_intset(members: &[Bytes]) -> bool {
    members.len() <= MAX_INTSET_MEMBERS && members.iter().all(|it| parse_integer(it).is_some())
}

/// Puts `members` in numeric order if they would be an intset.
pub fn listed(mut members: Vec<Bytes>) -> Vec<Bytes> {
    if would_be_intset(&members) {
        members.sort_by_cached_key(|member| parse_integer(member));
    }
    members
}

pub fn count(place: &mut Place<'_>) -> Result<usize, Error> {
    Ok(open(place)?.len())
}

pub fn contains(place: &mut Place<'_>, member: &[u8]) -> Result<bool, Error> {
    has(&mut open(place)?, member)
}

pub fn contains_each(place: &mut Place<'_>, members: &[Bytes]) -> Result<Vec<bool>, Error> {
    Ok(members::get_many(&mut open(place)?, members)?.iter().map(Option::is_some).collect())
}

/// The members that have these ranks in the stored order.
pub fn part(place: &mut Place<'_>, ranks: Range<usize>) -> Result<Vec<Bytes>, Error> {
    members::range(&mut open(place)?, ranks).map(names)
}

pub fn all(place: &mut Place<'_>) -> Result<Vec<Bytes>, Error> {
    part(place, 0..usize::MAX).map(listed)
}

/// Returns how many of the members are new.
pub fn add(place: &mut Place<'_>, members: &[Bytes]) -> Result<usize, Error> {
    let mut tree = open(place)?;
    members::prefetch(&mut tree, members)?;
    let before = tree.len();
    for key in members.iter().map(|member| key_of(member)) {
        if tree.get(&key)?.is_none() {
            tree.insert(&key, &[])?;
        }
    }
    let added = tree.len() - before;
    tree.save().map(|()| added)
}

/// Returns how many of the members there were.
pub fn remove(place: &mut Place<'_>, members: &[Bytes]) -> Result<usize, Error> {
    take_out(open(place)?, members)
}

fn take_out(mut tree: Tree<'_>, members: &[Bytes]) -> Result<usize, Error> {
    members::prefetch(&mut tree, members)?;
    let mut removed = 0;
    for member in members {
        removed += usize::from(tree.remove(&key_of(member))?.is_some());
    }
    tree.save().map(|()| removed)
}

fn choose(tree: &mut Tree<'_>, most: usize, seed: u64) -> Result<Vec<Bytes>, Error> {
    let total = tree.len();
    let chosen = names(members::sample(tree, total, most, seed)?);
    Ok(if most >= total { listed(chosen) } else { chosen })
}

/// Up to `most` different members, at random. All of them come in their order.
pub fn sample(place: &mut Place<'_>, most: usize, seed: u64) -> Result<Vec<Bytes>, Error> {
    choose(&mut open(place)?, most, seed)
}

/// Takes a [`sample`] out.
pub fn pop(place: &mut Place<'_>, most: usize, seed: u64) -> Result<Vec<Bytes>, Error> {
    let mut tree = open(place)?;
    let chosen = choose(&mut tree, most, seed)?;
    if chosen.len() < tree.len() {
        take_out(tree, &chosen)?;
    } else if !chosen.is_empty() {
        delete(place);
    }
    Ok(chosen)
}

/// So many `draws` at random, with repeats; none if the key is absent.
pub fn draw(place: &mut Place<'_>, draws: usize, seed: u64) -> Result<Vec<Bytes>, Error> {
    let mut tree = open(place)?;
    let total = tree.len();
    members::draw(&mut tree, total, draws, seed).map(names)
}

/// One step of [`members::scan`], with the members that match a pattern. An intset takes one step.
pub fn scan(
    place: &mut Place<'_>,
    cursor: u64,
    count: usize,
    pattern: &[u8],
) -> Result<(u64, Vec<Bytes>), Error> {
    let mut tree = open(place)?;
    let total = tree.len();
    let (next, items) = match is_intset(&mut tree)? {
        true => (0, members::range(&mut tree, 0..total)?),
        false => members::scan(&mut tree, total, cursor, count)?,
    };
    Ok((next, listed(names(members::matching(items, pattern)?))))
}

/// Keeps those `candidates` that are members. An error leaves them all.
pub fn intersect(place: &mut Place<'_>, candidates: &mut Vec<Bytes>) -> Result<(), Error> {
    let mut are_members = contains_each(place, candidates)?.into_iter();
    candidates.retain(|_| are_members.next() == Some(true));
    Ok(())
}

/// Drops those `candidates` that are members, at the cost of the fewer of the two. An error leaves them all.
pub fn subtract(place: &mut Place<'_>, candidates: &mut IndexSet<Bytes>) -> Result<(), Error> {
    let mut tree = open(place)?;
    if tree.len() < candidates.len() {
        for (member, _) in members::range(&mut tree, 0..usize::MAX)? {
            candidates.swap_remove(&member);
        }
    } else {
        let mut are_members = try_each(candidates.iter().map(|it| has(&mut tree, it)))?.into_iter();
        candidates.retain(|_| are_members.next() == Some(false));
    }
    Ok(())
}

/// Replaces a key of any kind, and drops its expiry.
pub fn replace(place: &mut Place<'_>, members: &[Bytes]) -> Result<(), Error> {
    if members.is_empty() {
        delete(place);
        return Ok(());
    }
    // Keys that come in their order fill each page.
    let mut keys: Vec<_> = members.iter().map(|member| key_of(member)).collect();
    keys.sort_unstable();
    let mut tree = Tree::replacing(place, Kind::Set);
    keys.iter().try_for_each(|key| tree.insert(key, &[]).map(drop))?;
    tree.save()?;
    expiry::replace(place, None);
    Ok(())
}

/// What Redis, with its default settings, would choose if it were given this value now.
pub fn encoding(place: &mut Place<'_>) -> Result<&'static str, Error> {
    Ok(if is_intset(&mut open(place)?)? { "intset" } else { "hashtable" })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::types::store::Store;

    fn numbers(range: impl Iterator<Item = i32>) -> Vec<Bytes> {
        range.map(|number| number.to_string().into()).collect()
    }

    fn sorted(members: impl IntoIterator<Item = Bytes>) -> Vec<Bytes> {
        let mut members = Vec::from_iter(members);
        members.sort();
        members
    }

    #[test]
    fn a_set_follows_its_model_and_leaves_no_page_behind() {
        for seed in 0..4 {
            let (mut store, mut model) = (Store::new(200), BTreeSet::<Bytes>::new());
            let random = &mut fastrand::Rng::with_seed(seed);
            for _ in 0..400 {
                let (count, seed) = (random.usize(..40), random.u64(..));
                let some: Vec<Bytes> =
                    (0..count).map(|_| format!("m{}", random.u16(..600)).into()).collect();
                match random.u8(..8) {
                    0..3 => {
                        let added = some.iter().filter(|&it| model.insert(it.clone())).count();
                        assert_eq!(store.on("k", |it| add(it, &some)), Ok(added));
                        assert_eq!(store.changed > 0, added > 0);
                    }
                    3 => {
                        let removed = some.iter().filter(|&it| model.remove(it)).count();
                        assert_eq!(store.on("k", |it| remove(it, &some)), Ok(removed));
                        assert_eq!(store.changed > 0, removed > 0);
                    }
                    4 => {
                        let popped = store.on("k", |it| pop(it, count, seed)).unwrap();
                        assert_eq!(popped.len(), count.min(model.len()));
                        assert!(popped.iter().all(|member| model.remove(member)));
                    }
                    5 => {
                        let drawn = store.on("k", |it| draw(it, count, seed)).unwrap();
                        assert_eq!(drawn.len(), if model.is_empty() { 0 } else { count });
                        assert!(drawn.iter().all(|member| model.contains(member)));
                    }
                    6 => {
                        let (within, beyond): (Vec<_>, Vec<_>) =
                            some.iter().cloned().partition(|it| model.contains(it));
                        let results = store.on("k", |it| {
                            let (mut common, mut rest) =
                                (some.clone(), IndexSet::from_iter(some.clone()));
                            intersect(it, &mut common)?;
                            subtract(it, &mut rest).map(|()| (common, sorted(rest)))
                        });
                        assert_eq!(results, Ok((within, sorted(BTreeSet::from_iter(beyond)))));
                    }
                    _ => {
                        let (mut cursor, mut seen) = (Some(0), Vec::new());
                        while let Some(from) = cursor {
                            let (next, found) =
                                store.on("k", |it| scan(it, from, 30 + count, b"*")).unwrap();
                            seen.extend(found);
                            cursor = (next != 0).then_some(next);
                        }
                        assert_eq!(sorted(seen), sorted(model.clone()));
                    }
                }
            }
            let left = store.on("k", all).unwrap();
            assert!(store.pages() > 10 && model.into_iter().eq(sorted(left.clone())));
            assert_eq!(store.on("k", |it| remove(it, &left)), Ok(left.len()));
            store.collect();
            assert!(store.records.is_empty());
        }
    }

    #[test]
    fn up_to_512_integers_are_listed_in_numeric_order() {
        let (mut store, members) = (Store::new(200), numbers(-256..256));
        store.on("k", |it| add(it, &members)).unwrap();
        assert_eq!(store.on("k", all).as_ref(), Ok(&members));
        assert_eq!(store.on("k", |it| sample(it, 512, 0)).as_ref(), Ok(&members));
        assert_eq!(store.on("k", |it| scan(it, 0, 1, b"*")), Ok((0, members)));
        assert_eq!(store.on("k", encoding), Ok("intset"));
        store.on("k", |it| add(it, &["256".into()])).unwrap();
        assert_eq!(store.on("k", encoding), Ok("hashtable"));
        store.on("k", |it| replace(it, &["1".into(), "02".into()])).unwrap();
        assert_eq!(store.on("k", encoding), Ok("hashtable"));
    }

    #[test]
    fn one_member_takes_few_pages_and_many_members_take_few_runs() {
        let (mut store, members) = (Store::new(1000), numbers(0..30_000));
        store.on("k", |it| replace(it, &members)).unwrap();
        let works: [&dyn Fn(&mut Place<'_>) -> bool; 6] = [
            &|it| add(it, &["new".into()]) == Ok(1),
            &|it| contains(it, b"7") == Ok(true),
            &|it| subtract(it, &mut ["7".into()].into()).is_ok(),
            &|it| remove(it, &["7".into()]) == Ok(1),
            &|it| pop(it, 1, 0).is_ok(),
            &|it| scan(it, 1 << 31, 10, b"*").is_ok(),
        ];
        for (number, work) in works.iter().enumerate() {
            assert!(store.on("k", work) && store.used <= 8, "{number}: {}", store.used);
        }
        let many = numbers(29_500..30_500);
        let works: [&dyn Fn(&mut Place<'_>) -> bool; 4] = [
            &|it| contains_each(it, &many).is_ok(),
            &|it| add(it, &many).is_ok(),
            &|it| remove(it, &many).is_ok(),
            &|it| pop(it, 500, 0).is_ok(),
        ];
        for (number, work) in works.iter().enumerate() {
            assert!(store.on("k", work) && store.runs <= 7, "{number}: {}", store.runs);
        }
    }
}
