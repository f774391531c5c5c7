//! The simulator's disk: in memory, it forgets unsynced writes, and can fail or stall.
//!
//! It keeps its records in a map, which is quick. After [`MemoryDisk::use_real_engine`] it also
//! keeps them in the `lsm` engine, and serves them from there.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, OptionFuture};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::engine::Engine;
use super::simulated_engine::SimulatedEngine;
use super::{
    Access, Change, Manifest, Priority, Records, Storage, StorageError, Totals, Visitor, codec,
};
use crate::protocol::{BrickId, Head, Key, Membership, Position, QueueKind, Record};

const DISK_BYTES: u64 = 1 << 40;

/// How a [`MemoryDisk`] behaves.
#[derive(Clone, Debug, Default)]
pub struct Behaviour {
    pub read_time: Duration,
    pub sync_time: Duration,
    pub reads_stalled: bool,
    pub syncs_stalled: bool,
    /// The next sync fails and drops its bytes.
    pub fail_next_sync: bool,
    /// What its keys and values may take, if that is not endless.
    pub size_bytes: Option<u64>,
    /// There is no room for new data.
    pub full: bool,
    /// There is none even for changes of this priority. From `Deletion` on, nor for the manifest.
    pub refuses: Option<Priority>,
    /// A planted bug: syncs succeed, but a crash forgets them.
    pub lies_about_syncs: bool,
    /// It stands for a processor and a disk, each of which does one thing at a time.
    pub service: Option<ServiceTimes>,
}

/// What each access costs a processor, and what it costs a disk.
#[derive(Clone, Copy, Debug)]
pub struct ServiceTimes {
    pub version: [Duration; 2],
    pub value: [Duration; 2],
    pub write: [Duration; 2],
}

#[derive(Clone, Default)]
struct Content {
    /// Each record whole, and its head apart.
    records: BTreeMap<Vec<u8>, [Bytes; 2]>,
    totals: Totals,
}

impl Content {
    fn apply(&mut self, changes: Vec<Change>) {
        self.totals = self.totals.after(&changes);
        for change in changes {
            let key = codec::encode_key(&change.key);
            let whole = codec::encode(&key, &change.record.head(), &change.record.value);
            let forms = [whole.clone().into(), codec::head_only(&key, &whole).into()];
            if change.removes() {
                self.records.remove(&key)
            } else {
                self.records.insert(key, forms)
            };
        }
    }

    fn head(&self, key: &Key) -> Result<Head, StorageError> {
        let key = codec::encode_key(key);
        self.records.get(&key).map_or(Ok(Head::ABSENT), |[_, head]| codec::decode_head(&key, head))
    }
}

impl Records for Content {
    fn get(&self, key: &Key) -> Result<Record, StorageError> {
        let key = codec::encode_key(key);
        let sealed = self.records.get(&key);
        sealed.map_or(Ok(Record::ABSENT), |[whole, _]| codec::decode_record(&key, whole.clone()))
    }

    fn scan(
        &self,
        range: RangeInclusive<Position>,
        visit: Visitor<'_>,
    ) -> Result<(), StorageError> {
        for (stored_key, [_, sealed]) in
            self.records.range(codec::encode_position(*range.start())..)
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
}

struct State {
    manifest: Manifest,
    content: Content,
    /// An error if the real engine has failed to open, which is a bug of its own.
    real: Option<Result<SimulatedEngine, StorageError>>,
    /// What a crash goes back to, once the disk has lied.
    truly_synced: Option<Content>,
    staged: Vec<Change>,
    syncs: u64,
    failed: bool,
    condemned: Option<String>,
    /// Raised at each crash, which cuts off the engines opened before it.
    boot: u64,
    behaviour: Behaviour,
    /// With service times, when each of the two will have done all that it has been given.
    busy_until: [Option<Instant>; 2],
    watcher: Option<Watcher>,
}

impl State {
    fn real(&self) -> Result<Option<&SimulatedEngine>, StorageError> {
        self.real.as_ref().map(Result::as_ref).transpose().map_err(StorageError::clone)
    }

    fn check_room(&self, priority: Priority) -> Result<(), StorageError> {
        match self.behaviour.refuses {
            Some(refused) if priority <= refused => {
                Err(StorageError::Full("it was told to be".into()))
            }
            _ => Ok(()),
        }
    }

