//! Runs a connection's commands in their order, or by `limits.pipeline_order` only in order for each key.
//! Those that wait together make a [`Run`].

use std::collections::HashMap;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{FutureExt, LocalBoxFuture, OptionFuture};
use futures_util::stream::{FuturesOrdered, StreamExt};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use xxhash_rust::xxh3::xxh3_64;

use super::output::Output;
use crate::config::PipelineOrder;
use crate::protocol::planted::Bug;
use crate::resp::exec::{
    self, Allowance, Flow, Job, Plan, Published, Run, Session, Sharing, Trace,
};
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

/// What goes with a command until its reply is encoded.
struct Ticket {
    trace: Trace,
    /// `None` if the client wants no reply.
    protocol: Option<Protocol>,
    /// What is counted for the command meanwhile.
    bytes: usize,
    /// The other nodes are fetching a script that it has loaded.
    sharing: Option<Sharing>,
}

struct Answer {
    ticket: Ticket,
    value: Value,
    took: Duration,
    _allowance: Option<Allowance>,
}

/// The last command, or the last on a key; and its run, unless a command on all keys has come since.
struct Last {
    done: Done,
    run: Option<Rc<Run>>,
}

pub struct Pipeline {
    flow: Rc<Flow>,
    running: FuturesOrdered<LocalBoxFuture<'static, Answer>>,
    running_bytes: usize,
    started: u64,
    last: Option<Last>,
    /// For the order by keys: the last command on each. Keys whose hashes collide are merely ordered too.
    last_on_key: HashMap<u64, Last>,
    last_alone: Option<Done>,
    /// A job has been started since the pipeline was last idle.
    has_jobs: bool,
    /// What `started` was after the last command that changed the subscriptions, and that used the store.
    messages_wait_for: u64,
    last_served: Option<u64>,
}

