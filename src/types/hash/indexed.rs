//! A hash in a tree, which has three kinds of item:
//!
//! | Key | Value |
//! |---|---|
//! | a field, as [`members`] has it | 0, or 1 and its expiry; then its value |
//! | 1, an expiry, and the key of the field that has it | empty |
//! | 2 | the key's own expiry in 8 bytes |
//!
//! A field's expiry is Unix milliseconds in 6 bytes. Reads skip a field that has expired, and later
//! writes remove it.
//!
//! If all fields expire, the key must vanish with the last, also for those who see only its head. The
//! kind is then [`Kind::ExpiringHash`], and the record expires with the last field or by the key's own
//! expiry, whichever is earlier. Only such a tree has the third item.

use bytes::Bytes;

use super::{Change, Field, MAX_EXPIRY_MS, Pair};
use crate::protocol::{Entry, Kind};
use crate::types::tree::{Item, Tree, try_each};
use crate::types::{Error, Place, members};

const BY_EXPIRY: u8 = 1;
const OWN_EXPIRY: u8 = 2;
const TIME_BYTES: usize = 6;
/// A write removes so many expired fields, and two more for each that it changes, so that removal
/// outpaces any writer.
const LEAST_PURGED: usize = 16;

pub struct Indexed<'a> {
    tree: Tree<'a>,
    now_ms: u64,
}

fn time_bytes(at_ms: u64) -> [u8; TIME_BYTES] {
    let [_, _, bytes @ ..] = at_ms.to_be_bytes();
    bytes
}

/// The time after the first byte of a key or a value, and what follows it.
fn split_time(bytes: &Bytes) -> Result<(u64, Bytes), Error> {
    let time = bytes.get(1..=TIME_BYTES).ok_or(Error::Damaged)?;
    let at_ms = time.iter().fold(0, |high, &low| high << 8 | u64::from(low));
    Ok((at_ms, bytes.slice(1 + TIME_BYTES..)))
}

fn index_key(at_ms: u64, member_key: &[u8]) -> Vec<u8> {
    [&[BY_EXPIRY][..], &time_bytes(at_ms), member_key].concat()
}

fn encode(value: &[u8], expires_at_ms: Option<u64>) -> Vec<u8> {
    match expires_at_ms {
        None => [&[0][..], value].concat(),
        Some(at_ms) => [&[1][..], &time_bytes(at_ms), value].concat(),
    }
}

fn decode(stored: Bytes) -> Result<Field, Error> {
    match stored.first() {
        Some(0) => Ok(Field::lasting(stored.slice(1..))),
        Some(1) => split_time(&stored).map(|(at, value)| Field { value, expires_at_ms: Some(at) }),
        _ => Err(Error::Damaged),
    }
}

/// The first item of a field.
pub fn item_of(name: &[u8], field: &Field) -> Item {
    let expires_at_ms = field.expires_at_ms.map(|at_ms| at_ms.min(MAX_EXPIRY_MS));
    (members::key_of(name).into(), encode(&field.value, expires_at_ms).into())
}

/// The name and the field that such an item stands for.
pub fn field_of(item: Item) -> Result<(Bytes, Field), Error> {
    let (name, stored) = members::named(item);
    Ok((name, decode(stored)?))
}

/// The second item of a field that expires.
pub fn index_item(at_ms: u64, member_key: &[u8]) -> Item {
    (index_key(at_ms, member_key).into(), Bytes::new())
}

pub fn own_expiry_item(at_ms: u64) -> Item {
    (vec![OWN_EXPIRY].into(), at_ms.to_be_bytes().to_vec().into())
}

