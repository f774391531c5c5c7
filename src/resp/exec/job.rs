//! A command that has to wait for the store or for a script.

use std::rc::Rc;

use bytes::Bytes;

use super::Outcome;
use super::batch::{self, Sealed};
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
        if let Job::Exec(transaction) = self { transaction.bytes } else { 0 }
    }

    /// Runs the job with the `client` of its session. If its reply finds no room, or it is to run
    /// `alone`, it waits until the `sequence` commands before it have been answered.
    pub async fn run(
        &self,
        client: &Client,
        allowance: &mut Allowance,
        sequence: u64,
        alone: bool,
    ) -> Value {
        if !alone {
            match self.attempt(client, allowance).await {
                Err(Failure::NoRoom) => {}
                outcome => return outcome.unwrap_or_else(Value::error),
            }
        }
        *allowance = Allowance::new(allowance.flow.clone(), true);
        allowance.flow.turn(sequence).await;
        self.attempt(client, allowance).await.unwrap_or_else(Value::error)
    }

    /// Never fails with [`Failure::NoRoom`] once it has written.
    async fn attempt(&self, client: &Client, allowance: &Allowance) -> Outcome {
        match self {
            Job::Read(KeyCommand { key, operation }) => {
                let mut draft = client.read(key, matches!(operation, Operation::Read(_))).await?;
                let reply = operation.apply(&mut draft)?;
                allowance.hold(reply.bytes() - size_of::<Value>()).map(|()| reply)
            }
            Job::Put(key, put) => Ok(batch::put(client, key, put).await.map(|()| Value::OK)?),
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
