//! Lua scripts. Each run gets an interpreter of its own, on a thread apart from the gateway's.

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
    running: Arc<Semaphore>,
    limits: Limits,
    threading: Threading,
}

fn sha1(bytes: &[u8]) -> String {
    sha1_smol::Sha1::from(bytes).digest().to_string()
}

impl Scripts {
    pub fn new(limits: &Limits, threading: Threading) -> Scripts {
        let (cache, running) =
            (Mutex::new((Cache::unbounded(), 0)), Arc::new(Semaphore::new(MAX_RUNNING)));
        Scripts { cache, running, limits: *limits, threading }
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
        sandbox::check_syntax(&code, &self.limits)?;
        let script = Arc::new(Script { digest, code, writes });
        let (cache, bytes) = &mut *self.cache.lock();
        if cache.put(script.digest.clone().into_bytes(), script.clone()).is_none() {
            *bytes += script.code.len() + ENTRY_BYTES;
        }
        while *bytes > MAX_CACHE_BYTES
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
        let (running, limits, threading) = (self.running.clone(), self.limits, self.threading);
        Ok(Arc::new(Invocation {
            script,
            keys,
            arguments,
            seed,
            is_read_only,
            running,
            limits,
            threading,
        }))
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
    running: Arc<Semaphore>,
    limits: Limits,
    threading: Threading,
}

impl Invocation {
    pub fn key(&self) -> Option<&Bytes> {
        self.keys.first()
    }

    /// As in Redis, what a script did before an error stays done; but not if it met a limit.
    pub async fn run(self: &Arc<Self>, draft: &mut Draft) -> Result<Value, Error> {
        let reply;
        (*draft, reply) = match self.threading {
            Threading::Apart => self.clone().run_apart(draft.clone()).await?,
            Threading::Inline => sandbox::run(self, draft.clone(), self.limits.script_memory.0)?,
        };
        Ok(reply)
    }

    async fn run_apart(self: Arc<Self>, draft: Draft) -> Result<(Draft, Value), Error> {
        let (script_time, time_limit) = (self.limits.script_time, self.limits.script_time + GRACE);
        let Ok(Ok(turn)) = timeout(time_limit, self.running.clone().acquire_owned()).await else {
            return Err(Error::Overloaded);
        };
        let running = tokio::task::spawn_blocking(move || {
            (sandbox::run(&self, draft, self.limits.script_memory.0), turn)
        });
        match timeout(time_limit, running).await {
            Ok(Ok((ran, _))) => ran,
            _ => Err(Error::TooSlow(script_time)),
        }
    }

    pub async fn run_without_key(self: &Arc<Self>, now_us: u64) -> Result<Value, Error> {
        let time = ClusterTime { early_us: now_us, late_us: now_us };
        self.run(&mut Draft::new(Head::ABSENT, Bytes::new(), time, 0)).await
    }
}
