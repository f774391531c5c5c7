//! The parsers of files. Checksums are made to hold, so that the input gets past them.

use bytes::Bytes;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::actors::steward::read_tail;
use crate::config::{Config, parse_toml};
use crate::protocol::steward::log_key;
use crate::protocol::{Record, Version};
use crate::rdb::payload::{dump, restore, seal};
use crate::transfer::archive::{MAGIC, Reader};
use crate::transfer::dump::Dump;
use crate::types::store::Store;

pub fn dump_file(bytes: &[u8]) {
    let Ok(mut dump) = Dump::open(bytes, bytes.len() as u64) else { return };
    while let Ok(Some(_)) = dump.next(1) {}
}

/// What `RESTORE` takes, `DUMP` gives in a form that is restored to the same.
pub fn payload(body: &[u8]) {
    let mut store = Store::new(1 << 16);
    let mut copy = |name, payload: &[u8]| {
        store.on(name, |place| restore(place, payload, None))?;
        Ok::<_, crate::rdb::payload::PayloadError>(store.on(name, dump).expect("it can be read"))
    };
    if let Ok(Some(once)) = copy("a", &seal(body)) {
        assert_eq!(copy("b", &once), Ok(Some(once.clone())));
    }
}

/// As a whole file, and as the content of a block.
pub fn backup(bytes: &[u8]) {
    let header = [&MAGIC[..], &[0, 0, 0, 2], &[0; 8]].concat();
    let stored = lz4_flex::block::compress(bytes);
    let lengths = [bytes.len(), stored.len()].map(|it| (it as u32).to_be_bytes()).concat();
    let checksum = xxh3_64_with_seed(&stored, xxh3_64_with_seed(&lengths, xxh3_64(&header)));
    for file in [bytes, &[header, lengths, stored, checksum.to_be_bytes().into()].concat()] {
        let Ok(mut reader) = Reader::new(file) else { continue };
        while let Ok(Some(_)) = reader.next() {}
    }
}

/// The first bytes are the checkpoint, and the rest is every chunk.
pub fn steward_log(bytes: &[u8]) {
    let (checkpoint, chunk) = bytes.split_at(bytes.len().min(24));
    let start = checkpoint.first_chunk().copied().map_or(0, u64::from_be_bytes);
    let read = async |key| {
        let value = Bytes::copy_from_slice(if key == log_key() { checkpoint } else { chunk });
        let version = Version { step: start.wrapping_mul(2), ..Version::ZERO };
        Ok::<_, crate::Error>(Record { version, value, ..Record::ABSENT })
    };
    let _ = super::block_on(read_tail(read));
}

pub fn config(bytes: &[u8]) {
    if let Ok((config, _)) = parse_toml::<Config>(bytes) {
        let _ = config.check().map_err(|why| why.to_string());
    }
}
