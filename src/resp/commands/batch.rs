//! Runs commands key by key: all that concern one key as one read, one put or one atomic update.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::TryStreamExt;

use super::table::{Command, KeyCommand, KeyPositions, Needs};
use super::{Failure, Outcome, concurrently, write_each};
use crate::protocol::Draft;
use crate::resp::flow::Allowance;
use crate::resp::lua::Invocation;
use crate::resp::value::Value;
use crate::{Client, Error, PutOptions};

/// How the replies for a command's keys make its own.
#[derive(Clone, Copy, PartialEq)]
pub enum Combine {
    Only,
    List,
    Sum,
    Ok,
}

impl Combine {
    pub fn of(self, mut replies: Vec<Value>) -> Value {
        match (self, replies.iter().position(|reply| matches!(reply, Value::Error(_)))) {
            (_, Some(error)) => replies.swap_remove(error),
            (Combine::Only, _) => replies.pop().unwrap_or(Value::Null),
            (Combine::List, _) => Value::Array(replies),
            (Combine::Sum, _) => {
                Value::count(replies.iter().filter(|&reply| *reply == Value::Integer(1)).count())
            }
            (Combine::Ok, _) => Value::OK,
        }
    }
}

/// One command's work on one key.
#[derive(Clone)]
pub enum Step {
    Command(KeyCommand, Vec<Bytes>),
    Script(Arc<Invocation>),
}

/// Each key of a command, with the arguments for that key alone.
pub fn split(
    command: &Command,
    combine: Combine,
    arguments: &[Bytes],
) -> Result<Vec<(Bytes, Vec<Bytes>)>, Failure> {
    if combine == Combine::Only {
        let key = command.keys.and_then(|keys| keys.of(arguments).next());
        return Ok(vec![(key.cloned().unwrap_or_default(), arguments.to_vec())]);
    }
    let width = if matches!(command.keys, Some(KeyPositions::EveryOther)) { 2 } else { 1 };
    let part = |chunk: &[Bytes]| match chunk.len() == width {
        true => Ok((chunk[0].clone(), [&arguments[..1], chunk].concat())),
        false => Err(Failure::arity(command.name)),
    };
    arguments[1..].chunks(width).map(part).collect()
}

impl Step {
    fn needs(&self) -> Needs {
        match self {
            Step::Command(command, _) => command.needs,
            Step::Script(_) => Needs::Update,
        }
    }

    fn writes(&self) -> bool {
        matches!(self.needs(), Needs::Update | Needs::Put(_))
    }

    fn as_put(&self) -> Option<(Bytes, PutOptions)> {
        match (self, self.needs()) {
            (Step::Command(_, arguments), Needs::Put(plain)) => plain(arguments),
            _ => None,
        }
    }

    fn bytes(&self) -> usize {
        match self {
            Step::Command(_, arguments) => arguments.iter().map(Bytes::len).sum(),
            Step::Script(script) => script.arguments.iter().map(Bytes::len).sum(),
        }
    }
}

/// What must still be true of a key for its steps to run.
pub type Guard = Arc<dyn Fn(&Draft) -> bool + Send + Sync>;

/// The steps on one key.
pub struct Work {
    pub client: Client,
    pub key: Bytes,
    pub steps: Arc<[Step]>,
    pub guard: Option<Guard>,
}

impl Work {
    fn writes(&self) -> bool {
        self.steps.iter().any(Step::writes)
    }

    /// A reply for each step; `None` if the guard did not hold.
    pub async fn run(&self, max_bytes: usize) -> Result<Option<Vec<Value>>, Error> {
        let Work { client, key, steps, guard } = self;
        let puts: Option<Vec<_>> = steps.iter().map(Step::as_put).collect();
        if let Some((value, options)) =
            puts.and_then(|mut puts| puts.pop()).filter(|_| guard.is_none())
        {
            return client
                .put_with(key, value, options)
                .await
                .map(|()| Some(vec![Value::OK; steps.len()]));
        }
        let (steps, guard) = (steps.clone(), guard.clone());
        let bytes = steps.iter().map(Step::bytes).sum();
        let wants_value = steps.iter().any(|step| !matches!(step.needs(), Needs::Head));
        let apply = move |draft| apply(steps.clone(), guard.clone(), draft, max_bytes);
        match self.writes() {
            true => client.transact(key, bytes, apply).await,
            false => Ok(apply(client.read(key, wants_value).await?).await?.1),
        }
    }
}

