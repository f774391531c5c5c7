//! `EXEC`. All that a transaction does to keys is one [`Unit`], unless a command on a whole database parts it.

use super::Outcome;
use super::failure::Failure;
use super::flow::Allowance;
use super::part::{self, Keyless, Part};
use super::pubsub::publish_for;
use super::queue::{Queue, Queued};
use super::session::Session;
use super::unit::Unit;
use crate::resp::commands::connection::ConnectionCommand;
use crate::resp::commands::databases::DatabaseCommand;
use crate::resp::commands::scripting::CacheCommand;
use crate::resp::commands::server::ServerCommand;
use crate::resp::commands::{Command, Request};
use crate::resp::wire::Value;

/// A transaction that `EXEC` has let through.
pub struct Transaction {
    /// A command on a whole database sees all that comes before it, so it ends a stage.
    stages: Vec<Stage>,
    pub memory: usize,
}

/// Commands, and what they do to keys.
struct Stage {
    parts: Vec<Place>,
    unit: Unit,
}

/// Where a command's reply comes from.
enum Place {
    Done(Value),
    Unit,
    Keyless(Keyless),
}

fn walks_all_keys(command: &DatabaseCommand) -> bool {
    !matches!(command, DatabaseCommand::Info { .. })
}

/// Whether a command has no effect if a watched key has changed. Those that concern only this node run
/// before that is known.
fn heeds_watches(command: &Command) -> bool {
    match command {
        Command::Database(command) => !walks_all_keys(command),
        Command::Connection(command) => matches!(command, ConnectionCommand::Unwatch),
        Command::Server(command) => matches!(command, ServerCommand::Time),
        Command::ScriptCache(command) => !matches!(command, CacheCommand::Flush),
        _ => true,
    }
}

fn check(requests: &[Queued], session: &Session) -> Result<(), Failure> {
    for Queued { request: Request { name, command }, .. } in requests {
        match command {
            Ok(command) if !session.watches.is_empty() && !heeds_watches(command) => {
                return Err(Failure::CannotBeWatched(name.text.to_uppercase().replace('|', " ")));
            }
            Ok(Command::Database(command))
                if walks_all_keys(command) && session.executor.limits.strict_transactions =>
            {
                return Err(Failure::NotAtomic);
            }
            _ => {}
        }
    }
    Ok(())
}

impl Transaction {
    /// Takes the session's queue and watches, and runs the commands that concern only this node.
    pub fn new(session: &mut Session) -> Result<Transaction, Failure> {
        let Queue { requests, memory, spoiled, .. } =
            session.queue.take().ok_or(Failure::Misplaced("EXEC without MULTI"))?;
        let checked = if spoiled { Err(Failure::Spoiled) } else { check(&requests, session) };
        let (memory, watches) = (memory + session.watches.bytes, session.watches.take());
        checked?;
        let (executor, client, mut made) = (session.executor.clone(), session.client.clone(), 0);
        let stage = |watches| Stage {
            parts: Vec::new(),
            unit: Unit { client: client.clone(), members: Vec::new(), watches },
        };
        let (mut stages, mut last) = (Vec::new(), stage(watches));
        for Queued { request: Request { name, command }, mut spoken, bytes } in requests {
            executor.counters.of(name).calls.add(1);
            spoken.table = session.client.table_id();
            let part = command
                .map_err(Failure::from)
                .and_then(|command| part::prepare(session, command, spoken, bytes));
            last.parts.push(match part {
                Ok(Part::Member(member)) => (last.unit.members.push(member), Place::Unit).1,
                Ok(Part::Keyless(command)) => Place::Keyless(command),
                Ok(Part::Done(reply)) => {
                    // `CLIENT LIST` is small to ask for and may be large to answer.
                    let total = made + reply.bytes().saturating_sub(bytes);
                    let fits = total == made
                        || (total <= executor.limits.max_output.0
                            && executor.memory.can_keep(total));
                    made = if fits { total } else { made };
                    Place::Done(if fits { reply } else { Value::error(Failure::OutOfRoom) })
                }
                Err(failure) => Place::Done(Value::error(failure)),
            });
            if matches!(last.parts.last(), Some(Place::Keyless(Keyless::Database(_, it))) if walks_all_keys(it))
            {
                stages.push(std::mem::replace(&mut last, stage(Vec::new())));
            }
        }
        stages.push(last);
        Ok(Transaction { stages, memory: memory + made })
    }

    pub async fn run(&self, allowance: &Allowance) -> Outcome {
        let (mut replies, mut has_written) = (Vec::new(), false);
        for Stage { parts, unit } in &self.stages {
            let mut of_members = match unit.run(allowance, has_written).await {
                Ok(Some(of_members)) => of_members.into_iter().zip(&unit.members),
                Ok(None) => return Ok(Value::NullArray),
                Err(failure) if has_written => return Err(Failure::Partial(Box::new(failure))),
                Err(failure) => return Err(failure),
            };
            for part in parts {
                replies.push(match part {
                    Place::Done(reply) => reply.clone(),
                    Place::Unit => {
                        let (reply, member) = of_members.next().expect("each member has a reply");
                        publish_for(member.script(), allowance).await;
                        reply
                    }
                    Place::Keyless(command) => {
                        command.run(allowance).await.unwrap_or_else(Value::error)
                    }
                });
            }
            // Every stage but the last ends with a command that may be a flush.
            has_written = true;
        }
        Ok(Value::Array(replies))
    }
}
