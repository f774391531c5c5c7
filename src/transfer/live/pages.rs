//! Reads hashes, lists, sets and sorted sets page by page.

use bytes::Bytes;

use super::reply::{Miss, Pace, bulks};
use crate::protocol::{Kind, VALUE_CEILING_BYTES};
use crate::rdb::score_of;
use crate::resp::Value;
use crate::resp::remote::Remote;
use crate::transfer::fields::Fields;
use crate::transfer::spool::Spool;
use crate::transfer::{Collection, Content};
use crate::types::{members, sorted_set};

const FIELDS_PER_QUESTION: usize = 10_000;
pub const START: &[u8] = b"0";

#[derive(Clone, Copy, PartialEq)]
pub enum Paged {
    Hash,
    List,
    Set,
    SortedSet,
}

pub struct Page {
    pub words: Vec<Bytes>,
    /// The cursor of the next, which for a list is an index.
    pub next: Option<Bytes>,
}

fn index(cursor: &[u8]) -> usize {
    String::from_utf8_lossy(cursor).parse().unwrap_or(0)
}

impl Paged {
    fn command(self) -> &'static str {
        match self {
            Paged::Hash => "HSCAN",
            Paged::List => "LRANGE",
            Paged::Set => "SSCAN",
            Paged::SortedSet => "ZSCAN",
        }
    }

    pub fn ask(self, remote: &mut Remote, key: &[u8], cursor: &[u8], count: usize) {
        let start = [self.command().as_bytes(), key, cursor].into_iter();
        match self {
            Paged::List => {
                remote.queue(start.chain([(index(cursor) + count - 1).to_string().as_bytes()]))
            }
            _ => remote.queue(start.chain([&b"COUNT"[..], count.to_string().as_bytes()])),
        }
    }

    /// What the `reply` to that question has.
    pub fn page(self, reply: Value, cursor: &[u8], count: usize) -> Result<Page, Miss> {
        let Value::Array(parts) = &reply else { return Err(Miss::of(self.command(), &reply)) };
        let (words, next) = match (self, &parts[..]) {
            (Paged::List, words) => {
                let next = || (index(cursor) + words.len()).to_string().into();
                (bulks(words), (words.len() >= count).then(next))
            }
            (_, [Value::Bulk(next), Value::Array(words)]) => {
                (bulks(words), Some(next.clone()).filter(|next| next != START))
            }
            _ => (None, None),
        };
        let has_pairs = matches!(self, Paged::Hash | Paged::SortedSet);
        let words = words.filter(|words| !has_pairs || words.len().is_multiple_of(2));
        Ok(Page { words: words.ok_or(Miss::nonsense(self.command()))?, next })
    }

    /// Reads a page of a size that suits the `pace`.
    pub async fn read(
        self,
        remote: &mut Remote,
        key: &[u8],
        cursor: &[u8],
        pace: &mut Pace,
    ) -> Result<Page, Miss> {
        loop {
            self.ask(remote, key, cursor, pace.0);
            let Some(reply) = remote.reply(VALUE_CEILING_BYTES).await? else {
                pace.slow_down()?;
                continue;
            };
            let page = self.page(reply, cursor, pace.0)?;
            pace.note(page.bytes());
            return Ok(page);
        }
    }
}

impl Page {
    pub fn bytes(&self) -> usize {
        self.words.iter().map(|word| size_of::<Value>() + word.len()).sum()
    }

    /// Asks when the fields of a hash expire.
    pub fn ask_times(&self, remote: &mut Remote, key: &[u8]) {
        for pairs in self.words.chunks(2 * FIELDS_PER_QUESTION) {
            let (count, fields) = ((pairs.len() / 2).to_string(), pairs.iter().step_by(2));
            let start = [b"HPTTL", key, b"FIELDS", count.as_bytes()];
            remote.queue(start.into_iter().chain(fields.map(|field| &field[..])));
        }
    }

    /// Takes all replies to that, and returns the expiry of each field.
    pub async fn times(
        &self,
        remote: &mut Remote,
        asked_ms: u64,
    ) -> Result<Vec<Option<u64>>, Miss> {
        let (mut times, mut miss) = (Vec::new(), None);
        // -2 is for a field that has gone meanwhile, and -1 for one that stays.
        let expiry = |left: Value| match left {
            Value::Integer(-1) => None,
            Value::Integer(left_ms @ 0..) => Some(asked_ms.saturating_add(left_ms as u64)),
            _ => Some(0),
        };
        for pairs in self.words.chunks(2 * FIELDS_PER_QUESTION) {
            match remote.small_reply().await? {
                Value::Array(left) if left.len() == pairs.len() / 2 => {
                    times.extend(left.into_iter().map(expiry))
                }
                // So Redis 7.4 answers for a key that has gone.
                Value::Array(left) if left.is_empty() => miss = Some(Miss::Gone),
                other => miss = Some(Miss::of("HPTTL", &other)),
            }
        }
        miss.map_or(Ok(times), Err)
    }
}

/// The pages of one key so far.
pub struct Collector {
    paged: Paged,
    fields: Fields,
    items: Spool,
}

impl Collector {
    pub fn new(paged: Paged, now_ms: u64) -> Collector {
        Collector { paged, fields: Fields::new(now_ms), items: Spool::default() }
    }

    /// `times` are those of a hash's fields, as far as they are known.
    pub fn add(&mut self, words: &[Bytes], times: Vec<Option<u64>>) -> Result<(), Miss> {
        let (pairs, mut times) = (words.as_chunks::<2>().0, times.into_iter());
        match self.paged {
            Paged::List => words.iter().for_each(|element| self.items.push(&[], element)),
            Paged::Set => words.iter().for_each(|it| self.items.push(&members::key_of(it), &[])),
            Paged::Hash => pairs.iter().cloned().for_each(|[name, value]| {
                self.fields.add(name, value, times.next().flatten());
            }),
            Paged::SortedSet => {
                for [member, score] in pairs {
                    let score = score_of(score).ok_or(Miss::nonsense("ZSCAN"))?;
                    let [(key, value), _] = sorted_set::items_of(member, score);
                    self.items.push(&key, &value);
                }
            }
        }
        Ok(())
    }

    pub fn finish(self, expires_at_ms: Option<u64>) -> Result<Content, Miss> {
        Ok(match self.paged {
            Paged::Hash => self.fields.finish(expires_at_ms),
            Paged::List => Collection::of(Kind::List, self.items, expires_at_ms),
            Paged::Set => Collection::of(Kind::Set, self.items, expires_at_ms),
            Paged::SortedSet => Collection::of(Kind::SortedSet, self.items, expires_at_ms),
        }?)
    }
}
