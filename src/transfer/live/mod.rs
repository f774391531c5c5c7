//! Reads a running Redis with ordinary commands, which hosted ones allow too.

mod pages;
mod reply;
mod stream;

use std::collections::BTreeMap;

use bytes::Bytes;

use self::pages::{Collector, Page, Paged, START};
use self::reply::{Miss, Pace, error_code, expiry};
pub(super) use self::reply::{bulks, unexpected};
use self::stream::StreamReader;
use super::report::LeftOut;
use super::spool::Spool;
use super::{BATCH_BYTES, Collection, Content, Feed, HIGH_DATABASE, Item, Report, Stop, TOO_LARGE};
use crate::protocol::{Entry, Kind, TABLES, VALUE_CEILING_BYTES};
use crate::resp::Value;
use crate::resp::remote::{ConnectError, Remote};

/// Redis holds the values of so many keys in its output buffer at once.
const SCAN_COUNT: &str = "256";
const FIELD_EXPIRIES: &str = "expiries of single fields (their hashes were taken)";
const MAX_DATABASES: usize = 1 << 16;

/// Why a running server cannot be read.
#[derive(Debug, thiserror::Error)]
pub enum ServerError {
    #[error("it needs a password; set REDISCLI_AUTH")]
    NeedsPassword,
    #[error("it answers {command} with: {reply}")]
    Refused { command: &'static str, reply: String },
    #[error("its answer to {command} makes no sense")]
    Nonsense { command: &'static str },
    #[error("that is a node of this very cluster; name the Redis server to copy from")]
    SameCluster,
    #[error("there is no table for database {0}; name one from 0 to {last}", last = TABLES - 1)]
    HighDatabase(u32),
}

/// The types of Redis that are taken.
#[derive(Clone, Copy, PartialEq)]
enum Type {
    String,
    Paged(Paged),
    Stream,
}

struct Source<'a> {
    remote: Remote,
    /// A second connection, if the server can tell when fields expire. On the first, its answers
    /// would come behind a whole page of values.
    for_expiries: Option<Remote>,
    /// Hashes that wait for those answers: each key, its only page, and its expiry.
    hashes: Vec<(Bytes, Page, Option<u64>)>,
    hash_bytes: usize,
    feed: Feed,
    report: Report,
    /// The cluster's time.
    unix_ms: &'a dyn Fn() -> u64,
    /// Keys, for the progress.
    expected: u64,
    seen: u64,
}

/// Feeds the keys of one database or of all, and returns what else there is.
/// The server must not be of the cluster `into`.
pub async fn read(
    connect: impl AsyncFn() -> Result<Remote, ConnectError>,
    only: Option<u32>,
    into: Option<&str>,
    feed: Feed,
    unix_ms: &dyn Fn() -> u64,
) -> Result<Report, Stop> {
    if let Some(number) = only.filter(|&number| number as usize >= TABLES) {
        return Err(ServerError::HighDatabase(number).into());
    }
    let mut remote = connect().await?;
    let info = match remote.call(["INFO"]).await? {
        Value::Bulk(text) => String::from_utf8_lossy(&text).into_owned(),
        other => return Err(unexpected("INFO", &other)),
    };
    if into.is_some() && info.lines().any(|line| line.strip_prefix("dstore_cluster:") == into) {
        return Err(ServerError::SameCluster.into());
    } else if info.lines().any(|line| line == "cluster_enabled:1") {
        tracing::warn!(
            "this is one node of a Redis Cluster; import from each of its primaries in turn"
        );
    }
    let mut databases: BTreeMap<u32, &str> =
        (0..TABLES as u32).map(|number| (number, "")).collect();
    let listed = info.lines().filter_map(|line| line.strip_prefix("db")?.split_once(':'));
    databases.extend(
        listed
            .filter_map(|(number, counts)| Some((number.parse().ok()?, counts)))
            .take(MAX_DATABASES),
    );
    databases.retain(|number, _| only.is_none_or(|only| only == *number));
    let expected =
        databases.values().fold(0, |sum, counts| count(counts, "keys=").saturating_add(sum));
    let tells_expiries = match remote.call(["HPTTL", "", "FIELDS", "1", ""]).await? {
        Value::Error(why) => error_code(&why) == "WRONGTYPE",
        _ => true,
    };
    let for_expiries = if tells_expiries { Some(connect().await?) } else { None };
    let (report, hashes) = (Report::default(), Vec::new());
    let mut source = Source {
        remote,
        for_expiries,
        hashes,
        hash_bytes: 0,
        feed,
        report,
        unix_ms,
        expected,
        seen: 0,
    };
    for (number, counts) in databases {
        match source.remote.call(["SELECT", &number.to_string()]).await? {
            // A server with a single database may not know the command.
            Value::Error(_) if number == 0 => {}
            Value::Error(_) if counts.is_empty() && only.is_none() => continue,
            refusal @ Value::Error(_) => return Err(unexpected("SELECT", &refusal)),
            _ => {}
        }
        if let Some(second) = &mut source.for_expiries
            && let refusal @ Value::Error(_) = second.call(["SELECT", &number.to_string()]).await?
            && number > 0
        {
            return Err(unexpected("SELECT", &refusal));
        }
        source.read_database(number).await?;
        // By Redis's name and by Valkey's, for a server that has such hashes and will not say which.
        let keys = count(counts, "subexpiry=").max(count(counts, "keys_with_volatile_items="));
        if keys > 0 && !tells_expiries {
            let none = LeftOut { keys: 0, example: String::new() };
            let left_out = source.report.left_out.entry(FIELD_EXPIRIES.into()).or_insert(none);
            left_out.keys = left_out.keys.saturating_add(keys);
        }
    }
    source.feed.flush().await.map(|()| source.report)
}

/// A number of a line such as `keys=7,expires=0`.
fn count(counts: &str, name: &str) -> u64 {
    counts.split(',').find_map(|field| field.strip_prefix(name)?.parse().ok()).unwrap_or(0)
}

impl Source<'_> {
    async fn read_database(&mut self, number: u32) -> Result<(), Stop> {
        let mut cursor = Bytes::from("0");
        loop {
            let reply =
                self.remote.call([&b"SCAN"[..], &cursor, b"COUNT", SCAN_COUNT.as_bytes()]).await?;
            let Value::Array(page) = &reply else { return Err(unexpected("SCAN", &reply)) };
            let [Value::Bulk(next), Value::Array(keys)] = &page[..] else {
                return Err(unexpected("SCAN", &reply));
            };
            let keys = bulks(keys).ok_or_else(|| unexpected("SCAN", &reply))?;
            let wanted = self.sort_out(number, keys).await?;
            self.fetch(number as u8, wanted).await?;
            if next == "0" {
                return Ok(());
            }
            cursor = next.clone();
        }
    }

