//! Commands on a key of any type.

use bytes::Bytes;

use super::{Failure, Outcome, integer, is};
use crate::protocol::{Draft, Kind};
use crate::resp::value::Value;

/// What one stored copy has beside the key and the value.
const RECORD_OVERHEAD_BYTES: usize = 57;

pub fn del(draft: &mut Draft, _: &[Bytes]) -> Outcome {
    let existed = draft.entry().is_some();
    draft.set(None);
    Ok(Value::count(existed))
}

pub fn exists(draft: &mut Draft, _: &[Bytes]) -> Outcome {
    Ok(Value::count(draft.entry().is_some()))
}

pub fn type_name(kind: Kind) -> &'static str {
    match kind {
        Kind::Tombstone => "none",
        Kind::String => "string",
        Kind::Hash => "hash",
    }
}

pub fn type_of(draft: &mut Draft, _: &[Bytes]) -> Outcome {
    Ok(Value::Simple(type_name(draft.entry().map_or(Kind::Tombstone, |entry| entry.kind))))
}

pub fn memory(draft: &mut Draft, arguments: &[Bytes]) -> Outcome {
    let [_, verb, key, options @ ..] = arguments else {
        return Err(Failure::subcommand("MEMORY", &arguments[1]));
    };
    if !is(verb, "usage") {
        return Err(Failure::subcommand("MEMORY", verb));
    }
    for pair in options.chunks(2) {
        if !matches!(pair, [option, count] if is(option, "samples") && integer(count)? >= 0) {
            return Err(Failure::syntax());
        }
    }
    Ok(draft.entry().map_or(Value::Null, |_| {
        Value::count(key.len() + draft.value_bytes + RECORD_OVERHEAD_BYTES)
    }))
}
