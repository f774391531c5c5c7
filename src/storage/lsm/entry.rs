//! What the engine keeps for one key, and its bytes in a journal or a table.

use bytes::{Buf, BufMut, Bytes};

use crate::protocol::{Head, Key, Version};
use crate::storage::{Change, StorageError, codec};

/// A value of this size or more leaves the memtable for a value file, so that merges never copy it.
pub const LARGE_VALUE_BYTES: u32 = 256;
/// About what an entry in a table has beside its key and a small value.
pub const USUAL_OVERHEAD_BYTES: u64 = 16;
/// The most that an entry in a journal has beside its key and value.
pub const MAX_OVERHEAD_BYTES: usize = 3 + 5 + 3 + 8 + 9 + 2 * 10;

const EXPIRES: u8 = 1;
const HAS_STEP: u8 = 2;
const IN_FILE: u8 = 4;
const REPLACES_LARGE: u8 = 8;
/// In place of a number in the table's list of writers: the writer follows in full.
const UNLISTED: u8 = u8::MAX;

/// Where in the value files a large value is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    pub file: u64,
    pub offset: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    Here(Bytes),
    InFile(Address),
}

/// A record, or the removal of one, which hides the key's older entries.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub head: Head,
    pub value: Value,
    /// Until it is flushed: the record that it replaces has a large value, which is then garbage.
    pub replaces_large: bool,
}

pub fn is_large(head: &Head) -> bool {
    head.value_bytes >= LARGE_VALUE_BYTES
}

/// The size by which entries in tables are counted. Unlike their real one, the totals imply it.
pub fn weight(key: &Key, head: &Head) -> u64 {
    let value_bytes = if is_large(head) { 0 } else { head.value_bytes };
    key.name().len() as u64 + u64::from(value_bytes) + USUAL_OVERHEAD_BYTES
}

impl Entry {
    pub fn of(change: &Change) -> Entry {
        Entry {
            head: change.record.head(),
            value: Value::Here(change.record.value.clone()),
            replaces_large: is_large(&change.replaces),
        }
    }

    pub fn is_removal(&self) -> bool {
        self.head.version == Version::ZERO
    }

    /// Appends the entry. `listed` is the place of its writer in the table's list, if it has one.
    pub fn put(&self, buffer: &mut Vec<u8>, key: &Key, listed: Option<u8>) {
        let Head { version, kind, expires_at_ms, value_bytes } = self.head;
        let (address, value) = match &self.value {
            Value::Here(value) => (None, &value[..]),
            Value::InFile(address) => (Some(address), &[][..]),
        };
        let flags = u8::from(expires_at_ms.is_some()) * EXPIRES
            + u8::from(version.step > 0) * HAS_STEP
            + u8::from(address.is_some()) * IN_FILE
            + u8::from(self.replaces_large) * REPLACES_LARGE;
        let mut space = [0; 80];
        let mut rest = &mut space[..];
        rest.put_slice(&[kind.into(), flags, listed.unwrap_or(UNLISTED)]);
        if listed.is_none_or(|number| number == UNLISTED) {
            rest.put_u64(version.writer);
        }
        rest.put_u64(version.time);
        let optional = [Some(version.step).filter(|&step| step > 0), expires_at_ms];
        optional.into_iter().flatten().for_each(|number| put_varint(&mut rest, number));
        if let Some(address) = address {
            for number in [value_bytes.into(), address.file, address.offset] {
                put_varint(&mut rest, number);
            }
        }
        let unused = rest.len();
        let fields = &space[..space.len() - unused];
        put_varint(buffer, key.name().len() as u64);
        put_varint(buffer, (fields.len() + value.len()) as u64);
        buffer.put_u8(key.tag());
        [key.name(), fields, value].into_iter().for_each(|part| buffer.extend_from_slice(part));
    }
}

/// An entry that has been cut from a block or a frame, and not yet decoded.
pub struct Encoded<'a> {
    tag: u8,
    name: &'a [u8],
    body: &'a [u8],
}

fn cut_short() -> StorageError {
    StorageError::Damaged("a stored entry is cut short".into())
}

