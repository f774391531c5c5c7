//! Runs the commands about the connection itself.

use super::executor::Executor;
use super::failure::Failure;
use super::identity::{Identity, Order};
use super::session::Session;
use super::{Outcome, role};
use crate::resp::commands::clients::Condition;
use crate::resp::commands::connection::{ConnectionCommand, Login, Replies};
use crate::resp::commands::server::REDIS_VERSION;
use crate::resp::commands::{Error, quote};
use crate::resp::wire::{Protocol, Value};

pub fn run(session: &mut Session, command: ConnectionCommand) -> Outcome {
    let identity = || session.identity.lock();
    match command {
        ConnectionCommand::Auth(login) => log_in(session, &login)?,
        ConnectionCommand::Hello { protocol, login, name } => {
            return hello(session, protocol, login, name);
        }
        ConnectionCommand::Select(number) => select(session, number)?,
        ConnectionCommand::Unwatch => drop(session.watches.take()),
        ConnectionCommand::SetName(name) => identity().name = name,
        ConnectionCommand::SetLibrary(name) => identity().library = name,
        ConnectionCommand::SetLibraryVersion(version) => identity().library_version = version,
        ConnectionCommand::Id => return Ok(Value::count(identity().id)),
        ConnectionCommand::GetName => {
            let name = identity().name.clone();
            return Ok(if name.is_empty() { Value::Null } else { Value::text(name) });
        }
        ConnectionCommand::Describe => {
            identity().command = "client|info";
            return Ok(Value::Verbatim(identity().describe()));
        }
        ConnectionCommand::List(conditions) => {
            identity().command = "client|list";
            let mut lines = String::new();
            visit(session, &conditions, |client| lines += &client.describe());
            return Ok(Value::Verbatim(lines));
        }
        ConnectionCommand::Kill { conditions, counts } => match kill(session, &conditions)? {
            count if counts => return Ok(Value::count(count)),
            0 => return Err(Error::Argument("No such client").into()),
            _ => {}
        },
        ConnectionCommand::SetReplies(Replies::Skip) if session.replies == Replies::Off => {}
        ConnectionCommand::SetReplies(replies) => {
            (session.replies, session.is_muted) = (replies, false)
        }
        ConnectionCommand::Monitor => monitor(session)?,
        ConnectionCommand::Role => return Ok(role::answer(session)),
        ConnectionCommand::WhoAmI => return Ok(Value::text(&session.rights.user)),
    }
    Ok(Value::OK)
}

fn select(session: &mut Session, number: i64) -> Result<(), Error> {
    let client = u8::try_from(number).ok().and_then(|table| session.client.with_table(table).ok());
    let client = client.ok_or(Error::Argument("DB index is out of range"))?;
    if !session.rights.may_use_database(client.table()) {
        return Err(Error::DatabaseDenied(client.table()));
    }
    session.client = client;
    session.identity.lock().table = session.client.table();
    Ok(())
}

fn log_in(session: &mut Session, login: &Login) -> Result<(), Failure> {
    let rights = session.executor.users.log_in(login).inspect_err(|failure| {
        session
            .executor
            .counters
            .failed_logins
            .add(matches!(failure, Failure::WrongPassword).into());
    })?;
    session.pending_login = None;
    session.become_user(rights);
    Ok(())
}

/// Visits the connections that meet all `conditions`, and counts them.
fn visit(
    session: &Session,
    conditions: &[Condition],
    mut visitor: impl FnMut(&mut Identity),
) -> usize {
    // No identity may be locked while the list is waited for.
    let asker = session.identity.lock().id;
    let clients = session.executor.clients.lock();
    let all = clients.values().map(|client| client.lock());
    let meant =
        all.filter(|client| conditions.iter().all(|condition| client.meets(condition, asker)));
    meant.map(|mut client| visitor(&mut client)).count()
}

fn kill(session: &mut Session, conditions: &[Condition]) -> Result<usize, Error> {
    for condition in conditions {
        if let Condition::User(name) = condition
            && session.executor.users.all().all(|rights| *name != rights.user)
        {
            return Err(Error::Unknown { what: "No such user", word: quote(name) });
        }
    }
    let (asker, mut kills_itself) = (session.identity.lock().id, false);
    let count = visit(session, conditions, |client| match client.id == asker {
        true => kills_itself = true,
        false => client.give(Order::Kill),
    });
    session.closing |= kills_itself;
    Ok(count)
}

fn monitor(session: &mut Session) -> Result<(), Failure> {
    if session.is_subscribed() {
        return Err(Failure::MonitorAndSubscriber);
    } else if session.monitor.is_none() {
        let Executor { monitors, limits, .. } = &*session.executor;
        session.monitor = Some(monitors.add(limits.max_subscriber_output.0)?);
        session.identity.lock().is_monitor = true;
    }
    Ok(())
}

fn hello(
    session: &mut Session,
    protocol: Option<Protocol>,
    login: Option<Login>,
    name: Option<String>,
) -> Outcome {
    login.map_or(Ok(()), |login| log_in(session, &login))?;
    if session.pending_login.is_some() && !session.executor.failover.hello_before_login {
        return Err(Failure::HelloNeedsLogin);
    }
    let identity = &mut *session.identity.lock();
    identity.protocol = protocol.unwrap_or(identity.protocol);
    if let Some(name) = name {
        identity.name = name;
    }
    Ok(Value::fields([
        ("server", Value::text("redis")),
        ("version", Value::text(REDIS_VERSION)),
        ("proto", Value::Integer(identity.protocol as i64)),
        ("id", Value::count(identity.id)),
        ("mode", Value::text(identity.ends.mode())),
        ("role", Value::text("master")),
        ("modules", Value::Array(Vec::new())),
    ]))
}
