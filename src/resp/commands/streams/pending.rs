//! Commands on a group's pending entries.

use bytes::Bytes;

use super::words;
use super::{array, entry_value, id_value, no_key_or_group};
use crate::resp::commands::{
    Arguments, Bound, Command, Error, KeyCommand, Operation, Parsed, quote,
};
use crate::resp::wire::Value;
use crate::types::Place;
use crate::types::stream::layout::{Entry, Group};
use crate::types::stream::{Claim, Delivered, Id, Stream};

const DEFAULT_SWEEP_COUNT: usize = 100;
/// Redis refuses a higher count.
const MAX_SWEEP_COUNT: usize = i64::MAX as usize / 16;

/// The key and the group that a command begins with.
struct Target {
    key: Bytes,
    group: Bytes,
}

impl Target {
    fn parse(arguments: &mut Arguments) -> Result<Target, Error> {
        Ok(Target { key: arguments.word()?, group: words::name(arguments)? })
    }

    fn open<'a>(&self, place: &'a mut Place<'_>) -> Result<(Stream<'a>, Group), Error> {
        let missing = || no_key_or_group(&self.key, &self.group, "");
        let mut stream = Stream::open(place)?.ok_or_else(missing)?;
        let group = stream.group(&self.group)?.ok_or_else(missing)?;
        Ok((stream, group))
    }

    fn read(
        self,
        read: impl Fn(&mut Stream<'_>, Group) -> Result<Value, Error> + Send + Sync + 'static,
    ) -> Parsed {
        let key = self.key.clone();
        let operation = Operation::read(move |place| {
            let (mut stream, group) = self.open(place)?;
            read(&mut stream, group)
        });
        Ok(Command::Key(KeyCommand { key, operation }))
    }

    fn update(
        self,
        update: impl Fn(&mut Stream<'_>, Group) -> Result<Value, Error> + Send + Sync + 'static,
    ) -> Parsed {
        let key = self.key.clone();
        let operation = Operation::update(move |place| {
            let (mut stream, group) = self.open(place)?;
            let reply = update(&mut stream, group)?;
            stream.save()?;
            Ok(reply)
        });
        Ok(Command::Key(KeyCommand { key, operation }))
    }
}

pub fn xack(arguments: &mut Arguments) -> Bound {
    let (name, ids) = (words::name(arguments)?, words::ids(arguments.remaining()));
    Ok(Operation::update(move |place| {
        let Some(mut stream) = Stream::open(place)? else { return Ok(Value::Integer(0)) };
        let Some(group) = stream.group(&name)? else { return Ok(Value::Integer(0)) };
        let acknowledged = stream.acknowledge(&group, &ids.clone()?)?;
        stream.save()?;
        Ok(Value::count(acknowledged))
    }))
}

pub fn xpending(arguments: &mut Arguments) -> Parsed {
    let target = Target::parse(arguments)?;
    match arguments.remaining().len() {
        0 => return target.read(summary),
        3..=6 => {}
        _ => return Err(Error::Syntax),
    }
    let min_idle_ms =
        if arguments.flag("idle") { words::at_least_zero(arguments)? as u64 } else { 0 };
    let (from, to, most) = (arguments.word()?, arguments.word()?, words::at_least_zero(arguments)?);
    // Redis ignores what follows the consumer.
    let (ids, consumer) = (words::interval(&from, &to)?, arguments.optional());
    target.read(move |stream, group| {
        let found =
            stream.idle_pending(&group, consumer.as_ref(), ids.clone(), most, min_idle_ms)?;
        Ok(array(found, |pending| {
            Value::Array(vec![
                id_value(pending.id),
                Value::Bulk(pending.consumer),
                Value::count(stream.idle_ms(pending.delivered_ms)),
                Value::count(pending.deliveries),
            ])
        }))
    })
}

fn summary(stream: &mut Stream<'_>, group: Group) -> Result<Value, Error> {
    let count = Value::count(stream.count_pending(&group)?);
    let Some(ids) = stream.pending_ids(&group)? else {
        return Ok(Value::Array(vec![count, Value::Null, Value::Null, Value::NullArray]));
    };
    let busy = stream.consumers(&group)?.into_iter().filter(|&(_, pending)| pending > 0);
    let busy = array(busy, |(consumer, pending)| {
        Value::Array(vec![Value::Bulk(consumer.name), Value::text(pending.to_string())])
    });
    Ok(Value::Array(vec![count, id_value(*ids.start()), id_value(*ids.end()), busy]))
}

fn number(arguments: &mut Arguments, unfit: &'static str) -> Result<i64, Error> {
    arguments.integer().map_err(|_| Error::Argument(unfit))
}

fn claimed_value(entries: Vec<Entry>, claim: &Claim) -> Value {
    array(entries, |entry| if claim.is_ids_only { id_value(entry.id) } else { entry_value(entry) })
}

/// The claim, the ids, and an id that the group is to have reached.
fn parse_claim(arguments: &mut Arguments) -> Result<(Claim, Vec<Id>, Id), Error> {
    let consumer = words::name(arguments)?;
    let min_idle_ms = number(arguments, "Invalid min-idle-time argument for XCLAIM")?.max(0) as u64;
    let (mut claim, mut last_id) = (Claim { consumer, min_idle_ms, ..Claim::default() }, Id::ZERO);
    let mut ids = Vec::new();
    while let Some(Ok(id)) = arguments.remaining().first().map(|word| words::id(word)) {
        ids.push(id);
        arguments.optional();
    }
    words::check_repeats(&ids)?;
    loop {
        if arguments.flag("force") {
            claim.is_forced = true;
        } else if arguments.flag("justid") {
            claim.is_ids_only = true;
        } else if arguments.flag_before("idle", 1) {
            let ms = number(arguments, "Invalid IDLE option argument for XCLAIM")?;
            claim.delivered = Some(Delivered::MsAgo(ms));
        } else if arguments.flag_before("time", 1) {
            let ms = number(arguments, "Invalid TIME option argument for XCLAIM")?;
            claim.delivered = Some(Delivered::AtMs(ms));
        } else if arguments.flag_before("retrycount", 1) {
            let count = number(arguments, "Invalid RETRYCOUNT option argument for XCLAIM")?;
            claim.deliveries = count.try_into().ok();
        } else if arguments.flag_before("lastid", 1) {
            last_id = words::id(&arguments.word()?)?;
        } else if let Some(word) = arguments.optional() {
            return Err(Error::Unknown { what: "Unrecognized XCLAIM option", word: quote(&word) });
        } else {
            return Ok((claim, ids, last_id));
        }
    }
}

pub fn xclaim(arguments: &mut Arguments) -> Parsed {
    let target = Target::parse(arguments)?;
    let parsed = match parse_claim(arguments) {
        Err(error) if error.is_unsupported() => return Err(error),
        parsed => parsed,
    };
    target.update(move |stream, mut group| {
        let (claim, ids, last_id) = parsed.as_ref().map_err(Error::clone)?;
        group.last_delivered = group.last_delivered.max(*last_id);
        stream.set_group(&group)?;
        Ok(claimed_value(stream.claim(&group, claim, ids)?, claim))
    })
}

pub fn xautoclaim(arguments: &mut Arguments) -> Parsed {
    let (target, consumer) = (Target::parse(arguments)?, words::name(arguments)?);
    let min_idle_ms =
        number(arguments, "Invalid min-idle-time argument for XAUTOCLAIM")?.max(0) as u64;
    let mut claim = Claim { consumer, min_idle_ms, ..Claim::default() };
    let (from, mut most) = (words::start(&arguments.word()?)?, DEFAULT_SWEEP_COUNT);
    while !arguments.remaining().is_empty() {
        if arguments.flag_before("count", 1) {
            let Ok(count @ 1..=MAX_SWEEP_COUNT) = words::at_least_zero(arguments) else {
                return Err(Error::Argument("COUNT must be > 0"));
            };
            most = count;
        } else if arguments.flag("justid") {
            claim.is_ids_only = true;
        } else {
            return Err(Error::Syntax);
        }
    }
    target.update(move |stream, group| {
        let sweep = stream.sweep(&group, &claim, from, most)?;
        Ok(Value::Array(vec![
            id_value(sweep.next.unwrap_or(Id::ZERO)),
            claimed_value(sweep.claimed, &claim),
            array(sweep.deleted, id_value),
        ]))
    })
}