    fn serve(&mut self, cost: fn(ServiceTimes) -> [Duration; 2]) {
        for (until, time) in
            self.busy_until.iter_mut().zip(self.behaviour.service.into_iter().flat_map(cost))
        {
            *until = (*until).max(Some(Instant::now())).map(|free| free + time);
        }
    }
}

/// Is shown each manifest as it is saved.
pub type Watcher = Arc<dyn Fn(&Manifest) + Send + Sync>;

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
            real: None,
            truly_synced: None,
            staged: Vec::new(),
            syncs: 0,
            failed: false,
            condemned: None,
            watcher: None,
            boot: 0,
            behaviour: Behaviour::default(),
            busy_until: [None; 2],
        };
        MemoryDisk { state: Arc::new(Mutex::new(state)), changed: Arc::default() }
    }

    /// Runs the real engine, on files that lose what was not synced. A crash then comes in the middle
    /// of a commit or of the compactor's work, so changes that were only staged may survive it.
    /// The disk must be empty, and must not lie about syncs.
    pub fn use_real_engine(&self, seed: u64) {
        self.state.lock().real = Some(SimulatedEngine::create(seed));
    }

    pub fn has_real_engine(&self) -> bool {
        self.state.lock().real.is_some()
    }

    /// Opens the disk as after a power cut.
    pub fn open(&self) -> MemoryStorage {
        self.crash();
        let state = &mut *self.state.lock();
        if let Some(why) = state.condemned.take() {
            let new_id = BrickId(xxhash_rust::xxh3::xxh3_64(&state.manifest.brick.0.to_be_bytes()));
            let salvaged = Some(format!("its damaged files ({why}) were set aside"));
            let membership =
                state.manifest.membership.take().map(|old| Membership::new(old.ledger, new_id));
            state.manifest =
                Manifest { salvaged, membership, ..Manifest::empty(&state.manifest.name, new_id) };
            state.content = Content::default();
            state.real = state.real.take().map(|_| SimulatedEngine::create(new_id.0));
        }
        state.manifest.starts.add(state.boot as u32, state.content.totals.commits);
        MemoryStorage { disk: self.clone(), boot: state.boot }
    }

    /// Cuts the power.
    pub fn crash(&self) {
        let state = &mut *self.state.lock();
        state.boot += 1;
        let staged = std::mem::take(&mut state.staged);
        state.real = state.real.take().map(|real| {
            let (real, has_committed) = real?.cut_power(&staged, state.content.totals)?;
            if has_committed {
                state.content.apply(staged);
            }
            Ok(real)
        });
        state.failed = false;
        if let Some(content) = state.truly_synced.take() {
            state.content = content;
        }
    }

    pub fn watch(&self, watcher: Watcher) {
        self.state.lock().watcher = Some(watcher);
    }

    pub fn behave(&self, change: impl FnOnce(&mut Behaviour)) {
        change(&mut self.state.lock().behaviour);
        self.changed.notify_waiters();
    }

    /// When it will have done all that it was given while it had service times.
    pub fn busy_until(&self) -> Option<Instant> {
        self.state.lock().busy_until.into_iter().max().flatten()
    }

    /// Looks at the synced record without going through a brick.
    pub fn peek(&self, key: &Key) -> Result<Record, StorageError> {
        self.state.lock().content.get(key)
    }

    pub fn manifest(&self) -> Manifest {
        self.state.lock().manifest.clone()
    }
}

impl MemoryDisk {
    /// Flips a bit of a stored value, and of its head if `head_too`.
    pub fn corrupt(&self, key: &Key, head_too: bool) {
        let mut state = self.state.lock();
        let forms = state.content.records.get_mut(&codec::encode_key(key));
        for sealed in forms.into_iter().flatten().take(1 + usize::from(head_too)) {
            let mut flipped = sealed.to_vec();
            flipped[5] = flipped[5].wrapping_add(1);
            *sealed = flipped.into();
        }
    }

    /// Whether a bit was flipped and the brick has not got over it.
    pub fn is_damaged(&self) -> bool {
        let state = self.state.lock();
        let is_bad = |(key, forms): (&Vec<u8>, &[Bytes; 2])| {
            forms.iter().any(|sealed| codec::unseal(key, sealed).is_err())
        };
        state.condemned.is_some() || state.content.records.iter().any(is_bad)
    }

    /// Stores records behind the brick's back.
    #[cfg(test)]
    pub fn plant(&self, records: Vec<(Key, Record)>) {
        let change =
            |(key, record)| Change { replaces: self.peek(&key).unwrap().head(), key, record };
        let storage = MemoryStorage { disk: self.clone(), boot: self.state.lock().boot };
        storage.stage(records.into_iter().map(change).collect(), Priority::Deletion).unwrap();
        storage.sync().unwrap();
    }

