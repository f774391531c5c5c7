//! A command that has to wait for the store or for a script.

use std::rc::Rc;

use bytes::Bytes;

use super::Outcome;
use super::blocking::Blocking;
use super::failure::Failure;
use super::flow::{Allowance, Flow};
use super::part::Keyless;
use super::program::Program;
use super::pubsub::{Published, publish_for};
use super::run::Single;
use super::subscriptions::Change;
use super::transaction::Transaction;
use super::unit::{Member, Unit};
use super::watch::{self, Watch};
use super::work::{Step, Work};
use crate::client::Client;
use crate::protocol::gateway::Message;
use crate::protocol::steward::Purpose;
use crate::resp::commands::{self, Combine, Operation};
use crate::resp::wire::Value;

pub enum Job {
    /// With the size of its words.
    Key(Single, usize),
    /// Of one command.
    Unit(Box<Unit>),
    Blocking(Box<Blocking>),
    Keyless(Box<Keyless>),
    Publish(Message),
    Watch(Vec<Rc<Watch>>),
    Exec(Box<Transaction>),
    Subscription(Box<Change>),
}

impl Job {
    /// The keys that it names; `None` if it may concern any.
    pub fn keys(&self) -> Option<impl Iterator<Item = &Bytes> + Clone> {
        let (one, members, watches): (_, &[Member], &[Rc<Watch>]) = match self {
            Job::Key(single, _) => (Some(&single.key), &[], &[]),
            Job::Unit(unit) => (None, &unit.members, &[]),
            Job::Watch(watches) => (None, &[], watches),
            Job::Blocking(_)
            | Job::Keyless(_)
            | Job::Exec(_)
            | Job::Subscription(_)
            | Job::Publish(_) => return None,
        };
        let watched = watches.iter().map(|watch| watch.key.name());
        Some(one.into_iter().chain(members.iter().flat_map(Member::keys)).chain(watched))
    }

    /// Its operation, if it is one that can be part of a [`Run`](super::Run).
    pub fn on_one_key(&self) -> Option<&Single> {
        match self {
            Job::Key(single, _) if !matches!(*single.operation, Operation::Bulky(_)) => {
                Some(single)
            }
            _ => None,
        }
    }

    pub fn may_wait(&self) -> bool {
        matches!(self, Job::Blocking(_))
    }

    /// Whether it only reads, for a client that has gone.
    pub fn is_useless(&self, flow: &Flow) -> bool {
        flow.is_unwritable.get()
            && matches!(self, Job::Key(single, _) if !single.operation.writes())
    }

    /// What it holds beside the words of its own command.
    pub fn held_bytes(&self) -> usize {
        if let Job::Exec(transaction) = self { transaction.memory } else { 0 }
    }

    /// Runs the job with the `client` of its session. If its reply finds no room, or it is to run
    /// `alone`, it waits until the commands before it have been answered.
    pub async fn run(&self, client: &Client, allowance: &Allowance, alone: bool) -> Outcome {
        let mut needs = alone.then_some(0);
        loop {
            if let Some(bytes) = needs {
                allowance.start_over(bytes).await?;
            }
            if allowance.flow.was_unblocked() {
                return Err(Failure::Unblocked);
            } else if self.is_useless(&allowance.flow) {
                return Ok(Value::Null);
            }
            match self.attempt(client, allowance).await {
                // A reply that outgrows its room again gets twice as much, so that attempts are few.
                Err(Failure::NoRoom { bytes }) => {
                    needs = Some(bytes.max(2 * needs.unwrap_or(0)).min(allowance.largest()));
                }
                outcome => {
                    allowance.shrink();
                    return outcome;
                }
            }
        }
    }

    /// Never fails with [`Failure::NoRoom`] once it has written.
    async fn attempt(&self, client: &Client, allowance: &Allowance) -> Outcome {
        let executor = &allowance.flow.executor;
        match self {
            Job::Key(single, bytes) => {
                let Single { key, operation, spoken } = single;
                let purpose = match executor.held.purpose(spoken.table, key, operation) {
                    Some(purpose) => purpose,
                    None => match on_slots(single, *bytes, client, allowance).await {
                        Err(failure) => executor.held.learn(spoken.table, key, failure)?,
                        reply => return reply,
                    },
                };
                // Boxed, so that their size is not added to every command's.
                Box::pin(by_steward(single, purpose, client, allowance)).await
            }
            Job::Blocking(command) => Box::pin(command.run(client, allowance)).await,
            Job::Unit(unit) => {
                let replies = Box::pin(unit.run(allowance, false)).await?;
                Box::pin(publish_for(unit.members.iter().find_map(Member::script), allowance))
                    .await;
                Ok(Combine::Only.of(replies.unwrap_or_default()))
            }
            Job::Keyless(command) => Box::pin(command.run(allowance)).await,
            Job::Subscription(change) => Box::pin(change.run(allowance)).await,
            Job::Publish(message) => {
                Box::pin(Published::new(executor, message.clone()).receivers()).await
            }
            Job::Watch(watches) => Ok(Box::pin(watch::read(watches)).await.map(|()| Value::OK)?),
            Job::Exec(transaction) => Box::pin(transaction.run(allowance)).await,
        }
    }
}

/// As one read, one put or one atomic update.
async fn on_slots(
    single: &Single,
    bytes: usize,
    client: &Client,
    allowance: &Allowance,
) -> Outcome {
    let (Single { key, operation, .. }, executor) = (single, &allowance.flow.executor);
    let transfers = &executor.memory.transfers;
    if !operation.writes() {
        let read = transfers.read(client, key, operation.needs_value(), |it| allowance.reserve(it));
        let (mut draft, _room) = read.await?;
        let reply = transfers.apply(operation, &mut draft).await;
        executor.counters.note_reads(&draft, (reply != Err(commands::Error::NeedsPages)).into());
        let reply = reply?;
        allowance.hold(reply.bytes() - size_of::<Value>()).map(|()| reply)
    } else if let Some(put) = operation.as_put() {
        transfers.put(client, key, put).await.map(|()| Value::OK)
    } else {
        let steps = vec![Step::Operation(operation.clone())];
        let update = async {
            Work::new(client.clone(), key.clone(), steps, bytes, 1).run(None, true, allowance).await
        };
        Ok(Combine::Only.of(Box::pin(update).await?.unwrap_or_default()))
    }
}

async fn by_steward(
    single: &Single,
    purpose: Purpose,
    client: &Client,
    allowance: &Allowance,
) -> Outcome {
    let program = Program::of(vec![single.spoken.clone()], allowance.largest());
    program.run(client, &allowance.flow.executor, purpose).await?.only_reply(allowance, false)
}
