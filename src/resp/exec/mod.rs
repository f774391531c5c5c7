//! Runs typed commands against a [`Session`] and a client. Nothing here knows of a socket.
//!
//! [`plan`] answers a command at once, or makes a [`Job`] of it. Plans are made in the order of a
//! connection's commands; jobs may run later, and side by side. [`memory`] bounds what they hold.

mod batch;
mod connection;
mod databases;
mod executor;
mod failure;
mod flow;
mod info;
mod introspection;
mod job;
mod memory;
mod part;
mod pool;
mod queue;
mod run;
mod session;
mod sizes;
mod transaction;
mod transfers;
mod watch;
mod work;

use self::batch::Batch;
pub use self::executor::{Environment, Executor};
use self::failure::Failure;
pub use self::flow::{Allowance, Flow};
pub use self::job::Job;
use self::part::Part;
pub use self::pool::{Claim, Priority};
use self::queue::Queue;
pub use self::run::Run;
pub use self::session::Session;
use self::transaction::Transaction;
use crate::resp::commands::transactions::Control;
use crate::resp::commands::{self, Command, KeyCommand, Request};
use crate::resp::wire::{Footprint, Value};

type Outcome = Result<Value, Failure>;

/// What to do about a command.
pub enum Plan {
    Reply(Value),
    Run(Job),
}

/// Checks a command, and runs it if it concerns only this node.
pub fn plan(
    session: &mut Session,
    request: Result<Request, commands::Error>,
    size: Footprint,
) -> Plan {
    session.executor.counters.commands.add(1);
    let planned = admit(session, request).and_then(|Request { spec, command }| match command {
        Ok(Command::Control(command)) => control(session, command),
        command => match &mut session.queue {
            Some(queue) => queue
                .push(Request { spec, command }, size, &session.executor)
                .map(|()| Plan::Reply(Value::Simple("QUEUED"))),
            None => prepare(session, command?, size.bytes),
        },
    });
    planned.unwrap_or_else(|failure| {
        session.spoil_transaction();
        Plan::Reply(Value::error(failure))
    })
}

/// Refuses what may not even be queued in a transaction.
fn admit(
    session: &mut Session,
    request: Result<Request, commands::Error>,
) -> Result<Request, Failure> {
    if let Err(commands::Error::UnknownCommand { name, .. }) = &request {
        // A web page can make a browser post to this port, and the body would run as inline commands.
        session.closing |= name.eq_ignore_ascii_case("post") || name.eq_ignore_ascii_case("host:");
    }
    let request = match request {
        Err(error) if error.is_unsupported() && session.pending_login.is_some() => {
            return Err(Failure::NeedsLogin);
        }
        request => request?,
    };
    if session.pending_login.is_some()
        && !matches!(request.spec.name, "auth" | "hello" | "quit" | "reset")
    {
        return Err(Failure::NeedsLogin);
    }
    let limits = session.executor.limits.sizes();
    for key in request.command.iter().flat_map(Command::keys) {
        limits.check_key(key.len()).map_err(|error| Failure::Store(error.into()))?;
    }
    Ok(request)
}

fn prepare(session: &mut Session, command: Command, bytes: usize) -> Result<Plan, Failure> {
    let job = match command {
        // Most commands are such, and are spared the machinery of a batch.
        Command::Key(KeyCommand { key, operation }) => Job::Key(key, operation.into(), bytes),
        command => {
            let mut batch = Batch::default();
            match part::prepare(session, command, bytes, &mut batch)? {
                Part::Done(reply)
                    if !session.executor.memory.can_keep(reply.bytes().saturating_sub(bytes)) =>
                {
                    return Err(Failure::OutOfRoom);
                }
                Part::Done(reply) => return Ok(Plan::Reply(reply)),
                Part::Steps { combine, .. } => Job::Keys(batch.seal(), combine),
                Part::Keyless(command) => Job::Keyless(Box::new(command)),
            }
        }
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
        Control::Watch(keys) => match session.watch(keys) {
            Some(watch) => return Ok(Plan::Run(Job::Watch(watch))),
            None => Value::OK,
        },
        Control::Exec => return Ok(Plan::Run(Job::Exec(Box::new(Transaction::new(session)?)))),
        Control::Discard => {
            session.queue.take().ok_or(Failure::Misplaced("DISCARD without MULTI"))?;
            session.watches.clear();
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
