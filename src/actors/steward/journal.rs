//! What the steward knows of its log: the batch that gathers, the one that is on its way, and the
//! results that have yet to be written back.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;

use super::cells::Cells;
use super::log::{Checkpoint, Entry, RING, Receipt};
use crate::protocol::planted::Bug;
use crate::protocol::steward::{Answer, CallName};
use crate::protocol::{ClusterTime, Hold, Key, Record};

/// More than a change or a receipt takes in an entry, beside its key and value or its reply.
pub const ITEM_BYTES: usize = 64;
/// The chunks of one transaction, and of a batch before its last transaction.
pub const MAX_CHUNKS: usize = 128;
const BATCH_CHUNKS: usize = 32;
const BATCH_BYTES: usize = 4 << 20;
/// With so much past the checkpoint, calls wait. That bounds a takeover, and leaves room to log it all again.
/// What has been logged again does not count, or a range that is down could stop all others.
const FULL_PLACES: u64 = 320;
const FULL_BYTES: usize = 32 << 20;
/// These places are kept for the first entries of successors.
const SPARE_PLACES: u64 = 64;

#[derive(Default)]
pub struct Batch {
    changes: BTreeMap<Key, Record>,
    receipts: Vec<Receipt>,
    /// Results of earlier entries.
    unconfirmed: Vec<(Key, Record)>,
    /// For the calls that have changed nothing.
    answers: Vec<(CallName, Answer)>,
    bytes: usize,
    /// So many of those are logged again.
    carried_bytes: usize,
    answer_bytes: usize,
    /// It takes an entry, or at least a confirmation, even if it has nothing else.
    must_write: bool,
    pub must_confirm: bool,
}

/// A batch that is on its way.
pub struct Sent {
    pub place: u64,
    end: u64,
    bytes: usize,
    /// Each with the hold that was complete before the entry was sent, if one was.
    results: Vec<(Key, Unwritten)>,
    pub receipts: Vec<Receipt>,
    pub answers: Vec<(CallName, Answer)>,
}

/// A committed result, and the hold under which it may be written back.
pub type Unwritten = (Record, Option<Hold>);

pub struct Journal {
    pub checkpoint: Checkpoint,
    /// The end of what is committed, and the place of the open batch.
    pub end: u64,
    pub next: u64,
    /// The places of the entries past the checkpoint, and the size of what is new in each.
    sizes: VecDeque<(u64, usize)>,
    bytes: usize,
    pub open: Batch,
    sent: Option<Sent>,
    pub unwritten: BTreeMap<Key, Unwritten>,
    pub chunk_bytes: usize,
    /// How many batches have ended.
    pub batches: u64,
}

pub fn size_of_change((key, record): &(Key, Record)) -> usize {
    ITEM_BYTES + key.name().len() + record.value.len()
}

impl Journal {
    pub fn new(checkpoint: Checkpoint, end: u64, chunk_bytes: usize) -> Journal {
        let (sizes, bytes, sent, unwritten) = Default::default();
        // Until this entry is committed, a doubtful one of an earlier steward could take its place.
        let open = Batch { must_write: true, ..Batch::default() };
        Journal {
            checkpoint,
            end,
            next: end,
            sizes,
            bytes,
            open,
            sent,
            unwritten,
            chunk_bytes,
            batches: 0,
        }
    }

    /// Notes an entry that is committed.
    pub fn note(
        &mut self,
        place: u64,
        bytes: usize,
        results: impl IntoIterator<Item = (Key, Unwritten)>,
    ) {
        self.sizes.extend((bytes > 0).then_some((place, bytes)));
        self.bytes += bytes;
        results.into_iter().for_each(|(key, result)| self.leave_unwritten(key, result));
    }

    fn leave_unwritten(&mut self, key: Key, result: Unwritten) {
        let kept = self.unwritten.entry(key).or_insert_with(|| result.clone());
        if kept.0.version <= result.0.version {
            *kept = result;
        }
    }

    /// Takes back results that could neither be written back nor logged again. Their holds count once
    /// the ballot has been confirmed again.
    pub fn keep_unwritten(&mut self, results: Vec<(Key, Record)>) {
        self.open.unconfirmed.extend(results);
    }

    /// Whether a further call may run.
    pub fn has_room(&self) -> bool {
        self.open.bytes < BATCH_BYTES.min(BATCH_CHUNKS * self.chunk_bytes)
            && self.open.answer_bytes < BATCH_BYTES
            && !self.is_full()
    }

    /// Whether calls must wait for the checkpoint to move.
    pub fn is_full(&self) -> bool {
        self.new_places() >= FULL_PLACES || self.bytes >= FULL_BYTES || !self.can_carry(0)
    }

