//! A command that has to wait for the store or for a script.

use std::rc::Rc;

use bytes::Bytes;

use super::Outcome;
use super::batch::Sealed;
use super::failure::Failure;
use super::flow::Allowance;
use super::part::Keyless;
use super::transaction::Transaction;
use super::watch::Watch;
use crate::client::Client;
use crate::resp::commands::{Combine, KeyCommand, Operation, Put};
use crate::resp::wire::Value;

pub enum Job {
    Read(KeyCommand),
    Put(Bytes, Put),
    Keys(Sealed, Combine),
    Keyless(Box<Keyless>),
    Watch(Rc<Watch>),
    Exec(Box<Transaction>),
}

impl Job {
    /// The keys that it uses; `None` if it may concern any.
    pub fn keys(&self) -> Option<impl Iterator<Item = &Bytes> + Clone> {
        let (one, batch) = match self {
            Job::Read(KeyCommand { key, .. }) | Job::Put(key, _) => (Some(key), None),
            Job::Watch(watch) => (Some(&watch.key), None),
            Job::Keys(batch, _) => (None, Some(batch)),
            Job::Keyless(command) if matches!(**command, Keyless::Script(_)) => (None, None),
            Job::Keyless(_) | Job::Exec(_) => return None,
        };
        Some(one.into_iter().chain(batch.into_iter().flat_map(Sealed::keys)))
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
            Job::Read(KeyCommand { key, operation }) => {
                let wants_value = !matches!(operation, Operation::Head(_));
                let read =
                    transfers.read(client, key, wants_value, |bytes| allowance.reserve(bytes));
                let (mut draft, _room) = read.await?;
                let reply = transfers.apply(operation, &mut draft).await?;
                allowance.hold(reply.bytes() - size_of::<Value>()).map(|()| reply)
            }
            Job::Put(key, put) => transfers.put(client, key, put).await.map(|()| Value::OK),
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
