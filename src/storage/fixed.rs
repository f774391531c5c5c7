//! The paper's storage scheme: one file of fixed-length records, and an index of it in memory.
//!
//! A record is written to a free cell, never over the one that it replaces, so a torn write
//! destroys nothing. Each commit also writes one of two headers, with a digest of the cells that
//! are then live. A start reads the whole file, and takes the last commit whose digest holds.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufReader, Read, Seek};
use std::ops::RangeInclusive;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::{Buf, BufMut, Bytes};
use parking_lot::{Mutex, RwLock};

use super::engine::{Engine, lost_writes};
use super::files::{Files, RealFiles, allocate, open_file, sync_file};
use super::reserve::Reserve;
use super::{Change, Priority, Records, StorageError, Totals, Visitor, codec};
use crate::protocol::{Head, Key, Position, Record, Version};

const FILE: &str = "records";
/// The first cells hold the headers of even and of odd commits.
const HEADERS: u64 = 2;
const HEADER_BYTES: usize = Totals::BYTES + 8 + codec::CHECKSUM_BYTES;
const COMMIT_BYTES: usize = 8;
/// A scan holds the index for this many keys at a time.
const SCAN_STEP: usize = 256;
/// New data leaves this many cells to repairs and deletes. The file also grows by this many.
const SPARE_CELLS: u64 = 64;
/// Repairs and deletes leave this many to purges, which could otherwise never free one.
const PURGE_CELLS: u64 = 8;

/// The least reserve. Deletes may take half of it until they are purged.
pub fn reserve_bytes(record_bytes: usize, disk_bytes: u64) -> u64 {
    (1024 * record_bytes as u64).min(disk_bytes / 8)
}

/// The most that a key and its value may have together.
pub fn capacity(record_bytes: usize) -> usize {
    record_bytes.saturating_sub(COMMIT_BYTES + codec::ENTRY_BYTES + codec::CHECKSUM_BYTES)
}

/// A cell that holds a record. One whose head is absent marks a removal.
#[derive(Clone, Copy)]
struct Cell {
    number: u64,
    commit: u64,
    checksum: u64,
    head: Head,
}

impl Cell {
    fn is_mark(&self) -> bool {
        self.head.version == Version::ZERO
    }
}

#[derive(Default)]
struct Writer {
    cells: u64,
    /// How many cells have their disk space, if that is more than the file has.
    allocated_cells: u64,
    /// The XOR of the live cells' checksums.
    digest: u64,
    free: Vec<u64>,
    /// Cells that the last commit superseded. The next one reuses or erases them.
    stale: Vec<u64>,
    /// The last commit's marks. They turn stale only once what they hide has been erased.
    marks: Vec<u64>,
}

struct CellFile {
    file: File,
    path: PathBuf,
    cell_bytes: usize,
}

impl CellFile {
    fn write(&self, number: u64, mut content: Vec<u8>) -> Result<(), StorageError> {
        content.resize(self.cell_bytes, 0);
        let written = self.file.write_all_at(&content, number * self.cell_bytes as u64);
        written.map_err(StorageError::io("write", &self.path))
    }

    /// What a truncated file lacks is left as it was, and fails its checksum.
    fn read(&self, number: u64, content: &mut [u8]) -> Result<(), StorageError> {
        match self.file.read_exact_at(content, number * self.cell_bytes as u64) {
            Err(error) if error.kind() == std::io::ErrorKind::UnexpectedEof => Ok(()),
            read => read.map_err(StorageError::io("read", &self.path)),
        }
    }

    fn erase(&self, numbers: &[u64]) -> Result<(), StorageError> {
        numbers.iter().try_for_each(|&number| self.write(number, Vec::new()))
    }

    fn sync(&self) -> Result<(), StorageError> {
        sync_file(&self.file, &self.path)
    }

    fn write_header(&self, totals: &Totals, digest: u64) -> Result<(), StorageError> {
        let mut body = Vec::new();
        totals.put(&mut body);
        body.put_u64(digest);
        self.write(totals.commits % HEADERS, codec::seal(FILE.as_bytes(), body))
    }

    /// Shows every cell to `visit`, and counts them.
    fn read_all(&self, mut visit: impl FnMut(u64, &[u8])) -> Result<u64, StorageError> {
        let mut read = || {
            let cells = self.file.metadata()?.len() / self.cell_bytes as u64;
            (&self.file).rewind()?;
            let mut reader = BufReader::with_capacity(1 << 20, &self.file);
            let mut content = vec![0; self.cell_bytes];
            for number in 0..cells {
                reader.read_exact(&mut content)?;
                visit(number, &content);
            }
            Ok(cells)
        };
        read().map_err(StorageError::io("read", &self.path))
    }

