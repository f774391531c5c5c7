//! Commands on keys of any type, and on whole databases.

use std::collections::BTreeSet;

use bytes::Bytes;
use futures_util::TryStreamExt;

use super::{Failure, Outcome, StoreCall, concurrently, integer, is, write_each};
use crate::protocol::TABLES;
use crate::resp::glob;
use crate::resp::value::Value;
use crate::{Client, Error};

const DEFAULT_SCAN_COUNT: usize = 10;
const WALK_COUNT: usize = 2048;
/// Matching costs up to the pattern's length times the key's, on the thread that serves everyone.
const MAX_PATTERN_BYTES: usize = 4 << 10;

pub async fn del(call: &StoreCall) -> Outcome {
    let distinct: BTreeSet<&Bytes> = call.arguments[1..].iter().collect();
    write_each(distinct, |key| call.client.delete(key)).await.map(Value::count)
}

pub async fn exists(call: &StoreCall) -> Outcome {
    let found = concurrently(&call.arguments[1..], |key| call.client.metadata(key));
    let count = found.try_fold(0, async |count, found| Ok(count + i64::from(found.is_some())));
    Ok(Value::Integer(count.await?))
}

pub async fn ttl(call: &StoreCall) -> Outcome {
    time_to_live(call, 1000).await
}

pub async fn pttl(call: &StoreCall) -> Outcome {
    time_to_live(call, 1).await
}

async fn time_to_live(call: &StoreCall, unit_ms: u128) -> Outcome {
    Ok(match call.client.metadata(&call.arguments[1]).await?.map(|found| found.time_to_live) {
        None => Value::Integer(-2),
        Some(None) => Value::Integer(-1),
        Some(Some(left)) => Value::count((left.as_millis() + unit_ms / 2) / unit_ms),
    })
}

pub async fn type_of(call: &StoreCall) -> Outcome {
    let found = call.client.metadata(&call.arguments[1]).await?;
    Ok(Value::Simple(if found.is_some() { "string" } else { "none" }))
}

pub async fn scan(call: &StoreCall) -> Outcome {
    let cursor = str::from_utf8(&call.arguments[1]).ok().and_then(|text| text.parse().ok());
    let cursor = cursor.ok_or_else(|| Failure::err("invalid cursor"))?;
    let (options, []) = call.arguments[2..].as_chunks() else { return Err(Failure::syntax()) };
    let (mut count, mut pattern, mut wants_strings) = (DEFAULT_SCAN_COUNT, &b"*"[..], true);
    for [option, value] in options {
        if is(option, "count") {
            count = integer(value)?
                .try_into()
                .ok()
                .filter(|&count| count > 0)
                .ok_or_else(Failure::syntax)?;
        } else if is(option, "match") {
            check_patterns(std::slice::from_ref(value))?;
            pattern = value;
        } else if is(option, "type") {
            wants_strings = is(value, "string");
        } else {
            return Err(Failure::syntax());
        }
    }
    let page = call.client.scan(cursor, count).await?;
    let mut found = Vec::new();
    if wants_strings {
        keep_matches(call, page.keys, pattern, &mut found).await?;
    }
    Ok(Value::Array(vec![Value::text(page.cursor.to_string()), Value::Array(found)]))
}

pub async fn keys(call: &StoreCall) -> Outcome {
    check_patterns(&call.arguments[1..])?;
    let (pattern, mut found) = (&call.arguments[1], Vec::new());
    let mut walk = Walk::new(&call.client);
    while let Some(keys) = walk.next().await? {
        keep_matches(call, keys, pattern, &mut found).await?;
    }
    Ok(Value::Array(found))
}

/// Refuses patterns that together are too long to match.
pub fn check_patterns(patterns: &[Bytes]) -> Result<(), Failure> {
    if patterns.iter().map(|pattern| pattern.len() + 1).sum::<usize>() > MAX_PATTERN_BYTES + 1 {
        return Err(Failure::err(format!(
            "the pattern is over {MAX_PATTERN_BYTES} bytes; use a shorter one"
        )));
    }
    Ok(())
}

async fn keep_matches(
    call: &StoreCall,
    keys: Vec<Bytes>,
    pattern: &[u8],
    found: &mut Vec<Value>,
) -> Result<(), Failure> {
    for key in keys {
        tokio::task::coop::consume_budget().await;
        if glob::matches(pattern, &key) {
            call.allowance.hold(key.len() + size_of::<Value>())?;
            found.push(Value::Bulk(key));
        }
    }
    Ok(())
}

pub async fn dbsize(call: &StoreCall) -> Outcome {
    let (mut walk, mut count) = (Walk::new(&call.client), 0);
    while let Some(keys) = walk.next().await? {
        count += keys.len();
    }
    Ok(Value::count(count))
}

pub async fn flushdb(call: &StoreCall) -> Outcome {
    flush(call, std::slice::from_ref(&call.client)).await
}

pub async fn flushall(call: &StoreCall) -> Outcome {
    let tables: Result<Vec<_>, _> =
        (0..TABLES as u8).map(|table| call.client.with_table(table)).collect();
    flush(call, &tables?).await
}

async fn flush(call: &StoreCall, tables: &[Client]) -> Outcome {
    match &call.arguments[1..] {
        [] => {}
        [mode] if is(mode, "sync") || is(mode, "async") => {}
        _ => return Err(Failure::syntax()),
    }
    let mut deleted = 0;
    let delete_all = async {
        for client in tables {
            let mut walk = Walk::new(client);
            while let Some(keys) = walk.next().await? {
                deleted +=
                    write_each(keys, async |key| client.delete(key).await.map(|_| true)).await?;
            }
        }
        Ok(Value::OK)
    };
    match delete_all.await {
        Err(Failure::Reply(why)) if deleted > 0 => Err(Failure::Reply(format!(
            "UNKNOWN the flush stopped after {deleted} keys; run it again ({why})"
        ))),
        outcome => outcome,
    }
}

/// A whole scan of one table.
struct Walk<'a> {
    client: &'a Client,
    cursor: Option<u64>,
}

impl<'a> Walk<'a> {
    fn new(client: &'a Client) -> Self {
        Walk { client, cursor: Some(0) }
    }

    async fn next(&mut self) -> Result<Option<Vec<Bytes>>, Error> {
        let Some(cursor) = self.cursor else { return Ok(None) };
        let page = self.client.scan(cursor, WALK_COUNT).await?;
        self.cursor = Some(page.cursor).filter(|&cursor| cursor != 0);
        Ok(Some(page.keys))
    }
}
