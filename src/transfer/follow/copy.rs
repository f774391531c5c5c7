//! Makes one copy: loads a snapshot, and then applies the writes that came after it.

use std::collections::HashSet;
use std::fs::File;
use std::io::BufReader;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join;
use tokio::time::{Instant, sleep, timeout};
use xxhash_rust::xxh3::xxh3_64;

use super::doubts::{Doubts, MAX_DOUBTS};
use super::expiries::{Expiries, MAX_EXPIRIES};
use super::link::Trouble;
use super::source::{Dumped, Source};
use super::target::Target;
use super::writes::{Name, Reader, Step, Write, id};
use super::{FollowError, Phase, Shared};
use crate::client::Facts;
use crate::rdb::payload;
use crate::transfer::collector::Collector;
use crate::transfer::dump::Dump;
use crate::transfer::load::{Loader, Trees};
use crate::transfer::report::MAX_NAMES;
use crate::transfer::{
    BATCH_BYTES, Feed, HIGH_DATABASE, Item, RETRY, Report, Stop, TOO_LARGE, on_thread,
};

const BATCH_WRITES: usize = 1024;
const KEYS_AT_ONCE: usize = 512;
/// The nodes agree on the cluster's time to well within this.
const CLOCK_MARGIN_MS: u64 = 100;
/// Reading keys again takes Redis at most one part in this many of its time.
const FETCH_PAUSES: u32 = 4;

pub struct Copy<'a, 'b> {
    shared: &'a Shared,
    target: &'a mut Target,
    source: Source<'b>,
    facts: Facts,
    reader: Reader,
    expiries: Expiries,
    doubts: Doubts,
    /// Keys that have been read again, and the offset at which they are to be stored.
    fetched: Option<(u64, Vec<Name>, Vec<Dumped>)>,
    keys_at_once: usize,
    next_fetch: Instant,
}

impl<'a, 'b> Copy<'a, 'b> {
    /// `offset` is that of the snapshot.
    pub async fn new(
        shared: &'a Shared,
        target: &'a mut Target,
        source: Source<'b>,
        offset: u64,
    ) -> Result<Self, Stop> {
        let (facts, reader) = (target.facts().await?, Reader::new(offset));
        let (expiries, doubts, fetched) = Default::default();
        let (keys_at_once, next_fetch) = (KEYS_AT_ONCE, Instant::now());
        Ok(Copy {
            shared,
            target,
            source,
            facts,
            reader,
            expiries,
            doubts,
            fetched,
            keys_at_once,
            next_fetch,
        })
    }

    /// Loads what `source` feeds.
    async fn load<T>(
        &self,
        report: &mut Report,
        progress: impl Fn(f64, &Report),
        source: impl AsyncFnOnce(Feed) -> Result<T, Stop>,
    ) -> Result<T, Stop> {
        let (client, limits) = (Some(self.target.client.clone()), self.facts.limits);
        let (unix_ms, (feed, batches)) = (&|| self.facts.unix_ms(), Feed::new());
        let loader = Loader { client, limits, trees: Trees::Known, keep_existing: false, unix_ms };
        let (loaded, read) = join(loader.load(batches, report, progress), source(feed)).await;
        loaded.and(read)
    }

    pub async fn load_snapshot(&mut self, file: File) -> Result<(), Stop> {
        let (databases, is_over) =
            (self.target.databases.clone(), Arc::clone(&self.shared.is_over));
        let mut kept = std::mem::take(&mut self.target.kept);
        let read = async move |mut feed: Feed| {
            let length = file.metadata()?.len();
            let (mut dump, mut expiries) =
                (Dump::open(BufReader::new(file), length)?, Expiries::default());
            // What has expired is noted too, since a later write may have extended it in time.
            while let Some(item) = dump.next(0)?.filter(|_| !is_over.load(Relaxed)) {
                if databases.contains(&item.table.into()) {
                    kept.remove(&id(&(item.table.into(), item.key.clone())));
                    expiries.note_item(&item)?;
                    feed.add(item, dump.done()).await?;
                }
                if expiries.is_full() {
                    return Err(FollowError::TooMany("expiries", MAX_EXPIRIES).into());
                }
            }
            feed.flush().await.map(|()| (expiries, kept, dump.stream_database, dump.report))
        };
        let (shared, mut report) = (self.shared, Report::default());
        let progress =
            |done, report: &Report| shared.phase.set(Phase::Loading(done, report.keys()));
        let read = async |feed| on_thread(async || read(feed).await).await;
        let (expiries, kept, database, left_out) = self.load(&mut report, progress, read).await?;
        report.absorb(left_out);
        (self.expiries, self.target.kept, self.reader.database) = (expiries, kept, database);
        shared.report.replace(report);
        Ok(())
    }

