//! The soft-state map from keys to the bricks that hold their slots.

use std::collections::{BTreeMap, BTreeSet};

use super::{Holding, Position, Quorum, Rgid, Slot};

/// Who claims each holding. Where claims overlap, the longest suffix wins.
#[derive(Debug)]
pub struct RgidMap<T> {
    holders: BTreeMap<Holding, T>,
    lengths: BTreeSet<u8>,
}

impl<T> RgidMap<T> {
    pub fn holder(&self, position: Position, slot: Slot) -> Option<&T> {
        let claim = |&bits| self.holders.get(&Holding { rgid: Rgid::around(position, bits), slot });
        self.lengths.iter().rev().find_map(claim)
    }

    /// The fewest slots with a `usable` holder that any key in `range` has.
    pub fn weakest(&self, range: Rgid, quorum: Quorum, usable: impl Fn(&T) -> bool) -> usize {
        // Holders change only where a claim starts or ends.
        let edges =
            self.holders.keys().flat_map(|h| [h.rgid.first(), h.rgid.last().wrapping_add(1)]);
        let strength = |position| {
            quorum.slots().filter(|&slot| self.holder(position, slot).is_some_and(&usable)).count()
        };
        edges
            .filter(|&edge| range.contains(edge))
            .map(strength)
            .fold(strength(range.first()), usize::min)
    }
}

/// Of two claims to the very same holding, the later wins.
impl<T> FromIterator<(Holding, T)> for RgidMap<T> {
    fn from_iter<I: IntoIterator<Item = (Holding, T)>>(claims: I) -> Self {
        let mut holders = BTreeMap::new();
        holders.extend(claims);
        let lengths = holders.keys().map(|holding| holding.rgid.bits()).collect();
        RgidMap { holders, lengths }
    }
}

impl<T> Default for RgidMap<T> {
    fn default() -> Self {
        std::iter::empty().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn map(claims: &[(&str, u8, char)]) -> RgidMap<char> {
        let holding = |rgid: &str, slot| Holding { rgid: rgid.parse().unwrap(), slot: Slot(slot) };
        claims.iter().map(|&(rgid, slot, who)| (holding(rgid, slot), who)).collect()
    }

    #[test]
    fn the_longest_suffix_wins_for_each_slot() {
        let map = map(&[("", 0, 'a'), ("10", 0, 'b'), ("0", 1, 'c')]);
        let holder = |hash: u64, slot| map.holder(hash.reverse_bits(), Slot(slot)).copied();
        assert_eq!((holder(0b110, 0), holder(0b110, 1)), (Some('b'), Some('c')));
        assert_eq!((holder(0b111, 0), holder(0b111, 1)), (Some('a'), None));
    }

    #[test]
    fn the_weakest_range_sets_the_strength() {
        let quorum = Quorum::new(3, None, None).unwrap();
        let map = map(&[("", 0, 'a'), ("", 1, 'b'), ("0", 2, 'c'), ("01", 1, 'd')]);
        assert_eq!(map.weakest(Rgid::ALL, quorum, |_| true), 2);
        assert_eq!(map.weakest(Rgid::ALL, quorum, |&who| who != 'd'), 1);
        assert_eq!(RgidMap::<char>::default().weakest(Rgid::ALL, quorum, |_| true), 0);
    }
}
