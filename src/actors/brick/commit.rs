//! Decides what one batch of the put queue will store: at most one record for each key.

use std::collections::HashMap;

use super::queue::Job;
use crate::protocol::{
    AcceptedValue, Head, Key, KeyPart, Kind, Op, Record, Refusal, Reply, Version, WriteVerdict,
};
use crate::storage::{Change, Storage, StorageError};

/// What a write costs extra when a version has to be read from the disk.
const LOOKUP_WORK: f64 = 0.5;

/// A failure to read, with the key if there was one.
pub struct Unread(pub Option<Key>, pub StorageError);

impl Unread {
    pub fn of(key: &Key) -> impl FnOnce(StorageError) -> Unread {
        |error| Unread(Some(key.clone()), error)
    }
}

struct KeyState {
    /// What the key holds once the batch so far is synced.
    head: Head,
    /// Its place in the list of changes.
    change: Option<usize>,
}

pub struct Commit<'a> {
    storage: &'a dyn Storage,
    tolerance_us: u64,
    changes: Vec<Change>,
    keys: HashMap<Key, KeyState>,
}

impl<'a> Commit<'a> {
    pub fn new(storage: &'a dyn Storage, tolerance_us: u64) -> Self {
        Commit { storage, tolerance_us, changes: Vec::new(), keys: HashMap::new() }
    }

    /// What `key` will hold, if the batch has looked at it.
    pub fn head(&self, key: &Key) -> Option<Head> {
        self.keys.get(key).map(|state| state.head)
    }

    /// Hands the changes to the storage, and says whether there are any.
    pub fn stage(&mut self) -> bool {
        let any = !self.changes.is_empty();
        self.storage.stage(std::mem::take(&mut self.changes));
        any
    }

    /// The version that `key` has so far. A lookup is added to `work`.
    fn version(
        &mut self,
        key: &Key,
        cached: Option<Head>,
        work: &mut f64,
    ) -> Result<Version, Unread> {
        if let Some(head) = self.head(key) {
            return Ok(head.version);
        }
        *work += if cached.is_some() { 0.0 } else { LOOKUP_WORK };
        let head = cached.map_or_else(|| self.storage.head(key), Ok).map_err(Unread::of(key))?;
        self.keys.insert(key.clone(), KeyState { head, change: None });
        Ok(head.version)
    }

    /// The reply that `job` gets once the batch is synced.
    pub fn judge(&mut self, job: &mut Job) -> Result<Reply, Unread> {
        let Job { op, work, .. } = job;
        let Some(key) = op.changes() else { return Ok(Reply::Done) };
        let held = self.version(key, job.head, work)?;
        let record = match &*op {
            Op::Write { record, call, .. } => {
                // A brick that lags is sent repairs of writes that it has queued. They must not
                // make it look busy, which would excuse its slowness.
                if call.is_none() && held >= record.version && *work <= 1.0 {
                    *work = 0.0;
                }
                match record.version.judge(held, if call.is_some() { self.tolerance_us } else { 0 })
                {
                    WriteVerdict::Acknowledge => return Ok(Reply::Done),
                    WriteVerdict::Newer(version) => return Ok(Reply::Newer(version)),
                    WriteVerdict::Store
                        if !job.has_room && call.is_none() && record.kind != Kind::Tombstone =>
                    {
                        return Ok(Reply::Refused(Refusal::DiskFull));
                    }
                    WriteVerdict::Store => record.clone(),
                }
            }
            Op::Prepare { ballot, .. } => {
                match held.max(self.version(&key.with(KeyPart::Accepted), None, work)?) {
                    highest if highest > *ballot => return Ok(Reply::Newer(highest)),
                    _ => Record { version: *ballot, ..Record::ABSENT },
                }
            }
            Op::Accept { record, .. } => {
                match held.max(self.version(&key.with(KeyPart::Promise), None, work)?) {
                    highest if highest > record.version => return Ok(Reply::Newer(highest)),
                    _ => record.clone(),
                }
            }
            Op::Mend { record, .. } if record.version >= held => record.clone(),
            Op::Mend { .. } => return Ok(Reply::Newer(held)),
            Op::Purge { version, .. } if *version == held => match self.uncommitted(key, work)? {
                Some(result) => return Ok(Reply::Newer(result)),
                None => Record::ABSENT,
            },
            _ => return Ok(Reply::Done),
        };
        if let Some(state) = self.keys.get_mut(key) {
            let replaces = std::mem::replace(&mut state.head, record.head());
            match state.change {
                Some(index) => self.changes[index].record = record,
                None => {
                    state.change = Some(self.changes.len());
                    self.changes.push(Change { key: key.clone(), record, replaces });
                }
            }
        }
        Ok(Reply::Done)
    }

    /// The version of an accepted value's result, if the record is not yet that far. Such an accepted value may have
    /// been committed on another brick, so it must not be forgotten.
    fn uncommitted(&mut self, key: &Key, work: &mut f64) -> Result<Option<Version>, Unread> {
        if !key.is(KeyPart::Accepted) {
            return Ok(None);
        }
        let stored = match self.keys.get(key).and_then(|state| state.change) {
            Some(index) => self.changes[index].record.clone(),
            None => self.storage.get(key).map_err(Unread::of(key))?,
        };
        let result = AcceptedValue::decode(&stored)
            .map_err(|why| Unread(None, StorageError::Unusable(why.to_string())))?
            .result
            .version;
        Ok((result > self.version(&key.with(KeyPart::Record), None, work)?).then_some(result))
    }
}
