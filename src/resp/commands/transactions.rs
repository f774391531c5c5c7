//! `MULTI`, `EXEC` and `WATCH`. A transaction on one key is one atomic update. One on several is a
//! batch that is atomic for each, which no `WATCH` could guard.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;

use super::batch::{Batch, Combine, Step, Work, split};
use super::table::{Command, KeyPositions, Run};
use super::{Failure, Job, Outcome, Plan, StoreCall, StoreFn, scripting};
use crate::Client;
use crate::protocol::{Draft, Version};
use crate::resp::decoder::ARGUMENT_OVERHEAD_BYTES;
use crate::resp::flow::{Allowance, SHORT_OF_MEMORY};
use crate::resp::session::Session;
use crate::resp::value::Value;

/// These change nothing, so they may run before a watched key is looked at.
const HARMLESS: [&str; 4] = ["ping", "echo", "time", "unwatch"];

/// The commands since `MULTI`.
#[derive(Default)]
pub struct Transaction {
    queued: Vec<(&'static Command, Vec<Bytes>)>,
    bytes: usize,
    spoiled: bool,
}

impl Transaction {
    pub fn spoil(&mut self) {
        *self = Transaction { spoiled: true, ..Transaction::default() };
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }
}

/// A watched key.
pub struct Watch {
    client: Client,
    key: Bytes,
    /// Its version and whether it was live, once `WATCH` has read it.
    seen: Cell<Option<(Version, bool)>>,
}

impl Watch {
    pub async fn read(&self) -> Outcome {
        let draft = self.client.read(&self.key, false).await?;
        self.seen.set(Some((draft.version, draft.entry().is_some())));
        Ok(Value::OK)
    }
}

pub fn queue(session: &mut Session, command: &'static Command, arguments: &[Bytes]) -> Outcome {
    let (limit, is_short) =
        (session.gateway.limits.max_command, session.gateway.is_short_of_memory());
    if let Some(transaction) =
        session.transaction.as_mut().filter(|transaction| !transaction.spoiled)
    {
        transaction.bytes += arguments
            .iter()
            .map(|argument| argument.len() + ARGUMENT_OVERHEAD_BYTES)
            .sum::<usize>();
        if transaction.bytes > limit.0 {
            return Err(Failure::err(format!(
                "the transaction is over {limit}; split it or raise limits.max_command"
            )));
        } else if is_short && transaction.bytes > crate::resp::flow::RATION_BYTES {
            return Err(Failure::Reply(SHORT_OF_MEMORY.into()));
        }
        transaction.queued.push((command, arguments.to_vec()));
    }
    Ok(Value::Simple("QUEUED"))
}

pub fn multi(session: &mut Session, _: &[Bytes]) -> Result<Plan, Failure> {
    if session.transaction.is_some() {
        return Ok(Plan::Reply(Failure::err("MULTI calls can not be nested").into()));
    }
    session.transaction = Some(Transaction::default());
    Ok(Plan::Reply(Value::OK))
}

pub fn discard(session: &mut Session, _: &[Bytes]) -> Result<Plan, Failure> {
    session.transaction.take().ok_or_else(|| Failure::err("DISCARD without MULTI"))?;
    session.watches.clear();
    Ok(Plan::Reply(Value::OK))
}

pub fn watch(session: &mut Session, arguments: &[Bytes]) -> Result<Plan, Failure> {
    if session.transaction.is_some() {
        return Ok(Plan::Reply(Failure::err("WATCH inside MULTI is not allowed").into()));
    }
    let was_empty = session.watches.is_empty();
    for key in &arguments[1..] {
        let is_it =
            |watch: &Rc<Watch>| (watch.client.table(), &watch.key) == (session.client.table(), key);
        // A second key is enough to make `EXEC` fail.
        if session.watches.len() < 2 && !session.watches.iter().any(is_it) {
            session.watches.push(Rc::new(Watch {
                client: session.client.clone(),
                key: key.clone(),
                seen: Cell::new(None),
            }));
        }
    }
    Ok(match &session.watches[..] {
        [only] if was_empty => {
            Plan::Store { job: Job::Watch(only.clone()), keys: Some(KeyPositions::First) }
        }
        _ => Plan::Reply(Value::OK),
    })
}

pub fn unwatch(session: &mut Session, _: &[Bytes]) -> Outcome {
    session.watches.clear();
    Ok(Value::OK)
}

/// One queued command, ready to run.
enum Part {
    Done(Value),
    Keys(Client, Vec<(Bytes, Step)>, Combine),
    Keyless(Arc<crate::resp::lua::Invocation>),
    Database(Client, StoreFn, Vec<Bytes>),
}

/// A transaction that `EXEC` has let through.
pub struct Execution {
    parts: Vec<Part>,
    watch: Option<Rc<Watch>>,
    pub bytes: usize,
}

fn abort(why: &str) -> Failure {
    Failure::Reply(format!("EXECABORT {why}; nothing was applied"))
}

pub fn exec(session: &mut Session, _: &[Bytes]) -> Result<Plan, Failure> {
    let Transaction { queued, bytes, spoiled } =
        session.transaction.take().ok_or_else(|| Failure::err("EXEC without MULTI"))?;
    let mut watches = std::mem::take(&mut session.watches);
    if spoiled {
        return Err(Failure::Reply(
            "EXECABORT Transaction discarded because of previous errors.".into(),
        ));
    }
    let table = session.client.table();
    let queued_keys = queued.iter().flat_map(|(command, arguments)| {
        command.keys.into_iter().flat_map(|keys| keys.of(arguments))
    });
    let keys: BTreeSet<_> = queued_keys
        .map(|key| (table, key))
        .chain(watches.iter().map(|w| (w.client.table(), &w.key)))
        .collect();
    let stays_on_key = |(command, _): &(&Command, _)| {
        matches!(command.run, Run::Key(..) | Run::Script) || HARMLESS.contains(&command.name)
    };
    if keys.len() > 1 || !queued.iter().all(stays_on_key) {
        if !watches.is_empty() {
            return Err(abort("DStore can WATCH only the one key that a transaction uses"));
        } else if session.gateway.limits.strict_transactions {
            return Err(abort(
                "a transaction on several keys is not atomic, and limits.strict_transactions refuses it",
            ));
        }
    }
    let prepare = |(command, arguments): (&Command, Vec<Bytes>)| {
        part(session, command, arguments).unwrap_or_else(|failure| Part::Done(failure.into()))
    };
    let execution =
        Execution { parts: queued.into_iter().map(prepare).collect(), watch: watches.pop(), bytes };
    Ok(Plan::Store { job: Job::Exec(execution), keys: None })
}

fn part(session: &mut Session, command: &Command, arguments: Vec<Bytes>) -> Result<Part, Failure> {
    let client = session.client.clone();
    Ok(match command.run {
        Run::Session(run) => Part::Done(run(session, &arguments)?),
        Run::Control(_) => return Err(Failure::err("Command not allowed inside a transaction")),
        Run::Store(run) => Part::Database(client, run, arguments),
        Run::Key(key_command, combine) => {
            let step = |(key, arguments)| (key, Step::Command(key_command, arguments));
            Part::Keys(
                client,
                split(command, combine, &arguments)?.into_iter().map(step).collect(),
                combine,
            )
        }
        Run::Script => {
            let script = scripting::invocation(session, &arguments)?;
            match script.key().cloned() {
                Some(key) => Part::Keys(client, vec![(key, Step::Script(script))], Combine::Only),
                None => Part::Keyless(script),
            }
        }
    })
}

impl Execution {
    pub async fn run(&self, allowance: &Allowance) -> Outcome {
        let mut replies = Vec::with_capacity(self.parts.len());
        if let Some(watch) = &self.watch {
            let Some(of_steps) = self.run_watched(watch, allowance).await? else {
                return Ok(Value::NullArray);
            };
            assemble(&self.parts, of_steps, allowance, &mut replies).await;
            return Ok(Value::Array(replies));
        }
        // A command on a whole database sees all that comes before it.
        let mut written = false;
        for parts in self.parts.split_inclusive(|part| matches!(part, Part::Database(..))) {
            let mut batch = Batch::default();
            steps(parts)
                .for_each(|(client, key, step)| batch.push(client, key.clone(), step.clone()));
            let earlier = written;
            let of_steps =
                batch.run(allowance, &mut written).await.map_err(|failure| match failure {
                    Failure::Reply(why) if earlier => Failure::Reply(format!(
                        "UNKNOWN only some of the keys may have changed: {why}"
                    )),
                    other => other,
                })?;
            written |= matches!(parts.last(), Some(Part::Database(..)));
            assemble(parts, of_steps, allowance, &mut replies).await;
        }
        Ok(Value::Array(replies))
    }

