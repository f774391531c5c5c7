//! Lists. A list is a [`Tree`] whose items have an empty key and an element for their value, so an
//! element's index is its rank. A list without elements is no key.

use std::ops::{ControlFlow, Range};

use bytes::Bytes;

use super::tree::{Item, Tree, try_each};
use super::{Error, Place, delete, expiry};
use crate::protocol::Kind;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Left,
    Right,
}

/// Which occurrences of an element are meant.
#[derive(Clone, Copy)]
pub struct Search {
    pub from: End,
    /// How many occurrences to pass over.
    pub skipped: usize,
    /// How many to find after those; at least 1.
    pub most: usize,
    /// How many elements to look at.
    pub within: usize,
}

impl Search {
    pub const FIRST: Search = Search { from: End::Left, skipped: 0, most: 1, within: usize::MAX };
}

impl End {
    /// The ranks of up to `count` elements at this end of a list that has `length`.
    pub fn ranks(self, count: usize, length: usize) -> Range<usize> {
        match self {
            End::Left => 0..count.min(length),
            End::Right => length.saturating_sub(count)..length,
        }
    }
}

fn open<'a>(place: &'a mut Place<'_>) -> Result<Tree<'a>, Error> {
    Tree::open(place, Kind::List)
}

fn elements(items: Vec<Item>) -> Vec<Bytes> {
    items.into_iter().map(|(_, element)| element).collect()
}

/// A negative index counts from the end.
fn rank_of(index: i64, length: usize) -> Option<usize> {
    let rank = if index < 0 { index + length as i64 } else { index };
    usize::try_from(rank).ok().filter(|&rank| rank < length)
}

/// The ranks from the index `start` through `stop`, as far as there are any.
fn ranks_of(start: i64, stop: i64, length: usize) -> Range<usize> {
    let length = length as i64;
    let [start, stop] = [start, stop].map(|index| if index < 0 { index + length } else { index });
    let start = start.clamp(0, length);
    start as usize..stop.saturating_add(1).clamp(start, length) as usize
}

fn add(tree: &mut Tree<'_>, end: End, element: &[u8]) -> Result<(), Error> {
    tree.insert_at(if end == End::Left { 0 } else { usize::MAX }, element)
}

