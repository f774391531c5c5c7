//! Sorted sets. One tree holds two items for each of the n members:
//!
//! - At ranks 0 to n, the member's key as [`members`] makes it. The value is the score: a big-endian
//!   double without its trailing zero bytes.
//! - At ranks n to 2n, a tag of 1, the score in 8 bytes that sort as the numbers do, and the member.
//!   The value is empty, but for a score of -0, which sorts as 0 and has a value of one byte.
//!
//! So a member's rank is that of its second item, less n. No score is NaN.

mod change;
pub mod combine;
mod span;
#[cfg(test)]
mod tests;

use std::ops::{ControlFlow, Range};

use bytes::Bytes;

pub use self::change::{Conditions, IncrementError, store};
pub use self::span::{Edge, Limit, NameEdge, Selection, Span};
use super::tree::{Item, Tree, try_each};
use super::{Error, Place, members};
use crate::protocol::Kind;

const ORDER_TAG: u8 = members::TAG + 1;
const ORDER_PREFIX_BYTES: usize = 9;
const SIGN: u64 = 1 << 63;
const MINUS_ZERO: &[u8] = b"-";
/// Redis packs a set of up to so many members of up to so many bytes, and that shows in some replies.
const MAX_PACKED_MEMBERS: usize = 128;
const MAX_PACKED_BYTES: usize = 64;

/// A member and its score.
pub type Scored = (Bytes, f64);

pub struct SortedSet<'a> {
    tree: Tree<'a>,
}

/// One step of a scan.
pub struct Scanned {
    /// The next cursor, or 0 after the last step.
    pub cursor: u64,
    pub found: Vec<Scored>,
    /// Redis would have the set packed.
    pub is_packed: bool,
}

/// The two items that stand for a member in the tree. The score must not be NaN.
pub fn items_of(member: &[u8], score: f64) -> [Item; 2] {
    let by_member = (members::key_of(member).into(), encode_score(score).into());
    [by_member, (order_key(ordinal(score), member).into(), order_value(score).into())]
}

/// The member and the score that the first of those stands for.
pub fn scored(item: Item) -> Result<Scored, Error> {
    let (member, value) = members::named(item);
    Ok((member, decode_score(&value)?))
}

/// All members, by score.
pub fn in_order(place: &mut Place<'_>) -> Result<Vec<Bytes>, Error> {
    Ok(SortedSet::open(place)?.all()?.into_iter().map(|(member, _)| member).collect())
}

/// What Redis, with its default settings, would choose if it were given this value now.
pub fn encoding(place: &mut Place<'_>) -> Result<&'static str, Error> {
    let mut set = SortedSet::open(place)?;
    Ok(if set.len() <= MAX_PACKED_MEMBERS && is_packed(&set.all()?) {
        "listpack"
    } else {
        "skiplist"
    })
}

fn is_packed(all: &[Scored]) -> bool {
    all.len() <= MAX_PACKED_MEMBERS
        && all.iter().all(|(member, _)| member.len() <= MAX_PACKED_BYTES)
}

fn encode_score(score: f64) -> Vec<u8> {
    score.to_be_bytes()[..8 - score.to_bits().trailing_zeros() as usize / 8].to_vec()
}

/// The score in the value of a member's first item.
fn decode_score(value: &[u8]) -> Result<f64, Error> {
    let mut bytes = [0; 8];
    bytes.get_mut(..value.len()).ok_or(Error::Damaged)?.copy_from_slice(value);
    checked(f64::from_be_bytes(bytes))
}

fn checked(score: f64) -> Result<f64, Error> {
    if score.is_nan() { Err(Error::Damaged) } else { Ok(score) }
}

/// Turns -0 into 0, and leaves every other score as it is.
fn without_minus_zero(score: f64) -> f64 {
    score + 0.0
}

/// The place of a score among all doubles.
fn ordinal(score: f64) -> u64 {
    let bits = without_minus_zero(score).to_bits();
    if bits & SIGN == 0 { bits | SIGN } else { !bits }
}

fn order_key(ordinal: u64, member: &[u8]) -> Vec<u8> {
    [&[ORDER_TAG][..], &ordinal.to_be_bytes(), member].concat()
}

fn order_value(score: f64) -> &'static [u8] {
    if score.to_bits() == SIGN { MINUS_ZERO } else { &[] }
}

/// Decodes a member's second item.
fn from_order((key, value): Item) -> Result<Scored, Error> {
    let Some(&[ORDER_TAG, ordinal @ ..]) = key.first_chunk::<ORDER_PREFIX_BYTES>() else {
        return Err(Error::Damaged);
    };
    let bits = match u64::from_be_bytes(ordinal) {
        SIGN if value == MINUS_ZERO => SIGN,
        positive @ SIGN.. => positive ^ SIGN,
        negative => !negative,
    };
    Ok((key.slice(ORDER_PREFIX_BYTES..), checked(f64::from_bits(bits))?))
}

