//! Applications that make random calls on a few keys and record what they see.
//! To add a kind of call, list it in [`Call`], write it as a method, and give it a share in the plan.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;

use super::backups;
use super::history::{Content, Event, Glimpse, History};
use super::redis::workload::{RedisLoad, Visit};
use super::transactions::{Caller, TransactionLoad};
use super::world::{App, World};
use crate::client::{PutOptions, Update};
use crate::protocol::call::{Cookie, Error, WriteMode};
use crate::protocol::{CallId, KEY_CEILING_BYTES, PAGE_BYTES};

const SETTLE_ATTEMPTS: usize = 3;
/// A scan is given up once so many of its steps have failed.
const SCAN_FAILURES: usize = 3;
/// Enough for several pages on each of two bricks.
const LONG_KEYS: usize = 7 * PAGE_BYTES / KEY_CEILING_BYTES;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Call {
    Put,
    Delete,
    Metadata,
    Get,
    /// An atomic one.
    Update,
    /// A few commands of a Redis client, on keys of its own.
    Redis,
    /// An update of two keys in one transaction.
    Pair,
    /// A transaction on lists, and one on accounts.
    Append,
    Transfer,
    /// A push, a pop or a move on a queue of several pages, perhaps a blocking one.
    Job,
    /// Several calls on one key at once through one Dlib, most of them updates.
    Burst,
    /// A call on a key whose every value expires.
    Expiring,
    /// A whole scan, whose steps go through different Dlibs.
    Scan,
    /// A backup of all keys.
    Backup,
    /// Now and then, a while without any call.
    Lull,
}

pub const PLAIN_CALLS: [Call; 10] = {
    use Call::*;
    [Put, Put, Put, Put, Delete, Metadata, Get, Get, Get, Get]
};

pub struct Workload<'a> {
    pub world: &'a World,
    pub history: History,
    pub keys: Vec<String>,
    /// Keys that are written once, and only fill pages.
    pub long_keys: Vec<String>,
    /// Each put takes one of these at random.
    pub modes: Vec<WriteMode>,
    /// Each call is one of these at random.
    pub calls: Vec<Call>,
    /// Of every ten calls, how many are atomic updates instead. If any are, Redis clients make calls too.
    pub updates_in_ten: u64,
    /// The expiring keys that have been used.
    expiring: RefCell<BTreeSet<String>>,
    last_put: Cell<usize>,
    redis: RedisLoad,
    pub transactions: TransactionLoad,
}

impl<'a> Workload<'a> {
    pub fn new(world: &'a World, keys: usize, modes: Vec<WriteMode>) -> Self {
        let keys = (0..keys).map(|index| format!("key-{index}")).collect();
        Workload {
            world,
            history: History::default(),
            keys,
            long_keys: Vec::new(),
            modes,
            calls: PLAIN_CALLS.to_vec(),
            updates_in_ten: 0,
            expiring: RefCell::default(),
            last_put: Cell::new(0),
            redis: RedisLoad::default(),
            transactions: TransactionLoad::default(),
        }
    }

    /// Puts more keys than a page holds. The cluster must allow the longest keys.
    pub async fn fill_pages(&mut self) {
        let padded = |index| format!("{:KEY_CEILING_BYTES$}", format!("long-{index}"));
        self.long_keys = (0..LONG_KEYS).map(padded).collect();
        for key in &self.long_keys {
            self.put(0, key, None).await;
        }
    }

    /// Makes `calls` calls, one after the other, from the application host `index`.
    pub async fn run(&self, index: usize, calls: usize, most_pause_ms: u64) {
        for _ in 0..calls {
            self.world.until_lull_ends().await;
            let key = self.world.pick(&self.keys);
            self.call(self.draw_call(), index, key, None).await;
            self.world.pause(..=most_pause_ms).await;
        }
    }

    fn draw_call(&self) -> Call {
        match self.updates_in_ten {
            1.. if self.world.random(..4) == 0 => Call::Redis,
            updates @ 1.. if self.world.random(..10) < updates => Call::Update,
            _ => *self.world.pick(&self.calls),
        }
    }

