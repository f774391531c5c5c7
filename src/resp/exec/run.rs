//! Pipelined commands that wait together, done at once and in their order.
//!
//! On one key that takes one read, one put or one atomic update. On several, reads are checked by a second
//! look, and writes go to the steward.
//!
//! Each command keeps its place in its pipeline. The first to have its turn does the work of all, and
//! the others take their replies. If that cannot be done, nothing has happened, and each runs by itself.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::try_join_all;

use super::executor::Executor;
use super::failure::Failure;
use super::flow::Allowance;
use super::program::{Program, Spoken};
use super::sizes::{Expected, LARGE_BYTES};
use crate::client::Client;
use crate::protocol::call::Error;
use crate::protocol::planted::Bug;
use crate::protocol::steward::Purpose;
use crate::protocol::{Draft, Key, Kind, Seen, Table};
use crate::resp::commands::{self, Operation, Put};
use crate::resp::wire::Value;
use crate::types::Place;

/// The replies may take this much on average, which is counted for each command in any case.
const REPLY_BYTES: usize = 2 << 10;
/// Those from the steward may take this much more in all.
const MORE_REPLY_BYTES: usize = 1 << 20;
/// An update takes so many rounds, and a transaction about as long. Fewer plain reads and puts are
/// quicker one by one.
const UPDATE_ROUNDS: usize = 3;
/// After so many failures in a row the rest of a run is refused at once, since each may take a time-out.
const MAX_FAILURES: usize = 2;

/// One operation on one key.
#[derive(Clone)]
pub struct Single {
    pub key: Bytes,
    pub operation: Arc<Operation>,
    pub spoken: Spoken,
}

pub struct Run {
    /// The commands, until the first has had its turn.
    waiting: RefCell<Vec<Single>>,
    replies: RefCell<VecDeque<Option<Value>>>,
    /// How many of the commands that have run by themselves were unavailable, since the last that was not.
    failures: Cell<usize>,
}

impl Single {
    fn place(&self) -> (Table, &Bytes) {
        (self.spoken.table, &self.key)
    }
}

impl Run {
    pub fn new(first: &Single) -> Run {
        Run {
            waiting: vec![first.clone()].into(),
            replies: RefCell::default(),
            failures: Cell::new(0),
        }
    }

    /// Adds a command, unless it comes too late, or is on another key and the run is to stay `on_one_key`.
    pub fn join(&self, single: &Single, on_one_key: bool) -> bool {
        let mut waiting = self.waiting.borrow_mut();
        let joins =
            waiting.first().is_some_and(|first| !on_one_key || first.place() == single.place());
        waiting.extend(joins.then(|| single.clone()));
        joins
    }

    /// The next command's reply, if the run has one. Its commands must ask in their order.
    pub async fn reply(&self, client: &Client, allowance: &Allowance) -> Option<Value> {
        let singles = self.waiting.take();
        if singles.len() > 1 && !allowance.flow.was_unblocked() {
            self.replies.replace(Box::pin(replies_of(&singles, client, allowance)).await);
        }
        let Some(reply) = self.replies.borrow_mut().pop_front().flatten() else {
            let why = || Error::Unavailable("the commands before it have just failed".into());
            return (self.failures.get() >= MAX_FAILURES)
                .then(|| Value::error(Failure::Store(why())));
        };
        allowance.charge(reply.bytes() - size_of::<Value>());
        Some(reply)
    }

    /// Notes how a command has ended that had to run by itself.
    pub fn note(&self, outcome: &Result<Value, Failure>) {
        let has_failed =
            matches!(outcome, Err(Failure::Store(Error::Unavailable(_) | Error::Unknown { .. })));
        self.failures.update(|failures| if has_failed { failures + 1 } else { 0 });
    }
}

/// The replies of the first of `singles`. The others are to run by themselves.
async fn replies_of(
    singles: &[Single],
    client: &Client,
    allowance: &Allowance,
) -> VecDeque<Option<Value>> {
    let executor = &allowance.flow.executor;
    let writes: Vec<_> = singles.iter().map(|single| single.operation.writes()).collect();
    let is_plain =
        |single: &Single| !single.operation.writes() || single.operation.as_put().is_some();
    let is_on_one_key = singles.iter().all(|single| single.place() == singles[0].place());
    let replies = if is_on_one_key {
        on_one_key(singles, client, executor).await
    } else if singles.len() <= UPDATE_ROUNDS && singles.iter().all(is_plain) {
        Ok(None)
    } else if !writes.contains(&true) {
        return read_in_order(singles, client, allowance).await;
    } else {
        by_steward(singles, client, executor, Purpose::TRANSACTION).await
    };
    match replies {
        Ok(replies) => replies.into_iter().flatten().map(Some).collect(),
        Err(Failure::Store(Error::Invalid(_)) | Failure::TransactionTooLarge { .. }) => {
            VecDeque::new()
        }
        // Only one of the keys may be away, or only the steward.
        Err(Failure::Store(Error::Unavailable(_))) if !is_on_one_key => VecDeque::new(),
        Err(failure) => errors(&writes, &failure),
    }
}

