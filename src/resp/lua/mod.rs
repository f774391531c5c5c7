//! Lua scripts. Each run gets an interpreter of its own, on a thread apart from the gateway's.

mod convert;
mod json;
mod matching;
mod pattern;
mod sandbox;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::commands::Failure;
use super::value::Value;
use crate::config::Limits;
use crate::protocol::{ClusterTime, Draft, Head};

/// A script is compiled on the gateway's thread when it is first seen.
const MAX_SOURCE_BYTES: usize = 1 << 20;
const MAX_CACHE_BYTES: usize = 32 << 20;
const ENTRY_BYTES: usize = 200;
const MAX_RUNNING: usize = 16;
/// A script is stopped between two of its instructions. One that is inside a long library call is
/// given up after this much longer.
const GRACE: Duration = Duration::from_millis(200);

pub struct Script {
    pub digest: String,
    source: Bytes,
}

type Cache = LruCache<Vec<u8>, Arc<Script>>;

/// The scripts that a node knows. A client loads one again when it has been forgotten.
pub struct Scripts {
    /// With its size.
    cache: Mutex<(Cache, usize)>,
    running: Arc<Semaphore>,
    limits: Limits,
}

fn sha1(bytes: &[u8]) -> String {
    sha1_smol::Sha1::from(bytes).digest().to_string()
}

impl Scripts {
    pub fn new(limits: &Limits) -> Scripts {
        let (cache, running) =
            (Mutex::new((Cache::unbounded(), 0)), Arc::new(Semaphore::new(MAX_RUNNING)));
        Scripts { cache, running, limits: *limits }
    }

    pub fn find(&self, digest: &[u8]) -> Option<Arc<Script>> {
        self.cache.lock().0.get(&digest.to_ascii_lowercase()).cloned()
    }

    pub fn load(&self, source: &Bytes) -> Result<Arc<Script>, Failure> {
        if source.len() > MAX_SOURCE_BYTES {
            return Err(Failure::err(format!(
                "the script is over {MAX_SOURCE_BYTES} bytes; pass its data as arguments"
            )));
        }
        let digest = sha1(source);
        if let Some(known) = self.find(digest.as_bytes()) {
            return Ok(known);
        }
        sandbox::check_syntax(source, &self.limits)?;
        let script = Arc::new(Script { digest, source: Bytes::copy_from_slice(source) });
        let (cache, bytes) = &mut *self.cache.lock();
        if cache.put(script.digest.clone().into_bytes(), script.clone()).is_none() {
            *bytes += source.len() + ENTRY_BYTES;
        }
        while *bytes > MAX_CACHE_BYTES
            && let Some((_, old)) = cache.pop_lru()
        {
            *bytes -= old.source.len() + ENTRY_BYTES;
        }
        Ok(script)
    }

    pub fn flush(&self) {
        *self.cache.lock() = (Cache::unbounded(), 0);
    }

    pub fn invoke(
        &self,
        script: Arc<Script>,
        keys: Vec<Bytes>,
        arguments: Vec<Bytes>,
    ) -> Invocation {
        Invocation { script, keys, arguments, running: self.running.clone(), limits: self.limits }
    }
}

/// A script with its arguments.
pub struct Invocation {
    script: Arc<Script>,
    /// All the same.
    keys: Vec<Bytes>,
    pub arguments: Vec<Bytes>,
    running: Arc<Semaphore>,
    limits: Limits,
}

impl Invocation {
    pub fn key(&self) -> Option<&Bytes> {
        self.keys.first()
    }

    /// As in Redis, what a script did before an error stays done; but not if it met a limit.
    pub async fn run(self: &Arc<Self>, draft: &mut Draft) -> Result<Value, Failure> {
        let time_limit = self.limits.script_time + GRACE;
        let Ok(Ok(turn)) = timeout(time_limit, self.running.clone().acquire_owned()).await else {
            return Err(Failure::Reply(
                "UNAVAILABLE overloaded: too many scripts are running".into(),
            ));
        };
        let (invocation, before) = (self.clone(), draft.clone());
        let running =
            tokio::task::spawn_blocking(move || (sandbox::run(&invocation, before), turn));
        let Ok(Ok((ran, _))) = timeout(time_limit, running).await else {
            return Err(sandbox::too_slow(&self.limits));
        };
        let (after, reply) = ran?;
        *draft = after;
        Ok(reply)
    }

    pub async fn run_without_key(self: &Arc<Self>) -> Result<Value, Failure> {
        let now_us = crate::os::unix_us();
        let time = ClusterTime { early_us: now_us, late_us: now_us };
        self.run(&mut Draft::new(Head::ABSENT, Bytes::new(), time, 0)).await
    }
}
