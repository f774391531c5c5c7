//! The ledger: who the bricks are, who holds each slot, and who is to hold it next.
//!
//! Every brick keeps a copy on disk and every Dlib one in memory. Copies merge in any order to the
//! same result, so they need no leader. Only two edits change a holder: the holder's own, which
//! hands a slot over, and a claim with a higher epoch, which fences the holder out.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use xxhash_rust::xxh3::xxh3_64;

use super::copies::{Copies, MAX_STEPS, VACANT};
use super::member::{Member, Revised, Standing, is_default};
use super::rgid::coalesce;
use super::{BrickId, ClusterId, Format, Holding, Position, Quorum, Rgid, Slot};

pub const MAX_MEMBERS: usize = 4096;
pub const MAX_GROUPS: usize = 16_384;

/// Names one period in which one brick holds a slot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Term {
    /// Raised by a replacement: a count in the high half, and part of the claimant's id in the low
    /// one, so that two claims are never equal.
    pub epoch: u64,
    /// Raised by a handoff.
    pub moves: u32,
}

impl Term {
    pub fn handed_over(self) -> Term {
        Term { moves: self.moves.saturating_add(1), ..self }
    }

    pub fn claimed_by(self, brick: BrickId) -> Term {
        let count = (self.epoch >> 32).saturating_add(1).min(u32::MAX.into());
        Term { epoch: count << 32 | brick.0 & u64::from(u32::MAX), moves: 0 }
    }
}

/// One slot of one group. Of two versions, the greater wins.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Seat {
    pub term: Term,
    pub brick: BrickId,
    /// The brick that is to take the seat. [`Ledger::successor`] also checks that it still can.
    #[serde(rename = "heir")]
    pub successor: Revised<Option<BrickId>>,
}

impl Seat {
    pub fn new(term: Term, brick: BrickId) -> Seat {
        Seat { term, brick, successor: Revised::default() }
    }
}

/// A replica group: keys that have the same seats.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Group {
    pub rgid: Rgid,
    /// One for each slot.
    pub seats: Vec<Seat>,
}

impl Group {
    pub fn slots(&self) -> impl Iterator<Item = (Slot, &Seat)> {
        (0..).map(Slot).zip(&self.seats)
    }

    pub fn slot_of(&self, brick: BrickId) -> Option<Slot> {
        self.slots().find(|(_, seat)| seat.brick == brick).map(|(slot, _)| slot)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub struct Ledger {
    pub cluster: ClusterId,
    pub quorum: Quorum,
    pub founders: usize,
    /// In order, covering every key once.
    groups: Vec<Group>,
    pub members: BTreeMap<BrickId, Member>,
    /// Every member has spoken this. Left out while it is 1, so that the first release, which has no
    /// such field, makes the same digest. Any later field must likewise be left out until this allows it.
    #[serde(default, skip_serializing_if = "Format::is_first")]
    pub format: Format,
    #[serde(default, skip_serializing_if = "is_default")]
    pub copies: Copies,
}

impl Serialize for Ledger {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Ledger::serialize(self, serializer)
    }
}

/// No malformed ledger gets past this, so the rest may index freely.
impl<'de> Deserialize<'de> for Ledger {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Ledger, D::Error> {
        let ledger = Ledger::deserialize(deserializer)?;
        if ledger.format > Format::NEWEST {
            return Err(serde::de::Error::custom(format_args!(
                "the cluster has format {}, and this build knows up to {}; upgrade it",
                ledger.format,
                Format::NEWEST
            )));
        }
        let mut next = Some(0);
        let is_known =
            |seat: &Seat| seat.brick == VACANT || ledger.members.contains_key(&seat.brick);
        let in_order = ledger.groups.iter().all(|Group { rgid, seats }| {
            std::mem::replace(&mut next, rgid.last().checked_add(1)) == Some(rgid.first())
                && seats.len() == ledger.quorum.replicas()
                && seats.iter().all(is_known)
        });
        // Edits stop at the limits, but a merge of edits can pass them.
        let bounded = ledger.format >= Format::OLDEST
            && ledger.copies.steps <= MAX_STEPS
            && ledger.groups.len() <= 4 * MAX_GROUPS
            && ledger.members.len() <= 2 * MAX_MEMBERS;
        match in_order && next.is_none() && bounded {
            true => Ok(ledger),
            false => Err(serde::de::Error::custom("the ledger is malformed")),
        }
    }
}

impl Ledger {
    /// A ledger in which `first` has every seat, for a founding to edit.
    pub(super) fn blank(
        cluster: ClusterId,
        quorum: Quorum,
        members: BTreeMap<BrickId, Member>,
        first: BrickId,
    ) -> Ledger {
        let seats = vec![Seat::new(Term::default(), first); quorum.replicas()];
        let groups = vec![Group { rgid: Rgid::ALL, seats }];
        let (format, copies) = Default::default();
        Ledger { cluster, quorum, founders: members.len(), groups, members, format, copies }
    }

