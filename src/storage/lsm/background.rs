//! The two threads that flush and compact the trees.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::JoinHandle;

use lsm_tree::compaction::Leveled;
use lsm_tree::{AbstractTree, AnyTree, SeqNo};
use parking_lot::{Condvar, Mutex};

use crate::storage::StorageError;

/// Nobody reads an old snapshot, so every superseded version may go.
const NO_SNAPSHOTS: SeqNo = SeqNo::MAX;
const TABLE_BYTES: u64 = 64 << 20;
/// Flushes wait, and so in the end do writes, while compaction is this far behind.
const MAX_RUNS: usize = 100;

#[derive(Default)]
struct Work {
    /// Stays set until the sealed memtables are on disk.
    flush: bool,
    compact: bool,
    /// Stays set until it is done.
    reclaim: bool,
    stop: bool,
    flush_failure: Option<StorageError>,
    compaction_failure: Option<StorageError>,
}

struct Shared {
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
    pub fn start(trees: [AnyTree; 2], flush: bool) -> Result<Background, StorageError> {
        let work = Mutex::new(Work { flush, compact: true, ..Work::default() });
        let shared = Arc::new(Shared { trees, work, changed: Condvar::new() });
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

    /// Whether the last flush is done. With `wait`, it is once this returns.
    pub fn is_flushed(&self, wait: bool) -> Result<bool, StorageError> {
        let mut work = self.shared.work.lock();
        let running = |work: &mut Work| wait && work.flush && work.flush_failure.is_none();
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

    /// `false` once it is time to stop.
    fn wait_until(&self, due: impl Fn(&Work) -> bool) -> bool {
        let mut work = self.work.lock();
        self.changed.wait_while(&mut work, |work| !work.stop && !due(work));
        !work.stop
    }

    fn on_each_tree(
        &self,
        job: impl Fn(&AnyTree) -> lsm_tree::Result<()>,
    ) -> Result<(), StorageError> {
        let done = catch_unwind(AssertUnwindSafe(|| self.trees.iter().try_for_each(job)));
        Ok(done.map_err(|_| {
            StorageError::Damaged("the engine cannot make sense of its files".into())
        })??)
    }

    fn flush(&self) {
        let has_room = || self.trees.iter().all(|tree| tree.l0_run_count() < MAX_RUNS);
        while self.wait_until(|work| work.flush && has_room()) {
            let flush = |tree: &AnyTree| tree.flush(&tree.get_flush_lock(), NO_SNAPSHOTS).map(drop);
            if let Err(error) = self.on_each_tree(flush) {
                return self.change(|work| work.flush_failure = Some(error));
            }
            self.change(|work| (work.flush, work.compact) = (false, true));
        }
    }

    fn compact(&self) {
        let shape = || self.trees.each_ref().map(|tree| tree.current_version().id());
        while self.wait_until(|work| work.compact) {
            let (before, mut reclaim) = (shape(), false);
            self.change(|work| (work.compact, reclaim) = (false, work.reclaim && !work.flush));
            let compact = |tree: &AnyTree| {
                if !reclaim {
                    return tree.compact(Arc::new(Leveled::default()), NO_SNAPSHOTS);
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
