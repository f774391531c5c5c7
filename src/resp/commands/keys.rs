//! Commands on a key of any type.

use super::unsupported::refuse_subcommand;
use super::{Arguments, Bound, Command, Error, KeyCommand, Operation, Parsed, help};
use crate::protocol::{Entry, Kind};
use crate::resp::wire::Value;
use crate::types::number::parse_integer;
use crate::types::{self, Place, hash, set, sorted_set, tree};

/// What one stored copy has beside the key and the value.
const RECORD_OVERHEAD_BYTES: usize = 57;

pub fn del(_: &mut Arguments) -> Bound {
    Ok(Operation::Delete)
}

pub fn exists(_: &mut Arguments) -> Bound {
    Ok(Operation::head(|draft| Ok(Value::count(draft.entry().is_some()))))
}

pub fn type_of(_: &mut Arguments) -> Bound {
    Ok(Operation::head(|draft| {
        Ok(Value::Simple(types::name_of(draft.entry().map_or(Kind::Tombstone, |entry| entry.kind))))
    }))
}

pub fn memory(arguments: &mut Arguments) -> Parsed {
    let (subcommand, count) = arguments.subcommand();
    if subcommand != "usage" || count == 0 {
        return Err(refuse_subcommand(arguments));
    }
    let key = arguments.word()?;
    while arguments.option(&[("samples", ())])?.is_some() {
        if arguments.integer()? < 0 {
            return Err(Error::Syntax);
        }
    }
    let beside_value = key.len() + RECORD_OVERHEAD_BYTES;
    let operation = Operation::read(move |draft| {
        let usage = |entry| tree::stored_bytes(entry).saturating_add(beside_value as u64);
        Ok(draft.entry().map(usage).map_or(Value::Null, Value::count))
    });
    Ok(Command::Key(KeyCommand { key, operation }))
}

pub fn object(arguments: &mut Arguments) -> Parsed {
    let (subcommand, count) = arguments.subcommand();
    let operation = match (subcommand.as_str(), count) {
        ("encoding", 1) => {
            Operation::read(|place| Ok(encoding(place)?.map_or(Value::Null, Value::text)))
        }
        ("refcount", 1) => {
            Operation::head(|draft| Ok(draft.entry().map_or(Value::Null, |_| Value::Integer(1))))
        }
        ("freq", 1) => Operation::head(|draft| match draft.entry() {
            Some(_) => Err(Error::Argument(
                "An LFU maxmemory policy is not selected, access frequency not tracked.",
            )),
            None => Ok(Value::Null),
        }),
        ("help", 0) => return help(&["OBJECT ENCODING|REFCOUNT <key>"]),
        _ => return Err(refuse_subcommand(arguments)),
    };
    Ok(Command::Key(KeyCommand { key: arguments.word()?, operation }))
}

/// The encoding that Redis, with its default settings, would choose if it were given this value now.
fn encoding(place: &mut Place<'_>) -> Result<Option<&'static str>, types::Error> {
    let Some(Entry { kind, value, .. }) = place.entry() else { return Ok(None) };
    Ok(Some(match kind {
        Kind::Hash | Kind::HashTree | Kind::ExpiringHash => hash::encoding(place)?,
        Kind::List => "quicklist",
        Kind::Set => set::encoding(place)?,
        Kind::SortedSet => sorted_set::encoding(place)?,
        Kind::Stream => "stream",
        _ if parse_integer(value).is_some() => "int",
        _ if value.len() <= 44 => "embstr",
        _ => "raw",
    }))
}
