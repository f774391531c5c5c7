//! Runs a [`Program`] on the steward's node.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::{FutureExt, LocalBoxFuture};
use tokio::runtime::Handle;
use tokio::time::Instant;

use super::memory::Memory;
use super::program::{Program, Results, Spoken, encode};
use crate::actors::pubsub::PubSub;
use crate::actors::steward::Interpreter;
use crate::actors::supervision::Mailbox;
use crate::config::{Limits, Size};
use crate::protocol::call::Error;
use crate::protocol::workspace::Workspace;
use crate::resp::commands::blocking::has_found_nothing;
use crate::resp::commands::joint::Keys;
use crate::resp::commands::rights::{Rights, Rules};
use crate::resp::commands::{self, Combine, Command, KeyCommand, Request};
use crate::resp::lua::{self, Lister, Runner, Threading};
use crate::resp::wire::Value;

/// After so many commands, or bytes of values, the node's other tasks get a turn.
const COMMANDS_AT_ONCE: usize = 256;
const BYTES_AT_ONCE: usize = 1 << 20;

/// A program that is larger, or works on more, runs on a thread of its own. The node must go on answering,
/// or another would take over and be held up in turn.
const LIGHT_CODE_BYTES: usize = 128 << 10;
const LIGHT_EFFORT: usize = 1 << 20;

type KnownRights = (Rules, Arc<Rights>);

#[derive(Clone)]
struct Commands {
    limits: Limits,
    runner: Arc<Runner>,
    has_threads: bool,
    /// Those of the last script, which the next is likely to have too.
    rights: Rc<RefCell<Option<KnownRights>>>,
}

/// Why a program applies nothing.
#[derive(Debug, thiserror::Error)]
enum Stop {
    #[error("the steward's node does not know one of the commands; it may run an older release")]
    Unknown,
    #[error(
        "nothing was applied, since the transaction ran for over {}; shorten it or raise limits.transaction_time",
        humantime::format_duration(*.0)
    )]
    TooSlow(std::time::Duration),
    #[error(
        "nothing was applied, since the reply is over {0}; ask for less at once or raise limits.max_output"
    )]
    TooLarge(Size),
    #[error(
        "nothing was applied, since the transaction holds over {0}; split it or raise limits.transaction_bytes"
    )]
    TooHeavy(Size),
    #[error("{}", .0.reason())]
    Script(lua::Error),
}

impl From<Stop> for Error {
    fn from(why: Stop) -> Error {
        Error::Invalid(why.to_string())
    }
}

/// What a node's steward runs commands with.
pub fn interpreter(
    limits: &Limits,
    pubsub: &Mailbox<PubSub>,
    has_threads: bool,
) -> Rc<dyn Interpreter> {
    let threading = if has_threads { Threading::Apart } else { Threading::Inline };
    let share = Memory::scripts_share(limits.max_buffered.0);
    let runner = Runner::new(limits, share, threading, Some(pubsub.clone()));
    Rc::new(Commands { limits: *limits, runner, has_threads, rights: Rc::default() })
}

impl Interpreter for Commands {
    fn run(
        &self,
        code: Bytes,
        mut keys: Workspace,
    ) -> LocalBoxFuture<'static, (Workspace, Result<Option<Bytes>, Error>)> {
        let this = self.clone();
        let running = async move {
            if !this.has_threads {
                let reply = this.run_code(&code, &mut keys).await;
                return (keys, reply);
            } else if code.len() <= LIGHT_CODE_BYTES {
                let mut light = keys.clone();
                light.effort_left = Some(LIGHT_EFFORT);
                let reply = this.run_code(&code, &mut light).await;
                if light.effort_left.is_some() {
                    return (light, reply);
                }
            }
            this.run_apart(code, keys).await
        };
        running.boxed_local()
    }
}

impl Commands {
    async fn run_apart(
        &self,
        code: Bytes,
        mut keys: Workspace,
    ) -> (Workspace, Result<Option<Bytes>, Error>) {
        let (limits, runner, unused) = (self.limits, self.runner.clone(), keys.clone());
        let running = tokio::task::spawn_blocking(move || {
            let apart = Commands { limits, runner, has_threads: true, rights: Rc::default() };
            let reply = Handle::current().block_on(apart.run_code(&code, &mut keys));
            (keys, reply)
        });
        running.await.unwrap_or((unused, Err(Error::Unavailable("a command has panicked".into()))))
    }

    async fn run_code(&self, code: &[u8], keys: &mut Workspace) -> Result<Option<Bytes>, Error> {
        let program: Program = rmp_serde::from_slice(code).map_err(|_| Stop::Unknown)?;
        let is_waiting = program.is_waiting;
        let results = self.run_program(program, keys).await?;
        let waits_on = is_waiting && results.replies.iter().flatten().all(has_found_nothing);
        Ok((!waits_on).then(|| encode(&results)))
    }

