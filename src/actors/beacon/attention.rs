//! Whom a beacon actor asks in every period, which bounds its traffic in a cluster of any size.
//!
//! Those are its *near* peers: its neighbours in ring order, which look after each other, and the bricks
//! that share its keys. The *far* ones take turns, unless there is a reason to doubt their last beacon.

use std::collections::BTreeSet;

use crate::detect::ring;
use crate::protocol::{BrickId, Group, Ledger};

/// Up to this many peers are all near.
pub const SMALL_CLUSTER: usize = 32;
/// On each side.
const NEIGHBOURS: usize = 4;
const MAX_PARTNERS: usize = 16;
/// So many far peers are asked in each period.
pub const FAR_PER_PERIOD: usize = 8;

/// The bricks that are near to the brick `own`, whose node is called `name`.
pub fn near_bricks(ledger: &Ledger, own: BrickId, name: &str) -> BTreeSet<BrickId> {
    let others = ledger.members.keys().filter(|&&brick| brick != own && !ledger.is_retired(brick));
    let mut ring: Vec<BrickId> = others.copied().collect();
    ring.sort_by_key(|&brick| ring::turn(name, ledger.name(brick)));
    let neighbours = ring.iter().take(NEIGHBOURS).chain(ring.iter().rev().take(NEIGHBOURS));

    let is_awaited =
        |group: &&Group| group.slots().any(|(slot, _)| ledger.successor(group, slot) == Some(own));
    let held = ledger.groups().iter().filter(|group| group.slot_of(own).is_some());
    let mut near = BTreeSet::from([own]);
    for seat in ledger.groups().iter().filter(is_awaited).chain(held).flat_map(|group| &group.seats)
    {
        near.extend((near.len() <= MAX_PARTNERS).then_some(seat.brick));
    }
    near.extend(neighbours);
    near
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Founding;

    #[test]
    fn the_near_ones_are_the_neighbours_round_the_ring_and_the_other_copies() {
        let near = near_bricks(&Founding::of(96).ledger(), BrickId(1), "node-1");
        assert_eq!(near, [93, 94, 95, 0, 1, 2, 3, 4, 5].map(BrickId).into());
        let near = near_bricks(&Founding::of(100).ledger(), BrickId(1), "node-1");
        assert!((11..=13).contains(&near.len()), "{near:?}");
    }
}
