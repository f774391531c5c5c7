//! `XINFO`.

use bytes::Bytes;

use super::{NO_KEY, array, entry_value, id_value, misused, no_group, words};
use crate::resp::commands::unsupported::refuse_subcommand;
use crate::resp::commands::{Arguments, Command, Error, KeyCommand, Operation, Parsed, help};
use crate::resp::wire::Value;
use crate::types;
use crate::types::stream::layout::{Consumer, Group, Pending};
use crate::types::stream::{ALL, NODE_ENTRIES, Progress, Stream};
use crate::types::tree::try_each;

const HELP: &[&str] = &[
    "XINFO STREAM <key> [FULL [COUNT <count>]]: describe a stream, in full with its entries and groups",
    "XINFO GROUPS <key>: describe its groups",
    "XINFO CONSUMERS <key> <group>: describe a group's consumers",
];
const DEFAULT_FULL_COUNT: usize = 10;

type Described = Result<Value, types::Error>;

#[derive(Clone)]
enum Topic {
    Stream,
    /// With so many of each list of entries.
    Full(usize),
    Groups,
    Consumers(Bytes),
}

pub fn xinfo(arguments: &mut Arguments) -> Parsed {
    let (subcommand, count) = arguments.subcommand();
    let key = arguments.optional().unwrap_or_default();
    let topic = match (&*subcommand, count) {
        ("stream", 1) => Ok(Topic::Stream),
        ("stream", 2..) => full_count(arguments).map(Topic::Full),
        ("groups", 1) => Ok(Topic::Groups),
        ("consumers", 2) => Ok(Topic::Consumers(words::name(arguments)?)),
        ("help", 0) => return help(HELP),
        _ => return Err(refuse_subcommand(arguments)),
    };
    let name = key.clone();
    let operation = Operation::read(move |place| {
        let stream = &mut Stream::open(place)?.ok_or(NO_KEY)?;
        Ok(match topic.clone()? {
            Topic::Stream => brief(stream),
            Topic::Full(most) => full(stream, most),
            Topic::Groups => groups(stream),
            Topic::Consumers(group) => {
                let group = stream.group(&group)?.ok_or_else(|| no_group(&name, &group))?;
                consumers(stream, &group)
            }
        }?)
    });
    Ok(Command::Key(KeyCommand { key, operation }))
}

fn full_count(arguments: &mut Arguments) -> Result<usize, Error> {
    match (arguments.flag("full"), arguments.remaining().len()) {
        (true, 0) => Ok(DEFAULT_FULL_COUNT),
        (true, 2) if arguments.flag("count") => Ok(match arguments.integer()? {
            0 => usize::MAX,
            count => count.try_into().unwrap_or(DEFAULT_FULL_COUNT),
        }),
        _ => Err(misused(arguments)),
    }
}

/// The fields that both descriptions of a stream begin with.
fn counters(&Progress { facts, length, first_id }: &Progress) -> [(&'static str, Value); 7] {
    // There is no radix tree, but clients expect its figures.
    let nodes = length.div_ceil(NODE_ENTRIES as u64);
    [
        ("length", Value::count(length)),
        ("radix-tree-keys", Value::count(nodes)),
        ("radix-tree-nodes", Value::count(nodes + 1)),
        ("last-generated-id", id_value(facts.last_id)),
        ("max-deleted-entry-id", id_value(facts.max_deleted_id)),
        ("entries-added", Value::count(facts.entries_added)),
        ("recorded-first-entry-id", id_value(first_id)),
    ]
}

/// The fields that tell how far a group has got.
fn position(group: &Group, progress: &Progress) -> [(&'static str, Value); 3] {
    [
        ("last-delivered-id", id_value(group.last_delivered)),
        ("entries-read", group.entries_read.map_or(Value::Null, Value::count)),
        ("lag", progress.lag(group).map_or(Value::Null, Value::Integer)),
    ]
}

fn brief(stream: &mut Stream<'_>) -> Described {
    Ok(Value::fields(counters(&stream.progress()?).into_iter().chain([
        ("groups", Value::count(stream.count_groups()?)),
        ("first-entry", stream.first_entry()?.map_or(Value::Null, entry_value)),
        ("last-entry", stream.last_entry()?.map_or(Value::Null, entry_value)),
    ])))
}

fn groups(stream: &mut Stream<'_>) -> Described {
    let progress = stream.progress()?;
    let groups = stream.groups()?.into_iter().map(|group| {
        let counts = [
            ("name", Value::Bulk(group.name.clone())),
            ("consumers", Value::count(stream.count_consumers(&group)?)),
            ("pending", Value::count(stream.count_pending(&group)?)),
        ];
        Ok(Value::fields(counts.into_iter().chain(position(&group, &progress))))
    });
    try_each(groups).map(Value::Array)
}

fn consumers(stream: &mut Stream<'_>, group: &Group) -> Described {
    Ok(array(stream.consumers(group)?, |(consumer, pending)| {
        Value::fields([
            ("name", Value::Bulk(consumer.name)),
            ("pending", Value::count(pending)),
            ("idle", Value::count(stream.idle_ms(consumer.seen_ms))),
        ])
    }))
}

fn full(stream: &mut Stream<'_>, most: usize) -> Described {
    let (progress, entries) = (stream.progress()?, stream.range(ALL, most)?);
    let groups =
        stream.groups()?.into_iter().map(|group| full_group(stream, &group, &progress, most));
    let lists =
        [("entries", array(entries, entry_value)), ("groups", Value::Array(try_each(groups)?))];
    Ok(Value::fields(counters(&progress).into_iter().chain(lists)))
}

fn full_group(
    stream: &mut Stream<'_>,
    group: &Group,
    progress: &Progress,
    most: usize,
) -> Described {
    let pending = array(stream.pending(group, None, ALL, most)?, |it| pending_value(it, true));
    let count = stream.count_pending(group)?;
    let consumers = stream.consumers(group)?.into_iter();
    let consumers =
        try_each(consumers.map(|consumer| full_consumer(stream, group, consumer, most)))?;
    let name = [("name", Value::Bulk(group.name.clone()))];
    Ok(Value::fields(name.into_iter().chain(position(group, progress)).chain([
        ("pel-count", Value::count(count)),
        ("pending", pending),
        ("consumers", Value::Array(consumers)),
    ])))
}

fn full_consumer(
    stream: &mut Stream<'_>,
    group: &Group,
    (Consumer { name, seen_ms }, count): (Consumer, usize),
    most: usize,
) -> Described {
    let pending = stream.pending(group, Some(&name), ALL, most)?;
    Ok(Value::fields([
        ("name", Value::Bulk(name)),
        ("seen-time", Value::count(seen_ms)),
        ("pel-count", Value::count(count)),
        ("pending", array(pending, |it| pending_value(it, false))),
    ]))
}

fn pending_value(pending: Pending, names_consumer: bool) -> Value {
    let mut parts = vec![id_value(pending.id)];
    parts.extend(names_consumer.then_some(Value::Bulk(pending.consumer)));
    parts.extend([pending.delivered_ms, pending.deliveries].map(Value::count));
    Value::Array(parts)
}
