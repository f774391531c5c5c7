//! Giving up a host that stays silent. No safety rests on this: its brick keeps each slot until a
//! rebuild has fenced it out, and [takes its place again](Ledger::give_up) if it returns.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use super::Plan;
use crate::actors::beacon::ClusterView;
use crate::protocol::{BrickId, Group, Ledger};

/// For each member that no node hears, since when.
#[derive(Default)]
pub struct Losses(BTreeMap<BrickId, Instant>);

impl Losses {
    pub fn observe(&mut self, view: &ClusterView, ledger: &Ledger) {
        let peers = view.named_peers();
        let is_silent = |&brick: &BrickId| {
            let name = ledger.name(brick);
            !ledger.is_lost(brick)
                && peers.get(name).is_some_and(|peer| peer.node_health().is_err())
                && !view.is_heard_by_any(name)
                && !ledger.is_retired(brick)
        };
        let since = |brick| (brick, self.0.get(&brick).copied().unwrap_or_else(Instant::now));
        self.0 = ledger.members.keys().copied().filter(is_silent).map(since).collect();
    }

    /// Gives up one member that has been silent for `after`, if the others can take all its slots.
    pub fn plan(&self, view: &ClusterView, ledger: &Ledger, after: Duration) -> Option<Plan> {
        let due = self.0.iter().filter(|(_, since)| since.elapsed() >= after);
        due.map(|(&brick, _)| brick).filter(|&brick| can_rebuild(view, ledger, brick)).find_map(
            |brick| {
                let mut capacities = view.capacities();
                let silent = ledger.active().filter(|&other| !view.answers(other));
                capacities.0.extend(silent.map(|other| (other, 0.0)));
                let mut planned = ledger.clone();
                planned.give_up(brick);
                let planned = planned.with_orphans_adopted_within(&capacities);
                let why = format!(
                    "no node has heard it for {}, so the others take its keys",
                    humantime::format_duration(after)
                );
                let is_covered = planned.orphans().all(|(_, seat)| seat.brick != brick);
                let brick = ledger.name(brick).into();
                is_covered.then_some(Plan { ledger: planned, brick, kind: "lost", why })
            },
        )
    }
}

/// Whether some of its slots have enough sources, and no other slot of those keys is being rebuilt.
fn can_rebuild(view: &ClusterView, ledger: &Ledger, brick: BrickId) -> bool {
    let groups: Vec<_> =
        ledger.groups().iter().filter(|group| group.slot_of(brick).is_some()).collect();
    let has_sources = |group: &&&Group| {
        let sources = view.weakest(group.rgid, |peer| peer.usable().is_ok());
        ledger.quorum.fencing().is_some_and(|needed| sources >= needed)
    };
    let is_being_rebuilt = |group: &&Group| {
        let is_claimed =
            |slot, holder| view.answers(holder) && view.absence(group.rgid.first(), slot).is_some();
        group.slots().any(|(slot, seat)| ledger.is_lost(seat.brick) || is_claimed(slot, seat.brick))
    };
    let mut ready = groups.iter().filter(has_sources).peekable();
    groups.is_empty() || (ready.peek().is_some() && !ready.any(is_being_rebuilt))
}
