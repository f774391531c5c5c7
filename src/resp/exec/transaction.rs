//! `EXEC`. A transaction on one key is one atomic update. One on several is a batch that is atomic
//! for each, which no `WATCH` could guard.

use std::collections::BTreeSet;
use std::rc::Rc;

use super::Outcome;
use super::batch::{Batch, Sealed};
use super::failure::Failure;
use super::flow::Allowance;
use super::part::{self, Keyless, Part};
use super::queue::Queue;
use super::session::Session;
use super::watch::Watch;
use crate::resp::commands::connection::ConnectionCommand;
use crate::resp::commands::server::ServerCommand;
use crate::resp::commands::{Command, Request};
use crate::resp::wire::Value;

/// A transaction that `EXEC` has let through.
pub struct Transaction {
    /// A command on a whole database sees all that comes before it, so it ends a stage.
    stages: Vec<Stage>,
    watch: Option<Rc<Watch>>,
    pub memory: usize,
}

/// Commands, and what they do to keys.
struct Stage {
    parts: Vec<Part>,
    batch: Sealed,
}

/// Whether a command concerns only its keys, or changes nothing and so may run before a watched key
/// is looked at.
fn stays_on_its_keys(command: &Command) -> bool {
    matches!(
        command,
        Command::Key(_)
            | Command::Keys(..)
            | Command::Eval(_)
            | Command::Reply(_)
            | Command::Server(ServerCommand::Time)
            | Command::Connection(ConnectionCommand::Unwatch)
    )
}

fn is_atomic(requests: &[(Request, usize)], watches: &[Rc<Watch>], table: u8) -> bool {
    let commands = || requests.iter().flat_map(|(request, _)| &request.command);
    let used = commands().flat_map(Command::keys).map(|key| (table, key));
    let keys: BTreeSet<_> = used.chain(watches.iter().map(|watch| watch.place())).collect();
    keys.len() <= 1 && commands().all(stays_on_its_keys)
}

impl Transaction {
    /// Takes the session's queue and watches, and runs the commands that concern only this node.
    pub fn new(session: &mut Session) -> Result<Transaction, Failure> {
        let Queue { requests, memory, spoiled, .. } =
            session.queue.take().ok_or(Failure::Misplaced("EXEC without MULTI"))?;
        let mut watches = std::mem::take(&mut session.watches);
        if spoiled {
            return Err(Failure::Spoiled);
        } else if !is_atomic(&requests, &watches, session.client.table()) {
            if !watches.is_empty() {
                return Err(Failure::WatchOfOtherKey);
            } else if session.executor.limits.strict_transactions {
                return Err(Failure::NotAtomic);
            }
        }
        let (mut stages, mut parts, mut batch) = (Vec::new(), Vec::new(), Batch::default());
        let (executor, mut made) = (session.executor.clone(), 0);
        for (Request { command, .. }, bytes) in requests {
            let part = command
                .map_err(Failure::from)
                .and_then(|command| part::prepare(session, command, bytes, &mut batch));
            // `CLIENT LIST` is small to ask for and may be large to answer.
            let part = part.and_then(|part| {
                let more = if let Part::Done(reply) = &part {
                    reply.bytes().saturating_sub(bytes)
                } else {
                    0
                };
                if more > 0
                    && (made + more > executor.limits.max_output.0
                        || !executor.memory.can_keep(made + more))
                {
                    return Err(Failure::OutOfRoom);
                }
                made += more;
                Ok(part)
            });
            parts.push(part.unwrap_or_else(|failure| Part::Done(Value::error(failure))));
            if let Some(Part::Keyless(Keyless::Database(..))) = parts.last() {
                let (parts, batch) = (std::mem::take(&mut parts), std::mem::take(&mut batch));
                stages.push(Stage { parts, batch: batch.seal() });
            }
        }
        stages.push(Stage { parts, batch: batch.seal() });
        Ok(Transaction { stages, watch: watches.pop(), memory: memory + made })
    }

    pub async fn run(&self, allowance: &Allowance) -> Outcome {
        let (mut replies, mut has_written) = (Vec::new(), false);
        for Stage { parts, batch } in &self.stages {
            let of_steps = match &self.watch {
                Some(watch) => batch.run_watched(watch, allowance).await,
                None => batch.run(allowance, has_written).await.map(Some),
            };
            let mut of_steps = match of_steps {
                Ok(Some(of_steps)) => of_steps.into_iter(),
                Ok(None) => return Ok(Value::NullArray),
                Err(failure) if has_written => return Err(Failure::Partial(Box::new(failure))),
                Err(failure) => return Err(failure),
            };
            for part in parts {
                let reply = match part {
                    Part::Done(reply) => Ok(reply.clone()),
                    Part::Steps { count, combine } => {
                        Ok(combine.of(of_steps.by_ref().take(*count).collect()))
                    }
                    Part::Keyless(command) => command.run(allowance).await,
                };
                replies.push(reply.unwrap_or_else(Value::error));
            }
            // Every stage but the last ends with a command that may be a flush.
            has_written = true;
        }
        Ok(Value::Array(replies))
    }
}
