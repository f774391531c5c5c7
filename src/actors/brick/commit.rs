//! Decides what one batch of the put queue will store: at most one record for each key.

use std::collections::HashMap;

use super::job::Job;
use crate::protocol::planted::Bug;
use crate::protocol::{
    AcceptedValue, Head, Hold, Key, KeyPart, Kind, Op, Record, Refusal, Reply, Version,
    WriteVerdict,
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

/// What a job does to its key.
enum Effect {
    Store(Record),
    /// Nothing is stored.
    Reply(Reply),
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
    /// The batch has met a hold or a release.
    has_holds: bool,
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
            has_holds: false,
        }
    }

    /// What `key` will hold, if the batch has looked at it.
    pub fn head(&self, key: &Key) -> Option<Head> {
        self.keys.get(key).map(|state| state.head)
    }

    /// Whether `key` will be held, as far as the batch has looked.
    pub fn is_held(&self, key: &Key) -> bool {
        self.has_holds && self.head(&key.hold()).is_some_and(|hold| Hold::is_in_force(&hold))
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

    /// The hold of `key`, or its release.
    fn hold(&mut self, key: &Key) -> Result<Head, Unread> {
        let key = key.hold();
        if let Some(head) = self.head(&key) {
            return Ok(head);
        } else if !may_have_ballots(&self.totals) {
            return Ok(Head::ABSENT);
        }
        let head = self.storage.head(&key).map_err(Unread::of(&key))?;
        if head.version != Version::ZERO {
            self.has_holds = true;
            self.keys.insert(key, KeyState { head, change: None });
        }
        Ok(head)
    }

    /// The highest ballot that an atomic update of `key` has left.
    fn highest_ballot(&mut self, key: &Key, work: &mut f64) -> Result<Version, Unread> {
        if key.is_internal() || !(may_have_ballots(&self.totals) || self.priority.is_some()) {
            return Ok(Version::ZERO);
        }
        let mut of = |part| self.version(&key.with(part), None, work);
        Ok(of(KeyPart::Promise)?.max(of(KeyPart::Accepted)?))
    }

    /// Grants or renews the hold that `job` brings. Returns the reply if it cannot.
    fn take_hold(&mut self, job: &mut Job) -> Result<Option<Reply>, Unread> {
        let (Op::Hold { key, hold, .. } | Op::WriteBack { key, hold, .. }) = &job.op else {
            return Ok(None);
        };
        let (stored, is_write) = (self.hold(key)?, matches!(job.op, Op::WriteBack { .. }));
        let mut highest = stored.version;
        if !(is_write && key.is(KeyPart::Record)) {
            highest = highest.max(self.highest_ballot(key, &mut job.work)?);
        }
        // A slot that lacks the hold may have purged its release, and then the key's tombstone.
        if stored.version < hold.ballot
            && !key.is_internal()
            && !Bug::WriteBackBelowFloor.is_planted()
        {
            highest = highest.max(Version { time: job.floor_us, ..Version::ZERO });
        }
        if highest > hold.ballot && !(is_write && Bug::DeposedStewardWrites.is_planted()) {
            return Ok(Some(Reply::Newer(highest)));
        } else if stored.version < hold.ballot {
            let key = key.hold();
            self.has_holds = true;
            self.keys.entry(key.clone()).or_insert(KeyState { head: stored, change: None });
            if !self.store(&key, hold.record(), Priority::Deletion) {
                return Ok(Some(no_room(&job.op)));
            }
        }
        Ok(None)
    }

    /// The hold that a plain request must heed. A key whose head was in the cache has none in force.
    fn hold_against(&mut self, job: &Job, key: &Key) -> Result<Head, Unread> {
        let is_cached = job.head.is_some() && key.is(KeyPart::Record) && !self.has_holds;
        if is_cached || key.is_internal() { Ok(Head::ABSENT) } else { self.hold(key) }
    }

    /// The reply that `job` gets once the batch is synced.
    pub fn judge(&mut self, job: &mut Job) -> Result<Reply, Unread> {
        let [accepted, promise] =
            [KeyPart::Accepted, KeyPart::Promise].map(|part| job.cached(part).map(Record::head));
        if let Some(refusal) = self.take_hold(job)? {
            return Ok(refusal);
        }
        let hold = match job.op.changes() {
            Some(key) if !matches!(job.op, Op::Hold { .. }) => self.hold_against(job, key)?,
            _ => return Ok(Reply::Done),
        };
        let Job { op, work, .. } = job;
        let Some(key) = op.changes() else { return Ok(Reply::Done) };
        if Hold::is_in_force(&hold) && is_plain_vote(op) {
            return Ok(Reply::Held);
        }
        let held = self.version(key, job.head, work)?;
        self.has_holds |= key.is(KeyPart::Hold);
        // A reader may have an old answer of a slot that was never held, so this one must not be old too.
        if let Some(record) =
            op.record().filter(|_| key.is(KeyPart::Hold) && Hold::is_in_force(&hold))
            && record.version > held
            && Hold::needed_for(record) > self.version(&key.with(KeyPart::Record), None, work)?
            && !Bug::ReleaseWithoutResult.is_planted()
        {
            return Ok(Reply::Failed("it lacks the steward's last result".into()));
        }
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
        let record = match self.effect(op, key, held, hold.version, [accepted, promise], work)? {
            Effect::Store(record) => record,
            Effect::Reply(reply) => return Ok(reply),
        };
        assert!(
            record.version >= held || matches!(op, Op::Purge { .. }),
            "only a purge lowers a version"
        );
        Ok(if self.store(key, record, priority_of(op)) { Reply::Done } else { no_room(op) })
    }

    /// Sets `op` against the version that is `held` of its `key`, and that of its `hold` or release.
    /// The heads of the accepted value and the promise may be cached.
    fn effect(
        &mut self,
        op: &Op,
        key: &Key,
        held: Version,
        hold: Version,
        [accepted, promise]: [Option<Head>; 2],
        work: &mut f64,
    ) -> Result<Effect, Unread> {
        let newer = |version| Effect::Reply(Reply::Newer(version));
        Ok(match op {
            Op::Write { record, call, .. } => {
                // A brick that lags is sent repairs of writes that it has queued. They must not
                // make it look busy, which would excuse its slowness.
                if call.is_none() && held >= record.version && *work <= 1.0 {
                    *work = 0.0;
                }
                match record.version.judge(held, if call.is_some() { self.tolerance_us } else { 0 })
                {
                    WriteVerdict::Acknowledge => Effect::Reply(Reply::Done),
                    WriteVerdict::Newer(_) if Bug::OlderWriteWins.is_planted() => {
                        Effect::Store(record.clone())
                    }
                    WriteVerdict::Store if call.is_some() && Bug::PutIsNotStored.is_planted() => {
                        Effect::Reply(Reply::Done)
                    }
                    WriteVerdict::Newer(version) => newer(version),
                    WriteVerdict::Store => Effect::Store(record.clone()),
                }
            }
            Op::Prepare { ballot, .. } => {
                let accepted = self.version(&key.with(KeyPart::Accepted), accepted, work)?;
                match held.max(hold).max(accepted) {
                    highest if highest > *ballot => newer(highest),
                    _ => Effect::Store(Record { version: *ballot, ..Record::ABSENT }),
                }
            }
            Op::Accept { record, .. } => {
                let promise = self.version(&key.with(KeyPart::Promise), promise, work)?;
                match held.max(hold).max(promise) {
                    _ if held <= record.version && Bug::PromiseIsBroken.is_planted() => {
                        Effect::Store(record.clone())
                    }
                    highest if highest > record.version => newer(highest),
                    _ => Effect::Store(record.clone()),
                }
            }
            Op::WriteBack { record, .. } if record.version > held => Effect::Store(record.clone()),
            Op::Mend { record, .. }
                if record.version >= held || Bug::MendTakesOlder.is_planted() =>
            {
                Effect::Store(record.clone())
            }
            Op::Mend { .. } => newer(held),
            Op::Purge { version, .. }
                if *version == held || Bug::PurgeOfNewerRecord.is_planted() =>
            {
                self.uncommitted(key, work)?.map_or(Effect::Store(Record::ABSENT), newer)
            }
            _ => Effect::Reply(Reply::Done),
        })
    }

    /// Adds a change of a key that the batch has looked at, unless there is no room for it.
    fn store(&mut self, key: &Key, record: Record, priority: Priority) -> bool {
        if Some(priority) <= self.refused {
            return false;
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
        true
    }

    /// The promise, or the lifted version, that bars `op`, if one does. Such a write is not even told of a newer version,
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
        if is_of_put(op)
            && held.is_lifted()
            && record.version < held
            && !Bug::PromiseBarsNothing.is_planted()
        {
            return Ok(Some(held));
        }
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

/// Whether a held slot must not serve `op`. Repair may still copy promises, accepted values and holds.
fn is_plain_vote(op: &Op) -> bool {
    match op {
        Op::Write { key, .. } => key.is(KeyPart::Record) && !Bug::HeldSlotTakesPuts.is_planted(),
        Op::Prepare { .. } | Op::Accept { .. } => !Bug::HeldSlotVotesInUpdates.is_planted(),
        _ => false,
    }
}

/// Promises and holds count as tombstones in the totals, so a brick that has only ever taken plain puts
/// need not look for them.
pub fn may_have_ballots(totals: &Totals) -> bool {
    totals.records > totals.keys.iter().sum()
}

/// Whether the key's promise must be looked up for `op`.
pub fn may_be_barred(op: &Op, totals: &Totals) -> bool {
    is_of_put(op) && may_have_ballots(totals)
}

fn priority_of(op: &Op) -> Priority {
    match op {
        Op::Write { record, .. } if record.kind == Kind::Tombstone => Priority::Deletion,
        Op::WriteBack { key, record, .. }
            if key.is_internal() || record.kind == Kind::Tombstone =>
        {
            Priority::Deletion
        }
        Op::Write { call: None, .. } | Op::Mend { .. } | Op::WriteBack { .. } => Priority::Repair,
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
