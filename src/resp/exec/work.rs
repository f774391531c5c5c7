//! All that a command or a transaction does to one key, as one read, one put or one atomic update.

use std::cell::Cell;
use std::sync::Arc;

use bytes::Bytes;

use super::failure::Failure;
use super::flow::Allowance;
use super::memory::Memory;
use super::pool::{Claim, Priority};
use super::sizes::LARGE_BYTES;
use super::statistics::Counters;
use crate::client::Client;
use crate::protocol::call::Error;
use crate::protocol::gateway::Message;
use crate::protocol::planted::Bug;
use crate::protocol::workspace::Workspace;
use crate::protocol::{Draft, Key, Seen};
use crate::resp::commands::{self, Operation, Put};
use crate::resp::lua::{self, Invocation};
use crate::resp::wire::Value;

/// An update fetches its value and sends it back, so it counts for this many times the size.
const UPDATE_COPIES: usize = 2;
/// Replies up to this size are covered by what is counted for their command.
const SMALL_REPLY_BYTES: usize = 256;

/// One command's work on one key.
pub enum Step {
    Operation(Arc<Operation>),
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
        if let Step::Operation(operation) = self { operation.as_put() } else { None }
    }
}

/// The steps on one key.
pub struct Work {
    pub client: Client,
    pub key: Bytes,
    /// Shared with the function of an atomic update, which runs on the Dlib's thread.
    pub steps: Arc<Vec<Step>>,
    /// The size of the steps' arguments.
    pub bytes: usize,
    /// How many keys its batch has.
    pub keys_in_batch: usize,
    /// What a read has found, and by which floors.
    pub found: Cell<Option<(Seen, u64)>>,
}

/// A reply for each step; `None` if the watched key had changed.
pub type Replies = Result<Option<Vec<Value>>, Failure>;

impl Work {
    pub fn new(
        client: Client,
        key: Bytes,
        steps: Vec<Step>,
        bytes: usize,
        keys_in_batch: usize,
    ) -> Work {
        Work { client, key, steps: Arc::new(steps), bytes, keys_in_batch, found: Cell::new(None) }
    }

    pub fn writes(&self) -> bool {
        self.steps.iter().any(Step::writes)
    }

    /// Runs the steps, and adds their replies to `allowance`. If the command `is_final` it cannot
    /// start over, so this waits for room instead of failing with [`Failure::NoRoom`].
    pub async fn run(
        &self,
        watched: Option<Seen>,
        is_final: bool,
        allowance: &Allowance,
    ) -> Replies {
        let memory = &allowance.flow.executor.memory;
        if watched.is_none()
            && self.steps.iter().all(|step| step.as_put().is_some())
            && let Some(last) = self.steps.last().and_then(Step::as_put)
        {
            memory.transfers.put(&self.client, &self.key, last).await?;
            return Ok(Some(vec![Value::OK; self.steps.len()]));
        }
        let has_script = self.steps.iter().any(|step| matches!(step, Step::Script(_)));
        let key = has_script.then(|| self.client.key(&self.key)).transpose()?;
        let (mut value_bytes, mut reply_room) = (0, None::<Claim>);
        loop {
            let claimed = reply_room.as_ref().map_or(0, Claim::bytes);
            let attempt = Attempt {
                steps: self.steps.clone(),
                key: key.clone(),
                memory: memory.clone(),
                watched,
                max_bytes: allowance.largest().saturating_sub(allowance.used()),
                value_room: usize::MAX,
                reply_room: match is_final {
                    true => claimed.max(self.unasked_bytes(allowance)),
                    false => usize::MAX,
                },
                priority: if allowance.is_next() { Priority::InTurn } else { Priority::Spare },
                held: allowance.used() + claimed,
            };
            let verdict = match self.writes() {
                true => self.update(attempt, value_bytes).await?,
                false => self.read(attempt, &allowance.flow.executor.counters).await?,
            };
            match verdict {
                Verdict::Done { replies, bytes, messages, .. } if is_final => {
                    allowance.charge(bytes);
                    messages.into_iter().for_each(|(script, own)| *script.messages.lock() = own);
                    return Ok(Some(replies));
                }
                Verdict::Done { replies, bytes, .. } => {
                    return allowance.hold(bytes).map(|()| Some(replies));
                }
                Verdict::Changed => return Ok(None),
                Verdict::NeedsOtherKeys => return Err(Failure::NeedsSteward),
                Verdict::Stopped(error) => return Err(error.into()),
                Verdict::TooLarge => return Err(allowance.too_large()),
                Verdict::NeedsValueRoom(bytes) => value_bytes = bytes,
                Verdict::NeedsReplyRoom(bytes) => {
                    drop(reply_room.take());
                    allowance.turn().await;
                    if bytes > self.unasked_bytes(allowance) {
                        let room = memory.replies.clone().take(bytes, allowance.used()).await;
                        reply_room = Some(room.ok_or(Failure::OutOfRoom)?);
                    }
                }
            }
        }
    }