    fn new_places(&self) -> u64 {
        (self.sizes.len() + self.bytes / self.chunk_bytes) as u64
    }

    /// Whether a checkpoint is due, so that calls need not wait for one.
    pub fn is_pressed(&self) -> bool {
        self.new_places() >= FULL_PLACES / 4
            || self.bytes >= FULL_BYTES / 4
            || !self.can_carry(FULL_PLACES as usize / 4 * self.chunk_bytes)
    }

    /// Whether the open batch can take `bytes` more, whatever the calls do.
    pub fn can_carry(&self, bytes: usize) -> bool {
        let places = (self.open.bytes + bytes).div_ceil(self.chunk_bytes) + MAX_CHUNKS;
        self.next + places as u64 + SPARE_PLACES <= self.checkpoint.start + RING
    }

    pub fn add_change(&mut self, change: (Key, Record), cells: &mut Cells) {
        cells.store(&change.0, &change.1, self.next);
        self.open.bytes += size_of_change(&change);
        if Bug::WriteBackBeforeCommit.is_planted() {
            self.leave_unwritten(change.0.clone(), (change.1.clone(), cells.hold(&change.0)));
        }
        if let Some(replaced) = self.open.changes.insert(change.0.clone(), change.1) {
            self.open.bytes -= size_of_change(&(change.0, replaced));
        }
    }

    /// Logs results and receipts of earlier entries again.
    pub fn carry(
        &mut self,
        changes: Vec<(Key, Record)>,
        receipts: Vec<Receipt>,
        cells: &mut Cells,
    ) {
        let before = self.open.bytes;
        changes.into_iter().for_each(|change| self.add_change(change, cells));
        receipts.into_iter().for_each(|receipt| self.add_receipt(receipt));
        self.open.carried_bytes += self.open.bytes.saturating_sub(before);
        self.open.must_write = true;
    }

    pub fn add_receipt(&mut self, receipt: Receipt) {
        self.open.bytes += ITEM_BYTES + receipt.outcome.bytes();
        self.open.receipts.push(receipt);
    }

    /// The call is answered once the ballot is confirmed, and all that it may have seen is committed.
    pub fn add_answer(&mut self, name: CallName, answer: Answer) {
        if let Answer::Done(outcome) = &answer {
            self.open.answer_bytes += outcome.bytes();
        }
        self.open.answers.push((name, answer));
    }

    /// Closes the open batch, if it is its turn. Returns its place and its chunks: none if it only reads.
    pub fn send(
        &mut self,
        time: ClusterTime,
        id: impl FnOnce() -> u64,
        cells: &Cells,
    ) -> Option<(u64, Vec<Bytes>)> {
        let open = &self.open;
        let writes = open.must_write || !open.changes.is_empty() || !open.receipts.is_empty();
        let confirms =
            open.must_confirm || !open.answers.is_empty() || !open.unconfirmed.is_empty();
        if self.sent.is_some() || !(writes || confirms) {
            return None;
        }
        let Batch { changes, receipts, unconfirmed, answers, carried_bytes, .. } =
            std::mem::take(&mut self.open);
        let mut entry = Entry { time, changes: changes.into_iter().collect(), receipts };
        let hidden =
            Bug::ReceiptsAreNotLogged.is_planted().then(|| std::mem::take(&mut entry.receipts));
        let chunks = if writes { entry.cut(id(), self.chunk_bytes) } else { Vec::new() };
        let with_hold = |(key, record)| {
            let hold = cells.hold(&key);
            (key, (record, hold))
        };
        let place = self.next;
        self.next += chunks.len() as u64;
        self.sent = Some(Sent {
            place,
            end: self.next,
            bytes: chunks.iter().map(Bytes::len).sum::<usize>().saturating_sub(carried_bytes),
            results: entry.changes.into_iter().chain(unconfirmed).map(with_hold).collect(),
            receipts: hidden.unwrap_or(entry.receipts),
            answers,
        });
        Some((place, chunks))
    }

    /// Whether the ring has room for all that has been sent.
    pub fn fits(&self) -> bool {
        self.next - self.checkpoint.start <= RING
    }

    /// Notes that the batch on its way is committed, and returns it for its calls to be answered.
    pub fn commit(&mut self) -> Option<Sent> {
        let mut sent = self.sent.take()?;
        self.note(sent.place, sent.bytes, std::mem::take(&mut sent.results));
        (self.end, self.batches) = (sent.end, self.batches + 1);
        Some(sent)
    }

    /// Notes a checkpoint that is on a quorum.
    pub fn pass(&mut self, checkpoint: Checkpoint) {
        self.checkpoint = checkpoint;
        while let Some((_, bytes)) = self.sizes.pop_front_if(|(place, _)| *place < checkpoint.start)
        {
            self.bytes -= bytes;
        }
    }
}
