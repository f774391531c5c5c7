//! The three ways in which Redis has packed a small collection into one string.

use bytes::{Buf, Bytes};

use super::input::decimal;

const END: u8 = 0xff;
/// In a zipmap or a ziplist, this says that a length of 4 bytes follows.
const LONG: u8 = 0xfe;

#[derive(Clone, Copy)]
pub enum Packing {
    Zipmap,
    Ziplist,
    Listpack,
}

/// The elements of such a string. Each method returns `None` if it is malformed.
pub struct Packed {
    packing: Packing,
    rest: Bytes,
    elements: usize,
}

impl Packed {
    pub fn new(packing: Packing, bytes: Bytes) -> Option<Packed> {
        let mut packed = Packed { packing, rest: bytes, elements: 0 };
        let header_bytes = match packing {
            Packing::Zipmap => 1,
            Packing::Ziplist => 10,
            Packing::Listpack => 6,
        };
        packed.take(header_bytes).map(|_| packed)
    }

    pub fn is_at_end(&self) -> bool {
        self.rest[..] == [END]
    }

    pub fn element(&mut self) -> Option<Bytes> {
        self.elements += 1;
        match self.packing {
            Packing::Zipmap => self.of_zipmap(),
            Packing::Ziplist => self.of_ziplist(),
            Packing::Listpack => self.of_listpack(),
        }
    }

    pub fn number(&mut self) -> Option<i64> {
        str::from_utf8(&self.element()?).ok()?.parse().ok()
    }

    fn take(&mut self, count: usize) -> Option<Bytes> {
        (count <= self.rest.len()).then(|| self.rest.split_to(count))
    }

    fn byte(&mut self) -> Option<u8> {
        self.rest.try_get_u8().ok()
    }

    fn integer(&mut self, bytes: usize) -> Option<Bytes> {
        self.take(bytes).map(|bytes| decimal(&bytes))
    }

    fn short_or_long(&mut self) -> Option<usize> {
        match self.byte()? {
            END => None,
            LONG => Some(self.rest.try_get_u32_le().ok()? as usize),
            short => Some(short.into()),
        }
    }

    /// A value, which is every second element, has spare bytes after it.
    fn of_zipmap(&mut self) -> Option<Bytes> {
        let length = self.short_or_long()?;
        let spare = if self.elements.is_multiple_of(2) { self.byte()? } else { 0 };
        let element = self.take(length)?;
        self.take(spare.into()).map(|_| element)
    }

    /// Each begins with the length of the one before.
    fn of_ziplist(&mut self) -> Option<Bytes> {
        self.short_or_long()?;
        let length = match self.byte()? {
            first @ ..0x40 => first.into(),
            first @ 0x40..0x80 => u16::from_be_bytes([first & 0x3f, self.byte()?]).into(),
            0x80 => self.rest.try_get_u32().ok()? as usize,
            0xfe => return self.integer(1),
            0xc0 => return self.integer(2),
            0xf0 => return self.integer(3),
            0xd0 => return self.integer(4),
            0xe0 => return self.integer(8),
            first @ 0xf1..=0xfd => return Some(decimal(&[first - 0xf1])),
            _ => return None,
        };
        self.take(length)
    }

    /// Each ends in its own length, in groups of 7 bits.
    fn of_listpack(&mut self) -> Option<Bytes> {
        let before = self.rest.len();
        let element = match self.byte()? {
            first @ ..0x80 => decimal(&[first]),
            first @ 0x80..0xc0 => self.take((first & 0x3f).into())?,
            first @ 0xc0..0xe0 => {
                let thirteen_bits = i16::from_be_bytes([first, self.byte()?]) << 3 >> 3;
                decimal(&thirteen_bits.to_le_bytes())
            }
            first @ 0xe0..0xf0 => {
                let length = u16::from_be_bytes([first & 0x0f, self.byte()?]);
                self.take(length.into())?
            }
            0xf0 => {
                let length = self.rest.try_get_u32_le().ok()?;
                self.take(length as usize)?
            }
            first @ 0xf1..=0xf3 => self.integer(usize::from(first - 0xef))?,
            0xf4 => self.integer(8)?,
            _ => return None,
        };
        let groups = (before - self.rest.len()).ilog2() as usize / 7 + 1;
        // Redis writes a length such as 16,383 with a leading group of zeros.
        let padding = usize::from(*self.rest.first()? == 0);
        self.take(groups + padding).map(|_| element)
    }
}
