//! Runs the commands about the gateway as a whole.

use bytes::Bytes;

use super::executor::Executor;
use super::{Outcome, introspection};
use crate::protocol::TABLES;
use crate::resp::commands::names::{CATEGORIES, NAMES};
use crate::resp::commands::server::{ServerCommand, time_reply};
use crate::resp::commands::{Error, quote};
use crate::resp::wire::Value;
use crate::types::glob;

const LACKING_CATEGORIES: &str =
    "set sortedset list bitmap hyperloglog geo stream fast slow blocking";

pub fn run(executor: &Executor, command: ServerCommand) -> Outcome {
    let slow_log = &executor.slow_log;
    match command {
        ServerCommand::Time => return Ok(time_reply(executor.unix_us())),
        ServerCommand::ConfigGet { patterns } => return Ok(config(executor, &patterns)),
        ServerCommand::Commands(question) => return Ok(introspection::answer(&question)?),
        ServerCommand::SlowCommands(count) => {
            return Ok(slow_log.latest(count.unwrap_or(usize::MAX)));
        }
        ServerCommand::CountSlowCommands => return Ok(Value::count(slow_log.count())),
        ServerCommand::Users { with_rules } => {
            let all = executor.users.all();
            let lines =
                all.map(
                    |one| if with_rules { executor.users.describe(one) } else { one.user.clone() },
                );
            return Ok(Value::Array(lines.map(Value::text).collect()));
        }
        ServerCommand::Categories(category) => return Ok(categories(category)?),
        ServerCommand::SetSlowLog { threshold_us, length } => slow_log.set(threshold_us, length),
        ServerCommand::ForgetSlowCommands => slow_log.clear(),
        ServerCommand::ResetStatistics => executor.counters.reset(),
    }
    Ok(Value::OK)
}

fn categories(asked: Option<Bytes>) -> Result<Value, Error> {
    let Some(asked) = asked else {
        return Ok(Value::Array(CATEGORIES[1..].iter().copied().map(Value::text).collect()));
    };
    if LACKING_CATEGORIES.split(' ').any(|name| asked.eq_ignore_ascii_case(name.as_bytes())) {
        return Err(Error::Unsupported {
            name: format!("ACL CAT {}", quote(&asked)),
            lacking: "such category",
        });
    }
    let category =
        CATEGORIES.into_iter().find(|known| asked.eq_ignore_ascii_case(known.as_bytes()));
    let category =
        category.ok_or_else(|| Error::Unknown { what: "Unknown category", word: quote(&asked) })?;
    Ok(Value::Array(
        NAMES
            .iter()
            .filter(|name| name.is_in(category))
            .map(|name| Value::text(&name.text))
            .collect(),
    ))
}

fn config(executor: &Executor, patterns: &[Bytes]) -> Value {
    let (limits, (threshold_us, length)) = (executor.limits, executor.slow_log.settings());
    // In Redis's terms: every write is synced to a log before its reply.
    let settings = [
        ("appendonly", "yes".into()),
        ("appendfsync", "always".into()),
        ("save", String::new()),
        ("databases", TABLES.to_string()),
        ("maxclients", limits.max_clients.to_string()),
        ("maxmemory", "0".into()),
        ("maxmemory-policy", "noeviction".into()),
        ("port", executor.port.to_string()),
        ("proto-max-bulk-len", limits.max_value.0.to_string()),
        ("slowlog-log-slower-than", threshold_us.to_string()),
        ("slowlog-max-len", length.to_string()),
        ("timeout", "0".into()),
    ];
    let asked = |name: &str| {
        patterns.iter().any(|p| glob::matches(&p.to_ascii_lowercase(), name.as_bytes()))
    };
    let found = settings.into_iter().filter(|(name, _)| asked(name));
    Value::fields(found.map(|(name, value)| (name, Value::text(value))))
}
