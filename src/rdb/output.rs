//! Where a dump is written: its numbers and strings, its header and its checksum.

use std::fmt;
use std::io::{self, Write};

use crc::{Digest, Table};

use super::code;
use super::input::CRC;
use crate::types;

/// The oldest servers that are to load a dump. Redis and Valkey each have their own form for fields that expire.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Dialect {
    /// Redis 7.0 and later, and every Valkey; it has no place for the expiries of a hash's fields
    #[value(name = "redis-7")]
    Redis7,
    /// Redis 7.4 and later
    #[value(name = "redis-7.4")]
    Redis74,
    /// Valkey 9 and later
    #[value(name = "valkey-9")]
    Valkey9,
}

/// Servers differ in how they store an element of a stream that has one of three lengths, such as 16,378 bytes.
/// Each crashes on the other's form, and no version of the format tells the two apart.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Listpacks {
    /// Redis before 8.8, and Valkey before 9.1
    Old,
    /// Redis 8.8 and Valkey 9.1, and later
    New,
}

#[derive(Debug, thiserror::Error)]
pub enum EncodeError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Value(#[from] types::Error),
    #[error(
        "some fields of hashes expire, which Redis 7.0 does not know; \
         give --for redis-7.4 or --for valkey-9"
    )]
    FieldsExpire,
    #[error(
        "a stream has a value of {0} bytes, which servers store in two ways; give --listpacks new \
         for Redis 8.8, Valkey 9.1 or later, and otherwise --listpacks old"
    )]
    DisputedLength(usize),
}

impl Dialect {
    /// How its files begin: the header, and the name of a note by which we know them.
    pub const fn mark(self) -> &'static [u8] {
        match self {
            Dialect::Redis7 => b"REDIS0010\xfa\x06dstore",
            Dialect::Redis74 => b"REDIS0012\xfa\x06dstore",
            Dialect::Valkey9 => b"VALKEY080\xfa\x06dstore",
        }
    }

    fn version(self) -> u16 {
        match self {
            Dialect::Redis7 => 10,
            Dialect::Redis74 => 12,
            Dialect::Valkey9 => 80,
        }
    }
}

impl fmt::Display for Dialect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Dialect::Redis7 => "Redis 7.0 or later, or Valkey",
            Dialect::Redis74 => "Redis 7.4 or later",
            Dialect::Valkey9 => "Valkey 9 or later",
        })
    }
}

pub struct Output<W> {
    writer: W,
    digest: Digest<'static, u64, Table<16>>,
    pub(super) dialect: Dialect,
    pub(super) listpacks: Option<Listpacks>,
    /// That of the last key of a file.
    pub(super) database: Option<u8>,
}

impl<W: Write> Output<W> {
    /// For a payload, which is as Redis 7's would be.
    pub(super) fn new(writer: W, dialect: Dialect) -> Self {
        let listpacks = Some(Listpacks::Old);
        Output { writer, digest: CRC.digest(), dialect, listpacks, database: None }
    }

    pub fn begin_file(
        writer: W,
        dialect: Dialect,
        listpacks: Option<Listpacks>,
    ) -> io::Result<Self> {
        let mut output = Output { listpacks, ..Output::new(writer, dialect) };
        output.bytes(dialect.mark())?;
        output.string(env!("CARGO_PKG_VERSION").as_bytes()).map(|()| output)
    }

    pub fn end_file(self) -> io::Result<W> {
        self.end(&[code::END])
    }

    pub(super) fn end_payload(self) -> io::Result<W> {
        let version = self.dialect.version();
        self.end(&version.to_le_bytes())
    }

    fn end(mut self, last: &[u8]) -> io::Result<W> {
        self.bytes(last)?;
        self.writer.write_all(&self.digest.finalize().to_le_bytes())?;
        self.writer.flush().map(|()| self.writer)
    }

    pub(super) fn bytes(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.digest.update(bytes);
        self.writer.write_all(bytes)
    }

    pub(super) fn number(&mut self, number: u64) -> io::Result<()> {
        let all = number.to_be_bytes();
        match number {
            ..0x40 => self.bytes(&all[7..]),
            0x40..0x4000 => self.bytes(&[0x40 | all[6], all[7]]),
            0x4000..0x1_0000_0000 => self.bytes(&[0x80]).and_then(|()| self.bytes(&all[4..])),
            _ => self.bytes(&[0x81]).and_then(|()| self.bytes(&all)),
        }
    }

    pub(super) fn count(&mut self, count: usize) -> io::Result<()> {
        self.number(count as u64)
    }

    pub(super) fn string(&mut self, string: &[u8]) -> io::Result<()> {
        self.count(string.len()).and_then(|()| self.bytes(string))
    }

    pub(super) fn time(&mut self, unix_ms: u64) -> io::Result<()> {
        self.bytes(&i64::try_from(unix_ms).unwrap_or(i64::MAX).to_le_bytes())
    }
}
