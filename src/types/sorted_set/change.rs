//! What changes a sorted set. Each function keeps the two items of a member in step, and saves.

use std::ops::Range;

use bytes::Bytes;

use super::span::Span;
use super::{
    MAX_PACKED_BYTES, MAX_PACKED_MEMBERS, Scored, SortedSet, decode_score, encode_score,
    from_order, is_packed, items_of, order_key, order_value, ordinal, without_minus_zero,
};
use crate::protocol::{Entry, Kind};
use crate::types::tree::Tree;
use crate::types::{Error, Place, members};

/// Which members may get a new score.
#[derive(Clone, Copy, Debug, Default)]
pub struct Conditions {
    pub only_new: bool,
    pub only_existing: bool,
    /// These two do not keep a member from being added.
    pub only_higher: bool,
    pub only_lower: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counts {
    pub added: usize,
    pub updated: usize,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum IncrementError {
    #[error("resulting score is not a number (NaN)")]
    NotANumber,
    #[error(transparent)]
    Value(#[from] Error),
}

/// What is left to do to a member's second item, once the first has its new score.
struct Move {
    from: Option<Vec<u8>>,
    to: Vec<u8>,
    score: f64,
}

impl Conditions {
    fn allow(self, old: Option<f64>, new: f64) -> bool {
        let Some(old) = old else { return !self.only_existing };
        !(self.only_new || (self.only_higher && new <= old) || (self.only_lower && new >= old))
    }
}

/// Replaces a key of any kind, and its expiry, by `all`, in which no member is twice.
pub fn store(place: &mut Place<'_>, all: &[Scored]) -> Result<(), Error> {
    let is_packed = is_packed(all);
    let kept = |score| if is_packed { without_minus_zero(score) } else { score };
    let mut items: Vec<_> =
        all.iter().flat_map(|(member, score)| items_of(member, kept(*score))).collect();
    // Items that come in order leave their pages full.
    items.sort_unstable();
    let mut tree = Tree::replacing(place, Kind::SortedSet);
    for (key, value) in &items {
        tree.insert(key, value)?;
    }
    tree.save()?;
    let entry = place.entry().filter(|_| !all.is_empty()).cloned();
    place.set(entry.map(|entry| Entry { expires_at_ms: None, ..entry }));
    Ok(())
}

impl SortedSet<'_> {
    pub fn add(mut self, given: &[Scored], conditions: Conditions) -> Result<Counts, Error> {
        // New members need no other pages than these, and so no second round of fetches.
        let places = given.iter().filter(|_| !conditions.only_existing);
        let places = places.map(|(member, score)| order_key(ordinal(*score), member));
        self.tree
            .prefetch(given.iter().map(|(member, _)| members::key_of(member)).chain(places))?;
        let (before, mut counts, mut moves) = (self.len(), Counts::default(), Vec::new());
        for &(ref member, score) in given {
            let old = self.score(member)?;
            if conditions.allow(old, score) && old != Some(score) {
                *if old.is_some() { &mut counts.updated } else { &mut counts.added } += 1;
                moves.push(self.set_score(member, old, score, before + counts.added)?);
            }
        }
        self.finish(&moves).map(|()| counts)
    }

    /// Adds `step` to a score, which for a new member is 0. Returns the sum, unless `conditions` forbid it.
    pub fn increment(
        mut self,
        member: &[u8],
        step: f64,
        conditions: Conditions,
    ) -> Result<Option<f64>, IncrementError> {
        let old = self.score(member)?;
        let sum = old.map_or(step, |old| old + step);
        if !conditions.allow(old, sum) {
            return Ok(None);
        } else if sum.is_nan() {
            return Err(IncrementError::NotANumber);
        } else if old != Some(sum) {
            let total = self.len() + usize::from(old.is_none());
            let moved = self.set_score(member, old, sum, total)?;
            self.finish(&[moved])?;
        }
        Ok(Some(sum))
    }

    /// Returns how many of the members there were.
    pub fn remove(mut self, unwanted: &[Bytes]) -> Result<usize, Error> {
        members::prefetch(&mut self.tree, unwanted)?;
        let mut keys = Vec::new();
        for member in unwanted {
            if let Some(score) = self.tree.remove(&members::key_of(member))? {
                keys.push(order_key(ordinal(decode_score(&score)?), member));
            }
        }
        self.remove_items(&keys)?;
        self.tree.save().map(|()| keys.len())
    }

    /// Returns how many members were in `span`.
    pub fn remove_span(mut self, span: &Span) -> Result<usize, Error> {
        let ranks = self.ranks(span)?;
        self.take(ranks).map(|taken| taken.len())
    }

    /// Takes up to `count` members with the lowest scores, or the highest. The outermost comes first.
    pub fn pop(self, count: usize, is_highest: bool) -> Result<Vec<Scored>, Error> {
        let (total, count) = (self.len(), count.min(self.len()));
        let mut taken = self.take(if is_highest { total - count..total } else { 0..count })?;
        if is_highest {
            taken.reverse();
        }
        Ok(taken)
    }

    fn take(mut self, ranks: Range<usize>) -> Result<Vec<Scored>, Error> {
        let items = self.tree.remove_range(self.in_tree(ranks))?;
        let taken: Vec<_> = items.into_iter().map(from_order).collect::<Result<_, _>>()?;
        let keys: Vec<_> = taken.iter().map(|(member, _)| members::key_of(member)).collect();
        self.remove_items(&keys)?;
        self.tree.save().map(|()| taken)
    }

    /// Writes the first item of a member, with which the set has `total`.
    fn set_score(
        &mut self,
        member: &[u8],
        old: Option<f64>,
        score: f64,
        total: usize,
    ) -> Result<Move, Error> {
        // Redis loses the sign of a zero in a packed set.
        let is_packed = total <= MAX_PACKED_MEMBERS && member.len() <= MAX_PACKED_BYTES;
        let score = if is_packed { without_minus_zero(score) } else { score };
        self.tree.insert(&members::key_of(member), &encode_score(score))?;
        let key = |score| order_key(ordinal(score), member);
        Ok(Move { from: old.map(key), to: key(score), score })
    }

    fn finish(mut self, moves: &[Move]) -> Result<(), Error> {
        self.tree.prefetch(moves.iter().flat_map(|it| it.from.iter().chain([&it.to])))?;
        for Move { from, to, score } in moves {
            self.tree.insert(to, order_value(*score))?;
            if let Some(from) = from {
                self.tree.remove(from)?.ok_or(Error::Damaged)?;
            }
        }
        self.tree.save()
    }

    /// Removes items whose partners have been removed.
    fn remove_items(&mut self, keys: &[Vec<u8>]) -> Result<(), Error> {
        self.tree.prefetch(keys.iter())?;
        keys.iter().try_for_each(|key| self.tree.remove(key)?.map(drop).ok_or(Error::Damaged))
    }
}