    async fn run_program(&self, program: Program, keys: &mut Workspace) -> Result<Results, Stop> {
        let (Program { watched, commands, rules, max_reply_bytes, is_waiting, listing }, began) =
            (program, Instant::now());
        let changed =
            watched.iter().filter(|(key, seen)| !seen.is_unchanged(keys.draft(key, false)));
        if changed.count() > 0 && keys.is_complete() {
            return Ok(Results::default());
        }
        let lister = Arc::new(Lister { known: listing, ..Lister::default() });
        let (mut results, mut replies) = (Results::default(), Vec::with_capacity(commands.len()));
        let (mut reply_bytes, mut busy_bytes, has_others) = (0, 0, commands.len() > 1);
        for (place, Spoken { table, seed, words }) in commands.into_iter().enumerate() {
            let Request { command, .. } =
                commands::parse(words.to_vec(), seed).map_err(|_| Stop::Unknown)?;
            let mut own = Keys { is_waiting, ..Keys::new(keys, table) };
            let mut apply = |command| apply(command, &mut own, &mut results.reads, &mut busy_bytes);
            let reply = match command {
                Err(error) => Value::error(error),
                Ok(Command::Key(command)) => apply(command),
                Ok(Command::Keys(commands, combine)) => {
                    Combine::of(combine, commands.into_iter().map(apply).collect())
                }
                Ok(Command::Joint(joint)) => {
                    let reply = joint.apply(&mut own).unwrap_or_else(Value::error);
                    results.waits_as = own.waits_as;
                    reply
                }
                Ok(Command::Eval(eval)) => {
                    own.workspace.time_left =
                        self.limits.transaction_time.saturating_sub(began.elapsed());
                    let lacking = eval.keys.iter().filter(|key| own.lacks(key)).count();
                    let (rights, mut messages) = (self.rights_of(rules.as_ref())?, Vec::new());
                    let reply =
                        match self.runner.invocation_of_text(eval, table, rights, lister.clone()) {
                            _ if lacking > 0 => Ok(Value::Null),
                            Ok(script) => script.run(keys, &mut messages).await,
                            Err(error) => Err(error),
                        };
                    let wanted = std::mem::take(&mut *lister.wanted.lock());
                    if !wanted.is_empty() {
                        keys.undo();
                        return Ok(Results { wanted, ..Results::default() });
                    }
                    results.messages.extend((!messages.is_empty()).then_some((place, messages)));
                    match reply {
                        Err(error)
                            if error.is_over_limit()
                                && has_others
                                && began.elapsed() < self.limits.transaction_time =>
                        {
                            return Err(Stop::Script(error));
                        }
                        reply => reply.unwrap_or_else(Value::error),
                    }
                }
                Ok(_) => return Err(Stop::Unknown),
            };
            reply_bytes += reply.bytes();
            replies.push(reply);
            if keys.count() > self.limits.transaction_keys || keys.effort_left.is_none() {
                // The steward refuses it, or it runs again.
                break;
            } else if reply_bytes > max_reply_bytes {
                return Err(Stop::TooLarge(Size(max_reply_bytes)));
            } else if reply_bytes > self.limits.transaction_bytes.0 {
                return Err(Stop::TooHeavy(self.limits.transaction_bytes));
            } else if began.elapsed() >= self.limits.transaction_time {
                return Err(Stop::TooSlow(self.limits.transaction_time));
            } else if (place + 1) % COMMANDS_AT_ONCE == 0 || busy_bytes > BYTES_AT_ONCE {
                if std::mem::take(&mut busy_bytes) > BYTES_AT_ONCE
                    && keys.changed_bytes() > self.limits.transaction_bytes.0
                {
                    return Err(Stop::TooHeavy(self.limits.transaction_bytes));
                }
                tokio::task::yield_now().await;
            }
        }
        let (has_written, time_us) = (keys.has_changes(), keys.time.early_us);
        Ok(Results { replies: Some(replies), has_written, time_us, ..results })
    }

    fn rights_of(&self, rules: Option<&Rules>) -> Result<Arc<Rights>, Stop> {
        let (rules, last) = (rules.ok_or(Stop::Unknown)?, &mut *self.rights.borrow_mut());
        if let Some((_, rights)) = last.as_ref().filter(|(last, _)| last == rules) {
            return Ok(rights.clone());
        }
        let rights = Arc::new(rules.rights().map_err(|_| Stop::Unknown)?);
        Ok(last.insert((rules.clone(), rights)).1.clone())
    }
}

/// Counts a read among the hits or the misses, and adds the size of the value to `bytes`.
fn apply(
    KeyCommand { key, operation }: KeyCommand,
    keys: &mut Keys<'_>,
    reads: &mut [usize; 2],
    bytes: &mut usize,
) -> Value {
    let applied = keys.within(&key, operation.needs_value(), |draft| {
        reads[usize::from(draft.entry().is_none())] += usize::from(!operation.writes());
        let reply = operation.apply(draft);
        *bytes += draft.value_bytes;
        reply
    });
    applied.unwrap_or_else(Value::error)
}
