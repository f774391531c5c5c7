//! The default engine: a log-structured merge tree for hashed keys, which frees space in small steps.
//!
//! A commit goes to a [`journal`] and then to a [`memtable`]. A full memtable is flushed as a *run*
//! of sorted [`table`]s, with its large [`values`] in files of their own. A read takes the newest
//! entry of its key. The [`catalog`] lists the files, and counts the garbage in them.
//!
//! One [`compactor`] changes the files, in [`steps`] of a few megabytes that its [`policy`] chooses:
//! it flushes, merges runs table by table, and empties the value file with the most garbage. No
//! step grows with the store, and so neither does the room that it needs or the time that a write
//! can wait for it. `docs/formats.md` has the layout, and the reasons for this design.

mod background;
mod catalog;
mod compactor;
mod draft;
mod entry;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod import;
mod journal;
mod memtable;
mod policy;
mod reader;
mod sizes;
mod steps;
mod table;
#[cfg(test)]
mod tests;
mod values;
mod view;
mod writer;

use std::ops::RangeInclusive;
use std::sync::Arc;

use parking_lot::Mutex;

use self::background::Background;
use self::catalog::{Catalog, CatalogFiles};
use self::compactor::Compactor;
pub use self::entry::take_varint;
pub use self::import::{Import, Imported};
pub use self::journal::Journal;
use self::memtable::{Batch, Memtable};
use self::reader::Reader;
pub use self::sizes::Sizes;
use self::view::{Lookup, View};
use self::writer::Writer;
use super::engine::{Engine, lost_writes};
use super::files::Files;
use super::reserve::Reserve;
use super::{Change, Priority, Records, StorageError, Totals, Visitor};
use crate::protocol::{Head, Key, Position, Record};

const JOURNALS: [&str; 2] = ["commits-0", "commits-1"];

/// What the engine runs on.
#[derive(Clone)]
pub struct Setup {
    pub files: Arc<dyn Files>,
    pub reserve: Arc<Reserve>,
    pub sizes: Sizes,
    /// Differs between replicas, so that they flush and clean at different times.
    pub seed: u64,
    /// Without one, the compactor's steps run inside `make_room` and `tidy`, and all is deterministic.
    pub has_thread: bool,
}

pub struct LsmEngine {
    reader: Arc<Reader>,
    reserve: Arc<Reserve>,
    writer: Mutex<Writer>,
    background: Background,
}

impl LsmEngine {
    /// Writes the files of an empty engine. With `imported_commits`, an [`Import`] must fill it.
    pub fn create(files: &dyn Files, imported_commits: Option<u64>) -> Result<(), StorageError> {
        JOURNALS.iter().try_for_each(|name| files.create(name)?.sync())?;
        let totals = Totals { commits: imported_commits.unwrap_or(0), ..Totals::default() };
        let import_from = imported_commits.map(|_| 0);
        CatalogFiles::create(files, &Catalog { totals, import_from, ..Catalog::default() })?;
        files.sync()
    }

