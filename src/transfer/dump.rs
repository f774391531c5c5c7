//! Reads a Redis `dump.rdb`, through the `rdb` crate.
//!
//! That crate checks no checksum, skips some types silently, and reads a value of any size into
//! memory. So the checksum is checked here, and each key is looked at before the crate decodes it.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io::{self, BufReader, Read, Seek};
use std::os::unix::fs::FileExt;
use std::path::Path;

use crc::{CRC_64_REDIS, Crc, Table};
use rdb::constants::encoding_type as encoding;
use rdb::{Filter, RdbDecoder, RdbError, RdbValue, Type};

use super::{FIELD_EXPIRIES, Feed, HIGH_DATABASE, Item, Report, Stop, TOO_LARGE};
use crate::protocol::{Entry, KEY_CEILING_BYTES, Kind, TABLES, VALUE_CEILING_BYTES};
use crate::types::hash;

static CRC: Crc<u64, Table<16>> = Crc::<u64, Table<16>>::new(&CRC_64_REDIS);
const CHECKSUM_BYTES: u64 = 8;
/// The first version to end in a checksum.
const CHECKED_VERSION: u32 = 5;
/// What a field of a hash takes in memory beside its bytes.
const FIELD_BYTES: u64 = 64;
const WAY_OUT: &str = "import from the running server with redis://HOST instead";

/// Why a dump cannot be read.
#[derive(Debug, thiserror::Error)]
pub enum DumpError {
    #[error("it is not a Redis dump; `dstore restore` reads a backup, and for Valkey 9, {WAY_OUT}")]
    Foreign,
    #[error("{0}; {WAY_OUT}")]
    Unsupported(RdbError),
    #[error("it is damaged ({0}); use another copy")]
    Damaged(RdbError),
    #[error("it is damaged or cut short (its checksum is wrong); use another copy")]
    Checksum,
}

fn unreadable(error: impl Into<RdbError>) -> Stop {
    match error.into() {
        RdbError::InvalidHeader(_) => DumpError::Foreign.into(),
        error @ (RdbError::UnsupportedVersion(_) | RdbError::Unsupported(_)) => {
            DumpError::Unsupported(error).into()
        }
        RdbError::Io(error) if error.kind() != io::ErrorKind::UnexpectedEof => error.into(),
        error => DumpError::Damaged(error).into(),
    }
}

struct Everything;

impl Filter for Everything {}

/// Checks the file's checksum, unless Redis was told to write none.
pub fn check_sum(path: &Path, progress: impl Fn(f64)) -> Result<(), Stop> {
    let mut file = File::open(path).map_err(unreadable)?;
    if RdbDecoder::new(&file, Everything).map_err(unreadable)?.version() < CHECKED_VERSION {
        return Ok(());
    }
    let mut holds = || {
        let (length, mut stated) = (file.metadata()?.len().saturating_sub(CHECKSUM_BYTES), [0; 8]);
        file.read_exact_at(&mut stated, length)?;
        file.rewind()?;
        let (mut covered, mut digest, mut buffer) =
            ((&file).take(length), CRC.digest(), vec![0; 1 << 20]);
        while let read @ 1.. = covered.read(&mut buffer)? {
            digest.update(&buffer[..read]);
            progress(1.0 - covered.limit() as f64 / length as f64);
        }
        io::Result::Ok([0, digest.finalize()].contains(&u64::from_le_bytes(stated)))
    };
    match holds().map_err(unreadable)? {
        true => Ok(()),
        false => Err(DumpError::Checksum.into()),
    }
}

/// Feeds the strings and hashes, and returns what else there is.
pub async fn read(path: &Path, mut feed: Feed) -> Result<Report, Stop> {
    let open = || File::open(path).map(BufReader::new).map_err(unreadable);
    let (file, offset) = (open()?, Cell::new(0));
    let length = file.get_ref().metadata().map_err(unreadable)?.len();
    let scout =
        Scout { offset: &offset, file: RefCell::new((open()?, 0)), report: RefCell::default() };
    let decoder = RdbDecoder::new(Counted(file, &offset), &scout).map_err(unreadable)?;
    let (mut table, is_checked) = (0, decoder.version() >= CHECKED_VERSION);
    for value in decoder {
        let (key, kind, value, expires_at_ms) = match value.map_err(unreadable)? {
            RdbValue::String { key, value, expiry } => (key, Kind::String, value.into(), expiry),
            RdbValue::Hash { key, values, expiry } if !values.is_empty() => {
                (key, Kind::Hash, hash::value(values.iter().flat_map(<[_; 2]>::from)), expiry)
            }
            RdbValue::SelectDb(number) => {
                table = number as u8;
                continue;
            }
            RdbValue::Checksum(rest)
                if rest.len() as u64 != u64::from(is_checked) * CHECKSUM_BYTES =>
            {
                return Err(unreadable(RdbError::MissingValue("its end")));
            }
            _ => continue,
        };
        let item = Item { table, key: key.into(), entry: Entry { kind, value, expires_at_ms } };
        feed.add(item, offset.get() as f64 / length as f64).await?;
    }
    feed.flush().await.map(|()| scout.report.take())
}

