//! The worker that does upkeep on the disk, so that none of it waits in the three queues.

use std::ops::{ControlFlow, RangeInclusive};
use std::sync::Arc;

use actix::prelude::*;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::faults::Faults;
use crate::protocol::upkeep::{Detail, Survey};
use crate::protocol::{Head, Key, KeyPart, PAGE_BYTES, PAGE_CEILING_BYTES, Position, Record, Rgid};
use crate::storage::{Access, Change, Manifest, Priority, Records, Storage, StorageError};

/// A page ends after this many records, or [`PAGE_BYTES`] of keys or of values that are read.
const PAGE_RECORDS: u64 = 2048;
/// A listing is for copying, which goes quicker the further ahead it can read.
const LISTED_RECORDS: u64 = 8192;

/// The upkeep worker's one message.
pub enum Task {
    Nothing,
    Save(Box<Manifest>),
    /// These two read the storage, unless they are given pinned records.
    Survey(Option<Arc<dyn Records>>, RangeInclusive<Position>, Detail),
    Fetch(Option<Arc<dyn Records>>, Vec<Key>),
    Store(Vec<(Key, Record)>),
    FindRecord(Vec<Rgid>, Position),
    Sweep(RangeInclusive<Position>),
    Tidy,
    Condemn(String),
}

impl Task {
    /// Whether the brick must stop if this fails, other than for lack of room.
    pub fn writes(&self) -> bool {
        matches!(self, Task::Save(_) | Task::Store(_) | Task::Sweep(_) | Task::Condemn(_))
    }
}

impl Message for Task {
    type Result = Result<Done, StorageError>;
}

pub enum Done {
    Nothing,
    Saved(Box<Manifest>),
    /// With the keys whose values are damaged.
    Survey(Survey, Vec<Key>),
    Fetched(Vec<Result<Record, Key>>),
    /// The keys that were stored or removed, and how far a sweep got.
    Changed(Vec<Key>, Position),
    Found(Option<Position>),
    Tidied {
        free_bytes: u64,
        disk_bytes: u64,
        trouble: Option<StorageError>,
    },
    Condemned(String),
}

/// The actor that takes the brick's upkeep to the storage, one [`Task`] at a time.
#[derive(Clone)]
pub struct UpkeepWorker {
    pub storage: Arc<dyn Storage>,
    pub faults: Arc<Faults>,
}

impl UpkeepWorker {
    async fn work(&self, task: Task) -> Result<Done, StorageError> {
        self.faults.until_disk_moves().await;
        let storage = &self.storage;
        if matches!(task, Task::Survey(..) | Task::Fetch(..) | Task::FindRecord(..)) {
            storage.ready(Access::Read).await;
        }
        Ok(match task {
            Task::Nothing => Done::Nothing,
            Task::Save(manifest) => {
                storage.ready(Access::Sync).await;
                storage.save_manifest(&manifest)?;
                Done::Saved(manifest)
            }
            Task::Survey(pinned, range, Detail::Scrub) => self.reader(&pinned).scrub(range)?,
            Task::Survey(pinned, range, detail) => {
                Done::Survey(self.reader(&pinned).survey(range, detail)?, Vec::new())
            }
            Task::Fetch(pinned, keys) => Done::Fetched(self.reader(&pinned).fetch(keys)?),
            Task::Store(records) => {
                let change =
                    |(key, record)| Ok(Change { replaces: storage.head(&key)?, key, record });
                let changes =
                    records.into_iter().map(change).collect::<Result<_, StorageError>>()?;
                Done::Changed(self.commit(changes, Priority::NewData).await?, 0)
            }
            Task::Sweep(range) => {
                let page = self.reader(&None).survey(range, Detail::Heads)?;
                let removal = |(key, replaces)| Change { key, record: Record::ABSENT, replaces };
                let removals = page.heads.into_iter().map(removal).collect();
                Done::Changed(self.commit(removals, Priority::Purge).await?, page.through)
            }
            Task::FindRecord(ranges, from) => Done::Found(self.find_record(&ranges, from)?),
            Task::Tidy => {
                let (free_bytes, disk_bytes) = storage.space()?;
                Done::Tidied { free_bytes, disk_bytes, trouble: storage.tidy().err() }
            }
            Task::Condemn(why) => {
                storage.condemn(&why)?;
                Done::Condemned(why)
            }
        })
    }

    fn reader<'a>(&'a self, pinned: &'a Option<Arc<dyn Records>>) -> Reader<'a> {
        Reader(pinned.as_deref().unwrap_or(&*self.storage))
    }

