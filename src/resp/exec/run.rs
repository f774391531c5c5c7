//! Pipelined commands on one key, done by one read, one put or one atomic update.
//!
//! Each command keeps its place in its pipeline. The first to have its turn does the work of all, and
//! the others take their replies. If that cannot be done, nothing has happened, and each runs by itself.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;

use super::failure::Failure;
use super::flow::Allowance;
use super::sizes::{Expected, LARGE_BYTES};
use super::transfers::Transfers;
use crate::client::Client;
use crate::protocol::call::Error;
use crate::protocol::{Draft, Key, Kind, Table};
use crate::resp::commands::{Operation, Put};
use crate::resp::wire::Value;

/// The replies may take this much on average, which is counted for each command in any case.
const REPLY_BYTES: usize = 2 << 10;
/// An update takes so many rounds. Fewer plain reads and puts are quicker one by one.
const UPDATE_ROUNDS: usize = 3;

pub struct Run {
    table: u8,
    /// The key and the operations, until the first has had its turn.
    waiting: RefCell<Option<(Bytes, Vec<Arc<Operation>>)>>,
    replies: RefCell<VecDeque<Option<Value>>>,
}

impl Run {
    pub fn new(table: u8, key: &Bytes, first: &Arc<Operation>) -> Run {
        Run {
            table,
            waiting: Some((key.clone(), vec![first.clone()])).into(),
            replies: RefCell::default(),
        }
    }

    /// Adds a command, unless it is on another key or comes too late.
    pub fn join(&self, table: u8, key: &Bytes, operation: &Arc<Operation>) -> bool {
        let mut waiting = self.waiting.borrow_mut();
        let open = waiting.as_mut().filter(|(own, _)| (self.table, own as &Bytes) == (table, key));
        open.map(|(_, operations)| operations.push(operation.clone())).is_some()
    }

    /// The next command's reply, if the run has one. Its commands must ask in their order.
    pub async fn reply(&self, client: &Client, allowance: &Allowance) -> Option<Value> {
        if let Some((key, operations)) =
            self.waiting.take().filter(|(_, operations)| operations.len() > 1)
        {
            let transfers = &allowance.flow.executor.memory.transfers;
            let writes: Vec<_> = operations.iter().map(|operation| operation.writes()).collect();
            self.replies.replace(
                match Box::pin(together(operations, &key, client, transfers)).await {
                    Ok(replies) => replies.into_iter().flatten().map(Some).collect(),
                    Err(Failure::Store(Error::Invalid(_))) => VecDeque::new(),
                    Err(failure) => errors(&writes, &failure),
                },
            );
        }
        let reply = self.replies.borrow_mut().pop_front()??;
        allowance.charge(reply.bytes() - size_of::<Value>());
        Some(reply)
    }
}

/// The replies of a run that has failed, given which of its commands write. The outcome of a read is
/// never unknown: one after all writes tries by itself, and an earlier one could now see later writes.
fn errors(writes: &[bool], failure: &Failure) -> VecDeque<Option<Value>> {
    let unread = || {
        Failure::Store(Error::Unavailable(
            "it was sent with writes of its key whose outcome is unknown".into(),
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
    transfers: &Transfers,
) -> Result<Option<Vec<Value>>, Failure> {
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
        return Ok(apply(&operations, found.0).map(|(_, replies)| replies));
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
        let (found, applied) = (before.value_bytes, apply(&operations, before.clone()));
        let (after, replies) =
            applied.map_or((before, None), |(after, replies)| (after, Some(replies)));
        std::future::ready(Ok((after, (found, replies))))
    };
    let outcome = client.transact(key, bytes, update).await;
    sizes.note_update(client.table(), key, outcome.as_ref().ok().map(|(found, _)| *found));
    Ok(outcome?.1)
}

/// The key after all operations, and their replies; `None` if the value or those come to be large.
fn apply(operations: &[Arc<Operation>], mut draft: Draft) -> Option<(Draft, Vec<Value>)> {
    let (mut replies, mut room) =
        (Vec::with_capacity(operations.len()), REPLY_BYTES * operations.len());
    for operation in operations {
        let value_bytes = Some(draft.value_bytes).filter(|&bytes| bytes <= LARGE_BYTES)?;
        let reply = operation
            .apply(&mut draft)
            .map_or_else(Value::error, |reply| reply.cut_from(value_bytes));
        room = room.checked_sub(reply.bytes())?;
        replies.push(reply);
    }
    (draft.value_bytes <= LARGE_BYTES).then_some((draft, replies))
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
