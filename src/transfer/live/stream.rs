//! Reads a stream: first its groups, and then its entries, so that none that a group has read is lacking.

use super::reply::{Miss, Pace, bulk, bulks, error_code};
use crate::protocol::VALUE_CEILING_BYTES;
use crate::resp::Value;
use crate::resp::remote::Remote;
use crate::transfer::TOO_LARGE;
use crate::transfer::spool::Spool;
use crate::types::stream::Id;
use crate::types::stream::layout::{Consumer, Entry, Facts, Group, Pending};
use crate::types::tree::Item;

pub struct StreamReader<'a> {
    pub remote: &'a mut Remote,
    pub key: &'a [u8],
    /// The cluster's time.
    pub unix_ms: &'a dyn Fn() -> u64,
    pub items: Spool,
}

/// The value that follows `name`.
fn field<'a>(fields: &'a [Value], name: &str) -> Option<&'a Value> {
    let is_named = |pair: &&[Value; 2]| bulk(&pair[0]).is_some_and(|own| own == name);
    fields.as_chunks::<2>().0.iter().find(is_named).map(|pair| &pair[1])
}

fn array(value: &Value) -> Option<&[Value]> {
    if let Value::Array(items) = value { Some(items) } else { None }
}

fn id(value: &Value) -> Option<Id> {
    Id::parse(bulk(value)?, 0)
}

fn number(value: &Value) -> Option<u64> {
    if let Value::Integer(number) = value { u64::try_from(*number).ok() } else { None }
}

/// Redis before 7.0 tells only the last id and the length.
fn facts(fields: &[Value]) -> Option<Facts> {
    Some(Facts {
        last_id: id(field(fields, "last-generated-id")?)?,
        max_deleted_id: field(fields, "max-deleted-entry-id").and_then(id).unwrap_or_default(),
        entries_added: number(field(fields, "entries-added").or(field(fields, "length"))?)?,
    })
}

fn group(fields: &[Value]) -> Option<Group> {
    Some(Group {
        name: bulk(field(fields, "name")?)?.clone(),
        last_delivered: id(field(fields, "last-delivered-id")?)?,
        entries_read: field(fields, "entries-read").and_then(number),
    })
}

fn consumer(fields: &[Value], now_ms: u64) -> Option<Consumer> {
    let seen_ms = now_ms.saturating_sub(number(field(fields, "idle")?).unwrap_or(0));
    Some(Consumer { name: bulk(field(fields, "name")?)?.clone(), seen_ms })
}

/// An entry that was given back has no consumer and no idle time.
fn pending(row: &[Value], now_ms: u64) -> Option<Pending> {
    let [own, consumer, idle, deliveries] = row else { return None };
    Some(Pending {
        id: id(own)?,
        consumer: bulk(consumer).cloned().unwrap_or_default(),
        delivered_ms: number(idle).map_or(0, |idle_ms| now_ms.saturating_sub(idle_ms)),
        deliveries: number(deliveries)?,
    })
}

fn entry(row: &[Value]) -> Option<Entry> {
    let [own, Value::Array(words)] = row else { return None };
    Some(Entry { id: id(own)?, words: bulks(words)? })
}

impl StreamReader<'_> {
    pub async fn read(mut self) -> Result<Spool, Miss> {
        let (key, nonsense) = (self.key, || Miss::nonsense("XINFO"));
        for fields in self.info(&[b"GROUPS", key]).await? {
            let group = array(&fields).and_then(group).ok_or_else(nonsense)?;
            self.add(group.item());
            for fields in self.info(&[b"CONSUMERS", key, &group.name]).await? {
                let found = array(&fields).and_then(|fields| consumer(fields, (self.unix_ms)()));
                self.add(found.ok_or_else(nonsense)?.item(&group));
            }
            let item = |row: &[Value], now_ms| {
                let found = pending(row, now_ms)?;
                let [first, _] = found.items(&group);
                Some((found.id, first))
            };
            self.range("XPENDING", &[key, &group.name], Id::MAX, &[], item).await?;
        }
        let facts = facts(&self.info(&[b"STREAM", key]).await?).ok_or_else(nonsense)?;
        self.add(facts.item());
        let item = |row: &[Value], _| entry(row).map(|entry| (entry.id, entry.item()));
        self.range("XRANGE", &[key], facts.last_id, &[b"COUNT"], item).await?;
        Ok(self.items)
    }

    fn add(&mut self, (key, value): Item) {
        self.items.push(&key, &value);
    }

    async fn info(&mut self, words: &[&[u8]]) -> Result<Vec<Value>, Miss> {
        self.call("XINFO", words).await?.ok_or(Miss::LeftOut(TOO_LARGE))
    }

    /// `None` if the reply is too large. That about a group which has gone is empty.
    async fn call(
        &mut self,
        command: &'static str,
        words: &[&[u8]],
    ) -> Result<Option<Vec<Value>>, Miss> {
        self.remote.queue([command.as_bytes()].iter().chain(words));
        match self.remote.reply(VALUE_CEILING_BYTES).await? {
            None => Ok(None),
            Some(Value::Array(rows)) => Ok(Some(rows)),
            Some(Value::Error(why)) if error_code(&why) == "NOGROUP" => Ok(Some(Vec::new())),
            Some(other) => match self.remote.call([&b"TYPE"[..], self.key]).await? {
                Value::Status(name) if name == "none" => Err(Miss::Gone),
                _ => Err(Miss::of(command, &other)),
            },
        }
    }

    /// Pages through `command`, whose words are those `before`, two ids, those `after`, and a count.
    async fn range(
        &mut self,
        command: &'static str,
        before: &[&[u8]],
        last: Id,
        after: &[&[u8]],
        item: impl Fn(&[Value], u64) -> Option<(Id, Item)>,
    ) -> Result<(), Miss> {
        let (mut next, mut pace) = (Some(Id::ZERO), Pace::FIRST);
        while let Some(from) = next.filter(|&from| from <= last) {
            let texts = [from.to_string(), last.to_string(), pace.0.to_string()];
            let [start, end, count] = texts.each_ref().map(|text| text.as_bytes());
            let words = [before, &[start, end], after, &[count]].concat();
            let Some(rows) = self.call(command, &words).await? else {
                pace.slow_down()?;
                continue;
            };
            let (now_ms, mut bytes) = ((self.unix_ms)(), 0);
            for row in &rows {
                let found = array(row).and_then(|row| item(row, now_ms));
                let (id, item) = found.filter(|it| it.0 >= from).ok_or(Miss::nonsense(command))?;
                (next, bytes) = (id.next(), bytes + item.0.len() + item.1.len());
                self.add(item);
            }
            next = next.filter(|_| rows.len() >= pace.0);
            pace.note(bytes);
        }
        Ok(())
    }
}
