//! The keys that the steward holds or wants: what they contain, who waits for them, and when they go.
//!
//! A page is such a key too, but has no hold: it is read, kept for as long, and then just forgotten.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use tokio::time::Instant;

use crate::actors::dlib::Taken;
use crate::protocol::planted::Bug;
use crate::protocol::steward::Purpose;
use crate::protocol::workspace::{Overlay, Stored};
use crate::protocol::{Hold, Key, Kind, Record, Version};

/// Names a call that waits.
pub type Ticket = u64;

/// About what a key takes in memory beside its name and value.
pub const CELL_BYTES: usize = 400;
/// So many holds are asked for at once, and so many released.
const MAX_TAKING: usize = 512;
const MAX_RELEASING: usize = 1024;
/// A key that has no transactions, or plain calls beside them, stays for this share of the hold time.
const BRIEF_DIVISOR: u32 = 40;
/// Plain puts wait for a key's release for up to this long in each second. They would keep it from ever going.
const CLOSING_MS: u128 = 200;
const RESERVED_FOR: Duration = Duration::from_millis(50);
/// A key that is freed must be released within the first time, and is left alone for the second.
const FREEING_FOR: Duration = Duration::from_secs(1);
const FREE_FOR: Duration = Duration::from_millis(150);

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Idle,
    Taking { wants_value: bool },
    Releasing,
}

/// Why calls on a key must wait.
#[derive(Clone, Copy, PartialEq)]
enum Pause {
    /// Writes wait, but that with this reservation.
    Reserved(u64),
    Freed,
}

struct Cell {
    hold: Option<Hold>,
    phase: Phase,
    /// How many checkpoints had begun when the hold was complete.
    taken_after: u64,
    /// The place of the last entry that has the key, or will have it.
    logged: Option<u64>,
    last_used: Instant,
    kept_until: Instant,
    /// How many calls keep it while they wait for other keys.
    pins: u32,
    waiting: Vec<Ticket>,
    pause: Option<(Pause, Instant)>,
}

pub struct Cells {
    /// Nothing may depend on their order, or a simulation would not repeat.
    cells: HashMap<Key, Cell>,
    pub overlay: Overlay,
    hold_time: Duration,
    bytes: usize,
    /// With more, keys go as soon as they can. With twice as much, no further ones are taken.
    max_bytes: usize,
    to_take: VecDeque<Key>,
    taking: usize,
    checkpoints: u64,
    /// The start of the last checkpoint that is on a quorum.
    start: u64,
    /// The held keys that were due to go when they were last looked at.
    due: Vec<Key>,
}

fn size_of_stored(key: &Key, stored: &Stored) -> usize {
    CELL_BYTES + key.name().len() + stored.value.as_ref().map_or(0, |value| value.len())
}

impl Cell {
    fn pause(&self, now: Instant) -> Option<Pause> {
        self.pause.filter(|&(_, until)| until > now).map(|(pause, _)| pause)
    }

    fn is_in_log(&self, start: u64) -> bool {
        self.logged.is_some_and(|place| place >= start)
    }
}

impl Cells {
    pub fn new(hold_time: Duration, max_bytes: usize) -> Cells {
        let (cells, overlay, bytes, to_take, taking, checkpoints, start, due) = Default::default();
        Cells {
            cells,
            overlay,
            hold_time,
            bytes,
            max_bytes,
            to_take,
            taking,
            checkpoints,
            start,
            due,
        }
    }

    pub fn len(&self) -> usize {
        self.cells.len()
    }

    fn cell(&mut self, key: &Key) -> &mut Cell {
        if !self.cells.contains_key(key) {
            let now = Instant::now();
            let cell = Cell {
                hold: None,
                phase: Phase::Idle,
                taken_after: 0,
                logged: None,
                last_used: now,
                kept_until: now + self.hold_time / BRIEF_DIVISOR,
                pins: 0,
                waiting: Vec::new(),
                pause: None,
            };
            self.cells.insert(key.clone(), cell);
        }
        self.cells.get_mut(key).expect("it is there by now")
    }

    /// Replaces what `key` contains by what `change` makes of it.
    fn edit(&mut self, key: &Key, change: impl FnOnce(Option<Stored>) -> Option<Stored>) {
        let overlay = &mut *self.overlay.write();
        let before = overlay.remove(key);
        self.bytes -= before.as_ref().map_or(0, |stored| size_of_stored(key, stored));
        if let Some(after) = change(before) {
            self.bytes += size_of_stored(key, &after);
            overlay.insert(key.clone(), after);
        }
    }

    fn suspend(&mut self, key: &Key) {
        self.overlay.write().entry(key.clone()).and_modify(|stored| stored.is_usable = false);
    }

    pub fn version(&self, key: &Key) -> Version {
        self.overlay.read().get(key).map_or(Version::ZERO, |stored| stored.head.version)
    }

    pub fn hold(&self, key: &Key) -> Option<Hold> {
        self.cells.get(key)?.hold
    }