    /// Goes on until the copy is [over](Shared::is_over), and leaves no write under way.
    pub async fn follow(&mut self) -> Result<(), Stop> {
        while !self.shared.is_over.load(Relaxed) {
            self.shared.phase.set(Phase::Following);
            self.fetch().await?;
            let until = self.fetched.as_ref().map_or(u64::MAX, |&(offset, ..)| offset);
            let (mut groups, last) = self.read_batch(until)?;
            let is_idle = groups.is_empty() && last.is_none();
            self.apply(&mut groups).await?;
            match last {
                Some(Step::Flush(only))
                    if only.is_none_or(|it| self.target.databases.contains(&it)) =>
                {
                    self.target.check_may_clear("Redis has been flushed").await?;
                    self.target.clear(only).await?;
                }
                Some(Step::Swap) => self.shared.start_over("Redis has swapped two databases"),
                _ => {}
            }
            let due = self.fetched.take_if(|&mut (offset, ..)| offset <= self.reader.offset);
            if let Some((_, keys, values)) = due {
                self.store(keys, values).await?;
            }
            if !self.shared.is_over.load(Relaxed) {
                self.shared.note_progress(self.reader.offset, self.doubts.count());
            }
            if is_idle {
                let _ = timeout(RETRY, self.shared.arrived.notified()).await;
            }
        }
        Ok(())
    }

    /// Groups of writes, and the step of another kind that follows them.
    fn read_batch(&mut self, until: u64) -> Result<(Vec<Vec<Write>>, Option<Step>), Stop> {
        let (mut groups, start) = (Vec::new(), self.reader.offset);
        while groups.len() < BATCH_WRITES && self.reader.offset - start < BATCH_BYTES as u64 {
            let mut backlog = self.shared.backlog.borrow_mut();
            match self.reader.next(until)? {
                Some(Step::Writes(writes)) => groups.push(writes),
                Some(other) => return Ok((groups, Some(other))),
                None if backlog.is_empty() || self.reader.offset >= until => break,
                None => backlog.pop(&mut self.reader.input)?,
            }
        }
        Ok((groups, None))
    }

    async fn apply(&mut self, groups: &mut [Vec<Write>]) -> Result<(), Stop> {
        self.spare_renewed_keys(groups).await?;
        let outcomes = self.target.apply(groups).await?;
        self.facts = self.target.facts().await?;
        let (now_ms, databases) = (self.facts.unix_ms(), self.target.databases.clone());
        for (writes, has_succeeded) in groups.iter_mut().zip(outcomes) {
            for write in writes {
                let has_run = has_succeeded
                    && self.target.takes(write)
                    && write.keys().iter().all(|key| self.is_copy(key));
                if write.keys.is_none() {
                    write.keys = Some(self.keys_of_unknown(write).await?);
                }
                if write.keys().iter().any(|key| databases.contains(&key.0)) {
                    let is_in_time = self.expiries.note(write) > now_ms + CLOCK_MARGIN_MS;
                    self.doubts.note(write, has_run && is_in_time, |it| databases.contains(&it));
                } else if let Some((_, key)) = write.keys().first().filter(|_| databases.len() > 1)
                {
                    self.leave_out(HIGH_DATABASE, key);
                }
                self.shared.writes.update(|count| count + 1);
            }
        }
        if self.expiries.is_full() {
            Err(FollowError::TooMany("expiries", MAX_EXPIRIES).into())
        } else if self.doubts.count() > MAX_DOUBTS {
            Err(FollowError::TooMany("keys to read again", MAX_DOUBTS).into())
        } else if self.shared.report.borrow().left_out_names.len() >= MAX_NAMES {
            Err(FollowError::TooMany("keys that cannot be taken", MAX_NAMES).into())
        } else {
            Ok(())
        }
    }

    /// A write that uses any other key does not do here what it did in Redis.
    fn is_copy(&self, key: &Name) -> bool {
        !self.target.kept.contains(&id(key)) && !self.shared.report.borrow().lacks(&key.1)
    }

