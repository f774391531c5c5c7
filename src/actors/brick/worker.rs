//! The queue workers: the actors that serve the paper's read, put and ts queues.
//!
//! A [`Worker`] has one message, [`Batch`], and answers it with [`Finished`]. It belongs to one
//! [`Queue`](super::queue::Queue), and on a real host has its own thread, since it blocks on the disk.
//!
//! | Queue | Serves | In |
//! |---|---|---|
//! | read | `read_val`, and scans | [`Worker::read_batch`] |
//! | ts | `read_ts` | [`Worker::read_batch`] |
//! | put | `write`, the phases of atomic updates, holds, write-backs and purges | [`Worker::put_batch`] |

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use actix::prelude::*;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::commit::{Commit, Unread, may_have_ballots};
use super::faults::Faults;
use super::job::Job;
use crate::protocol::planted::Bug;
use crate::protocol::{
    AcceptedValue, BrickId, Granted, Head, Hold, Key, KeyPart, Op, PAGE_BYTES, PAGE_CEILING_BYTES,
    Page, QueueKind, Record, Refusal, Reply, Rgid, ScanRange, VALUE_CEILING_BYTES, page_boundary,
};
use crate::storage::{Access, Priority, Storage, StorageError};

/// A worker is given one message at a time.
const MAILBOX: usize = 4;
/// A batch of reads ends once it holds this much in values.
const READ_BATCH_BYTES: usize = 4 << 20;
/// A read that has waited this long has been sent elsewhere or given up, and is shed.
const READ_TIMEOUT: Duration = Duration::from_secs(1);

/// A page ends after this many records of any table, if not sooner.
const PAGE_RECORDS: usize = 4096;

/// Jobs of one queue, in the order of their arrival.
pub struct Batch {
    pub jobs: Vec<Job>,
}

impl Message for Batch {
    /// An error means that nothing may be acknowledged, and that the brick must stop.
    type Result = Result<Finished, StorageError>;
}

/// What a worker has made of a [`Batch`]. The brick actor sends the replies.
pub struct Finished {
    pub answered: Vec<(Job, Reply)>,
    /// Reads that go back to the queue, because the replies so far hold enough bytes.
    pub postponed: Vec<Job>,
    /// The storage had no room for some of the writes.
    pub found_full: bool,
    pub began: Instant,
    pub took: Duration,
}

/// The actor that takes batches from the queue of its `kind` to the storage.
#[derive(Clone)]
pub struct Worker {
    pub storage: Arc<dyn Storage>,
    pub brick: BrickId,
    pub kind: QueueKind,
    /// The paper's Δts.
    pub tolerance_us: u64,
    pub faults: Arc<Faults>,
    pub on_own_thread: bool,
}

/// Dropping this ends the worker's thread.
pub struct WorkerHandle<A: Actor> {
    pub actor: Addr<A>,
    _alive: oneshot::Sender<()>,
}

impl<A: Actor<Context = Context<A>> + Send> WorkerHandle<A> {
    pub fn spawn(worker: A, on_own_thread: bool) -> Self {
        let ((sender, mailbox), (_alive, dropped)) =
            (actix::dev::channel::channel(MAILBOX), oneshot::channel());
        if !on_own_thread {
            return WorkerHandle { actor: worker.start(), _alive };
        }
        let start = move || drop(Context::with_receiver(mailbox).run(worker));
        // Not an `Arbiter`, which keeps the system's senders in a thread-local. Dropping the last of
        // those while the process exits wakes a task from a dying thread, and that aborts.
        let run = move || {
            actix_rt::Runtime::new()
                .map(|runtime| runtime.block_on(async { (start(), dropped.await) }))
        };
        if let Err(error) = std::thread::Builder::new().name("worker".into()).spawn(run) {
            // Its mailbox is then closed, which stops the brick.
            tracing::error!(%error, "cannot start a thread");
        }
        WorkerHandle { actor: Addr::new(sender), _alive }
    }
}

impl Worker {
    async fn work(&self, jobs: Vec<Job>) -> Result<Finished, StorageError> {
        let began = Instant::now();
        self.faults.until_disk_moves().await;
        let (mut postponed, mut found_full) = (Vec::new(), false);
        let answered;
        match self.kind {
            QueueKind::Put => (answered, found_full) = self.put_batch(jobs).await?,
            QueueKind::Read | QueueKind::Ts => (answered, postponed) = self.read_batch(jobs).await,
        };
        self.faults.waste(answered.len(), began.elapsed(), self.on_own_thread).await;
        Ok(Finished { answered, postponed, found_full, began, took: began.elapsed() })
    }

