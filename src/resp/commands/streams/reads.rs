//! `XREAD` and `XREADGROUP`, which read several streams and may wait.

use std::hash::{Hash, Hasher};
use std::time::Duration;

use bytes::Bytes;
use xxhash_rust::xxh3::Xxh3;

use super::words;
use super::{array, entry_value, id_value, no_key_or_group};
use crate::resp::commands::blocking::{Block, SORTED_SET_CLASS, timeout_in_ms};
use crate::resp::commands::joint::{Joint, Keys};
use crate::resp::commands::{Arguments, Error, Parsed};
use crate::resp::wire::Value;
use crate::types::stream::{Id, Stream};
use crate::types::{self, Place};

/// As in Redis, a command without a count that has had to wait gets no more from a stream.
const COUNT_AFTER_WAITING: usize = 1000;

/// What both commands are given.
#[derive(Default)]
struct Options {
    /// 0 for any number.
    count: usize,
    /// The time-out, if the command may wait.
    block: Option<Option<Duration>>,
    /// A group and its consumer.
    reader: Option<(Bytes, Bytes)>,
    is_without_ack: bool,
    keys: Vec<Bytes>,
    /// A word for each key.
    ids: Vec<Bytes>,
}

impl Options {
    fn parse(arguments: &mut Arguments, is_of_group: bool) -> Result<Options, Error> {
        let mut options = Options::default();
        let only_of_group = |option| match is_of_group {
            true => Ok(()),
            false => Err(Error::OfType(format!(
                "ERR The {option} option is only supported by XREADGROUP. You called XREAD instead."
            ))),
        };
        while !arguments.flag_before("streams", 1) {
            if arguments.flag_before("block", 1) {
                options.block = Some(timeout_in_ms(arguments)?);
            } else if arguments.flag_before("count", 1) {
                options.count = words::at_least_zero(arguments)?;
            } else if arguments.flag_before("group", 2) {
                only_of_group("GROUP")?;
                options.reader = Some((words::name(arguments)?, words::name(arguments)?));
            } else if arguments.flag("noack") {
                only_of_group("NOACK")?;
                options.is_without_ack = true;
            } else {
                arguments.refuse_lacking(if is_of_group { &["claim"] } else { &[] })?;
                return Err(Error::Syntax);
            }
        }
        options.keys = arguments.rest();
        options.ids = options.keys.split_off(options.keys.len() / 2);
        if options.ids.len() != options.keys.len() {
            return Err(Error::Argument(
                "Unbalanced XREAD list of streams: for each stream key an ID or '$' must be specified.",
            ));
        }
        words::check_repeats(&options.keys).map(|()| options)
    }

    fn most(&self, is_waiting: bool) -> usize {
        match self.count {
            0 if is_waiting => COUNT_AFTER_WAITING,
            0 => usize::MAX,
            count => count,
        }
    }

