//! The commands that a script calls.

use std::sync::Arc;

use bytes::Bytes;

use super::error::Error;
use super::listing::Lister;
use super::outbox::Outbox;
use crate::config::Size;
use crate::protocol::workspace::Workspace;
use crate::protocol::{Draft, Table};
use crate::resp::commands::connection::ConnectionCommand;
use crate::resp::commands::databases::{DatabaseCommand, ScanOptions};
use crate::resp::commands::joint::{Keys, table_of};
use crate::resp::commands::pubsub::PubSubCommand;
use crate::resp::commands::rights::Rights;
use crate::resp::commands::server::{ServerCommand, time_reply};
use crate::resp::commands::{self, Command, KeyCommand, Operation, Request};
use crate::resp::wire::{Protocol, Value};
use crate::types::{self, Place};

/// Redis keeps these from scripts too, with the commands for transactions and scripts.
const FORBIDDEN: &str = "auth hello client config reset quit monitor acl role";

/// What a script's calls work on.
pub struct Target {
    pub keys: Workspace,
    /// The database that the script has selected.
    pub table: Table,
    /// How many more calls it may make once a key has been lacking.
    pub guesses: usize,
    /// About the size of the values that it has written, and the most that may be.
    pub written_bytes: usize,
    pub max_written: Size,
    pub max_keys: usize,
    pub is_read_only: bool,
    pub rights: Arc<Rights>,
    pub lister: Arc<Lister>,
    pub outbox: Outbox,
    /// As `redis.setresp` has set it.
    pub protocol: Protocol,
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
        let Request { name, command } =
            commands::parse(words, self.random.u64(..)).map_err(|error| match error {
                commands::Error::Arity(_) => {
                    Error::BadCall("Wrong number of args calling Redis command from script")
                }
                error if error.is_unsupported() => Error::Command(error),
                _ => Error::BadCall("Unknown Redis command called from script"),
            })?;
        let spec = name.spec;
        self.rights.check(name, command.as_ref().ok(), self.table.number())?;
        if self.is_read_only && (spec.flag == "write" || name.is_among("publish spublish")) {
            return Err(Error::BadCall("Write commands are not allowed from read-only scripts."));
        }
        let reply = match command? {
            Command::Key(command) => self.apply(&command),
            Command::Keys(commands, combine) => {
                let replies = commands.iter().map(|command| self.apply(command));
                replies.collect::<Result<_, _>>().map(|replies| combine.of(replies))
            }
            Command::Joint(joint) => Ok(joint.apply(&mut Keys::new(&mut self.keys, self.table))?),
            Command::Connection(ConnectionCommand::Select(number)) => {
                self.table = table_of(number)?;
                Ok(Value::OK)
            }
            Command::Database(DatabaseCommand::Keys { pattern }) => {
                self.list(0, &ScanOptions::matching(pattern))
            }
            Command::Database(DatabaseCommand::Scan { cursor, options }) => {
                self.list(cursor, &options).map(|keys| Value::Array(vec![Value::text("0"), keys]))
            }
            Command::Server(ServerCommand::Time) => Ok(time_reply(self.keys.time.late_us)),
            Command::PubSub(PubSubCommand::Publish(message)) => self.outbox.add(message),
            Command::Reply(reply) if matches!(spec.name, "ping" | "echo") => Ok(reply),
            _ if !name.is_among(FORBIDDEN)
                && !name.is_subscription()
                && !matches!(spec.group, "transactions" | "scripting") =>
            {
                Err(Error::Lacking { name: spec.name.to_uppercase() })
            }
            _ => Err(Error::BadCall("This Redis command is not allowed from script")),
        };
        if !self.keys.is_complete() {
            self.guesses = self.guesses.checked_sub(1).ok_or(Error::Abandoned)?;
        }
        if self.keys.count() > self.max_keys { Err(Error::Abandoned) } else { reply }
    }

    fn list(&mut self, cursor: u64, options: &ScanOptions) -> Result<Value, Error> {
        let names =
            self.lister.list((&mut self.keys, self.table), cursor, options, &self.rights)?;
        Ok(Value::Array(names.into_iter().map(Value::Bulk).collect()))
    }

    /// `redis.acl_check_cmd`.
    pub fn may_call(&self, words: Vec<Bytes>) -> Result<bool, Error> {
        match commands::parse(words, 0) {
            Ok(Request { name, command }) => {
                Ok(self.rights.check(name, command.as_ref().ok(), self.table.number()).is_ok())
            }
            Err(error) if error.is_unsupported() => Err(error.into()),
            Err(_) => Err(Error::BadCall("Invalid command passed to redis.acl_check_cmd()")),
        }
    }

    fn apply(&mut self, KeyCommand { key, operation }: &KeyCommand) -> Result<Value, Error> {
        let (trial_bytes, mut sizes) = (self.trial_bytes, [0; 2]);
        let written = |draft: &Draft| if draft.changed { draft.value_bytes } else { 0 };
        let apply = |place: &mut Place<'_>| {
            let limit = place.max_value_bytes;
            if let Some(trial_bytes) = trial_bytes {
                if matches!(operation, Operation::Bulky(_))
                    || (operation.needs_value() && place.value_bytes > trial_bytes)
                {
                    let (bytes, limit) = (place.value_bytes, trial_bytes);
                    return Err(commands::Error::OverLimit(types::Error::TooLarge {
                        bytes,
                        limit,
                    }));
                }
                place.max_value_bytes = limit.min(trial_bytes);
            }
            let (before, reply) = (written(place), operation.apply(place));
            (place.max_value_bytes, sizes) = (limit, [before, written(place)]);
            reply
        };
        let reply =
            Keys::new(&mut self.keys, self.table).within(key, operation.needs_value(), apply);
        self.written_bytes = (self.written_bytes + sizes[1]).saturating_sub(sizes[0]);
        match (reply, trial_bytes) {
            (Err(commands::Error::OverLimit(_)), Some(bytes)) => Err(Error::TooLarge(Size(bytes))),
            _ if self.written_bytes > self.max_written.0 => Err(Error::TooLarge(self.max_written)),
            (reply, _) => Ok(reply?),
        }
    }
}