    /// The index as of `commit`, and the cells that it leaves over.
    fn index(&self, commit: u64) -> Result<(BTreeMap<Key, Cell>, Writer), StorageError> {
        let (mut index, mut writer) = (BTreeMap::<Key, Cell>::new(), Writer::default());
        let mut unknown = Ok(());
        writer.cells = self.read_all(|number, content| match parse(number, content) {
            _ if number < HEADERS => {}
            Err(error @ StorageError::Unusable(_)) => unknown = Err(error),
            Err(_) => writer.free.push(number),
            Ok((key, cell, _)) => {
                let superseded = index.get(&key).is_some_and(|kept| kept.commit > cell.commit);
                let spare = if cell.commit > commit || superseded {
                    Some(cell)
                } else {
                    index.insert(key, cell)
                };
                writer.stale.extend(spare.map(|cell| cell.number));
            }
        })?;
        unknown?;
        writer.marks =
            index.extract_if(.., |_, cell| cell.is_mark()).map(|(_, cell)| cell.number).collect();
        writer.digest = index.values().fold(0, |digest, cell| digest ^ cell.checksum);
        Ok((index, writer))
    }
}

/// The key, the cell and the sealed record in `content`.
fn parse(number: u64, content: &[u8]) -> Result<(Key, Cell, &[u8]), StorageError> {
    let damaged = || StorageError::Damaged("a stored record fails its checksum".into());
    let mut rest = content;
    let commit = rest.try_get_u64().map_err(|_| damaged())?;
    let (key, sealed) = codec::take_entry(&mut rest)?;
    let checksum = rest.try_get_u64().map_err(|_| damaged())?;
    codec::unseal(&number.to_be_bytes(), &content[..content.len() - rest.len()])?;
    let head = codec::decode_head(key, sealed)?;
    Ok((codec::decode_key(key)?, Cell { number, commit, checksum, head }, sealed))
}

fn parse_header(content: &[u8]) -> Option<(Totals, u64)> {
    let mut body = codec::unseal(FILE.as_bytes(), content.get(..HEADER_BYTES)?).ok()?;
    Some((Totals::take(&mut body).ok()?, body.try_get_u64().ok()?))
}

pub struct FixedEngine {
    cells: CellFile,
    /// A reader holds this while it reads a cell, which therefore cannot be reused meanwhile.
    index: RwLock<BTreeMap<Key, Cell>>,
    writer: Mutex<Writer>,
    free_cells: AtomicU64,
    files: RealFiles,
    reserve: Arc<Reserve>,
}

impl FixedEngine {
    /// Reads the whole file, which must have at least `least_commits`.
    pub fn open(
        dir: &Path,
        fresh: bool,
        least_commits: u64,
        cell_bytes: usize,
        reserve: Arc<Reserve>,
    ) -> Result<(FixedEngine, Totals), StorageError> {
        let path = dir.join(FILE);
        let cells = CellFile { file: open_file(&path, fresh)?, path, cell_bytes };
        if fresh {
            cells.erase(&[1])?;
            cells.write_header(&Totals::default(), 0)?;
        }
        // A killed process may have left writes that were never synced.
        cells.sync()?;
        let mut headers = Vec::new();
        for number in 0..HEADERS {
            let mut content = [0; HEADER_BYTES];
            cells.read(number, &mut content)?;
            headers.extend(parse_header(&content));
        }
        headers.sort_by_key(|(totals, _)| std::cmp::Reverse(totals.commits));
        let mut whole = 0;
        for (totals, digest) in headers {
            let (index, mut writer) = cells.index(totals.commits)?;
            if writer.digest != digest {
                continue;
            } else if totals.commits < least_commits {
                whole = totals.commits;
                break;
            }
            // What a torn commit left must not pass for part of the next one.
            cells.erase(&[(totals.commits + 1) % HEADERS])?;
            for spare in [std::mem::take(&mut writer.stale), std::mem::take(&mut writer.marks)] {
                cells.erase(&spare)?;
                cells.sync()?;
                writer.free.extend(spare);
            }
            writer.cells = writer.cells.max(HEADERS);
            let free_cells = AtomicU64::new(writer.free.len() as u64);
            let (index, writer) = (RwLock::new(index), Mutex::new(writer));
            let files = RealFiles(dir.into());
            reserve.restore()?;
            return Ok((FixedEngine { cells, index, writer, free_cells, files, reserve }, totals));
        }
        Err(lost_writes(whole, least_commits))
    }
}

impl Records for FixedEngine {
    fn get(&self, key: &Key) -> Result<Record, StorageError> {
        let cell_bytes = self.cells.cell_bytes;
        let index = self.index.read();
        let Some(&cell) = index.get(key) else { return Ok(Record::ABSENT) };
        let unused = capacity(cell_bytes) - key.name().len() - cell.head.value_bytes as usize;
        let mut content = vec![0; cell_bytes - unused];
        self.cells.read(cell.number, &mut content)?;
        drop(index);
        let content = Bytes::from(content);
        let (_, found, sealed) = parse(cell.number, &content)?;
        if found.checksum != cell.checksum {
            return Err(StorageError::Damaged(
                "a cell holds another record than was written".into(),
            ));
        }
        codec::decode_record(&codec::encode_key(key), content.slice_ref(sealed))
    }

