//! The items of a stream's tree. This is a stored format.
//!
//! | Key | Value |
//! |---|---|
//! | 0 | last id, highest deleted id, entries ever added |
//! | 1, group | last delivered id, entries read plus 1 or else 0 |
//! | 2, *group*, consumer | when it was last seen |
//! | 3, *group*, id | when the pending entry was last delivered, how often, consumer |
//! | 4, *group*, *consumer*, id | the same, without the consumer |
//! | 5, id | each field and each value after its length |
//!
//! An id is two numbers, and a time is in Unix milliseconds. A number below 248 is one byte; any other is
//! 247 plus its length, and then its big-endian bytes. A name in italics ends with a 0, and has 1, 1 for
//! each 0 and 1, 2 for each 1. Both forms sort as what they stand for. Other names are as they were given.

use bytes::{Buf, Bytes};

use super::id::Id;
use crate::types::Error;
use crate::types::tree::Item;

pub const FACTS: &[u8] = &[0];
pub const GROUPS: &[u8] = &[1];
pub(super) const CONSUMERS: u8 = 2;
pub(super) const PENDING: u8 = 3;
pub(super) const PENDING_BY_CONSUMER: u8 = 4;
/// The last, so that a new entry goes to the end of the tree and leaves full pages behind.
pub const ENTRIES: &[u8] = &[5];

const MAX_SHORT_NUMBER: u8 = 247;

