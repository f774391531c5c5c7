//! Whether a session may give a command at all, even for a transaction's queue.

use super::failure::Failure;
use super::session::Session;
use super::{cluster, role};
use crate::resp::commands::{self, Command, Request};
use crate::resp::wire::Value;

pub fn admit(
    session: &mut Session,
    request: Result<Request, commands::Error>,
) -> Result<Request, Failure> {
    if let Err(commands::Error::UnknownCommand { name, .. }) = &request {
        // A web page can make a browser post to this port, and the body would run as inline commands.
        session.closing |= name.eq_ignore_ascii_case("post") || name.eq_ignore_ascii_case("host:");
    }
    let mut request = match request {
        Err(error) if error.is_unsupported() && session.pending_login.is_some() => {
            return Err(Failure::NeedsLogin);
        }
        request => request?,
    };
    if session.pending_login.is_some() {
        admit_stranger(session, &request)?;
    }
    let command = request.command.as_ref().ok();
    let checked = session.rights.check(request.name, command, session.client.table());
    checked.inspect_err(|_| _ = session.executor.counters.denied.add(1))?;
    let limits = session.executor.limits.sizes();
    for key in command.into_iter().flat_map(Command::keys) {
        limits.check_key(key.len()).map_err(|error| Failure::Store(error.into()))?;
    }
    if let Some(moved) = command.and_then(|command| redirection(session, command)) {
        return Err(moved);
    } else if session.is_subscribed_in_resp2() {
        admit_subscriber(&mut request)?;
    }
    Ok(request)
}

/// Beside logging in, a stranger may do what Sentinel clients do: they give their sentinels no password.
fn admit_stranger(
    session: &mut Session,
    Request { name, command }: &Request,
) -> Result<(), Failure> {
    let asks_sentinel = match command {
        Ok(Command::Sentinel(_)) => true,
        Ok(Command::Subscription(change)) => change.shared_topics().next().is_none(),
        _ => name.spec.name == "role" && role::checks_sentinels(session),
    };
    if asks_sentinel || (session.asks_sentinel && name.spec.name == "ping") {
        session.note_sentinel_question();
    } else if !name.is_among("auth hello quit reset client|setinfo client|setname") {
        return Err(Failure::NeedsLogin);
    }
    Ok(())
}

/// In RESP2 a reply cannot be told from a message, so a subscriber gets only replies that look like one.
fn admit_subscriber(Request { name, command }: &mut Request) -> Result<(), Failure> {
    match command {
        Ok(Command::Reply(reply)) if name.spec.name == "ping" => {
            let echo = if let Value::Bulk(_) = reply { reply.clone() } else { Value::text("") };
            *reply = Value::Array(vec![Value::text("pong"), echo]);
        }
        Ok(Command::Subscription(_)) => {}
        _ if name.is_among("ping quit reset") => {}
        _ => return Err(Failure::Subscribed(&name.text)),
    }
    Ok(())
}

/// A node that stops still serves, so it redirects only what is sure to follow: few clients do in a transaction.
fn redirection(session: &Session, command: &Command) -> Option<Failure> {
    let list = session.parting.as_ref().filter(|_| session.ends.is_cluster)?;
    let is_wary = session.identity.lock().may_need_known_nodes();
    if list.is_leaving && (is_wary || session.is_in_transaction()) {
        return None;
    }
    cluster::redirection(list, &session.ends, command.keys().next()?, is_wary)
}