    /// What is on the disk now. It must not run the real engine.
    #[cfg(test)]
    pub fn snapshot(&self) -> Snapshot {
        let state = self.state.lock();
        Snapshot(state.manifest.clone(), state.content.clone())
    }

    #[cfg(test)]
    pub fn put_back(&self, Snapshot(manifest, content): Snapshot) {
        let state = &mut *self.state.lock();
        (state.manifest, state.content) = (manifest, content);
    }

    #[cfg(test)]
    pub fn totals(&self) -> Totals {
        self.state.lock().content.totals
    }

    #[cfg(test)]
    pub fn syncs(&self) -> u64 {
        self.state.lock().syncs
    }
}

#[cfg(test)]
pub struct Snapshot(Manifest, Content);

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

impl Records for MemoryStorage {
    fn get(&self, key: &Key) -> Result<Record, StorageError> {
        self.state()?.serve(|times| times.value);
        // Damage is planted in the map, so that is read first.
        let record = self.disk.peek(key)?;
        self.state()?.real()?.map_or(Ok(record), |real| real.engine.get(key))
    }

    fn scan(
        &self,
        range: RangeInclusive<Position>,
        visit: Visitor<'_>,
    ) -> Result<(), StorageError> {
        let state = self.state()?;
        if let Some(real) = state.real()? {
            let mut damage = Ok(());
            real.engine.scan(range, &mut |key, head| {
                damage = state.content.head(&key).map(drop);
                if damage.is_ok() { visit(key, head) } else { std::ops::ControlFlow::Break(()) }
            })?;
            return damage;
        }
        state.content.scan(range, visit)
    }
}

impl Storage for MemoryStorage {
    fn head(&self, key: &Key) -> Result<Head, StorageError> {
        let mut state = self.state()?;
        state.serve(|times| times.version);
        let head = state.content.head(key)?;
        state.real()?.map_or(Ok(head), |real| real.engine.head(key))
    }

    fn pin(&self) -> Result<Arc<dyn Records>, StorageError> {
        let state = self.state()?;
        let of_engine = state.real()?.and_then(|real| real.engine.pin());
        Ok(of_engine.unwrap_or_else(|| Arc::new(state.content.clone())))
    }

    fn stage(&self, changes: Vec<Change>, priority: Priority) -> Result<(), StorageError> {
        let mut state = self.state()?;
        state.check_room(priority)?;
        changes.iter().for_each(|_| state.serve(|times| times.write));
        state.staged.extend(changes);
        Ok(())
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
        if !changes.is_empty() {
            state.real()?.map_or(Ok(()), |real| real.commit(&changes, state.content.totals))?;
            state.content.apply(changes);
        }
        Ok(())
    }

    fn totals(&self) -> Totals {
        self.disk.state.lock().content.totals
    }

    fn space(&self) -> Result<(u64, u64), StorageError> {
        let Behaviour { full, refuses, size_bytes, .. } = self.state()?.behaviour;
        let size_bytes = size_bytes.unwrap_or(DISK_BYTES);
        let free_bytes = size_bytes.saturating_sub(self.totals().bytes);
        Ok((if full || refuses.is_some() { 0 } else { free_bytes }, size_bytes))
    }

    fn tidy(&self) -> Result<(), StorageError> {
        self.state()?.real()?.map_or(Ok(()), |real| real.engine.tidy())
    }

    fn condemn(&self, why: &str) -> Result<(), StorageError> {
        self.state()?.condemned = Some(why.into());
        Ok(())
    }

    fn manifest(&self) -> Manifest {
        self.disk.manifest()
    }

    fn save_manifest(&self, manifest: &Manifest) -> Result<(), StorageError> {
        let mut state = self.state()?;
        state.check_room(Priority::Deletion)?;
        state.watcher.iter().for_each(|watch| watch(manifest));
        state.manifest = manifest.clone();
        Ok(())
    }

    fn ready(&self, access: Access) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            let [processor, disk] = self.disk.state.lock().busy_until;
            let busy_until = match access {
                Access::Read => None,
                Access::Answer(QueueKind::Ts) => processor,
                Access::Answer(_) | Access::Sync => processor.max(disk),
            };
            OptionFuture::from(busy_until.map(tokio::time::sleep_until)).await;
            loop {
                let changed = self.disk.changed.notified();
                let behaviour = self.disk.state.lock().behaviour.clone();
                let (stalled, time) = match access {
                    Access::Read => (behaviour.reads_stalled, behaviour.read_time),
                    Access::Answer(_) => return,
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
