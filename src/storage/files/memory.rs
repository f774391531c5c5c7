//! Files in memory that keep no more than a disk promises to.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::{File, Files};
use crate::storage::StorageError;

const SECTOR_BYTES: usize = 512;
/// Smaller than a real one, as the files in tests are.
const PAGE_BYTES: u64 = 512;

/// What goes wrong with [`MemoryFiles`].
#[derive(Clone, Debug, Default)]
pub struct FileFaults {
    /// After this many more writes, syncs and changes of names, all of them fail.
    pub steps_left: Option<u64>,
    /// What another program has taken. Unlike a quota, this shows in [`Files::space`].
    pub taken_bytes: u64,
    pub quota_bytes: Option<u64>,
    pub max_files: Option<usize>,
    pub syncs_hang: bool,
    /// A planted bug: syncs do nothing for the files whose name has this, or for the directory, `/`.
    pub skips_syncs_of: Option<&'static str>,
}

/// What has been asked of [`MemoryFiles`].
#[derive(Clone, Copy, Debug, Default)]
pub struct FileCounts {
    pub written_bytes: u64,
    pub used_bytes: u64,
    pub peak_bytes: u64,
    pub hung_syncs: u64,
}

#[derive(Default)]
struct Content {
    bytes: Vec<u8>,
    synced: Vec<u8>,
    /// Covers every byte that differs from `synced`.
    dirty: Option<Range<usize>>,
    allocated: u64,
    /// The part of `allocated`, at the front, that has been freed.
    hole: u64,
    linked: bool,
}

impl Content {
    fn sync(&mut self) {
        self.synced.resize(self.bytes.len(), 0);
        if let Some(dirty) = self.dirty.take() {
            let dirty = dirty.start.min(self.bytes.len())..dirty.end.min(self.bytes.len());
            self.synced[dirty.clone()].copy_from_slice(&self.bytes[dirty]);
        }
    }

    fn soil(&mut self, range: Range<usize>) {
        let old = self.dirty.take().unwrap_or(range.clone());
        self.dirty = Some(old.start.min(range.start)..old.end.max(range.end));
    }

    /// Keeps some of the unsynced sectors, and a length between the old and the new.
    fn tear(&mut self, random: &mut fastrand::Rng) {
        let (old, new) = (self.synced.len(), self.bytes.len());
        let length = [old, new, random.usize(old.min(new)..=old.max(new))][random.usize(..3)];
        let mut torn = std::mem::take(&mut self.synced);
        torn.resize(old.max(new), 0);
        let kept_percent = [0, 50, 90, 100][random.usize(..4)];
        for (to, from) in torn.chunks_mut(SECTOR_BYTES).zip(self.bytes.chunks(SECTOR_BYTES)) {
            if self.dirty.is_some() && random.u8(..100) < kept_percent {
                to[..from.len()].copy_from_slice(from);
            }
        }
        torn.truncate(length);
        self.allocated = self.allocated.max((length as u64).next_multiple_of(PAGE_BYTES));
        (self.bytes, self.synced, self.dirty) = (torn.clone(), torn, None);
    }
}

type Inode = Arc<Mutex<Content>>;

#[derive(Default)]
struct State {
    names: BTreeMap<String, Inode>,
    synced_names: BTreeMap<String, Inode>,
    disk_bytes: u64,
    faults: FileFaults,
    counts: FileCounts,
}

impl State {
    fn free_bytes(&self) -> u64 {
        self.disk_bytes
            .saturating_sub(self.counts.used_bytes)
            .saturating_sub(self.faults.taken_bytes)
    }

    fn has_inodes(&self) -> bool {
        self.faults.max_files.is_none_or(|most| self.names.len() < most)
    }

    fn allocate(&mut self, content: &mut Content, bytes: u64) -> Result<(), StorageError> {
        let more = bytes.next_multiple_of(PAGE_BYTES).saturating_sub(content.allocated);
        let quota = self.faults.quota_bytes.unwrap_or(u64::MAX);
        if more > self.free_bytes().min(quota.saturating_sub(self.counts.used_bytes)) {
            return Err(StorageError::Full("no byte is free".into()));
        }
        content.allocated += more;
        self.counts.used_bytes += if content.linked { more } else { 0 };
        self.counts.peak_bytes = self.counts.peak_bytes.max(self.counts.used_bytes);
        Ok(())
    }
}

/// A directory in memory. Its clones are the same directory.
#[derive(Clone)]
pub struct MemoryFiles {
    state: Arc<Mutex<State>>,
    changed: Arc<Condvar>,
}

struct MemoryFile {
    files: MemoryFiles,
    name: String,
    content: Inode,
}

impl MemoryFiles {
    pub fn new(disk_bytes: u64) -> MemoryFiles {
        let state = State { disk_bytes, ..State::default() };
        MemoryFiles { state: Arc::new(Mutex::new(state)), changed: Arc::default() }
    }

    pub fn inject(&self, change: impl FnOnce(&mut FileFaults)) {
        change(&mut self.state.lock().faults);
        self.changed.notify_all();
    }

    #[cfg(test)]
    pub fn counts(&self) -> FileCounts {
        self.state.lock().counts
    }

