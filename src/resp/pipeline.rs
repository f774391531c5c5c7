//! Runs a connection's commands: concurrently across keys, in order for each key, and with the
//! replies in order.

use std::collections::HashMap;
use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::{Bytes, BytesMut};
use futures_util::future::LocalBoxFuture;
use futures_util::stream::{FuturesOrdered, StreamExt};
use tokio_util::sync::CancellationToken;
use xxhash_rust::xxh3::xxh3_64;

use super::commands::{self, Failure, Job, Plan, StoreCall};
use super::decoder::ARGUMENT_OVERHEAD_BYTES;
use super::flow::{Allowance, Flow};
use super::session::Session;
use super::value::{Protocol, Value};

/// No more commands are started while this many, or this much in arguments, are running.
const MAX_RUNNING: usize = 256;
const MAX_RUNNING_BYTES: usize = 32 << 20;
/// About what a command that uses the store holds while it waits, beside its arguments.
const CALL_BYTES: usize = 2 << 10;
/// A command with more keys runs alone, as do those that concern every key.
const MAX_ORDERED_KEYS: usize = 32;

/// Cancelled when its command has finished.
type Done = CancellationToken;

struct Answer {
    value: Value,
    protocol: Protocol,
    request_bytes: usize,
    _allowance: Option<Allowance>,
}

pub struct Pipeline {
    flow: Rc<Flow>,
    running: FuturesOrdered<LocalBoxFuture<'static, Answer>>,
    running_bytes: usize,
    started: u64,
    /// The last command on each key. Keys whose hashes collide are merely ordered too.
    last_on_key: HashMap<u64, Done>,
    last_alone: Option<Done>,
}

impl Pipeline {
    pub fn new(flow: Rc<Flow>) -> Pipeline {
        let (running, last_on_key) = Default::default();
        Pipeline { flow, running, running_bytes: 0, started: 0, last_on_key, last_alone: None }
    }

    pub fn is_idle(&self) -> bool {
        self.running.is_empty()
    }

    pub fn has_room(&self) -> bool {
        let max_bytes = self.flow.ration().unwrap_or(MAX_RUNNING_BYTES);
        self.running.len() < MAX_RUNNING
            && self.running_bytes < max_bytes
            && !self.flow.output_is_full()
    }

    pub fn held_bytes(&self) -> usize {
        self.running_bytes
    }

    pub fn start(&mut self, session: &mut Session, arguments: Vec<Bytes>) {
        let request_bytes =
            arguments.iter().map(|argument| argument.len() + ARGUMENT_OVERHEAD_BYTES).sum();
        match commands::plan(session, &arguments) {
            Ok(Plan::Reply(value)) => self.answer(session, value, request_bytes),
            Err(failure) => self.answer(session, failure.into(), 0),
            Ok(Plan::Store { job, keys }) => {
                let request_bytes = request_bytes + job.held_bytes() + CALL_BYTES;
                let done = Done::new();
                let keys = keys
                    .map(|keys| keys.of(&arguments))
                    .filter(|keys| keys.len() <= MAX_ORDERED_KEYS);
                let alone = keys.is_none();
                let earlier = self.order(keys, &done);
                let (flow, sequence) = (self.flow.clone(), self.started);
                let (client, protocol) = (session.client.clone(), session.identity.lock().protocol);
                self.push(request_bytes, async move {
                    let _done = done.drop_guard();
                    for earlier in &earlier {
                        earlier.cancelled().await;
                    }
                    let allowance = Allowance::new(flow, false);
                    let mut call = StoreCall { client, arguments, allowance };
                    let value = execute(&job, &mut call, sequence, alone).await;
                    Answer { value, protocol, request_bytes, _allowance: Some(call.allowance) }
                });
            }
        }
    }

    /// Queues a reply that is already known.
    pub fn answer(&mut self, session: &Session, value: Value, request_bytes: usize) {
        let protocol = session.identity.lock().protocol;
        // `CLIENT LIST` is small to ask for and may be large to answer.
        let request_bytes =
            request_bytes + if let Value::Verbatim(text) = &value { text.len() } else { 0 };
        self.push(request_bytes, async move {
            Answer { value, protocol, request_bytes, _allowance: None }
        });
    }

    fn push(&mut self, request_bytes: usize, answer: impl Future<Output = Answer> + 'static) {
        self.started += 1;
        self.running_bytes += request_bytes;
        self.running.push_back(Box::pin(answer));
    }

    /// Records a command on `keys`, or on all keys, and returns those that it must wait for.
    fn order<'a>(
        &mut self,
        keys: Option<impl Iterator<Item = &'a Bytes>>,
        done: &Done,
    ) -> Vec<Done> {
        let Some(keys) = keys else {
            self.last_alone = Some(done.clone());
            return Vec::new();
        };
        if self.last_on_key.len() >= 2 * MAX_RUNNING * MAX_ORDERED_KEYS {
            self.last_on_key.retain(|_, done| !done.is_cancelled());
        }
        let earlier = keys.filter_map(|key| self.last_on_key.insert(xxh3_64(key), done.clone()));
        earlier.filter(|earlier| earlier != done).chain(self.last_alone.clone()).collect()
    }

    /// Drives the commands, and encodes the replies that are next in line.
    pub fn poll_replies(&mut self, cx: &mut Context<'_>, output: &mut BytesMut) -> Poll<()> {
        let mut answered = 0;
        while let Poll::Ready(Some(answer)) = self.running.poll_next_unpin(cx) {
            answer.value.encode(answer.protocol, output);
            self.running_bytes -= answer.request_bytes;
            answered += 1;
            self.flow.advance(1, output.len());
        }
        if answered > 0 && self.is_idle() {
            self.last_on_key.clear();
            self.last_on_key.shrink_to(MAX_ORDERED_KEYS);
            self.last_alone = None;
        }
        if answered > 0 { Poll::Ready(()) } else { Poll::Pending }
    }
}

async fn execute(job: &Job, call: &mut StoreCall, sequence: u64, alone: bool) -> Value {
    if !alone {
        match job.run(call).await {
            Err(Failure::NoRoom) => {}
            result => return result.unwrap_or_else(Value::from),
        }
    }
    let flow = call.allowance.flow.clone();
    call.allowance = Allowance::new(flow.clone(), true);
    flow.turn(sequence).await;
    job.run(call).await.unwrap_or_else(Value::from)
}
