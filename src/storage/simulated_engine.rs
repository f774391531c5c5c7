//! The real engine on files in memory, without a thread: what a [`MemoryDisk`](super::memory::MemoryDisk) can run on.

use std::sync::Arc;

use super::engine::Engine;
use super::files::MemoryFiles;
use super::lsm::{LsmEngine, Setup, Sizes};
use super::reserve::Reserve;
use super::{Change, Priority, StorageError, Totals};

const DISK_BYTES: u64 = 1 << 40;
/// So small that a few dozen writes are flushed, merged and cleaned.
const SIZES: Sizes = Sizes { journal: 4 << 10, cache: 64 << 10 };
/// A power cut comes within this many steps of the files.
const CUT_WITHIN_STEPS: u64 = 12;

pub struct SimulatedEngine {
    files: MemoryFiles,
    random: fastrand::Rng,
    pub engine: LsmEngine,
}

impl SimulatedEngine {
    pub fn create(seed: u64) -> Result<SimulatedEngine, StorageError> {
        let files = MemoryFiles::new(DISK_BYTES);
        LsmEngine::create(&files, None)?;
        SimulatedEngine::open(files, fastrand::Rng::with_seed(seed), 0).map(|(opened, _)| opened)
    }

    fn open(
        files: MemoryFiles,
        mut random: fastrand::Rng,
        least_commits: u64,
    ) -> Result<(SimulatedEngine, Totals), StorageError> {
        let shared = Arc::new(files.clone());
        let reserve = Arc::new(Reserve::open(shared.clone(), SIZES.reserve()));
        let setup =
            Setup { files: shared, reserve, sizes: SIZES, seed: random.u64(..), has_thread: false };
        let (engine, totals) = LsmEngine::open(&setup, least_commits)?;
        Ok((SimulatedEngine { files, random, engine }, totals))
    }

    /// `totals` are those before `changes`.
    pub fn commit(&self, changes: &[Change], totals: Totals) -> Result<(), StorageError> {
        self.engine.make_room([&[], changes], Priority::Deletion)?;
        self.engine.commit(changes, &totals.after(changes))
    }

    /// Cuts the power somewhere in the commit of `staged` or the compactor's next steps, and opens
    /// the files again. Also says whether that commit has survived.
    pub fn cut_power(
        mut self,
        staged: &[Change],
        totals: Totals,
    ) -> Result<(SimulatedEngine, bool), StorageError> {
        let steps = self.random.u64(..CUT_WITHIN_STEPS);
        self.files.inject(|faults| faults.steps_left = Some(steps));
        if staged.is_empty() || self.commit(staged, totals).is_ok() {
            let _ = self.engine.tidy();
        }
        let SimulatedEngine { files, mut random, engine } = self;
        drop(engine);
        files.cut_power(&mut random);
        files.inject(|faults| faults.steps_left = None);
        let (opened, found) = SimulatedEngine::open(files, random, totals.commits)?;
        Ok((opened, found.commits > totals.commits))
    }
}
