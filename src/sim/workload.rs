//! Applications that make random calls on a few keys and record what they see.
//! To add a kind of call, write it as a method and give it a share in [`Workload::call`].

use std::cell::Cell;

use bytes::Bytes;

use super::history::{Content, Event, History};
use super::redis::workload::{RedisLoad, Visit};
use super::world::{App, World};
use crate::client::{PutOptions, Update};
use crate::protocol::CallId;
use crate::protocol::call::{Cookie, Error, WriteMode};

const SETTLE_ATTEMPTS: usize = 3;

pub struct Workload<'a> {
    pub world: &'a World,
    pub history: History,
    pub keys: Vec<String>,
    /// Each put takes one of these at random.
    pub modes: Vec<WriteMode>,
    /// Of every ten calls, how many are atomic updates. If any are, Redis clients make calls too,
    /// on keys of their own.
    pub updates_in_ten: u64,
    last_put: Cell<usize>,
    redis: RedisLoad,
}

impl<'a> Workload<'a> {
    pub fn new(world: &'a World, keys: usize, modes: Vec<WriteMode>) -> Self {
        let keys = (0..keys).map(|index| format!("key-{index}")).collect();
        Workload {
            world,
            history: History::default(),
            keys,
            modes,
            updates_in_ten: 0,
            last_put: Cell::new(0),
            redis: RedisLoad::default(),
        }
    }

    /// Makes `calls` calls, one after the other, from the application host `index`.
    pub async fn run(&self, index: usize, calls: usize, most_pause_ms: u64) {
        for _ in 0..calls {
            self.call(index).await;
            self.world.pause(..=most_pause_ms).await;
        }
    }

    async fn call(&self, index: usize) {
        let key = self.world.pick(&self.keys);
        if self.updates_in_ten > 0 && self.world.random(..4) == 0 {
            return self.visit(index, *self.world.pick(&self.modes)).run(key).await;
        }
        if self.updates_in_ten > 0 && self.world.random(..10) < self.updates_in_ten {
            return self.update(index, key).await;
        }
        match self.world.random(..10) {
            0..4 => self.put(index, key).await,
            4 => self.delete(index, key).await,
            5 => self.metadata(index, key).await,
            _ => drop(self.read(index, key).await),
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

    /// Reads `key`, and the keys of Redis clients that are named after it.
    pub async fn get(&self, index: usize, key: &str) -> Result<(), Error> {
        self.read(index, key).await?;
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

    async fn put(&self, index: usize, key: &str) {
        self.last_put.update(|number| number + 1);
        let (number, mode, app) =
            (self.last_put.get(), *self.world.pick(&self.modes), self.app(index));
        let cookie = Cookie(CallId(number as u64, 0));
        let put =
            app.client.put_with(key, value_of(number), PutOptions::new().mode(mode).cookie(cookie));
        let outcome = async {
            let crashed = Error::Unknown { reason: "the application crashed".into(), cookie };
            app.process.dead.run_until_cancelled(put).await.unwrap_or(Err(crashed))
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

    /// Swaps, deletes, or does either only if the key is absent, or only if it is not.
    async fn update(&self, index: usize, key: &str) {
        self.last_put.update(|number| number + 1);
        let new = Some(self.last_put.get()).filter(|_| self.world.random(..4) > 0);
        let (app, condition) =
            (self.app(index), *self.world.pick(&[None, None, Some(true), Some(false)]));
        let function = move |old: Option<&Bytes>| {
            let applies = condition.is_none_or(|present| present == old.is_some());
            let update = new.map_or(Update::Delete, |number| Update::Put(value_of(number).into()));
            (if applies { update } else { Update::Keep }, (old.map(|old| number_of(old)), applies))
        };
        let start = self.history.now();
        let crashed = || {
            Err(Error::Unknown {
                reason: "the application crashed".into(),
                cookie: Cookie(CallId(0, 1)),
            })
        };
        let outcome = app.process.dead.run_until_cancelled(app.client.update(key, function)).await;
        let (event, end) = match outcome.unwrap_or_else(crashed) {
            Ok((old, true)) => (Event::Swapped(old, new), self.history.now()),
            Ok((old, false)) => (Event::Read(old), self.history.now()),
            Err(Error::Unknown { cookie, .. }) => (
                Event::Unknown(new, WriteMode::Linearizable),
                self.settle(index, key, cookie).await,
            ),
            Err(_) => (Event::NotApplied(new), self.history.now()),
        };
        self.history.record(key, start, end, event);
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

/// A value whose length tells its number too, so that a read of the head can be checked.
fn value_of(number: usize) -> Vec<u8> {
    vec![number as u8; number]
}

/// A mangled value gets a number that was never written.
fn number_of(value: &[u8]) -> usize {
    if value == value_of(value.len()) { value.len() } else { usize::MAX }
}
