//! Reads a running Redis with ordinary commands, which hosted ones allow too.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::fields::Fields;
use super::report::LeftOut;
use super::{BATCH_BYTES, FIELD_EXPIRIES, Feed, HIGH_DATABASE, Item, Report, Stop, TOO_LARGE};
use crate::protocol::{Entry, Kind, TABLES, VALUE_CEILING_BYTES};
use crate::resp::Value;
use crate::resp::remote::{ConnectError, Remote};

/// Redis holds the values of so many keys in its output buffer at once.
const SCAN_COUNT: &str = "256";
const FIELDS_PER_QUESTION: usize = 10_000;
const CHANGED_TYPE: &str = "keys that changed their type meanwhile";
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

/// The first word of an error reply, which the Redis protocol sets aside for programs.
fn error_code(reply: &str) -> &str {
    reply.split(' ').next().unwrap_or_default()
}

fn unexpected(command: &'static str, reply: &Value) -> Stop {
    Stop::Server(match reply {
        Value::Error(why) if error_code(why) == "NOAUTH" => ServerError::NeedsPassword,
        Value::Error(why) => ServerError::Refused { command, reply: why.to_string() },
        _ => ServerError::Nonsense { command },
    })
}

/// The types of Redis that are taken.
#[derive(Clone, Copy, PartialEq)]
enum Type {
    String,
    Hash,
}

impl Type {
    /// The command that reads a whole key.
    fn command(self) -> &'static str {
        match self {
            Type::String => "GET",
            Type::Hash => "HGETALL",
        }
    }
}

struct Source<'a> {
    remote: Remote,
    /// A second connection, if the server can tell when fields expire. On the first, its answers
    /// would come behind a whole page of values.
    for_expiries: Option<Remote>,
    /// Hashes that wait for those answers: each key, its fields and values in turn, and its expiry.
    hashes: Vec<(Bytes, Vec<Value>, Option<u64>)>,
    hash_bytes: usize,
    feed: Feed,
    report: Report,
    /// The cluster's time.
    unix_ms: &'a dyn Fn() -> u64,
    /// Keys, for the progress.
    expected: u64,
    seen: u64,
}

/// Feeds the strings and hashes of one database or of all, and returns what else there is.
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