async fn on_one_key(
    singles: &[Single],
    client: &Client,
    executor: &Executor,
) -> Result<Option<Vec<Value>>, Failure> {
    let (table, key) = singles[0].place();
    let purpose =
        match singles.iter().find_map(|it| executor.held.purpose(table, key, &it.operation)) {
            Some(purpose) => purpose,
            None => {
                let operations = singles.iter().map(|single| single.operation.clone()).collect();
                match together(operations, key, client, executor).await {
                    Err(failure) => executor.held.learn(table, key, failure)?,
                    replies => return replies,
                }
            }
        };
    by_steward(singles, client, executor, purpose).await
}

async fn by_steward(
    singles: &[Single],
    client: &Client,
    executor: &Executor,
    purpose: Purpose,
) -> Result<Option<Vec<Value>>, Failure> {
    let is_large = |single: &Single| {
        single.operation.as_put().is_some_and(|put| put.value.len() > LARGE_BYTES)
    };
    if singles.iter().any(is_large) || !executor.has_steward().await? {
        return Ok(None);
    }
    let commands = singles.iter().map(|single| single.spoken.clone()).collect();
    let program = Program::of(commands, REPLY_BYTES * singles.len() + MORE_REPLY_BYTES);
    Ok(program.run(client, executor, purpose).await?.replies)
}

/// Reads all keys at once, and then their versions. Up to the first key that has changed, the values
/// were all there between the two rounds; the others are read again.
async fn read_in_order(
    mut singles: &[Single],
    client: &Client,
    allowance: &Allowance,
) -> VecDeque<Option<Value>> {
    let (executor, mut replies, mut bytes) = (&allowance.flow.executor, VecDeque::new(), 0);
    let read = async |single: &Single| {
        let (client, wants_value) =
            (client.in_table(single.spoken.table), single.operation.needs_value());
        let found = executor
            .memory
            .transfers
            .read(&client, &single.key, wants_value, |_| Err(Failure::OutOfRoom));
        found.await.and_then(|(found, room)| room.map_or(Ok(found), |_| Err(Failure::OutOfRoom)))
    };
    let has_lasted = async |(single, found): (&Single, &Draft)| {
        let now = client.in_table(single.spoken.table).read(&single.key, false).await?;
        Ok::<_, Failure>(
            Seen::of(found).has_lasted(found.floors, &now)
                || Bug::SnapshotIsNotChecked.is_planted(),
        )
    };
    while singles.len() > UPDATE_ROUNDS {
        let rounds = async {
            let found = try_join_all(singles.iter().map(read)).await?;
            // The first comes before the others in any case.
            let lasted = try_join_all(singles.iter().zip(&found).skip(1).map(has_lasted)).await?;
            Ok((1 + lasted.iter().take_while(|&&has_lasted| has_lasted).count(), found))
        };
        let Ok::<_, Failure>((count, found)) = rounds.await else { break };
        bytes += found[..count]
            .iter()
            .map(|found| found.value_bytes.saturating_sub(REPLY_BYTES))
            .sum::<usize>();
        if allowance.reserve(bytes).is_err() {
            break;
        }
        for (single, mut found) in singles.iter().zip(found).take(count) {
            let reply = match single.operation.apply(&mut Place::alone(&mut found)) {
                // It runs by itself, and so must all that come after it.
                Err(commands::Error::NeedsPages) => return replies,
                reply => reply.map(|reply| reply.cut_from(found.value_bytes)),
            };
            executor.counters.note_reads(&found, 1);
            replies.push_back(Some(reply.unwrap_or_else(Value::error)));
        }
        singles = &singles[count..];
    }
    replies
}

/// The replies of a run that has failed, given which of its commands write. The outcome of a read is
/// never unknown: one after all writes tries by itself, and an earlier one could now see later writes.
fn errors(writes: &[bool], failure: &Failure) -> VecDeque<Option<Value>> {
    let unread = || {
        Failure::Store(Error::Unavailable(
            "it was sent with writes whose outcome is unknown".into(),
        ))
    };
    let error = |(place, &is_write): (usize, &bool)| match is_write || !failure.is_in_doubt() {
        true => Some(Value::error(failure)),
        false => writes[place..].contains(&true).then(|| Value::error(unread())),
    };
    writes.iter().enumerate().map(error).collect()
}