    /// Whether the steward has a say in `key`, or is about to.
    pub fn knows(&self, key: &Key) -> bool {
        self.cells.get(key).is_some_and(|cell| {
            cell.hold.is_some() || cell.phase != Phase::Idle || cell.is_in_log(self.start)
        })
    }

    /// Whether a result may have yet to be written back.
    pub fn has_results(&self) -> bool {
        self.cells.values().any(|cell| cell.is_in_log(self.start))
    }

    pub fn is_being_taken(&self, key: &Key) -> bool {
        self.cells.get(key).is_some_and(|cell| matches!(cell.phase, Phase::Taking { .. }))
    }

    /// Notes that the entry at `place` has `record`, or will have it.
    pub fn store(&mut self, key: &Key, record: &Record, place: u64) {
        let cell = self.cell(key);
        cell.logged = Some(place);
        if key.is_page() && record.kind == Kind::Tombstone {
            cell.kept_until = cell.last_used;
        }
        self.edit(key, |stored| match stored {
            Some(stored) if stored.head.version > record.version => Some(stored),
            stored => {
                let (floor_us, is_usable) =
                    stored.map_or((0, key.is_page()), |it| (it.floor_us, it.is_usable));
                Some(Stored {
                    head: record.head(),
                    value: Some(record.value.clone()),
                    floor_us,
                    is_usable,
                })
            }
        });
    }

    /// Has `key` held, unless it is at hand. Says whether `waiter` must wait to be told.
    pub fn want(&mut self, key: &Key, wants_value: bool, waiter: Option<Ticket>) -> bool {
        let is_at_hand =
            |stored: &Stored| stored.is_usable && (stored.value.is_some() || !wants_value);
        if self.overlay.read().get(key).is_some_and(is_at_hand) {
            return false;
        }
        let cell = self.cell(key);
        cell.waiting.extend(waiter);
        match &mut cell.phase {
            Phase::Taking { wants_value: wanted } => *wanted |= wants_value,
            Phase::Releasing => {}
            Phase::Idle => {
                (cell.phase, cell.hold) = (Phase::Taking { wants_value }, None);
                self.suspend(key);
                self.to_take.push_back(key.clone());
            }
        }
        true
    }

    /// Holds a key again whose hold has been lost.
    pub fn retake(&mut self, key: &Key) {
        if self.cell(key).phase == Phase::Idle && !key.is_page() {
            self.suspend(key);
            self.want(key, false, None);
        }
    }

    /// The next key to ask a hold for, and whether its value is wanted.
    pub fn next_to_take(&mut self) -> Option<(Key, bool)> {
        let room = if self.bytes < 2 * self.max_bytes { MAX_TAKING } else { 1 };
        loop {
            let (key, start) =
                ((self.taking < room).then(|| self.to_take.pop_front())??, self.start);
            let cell = self.cell(&key);
            if cell.pins > 0 || cell.is_in_log(start) {
                let wants_value = cell.phase == Phase::Taking { wants_value: true };
                self.taking += 1;
                return Some((key, wants_value));
            }
            // Its calls have given up. Under overload, later ones would only wait behind it and give up too.
            (cell.phase, cell.waiting) = (Phase::Idle, Vec::new());
        }
    }

    /// Notes the end of a request for a hold. Returns the calls that have waited for it.
    pub fn taken(&mut self, key: &Key, taken: Option<Taken>) -> Vec<Ticket> {
        let checkpoints = self.checkpoints;
        self.taking -= 1;
        let cell = self.cell(key);
        (cell.phase, cell.taken_after) = (Phase::Idle, checkpoints);
        cell.hold = taken.as_ref().and_then(|taken| taken.hold);
        let waiting = std::mem::take(&mut cell.waiting);
        if let Some(Taken { head, value, floor_us, .. }) = taken {
            let found = Stored { head, value, floor_us, is_usable: true };
            let rank = |stored: &Stored| (stored.head.version, stored.value.is_some());
            let is_in_log = self.cells[key].is_in_log(self.start);
            self.edit(key, |known| {
                match known.filter(|known| is_in_log && rank(known) > rank(&found)) {
                    Some(Stored { head, value, .. }) => Some(Stored { head, value, ..found }),
                    None => Some(found),
                }
            });
        }
        waiting
    }

    pub fn pin(&mut self, key: &Key) {
        self.cell(key).pins += 1;
    }

    pub fn unpin(&mut self, key: &Key) {
        self.cell(key).pins -= 1;
    }

    /// Notes that a call has used `key`. Without a `purpose` it was a plain one.
    pub fn note_use(&mut self, key: &Key, purpose: Option<Purpose>, now: Instant) {
        let (long, brief) = (self.hold_time, self.hold_time / BRIEF_DIVISOR);
        let cell = self.cell(key);
        let Some(purpose) = purpose else {
            return cell.kept_until = cell.kept_until.min(cell.last_used + brief);
        };
        (cell.last_used, cell.kept_until) =
            (now, now + if purpose.is_passing && !key.is_page() { brief } else { long });
        if let Some(reservation) = purpose.reservation {
            cell.pause.take_if(|(pause, _)| *pause == Pause::Reserved(reservation));
        }
    }

