//! Reads a `dump.rdb` of Redis or Valkey: a header, records that each begin with a code, and a checksum.

#[cfg(test)]
mod tests;

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::Path;

use super::collector::Collector;
use super::{Feed, HIGH_DATABASE, Item, Report, Stop, TOO_LARGE};
use crate::protocol::{KEY_CEILING_BYTES, TABLES};
use crate::rdb::values::{self, Product};
use crate::rdb::{DumpError, Input, NEWEST_OF_REDIS, NEWEST_OF_VALKEY, code};

const HEADER_BYTES: u64 = 9;
/// The first version to end in a checksum.
const CHECKED_VERSION: u32 = 5;
/// A server ends a dump that it streams with so many hex digits. `redis-cli --rdb -` leaves them.
const END_MARK_BYTES: u64 = 40;
const MAX_NOTE_BYTES: usize = 64;
const BUFFER_BYTES: usize = 256 << 10;
const LONE_BASE: &str =
    "this is the base file of an append-only directory, and lacks whatever was written after it";

/// Refuses a directory of append-only files by its real name.
pub fn refuse_directory(path: &Path) -> Result<(), DumpError> {
    let mut entries = path.read_dir().into_iter().flatten().flatten();
    match entries.any(|entry| entry.path().extension().is_some_and(|end| end == "manifest")) {
        true => Err(DumpError::AppendOnlyDirectory),
        false => Ok(()),
    }
}

/// Feeds the keys that can be taken, and returns what else there is. Damage may show only at the end.
pub async fn read(path: &Path, now_ms: u64, mut feed: Feed) -> Result<Report, Stop> {
    let file = File::open(path)?;
    let length = file.metadata()?.len();
    let mut dump = Dump::open(BufReader::with_capacity(BUFFER_BYTES, file), length)?;
    while let Some(item) = dump.next(now_ms)? {
        feed.add(item, dump.done()).await?;
    }
    if dump.is_base && !is_whole_directory(path)? {
        dump.report.warnings.push(LONE_BASE.into());
    }
    feed.flush().await.map(|()| dump.report)
}

/// Whether the files of later writes lie beside this base file, and are empty.
fn is_whole_directory(base: &Path) -> Result<bool, DumpError> {
    // Such as `appendonly.aof.2.base.rdb` and `appendonly.aof.2.incr.aof`.
    let stem = |path: &Path| Some(path.file_name()?.to_str()?.rsplitn(4, '.').nth(3)?.to_owned());
    let base = base.canonicalize()?;
    let beside = base.parent().and_then(|dir| dir.read_dir().ok()).into_iter().flatten().flatten();
    let mut is_whole = false;
    for path in beside.map(|entry| entry.path()) {
        if path.to_string_lossy().ends_with(".incr.aof") && stem(&path) == stem(&base) {
            if path.metadata()?.len() > 0 {
                return Err(DumpError::LaterWrites(path));
            }
            is_whole = true;
        }
    }
    Ok(is_whole)
}

/// Whether `bytes` begin as the commands of an append-only file do, or as its time stamps.
fn is_commands(bytes: &[u8]) -> bool {
    matches!(bytes, [b'*', b'0'..=b'9', ..]) || bytes.starts_with(b"#TS:")
}

pub struct Dump<R> {
    input: Input<R>,
    product: Product,
    version: u32,
    database: u64,
    /// It says that it is the base of an append-only directory.
    is_base: bool,
    /// The database of the first writes after it. A replica's stream does not begin by naming one.
    pub stream_database: u32,
    pub report: Report,
}

impl<R: BufRead> Dump<R> {
    pub fn open(reader: R, length: u64) -> Result<Self, DumpError> {
        let mut input = Input::new(reader, length);
        let header = input.bytes(HEADER_BYTES.min(input.length))?;
        let (product, newest, digits) = match &header[..] {
            [b'R', b'E', b'D', b'I', b'S', digits @ ..] => {
                (Product::Redis, NEWEST_OF_REDIS, digits)
            }
            [b'V', b'A', b'L', b'K', b'E', b'Y', digits @ ..] => {
                (Product::Valkey, NEWEST_OF_VALKEY, digits)
            }
            start if is_commands(start) => return Err(DumpError::AppendOnlyFile),
            _ => return Err(DumpError::Foreign),
        };
        let version = String::from_utf8_lossy(digits).parse().map_err(|_| DumpError::Foreign)?;
        if version > newest {
            return Err(DumpError::NewerFormat { version, newest });
        }
        let (database, is_base, stream_database, report) = Default::default();
        Ok(Dump { input, product, version, database, is_base, stream_database, report })
    }

