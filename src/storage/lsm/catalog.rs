//! The catalog: which tables and value files hold the records that have been flushed.
//!
//! Tables never change, and value files only grow. So saving a catalog is the one atomic step of
//! every flush, merge and cleaning, and a file that it does not name is left over from a crash.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Buf;
use serde::{Deserialize, Serialize};

use crate::protocol::Position;
use crate::storage::files::{File, Files};
use crate::storage::{StorageError, Totals, codec};

const COPIES: [&str; 2] = ["catalog-0", "catalog-1"];
const SEED: &[u8] = b"catalog";

/// A table or a value file. No two have the same number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum FileId {
    Table(u64),
    Values(u64),
}

impl FileId {
    pub fn name(self) -> String {
        match self {
            FileId::Table(number) => format!("{number:010}.table"),
            FileId::Values(number) => format!("{number:010}.values"),
        }
    }

    /// `None` for any name that the engine would not give.
    pub fn parse(name: &str) -> Option<FileId> {
        let number = name.split_once('.')?.0.parse().ok()?;
        [FileId::Table(number), FileId::Values(number)].into_iter().find(|id| id.name() == name)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Table {
    pub number: u64,
    /// The position of its last entry.
    pub last: Position,
    pub bytes: u64,
    pub footer_at: u64,
    /// The sum of its entries' [weights](super::entry::weight).
    pub weight: u64,
}

/// Tables in the order of their positions, with at most one entry for a key.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    pub tables: Vec<Table>,
    /// Entries before this position have been merged into the run above, and no longer count.
    pub from: Position,
    /// While it is the output of a merge: how many runs below it are the inputs.
    pub inputs: usize,
    /// There was nothing below it when it was written, so it has neither removals nor filters.
    pub is_base: bool,
}

impl Run {
    pub fn bytes(&self) -> u64 {
        self.tables.iter().map(|table| table.bytes).sum()
    }

    /// The tables that may have entries at `position` or later.
    pub fn tables_from(&self, position: Position) -> &[Table] {
        &self.tables[self.tables.partition_point(|table| table.last < position)..]
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ValueFile {
    pub bytes: u64,
    /// Those of the values that the newest entries in the tables point to.
    pub live_bytes: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Catalog {
    /// Counts the saves.
    pub number: u64,
    /// The highest number that a file has been given.
    pub last_file: u64,
    /// As of the last commit that was flushed.
    pub totals: Totals,
    /// The share of the large values in `totals.bytes`.
    pub large_bytes: u64,
    /// While records are being brought over from data format 1: the first position still to come.
    pub import_from: Option<Position>,
    /// The newest first.
    pub runs: Vec<Run>,
    pub values: BTreeMap<u64, ValueFile>,
}

impl Catalog {
    pub fn tables(&self) -> impl Iterator<Item = &Table> {
        self.runs.iter().flat_map(|run| &run.tables)
    }

    pub fn files(&self) -> BTreeSet<FileId> {
        let tables = self.tables().map(|table| FileId::Table(table.number));
        tables.chain(self.values.keys().copied().map(FileId::Values)).collect()
    }
}

/// The two copies of the catalog on disk.
///
/// A save writes and syncs one copy, and then writes the other, which the next save begins with. A
/// power cut can thus tear only one, and rot in either costs nothing. No name changes, so a save
/// needs no inode.
pub struct CatalogFiles {
    /// The one that is known to be synced comes last.
    copies: [Arc<dyn File>; 2],
}

impl CatalogFiles {
    pub fn create(files: &dyn Files, catalog: &Catalog) -> Result<(), StorageError> {
        let copies = [files.create(COPIES[0])?, files.create(COPIES[1])?];
        let mut created = CatalogFiles { copies };
        // Twice, so that neither copy can revert to what an earlier file of its name held.
        created.save(catalog)?;
        created.save(catalog)
    }

    pub fn open(files: &dyn Files) -> Result<(CatalogFiles, Catalog), StorageError> {
        let open = |name| match files.open(name, false) {
            Err(StorageError::Damaged(_)) => Ok(None),
            opened => opened.map(Some),
        };
        let mut found = Vec::new();
        for name in COPIES {
            found.push((open(name)?.map_or(Ok(None), |file| read(&*file))?, name));
        }
        found.sort_by_key(|(catalog, _)| catalog.as_ref().map(|catalog| catalog.number));
        let catalog = found[1].0.take().ok_or_else(|| {
            StorageError::Damaged("the engine's catalog is gone, or fails its checksum".into())
        })?;
        let copies = [files.open(found[0].1, true)?, files.open(found[1].1, false)?];
        // A killed process may have saved it and not synced it, and files are deleted on its word.
        copies[1].sync()?;
        Ok((CatalogFiles { copies }, catalog))
    }

    /// After `Full`, the catalog that was saved before still stands.
    pub fn save(&mut self, catalog: &Catalog) -> Result<(), StorageError> {
        let body = rmp_serde::to_vec(catalog)
            .map_err(|error| StorageError::Io(format!("cannot encode the catalog: {error}")))?;
        let sealed = codec::seal(SEED, body);
        let content = [&(sealed.len() as u64).to_be_bytes()[..], &sealed].concat();
        self.copies[0].write(0, &content)?;
        self.copies[0].sync().map_err(StorageError::uncertain)?;
        self.copies.swap(0, 1);
        // The save has taken effect, and a failing disk will fail the next one too.
        let _ = self.copies[0].write(0, &content);
        Ok(())
    }
}

/// `None` if this copy is torn or damaged.
fn read(file: &dyn File) -> Result<Option<Catalog>, StorageError> {
    let content = file.read(0, file.length()? as usize)?;
    let mut rest = &content[..];
    let sealed = rest.try_get_u64().ok().and_then(|bytes| rest.get(..bytes as usize));
    let body = sealed.and_then(|sealed| codec::unseal(SEED, sealed).ok());
    let decode = |body| rmp_serde::from_slice(body).map_err(|_| StorageError::newer("a catalog"));
    body.map(decode).transpose()
}