    /// Reverts some of the names and sectors that were not synced. Close all files first.
    pub fn cut_power(&self, random: &mut fastrand::Rng) {
        let state = &mut *self.state.lock();
        let all: BTreeSet<_> = state.names.keys().chain(state.synced_names.keys()).collect();
        let survivor = |name: &String| {
            let names = if random.bool() { &state.names } else { &state.synced_names };
            Some((name.clone(), names.get(name)?.clone()))
        };
        state.names = all.into_iter().filter_map(survivor).collect();
        state.synced_names = state.names.clone();
        state.counts.used_bytes = 0;
        for content in state.names.values() {
            let mut content = content.lock();
            content.tear(random);
            content.linked = true;
            state.counts.used_bytes += content.allocated - content.hole;
        }
    }

    /// The state, for one step that changes it.
    fn step(&self) -> Result<MutexGuard<'_, State>, StorageError> {
        let mut state = self.state.lock();
        if let Some(left) = &mut state.faults.steps_left {
            *left = left.checked_sub(1).ok_or(StorageError::Io("the power is cut".into()))?;
        }
        Ok(state)
    }

    /// The state, if a sync of `name` is to have an effect.
    fn sync_step(&self, name: &str) -> Result<Option<MutexGuard<'_, State>>, StorageError> {
        let mut state = self.step()?;
        state.counts.hung_syncs += u64::from(state.faults.syncs_hang);
        self.changed.wait_while(&mut state, |state| state.faults.syncs_hang);
        let skipped = state.faults.skips_syncs_of.is_some_and(|part| name.contains(part));
        Ok((!skipped).then_some(state))
    }
}

impl Files for MemoryFiles {
    fn open(&self, name: &str, create: bool) -> Result<Arc<dyn File>, StorageError> {
        let found = self.state.lock().names.get(name).cloned();
        let content = match found {
            Some(content) => content,
            None if create => {
                let mut state = self.step()?;
                if !state.has_inodes() {
                    return Err(StorageError::Full("no inode is free".into()));
                }
                let content = Arc::new(Mutex::new(Content { linked: true, ..Content::default() }));
                state.names.insert(name.into(), content.clone());
                content
            }
            None => return Err(StorageError::Damaged(format!("{name} is gone"))),
        };
        Ok(Arc::new(MemoryFile { files: self.clone(), name: name.into(), content }))
    }

    fn remove(&self, name: &str) -> Result<(), StorageError> {
        let mut state = self.step()?;
        if let Some(content) = state.names.remove(name) {
            let mut content = content.lock();
            content.linked = false;
            state.counts.used_bytes -= content.allocated - content.hole;
        }
        Ok(())
    }

    fn list(&self) -> Result<Vec<String>, StorageError> {
        Ok(self.state.lock().names.keys().cloned().collect())
    }

    fn sync(&self) -> Result<(), StorageError> {
        if let Some(mut state) = self.sync_step("/")? {
            state.synced_names = state.names.clone();
        }
        Ok(())
    }

    fn space(&self) -> Result<(u64, u64), StorageError> {
        let state = self.state.lock();
        Ok((if state.has_inodes() { state.free_bytes() } else { 0 }, state.disk_bytes))
    }
}

impl File for MemoryFile {
    fn read(&self, offset: u64, bytes: usize) -> Result<Vec<u8>, StorageError> {
        let content = self.content.lock();
        let found = content.bytes.get(offset as usize..).and_then(|rest| rest.get(..bytes));
        found
            .map(Vec::from)
            .ok_or_else(|| StorageError::Damaged(format!("{} is cut short", self.name)))
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), StorageError> {
        let (mut state, content) = (self.files.step()?, &mut *self.content.lock());
        let (range, length) = (offset as usize..offset as usize + bytes.len(), content.bytes.len());
        state.allocate(content, range.end as u64)?;
        state.counts.written_bytes += bytes.len() as u64;
        content.soil(range.start.min(length)..range.end);
        content.bytes.resize(length.max(range.end), 0);
        content.bytes[range].copy_from_slice(bytes);
        Ok(())
    }

    fn sync(&self) -> Result<(), StorageError> {
        if self.files.sync_step(&self.name)?.is_some() {
            self.content.lock().sync();
        }
        Ok(())
    }

    fn length(&self) -> Result<u64, StorageError> {
        Ok(self.content.lock().bytes.len() as u64)
    }

    fn truncate(&self, length: u64) -> Result<(), StorageError> {
        let (mut state, mut content) = (self.files.step()?, self.content.lock());
        let freed = content.allocated.saturating_sub(length.next_multiple_of(PAGE_BYTES));
        content.allocated -= freed;
        state.counts.used_bytes -= if content.linked { freed } else { 0 };
        content.bytes.truncate(length as usize);
        Ok(())
    }

    fn allocate(&self, bytes: u64) -> Result<(), StorageError> {
        self.files.step()?.allocate(&mut self.content.lock(), bytes)
    }

    fn free_front(&self, bytes: u64) -> Result<(), StorageError> {
        let (mut state, content) = (self.files.step()?, &mut *self.content.lock());
        let hole = bytes.min(content.bytes.len() as u64) / PAGE_BYTES * PAGE_BYTES;
        state.counts.used_bytes -=
            if content.linked { hole.saturating_sub(content.hole) } else { 0 };
        content.hole = content.hole.max(hole);
        content.bytes[..hole as usize].fill(0);
        content.soil(0..hole as usize);
        Ok(())
    }

    fn allocated(&self) -> Result<u64, StorageError> {
        Ok(self.content.lock().allocated)
    }
}
