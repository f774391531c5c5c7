//! Gets one command ready to run, on its own or as a part of a transaction.

use std::sync::Arc;

use super::batch::Batch;
use super::failure::Failure;
use super::flow::Allowance;
use super::session::Session;
use super::work::Step;
use super::{Outcome, connection, databases, info, introspection};
use crate::client::Client;
use crate::resp::commands::databases::DatabaseCommand;
use crate::resp::commands::scripting::CacheCommand;
use crate::resp::commands::server::{ServerCommand, time_reply};
use crate::resp::commands::{Combine, Command, KeyCommand};
use crate::resp::lua::{Invocation, Scripts};
use crate::resp::wire::Value;

pub enum Part {
    /// The command concerned only this node, and has run.
    Done(Value),
    /// Its reply is made of those of so many steps of a [`Batch`].
    Steps {
        count: usize,
        combine: Combine,
    },
    Keyless(Keyless),
}

/// A command that takes time and names no key.
pub enum Keyless {
    Script(Arc<Invocation>),
    Database(Client, DatabaseCommand),
}

impl Keyless {
    pub async fn run(&self, allowance: &Allowance) -> Outcome {
        match self {
            Keyless::Database(client, command) => databases::run(command, client, allowance).await,
            Keyless::Script(script) => {
                let reply = script.run_without_key(allowance.flow.executor.unix_us()).await?;
                allowance.hold(reply.bytes()).map(|()| reply)
            }
        }
    }
}

/// Adds to `batch` what the command does to keys. Its words took `bytes`.
pub fn prepare(
    session: &mut Session,
    command: Command,
    bytes: usize,
    batch: &mut Batch,
) -> Result<Part, Failure> {
    let (client, executor) = (&session.client, &session.executor);
    let mut add = |KeyCommand { key, operation }, bytes| {
        batch.push(client, key, Step::Operation(Arc::new(operation)), bytes)
    };
    Ok(match command {
        Command::Key(command) => {
            add(command, bytes);
            Part::Steps { count: 1, combine: Combine::Only }
        }
        Command::Keys(commands, combine) => {
            let count = commands.len();
            commands.into_iter().for_each(|command| add(command, bytes / count));
            Part::Steps { count, combine }
        }
        Command::Eval(eval) => {
            let script = executor.scripts.invocation(eval)?;
            let Some(key) = script.key().cloned() else {
                return Ok(Part::Keyless(Keyless::Script(script)));
            };
            batch.push(client, key, Step::Script(script), bytes);
            Part::Steps { count: 1, combine: Combine::Only }
        }
        Command::Database(command) => Part::Keyless(Keyless::Database(client.clone(), command)),
        Command::Reply(reply) => Part::Done(reply),
        Command::Connection(command) => Part::Done(connection::run(session, command)?),
        Command::ScriptCache(command) => Part::Done(use_cache(&executor.scripts, &command)?),
        Command::Server(command) => Part::Done(match command {
            ServerCommand::Time => time_reply(executor.unix_us()),
            ServerCommand::ConfigGet { patterns } => info::config(executor, &patterns),
            ServerCommand::Commands(question) => introspection::answer(&question)?,
        }),
        Command::Control(_) => {
            return Err(Failure::Misplaced("Command not allowed inside a transaction"));
        }
    })
}

fn use_cache(scripts: &Scripts, command: &CacheCommand) -> Outcome {
    Ok(match command {
        CacheCommand::Load(source) => Value::text(scripts.load(source)?.digest.clone()),
        CacheCommand::Exists(digests) => Value::Array(
            digests.iter().map(|digest| Value::count(scripts.find(digest).is_some())).collect(),
        ),
        CacheCommand::Flush => {
            scripts.flush();
            Value::OK
        }
    })
}
