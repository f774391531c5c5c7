//! Commands on whole databases.

use bytes::Bytes;

use super::{Failure, Outcome, StoreCall, integer, is, keys, write_each};
use crate::protocol::TABLES;
use crate::resp::glob;
use crate::resp::value::Value;
use crate::{Client, Error};

const DEFAULT_SCAN_COUNT: usize = 10;
const WALK_COUNT: usize = 2048;
/// Matching costs up to the pattern's length times the key's, on the thread that serves everyone.
const MAX_PATTERN_BYTES: usize = 4 << 10;

pub fn cursor(argument: &[u8]) -> Result<u64, Failure> {
    let number = |text: &str| match text.strip_prefix('-') {
        // As C's `strtoul` reads them.
        Some(digits) => digits.parse().ok().map(u64::wrapping_neg),
        None if text.is_empty() => Some(0),
        None => text.parse().ok(),
    };
    str::from_utf8(argument).ok().and_then(number).ok_or_else(|| Failure::err("invalid cursor"))
}

pub struct ScanOptions<'a> {
    count: usize,
    pub pattern: &'a [u8],
    pub kind: Option<&'a [u8]>,
}

impl ScanOptions<'_> {
    pub fn parse(arguments: &[Bytes]) -> Result<ScanOptions<'_>, Failure> {
        let mut options = ScanOptions { count: DEFAULT_SCAN_COUNT, pattern: b"*", kind: None };
        for pair in arguments.chunks(2) {
            match pair {
                [option, count] if is(option, "count") => {
                    let count = integer(count)?.try_into().ok().filter(|&count| count > 0);
                    options.count = count.ok_or_else(Failure::syntax)?;
                }
                [option, pattern] if is(option, "match") => {
                    check_patterns(std::slice::from_ref(pattern))?;
                    options.pattern = pattern;
                }
                [option, kind] if is(option, "type") => options.kind = Some(kind),
                _ => return Err(Failure::syntax()),
            }
        }
        Ok(options)
    }
}

pub async fn scan(call: &StoreCall) -> Outcome {
    let cursor = cursor(&call.arguments[1])?;
    let ScanOptions { count, pattern, kind } = ScanOptions::parse(&call.arguments[2..])?;
    let is_wanted = |found| kind.is_none_or(|kind| is(kind, keys::type_name(found)));
    let page = call.client.scan_for(cursor, count, is_wanted).await?;
    let mut found = Vec::new();
    keep_matches(call, page.keys, pattern, &mut found).await?;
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
