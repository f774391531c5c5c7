//! Decides what one batch of the put queue will store: at most one record for each key.

use std::collections::HashMap;

use super::job::Job;
use crate::protocol::planted::Bug;
use crate::protocol::{
    AcceptedValue, Head, Key, KeyPart, Kind, Op, Record, Refusal, Reply, Version, WriteVerdict,
};
use crate::storage::{Change, Priority, Storage, StorageError, Totals};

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
    /// As they were when the batch began.
    totals: Totals,
    changes: Vec<Change>,
    keys: HashMap<Key, KeyState>,
    /// The storage has no room for changes of this priority or a lower one.
    refused: Option<Priority>,
    /// The lowest priority among the changes.
    priority: Option<Priority>,
}

impl<'a> Commit<'a> {
    pub fn new(storage: &'a dyn Storage, tolerance_us: u64, refused: Option<Priority>) -> Self {
        let (changes, keys) = (Vec::new(), HashMap::new());
        Commit {
            totals: storage.totals(),
            storage,
            tolerance_us,
            changes,
            keys,
            refused,
            priority: None,
        }
    }

    /// What `key` will hold, if the batch has looked at it.
    pub fn head(&self, key: &Key) -> Option<Head> {
        self.keys.get(key).map(|state| state.head)
    }

    /// The lowest priority among the changes; `None` if the batch changes nothing.
    pub fn priority(&self) -> Option<Priority> {
        self.priority
    }

    /// Hands the changes to the storage.
    pub fn stage(&mut self) -> Result<(), StorageError> {
        let changes = std::mem::take(&mut self.changes);
        self.priority.map_or(Ok(()), |priority| self.storage.stage(changes, priority))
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
        let [accepted, promise] =
            [KeyPart::Accepted, KeyPart::Promise].map(|part| job.cached(part).map(Record::head));
        let Job { op, work, .. } = job;
        let Some(key) = op.changes() else { return Ok(Reply::Done) };
        let held = self.version(key, job.head, work)?;
        if job.heeds_bars
            && let Some(promise) = self.barring_promise(op, held, work)?
        {
            let refusal = Refusal::Barred(promise.max(held));
            // An earlier copy of a put's frame may have been stored before the promise was made.
            let may_have_landed =
                !job.is_first_copy && matches!(op, Op::Write { call: Some(_), .. });
            return Ok(if may_have_landed {
                Reply::Failed(refusal.to_string())
            } else {
                Reply::Refused(refusal)
            });
        }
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
                    WriteVerdict::Newer(_) if Bug::OlderWriteWins.is_planted() => record.clone(),
                    WriteVerdict::Store if call.is_some() && Bug::PutIsNotStored.is_planted() => {
                        return Ok(Reply::Done);
                    }
                    WriteVerdict::Newer(version) => return Ok(Reply::Newer(version)),
                    WriteVerdict::Store => record.clone(),
                }
            }
            Op::Prepare { ballot, .. } => {
                match held.max(self.version(&key.with(KeyPart::Accepted), accepted, work)?) {
                    highest if highest > *ballot => return Ok(Reply::Newer(highest)),
                    _ => Record { version: *ballot, ..Record::ABSENT },
                }
            }
            Op::Accept { record, .. } => {
                match held.max(self.version(&key.with(KeyPart::Promise), promise, work)?) {
                    _ if held <= record.version && Bug::PromiseIsBroken.is_planted() => {
                        record.clone()
                    }
                    highest if highest > record.version => return Ok(Reply::Newer(highest)),
                    _ => record.clone(),
                }
            }
            Op::Mend { record, .. }
                if record.version >= held || Bug::MendTakesOlder.is_planted() =>
            {
                record.clone()
            }
            Op::Mend { .. } => return Ok(Reply::Newer(held)),
            Op::Purge { version, .. }
                if *version == held || Bug::PurgeOfNewerRecord.is_planted() =>
            {
                match self.uncommitted(key, work)? {
                    Some(result) => return Ok(Reply::Newer(result)),
                    None => Record::ABSENT,
                }
            }
            _ => return Ok(Reply::Done),
        };
        assert!(
            record.version >= held || matches!(op, Op::Purge { .. }),
            "only a purge lowers a version"
        );
        let priority = priority_of(op);
        if Some(priority) <= self.refused {
            return Ok(no_room(op));
        }
        self.priority = Some(self.priority.map_or(priority, |lowest| lowest.min(priority)));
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

    /// The promise that bars `op`, if one does. Such a write is not even told of a newer version,
    /// which would count as an acknowledgement.
    fn barring_promise(
        &mut self,
        op: &Op,
        held: Version,
        work: &mut f64,
    ) -> Result<Option<Version>, Unread> {
        let Op::Write { key, record, call } = op else { return Ok(None) };
        let (promised, is_repeat) =
            (key.with(KeyPart::Promise), call.is_none() && record.version == held);
        let in_batch = || is_of_put(op) && self.keys.contains_key(&promised);
        if is_repeat || !(may_be_barred(op, &self.totals) || in_batch()) {
            return Ok(None);
        }
        let promise = self.version(&promised, None, work)?;
        Ok((record.version < promise.bar() && !Bug::PromiseBarsNothing.is_planted())
            .then_some(promise))
    }

    /// The version of an accepted value's result, if the key's record is still older. That result
    /// may have been committed on another brick, so the accepted value must not be purged.
    fn uncommitted(&mut self, key: &Key, work: &mut f64) -> Result<Option<Version>, Unread> {
        if !key.is(KeyPart::Accepted) || Bug::PurgeOfUncommittedResult.is_planted() {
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

/// Whether `op` is a put, or the repair of one.
fn is_of_put(op: &Op) -> bool {
    matches!(op, Op::Write { key, record, .. } if key.is(KeyPart::Record) && record.version.is_of_put())
}

/// Whether the key's promise must be looked up for `op`. Promises count as tombstones in the totals,
/// so a brick that has only ever taken plain puts pays nothing for them.
pub fn may_be_barred(op: &Op, totals: &Totals) -> bool {
    is_of_put(op) && totals.records > totals.keys.iter().sum()
}

fn priority_of(op: &Op) -> Priority {
    match op {
        Op::Write { record, .. } if record.kind == Kind::Tombstone => Priority::Deletion,
        Op::Write { call: None, .. } | Op::Mend { .. } => Priority::Repair,
        Op::Write { .. } | Op::Accept { grows: true, .. } => Priority::NewData,
        Op::Purge { .. } => Priority::Purge,
        _ => Priority::Deletion,
    }
}

/// The reply to an admitted `op` that the storage has no room for.
fn no_room(op: &Op) -> Reply {
    match op {
        // A refusal promises that the write never lands, but a second copy of its frame still could.
        Op::Write { call: Some(_), .. } | Op::Accept { .. } => {
            Reply::Failed(Refusal::DiskFull.to_string())
        }
        _ => Reply::Refused(Refusal::DiskFull),
    }
}