    /// How large the replies may be without room being claimed for them.
    fn unasked_bytes(&self, allowance: &Allowance) -> usize {
        let ration = if allowance.is_next() { allowance.flow.executor.memory.ration() } else { 0 };
        (ration.saturating_sub(allowance.used()) / self.keys_in_batch)
            .max(SMALL_REPLY_BYTES * self.steps.len())
    }

    async fn read(&self, attempt: Attempt, counters: &Counters) -> Result<Verdict, Failure> {
        let needs_value =
            |step: &Step| !matches!(step, Step::Operation(operation) if !operation.needs_value());
        let wants_value = self.steps.iter().any(needs_value);
        let read = attempt.memory.transfers.read(&self.client, &self.key, wants_value, |_| Ok(()));
        let (draft, _room) = read.await?;
        counters.note_reads(&draft, self.steps.len());
        self.found.set(Some((Seen::of(&draft), draft.floors)));
        Ok(attempt.run(draft).await?.1)
    }

    /// The value is known to come to at least `value_bytes`.
    async fn update(&self, mut attempt: Attempt, value_bytes: usize) -> Result<Verdict, Failure> {
        let (Work { client, key, bytes, .. }, memory) = (self, attempt.memory.clone());
        let sizes = &memory.transfers.sizes;
        let expected = sizes.expected_by_update(client.table(), key);
        let expected = value_bytes.max(memory.transfers.large_size(client, key, expected).await?);
        let _room =
            memory.transfers.admit_update(client.table(), key, UPDATE_COPIES * expected).await?;
        // A value that has grown a little since it was last seen is not worth another attempt.
        attempt.value_room = LARGE_BYTES.max(expected + expected / 4);
        if Bug::UpdateInTwoCalls.is_planted() {
            let (after, verdict) = attempt.run(client.read(key, true).await?).await?;
            let overwrite = move |mut draft: Draft| {
                draft.set(after.entry().cloned());
                std::future::ready(Ok((draft, ())))
            };
            return Ok(client.transact(key, *bytes, overwrite).await.map(|()| verdict)?);
        }
        let verdict = client
            .transact_or_yield(key, *bytes, true, move |draft| attempt.clone().run(draft))
            .await;
        let found = verdict.as_ref().ok().map(|verdict| match *verdict {
            Some(Verdict::Done { value_bytes, .. } | Verdict::NeedsValueRoom(value_bytes)) => {
                value_bytes
            }
            _ => expected,
        });
        sizes.note_update(client.table(), key, found);
        verdict?.ok_or(Failure::Held)
    }
}

