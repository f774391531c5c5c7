//! The steward's log: a ring of records at one position, all written under one hold.
//!
//! Each place in the log is one instance of Paxos, and the hold is the promise for all of them. An entry
//! takes one place for each of its chunks, and is sent only when the one before it is committed.

use std::cell::Cell;
use std::ops::Range;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use futures_util::stream::{self, StreamExt, TryStreamExt};
use serde::{Deserialize, Serialize};

use crate::actors::dlib::{Deadline, HoldError, Holds};
use crate::protocol::call::Error;
use crate::protocol::planted::Bug;
use crate::protocol::steward::{CallName, Outcome, log_key};
use crate::protocol::{ClusterTime, Hold, Key, Kind, Record, SizeLimits, Version};

/// All records of one position share a block on disk, so there are few.
pub const RING: u64 = 1024;
const CHUNK_BYTES: usize = 512 << 10;
/// A chunk begins with the id of its entry, its index, and the count of the entry's chunks.
const HEADER_BYTES: usize = 12;
const LONGEST_NAME_BYTES: usize = 8;
/// So many chunks are written, or read ahead, at once.
const WINDOW: usize = 16;
const TIMEOUT: Duration = Duration::from_secs(2);
/// The first byte of an entry.
const FORMAT: u8 = 1;

/// Stored as an array, so its fields are frozen.
#[derive(Serialize, Deserialize)]
pub struct Entry {
    pub time: ClusterTime,
    pub changes: Vec<(Key, Record)>,
    pub receipts: Vec<Receipt>,
}

/// Says that a call has taken effect. Stored as an array, so its fields are frozen.
#[derive(Clone, Serialize, Deserialize)]
pub struct Receipt {
    pub name: CallName,
    /// The place of the entry that committed the call.
    pub place: u64,
    /// How long its caller may go on sending it.
    pub life_ms: u32,
    pub outcome: Outcome,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Checkpoint {
    /// Nothing before this place is needed any more.
    pub start: u64,
    /// The chunks before this one have been cleared.
    pub cleared: u64,
    /// Receipts from before this place may have been dropped although their callers never had them.
    pub horizon: u64,
}

/// What the earlier stewards have left.
pub struct Inheritance {
    pub checkpoint: Checkpoint,
    /// Each with its place and size.
    pub entries: Vec<(u64, usize, Entry)>,
    pub end: u64,
}

pub struct Log {
    holds: Rc<Holds>,
    pub hold: Hold,
    checkpoints: Cell<u64>,
}

/// How much of an entry fits in one record.
pub fn chunk_bytes(limits: SizeLimits) -> usize {
    let fits = limits.record_bytes.unwrap_or(usize::MAX);
    fits.saturating_sub(HEADER_BYTES + LONGEST_NAME_BYTES).clamp(1, CHUNK_BYTES)
}

fn key_of(place: u64) -> Key {
    log_key().numbered(place % RING)
}

fn deadline() -> Deadline {
    Deadline::after(TIMEOUT)
}

impl Entry {
    /// The values of its records. `id` tells them from those of any other entry.
    pub fn cut(&self, id: u64, chunk_bytes: usize) -> Vec<Bytes> {
        let values: usize = self.changes.iter().map(|(_, record)| record.value.len() + 128).sum();
        let mut whole = Vec::with_capacity(values + 128 * self.receipts.len());
        whole.push(FORMAT);
        rmp_serde::encode::write(&mut whole, self).expect("a vector takes any entry");
        let count = whole.len().div_ceil(chunk_bytes);
        let chunk = |(index, part): (usize, &[u8])| {
            let mut chunk = Vec::with_capacity(HEADER_BYTES + part.len());
            chunk.put_u64(id);
            chunk.put_u16(index as u16);
            chunk.put_u16(count as u16);
            chunk.put_slice(part);
            chunk.into()
        };
        whole.chunks(chunk_bytes).enumerate().map(chunk).collect()
    }