/// Decodes first items, as [`members`] returns them.
fn from_members(items: Vec<Item>) -> Result<Vec<Scored>, Error> {
    items.into_iter().map(|(member, value)| Ok((member, decode_score(&value)?))).collect()
}

impl<'a> SortedSet<'a> {
    /// That of an absent key is empty.
    pub fn open(place: &'a mut Place<'_>) -> Result<SortedSet<'a>, Error> {
        let tree = Tree::open(place, Kind::SortedSet)?;
        if tree.len().is_multiple_of(2) { Ok(SortedSet { tree }) } else { Err(Error::Damaged) }
    }

    pub fn len(&self) -> usize {
        self.tree.len() / 2
    }

    pub fn is_empty(&self) -> bool {
        self.tree.is_empty()
    }

    pub fn score(&mut self, member: &[u8]) -> Result<Option<f64>, Error> {
        self.tree.get(&members::key_of(member))?.as_deref().map(decode_score).transpose()
    }

    pub fn scores(&mut self, members: &[Bytes]) -> Result<Vec<Option<f64>>, Error> {
        try_each(members.iter().map(|member| self.score(member)))
    }

    /// A member's rank, counted from the lowest score or else from the highest.
    pub fn rank(&mut self, member: &[u8], is_reversed: bool) -> Result<Option<usize>, Error> {
        let Some(score) = self.score(member)? else { return Ok(None) };
        let rank = self.count_below(&order_key(ordinal(score), member))?;
        let from_end = self.len().checked_sub(rank + 1).ok_or(Error::Damaged)?;
        Ok(Some(if is_reversed { from_end } else { rank }))
    }

    /// The members that have these ranks.
    pub fn range(&mut self, ranks: Range<usize>) -> Result<Vec<Scored>, Error> {
        self.tree.range(self.in_tree(ranks))?.into_iter().map(from_order).collect()
    }

    /// Shows `visit` the members that have these ranks, until it has had enough.
    pub fn walk(
        &mut self,
        ranks: Range<usize>,
        mut visit: impl FnMut(Scored) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        let mut decoded = Ok(());
        self.tree.walk(self.in_tree(ranks), false, |_, item| {
            from_order(item).map(&mut visit).unwrap_or_else(|error| {
                decoded = Err(error);
                ControlFlow::Break(())
            })
        })?;
        decoded
    }

    /// About `count` members from `cursor` on, less those that do not match `pattern`. A small set
    /// comes whole and by score, as from Redis.
    pub fn scan(&mut self, cursor: u64, count: usize, pattern: &[u8]) -> Result<Scanned, Error> {
        let total = self.len();
        let (cursor, items, is_packed) = if total <= MAX_PACKED_MEMBERS {
            let all = self.all()?;
            let item = |(member, score): &Scored| (member.clone(), encode_score(*score).into());
            (0, all.iter().map(item).collect(), is_packed(&all))
        } else {
            let (cursor, items) = members::scan(&mut self.tree, total, cursor, count)?;
            (cursor, items, false)
        };
        Ok(Scanned { cursor, found: from_members(members::matching(items, pattern)?)?, is_packed })
    }

    /// Up to `most` different members, at random. All of them come from the highest score down.
    pub fn sample(&mut self, most: usize, seed: u64) -> Result<Vec<Scored>, Error> {
        let total = self.len();
        if most >= total {
            return Ok(self.all()?.into_iter().rev().collect());
        }
        from_members(members::sample(&mut self.tree, total, most, seed)?)
    }

    /// So many `draws` at random, with repeats.
    pub fn draw(&mut self, draws: usize, seed: u64) -> Result<Vec<Scored>, Error> {
        let total = self.len();
        from_members(members::draw(&mut self.tree, total, draws, seed)?)
    }

    fn all(&mut self) -> Result<Vec<Scored>, Error> {
        self.range(0..self.len())
    }

    /// Where the second items of the members with these ranks are.
    fn in_tree(&self, ranks: Range<usize>) -> Range<usize> {
        let total = self.len();
        total + ranks.start.min(total)..total + ranks.end.min(total)
    }

    /// How many members have a second item with a lower key.
    fn count_below(&mut self, order_key: &[u8]) -> Result<usize, Error> {
        self.tree.rank(order_key)?.checked_sub(self.len()).ok_or(Error::Damaged)
    }
}
