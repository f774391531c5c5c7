//! Runs the commands about the connection itself.

use super::Outcome;
use super::executor::Identity;
use super::failure::Failure;
use super::info::REDIS_VERSION;
use super::session::Session;
use crate::resp::commands::Error;
use crate::resp::commands::connection::{ConnectionCommand, Login};
use crate::resp::wire::{Protocol, Value};

pub fn run(session: &mut Session, command: ConnectionCommand) -> Outcome {
    let identity = || session.identity.lock();
    match command {
        ConnectionCommand::Auth(login) => log_in(session, &login)?,
        ConnectionCommand::Hello { protocol, login, name } => {
            return hello(session, protocol, login, name);
        }
        ConnectionCommand::Select(number) => select(session, number)?,
        ConnectionCommand::Unwatch => session.watches.clear(),
        ConnectionCommand::SetName(name) => identity().name = name,
        ConnectionCommand::SetLibrary(name) => identity().library = name,
        ConnectionCommand::SetLibraryVersion(version) => identity().library_version = version,
        ConnectionCommand::Id => return Ok(Value::count(identity().id)),
        ConnectionCommand::GetName => {
            let name = identity().name.clone();
            return Ok(if name.is_empty() { Value::Null } else { Value::text(name) });
        }
        ConnectionCommand::Describe => return Ok(Value::Verbatim(describe(&identity()))),
        ConnectionCommand::DescribeAll => {
            let all = session.executor.clients.lock();
            return Ok(Value::Verbatim(all.values().map(|one| describe(&one.lock())).collect()));
        }
    }
    Ok(Value::OK)
}

fn select(session: &mut Session, number: i64) -> Result<(), Error> {
    let client = u8::try_from(number).ok().and_then(|table| session.client.with_table(table).ok());
    session.client = client.ok_or(Error::Argument("DB index is out of range"))?;
    session.identity.lock().table = session.client.table();
    Ok(())
}

/// There is only the default user.
fn log_in(session: &mut Session, Login { user, password }: &Login) -> Result<(), Failure> {
    let known = session.executor.password.as_ref();
    if known.is_none() && user.is_none() {
        return Err(Failure::NoPasswordIsSet);
    } else if known.is_none_or(|known| known.accepts(password))
        && user.as_ref().is_none_or(|user| user == "default")
    {
        session.pending_login = None;
        return Ok(());
    }
    session.executor.counters.failed_logins.add(1);
    Err(Failure::WrongPassword)
}

fn hello(
    session: &mut Session,
    protocol: Option<Protocol>,
    login: Option<Login>,
    name: Option<String>,
) -> Outcome {
    login.map_or(Ok(()), |login| log_in(session, &login))?;
    if session.pending_login.is_some() {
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
        ("mode", Value::text("standalone")),
        ("role", Value::text("master")),
        ("modules", Value::Array(Vec::new())),
    ]))
}

fn describe(identity: &Identity) -> String {
    format!(
        "id={} addr={} name={} age={} flags=N db={} user=default resp={} lib-name={} lib-ver={}\n",
        identity.id,
        identity.peer.map(|peer| peer.to_string()).unwrap_or_default(),
        identity.name,
        identity.connected.elapsed().as_secs(),
        identity.table,
        identity.protocol as u8,
        identity.library,
        identity.library_version,
    )
}
