//! The engine's sizes, which follow from those of its disk and its cache.

/// A longer journal would slow a restart, which replays two.
const MAX_JOURNAL_BYTES: u64 = 8 << 20;
const MIN_JOURNAL_BYTES: u64 = 64 << 10;
const MIN_CACHE_BYTES: u64 = 1 << 20;
/// With this, journals, reserve and margin together take 6% of a small disk.
const JOURNALS_PER_DISK: u64 = 160;

#[derive(Clone, Copy, Debug)]
pub struct Sizes {
    /// The size of a full memtable.
    pub journal: u64,
    /// Memory for the tables' indexes and filters.
    pub cache: u64,
}

impl Sizes {
    pub fn new(disk_bytes: u64, cache_bytes: u64) -> Sizes {
        let cache = cache_bytes.max(MIN_CACHE_BYTES);
        // Some file systems do not tell their size.
        let by_disk = if disk_bytes == 0 { u64::MAX } else { disk_bytes / JOURNALS_PER_DISK };
        Sizes { journal: by_disk.min(cache / 4).clamp(MIN_JOURNAL_BYTES, MAX_JOURNAL_BYTES), cache }
    }

    /// The end of a journal that new data may not use, so that some deletes need no other room.
    pub fn for_deletes(self) -> u64 {
        self.journal / 4
    }

    /// The disk space that each of the two journals holds on to.
    pub fn journal_file(self) -> u64 {
        self.journal + self.for_deletes()
    }

    /// The size of a table, and about the most that one step of cleaning writes.
    pub fn table(self) -> u64 {
        self.journal / 2
    }

    /// The size of a value file. A large store has larger ones, since the catalog lists them all.
    pub fn value_file(self, live_bytes: u64) -> u64 {
        (live_bytes / 256).clamp(self.table(), 8 * self.journal)
    }

    /// Enough to flush both memtables and then clean, on a disk with no other room.
    pub fn reserve(self) -> u64 {
        7 * self.table()
    }

    /// Kept free for the half-merged tables of a merge.
    pub fn margin(self) -> u64 {
        7 * self.table()
    }
}