    /// The keys that can be taken.
    async fn sort_out(
        &mut self,
        database: u32,
        keys: Vec<Bytes>,
    ) -> Result<Vec<(Bytes, Type)>, Stop> {
        let mut wanted = Vec::new();
        keys.iter().for_each(|key| self.remote.queue([&b"TYPE"[..], key]));
        for key in keys {
            self.seen += 1;
            let reply = self.remote.small_reply().await?;
            let Value::Status(name) = &reply else { return Err(unexpected("TYPE", &reply)) };
            let kind = match name.as_str() {
                "none" => continue,
                "string" => Ok(Type::String),
                "hash" => Ok(Type::Paged(Paged::Hash)),
                "list" => Ok(Type::Paged(Paged::List)),
                "set" => Ok(Type::Paged(Paged::Set)),
                "zset" => Ok(Type::Paged(Paged::SortedSet)),
                "stream" => Ok(Type::Stream),
                "array" => Err("arrays"),
                _ => Err("keys of modules"),
            };
            match kind {
                Ok(_) if database as usize >= TABLES => self.report.leave_out(HIGH_DATABASE, &key),
                Ok(kind) => wanted.push((key, kind)),
                Err(what) => self.report.leave_out(what, &key),
            }
        }
        Ok(wanted)
    }

    /// Asks for all strings and first pages at once. Keys that need more are then read one by one.
    async fn fetch(&mut self, table: u8, keys: Vec<(Bytes, Type)>) -> Result<(), Stop> {
        let (mut asked, mut large) = (Vec::new(), Vec::new());
        for (key, kind) in keys {
            match kind {
                Type::String => self.remote.queue([&b"GET"[..], &key]),
                Type::Paged(paged) => paged.ask(&mut self.remote, &key, START, Pace::FIRST.0),
                Type::Stream => {
                    large.push((key, kind));
                    continue;
                }
            }
            self.remote.queue([&b"PTTL"[..], &key]);
            asked.push((key, kind));
        }
        let asked_ms = (self.unix_ms)();
        for (key, kind) in asked {
            let value = self.remote.reply(VALUE_CEILING_BYTES).await?;
            let expires_at_ms = expiry(self.remote.small_reply().await?, asked_ms);
            let Type::Paged(paged) = kind else {
                self.add(table, key, expires_at_ms.and_then(|at| string(value, at))).await?;
                continue;
            };
            let page = value.map(|reply| paged.page(reply, START, Pace::FIRST.0)).transpose();
            match page.and_then(|page| Ok((page, expires_at_ms?))) {
                Err(miss) => self.add(table, key, Err(miss)).await?,
                Ok((None | Some(Page { next: Some(_), .. }), _)) => large.push((key, kind)),
                Ok((Some(page), at)) if paged == Paged::Hash && self.for_expiries.is_some() => {
                    self.hash_bytes += page.bytes();
                    self.hashes.push((key, page, at));
                    if self.hash_bytes >= BATCH_BYTES {
                        self.feed_hashes(table).await?;
                    }
                }
                Ok((Some(page), at)) => {
                    let content = whole(Collector::new(paged, asked_ms), &page, Vec::new(), at);
                    self.add(table, key, content).await?;
                }
            }
        }
        self.feed_hashes(table).await?;
        for (key, kind) in large {
            self.fetch_large(table, key, kind).await?;
        }
        Ok(())
    }

