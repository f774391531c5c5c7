//! Commands on streams.
//!
//! Redis reads some arguments only once it has found the key. Those are parsed beforehand here too, but
//! their error is kept until the operation gets that far.

mod entries;
mod groups;
mod info;
mod pending;
mod reads;
#[cfg(test)]
mod tests;
mod words;

use super::error::quote;
use super::spec::{Spec, commands};
use super::{Arguments, Error};
use crate::resp::wire::Value;
use crate::types::stream::layout::Entry;
use crate::types::stream::{AddError, Id, SetIdError};

pub static COMMANDS: &[Spec] = commands! {
    "xadd"         -5 write    First      stream       "Add an entry"                                         (key entries::xadd)
    "xlen"         2  readonly First      stream       "Count the entries"                                    (key entries::xlen)
    "xrange"       -4 readonly First      stream       "Read the entries between two ids"                     (key entries::xrange)
    "xrevrange"    -4 readonly First      stream       "Read the entries between two ids, backwards"          (key entries::xrange)
    "xdel"         -3 write    First      stream       "Delete entries"                                       (key entries::xdel)
    "xtrim"        -4 write    First      stream       "Delete the oldest entries"                            (key entries::xtrim)
    "xsetid"       -3 write    First      stream       "Set a stream's last id and its counters"              (key entries::xsetid)
    "xread"        -4 readonly Streams    stream       "Read the entries after an id, or wait for some"       (with reads::xread)
    "xreadgroup"   -7 write    Streams    stream       "Take entries for a consumer, or wait for some"        (with reads::xreadgroup)
    "xack"         -4 write    First      stream       "Acknowledge pending entries"                          (key pending::xack)
    "xpending"     -3 readonly First      stream       "Count or list a group's pending entries"              (with pending::xpending)
    "xclaim"       -6 write    First      stream       "Take over pending entries"                            (with pending::xclaim)
    "xautoclaim"   -6 write    First      stream       "Find idle pending entries and take them over"         (with pending::xautoclaim)
    "xgroup"       -2 write    Second     stream       "Create, move or remove groups and consumers"          (with groups::xgroup)
    "xinfo"        -2 readonly Second     stream       "Describe a stream, its groups or their consumers"     (with info::xinfo)
};

const NO_KEY: Error = Error::Argument("no such key");

impl From<AddError> for Error {
    fn from(error: AddError) -> Error {
        match error {
            AddError::Value(error) => error.into(),
            own => Error::OfType(format!("ERR {own}")),
        }
    }
}

impl From<SetIdError> for Error {
    fn from(error: SetIdError) -> Error {
        match error {
            SetIdError::Value(error) => error.into(),
            own => Error::OfType(format!("ERR {own}")),
        }
    }
}

fn no_group(key: &[u8], group: &[u8]) -> Error {
    let (key, group) = (quote(key), quote(group));
    Error::OfType(format!("NOGROUP No such consumer group '{group}' for key name '{key}'"))
}

fn no_key_or_group(key: &[u8], group: &[u8], ending: &str) -> Error {
    let (key, group) = (quote(key), quote(group));
    Error::OfType(format!("NOGROUP No such key '{key}' or consumer group '{group}'{ending}"))
}

/// The error for options that do not fit a subcommand.
fn misused(Arguments { name, subcommand, .. }: &Arguments) -> Error {
    let command = name.to_uppercase();
    Error::OfType(format!(
        "ERR unknown subcommand or wrong number of arguments for '{subcommand}'. Try {command} HELP."
    ))
}

fn id_value(id: Id) -> Value {
    Value::text(id.to_string())
}

fn entry_value(Entry { id, words }: Entry) -> Value {
    Value::Array(vec![id_value(id), array(words, Value::Bulk)])
}

fn array<T>(items: impl IntoIterator<Item = T>, value: impl FnMut(T) -> Value) -> Value {
    Value::Array(items.into_iter().map(value).collect())
}
