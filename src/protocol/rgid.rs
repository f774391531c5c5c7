//! Replica group ids: hash suffixes, each one contiguous range of positions.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{Position, Slot};

pub const MAX_BITS: u8 = 32;

/// The keys whose hash ends in some bits. It is written as those bits; `""` is every key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Rgid {
    first: Position,
    bits: u8,
}

/// One slot of one RGID: the unit that a brick holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Holding {
    pub rgid: Rgid,
    pub slot: Slot,
}

impl Rgid {
    /// Every key.
    pub const ALL: Rgid = Rgid { first: 0, bits: 0 };

    /// The RGID of `bits` bits that contains `position`.
    pub fn around(position: Position, bits: u8) -> Rgid {
        let bits = bits.min(MAX_BITS);
        Rgid { first: position & !(u64::MAX >> bits), bits }
    }

    pub fn bits(self) -> u8 {
        self.bits
    }

    pub fn first(self) -> Position {
        self.first
    }

    pub fn last(self) -> Position {
        self.first | u64::MAX >> self.bits
    }

    pub fn contains(self, position: Position) -> bool {
        (self.first..=self.last()).contains(&position)
    }

    pub fn overlaps(self, other: Rgid) -> bool {
        self.contains(other.first) || other.contains(self.first)
    }

    pub fn covers(self, other: Rgid) -> bool {
        self.bits <= other.bits && self.contains(other.first)
    }

    /// What two RGIDs that overlap have in common.
    pub fn narrower(self, other: Rgid) -> Rgid {
        if self.bits >= other.bits { self } else { other }
    }

    /// The two RGIDs with one more bit, unless there can be no more.
    pub fn halves(self) -> Option<[Rgid; 2]> {
        let half = |position| Rgid::around(position, self.bits + 1);
        (self.bits < MAX_BITS).then(|| [half(self.first), half(self.last())])
    }

    /// The RGID of which this is the first half and `next` the second.
    pub fn joined(self, next: Rgid) -> Option<Rgid> {
        let whole = Rgid::around(self.first, self.bits.checked_sub(1)?);
        (whole.halves() == Some([self, next])).then_some(whole)
    }

    /// What is left of this without `others`, in order.
    pub fn without(self, others: &[Rgid]) -> Vec<Rgid> {
        let inside: Vec<Rgid> =
            others.iter().copied().filter(|other| other.overlaps(self)).collect();
        if inside.is_empty() {
            return vec![self];
        } else if inside.iter().any(|other| other.covers(self)) {
            return Vec::new();
        }
        self.halves().into_iter().flatten().flat_map(|half| half.without(&inside)).collect()
    }

    /// The fraction of the keyspace that this covers.
    pub fn share(self) -> f64 {
        0.5f64.powi(self.bits.into())
    }
}

/// Joins the halves that are next to each other in `parts` and have equal labels.
pub fn coalesce<T: PartialEq>(parts: impl IntoIterator<Item = (Rgid, T)>) -> Vec<(Rgid, T)> {
    let mut joined: Vec<(Rgid, T)> = Vec::new();
    for (mut rgid, label) in parts {
        while let Some((last, _)) = joined.last().filter(|(_, last)| *last == label)
            && let Some(whole) = last.joined(rgid)
        {
            joined.pop();
            rgid = whole;
        }
        joined.push((rgid, label));
    }
    joined
}

impl fmt::Display for Rgid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let suffix = self.first.reverse_bits();
        (0..self.bits).rev().try_for_each(|bit| write!(f, "{}", suffix >> bit & 1))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("an RGID is at most {MAX_BITS} binary digits")]
pub struct MalformedRgid;

impl FromStr for Rgid {
    type Err = MalformedRgid;

    fn from_str(text: &str) -> Result<Self, MalformedRgid> {
        if text.len() > usize::from(MAX_BITS) || !text.bytes().all(|b| b == b'0' || b == b'1') {
            return Err(MalformedRgid);
        }
        let suffix = text.bytes().fold(0, |suffix, b| suffix << 1 | u64::from(b - b'0'));
        Ok(Rgid { first: suffix.reverse_bits(), bits: text.len() as u8 })
    }
}

impl TryFrom<String> for Rgid {
    type Error = MalformedRgid;

    fn try_from(text: String) -> Result<Self, MalformedRgid> {
        text.parse()
    }
}

impl From<Rgid> for String {
    fn from(rgid: Rgid) -> String {
        rgid.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_rgid_contains_exactly_the_hashes_that_end_in_it() {
        for text in ["", "0", "1", "01", "110"] {
            let rgid: Rgid = text.parse().unwrap();
            assert_eq!(rgid.to_string(), text);
            for hash in (0..64).chain([u64::MAX]) {
                let expected = format!("{hash:064b}").ends_with(text);
                assert_eq!(rgid.contains(hash.reverse_bits()), expected, "{text} {hash}");
            }
        }
    }
}
