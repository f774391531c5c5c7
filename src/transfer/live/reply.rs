//! What to make of a server's replies.

use bytes::Bytes;

use super::ServerError;
use crate::resp::Value;
use crate::transfer::{BATCH_BYTES, Stop, TOO_LARGE};

const CHANGED_TYPE: &str = "keys that changed their type meanwhile";

/// Why a key is not read to its end.
pub enum Miss {
    Gone,
    LeftOut(&'static str),
    Stop(Stop),
}

impl From<std::io::Error> for Miss {
    fn from(error: std::io::Error) -> Miss {
        Miss::Stop(error.into())
    }
}

impl Miss {
    /// For a reply about one key that has not the shape that it should.
    pub fn of(command: &'static str, reply: &Value) -> Miss {
        match reply {
            Value::Error(why) if error_code(why) == "WRONGTYPE" => Miss::LeftOut(CHANGED_TYPE),
            _ => Miss::Stop(unexpected(command, reply)),
        }
    }

    pub fn nonsense(command: &'static str) -> Miss {
        Miss::Stop(ServerError::Nonsense { command }.into())
    }
}

/// The first word of an error reply, which the Redis protocol sets aside for programs.
pub fn error_code(reply: &str) -> &str {
    reply.split(' ').next().unwrap_or_default()
}

pub fn unexpected(command: &'static str, reply: &Value) -> Stop {
    Stop::Server(match reply {
        Value::Error(why) if error_code(why) == "NOAUTH" => ServerError::NeedsPassword,
        Value::Error(why) => ServerError::Refused { command, reply: why.to_string() },
        _ => ServerError::Nonsense { command },
    })
}

pub fn bulk(value: &Value) -> Option<&Bytes> {
    if let Value::Bulk(bytes) = value { Some(bytes) } else { None }
}

pub fn bulks(items: &[Value]) -> Option<Vec<Bytes>> {
    items.iter().map(|item| bulk(item).cloned()).collect()
}

/// The expiry that a reply to `PTTL` stands for.
pub fn expiry(reply: Value, asked_ms: u64) -> Result<Option<u64>, Miss> {
    match reply {
        Value::Integer(-1) => Ok(None),
        Value::Integer(left_ms @ 0..) => Ok(Some(asked_ms.saturating_add(left_ms as u64))),
        Value::Integer(_) => Err(Miss::Gone),
        other => Err(Miss::of("PTTL", &other)),
    }
}

/// How many elements to ask for at once, so that a reply has a few megabytes.
pub struct Pace(pub usize);

impl Pace {
    pub const FIRST: Pace = Pace(512);
    const MOST: usize = 8192;

    pub fn note(&mut self, reply_bytes: usize) {
        let fitting = self.0 * BATCH_BYTES / reply_bytes.max(1);
        self.0 = fitting.clamp(1, Pace::MOST.min(2 * self.0));
    }

    /// For a reply that was too large to read.
    pub fn slow_down(&mut self) -> Result<(), Miss> {
        if self.0 == 1 {
            return Err(Miss::LeftOut(TOO_LARGE));
        }
        self.0 = self.0.div_ceil(16);
        Ok(())
    }
}