/// The steps, with the memory that they may take.
#[derive(Clone)]
struct Attempt {
    steps: Arc<Vec<Step>>,
    /// The key, if a step is a script.
    key: Option<Key>,
    memory: Arc<Memory>,
    watched: Option<Seen>,
    /// Replies of more are an error.
    max_bytes: usize,
    /// The size of the value, and of the replies, for which there is room already.
    value_room: usize,
    reply_room: usize,
    /// The right of the command to more room for replies, and how much it holds.
    priority: Priority,
    held: usize,
}

/// How an attempt ended. Unless it is done, it has left the key as it was.
enum Verdict {
    Done {
        replies: Vec<Value>,
        messages: Vec<(Arc<Invocation>, Vec<Message>)>,
        bytes: usize,
        value_bytes: usize,
        _rooms: [Option<Claim>; 2],
    },
    Changed,
    NeedsOtherKeys,
    Stopped(lua::Error),
    TooLarge,
    NeedsValueRoom(usize),
    NeedsReplyRoom(usize),
}

impl Attempt {
    async fn run(self, before: Draft) -> Result<(Draft, Verdict), Error> {
        let mut after = before.clone();
        Ok(match self.apply(&mut after).await {
            Ok(done) => (after, done),
            Err(verdict) => (before, verdict),
        })
    }

    async fn apply(&self, draft: &mut Draft) -> Result<Verdict, Verdict> {
        if self.watched.is_some_and(|seen| !seen.is_unchanged(draft)) {
            return Err(Verdict::Changed);
        }
        let mut value_room = self.room_for(draft)?;
        let (mut replies, mut bytes) = (Vec::with_capacity(self.steps.len()), 0);
        let mut messages = Vec::new();
        for step in self.steps.iter() {
            let reply = match step {
                Step::Operation(operation) => {
                    match self.memory.transfers.apply(operation, draft).await {
                        Err(commands::Error::NeedsPages) => return Err(Verdict::NeedsOtherKeys),
                        reply => reply.unwrap_or_else(Value::error),
                    }
                }
                Step::Script(script) => {
                    let key = self.key.as_ref().ok_or(Verdict::NeedsOtherKeys)?;
                    let (mut keys, mut own) =
                        (Workspace::new(None, draft.time, draft.max_value_bytes), Vec::new());
                    keys.give(key.clone(), draft.clone());
                    let reply = match script.run(&mut keys, &mut own).await {
                        Err(error) if error.is_over_limit() && self.steps.len() > 1 => {
                            return Err(Verdict::Stopped(error));
                        }
                        reply => reply.unwrap_or_else(Value::error),
                    };
                    if !keys.is_complete() {
                        return Err(Verdict::NeedsOtherKeys);
                    }
                    *draft = keys.draft(key, true).clone();
                    messages.extend((!own.is_empty()).then(|| (script.clone(), own)));
                    reply
                }
            };
            bytes += reply.bytes();
            if bytes > self.max_bytes {
                return Err(Verdict::TooLarge);
            }
            replies.push(reply);
            tokio::task::coop::consume_budget().await;
        }
        if value_room.is_none() {
            value_room = self.room_for(draft)?;
        }
        let claim = |more| self.memory.replies.try_take(more, self.held, self.priority);
        let reply_room = match bytes.saturating_sub(self.reply_room) {
            0 => None,
            more => Some(claim(more).ok_or(Verdict::NeedsReplyRoom(bytes))?),
        };
        let (value_bytes, _rooms) = (draft.value_bytes, [value_room, reply_room]);
        Ok(Verdict::Done { replies, messages, bytes, value_bytes, _rooms })
    }

    /// Claims room for a value that is larger than was expected.
    fn room_for(&self, draft: &Draft) -> Result<Option<Claim>, Verdict> {
        if draft.value_bytes <= self.value_room {
            return Ok(None);
        }
        let room = self.memory.transfers.window.try_take_within(UPDATE_COPIES * draft.value_bytes);
        room.map(Some).ok_or(Verdict::NeedsValueRoom(draft.value_bytes))
    }
}
