//! The default engine, on the fjall LSM tree.
//!
//! Each record is stored whole in `records`, whose large values live in blob files, and its head
//! again in the small `heads`. Version lookups and scans thus never read a value.

use std::fs;
use std::ops::{ControlFlow, RangeInclusive};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::{Buf, BufMut, Bytes};
use fjall::{
    CompressionType, Database, Keyspace, KeyspaceCreateOptions, KvSeparationOptions, PersistMode,
};
use parking_lot::Mutex;

use super::directory::{self, DirectoryLock, Owner};
use super::journals::{self, SealedJournals};
use super::witness::Witness;
use super::{Change, Manifest, Storage, StorageError, codec};
use crate::protocol::{BrickId, Head, Key, KeyCounts, Position, Record, TABLES};

const ENGINE_DIR: &str = "fjall";
const TOTALS_KEY: &[u8] = b"m-totals";
/// With two, fjall's workers spin on a two-core machine.
const ENGINE_THREADS: usize = 3;
/// These three bound what a restart has to replay, whatever the amount of data.
const JOURNAL_BYTES: u64 = 64 << 20;
const RECORDS_MEMTABLE_BYTES: u64 = 16 << 20;
const HEADS_MEMTABLE_BYTES: u64 = 4 << 20;
const STRIPES: usize = 4096;

/// Stored with every commit.
#[derive(Clone, Copy, Debug, Default)]
struct Totals {
    commits: u64,
    keys: KeyCounts,
}

impl Totals {
    fn encode(&self) -> Vec<u8> {
        let mut body = Vec::new();
        [self.commits].iter().chain(&self.keys).for_each(|&number| body.put_u64(number));
        codec::seal(TOTALS_KEY, body)
    }

    fn decode(sealed: &[u8]) -> Result<Totals, StorageError> {
        let mut body = codec::unseal(TOTALS_KEY, sealed)?;
        if body.len() != 8 * (1 + TABLES) {
            return Err(StorageError::Damaged("the stored totals have the wrong length".into()));
        }
        Ok(Totals { commits: body.get_u64(), keys: std::array::from_fn(|_| body.get_u64()) })
    }
}

/// A brick's data directory, open and locked.
pub struct FjallStorage {
    dir: PathBuf,
    records: Keyspace,
    heads: Keyspace,
    database: Database,
    witness: Witness,
    manifest: Mutex<Manifest>,
    totals: Mutex<Totals>,
    staged: Mutex<Vec<Change>>,
    /// Held through a sync; an error once one has failed.
    last_sync: Mutex<Result<(), StorageError>>,
    /// Other threads can see half a batch. Where this is set, `heads` may trail `records`.
    committing: Vec<AtomicBool>,
    /// Last, so that it outlives the engine's threads.
    _lock: DirectoryLock,
}

impl From<fjall::Error> for StorageError {
    fn from(error: fjall::Error) -> Self {
        match error {
            fjall::Error::Io(error) | fjall::Error::Storage(fjall::LsmError::Io(error)) => {
                StorageError::Io(error.to_string())
            }
            fjall::Error::Poisoned => StorageError::Io("an earlier write failed".into()),
            other => StorageError::Damaged(format!("the engine reports {other:?}")),
        }
    }
}

impl FjallStorage {
    /// Opens the directory of the brick `name`. In an empty one, the brick becomes `new_id`.
    pub fn open(
        dir: &Path,
        name: &str,
        new_id: BrickId,
        cache_bytes: u64,
    ) -> Result<FjallStorage, StorageError> {
        let (lock, manifest) = directory::claim_for_node(dir, name, Owner::Brick)?;
        let manifest = match manifest {
            Some(manifest) => manifest,
            None => {
                let manifest = Manifest { brick: new_id, name: name.into(), membership: None };
                manifest.save(dir)?;
                manifest
            }
        };
        let witness = Witness::open(dir)?;
        let engine_dir = dir.join(ENGINE_DIR);
        // A brick stores nothing before it is a member, so a half-created engine can be discarded.
        let fresh = manifest.membership.is_none() && witness.commits() == 0;
        if fresh && engine_dir.exists() {
            fs::remove_dir_all(&engine_dir).map_err(StorageError::io("clear", &engine_dir))?;
        } else if !fresh && !engine_dir.exists() {
            return Err(lost_data(dir, "its engine directory is gone"));
        }
        let sealed =
            SealedJournals::measure(&engine_dir).map_err(StorageError::io("read", &engine_dir))?;
        let builder = Database::builder(&engine_dir)
            .worker_threads(ENGINE_THREADS)
            .max_journaling_size(JOURNAL_BYTES)
            .cache_size(cache_bytes);
        // Recovery asserts things of the files that damage can make untrue.
        let database = catch_unwind(AssertUnwindSafe(|| builder.open())).map_err(|_| {
            StorageError::Damaged("the engine cannot make sense of its files".into())
        })??;
        if sealed.were_cut() {
            // The next start would find nothing left to cut.
            witness.record_loss()?;
        }
        if !fresh && !["records", "heads"].iter().all(|name| database.keyspace_exists(name)) {
            return Err(lost_data(dir, "part of its engine directory is gone"));
        }
        let records = database.keyspace("records", || {
            KeyspaceCreateOptions::default()
                .max_memtable_size(RECORDS_MEMTABLE_BYTES)
                .with_kv_separation(Some(
                    KvSeparationOptions::default().compression(CompressionType::None),
                ))
        })?;
        let heads = database.keyspace("heads", || {
            KeyspaceCreateOptions::default().max_memtable_size(HEADS_MEMTABLE_BYTES)
        })?;
        directory::sync(dir)?;
        let totals = heads.get(TOTALS_KEY)?.map(|sealed| Totals::decode(&sealed)).transpose()?;
        let totals = totals.unwrap_or_default();
        if totals.commits < witness.commits() {
            return Err(lost_data(dir, "its journal is damaged"));
        }
        Ok(FjallStorage {
            dir: dir.into(),
            records,
            heads,
            database,
            witness,
            manifest: Mutex::new(manifest),
            totals: Mutex::new(totals),
            staged: Mutex::default(),
            last_sync: Mutex::new(Ok(())),
            committing: (0..STRIPES).map(|_| AtomicBool::new(false)).collect(),
            _lock: lock,
        })
    }

