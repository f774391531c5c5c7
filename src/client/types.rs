//! The options and results of the client's calls.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;

use crate::actors::dlib::Expiry;
use crate::os::entropy;
use crate::protocol::CallId;
use crate::protocol::call::{Cookie, WriteMode};

impl Cookie {
    /// A cookie for one write that is yet to be made.
    pub fn random() -> Cookie {
        Cookie(CallId(entropy(), entropy()))
    }
}

/// Options for [`Client::put_with`](crate::Client::put_with).
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct PutOptions {
    pub(super) expiry: Option<Expiry>,
    pub(super) mode: Option<WriteMode>,
    pub(super) cookie: Option<Cookie>,
}

impl PutOptions {
    /// No expiry, and the client's write mode.
    pub fn new() -> PutOptions {
        PutOptions::default()
    }

    /// The key expires after this long, to the millisecond.
    pub fn expire_after(self, time_to_live: Duration) -> PutOptions {
        PutOptions { expiry: Some(Expiry::After(time_to_live)), ..self }
    }

    /// The key expires when the cluster's clock reaches `moment`.
    pub fn expire_at(self, moment: SystemTime) -> PutOptions {
        let unix_ms = moment.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis();
        PutOptions {
            expiry: Some(Expiry::AtUnixMs(unix_ms.try_into().unwrap_or(u64::MAX))),
            ..self
        }
    }

    /// Overrides the client's write mode.
    pub fn mode(self, mode: WriteMode) -> PutOptions {
        PutOptions { mode: Some(mode), ..self }
    }

    /// Names the write. Use a new cookie for each.
    pub fn cookie(self, cookie: Cookie) -> PutOptions {
        PutOptions { cookie: Some(cookie), ..self }
    }
}

/// What [`Client::metadata`](crate::Client::metadata) tells of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// The length of its value.
    pub value_bytes: usize,
    /// How long it has left, if it expires.
    pub time_to_live: Option<Duration>,
}

/// One step of [`Client::scan`](crate::Client::scan).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ScanPage {
    /// The keys found. There may be none although the scan is not over.
    pub keys: Vec<Bytes>,
    /// Where to go on, or 0 if the scan is over.
    pub cursor: u64,
}
