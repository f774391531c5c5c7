//! Runs a command, or the commands of a transaction, key by key.

use std::cell::RefCell;
use std::collections::BTreeMap;

use bytes::Bytes;
use futures_util::stream::TryStreamExt;

use super::each::{concurrently, write_each};
use super::failure::Failure;
use super::flow::Allowance;
use super::watch::Watch;
use super::work::{Replies, Step, Work};
use crate::client::Client;
use crate::protocol::planted::Bug;
use crate::resp::wire::Value;

/// The place of each of one key's steps among all of the batch.
type Places = Vec<usize>;

/// One key's client, its steps and their places, and the size of their arguments.
type Gathered = (Client, Vec<Step>, Places, usize);

/// Gathers steps by their table and key.
#[derive(Default)]
pub struct Batch {
    keys: BTreeMap<(u8, Bytes), Gathered>,
    steps: usize,
}

impl Batch {
    /// Adds a step whose arguments take `bytes`.
    pub fn push(&mut self, client: &Client, key: Bytes, step: Step, bytes: usize) {
        let fresh = || (client.clone(), Vec::with_capacity(1), Vec::with_capacity(1), 0);
        let (_, steps, places, total) =
            self.keys.entry((client.table(), key)).or_insert_with(fresh);
        steps.push(step);
        places.push(self.steps);
        *total += bytes;
        self.steps += 1;
    }

    pub fn seal(self) -> Sealed {
        let keys_in_batch = self.keys.len();
        let work = |((_, key), (client, steps, places, bytes))| {
            (Work::new(client, key, steps, bytes, keys_in_batch), places)
        };
        Sealed { keys: self.keys.into_iter().map(work).collect(), steps: self.steps }
    }
}

/// A batch that is ready to run.
pub struct Sealed {
    keys: Vec<(Work, Places)>,
    steps: usize,
}

impl Sealed {
    /// A reply for each step, in the order in which they were added. If the batch writes, or its
    /// command `has_written` already, it cannot start over.
    pub async fn run(
        &self,
        allowance: &Allowance,
        has_written: bool,
    ) -> Result<Vec<Value>, Failure> {
        let is_final = has_written || self.keys.iter().any(|(work, _)| work.writes());
        let replies = RefCell::new(vec![Value::Null; self.steps]);
        let run = async |(work, places): &(Work, Places)| {
            let own = work.run(None, is_final, allowance).await?;
            for (&place, reply) in places.iter().zip(own.into_iter().flatten()) {
                replies.borrow_mut()[place] = reply;
            }
            Ok(())
        };
        if is_final {
            write_each(&self.keys, run).await?;
        } else {
            concurrently(&self.keys, run).try_collect::<()>().await?;
        }
        Ok(replies.into_inner())
    }

    /// The same for a batch that has no key but the watched one; `None` if that has changed.
    pub async fn run_watched(&self, watch: &Watch, allowance: &Allowance) -> Replies {
        let Some(seen) = watch.seen.get() else { return Ok(None) };
        let Some((work, _)) = self.keys.first() else {
            let now = watch.client.read(watch.key.name(), false).await?;
            return Ok(seen.is_unchanged(&now).then(Vec::new));
        };
        work.run(Some(seen), true, allowance).await
    }

    /// For a batch that has only read: whether every key is still as it was. All then were so at once.
    pub async fn is_unchanged(&self) -> Result<bool, Failure> {
        let check = async |(work, _): &(Work, Places)| {
            let now = work.client.read(&work.key, false).await?;
            let is_same =
                work.found.get().is_some_and(|(seen, floors)| seen.has_lasted(floors, &now));
            Ok::<_, Failure>(is_same || Bug::SnapshotIsNotChecked.is_planted())
        };
        concurrently(&self.keys, check).try_all(std::future::ready).await
    }
}
