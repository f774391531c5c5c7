//! When the keys and fields of Redis expire, as of the last write that was read.
//!
//! A replica of Redis expires nothing by itself, but the cluster does. A write that is applied late, such
//! as one that extends a session, may so find its key gone. This tells which writes may have.

use std::collections::{BTreeSet, HashMap};
use std::io;

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64;

use super::writes::{Name, Write, id, number};
use crate::protocol::Kind;
use crate::transfer::{Content, Item};
use crate::types::hash;

pub const NEVER: u64 = u64::MAX;
pub const MAX_EXPIRIES: usize = 1 << 27;

/// By the hashes of the names. An entry that has outlived its key only makes that key be read again.
#[derive(Default)]
pub struct Expiries {
    keys: HashMap<u64, u64>,
    hashes: HashMap<u64, Fields>,
    fields: usize,
}

#[derive(Clone, Default)]
struct Fields {
    by_name: HashMap<u64, u64>,
    by_time: BTreeSet<(u64, u64)>,
}

impl Expiries {
    pub fn is_full(&self) -> bool {
        self.keys.len() + self.fields > MAX_EXPIRIES
    }

    pub fn of_key(&self, name: &Name) -> Option<u64> {
        self.keys.get(&id(name)).copied()
    }

    pub fn forget(&mut self, name: &Name) {
        self.keys.remove(&id(name));
        self.fields -= self.hashes.remove(&id(name)).map_or(0, |fields| fields.by_name.len());
    }

    pub fn note_item(&mut self, item: &Item) -> io::Result<()> {
        let name = (item.table.into(), item.key.clone());
        self.keys.extend(item.content.expires_at_ms().map(|at| (id(&name), at)));
        if let Content::Collection(all) = &item.content
            && all.kind == Kind::HashTree
        {
            for found in all.items.items() {
                if let Ok((field, hash::Field { expires_at_ms: at @ Some(_), .. })) =
                    hash::field_of(found?)
                {
                    self.set_field(&name, &field, at);
                }
            }
        }
        Ok(())
    }

    fn set_field(&mut self, name: &Name, field: &[u8], at: Option<u64>) {
        let (fields, field) = (self.hashes.entry(id(name)).or_default(), xxh3_64(field));
        if let Some(old) = fields.by_name.remove(&field) {
            fields.by_time.remove(&(old, field));
            self.fields -= 1;
        }
        if let Some(at) = at {
            fields.by_name.insert(field, at);
            fields.by_time.insert((at, field));
            self.fields += 1;
        } else if fields.by_name.is_empty() {
            self.hashes.remove(&id(name));
        }
    }

    /// Notes what `write` does to expiries. Returns the time by which it must have been applied to do what it
    /// did in Redis: [`NEVER`], the first expiry of what it uses, or 0 if there is no telling.
    pub fn note(&mut self, write: &Write) -> u64 {
        let (keys, words) = (write.keys(), &write.words[..]);
        let Some(key) = keys.first() else { return NEVER };
        let by = keys.iter().map(|key| self.first_used(key, write)).min().unwrap_or(NEVER);
        let named = |from, step| write.after("FIELDS", from).iter().skip(1).step_by(step);
        let has =
            |option| words.iter().skip(3).any(|word: &Bytes| word.eq_ignore_ascii_case(option));
        match &*write.command {
            "DEL" | "UNLINK" | "MSET" => {
                keys.iter().for_each(|key| self.forget(key));
                return NEVER;
            }
            "SET" if has(b"EX") || has(b"PX") || has(b"EXAT") => return 0,
            "SET" if has(b"KEEPTTL") => {}
            "SET" => {
                let at = number(write.after("PXAT", 3).first());
                self.forget(key);
                self.keys.extend(at.map(|at| (id(key), at)));
                return if words.len() == 3 + 2 * usize::from(at.is_some()) { NEVER } else { by };
            }
            "PEXPIREAT" => _ = self.keys.insert(id(key), number(words.get(2)).unwrap_or(0)),
            "PERSIST" => _ = self.keys.remove(&id(key)),
            "HDEL" => {
                words.iter().skip(2).for_each(|field| self.set_field(key, field, None));
                return NEVER;
            }
            "HPERSIST" => named(2, 1).for_each(|field| self.set_field(key, field, None)),
            // Valkey sends a condition on, and does not say which fields have met it.
            "HPEXPIREAT" if !words.get(3).is_some_and(|it| it.eq_ignore_ascii_case(b"FIELDS")) => {
                return 0;
            }
            "HPEXPIREAT" => {
                let at = number(words.get(2)).or(Some(0));
                named(3, 1).for_each(|field| self.set_field(key, field, at));
            }
            "HSETEX" if let at @ Some(_) = number(write.after("PXAT", 2).first()) => {
                named(2, 2).for_each(|field| self.set_field(key, field, at));
            }
            "RENAME" | "RENAMENX" | "MOVE" | "COPY" if let [from, to] = keys => {
                let (own, fields) =
                    (self.keys.get(&id(from)).copied(), self.hashes.get(&id(from)).cloned());
                self.forget(if write.command == "COPY" { to } else { from });
                self.forget(to);
                self.fields += fields.as_ref().map_or(0, |fields| fields.by_name.len());
                self.keys.extend(own.map(|at| (id(to), at)));
                self.hashes.extend(fields.map(|fields| (id(to), fields)));
            }
            // These bring expiries in other forms, or use keys that they do not name.
            "RESTORE" | "SORT" | "SETEX" | "PSETEX" | "GETEX" | "HGETEX" | "HSETEX" => return 0,
            other if other.contains("EXPIRE") => return 0,
            _ => {}
        }
        by
    }

    fn first_used(&self, key: &Name, write: &Write) -> u64 {
        let own = self.keys.get(&id(key)).copied();
        let of_fields = self.hashes.get(&id(key)).and_then(|fields| {
            // A hash goes with its last field, and takes its own expiry along.
            if own.is_some() || write.keys().len() > 1 || write.command == "PEXPIREAT" {
                return fields.by_time.first().map(|&(at, _)| at);
            }
            write.words.iter().filter_map(|word| fields.by_name.get(&xxh3_64(word)).copied()).min()
        });
        own.into_iter().chain(of_fields).min().unwrap_or(NEVER)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_is_due_by_the_first_expiry_of_what_it_uses() {
        let mut expiries = Expiries::default();
        for (line, by) in [
            ("SET s v PXAT 50", NEVER),
            ("PEXPIREAT s 90", 50),
            ("APPEND s v", 90),
            ("RENAME s t", 90),
            ("INCR s", NEVER),
            ("SET t v XX", 90),
            ("APPEND t v", NEVER),
            ("HPEXPIREAT h 70 FIELDS 2 a b", NEVER),
            ("HPEXPIREAT h 99 NX FIELDS 2 a c", 0),
            ("HINCRBY h c 1", NEVER),
            ("HSETEX h PXAT 60 FIELDS 1 a v", 70),
            ("COPY h g", 60),
            ("HDEL h a", NEVER),
            ("HPERSIST h FIELDS 2 a b", 70),
            ("HINCRBY h b 1", NEVER),
            ("HINCRBY g b 1", 70),
            ("DEL g", NEVER),
            ("EXPIRE g 5", 0),
        ] {
            assert_eq!(expiries.note(&Write::of(line)), by, "{line}");
        }
        assert_eq!((expiries.keys.len(), expiries.hashes.len(), expiries.fields), (0, 0, 0));
    }
}
