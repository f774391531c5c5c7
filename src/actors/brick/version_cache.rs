//! The bounded cache of heads. It starts empty and fills on demand.
//!
//! An entry is always exactly what the disk has. A key leaves the cache while a worker writes it,
//! and a read that overlapped a write of its stripe may be stale, so it is not cached.

use lru::LruCache;

use super::queue::Job;
use crate::protocol::{Head, Key, Op};

const STRIPES: usize = 1024;
/// The list and table nodes and the key's allocation, beyond the key's own bytes.
const ENTRY_OVERHEAD_BYTES: usize = size_of::<(Key, Head)>() + 96;

#[derive(Clone, Copy, Default)]
struct Stripe {
    writing: u32,
    finished_writes: u64,
}

pub struct VersionCache {
    heads: LruCache<Key, Head>,
    stripes: Vec<Stripe>,
    bytes: usize,
    max_bytes: usize,
}

impl VersionCache {
    pub fn new(max_bytes: usize) -> Self {
        let stripes = vec![Stripe::default(); STRIPES];
        VersionCache { heads: LruCache::unbounded(), stripes, bytes: 0, max_bytes }
    }

    pub fn get(&mut self, key: &Key) -> Option<Head> {
        self.heads.get(key).copied()
    }

    /// Call when `job` goes to a worker.
    pub fn begin(&mut self, job: &mut Job) {
        match &job.op {
            Op::Write { key, .. } => job.head = self.begin_write(key),
            Op::ReadVal(key) | Op::ReadTs(key) => job.ticket = self.stripe(key).finished_writes,
            Op::Settle { .. } | Op::Scan(_) => {}
        }
    }

    /// Call when `job` has been done.
    pub fn end(&mut self, job: &Job) {
        match (&job.op, job.key().zip(job.head)) {
            (Op::Write { key, .. }, _) => self.end_write(key, job.head),
            (_, Some((key, head))) => self.end_read(key, head, job.ticket),
            (_, None) => {}
        }
    }

    fn stripe(&mut self, key: &Key) -> &mut Stripe {
        &mut self.stripes[key.position() as usize % STRIPES]
    }

    fn begin_write(&mut self, key: &Key) -> Option<Head> {
        self.stripe(key).writing += 1;
        self.heads.pop(key).inspect(|_| self.bytes -= entry_bytes(key))
    }

    fn end_write(&mut self, key: &Key, head: Option<Head>) {
        let stripe = self.stripe(key);
        stripe.writing -= 1;
        stripe.finished_writes += 1;
        if let Some(head) = head {
            self.insert(key, head);
        }
    }

    fn end_read(&mut self, key: &Key, head: Head, ticket: u64) {
        let stripe = self.stripe(key);
        if stripe.writing == 0 && stripe.finished_writes == ticket {
            self.insert(key, head);
        }
    }

    fn insert(&mut self, key: &Key, head: Head) {
        if let Some(cached) = self.heads.get_mut(key) {
            *cached = head;
            return;
        }
        self.heads.put(key.clone(), head);
        self.bytes += entry_bytes(key);
        while self.bytes > self.max_bytes
            && let Some((evicted, _)) = self.heads.pop_lru()
        {
            self.bytes -= entry_bytes(&evicted);
        }
    }
}

fn entry_bytes(key: &Key) -> usize {
    key.name().len() + ENTRY_OVERHEAD_BYTES
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Record;

    fn head(time: u64) -> Head {
        Record::of(time, "v").head()
    }

    #[test]
    fn a_read_that_overlapped_a_write_is_not_cached() {
        let (mut cache, key) = (VersionCache::new(1 << 20), Key::of("k"));
        cache.end_read(&key, head(1), 0);
        assert_eq!(cache.begin_write(&key), Some(head(1)));
        cache.end_read(&key, head(1), 0);
        assert_eq!(cache.get(&key), None, "while the write runs");
        cache.end_write(&key, Some(head(2)));
        cache.end_read(&key, head(1), 0);
        assert_eq!(cache.get(&key), Some(head(2)), "after it");
    }

    #[test]
    fn the_least_recently_used_keys_make_room() {
        let mut cache = VersionCache::new(10 * entry_bytes(&Key::of("000")));
        for number in 0..1000 {
            cache.end_read(&Key::of(&format!("{number:03}")), head(1), 0);
            assert!(cache.get(&Key::of("000")).is_some());
        }
        assert_eq!(cache.heads.len(), 10);
    }
}
