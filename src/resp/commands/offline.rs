//! For tests and the fuzzer: runs commands on keys in memory.

use bytes::Bytes;

use super::joint::Keys;
use super::{Command, parse};
use crate::protocol::Table;
use crate::resp::wire::Value;
use crate::types::store::Store;

/// The reply, and the words to wait with; `None` if the command is not one on keys.
pub fn run_command(
    store: &mut Store,
    words: Vec<Bytes>,
    is_waiting: bool,
) -> Option<(Value, Option<Vec<Bytes>>)> {
    let command = parse(words, 0).ok()?.command.ok()?;
    store.run(|workspace| {
        let mut keys = Keys { is_waiting, ..Keys::new(workspace, Table::default()) };
        let reply = match &command {
            Command::Joint(joint) => joint.apply(&mut keys),
            Command::Key(it) => keys.with(&it.key, |place| it.operation.apply(place)),
            Command::Keys(all, _) => keys.with(&all[0].key, |place| all[0].operation.apply(place)),
            _ => return None,
        };
        Some((reply.unwrap_or_else(Value::error), keys.waits_as))
    })
}
