//! The backup file. `docs/formats.md` has its layout.

use std::io::{self, Read, Write};

use bytes::{Buf, BufMut, Bytes};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::spool::Spool;
use super::{Collection, Content, Item};
use crate::protocol::{Entry, KEY_CEILING_BYTES, Kind, TABLES, VALUE_CEILING_BYTES};
use crate::types::tree;

pub const MAGIC: &[u8; 8] = b"DSTOREBK";
/// The first version has only strings and flat hashes.
const FIRST_VERSION: u32 = 1;
const VERSION: u32 = 2;
/// Added to the kind of each piece of a collection but the last.
const GOES_ON: u8 = 0x80;
const HEADER_BYTES: usize = 20;
const LENGTHS_BYTES: usize = 8;
/// A block is closed by the item that takes it to this size.
const BLOCK_BYTES: usize = 256 << 10;
const MAX_BLOCK_BYTES: usize = 3 * BLOCK_BYTES + KEY_CEILING_BYTES + VALUE_CEILING_BYTES;

/// Whether a format version holds records of `kind`, under the kind's own number. There is no
/// catch-all, so that a new kind does not compile until backups have a place for it.
fn is_stored(kind: Kind, version: u32) -> bool {
    match kind {
        Kind::String | Kind::Hash => true,
        Kind::List | Kind::Set | Kind::SortedSet | Kind::Stream | Kind::HashTree => {
            version > FIRST_VERSION
        }
        Kind::Tombstone | Kind::ExpiringHash => false,
    }
}

/// Why a backup cannot be read.
#[derive(Debug, thiserror::Error)]
pub enum ArchiveError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it is not a DStore backup")]
    Foreign,
    #[error("it is not a DStore backup; `dstore import` reads a Redis dump")]
    RedisDump,
    #[error("it has format version {0} and this build reads {VERSION}; use a newer DStore")]
    NewerFormat(u32),
    #[error(
        "it has keys of kind {0}, which this build does not know; \
         use the DStore that made it, or a newer one"
    )]
    UnknownKind(u8),
    #[error("it is damaged ({how}, by byte {offset}); use another copy")]
    Damaged { how: &'static str, offset: u64 },
}

pub struct Writer<W> {
    output: W,
    version: u32,
    block: Vec<u8>,
    checksum: u64,
    items: u64,
}

impl<W: Write> Writer<W> {
    /// Unless it `takes_trees`, the file is one that earlier releases read too.
    pub fn new(mut output: W, began_ms: u64, takes_trees: bool) -> io::Result<Self> {
        let version = if takes_trees { VERSION } else { FIRST_VERSION };
        let header = [&MAGIC[..], &version.to_be_bytes(), &began_ms.to_be_bytes()].concat();
        output.write_all(&header)?;
        Ok(Writer { output, version, block: Vec::new(), checksum: xxh3_64(&header), items: 0 })
    }

    pub fn add(&mut self, item: &Item) -> io::Result<()> {
        let (kind, version) = (item.content.kind(), self.version);
        if !is_stored(kind, version) {
            let why = format!(
                "a backup of version {version} has no place for a record of kind {kind:?}; \
                 if an upgrade has just ended, run it again"
            );
            return Err(io::Error::new(io::ErrorKind::InvalidInput, why));
        }
        self.items += 1;
        let collection = match &item.content {
            Content::Plain(entry) => return self.add_record(item, kind.into(), &entry.value),
            Content::Collection(collection) => collection,
        };
        let mut piece = Vec::new();
        for found in collection.items.items() {
            if piece.len() >= BLOCK_BYTES {
                self.add_record(item, u8::from(kind) | GOES_ON, &std::mem::take(&mut piece))?;
            }
            found.map(|(key, value)| tree::pack(&mut piece, &key, &value))?;
        }
        self.add_record(item, kind.into(), &piece)
    }

    fn add_record(&mut self, item: &Item, kind: u8, value: &[u8]) -> io::Result<()> {
        self.block.put_slice(&[item.table, kind]);
        self.block.put_u64(item.content.expires_at_ms().unwrap_or(0));
        for part in [&item.key[..], value] {
            self.block.put_u32(part.len() as u32);
            self.block.put_slice(part);
        }
        if self.block.len() >= BLOCK_BYTES { self.close_block() } else { Ok(()) }
    }

    /// Without this, the file reads as one that was cut short.
    pub fn finish(mut self) -> io::Result<W> {
        if !self.block.is_empty() {
            self.close_block()?;
        }
        self.write_block(0, &self.items.to_be_bytes())?;
        self.output.flush().map(|()| self.output)
    }

    fn close_block(&mut self) -> io::Result<()> {
        let block = std::mem::take(&mut self.block);
        self.write_block(block.len(), &lz4_flex::block::compress(&block))
    }

