//! Bounds the memory that one connection's replies take.
//!
//! Pipelined commands finish in any order, and only the one whose reply is next may wait for room:
//! one that waited further back could hold what those before it need. A read that finds no room
//! drops what it has, and runs again in its turn.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::executor::Executor;
use super::failure::Failure;
use super::pool::{Claim, Priority};

pub struct Flow {
    pub executor: Arc<Executor>,
    /// How many replies have gone to the output buffer.
    answered: Cell<u64>,
    output_bytes: Cell<usize>,
    /// What is reserved for replies that have not reached the output buffer.
    reserved_bytes: Cell<usize>,
    advanced: Notify,
    is_blocked: Cell<bool>,
    /// The client takes no more replies, so they are discarded, and its reads are of no use.
    pub is_unwritable: Cell<bool>,
    /// A blocking command has been ended so, and none that comes after it may run.
    pub(super) was_unblocked: Cell<bool>,
    /// Ends its blocking commands, since the client has gone or is to go.
    pub unblocked: CancellationToken,
}

/// Lasts while a command waits.
pub(super) struct Blocked<'a>(&'a Flow);

impl Drop for Blocked<'_> {
    fn drop(&mut self) {
        self.0.is_blocked.set(false);
        self.0.executor.blocked.fetch_sub(1, Relaxed);
    }
}

impl Flow {
    pub fn new(executor: Arc<Executor>) -> Flow {
        let (answered, output_bytes, reserved_bytes, advanced) = Default::default();
        let (is_blocked, is_unwritable, was_unblocked, unblocked) = Default::default();
        Flow {
            executor,
            answered,
            output_bytes,
            reserved_bytes,
            advanced,
            is_blocked,
            is_unwritable,
            was_unblocked,
            unblocked,
        }
    }

    pub fn is_blocked(&self) -> bool {
        self.is_blocked.get()
    }

    pub fn was_unblocked(&self) -> bool {
        self.was_unblocked.get()
    }

    pub(super) fn count_as_blocked(&self) -> Blocked<'_> {
        self.is_blocked.set(true);
        self.executor.blocked.fetch_add(1, Relaxed);
        Blocked(self)
    }

    /// Whether the client must read before more of its commands run.
    pub fn output_is_full(&self) -> bool {
        let (bytes, memory) = (self.output_bytes.get(), &self.executor.memory);
        bytes >= self.executor.limits.max_output.0
            || (bytes > memory.ration() && memory.replies.is_over())
    }

    /// Notes that `answered` more replies are in an output buffer that now holds `output_bytes`.
    pub fn advance(&self, answered: u64, output_bytes: usize) {
        self.answered.update(|count| count + answered);
        self.executor.memory.replies.recount(self.output_bytes.replace(output_bytes), output_bytes);
        self.advanced.notify_waiters();
    }
}

impl Drop for Flow {
    fn drop(&mut self) {
        self.executor.memory.replies.recount(self.output_bytes.get(), 0);
    }
}

/// The memory of one reply, given back when this is dropped.
pub struct Allowance {
    pub flow: Rc<Flow>,
    /// How many commands of the connection came before this one.
    sequence: u64,
    /// What the reply takes so far, and what is counted for it, which is at least that.
    used: Cell<usize>,
    reserved: Cell<usize>,
    /// Counts what was reserved before the command's turn had come.
    ahead: Cell<Option<Claim>>,
}

impl Allowance {
    pub fn new(flow: Rc<Flow>, sequence: u64) -> Allowance {
        let (used, reserved, ahead) = Default::default();
        Allowance { flow, sequence, used, reserved, ahead }
    }

    /// Whether all earlier commands are answered, and the output has room.
    pub(super) fn is_next(&self) -> bool {
        self.flow.answered.get() >= self.sequence && !self.flow.output_is_full()
    }

    pub(super) async fn turn(&self) {
        while !self.is_next() {
            self.flow.advanced.notified().await;
        }
    }

    pub(super) fn used(&self) -> usize {
        self.used.get()
    }

    /// The most that any reply may take.
    pub(super) fn largest(&self) -> usize {
        let limits = &self.flow.executor.limits;
        limits.max_output.min(limits.max_buffered).0
    }

    pub(super) fn too_large(&self) -> Failure {
        match self.flow.executor.limits {
            limits if limits.max_output <= limits.max_buffered => {
                Failure::ReplyTooLarge { limit: limits.max_output, setting: "max_output" }
            }
            limits => {
                Failure::ReplyTooLarge { limit: limits.max_buffered, setting: "max_buffered" }
            }
        }
    }

    /// Makes sure of room for a reply of `bytes` in all, if that needs no waiting.
    pub(super) fn reserve(&self, bytes: usize) -> Result<(), Failure> {
        let (flow, memory, own) = (&self.flow, &self.flow.executor.memory, self.reserved.get());
        let bytes = bytes.min(self.largest());
        let Some(more) = bytes.checked_sub(own).filter(|&more| more > 0) else { return Ok(()) };
        let is_next = self.is_next();
        let of_others = if is_next { 0 } else { flow.reserved_bytes.get() - own };
        let of_connection = bytes + of_others + flow.output_bytes.get();
        if of_connection <= memory.ration() && (is_next || of_connection <= self.largest()) {
            self.recount(bytes);
            return Ok(());
        }
        let claim = if is_next {
            memory.replies.try_take(more, own, Priority::InTurn)
        } else {
            let ahead =
                memory.ahead.try_take_within(more).filter(|_| of_connection <= self.largest());
            ahead.and_then(|ahead| {
                let claim = memory.replies.try_take_within(more)?;
                self.ahead.set(Some(ahead.join(self.ahead.take())));
                Some(claim)
            })
        };
        claim.map(|claim| self.add(claim)).ok_or(Failure::NoRoom { bytes })
    }

    /// Forgets the reply so far, and waits for the command's turn and then for `bytes`.
    pub(super) async fn start_over(&self, bytes: usize) -> Result<(), Failure> {
        self.used.set(0);
        self.shrink();
        self.ahead.take();
        self.turn().await;
        if self.reserve(bytes).is_err() {
            let claim = Box::pin(self.flow.executor.memory.replies.clone().take(bytes, 0)).await;
            self.add(claim.ok_or(Failure::OutOfRoom)?);
        }
        Ok(())
    }

    /// Accounts for `bytes` more in the reply.
    pub(super) fn hold(&self, bytes: usize) -> Result<(), Failure> {
        let total = self.used.get() + bytes;
        if total > self.largest() {
            return Err(self.too_large());
        }
        self.reserve(total).map(|()| self.used.set(total))
    }

    /// The same for a reply that cannot be refused any more.
    pub(super) fn charge(&self, bytes: usize) {
        self.used.update(|used| used + bytes);
        self.recount(self.reserved.get().max(self.used.get()));
    }

    /// Gives back what was reserved and not used.
    pub(super) fn shrink(&self) {
        self.recount(self.used.get());
    }

    fn add(&self, claim: Claim) {
        let bytes = claim.keep();
        self.reserved.update(|reserved| reserved + bytes);
        self.flow.reserved_bytes.update(|total| total + bytes);
    }

    fn recount(&self, reserved: usize) {
        let before = self.reserved.replace(reserved);
        self.flow.reserved_bytes.update(|total| total - before + reserved);
        self.flow.executor.memory.replies.recount(before, reserved);
    }
}

impl Drop for Allowance {
    fn drop(&mut self) {
        self.recount(0);
    }
}