    /// Finds out when the fields of the waiting hashes expire, and passes those on.
    async fn feed_hashes(&mut self, table: u8) -> Result<(), Stop> {
        let (hashes, asked_ms) = (std::mem::take(&mut self.hashes), (self.unix_ms)());
        self.hash_bytes = 0;
        let Some(second) = &mut self.for_expiries else { return Ok(()) };
        hashes.iter().for_each(|(key, page, _)| page.ask_times(second, key));
        let mut contents = Vec::new();
        for (key, page, at) in hashes {
            let collector = Collector::new(Paged::Hash, asked_ms);
            match page.times(second, asked_ms).await {
                Err(Miss::Stop(stop)) => return Err(stop),
                times => contents.push((key, times.and_then(|it| whole(collector, &page, it, at)))),
            }
        }
        for (key, content) in contents {
            self.add(table, key, content).await?;
        }
        Ok(())
    }

    /// Reads a key with several commands. An empty transaction tells whether it has changed meanwhile.
    async fn fetch_large(&mut self, table: u8, key: Bytes, kind: Type) -> Result<(), Stop> {
        let is_watched = !matches!(self.remote.call([&b"WATCH"[..], &key]).await?, Value::Error(_));
        let content = match self.read_large(&key, kind).await {
            Err(Miss::Stop(stop)) => return Err(stop),
            content => content,
        };
        if is_watched {
            self.remote.call(["MULTI"]).await?;
            if self.remote.call(["EXEC"]).await? == Value::Null && content.is_ok() {
                self.report.warn_of_changes(&key);
            }
        }
        self.add(table, key, content).await
    }

    async fn read_large(&mut self, key: &[u8], kind: Type) -> Result<Content, Miss> {
        let Type::Paged(paged) = kind else {
            let (remote, unix_ms) = (&mut self.remote, self.unix_ms);
            let items =
                StreamReader { remote, key, unix_ms, items: Spool::default() }.read().await?;
            return Ok(Collection::of(Kind::Stream, items, self.read_expiry(key).await?)?);
        };
        let mut collector = Collector::new(paged, (self.unix_ms)());
        let (mut next, mut pace) = (Some(Bytes::from(START)), Pace::FIRST);
        while let Some(cursor) = next {
            let page = paged.read(&mut self.remote, key, &cursor, &mut pace).await?;
            let mut times = Vec::new();
            if let Some(second) = self.for_expiries.as_mut().filter(|_| paged == Paged::Hash) {
                page.ask_times(second, key);
                times = page.times(second, (self.unix_ms)()).await?;
            }
            collector.add(&page.words, times)?;
            next = page.next;
        }
        collector.finish(self.read_expiry(key).await?)
    }

    async fn read_expiry(&mut self, key: &[u8]) -> Result<Option<u64>, Miss> {
        let asked_ms = (self.unix_ms)();
        expiry(self.remote.call([&b"PTTL"[..], key]).await?, asked_ms)
    }

    async fn add(
        &mut self,
        table: u8,
        key: Bytes,
        content: Result<Content, Miss>,
    ) -> Result<(), Stop> {
        let done = self.seen as f64 / self.expected.max(self.seen) as f64;
        match content {
            Ok(content) => return self.feed.add(Item { table, key, content }, done).await,
            Err(Miss::Gone) => {}
            Err(Miss::LeftOut(what)) => self.report.leave_out(what, &key),
            Err(Miss::Stop(stop)) => return Err(stop),
        }
        Ok(())
    }
}

fn string(reply: Option<Value>, expires_at_ms: Option<u64>) -> Result<Content, Miss> {
    match reply {
        Some(Value::Bulk(value)) => {
            Ok(Content::Plain(Entry { kind: Kind::String, value, expires_at_ms }))
        }
        Some(Value::Null) => Err(Miss::Gone),
        Some(other) => Err(Miss::of("GET", &other)),
        None => Err(Miss::LeftOut(TOO_LARGE)),
    }
}

/// A key that has only this `page`.
fn whole(
    mut collector: Collector,
    page: &Page,
    times: Vec<Option<u64>>,
    expires_at_ms: Option<u64>,
) -> Result<Content, Miss> {
    collector.add(&page.words, times)?;
    collector.finish(expires_at_ms)
}