    fn write_block(&mut self, plain_bytes: usize, stored: &[u8]) -> io::Result<()> {
        let lengths =
            [plain_bytes, stored.len()].map(|length| (length as u32).to_be_bytes()).concat();
        self.checksum = chain(self.checksum, &lengths, stored);
        [&lengths, stored, &self.checksum.to_be_bytes()]
            .iter()
            .try_for_each(|part| self.output.write_all(part))
    }
}

/// Each checksum covers all that came before, so that no block can be dropped or moved.
fn chain(checksum: u64, lengths: &[u8], stored: &[u8]) -> u64 {
    xxh3_64_with_seed(stored, xxh3_64_with_seed(lengths, checksum))
}

pub struct Reader<R> {
    input: R,
    version: u32,
    block: Bytes,
    checksum: u64,
    items: u64,
    /// When the backup began, in Unix time.
    pub began_ms: u64,
    pub read_bytes: u64,
}

impl<R: Read> Reader<R> {
    pub fn new(input: R) -> Result<Self, ArchiveError> {
        let mut reader = Reader {
            input,
            version: 0,
            block: Bytes::new(),
            checksum: 0,
            items: 0,
            began_ms: 0,
            read_bytes: 0,
        };
        let header = reader.read_up_to(HEADER_BYTES)?;
        let Some(mut rest) = header.strip_prefix(MAGIC) else {
            let is_dump = header.starts_with(b"REDIS") || header.starts_with(b"VALKEY");
            return Err(if is_dump { ArchiveError::RedisDump } else { ArchiveError::Foreign });
        };
        match (rest.try_get_u32(), rest.try_get_u64()) {
            (Ok(version @ FIRST_VERSION..=VERSION), Ok(began_ms)) => {
                Ok(Reader { version, began_ms, checksum: xxh3_64(&header), ..reader })
            }
            (Ok(version), _) if version > VERSION => Err(ArchiveError::NewerFormat(version)),
            _ => Err(reader.damaged("its header is wrong")),
        }
    }

    /// The next item; `None` once the file has ended as it should.
    pub fn next(&mut self) -> Result<Option<Item>, ArchiveError> {
        let Some((table, mut number, expires_at_ms, [key, mut value])) = self.record()? else {
            return Ok(None);
        };
        self.items += 1;
        // The block's checksum has held, so an unknown number is no damage.
        let kind = Kind::try_from(number & !GOES_ON).ok().filter(|&kind| {
            is_stored(kind, self.version) && (kind.is_tree() || number & GOES_ON == 0)
        });
        let kind = kind.ok_or(ArchiveError::UnknownKind(number))?;
        if !kind.is_tree() {
            let content = Content::Plain(Entry { kind, value, expires_at_ms });
            return Ok(Some(Item { table, key, content }));
        }
        let mut items = Spool::default();
        loop {
            tree::unpack(&value)
                .try_for_each(|item| item.map(|(key, value)| items.push(key, value)))
                .map_err(|_| self.damaged("a collection makes no sense"))?;
            if number & GOES_ON == 0 {
                let content = Collection::of(kind, items, expires_at_ms)?;
                return Ok(Some(Item { table, key, content }));
            }
            let is_same =
                |next: &Record| (next.0, next.1 | GOES_ON, &next.3[0]) == (table, number, &key);
            let next = self.record()?.filter(is_same);
            (_, number, _, [_, value]) =
                next.ok_or_else(|| self.damaged("a collection breaks off"))?;
        }
    }

    fn record(&mut self) -> Result<Option<Record>, ArchiveError> {
        if self.block.is_empty() && !self.open_block()? {
            return Ok(None);
        }
        fields(&mut self.block).map(Some).ok_or_else(|| self.damaged("a key makes no sense"))
    }

    /// Says whether there is another.
    fn open_block(&mut self) -> Result<bool, ArchiveError> {
        let lengths = self.read(LENGTHS_BYTES)?;
        let [plain_bytes, stored_bytes] = [0, 4].map(|at| (&lengths[at..]).get_u32() as usize);
        if plain_bytes > MAX_BLOCK_BYTES || stored_bytes > 2 * MAX_BLOCK_BYTES {
            return Err(self.damaged("a block has an impossible length"));
        }
        let stored = self.read(stored_bytes)?;
        self.checksum = chain(self.checksum, &lengths, &stored);
        if self.read(size_of::<u64>())? != self.checksum.to_be_bytes() {
            return Err(self.damaged("a checksum is wrong"));
        } else if plain_bytes == 0 {
            let is_end = stored == self.items.to_be_bytes() && self.read_up_to(1)?.is_empty();
            return is_end.then_some(false).ok_or_else(|| self.damaged("it goes on after its end"));
        }
        let block = lz4_flex::block::decompress(&stored, plain_bytes);
        self.block = block.map_err(|_| self.damaged("a block makes no sense"))?.into();
        Ok(true)
    }

    fn read(&mut self, length: usize) -> Result<Vec<u8>, ArchiveError> {
        let bytes = self.read_up_to(length)?;
        if bytes.len() == length { Ok(bytes) } else { Err(self.damaged("it is cut short")) }
    }

