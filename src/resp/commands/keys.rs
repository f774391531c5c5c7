//! Commands on a key of any type.

use super::unsupported::refuse_subcommand;
use super::{Arguments, Bound, Command, Error, KeyCommand, Operation, Parsed};
use crate::protocol::Kind;
use crate::resp::wire::Value;
use crate::types;

/// What one stored copy has beside the key and the value.
const RECORD_OVERHEAD_BYTES: usize = 57;

pub fn del(_: &mut Arguments) -> Bound {
    Ok(Operation::update(|draft| Ok(Value::count(types::delete(draft)))))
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
    let operation = Operation::head(move |draft| {
        Ok(draft.entry().map_or(Value::Null, |_| Value::count(beside_value + draft.value_bytes)))
    });
    Ok(Command::Key(KeyCommand { key, operation }))
}
