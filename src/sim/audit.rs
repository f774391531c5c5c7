//! Looks at the disks for the oldest answer that any read quorum would give.
//!
//! A write that is on too few disks shows in a read only if that happens to ask the others, and
//! before a repair or the next write. An audit sees it at once.

use super::history::{Glimpse, History};
use super::workload::number_of;
use super::world::World;
use crate::protocol::{Assignment, Hold, Key, Kind, Table};
use crate::storage::memory::MemoryDisk;

pub fn audit(world: &World, history: &History, keys: &[String]) {
    let Some(ledger) = world.ledger() else { return };
    let bricks = world.machines.iter().filter_map(|machine| {
        let disk = machine.disk.borrow().clone();
        Some((disk.manifest().membership?, disk))
    });
    let (bricks, now): (Vec<_>, _) = (bricks.collect(), history.now());
    for name in keys {
        let Ok(key) = Key::new(Table::default(), name.clone().into()) else { continue };
        let (position, group) = (key.position(), ledger.group_at(key.position()));
        let votes = |Assignment { holding, term }: &Assignment| {
            let seat = group.seats.get(holding.slot.index());
            holding.rgid.contains(position) && seat.is_some_and(|seat| seat.term == *term)
        };
        let voters = bricks.iter().filter(|(place, _)| place.assignments().iter().any(votes));
        let is_held =
            |disk: &MemoryDisk| disk.peek(&key.hold()).is_ok_and(|hold| Hold::of(&hold).is_some());
        let voters = voters.filter(|(_, disk)| !is_held(disk));
        let mut records: Vec<_> = voters.filter_map(|(_, disk)| disk.peek(&key).ok()).collect();
        records.sort_by_key(|record| record.version);
        if let Some(record) = records.get(ledger.quorum.read() - 1) {
            let content = (record.kind != Kind::Tombstone).then(|| number_of(&record.value));
            history.record_glimpse(name, now..now, Glimpse::OnQuorum(content));
        }
    }
}
