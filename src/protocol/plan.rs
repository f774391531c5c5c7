//! Decides which seats should change hands, and writes that into a ledger as successors.
//!
//! Any node may plan at any time. Plans that clash merge into one that is at worst uneven, since
//! every move is checked again by the two bricks that make it.

use std::collections::{BTreeMap, BTreeSet};

use super::capacity::Capacities;
use super::ledger::MAX_GROUPS;
use super::member::{Member, Standing};
use super::{BrickId, Group, Holding, Ledger, Rgid, Seat, Slot};

/// No plan cuts the keyspace finer than this.
const MAX_PLAN_BITS: u8 = 24;
const LEAST_WEIGHT: f64 = 1e-9;
/// A brick is as loaded as the most loaded one if it has this much of its load.
const NEAR_TIE: f64 = 0.6;

/// What a brick that might be split reports.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub brick: BrickId,
    /// Its latency at the Dlibs times its requests; or the size of its data, in an idle cluster.
    pub load: f64,
}

/// A part of a group, and who will hold its slots once all moves are made.
#[derive(Clone)]
struct Part {
    rgid: Rgid,
    seats: Vec<Seat>,
    owners: Vec<BrickId>,
}

/// A ledger being replanned.
struct Draft<'a> {
    ledger: &'a Ledger,
    parts: Vec<Part>,
    /// The copies of the keyspace that each active brick will hold.
    shares: BTreeMap<BrickId, f64>,
    /// What those should be in proportion to.
    weights: BTreeMap<BrickId, f64>,
    capacities: Capacities,
}

