//! Calls that a settled read has voided, so that their delayed writes cannot land after it.
//!
//! This needs no disk: a delayed write travels on a connection, and none outlives the brick.

use std::collections::HashSet;

use tokio::time::Instant;

use crate::bridge::Caller;
use crate::protocol::planted::Bug;
use crate::protocol::{CallId, Refusal};

pub const MAX_CALLS: usize = 16_384;

#[derive(Default)]
pub struct VoidedCalls {
    calls: HashSet<CallId>,
    /// When the set last overflowed. Connections from before then may carry a forgotten call.
    forgotten_at: Option<Instant>,
}

impl VoidedCalls {
    pub fn insert(&mut self, call: CallId) {
        if self.calls.len() >= MAX_CALLS {
            self.calls.clear();
            self.forgotten_at = Some(Instant::now());
        }
        self.calls.insert(call);
    }

    /// Refuses a write of a voided call. A caller whose calls cannot be told apart any more is
    /// hung up on, and sends its live ones again on a new connection.
    pub fn check(&self, call: CallId, caller: &Caller) -> Result<(), Refusal> {
        if self.forgotten_at.is_some_and(|at| caller.connected_at <= at) {
            caller.hang_up();
            return Err(Refusal::Voided);
        }
        if self.calls.contains(&call) && !Bug::VoidedWriteLands.is_planted() {
            Err(Refusal::Voided)
        } else {
            Ok(())
        }
    }
}
