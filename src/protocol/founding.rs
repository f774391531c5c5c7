//! Founding a cluster, and the holdings that each founder starts with.

use xxhash_rust::xxh3::Xxh3;

use super::member::{Member, Profile};
use super::{BrickId, ClusterId, Holding, Ledger, Quorum, Rgid, Slot};

/// The most bricks that can found a cluster.
pub const MAX_FOUNDERS: usize = 256;

/// One line of the founding record.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Founder {
    pub name: String,
    pub brick: BrickId,
    pub profile: Profile,
}

/// The founding record. Every founder derives the same one, so no leader is needed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Founding {
    pub cluster: ClusterId,
    pub quorum: Quorum,
    pub founders: Vec<Founder>,
}

/// Why some bricks cannot found a cluster.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FoundingError {
    #[error("two nodes are named {0:?}; give each its own")]
    SameName(String),
    #[error(
        "{replicas} replicas need at least {replicas} bricks, not {count}; \
         use more bricks, or fewer replicas (--replicas)"
    )]
    TooFew { replicas: usize, count: usize },
    #[error("at most {MAX_FOUNDERS} bricks can found a cluster, not {0}")]
    TooMany(usize),
}

impl Founding {
    /// The record for these bricks, in any order. One listed twice counts once.
    pub fn new(quorum: Quorum, mut founders: Vec<Founder>) -> Result<Founding, FoundingError> {
        founders
            .sort_by(|a, b| (name_order(&a.name), a.brick).cmp(&(name_order(&b.name), b.brick)));
        founders.dedup_by_key(|founder| founder.brick);
        if let Some(pair) = founders.windows(2).find(|pair| pair[0].name == pair[1].name) {
            return Err(FoundingError::SameName(pair[0].name.clone()));
        }
        check_founder_count(founders.len(), quorum)?;
        let mut hash = Xxh3::new();
        hash.update(&<[u8; 3]>::from(quorum));
        for Founder { brick, profile, .. } in &founders {
            hash.update(format!("{brick} {} {:?}", profile.weight, profile.zone).as_bytes());
        }
        Ok(Founding { cluster: ClusterId(hash.digest()), quorum, founders })
    }

    /// The cluster's first ledger.
    pub fn ledger(&self) -> Ledger {
        let member = |f: &Founder| (f.brick, Member::new(f.name.clone(), f.profile.clone()));
        let (members, first) = (self.founders.iter().map(member).collect(), &self.founders[0]);
        let mut ledger = Ledger::blank(self.cluster, self.quorum, members, first.brick);
        for &Founder { brick, .. } in &self.founders {
            for holding in self.holdings_of(brick).unwrap_or_default() {
                ledger.edit(holding, |seat| seat.brick = brick);
            }
        }
        let is_plain =
            |f: &Founder| f.profile.zone.is_none() && f.profile.weight == first.profile.weight;
        if self.founders.iter().all(is_plain) { ledger } else { ledger.balanced_at_once() }
    }

    /// What `brick` holds at first, if it is a founder and all founders are alike.
    ///
    /// The N copies of the keyspace are laid end to end and cut into one equal piece for each
    /// founder. A piece is no longer than one copy, so it never has two slots of a key.
    fn holdings_of(&self, brick: BrickId) -> Option<Vec<Holding>> {
        let (count, replicas) = (self.founders.len(), self.quorum.replicas());
        let index = self.founders.iter().position(|founder| founder.brick == brick)?;
        // With whole groups, neighbours in the list form a group.
        let piece = match count % replicas {
            0 => index % replicas * (count / replicas) + index / replicas,
            _ => index,
        };
        let units = 8 * count.next_power_of_two();
        let cut = |piece: usize| piece * replicas * units / count;
        let (mut at, end) = (cut(piece), cut(piece + 1));
        let mut holdings = Vec::new();
        while at < end {
            let size_log = at.trailing_zeros().min((end - at).ilog2()).min(units.ilog2());
            let position = ((at % units) as u64) << (64 - units.ilog2());
            let rgid = Rgid::around(position, (units.ilog2() - size_log) as u8);
            holdings.push(Holding { rgid, slot: Slot((at / units) as u8) });
            at += 1 << size_log;
        }
        Some(holdings)
    }
}

