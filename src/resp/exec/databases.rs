//! Runs the commands on whole databases.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;

use super::each::write_each;
use super::failure::Failure;
use super::flow::Allowance;
use super::identity::Ends;
use super::{Outcome, cluster, info};
use crate::client::Client;
use crate::protocol::call::Error;
use crate::protocol::{TABLES, cursor_after, cursor_start};
use crate::resp::commands;
use crate::resp::commands::databases::{DatabaseCommand, ScanOptions};
use crate::resp::commands::rights::Rights;
use crate::resp::lua::{Listing, Patterns};
use crate::resp::wire::Value;
use crate::types::glob;

const WALK_COUNT: usize = 2048;
const DRAW_COUNT: usize = 32;
/// With fewer records on each brick, `DBSIZE` walks them, which is exact even in the second of an expiry.
const LEAST_COUNTED: u64 = 10_000;

/// What such a command needs of its session.
pub struct Asker {
    pub client: Client,
    pub rights: Arc<Rights>,
    pub ends: Ends,
}

/// The reply of a node that has no keys, if `command` is one that cluster clients give to every node.
fn without_keys(command: &DatabaseCommand) -> Option<Value> {
    let none = Value::Array(Vec::new());
    match command {
        DatabaseCommand::Scan { cursor: 0, .. } => Some(Value::Array(vec![Value::text("0"), none])),
        DatabaseCommand::Keys { .. } => Some(none),
        DatabaseCommand::Size => Some(Value::Integer(0)),
        _ => None,
    }
}

pub async fn run(command: &DatabaseCommand, asker: &Asker, allowance: &Allowance) -> Outcome {
    let (Asker { client, rights, ends }, executor) = (asker, &allowance.flow.executor);
    if let Some(reply) = without_keys(command).filter(|_| ends.is_cluster)
        && !cluster::lists_keys(executor).await?
    {
        return Ok(reply);
    }
    match command {
        DatabaseCommand::Scan { cursor, options } => scan(asker, *cursor, options, allowance).await,
        DatabaseCommand::RandomKey { seed } => random_key(asker, *seed).await,
        DatabaseCommand::Keys { pattern } => {
            let (mut walk, mut found) = (Walk::new(client), Vec::new());
            while let Some(keys) = walk.next().await? {
                keep_matches(keys, pattern, rights, &mut found, allowance).await?;
            }
            Ok(Value::Array(found))
        }
        DatabaseCommand::Size => {
            if rights.has_all_keys()
                && let Some(count) = client.count(LEAST_COUNTED).await?
            {
                return Ok(Value::count(count as usize));
            }
            let (mut walk, mut count) = (Walk::new(client), 0);
            while let Some(keys) = walk.next().await? {
                count += keys.iter().filter(|key| rights.may_use_key(key)).count();
            }
            Ok(Value::count(count))
        }
        DatabaseCommand::Flush => flush(std::slice::from_ref(client)).await,
        DatabaseCommand::FlushAll => {
            let tables = (0..TABLES as u8).map(|table| client.with_table(table));
            flush(&tables.collect::<Result<Vec<_>, _>>()?).await
        }
        DatabaseCommand::Info { sections } => Ok(info::info(executor, ends, sections).await),
    }
}

/// Keys are stored by their hashes, so those after a random position are a fair draw.
async fn random_key(Asker { client, rights, .. }: &Asker, seed: u64) -> Outcome {
    let mut random = fastrand::Rng::with_seed(seed);
    for start in [cursor_after(random.u64(..)), 0] {
        let mut walk = Walk { cursor: Some(start), count: DRAW_COUNT, ..Walk::new(client) };
        while let Some(mut keys) = walk.next().await? {
            keys.retain(|key| rights.may_use_key(key));
            if let Some(key) = random.choice(keys) {
                return Ok(Value::Bulk(key));
            }
            walk.count = WALK_COUNT;
        }
    }
    Ok(Value::Null)
}

async fn scan(
    Asker { client, rights, .. }: &Asker,
    cursor: u64,
    options @ ScanOptions { count, pattern, .. }: &ScanOptions,
    allowance: &Allowance,
) -> Outcome {
    cursor_start(cursor).ok_or(commands::Error::Argument("invalid cursor"))?;
    let is_wanted = |kind| options.takes(kind);
    let (page, mut found) = (client.scan_for(cursor, *count, is_wanted).await?, Vec::new());
    keep_matches(page.keys, pattern, rights, &mut found, allowance).await?;
    Ok(Value::Array(vec![Value::text(page.cursor.to_string()), Value::Array(found)]))
}

async fn keep_matches(
    keys: Vec<Bytes>,
    pattern: &[u8],
    rights: &Rights,
    found: &mut Vec<Value>,
    allowance: &Allowance,
) -> Result<(), Failure> {
    for key in keys {
        tokio::task::coop::consume_budget().await;
        if glob::matches(pattern, &key) && rights.may_use_key(&key) {
            allowance.hold(key.len() + size_of::<Value>())?;
            found.push(Value::Bulk(key));
        }
    }
    Ok(())
}

/// Adds `patterns` to what a script is sent with, and the keys that match them. It stops beyond the `most`
/// that the steward would take.
pub async fn extend_listing(
    listing: &mut Listing,
    patterns: Patterns,
    client: &Client,
    rights: &Rights,
    most: usize,
) -> Result<(), Error> {
    for table in patterns.iter().map(|&(table, _)| table).collect::<BTreeSet<_>>() {
        let client = client.with_table(table)?;
        let mut walk = Walk::new(&client);
        while listing.keys.len() <= most
            && let Some(names) = walk.next().await?
        {
            for name in names {
                tokio::task::coop::consume_budget().await;
                let matches =
                    |(of, pattern): &(u8, Bytes)| *of == table && glob::matches(pattern, &name);
                if rights.may_use_key(&name) && patterns.iter().any(matches) {
                    listing.keys.push(client.key(name)?);
                }
            }
        }
    }
    listing.patterns.extend(patterns);
    match listing.keys.len() <= most {
        true => Ok(()),
        false => Err(Error::Invalid(format!(
            "nothing was applied, since the script lists over {most} keys; raise limits.transaction_keys"
        ))),
    }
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
    count: usize,
}

impl<'a> Walk<'a> {
    fn new(client: &'a Client) -> Self {
        Walk { client, cursor: Some(0), count: WALK_COUNT }
    }

    async fn next(&mut self) -> Result<Option<Vec<Bytes>>, Error> {
        let Some(cursor) = self.cursor else { return Ok(None) };
        let page = self.client.scan(cursor, self.count).await?;
        self.cursor = Some(page.cursor).filter(|&cursor| cursor != 0);
        Ok(Some(page.keys))
    }
}
