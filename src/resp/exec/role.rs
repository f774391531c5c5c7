//! `ROLE`. A node is both a master and a Sentinel, and nearly all clients ask only in order to check a master.
//!
//! redis-rs also checks its sentinels, on a connection that looks the same. So for that library a node is
//! a master once for each time that it has named itself to the same host, and otherwise a Sentinel.

use super::failure::Failure;
use super::session::Session;
use crate::resp::wire::Value;

pub fn checks_sentinels(session: &Session) -> bool {
    session.identity.lock().library.starts_with("redis-rs")
}

/// Call when a client asks for a master. Another node would fail its check, so it must ask that one itself.
pub fn expect_check(session: &Session) -> Result<(), Failure> {
    if !checks_sentinels(session) {
        return Ok(());
    } else if session.executor.node()?.list.read(|list| list.turns_away()) {
        return Err(Failure::AskAnotherSentinel);
    }
    session.executor.due_checks.add(session.ends.peer);
    Ok(())
}

pub fn answer(session: &Session) -> Value {
    let take_check = || session.executor.due_checks.take(session.ends.peer);
    let is_sentinel = checks_sentinels(session)
        && (session.ends.is_cluster || session.pending_login.is_some() || !take_check());
    Value::Array(if is_sentinel {
        let names = session.executor.failover.sentinel_names.iter().map(Value::text);
        vec![Value::text("sentinel"), Value::Array(names.collect())]
    } else {
        vec![Value::text("master"), Value::Integer(0), Value::Array(Vec::new())]
    })
}