    /// Marks the deletes that may be Redis's own expiry of a key that is no copy any more.
    async fn spare_renewed_keys(&self, groups: &mut [Vec<Write>]) -> Result<(), Stop> {
        let (mut used, mut deletes, mut marks) = (HashSet::new(), Vec::new(), Vec::new());
        for write in groups.iter_mut().flatten() {
            let expiry = match (&*write.command, write.keys()) {
                ("DEL" | "UNLINK", [key]) if !used.contains(&id(key)) => {
                    self.expiries.of_key(key).map(|at| (key.clone(), at))
                }
                _ => None,
            };
            used.extend(write.keys().iter().map(id));
            if let Some(delete) = expiry.filter(|_| self.target.takes(write)) {
                deletes.push(delete);
                marks.push(&mut write.is_moot);
            }
        }
        let found = self.target.have_moved_on(&deletes).await?;
        marks.into_iter().zip(found).for_each(|(mark, has_moved_on)| *mark = has_moved_on);
        Ok(())
    }

    /// A key is met again at each of its writes, so only the first of its kind is counted.
    fn leave_out(&self, what: &str, key: &[u8]) {
        let report = &mut *self.shared.report.borrow_mut();
        if !report.left_out.contains_key(what) {
            tracing::warn!(
                "NOT TAKEN: {what}, such as \"{}\"",
                key[..key.len().min(60)].escape_ascii()
            );
            report.leave_out(what, key);
        } else if what != HIGH_DATABASE {
            report.left_out_names.insert(xxh3_64(key));
        }
    }

    async fn keys_of_unknown(&mut self, write: &Write) -> Result<Vec<Name>, Stop> {
        while !self.shared.is_over.load(Relaxed) && write.command != "FUNCTION" {
            match self.source.keys_of(write).await {
                // A module's commands have a dot, and those without keys concern its indexes and settings.
                Ok(keys) if keys.is_empty() && !write.command.contains('.') => {
                    let name = write.command.chars().take(60).collect();
                    return Err(FollowError::UnknownCommand(name).into());
                }
                Ok(keys) => return Ok(keys),
                Err(Trouble::Link(_)) => sleep(RETRY).await,
                Err(Trouble::Stop(stop)) => return Err(stop),
            }
        }
        Ok(Vec::new())
    }

    async fn fetch(&mut self) -> Result<(), Stop> {
        let (keys, began) = (self.doubts.next(self.keys_at_once), Instant::now());
        if keys.is_empty() || began < self.next_fetch {
            return Ok(());
        }
        let fetched = self.source.fetch(&keys).await;
        self.next_fetch =
            Instant::now() + (began.elapsed() * FETCH_PAUSES).min(Duration::from_secs(5));
        let (offset, values) = match fetched {
            Ok(Some((at, values))) if at.id == self.shared.received.borrow().id => {
                (at.offset, values)
            }
            Ok(None) if keys.len() > 1 => {
                self.keys_at_once = keys.len() / 2;
                return Ok(());
            }
            Ok(None) => {
                self.leave_out(TOO_LARGE, &keys[0].1);
                (self.reader.offset, vec![None])
            }
            Ok(Some(_)) | Err(Trouble::Link(_)) => {
                self.next_fetch += RETRY;
                return Ok(());
            }
            Err(Trouble::Stop(stop)) => return Err(stop),
        };
        self.keys_at_once = KEYS_AT_ONCE.min(2 * self.keys_at_once);
        self.doubts.note_fetched(&keys);
        self.fetched = Some((offset, keys, values));
        Ok(())
    }

    async fn store(&mut self, keys: Vec<Name>, values: Vec<Dumped>) -> Result<(), Stop> {
        self.target.delete(&keys).await?;
        let mut items = Vec::new();
        for (name, value) in keys.into_iter().zip(values) {
            self.expiries.forget(&name);
            self.target.kept.remove(&id(&name));
            let Some((payload, expires_at_ms)) = value else { continue };
            let mut collector = Collector::new(0);
            let value =
                payload::read(&payload, &mut collector).map_err(|_| FollowError::Nonsense)?;
            match collector.finish(value, expires_at_ms)? {
                Ok(content) => items.push(Item { table: name.0 as u8, key: name.1, content }),
                Err(what) => self.leave_out(what, &name.1),
            }
        }
        items.iter().try_for_each(|item| self.expiries.note_item(item))?;
        let feed_all = async |mut feed: Feed| {
            for item in items {
                feed.add(item, 0.0).await?;
            }
            feed.flush().await
        };
        let mut report = Report::default();
        self.load(&mut report, |_, _| {}, feed_all).await?;
        self.shared.report.borrow_mut().left_out_names.extend(report.left_out_names);
        for (what, left_out) in report.left_out {
            self.leave_out(&what, left_out.example.as_bytes());
        }
        self.doubts.note_stored();
        Ok(())
    }
}
