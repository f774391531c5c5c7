//! The commits' side of the engine: finds room in a journal, writes it, and turns to the other.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::background::Background;
use super::entry::{Entry, MAX_OVERHEAD_BYTES, USUAL_OVERHEAD_BYTES};
use super::journal::{FRAME_BYTES, Journal};
use super::memtable::Batch;
use super::sizes::Sizes;
use crate::protocol::{Head, Kind, Version};
use crate::storage::{Change, Priority, StorageError, Totals};

/// A memtable is sealed at this share of its size. Replicas get the same writes, so each draws its
/// own shares: at one fixed share they would all flush at once, and no quorum could go around that.
const SEALED_AT_PERCENT: RangeInclusive<u64> = 70..=100;
/// While the memtable before is not yet flushed, commits are slowed from the first of these
/// shares, and wait from the second. Many short delays thus take the place of one long one.
const SLOWED_AT_PERCENT: RangeInclusive<u64> = 65..=125;
const LONGEST_DELAY: Duration = Duration::from_millis(10);
/// While the disk has no room for a flush, deletes may grow a memtable this far.
const MAX_PERCENT: u64 = 600;

pub struct Writer {
    /// The one being written comes first.
    journals: [Journal; 2],
    sizes: Sizes,
    random: fastrand::Rng,
    sealed_at_percent: u64,
    /// The room that the next commit has been promised.
    promised_bytes: u64,
    /// What repairs have written since the disk last had room for new data.
    repair_bytes: u64,
    /// By how much the records have grown since then.
    grown_bytes: u64,
    /// The size of the records that the active memtable replaces, which only its flush can free.
    replaced_bytes: u64,
    has_committed: bool,
}

fn frame_bytes<'a>(changes: impl Iterator<Item = &'a Change>) -> usize {
    let size = |c: &Change| MAX_OVERHEAD_BYTES + c.key.name().len() + c.record.value.len();
    FRAME_BYTES + changes.map(size).sum::<usize>()
}

/// About how much more room the records take after `change`, once all garbage is freed.
fn growth(change: &Change) -> i64 {
    let size = |head: Head| match head.version {
        Version::ZERO => 0,
        _ => {
            change.key.name().len() as i64
                + i64::from(head.value_bytes)
                + USUAL_OVERHEAD_BYTES as i64
        }
    };
    size(change.record.head()) - size(change.replaces)
}

fn full(why: &str) -> StorageError {
    StorageError::Full(why.into())
}

impl Writer {
    /// `replaced_bytes` is what the commits that were replayed may have freed.
    pub fn new(journals: [Journal; 2], sizes: Sizes, seed: u64, replaced_bytes: u64) -> Writer {
        let mut random = fastrand::Rng::with_seed(seed);
        Writer {
            journals,
            sizes,
            sealed_at_percent: random.u64(SEALED_AT_PERCENT),
            random,
            promised_bytes: 0,
            repair_bytes: 0,
            grown_bytes: 0,
            replaced_bytes,
            has_committed: false,
        }
    }

