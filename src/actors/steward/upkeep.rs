//! What follows a commit, off the path of its replies: write-back, checkpoint, release.
//!
//! A result that cannot be written back, and a receipt that is still needed, are logged again. So the
//! checkpoint waits for no key range and no caller. It does wait for room on the log's disks.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{FutureExt, LocalBoxFuture, join, ready};
use futures_util::stream::{self, StreamExt};
use tokio::time::Instant;

use super::cells::Cells;
use super::journal::{ITEM_BYTES, Journal, Unwritten, size_of_change};
use super::log::{Checkpoint, Log};
use super::receipts::Receipts;
use super::tools::Tools;
use crate::actors::dlib::{Deadline, HoldError};
use crate::protocol::Key;
use crate::protocol::planted::Bug;
use crate::protocol::steward::log_key;

/// A busy key is written back once in this time.
const PERIOD: Duration = Duration::from_millis(150);
/// The same while calls wait for that.
const URGENT_PERIOD: Duration = Duration::from_millis(5);
/// How soon a write-back that has failed is tried again, if nothing else is to do.
const RETRY: Duration = Duration::from_millis(250);
const TIMEOUT: Duration = Duration::from_millis(500);
/// So many write-backs are on their way at once, or fewer if they are large or the put queues short.
const WINDOW: usize = 256;
const WINDOW_BYTES: usize = 8 << 20;
/// A full disk takes so much more of the log, out of the room that it keeps for deletes.
const CARRIED_ON_A_FULL_DISK_BYTES: usize = 32 << 10;

pub enum Step {
    WroteBack(Vec<Failed>),
    Checkpointed(Result<Checkpoint, HoldError>),
    Released(Vec<Key>),
}

/// A result that is not on a quorum.
pub struct Failed {
    key: Key,
    result: Unwritten,
    /// It had no hold, or one that is lost.
    needs_hold: bool,
}

pub type Task = LocalBoxFuture<'static, Step>;

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Resting,
    Busy,
    /// It waits for the entry at this place.
    Carrying(u64),
    /// It has given up this round, and waits until so many batches have ended.
    Confirming(u64),
}

pub struct Upkeep {
    tools: Rc<Tools>,
    log: Rc<Log>,
    phase: Phase,
    /// The log's end when this round began, which is where the checkpoint goes.
    goal: u64,
    began: Instant,
    has_failed: bool,
    /// How much the last round had to log again. The more, the later the next.
    carried_bytes: usize,
    /// A call has been committed since then, or a key is due to be released.
    pub has_news: bool,
    /// All before this place is on the keys' own slots.
    pub written_to: u64,
}

