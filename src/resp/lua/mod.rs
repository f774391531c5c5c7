//! Lua scripts. Each run gets an interpreter of its own, on a thread apart from the gateway's.
//!
//! Few scripts need all of `limits.script_memory`, and few could have it at once. So a script first
//! has a trial with little memory, and only if that is not enough waits to run again with all.

mod arguments;
mod bits;
mod calls;
mod convert;
mod error;
mod header;
mod json;
mod listing;
mod loops;
mod matching;
mod msgpack;
#[cfg(any(test, fuzzing))]
pub mod offline;
mod outbox;
mod pattern;
mod random;
mod redis;
mod sandbox;
mod structs;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout};

pub use self::error::Error;
use self::error::MAX_SOURCE_BYTES;
use self::header::Writes;
pub use self::listing::{Lister, Listing, Patterns};
use self::outbox::Outbox;
use self::sandbox::Ran;
use crate::actors::node::Services;
use crate::actors::pubsub::PubSub;
use crate::actors::scripts::{Shelf, digest_of};
use crate::actors::supervision::Mailbox;
use crate::config::Limits;
use crate::protocol::Table;
use crate::protocol::gateway::Message;
use crate::protocol::workspace::Workspace;
use crate::resp::commands;
use crate::resp::commands::rights::Rights;
use crate::resp::commands::scripting::{Eval, Source};
use crate::resp::wire::Value;

const MAX_RUNNING: usize = 16;
/// A script runs again when it has learnt how many receivers its channels have.
const MAX_RUNS: usize = 8;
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
    source: Bytes,
    /// The source without its header.
    code: Bytes,
    writes: Writes,
}

/// Loads scripts and runs them.
pub struct Scripts {
    pub shelf: Arc<Shelf>,
    runner: Arc<Runner>,
}

/// What the runs of all scripts share.
pub struct Runner {
    trials: Arc<Semaphore>,
    full_runs: Arc<Semaphore>,
    limits: Limits,
    threading: Threading,
    pubsub: Option<Mailbox<PubSub>>,
}

impl Script {
    fn new(digest: String, source: &Bytes) -> Result<Script, Error> {
        let (writes, start) = header::read(source)?;
        Ok(Script { digest, source: source.clone(), code: source.slice(start..), writes })
    }
}

impl Scripts {
    /// Scripts may take `share` bytes together: half for full runs, a quarter for trials, and an
    /// eighth for the shelf. The rest is for their replies.
    pub fn new(
        limits: &Limits,
        share: usize,
        threading: Threading,
        node: Option<&Services>,
    ) -> Scripts {
        Scripts {
            shelf: node.map_or_else(
                || Arc::new(Shelf::new(0, limits.max_script_bytes())),
                |node| node.shelf.clone(),
            ),
            runner: Runner::new(limits, share, threading, node.map(|node| node.pubsub.clone())),
        }
    }

    pub fn find(&self, digest: &[u8]) -> Option<Script> {
        let digest = str::from_utf8(digest).ok()?.to_ascii_lowercase();
        self.shelf.find(&digest).and_then(|source| Script::new(digest, &source).ok())
    }

    pub fn load(&self, source: &Bytes) -> Result<Script, Error> {
        if source.len() > MAX_SOURCE_BYTES {
            return Err(Error::TooLong);
        }
        let digest = digest_of(source);
        if let Some(known) = self.find(digest.as_bytes()) {
            return Ok(known);
        }
        // A copy, which keeps no larger buffer alive.
        let source = Bytes::copy_from_slice(source);
        let script = Script::new(digest.clone(), &source)?;
        sandbox::check_syntax(&script.code, &self.runner.limits)?;
        self.shelf.load(digest, source);
        Ok(script)
    }

    /// What `EVAL` or `EVALSHA` is to run, in the database `table`.
    pub fn invocation(
        &self,
        eval: Eval,
        table: Table,
        rights: Arc<Rights>,
    ) -> Result<Arc<Invocation>, Error> {
        let script = match &eval.script {
            Source::Text(source) => self.load(source)?,
            Source::Digest(digest) => self.find(digest).ok_or(commands::Error::NoSuchScript)?,
        };
        self.runner.invocation(script, eval, table, rights, Arc::default())
    }
}

impl Runner {
    pub fn new(
        limits: &Limits,
        share: usize,
        threading: Threading,
        pubsub: Option<Mailbox<PubSub>>,
    ) -> Arc<Runner> {
        let places =
            |count: usize, least| Arc::new(Semaphore::new(count.clamp(least, MAX_RUNNING)));
        let trials = places(share / 4 / TRIAL_BYTES, 4);
        let full_runs = places(share / 2 / limits.script_memory.0, 1);
        Arc::new(Runner { trials, full_runs, limits: *limits, threading, pubsub })
    }

