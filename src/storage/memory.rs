//! The simulator's engine: a disk in memory that forgets unsynced writes, and can fail or stall.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, RangeInclusive};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

use super::{Access, Change, Manifest, Storage, StorageError, codec};
use crate::protocol::{Head, Key, KeyCounts, Position, Record};

/// How a [`MemoryDisk`] behaves.
#[derive(Clone, Debug, Default)]
pub struct Behaviour {
    pub read_time: Duration,
    pub sync_time: Duration,
    pub reads_stalled: bool,
    pub syncs_stalled: bool,
    /// The next sync fails and drops its bytes.
    pub fail_next_sync: bool,
    /// A planted bug: syncs succeed, but a crash forgets them.
    pub lies_about_syncs: bool,
}

#[derive(Clone, Default)]
struct Content {
    records: BTreeMap<Vec<u8>, Bytes>,
    counts: KeyCounts,
}

struct State {
    manifest: Manifest,
    content: Content,
    /// What a crash goes back to, once the disk has lied.
    truly_synced: Option<Content>,
    staged: Vec<Change>,
    syncs: u64,
    failed: bool,
    /// Raised at each crash, which cuts off the engines opened before it.
    boot: u64,
    behaviour: Behaviour,
}

/// Outlives the engines opened on it, as a disk outlives processes.
#[derive(Clone)]
pub struct MemoryDisk {
    state: Arc<Mutex<State>>,
    changed: Arc<Notify>,
}

impl MemoryDisk {
    pub fn new(manifest: Manifest) -> MemoryDisk {
        let state = State {
            manifest,
            content: Content::default(),
            truly_synced: None,
            staged: Vec::new(),
            syncs: 0,
            failed: false,
            boot: 0,
            behaviour: Behaviour::default(),
        };
        MemoryDisk { state: Arc::new(Mutex::new(state)), changed: Arc::default() }
    }

    /// Opens the disk as after a power cut.
    pub fn open(&self) -> MemoryStorage {
        self.crash();
        MemoryStorage { disk: self.clone(), boot: self.state.lock().boot }
    }

    /// Cuts the power.
    pub fn crash(&self) {
        let mut state = self.state.lock();
        state.boot += 1;
        state.staged.clear();
        state.failed = false;
        if let Some(content) = state.truly_synced.take() {
            state.content = content;
        }
    }

    pub fn behave(&self, change: impl FnOnce(&mut Behaviour)) {
        change(&mut self.state.lock().behaviour);
        self.changed.notify_waiters();
    }

    /// Looks at the synced record without going through a brick.
    pub fn peek(&self, key: &Key) -> Result<Record, StorageError> {
        let key = codec::encode_key(key);
        let sealed = self.state.lock().content.records.get(&key).cloned();
        sealed.map_or(Ok(Record::ABSENT), |sealed| codec::decode_record(&key, sealed))
    }

    pub fn manifest(&self) -> Manifest {
        self.state.lock().manifest.clone()
    }
}

#[cfg(test)]
impl MemoryDisk {
    /// Flips a bit of a stored record.
    pub fn corrupt(&self, key: &Key) {
        let mut state = self.state.lock();
        let sealed = state.content.records.get_mut(&codec::encode_key(key)).unwrap();
        let mut flipped = sealed.to_vec();
        flipped[5] ^= 1;
        *sealed = flipped.into();
    }

    pub fn syncs(&self) -> u64 {
        self.state.lock().syncs
    }
}

/// One boot's view of a [`MemoryDisk`].
pub struct MemoryStorage {
    disk: MemoryDisk,
    boot: u64,
}

impl MemoryStorage {
    fn state(&self) -> Result<MutexGuard<'_, State>, StorageError> {
        let state = self.disk.state.lock();
        if state.boot == self.boot {
            Ok(state)
        } else {
            Err(StorageError::Io("the power was cut".into()))
        }
    }
}

impl Storage for MemoryStorage {
    fn get(&self, key: &Key) -> Result<Record, StorageError> {
        drop(self.state()?);
        self.disk.peek(key)
    }

    fn head(&self, key: &Key) -> Result<Head, StorageError> {
        self.get(key).map(|record| record.head())
    }

    fn scan(
        &self,
        range: RangeInclusive<Position>,
        visit: &mut dyn FnMut(Key, Head) -> ControlFlow<()>,
    ) -> Result<(), StorageError> {
        let state = self.state()?;
        for (stored_key, sealed) in
            state.content.records.range(codec::encode_position(*range.start())..)
        {
            let key = codec::decode_key(stored_key)?;
            if key.position() > *range.end()
                || visit(key, codec::decode_head(stored_key, sealed)?).is_break()
            {
                break;
            }
        }
        Ok(())
    }

    fn stage(&self, changes: Vec<Change>) {
        if let Ok(mut state) = self.state() {
            state.staged.extend(changes);
        }
    }

    fn sync(&self) -> Result<(), StorageError> {
        let state = &mut *self.state()?;
        let changes = std::mem::take(&mut state.staged);
        state.failed |= std::mem::take(&mut state.behaviour.fail_next_sync);
        if state.failed {
            return Err(StorageError::Io("the sync failed".into()));
        }
        if state.behaviour.lies_about_syncs && state.truly_synced.is_none() {
            state.truly_synced = Some(state.content.clone());
        }
        state.syncs += 1;
        for change in changes {
            let key = codec::encode_key(&change.key);
            let sealed = codec::encode(&key, &change.record.head(), &change.record.value);
            state.content.records.insert(key, sealed.into());
            change.adjust(&mut state.content.counts);
        }
        Ok(())
    }

    fn key_counts(&self) -> KeyCounts {
        self.disk.state.lock().content.counts
    }

    fn manifest(&self) -> Manifest {
        self.disk.manifest()
    }

    fn save_manifest(&self, manifest: &Manifest) -> Result<(), StorageError> {
        self.state()?.manifest = manifest.clone();
        Ok(())
    }

    fn ready(&self, access: Access) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            loop {
                let changed = self.disk.changed.notified();
                let behaviour = self.disk.state.lock().behaviour.clone();
                let (stalled, time) = match access {
                    Access::Read => (behaviour.reads_stalled, behaviour.read_time),
                    Access::Sync => (behaviour.syncs_stalled, behaviour.sync_time),
                };
                if stalled {
                    changed.await;
                    continue;
                }
                if !time.is_zero() {
                    tokio::time::sleep(time).await;
                }
                return;
            }
        })
    }
}
