//! The bytes of a value file: large values one after another, each with its key.
//!
//! The key lets cleaning ask the tables whether a value is still live. A header has a checksum of
//! its own, which covers its place, so that cleaning finds the next one after a damaged stretch.

use bytes::{Buf, BufMut, Bytes};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::catalog::FileId;
use super::entry::Address;
use crate::protocol::{Head, Key, Version};
use crate::storage::StorageError;

pub const HEADER_BYTES: usize = 4 + 1 + 2 + 4;
pub const CHECKSUM_BYTES: usize = 8;

/// What the value of `key` takes in its file.
pub fn stored_bytes(key: &Key, head: &Head) -> u64 {
    Header::of(key, head).stored_bytes()
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Header {
    pub tag: u8,
    pub name_bytes: u16,
    value_bytes: u32,
}

impl Header {
    pub fn of(key: &Key, head: &Head) -> Header {
        Header {
            tag: key.tag(),
            name_bytes: key.name().len() as u16,
            value_bytes: head.value_bytes,
        }
    }

    pub fn stored_bytes(self) -> u64 {
        (HEADER_BYTES + CHECKSUM_BYTES) as u64
            + u64::from(self.name_bytes)
            + u64::from(self.value_bytes)
    }

    pub fn encode(self, address: Address) -> [u8; HEADER_BYTES] {
        let mut bytes = [0; HEADER_BYTES];
        let mut fields = &mut bytes[4..];
        fields.put_u8(self.tag);
        fields.put_u16(self.name_bytes);
        fields.put_u32(self.value_bytes);
        let sum = xxh3_64_with_seed(&bytes[4..], address.file.rotate_left(32) ^ address.offset);
        bytes[..4].copy_from_slice(&(sum as u32).to_be_bytes());
        bytes
    }

    /// The header at the start of `bytes`, if one was written at that `address`.
    pub fn decode(bytes: &[u8], address: Address) -> Option<Header> {
        let stored = bytes.first_chunk::<HEADER_BYTES>()?;
        let mut fields = &stored[4..];
        let (tag, name_bytes, value_bytes) = (fields.get_u8(), fields.get_u16(), fields.get_u32());
        Some(Header { tag, name_bytes, value_bytes })
            .filter(|header| header.encode(address) == *stored)
    }
}

/// Ties a value to its key and version, and not to its place: a damaged value that cleaning has
/// moved still fails it.
pub fn checksum(key: &Key, version: Version, value: &[u8]) -> [u8; CHECKSUM_BYTES] {
    let owner = [key.position(), version.time, version.writer, version.step];
    xxh3_64_with_seed(value, xxh3_64(owner.map(u64::to_be_bytes).as_flattened())).to_be_bytes()
}

/// The value in the [`stored_bytes`] that were read from `address`.
pub fn decode(
    key: &Key,
    head: &Head,
    address: Address,
    stored: Bytes,
) -> Result<Bytes, StorageError> {
    let (start, end) = (HEADER_BYTES + key.name().len(), stored.len() - CHECKSUM_BYTES);
    // Cleaning cannot move a value whose header is damaged, so that too must be found and mended.
    let is_whole = Header::decode(&stored, address) == Some(Header::of(key, head))
        && stored[HEADER_BYTES..start] == *key.name()
        && stored[end..] == checksum(key, head.version, &stored[start..end]);
    is_whole.then(|| stored.slice(start..end)).ok_or_else(|| {
        let file = FileId::Values(address.file).name();
        StorageError::Damaged(format!("a stored record fails its checksum, in {file}"))
    })
}
