//! The commands that a script calls.

use bytes::Bytes;

use super::error::Error;
use crate::config::Size;
use crate::protocol::Draft;
use crate::resp::commands::server::{ServerCommand, time_reply};
use crate::resp::commands::{self, Combine, Command, Operation, Request, quote};
use crate::resp::wire::Value;

/// Redis keeps these from scripts too, with the commands for transactions and scripts.
const FORBIDDEN: [&str; 6] = ["auth", "hello", "client", "config", "reset", "quit"];

/// What a script's calls work on.
pub struct Target {
    pub draft: Draft,
    /// The one key that the script has declared.
    pub key: Option<Bytes>,
    pub is_read_only: bool,
    /// In a trial, the most that a call may make of the value.
    pub trial_bytes: Option<usize>,
    pub random: fastrand::Rng,
    /// The last thing that the script has looked for, and would have found in Redis, with the line.
    pub missed: Option<(String, Option<usize>)>,
}

impl Target {
    /// `redis.call`.
    pub fn call(&mut self, words: Vec<Bytes>) -> Result<Value, Error> {
        if words.is_empty() {
            return Err(Error::BadCall(
                "Please specify at least one argument for this redis lib call",
            ));
        }
        let Request { spec, command } =
            commands::parse(words, self.random.u64(..)).map_err(|error| match error {
                commands::Error::Arity(_) => {
                    Error::BadCall("Wrong number of args calling Redis command from script")
                }
                error if error.is_unsupported() => Error::Command(error),
                _ => Error::BadCall("Unknown Redis command called from script"),
            })?;
        if self.is_read_only && spec.flag == "write" {
            return Err(Error::BadCall("Write commands are not allowed from read-only scripts."));
        }
        let (commands, combine) = match command? {
            Command::Key(command) => (vec![command], Combine::Only),
            Command::Keys(commands, combine) => (commands, combine),
            Command::Server(ServerCommand::Time) => return Ok(time_reply(self.draft.time.late_us)),
            Command::Reply(reply) if matches!(spec.name, "ping" | "echo") => return Ok(reply),
            _ if !FORBIDDEN.contains(&spec.name)
                && !matches!(spec.group, "transactions" | "scripting") =>
            {
                return Err(Error::Lacking { name: spec.name.to_uppercase() });
            }
            _ => return Err(Error::BadCall("This Redis command is not allowed from script")),
        };
        if let Some(other) = commands.iter().find(|used| Some(&used.key) != self.key.as_ref()) {
            return Err(Error::UndeclaredKey { key: quote(&other.key) });
        }
        let replies = commands.iter().map(|command| self.apply(&command.operation));
        Ok(combine.of(replies.collect::<Result<_, _>>()?))
    }

    fn apply(&mut self, operation: &Operation) -> Result<Value, Error> {
        let Some(trial_bytes) = self.trial_bytes else {
            return Ok(operation.apply(&mut self.draft)?);
        };
        if let Operation::Bulky(_) = operation {
            return Err(Error::TooLarge(Size(trial_bytes)));
        }
        let limit = self.draft.max_value_bytes;
        self.draft.max_value_bytes = limit.min(trial_bytes);
        let reply = operation.apply(&mut self.draft);
        self.draft.max_value_bytes = limit;
        match reply {
            Err(commands::Error::OverLimit(_)) => Err(Error::TooLarge(Size(trial_bytes))),
            reply => Ok(reply?),
        }
    }
}