    /// The command that `apply` carries out. Whether it finds anything may depend only on its keys, its
    /// ids and the `rest`.
    fn into_command(
        self,
        rest: impl Hash,
        apply: impl Fn(&Options, &mut Keys<'_>) -> Result<Value, Error> + Send + Sync + 'static,
    ) -> Parsed {
        let block = self.block.map(|timeout| {
            let mut hasher = Xxh3::new();
            (&self.keys, &self.ids, rest).hash(&mut hasher);
            Block {
                keys: self.keys.clone(),
                timeout,
                class: hasher.finish().max(SORTED_SET_CLASS + 1),
            }
        });
        Ok(Joint { block, ..Joint::new(self.keys.clone(), move |keys| apply(&self, keys)) }.into())
    }

    /// Gives `read` each key with its id. It goes on after an error, so that one run asks for the pages of all.
    fn read_each<T>(
        &self,
        keys: &mut Keys<'_>,
        read: impl Fn(&mut Place<'_>, &Bytes, &[u8]) -> Result<T, Error>,
    ) -> Result<Vec<T>, Error> {
        let each = self.keys.iter().zip(&self.ids);
        let results: Vec<_> =
            each.map(|(key, id)| keys.with(key, |place| read(place, key, id))).collect();
        results.into_iter().collect()
    }

    /// The reply, given what each key has to say.
    fn reply(&self, found: Vec<Option<Value>>) -> Value {
        let found = self.keys.iter().zip(found);
        let found: Vec<_> =
            found.filter_map(|(key, it)| Some((Value::Bulk(key.clone()), it?))).collect();
        if found.is_empty() { Value::NullArray } else { Value::Keyed(found) }
    }
}

/// To a command that waits, a key of another type is absent.
fn open<'a>(place: &'a mut Place<'_>, is_waiting: bool) -> Result<Option<Stream<'a>>, Error> {
    match Stream::open(place) {
        Err(types::Error::WrongType) if is_waiting => Ok(None),
        opened => Ok(opened?),
    }
}

/// The id after which `XREAD` reads.
fn resolve(word: &[u8], stream: Option<&mut Stream<'_>>) -> Result<Id, Error> {
    match (word, stream) {
        (b"$" | b"+", None) => Ok(Id::ZERO),
        (b"$", Some(stream)) => Ok(stream.last_id()),
        (b"+", Some(stream)) => {
            Ok(stream.last_entry()?.and_then(|last| last.id.previous()).unwrap_or(stream.last_id()))
        }
        (b">", _) => Err(Error::Argument(
            "The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.",
        )),
        _ => words::id(word),
    }
}

pub fn xread(arguments: &mut Arguments) -> Parsed {
    let given = [&[arguments.name.into()], arguments.remaining()].concat();
    let options = Options::parse(arguments, false)?;
    // Such an id means something else to each command.
    let is_relative = options.ids.iter().any(|id| id == "$" || id == "+");
    options.into_command(is_relative.then_some(arguments.seed), move |options, keys| {
        let is_waiting = keys.is_waiting;
        let read = options.read_each(keys, |place, _, id| {
            let mut stream = open(place, is_waiting)?;
            let id = resolve(id, stream.as_mut())?;
            let entries =
                stream.map(|mut it| it.after(id, options.most(is_waiting))).transpose()?;
            Ok((id, entries.filter(|it| !it.is_empty()).map(|it| array(it, entry_value))))
        })?;
        let (ids, found): (Vec<_>, Vec<_>) = read.into_iter().unzip();
        if is_relative && options.block.is_some() && found.iter().all(Option::is_none) {
            let kept = given[..given.len() - ids.len()].iter().cloned();
            keys.waits_as = Some(kept.chain(ids.iter().map(|id| id.to_string().into())).collect());
        }
        Ok(options.reply(found))
    })
}

/// The id from which `XREADGROUP` reads the consumer's pending entries; `None` for new entries.
fn history_start(word: &[u8]) -> Result<Option<Id>, Error> {
    match word {
        b">" => Ok(None),
        b"$" => Err(Error::Argument(
            "The $ ID is meaningless in the context of XREADGROUP: you want to read the history of this \
             consumer by specifying a proper ID, or use the > ID to get new messages. The $ ID would just \
             return an empty result set.",
        )),
        // Redis takes the greatest id for `>` too.
        _ => Ok(words::id(word)?.next()),
    }
}

pub fn xreadgroup(arguments: &mut Arguments) -> Parsed {
    let options = Options::parse(arguments, true)?;
    let reader = options.reader.clone();
    let (name, consumer) = reader.ok_or(Error::Argument("Missing GROUP option for XREADGROUP"))?;
    options.into_command(name.clone(), move |options, keys| {
        let (is_waiting, most) = (keys.is_waiting, options.most(keys.is_waiting));
        let found = options.read_each(keys, |place, key, id| {
            let missing = |gone: &str| match is_waiting {
                true => Error::OfType(format!("{gone} no longer exists")),
                false => no_key_or_group(key, &name, " in XREADGROUP with GROUP option"),
            };
            let mut stream =
                open(place, is_waiting)?.ok_or_else(|| missing("UNBLOCKED the stream key"))?;
            let no_group = || missing("NOGROUP the consumer group this client was blocked on");
            let mut group = stream.group(&name)?.ok_or_else(no_group)?;
            let found = match history_start(id)? {
                Some(from) => {
                    Some(array(stream.redeliver(&group, &consumer, from, most)?, |(id, entry)| {
                        entry.map_or_else(
                            || Value::Array(vec![id_value(id), Value::NullArray]),
                            entry_value,
                        )
                    }))
                }
                None => {
                    let entries =
                        stream.deliver(&mut group, &consumer, most, !options.is_without_ack)?;
                    (!entries.is_empty()).then(|| array(entries, entry_value))
                }
            };
            stream.save()?;
            Ok(found)
        })?;
        Ok(options.reply(found))
    })
}