    fn scan(
        &self,
        range: RangeInclusive<Position>,
        visit: Visitor<'_>,
    ) -> Result<(), StorageError> {
        use std::ops::Bound::{Excluded, Included, Unbounded};
        let mut from = Included(Key::before_all_at(*range.start()));
        loop {
            let step: Vec<_> = (self.index.read().range((from, Unbounded)).take(SCAN_STEP))
                .map(|(key, cell)| (key.clone(), cell.head))
                .collect();
            let Some((last, _)) = step.last() else { return Ok(()) };
            from = Excluded(last.clone());
            for (key, head) in step {
                if key.position() > *range.end() || visit(key, head).is_break() {
                    return Ok(());
                }
            }
        }
    }
}

impl Engine for FixedEngine {
    fn head(&self, key: &Key) -> Result<Head, StorageError> {
        Ok(self.index.read().get(key).map_or(Head::ABSENT, |cell| cell.head))
    }

    fn make_room(&self, changes: [&[Change]; 2], priority: Priority) -> Result<(), StorageError> {
        let writer = &mut *self.writer.lock();
        let spare = match priority {
            Priority::NewData => SPARE_CELLS,
            Priority::Repair | Priority::Deletion => PURGE_CELLS,
            Priority::Purge => 0,
        };
        let wanted = (changes[0].len() + changes[1].len()) as u64 + spare;
        let needed =
            writer.cells + wanted.saturating_sub((writer.free.len() + writer.stale.len()) as u64);
        let allocated = writer.allocated_cells.max(writer.cells);
        if needed <= allocated {
            return Ok(());
        } else if priority == Priority::Purge && wanted > PURGE_CELLS && !self.reserve.is_whole() {
            // The last bytes are for saving the floor, without which there is no further purge.
            return Err(StorageError::Full("it has room for only a few purges at a time".into()));
        }
        let (CellFile { file, path, cell_bytes }, cells) = (&self.cells, needed + spare);
        let range = allocated * *cell_bytes as u64..cells * *cell_bytes as u64;
        // Each DEL takes two cells until it is purged, and a purge needs some room itself.
        let kept_bytes = match priority {
            Priority::NewData => u64::MAX,
            Priority::Repair | Priority::Deletion => self.reserve.bytes() / 2,
            Priority::Purge => 0,
        };
        let grow = || {
            let left_bytes = self.files.space()?.0.saturating_sub(range.end - range.start);
            if !self.reserve.is_whole() && left_bytes < kept_bytes {
                return Err(StorageError::Full("it has no room for more data".into()));
            }
            allocate(file, path, range.clone())
        };
        // Spending the reserve on new data stores none, but makes a quota show as a full disk.
        self.reserve.spend_on(grow)?;
        writer.allocated_cells = cells;
        Ok(())
    }

    fn commit(&self, changes: &[Change], totals: &Totals) -> Result<(), StorageError> {
        let writer = &mut *self.writer.lock();
        let (mut written, mut superseded) = (Vec::new(), std::mem::take(&mut writer.marks));
        for Change { key, record, .. } in changes {
            if key.name().len() + record.value.len() > capacity(self.cells.cell_bytes) {
                return Err(StorageError::Io("a record is too large for its cell".into()));
            }
            let number = writer.stale.pop().or_else(|| writer.free.pop()).unwrap_or(writer.cells);
            writer.cells = writer.cells.max(number + 1);
            let (stored_key, head) = (codec::encode_key(key), record.head());
            let mut body = totals.commits.to_be_bytes().to_vec();
            codec::put_entry(
                &mut body,
                (&stored_key, &codec::encode(&stored_key, &head, &record.value)),
            );
            let content = codec::seal(&number.to_be_bytes(), body);
            let checksum = (&content[content.len() - codec::CHECKSUM_BYTES..]).get_u64();
            self.cells.write(number, content)?;
            let cell = Cell { number, commit: totals.commits, checksum, head };
            if let Some(old) = self.index.read().get(key) {
                writer.digest ^= old.checksum;
                superseded.push(old.number);
            }
            if cell.is_mark() {
                writer.marks.push(number)
            } else {
                writer.digest ^= checksum
            }
            written.push((key, cell));
        }
        self.cells.erase(&writer.stale)?;
        self.cells.write_header(totals, writer.digest)?;
        self.cells.sync()?;
        let mut index = self.index.write();
        for (key, cell) in written {
            if cell.is_mark() {
                index.remove(key)
            } else {
                index.insert(key.clone(), cell)
            };
        }
        writer.free.extend(std::mem::replace(&mut writer.stale, superseded));
        self.free_cells.store((writer.free.len() + writer.stale.len()) as u64, Ordering::Relaxed);
        Ok(())
    }

    fn room(&self) -> Result<u64, StorageError> {
        let free_bytes = if self.reserve.is_whole() { self.files.space()?.0 } else { 0 };
        Ok(free_bytes + self.free_cells.load(Ordering::Relaxed) * self.cells.cell_bytes as u64)
    }

    fn tidy(&self) -> Result<(), StorageError> {
        self.reserve.restore()
    }

    #[cfg(test)]
    fn corrupt(&self, key: &Key) {
        let start = self.index.read()[key].number * self.cells.cell_bytes as u64;
        self.cells.file.write_all_at(b"rot", start + 40).unwrap();
    }
}
