//! The bounded caches of versions and of small values. They start empty and fill on demand.
//!
//! An entry is always exactly what the disk has. A key leaves the caches while a worker writes it,
//! and a read that overlapped a write of its stripe may be stale, so it is not cached.
//! The record of a held key is never here, so a hit needs no look at the hold.
//! A put's value pushes none out but its key's earlier one, since most keys are read from another slot.

use bytes::Bytes;
use lru::LruCache;

use super::job::Job;
use crate::protocol::planted::Bug;
use crate::protocol::{Head, Key, KeyPart, Op, Record, Reply};

const STRIPES: usize = 1024;
const MAX_VALUE_BYTES: usize = 32 << 10;
/// The list and table nodes and the allocations, beyond the bytes of the key and the value.
const ENTRY_OVERHEAD_BYTES: usize = size_of::<(Key, Record)>() + 96;

/// Forgets the least recently used entries to stay within a size.
struct SizedLru<T> {
    entries: LruCache<Key, T>,
    value_bytes: fn(&T) -> usize,
    bytes: usize,
    max_bytes: usize,
}

impl<T> SizedLru<T> {
    fn new(max_bytes: usize, value_bytes: fn(&T) -> usize) -> Self {
        SizedLru { entries: LruCache::unbounded(), value_bytes, bytes: 0, max_bytes }
    }

    fn size(&self, key: &Key, entry: &T) -> usize {
        key.name().len() + (self.value_bytes)(entry) + ENTRY_OVERHEAD_BYTES
    }

    fn has_room(&self, key: &Key, entry: &T) -> bool {
        self.bytes + self.size(key, entry) <= self.max_bytes
    }

    fn remove(&mut self, key: &Key) -> Option<T> {
        self.entries.pop(key).inspect(|entry| self.bytes -= self.size(key, entry))
    }

