//! What a command does to one key: an operation of `types` with its arguments bound, and the shape
//! of its reply.

use bytes::Bytes;

use super::error::Error;
use crate::resp::wire::Value;
use crate::types::expiry::Expiry;
use crate::types::{Place, delete, string};

type Outcome = Result<Value, Error>;
/// Boxing a function that has no arguments to bind, as `GET`'s, allocates nothing.
type Function = Box<dyn Fn(&mut Place<'_>) -> Outcome + Send + Sync>;

pub struct KeyCommand {
    pub key: Bytes,
    pub operation: Operation,
}

/// By what it needs of its key. It may be applied several times, of which one counts.
pub enum Operation {
    /// Reads the kind, size or expiry, and is shown an empty value.
    Head(Function),
    Read(Function),
    /// A read whose reply may be large although the value is small.
    Bulky(Function),
    /// Writes without reading, so on its own it needs no atomic update.
    Put(Put),
    /// Needs no more than the head, to say whether the key was there.
    Delete,
    Update(Function),
}

pub struct Put {
    pub value: Bytes,
    /// Positive, and too small to overflow.
    pub expiry: Option<Expiry>,
}

impl Operation {
    pub fn head(read: impl Fn(&mut Place<'_>) -> Outcome + Send + Sync + 'static) -> Operation {
        Operation::Head(Box::new(read))
    }

    pub fn read(read: impl Fn(&mut Place<'_>) -> Outcome + Send + Sync + 'static) -> Operation {
        Operation::Read(Box::new(read))
    }

    pub fn bulky(read: impl Fn(&mut Place<'_>) -> Outcome + Send + Sync + 'static) -> Operation {
        Operation::Bulky(Box::new(read))
    }

    pub fn update(update: impl Fn(&mut Place<'_>) -> Outcome + Send + Sync + 'static) -> Operation {
        Operation::Update(Box::new(update))
    }

    pub fn writes(&self) -> bool {
        matches!(self, Operation::Put(_) | Operation::Delete | Operation::Update(_))
    }

    /// Whether it takes more than the key's head.
    pub fn needs_value(&self) -> bool {
        !matches!(self, Operation::Head(_) | Operation::Put(_) | Operation::Delete)
    }

    pub fn as_put(&self) -> Option<&Put> {
        if let Operation::Put(put) = self { Some(put) } else { None }
    }

    pub fn apply(&self, draft: &mut Place<'_>) -> Outcome {
        match self {
            Operation::Head(read) | Operation::Read(read) | Operation::Bulky(read) => read(draft),
            Operation::Put(Put { value, expiry }) => {
                let expires_at_ms = expiry.and_then(|expiry| expiry.unix_ms(draft));
                string::set(draft, value.clone(), expires_at_ms);
                Ok(Value::OK)
            }
            Operation::Delete => Ok(Value::count(delete(draft))),
            Operation::Update(update) => update(draft),
        }
    }
}

/// How the replies for a command's keys make its own.
#[derive(Clone, Copy, PartialEq)]
pub enum Combine {
    Only,
    List,
    Sum,
    Ok,
}

impl Combine {
    pub fn of(self, mut replies: Vec<Value>) -> Value {
        match (self, replies.iter().position(|reply| matches!(reply, Value::Error(_)))) {
            (_, Some(error)) => replies.swap_remove(error),
            (Combine::Only, _) => replies.pop().unwrap_or(Value::Null),
            (Combine::List, _) => Value::Array(replies),
            (Combine::Sum, _) => {
                Value::count(replies.iter().filter(|&reply| *reply == Value::Integer(1)).count())
            }
            (Combine::Ok, _) => Value::OK,
        }
    }
}
