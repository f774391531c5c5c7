//! What a read looks at, and how: in the engine as it is, or as it was when it was pinned.

use std::ops::RangeInclusive;
use std::sync::Arc;

use parking_lot::RwLock;

use super::catalog::Catalog;
use super::entry::{self, Entry, Value};
use super::memtable::Memtable;
use super::reader::{Entries, Merged, Reader};
use crate::protocol::{Key, Position, Record};
use crate::storage::{Records, StorageError, Visitor, codec};

/// A scan copies about this many entries of the active memtable at a time.
const SCAN_STEP: usize = 256;

/// All that a read looks at, the newest first. Its lock is never held across I/O, so a disk that
/// hangs in a sync stops no read.
pub struct View {
    pub active: Memtable,
    /// The memtable that is waiting for its flush.
    pub sealed: Option<Arc<Memtable>>,
    pub catalog: Arc<Catalog>,
}

impl View {
    pub fn unflushed_bytes(&self) -> u64 {
        self.active.bytes + self.sealed.as_ref().map_or(0, |sealed| sealed.bytes)
    }
}

pub struct Lookup<'a> {
    pub reader: &'a Arc<Reader>,
    pub view: &'a RwLock<View>,
}

/// A view that nothing changes.
pub struct Pinned {
    reader: Arc<Reader>,
    view: RwLock<View>,
}

impl Lookup<'_> {
    /// The newest entry of `key`, with a catalog that keeps its value's file from being deleted.
    pub fn find(&self, key: &Key) -> Result<(Option<Entry>, Arc<Catalog>), StorageError> {
        let view = self.view.read();
        let mut memtables = std::iter::once(&view.active).chain(view.sealed.as_deref());
        let recent = memtables.find_map(|memtable| memtable.entries.get(key)).cloned();
        let catalog = view.catalog.clone();
        drop(view);
        let entry = if recent.is_some() { recent } else { self.reader.find(&catalog, key)? };
        Ok((entry.filter(|entry| !entry.is_removal()), catalog))
    }

    pub fn pin(&self) -> Pinned {
        let view = self.view.read();
        let (active, sealed) = (view.active.clone(), view.sealed.clone());
        let catalog = self.reader.pin(&view.catalog);
        Pinned { reader: self.reader.clone(), view: RwLock::new(View { active, sealed, catalog }) }
    }
}

/// A key whose name is not a slice, which would keep a whole block or commit in memory.
fn copy_of(key: &Key) -> Result<Key, StorageError> {
    codec::known_key(key.tag(), key.name().to_vec().into())
}

impl Records for Lookup<'_> {
    fn get(&self, key: &Key) -> Result<Record, StorageError> {
        let (Some(Entry { head, value, .. }), _catalog) = self.find(key)? else {
            return Ok(Record::ABSENT);
        };
        Ok(head.with_value(match value {
            // A copy, since a slice would keep a whole block or commit in memory.
            Value::Here(value) if !entry::is_large(&head) => value.to_vec().into(),
            Value::Here(value) => value,
            Value::InFile(address) => self.reader.value(key, &head, address)?,
        }))
    }

    fn scan(
        &self,
        range: RangeInclusive<Position>,
        visit: Visitor<'_>,
    ) -> Result<(), StorageError> {
        let (mut from, last) = range.into_inner();
        loop {
            let view = self.view.read();
            let (mut recent, mut through) = (Vec::new(), last);
            for (key, entry) in view.active.from(from) {
                if key.position() > through {
                    break;
                } else if recent.len() >= SCAN_STEP {
                    through = key.position();
                }
                recent.push(Ok((key, entry)));
            }
            let (sealed, catalog) = (view.sealed.clone(), view.catalog.clone());
            drop(view);
            let sealed = sealed.iter().flat_map(move |sealed| sealed.from(from)).map(Ok);
            let memtables: [Entries<'_>; 2] = [Box::new(recent.into_iter()), Box::new(sealed)];
            let runs = catalog.runs.iter().map(|run| self.reader.entries(run, from, through));
            let mut merged = Merged::new(memtables.into_iter().chain(runs))?;
            while let Some((key, entry)) =
                merged.next()?.filter(|(key, _)| key.position() <= through)
            {
                if !entry.is_removal() && visit(copy_of(&key)?, entry.head).is_break() {
                    return Ok(());
                }
            }
            if through == last {
                return Ok(());
            }
            from = through + 1;
        }
    }
}

impl Records for Pinned {
    fn get(&self, key: &Key) -> Result<Record, StorageError> {
        Lookup { reader: &self.reader, view: &self.view }.get(key)
    }

    fn scan(
        &self,
        range: RangeInclusive<Position>,
        visit: Visitor<'_>,
    ) -> Result<(), StorageError> {
        Lookup { reader: &self.reader, view: &self.view }.scan(range, visit)
    }
}