    fn join(chunks: &[Bytes]) -> Result<Entry, Error> {
        let parts: Vec<_> = chunks.iter().map(|chunk| &chunk[HEADER_BYTES..]).collect();
        match parts.concat().split_first() {
            Some((&FORMAT, rest)) if let Ok(entry) = rmp_serde::from_slice(rest) => Ok(entry),
            _ => Err(Error::Unavailable(
                "an entry of the steward's log cannot be read; a later release may have written it"
                    .into(),
            )),
        }
    }
}

/// The entry's id, the chunk's index, and the count; if `record` is a chunk for `place`.
fn header_of(record: &Record, place: u64) -> Option<(u64, usize, usize)> {
    let mut value = &record.value[..];
    let header = (value.try_get_u64().ok()?, value.try_get_u16().ok()?, value.try_get_u16().ok()?);
    (Some(record.version.step) == place.checked_mul(2)).then_some((
        header.0,
        header.1.into(),
        header.2.into(),
    ))
}

/// The entries that a log has past its checkpoint.
pub struct Tail {
    pub inheritance: Inheritance,
    /// The place and the chunks of the last, which may not be committed, and the version of one of those.
    pub last: Option<(u64, Vec<Bytes>, Version)>,
}

/// `read` gives the newest record of a key on a quorum.
pub async fn read_tail<E: From<Error>>(
    read: impl AsyncFn(Key) -> Result<Record, E>,
) -> Result<Tail, E> {
    let stored = read(log_key()).await?;
    let mut value = &stored.value[..];
    let [start, cleared, horizon] = std::array::from_fn(|_| value.try_get_u64().unwrap_or(0));
    let (mut entries, mut end) = (Vec::new(), start);
    let read = async |place| read(key_of(place)).await.map(|found| (place, found));
    let mut records = pin!(stream::iter(end..end.saturating_add(RING)).map(read).buffered(WINDOW));
    let (mut chunks, mut entry_id, mut last) = (Vec::new(), 0, None);
    while let Some((place, record)) = records.try_next().await? {
        let fits = |&(id, index, _): &_| index == chunks.len() && (index == 0 || id == entry_id);
        let Some((id, _, count)) = header_of(&record, place).filter(fits) else { break };
        entry_id = id;
        chunks.push(record.value);
        if chunks.len() >= count {
            let chunks = std::mem::take(&mut chunks);
            entries.push((end, chunks.iter().map(Bytes::len).sum(), Entry::join(&chunks)?));
            last = Some((end, chunks, record.version));
            end = place + 1;
        }
    }
    let checkpoint = Checkpoint { start, cleared, horizon };
    Ok(Tail { inheritance: Inheritance { checkpoint, entries, end }, last })
}

impl Log {
    /// Deposes every earlier steward, whose ballots are at most `seen`, and finishes their work on the log.
    pub async fn take_over(
        holds: Rc<Holds>,
        seen: Version,
    ) -> Result<(Log, Inheritance), HoldError> {
        let hold = holds.draw(&log_key(), seen, deadline()).await?;
        let Tail { mut inheritance, last } =
            read_tail(async |key| holds.read(&key, hold, deadline()).await).await?;
        let log = Log { holds, hold, checkpoints: Cell::new(0) };
        // Every other entry is committed, since one has followed it. The last may not be, even if a quorum
        // has it: repair may have copied it there, past a slot that has a later steward's entry.
        if let Some((place, chunks, _)) = last.filter(|_| !Bug::LastEntryIsTrusted.is_planted()) {
            log.append(place, chunks).await?;
        }
        // Those places have been used again, by ballots that a clearing would outrank.
        let Inheritance { checkpoint, end, .. } = &mut inheritance;
        checkpoint.cleared = checkpoint.cleared.max(end.saturating_sub(RING));
        // Only one slot may have had it, and the places before it are about to be used again.
        log.checkpoint(inheritance.checkpoint).await?;
        Ok((log, inheritance))
    }

    fn record(&self, step: u64, kind: Kind, value: Bytes) -> Record {
        Record { version: Version { step, ..self.hold.ballot }, kind, expires_at_ms: None, value }
    }

    async fn write_all(
        &self,
        records: impl Iterator<Item = (u64, Record)>,
    ) -> Result<(), HoldError> {
        let write = async |(place, record)| {
            self.holds.write(&key_of(place), record, self.hold, deadline()).await
        };
        stream::iter(records).map(write).buffer_unordered(WINDOW).try_collect().await
    }

    pub async fn append(&self, place: u64, chunks: Vec<Bytes>) -> Result<(), HoldError> {
        let record = |(place, chunk)| (place, self.record(2 * place, Kind::String, chunk));
        self.write_all((place..).zip(chunks).map(record)).await
    }

    /// Frees the space of places that the checkpoint has passed.
    pub async fn clear(&self, places: Range<u64>) -> Result<(), HoldError> {
        let record = |place| (place, self.record(2 * place + 1, Kind::Tombstone, Bytes::new()));
        self.write_all(places.map(record)).await
    }

    pub async fn checkpoint(&self, checkpoint: Checkpoint) -> Result<(), HoldError> {
        self.checkpoints.update(|count| count + 1);
        let Checkpoint { start, cleared, horizon } = checkpoint;
        let value = [start, cleared, horizon].map(u64::to_be_bytes).concat();
        let record = self.record(self.checkpoints.get(), Kind::String, value.into());
        self.holds.write(&log_key(), record, self.hold, deadline()).await
    }

    /// Succeeds only if no other node had taken over when this began.
    pub async fn confirm(&self) -> Result<(), HoldError> {
        self.holds.confirm(&log_key(), self.hold, deadline()).await
    }
}
