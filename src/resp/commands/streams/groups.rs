//! `XGROUP`.

use bytes::Bytes;

use super::words;
use super::{misused, no_group};
use crate::resp::commands::unsupported::refuse_subcommand;
use crate::resp::commands::{
    Arguments, Bound, Command, Error, KeyCommand, Operation, Parsed, help,
};
use crate::resp::wire::Value;
use crate::types::Place;
use crate::types::stream::layout::Group;
use crate::types::stream::{Id, Stream};

const HELP: &[&str] = &[
    "XGROUP CREATE <key> <group> <id>|$ [MKSTREAM] [ENTRIESREAD <count>]: add a group that reads on after the id",
    "XGROUP SETID <key> <group> <id>|$ [ENTRIESREAD <count>]: let a group read on after the id",
    "XGROUP DESTROY <key> <group>: remove a group",
    "XGROUP CREATECONSUMER <key> <group> <consumer>: add a consumer",
    "XGROUP DELCONSUMER <key> <group> <consumer>: remove a consumer with its pending entries",
];

pub fn xgroup(arguments: &mut Arguments) -> Parsed {
    let (subcommand, count) = arguments.subcommand();
    let bind = match (&*subcommand, count) {
        ("create", 3..) => create,
        ("setid", 3..) => set_id,
        ("destroy", 2) => destroy,
        ("createconsumer", 3) => create_consumer,
        ("delconsumer", 3) => delete_consumer,
        ("help", 0) => return help(HELP),
        _ => return Err(refuse_subcommand(arguments)),
    };
    let (key, name) = (arguments.word()?, words::name(arguments)?);
    Ok(Command::Key(KeyCommand { operation: bind(arguments, key.clone(), name)?, key }))
}

/// Where a group is to read on.
struct Position {
    /// `None` for the stream's last.
    id: Result<Option<Id>, Error>,
    entries_read: Option<u64>,
    creates_stream: bool,
}

impl Position {
    fn parse(arguments: &mut Arguments, is_new: bool) -> Result<Position, Error> {
        let id = match &arguments.word()?[..] {
            b"$" => Ok(None),
            word if is_new => words::id(word).map(Some),
            word => words::id_or_extreme(word, 0).map(Some),
        };
        let is_too_long = arguments.remaining().len() > 3;
        let id = if is_too_long { Err(misused(arguments)) } else { id };
        let mut position = Position { id, entries_read: None, creates_stream: false };
        while !arguments.remaining().is_empty() {
            if is_new && arguments.flag("mkstream") {
                position.creates_stream = true;
            } else if arguments.flag_before("entriesread", 1) {
                let read @ -1.. = arguments.integer()? else {
                    return Err(Error::Argument("value for ENTRIESREAD must be positive or -1"));
                };
                position.entries_read = read.try_into().ok();
            } else {
                return Err(misused(arguments));
            }
        }
        Ok(position)
    }

    fn group(&self, name: &Bytes, stream: &Stream<'_>) -> Result<Group, Error> {
        let last_delivered = self.id.clone()?.unwrap_or(stream.last_id());
        Ok(Group { name: name.clone(), last_delivered, entries_read: self.entries_read })
    }
}

fn open<'a>(place: &'a mut Place<'_>) -> Result<Stream<'a>, Error> {
    Stream::open(place)?.ok_or(Error::Argument(
        "The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use the \
         MKSTREAM option to create an empty stream automatically.",
    ))
}

/// An update of a group that must exist.
fn on_group(
    key: Bytes,
    name: Bytes,
    change: impl Fn(&mut Stream<'_>, Group) -> Result<Value, Error> + Send + Sync + 'static,
) -> Bound {
    Ok(Operation::update(move |place| {
        let mut stream = open(place)?;
        let group = stream.group(&name)?.ok_or_else(|| no_group(&key, &name))?;
        let reply = change(&mut stream, group)?;
        stream.save()?;
        Ok(reply)
    }))
}

fn create(arguments: &mut Arguments, _: Bytes, name: Bytes) -> Bound {
    let position = Position::parse(arguments, true)?;
    Ok(Operation::update(move |place| {
        let mut stream =
            if position.creates_stream { Stream::open_or_create(place)? } else { open(place)? };
        let group = position.group(&name, &stream)?;
        if stream.group(&name)?.is_some() {
            return Err(Error::OfType("BUSYGROUP Consumer Group name already exists".into()));
        }
        stream.set_group(&group)?;
        stream.save()?;
        Ok(Value::OK)
    }))
}

fn set_id(arguments: &mut Arguments, key: Bytes, name: Bytes) -> Bound {
    let position = Position::parse(arguments, false)?;
    on_group(key, name, move |stream, old| {
        stream.set_group(&position.group(&old.name, stream)?)?;
        Ok(Value::OK)
    })
}

fn destroy(_: &mut Arguments, _: Bytes, name: Bytes) -> Bound {
    Ok(Operation::update(move |place| {
        let mut stream = open(place)?;
        let Some(group) = stream.group(&name)? else { return Ok(Value::Integer(0)) };
        stream.remove_group(&group)?;
        stream.save()?;
        Ok(Value::Integer(1))
    }))
}

fn create_consumer(arguments: &mut Arguments, key: Bytes, name: Bytes) -> Bound {
    let consumer = words::name(arguments)?;
    on_group(key, name, move |stream, group| {
        Ok(Value::count(stream.add_consumer(&group, &consumer)?))
    })
}

fn delete_consumer(arguments: &mut Arguments, key: Bytes, name: Bytes) -> Bound {
    let consumer = words::name(arguments)?;
    on_group(key, name, move |stream, group| {
        Ok(Value::count(stream.remove_consumer(&group, &consumer)?))
    })
}
