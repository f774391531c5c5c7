//! Unions, intersections and differences of sorted sets. A plain set counts as one whose scores are 1.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use super::{Scored, SortedSet, decode_score, ordinal};
use crate::protocol::workspace::Workspace;
use crate::protocol::{Key, Kind};
use crate::types::tree::{Tree, try_each};
use crate::types::{Error, Place, members};

/// A count with a limit tries at least so many members first, and then twice as many each time.
const FIRST_STRIDE: usize = 64;

/// How the scores that a member has in several sets make one.
#[derive(Clone, Copy, Debug)]
pub enum Aggregate {
    Sum,
    Min,
    Max,
}

/// A set of either kind, or an absent key.
pub struct Source {
    key: Key,
    kind: Kind,
    len: usize,
    /// Multiplies its scores.
    pub weight: f64,
}

impl Aggregate {
    fn of(self, so_far: f64, next: f64) -> f64 {
        match self {
            Aggregate::Sum => or_zero(so_far + next),
            Aggregate::Min if next < so_far => next,
            Aggregate::Max if next > so_far => next,
            _ => so_far,
        }
    }
}

fn or_zero(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

impl Source {
    pub fn open(keys: &mut Workspace, key: Key) -> Result<Source, Error> {
        let (kind, len) = Place::within(keys, &key, true, |place| {
            if place.entry().is_some_and(|entry| entry.kind == Kind::Set) {
                return Ok((Kind::Set, Tree::open(place, Kind::Set)?.len()));
            }
            SortedSet::open(place).map(|set| (Kind::SortedSet, set.len()))
        })?;
        Ok(Source { key, kind, len, weight: 1.0 })
    }

    /// Some members in the order of their hashes, so that they are close together in the other sets too.
    fn read(&self, keys: &mut Workspace, ranks: Range<usize>) -> Result<Vec<Scored>, Error> {
        let items = self.with_tree(keys, |tree| members::range(tree, ranks))?;
        items.into_iter().map(|(member, value)| Ok((member, self.score(&value)?))).collect()
    }

    fn all(&self, keys: &mut Workspace) -> Result<Vec<Scored>, Error> {
        self.read(keys, 0..self.len)
    }

    fn look_up<'a>(
        &self,
        keys: &mut Workspace,
        wanted: impl Iterator<Item = &'a Bytes>,
    ) -> Result<Vec<Option<f64>>, Error> {
        self.with_tree(keys, |tree| {
            let get = |member: &Bytes| tree.get(&members::key_of(member));
            try_each(wanted.map(get).map(|value| value?.map(|it| self.score(&it)).transpose()))
        })
    }

    fn with_tree<R>(
        &self,
        keys: &mut Workspace,
        read: impl FnOnce(&mut Tree<'_>) -> Result<R, Error>,
    ) -> Result<R, Error> {
        Place::within(keys, &self.key, true, |place| read(&mut Tree::open(place, self.kind)?))
    }

    fn score(&self, value: &[u8]) -> Result<f64, Error> {
        Ok(self.weight * if self.kind == Kind::Set { 1.0 } else { decode_score(value)? })
    }
}

/// The smallest first. Redis adds scores in this order, on which the last digit of a sum depends.
fn by_size(sources: &[Source]) -> Vec<&Source> {
    let mut sources: Vec<_> = sources.iter().collect();
    sources.sort_by_key(|source| source.len);
    sources
}

fn by_score(all: impl IntoIterator<Item = Scored>) -> Vec<Scored> {
    let mut all: Vec<_> = all.into_iter().collect();
    all.sort_unstable_by(|a, b| (ordinal(a.1), &a.0).cmp(&(ordinal(b.1), &b.0)));
    all
}

pub fn union(
    keys: &mut Workspace,
    sources: &[Source],
    aggregate: Aggregate,
) -> Result<Vec<Scored>, Error> {
    let mut all = BTreeMap::new();
    try_each(by_size(sources).into_iter().map(|source| {
        for (member, score) in source.all(keys)? {
            let score = or_zero(score);
            all.entry(member).and_modify(|it| *it = aggregate.of(*it, score)).or_insert(score);
        }
        Ok(())
    }))?;
    Ok(by_score(all))
}

pub fn intersection(
    keys: &mut Workspace,
    sources: &[Source],
    aggregate: Aggregate,
) -> Result<Vec<Scored>, Error> {
    let sources = by_size(sources);
    let Some((smallest, others)) = sources.split_first() else { return Ok(Vec::new()) };
    let candidates = smallest.all(keys)?;
    common(keys, candidates, others, aggregate).map(by_score)
}

/// The size of the intersection, or `limit` if that is less.
pub fn count_common(
    keys: &mut Workspace,
    sources: &[Source],
    limit: usize,
) -> Result<usize, Error> {
    let sources = by_size(sources);
    let Some((smallest, others)) = sources.split_first() else { return Ok(0) };
    let (mut count, mut start, mut stride) = (0, 0, limit.max(FIRST_STRIDE));
    while count < limit && start < smallest.len {
        let end = start.saturating_add(stride).min(smallest.len);
        let candidates = smallest.read(keys, start..end)?;
        count += common(keys, candidates, others, Aggregate::Sum)?.len();
        (start, stride) = (end, stride.saturating_mul(2));
    }
    Ok(count.min(limit))
}

/// Those `candidates` that all `others` have too.
fn common(
    keys: &mut Workspace,
    mut candidates: Vec<Scored>,
    others: &[&Source],
    aggregate: Aggregate,
) -> Result<Vec<Scored>, Error> {
    candidates.iter_mut().for_each(|(_, score)| *score = or_zero(*score));
    try_each(others.iter().map(|other| {
        let scores = other.look_up(keys, candidates.iter().map(|(member, _)| member))?;
        let both = std::mem::take(&mut candidates).into_iter().zip(scores);
        let joined = |((member, own), theirs): (Scored, Option<f64>)| {
            Some((member, aggregate.of(own, theirs?)))
        };
        candidates = both.filter_map(joined).collect();
        Ok(())
    }))?;
    Ok(candidates)
}

/// The members of the first source that no other has.
pub fn difference(keys: &mut Workspace, sources: &[Source]) -> Result<Vec<Scored>, Error> {
    let Some((first, others)) = sources.split_first() else { return Ok(Vec::new()) };
    let mut left: BTreeMap<_, _> = first.all(keys)?.into_iter().collect();
    try_each(others.iter().map(|other| {
        if other.len <= left.len() {
            other.all(keys)?.iter().for_each(|(member, _)| _ = left.remove(member));
        } else {
            let mut scores = other.look_up(keys, left.keys())?.into_iter();
            left.retain(|_, _| scores.next().flatten().is_none());
        }
        Ok(())
    }))?;
    Ok(by_score(left))
}
