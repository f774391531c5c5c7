//! Gets one command ready to run, on its own or as a part of a transaction.

use std::sync::Arc;

use super::databases::Asker;
use super::failure::Failure;
use super::flow::Allowance;
use super::identity::Ends;
use super::program::Spoken;
use super::session::Session;
use super::unit::{Action, Member};
use super::{Outcome, cluster, connection, databases, pubsub, role, sentinel, server};
use crate::client::Client;
use crate::resp::commands::databases::DatabaseCommand;
use crate::resp::commands::failover::{ClusterQuestion, SentinelQuestion, Wait};
use crate::resp::commands::pubsub::PubSubCommand;
use crate::resp::commands::rights::Rights;
use crate::resp::commands::scripting::CacheCommand;
use crate::resp::commands::{Combine, Command, KeyCommand};
use crate::resp::lua::Scripts;
use crate::resp::wire::Value;

pub enum Part {
    /// The command concerned only this node, and has run.
    Done(Value),
    /// It uses keys, or may.
    Member(Member),
    Keyless(Keyless),
}

/// A command that takes time and names no key.
pub enum Keyless {
    Database(Asker, DatabaseCommand),
    PubSub(Arc<Rights>, PubSubCommand),
    Sentinel(Ends, SentinelQuestion),
    Cluster(Ends, ClusterQuestion),
    Wait(Wait),
}

impl Keyless {
    pub async fn run(&self, allowance: &Allowance) -> Outcome {
        let executor = &allowance.flow.executor;
        match self {
            Keyless::Database(asker, command) => databases::run(command, asker, allowance).await,
            Keyless::PubSub(rights, command) => pubsub::run(command, rights, allowance).await,
            Keyless::Sentinel(ends, question) => sentinel::answer(question, executor, ends).await,
            Keyless::Cluster(ends, question) => cluster::answer(*question, executor, ends).await,
            Keyless::Wait(wait) => count_copies(wait, &executor.client).await,
        }
    }
}

/// The writes before it have been answered, so a write quorum has synced them. One of those copies stands
/// for the master. Nothing is known of the others, and waiting would not change that.
async fn count_copies(wait: &Wait, client: &Client) -> Outcome {
    let replicas = client.facts().await?.quorum.ok_or(Failure::NoNode)?.write() - 1;
    match wait {
        Wait { for_ever: true, .. } if wait.replicas > replicas as i64 => {
            Err(Failure::EndlessWait(replicas))
        }
        Wait { counts_local: true, .. } => {
            Ok(Value::Array(vec![Value::Integer(1), Value::count(replicas)]))
        }
        _ => Ok(Value::count(replicas)),
    }
}

/// The words of the command took `bytes`.
pub fn prepare(
    session: &mut Session,
    command: Command,
    spoken: Spoken,
    bytes: usize,
) -> Result<Part, Failure> {
    let (client, executor) = (&session.client, &session.executor);
    let table = spoken.table;
    let member = |action| Part::Member(Member { spoken, action, bytes });
    let shared = |KeyCommand { key, operation }| (key, Arc::new(operation));
    Ok(match command {
        Command::Key(command) => member(Action::Operations(vec![shared(command)], Combine::Only)),
        Command::Keys(commands, combine) => {
            member(Action::Operations(commands.into_iter().map(shared).collect(), combine))
        }
        Command::Joint(joint) => member(Action::Joint(joint.keys)),
        Command::Eval(eval) => {
            let before = executor.scripts.shelf.mark();
            let script = executor.scripts.invocation(eval, table, session.rights.clone())?;
            if executor.scripts.shelf.mark() != before {
                session.sharing = executor.share_scripts();
            }
            member(Action::Script(script))
        }
        Command::Database(command) => {
            let asker = Asker {
                client: client.clone(),
                rights: session.rights.clone(),
                ends: session.ends,
            };
            Part::Keyless(Keyless::Database(asker, command))
        }
        Command::PubSub(command) => Part::Keyless(Keyless::PubSub(session.rights.clone(), command)),
        Command::Sentinel(question) => {
            if question.asks_for_master() {
                role::expect_check(session)?;
            }
            Part::Keyless(Keyless::Sentinel(session.ends, question))
        }
        Command::Cluster(question) => Part::Keyless(Keyless::Cluster(session.ends, question)),
        Command::Wait(wait) => Part::Keyless(Keyless::Wait(wait)),
        Command::Reply(reply) => Part::Done(reply),
        Command::Connection(command) => Part::Done(connection::run(session, command)?),
        Command::ScriptCache(command) => {
            let reply = use_cache(&executor.scripts, &command)?;
            if !matches!(command, CacheCommand::Exists(_)) {
                session.sharing = executor.share_scripts();
            }
            Part::Done(reply)
        }
        Command::Server(command) => Part::Done(server::run(executor, command)?),
        Command::Control(_) | Command::Subscription(_) => {
            return Err(Failure::Misplaced("Command not allowed inside a transaction"));
        }
    })
}

fn use_cache(scripts: &Scripts, command: &CacheCommand) -> Outcome {
    Ok(match command {
        CacheCommand::Load(source) => Value::text(scripts.load(source)?.digest),
        CacheCommand::Exists(digests) => Value::Array(
            digests.iter().map(|digest| Value::count(scripts.find(digest).is_some())).collect(),
        ),
        CacheCommand::Flush => {
            scripts.shelf.flush();
            Value::OK
        }
    })
}
