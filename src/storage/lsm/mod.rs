//! The default engine: two LSM trees behind one short [`journal`].
//!
//! Each record is stored whole in `records`, whose large values live in blob files, and its head
//! again in the small `heads`. Version lookups and scans thus never read a value.
//!
//! The trees are fjall's, but the journal is not: fjall's is replayed 64 MB at a time, which takes
//! over a second on a busy host, and it can lose a part without a word.

mod background;
mod journal;
mod sealing;
mod trees;

use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use lsm_tree::{AbstractTree, Guard};
use parking_lot::Mutex;

use self::background::Background;
use self::journal::Journal;
use self::sealing::{JOURNAL_BYTES, Sealing, percent_full};
use self::trees::{LATEST, Trees, flushed_totals};
use super::disk::{Engine, lost_writes};
use super::{Change, StorageError, Totals, Visitor, codec};
use crate::protocol::{BrickId, Head, Key, KeyPart, Kind, Position, Record};

const RESERVED_BYTES: u64 = 4 << 20;
/// While the disk is too full for a flush, deletes may grow a journal this far.
const MAX_PERCENT_FULL: u64 = 800;
/// Under steady writes, less garbage than this is left to compaction.
const BUSY_GARBAGE_BYTES: u64 = 512 << 20;
/// Less garbage than this is not worth rewriting the trees for.
const LEAST_GARBAGE_BYTES: u64 = 256 << 10;
/// About what the trees spend on a record, beside its key and value.
const RECORD_OVERHEAD_BYTES: u64 = 160;
const COMMIT_TIMEOUT: std::time::Duration = std::time::Duration::from_millis(50);
const STRIPES: usize = 4096;

struct Writer {
    /// The one being written comes first.
    journals: [Journal; 2],
    entries: usize,
    sealing: Sealing,
    totals: Totals,
    /// The size of what was deleted since the trees were last rewritten.
    deleted_bytes: u64,
    /// The commit counts at the last call of `tidy`, and at the last rewrite.
    tidied_at: u64,
    reclaimed_at: u64,
    /// The garbage that the last rewrite left; `None` until that has been measured.
    residue_bytes: Option<u64>,
}

pub struct LsmEngine {
    trees: Trees,
    writer: Mutex<Writer>,
    /// Other threads can see half a commit. Where this is set, `heads` may trail `records`.
    committing: Vec<AtomicBool>,
    background: Background,
}

impl LsmEngine {
    /// Replays what the trees lack. There must be `least_commits` in all, without a gap.
    pub fn open(
        dir: &Path,
        brick: BrickId,
        fresh: bool,
        least_commits: u64,
        cache_bytes: u64,
    ) -> Result<(LsmEngine, Totals), StorageError> {
        let mut journals = [Journal::open(dir, 0, fresh)?, Journal::open(dir, 1, fresh)?];
        journals.iter().for_each(|journal| journal.reserve(RESERVED_BYTES));
        let trees = Trees::open(dir, fresh, cache_bytes)?;
        let flushed = [flushed_totals(&trees.records)?, flushed_totals(&trees.heads)?];
        let mut totals = std::cmp::min_by_key(flushed[0], flushed[1], |totals| totals.commits);
        let mut firsts = [journals[0].first_commit()?, journals[1].first_commit()?];
        if firsts[0] < firsts[1] {
            journals.swap(0, 1);
            firsts.swap(0, 1);
        }
        let replay = |journal: &mut Journal, totals: &mut Totals| {
            // A killed process may have left frames that were never synced.
            journal.sync()?;
            let mut count = 0;
            journal.read(|next, entries| {
                if next.commits > totals.commits + 1 {
                    return Err(lost_writes(totals.commits, next.commits));
                } else if next.commits > totals.commits {
                    *totals = next;
                    let lack = flushed.map(|tree| tree.commits < next.commits);
                    count += trees.apply(next.commits, entries, lack)?;
                }
                Ok(true)
            })?;
            Ok::<_, StorageError>(count)
        };
        let has_sealed = firsts[0] > Some(totals.commits + 1);
        if has_sealed {
            replay(&mut journals[1], &mut totals)?;
            trees.seal(&totals);
        }
        let entries = replay(&mut journals[0], &mut totals)?;
        let least = least_commits.max(flushed[0].commits).max(flushed[1].commits);
        if totals.commits < least {
            return Err(lost_writes(totals.commits, least));
        } else if entries == 0 {
            journals[0].start_over(2 * JOURNAL_BYTES)?;
        }
        let writer = Writer {
            journals,
            entries,
            sealing: Sealing::new(brick),
            totals,
            deleted_bytes: 0,
            tidied_at: 0,
            reclaimed_at: 0,
            residue_bytes: Some(0),
        };
        let engine = LsmEngine {
            background: Background::start(dir, trees.both().map(Clone::clone), has_sealed)?,
            trees,
            writer: Mutex::new(writer),
            committing: (0..STRIPES).map(|_| AtomicBool::new(false)).collect(),
        };
        Ok((engine, totals))
    }

    fn committing(&self, key: &Key) -> &AtomicBool {
        &self.committing[key.position() as usize % STRIPES]
    }

    /// Turns to the other journal, whose commits must have been flushed.
    fn turn(&self, writer: &mut Writer, reclaim: bool) -> Result<(), StorageError> {
        if writer.entries > 0 {
            writer.journals[1].start_over(2 * JOURNAL_BYTES)?;
            writer.journals.swap(0, 1);
            writer.entries = 0;
            writer.sealing.draw();
            self.trees.seal(&writer.totals);
        }
        self.background.flush(reclaim);
        Ok(())
    }
}

