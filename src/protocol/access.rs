//! Who may ask what of a node or a brick.

use super::recovery::Recovery;
use super::{Op, Request};

/// What a caller has proved itself to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    /// It may read and write keys, and look at the cluster.
    Client,
    /// A node or an operator.
    Admin,
}

impl Role {
    /// Lists what a client may do, so that a new request is closed to it until it is added.
    pub fn may(self, request: &Request) -> bool {
        match request {
            _ if self == Role::Admin => true,
            Request::Data(_, op) => matches!(
                op,
                Op::Write { .. }
                    | Op::ReadVal(_)
                    | Op::ReadTs(_)
                    | Op::Settle { .. }
                    | Op::Scan(_)
                    | Op::Prepare { .. }
                    | Op::Accept { .. }
            ),
            Request::Recovery(request) => matches!(**request, Recovery::Events { .. }),
            Request::Upkeep(_, upkeep) => upkeep.pin().is_some(),
            Request::Ping
            | Request::Pinning(..)
            | Request::Beacon(_)
            | Request::Ledger
            | Request::Status
            | Request::Steward(_)
            | Request::Unreadable => true,
            _ => false,
        }
    }
}
