//! The commands between `MULTI` and `EXEC`.

use super::executor::Executor;
use super::failure::Failure;
use super::flow::RATION_BYTES;
use crate::resp::commands::Request;

#[derive(Default)]
pub struct Queue {
    /// Each with the size of its words.
    pub requests: Vec<(Request, usize)>,
    pub bytes: usize,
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
        bytes: usize,
        executor: &Executor,
    ) -> Result<(), Failure> {
        if self.spoiled {
            return Ok(());
        }
        self.bytes += bytes;
        if self.bytes > executor.limits.max_command.0 {
            return Err(Failure::TransactionTooLarge(executor.limits.max_command));
        } else if executor.is_short_of_memory() && self.bytes > RATION_BYTES {
            return Err(Failure::NoRoom);
        }
        self.requests.push((request, bytes));
        Ok(())
    }
}