    fn read_up_to(&mut self, length: usize) -> Result<Vec<u8>, ArchiveError> {
        let mut bytes = Vec::with_capacity(length.min(2 * BLOCK_BYTES));
        (&mut self.input).take(length as u64).read_to_end(&mut bytes)?;
        self.read_bytes += bytes.len() as u64;
        Ok(bytes)
    }

    fn damaged(&self, how: &'static str) -> ArchiveError {
        ArchiveError::Damaged { how, offset: self.read_bytes }
    }
}

/// A table, a kind, an expiry, a key and a value.
type Record = (u8, u8, Option<u64>, [Bytes; 2]);

fn fields(block: &mut Bytes) -> Option<Record> {
    let table = block.try_get_u8().ok().filter(|&table| usize::from(table) < TABLES)?;
    let kind = block.try_get_u8().ok()?;
    let expires_at_ms = Some(block.try_get_u64().ok()?).filter(|&at| at != 0);
    let mut part = || {
        let length = block.try_get_u32().ok()? as usize;
        (length <= block.len()).then(|| block.split_to(length))
    };
    Some((table, kind, expires_at_ms, [part()?, part()?]))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every third is a list of three elements.
    fn item(number: usize, value_bytes: usize) -> Item {
        let (value, expires_at_ms) =
            (Bytes::from(vec![number as u8; value_bytes]), number.is_multiple_of(2).then_some(7));
        let content = match [Kind::String, Kind::Hash, Kind::List][number % 3] {
            Kind::List => {
                let mut items = Spool::default();
                (0..3).for_each(|shorter| items.push(&[], &value[shorter..]));
                Collection::of(Kind::List, items, expires_at_ms).unwrap()
            }
            kind => Content::Plain(Entry { kind, value, expires_at_ms }),
        };
        Item { table: (number % TABLES) as u8, key: "k".repeat(number % 4).into(), content }
    }

    type Flat = (u8, Bytes, Kind, Option<u64>, Vec<Bytes>);

    fn flat(Item { table, key, content }: Item) -> Flat {
        let values = match &content {
            Content::Plain(entry) => vec![entry.value.clone()],
            Content::Collection(all) => all.items.items().map(|item| item.unwrap().1).collect(),
        };
        (table, key, content.kind(), content.expires_at_ms(), values)
    }

    fn sample(count: usize, value_bytes: usize) -> (Vec<Flat>, Vec<u8>) {
        let mut writer = Writer::new(Vec::new(), 5, true).unwrap();
        let items = (0..count).map(|number| item(number, value_bytes));
        let items = items.inspect(|item| writer.add(item).unwrap()).map(flat).collect();
        (items, writer.finish().unwrap())
    }

    fn read(bytes: &[u8]) -> Result<Vec<Flat>, ArchiveError> {
        let mut reader = Reader::new(bytes)?;
        std::iter::from_fn(|| reader.next().transpose()).map(|item| item.map(flat)).collect()
    }

    #[test]
    fn what_is_written_is_read_back_and_compressed() {
        for (count, value_bytes) in [(0, 0), (1, 0), (2000, 1000), (4, 3 * BLOCK_BYTES)] {
            let (items, bytes) = sample(count, value_bytes);
            assert!(read(&bytes).unwrap() == items && bytes.len() < 100 + count * value_bytes / 10);
        }
    }

    #[test]
    fn any_changed_missing_or_added_byte_is_noticed() {
        let (_, bytes) = sample(4, 10);
        for at in 0..bytes.len() {
            assert!(read(&bytes[..at]).is_err(), "cut at {at}");
            for bit in 0..8 {
                let mut changed = bytes.clone();
                changed[at] ^= 1 << bit;
                assert!(read(&changed).is_err(), "bit {bit} of {at}");
            }
        }
        assert!(
            read(&[&bytes[..], &[0]].concat()).unwrap_err().to_string().contains("after its end")
        );
    }

    #[test]
    fn a_kind_that_the_format_lacks_is_neither_written_nor_read_as_another() {
        let mut writer = Writer::new(Vec::new(), 5, false).unwrap();
        writer.add(&item(0, 2)).unwrap();
        assert!(writer.add(&item(2, 2)).is_err());
        writer.block[1] = 200;
        let error = read(&writer.finish().unwrap()).unwrap_err();
        assert!(matches!(error, ArchiveError::UnknownKind(200)), "{error}");
    }

    #[test]
    fn a_dropped_block_or_a_newer_version_is_refused() {
        let (_, mut bytes) = sample(3, BLOCK_BYTES);
        let second =
            HEADER_BYTES + LENGTHS_BYTES + (&bytes[HEADER_BYTES + 4..]).get_u32() as usize + 8;
        assert!(
            read(&[&bytes[..HEADER_BYTES], &bytes[second..]].concat())
                .unwrap_err()
                .to_string()
                .contains("checksum")
        );
        bytes[11] = 3;
        assert!(read(&bytes).unwrap_err().to_string().contains("format version 3"));
    }
}
