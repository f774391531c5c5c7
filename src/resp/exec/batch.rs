//! Runs commands key by key: all that concern one key as one read, one put or one atomic update.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use futures_util::stream::{self, Stream, StreamExt, TryStreamExt};

use super::failure::Failure;
use super::flow::Allowance;
use super::planted::Bug;
use super::watch::{Seen, Watch};
use crate::client::{Client, PutOptions};
use crate::protocol::Draft;
use crate::protocol::call::Error;
use crate::resp::commands::{Operation, Put};
use crate::resp::lua::Invocation;
use crate::resp::wire::Value;
use crate::types::expiry::Expiry;

/// How many keys of one command are worked on at once.
const CONCURRENT_KEYS: usize = 128;

/// One command's work on one key.
pub enum Step {
    Operation(Operation),
    Script(Arc<Invocation>),
}

impl Step {
    fn writes(&self) -> bool {
        match self {
            Step::Operation(operation) => operation.writes(),
            Step::Script(script) => !script.is_read_only,
        }
    }

    fn as_put(&self) -> Option<&Put> {
        if let Step::Operation(Operation::Put(put)) = self { Some(put) } else { None }
    }
}

/// The steps on one key.
struct Work {
    client: Client,
    key: Bytes,
    /// Shared with the function of an atomic update, which runs on the Dlib's thread.
    steps: Arc<Vec<Step>>,
    /// The place of each step among all of the batch.
    places: Vec<usize>,
    /// The size of the steps' arguments.
    bytes: usize,
}

/// A reply for each step; `None` if the watched key had changed.
type Replies = Result<Option<Vec<Value>>, Failure>;

impl Work {
    fn writes(&self) -> bool {
        self.steps.iter().any(Step::writes)
    }

    /// The replies may take up to `max_bytes`.
    async fn run(&self, watched: Option<Seen>, max_bytes: usize, allowance: &Allowance) -> Replies {
        let Work { client, key, steps, bytes, .. } = self;
        if watched.is_none()
            && steps.iter().all(|step| step.as_put().is_some())
            && let Some(last) = steps.last().and_then(Step::as_put)
        {
            put(client, key, last).await?;
            return Ok(Some(vec![Value::OK; steps.len()]));
        }
        let wants_value =
            !steps.iter().all(|step| matches!(step, Step::Operation(Operation::Head(_))));
        let (steps, max_output) = (steps.clone(), allowance.flow.executor.limits.max_output);
        let function = move |before: Draft| {
            let steps = steps.clone();
            async move {
                if watched.is_some_and(|seen| !seen.is_unchanged(&before)) {
                    return Ok((before, Ok(None)));
                }
                Ok(match apply(&steps, before.clone(), max_bytes).await {
                    Some((after, replies)) => (after, Ok(Some(replies))),
                    None => (before, Err(Failure::ReplyTooLarge(max_output))),
                })
            }
        };
        if !self.writes() {
            function(client.read(key, wants_value).await?).await?.1
        } else if Bug::UpdateInTwoCalls.is_planted() {
            let (after, replies) = function(client.read(key, true).await?).await?;
            let overwrite = move |mut draft: Draft| {
                draft.set(after.entry().cloned());
                std::future::ready(Ok((draft, ())))
            };
            client.transact(key, *bytes, overwrite).await?;
            replies
        } else {
            client.transact(key, *bytes, function).await?
        }
    }
}

/// The draft as the steps leave it, and their replies; `None` if those take over `max_bytes`.
async fn apply(steps: &[Step], mut draft: Draft, max_bytes: usize) -> Option<(Draft, Vec<Value>)> {
    let (mut replies, mut room) = (Vec::with_capacity(steps.len()), max_bytes);
    for step in steps {
        let reply = match step {
            Step::Operation(operation) => operation.apply(&mut draft).unwrap_or_else(Value::error),
            Step::Script(script) => script.run(&mut draft).await.unwrap_or_else(Value::error),
        };
        room = room.checked_sub(reply.bytes())?;
        replies.push(reply);
        tokio::task::coop::consume_budget().await;
    }
    Some((draft, replies))
}

pub fn put<'a>(
    client: &'a Client,
    key: &'a Bytes,
    Put { value, expiry }: &Put,
) -> impl Future<Output = Result<(), Error>> + use<'a> {
    let span = |ms: i64| Duration::from_millis(ms.unsigned_abs());
    let options = match *expiry {
        None => PutOptions::new(),
        Some(Expiry::After(ms)) => PutOptions::new().expire_after(span(ms)),
        Some(Expiry::AtUnix(ms)) => PutOptions::new().expire_at(UNIX_EPOCH + span(ms)),
    };
    client.put_with(key, value.clone(), options)
}

/// Gathers steps by their table and key.
#[derive(Default)]
pub struct Batch {
    keys: BTreeMap<(u8, Bytes), (Client, Vec<Step>, Vec<usize>, usize)>,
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
        let work = |((_, key), (client, steps, places, bytes))| Work {
            client,
            key,
            steps: Arc::new(steps),
            places,
            bytes,
        };
        Sealed { keys: self.keys.into_iter().map(work).collect(), steps: self.steps }
    }
}

/// A batch that is ready to run.
pub struct Sealed {
    keys: Vec<Work>,
    steps: usize,
}

impl Sealed {
    pub fn keys(&self) -> impl Iterator<Item = &Bytes> + Clone {
        self.keys.iter().map(|work| &work.key)
    }

    pub fn writes(&self) -> bool {
        self.keys.iter().any(Work::writes)
    }

    /// A reply for each step, in the order in which they were added. If the batch writes, or its
    /// command `has_written` already, it must not run again, so its replies are never refused room.
    pub async fn run(
        &self,
        allowance: &Allowance,
        has_written: bool,
    ) -> Result<Vec<Value>, Failure> {
        let max_bytes = allowance.flow.executor.limits.max_output.0;
        let (replies, held) = (RefCell::new(vec![Value::Null; self.steps]), Cell::new(0));
        let run = async |work: &Work| {
            let own = work.run(None, max_bytes.saturating_sub(held.get()), allowance).await?;
            let mut bytes = 0;
            for (&place, reply) in work.places.iter().zip(own.into_iter().flatten()) {
                bytes += reply.bytes();
                replies.borrow_mut()[place] = reply;
            }
            held.update(|held| held + bytes);
            Ok::<_, Failure>(bytes)
        };
        if has_written || self.writes() {
            write_each(&self.keys, async |work| {
                run(work).await.map(|bytes| allowance.charge(bytes))
            })
            .await?;
        } else {
            let mut reads = concurrently(&self.keys, run);
            while let Some(bytes) = reads.try_next().await? {
                allowance.hold(bytes)?;
            }
        }
        Ok(replies.into_inner())
    }

    /// The same for a batch that has no key but the watched one; `None` if that has changed.
    pub async fn run_watched(&self, watch: &Watch, allowance: &Allowance) -> Replies {
        let Some(seen) = watch.seen.get() else { return Ok(None) };
        let Some(work) = self.keys.first() else {
            let now = watch.client.read(&watch.key, false).await?;
            return Ok(seen.is_unchanged(&now).then(Vec::new));
        };
        let max_bytes = allowance.flow.executor.limits.max_output.0;
        let replies = work.run(Some(seen), max_bytes, allowance).await?;
        allowance.charge(replies.iter().flatten().map(Value::bytes).sum());
        Ok(replies)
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