    fn insert(&mut self, key: &Key, entry: T) {
        self.bytes += self.size(key, &entry);
        if let Some(replaced) = self.entries.put(key.clone(), entry) {
            self.bytes -= self.size(key, &replaced);
        }
        while self.bytes > self.max_bytes
            && let Some((key, entry)) = self.entries.pop_lru()
        {
            self.bytes -= self.size(&key, &entry);
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Stripe {
    writing: u32,
    finished_writes: u64,
}

pub struct Cache {
    heads: SizedLru<Head>,
    records: SizedLru<Record>,
    stripes: Vec<Stripe>,
}

impl Cache {
    pub fn new(version_bytes: usize, value_bytes: usize) -> Self {
        Cache {
            heads: SizedLru::new(version_bytes, |_| 0),
            records: SizedLru::new(value_bytes, |record| record.value.len()),
            stripes: vec![Stripe::default(); STRIPES],
        }
    }

    pub fn head(&mut self, key: &Key) -> Option<Head> {
        self.heads.entries.get(key).copied()
    }

    pub fn record(&mut self, key: &Key) -> Option<Record> {
        self.records.entries.get(key).cloned().or_else(|| {
            let empty = self.head(key).filter(|head| head.value_bytes == 0)?;
            Some(empty.with_value(Bytes::new()))
        })
    }

    /// Call when `job` goes to a worker.
    pub fn begin(&mut self, job: &mut Job) {
        let mut part = |key: &Key, part| self.record(&key.with(part));
        job.parts = match &job.op {
            Op::Prepare { key, .. } => {
                Some([part(key, KeyPart::Record), None, part(key, KeyPart::Accepted)].into())
            }
            Op::Accept { key, .. } => Some([None, part(key, KeyPart::Promise), None].into()),
            _ => None,
        };
        match (&job.op, job.op.changes()) {
            (op, Some(key)) => {
                (job.head, job.was_cached) = self.begin_write(key);
                if matches!(op, Op::Hold { .. } | Op::WriteBack { .. }) || key.is(KeyPart::Hold) {
                    self.forget(&key.hold());
                }
            }
            (Op::ReadVal(key) | Op::ReadTs(key), _) => {
                job.ticket = self.stripe(key).finished_writes
            }
            _ => {}
        }
    }

    /// Call when `job` has been done.
    pub fn end(&mut self, job: &Job, reply: &Reply) {
        match (&job.op, reply) {
            (op, _)
                if let Some(key) =
                    op.changes().filter(|key| job.is_held || key.is(KeyPart::Hold)) =>
            {
                self.end_write(key, None, None)
            }
            (Op::Hold { key, .. } | Op::WriteBack { key, .. }, _) => {
                self.end_write(key, None, None)
            }
            (Op::Write { key, record, .. } | Op::Mend { key, record }, _) => {
                // The next update will ask every slot for a result.
                let is_wanted = job.was_cached
                    || !record.version.is_of_put()
                    || self.records.has_room(key, record);
                self.end_write(key, job.head, is_wanted.then_some(record))
            }
            (Op::Accept { key, record, .. }, _) => self.end_write(key, job.head, Some(record)),
            (Op::Purge { key, .. } | Op::Prepare { key, .. }, _) => {
                self.end_write(key, job.head, None)
            }
            (Op::ReadTs(key), Reply::Head(head)) => self.end_read(key, *head, None, job.ticket),
            (Op::ReadVal(key), Reply::Record(record)) => {
                self.end_read(key, record.head(), Some(&record.value), job.ticket);
            }
            _ => {}
        }
    }

    /// Call when `key` has been changed in a range that no job can touch.
    pub fn forget(&mut self, key: &Key) {
        self.records.remove(key);
        self.heads.remove(key);
        if key.is(KeyPart::Hold) {
            self.forget(&key.with(KeyPart::Record));
        }
    }

    fn stripe(&mut self, key: &Key) -> &mut Stripe {
        &mut self.stripes[key.position() as usize % STRIPES]
    }

    /// The key's head, if that was cached; and whether its value was.
    fn begin_write(&mut self, key: &Key) -> (Option<Head>, bool) {
        self.stripe(key).writing += 1;
        let record =
            if Bug::CacheKeepsOldValue.is_planted() { None } else { self.records.remove(key) };
        (self.heads.remove(key).or(record.as_ref().map(Record::head)), record.is_some())
    }

    /// `head` is what the disk has now, which need not be what was `written`.
    fn end_write(&mut self, key: &Key, head: Option<Head>, written: Option<&Record>) {
        let stripe = self.stripe(key);
        stripe.writing -= 1;
        stripe.finished_writes += 1;
        if let Some(head) = head {
            let stored = written.filter(|written| written.version == head.version);
            self.insert(key, head, stored.map(|stored| &stored.value), Bytes::clone);
        }
    }

    fn end_read(&mut self, key: &Key, head: Head, value: Option<&Bytes>, ticket: u64) {
        let stripe = self.stripe(key);
        if (stripe.writing == 0 && stripe.finished_writes == ticket)
            || Bug::CacheTakesRacingRead.is_planted()
        {
            // A copy, since the value may be a slice that keeps a larger buffer alive.
            self.insert(key, head, value, |value| Bytes::copy_from_slice(value));
        }
    }

    fn insert(&mut self, key: &Key, head: Head, value: Option<&Bytes>, keep: fn(&Bytes) -> Bytes) {
        self.heads.insert(key, head);
        if let Some(value) = value.filter(|value| (1..=MAX_VALUE_BYTES).contains(&value.len())) {
            self.records.insert(key, head.with_value(keep(value)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(cache: &mut Cache, key: &Key, record: &Record) {
        cache.end_read(key, record.head(), Some(&record.value), 0);
    }

    #[test]
    fn a_read_that_overlapped_a_write_is_not_cached() {
        let (mut cache, key) = (Cache::new(1 << 20, 1 << 20), Key::of("k"));
        let (old, new) = (Record::of(1, "old"), Record::of(2, "new"));
        read(&mut cache, &key, &old);
        assert_eq!(cache.begin_write(&key), (Some(old.head()), true));
        read(&mut cache, &key, &old);
        assert_eq!((cache.head(&key), cache.record(&key)), (None, None), "while the write runs");
        cache.end_write(&key, Some(new.head()), Some(&new));
        read(&mut cache, &key, &old);
        assert_eq!((cache.head(&key), cache.record(&key)), (Some(new.head()), Some(new)));
    }

    #[test]
    fn the_value_of_a_write_that_lost_is_not_cached() {
        let (mut cache, key) = (Cache::new(1 << 20, 1 << 20), Key::of("k"));
        cache.begin_write(&key);
        cache.end_write(&key, Some(Record::of(2, "won").head()), Some(&Record::of(1, "lost")));
        assert_eq!(cache.record(&key), None);
    }

    #[test]
    fn the_least_recently_used_keys_make_room() {
        let mut cache = Cache::new(10 * (3 + ENTRY_OVERHEAD_BYTES), 5 * (4 + ENTRY_OVERHEAD_BYTES));
        for number in 0..1000 {
            read(&mut cache, &Key::of(&format!("{number:03}")), &Record::of(1, "v"));
            assert!(cache.head(&Key::of("000")).is_some());
        }
        assert_eq!((cache.heads.entries.len(), cache.records.entries.len()), (10, 5));
    }
}
