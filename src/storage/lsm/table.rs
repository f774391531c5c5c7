//! The bytes of a table: blocks of sorted entries, and a footer with their index and a filter.

use bytes::{Buf, BufMut};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::catalog::{FileId, Table};
use super::entry::{self, Entry};
use crate::protocol::{Key, KeyPart, Position};
use crate::storage::StorageError;

/// A lookup reads and searches one block. Its entry in the index takes 16 bytes of memory.
const BLOCK_BYTES: usize = 3 << 10;
const CHECKSUM_BYTES: usize = 8;
/// This makes about one false positive in a hundred.
const FILTER_BITS_PER_KEY: usize = 12;
/// A writer is a Dlib's start, so a table has few. Listing them spares each entry seven bytes.
const MAX_WRITERS: usize = u8::MAX as usize;

/// Covers the place too, so that a block that was written elsewhere is noticed.
fn checksum(table: u64, offset: u64, bytes: &[u8]) -> u64 {
    xxh3_64_with_seed(bytes, table.rotate_left(32) ^ offset)
}

/// Checks a block or a footer that was read from `offset`, and drops its checksum.
pub fn verify(table: &Table, offset: u64, mut bytes: Vec<u8>) -> Result<Vec<u8>, StorageError> {
    match bytes.split_last_chunk::<CHECKSUM_BYTES>() {
        Some((body, sum)) if checksum(table.number, offset, body).to_be_bytes() == *sum => {
            bytes.truncate(body.len());
            Ok(bytes)
        }
        _ => Err(damaged(table)),
    }
}

fn damaged(table: &Table) -> StorageError {
    StorageError::Damaged(format!("{} fails a checksum", FileId::Table(table.number).name()))
}

/// The word of a Bloom filter with `words` that stands for `position`, and the bits in it.
fn filter_bits(position: Position, words: usize) -> (usize, u64) {
    // The positions of one table share their first bits, so they are hashed again.
    let hash = xxh3_64_with_seed(&position.to_be_bytes(), 0);
    let bits = (0..5).fold(0, |bits, probe| bits | 1 << (hash >> (6 * probe) & 63));
    ((((hash >> 32) * words as u64) >> 32) as usize, bits)
}

fn filter_of(positions: &[Position]) -> Vec<u64> {
    let mut filter = vec![0; (positions.len() * FILTER_BITS_PER_KEY).div_ceil(64)];
    for &position in positions {
        let (word, bits) = filter_bits(position, filter.len());
        filter[word] |= bits;
    }
    filter
}

/// What must be in memory to search a table.
#[derive(Default)]
pub struct Footer {
    pub writers: Vec<u64>,
    /// For each block, its last position and where it ends. A position never spans two blocks.
    blocks: Vec<(Position, u64)>,
    /// Empty if the table has none.
    filter: Vec<u64>,
    /// The same for holds, which every read looks for and few find. Empty if the table has no hold.
    holds: Vec<u64>,
}

impl Footer {
    pub fn decode(table: &Table, mut bytes: &[u8]) -> Result<Footer, StorageError> {
        let mut list = || {
            let count = bytes.try_get_u32().ok()? as usize;
            let numbers = bytes.split_off(..8 * count)?.as_chunks().0;
            Some(numbers.iter().copied().map(u64::from_be_bytes).collect::<Vec<_>>())
        };
        let mut parse = || {
            let (writers, index, filter) = (list()?, list()?, list()?);
            // A table from before there were holds has no such list.
            let holds = list().unwrap_or_default();
            let blocks = index.as_chunks().0.iter().map(|&[last, end]| (last, end)).collect();
            Some(Footer { writers, blocks, filter, holds })
        };
        parse().ok_or_else(|| damaged(table))
    }

    fn put(&self, buffer: &mut Vec<u8>) {
        let index: Vec<_> = self.blocks.iter().flat_map(|&(last, end)| [last, end]).collect();
        for list in [&self.writers, &index, &self.filter, &self.holds] {
            buffer.put_u32(list.len() as u32);
            list.iter().for_each(|&number| buffer.put_u64(number));
        }
    }

    pub fn may_have(&self, key: &Key) -> bool {
        let is_hold = key.is(KeyPart::Hold);
        let filter = if is_hold { &self.holds } else { &self.filter };
        let (word, bits) = filter_bits(key.position(), filter.len());
        filter.get(word).map_or(!is_hold, |word| word & bits == bits)
    }

    /// The bytes of the first block that reaches `position`, and its last position.
    pub fn block_for(&self, position: Position) -> Option<(std::ops::Range<u64>, Position)> {
        let index = self.blocks.partition_point(|&(last, _)| last < position);
        let &(last, end) = self.blocks.get(index)?;
        Some((index.checked_sub(1).map_or(0, |before| self.blocks[before].1)..end, last))
    }
}

/// Builds one table in memory, from entries in the order of their keys.
pub struct TableBuilder {
    table: Table,
    bytes: Vec<u8>,
    block_start: usize,
    footer: Footer,
    /// `None` if the table is to have no filter.
    positions: Option<Vec<Position>>,
    holds: Vec<Position>,
}

impl TableBuilder {
    pub fn new(number: u64, filtered: bool) -> TableBuilder {
        TableBuilder {
            table: Table { number, last: 0, bytes: 0, footer_at: 0, weight: 0 },
            bytes: Vec::new(),
            block_start: 0,
            footer: Footer::default(),
            positions: filtered.then(Vec::new),
            holds: Vec::new(),
        }
    }

    /// Whether the table has `bytes`, and may end before `key`.
    pub fn is_full(&self, bytes: u64, key: &Key) -> bool {
        self.bytes.len() as u64 >= bytes && key.position() != self.table.last
    }

    pub fn add(&mut self, key: &Key, entry: &Entry) {
        if self.bytes.len() - self.block_start >= BLOCK_BYTES && key.position() != self.table.last {
            self.end_block();
        }
        let (writers, writer) = (&mut self.footer.writers, entry.head.version.writer);
        let mut listed = writers.iter().position(|&listed| listed == writer);
        if listed.is_none() && writers.len() < MAX_WRITERS {
            listed = Some(writers.len());
            writers.push(writer);
        }
        entry.put(&mut self.bytes, key, listed.map(|place| place as u8));
        self.positions.iter_mut().for_each(|positions| positions.push(key.position()));
        self.holds.extend(key.is(KeyPart::Hold).then(|| key.position()));
        self.table.last = key.position();
        self.table.weight += entry::weight(key, &entry.head);
    }

    fn seal(&mut self) {
        let start = self.block_start;
        self.bytes.put_u64(checksum(self.table.number, start as u64, &self.bytes[start..]));
        self.block_start = self.bytes.len();
    }

    fn end_block(&mut self) {
        self.seal();
        self.footer.blocks.push((self.table.last, self.bytes.len() as u64));
    }

    /// The table must have an entry.
    pub fn finish(mut self) -> (Table, Vec<u8>) {
        self.end_block();
        self.footer.filter = filter_of(&self.positions.take().unwrap_or_default());
        self.footer.holds = filter_of(&self.holds);
        let footer_at = self.bytes.len() as u64;
        self.footer.put(&mut self.bytes);
        self.seal();
        (Table { bytes: self.bytes.len() as u64, footer_at, ..self.table }, self.bytes)
    }
}
