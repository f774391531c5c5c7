//! The two trees, and what must be checked of their files because the crate does not.

use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use bytes::Buf;
use lsm_tree::config::{CompressionPolicy, PartitioningPolicy};
use lsm_tree::{AbstractTree, AnyTree, Cache, CompressionType, Config, KvSeparationOptions, SeqNo};
use xxhash_rust::xxh3::xxh3_128;

use crate::storage::{StorageError, Totals, codec, directory};

pub const LATEST: SeqNo = SeqNo::MAX;
pub const BLOBS_DIR: &str = "records/blobs";
const TOTALS_KEY: &[u8] = b"m-totals";
/// A file of values is rewritten once this much of it is dead.
pub const STALE_SHARE: f32 = 0.4;

impl From<lsm_tree::Error> for StorageError {
    fn from(error: lsm_tree::Error) -> Self {
        let is_damage = |error: &std::io::Error| match error.kind() {
            ErrorKind::NotFound => true,
            // These come from parsing, unless they have a code from the system.
            ErrorKind::UnexpectedEof
            | ErrorKind::InvalidData
            | ErrorKind::InvalidInput
            | ErrorKind::Other => error.raw_os_error().is_none(),
            _ => false,
        };
        match error {
            lsm_tree::Error::Io(error) if !is_damage(&error) => StorageError::Io(error.to_string()),
            other => StorageError::Damaged(format!("the engine reports {other:?}")),
        }
    }
}

pub struct Trees {
    pub records: AnyTree,
    pub heads: AnyTree,
}

impl Trees {
    pub fn open(dir: &Path, fresh: bool, cache_bytes: u64) -> Result<Trees, StorageError> {
        if !fresh && dir.join(BLOBS_DIR).try_exists().is_ok_and(|exists| !exists) {
            return Err(StorageError::Damaged(format!("{BLOBS_DIR} is gone")));
        }
        let cache = Arc::new(Cache::with_capacity_bytes(cache_bytes));
        let open = |name: &str, blobs| {
            if !fresh {
                check_list_of_tables(&dir.join(name))?;
            }
            let config = Config::new(dir.join(name), Default::default(), Default::default())
                .use_cache(cache.clone())
                // Below the first level, indexes and filters outgrow the cache. In one piece, each
                // would be read whole for a single key.
                .index_block_partitioning_policy(PartitioningPolicy::new([false, true]))
                .filter_block_partitioning_policy(PartitioningPolicy::new([false, true]))
                .data_block_compression_policy(CompressionPolicy::new([
                    CompressionType::None,
                    CompressionType::None,
                    CompressionType::Lz4,
                ]));
            config.with_kv_separation(blobs).open().map_err(StorageError::from)
        };
        let blobs = KvSeparationOptions::default()
            .compression(CompressionType::None)
            .staleness_threshold(STALE_SHARE)
            .age_cutoff(1.0);
        Ok(Trees { records: open("records", Some(blobs))?, heads: open("heads", None)? })
    }

    pub fn both(&self) -> [&AnyTree; 2] {
        [&self.records, &self.heads]
    }

    /// Puts a commit's entries in the memtables of the trees that `lack` it, and counts them.
    pub fn apply(
        &self,
        commit: u64,
        mut entries: &[u8],
        lack: [bool; 2],
    ) -> Result<usize, StorageError> {
        let mut count = 0;
        while !entries.is_empty() {
            let (key, sealed) = codec::take_entry(&mut entries)?;
            let head = codec::head_only(key, sealed);
            for ((tree, value), lacks) in self.both().into_iter().zip([sealed, &head]).zip(lack) {
                match (lacks, sealed.is_empty()) {
                    (false, _) => {}
                    (true, true) => drop(tree.remove(key, commit)),
                    (true, false) => drop(tree.insert(key, value, commit)),
                }
            }
            count += 1;
        }
        Ok(count)
    }

    /// Seals the memtables. Once flushed, each tree says by its totals how far it has got.
    pub fn seal(&self, totals: &Totals) {
        let mut body = Vec::new();
        totals.put(&mut body);
        let sealed = codec::seal(TOTALS_KEY, body);
        for tree in self.both() {
            tree.insert(TOTALS_KEY, &sealed[..], totals.commits);
            tree.rotate_memtable();
        }
    }
}

pub fn flushed_totals(tree: &AnyTree) -> Result<Totals, StorageError> {
    match tree.get(TOTALS_KEY, LATEST)? {
        Some(sealed) => Totals::take(&mut codec::unseal(TOTALS_KEY, &sealed)?),
        None => Ok(Totals::default()),
    }
}

/// The crate would start afresh without its list of tables, and believes a damaged one: it then
/// deletes the tables that are not on it.
fn check_list_of_tables(tree_dir: &Path) -> Result<(), StorageError> {
    let damaged = |what| {
        StorageError::Damaged(format!("the list of tables in {} {what}", tree_dir.display()))
    };
    let read = |name: &str| match std::fs::read(tree_dir.join(name)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Err(damaged("is gone")),
        read => read.map_err(StorageError::io("read", tree_dir)),
    };
    let current = read("current")?;
    let mut fields = &current[..];
    let named = fields.try_get_u64_le().ok().zip(fields.try_get_u128_le().ok());
    let (version, checksum) = named.ok_or_else(|| damaged("is cut short"))?;
    if xxh3_128(&read(&format!("v{version}"))?) != checksum {
        return Err(damaged("fails its checksum"));
    }
    // A killed process may have renamed it and not yet synced that.
    directory::sync(tree_dir)
}
