//! The bytes of keys and records in the `fixed` engine, and in all of data format 1.
//! `docs/formats.md` has the layout.

use bytes::{Buf, BufMut, Bytes};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::StorageError;
use crate::protocol::{Head, INTERNAL, Key, Kind, Position, Record, TABLES, Version};

/// Leads every record's key: engines refuse an empty key, and other entries sort apart.
const RECORD_PREFIX: u8 = b'r';
const RECORD_FORMAT: u8 = 1;
const HAS_EXPIRY: u8 = 1;
pub const CHECKSUM_BYTES: usize = 8;
const HEAD_BYTES: usize = 3 + 4 * 8 + 4;
/// What an entry has beside the user's key and value.
pub const ENTRY_BYTES: usize = 2 + 4 + 10 + HEAD_BYTES + CHECKSUM_BYTES;

/// Sorts before every key at `position`.
pub fn encode_position(position: Position) -> Vec<u8> {
    [&[RECORD_PREFIX][..], &position.to_be_bytes()].concat()
}

pub fn encode_key(key: &Key) -> Vec<u8> {
    let position = key.position().to_be_bytes();
    [&[RECORD_PREFIX][..], &position, &[key.tag()], key.name()].concat()
}

pub fn decode_key(stored: &[u8]) -> Result<Key, StorageError> {
    let misplaced = || StorageError::Damaged("a stored key does not match its hash".into());
    let Some((&[RECORD_PREFIX, ref position @ .., tag], name)) = stored.split_first_chunk::<10>()
    else {
        return Err(misplaced());
    };
    // The hash first, which all parts of a key share: a key that fails it proves nothing by its tag.
    let key =
        Key::try_from(((tag % TABLES as u8) | (tag & INTERNAL), Bytes::copy_from_slice(name))).ok();
    let key = key.filter(|key| key.position().to_be_bytes() == *position).ok_or_else(misplaced)?;
    if key.tag() == tag { Ok(key) } else { known_key(tag, key.name().clone()) }
}

/// A key from bytes whose checksum holds.
pub fn known_key(tag: u8, name: Bytes) -> Result<Key, StorageError> {
    Key::try_from((tag, name)).map_err(|why| StorageError::newer(format_args!("a key ({why})")))
}

/// A kind from a byte whose checksum holds.
pub fn known_kind(number: u8) -> Result<Kind, StorageError> {
    Kind::try_from(number)
        .map_err(|_| StorageError::newer(format_args!("a record of kind {number}")))
}

/// Appends a checksum that also covers `stored_key`, so a misplaced entry is noticed.
pub fn seal(stored_key: &[u8], mut body: Vec<u8>) -> Vec<u8> {
    body.put_u64(checksum(stored_key, &body));
    body
}

fn checksum(stored_key: &[u8], body: &[u8]) -> u64 {
    xxh3_64_with_seed(body, xxh3_64(stored_key))
}

/// The body that was sealed, if its checksum holds.
pub fn unseal<'a>(stored_key: &[u8], sealed: &'a [u8]) -> Result<&'a [u8], StorageError> {
    sealed
        .split_last_chunk::<CHECKSUM_BYTES>()
        .filter(|(body, sum)| checksum(stored_key, body).to_be_bytes() == **sum)
        .map(|(body, _)| body)
        .ok_or_else(|| StorageError::Damaged("a stored record fails its checksum".into()))
}

/// A whole record; or only its head, if `value` is empty.
pub fn encode(stored_key: &[u8], head: &Head, value: &[u8]) -> Vec<u8> {
    let mut sealed = Vec::with_capacity(HEAD_BYTES + value.len() + CHECKSUM_BYTES);
    put_record(&mut sealed, stored_key, head, value);
    sealed
}

fn put_record(body: &mut Vec<u8>, stored_key: &[u8], head: &Head, value: &[u8]) {
    let start = body.len();
    let flags = if head.expires_at_ms.is_some() { HAS_EXPIRY } else { 0 };
    body.put_slice(&[RECORD_FORMAT, head.kind.into(), flags]);
    body.put_u64(head.version.time);
    body.put_u64(head.version.writer);
    body.put_u64(head.version.step);
    body.put_u64(head.expires_at_ms.unwrap_or(0));
    body.put_u32(head.value_bytes);
    body.put_slice(value);
    body.put_u64(checksum(stored_key, &body[start..]));
}

