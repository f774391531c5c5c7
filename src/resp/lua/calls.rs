//! The commands that a script calls.

use bytes::Bytes;

use super::error::Error;
use crate::protocol::Draft;
use crate::resp::commands::server::{ServerCommand, time_reply};
use crate::resp::commands::{self, Combine, Command, Request, quote};
use crate::resp::wire::Value;

/// What a script's calls work on.
pub struct Target {
    pub draft: Draft,
    /// The one key that the script has declared.
    pub key: Option<Bytes>,
    pub random: fastrand::Rng,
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
                _ => Error::BadCall("Unknown Redis command called from script"),
            })?;
        let (commands, combine) = match command? {
            Command::Key(command) => (vec![command], Combine::Only),
            Command::Keys(commands, combine) => (commands, combine),
            Command::Server(ServerCommand::Time) => return Ok(time_reply(self.draft.time.late_us)),
            Command::Reply(reply) if matches!(spec.name, "ping" | "echo") => return Ok(reply),
            _ => return Err(Error::BadCall("This Redis command is not allowed from script")),
        };
        if let Some(other) = commands.iter().find(|used| Some(&used.key) != self.key.as_ref()) {
            return Err(Error::UndeclaredKey { key: quote(&other.key) });
        }
        let replies = commands.iter().map(|command| command.operation.apply(&mut self.draft));
        Ok(combine.of(replies.collect::<Result<_, _>>()?))
    }
}
