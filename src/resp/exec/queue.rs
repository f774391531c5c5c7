//! The commands between `MULTI` and `EXEC`.

use super::executor::Executor;
use super::failure::Failure;
use crate::resp::commands::Request;
use crate::resp::wire::Footprint;

#[derive(Default)]
pub struct Queue {
    /// Each with the size of its words.
    pub requests: Vec<(Request, usize)>,
    bytes: usize,
    pub memory: usize,
    /// A command could not be queued, so `EXEC` will run none.
    pub spoiled: bool,
}

impl Queue {
    pub fn spoil(&mut self) {
        *self = Queue { spoiled: true, ..Queue::default() };
    }

    pub fn push(
        &mut self,
        request: Request,
        size: Footprint,
        executor: &Executor,
    ) -> Result<(), Failure> {
        if self.spoiled {
            return Ok(());
        }
        (self.bytes, self.memory) = (self.bytes + size.bytes, self.memory + size.memory);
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
        self.requests.push((request, size.bytes));
        Ok(())
    }
}