    /// Replays what the tables lack. There must be `least_commits` in all, without a gap. This
    /// needs no free byte, and deletes nothing if it fails.
    pub fn open(setup: &Setup, least_commits: u64) -> Result<(LsmEngine, Totals), StorageError> {
        let Setup { files, reserve, sizes, seed, has_thread } = setup.clone();
        let reader = Arc::new(Reader::new(files.clone(), sizes.cache));
        let mut compactor = Compactor::open(reader.clone(), reserve.clone(), sizes, !seed)?;
        let catalog = compactor.catalog.clone();
        if catalog.import_from.is_some() {
            return Err(StorageError::Damaged(
                "the files that were being migrated are gone".into(),
            ));
        }
        let open = |name| Journal::open(files.open(name, false)?);
        let mut found = [open(JOURNALS[0])?, open(JOURNALS[1])?];
        found.sort_by_key(|(_, frames)| frames.first().map(|(totals, _)| totals.commits));
        let (mut totals, mut memtables) = (catalog.totals, [(); 2].map(|()| Memtable::default()));
        for ((journal, frames), memtable) in found.iter_mut().zip(&mut memtables) {
            for (next, entries) in frames.drain(..) {
                if next.commits > totals.commits + 1 {
                    return Err(lost_writes(totals.commits, next.commits));
                } else if next.commits > totals.commits {
                    memtable.apply(Batch::decode(next, &entries)?);
                    totals = next;
                }
            }
            match journal.allocate(sizes.journal_file()) {
                Ok(()) | Err(StorageError::Full(_)) => {}
                Err(error) => return Err(error),
            }
        }
        if totals.commits < least_commits {
            return Err(lost_writes(totals.commits, least_commits));
        }
        let ([(older, _), (mut newer, _)], [sealed, active]) = (found, memtables);
        if active.entries.is_empty() {
            newer.start_over(sizes.journal_file())?;
        }
        compactor.check_files()?;
        reserve.restore()?;
        let freed_bytes = catalog.totals.bytes.saturating_sub(totals.bytes);
        let writer = Mutex::new(Writer::new([newer, older], sizes, seed, freed_bytes));
        let sealed = (!sealed.entries.is_empty()).then(|| Arc::new(sealed));
        let view = View { active, sealed, catalog };
        let background = Background::start(view, compactor, reserve.clone(), has_thread)?;
        Ok((LsmEngine { reader, reserve, writer, background }, totals))
    }

    fn lookup(&self) -> Lookup<'_> {
        Lookup { reader: &self.reader, view: self.background.view() }
    }
}

impl Records for LsmEngine {
    fn get(&self, key: &Key) -> Result<Record, StorageError> {
        self.lookup().get(key)
    }

    fn scan(
        &self,
        range: RangeInclusive<Position>,
        visit: Visitor<'_>,
    ) -> Result<(), StorageError> {
        self.lookup().scan(range, visit)
    }
}

impl Engine for LsmEngine {
    fn head(&self, key: &Key) -> Result<Head, StorageError> {
        Ok(self.lookup().find(key)?.0.map_or(Head::ABSENT, |entry| entry.head))
    }

    fn pin(&self) -> Option<Arc<dyn Records>> {
        Some(Arc::new(self.lookup().pin()))
    }

    fn make_room(&self, changes: [&[Change]; 2], priority: Priority) -> Result<(), StorageError> {
        self.writer.lock().make_room(&self.background, changes, priority)
    }

    fn commit(&self, changes: &[Change], totals: &Totals) -> Result<(), StorageError> {
        let mut writer = self.writer.lock();
        // A copy-on-write file system needs new room even to write over a journal.
        let batch = self.reserve.spend_on(|| writer.append(changes, totals))?;
        self.background.view().write().active.apply(batch);
        Ok(())
    }

    fn room(&self) -> Result<u64, StorageError> {
        self.background.measure()?;
        Ok(self.background.room())
    }

    fn tidy(&self) -> Result<(), StorageError> {
        // A commit that holds the lock for long is waiting for the compactor, or for a hung disk.
        let is_idle = match self.writer.try_lock_for(std::time::Duration::from_millis(20)) {
            Some(mut writer) => writer.tidy(&self.background)?,
            None => false,
        };
        self.background.tick(is_idle)
    }

    #[cfg(test)]
    fn corrupt(&self, key: &Key) {
        self.flush();
        let found = self.lookup().find(key).unwrap().0.map(|entry| entry.value);
        let Some(entry::Value::InFile(address)) = found else {
            panic!("a small value shares its checksum with its head");
        };
        let file = self.reader.file(catalog::FileId::Values(address.file)).unwrap();
        file.write(address.offset + 100, b"rot").unwrap();
    }
}

#[cfg(test)]
impl LsmEngine {
    /// Puts every commit in the tables, and waits until the compactor has nothing left to do.
    pub fn flush(&self) {
        while self.background.wait_for_step(0) {}
        if self.background.view().read().active.weight() > 0 {
            self.writer.lock().turn(&self.background, 0).unwrap();
        }
        while self.background.wait_for_step(0) {}
    }
}
