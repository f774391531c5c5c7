//! Reads tables and value files, through bounded caches of open files and of footers.
//!
//! Blocks and values are not cached here: the brick caches records above, and the kernel pages below.

use std::collections::BTreeSet;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use super::catalog::{Catalog, FileId, Run, Table};
use super::entry::{Address, Encoded, Entry};
use super::table::{self, Footer};
use super::values;
use crate::protocol::{Head, Key, Position};
use crate::storage::StorageError;
use crate::storage::files::{File, Files};

/// The address of a value that was damaged when it was imported. No file has the number 0.
pub const LOST: Address = Address { file: 0, offset: 0 };

/// Entries in the order of their keys.
pub type Entries<'a> = Box<dyn Iterator<Item = Result<(Key, Entry), StorageError>> + 'a>;

struct Footers {
    /// With their sizes.
    by_table: LruCache<u64, (Arc<Footer>, u64)>,
    bytes: u64,
}

/// For each run, what a series of lookups has last read of it, and from where.
#[derive(Default)]
pub struct LastRead {
    footers: Vec<Option<(u64, Arc<Footer>)>>,
    blocks: Vec<Option<((u64, u64), Bytes)>>,
}

fn reuse<P: PartialEq, T: Clone>(
    last: &mut Vec<Option<(P, T)>>,
    run: usize,
    place: P,
    read: impl FnOnce() -> Result<T, StorageError>,
) -> Result<T, StorageError> {
    last.resize_with(last.len().max(run + 1), || None);
    match &last[run] {
        Some((from, kept)) if *from == place => Ok(kept.clone()),
        _ => read().inspect(|fresh| last[run] = Some((place, fresh.clone()))),
    }
}

pub struct Reader {
    pub files: Arc<dyn Files>,
    open: Mutex<LruCache<FileId, Arc<dyn File>>>,
    footers: Mutex<Footers>,
    cache_bytes: u64,
    /// The catalogs of the readers that take long.
    pins: Mutex<Vec<Weak<Catalog>>>,
}

impl Reader {
    pub fn new(files: Arc<dyn Files>, cache_bytes: u64) -> Reader {
        // Most descriptors are left to connections, and to the other bricks of `dstore up`.
        let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
        let most = (limit.unwrap_or(u64::MAX) / 16).clamp(16, 4096) as usize;
        let open = LruCache::new(NonZeroUsize::new(most).unwrap_or(NonZeroUsize::MIN));
        let footers = Footers { by_table: LruCache::unbounded(), bytes: 0 };
        let (open, footers) = (Mutex::new(open), Mutex::new(footers));
        Reader { files, open, footers, cache_bytes, pins: Mutex::default() }
    }

    /// A copy of `catalog` whose files stay. Unlike the catalog itself, it keeps no later ones.
    pub fn pin(&self, catalog: &Catalog) -> Arc<Catalog> {
        let pinned = Arc::new(catalog.clone());
        self.pins.lock().push(Arc::downgrade(&pinned));
        pinned
    }

    pub fn pinned_files(&self) -> BTreeSet<FileId> {
        let mut pins = self.pins.lock();
        pins.retain(|pin| pin.strong_count() > 0);
        pins.iter().filter_map(Weak::upgrade).flat_map(|catalog| catalog.files()).collect()
    }

    pub fn file(&self, id: FileId) -> Result<Arc<dyn File>, StorageError> {
        if let Some(file) = self.open.lock().get(&id) {
            return Ok(file.clone());
        }
        let file = self.files.open(&id.name(), false)?;
        let _closed_outside_the_lock = self.open.lock().push(id, file.clone());
        Ok(file)
    }

    /// Closes and deletes a file that nobody reads any more.
    pub fn delete(&self, id: FileId) -> Result<(), StorageError> {
        let closed = self.open.lock().pop(&id);
        drop(closed);
        if let FileId::Table(number) = id {
            let footers = &mut *self.footers.lock();
            footers.bytes -= footers.by_table.pop(&number).map_or(0, |(_, bytes)| bytes);
        }
        self.files.remove(&id.name())
    }

    /// Frees the blocks of `run` that have been merged into another, and that nobody reads any more.
    pub fn free_merged(&self, run: &Run) -> Result<(), StorageError> {
        if let Some(table) = run.tables.first().filter(|_| run.from > 0)
            && let Ok(footer) = self.footer(table)
            && let Some((block, _)) = footer.block_for(run.from)
            && let Ok(file) = self.file(FileId::Table(table.number))
        {
            file.free_front(block.start)?;
        }
        Ok(())
    }

    fn block(&self, table: &Table, range: Range<u64>) -> Result<Bytes, StorageError> {
        let file = self.file(FileId::Table(table.number))?;
        let bytes = file.read(range.start, range.end.saturating_sub(range.start) as usize)?;
        table::verify(table, range.start, bytes).map(Bytes::from)
    }

    fn footer(&self, table: &Table) -> Result<Arc<Footer>, StorageError> {
        if let Some((footer, _)) = self.footers.lock().by_table.get(&table.number) {
            return Ok(footer.clone());
        }
        let stored = self.block(table, table.footer_at..table.bytes)?;
        let (footer, bytes) = (Arc::new(Footer::decode(table, &stored)?), stored.len() as u64);
        let footers = &mut *self.footers.lock();
        if footers.by_table.put(table.number, (footer.clone(), bytes)).is_none() {
            footers.bytes += bytes;
        }
        while footers.bytes > self.cache_bytes
            && let Some((_, (_, bytes))) = footers.by_table.pop_lru()
        {
            footers.bytes -= bytes;
        }
        Ok(footer)
    }