/// The form without the value, from the whole one.
pub fn head_only(stored_key: &[u8], sealed: &[u8]) -> Vec<u8> {
    let mut body = Vec::with_capacity(HEAD_BYTES + CHECKSUM_BYTES);
    body.put_slice(&sealed[..HEAD_BYTES.min(sealed.len())]);
    seal(stored_key, body)
}

/// The head of either form.
pub fn decode_head(stored_key: &[u8], sealed: &[u8]) -> Result<Head, StorageError> {
    let mut body = unseal(stored_key, sealed)?;
    if let Some(format) = body.first().filter(|&&format| format != RECORD_FORMAT) {
        return Err(StorageError::newer(format_args!("a record of format {format}")));
    } else if body.len() < HEAD_BYTES {
        return Err(StorageError::Damaged("a stored record is cut short".into()));
    }
    body.advance(1);
    let (kind, flags) = (known_kind(body.get_u8())?, body.get_u8());
    if flags & !HAS_EXPIRY != 0 {
        return Err(StorageError::newer(format_args!("a record with the flags {flags}")));
    }
    let version = Version { time: body.get_u64(), writer: body.get_u64(), step: body.get_u64() };
    let expires_at_ms = Some(body.get_u64()).filter(|_| flags & HAS_EXPIRY != 0);
    Ok(Head { version, kind, expires_at_ms, value_bytes: body.get_u32() })
}

pub fn decode_record(stored_key: &[u8], sealed: Bytes) -> Result<Record, StorageError> {
    let head = decode_head(stored_key, &sealed)?;
    let value = sealed.slice(HEAD_BYTES..sealed.len() - CHECKSUM_BYTES);
    if value.len() != head.value_bytes as usize {
        return Err(StorageError::Damaged("a stored record has the wrong length".into()));
    }
    Ok(head.with_value(value))
}

/// A stored key and its sealed record.
pub type Entry<'a> = (&'a [u8], &'a [u8]);

/// Appends the two with their lengths.
pub fn put_entry(buffer: &mut Vec<u8>, (stored_key, sealed): Entry<'_>) {
    buffer.put_u16(stored_key.len() as u16);
    buffer.put_u32(sealed.len() as u32);
    buffer.put_slice(stored_key);
    buffer.put_slice(sealed);
}

/// Takes one entry off the front.
pub fn take_entry<'a>(bytes: &mut &'a [u8]) -> Result<Entry<'a>, StorageError> {
    let mut take = || {
        let (key_bytes, sealed_bytes) = (bytes.try_get_u16().ok()?, bytes.try_get_u32().ok()?);
        Some((bytes.split_off(..key_bytes.into())?, bytes.split_off(..sealed_bytes as usize)?))
    };
    take().ok_or_else(|| StorageError::Damaged("a stored entry is cut short".into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stored() -> (Vec<u8>, Record, Vec<u8>) {
        let key = encode_key(&Key::of("k"));
        let record = Record { expires_at_ms: Some(0), ..Record::of(7, "value") };
        let bytes = encode(&key, &record.head(), &record.value);
        (key, record, bytes)
    }

    #[test]
    fn the_layout_is_the_documented_one() {
        let (key, record, bytes) = stored();
        let mut expected = vec![1, 1, 1];
        [7u64, 1, 0, 0].iter().for_each(|field| expected.extend(field.to_be_bytes()));
        expected.extend(b"\0\0\0\x05value");
        assert_eq!(bytes[..bytes.len() - 8], expected);
        assert_eq!(decode_record(&key, bytes.into()), Ok(record));
        assert_eq!(decode_key(&key), Ok(Key::of("k")));
    }

    #[test]
    fn any_flipped_bit_truncation_padding_or_misplacement_is_noticed() {
        let (key, _, bytes) = stored();
        for bit in 0..bytes.len() * 8 {
            let mut flipped = bytes.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert!(decode_record(&key, flipped.into()).is_err());
            assert!(decode_record(&key, bytes[..bit / 8].to_vec().into()).is_err());
        }
        assert!(decode_record(&key, [&bytes[..], &[0]].concat().into()).is_err());
        assert!(decode_record(&encode_key(&Key::of("other")), bytes.into()).is_err());
        assert!(decode_key(&[&key[..], b"x"].concat()).is_err());
    }
}