/// The ranks of the occurrences, in the order in which they are found.
fn find(tree: &mut Tree<'_>, element: &[u8], search: Search) -> Result<Vec<usize>, Error> {
    let Search { from, mut skipped, most, within } = search;
    let mut found = Vec::new();
    tree.walk(from.ranks(within, tree.len()), from == End::Right, |rank, (_, other)| {
        if other == element {
            match skipped {
                0 => found.push(rank),
                _ => skipped -= 1,
            }
        }
        if found.len() < most { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    Ok(found)
}

/// Gives the key a new tree, and leaves the pages of its old one to repair. The expiry stays.
fn rebuild(place: &mut Place<'_>, elements: &[Bytes]) -> Result<(), Error> {
    if elements.is_empty() {
        delete(place);
        return Ok(());
    }
    let mut tree = Tree::replacing(place, Kind::List);
    elements.iter().try_for_each(|element| add(&mut tree, End::Right, element))?;
    tree.save()
}

pub fn length(place: &mut Place<'_>) -> Result<usize, Error> {
    Ok(open(place)?.len())
}

pub fn get(place: &mut Place<'_>, index: i64) -> Result<Option<Bytes>, Error> {
    let mut tree = open(place)?;
    let Some(rank) = rank_of(index, tree.len()) else { return Ok(None) };
    Ok(tree.at(rank)?.map(|(_, element)| element))
}

/// The elements from the index `start` through `stop`.
pub fn range(place: &mut Place<'_>, start: i64, stop: i64) -> Result<Vec<Bytes>, Error> {
    let mut tree = open(place)?;
    tree.range(ranks_of(start, stop, tree.len())).map(elements)
}

/// The indexes of the occurrences, in the order in which they are found.
pub fn positions(
    place: &mut Place<'_>,
    element: &[u8],
    search: Search,
) -> Result<Vec<usize>, Error> {
    find(&mut open(place)?, element, search)
}

/// Adds one element after another. Returns the new length.
pub fn push(place: &mut Place<'_>, end: End, elements: &[Bytes]) -> Result<usize, Error> {
    let mut tree = open(place)?;
    elements.iter().try_for_each(|element| add(&mut tree, end, element))?;
    let length = tree.len();
    tree.save().map(|()| length)
}

/// Takes up to `most` elements, the outermost first.
pub fn pop(place: &mut Place<'_>, end: End, most: usize) -> Result<Vec<Bytes>, Error> {
    let mut tree = open(place)?;
    let mut popped = elements(tree.remove_range(end.ranks(most, tree.len()))?);
    if end == End::Right {
        popped.reverse();
    }
    tree.save().map(|()| popped)
}

/// Pops an element and pushes it again. A list of one element keeps its expiry.
pub fn rotate(place: &mut Place<'_>, from: End, to: End) -> Result<Option<Bytes>, Error> {
    let mut tree = open(place)?;
    let Some((_, element)) = tree.remove_range(from.ranks(1, tree.len()))?.pop() else {
        return Ok(None);
    };
    add(&mut tree, to, &element)?;
    tree.save().map(|()| Some(element))
}

/// Says whether the list has that index.
pub fn set(place: &mut Place<'_>, index: i64, element: &[u8]) -> Result<bool, Error> {
    let mut tree = open(place)?;
    let Some(rank) = rank_of(index, tree.len()) else { return Ok(false) };
    tree.replace_at(rank, element)?;
    tree.save().map(|()| true)
}

/// Adds an element on one `side` of the first `pivot`, if there is one, and returns the new length.
pub fn insert(
    place: &mut Place<'_>,
    side: End,
    pivot: &[u8],
    element: &[u8],
) -> Result<Option<usize>, Error> {
    let mut tree = open(place)?;
    let Some(rank) = find(&mut tree, pivot, Search::FIRST)?.pop() else { return Ok(None) };
    tree.insert_at(rank + usize::from(side == End::Right), element)?;
    let length = tree.len();
    tree.save().map(|()| Some(length))
}

/// Returns how many occurrences it has removed.
pub fn remove(place: &mut Place<'_>, element: &[u8], search: Search) -> Result<usize, Error> {
    let mut tree = open(place)?;
    let mut ranks = find(&mut tree, element, search)?;
    ranks.sort_unstable();
    // From the back, so that no rank shifts.
    for adjacent in ranks.chunk_by(|rank, next| rank + 1 == *next).rev() {
        tree.remove_range(adjacent[0]..adjacent[0] + adjacent.len())?;
    }
    tree.save().map(|()| ranks.len())
}

/// Keeps the elements from the index `start` through `stop`. It reads those or the others, whichever
/// are fewer.
pub fn trim(place: &mut Place<'_>, start: i64, stop: i64) -> Result<(), Error> {
    let mut tree = open(place)?;
    let (length, kept) = (tree.len(), ranks_of(start, stop, tree.len()));
    if 2 * kept.len() < length {
        let kept = elements(tree.range(kept)?);
        return rebuild(place, &kept);
    }
    try_each([kept.end..length, 0..kept.start].into_iter().map(|cut| tree.remove_range(cut)))?;
    tree.save()
}

/// Replaces a key of any kind, and drops its expiry.
pub fn replace(place: &mut Place<'_>, elements: &[Bytes]) -> Result<(), Error> {
    rebuild(place, elements)?;
    expiry::replace(place, None);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::store::Store;

    fn filled(count: usize) -> Store {
        let mut store = Store::new(usize::MAX);
        let elements: Vec<Bytes> = (0..count).map(|n| format!("{n:020}").into()).collect();
        store.on("k", |place| push(place, End::Right, &elements)).unwrap();
        store
    }

    #[test]
    fn a_list_follows_a_vector_and_leaves_no_page_behind() {
        for seed in 0..4 {
            let (mut store, mut model) = (Store::new(200), Vec::<Bytes>::new());
            let (random, mut most_pages) = (&mut fastrand::Rng::with_seed(seed), 0);
            for _ in 0..1200 {
                let mut element = || Bytes::from("e".repeat(random.usize(..12)));
                let (one, other) = (element(), element());
                let batch: Vec<_> = std::iter::repeat_with(element).take(25).collect();
                let (end, count) = ([End::Left, End::Right][random.usize(..2)], random.usize(1..9));
                let length = model.len() as i64;
                let (start, stop) =
                    (random.i64(-length - 3..length + 3), random.i64(-length - 3..length + 3));
                let is_at = |rank: usize, index| [index, index + length].contains(&(rank as i64));
                let at_start = (0..model.len()).find(|&rank| is_at(rank, start));
                let between = |model: &[Bytes], start: i64, stop: i64| -> Vec<Bytes> {
                    let absolute = |index| if index < 0 { index + length } else { index };
                    let ranks = absolute(start)..=absolute(stop);
                    let kept = (0..).zip(model).filter(|(rank, _)| ranks.contains(rank));
                    kept.map(|(_, element)| element.clone()).collect()
                };
                let mut inwards: Vec<_> = (0..model.len()).collect();
                if end == End::Right {
                    inwards.reverse();
                }
                let (skipped, within) = (random.usize(..3), random.usize(..400));
                let search = Search { from: end, skipped, most: count, within };
                let found = inwards.iter().take(within).filter(|&&rank| model[rank] == one);
                let found: Vec<_> = found.copied().skip(skipped).take(count).collect();
                let take_out = |ranks: &[usize], model: &mut Vec<Bytes>| {
                    let mut all = 0..;
                    model.retain(|_| !ranks.contains(&all.next().unwrap()));
                };
                match random.u8(..10) {
                    0 | 1 => {
                        for element in &batch {
                            let rank = if end == End::Left { 0 } else { model.len() };
                            model.insert(rank, element.clone());
                        }
                        assert_eq!(store.on("k", |it| push(it, end, &batch)), Ok(model.len()));
                    }
                    2 => {
                        inwards.truncate(count);
                        let popped = inwards.iter().map(|&rank| model[rank].clone()).collect();
                        assert_eq!(store.on("k", |it| pop(it, end, count)), Ok(popped));
                        take_out(&inwards, &mut model);
                    }
                    3 => {
                        let moved = inwards.first().map(|&rank| model.remove(rank));
                        model.extend(moved.clone());
                        assert_eq!(store.on("k", |it| rotate(it, end, End::Right)), Ok(moved));
                    }
                    4 => {
                        let old = at_start.map(|at| std::mem::replace(&mut model[at], one.clone()));
                        assert_eq!(store.on("k", |it| get(it, start)), Ok(old));
                        assert_eq!(
                            store.on("k", |it| set(it, start, &one)),
                            Ok(at_start.is_some())
                        );
                    }
                    5 => {
                        let inserted = model.iter().position(|it| *it == one).map(|rank| {
                            model.insert(rank + usize::from(end == End::Right), other.clone());
                            model.len()
                        });
                        assert_eq!(store.on("k", |it| insert(it, end, &one, &other)), Ok(inserted));
                    }
                    6 => {
                        take_out(&found, &mut model);
                        assert_eq!(store.on("k", |it| remove(it, &one, search)), Ok(found.len()));
                    }
                    7 => assert_eq!(store.on("k", |it| positions(it, &one, search)), Ok(found)),
                    8 => {
                        let (start, stop) = if count == 1 { (start, stop) } else { (2, -4) };
                        store.on("k", |it| trim(it, start, stop)).unwrap();
                        model = between(&model, start, stop);
                    }
                    _ => assert_eq!(
                        store.on("k", |it| range(it, start, stop)),
                        Ok(between(&model, start, stop))
                    ),
                }
                store.collect();
                most_pages = most_pages.max(store.pages());
            }
            assert_eq!(store.on("k", |it| pop(it, End::Left, usize::MAX)), Ok(model));
            assert!(store.records.is_empty() && most_pages > 20);
        }
    }

    #[test]
    fn work_near_an_end_or_at_an_index_uses_few_pages_of_a_long_list() {
        let (mut store, near_end) = (filled(60_000), format!("{:020}", 59_990));
        let last = Search { from: End::Right, ..Search::FIRST };
        let works: [&dyn Fn(&mut Place<'_>) -> bool; 8] = [
            &|it| push(it, End::Left, &["job".into()]) == Ok(60_001),
            &|it| pop(it, End::Right, 1).is_ok(),
            &|it| rotate(it, End::Left, End::Left).is_ok(),
            &|it| remove(it, near_end.as_bytes(), last) == Ok(1),
            &|it| set(it, 30_000, b"job") == Ok(true),
            &|it| range(it, 40_000, 40_009).is_ok(),
            &|it| trim(it, 0, -3).is_ok(),
            &|it| trim(it, 20_000, 20_009).is_ok(),
        ];
        for (number, work) in works.iter().enumerate() {
            assert!(store.on("k", work) && store.used <= 8, "{number}: {}", store.used);
        }
        assert_eq!(store.on("k", length), Ok(10));
    }

    #[test]
    fn what_finds_nothing_to_do_writes_nothing() {
        let mut store = filled(1000);
        let works: [&dyn Fn(&mut Place<'_>) -> bool; 4] = [
            &|it| pop(it, End::Left, 0).is_ok(),
            &|it| trim(it, i64::MIN, i64::MAX).is_ok(),
            &|it| remove(it, b"none", Search::FIRST) == Ok(0),
            &|it| insert(it, End::Left, b"none", b"new") == Ok(None),
        ];
        assert!(works.iter().all(|work| store.on("k", work) && store.changed == 0));
    }

    #[test]
    fn only_a_replacement_drops_the_expiry() {
        let mut store = filled(9);
        let expires = |store: &Store| store.records[&Store::key("k")].expires_at_ms.is_some();
        store.on("k", |it| expiry::replace(it, Some(2_000_000)));
        store.on("k", |it| trim(it, 0, 0)).unwrap();
        store.on("k", |it| rotate(it, End::Left, End::Right)).unwrap();
        assert!(expires(&store));
        store.on("k", |it| replace(it, &["new".into()])).unwrap();
        assert!(!expires(&store));
    }
}