    pub fn groups(&self) -> &[Group] {
        &self.groups
    }

    fn index_at(&self, position: Position) -> usize {
        self.groups.partition_point(|group| group.rgid.last() < position)
    }

    pub fn group_at(&self, position: Position) -> &Group {
        &self.groups[self.index_at(position)]
    }

    pub fn overlapping(&self, rgid: Rgid) -> &[Group] {
        &self.groups[self.index_at(rgid.first())..=self.index_at(rgid.last())]
    }

    /// The seats of `holding`, each with the part of it that it is for.
    pub fn seats(&self, holding: Holding) -> impl Iterator<Item = (Holding, &Seat)> {
        self.overlapping(holding.rgid).iter().filter_map(move |group| {
            let part = Holding { rgid: group.rgid.narrower(holding.rgid), ..holding };
            Some((part, group.seats.get(holding.slot.index())?))
        })
    }

    /// Whether `held` covers every seat that names `brick`.
    pub fn is_filled(&self, brick: BrickId, held: impl IntoIterator<Item = Holding>) -> bool {
        let ranges: Vec<_> = held.into_iter().map(|holding| holding.rgid).collect();
        self.holdings_of(brick).all(|seat| seat.rgid.without(&ranges).is_empty())
    }

    /// The seats that name `brick`. It may still have to fill them.
    pub fn holdings_of(&self, brick: BrickId) -> impl Iterator<Item = Holding> {
        self.groups.iter().filter_map(move |group| {
            Some(Holding { rgid: group.rgid, slot: group.slot_of(brick)? })
        })
    }

    /// Who is to take a seat, unless that plan has become impossible.
    pub fn successor(&self, group: &Group, slot: Slot) -> Option<BrickId> {
        let successor = (*group.seats.get(slot.index())?.successor.get())?;
        let twice =
            group.seats[..slot.index()].iter().any(|seat| *seat.successor.get() == Some(successor));
        (self.is_active(successor) && group.slot_of(successor).is_none() && !twice)
            .then_some(successor)
    }

    /// Every seat that is to change hands: the seat, its holder and its successor.
    pub fn moves(&self) -> impl Iterator<Item = (Holding, &Seat, BrickId)> {
        self.groups.iter().flat_map(move |group| {
            group.slots().filter_map(move |(slot, seat)| {
                Some((Holding { rgid: group.rgid, slot }, seat, self.successor(group, slot)?))
            })
        })
    }

    pub fn standing(&self, brick: BrickId) -> Option<Standing> {
        self.members.get(&brick).map(|member| *member.standing.get())
    }

    pub fn is_active(&self, brick: BrickId) -> bool {
        self.standing(brick) == Some(Standing::Active)
    }

    pub fn active(&self) -> impl Iterator<Item = BrickId> {
        self.members.iter().filter(|(_, member)| member.is_active()).map(|(&id, _)| id)
    }

    /// Whether the cluster has given it up by itself.
    pub fn is_given_up(&self, brick: BrickId) -> bool {
        self.standing(brick) == Some(Standing::Lost { replacement: Some(brick) })
    }

    pub fn is_lost(&self, brick: BrickId) -> bool {
        brick == VACANT || matches!(self.standing(brick), Some(Standing::Lost { .. }))
    }

    /// Whether it was removed or replaced, and has no seat left.
    pub fn is_retired(&self, brick: BrickId) -> bool {
        self.members.get(&brick).is_some_and(|member| !member.is_active())
            && self.holdings_of(brick).next().is_none()
    }

