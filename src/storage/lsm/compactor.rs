//! Takes one step at a time: chooses it, has it written, saves its catalog and deletes what is left over.

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::catalog::{Catalog, CatalogFiles, FileId};
use super::draft::{self, Draft};
use super::memtable::Memtable;
use super::policy::{Cleaning, Plans, Usage};
use super::reader::Reader;
use super::sizes::Sizes;
use super::steps;
use crate::storage::StorageError;
use crate::storage::reserve::Reserve;

/// Cleaning starts at this share of the garbage that is allowed. Replicas get the same writes, so
/// each draws its own shares: at one fixed share they would all clean at once.
const CLEANS_AT_PERCENT: RangeInclusive<u64> = 45..=80;

/// What the compactor is told before each step.
pub struct Situation {
    pub sealed: Option<Arc<Memtable>>,
    /// What the memtables, and a commit that waits, are going to take on disk.
    pub coming_bytes: u64,
    /// Nothing has been committed for a while.
    pub is_idle: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Flushed,
    Cleaned,
    /// Nothing was due.
    Rested,
    /// Something was due, and not even the reserve had room for it.
    Stuck,
}

pub struct Compactor {
    reader: Arc<Reader>,
    reserve: Arc<Reserve>,
    sizes: Sizes,
    pub catalog: Arc<Catalog>,
    catalog_files: CatalogFiles,
    /// Earlier catalogs that may still have readers, each with the files that the next one dropped.
    retired: VecDeque<(Arc<Catalog>, Vec<FileId>)>,
    /// Dropped files that only a pinned catalog may still name.
    unlisted: Vec<FileId>,
    open_values: Option<u64>,
    plans: Plans,
    /// How much cleaning must come before the next flush.
    owed_bytes: u64,
    /// At the last step, little of the margin was left.
    is_cramped: bool,
    random: fastrand::Rng,
    cleans_at_percent: u64,
    /// The first damage that was found in the files.
    pub damage: Option<StorageError>,
}

impl Compactor {
    /// Reads the catalog.
    pub fn open(
        reader: Arc<Reader>,
        reserve: Arc<Reserve>,
        sizes: Sizes,
        seed: u64,
    ) -> Result<Compactor, StorageError> {
        let (catalog_files, catalog) = CatalogFiles::open(&*reader.files)?;
        let mut random = fastrand::Rng::with_seed(seed);
        Ok(Compactor {
            reader,
            reserve,
            sizes,
            catalog: Arc::new(catalog),
            catalog_files,
            retired: VecDeque::new(),
            unlisted: Vec::new(),
            open_values: None,
            plans: Plans::default(),
            owed_bytes: 0,
            is_cramped: false,
            cleans_at_percent: random.u64(CLEANS_AT_PERCENT),
            random,
            damage: None,
        })
    }

    /// Deletes what a crash has left over, and notes what is missing. Other files are left alone.
    pub fn check_files(&mut self) -> Result<(), StorageError> {
        let mut missing = self.catalog.files();
        for id in self.reader.files.list()?.iter().filter_map(|name| FileId::parse(name)) {
            if !missing.remove(&id)
                && let Err(error) = self.reader.delete(id)
            {
                tracing::warn!("{error}");
            }
        }
        // The records in the other files are still served.
        self.damage =
            missing.first().map(|id| StorageError::Damaged(format!("{} is gone", id.name())));
        let newest = self.catalog.values.keys().next_back();
        newest.map_or(Ok(()), |&number| draft::trim(&self.reader, &self.catalog, number))
    }

    /// The room for new records, not counting the memtables.
    pub fn room(&self) -> Result<u64, StorageError> {
        let (free_bytes, _) = self.reader.files.space()?;
        Ok(Usage::of(&self.catalog).room(self.sizes, free_bytes))
    }

    pub fn step(&mut self, situation: &Situation) -> Result<Outcome, StorageError> {
        let (usage, is_full) = (Usage::of(&self.catalog), !self.reserve.is_whole());
        let free_bytes = if is_full { 0 } else { self.reader.files.space()?.0 };
        let spare_bytes = free_bytes.saturating_sub(situation.coming_bytes);
        let allowance = usage.allowance(self.sizes, spare_bytes, situation.is_idle);
        let is_cramped = spare_bytes < self.sizes.margin() / 2;
        self.is_cramped = is_cramped;
        let wants_room =
            usage.exceeds(if is_cramped { 0 } else { allowance / 100 * self.cleans_at_percent });
        let cleaning = self.plans.choose(&self.catalog, &usage, wants_room, is_full);
        let cleans_first = self.owed_bytes > 0 || (wants_room && is_cramped && !is_full);
        let mut outcome = Outcome::Rested;
        // If one of the two has no room, the other may make some.
        for cleans in [cleans_first, !cleans_first] {
            let done = match (cleans, cleaning, &situation.sealed) {
                (true, Some(cleaning), _) => self.clean(cleaning).map(|()| Outcome::Cleaned),
                (false, _, Some(sealed)) => {
                    self.apply(|draft| steps::flush(draft, sealed)).map(|()| {
                        self.owed_bytes = sealed.bytes * usage.pace(&self.catalog, allowance);
                        Outcome::Flushed
                    })
                }
                _ => continue,
            };
            match done {
                Err(StorageError::Full(_)) => outcome = Outcome::Stuck,
                done => return done,
            }
        }
        self.owed_bytes = 0;
        Ok(outcome)
    }

