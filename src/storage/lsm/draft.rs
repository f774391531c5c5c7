//! The next catalog and its new files, while one step writes them.

use std::sync::Arc;

use super::catalog::{Catalog, FileId, Run, Table};
use super::entry::{self, Address, Entry, Value};
use super::reader::Reader;
use super::sizes::Sizes;
use super::table::TableBuilder;
use super::values::{self, Header};
use crate::protocol::{Head, Key};
use crate::storage::StorageError;
use crate::storage::files::File;

const BUFFER_BYTES: usize = 256 << 10;

/// The value file that is being appended to.
struct Appending {
    number: u64,
    file: Arc<dyn File>,
    /// Where `buffer` goes.
    offset: u64,
    buffer: Vec<u8>,
}

impl Appending {
    fn push(&mut self, bytes: &[u8]) -> Result<(), StorageError> {
        for piece in bytes.chunks(BUFFER_BYTES) {
            self.buffer.extend_from_slice(piece);
            if self.buffer.len() >= BUFFER_BYTES {
                self.write()?;
            }
        }
        Ok(())
    }

    fn write(&mut self) -> Result<(), StorageError> {
        self.file.write(self.offset, &self.buffer)?;
        self.offset += self.buffer.len() as u64;
        self.buffer.clear();
        Ok(())
    }
}

pub struct Draft<'a> {
    pub reader: &'a Reader,
    pub sizes: Sizes,
    /// The catalog that stands.
    pub old: &'a Catalog,
    pub next: Catalog,
    /// The value file that has room for more, if this process wrote it.
    pub open_values: Option<u64>,
    appending: Option<Appending>,
    building: Option<TableBuilder>,
    built: Vec<Table>,
}

impl<'a> Draft<'a> {
    pub fn new(
        reader: &'a Reader,
        sizes: Sizes,
        old: &'a Catalog,
        open_values: Option<u64>,
    ) -> Self {
        let next = Catalog { number: old.number + 1, ..old.clone() };
        let open_values = open_values.filter(|number| old.values.contains_key(number));
        let (appending, building, built) = (None, None, Vec::new());
        Draft { reader, sizes, old, next, open_values, appending, building, built }
    }

    fn new_number(&mut self) -> u64 {
        self.next.last_file += 1;
        self.next.last_file
    }

    /// Adds an entry to the tables that [`Draft::take_tables`] returns. Keys must come in order.
    pub fn add(&mut self, key: &Key, entry: &Entry, is_base: bool) -> Result<(), StorageError> {
        if is_base && entry.is_removal() {
            return Ok(());
        } else if self.table_is_full(key) {
            self.end_table()?;
        }
        if self.building.is_none() {
            self.building = Some(TableBuilder::new(self.new_number(), !is_base));
        }
        self.building.iter_mut().for_each(|table| table.add(key, entry));
        Ok(())
    }

    /// Whether `key` would begin another table.
    pub fn table_is_full(&self, key: &Key) -> bool {
        self.building.as_ref().is_some_and(|table| table.is_full(self.sizes.table(), key))
    }

    fn end_table(&mut self) -> Result<(), StorageError> {
        let Some((table, bytes)) = self.building.take().map(TableBuilder::finish) else {
            return Ok(());
        };
        let file = self.reader.files.create(&FileId::Table(table.number).name())?;
        file.write(0, &bytes)?;
        self.built.push(table);
        file.sync()
    }

    pub fn take_tables(&mut self) -> Result<Vec<Table>, StorageError> {
        self.end_table()?;
        Ok(std::mem::take(&mut self.built))
    }

    /// Makes the entries that were added the newest run.
    pub fn push_run(&mut self, is_base: bool) -> Result<(), StorageError> {
        let tables = self.take_tables()?;
        if !tables.is_empty() {
            self.next.runs.insert(0, Run { tables, is_base, ..Run::default() });
        }
        Ok(())
    }

    /// Adds a record that is new to the files. A large value goes to a value file.
    pub fn add_record(
        &mut self,
        key: &Key,
        head: Head,
        mut value: Value,
        is_base: bool,
    ) -> Result<(), StorageError> {
        if entry::is_large(&head) {
            self.next.large_bytes += u64::from(head.value_bytes);
            if let Value::Here(bytes) = &value {
                let checksum = values::checksum(key, head.version, bytes);
                value = Value::InFile(self.append(key, &head, [bytes, &checksum])?);
            }
        }
        self.add(key, &Entry { head, value, replaces_large: false }, is_base)
    }

    /// Appends a value and its checksum, which together are `parts`, to a value file.
    pub fn append(
        &mut self,
        key: &Key,
        head: &Head,
        parts: [&[u8]; 2],
    ) -> Result<Address, StorageError> {
        let mut appending = match (self.appending.take(), self.open_values) {
            (Some(appending), _) => appending,
            (None, open) => {
                let number = open.unwrap_or_else(|| self.new_number());
                let name = FileId::Values(number).name();
                let files = &self.reader.files;
                let file =
                    if open.is_some() { files.open(&name, false) } else { files.create(&name) };
                let offset = self.next.values.entry(number).or_default().bytes;
                Appending { number, file: file?, offset, buffer: Vec::new() }
            }
        };
        let counts = self.next.values.entry(appending.number).or_default();
        let address = Address { file: appending.number, offset: counts.bytes };
        let header = Header::of(key, head);
        counts.bytes += header.stored_bytes();
        counts.live_bytes += header.stored_bytes();
        let is_full = counts.bytes >= self.sizes.value_file(self.old.large_bytes);
        let all = [&header.encode(address)[..], key.name(), parts[0], parts[1]];
        all.into_iter().try_for_each(|part| appending.push(part))?;
        self.open_values = (!is_full).then_some(appending.number);
        self.appending = Some(appending);
        if is_full {
            self.end_values()?;
        }
        Ok(address)
    }

    fn end_values(&mut self) -> Result<(), StorageError> {
        let Some(mut appending) = self.appending.take() else { return Ok(()) };
        appending.write()?;
        appending.file.sync()
    }

    /// Counts the value of `key` at `address` as garbage.
    pub fn release(&mut self, key: &Key, head: &Head, address: Address) {
        if let Some(file) = self.next.values.get_mut(&address.file) {
            file.live_bytes = file.live_bytes.saturating_sub(values::stored_bytes(key, head));
        }
    }

    /// Makes the new files and their names durable, so that the next catalog may name them.
    pub fn finish(&mut self) -> Result<(), StorageError> {
        self.end_values()?;
        self.next.values.retain(|_, file| file.live_bytes > 0);
        if self.next.last_file > self.old.last_file { self.reader.files.sync() } else { Ok(()) }
    }

    /// Gives back the space of what was written. The next catalog must not have been saved.
    pub fn abandon(mut self, appended_to: Option<u64>) -> Result<(), StorageError> {
        self.appending = None;
        for number in self.old.last_file + 1..=self.next.last_file {
            self.reader.delete(FileId::Table(number))?;
            self.reader.delete(FileId::Values(number))?;
        }
        appended_to.map_or(Ok(()), |number| trim(self.reader, self.old, number))
    }
}

/// Cuts off what an unfinished step has appended to a value file.
pub fn trim(reader: &Reader, catalog: &Catalog, number: u64) -> Result<(), StorageError> {
    match (catalog.values.get(&number), reader.file(FileId::Values(number))) {
        (Some(counts), Ok(file)) if file.length()? > counts.bytes => file.truncate(counts.bytes),
        _ => Ok(()),
    }
}