impl Upkeep {
    pub fn new(tools: Rc<Tools>, log: Rc<Log>) -> Upkeep {
        let (phase, began) = (Phase::Resting, Instant::now());
        Upkeep {
            tools,
            log,
            phase,
            goal: 0,
            began,
            has_failed: false,
            carried_bytes: 0,
            has_news: true,
            written_to: 0,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.phase == Phase::Resting && !self.has_news && !self.has_failed
    }

    /// The next task, if one is due. If calls wait for it, it `is_urgent`.
    pub fn advance(
        &mut self,
        journal: &mut Journal,
        cells: &mut Cells,
        receipts: &Receipts,
        is_urgent: bool,
    ) -> Option<Task> {
        match self.phase {
            Phase::Carrying(place) if journal.end > place => {
                Some(self.checkpoint(journal, cells, receipts))
            }
            Phase::Confirming(batches) if journal.batches < batches => {
                journal.open.must_confirm = true;
                None
            }
            // A checkpoint that stays in its place still lets the keys go that are not in the log.
            Phase::Confirming(_) if cells.has_due() => {
                self.goal = journal.checkpoint.start;
                Some(self.checkpoint(journal, cells, receipts))
            }
            Phase::Confirming(_) => {
                self.phase = Phase::Resting;
                None
            }
            Phase::Resting if self.is_due(journal, cells, is_urgent) => {
                (self.phase, self.goal, self.began) = (Phase::Busy, journal.end, Instant::now());
                self.has_news = false;
                Some(
                    write_back(self.tools.clone(), std::mem::take(&mut journal.unwritten))
                        .boxed_local(),
                )
            }
            _ => None,
        }
    }

    fn is_due(&self, journal: &Journal, cells: &Cells, is_urgent: bool) -> bool {
        let rested = self.began.elapsed();
        if journal.is_pressed() && (!self.has_failed || rested >= PERIOD) {
            return true;
        }
        let pause = match self.has_news {
            true if is_urgent => URGENT_PERIOD,
            true => PERIOD,
            false if self.has_failed => RETRY,
            false => return false,
        };
        // A key that is about to be held would only be logged again.
        rested >= pause.max(Tools::time_to_move(self.carried_bytes))
            && (rested >= TIMEOUT || !journal.unwritten.keys().any(|key| cells.is_being_taken(key)))
    }

    /// Logs again what the checkpoint must not lose.
    pub fn carry(
        &mut self,
        failed: Vec<Failed>,
        journal: &mut Journal,
        cells: &mut Cells,
        receipts: &mut Receipts,
    ) -> Option<Task> {
        self.has_failed = !failed.is_empty();
        if !self.has_failed {
            self.written_to = self.goal;
        }
        let mut changes = Vec::new();
        for Failed { key, result: (record, hold), needs_hold } in failed {
            // The key may have got a good hold since.
            if needs_hold && cells.hold(&key) == hold {
                cells.retake(&key);
            }
            // A newer result is in a later entry, or on a quorum.
            if cells.version(&key) == record.version && !Bug::CheckpointSkipsUnwritten.is_planted()
            {
                changes.push((key, record));
            }
        }
        let needed = receipts.needed_past(self.goal, Instant::now());
        self.carried_bytes = 0;
        if !self.has_failed && needed.is_empty() {
            return Some(self.checkpoint(journal, cells, receipts));
        }
        let of_receipts = needed.iter().map(|receipt| ITEM_BYTES + receipt.outcome.bytes());
        self.carried_bytes = changes.iter().map(size_of_change).chain(of_receipts).sum();
        // An entry that its slots refuse ends the term, so that is risked only once calls wait for it.
        let is_worth_it = self.carried_bytes <= CARRIED_ON_A_FULL_DISK_BYTES
            || journal.is_full()
            || self.tools.check_room(&log_key()).is_ok();
        if is_worth_it && journal.can_carry(self.carried_bytes) {
            journal.carry(changes, needed, cells);
            self.phase = Phase::Carrying(journal.next);
        } else {
            journal.keep_unwritten(changes);
            (self.phase, self.has_failed) = (Phase::Confirming(journal.batches + 2), true);
        }
        None
    }

    fn checkpoint(&mut self, journal: &Journal, cells: &mut Cells, receipts: &Receipts) -> Task {
        self.phase = Phase::Busy;
        cells.begin_checkpoint();
        let checkpoint =
            Checkpoint { start: self.goal, horizon: receipts.horizon, ..journal.checkpoint };
        let log = self.log.clone();
        async move { Step::Checkpointed(log.checkpoint(checkpoint).await.map(|()| checkpoint)) }
            .boxed_local()
    }

    /// Releases the keys that have gone quiet, and clears the places that `checkpoint` has passed.
    pub fn release(
        &mut self,
        checkpoint: Checkpoint,
        journal: &mut Journal,
        cells: &mut Cells,
    ) -> Task {
        journal.pass(Checkpoint { cleared: checkpoint.start, ..checkpoint });
        let due = cells.release_due(checkpoint.start, Instant::now());
        self.has_news |= cells.has_due();
        let (tools, log) = (self.tools.clone(), self.log.clone());
        self.phase = Phase::Resting;
        // A hold that stays is taken over again when it is met. A place that stays is used again.
        let task = async move {
            let release = async |(key, hold, needed)| {
                if tools.has_quorum(&key) {
                    let _ = tools.holds.release(&key, hold, needed, Deadline::after(TIMEOUT)).await;
                }
                key
            };
            let window = WINDOW.min(tools.background_puts);
            let released = stream::iter(due).map(release).buffer_unordered(window).collect();
            Step::Released(join(released, log.clear(checkpoint.cleared..checkpoint.start)).await.0)
        };
        task.boxed_local()
    }
}

async fn write_back(tools: Rc<Tools>, results: BTreeMap<Key, Unwritten>) -> Step {
    let largest = results.values().map(|(record, _)| record.value.len()).max().unwrap_or(0);
    let write = async |(key, (record, hold)): (Key, Unwritten)| {
        let deadline = Deadline::after(TIMEOUT + Tools::time_to_move(record.value.len()));
        let needs_hold = match hold {
            None if !key.is_page() => true,
            _ if !tools.has_quorum(&key) => false,
            None => {
                tools.holds.write_page(&key, record.clone(), deadline).await.err().map(|_| false)?
            }
            Some(hold) => {
                let failure =
                    tools.holds.write(&key, record.clone(), hold, deadline).await.err()?;
                matches!(failure, HoldError::Lost(_))
            }
        };
        Some(Failed { key, result: (record, hold), needs_hold })
    };
    let window = (WINDOW_BYTES / largest.max(1)).clamp(1, WINDOW.min(tools.background_puts));
    let written = stream::iter(results).map(write).buffer_unordered(window);
    Step::WroteBack(written.filter_map(ready).collect().await)
}