    /// Whether it is active, and neither has a seat nor is to get one.
    pub fn is_newcomer(&self, brick: BrickId) -> bool {
        self.is_active(brick)
            && self.holdings_of(brick).next().is_none()
            && self.moves().all(|(.., successor)| successor != brick)
    }

    pub fn name(&self, brick: BrickId) -> &str {
        let nobody = if brick == VACANT { "a new copy" } else { "an unknown brick" };
        self.members.get(&brick).map_or(nobody, |member| &member.name)
    }

    /// The brick of this name that is not retired; the active one, if there are two.
    pub fn named(&self, name: &str) -> Option<BrickId> {
        let namesakes =
            self.members.iter().filter(|(id, m)| m.name == name && !self.is_retired(**id));
        namesakes.max_by_key(|(_, member)| member.is_active()).map(|(&id, _)| id)
    }

    /// Why a retired brick serves nothing.
    pub fn why_retired(&self, brick: BrickId) -> Option<String> {
        let why = match self.standing(brick).filter(|_| self.is_retired(brick))? {
            _ if self.is_given_up(brick) => return None,
            Standing::Lost { replacement: Some(next) } if self.name(next) == self.name(brick) => {
                "was replaced by a newer brick of the same name".into()
            }
            Standing::Lost { replacement: Some(next) } => {
                format!("was replaced by {}", self.name(next))
            }
            _ => "was removed".into(),
        };
        Some(format!(
            "{} {why}, so its brick serves nothing; stop it, \
             or start it on an empty directory to add it again",
            self.name(brick)
        ))
    }

    /// Changes the seats of `holding`, splitting groups where it cuts through them.
    pub fn edit(&mut self, holding: Holding, change: impl Fn(&mut Seat)) {
        let mut parts = Vec::with_capacity(self.groups.len());
        for Group { rgid, mut seats } in std::mem::take(&mut self.groups) {
            if rgid.overlaps(holding.rgid) {
                parts.extend(
                    rgid.without(&[holding.rgid]).into_iter().map(|rest| (rest, seats.clone())),
                );
                seats.get_mut(holding.slot.index()).into_iter().for_each(&change);
                parts.push((rgid.narrower(holding.rgid), seats));
            } else {
                parts.push((rgid, seats));
            }
        }
        parts.sort_by_key(|(rgid, _)| *rgid);
        self.set_groups(parts);
    }

    pub(super) fn edit_groups(&mut self, change: impl Fn(&mut Vec<Seat>)) {
        let mut parts: Vec<_> =
            self.groups.drain(..).map(|group| (group.rgid, group.seats)).collect();
        parts.iter_mut().for_each(|(_, seats)| change(seats));
        self.set_groups(parts);
    }

    pub(super) fn set_groups(&mut self, parts: Vec<(Rgid, Vec<Seat>)>) {
        self.groups =
            coalesce(parts).into_iter().map(|(rgid, seats)| Group { rgid, seats }).collect();
    }

    pub fn set_standing(&mut self, brick: BrickId, standing: Standing) {
        self.members.entry(brick).and_modify(|member| member.standing.set(standing));
    }

    /// Gives `brick` up for lost. Its seats go to `replacement`, whatever was planned for them.
    pub fn lose(&mut self, brick: BrickId, replacement: Option<BrickId>) {
        self.set_standing(brick, Standing::Lost { replacement });
        for holding in self.holdings_of(brick).collect::<Vec<_>>() {
            self.edit(holding, |seat| seat.successor.set(replacement));
        }
    }

    /// Gives `brick` up with no operator's word. It is its own replacement, and so may return.
    /// One that was being removed stays removed.
    pub fn give_up(&mut self, brick: BrickId) {
        self.lose(brick, self.is_active(brick).then_some(brick));
    }

    /// Takes back a brick that was given up. It keeps the seats that have not been claimed.
    pub fn take_back(&mut self, brick: BrickId) {
        self.set_standing(brick, Standing::Active);
        for holding in self.holdings_of(brick).collect::<Vec<_>>() {
            self.edit(holding, |seat| seat.successor.set(None));
        }
    }