fn bulks(items: &[Value]) -> impl Iterator<Item = &Bytes> + Clone {
    items.iter().filter_map(|item| if let Value::Bulk(bytes) = item { Some(bytes) } else { None })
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
        keys: &[Value],
    ) -> Result<Vec<(Bytes, Type)>, Stop> {
        let mut wanted = Vec::new();
        bulks(keys).for_each(|key| self.remote.queue([&b"TYPE"[..], key]));
        for key in bulks(keys) {
            self.seen += 1;
            let reply = self.remote.small_reply().await?;
            let Value::Status(name) = &reply else { return Err(unexpected("TYPE", &reply)) };
            match name.as_str() {
                "none" => {}
                "string" | "hash" if database as usize >= TABLES => {
                    self.report.leave_out(HIGH_DATABASE, key)
                }
                "string" => wanted.push((key.clone(), Type::String)),
                "hash" => wanted.push((key.clone(), Type::Hash)),
                "list" | "set" | "stream" | "array" => {
                    self.report.leave_out(&format!("{name}s"), key)
                }
                "zset" => self.report.leave_out("sorted sets", key),
                _ => self.report.leave_out("keys of modules", key),
            }
        }
        Ok(wanted)
    }

    async fn fetch(&mut self, table: u8, keys: Vec<(Bytes, Type)>) -> Result<(), Stop> {
        for (key, kind) in &keys {
            self.remote.queue([kind.command().as_bytes(), key]);
            self.remote.queue([&b"PTTL"[..], key]);
        }
        let asked_ms = (self.unix_ms)();
        for (key, kind) in keys {
            let value = self.remote.reply(VALUE_CEILING_BYTES).await?;
            let expires_at_ms = match self.remote.small_reply().await? {
                Value::Integer(-1) => None,
                Value::Integer(left_ms @ 0..) => Some(asked_ms.saturating_add(left_ms as u64)),
                // It has gone meanwhile.
                Value::Integer(_) => continue,
                other => return Err(unexpected("PTTL", &other)),
            };
            let value = match value {
                Some(Value::Bulk(value)) if kind == Type::String => value,
                Some(Value::Array(parts)) if parts.is_empty() => continue,
                Some(Value::Array(parts)) if kind == Type::Hash => {
                    self.hash_bytes +=
                        bulks(&parts).map(|part| size_of::<Value>() + part.len()).sum::<usize>();
                    self.hashes.push((key, parts, expires_at_ms));
                    if self.hash_bytes >= BATCH_BYTES {
                        self.feed_hashes(table).await?;
                    }
                    continue;
                }
                Some(Value::Null) => continue,
                Some(Value::Error(why)) if error_code(&why) == "WRONGTYPE" => {
                    self.report.leave_out(CHANGED_TYPE, &key);
                    continue;
                }
                Some(other) => return Err(unexpected(kind.command(), &other)),
                None => {
                    self.report.leave_out(TOO_LARGE, &key);
                    continue;
                }
            };
            self.add(table, key, Entry { kind: Kind::String, value, expires_at_ms }).await?;
        }
        self.feed_hashes(table).await
    }

    /// Finds out when the fields of the waiting hashes expire, and passes those on.
    async fn feed_hashes(&mut self, table: u8) -> Result<(), Stop> {
        let (hashes, asked_ms) = (std::mem::take(&mut self.hashes), (self.unix_ms)());
        self.hash_bytes = 0;
        if let Some(second) = &mut self.for_expiries {
            for (key, parts, _) in &hashes {
                for pairs in parts.chunks(2 * FIELDS_PER_QUESTION) {
                    let count = (pairs.len() / 2).to_string();
                    let fields = bulks(pairs).step_by(2).map(|field| &field[..]);
                    second.queue(
                        [b"HPTTL", &key[..], b"FIELDS", count.as_bytes()].into_iter().chain(fields),
                    );
                }
            }
        }
        for (key, parts, expires_at_ms) in hashes {
            let (mut fields, mut has_changed) = (Fields::new(asked_ms), false);
            for pairs in parts.chunks(2 * FIELDS_PER_QUESTION) {
                let times = self.times_left().await?;
                has_changed |= times.is_none();
                let mut times = times.into_iter().flatten();
                for pair in pairs.chunks(2) {
                    let [Value::Bulk(field), Value::Bulk(value)] = pair else {
                        return Err(ServerError::Nonsense { command: "HGETALL" }.into());
                    };
                    // -2 is for a field that has gone meanwhile, and -1 for one that stays.
                    let expiry = match times.next() {
                        Some(Value::Integer(left_ms @ (..=-2 | 0..))) => {
                            Some(asked_ms.saturating_add_signed(left_ms))
                        }
                        _ => None,
                    };
                    fields.add(Some((field.clone(), value.clone())), expiry);
                }
            }
            match fields.finish(expires_at_ms) {
                _ if has_changed => self.report.leave_out(CHANGED_TYPE, &key),
                None => self.report.leave_out(TOO_LARGE, &key),
                Some((entry, loses_expiries)) => {
                    if loses_expiries {
                        self.report.leave_out(FIELD_EXPIRIES, &key);
                    }
                    self.add(table, key, entry).await?;
                }
            }
        }
        Ok(())
    }

    /// The next answer to `HPTTL`, which is empty if none was asked for. `None` if the key is no
    /// longer a hash.
    async fn times_left(&mut self) -> Result<Option<Vec<Value>>, Stop> {
        let Some(second) = &mut self.for_expiries else { return Ok(Some(Vec::new())) };
        match second.small_reply().await? {
            Value::Array(times) => Ok(Some(times)),
            Value::Error(why) if error_code(&why) == "WRONGTYPE" => Ok(None),
            other => Err(unexpected("HPTTL", &other)),
        }
    }

    async fn add(&mut self, table: u8, key: Bytes, entry: Entry) -> Result<(), Stop> {
        let done = self.seen as f64 / self.expected.max(self.seen) as f64;
        self.feed.add(Item { table, key, entry }, done).await
    }
}
