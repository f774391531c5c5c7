//! Makes the content of a key of a value from a dump.

use std::io;

use bytes::Bytes;

use super::fields::Fields;
use super::spool::Spool;
use super::{Collection, Content, TOO_LARGE};
use crate::protocol::{Entry, Kind};
use crate::rdb::Sink;
use crate::rdb::values::Value;
use crate::types::tree::Item;

pub struct Collector {
    fields: Fields,
    items: Spool,
}

impl Collector {
    /// Fields that have expired by `now_ms` are left out.
    pub fn new(now_ms: u64) -> Collector {
        Collector { fields: Fields::new(now_ms), items: Spool::default() }
    }

    /// The content; or if it cannot be taken, what such keys are called in a report.
    pub fn finish(
        self,
        value: Value,
        expires_at_ms: Option<u64>,
    ) -> io::Result<Result<Content, &'static str>> {
        Ok(match value {
            Value::String(value) => {
                Ok(Content::Plain(Entry { kind: Kind::String, value, expires_at_ms }))
            }
            Value::Collection(Kind::HashTree) => Ok(self.fields.finish(expires_at_ms)?),
            Value::Collection(kind) => Ok(Collection::of(kind, self.items, expires_at_ms)?),
            Value::TooLarge => Err(TOO_LARGE),
            Value::Other(what) => Err(what),
        })
    }
}

impl Sink for Collector {
    fn item(&mut self, (key, value): Item) -> bool {
        self.items.push(&key, &value);
        true
    }

    fn field(&mut self, name: Bytes, value: Bytes, expires_at_ms: Option<u64>) -> bool {
        self.fields.add(name, value, expires_at_ms);
        true
    }
}
