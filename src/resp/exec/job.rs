//! A command that has to wait for the store or for a script.

use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;

use super::Outcome;
use super::batch::Sealed;
use super::failure::Failure;
use super::flow::Allowance;
use super::part::Keyless;
use super::transaction::Transaction;
use super::watch::Watch;
use super::work::{Step, Work};
use crate::client::Client;
use crate::resp::commands::{Combine, Operation};
use crate::resp::wire::Value;

pub enum Job {
    /// One operation on one key, and the size of its words.
    Key(Bytes, Arc<Operation>, usize),
    Keys(Sealed, Combine),
    Keyless(Box<Keyless>),
    Watch(Rc<Watch>),
    Exec(Box<Transaction>),
}

impl Job {
    /// The keys that it uses; `None` if it may concern any.
    pub fn keys(&self) -> Option<impl Iterator<Item = &Bytes> + Clone> {
        let (one, batch) = match self {
            Job::Key(key, ..) => (Some(key), None),
            Job::Watch(watch) => (Some(&watch.key), None),
            Job::Keys(batch, _) => (None, Some(batch)),
            Job::Keyless(command) if matches!(**command, Keyless::Script(_)) => (None, None),
            Job::Keyless(_) | Job::Exec(_) => return None,
        };
        Some(one.into_iter().chain(batch.into_iter().flat_map(Sealed::keys)))
    }

    /// Its key and its operation, if it is one that can be part of a [`Run`](super::Run).
    pub fn on_one_key(&self) -> Option<(&Bytes, &Arc<Operation>)> {
        match self {
            Job::Key(key, operation, _) if !matches!(**operation, Operation::Bulky(_)) => {
                Some((key, operation))
            }
            _ => None,
        }
    }

    pub fn is_plain_read(&self) -> bool {
        matches!(self, Job::Key(_, operation, _) if !operation.writes())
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
        let transfers = &allowance.flow.executor.memory.transfers;
        match self {
            Job::Key(key, operation, _) if !operation.writes() => {
                let wants_value = operation.needs_value();
                let read =
                    transfers.read(client, key, wants_value, |bytes| allowance.reserve(bytes));
                let (mut draft, _room) = read.await?;
                let reply = transfers.apply(operation, &mut draft).await?;
                allowance.hold(reply.bytes() - size_of::<Value>()).map(|()| reply)
            }
            Job::Key(key, operation, _) if let Some(put) = operation.as_put() => {
                transfers.put(client, key, put).await.map(|()| Value::OK)
            }
            Job::Key(key, operation, bytes) => {
                let steps = Arc::new(vec![Step::Operation(operation.clone())]);
                let work = Work {
                    client: client.clone(),
                    key: key.clone(),
                    steps,
                    bytes: *bytes,
                    keys_in_batch: 1,
                };
                Ok(Combine::Only
                    .of(Box::pin(work.run(None, true, allowance)).await?.unwrap_or_default()))
            }
            // Boxed, so that their size is not added to every command's.
            Job::Keys(batch, combine) => {
                Ok(combine.of(Box::pin(batch.run(allowance, false)).await?))
            }
            Job::Keyless(command) => Box::pin(command.run(allowance)).await,
            Job::Watch(watch) => Ok(Box::pin(watch.read()).await.map(|()| Value::OK)?),
            Job::Exec(transaction) => Box::pin(transaction.run(allowance)).await,
        }
    }
}