impl Pipeline {
    pub fn new(flow: Rc<Flow>) -> Pipeline {
        Pipeline {
            flow,
            running: FuturesOrdered::new(),
            running_bytes: 0,
            started: 0,
            last: None,
            last_on_key: HashMap::new(),
            last_alone: None,
            has_jobs: false,
            messages_wait_for: 0,
            last_served: None,
        }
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

    /// Whether the session's messages must wait for a reply that has yet to go out.
    pub fn holds_messages(&self) -> bool {
        self.messages_wait_for > self.started - self.running.len() as u64
    }

    /// Whether the last reply was to a command that used the store. Any other may be part of a handshake.
    pub fn has_just_served(&self) -> bool {
        self.last_served == Some(self.started)
    }

    /// Parses a command, and answers it or sets it running.
    pub fn start(&mut self, session: &mut Session, words: Vec<Bytes>) {
        let (size, began) = (Footprint::of(&words), Instant::now());
        let (plan, trace) = exec::plan(session, words, size);
        if trace.name.is_some_and(|name| name.is_subscription() || name.spec.name == "monitor") {
            self.messages_wait_for = self.started + 1;
        } else if !matches!(plan, Plan::Reply(_)) {
            self.last_served = Some(self.started + 1);
        }
        let ticket = Ticket {
            protocol: session.note_command(trace.name),
            trace,
            bytes: size.memory + CALL_BYTES,
            sharing: session.sharing.take(),
        };
        match plan {
            Plan::Reply(value) => self.push_reply(ticket, value, began.elapsed()),
            Plan::Run(job) if job.is_useless(&self.flow) => self.last_served = None,
            Plan::Run(job) => self.start_job(job, ticket, session),
            // A subscriber must find what was written before the message.
            Plan::Publish(message) if self.has_jobs => {
                self.start_job(Job::Publish(message), ticket, session)
            }
            Plan::Publish(message) => {
                let published = Published::new(&session.executor, message);
                self.push(ticket.bytes, async move {
                    let value = published.receivers().await.unwrap_or_else(Value::error);
                    Answer { ticket, value, took: began.elapsed(), _allowance: None }
                });
            }
        }
    }

    fn start_job(&mut self, job: Job, mut ticket: Ticket, session: &Session) {
        let done = Done::new();
        let keys = job.keys().filter(|keys| keys.clone().nth(MAX_ORDERED_KEYS).is_none());
        let run = self.run_for(&job);
        let (alone, earlier) = (keys.is_none(), self.order(keys, &done, &run));
        let (flow, sequence, client) = (self.flow.clone(), self.started, session.client.clone());
        (ticket.bytes, self.has_jobs) = (ticket.bytes + job.held_bytes(), true);
        self.push(ticket.bytes, async move {
            let _done = done.drop_guard();
            for earlier in earlier.iter().filter(|_| !Bug::PipelineOutOfOrder.is_planted()) {
                earlier.cancelled().await;
            }
            let (allowance, began) = (Allowance::new(flow, sequence), Instant::now());
            let shared = match &run {
                Some(run) => run.reply(&client, &allowance).await,
                None => None,
            };
            let value = match shared {
                Some(value) => value,
                None => {
                    let outcome = job.run(&client, &allowance, alone).await;
                    run.iter().for_each(|run| run.note(&outcome));
                    outcome.unwrap_or_else(Value::error)
                }
            };
            let took = if job.may_wait() { Duration::ZERO } else { began.elapsed() };
            Answer { ticket, value, took, _allowance: Some(allowance) }
        });
    }

    /// Queues the error for input that is not even a command.
    pub fn refuse(&mut self, session: &mut Session, error: Value) {
        let ticket = Ticket {
            trace: Trace::none(),
            protocol: session.note_command(None),
            bytes: 0,
            sharing: None,
        };
        self.push_reply(ticket, error, Duration::ZERO);
    }

    fn push_reply(&mut self, mut ticket: Ticket, value: Value, took: Duration) {
        ticket.bytes = ticket.bytes.saturating_sub(CALL_BYTES) + value.bytes();
        self.push(ticket.bytes, async move { Answer { ticket, value, took, _allowance: None } });
    }

    fn push(&mut self, request_bytes: usize, answer: impl Future<Output = Answer> + 'static) {
        self.started += 1;
        self.running_bytes += request_bytes;
        self.running.push_back(Box::pin(answer.then(async |mut answer| {
            OptionFuture::from(answer.ticket.sharing.take()).await;
            answer
        })));
    }

    fn is_per_key(&self) -> bool {
        self.flow.executor.limits.pipeline_order == PipelineOrder::PerKey
            || Bug::PipelineIsPerKey.is_planted()
    }

    /// Has `job` join the run of the command before it, or of the last one on its key, or begin one.
    fn run_for(&self, job: &Job) -> Option<Rc<Run>> {
        let single = job.on_one_key().filter(|_| !Bug::PipelineOutOfOrder.is_planted())?;
        let last = match self.is_per_key() {
            true => self.last_on_key.get(&xxh3_64(&single.key)),
            false => self.last.as_ref(),
        };
        let joined = last
            .and_then(|last| last.run.as_ref())
            .filter(|run| run.join(single, self.is_per_key()));
        Some(joined.cloned().unwrap_or_else(|| Rc::new(Run::new(single))))
    }

    /// Records a command on `keys`, or on all keys, and returns those that it must wait for.
    fn order<'a>(
        &mut self,
        keys: Option<impl Iterator<Item = &'a Bytes>>,
        done: &Done,
        run: &Option<Rc<Run>>,
    ) -> Vec<Done> {
        let last = || Last { done: done.clone(), run: run.clone() };
        if !self.is_per_key() {
            return self.last.replace(last()).map(|earlier| earlier.done).into_iter().collect();
        }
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
        let earlier =
            keys.filter_map(|key| Some(self.last_on_key.insert(xxh3_64(key), last())?.done));
        earlier.filter(|earlier| earlier != done).chain(self.last_alone.clone()).collect()
    }

    /// Drives the commands, and encodes the replies that are next in line.
    pub fn poll_replies(
        &mut self,
        cx: &mut Context<'_>,
        session: &Session,
        output: &mut Output,
    ) -> Poll<()> {
        let mut answered = 0;
        while let Poll::Ready(Some(answer)) = self.running.poll_next_unpin(cx) {
            let Answer { ticket, value, took, .. } = &answer;
            ticket.trace.finish(value, *took, &session.executor, &session.identity);
            ticket.protocol.into_iter().for_each(|protocol| output.push(value, protocol));
            self.running_bytes -= ticket.bytes;
            answered += 1;
            self.flow.advance(1, output.held_bytes());
        }
        if answered > 0 && self.is_idle() {
            self.last_on_key.clear();
            self.last_on_key.shrink_to(MAX_ORDERED_KEYS);
            (self.last, self.last_alone, self.has_jobs) = (None, None, false);
        }
        if answered > 0 { Poll::Ready(()) } else { Poll::Pending }
    }
}
