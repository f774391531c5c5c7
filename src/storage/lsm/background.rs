//! The two threads that flush and compact the trees.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use lsm_tree::compaction::Leveled;
use lsm_tree::{AbstractTree, AnyTree, SeqNo};
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::trees::{BLOBS_DIR, STALE_SHARE};
use crate::storage::guard::guarded;
use crate::storage::{StorageError, directory};

/// Nobody reads an old snapshot, so every superseded version may go.
const NO_SNAPSHOTS: SeqNo = SeqNo::MAX;
/// Flushes are small, since journals are short, and each merge of them rewrites all of the first
/// level. That level holds the product of these two.
const FLUSHES_PER_MERGE: u8 = 10;
const TABLE_BYTES: u64 = 16 << 20;
/// About the most that one merge of tables writes.
const MERGE_BYTES: u64 = 512 << 20;
/// Flushes wait, and so in the end do writes, while compaction is this far behind.
const MAX_RUNS: usize = 100;
/// Running out of space half-way would cost a reboot, so both threads wait for room.
const ROOM_POLL: Duration = Duration::from_millis(500);

#[derive(Default)]
struct Work {
    /// Stays set until the sealed memtables are on disk.
    flush: bool,
    compact: bool,
    /// Stays set until it is done.
    reclaim: bool,
    /// The flush waits for something that only a person or a rebuild can bring.
    stuck: bool,
    stop: bool,
    flush_failure: Option<StorageError>,
    compaction_failure: Option<StorageError>,
}

struct Shared {
    dir: PathBuf,
    trees: [AnyTree; 2],
    work: Mutex<Work>,
    changed: Condvar,
}

/// Dropping this waits for the threads.
pub struct Background {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
}

impl Background {
    pub fn start(dir: &Path, trees: [AnyTree; 2], flush: bool) -> Result<Background, StorageError> {
        let work = Mutex::new(Work { flush, compact: true, ..Work::default() });
        let shared = Arc::new(Shared { dir: dir.into(), trees, work, changed: Condvar::new() });
        let mut background = Background { shared, threads: Vec::new() };
        for (name, run) in [("flush", Shared::flush as fn(&Shared)), ("compact", Shared::compact)] {
            let shared = background.shared.clone();
            let thread = std::thread::Builder::new().name(name.into()).spawn(move || run(&shared));
            let failed = |error| StorageError::Io(format!("cannot start a thread: {error}"));
            background.threads.push(thread.map_err(failed)?);
        }
        Ok(background)
    }

    /// Flushes the memtables that have just been sealed; then rewrites the trees, if `reclaim`.
    pub fn flush(&self, reclaim: bool) {
        self.shared.change(|work| (work.flush, work.reclaim) = (true, work.reclaim || reclaim));
    }

    pub fn is_stuck(&self) -> bool {
        self.shared.work.lock().stuck
    }

    pub fn has_room(&self, bytes: u64) -> bool {
        self.shared.has_room(bytes)
    }

    /// Whether the last flush is done. With `wait`, it is once this returns, unless it is stuck.
    pub fn is_flushed(&self, wait: bool) -> Result<bool, StorageError> {
        let mut work = self.shared.work.lock();
        let running =
            |work: &mut Work| wait && work.flush && !work.stuck && work.flush_failure.is_none();
        self.shared.changed.wait_while(&mut work, running);
        work.flush_failure.clone().map_or(Ok(!work.flush), Err)
    }

    /// Whether a rewrite is under way; an error if either thread has given up.
    pub fn is_reclaiming(&self) -> Result<bool, StorageError> {
        let work = self.shared.work.lock();
        let failure = work.flush_failure.as_ref().or(work.compaction_failure.as_ref());
        failure.cloned().map_or(Ok(work.reclaim), Err)
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.shared.change(|work| work.stop = true);
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

impl Shared {
    fn change(&self, change: impl FnOnce(&mut Work)) {
        change(&mut self.work.lock());
        self.changed.notify_all();
    }

    fn has_room(&self, bytes: u64) -> bool {
        fs2::available_space(&self.dir).is_ok_and(|free| free > bytes)
    }

    /// Waits until work is `due` and `able` to be done. `false` once it is time to stop.
    fn wait_until(&self, due: fn(&Work) -> bool, able: impl Fn() -> bool) -> bool {
        loop {
            let mut work = self.work.lock();
            self.changed.wait_while(&mut work, |work| !work.stop && !due(work));
            if work.stop || MutexGuard::unlocked(&mut work, &able) {
                return !work.stop;
            }
            self.changed.wait_for(&mut work, ROOM_POLL);
        }
    }

    fn on_each_tree(
        &self,
        job: impl Fn(&AnyTree) -> lsm_tree::Result<()>,
    ) -> Result<(), StorageError> {
        guarded(|| Ok(self.trees.iter().try_for_each(job)?))?;
        // The crate syncs a new file of values, but not its name.
        directory::sync(&self.dir.join(BLOBS_DIR))
    }

    fn flush(&self) {
        let able = || {
            let bytes =
                self.trees.iter().map(AnyTree::version_memtable_size_sum).max().unwrap_or(0);
            let backlog = self.trees.iter().any(|tree| tree.l0_run_count() >= MAX_RUNS);
            let hopeless = || self.work.lock().compaction_failure.is_some() || !self.can_compact();
            let stuck = !self.has_room(bytes) || (backlog && hopeless());
            self.change(|work| work.stuck = stuck);
            !stuck && !backlog
        };
        while self.wait_until(|work| work.flush, able) {
            let flush = |tree: &AnyTree| tree.flush(&tree.get_flush_lock(), NO_SNAPSHOTS).map(drop);
            if let Err(error) = self.on_each_tree(flush) {
                return self.change(|work| work.flush_failure = Some(error));
            }
            self.change(|work| (work.flush, work.compact) = (false, true));
        }
    }

    fn can_compact(&self) -> bool {
        let total = |size: fn(&AnyTree) -> u64| self.trees.iter().map(size).sum::<u64>();
        let relocated = total(AnyTree::stale_blob_bytes) as f32 * (1.0 - STALE_SHARE) / STALE_SHARE;
        // The room for a rewrite was checked when it was asked for.
        let reclaim = self.work.lock().reclaim;
        reclaim || self.has_room(total(AnyTree::disk_space).min(MERGE_BYTES + relocated as u64))
    }

    fn compact(&self) {
        let shape = || self.trees.each_ref().map(|tree| tree.current_version().id());
        while self.wait_until(|work| work.compact, || self.can_compact()) {
            let (before, mut reclaim) = (shape(), false);
            self.change(|work| (work.compact, reclaim) = (false, work.reclaim && !work.flush));
            let compact = |tree: &AnyTree| {
                if !reclaim {
                    let levels = Leveled::default()
                        .with_l0_threshold(FLUSHES_PER_MERGE)
                        .with_table_target_size(TABLE_BYTES);
                    return tree.compact(Arc::new(levels), NO_SNAPSHOTS);
                }
                // The first pass finds which values are dead, and the second drops them.
                tree.major_compact(TABLE_BYTES, NO_SNAPSHOTS)?;
                match tree.stale_blob_bytes() {
                    0 => Ok(()),
                    _ => tree.major_compact(TABLE_BYTES, NO_SNAPSHOTS),
                }
            };
            if let Err(error) = self.on_each_tree(compact) {
                return self.change(|work| work.compaction_failure = Some(error));
            }
            let more = shape() != before;
            self.change(|work| {
                work.compact |= more;
                work.reclaim &= !reclaim;
            });
        }
    }
}