    /// What it writes expires after `life`, if that is given.
    async fn call(&self, call: Call, index: usize, key: &str, life: Option<Duration>) {
        use Call::*;
        match call {
            Put => self.put(index, key, life).await,
            Delete => self.delete(index, key).await,
            Metadata => self.metadata(index, key).await,
            Get => drop(self.read(index, key).await),
            Update => self.update(index, &[key], life, false).await,
            Pair => {
                let other = self.world.pick(&self.keys).as_str();
                let keys = [key, other];
                self.update(
                    index,
                    &keys[..if other == key || life.is_some() { 1 } else { 2 }],
                    life,
                    true,
                )
                .await
            }
            Append => self.transactions.append(self.caller(index)).await,
            Job => self.transactions.work(self.caller(index)).await,
            Transfer => self.transactions.transfer(self.caller(index)).await,
            Redis => self.visit(index, *self.world.pick(&self.modes)).run(key).await,
            Burst => {
                let calls = [Update, Update, Update, Put, Delete, Get];
                let one = |_| Box::pin(self.call(*self.world.pick(&calls), index, key, None));
                join_all((0..self.world.random(2..=4)).map(one)).await;
            }
            Expiring => {
                let life = Duration::from_millis(*self.world.pick(&[50, 400, 600_000]));
                let key = expiring_key(key);
                self.expiring.borrow_mut().insert(key.clone());
                let update = if self.calls.contains(&Pair) {
                    *self.world.pick(&[Update, Pair])
                } else {
                    Update
                };
                let call = *self.world.pick(&[Put, Put, update, Metadata, Get, Get]);
                Box::pin(self.call(call, index, &key, Some(life))).await;
            }
            Scan => self.scan().await,
            Backup => self.back_up(index).await,
            Lull if self.world.random(..10) == 0 => self.world.begin_lull(),
            Lull => {}
        }
    }

    /// The application on host `index`, started again if it has crashed.
    fn app(&self, index: usize) -> App {
        let app = self.world.apps.borrow()[index].clone();
        if app.process.dead.is_cancelled() { self.world.start_app(index, 0) } else { app }
    }

