//! Bounds the memory that one connection's replies take.
//!
//! Pipelined reads finish in any order and their sizes are not known beforehand. One that finds no
//! room drops what it has read and runs again when it is first in line.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use tokio::sync::Notify;

use super::executor::Executor;
use super::failure::Failure;

/// What each connection may still use while the node is over `limits.max_buffered`.
pub const RATION_BYTES: usize = 64 << 10;

pub struct Flow {
    pub executor: Arc<Executor>,
    /// How many replies have gone to the output buffer.
    answered: Cell<u64>,
    output_bytes: Cell<usize>,
    /// Values in replies that have not reached the output buffer.
    held_bytes: Cell<usize>,
    advanced: Notify,
}

impl Flow {
    pub fn new(executor: Arc<Executor>) -> Flow {
        let (answered, output_bytes, held_bytes) = Default::default();
        Flow { executor, answered, output_bytes, held_bytes, advanced: Notify::new() }
    }

    pub fn ration(&self) -> Option<usize> {
        self.executor.is_short_of_memory().then_some(RATION_BYTES)
    }

    fn limit_bytes(&self) -> usize {
        self.ration().unwrap_or(self.executor.limits.max_output.0)
    }

    pub fn output_is_full(&self) -> bool {
        self.output_bytes.get() >= self.limit_bytes()
    }

    /// Notes that `answered` more replies are in an output buffer that now holds `output_bytes`.
    pub fn advance(&self, answered: u64, output_bytes: usize) {
        self.answered.update(|count| count + answered);
        self.output_bytes.set(output_bytes);
        self.advanced.notify_waiters();
    }

    /// Waits until the `sequence` commands before this one are answered and the output has room.
    pub async fn turn(&self, sequence: u64) {
        while self.answered.get() < sequence || self.output_is_full() {
            self.advanced.notified().await;
        }
    }
}

/// The memory of one reply, given back when this is dropped.
pub struct Allowance {
    pub flow: Rc<Flow>,
    first_in_line: bool,
    bytes: Cell<usize>,
}

impl Allowance {
    pub fn new(flow: Rc<Flow>, first_in_line: bool) -> Allowance {
        Allowance { flow, first_in_line, bytes: Cell::new(0) }
    }

    /// Accounts for `bytes` more in the reply.
    pub fn hold(&self, bytes: usize) -> Result<(), Failure> {
        let flow = &self.flow;
        let max_output = flow.executor.limits.max_output;
        if self.bytes.get() + bytes > max_output.0 {
            return Err(Failure::ReplyTooLarge(max_output));
        }
        let others = flow.held_bytes.get() - self.bytes.get() + flow.output_bytes.get();
        if self.bytes.get() + bytes + if self.first_in_line { 0 } else { others }
            > flow.limit_bytes()
        {
            return Err(Failure::NoRoom);
        }
        self.charge(bytes);
        Ok(())
    }

    /// The same for the reply to a write, which must not run again and so cannot be refused.
    pub fn charge(&self, bytes: usize) {
        self.bytes.update(|total| total + bytes);
        self.flow.held_bytes.update(|total| total + bytes);
        self.flow.executor.buffered_bytes.add(bytes);
    }
}

impl Drop for Allowance {
    fn drop(&mut self) {
        self.flow.held_bytes.update(|total| total - self.bytes.get());
        self.flow.executor.buffered_bytes.replace_part(self.bytes.get(), 0);
    }
}