    async fn run_watched(
        &self,
        watch: &Watch,
        allowance: &Allowance,
    ) -> Result<Option<Vec<Value>>, Failure> {
        let Some((version, was_live)) = watch.seen.get() else { return Ok(None) };
        // A key that was dead and has since been purged has not changed.
        let is_unchanged = move |now: &Draft| {
            now.entry().is_some() == was_live
                && (now.version == version || now.version == Version::ZERO)
        };
        let steps = steps(&self.parts).map(|(.., step)| step.clone()).collect();
        let work = Work {
            client: watch.client.clone(),
            key: watch.key.clone(),
            steps,
            guard: Some(Arc::new(is_unchanged)),
        };
        let replies = work.run(allowance.flow.gateway.limits.max_output.0).await?;
        allowance.charge(replies.iter().flatten().map(Value::bytes).sum());
        Ok(replies)
    }
}

fn steps(parts: &[Part]) -> impl Iterator<Item = (&Client, &Bytes, &Step)> {
    let keyed = parts.iter().filter_map(|part| match part {
        Part::Keys(client, steps, _) => Some((client, steps)),
        _ => None,
    });
    keyed.flat_map(|(client, steps)| steps.iter().map(move |(key, step)| (client, key, step)))
}

/// Adds each part's reply, from those of its steps or by running it.
async fn assemble(
    parts: &[Part],
    of_steps: Vec<Value>,
    allowance: &Allowance,
    replies: &mut Vec<Value>,
) {
    let mut of_steps = of_steps.into_iter();
    for part in parts {
        let reply = match part {
            Part::Done(reply) => Ok(reply.clone()),
            Part::Keys(_, steps, combine) => {
                replies.push(combine.of(of_steps.by_ref().take(steps.len()).collect()));
                continue;
            }
            Part::Keyless(script) => script.run_without_key().await,
            Part::Database(client, run, arguments) => {
                let allowance = Allowance::new(allowance.flow.clone(), true);
                run(&StoreCall { client: client.clone(), arguments: arguments.clone(), allowance })
                    .await
            }
        };
        let held = reply.and_then(|reply| allowance.hold(reply.bytes()).map(|()| reply));
        replies.push(held.unwrap_or_else(Value::from));
    }
}