impl<'a> Draft<'a> {
    fn new(ledger: &'a Ledger) -> Draft<'a> {
        let part = |group: &Group| {
            let owner =
                |(slot, seat): (Slot, &Seat)| ledger.successor(group, slot).unwrap_or(seat.brick);
            Part {
                rgid: group.rgid,
                seats: group.seats.clone(),
                owners: group.slots().map(owner).collect(),
            }
        };
        let parts: Vec<Part> = ledger.groups().iter().map(part).collect();
        let active = ledger.members.iter().filter(|(_, member)| member.is_active());
        let mut shares: BTreeMap<_, _> = active.map(|(&id, _)| (id, 0.0)).collect();
        for part in &parts {
            for &owner in &part.owners {
                shares.entry(owner).and_modify(|share| *share += part.rgid.share());
            }
        }
        Draft {
            ledger,
            parts,
            shares,
            weights: ledger.weights(),
            capacities: Capacities::default(),
        }
    }

    fn weight(&self, brick: BrickId) -> f64 {
        self.weights.get(&brick).map_or(1.0, |weight| weight.max(LEAST_WEIGHT))
    }

    /// Halves the parts that pass `wanted` until they have `bits` bits.
    fn split(&mut self, bits: u8, wanted: impl Fn(&Part) -> bool) {
        let (mut todo, bits) = (std::mem::take(&mut self.parts), bits.min(MAX_PLAN_BITS));
        todo.reverse();
        while let Some(part) = todo.pop() {
            let has_room = self.parts.len() + todo.len() < MAX_GROUPS;
            match part
                .rgid
                .halves()
                .filter(|_| part.rgid.bits() < bits && has_room && wanted(&part))
            {
                Some([low, high]) => {
                    todo.extend([Part { rgid: high, ..part.clone() }, Part { rgid: low, ..part }])
                }
                None => self.parts.push(part),
            }
        }
    }

    /// How many of the part's other slots would share a zone with `brick`.
    fn crowding(&self, part: &Part, slot: usize, brick: BrickId) -> usize {
        let zone = |brick| self.ledger.members.get(&brick)?.profile.get().zone.as_ref();
        let others = part.owners.iter().enumerate().filter(|&(other, _)| other != slot);
        others.filter(|&(_, &owner)| zone(brick).is_some() && zone(owner) == zone(brick)).count()
    }

    /// The best other brick for a slot: in the emptiest zone, and then the least burdened.
    fn best_for(&self, index: usize, slot: usize) -> Option<BrickId> {
        let part = &self.parts[index];
        let takers = self.shares.iter().filter(|&(&brick, share)| {
            !part.owners.contains(&brick)
                && self.capacities.has_room(brick, share + part.rgid.share())
        });
        let cost = |(&brick, share): (&BrickId, &f64)| {
            (
                self.crowding(part, slot, brick),
                (share + part.rgid.share() / 2.0) / self.weight(brick),
                brick,
            )
        };
        takers.map(cost).min_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1))).map(|best| best.2)
    }

    fn give(&mut self, index: usize, slot: usize, to: BrickId) {
        let part = &mut self.parts[index];
        let from = std::mem::replace(&mut part.owners[slot], to);
        // A brick never has two slots of a key, not even for a moment. So one that was to give up
        // another keeps that, and its successor takes this one.
        if let Some(own) = part.seats.iter().position(|seat| seat.brick == to) {
            part.owners.swap(slot, own);
        }
        self.shares.entry(from).and_modify(|share| *share -= part.rgid.share());
        self.shares.entry(to).and_modify(|share| *share += part.rgid.share());
    }

    fn places(&self) -> Vec<(usize, usize)> {
        let slots = self.ledger.quorum.replicas();
        (0..self.parts.len()).flat_map(|index| (0..slots).map(move |slot| (index, slot))).collect()
    }

    /// The bits of a part that is about one in `pieces` of an average brick's share.
    fn grain(&self, pieces: usize) -> u8 {
        let groups = self.shares.len().div_ceil(self.ledger.quorum.replicas()).max(1);
        (groups * pieces).next_power_of_two().ilog2() as u8
    }

    /// The active brick that has taken over from `brick`, perhaps at several removes.
    fn replacement(&self, brick: BrickId) -> Option<BrickId> {
        let next = |&brick: &BrickId| match self.ledger.standing(brick)? {
            Standing::Lost { replacement } => replacement,
            _ => None,
        };
        let line = std::iter::successors(Some(brick), next).take(self.ledger.members.len());
        line.last().filter(|&last| self.ledger.is_active(last))
    }

    fn adopt_orphans(&mut self) {
        let ledger = self.ledger;
        for (index, slot) in self.places() {
            let (part, owner) = (&self.parts[index], self.parts[index].owners[slot]);
            if let Some(next) = self.replacement(owner).filter(|&next| !part.owners.contains(&next))
            {
                self.give(index, slot, next);
            }
        }
        self.split(self.grain(4), |part| part.owners.iter().any(|&owner| !ledger.is_active(owner)));
        for (index, slot) in self.places() {
            if !ledger.is_active(self.parts[index].owners[slot])
                && let Some(best) = self.best_for(index, slot)
            {
                self.give(index, slot, best);
            }
        }
    }

    /// Makes each move that spreads the zones, or that evens the shares out. With `cautious`, only
    /// those that leave the giver at least as burdened as the taker.
    fn improve(&mut self, cautious: bool) -> bool {
        let mut improved = false;
        for (index, slot) in self.places() {
            let (part, from) = (&self.parts[index], self.parts[index].owners[slot]);
            let (Some(to), Some(&given)) = (self.best_for(index, slot), self.shares.get(&from))
            else {
                continue;
            };
            // A brick without a seat would join again as a newcomer.
            if given <= part.rgid.share() {
                continue;
            }
            let step = part.rgid.share() * if cautious { 1.0 } else { 0.5 };
            let gain =
                (given - step) / self.weight(from) - (self.shares[&to] + step) / self.weight(to);
            let evener = if cautious { gain > -1e-12 } else { gain > 1e-12 };
            let (before, after) = (self.crowding(part, slot, from), self.crowding(part, slot, to));
            if (after <= before && evener) || (after < before && !cautious) {
                self.give(index, slot, to);
                improved = true;
            }
        }
        improved
    }

    /// Large parts first, so that the map stays coarse.
    fn balance(&mut self) {
        /// Each sweep only improves things, and a few reach the best.
        const MAX_SWEEPS: usize = 32;
        let finest = self.grain(16);
        for bits in finest.saturating_sub(3)..=finest {
            self.split(bits, |_| true);
            self.improve(true);
        }
        for _ in 0..MAX_SWEEPS {
            if !self.improve(false) {
                break;
            }
        }
    }

    /// The ledger with the successors of this plan; or with them seated at once.
    fn finish(self, seated: bool) -> Ledger {
        let settle = |Part { rgid, mut seats, owners }| {
            for (seat, owner) in seats.iter_mut().zip(owners) {
                match seated {
                    true => seat.brick = owner,
                    false => seat.successor.set(Some(owner).filter(|&owner| owner != seat.brick)),
                }
            }
            (rgid, seats)
        };
        let mut ledger = self.ledger.clone();
        ledger.set_groups(self.parts.into_iter().map(settle).collect());
        ledger
    }
}

