//! Fills an empty engine from records that come in order, in steps that survive a crash.

use std::sync::Arc;

use bytes::Bytes;

use super::Setup;
use super::catalog::Run;
use super::compactor::Compactor;
use super::entry::Value;
use super::reader::{LOST, Reader};
use crate::protocol::{Head, Key, Position};
use crate::storage::StorageError;

/// A record to import. It has no value if that is damaged, so that it is mended like any other.
pub type Imported = (Key, Head, Option<Bytes>);

pub struct Import(Compactor);

impl Import {
    pub fn open(setup: &Setup) -> Result<Import, StorageError> {
        let reader = Arc::new(Reader::new(setup.files.clone(), setup.sizes.cache));
        let mut compactor =
            Compactor::open(reader, setup.reserve.clone(), setup.sizes, setup.seed)?;
        if compactor.catalog.import_from.is_some() {
            compactor.check_files()?;
        }
        Ok(Import(compactor))
    }

    /// The first position that is still to come; `None` once the import is complete.
    pub fn next(&self) -> Option<Position> {
        self.0.catalog.import_from
    }

    /// How many commits the records stand for.
    pub fn commits(&self) -> u64 {
        self.0.catalog.totals.commits
    }

    /// Makes `records` durable, which are all that there are from [`Import::next`] up to `next`.
    pub fn add(
        &mut self,
        records: &[Imported],
        next: Option<Position>,
    ) -> Result<(), StorageError> {
        self.0.apply(|draft| {
            for (key, head, value) in records {
                draft.next.totals.count(key, head, 1);
                let value = value.clone().map_or(Value::InFile(LOST), Value::Here);
                draft.add_record(key, *head, value, true)?;
            }
            let mut base = draft.next.runs.pop().unwrap_or(Run { is_base: true, ..Run::default() });
            base.tables.extend(draft.take_tables()?);
            draft.next.runs.extend(Some(base).filter(|base| !base.tables.is_empty()));
            draft.next.import_from = next;
            Ok(())
        })?;
        self.0.delete_retired().map(drop)
    }
}
