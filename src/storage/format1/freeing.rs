//! Frees the part of the old files that has been copied, so that a migration needs little room.
//!
//! Tables and blob files are sorted by key, and are copied in that order. So what has been copied
//! is the front of each. That becomes a hole, and the crate, which reads no key twice, never notices.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::path::Path;

use lsm_tree::table::{Block, BlockHandle, IndexBlock};
use lsm_tree::{AbstractTree, Table, ValueType};

use super::trees::{BLOBS, LATEST, Trees};
use crate::protocol::Position;
use crate::storage::files::{open_file, punch_hole};
use crate::storage::lsm::{Imported, take_varint};
use crate::storage::{StorageError, codec};

/// What a blob has before its key and its value.
const BLOB_HEADER_BYTES: u64 = 38;
/// A smaller value is not in a blob file, with its head and checksum or without.
const LEAST_BLOB_BYTES: u32 = 900;

#[derive(Default)]
pub struct Freeing {
    /// For each blob file, where the last value that has been copied ends.
    copied_blobs: BTreeMap<u64, u64>,
    spent_tables: BTreeSet<std::path::PathBuf>,
}

impl Freeing {
    /// Call this once `records` are durable in the new files.
    pub fn note_copied(&mut self, trees: &Trees, records: &[Imported]) {
        let large = records.iter().filter(|(_, head, _)| head.value_bytes >= LEAST_BLOB_BYTES);
        self.copied_blobs.extend(large.filter_map(|(key, ..)| {
            let key = codec::encode_key(key);
            let entry = trees.records.get_internal_entry(&key, LATEST).ok()??;
            let mut handle =
                (entry.key.value_type == ValueType::Indirection).then_some(&entry.value[..])?;
            let [offset, file, bytes] = [(); 3].map(|()| take_varint(&mut handle));
            Some((file?, offset? + BLOB_HEADER_BYTES + key.len() as u64 + bytes?))
        }));
    }

    /// Every record before `position` must be durable in the new files.
    pub fn free_before(
        &mut self,
        dir: &Path,
        trees: &Trees,
        position: Position,
    ) -> Result<(), StorageError> {
        for (file, end) in std::mem::take(&mut self.copied_blobs) {
            punch_hole(&open_file(&dir.join(BLOBS).join(file.to_string()), false)?, 0..end);
        }
        let bound = codec::encode_position(position);
        for version in [&trees.records, &trees.heads].map(AbstractTree::current_version) {
            for table in
                version.iter_tables().filter(|table| **table.metadata.key_range.min() < *bound)
            {
                // A table whose index is damaged keeps its room.
                if !self.spent_tables.contains(&*table.path)
                    && let Ok(blocks) = blocks_before(table, &bound)
                    // The first block has the tree's totals, which each start reads.
                    && let [_, second, .., last] = &blocks[..]
                {
                    punch_hole(&open_file(&table.path, false)?, second.start..last.end);
                }
                if **table.metadata.key_range.max() < *bound {
                    self.spent_tables.insert(table.path.to_path_buf());
                }
            }
        }
        Ok(())
    }
}

/// The data blocks of `table` that have only keys below `bound`.
fn blocks_before(table: &Table, bound: &[u8]) -> lsm_tree::Result<Vec<Range<u64>>> {
    let file = std::fs::File::open(&*table.path)?;
    // The blocks that an index block lists, each with whether it ends below the bound.
    let list = |handle| {
        let index = IndexBlock::new(Block::from_file(
            &file,
            handle,
            table.metadata.index_block_compression,
        )?);
        let listed = index.iter().map(|item| {
            let end_key = index.as_slice().get(item.end_key.0..item.end_key.1);
            let is_below = item.prefix.is_none() && end_key.is_some_and(|key| key < bound);
            (BlockHandle::new(item.offset, item.size), is_below)
        });
        Ok::<Vec<_>, lsm_tree::Error>(listed.collect())
    };
    let mut blocks = list(table.regions.tli)?;
    if table.regions.index.is_some() {
        let partitions = std::mem::take(&mut blocks);
        let below = partitions.iter().take_while(|(_, is_below)| *is_below).count();
        for (partition, _) in partitions.into_iter().take(below + 1) {
            blocks.extend(list(partition)?);
        }
    }
    let below = blocks.into_iter().take_while(|(_, is_below)| *is_below);
    Ok(below.map(|(block, _)| *block.offset()..*block.offset() + u64::from(block.size())).collect())
}