    fn find_record(
        &self,
        ranges: &[Rgid],
        from: Position,
    ) -> Result<Option<Position>, StorageError> {
        let mut found = None;
        for rgid in ranges.iter().filter(|rgid| rgid.last() >= from) {
            self.storage.scan(rgid.first().max(from)..=rgid.last(), &mut |key, _| {
                found = Some(key.position());
                ControlFlow::Break(())
            })?;
            if found.is_some() {
                break;
            }
        }
        Ok(found)
    }

    async fn commit(
        &self,
        changes: Vec<Change>,
        priority: Priority,
    ) -> Result<Vec<Key>, StorageError> {
        let keys = changes.iter().map(|change| change.key.clone()).collect();
        self.storage.stage(changes, priority)?;
        self.storage.ready(Access::Sync).await;
        self.storage.sync().map(|()| keys)
    }
}

struct Reader<'a>(&'a dyn Records);

impl Reader<'_> {
    /// A page always ends with all keys of its last position.
    fn survey(
        &self,
        range: RangeInclusive<Position>,
        detail: Detail,
    ) -> Result<Survey, StorageError> {
        let most = if detail == Detail::Heads { LISTED_RECORDS } else { PAGE_RECORDS };
        let (mut page, mut size) = (Survey { through: *range.end(), ..Survey::default() }, 0);
        self.0.scan(range, &mut |key, head| {
            if key.position() > page.through || size > PAGE_CEILING_BYTES {
                return ControlFlow::Break(());
            }
            page.digest = page.digest.wrapping_add(digest(&key, &head));
            page.records += 1;
            page.bytes += key.name().len() as u64 + u64::from(head.value_bytes);
            size += key.name().len();
            let values = if detail == Detail::Scrub { page.bytes as usize } else { 0 };
            if page.records >= most || size.max(values) >= PAGE_BYTES {
                page.through = key.position();
            }
            match detail {
                Detail::Digest => {}
                Detail::DeadBy(now_ms)
                    if head.is_live(now_ms) && !key.is(KeyPart::Hold) && !key.is_page() => {}
                _ => page.heads.push((key, head)),
            }
            ControlFlow::Continue(())
        })?;
        if size > PAGE_CEILING_BYTES {
            return Err(StorageError::Unusable("too many keys share one hash to be listed".into()));
        }
        Ok(page)
    }

    fn scrub(&self, range: RangeInclusive<Position>) -> Result<Done, StorageError> {
        let (mut page, mut damaged) = (self.survey(range, Detail::Scrub)?, Vec::new());
        for (key, _) in std::mem::take(&mut page.heads) {
            damaged.extend(self.read(key)?.err());
        }
        page.damaged = damaged.len() as u64;
        Ok(Done::Survey(page, damaged))
    }

    /// The record; or its key back, if it is damaged.
    fn read(&self, key: Key) -> Result<Result<Record, Key>, StorageError> {
        match self.0.get(&key) {
            Err(StorageError::Damaged(_)) => Ok(Err(key)),
            read => read.map(Ok),
        }
    }

    fn fetch(&self, keys: Vec<Key>) -> Result<Vec<Result<Record, Key>>, StorageError> {
        let (mut records, mut bytes) = (Vec::new(), 0);
        for key in keys.into_iter().take(PAGE_RECORDS as usize) {
            let record = self.read(key)?;
            bytes += record.as_ref().map_or(0, |record| record.value.len());
            // The largest value must travel alone to fit in a frame.
            if bytes > PAGE_BYTES && !records.is_empty() {
                break;
            }
            records.push(record);
        }
        Ok(records)
    }
}

/// A version is never given to two different records, so it stands for the value. A key's promise
/// and its accepted value do share ballots, which the tag tells apart.
fn digest(key: &Key, head: &Head) -> u64 {
    let fields = [key.position(), head.version.time, head.version.writer, head.version.step];
    xxh3_64_with_seed(fields.map(u64::to_be_bytes).as_flattened(), key.tag().into())
}

impl Actor for UpkeepWorker {
    type Context = Context<Self>;
}

impl Handler<Task> for UpkeepWorker {
    type Result = ResponseActFuture<Self, Result<Done, StorageError>>;

    fn handle(&mut self, task: Task, _: &mut Context<Self>) -> Self::Result {
        let worker = self.clone();
        Box::pin(fut::wrap_future(async move { worker.work(task).await }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_promise_does_not_pass_for_an_accepted_value_with_the_same_ballot() {
        let (key, head) = (Key::of("k"), Record::of(1, "").head());
        let [promise, accepted] = [KeyPart::Promise, KeyPart::Accepted].map(|part| key.with(part));
        assert_ne!(digest(&promise, &head), digest(&accepted, &head));
    }
}