    fn committing(&self, key: &Key) -> &AtomicBool {
        &self.committing[key.position() as usize % STRIPES]
    }

    fn commit(&self, changes: &[Change]) -> Result<(), StorageError> {
        let mut totals = *self.totals.lock();
        totals.commits += 1;
        // fjall syncs the journal before it shows any of a batch, and then shows it in order.
        let mut batch = self.database.batch().durability(Some(PersistMode::SyncData));
        for change in changes {
            let (key, head) = (codec::encode_key(&change.key), change.record.head());
            batch.insert(&self.records, &key[..], codec::encode(&key, &head, &change.record.value));
            batch.insert(&self.heads, &key[..], codec::encode(&key, &head, &[]));
            change.adjust(&mut totals.keys);
        }
        batch.insert(&self.heads, TOTALS_KEY, totals.encode());
        let mark =
            |on| changes.iter().for_each(|c| self.committing(&c.key).store(on, Ordering::SeqCst));
        mark(true);
        batch
            .commit()
            .inspect_err(|_| journals::evict_from_page_cache(&self.dir.join(ENGINE_DIR)))?;
        mark(false);
        *self.totals.lock() = totals;
        self.witness.record(totals.commits)
    }
}

fn lost_data(dir: &Path, why: &str) -> StorageError {
    StorageError::Damaged(format!(
        "{} has lost synced writes ({why}), so this brick must not vote; \
         the other replicas serve its keys",
        dir.display()
    ))
}

impl Storage for FjallStorage {
    fn get(&self, key: &Key) -> Result<Record, StorageError> {
        let key = codec::encode_key(key);
        match self.records.get(&key)? {
            Some(sealed) => codec::decode_record(&key, Bytes::from_owner(sealed)),
            None => Ok(Record::ABSENT),
        }
    }

    fn head(&self, key: &Key) -> Result<Head, StorageError> {
        let trailing = self.committing(key).load(Ordering::SeqCst);
        let keyspace = if trailing { &self.records } else { &self.heads };
        let key = codec::encode_key(key);
        keyspace.get(&key)?.map_or(Ok(Head::ABSENT), |sealed| codec::decode_head(&key, &sealed))
    }

    fn scan(
        &self,
        range: RangeInclusive<Position>,
        visit: &mut dyn FnMut(Key, Head) -> ControlFlow<()>,
    ) -> Result<(), StorageError> {
        for entry in self.heads.range(codec::encode_position(*range.start())..) {
            let (stored_key, sealed) = entry.into_inner()?;
            let key = codec::decode_key(&stored_key)?;
            if key.position() > *range.end()
                || visit(key, codec::decode_head(&stored_key, &sealed)?).is_break()
            {
                break;
            }
        }
        Ok(())
    }

    fn stage(&self, changes: Vec<Change>) {
        self.staged.lock().extend(changes);
    }

    fn sync(&self) -> Result<(), StorageError> {
        let mut last_sync = self.last_sync.lock();
        // Empty if another worker's sync has just carried our changes.
        let changes = std::mem::take(&mut *self.staged.lock());
        if last_sync.is_ok() && !changes.is_empty() {
            // Stays if the commit panics.
            *last_sync = Err(StorageError::Io("an earlier write was interrupted".into()));
            *last_sync = self.commit(&changes);
        }
        last_sync.clone()
    }

    fn key_counts(&self) -> KeyCounts {
        self.totals.lock().keys
    }

    fn manifest(&self) -> Manifest {
        self.manifest.lock().clone()
    }

    fn save_manifest(&self, manifest: &Manifest) -> Result<(), StorageError> {
        manifest.save(&self.dir)?;
        *self.manifest.lock() = manifest.clone();
        Ok(())
    }
}

#[cfg(test)]
impl FjallStorage {
    /// Changes a stored record behind our checksum's back.
    pub(super) fn corrupt(&self, key: &Key) {
        let key = codec::encode_key(key);
        for keyspace in [&self.records, &self.heads] {
            let mut sealed = keyspace.get(&key).unwrap().unwrap().to_vec();
            sealed[5] ^= 1;
            keyspace.insert(&key[..], sealed).unwrap();
        }
    }

    /// Makes the next sync fail, as a read-only disk would.
    pub(super) fn break_disk(&mut self) {
        self.witness.make_read_only();
    }
}