#[cfg(test)]
impl Founder {
    pub fn of(id: u64) -> Founder {
        let address = format!("node-{id}:1").parse().unwrap();
        let profile = Profile { address, zone: None, weight: super::member::UNIT_WEIGHT };
        Founder { name: format!("node-{id}"), brick: BrickId(id), profile }
    }
}

#[cfg(test)]
impl Founding {
    /// Three replicas on the bricks 0 to `count - 1`.
    pub fn of(count: u64) -> Founding {
        Founding::new(Quorum::new(3, None, None).unwrap(), (0..count).map(Founder::of).collect())
            .unwrap()
    }
}

/// Sorts `node-2` before `node-10`.
pub fn name_order(name: &str) -> (usize, &str) {
    (name.len(), name)
}

/// Whether so many bricks can found a cluster.
pub fn check_founder_count(count: usize, quorum: Quorum) -> Result<(), FoundingError> {
    let replicas = quorum.replicas();
    if count < replicas {
        Err(FoundingError::TooFew { replicas, count })
    } else if count > MAX_FOUNDERS {
        Err(FoundingError::TooMany(count))
    } else {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::RgidMap;

    fn founders(count: u64) -> Vec<Founder> {
        (0..count).map(Founder::of).collect()
    }

    fn layout(replicas: u8, count: u64) -> (Quorum, Vec<Vec<Holding>>) {
        let quorum = Quorum::new(replicas, None, None).unwrap();
        let founding = Founding::new(quorum, founders(count)).unwrap();
        (quorum, (0..count).map(|i| founding.holdings_of(BrickId(i)).unwrap()).collect())
    }

    #[test]
    fn six_founders_make_two_replica_groups() {
        let text = |holdings: &Vec<Holding>| {
            holdings
                .iter()
                .map(|h| format!("{}/{}", h.rgid, h.slot.0))
                .collect::<Vec<_>>()
                .join(" ")
        };
        let six: Vec<_> = layout(3, 6).1.iter().map(text).collect();
        assert_eq!(six, ["0/0", "0/1", "0/2", "1/0", "1/1", "1/2"]);
    }

    #[test]
    fn any_number_of_founders_holds_every_slot_once_and_evenly() {
        for (replicas, count) in [1, 3, 5].into_iter().flat_map(|n| (n..40).map(move |c| (n, c))) {
            let (quorum, layout) = layout(replicas, count.into());
            let map: RgidMap<()> = layout.iter().flatten().map(|&holding| (holding, ())).collect();
            assert_eq!(map.weakest(Rgid::ALL, quorum, |()| true), quorum.replicas());
            let share =
                |holdings: &Vec<Holding>| holdings.iter().map(|h| h.rgid.share()).sum::<f64>();
            assert_eq!(layout.iter().map(share).sum::<f64>(), f64::from(replicas));
            for holdings in &layout {
                let even = f64::from(replicas) / f64::from(count);
                assert!((share(holdings) / even - 1.0).abs() <= 0.125);
                let covering = |at| holdings.iter().filter(|h| h.rgid.contains(at)).count();
                assert!(holdings.iter().all(|h| covering(h.rgid.first()) == 1));
            }
        }
    }

    #[test]
    fn the_record_does_not_depend_on_the_order_of_peers() {
        let quorum = Quorum::new(3, None, None).unwrap();
        let reversed = founders(4).into_iter().rev().chain(founders(1)).collect();
        assert_eq!(Founding::new(quorum, reversed), Founding::new(quorum, founders(4)));
    }

    #[test]
    fn too_few_founders_or_a_shared_name_are_refused() {
        let quorum = Quorum::new(3, None, None).unwrap();
        assert!(Founding::new(quorum, founders(2)).unwrap_err().to_string().contains("at least 3"));
        let mut twins = founders(3);
        twins[2].name = "node-0".into();
        assert!(Founding::new(quorum, twins).unwrap_err().to_string().contains("two nodes"));
    }
}
