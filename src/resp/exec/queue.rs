//! The commands between `MULTI` and `EXEC`.

use super::executor::Executor;
use super::failure::Failure;
use super::program::Spoken;
use crate::resp::commands::connection::ConnectionCommand::{Monitor, SetReplies};
use crate::resp::commands::{Command, Request};

pub struct Queued {
    pub request: Request,
    pub spoken: Spoken,
    /// The size of its words.
    pub bytes: usize,
}

#[derive(Default)]
pub struct Queue {
    pub requests: Vec<Queued>,
    bytes: usize,
    pub memory: usize,
    /// A command could not be queued, so `EXEC` will run none.
    pub spoiled: bool,
}

/// Whether a command's replies would not fit in that of `EXEC`.
fn changes_replies(command: &Command) -> bool {
    matches!(command, Command::Subscription(_) | Command::Connection(Monitor | SetReplies(_)))
}

impl Queue {
    pub fn spoil(&mut self) {
        *self = Queue { spoiled: true, ..Queue::default() };
    }

    pub fn push(
        &mut self,
        queued: Queued,
        memory: usize,
        executor: &Executor,
    ) -> Result<(), Failure> {
        let request = &queued.request;
        if request.command.as_ref().is_ok_and(changes_replies) {
            return Err(Failure::NotInTransaction(
                request.name.text.to_uppercase().replace('|', " "),
            ));
        } else if self.spoiled {
            return Ok(());
        }
        (self.bytes, self.memory) = (self.bytes + queued.bytes, self.memory + memory);
        let Executor { limits, memory, .. } = executor;
        if self.bytes > limits.max_command.0 {
            return Err(Failure::TransactionTooLarge {
                limit: limits.max_command,
                setting: "max_command",
            });
        } else if self.memory > limits.max_buffered.0 {
            return Err(Failure::TransactionTooLarge {
                limit: limits.max_buffered,
                setting: "max_buffered",
            });
        } else if self.memory > memory.ration() && !memory.requests.lets_grow(self.memory) {
            return Err(Failure::OutOfRoom);
        }
        self.requests.push(queued);
        Ok(())
    }
}