    /// The newest entry of `key` in the tables.
    pub fn find(&self, catalog: &Catalog, key: &Key) -> Result<Option<Entry>, StorageError> {
        self.find_with(
            catalog,
            key,
            |_, table| self.footer(table),
            |_, table, range| self.block(table, range),
        )
    }

    /// The same for one of many keys that mostly come in order, and so share their blocks.
    pub fn find_next(
        &self,
        catalog: &Catalog,
        key: &Key,
        last: &mut LastRead,
    ) -> Result<Option<Entry>, StorageError> {
        let LastRead { footers, blocks } = last;
        let footer = |run, table: &Table| reuse(footers, run, table.number, || self.footer(table));
        let block = |run, table: &Table, range: Range<u64>| {
            reuse(blocks, run, (table.number, range.start), || self.block(table, range))
        };
        self.find_with(catalog, key, footer, block)
    }

    /// Both functions are told the number of the run.
    fn find_with(
        &self,
        catalog: &Catalog,
        key: &Key,
        mut footer: impl FnMut(usize, &Table) -> Result<Arc<Footer>, StorageError>,
        mut block: impl FnMut(usize, &Table, Range<u64>) -> Result<Bytes, StorageError>,
    ) -> Result<Option<Entry>, StorageError> {
        let position = key.position();
        for (number, run) in catalog.runs.iter().enumerate().filter(|(_, run)| run.from <= position)
        {
            let Some(table) = run.tables_from(position).first() else { continue };
            let footer = footer(number, table)?;
            if footer.may_have(key)
                && let Some((range, _)) = footer.block_for(position)
            {
                let block = block(number, table, range)?;
                let mut rest = &block[..];
                while !rest.is_empty() {
                    let encoded = Encoded::take(&mut rest)?;
                    if encoded.is_of(key) {
                        return encoded.entry(&block, &footer.writers).map(Some);
                    }
                }
            }
        }
        Ok(None)
    }

    pub fn value(&self, key: &Key, head: &Head, address: Address) -> Result<Bytes, StorageError> {
        if address == LOST {
            return Err(StorageError::Damaged("a stored record fails its checksum".into()));
        }
        let file = self.file(FileId::Values(address.file))?;
        let stored = file.read(address.offset, values::stored_bytes(key, head) as usize)?;
        values::decode(key, head, address, stored.into())
    }

    /// The entries of `run` from `from` on, up to the end of the block that has `through`.
    pub fn entries<'a>(&'a self, run: &'a Run, from: Position, through: Position) -> Entries<'a> {
        let mut next = Some(from.max(run.from));
        let mut entries = Vec::new().into_iter();
        Box::new(std::iter::from_fn(move || {
            loop {
                if let Some(entry) = entries.next() {
                    return Some(Ok(entry));
                }
                let from = next.take().filter(|&from| from <= through)?;
                match self.decode_block(run.tables_from(from).first()?, from) {
                    Ok((block, last)) => (entries, next) = (block.into_iter(), last.checked_add(1)),
                    Err(error) => return Some(Err(error)),
                }
            }
        }))
    }

    /// What the first block that reaches `from` has from there on, and its last position.
    fn decode_block(
        &self,
        table: &Table,
        from: Position,
    ) -> Result<(Vec<(Key, Entry)>, Position), StorageError> {
        let footer = self.footer(table)?;
        let Some((range, last)) = footer.block_for(from) else {
            return Ok((Vec::new(), table.last));
        };
        let (block, mut entries) = (self.block(table, range)?, Vec::with_capacity(64));
        let mut rest = &block[..];
        while !rest.is_empty() {
            let encoded = Encoded::take(&mut rest)?;
            let key = encoded.key(&block)?;
            if key.position() >= from {
                entries.push((key, encoded.entry(&block, &footer.writers)?));
            }
        }
        Ok((entries, last))
    }
}

/// The newest entry of each key in several sources, of which the newest comes first.
pub struct Merged<'a> {
    /// Each source that is not exhausted, with its next entry.
    sources: Vec<((Key, Entry), Entries<'a>)>,
    /// The [weight](super::entry::weight) of the entries so far, the hidden ones too.
    pub read_weight: u64,
}

impl<'a> Merged<'a> {
    pub fn new(all: impl IntoIterator<Item = Entries<'a>>) -> Result<Merged<'a>, StorageError> {
        let mut sources = Vec::new();
        for mut source in all {
            if let Some(first) = source.next() {
                sources.push((first?, source));
            }
        }
        Ok(Merged { sources, read_weight: 0 })
    }

    pub fn next(&mut self) -> Result<Option<(Key, Entry)>, StorageError> {
        let keys = self.sources.iter().map(|((key, _), _)| key).enumerate();
        let Some((mut index, _)) = keys.min_by_key(|&(_, key)| key) else { return Ok(None) };
        let newest = self.advance(index)?;
        while let Some(((key, _), _)) = self.sources.get(index) {
            if *key == newest.0 {
                self.advance(index)?;
            } else {
                index += 1;
            }
        }
        Ok(Some(newest))
    }

    fn advance(&mut self, index: usize) -> Result<(Key, Entry), StorageError> {
        let (current, source) = &mut self.sources[index];
        self.read_weight += super::entry::weight(&current.0, &current.1.head);
        Ok(match source.next() {
            Some(next) => std::mem::replace(current, next?),
            None => self.sources.remove(index).0,
        })
    }
}
