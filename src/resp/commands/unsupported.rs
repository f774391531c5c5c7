//! Honest refusals. A read followed by a write would pass for these until two clients raced.

use bytes::Bytes;

use super::{Failure, Outcome, is, quote};
use crate::resp::session::Session;
use crate::resp::value::Value;

const NEED_ATOMIC_UPDATES: &str = "append decr decrby eval evalsha expire expireat getdel getex \
    getset incr incrby incrbyfloat msetnx persist pexpire pexpireat rename renamenx setnx setrange watch";

pub fn needs_atomic_update(what: &str) -> Failure {
    Failure::err(format!(
        "{what} needs an atomic update, which DStore does not support; nothing was changed"
    ))
}

/// The error for a command that is not in the table.
pub fn refuse(session: &mut Session, arguments: &[Bytes]) -> Failure {
    let name = &arguments[0];
    // A web page can make a browser post to this port, and the body would run as inline commands.
    session.closing |= is(name, "post") || is(name, "host:");
    if let Some(known) = NEED_ATOMIC_UPDATES.split(' ').find(|known| is(name, known)) {
        return needs_atomic_update(&known.to_uppercase());
    }
    let beginning: String =
        arguments[1..].iter().take(4).map(|word| format!("'{}' ", quote(word))).collect();
    Failure::err(format!(
        "unknown command '{}', with args beginning with: {beginning}",
        quote(name)
    ))
}

/// Accepted, because the writes pipelined behind a refused `MULTI` would run one by one.
pub fn multi(session: &mut Session, _: &[Bytes]) -> Outcome {
    if std::mem::replace(&mut session.in_transaction, true) {
        return Err(Failure::err("MULTI calls can not be nested"));
    }
    Ok(Value::OK)
}

pub fn exec(session: &mut Session, _: &[Bytes]) -> Outcome {
    end_transaction(session, "EXEC")?;
    Err(Failure::Reply(
        "EXECABORT DStore does not support transactions, so nothing was applied; \
         pipeline the commands without MULTI"
            .into(),
    ))
}

pub fn discard(session: &mut Session, _: &[Bytes]) -> Outcome {
    end_transaction(session, "DISCARD").map(|()| Value::OK)
}

fn end_transaction(session: &mut Session, command: &str) -> Result<(), Failure> {
    let was_open = std::mem::take(&mut session.in_transaction);
    was_open.then_some(()).ok_or_else(|| Failure::err(format!("{command} without MULTI")))
}