async fn apply(
    steps: Arc<[Step]>,
    guard: Option<Guard>,
    mut draft: Draft,
    max_bytes: usize,
) -> Result<(Draft, Option<Vec<Value>>), Error> {
    if guard.is_some_and(|holds| !holds(&draft)) {
        return Ok((draft, None));
    }
    let (mut replies, mut bytes) = (Vec::with_capacity(steps.len()), 0);
    for step in steps.iter() {
        let reply = match step {
            Step::Command(command, arguments) => (command.run)(&mut draft, arguments),
            Step::Script(script) => script.run(&mut draft).await,
        };
        let reply = reply.unwrap_or_else(Value::from);
        bytes += reply.bytes();
        if bytes > max_bytes {
            return Err(Error::Invalid(
                "the reply is over the limit; ask for less at once or raise limits.max_output"
                    .into(),
            ));
        }
        replies.push(reply);
        tokio::task::coop::consume_budget().await;
    }
    Ok((draft, Some(replies)))
}

/// One key's client, the places of its steps among all, and those steps.
type Gathered = (Client, Vec<usize>, Vec<Step>);

/// Steps in the order of their commands, each with its table's client and its key.
#[derive(Default)]
pub struct Batch {
    /// By table and key.
    keys: BTreeMap<(u8, Bytes), Gathered>,
    pub steps: usize,
}

impl Batch {
    pub fn push(&mut self, client: &Client, key: Bytes, step: Step) {
        let (_, places, steps) = self
            .keys
            .entry((client.table(), key))
            .or_insert_with(|| (client.clone(), Vec::new(), Vec::new()));
        places.push(self.steps);
        steps.push(step);
        self.steps += 1;
    }

    /// A reply for each step. If it writes, or `written` says that the command has, it must not run again.
    pub async fn run(
        self,
        allowance: &Allowance,
        written: &mut bool,
    ) -> Result<Vec<Value>, Failure> {
        let work = |((_, key), (client, places, steps)): (_, Gathered)| {
            (places, Work { client, key, steps: steps.into(), guard: None })
        };
        let all: Vec<(Vec<usize>, Work)> = self.keys.into_iter().map(work).collect();
        let (max_bytes, replies) = (
            allowance.flow.gateway.limits.max_output.0,
            RefCell::new(vec![Value::Null; self.steps]),
        );
        let held = std::cell::Cell::new(0);
        let run = async |(places, work): &(Vec<usize>, Work)| {
            let mut bytes = 0;
            for (&place, reply) in places
                .iter()
                .zip(work.run(max_bytes.saturating_sub(held.get())).await?.into_iter().flatten())
            {
                bytes += reply.bytes();
                replies.borrow_mut()[place] = reply;
            }
            held.update(|held| held + bytes);
            Ok::<_, Error>(bytes)
        };
        *written |= all.iter().any(|(_, work)| work.writes());
        if *written {
            write_each(&all, async |work| {
                run(work).await.map(|bytes| (allowance.charge(bytes), true).1)
            })
            .await?;
        } else {
            let mut reads = concurrently(&all, run);
            while let Some(bytes) = reads.try_next().await? {
                allowance.hold(bytes)?;
            }
        }
        Ok(replies.into_inner())
    }
}

/// Runs a command outside a transaction.
pub async fn run_command(
    command: &Command,
    key_command: KeyCommand,
    combine: Combine,
    call: &super::StoreCall,
) -> Outcome {
    let (client, arguments) = (&call.client, &call.arguments);
    // Most commands are one of these two, which are spared the machinery of a batch.
    match (key_command.needs, command.keys) {
        (needs @ (Needs::Head | Needs::Value), Some(KeyPositions::First)) => {
            let mut draft = client.read(&arguments[1], matches!(needs, Needs::Value)).await?;
            let reply = (key_command.run)(&mut draft, arguments)?;
            return call.allowance.hold(reply.bytes() - size_of::<Value>()).map(|()| reply);
        }
        (Needs::Put(plain), Some(KeyPositions::First)) => {
            if let Some((value, options)) = plain(arguments) {
                client.put_with(&arguments[1], value, options).await?;
                return Ok(Value::OK);
            }
        }
        _ => {}
    }
    let mut batch = Batch::default();
    for (key, arguments) in split(command, combine, arguments)? {
        batch.push(client, key, Step::Command(key_command, arguments));
    }
    Ok(combine.of(Box::pin(batch.run(&call.allowance, &mut false)).await?))
}
