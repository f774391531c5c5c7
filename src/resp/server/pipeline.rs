//! Runs a connection's commands: concurrently across keys, in order for each key, and with the
//! replies in order. Those that wait together for one key make a [`Run`].

use std::collections::HashMap;
use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use futures_util::stream::{FuturesOrdered, StreamExt};
use tokio_util::sync::CancellationToken;
use xxhash_rust::xxh3::xxh3_64;

use super::output::Output;
use crate::protocol::planted::Bug;
use crate::resp::commands;
use crate::resp::exec::{self, Allowance, Flow, Plan, Run, Session};
use crate::resp::wire::{Footprint, Protocol, Value};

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

/// The last command on a key; and its run, unless a command on all keys has come since.
struct Last {
    done: Done,
    run: Option<Rc<Run>>,
}

pub struct Pipeline {
    flow: Rc<Flow>,
    running: FuturesOrdered<LocalBoxFuture<'static, Answer>>,
    running_bytes: usize,
    started: u64,
    /// The last command on each key. Keys whose hashes collide are merely ordered too.
    last_on_key: HashMap<u64, Last>,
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
        let memory = &self.flow.executor.memory;
        let max_bytes =
            if memory.requests.is_short() { memory.ration() } else { MAX_RUNNING_BYTES };
        self.running.len() < MAX_RUNNING
            && self.running_bytes < max_bytes
            && !self.flow.output_is_full()
    }

    pub fn held_bytes(&self) -> usize {
        self.running_bytes
    }

    /// Parses a command, and answers it or sets it running. A read is of no use if the client
    /// `is_unwritable`.
    pub fn start(&mut self, session: &mut Session, words: Vec<Bytes>, is_unwritable: bool) {
        let size = Footprint::of(&words);
        let request = commands::parse(words, session.next_seed());
        let job = match exec::plan(session, request, size) {
            Plan::Reply(value) => return self.answer(session, value),
            Plan::Run(job) if is_unwritable && job.is_plain_read() => return,
            Plan::Run(job) => job,
        };
        let (request_bytes, done) = (size.memory + job.held_bytes() + CALL_BYTES, Done::new());
        let keys = job.keys().filter(|keys| keys.clone().nth(MAX_ORDERED_KEYS).is_none());
        let run = self.run_for(&job, session.client.table());
        let (alone, earlier) = (keys.is_none(), self.order(keys, &done, &run));
        let (flow, sequence) = (self.flow.clone(), self.started);
        let (client, protocol) = (session.client.clone(), session.identity.lock().protocol);
        self.push(request_bytes, async move {
            let _done = done.drop_guard();
            for earlier in earlier.iter().filter(|_| !Bug::PipelineOutOfOrder.is_planted()) {
                earlier.cancelled().await;
            }
            let allowance = Allowance::new(flow, sequence);
            let shared = match &run {
                Some(run) => run.reply(&client, &allowance).await,
                None => None,
            };
            let value = match shared {
                Some(value) => value,
                None => job.run(&client, &allowance, alone).await.unwrap_or_else(Value::error),
            };
            Answer { value, protocol, request_bytes, _allowance: Some(allowance) }
        });
    }

    /// Queues a reply that is already known.
    pub fn answer(&mut self, session: &Session, value: Value) {
        let (protocol, request_bytes) = (session.identity.lock().protocol, value.bytes());
        self.push(request_bytes, async move {
            Answer { value, protocol, request_bytes, _allowance: None }
        });
    }

    fn push(&mut self, request_bytes: usize, answer: impl Future<Output = Answer> + 'static) {
        self.started += 1;
        self.running_bytes += request_bytes;
        self.running.push_back(Box::pin(answer));
    }

    /// Has `job` join the run of the last command on its key, or begin one.
    fn run_for(&self, job: &exec::Job, table: u8) -> Option<Rc<Run>> {
        let (key, operation) =
            job.on_one_key().filter(|_| !Bug::PipelineOutOfOrder.is_planted())?;
        let last = self.last_on_key.get(&xxh3_64(key)).and_then(|last| last.run.as_ref());
        let joined = last.filter(|run| run.join(table, key, operation));
        Some(joined.cloned().unwrap_or_else(|| Rc::new(Run::new(table, key, operation))))
    }

    /// Records a command on `keys`, or on all keys, and returns those that it must wait for.
    fn order<'a>(
        &mut self,
        keys: Option<impl Iterator<Item = &'a Bytes>>,
        done: &Done,
        run: &Option<Rc<Run>>,
    ) -> Vec<Done> {
        let Some(keys) = keys else {
            self.last_alone = Some(done.clone());
            self.last_on_key.values_mut().for_each(|last| last.run = None);
            return Vec::new();
        };
        if self.last_on_key.len() >= 2 * MAX_RUNNING
            && self.last_on_key.len() == self.last_on_key.capacity()
        {
            self.last_on_key.retain(|_, last| !last.done.is_cancelled());
        }
        let last = || Last { done: done.clone(), run: run.clone() };
        let earlier =
            keys.filter_map(|key| Some(self.last_on_key.insert(xxh3_64(key), last())?.done));
        earlier.filter(|earlier| earlier != done).chain(self.last_alone.clone()).collect()
    }

    /// Drives the commands, and encodes the replies that are next in line.
    pub fn poll_replies(&mut self, cx: &mut Context<'_>, output: &mut Output) -> Poll<()> {
        let mut answered = 0;
        while let Poll::Ready(Some(answer)) = self.running.poll_next_unpin(cx) {
            output.push(&answer.value, answer.protocol);
            self.running_bytes -= answer.request_bytes;
            answered += 1;
            self.flow.advance(1, output.held_bytes());
        }
        if answered > 0 && self.is_idle() {
            self.last_on_key.clear();
            self.last_on_key.shrink_to(MAX_ORDERED_KEYS);
            self.last_alone = None;
        }
        if answered > 0 { Poll::Ready(()) } else { Poll::Pending }
    }
}