    /// The answers, and the jobs that are postponed.
    async fn read_batch(&self, jobs: Vec<Job>) -> (Vec<(Job, Reply)>, Vec<Job>) {
        self.storage.ready(Access::Read).await;
        let (mut answered, mut bytes) = (Vec::with_capacity(jobs.len()), 0);
        let mut jobs = jobs.into_iter();
        while bytes < READ_BATCH_BYTES
            && let Some(mut job) = jobs.next()
        {
            // The disk is not spent on a value that nobody will get.
            let reply = if !job.caller.is_reading() {
                Reply::Refused(Refusal::Congested)
            } else if job.admitted.elapsed() > READ_TIMEOUT {
                Reply::Refused(Refusal::Overloaded(self.kind))
            } else {
                self.read(&mut job)
            };
            bytes += match &reply {
                Reply::Record(record) => record.value.len(),
                Reply::Page(_) => PAGE_BYTES,
                _ => 0,
            };
            answered.push((job, reply));
        }
        self.storage.ready(Access::Answer(self.kind)).await;
        (answered, jobs.collect())
    }

    fn read(&self, job: &mut Job) -> Reply {
        let get = |key: &Key| self.storage.get(key).map_err(Unread::of(key));
        let head = |key: &Key| self.storage.head(key).map_err(Unread::of(key));
        // The hold is read first: after a release, the record is the steward's last.
        let is_held = match &job.op {
            Op::ReadVal(key) | Op::ReadTs(key) | Op::Settle { key, .. }
                if key.is_users()
                    && may_have_ballots(&self.storage.totals())
                    && !Bug::HeldSlotAnswersReads.is_planted() =>
            {
                head(&key.hold()).map(|hold| Hold::is_in_force(&hold))
            }
            _ => Ok(false),
        };
        let reply = is_held.and_then(|is_held| match &job.op {
            _ if is_held => Ok(Reply::Held),
            Op::Hold { key, wants_value, .. } => self.grant(key, *wants_value),
            Op::ReadVal(key) | Op::Settle { key, .. } => get(key).map(Reply::Record),
            Op::ReadTs(key) => head(key).map(Reply::Head),
            Op::Scan(range) => self.scan(range, job.rgid).map_err(|error| Unread(None, error)),
            Op::Prepare { .. } if Bug::BlindPromise.is_planted() => {
                Ok(promised(Record::ABSENT, Record::ABSENT))
            }
            Op::Prepare { key, .. } => {
                let part =
                    |part| job.cached(part).cloned().map_or_else(|| get(&key.with(part)), Ok);
                part(KeyPart::Record)
                    .and_then(|record| Ok(promised(record, part(KeyPart::Accepted)?)))
            }
            _ => Ok(Reply::Refused(Refusal::Unsupported)),
        });
        reply.unwrap_or_else(|unread| failed(job, unread))
    }

    fn grant(&self, key: &Key, wants_value: bool) -> Result<Reply, Unread> {
        let get = |key: &Key| self.storage.get(key).map_err(Unread::of(key));
        let head = |key: &Key| self.storage.head(key).map_err(Unread::of(key));
        let (promise, accepted) = match key.is_internal() {
            true => (Head::ABSENT, Record::ABSENT),
            false => (head(&key.with(KeyPart::Promise))?, get(&key.with(KeyPart::Accepted))?),
        };
        let (head, value) = match wants_value {
            true => get(key).map(|record| (record.head(), record.value))?,
            false => (head(key)?, Default::default()),
        };
        let accepted = AcceptedValue::shown_beside(accepted, head.version);
        Ok(match fits_a_frame(&value, &accepted.value) {
            true => Reply::Granted(Box::new(Granted {
                head,
                value,
                promise: promise.version,
                accepted,
            })),
            false => too_large(),
        })
    }

    fn scan(&self, range: &ScanRange, rgid: Rgid) -> Result<Reply, StorageError> {
        let mut page = Page { entries: Vec::new(), through: rgid.last() };
        let (mut records, mut bytes) = (0, 0);
        let held_head = &Head::of_held_key(self.brick.0);
        self.storage.scan(range.from..=rgid.last(), &mut |key, head| {
            let position = key.position();
            if position > page.through || bytes > PAGE_CEILING_BYTES {
                return ControlFlow::Break(());
            }
            records += 1;
            let is_held = key.is(KeyPart::Hold)
                && Hold::is_in_force(&head)
                && !Bug::ScanIgnoresHolds.is_planted();
            let key = if is_held { key.with(KeyPart::Record) } else { key };
            if key.is_users() && range.table.is_none_or(|table| table == key.table()) {
                bytes += key.name().len() + size_of::<Head>();
                // The merge takes the higher of a key's two heads.
                page.entries.push((key, if is_held { *held_head } else { head }));
            }
            if page.entries.len() >= range.limit as usize
                || records >= PAGE_RECORDS
                || bytes >= PAGE_BYTES
            {
                page.through = page_boundary(position);
            }
            ControlFlow::Continue(())
        })?;
        if bytes > PAGE_CEILING_BYTES {
            return Ok(Reply::Failed("too many keys share one hash to be listed".into()));
        }
        Ok(Reply::Page(page))
    }

