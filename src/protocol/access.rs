//! Who may ask what of a node or a brick.

use std::fmt;

use ring::digest::{SHA256, digest};
use serde::{Deserialize, Deserializer, Serialize};
use subtle::{Choice, ConstantTimeEq};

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
            Request::Ping
            | Request::Beacon(_)
            | Request::Ledger
            | Request::Status
            | Request::Unreadable => true,
            _ => false,
        }
    }
}

/// Passwords, one to a line. All are accepted and the first is used, so that one can be changed
/// without an outage. It cannot be displayed.
#[derive(Clone, PartialEq, Eq, Serialize)]
pub struct Secret(String);

impl Secret {
    pub fn new(text: impl Into<String>) -> Secret {
        Secret(text.into())
    }

    pub fn passwords(&self) -> impl Iterator<Item = &str> {
        self.0.split(['\n', '\r']).filter(|line| !line.is_empty())
    }

    /// The one to log in with.
    pub fn first(&self) -> &str {
        self.passwords().next().unwrap_or_default()
    }

    /// Compares digests, so that the time tells neither a password's bytes nor its length.
    pub fn accepts(&self, given: &[u8]) -> bool {
        let given = digest(&SHA256, given);
        let equals = |known: &str| digest(&SHA256, known.as_bytes()).as_ref().ct_eq(given.as_ref());
        self.passwords().fold(Choice::from(0), |any, known| any | equals(known)).into()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(hidden)")
    }
}

impl<'de> Deserialize<'de> for Secret {
    /// The usual error would quote the value.
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let not_text = |_| serde::de::Error::custom("a password is text; put it in quotes");
        String::deserialize(deserializer).map(Secret).map_err(not_text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_line_is_a_whole_password() {
        let secret = Secret::new("new one\r\n\nold\n");
        assert_eq!(secret.first(), "new one");
        assert!(secret.accepts(b"new one") && secret.accepts(b"old"));
        for wrong in ["", "new", "old\n", "OLD", "new one\r\n\nold\n"] {
            assert!(!secret.accepts(wrong.as_bytes()), "{wrong:?}");
        }
        assert!(!format!("{:?}", Request::Login(secret)).contains("old"));
    }
}