    pub fn reserve(&mut self, key: &Key, reservation: u64, now: Instant) {
        self.cell(key).pause = Some((Pause::Reserved(reservation), now + RESERVED_FOR));
    }

    /// Has `key` released soon, and left alone for a moment.
    pub fn free(&mut self, key: &Key, now: Instant) {
        let cell = self.cell(key);
        (cell.pause, cell.kept_until) = (Some((Pause::Freed, now + FREEING_FOR)), now);
        self.due.push(key.clone());
    }

    pub fn is_freed(&self, key: &Key, now: Instant) -> bool {
        self.cells.get(key).is_some_and(|cell| cell.pause(now) == Some(Pause::Freed))
    }

    /// Whether a call must leave `key` alone for now. `claims` says that it writes or reserves the key.
    pub fn is_paused(
        &self,
        key: &Key,
        claims: bool,
        reservation: Option<u64>,
        now: Instant,
    ) -> bool {
        match self.cells.get(key).and_then(|cell| cell.pause(now)) {
            Some(Pause::Reserved(other)) => claims && Some(other) != reservation,
            Some(Pause::Freed) => true,
            None => false,
        }
    }

    /// Whether a plain put is to wait for the release of `key`.
    pub fn is_closing(&self, key: &Key, now: Instant) -> bool {
        let overdue = self
            .cells
            .get(key)
            .filter(|cell| cell.pins == 0)
            .and_then(|cell| now.checked_duration_since(cell.kept_until));
        overdue.is_some_and(|overdue| overdue.as_millis() % 1000 < CLOSING_MS)
    }

    fn is_due(&self, cell: &Cell, now: Instant) -> bool {
        (cell.kept_until <= now || self.bytes > self.max_bytes)
            && (cell.pins, cell.phase) == (0, Phase::Idle)
            && !matches!(cell.pause(now), Some(Pause::Reserved(_)))
    }

    /// Forgets the keys that are neither held nor needed. Says whether a held one is due to go.
    pub fn tidy(&mut self, now: Instant) -> bool {
        let (start, is_full) = (self.start, self.bytes > self.max_bytes);
        let is_void = |key: &Key, cell: &mut Cell| {
            (cell.hold, cell.pins, cell.phase, cell.pause(now)) == (None, 0, Phase::Idle, None)
                && !cell.is_in_log(start)
                && (cell.kept_until <= now || is_full || !key.is_page())
        };
        let void: Vec<_> = self.cells.extract_if(is_void).collect();
        void.iter().for_each(|(key, _)| self.edit(key, |_| None));
        let due =
            self.cells.iter().filter(|(_, cell)| cell.hold.is_some() && self.is_due(cell, now));
        self.due = due.map(|(key, _)| key.clone()).collect();
        self.due.sort_unstable();
        self.has_due()
    }

    pub fn has_due(&self) -> bool {
        !self.due.is_empty()
    }

    /// Call just before a checkpoint is sent.
    pub fn begin_checkpoint(&mut self) {
        self.checkpoints += 1;
    }

    /// Notes a checkpoint that is on a quorum. Returns the keys to release, with the versions that they have.
    ///
    /// That checkpoint has also shown that no other node had taken over when their holds were complete.
    pub fn release_due(&mut self, start: u64, now: Instant) -> Vec<(Key, Hold, Version)> {
        self.start = start;
        let mut candidates = self.due.split_off(self.due.len().saturating_sub(MAX_RELEASING));
        candidates.sort();
        candidates.dedup();
        let may_go = |cell: &Cell| {
            self.is_due(cell, now)
                && cell.taken_after < self.checkpoints
                && (!cell.is_in_log(start) || Bug::ReleaseBeforeCheckpoint.is_planted())
        };
        let release = |key: Key| {
            let (hold, version) =
                (self.cells.get(&key).filter(|it| may_go(it))?.hold?, self.version(&key));
            Some((key, hold, version))
        };
        let due: Vec<_> = candidates.into_iter().filter_map(release).collect();
        for (key, ..) in &due {
            let cell = self.cell(key);
            (cell.phase, cell.hold, cell.logged) = (Phase::Releasing, None, None);
            self.edit(key, |stored| stored.filter(|_| Bug::KeyIsUsedWithoutHold.is_planted()));
        }
        due
    }

    /// Notes the end of a release, even one that has failed. Returns the calls that have waited for it.
    pub fn released(&mut self, key: &Key, now: Instant) -> Vec<Ticket> {
        let cell = self.cell(key);
        cell.phase = Phase::Idle;
        if cell.pause(now) == Some(Pause::Freed) {
            cell.pause = Some((Pause::Freed, now + FREE_FOR));
        }
        std::mem::take(&mut cell.waiting)
    }
}