/// Keeps count of how far the decoder has read.
struct Counted<'a>(BufReader<File>, &'a Cell<u64>);

impl Read for Counted<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&read| self.1.update(|offset| offset + read as u64))
    }

    /// Only the checksum is read so, and one byte more shows that something follows it.
    fn read_to_end(&mut self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        (&mut self.0).take(CHECKSUM_BYTES + 1).read_to_end(buffer)
    }
}

/// Reads ahead of the decoder, to decide whether a key is decoded.
struct Scout<'a> {
    offset: &'a Cell<u64>,
    /// With its own offset.
    file: RefCell<(BufReader<File>, u64)>,
    report: RefCell<Report>,
}

impl Filter for &Scout<'_> {
    /// Called between a key's type and the key. If it cannot be read, skipping it fails too.
    fn matches_db(&self, database: u32) -> bool {
        let (mut key, mut report) = (Vec::new(), self.report.borrow_mut());
        match self.look(database, &mut key) {
            Ok(None) => true,
            found => {
                let what = found.ok().flatten().unwrap_or("keys that cannot be read");
                report.leave_out(what, &key);
                what == FIELD_EXPIRIES
            }
        }
    }
}

impl Scout<'_> {
    /// What is left out of the next key, if anything. Notes the key's start, if it is plain text.
    fn look(&self, database: u32, key: &mut Vec<u8>) -> io::Result<Option<&'static str>> {
        let ahead = self.offset.get() as i64 - 1 - self.file.borrow().1 as i64;
        self.skip(ahead)?;
        let [code] = self.bytes()?;
        let key_bytes = self.string(Some(key))?;
        let (expires_fields, has_earliest) = match code {
            encoding::HASH_METADATA | encoding::HASH_LIST_PACK_EX => (true, true),
            encoding::HASH_METADATA_PRE_GA | encoding::HASH_LIST_PACK_EX_PRE_GA => (true, false),
            _ => (false, false),
        };
        Ok(match Type::from_encoding(code).map_err(io::Error::other)? {
            Type::List => Some("lists"),
            Type::Set => Some("sets"),
            Type::SortedSet => Some("sorted sets"),
            Type::Stream => Some("streams"),
            Type::Module => Some("keys of modules"),
            _ if database as usize >= TABLES => Some(HIGH_DATABASE),
            _ if key_bytes > KEY_CEILING_BYTES as u64 => Some(TOO_LARGE),
            _ => {
                self.skip(if has_earliest { 8 } else { 0 })?;
                let fits = self.fits(code, expires_fields)?;
                if fits { expires_fields.then_some(FIELD_EXPIRIES) } else { Some(TOO_LARGE) }
            }
        })
    }

    /// Whether a string or a hash is one that any cluster could take.
    fn fits(&self, code: u8, expires_fields: bool) -> io::Result<bool> {
        let room = VALUE_CEILING_BYTES as u64;
        if ![encoding::HASH, encoding::HASH_METADATA, encoding::HASH_METADATA_PRE_GA]
            .contains(&code)
        {
            return Ok(self.string(None)? <= room);
        }
        let mut taken = 0u64;
        for _ in 0..self.length()?.0 {
            if expires_fields {
                self.length()?;
            }
            taken = (taken + FIELD_BYTES)
                .saturating_add(self.string(None)?)
                .saturating_add(self.string(None)?);
            if taken > room {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Passes a string, and returns its length once it is unpacked.
    fn string(&self, start: Option<&mut Vec<u8>>) -> io::Result<u64> {
        const KEPT_BYTES: u64 = 64;
        let (stored, unpacked) = match self.length()? {
            (length, false) => {
                let kept = start.map_or(Ok(0), |start| {
                    (0..length.min(KEPT_BYTES))
                        .try_for_each(|_| self.bytes::<1>().map(|byte| start.extend(byte)))?;
                    io::Result::Ok(start.len() as u64)
                })?;
                (length - kept, length)
            }
            // A number of 1, 2 or 4 bytes.
            (width @ 0..=2, true) => (1 << width, 11),
            _ => (self.length()?.0, self.length()?.0),
        };
        self.skip(stored.try_into().map_err(io::Error::other)?).map(|()| unpacked)
    }

    /// A number, and whether it names an encoding rather than a length.
    fn length(&self) -> io::Result<(u64, bool)> {
        let [first] = self.bytes()?;
        let low = u64::from(first & 0x3f);
        Ok(match first {
            ..0x40 => (low, false),
            0x40..0x80 => (low << 8 | u64::from(self.bytes::<1>()?[0]), false),
            0x80 => (u32::from_be_bytes(self.bytes()?).into(), false),
            0x81..0xc0 => (u64::from_be_bytes(self.bytes()?), false),
            0xc0.. => (low, true),
        })
    }

    fn bytes<const N: usize>(&self) -> io::Result<[u8; N]> {
        let ((file, offset), mut bytes) = (&mut *self.file.borrow_mut(), [0; N]);
        *offset += N as u64;
        file.read_exact(&mut bytes).map(|()| bytes)
    }

    fn skip(&self, bytes: i64) -> io::Result<()> {
        let (file, offset) = &mut *self.file.borrow_mut();
        *offset = offset
            .checked_add_signed(bytes)
            .filter(|&to| to < 1 << 56)
            .ok_or(io::ErrorKind::InvalidData)?;
        file.seek_relative(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DUMP: &[u8] = include_bytes!("../../tests/fixtures/redis-7.0.rdb");

    fn read_bytes(bytes: &[u8]) -> Result<(Vec<Item>, Report), Stop> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        check_sum(file.path(), |_| {})?;
        let (feed, mut batches) = Feed::new();
        let report = futures_util::FutureExt::now_or_never(read(file.path(), feed)).unwrap()?;
        Ok((batches.try_recv().unwrap().items, report))
    }

    fn unchecked(body: &[u8]) -> Vec<u8> {
        [b"REDIS0012", body, &[0xff], &[0; 8]].concat()
    }

    #[test]
    fn a_damaged_dump_is_refused_and_without_a_checksum_still_causes_no_panic() {
        let (mut random, mut refused) = (fastrand::Rng::with_seed(1), 0);
        assert_eq!(read_bytes(DUMP).unwrap().1.left_out.len(), 5);
        for _ in 0..1500 {
            let (mut bytes, body) = (DUMP.to_vec(), DUMP.len() - 8);
            bytes[random.usize(9..body)] ^= random.u8(1..);
            assert!(read_bytes(&bytes).is_err());
            bytes[body..].fill(0);
            refused += usize::from(read_bytes(&bytes).is_err());
        }
        assert!(refused > 50, "{refused}");
    }

    #[test]
    fn a_length_that_is_only_claimed_takes_no_memory() {
        let packed = [&[0xc3, 2, 0x81][..], &(1u64 << 60).to_be_bytes(), b"\0a"].concat();
        let (value, key) =
            ([b"\0\x01k", &packed[..]].concat(), [b"\0", &packed[..], b"\x01v"].concat());
        let field = [b"\x04\x01h\x01\x01f", &packed[..]].concat();
        let (items, report) = read_bytes(&unchecked(&[value, key, field].concat())).unwrap();
        assert_eq!((items.len(), report.left_out[TOO_LARGE].keys), (0, 3));
    }

    #[test]
    fn a_hash_whose_fields_expire_is_taken_and_reported() {
        let body =
            [&[encoding::HASH_METADATA][..], b"\x01h", &[7; 8], b"\x01\x05\x01f\x01v"].concat();
        let (items, report) = read_bytes(&unchecked(&body)).unwrap();
        assert_eq!(
            hash::pairs(items[0].entry.value.clone()).collect::<Vec<_>>(),
            [("f".into(), "v".into())]
        );
        assert_eq!(report.left_out[FIELD_EXPIRIES].example, "h");
    }
}