impl Engine for LsmEngine {
    fn get(&self, key: &Key) -> Result<Record, StorageError> {
        let key = codec::encode_key(key);
        match self.trees.records.get(&key, LATEST)? {
            Some(sealed) => codec::decode_record(&key, Bytes::from_owner(sealed)),
            None => Ok(Record::ABSENT),
        }
    }

    fn head(&self, key: &Key) -> Result<Head, StorageError> {
        let trailing = self.committing(key).load(Ordering::SeqCst);
        let tree = if trailing { &self.trees.records } else { &self.trees.heads };
        let key = codec::encode_key(key);
        tree.get(&key, LATEST)?.map_or(Ok(Head::ABSENT), |sealed| codec::decode_head(&key, &sealed))
    }

    fn scan(
        &self,
        range: RangeInclusive<Position>,
        visit: Visitor<'_>,
    ) -> Result<(), StorageError> {
        use std::ops::Bound::{Excluded, Included, Unbounded};
        // Without an end, a scan would wade through whatever has been removed beyond its range.
        let end =
            range.end().checked_add(1).map(codec::encode_position).map_or(Unbounded, Excluded);
        let bounds = (Included(codec::encode_position(*range.start())), end);
        for entry in self.trees.heads.range(bounds, LATEST, None) {
            let (key, sealed) = entry.into_inner()?;
            if visit(codec::decode_key(&key)?, codec::decode_head(&key, &sealed)?).is_break() {
                break;
            }
        }
        Ok(())
    }

    fn commit(&self, changes: &[Change], totals: &Totals) -> Result<(), StorageError> {
        let writer = &mut *self.writer.lock();
        let percent = percent_full(writer.journals[0].bytes, writer.entries);
        if percent >= writer.sealing.at_percent && self.background.is_flushed(percent >= 200)? {
            self.turn(writer, false)?;
        } else if percent >= MAX_PERCENT_FULL {
            return Err(StorageError::Io("the journal is full, and cannot be flushed".into()));
        }
        let size = |c: &Change| codec::ENTRY_BYTES + c.key.name().len() + c.record.value.len();
        let mut frame = Journal::frame(totals, changes.iter().map(size).sum());
        for change @ Change { key, record, replaces } in changes {
            let key = codec::encode_key(key);
            match change.removes() {
                true => codec::put_entry(&mut frame, (&key, &[])),
                false => codec::put_record_entry(&mut frame, &key, record),
            }
            if record.kind == Kind::Tombstone
                && (change.key.is(KeyPart::Record) || change.removes())
            {
                writer.deleted_bytes += u64::from(replaces.value_bytes);
                writer.deleted_bytes += u64::from(change.removes()) * RECORD_OVERHEAD_BYTES;
            }
        }
        let entries = writer.journals[0].append(&mut frame)?;
        let mark =
            |on| changes.iter().for_each(|c| self.committing(&c.key).store(on, Ordering::SeqCst));
        mark(true);
        writer.entries += self.trees.apply(totals.commits, entries, [true; 2])?;
        mark(false);
        writer.totals = *totals;
        Ok(())
    }

    fn room(&self, free_bytes: u64) -> u64 {
        if self.background.is_stuck() { 0 } else { free_bytes }
    }

    /// Compaction alone frees space only as new writes push it on, and one live value can pin a file
    /// of dead ones. So the trees are rewritten when they are far larger than their content.
    fn tidy(&self) -> Result<(), StorageError> {
        let (false, Some(mut writer)) =
            (self.background.is_reclaiming()?, self.writer.try_lock_for(COMMIT_TIMEOUT))
        else {
            return Ok(());
        };
        let writer = &mut *writer;
        let Totals { commits, records, bytes, .. } = writer.totals;
        let content = bytes + records * RECORD_OVERHEAD_BYTES;
        let on_disk: u64 = self.trees.both().map(AbstractTree::disk_space).iter().sum();
        let excess = on_disk.saturating_sub(content);
        let excess = excess.saturating_sub(*writer.residue_bytes.get_or_insert(excess));
        let idle = std::mem::replace(&mut writer.tidied_at, commits) == commits;
        let counts = if idle {
            writer.reclaimed_at != commits
        } else {
            excess >= BUSY_GARBAGE_BYTES.max(content)
        };
        let garbage = writer.deleted_bytes.max(if counts { excess } else { 0 });
        if garbage >= LEAST_GARBAGE_BYTES.max(content / 2)
            && self.background.has_room(content)
            && self.background.is_flushed(false)?
        {
            (writer.deleted_bytes, writer.reclaimed_at, writer.residue_bytes) = (0, commits, None);
            self.turn(writer, true)?;
        }
        Ok(())
    }

    #[cfg(test)]
    fn corrupt(&self, key: &Key) {
        let key = codec::encode_key(key);
        let mut sealed = self.trees.records.get(&key, LATEST).unwrap().unwrap().to_vec();
        sealed[5] ^= 1;
        self.trees.records.insert(key, sealed, self.writer.lock().totals.commits);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replicas_that_get_the_same_writes_flush_at_different_ones() {
        let record = Record::of(1, &"v".repeat(128 << 10));
        let firsts = [1, 2, 3].map(|brick| {
            let dir = tempfile::tempdir().unwrap();
            let (engine, mut totals) =
                LsmEngine::open(dir.path(), BrickId(brick), true, 0, 1 << 20).unwrap();
            (1..=130).find(|&count| {
                let (key, record) = (Key::of(&count.to_string()), record.clone());
                let changes = [Change { key, record, replaces: Head::ABSENT }];
                totals = totals.after(&changes);
                engine.commit(&changes, &totals).unwrap();
                engine.writer.lock().entries < count
            })
        });
        let [a, b, c] = firsts.map(|first| first.expect("a full journal is sealed"));
        assert!(a != b && b != c && a != c, "{firsts:?}");
    }
}
