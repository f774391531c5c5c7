//! Runs a command, or the commands of a transaction, key by key.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, Stream, StreamExt, TryStreamExt};

use super::failure::Failure;
use super::flow::Allowance;
use super::watch::Watch;
use super::work::{Replies, Step, Work};
use crate::client::Client;
use crate::resp::wire::Value;

/// How many keys of one command are worked on at once.
const CONCURRENT_KEYS: usize = 128;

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
            (Work { client, key, steps: Arc::new(steps), bytes, keys_in_batch }, places)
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
    pub fn keys(&self) -> impl Iterator<Item = &Bytes> + Clone {
        self.keys.iter().map(|(work, _)| &work.key)
    }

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
            let now = watch.client.read(&watch.key, false).await?;
            return Ok(seen.is_unchanged(&now).then(Vec::new));
        };
        work.run(Some(seen), true, allowance).await
    }
}

/// Does `work` for several items at once, and yields the results as they come.
fn concurrently<I: IntoIterator, F: Future>(
    items: I,
    work: impl FnMut(I::Item) -> F,
) -> impl Stream<Item = F::Output> {
    stream::iter(items).map(work).buffer_unordered(CONCURRENT_KEYS)
}

/// Runs writes, and counts them. After an error it starts no more, but lets the running ones end,
/// so that its own error is true and the next command on those keys comes after them.
pub async fn write_each<I: IntoIterator, F: Future<Output = Result<(), Failure>>>(
    items: I,
    write: impl FnMut(I::Item) -> F,
) -> Result<usize, Failure> {
    let failed = Cell::new(false);
    let mut results = concurrently(items.into_iter().take_while(|_| !failed.get()), write);
    let (mut may_have_applied, mut first_failure) = (0, None);
    while let Some(result) = results.next().await {
        may_have_applied += usize::from(result.as_ref().err().is_none_or(Failure::is_in_doubt));
        if let Err(failure) = result {
            failed.set(true);
            first_failure.get_or_insert(failure);
        }
    }
    match first_failure {
        None => Ok(may_have_applied),
        Some(failure) if may_have_applied == usize::from(failure.is_in_doubt()) => Err(failure),
        Some(failure) => Err(Failure::Partial(Box::new(failure))),
    }
}