    /// Takes in what `other` knows, unless it is another cluster's.
    pub fn merge(&mut self, other: &Ledger) {
        let order = self.copies.steps.cmp(&other.copies.steps);
        if other.cluster != self.cluster || (order.is_eq() && other.quorum != self.quorum) {
            return;
        }
        let (earlier, later) = if order.is_lt() { (&*self, other) } else { (other, &*self) };
        let has_terms = order.is_eq() || !earlier.has_steps_in_epochs();
        let mut parts = Vec::with_capacity(later.groups.len());
        for group in &later.groups {
            for theirs in earlier.overlapping(group.rgid) {
                let mut seats = group.seats.clone();
                for (seat, rival) in seats.iter_mut().zip(&theirs.seats).filter(|_| has_terms) {
                    *seat = Ord::max(rival, &*seat).clone();
                }
                parts.push((group.rgid.narrower(theirs.rgid), seats));
            }
        }
        self.quorum = later.quorum;
        self.set_groups(parts);
        self.copies.merge(&other.copies);
        self.format = self.format.max(other.format);
        for (&id, theirs) in &other.members {
            self.members.entry(id).or_insert_with(|| theirs.clone()).merge(theirs);
        }
    }

    /// All of this that a release of `format` can hold. A test compares its bytes with those of each release.
    pub fn for_format(&self, format: Format) -> Ledger {
        let mut told = Ledger { format: self.format.min(format), ..self.clone() };
        told.members.values_mut().for_each(|member| member.keep_to(format));
        if format < Format::V2 {
            // Its stamps must come out as ours do. No brick's beacon confirms a seat that is vacant.
            told.edit_groups(|seats| {
                let first = seats[0].brick;
                for seat in seats {
                    seat.term.epoch = seat.term.epoch.saturating_add(self.step_epoch());
                    seat.brick = if seat.brick == VACANT { first } else { seat.brick };
                }
            });
            told.copies = Copies::default();
        }
        told
    }

    /// Equal for equal ledgers. Beacons carry this, and the ledger travels only when it differs.
    pub fn digest(&self) -> u64 {
        xxh3_64(&rmp_serde::to_vec(self).unwrap_or_default())
    }

    /// Roughly the memory that it takes.
    pub fn bytes(&self) -> usize {
        self.groups.len() * self.quorum.replicas() * size_of::<Seat>() + self.members.len() * 256
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Founding;

    fn edited(random: &mut fastrand::Rng) -> Ledger {
        let mut ledger = Founding::of(5).ledger();
        for _ in 0..6 {
            let rgid = Rgid::around(random.u64(..), random.u8(..5));
            let (brick, kind) = (BrickId(random.u64(..5)), random.u8(..3));
            ledger.edit(Holding { rgid, slot: Slot(random.u8(..3)) }, |seat| match kind {
                0 => *seat = Seat::new(seat.term.handed_over(), brick),
                1 => *seat = Seat::new(seat.term.claimed_by(brick), brick),
                _ => seat.successor.set(Some(brick)),
            });
        }
        ledger.set_standing(BrickId(random.u64(..5)), Standing::Leaving);
        ledger
    }

    fn merged(ledgers: [&Ledger; 3]) -> Ledger {
        let mut all = ledgers[0].clone();
        ledgers.iter().for_each(|ledger| all.merge(ledger));
        all
    }

    #[test]
    fn copies_merge_to_the_same_in_any_order_and_survive_the_wire() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let [a, b, c] = [(); 3].map(|()| edited(&mut random));
            let all = merged([&a, &b, &c]);
            assert_eq!(all.digest(), merged([&c, &a, &b]).digest());
            assert_eq!(all, merged([&b, &all, &a]));
            assert_ne!(all.digest(), a.digest());
            let sent = rmp_serde::to_vec_named(&all).unwrap();
            assert_eq!(rmp_serde::from_slice::<Ledger>(&sent).unwrap(), all);
        }
    }

    #[test]
    fn a_ledger_with_a_gap_a_missing_seat_or_a_stranger_is_not_accepted() {
        let harms: [fn(&mut Ledger); 4] = [
            |ledger| drop(ledger.groups.pop()),
            |ledger| ledger.groups.swap(0, 1),
            |ledger| ledger.groups[0].seats.truncate(2),
            |ledger| ledger.groups[0].seats[0].brick = BrickId(99),
        ];
        for harm in harms {
            let mut ledger = Founding::of(6).ledger();
            harm(&mut ledger);
            assert!(rmp_serde::from_slice::<Ledger>(&rmp_serde::to_vec(&ledger).unwrap()).is_err());
        }
    }
}