/// What a stream knows beside its entries and groups. It keeps an empty stream a key.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Facts {
    pub last_id: Id,
    /// Trimming does not raise it.
    pub max_deleted_id: Id,
    pub entries_added: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub id: Id,
    /// Fields and values, in turn.
    pub words: Vec<Bytes>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Group {
    pub name: Bytes,
    pub last_delivered: Id,
    /// How many of all entries ever added are up to that id, if it is known.
    pub entries_read: Option<u64>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Consumer {
    pub name: Bytes,
    pub seen_ms: u64,
}

/// An entry that has been delivered and not acknowledged. It may since have been deleted.
#[derive(Clone, Debug, PartialEq)]
pub struct Pending {
    pub id: Id,
    pub consumer: Bytes,
    pub delivered_ms: u64,
    pub deliveries: u64,
}

impl Facts {
    pub fn item(&self) -> Item {
        let Facts { last_id: last, max_deleted_id: deleted, entries_added } = *self;
        let value = numbers([last.ms, last.sequence, deleted.ms, deleted.sequence, entries_added]);
        (FACTS.into(), value.into())
    }

    pub(super) fn decode(mut value: Bytes) -> Result<Facts, Error> {
        let (last_id, max_deleted_id) = (take_id(&mut value)?, take_id(&mut value)?);
        Ok(Facts { last_id, max_deleted_id, entries_added: take_number(&mut value)? })
    }
}

impl Entry {
    pub fn item(&self) -> Item {
        let mut value = Vec::with_capacity(self.words.iter().map(|word| 1 + word.len()).sum());
        for word in &self.words {
            put_number(&mut value, word.len() as u64);
            value.extend_from_slice(word);
        }
        (key_of(ENTRIES, self.id), value.into())
    }

    pub(super) fn decode((key, mut value): Item) -> Result<Entry, Error> {
        let mut words = Vec::new();
        while !value.is_empty() {
            let length = usize::try_from(take_number(&mut value)?).ok();
            let length = length.filter(|&length| length <= value.len()).ok_or(Error::Damaged)?;
            words.push(value.split_to(length));
        }
        Ok(Entry { id: take_id(&mut after(ENTRIES, &key)?)?, words })
    }
}

impl Group {
    pub fn item(&self) -> Item {
        let Id { ms, sequence } = self.last_delivered;
        let read = self.entries_read.map_or(0, |read| read.saturating_add(1));
        (Group::key(&self.name), numbers([ms, sequence, read]).into())
    }

    pub(super) fn key(name: &[u8]) -> Bytes {
        [GROUPS, name].concat().into()
    }

    pub(super) fn decode((key, mut value): Item) -> Result<Group, Error> {
        let (name, last_delivered) = (after(GROUPS, &key)?, take_id(&mut value)?);
        Ok(Group { name, last_delivered, entries_read: take_number(&mut value)?.checked_sub(1) })
    }

    /// How the keys of its consumers begin.
    pub(super) fn consumers(&self) -> Vec<u8> {
        prefix(CONSUMERS, &[&self.name])
    }

    /// How the keys of its pending entries begin, or of those of one `consumer`.
    pub(super) fn pending(&self, consumer: Option<&Bytes>) -> Vec<u8> {
        match consumer {
            Some(consumer) => prefix(PENDING_BY_CONSUMER, &[&self.name, consumer]),
            None => prefix(PENDING, &[&self.name]),
        }
    }

    /// How all keys begin that belong to it, but its own.
    pub(super) fn parts(&self) -> [Vec<u8>; 3] {
        [CONSUMERS, PENDING, PENDING_BY_CONSUMER].map(|tag| prefix(tag, &[&self.name]))
    }
}

impl Consumer {
    pub fn item(&self, group: &Group) -> Item {
        (Consumer::key(group, &self.name), numbers([self.seen_ms]).into())
    }

    pub(super) fn key(group: &Group, name: &[u8]) -> Bytes {
        [&group.consumers(), name].concat().into()
    }

    pub(super) fn decode(prefix: &[u8], (key, mut value): Item) -> Result<Consumer, Error> {
        Ok(Consumer { name: after(prefix, &key)?, seen_ms: take_number(&mut value)? })
    }
}

impl Pending {
    /// The group's item, and the consumer's.
    pub fn items(&self, group: &Group) -> [Item; 2] {
        let value = numbers([self.delivered_ms, self.deliveries]);
        [
            (Pending::key(group, None, self.id), [&value, &self.consumer[..]].concat().into()),
            (Pending::key(group, Some(&self.consumer), self.id), value.into()),
        ]
    }

    pub(super) fn key(group: &Group, consumer: Option<&Bytes>, id: Id) -> Bytes {
        key_of(&group.pending(consumer), id)
    }

    /// Reads the group's item, or that of the `consumer`.
    pub(super) fn decode(
        prefix: &[u8],
        consumer: Option<&Bytes>,
        (key, mut value): Item,
    ) -> Result<Pending, Error> {
        let id = take_id(&mut after(prefix, &key)?)?;
        let (delivered_ms, deliveries) = (take_number(&mut value)?, take_number(&mut value)?);
        Ok(Pending { id, consumer: consumer.cloned().unwrap_or(value), delivered_ms, deliveries })
    }
}

pub(super) fn key_of(prefix: &[u8], id: Id) -> Bytes {
    [prefix, &numbers([id.ms, id.sequence])].concat().into()
}

/// The least key above all that begin with `prefix`, which ends with a tag or with the end of a name.
pub(super) fn end_of(prefix: &[u8]) -> Vec<u8> {
    let mut end = prefix.to_vec();
    end.last_mut().into_iter().for_each(|last| *last += 1);
    end
}

fn prefix(tag: u8, names: &[&Bytes]) -> Vec<u8> {
    let mut prefix = vec![tag];
    for name in names {
        for &byte in name.iter() {
            if byte <= 1 { prefix.extend([1, byte + 1]) } else { prefix.push(byte) }
        }
        prefix.push(0);
    }
    prefix
}

/// How a key begins, to the end of its group's name; and that name.
pub(super) fn split_group(key: &Bytes) -> Result<(Bytes, Bytes), Error> {
    let (mut name, mut rest) = (Vec::new(), key.get(1..).unwrap_or_default());
    loop {
        let byte;
        (byte, rest) = match rest {
            [0, after @ ..] => return Ok((key.slice(..key.len() - after.len()), name.into())),
            [1, escaped @ (1 | 2), after @ ..] => (escaped - 1, after),
            [plain @ 2..=u8::MAX, after @ ..] => (*plain, after),
            _ => return Err(Error::Damaged),
        };
        name.push(byte);
    }
}

fn after(prefix: &[u8], key: &Bytes) -> Result<Bytes, Error> {
    key.starts_with(prefix).then(|| key.slice(prefix.len()..)).ok_or(Error::Damaged)
}

fn numbers<const N: usize>(numbers: [u64; N]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(9 * N);
    numbers.into_iter().for_each(|number| put_number(&mut bytes, number));
    bytes
}

fn put_number(bytes: &mut Vec<u8>, number: u64) {
    if number <= MAX_SHORT_NUMBER.into() {
        return bytes.push(number as u8);
    }
    let digits = &number.to_be_bytes()[number.leading_zeros() as usize / 8..];
    bytes.push(MAX_SHORT_NUMBER + digits.len() as u8);
    bytes.extend_from_slice(digits);
}

fn take_number(rest: &mut Bytes) -> Result<u64, Error> {
    let number = rest.try_get_u8().and_then(|first| match first {
        ..=MAX_SHORT_NUMBER => Ok(first.into()),
        _ => rest.try_get_uint((first - MAX_SHORT_NUMBER).into()),
    });
    number.map_err(|_| Error::Damaged)
}

fn take_id(rest: &mut Bytes) -> Result<Id, Error> {
    Ok(Id { ms: take_number(rest)?, sequence: take_number(rest)? })
}