impl<'a> Indexed<'a> {
    pub fn open(place: &'a mut Place<'_>) -> Result<Indexed<'a>, Error> {
        let kind = if is_expiring(place) { Kind::ExpiringHash } else { Kind::HashTree };
        Tree::open(place, kind).map(Indexed::of)
    }

    fn of(tree: Tree<'a>) -> Indexed<'a> {
        Indexed { now_ms: tree.place().time.early_ms(), tree }
    }

    fn live(&self, stored: Option<Bytes>) -> Result<Option<Field>, Error> {
        let is_live = |field: &Field| field.expires_at_ms.is_none_or(|at| self.now_ms < at);
        Ok(stored.map(decode).transpose()?.filter(is_live))
    }

    fn live_pairs(&self, items: Vec<Item>) -> Result<Vec<Pair>, Error> {
        let pair = |(name, stored)| Ok(self.live(Some(stored))?.map(|field| (name, field.value)));
        items.into_iter().map(pair).filter_map(Result::transpose).collect()
    }

    /// How many fields the tree has, and how many of those have expired.
    fn counts(&mut self) -> Result<(usize, usize), Error> {
        let first_live = index_key(self.now_ms + 1, &[]);
        self.tree.prefetch([&[BY_EXPIRY][..], &first_live].into_iter())?;
        let stored = self.tree.rank(&[BY_EXPIRY])?;
        let expired = self.tree.rank(&first_live)?.checked_sub(stored);
        Ok((stored, expired.filter(|&expired| expired <= stored).ok_or(Error::Damaged)?))
    }

    pub fn count(&mut self) -> Result<usize, Error> {
        self.counts().map(|(stored, expired)| stored - expired)
    }

    pub fn has_expiries(&mut self) -> Result<bool, Error> {
        Ok(self.tree.rank(&[BY_EXPIRY])? < self.tree.len())
    }

    pub fn get(&mut self, name: &[u8]) -> Result<Option<Field>, Error> {
        let stored = self.tree.get(&members::key_of(name))?;
        self.live(stored)
    }

    pub fn get_many(&mut self, names: &[Bytes]) -> Result<Vec<Option<Field>>, Error> {
        try_each(names.iter().map(|name| self.get(name)))
    }

    pub fn all(&mut self) -> Result<Vec<Pair>, Error> {
        let stored = self.tree.rank(&[BY_EXPIRY])?;
        members::range(&mut self.tree, 0..stored).and_then(|items| self.live_pairs(items))
    }

    pub fn scan(&mut self, cursor: u64, count: usize) -> Result<(u64, Vec<Pair>), Error> {
        let stored = self.tree.rank(&[BY_EXPIRY])?;
        let (next, items) = members::scan(&mut self.tree, stored, cursor, count)?;
        Ok((next, self.live_pairs(items)?))
    }

    /// Up to `most` different fields, at random. All of them come in their order.
    pub fn sample(&mut self, most: usize, seed: u64) -> Result<Vec<Pair>, Error> {
        let (stored, expired) = self.counts()?;
        if most >= stored - expired {
            return self.all();
        }
        let mut tried = most.saturating_mul(stored.div_ceil(stored - expired));
        loop {
            let items = members::sample(&mut self.tree, stored, tried, seed)?;
            let mut chosen = self.live_pairs(items)?;
            if chosen.len() >= most || tried >= stored {
                fastrand::Rng::with_seed(!seed).shuffle(&mut chosen);
                chosen.truncate(most);
                return Ok(chosen);
            }
            tried *= 4;
        }
    }

    /// So many `draws` with repeats, unless one of them might hit an expired field.
    pub fn draw(&mut self, draws: usize, seed: u64) -> Result<Option<Vec<Pair>>, Error> {
        let (stored, 0) = self.counts()? else { return Ok(None) };
        let items = members::draw(&mut self.tree, stored, draws, seed)?;
        self.live_pairs(items).map(Some)
    }

    pub fn own_expiry(&mut self) -> Result<Option<u64>, Error> {
        if !is_expiring(self.tree.place()) {
            return Ok(self.tree.place().entry().and_then(|entry| entry.expires_at_ms));
        }
        let time = |bytes: Bytes| bytes[..].try_into().map_err(|_| Error::Damaged);
        Ok(self.tree.get(&[OWN_EXPIRY])?.map(time).transpose()?.map(u64::from_be_bytes))
    }

    fn apply(&mut self, changes: &[Change<'_>]) -> Result<(), Error> {
        let keys: Vec<_> = changes.iter().map(|(name, _)| members::key_of(name)).collect();
        self.tree.prefetch(keys.iter().map(Vec::as_slice).chain([&[BY_EXPIRY][..]]))?;
        let (mut outdated, mut added) = (Vec::new(), Vec::new());
        for (key, (_, field)) in keys.iter().zip(changes) {
            let old = match field {
                Some(field) => self.tree.insert(key, &encode(&field.value, field.expires_at_ms))?,
                None => self.tree.remove(key)?,
            };
            let old = old.map(decode).transpose()?.and_then(|old| old.expires_at_ms);
            let new = field.as_ref().and_then(|field| field.expires_at_ms);
            if old != new {
                outdated.extend(old.map(|at_ms| index_key(at_ms, key)));
                added.extend(new.map(|at_ms| index_key(at_ms, key)));
            }
        }
        self.tree.prefetch(outdated.iter().chain(&added))?;
        outdated.iter().try_for_each(|key| self.tree.remove(key).map(drop))?;
        added.iter().try_for_each(|key| self.tree.insert(key, &[]).map(drop))
    }

    /// Removes up to `most` expired fields.
    fn purge(&mut self, most: usize) -> Result<(), Error> {
        let (stored, expired) = self.counts()?;
        let due = self.tree.remove_range(stored..stored + expired.min(most))?;
        let keys = try_each(due.iter().map(|(key, _)| Ok(split_time(key)?.1)))?;
        self.tree.prefetch(keys.iter())?;
        keys.iter().try_for_each(|key| self.tree.remove(key).map(drop))
    }

    /// When the last field expires, if all do.
    fn last_expiry(&mut self) -> Result<Option<u64>, Error> {
        let stored = self.tree.rank(&[BY_EXPIRY])?;
        if stored == 0 || self.tree.len() < 2 * stored {
            return Ok(None);
        }
        let last = self.tree.at(2 * stored - 1)?.filter(|(key, _)| key.starts_with(&[BY_EXPIRY]));
        last.map(|(key, _)| Ok(split_time(&key)?.0)).transpose()
    }

    /// Saves the tree with the key's `own` expiry, and returns the expiry that its record must have.
    fn save(mut self, own: Option<u64>) -> Result<Option<u64>, Error> {
        let last = self.last_expiry()?;
        let wanted = last.and(own).map(u64::to_be_bytes);
        if self.tree.get(&[OWN_EXPIRY])?.as_deref() != wanted.as_ref().map(|time| &time[..]) {
            match wanted {
                Some(time) => self.tree.insert(&[OWN_EXPIRY], &time)?,
                None => self.tree.remove(&[OWN_EXPIRY])?,
            };
        }
        self.tree.set_kind(if last.is_some() { Kind::ExpiringHash } else { Kind::HashTree });
        self.tree.save().map(|()| last.into_iter().chain(own).min())
    }
}

fn is_expiring(place: &Place<'_>) -> bool {
    place.entry().is_some_and(|entry| entry.kind == Kind::ExpiringHash)
}

fn expire_record(place: &mut Place<'_>, expires_at_ms: Option<u64>) {
    let entry = place.entry().map(|entry| Entry { expires_at_ms, ..entry.clone() });
    place.set(entry);
}

pub fn change(place: &mut Place<'_>, changes: &[Change<'_>]) -> Result<(), Error> {
    let mut hash = Indexed::open(place)?;
    let own = hash.own_expiry()?;
    hash.apply(changes)?;
    hash.purge(LEAST_PURGED + 2 * changes.len())?;
    hash.save(own).map(|expiry| expire_record(place, expiry))
}

