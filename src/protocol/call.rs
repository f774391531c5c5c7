//! What a caller and a Dlib agree on: time-outs, write modes, how a call can fail, and the cookie
//! that settles an unknown outcome.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{AddressError, CallId, KeyError, TooLarge};

pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(3);
pub const TIMEOUT_RANGE: RangeInclusive<Duration> =
    Duration::from_millis(1)..=Duration::from_secs(60);

/// A time limit that a caller has sent, within what any call may take.
pub fn time_limit(ms: u32) -> Duration {
    Duration::from_millis(ms.into()).min(*TIMEOUT_RANGE.end())
}

/// Why a call failed.
///
/// A write has three outcomes: `Ok`; [`Error::Unknown`]; and *not applied*, which is every other
/// error and means that no reader will ever see the write.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The call cannot succeed as it is, as with a key over the limit. Not applied.
    #[error("{0}")]
    Invalid(String),
    /// Too few replicas could serve the call in time. Not applied; trying again is safe.
    #[error("{0}")]
    Unavailable(String),
    /// The write may be visible now, later or never. Write again, or pass the cookie to
    /// [`Client::get_settled`](crate::Client::get_settled).
    #[error("the write may or may not take effect: {reason}")]
    Unknown {
        /// What went wrong.
        reason: String,
        /// Names the write.
        cookie: Cookie,
    },
    /// A settled read needs every replica of the key, and one did not answer. Try again later.
    #[error("cannot settle yet: {0}")]
    CannotSettle(String),
}

impl From<AddressError> for Error {
    fn from(error: AddressError) -> Error {
        Error::Invalid(error.to_string())
    }
}

impl From<KeyError> for Error {
    fn from(error: KeyError) -> Error {
        Error::Invalid(error.to_string())
    }
}

impl From<TooLarge> for Error {
    fn from(error: TooLarge) -> Error {
        Error::Invalid(error.to_string())
    }
}

/// Names one write, so that any client can settle its outcome: the paper's write-in-progress
/// cookie. It converts to and from 32 hex digits.
///
/// [`Error::Unknown`] brings one. To be covered also when the writing process dies, make one
/// first, keep it elsewhere, and pass it in [`PutOptions::cookie`](crate::PutOptions::cookie).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Cookie(pub(crate) CallId);

impl fmt::Display for Cookie {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}{:016x}", self.0.0, self.0.1)
    }
}

impl FromStr for Cookie {
    type Err = Error;

    fn from_str(text: &str) -> Result<Cookie, Error> {
        let well_formed = text.len() == 32 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        match u128::from_str_radix(text, 16) {
            Ok(bits) if well_formed => Ok(Cookie(CallId((bits >> 64) as u64, bits as u64))),
            _ => Err(Error::Invalid("a cookie is 32 hex digits".into())),
        }
    }
}

/// How a put is ordered against other writes of its key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum WriteMode {
    /// Usually one round trip. A put that races another write of its key may take effect twice,
    /// both times within its own call.
    #[default]
    SinglePhase,
    /// Two round trips, and a put takes effect exactly once.
    Linearizable,
}