/// A reply for each operation; `None` if they are better off one by one.
async fn together(
    operations: Vec<Arc<Operation>>,
    key: &Bytes,
    client: &Client,
    executor: &Executor,
) -> Result<Option<Vec<Value>>, Failure> {
    let transfers = &executor.memory.transfers;
    let puts: Vec<&Put> = operations.iter().filter_map(|operation| operation.as_put()).collect();
    let writes = operations.iter().filter(|operation| operation.writes()).count();
    if transfers.sizes.expected(client.table(), key) != Expected::Small {
        return Ok(None);
    } else if writes == 0 {
        let wants_value = operations.iter().any(|operation| operation.needs_value());
        let found =
            match transfers.read(client, key, wants_value, |_| Err(Failure::OutOfRoom)).await {
                Err(Failure::OutOfRoom) => return Ok(None),
                found => found?,
            };
        let applied = apply(&operations, found.0)?;
        applied.iter().for_each(|(found, _)| executor.counters.note_reads(found, operations.len()));
        return Ok(applied.map(|(_, replies)| replies));
    }
    if !puts.is_empty() {
        // A put that is overwritten at once must still be refused if it is too large.
        let (limits, key) = (
            client.facts().await?.limits,
            Key::new(Table::default(), key.clone()).map_err(Error::from)?,
        );
        let is_small = |put: &&Put| {
            put.value.len() <= LARGE_BYTES && limits.check(&key, Kind::String, &put.value).is_ok()
        };
        if !puts.iter().all(is_small) {
            return Ok(None);
        }
    }
    if let Some(last) = puts.last().filter(|_| puts.len() == operations.len()) {
        return transfers.put(client, key, last).await.map(|()| Some(vec![Value::OK; puts.len()]));
    } else if puts.len() == writes && operations.len() <= UPDATE_ROUNDS {
        return Ok(None);
    }
    let sizes = &transfers.sizes;
    let expected = sizes.expected_by_update(client.table(), key);
    if transfers.large_size(client, key, expected).await? > 0 {
        return Ok(None);
    }
    let bytes = puts.iter().map(|put| put.value.len()).sum();
    let update = move |before: Draft| {
        let found = before.value_bytes;
        let (after, replies) = match apply(&operations, before.clone()) {
            Ok(Some((after, replies))) => (after, Ok(Some(replies))),
            not_applied => (before, not_applied.map(|_| None)),
        };
        std::future::ready(Ok((after, (found, replies))))
    };
    let outcome = client.transact_or_yield(key, bytes, true, update).await;
    let found = outcome.as_ref().ok().map(|done| done.as_ref().map_or(0, |(found, _)| *found));
    sizes.note_update(client.table(), key, found);
    Ok(outcome?.ok_or(Failure::Held)?.1?)
}

/// The key after all operations, and their replies; `None` if the value or those come to be large.
fn apply(
    operations: &[Arc<Operation>],
    mut draft: Draft,
) -> Result<Option<(Draft, Vec<Value>)>, commands::Error> {
    let (mut replies, mut bytes) = (Vec::with_capacity(operations.len()), 0);
    for operation in operations {
        let value_bytes = draft.value_bytes;
        if value_bytes > LARGE_BYTES || bytes > REPLY_BYTES * operations.len() {
            return Ok(None);
        }
        let reply = match operation.apply(&mut Place::alone(&mut draft)) {
            Err(error @ commands::Error::NeedsPages) => return Err(error),
            reply => reply.map_or_else(Value::error, |reply| reply.cut_from(value_bytes)),
        };
        bytes += reply.bytes();
        replies.push(reply);
    }
    let is_small = draft.value_bytes <= LARGE_BYTES && bytes <= REPLY_BYTES * operations.len();
    Ok(is_small.then_some((draft, replies)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::CallId;
    use crate::protocol::call::Cookie;

    #[test]
    fn a_read_before_a_write_of_unknown_outcome_is_not_run_after_it() {
        let unknown = Error::Unknown { reason: "a time-out".into(), cookie: Cookie(CallId(1, 2)) };
        let first_word = |reply| match reply {
            Some(Value::Error(text)) => text.split(' ').next().unwrap().to_owned(),
            other => format!("{other:?}"),
        };
        let replies = errors(&[false, true, false], &Failure::Store(unknown));
        assert_eq!(
            replies.into_iter().map(first_word).collect::<Vec<_>>(),
            ["UNAVAILABLE", "UNKNOWN", "None"]
        );
    }
}