    /// Sees to it that `staged` and `changes` can be committed together.
    pub fn make_room(
        &mut self,
        background: &Background,
        [staged, changes]: [&[Change]; 2],
        priority: Priority,
    ) -> Result<(), StorageError> {
        let bytes = frame_bytes(staged.iter().chain(changes)) as u64;
        let values = changes.iter().filter(|change| change.record.kind != Kind::Tombstone);
        let repair_bytes = self.repair_bytes + frame_bytes(values) as u64;
        let grown_bytes = self.grown_bytes.saturating_add_signed(changes.iter().map(growth).sum());
        let claimed = match priority {
            Priority::NewData => bytes + self.sizes.for_deletes(),
            Priority::Repair => bytes + self.sizes.for_deletes() / 2,
            Priority::Deletion => bytes + self.sizes.for_deletes() / 8,
            Priority::Purge => bytes,
        };
        // A journal that has to grow holds a second copy of the commit until that is flushed.
        let needed = bytes + bytes.saturating_sub(self.sizes.journal);
        let (mut can_wait, mut must_turn) = (true, false);
        loop {
            background.check()?;
            let view = background.view().read();
            let (weight, is_flushing) = (view.active.weight(), view.sealed.is_some());
            drop(view);
            let percent = if weight == 0 { 0 } else { 100 * (weight + bytes) / self.sizes.journal };
            let has_room = background.room() >= needed;
            let is_let_in = match priority {
                Priority::NewData => has_room,
                // The rest of the journals and of the reserve is kept for deletes.
                Priority::Repair => has_room || repair_bytes <= self.sizes.journal / 2,
                // Deletes of small values must not take the room that their purges need. What a
                // commit replaces is freed only after its flush, so the reserve must do for that.
                Priority::Deletion => {
                    has_room
                        || (grown_bytes <= self.sizes.journal.max(self.grown_bytes)
                            && bytes <= self.sizes.reserve() - self.sizes.table())
                }
                Priority::Purge => true,
            };
            let is_behind = is_flushing && percent > *SLOWED_AT_PERCENT.end();
            let may_turn = !is_flushing && weight > 0;
            if can_wait && (is_behind || (is_flushing && !is_let_in && background.room() > 0)) {
                can_wait = background.wait_for_step(bytes);
                continue;
            } else if !is_let_in {
                return Err(full("it has no room for more data"));
            } else if is_behind && percent > MAX_PERCENT {
                return Err(full("the journals are full, and there is no room to flush them"));
            }
            let turned = (may_turn && (must_turn || percent >= self.sealed_at_percent))
                .then(|| self.turn(background, claimed));
            let made = match turned {
                None | Some(Err(StorageError::Full(_))) => self.journals[0].make_room(claimed),
                Some(turned) => turned,
            };
            match made {
                Err(StorageError::Full(_)) if may_turn && !must_turn => must_turn = true,
                Err(StorageError::Full(_)) if can_wait => {
                    can_wait = background.wait_for_step(bytes)
                }
                Err(error) => return Err(error),
                Ok(()) => {
                    let (from, to) = SLOWED_AT_PERCENT.into_inner();
                    if is_flushing && percent > from {
                        let share = (percent.min(to) - from) as f64 / (to - from) as f64;
                        background.slow_down(LONGEST_DELAY.mul_f64(share));
                    }
                    (self.repair_bytes, self.grown_bytes) = match (has_room, priority) {
                        (true, _) => (0, 0),
                        (false, Priority::Repair) => (repair_bytes, grown_bytes),
                        (false, _) => (self.repair_bytes, grown_bytes),
                    };
                    self.promised_bytes = bytes;
                    return Ok(());
                }
            }
        }
    }

    /// Seals the memtable and turns to the other journal, if that has room for a frame of `bytes`.
    pub fn turn(&mut self, background: &Background, bytes: u64) -> Result<(), StorageError> {
        self.journals[1].start_over(self.sizes.journal_file())?;
        self.journals[1].make_room(bytes)?;
        self.journals.swap(0, 1);
        self.sealed_at_percent = self.random.u64(SEALED_AT_PERCENT);
        self.replaced_bytes = 0;
        background.seal();
        Ok(())
    }

    /// Makes `changes` durable, and returns them for the memtable.
    pub fn append(&mut self, changes: &[Change], totals: &Totals) -> Result<Batch, StorageError> {
        let mut frame = Journal::frame(totals, frame_bytes(changes.iter()));
        for change in changes {
            Entry::of(change).put(&mut frame, &change.key, None);
            if change.replaces.version != Version::ZERO {
                self.replaced_bytes +=
                    change.key.name().len() as u64 + u64::from(change.replaces.value_bytes);
            }
        }
        (self.promised_bytes, self.has_committed) = (0, true);
        Batch::decode(*totals, &self.journals[0].append(frame)?)
    }

    /// Seals the memtable early if its flush would free much, or anything on a disk that is nearly
    /// full. Returns whether nothing has been committed since the last call.
    pub fn tidy(&mut self, background: &Background) -> Result<bool, StorageError> {
        let is_idle = !std::mem::take(&mut self.has_committed);
        let view = background.view().read();
        let (weight, is_flushing) = (view.active.weight(), view.sealed.is_some());
        drop(view);
        if is_flushing {
            return Ok(is_idle);
        }
        self.journals[1].start_over(self.sizes.journal_file())?;
        let worth_bytes = match (background.room() < 8 * self.sizes.journal, is_idle) {
            (true, _) => 1,
            (false, true) => self.sizes.journal / 32,
            (false, false) => 4 * self.sizes.journal,
        };
        if weight > 0 && (self.replaced_bytes >= worth_bytes || weight >= self.sizes.journal) {
            match self.turn(background, self.promised_bytes) {
                Ok(()) | Err(StorageError::Full(_)) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(is_idle)
    }
}
