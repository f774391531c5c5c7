//! Runs the commands on whole databases.

use bytes::Bytes;

use super::batch::write_each;
use super::failure::Failure;
use super::flow::Allowance;
use super::{Outcome, info};
use crate::client::Client;
use crate::protocol::call::Error;
use crate::protocol::{TABLES, cursor_start};
use crate::resp::commands;
use crate::resp::commands::databases::{DatabaseCommand, ScanOptions};
use crate::resp::wire::Value;
use crate::types::{self, glob};

const WALK_COUNT: usize = 2048;
/// With fewer records on each brick, `DBSIZE` walks them, which is exact even in the second of an expiry.
const LEAST_COUNTED: u64 = 10_000;

pub async fn run(command: &DatabaseCommand, client: &Client, allowance: &Allowance) -> Outcome {
    match command {
        DatabaseCommand::Scan { cursor, options } => {
            scan(client, *cursor, options, allowance).await
        }
        DatabaseCommand::Keys { pattern } => {
            let (mut walk, mut found) = (Walk::new(client), Vec::new());
            while let Some(keys) = walk.next().await? {
                keep_matches(keys, pattern, &mut found, allowance).await?;
            }
            Ok(Value::Array(found))
        }
        DatabaseCommand::Size => {
            if let Some(count) = client.count(LEAST_COUNTED).await? {
                return Ok(Value::count(count as usize));
            }
            let (mut walk, mut count) = (Walk::new(client), 0);
            while let Some(keys) = walk.next().await? {
                count += keys.len();
            }
            Ok(Value::count(count))
        }
        DatabaseCommand::Flush => flush(std::slice::from_ref(client)).await,
        DatabaseCommand::FlushAll => {
            let tables = (0..TABLES as u8).map(|table| client.with_table(table));
            flush(&tables.collect::<Result<Vec<_>, _>>()?).await
        }
        DatabaseCommand::Info { sections } => {
            Ok(info::info(&allowance.flow.executor, client, sections).await)
        }
    }
}

async fn scan(
    client: &Client,
    cursor: u64,
    ScanOptions { count, pattern, type_name }: &ScanOptions,
    allowance: &Allowance,
) -> Outcome {
    cursor_start(cursor).ok_or(commands::Error::Argument("invalid cursor"))?;
    let is_wanted = |kind| {
        type_name
            .as_ref()
            .is_none_or(|name| name.eq_ignore_ascii_case(types::name_of(kind).as_bytes()))
    };
    let (page, mut found) = (client.scan_for(cursor, *count, is_wanted).await?, Vec::new());
    keep_matches(page.keys, pattern, &mut found, allowance).await?;
    Ok(Value::Array(vec![Value::text(page.cursor.to_string()), Value::Array(found)]))
}

async fn keep_matches(
    keys: Vec<Bytes>,
    pattern: &[u8],
    found: &mut Vec<Value>,
    allowance: &Allowance,
) -> Result<(), Failure> {
    for key in keys {
        tokio::task::coop::consume_budget().await;
        if glob::matches(pattern, &key) {
            allowance.hold(key.len() + size_of::<Value>())?;
            found.push(Value::Bulk(key));
        }
    }
    Ok(())
}

async fn flush(tables: &[Client]) -> Outcome {
    let mut deleted = 0;
    let delete_all = async {
        for client in tables {
            let mut walk = Walk::new(client);
            while let Some(keys) = walk.next().await? {
                deleted +=
                    write_each(keys, async |key| Ok(client.delete(key).await.map(drop)?)).await?;
            }
        }
        Ok(Value::OK)
    };
    match delete_all.await {
        Err(cause) if deleted > 0 => Err(Failure::FlushStopped { deleted, cause: Box::new(cause) }),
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
