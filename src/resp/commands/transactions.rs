//! Commands that steer a transaction or end one, and so are never queued in it.

use bytes::Bytes;

use super::{Arguments, Command, Parsed};

pub enum Control {
    Multi,
    Exec,
    Discard,
    Watch(Vec<Bytes>),
    Reset,
    Quit,
}

pub(super) fn watch(arguments: &mut Arguments) -> Parsed {
    Ok(Command::Control(Control::Watch(arguments.rest())))
}