/// Replaces a flat hash by a tree of these `pairs`, and then makes `changes`.
pub fn convert<'a>(
    place: &mut Place<'_>,
    pairs: impl Iterator<Item = (&'a [u8], &'a [u8])>,
    changes: &[Change<'_>],
) -> Result<(), Error> {
    let mut hash = Indexed::of(Tree::replacing(place, Kind::HashTree));
    let own = hash.own_expiry()?;
    let item = |(name, value)| (members::key_of(name), encode(value, None));
    let mut items: Vec<_> = pairs.map(item).collect();
    items.sort_unstable();
    // A damaged value might name a field twice.
    items.dedup_by(|later, earlier| later.0 == earlier.0);
    hash.tree.append(&Vec::from_iter(items.iter().map(|(key, value)| (&key[..], &value[..]))))?;
    hash.apply(changes)?;
    hash.save(own).map(|expiry| expire_record(place, expiry))
}

/// The key's own expiry, for a hash that is a tree. Only its head need be at hand.
pub fn own_expiry(place: &mut Place<'_>) -> Result<Option<u64>, Error> {
    place.load()?;
    Indexed::open(place)?.own_expiry()
}

pub fn set_own_expiry(place: &mut Place<'_>, own: Option<u64>) -> Result<(), Error> {
    place.load()?;
    Indexed::open(place)?.save(own).map(|expiry| expire_record(place, expiry))
}
