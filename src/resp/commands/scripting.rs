//! `EVAL` and its relatives, and the commands that a script calls.

use std::sync::Arc;

use bytes::Bytes;

use super::batch::{Batch, Combine, Step, split};
use super::table::{self, Run};
use super::{Failure, Outcome, StoreCall, help, integer, is, quote};
use crate::protocol::Draft;
use crate::resp::lua::Invocation;
use crate::resp::session::Session;
use crate::resp::value::Value;

/// What `EVAL` or `EVALSHA` is to run.
pub fn invocation(session: &Session, arguments: &[Bytes]) -> Result<Arc<Invocation>, Failure> {
    let (scripts, by_digest) = (&session.gateway.scripts, is(&arguments[0], "evalsha"));
    let no_script = || Failure::Reply("NOSCRIPT No matching script. Please use EVAL.".into());
    if by_digest && arguments[1].len() != 40 {
        return Err(no_script());
    }
    let count = usize::try_from(integer(&arguments[2])?)
        .map_err(|_| Failure::err("Number of keys can't be negative"))?;
    let (keys, rest) = (arguments[3..].split_at_checked(count))
        .ok_or_else(|| Failure::err("Number of keys can't be greater than number of args"))?;
    if keys.iter().any(|key| *key != keys[0]) {
        return Err(Failure::err(
            "DStore runs a script as an atomic update of one key, and this one declares several",
        ));
    }
    let script = if by_digest {
        scripts.find(&arguments[1]).ok_or_else(no_script)?
    } else {
        scripts.load(&arguments[1])?
    };
    Ok(Arc::new(scripts.invoke(script, keys.to_vec(), rest.to_vec())))
}

pub async fn run(script: &Arc<Invocation>, call: &StoreCall) -> Outcome {
    let Some(key) = script.key() else {
        let reply = script.run_without_key().await?;
        return call.allowance.hold(reply.bytes()).map(|()| reply);
    };
    let mut batch = Batch::default();
    batch.push(&call.client, key.clone(), Step::Script(script.clone()));
    Ok(Combine::Only.of(batch.run(&call.allowance, &mut false).await?))
}

/// `redis.call`, on the one `key` that the script has declared.
pub fn call_from_script(draft: &mut Draft, key: Option<&Bytes>, arguments: &[Bytes]) -> Outcome {
    let name = arguments.first().ok_or_else(|| {
        Failure::err("Please specify at least one argument for this redis lib call")
    })?;
    let command = table::find(name)
        .ok_or_else(|| Failure::err("Unknown Redis command called from script"))?;
    if !command.accepts(arguments.len()) {
        return Err(Failure::err("Wrong number of args calling Redis command from script"));
    }
    match (command.run, command.name) {
        (Run::Key(key_command, combine), _) => {
            let parts = split(command, combine, arguments)?;
            if let Some((other, _)) = parts.iter().find(|(used, _)| Some(used) != key) {
                return Err(Failure::err(format!(
                    "a script can use only the one key that it declares, and not '{}'",
                    quote(other)
                )));
            }
            let run = |(_, arguments): &(Bytes, Vec<Bytes>)| (key_command.run)(draft, arguments);
            Ok(combine.of(parts.iter().map(run).collect::<Result<_, _>>()?))
        }
        (_, "time") => Ok(super::server::time_reply(draft.time.late_us)),
        (_, "ping" | "echo") => {
            Ok(arguments.get(1).cloned().map_or(Value::Simple("PONG"), Value::Bulk))
        }
        _ => Err(Failure::err("This Redis command is not allowed from script")),
    }
}

fn is_flush(arguments: &[Bytes]) -> bool {
    match &arguments[1..] {
        [verb] => is(verb, "flush"),
        [verb, mode] => is(verb, "flush") && (is(mode, "sync") || is(mode, "async")),
        _ => false,
    }
}

pub fn script(session: &mut Session, arguments: &[Bytes]) -> Outcome {
    let scripts = &session.gateway.scripts;
    match &arguments[1..] {
        [verb, source] if is(verb, "load") => Ok(Value::text(scripts.load(source)?.digest.clone())),
        [verb, digests @ ..] if is(verb, "exists") && !digests.is_empty() => Ok(Value::Array(
            digests.iter().map(|digest| Value::count(scripts.find(digest).is_some())).collect(),
        )),
        _ if is_flush(arguments) => {
            scripts.flush();
            Ok(Value::OK)
        }
        [verb] if is(verb, "help") => {
            help(&["SCRIPT LOAD <script>", "SCRIPT EXISTS <sha1> [<sha1> ...]", "SCRIPT FLUSH"])
        }
        _ => Err(Failure::subcommand("SCRIPT", &arguments[1])),
    }
}

pub fn function(_: &mut Session, arguments: &[Bytes]) -> Outcome {
    match &arguments[1] {
        _ if is_flush(arguments) => Ok(Value::OK),
        verb if is(verb, "list") => Ok(Value::Array(Vec::new())),
        _ => Err(Failure::err("DStore has no functions; use EVAL")),
    }
}
