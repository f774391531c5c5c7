//! Parts of a sorted set, by rank, score or name, and the ranks that they have.

use std::ops::Range;

use bytes::Bytes;

use super::{Scored, SortedSet, order_key, ordinal};
use crate::types::Error;

/// A cut between members: just before those that have a score or name, or just after them.
#[derive(Clone, Copy, Debug)]
pub enum Edge<T> {
    Before(T),
    After(T),
}

#[derive(Clone, Debug)]
pub enum NameEdge {
    Start,
    At(Edge<Bytes>),
    End,
}

#[derive(Clone, Debug)]
pub enum Span {
    /// The first and the last, of which a negative one counts from the end.
    Ranks(i64, i64),
    Scores(Edge<f64>, Edge<f64>),
    /// Has a meaning only if the order of the names is that of the set, as when all scores are equal.
    Names(NameEdge, NameEdge),
}

/// Skips `offset` members, and takes up to `count`.
#[derive(Clone, Copy, Debug)]
pub struct Limit {
    pub offset: usize,
    pub count: usize,
}

#[derive(Clone, Debug)]
pub struct Selection {
    pub span: Span,
    /// The highest score comes first, also for [`Span::Ranks`] and for the `limit`.
    pub is_reversed: bool,
    pub limit: Limit,
}

impl Limit {
    pub const NONE: Limit = Limit { offset: 0, count: usize::MAX };
}

impl SortedSet<'_> {
    /// The ranks of the members in `span`.
    pub fn ranks(&mut self, span: &Span) -> Result<Range<usize>, Error> {
        // Both ends are looked for before either fails, so that one run asks for the pages of both.
        let (start, end) = match span {
            &Span::Ranks(first, last) => {
                let total = self.len() as i64;
                let absolute = |index: i64| if index < 0 { index + total } else { index };
                let within = |index: i64| Ok(index.clamp(0, total) as usize);
                (within(absolute(first)), within(absolute(last).saturating_add(1)))
            }
            &Span::Scores(low, high) => (self.rank_of_score(low), self.rank_of_score(high)),
            Span::Names(low, high) => (self.rank_of_name(low), self.rank_of_name(high)),
        };
        let (start, end) = (start?, end?);
        Ok(start..end.max(start))
    }

    pub fn select(&mut self, selection: &Selection) -> Result<Vec<Scored>, Error> {
        let Selection { ref span, is_reversed, limit } = *selection;
        let mut ranks = self.ranks(span)?;
        if is_reversed && matches!(span, Span::Ranks(..)) {
            ranks = self.len() - ranks.end..self.len() - ranks.start;
        }
        let offset = limit.offset.min(ranks.len());
        let count = limit.count.min(ranks.len() - offset);
        let first = if is_reversed { ranks.end - offset - count } else { ranks.start + offset };
        let mut found = self.range(first..first + count)?;
        if is_reversed {
            found.reverse();
        }
        Ok(found)
    }

    fn rank_of_score(&mut self, edge: Edge<f64>) -> Result<usize, Error> {
        match edge {
            Edge::Before(f64::NEG_INFINITY) => Ok(0),
            Edge::After(f64::INFINITY) => Ok(self.len()),
            Edge::Before(score) => self.count_below(&order_key(ordinal(score), &[])),
            Edge::After(score) => {
                self.count_below(&order_key(ordinal(score).saturating_add(1), &[]))
            }
        }
    }

    fn rank_of_name(&mut self, edge: &NameEdge) -> Result<usize, Error> {
        let least = match edge {
            NameEdge::End => return Ok(self.len()),
            NameEdge::At(Edge::Before(name)) if !self.is_empty() => name.to_vec(),
            NameEdge::At(Edge::After(name)) if !self.is_empty() => [&name[..], &[0]].concat(),
            _ => return Ok(0),
        };
        let (first, last) = (self.at(0), self.at(self.len() - 1));
        let (lowest, highest) = (first?.1, last?.1);
        if lowest == highest {
            return self.count_below(&order_key(ordinal(lowest), &least));
        }
        // The names may still rise with the scores.
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            if self.at(middle)?.0 < least { low = middle + 1 } else { high = middle }
        }
        Ok(low)
    }

    fn at(&mut self, rank: usize) -> Result<Scored, Error> {
        self.range(rank..rank + 1)?.pop().ok_or(Error::Damaged)
    }
}