    fn visit(&self, index: usize, mode: WriteMode) -> Visit<'_> {
        let (load, world, history) = (&self.redis, self.world, &self.history);
        Visit { load, world, history, app: self.app(index), mode }
    }

    pub fn caller(&self, index: usize) -> Caller<'_> {
        let keys = self.keys.len().clamp(2, 6) as u64;
        Caller { world: self.world, history: &self.history, app: self.app(index), keys }
    }

    /// Reads `key`, and the other keys that are named after it.
    pub async fn get(&self, index: usize, key: &str) -> Result<(), Error> {
        self.read(index, key).await?;
        if self.expiring.borrow().contains(&expiring_key(key)) {
            self.read(index, &expiring_key(key)).await?;
        }
        self.visit(index, WriteMode::default()).read_back(key).await
    }

    async fn read(&self, index: usize, key: &str) -> Result<(), Error> {
        let start = self.history.now();
        let value = self.app(index).client.get(key).await?;
        self.history.record(
            key,
            start,
            self.history.now(),
            Event::Read(value.as_deref().map(number_of)),
        );
        Ok(())
    }

    async fn metadata(&self, index: usize, key: &str) {
        let start = self.history.now();
        if let Ok(found) = self.app(index).client.metadata(key).await {
            let content = found.map(|found| found.value_bytes);
            self.history.record(key, start, self.history.now(), Event::Read(content));
        }
    }

    async fn scan(&self) {
        let (start, count) = (self.history.now(), *self.world.pick(&[2, 5, 1000]));
        let (mut listed, mut next, mut failures) = (BTreeMap::<Bytes, usize>::new(), Some(0), 0);
        while let Some(cursor) = next {
            let index = self.world.random(..self.world.apps.borrow().len() as u64) as usize;
            match self.app(index).client.scan(cursor, count).await {
                Ok(page) => {
                    next = Some(page.cursor).filter(|&cursor| cursor != 0);
                    page.keys.into_iter().for_each(|key| *listed.entry(key).or_default() += 1);
                }
                Err(_) if failures < SCAN_FAILURES => failures += 1,
                Err(_) => return,
            }
        }
        let end = self.history.now();
        for key in self.keys.iter().chain(&self.long_keys) {
            let times = listed.get(key.as_bytes()).copied().unwrap_or(0);
            self.history.record_glimpse(key, start..end, Glimpse::Listed(times));
        }
    }

    async fn back_up(&self, index: usize) {
        let caller = self.caller(index);
        let backup = backups::Backup::take(&caller.app, &self.history, self.world.pause(..100));
        let Some(Some(backup)) = caller.app.process.dead.run_until_cancelled(backup).await else {
            return;
        };
        for key in &self.keys {
            let content = backup.string(key).as_deref().map(number_of);
            self.history.record_glimpse(key, backup.during.clone(), Glimpse::OnQuorum(content));
        }
        self.transactions.note_backup(&caller, &backup);
    }

    async fn put(&self, index: usize, key: &str, life: Option<Duration>) {
        self.last_put.update(|number| number + 1);
        let (number, mode, app) =
            (self.last_put.get(), *self.world.pick(&self.modes), self.app(index));
        let cookie = Cookie(CallId(number as u64, 0));
        let options = PutOptions::new().mode(mode).cookie(cookie);
        let options = life.map_or(options, |life| options.expire_after(life));
        let outcome = async {
            let (start, put) =
                (self.history.now(), app.client.put_with(key, value_of(number), options));
            let outcome = app.process.dead.run_until_cancelled(put).await;
            if let Some(life) = life {
                self.history.record_expiry(number, start, life);
            }
            if let Some(Err(Error::Unknown { .. })) = outcome {
                self.history.record_failed_put(key, number);
            }
            outcome
                .unwrap_or(Err(Error::Unknown { reason: "the application crashed".into(), cookie }))
        };
        self.write(index, key, Some(number), mode, outcome).await;
    }

    async fn delete(&self, index: usize, key: &str) {
        let app = self.app(index);
        self.write(index, key, None, WriteMode::Linearizable, async {
            app.client.delete(key).await.map(drop)
        })
        .await;
    }

    /// Swaps or deletes each key, perhaps only if the first is absent, or only if it is not.
    async fn update(
        &self,
        index: usize,
        keys: &[&str],
        life: Option<Duration>,
        is_transaction: bool,
    ) {
        let draw = |_| {
            self.last_put.update(|number| number + 1);
            Some(self.last_put.get()).filter(|_| self.world.random(..4) > 0)
        };
        let news: Vec<Content> = keys.iter().map(draw).collect();
        let (app, condition) =
            (self.app(index), *self.world.pick(&[None, None, Some(true), Some(false)]));
        let contents = news.clone();
        let function = move |olds: &[Option<Bytes>]| {
            let applies = condition.is_none_or(|present| present == olds[0].is_some());
            let update = |new: &Content| match (new.map(|number| value_of(number).into()), life) {
                _ if !applies => Update::Keep,
                (Some(value), Some(life)) => Update::PutFor(value, life),
                (Some(value), None) => Update::Put(value),
                (None, _) => Update::Delete,
            };
            let olds: Vec<_> = olds.iter().map(|old| old.as_deref().map(number_of)).collect();
            (contents.iter().map(update).collect::<Vec<_>>(), (olds, applies))
        };
        let call = async {
            if is_transaction {
                return app.client.transaction(keys, function).await;
            }
            let on_one = move |old: Option<&Bytes>| {
                let (mut updates, result) = function(&[old.cloned()]);
                (updates.remove(0), result)
            };
            app.client.update(keys[0], on_one).await
        };
        let start = self.history.now();
        let outcome = app.process.dead.run_until_cancelled(call).await.unwrap_or_else(|| {
            Err(Error::Unknown {
                reason: "the application crashed".into(),
                cookie: Cookie(CallId(0, 1)),
            })
        });
        let end = self.history.now();
        for (place, (key, new)) in keys.iter().zip(news).enumerate() {
            if let Some((number, life)) = new.zip(life) {
                self.history.record_expiry(number, start, life);
            }
            let (event, end) = match &outcome {
                Ok((olds, true)) => (Event::Swapped(olds[place], new), end),
                Ok((olds, false)) => (Event::Read(olds[place]), end),
                Err(Error::Unknown { cookie, .. }) => (
                    Event::Unknown(new, WriteMode::Linearizable),
                    self.settle(index, key, *cookie).await,
                ),
                Err(_) => (Event::NotApplied(new), end),
            };
            self.history.record(key, start, end, event);
        }
    }

    async fn write(
        &self,
        index: usize,
        key: &str,
        content: Content,
        mode: WriteMode,
        outcome: impl Future<Output = Result<(), Error>>,
    ) {
        let start = self.history.now();
        let (event, end) = match outcome.await {
            Ok(()) => (Event::Acknowledged(content, mode), self.history.now()),
            Err(Error::Unknown { cookie, .. }) => {
                (Event::Unknown(content, mode), self.settle(index, key, cookie).await)
            }
            Err(_) => (Event::NotApplied(content), self.history.now()),
        };
        self.history.record(key, start, end, event);
    }

    /// When the write was settled, if it was.
    async fn settle(&self, index: usize, key: &str, cookie: Cookie) -> i64 {
        for _ in 0..self.world.random(..=SETTLE_ATTEMPTS as u64) {
            self.world.until_lull_ends().await;
            let start = self.history.now();
            if let Ok(value) = self.app(index).client.get_settled(key, cookie).await {
                self.history.record(
                    key,
                    start,
                    self.history.now(),
                    Event::Read(value.as_deref().map(number_of)),
                );
                return self.history.now();
            }
        }
        History::NEVER
    }
}

fn expiring_key(name: &str) -> String {
    format!("expiring:{name}")
}

/// A value whose length tells its number too, so that a read of the head can be checked.
fn value_of(number: usize) -> Vec<u8> {
    vec![number as u8; number]
}

/// A mangled value gets a number that was never written.
pub fn number_of(value: &[u8]) -> usize {
    if value == value_of(value.len()) { value.len() } else { usize::MAX }
}