impl Ledger {
    /// The seats of bricks that are leaving or lost, for which there is no successor.
    pub fn orphans(&self) -> impl Iterator<Item = (Holding, &Seat)> {
        self.groups().iter().flat_map(move |group| {
            let is_orphan = move |&(slot, seat): &(Slot, &Seat)| {
                !self.is_active(seat.brick) && self.successor(group, slot).is_none()
            };
            group
                .slots()
                .filter(is_orphan)
                .map(|(slot, seat)| (Holding { rgid: group.rgid, slot }, seat))
        })
    }

    /// This ledger, with a successor for each orphaned seat that can have one.
    pub fn with_orphans_adopted(&self) -> Ledger {
        self.with_orphans_adopted_within(&Capacities::default())
    }

    /// The same, among the bricks that have room.
    pub fn with_orphans_adopted_within(&self, capacities: &Capacities) -> Ledger {
        let mut draft = Draft { capacities: capacities.clone(), ..Draft::new(self) };
        draft.adopt_orphans();
        draft.finish(false)
    }

    /// The weight of each active brick, less what its detector has taken off.
    pub fn weights(&self) -> BTreeMap<BrickId, f64> {
        let weight = |member: &Member| member.weight() * member.lessons.get().weight_factor();
        self.active().map(|brick| (brick, weight(&self.members[&brick]))).collect()
    }

    /// The share of the keys that each active brick holds once all moves are made.
    pub fn shares(&self) -> BTreeMap<BrickId, f64> {
        Draft::new(self).shares
    }

    /// This ledger, with successors that put each key's slots in different zones, and make shares
    /// follow `weights`, as far as the disks allow.
    pub fn rebalanced_to(
        &self,
        weights: &BTreeMap<BrickId, f64>,
        capacities: &Capacities,
    ) -> Ledger {
        let (bricks, copies): (Vec<_>, _) = (self.active().collect(), self.quorum.replicas());
        let weights = capacities.targets(weights, copies);
        let capacities = capacities.stretched(&bricks, copies);
        let mut draft = Draft { weights, capacities, ..Draft::new(self) };
        draft.adopt_orphans();
        draft.balance();
        draft.finish(false)
    }

    /// Like [`rebalanced_to`](Self::rebalanced_to), but a cluster without data seats the successors at once.
    pub(super) fn balanced_at_once(&self) -> Ledger {
        let mut draft = Draft::new(self);
        draft.balance();
        draft.finish(true)
    }

    /// The brick that `newcomer` should split, and the ledger that plans it. Latency is noisy, so
    /// of those that are about the most loaded, it is the one with the largest share.
    pub fn split_for(
        &self,
        newcomer: BrickId,
        candidates: &[Candidate],
    ) -> Option<(BrickId, Ledger)> {
        let mut draft = Draft::new(self);
        let on_offer = |draft: &Draft, giver: BrickId| {
            let fits = |&(index, slot): &(usize, usize)| {
                let part: &Part = &draft.parts[index];
                part.owners[slot] == giver
                    && !part.owners.contains(&newcomer)
                    && draft.crowding(part, slot, newcomer) <= draft.crowding(part, slot, giver)
            };
            draft.places().into_iter().filter(fits).collect::<Vec<_>>()
        };
        let able = |candidate: &&Candidate| {
            self.is_active(candidate.brick) && !on_offer(&draft, candidate.brick).is_empty()
        };
        let able: Vec<&Candidate> = candidates.iter().filter(able).collect();
        let most = able.iter().map(|candidate| candidate.load).fold(0.0, f64::max);
        let rank =
            |candidate: &Candidate| draft.shares[&candidate.brick] / draft.weight(candidate.brick);
        let giver = (able.into_iter().filter(|candidate| candidate.load >= most * NEAR_TIE))
            .max_by(|a, b| rank(a).total_cmp(&rank(b)).then(a.load.total_cmp(&b.load)))?
            .brick;
        let (share, weight) = (draft.shares[&giver], draft.weight(newcomer));
        let mut wanted = share * weight / (weight + draft.weight(giver));
        draft.split((8.0 / share).log2().ceil() as u8, |part| part.owners.contains(&giver));
        for (taken, (index, slot)) in on_offer(&draft, giver).into_iter().skip(1).rev().enumerate()
        {
            let size = draft.parts[index].rgid.share();
            if taken == 0 || wanted > size / 2.0 {
                draft.give(index, slot, newcomer);
                wanted -= size;
            }
        }
        Some((giver, draft.finish(false))).filter(|(_, ledger)| !ledger.is_newcomer(newcomer))
    }