    /// What an `EVAL` is to run whose script another gateway has loaded.
    pub fn invocation_of_text(
        self: &Arc<Self>,
        eval: Eval,
        table: Table,
        rights: Arc<Rights>,
        lister: Arc<Lister>,
    ) -> Result<Arc<Invocation>, Error> {
        let Source::Text(source) = &eval.script else {
            return Err(commands::Error::NoSuchScript.into());
        };
        self.invocation(Script::new(digest_of(source), source)?, eval, table, rights, lister)
    }

    fn invocation(
        self: &Arc<Self>,
        script: Script,
        eval: Eval,
        table: Table,
        rights: Arc<Rights>,
        lister: Arc<Lister>,
    ) -> Result<Arc<Invocation>, Error> {
        let Eval { keys, arguments, seed, is_read_only, .. } = eval;
        if is_read_only && script.writes == Writes::May {
            return Err(Error::MayWrite);
        }
        let is_read_only = is_read_only || script.writes == Writes::Never;
        let (messages, runner) = (Mutex::default(), self.clone());
        Ok(Arc::new(Invocation {
            script,
            table,
            keys,
            arguments,
            seed,
            is_read_only,
            rights,
            lister,
            messages,
            runner,
        }))
    }
}

/// A script with its arguments.
pub struct Invocation {
    script: Script,
    table: Table,
    /// Those that it declares. It may use others.
    pub keys: Vec<Bytes>,
    arguments: Vec<Bytes>,
    seed: u64,
    pub is_read_only: bool,
    pub rights: Arc<Rights>,
    lister: Arc<Lister>,
    /// What the run that counts has published, until that goes out.
    pub messages: Mutex<Vec<Message>>,
    runner: Arc<Runner>,
}

impl Invocation {
    /// The `words` of its command, with the script's text in the place of any digest.
    pub fn with_source(&self, words: &[Bytes]) -> Arc<[Bytes]> {
        let name = if self.is_read_only { "eval_ro" } else { "eval" };
        [name.into(), self.script.source.clone()]
            .into_iter()
            .chain(words.iter().skip(2).cloned())
            .collect()
    }

    /// As in Redis, what a script did before an error stays done; but not if it met a limit.
    /// What it publishes is added to `messages`. If `keys` ends up incomplete, the run counts for nothing.
    pub async fn run(
        self: &Arc<Self>,
        keys: &mut Workspace,
        messages: &mut Vec<Message>,
    ) -> Result<Value, Error> {
        // It has a thread of its own in any case.
        let effort_left = keys.effort_left.replace(usize::MAX);
        let before = keys.freeze();
        let reply = match self.run_until_counted(&before).await {
            Ok(mut ran) => {
                drop(before);
                *keys = ran.keys.join();
                messages.append(&mut ran.outbox.messages);
                Ok(ran.reply)
            }
            Err(error) => {
                *keys = Arc::unwrap_or_clone(before);
                Err(error)
            }
        };
        keys.effort_left = effort_left;
        reply
    }

    async fn run_until_counted(self: &Arc<Self>, keys: &Arc<Workspace>) -> Result<Ran, Error> {
        let Runner { trials, full_runs, limits, pubsub, .. } = &*self.runner;
        // All other transactions wait for the steward, so there the runs share their time.
        let (began, mut known) = (Instant::now(), Outbox::default());
        let most = limits.script_time.min(keys.time_left);
        let time = || most.saturating_sub(began.elapsed() * keys.has_overlay().into());
        for _ in 0..MAX_RUNS {
            let mut ran = Err(Error::TooLarge(limits.script_memory));
            for (budget, places) in [(TRIAL_BYTES, trials), (limits.script_memory.0, full_runs)] {
                if let Err(Error::TooLarge(_)) = ran {
                    ran = self
                        .clone()
                        .run_within((budget, time()), places, keys.fork(), known.clone())
                        .await;
                }
            }
            let mut ran = ran?;
            if !ran.outbox.count_receivers(pubsub.as_ref()).await? {
                return Ok(ran);
            }
            known = ran.outbox.for_next_run(0);
        }
        Err(Error::Lacking {
            name: "so many channels that depend on the receivers of others".into(),
        })
    }

    /// Runs with a `budget` of bytes and time, once it has one of the `places`.
    async fn run_within(
        self: Arc<Self>,
        budget: (usize, Duration),
        places: &Arc<Semaphore>,
        keys: Workspace,
        known: Outbox,
    ) -> Result<Ran, Error> {
        if self.runner.threading == Threading::Inline {
            return sandbox::run(&self, keys, budget, &known);
        }
        let script_time = self.runner.limits.script_time;
        let Ok(Ok(place)) = timeout(budget.1 + GRACE, places.clone().acquire_owned()).await else {
            return Err(Error::Overloaded);
        };
        let running =
            tokio::task::spawn_blocking(move || (sandbox::run(&self, keys, budget, &known), place));
        match timeout(budget.1 + GRACE, running).await {
            Ok(Ok((ran, _))) => ran,
            _ => Err(Error::TooSlow(script_time)),
        }
    }
}
