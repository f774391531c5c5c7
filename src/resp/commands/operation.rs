//! What a command does to one key: an operation of `types` with its arguments bound, and the shape
//! of its reply.

use bytes::Bytes;

use super::error::Error;
use crate::protocol::Draft;
use crate::resp::wire::Value;
use crate::types::expiry::Expiry;
use crate::types::string;

type Outcome = Result<Value, Error>;
/// Boxing a function that has no arguments to bind, as `GET`'s, allocates nothing.
type Read = Box<dyn Fn(&Draft) -> Outcome + Send + Sync>;
type Update = Box<dyn Fn(&mut Draft) -> Outcome + Send + Sync>;

pub struct KeyCommand {
    pub key: Bytes,
    pub operation: Operation,
}

/// By what it needs of its key. It may be applied several times, of which one counts.
pub enum Operation {
    /// Reads the kind, size or expiry, and is shown an empty value.
    Head(Read),
    Read(Read),
    /// A read whose reply may be large although the value is small.
    Bulky(Read),
    /// Writes without reading, so on its own it needs no atomic update.
    Put(Put),
    Update(Update),
}

pub struct Put {
    pub value: Bytes,
    /// Positive, and too small to overflow.
    pub expiry: Option<Expiry>,
}

impl Operation {
    pub fn head(read: impl Fn(&Draft) -> Outcome + Send + Sync + 'static) -> Operation {
        Operation::Head(Box::new(read))
    }

    pub fn read(read: impl Fn(&Draft) -> Outcome + Send + Sync + 'static) -> Operation {
        Operation::Read(Box::new(read))
    }

    pub fn update(update: impl Fn(&mut Draft) -> Outcome + Send + Sync + 'static) -> Operation {
        Operation::Update(Box::new(update))
    }

    pub fn writes(&self) -> bool {
        matches!(self, Operation::Put(_) | Operation::Update(_))
    }

    /// Whether its reply takes more than the key's head.
    pub fn needs_value(&self) -> bool {
        !matches!(self, Operation::Head(_))
    }

    pub fn as_put(&self) -> Option<&Put> {
        if let Operation::Put(put) = self { Some(put) } else { None }
    }

    pub fn apply(&self, draft: &mut Draft) -> Outcome {
        match self {
            Operation::Head(read) | Operation::Read(read) | Operation::Bulky(read) => read(draft),
            Operation::Put(Put { value, expiry }) => {
                string::set(draft, value.clone(), expiry.and_then(|expiry| expiry.unix_ms(draft)));
                Ok(Value::OK)
            }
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