    /// The share of the keys that have more slots in one zone than the number of zones requires.
    pub fn crowded_share(&self) -> f64 {
        let zone = |brick| self.members.get(&brick)?.profile.get().zone.as_ref();
        // A brick without a label is a zone of its own.
        let zones =
            self.active().map(|brick| zone(brick).ok_or(brick)).collect::<BTreeSet<_>>().len();
        let allowed = self.quorum.replicas().div_ceil(zones.max(1));
        let is_crowded = |group: &&Group| {
            let labels = || group.seats.iter().filter_map(|seat| zone(seat.brick));
            labels().any(|label| labels().filter(|&other| other == label).count() > allowed)
        };
        self.groups().iter().filter(is_crowded).map(|group| group.rgid.share()).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Founding;
    use crate::protocol::founding::Founder;
    use crate::protocol::member::Profile;

    impl Ledger {
        fn rebalanced(&self) -> Ledger {
            self.rebalanced_to(&self.weights(), &Capacities::default())
        }
    }

    fn add(ledger: &mut Ledger, id: u64, zone: Option<&str>, weight: u32) {
        let Founder { name, brick, mut profile } = Founder::of(id);
        (profile.zone, profile.weight) = (zone.map(Into::into), weight);
        ledger.members.insert(brick, Member::new(name, profile));
    }

    /// Makes all moves, and checks that no brick has two slots of a key.
    fn carried_out(plan: Ledger) -> Ledger {
        let mut done = plan.clone();
        for (holding, _, successor) in plan.moves() {
            done.edit(holding, |seat| *seat = Seat::new(seat.term.handed_over(), successor));
        }
        for group in done.groups() {
            assert!(group.slots().all(|(slot, seat)| group.slot_of(seat.brick) == Some(slot)));
        }
        done
    }

    fn shares(ledger: &Ledger) -> Vec<f64> {
        let share = |&brick| ledger.holdings_of(brick).map(|holding| holding.rgid.share()).sum();
        ledger.members.keys().map(share).collect()
    }

    fn grown(
        mut ledger: Ledger,
        id: u64,
        zone: Option<&str>,
        load: impl Fn(&Ledger, BrickId) -> f64,
    ) -> Ledger {
        add(&mut ledger, id, zone, 1000);
        let candidate = |&brick| Candidate { brick, load: load(&ledger, brick) };
        let candidates: Vec<_> = ledger.members.keys().map(candidate).collect();
        carried_out(ledger.split_for(BrickId(id), &candidates).unwrap().1)
    }

    #[test]
    fn doubling_the_bricks_halves_every_group() {
        let mut ledger = Founding::of(3).ledger();
        for id in 3..24 {
            ledger = grown(ledger, id, None, |_, _| 0.0);
        }
        assert_eq!((shares(&ledger), ledger.groups().len()), (vec![0.125; 24], 8));
    }

    #[test]
    fn a_hot_range_is_split_again_before_a_cold_one_is_split_at_all() {
        let heat = |ledger: &Ledger, brick| {
            let hot = Rgid::around(0, 2);
            let heat = |h: Holding| {
                h.rgid.share()
                    + f64::from(h.rgid.overlaps(hot)) * 9.0 * h.rgid.narrower(hot).share()
            };
            ledger.holdings_of(brick).map(heat).sum()
        };
        let ledger =
            (6..12).fold(Founding::of(6).ledger(), |ledger, id| grown(ledger, id, None, heat));
        let rgids: Vec<_> = ledger.groups().iter().map(|group| group.rgid.to_string()).collect();
        assert_eq!(rgids, ["000", "100", "10", "1"]);
    }

    #[test]
    fn a_rebalance_follows_the_weights_and_a_second_one_moves_nothing() {
        let four = grown(Founding::of(3).ledger(), 3, None, |_, _| 0.0);
        assert_eq!(shares(&carried_out(four.rebalanced())), [0.75; 4]);
        for bricks in 3..30 {
            let mut ledger = Founding::of(bricks).ledger();
            add(&mut ledger, 100, None, 2000);
            let ledger = carried_out(ledger.rebalanced());
            let heavy = (6.0 / (bricks as f64 + 2.0)).min(1.0);
            let light = (3.0 - heavy) / bricks as f64;
            let expected = std::iter::repeat_n(light, bricks as usize).chain([heavy]);
            for (share, expected) in shares(&ledger).into_iter().zip(expected) {
                assert!((share / expected - 1.0).abs() < 0.1, "{bricks}: {:?}", shares(&ledger));
            }
            assert_eq!(ledger.rebalanced().moves().count(), 0, "{bricks}");
        }
    }

    #[test]
    fn zones_stay_apart_through_founding_growth_and_shrinking() {
        let zone = |id: u64| ["a", "a", "b", "b", "c", "c", "a", "b", "c"][id as usize];
        let mut founding = Founding::of(6);
        founding.founders.iter_mut().for_each(|f| f.profile.zone = Some(zone(f.brick.0).into()));
        let mut ledger = founding.ledger();
        assert_eq!((ledger.crowded_share(), shares(&ledger)), (0.0, vec![0.5; 6]));
        for id in 6..9 {
            ledger = grown(ledger, id, Some(zone(id)), |_, _| 0.0);
            assert_eq!(ledger.crowded_share(), 0.0);
        }
        for id in 0..6 {
            ledger.set_standing(BrickId(id), Standing::Leaving);
            ledger = carried_out(ledger.with_orphans_adopted());
            assert!(ledger.is_retired(BrickId(id)) && ledger.crowded_share() == 0.0);
        }
        let mut relabelled = Founding::of(6).ledger();
        (0..6).for_each(|id| add(&mut relabelled, id, Some(zone(id)), 1000));
        assert_eq!(relabelled.crowded_share(), 1.0);
        assert_eq!(carried_out(relabelled.rebalanced()).crowded_share(), 0.0);
    }

    #[test]
    fn a_lost_seat_takes_the_successor_of_a_move_that_can_wait() {
        let mut ledger = Founding::of(3).ledger();
        add(&mut ledger, 3, None, 1000);
        (_, ledger) =
            ledger.split_for(BrickId(3), &[Candidate { brick: BrickId(0), load: 0.0 }]).unwrap();
        ledger.lose(BrickId(1), None);
        assert_eq!(shares(&carried_out(ledger.with_orphans_adopted())), [1.0, 0.0, 1.0, 1.0]);
    }

    #[test]
    fn a_lost_bricks_seats_go_to_the_last_of_its_replacements() {
        let mut ledger = Founding::of(6).ledger();
        for (old, new) in [(0, 10), (10, 11)] {
            add(&mut ledger, new, None, 1000);
            ledger.lose(BrickId(old), Some(BrickId(new)));
        }
        let done = carried_out(ledger.with_orphans_adopted());
        assert_eq!(shares(&done), [0.0, 0.5, 0.5, 0.5, 0.5, 0.5, 0.0, 0.5]);
    }

    #[test]
    fn no_plan_takes_the_last_seat_of_a_brick_or_overfills_a_disk_to_spread_zones() {
        let ledger = Founding::of(4).ledger();
        let last = *ledger.members.keys().last().unwrap();
        let mut weights = ledger.weights();
        weights.insert(last, 0.001);
        let light = carried_out(ledger.rebalanced_to(&weights, &Capacities::default()));
        assert!((0.01..0.1).contains(&light.shares()[&last]), "{:?}", light.shares());

        let mut zoned = light;
        for (&brick, member) in &mut zoned.members {
            let zone = Some(if brick == last { "b" } else { "a" }.into());
            member.profile.set(Profile { zone, ..member.profile.get().clone() });
        }
        let share = |capacities| zoned.rebalanced_to(&zoned.weights(), &capacities).shares()[&last];
        assert_eq!(share(Capacities::default()), 1.0);
        assert!(share(Capacities([(last, 0.5)].into())) <= 0.4);
    }
}
