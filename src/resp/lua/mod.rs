//! Lua scripts. Each run gets an interpreter of its own, on a thread apart from the gateway's.
//!
//! Few scripts need all of `limits.script_memory`, and few could have it at once. So a script first
//! has a trial with little memory, and only if that is not enough waits to run again with all.

mod calls;
mod convert;
mod error;
mod header;
mod json;
mod loops;
mod matching;
mod pattern;
mod random;
mod sandbox;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::timeout;

pub use self::error::Error;
use self::error::MAX_SOURCE_BYTES;
use self::header::Writes;
use crate::config::Limits;
use crate::protocol::{ClusterTime, Draft, Head};
use crate::resp::commands;
use crate::resp::commands::scripting::{Eval, Source};
use crate::resp::wire::Value;

const MAX_CACHE_BYTES: usize = 32 << 20;
const ENTRY_BYTES: usize = 200;
const MAX_RUNNING: usize = 16;
const TRIAL_BYTES: usize = 1 << 20;
/// A script is stopped between two of its instructions. One that is inside a long library call is
/// given up after this much longer.
const GRACE: Duration = Duration::from_millis(200);

/// Where scripts run.
#[derive(Clone, Copy, PartialEq)]
pub enum Threading {
    Apart,
    /// On the caller's thread, for a simulation. Virtual time stands still meanwhile, so a script
    /// that never ends is not stopped.
    Inline,
}

pub struct Script {
    pub digest: String,
    /// The source without its header.
    code: Bytes,
    writes: Writes,
}

type Cache = LruCache<Vec<u8>, Arc<Script>>;

/// The scripts that a node knows. A client loads one again when it has been forgotten.
pub struct Scripts {
    /// With its size.
    cache: Mutex<(Cache, usize)>,
    max_cache_bytes: usize,
    runner: Arc<Runner>,
}

/// What the runs of all scripts share.
struct Runner {
    trials: Arc<Semaphore>,
    full_runs: Arc<Semaphore>,
    limits: Limits,
    threading: Threading,
}

fn sha1(bytes: &[u8]) -> String {
    sha1_smol::Sha1::from(bytes).digest().to_string()
}

impl Scripts {
    /// Scripts may take `share` bytes together: half for full runs, a quarter for trials, and an
    /// eighth for the cache. The rest is for their replies.
    pub fn new(limits: &Limits, share: usize, threading: Threading) -> Scripts {
        let places =
            |count: usize, least| Arc::new(Semaphore::new(count.clamp(least, MAX_RUNNING)));
        let trials = places(share / 4 / TRIAL_BYTES, 4);
        let full_runs = places(share / 2 / limits.script_memory.0, 1);
        Scripts {
            cache: Mutex::new((Cache::unbounded(), 0)),
            max_cache_bytes: (share / 8).clamp(2 * MAX_SOURCE_BYTES, MAX_CACHE_BYTES),
            runner: Arc::new(Runner { trials, full_runs, limits: *limits, threading }),
        }
    }

    pub fn find(&self, digest: &[u8]) -> Option<Arc<Script>> {
        self.cache.lock().0.get(&digest.to_ascii_lowercase()).cloned()
    }

    pub fn load(&self, source: &Bytes) -> Result<Arc<Script>, Error> {
        if source.len() > MAX_SOURCE_BYTES {
            return Err(Error::TooLong);
        }
        let digest = sha1(source);
        if let Some(known) = self.find(digest.as_bytes()) {
            return Ok(known);
        }
        let (writes, start) = header::read(source)?;
        let code = Bytes::copy_from_slice(&source[start..]);
        sandbox::check_syntax(&code, &self.runner.limits)?;
        let script = Arc::new(Script { digest, code, writes });
        let (cache, bytes) = &mut *self.cache.lock();
        if cache.put(script.digest.clone().into_bytes(), script.clone()).is_none() {
            *bytes += script.code.len() + ENTRY_BYTES;
        }
        while *bytes > self.max_cache_bytes
            && let Some((_, old)) = cache.pop_lru()
        {
            *bytes -= old.code.len() + ENTRY_BYTES;
        }
        Ok(script)
    }

    pub fn flush(&self) {
        *self.cache.lock() = (Cache::unbounded(), 0);
    }

    /// What `EVAL` or `EVALSHA` is to run.
    pub fn invocation(&self, eval: Eval) -> Result<Arc<Invocation>, Error> {
        let Eval { script, keys, arguments, seed, is_read_only } = eval;
        let script = match script {
            Source::Text(source) => self.load(&source)?,
            Source::Digest(digest) => self.find(&digest).ok_or(commands::Error::NoSuchScript)?,
        };
        if is_read_only && script.writes == Writes::May {
            return Err(Error::MayWrite);
        }
        let is_read_only = is_read_only || script.writes == Writes::Never;
        let runner = self.runner.clone();
        Ok(Arc::new(Invocation { script, keys, arguments, seed, is_read_only, runner }))
    }
}

/// A script with its arguments.
pub struct Invocation {
    script: Arc<Script>,
    /// All the same.
    keys: Vec<Bytes>,
    arguments: Vec<Bytes>,
    seed: u64,
    pub is_read_only: bool,
    runner: Arc<Runner>,
}

impl Invocation {
    pub fn key(&self) -> Option<&Bytes> {
        self.keys.first()
    }

    /// As in Redis, what a script did before an error stays done; but not if it met a limit.
    pub async fn run(self: &Arc<Self>, draft: &mut Draft) -> Result<Value, Error> {
        let Runner { trials, full_runs, limits, .. } = &*self.runner;
        let mut ran = Err(Error::TooLarge(limits.script_memory));
        if draft.value_bytes <= TRIAL_BYTES && limits.script_memory.0 > TRIAL_BYTES {
            ran = self.clone().run_within(TRIAL_BYTES, trials, draft.clone()).await;
        }
        if let Err(Error::TooLarge(_)) = ran {
            ran = self.clone().run_within(limits.script_memory.0, full_runs, draft.clone()).await;
        }
        let (after, reply) = ran?;
        *draft = after;
        Ok(reply)
    }

    /// Runs with `budget` bytes, once it has one of the `places`.
    async fn run_within(
        self: Arc<Self>,
        budget: usize,
        places: &Arc<Semaphore>,
        draft: Draft,
    ) -> Result<(Draft, Value), Error> {
        if self.runner.threading == Threading::Inline {
            return sandbox::run(&self, draft, budget);
        }
        let script_time = self.runner.limits.script_time;
        let Ok(Ok(place)) = timeout(script_time + GRACE, places.clone().acquire_owned()).await
        else {
            return Err(Error::Overloaded);
        };
        let running =
            tokio::task::spawn_blocking(move || (sandbox::run(&self, draft, budget), place));
        match timeout(script_time + GRACE, running).await {
            Ok(Ok((ran, _))) => ran,
            _ => Err(Error::TooSlow(script_time)),
        }
    }

    pub async fn run_without_key(self: &Arc<Self>, now_us: u64) -> Result<Value, Error> {
        let time = ClusterTime { early_us: now_us, late_us: now_us };
        self.run(&mut Draft::new(Head::ABSENT, Bytes::new(), time, 0)).await
    }
}