    /// How much has been read, from 0 to 1.
    pub fn done(&self) -> f64 {
        self.input.offset as f64 / self.input.length as f64
    }

    /// The next key that can be taken; `None` once the dump has ended as it should.
    pub fn next(&mut self, now_ms: u64) -> Result<Option<Item>, DumpError> {
        let mut expires_at_ms = None;
        loop {
            let input = &mut self.input;
            match input.byte()? {
                code::END => return self.check_end().map(|()| None),
                code::DATABASE => self.database = input.number()?,
                code::EXPIRY_MS => {
                    expires_at_ms = Some(i64::from_le_bytes(input.array()?).max(0) as u64)
                }
                code::EXPIRY_SECONDS => {
                    expires_at_ms = Some(1000 * u64::from(u32::from_le_bytes(input.array()?)));
                }
                code::NOTE => {
                    let note = input.string(MAX_NOTE_BYTES)?.zip(input.string(MAX_NOTE_BYTES)?);
                    match note {
                        Some((name, value)) if name == "aof-base" => self.is_base |= value == "1",
                        Some((name, value)) if name == "repl-stream-db" => {
                            self.stream_database =
                                String::from_utf8_lossy(&value).parse().unwrap_or(0);
                        }
                        _ => {}
                    }
                }
                code::DATABASE_SIZES => input.skip_numbers(2)?,
                code::SLOT_SIZES => input.skip_numbers(3)?,
                code::IDLE_TIME => input.skip_numbers(1)?,
                code::FREQUENCY => input.skip(1)?,
                code::FUNCTION => input.skip_string()?,
                code::EARLY_FUNCTION => {
                    return Err(DumpError::Unsupported("a function in a pre-release format"));
                }
                code::MODULE => input.number().and_then(|_| values::module_data(input))?,
                code::KEY_METADATA if self.product == Product::Valkey => {
                    return Err(DumpError::Unsupported("a slot that was half imported"));
                }
                code::KEY_METADATA => {
                    input
                        .repeat(|input| input.skip(4).and_then(|()| values::module_data(input)))?;
                }
                code => {
                    if let Some(item) = self.key(code, expires_at_ms.take(), now_ms)? {
                        return Ok(Some(item));
                    }
                }
            }
        }
    }

    /// Reads a key and its value, and reports what cannot be taken of them.
    fn key(
        &mut self,
        code: u8,
        expires_at_ms: Option<u64>,
        now_ms: u64,
    ) -> Result<Option<Item>, DumpError> {
        let key = self.input.string(KEY_CEILING_BYTES)?;
        let mut collector = Collector::new(now_ms);
        let value = values::read(&mut self.input, self.product, code, &mut collector)?;
        let taken = match collector.finish(value, expires_at_ms)? {
            Ok(_) if self.database >= TABLES as u64 => Err(HIGH_DATABASE),
            Ok(_) if key.is_none() => Err(TOO_LARGE),
            taken => taken,
        };
        let key = key.unwrap_or_default();
        let content = taken.inspect_err(|what| self.report.leave_out(what, &key)).ok();
        Ok(content.map(|content| Item { table: self.database as u8, key, content }))
    }

    fn check_end(&mut self) -> Result<(), DumpError> {
        let input = &mut self.input;
        let expected = input.checksum();
        // Redis writes 0 if it is told to compute none.
        if self.version >= CHECKED_VERSION
            && ![0, expected].contains(&u64::from_le_bytes(input.array()?))
        {
            return Err(DumpError::Checksum);
        }
        let left = input.length - input.offset;
        let rest = input.bytes(left.min(END_MARK_BYTES))?;
        if left == 0 || (left == END_MARK_BYTES && rest.iter().all(u8::is_ascii_hexdigit)) {
            Ok(())
        } else if is_commands(&rest) {
            Err(DumpError::AppendOnlyFile)
        } else {
            Err(input.damaged("it goes on after its end"))
        }
    }
}
