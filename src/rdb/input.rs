//! The numbers and strings of a dump. No length in it is trusted with memory.

use std::io::{self, BufRead, Read};

use bytes::Bytes;
use crc::{CRC_64_REDIS, Crc, Digest, Table};

use super::error::DumpError;

pub static CRC: Crc<u64, Table<16>> = Crc::<u64, Table<16>>::new(&CRC_64_REDIS);

pub struct Input<R> {
    reader: R,
    digest: Digest<'static, u64, Table<16>>,
    pub offset: u64,
    pub length: u64,
}

/// What stands where a string begins.
enum Prefix {
    Length(u64),
    Integer { bytes: usize },
    Compressed,
}

impl<R: BufRead> Input<R> {
    pub fn new(reader: R, length: u64) -> Self {
        Input { reader, digest: CRC.digest(), offset: 0, length }
    }

    pub fn damaged(&self, how: &'static str) -> DumpError {
        DumpError::Damaged { how, offset: self.offset }
    }

    /// Of all that has been read.
    pub fn checksum(&self) -> u64 {
        self.digest.clone().finalize()
    }

    /// Passes the next `count` bytes to `sink`, in pieces.
    fn consume(&mut self, mut count: u64, mut sink: impl FnMut(&[u8])) -> Result<(), DumpError> {
        if count > self.length - self.offset {
            return Err(self.damaged("it is cut short, or a length is wrong"));
        }
        self.offset += count;
        while count > 0 {
            let buffer = self.reader.fill_buf()?;
            let piece = &buffer[..(buffer.len() as u64).min(count) as usize];
            if piece.is_empty() {
                return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
            }
            self.digest.update(piece);
            sink(piece);
            let taken = piece.len();
            self.reader.consume(taken);
            count -= taken as u64;
        }
        Ok(())
    }

    pub fn skip(&mut self, count: u64) -> Result<(), DumpError> {
        self.consume(count, |_| {})
    }

    /// The caller bounds `count`.
    pub fn bytes(&mut self, count: u64) -> Result<Vec<u8>, DumpError> {
        let mut bytes = Vec::with_capacity(count.min(self.length - self.offset) as usize);
        self.consume(count, |piece| bytes.extend(piece)).map(|()| bytes)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], DumpError> {
        let (mut array, mut filled) = ([0; N], 0);
        self.consume(N as u64, |mut piece| {
            filled += piece.read(&mut array[filled..]).unwrap_or(0)
        })?;
        Ok(array)
    }

    pub fn byte(&mut self) -> Result<u8, DumpError> {
        self.array().map(|[byte]| byte)
    }

    fn prefix(&mut self) -> Result<Prefix, DumpError> {
        Ok(match self.byte()? {
            first @ ..0x40 => Prefix::Length(first.into()),
            first @ 0x40..0x80 => {
                Prefix::Length(u16::from_be_bytes([first & 0x3f, self.byte()?]).into())
            }
            0x80 => Prefix::Length(u32::from_be_bytes(self.array()?).into()),
            0x81 => Prefix::Length(u64::from_be_bytes(self.array()?)),
            first @ 0xc0..=0xc2 => Prefix::Integer { bytes: 1 << (first & 3) },
            0xc3 => Prefix::Compressed,
            _ => return Err(self.damaged("a length makes no sense")),
        })
    }

    pub fn number(&mut self) -> Result<u64, DumpError> {
        match self.prefix()? {
            Prefix::Length(number) => Ok(number),
            _ => Err(self.damaged("a number makes no sense")),
        }
    }

    pub fn skip_numbers(&mut self, count: usize) -> Result<(), DumpError> {
        (0..count).try_for_each(|_| self.number().map(drop))
    }

    /// Reads a count, and calls `each` so often. Each call must read something.
    pub fn repeat(
        &mut self,
        mut each: impl FnMut(&mut Self) -> Result<(), DumpError>,
    ) -> Result<(), DumpError> {
        (0..self.number()?).try_for_each(|_| each(self))
    }

    /// `None` if it has over `room` bytes, and has been skipped.
    pub fn string(&mut self, room: usize) -> Result<Option<Bytes>, DumpError> {
        let (stored, plain) = match self.prefix()? {
            Prefix::Length(length) => (length, None),
            Prefix::Integer { bytes } => return Ok(Some(decimal(&self.bytes(bytes as u64)?))),
            Prefix::Compressed => (self.number()?, Some(self.number()?)),
        };
        if stored.max(plain.unwrap_or(0)) > room as u64 {
            return self.skip(stored).map(|()| None);
        }
        let stored = self.bytes(stored)?;
        let Some(plain) = plain else { return Ok(Some(stored.into())) };
        match decompress(&stored, plain as usize) {
            Some(bytes) => Ok(Some(bytes.into())),
            None => Err(self.damaged("a compressed string makes no sense")),
        }
    }

    pub fn skip_string(&mut self) -> Result<(), DumpError> {
        self.string(0).map(drop)
    }
}

/// A signed little-endian integer of 1 to 8 bytes, as text.
pub fn decimal(bytes: &[u8]) -> Bytes {
    let mut high = [0; 8];
    high[8 - bytes.len()..].copy_from_slice(bytes);
    (i64::from_le_bytes(high) >> (64 - 8 * bytes.len())).to_string().into()
}

/// LZF: runs of literal bytes, and references to what has been produced.
fn decompress(mut packed: &[u8], length: usize) -> Option<Vec<u8>> {
    let mut plain = Vec::with_capacity(length.min(4 * packed.len()));
    while let Some(&control) = packed.split_off_first().filter(|_| plain.len() <= length) {
        let (kind, low) = (usize::from(control >> 5), usize::from(control & 0x1f));
        if kind == 0 {
            plain.extend(packed.split_off(..=low)?);
            continue;
        }
        let more = if kind == 7 { *packed.split_off_first()? } else { 0 };
        let distance = (low << 8) + usize::from(*packed.split_off_first()?) + 1;
        let start = plain.len().checked_sub(distance)?;
        // The source may overlap what is being written.
        for at in start..start + kind + usize::from(more) + 2 {
            plain.push(plain[at]);
        }
    }
    (plain.len() == length).then_some(plain)
}