    fn clean(&mut self, cleaning: Cleaning) -> Result<(), StorageError> {
        let done = match cleaning {
            Cleaning::BeginMerge(inputs) => self.apply(|draft| steps::begin_merge(draft, inputs)),
            Cleaning::Merge(output) => self.apply(|draft| steps::merge(draft, output)),
            Cleaning::Values(start) => self.apply(|draft| steps::clean(draft, start)).map(|next| {
                self.plans.cleaning = next;
                if next.is_none() && self.catalog.values.contains_key(&start.file) {
                    self.plans.spoiled_values.insert(start.file);
                }
            }),
        };
        self.owed_bytes = self.owed_bytes.saturating_sub(self.sizes.table());
        if matches!(cleaning, Cleaning::BeginMerge(_))
            && self.catalog.runs.first().is_some_and(|run| run.is_base)
        {
            self.cleans_at_percent = self.random.u64(CLEANS_AT_PERCENT);
        }
        let Err(damage @ StorageError::Damaged(_)) = done else { return done };
        self.damage.get_or_insert(damage);
        let inputs = match cleaning {
            Cleaning::BeginMerge(inputs) => 0..inputs,
            Cleaning::Merge(output) => output + 1..output + 1 + self.catalog.runs[output].inputs,
            Cleaning::Values(start) => {
                self.plans.cleaning = None;
                self.plans.spoiled_values.insert(start.file);
                0..0
            }
        };
        let tables = self.catalog.runs[inputs].iter().flat_map(|run| &run.tables);
        self.plans.spoiled_tables.extend(tables.map(|table| table.number));
        Ok(())
    }

    /// Has `write` fill in a draft, and makes that the catalog. After `Full` or `Damaged`, all is as before.
    pub fn apply<T>(
        &mut self,
        write: impl Fn(&mut Draft<'_>) -> Result<T, StorageError>,
    ) -> Result<T, StorageError> {
        let (next, written) = self.reserve.spend_on(|| {
            // After a failure, nothing more is appended to the same file.
            let open_values = self.open_values.take();
            let mut draft = Draft::new(&self.reader, self.sizes, &self.catalog, open_values);
            let saved = write(&mut draft).and_then(|written| {
                draft.finish()?;
                self.catalog_files.save(&draft.next).map(|()| written)
            });
            match saved {
                Ok(written) => {
                    self.open_values = draft.open_values;
                    Ok((draft.next, written))
                }
                Err(error @ (StorageError::Full(_) | StorageError::Damaged(_))) => {
                    draft.abandon(open_values).and(Err(error))
                }
                // The catalog may have reached the disk, so its files must stay.
                Err(error) => Err(error),
            }
        })?;
        let dropped = self.catalog.files().difference(&next.files()).copied().collect();
        self.retired.push_back((std::mem::replace(&mut self.catalog, Arc::new(next)), dropped));
        Ok(written)
    }

    /// Deletes the files that no reader can reach any more. Returns whether none is left to wait for.
    pub fn delete_retired(&mut self) -> Result<bool, StorageError> {
        while let Some((_, files)) =
            self.retired.pop_front_if(|(old, _)| Arc::strong_count(old) == 1)
        {
            self.unlisted.extend(files);
        }
        // Only now, since a reader pins a catalog before it lets go of it.
        let pinned = self.reader.pinned_files();
        let mut free = self.unlisted.extract_if(.., |id| !pinned.contains(id));
        free.try_for_each(|id| self.reader.delete(id))?;
        if self.retired.is_empty() && pinned.is_empty() && self.is_cramped {
            // Each input of a merge has a half-merged table, and together they can exceed the reserve.
            self.catalog.runs.iter().try_for_each(|run| self.reader.free_merged(run))?;
            // So can the live part of a large value file.
            if let Some(next) = self.plans.cleaning
                && let Ok(file) = self.reader.file(FileId::Values(next.file))
            {
                file.free_front(next.offset)?;
            }
        }
        Ok(self.retired.is_empty())
    }
}
