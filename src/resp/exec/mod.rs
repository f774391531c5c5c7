//! Runs typed commands against a [`Session`] and a client. Nothing here knows of a socket.
//!
//! [`plan`] answers a command at once, or makes a [`Job`] of it. Plans are made in the order of a
//! connection's commands; jobs may run later, and side by side. [`memory`] bounds what they hold.

mod admission;
mod batch;
mod blocking;
mod cluster;
mod connection;
mod databases;
mod due_checks;
mod each;
mod executor;
mod failure;
mod flow;
mod held;
mod identity;
mod info;
mod interpreter;
mod introspection;
mod job;
mod memory;
mod monitors;
mod part;
mod pool;
mod program;
mod pubsub;
mod queue;
mod role;
mod run;
mod sentinel;
mod server;
mod session;
mod sizes;
mod slow_log;
mod statistics;
mod subscriptions;
mod trace;
mod transaction;
mod transfers;
mod unit;
mod users;
mod watch;
mod work;

use bytes::Bytes;

use self::blocking::Blocking;
pub use self::executor::{Environment, Executor, Setup, Sharing};
use self::failure::Failure;
pub use self::flow::{Allowance, Flow};
pub use self::identity::{Ends, Identity, Order};
pub use self::interpreter::interpreter;
pub use self::job::Job;
use self::part::Part;
pub use self::pool::{Claim, Priority};
use self::program::Spoken;
pub use self::pubsub::Published;
use self::queue::{Queue, Queued};
pub use self::run::Run;
use self::run::Single;
pub use self::sentinel::announce_switches;
pub use self::session::Session;
pub use self::slow_log::SlowCommand;
use self::trace::Fate;
pub use self::trace::Trace;
use self::transaction::Transaction;
use self::unit::Unit;
pub use self::users::Users;
use crate::protocol::gateway::Message;
use crate::resp::commands::joint::Joint;
use crate::resp::commands::names::Name;
use crate::resp::commands::pubsub::PubSubCommand;
use crate::resp::commands::transactions::Control;
use crate::resp::commands::{self, Command, KeyCommand, Request};
use crate::resp::wire::{Footprint, Value};

type Outcome = Result<Value, Failure>;

/// What to do about a command.
pub enum Plan {
    Reply(Value),
    Run(Job),
    /// Unlike a job, this need not wait for the reply to an earlier one of its kind.
    Publish(Message),
}

/// Reads and checks the `words` of a command, and runs it if it concerns only this connection's gateway.
pub fn plan(session: &mut Session, words: Vec<Bytes>, size: Footprint) -> (Plan, Trace) {
    session.executor.counters.commands.add(1);
    let (mut trace, seed) = (Trace::begin(&words), session.next_seed());
    let request = commands::parse(words, seed);
    trace.identify(match &request {
        Ok(request) => Some(request.name),
        Err(_) => trace.words.first().and_then(|word| Name::of_command(word)),
    });
    let planned = admission::admit(session, request).and_then(|Request { name, command }| {
        session.show_to_monitors(name, &trace.words);
        trace.fate = Fate::Run;
        let spoken = Spoken { table: session.client.table_id(), seed, words: trace.words.clone() };
        match (command, &mut session.queue) {
            (Ok(Command::Control(command)), _) => control(session, command),
            (Ok(Command::Subscription(change)), None) => Ok(Plan::Run(Job::Subscription(
                Box::new(session.subscribe(name.spec.name, change)?),
            ))),
            (command, None) => prepare(session, command?, spoken, size.bytes),
            (command, Some(queue)) => {
                let queued =
                    Queued { request: Request { name, command }, spoken, bytes: size.bytes };
                let queued = queue.push(queued, size.memory, &session.executor);
                trace.fate = if queued.is_ok() { Fate::Queued } else { Fate::Rejected };
                queued.map(|()| Plan::Reply(Value::Simple("QUEUED")))
            }
        }
    });
    let plan = planned.unwrap_or_else(|failure| {
        session.spoil_transaction();
        Plan::Reply(Value::error(failure))
    });
    (plan, trace)
}

fn prepare(
    session: &mut Session,
    command: Command,
    spoken: Spoken,
    bytes: usize,
) -> Result<Plan, Failure> {
    let job = match command {
        // Most commands are such, and are spared the machinery of a unit.
        Command::Key(KeyCommand { key, operation }) => {
            Job::Key(Single { key, operation: operation.into(), spoken }, bytes)
        }
        Command::Joint(Joint { block: Some(block), .. }) => {
            Job::Blocking(Box::new(Blocking { spoken, block }))
        }
        Command::PubSub(PubSubCommand::Publish(message)) => return Ok(Plan::Publish(message)),
        command => match part::prepare(session, command, spoken, bytes)? {
            Part::Done(reply)
                if !session.executor.memory.can_keep(reply.bytes().saturating_sub(bytes)) =>
            {
                return Err(Failure::OutOfRoom);
            }
            Part::Done(reply) => return Ok(Plan::Reply(reply)),
            Part::Member(member) => Job::Unit(Box::new(Unit {
                client: session.client.clone(),
                members: vec![member],
                watches: Vec::new(),
            })),
            Part::Keyless(command) => Job::Keyless(Box::new(command)),
        },
    };
    Ok(Plan::Run(job))
}

fn control(session: &mut Session, command: Control) -> Result<Plan, Failure> {
    // These two errors leave the transaction as it is.
    let misplaced = |why| Value::error(Failure::Misplaced(why));
    let reply = match command {
        Control::Multi if session.queue.is_some() => misplaced("MULTI calls can not be nested"),
        Control::Watch(_) if session.queue.is_some() => {
            misplaced("WATCH inside MULTI is not allowed")
        }
        Control::Multi => {
            session.queue = Some(Queue::default());
            Value::OK
        }
        Control::Watch(keys) => {
            let most = session.executor.limits.transaction_keys;
            return Ok(Plan::Run(Job::Watch(session.watches.add(&session.client, &keys, most)?)));
        }
        Control::Exec => return Ok(Plan::Run(Job::Exec(Box::new(Transaction::new(session)?)))),
        Control::Discard => {
            session.queue.take().ok_or(Failure::Misplaced("DISCARD without MULTI"))?;
            session.watches.take();
            Value::OK
        }
        Control::Reset => {
            session.reset();
            Value::Simple("RESET")
        }
        Control::Quit => {
            session.closing = true;
            Value::OK
        }
    };
    Ok(Plan::Reply(reply))
}