impl<'a> Encoded<'a> {
    /// Takes one entry off the front.
    pub fn take(bytes: &mut &'a [u8]) -> Result<Encoded<'a>, StorageError> {
        let mut take = || {
            let (name_bytes, body_bytes) = (take_varint(bytes)?, take_varint(bytes)?);
            let (tag, name) = (bytes.try_get_u8().ok()?, bytes.split_off(..name_bytes as usize)?);
            Some(Encoded { tag, name, body: bytes.split_off(..body_bytes as usize)? })
        };
        take().ok_or_else(cut_short)
    }

    pub fn is_of(&self, key: &Key) -> bool {
        // Names mostly differ at their ends, which spares a call for each entry of a block.
        self.name.last() == key.name().last() && self.tag == key.tag() && self.name == key.name()
    }

    /// `whole` is what the entry was cut from.
    pub fn key(&self, whole: &Bytes) -> Result<Key, StorageError> {
        codec::known_key(self.tag, whole.slice_ref(self.name))
    }

    pub fn entry(&self, whole: &Bytes, writers: &[u64]) -> Result<Entry, StorageError> {
        let (&[kind, flags, listed], mut rest) =
            self.body.split_first_chunk().ok_or_else(cut_short)?;
        let kind = codec::known_kind(kind)?;
        if flags & !(EXPIRES | HAS_STEP | IN_FILE | REPLACES_LARGE) != 0 {
            return Err(StorageError::newer(format_args!("a record with the flags {flags}")));
        }
        let mut parse = || {
            let writer = match listed {
                UNLISTED => rest.try_get_u64().ok()?,
                number => *writers.get(usize::from(number))?,
            };
            let time = rest.try_get_u64().ok()?;
            let step = if flags & HAS_STEP == 0 { 0 } else { take_varint(&mut rest)? };
            let expires_at_ms =
                if flags & EXPIRES == 0 { None } else { Some(take_varint(&mut rest)?) };
            let (value_bytes, value) = if flags & IN_FILE == 0 {
                (rest.len() as u64, Value::Here(whole.slice_ref(rest)))
            } else {
                let [bytes, file, offset] = [(); 3].map(|()| take_varint(&mut rest));
                (bytes?, Value::InFile(Address { file: file?, offset: offset? }))
            };
            let (version, value_bytes) = (Version { time, writer, step }, value_bytes as u32);
            let head = Head { version, kind, expires_at_ms, value_bytes };
            Some(Entry { head, value, replaces_large: flags & REPLACES_LARGE != 0 })
        };
        parse().ok_or_else(cut_short)
    }
}

/// Seven bits to a byte, the lowest first.
fn put_varint(buffer: &mut impl BufMut, mut number: u64) {
    while number >= 0x80 {
        buffer.put_u8(number as u8 | 0x80);
        number >>= 7;
    }
    buffer.put_u8(number as u8);
}

pub fn take_varint(bytes: &mut &[u8]) -> Option<u64> {
    let (mut number, mut shift) = (0, 0);
    while shift < 64 {
        let byte = *bytes.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
        shift += 7;
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Record;

    fn decode(bytes: Vec<u8>, writers: &[u64]) -> Result<(Key, Entry), StorageError> {
        let whole = Bytes::from(bytes);
        let encoded = Encoded::take(&mut &whole[..])?;
        Ok((encoded.key(&whole)?, encoded.entry(&whole, writers)?))
    }

    fn small() -> (Entry, Vec<u8>) {
        let (head, mut bytes) = (Record::of(7, "value").head(), Vec::new());
        let entry = Entry { head, value: Value::Here("value".into()), replaces_large: false };
        entry.put(&mut bytes, &Key::of("k"), Some(0));
        (entry, bytes)
    }

    #[test]
    fn the_layout_is_the_documented_one() {
        let (entry, bytes) = small();
        assert_eq!(bytes, b"\x01\x10\0k\x01\0\0\0\0\0\0\0\0\0\x07value");
        assert_eq!(decode(bytes, &[1]), Ok((Key::of("k"), entry)));
    }

    #[test]
    fn the_largest_numbers_survive() {
        let version = Version { time: u64::MAX, writer: u64::MAX, step: u64::MAX };
        let head =
            Head { version, expires_at_ms: Some(u64::MAX), value_bytes: u32::MAX, ..Head::ABSENT };
        let value = Value::InFile(Address { file: u64::MAX, offset: u64::MAX });
        let (entry, mut bytes) = (Entry { head, value, replaces_large: true }, Vec::new());
        entry.put(&mut bytes, &Key::of(""), None);
        assert_eq!(decode(bytes, &[]), Ok((Key::of(""), entry)));
    }

    #[test]
    fn an_unknown_part_kind_or_flag_is_a_newer_release_and_no_damage() {
        for at in [2, 4, 5] {
            let mut bytes = small().1;
            bytes[at] = 0xf0;
            assert!(matches!(decode(bytes, &[1]), Err(StorageError::Unusable(_))));
        }
    }
}