    /// Group commit: judges each write, syncs once, and only then has replies. Also says whether the
    /// storage was short of room.
    async fn put_batch(
        &self,
        mut jobs: Vec<Job>,
    ) -> Result<(Vec<(Job, Reply)>, bool), StorageError> {
        let mut refused = None;
        let (commit, replies) = loop {
            let mut commit = Commit::new(&*self.storage, self.tolerance_us, refused);
            let replies: Vec<Reply> = jobs
                .iter_mut()
                .map(|job| commit.judge(job).unwrap_or_else(|unread| failed(job, unread)))
                .collect();
            match commit.stage() {
                // Deletes and purges take room before they free it, so a few may fit where all do not.
                Err(StorageError::Full(_))
                    if commit.priority() >= Some(Priority::Deletion) && jobs.len() > 1 =>
                {
                    let later = jobs.split_off(jobs.len() / 2);
                    let (mut done, _) = Box::pin(self.put_batch(jobs)).await?;
                    done.extend(Box::pin(self.put_batch(later)).await?.0);
                    return Ok((done, true));
                }
                // A delete must not fail with the put beside it, so the rest is judged again.
                Err(StorageError::Full(_)) => refused = commit.priority(),
                staged => break staged.map(|()| (commit, replies))?,
            }
        };
        if commit.priority().is_some() {
            self.storage.ready(Access::Sync).await;
            self.storage.sync().or_else(|error| {
                if Bug::FailedSyncIsIgnored.is_planted() { Ok(()) } else { Err(error) }
            })?;
        }
        let finish = |(mut job, reply): (Job, Reply)| {
            job.head = job.op.changes().and_then(|key| commit.head(key));
            job.is_held = job.op.key().is_some_and(|key| commit.is_held(key));
            if let (Some(parts), Some(key)) = (&mut job.parts, job.op.key()) {
                for part in [KeyPart::Record, KeyPart::Accepted] {
                    let now = commit.head(&key.with(part));
                    parts[part as usize]
                        .take_if(|cached| now.is_some_and(|now| now != cached.head()));
                }
            }
            let reads = matches!(
                (&job.op, &reply),
                (Op::Settle { .. } | Op::Prepare { .. } | Op::Hold { .. }, Reply::Done)
            );
            let reply = if reads { self.read(&mut job) } else { reply };
            (job, reply)
        };
        Ok((jobs.into_iter().zip(replies).map(finish).collect(), refused.is_some()))
    }
}

/// A put may have left a record that does not fit in one frame with a result that is not committed.
fn fits_a_frame(value: &[u8], accepted: &[u8]) -> bool {
    const RECEIPTS_BYTES: usize = 64 << 10;
    value.len() + accepted.len() <= VALUE_CEILING_BYTES + RECEIPTS_BYTES
}

fn too_large() -> Reply {
    Reply::Failed("its value is too large for an atomic update; overwrite it".into())
}

pub fn promised(record: Record, accepted: Record) -> Reply {
    let accepted = AcceptedValue::shown_beside(accepted, record.version);
    if !fits_a_frame(&record.value, &accepted.value) {
        return too_large();
    }
    Reply::Promised(Box::new([record, accepted]))
}

fn failed(job: &mut Job, Unread(key, error): Unread) -> Reply {
    job.damaged = key.filter(|_| matches!(error, StorageError::Damaged(_)));
    tracing::error!(%error, "cannot read a record");
    Reply::Failed(error.to_string())
}

impl Actor for Worker {
    type Context = Context<Self>;
}

impl Handler<Batch> for Worker {
    type Result = ResponseActFuture<Self, Result<Finished, StorageError>>;

    fn handle(&mut self, Batch { jobs }: Batch, _: &mut Context<Self>) -> Self::Result {
        let worker = self.clone();
        Box::pin(fut::wrap_future(async move { worker.work(jobs).await }))
    }
}
