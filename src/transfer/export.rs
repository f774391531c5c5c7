//! Reads every key of a cluster.

use futures_util::stream::{self, StreamExt};

use super::{BATCH_BYTES, BATCH_ITEMS, Feed, Item, Stop, persist};
use crate::Client;
use crate::client::Listed;
use crate::protocol::Position;

const CONCURRENT_READS: usize = 128;

/// One walk through all tables, with a quorum read of each key that it finds.
pub async fn export(client: &Client, mut feed: Feed) -> Result<(), Stop> {
    let mut next = Some(0);
    while let Some(from) = next {
        let page = persist(async || client.list(None, from, BATCH_ITEMS).await).await;
        let (listed, through) = page.map_err(Stop::Cluster)?;
        // By the sizes that were listed, so that few large values are in memory at once.
        let mut bytes = 0;
        let groups = listed.split_inclusive(|found| {
            bytes = if bytes >= BATCH_BYTES { 0 } else { bytes } + found.value_bytes;
            bytes >= BATCH_BYTES
        });
        for group in groups {
            let read = async |Listed { key, .. }: &Listed| {
                let (table, name) = (key.table().number(), key.name());
                let found =
                    persist(async || client.with_table(table)?.read(name, true).await).await?;
                let item = found.entry().map(|entry| Item {
                    table,
                    key: name.clone(),
                    entry: entry.clone(),
                });
                Ok(item.zip(Some(key.position() as f64 / Position::MAX as f64)))
            };
            // Collected first: reads that wait unpolled for a slow file would run out of time.
            let items: Vec<_> =
                stream::iter(group).map(read).buffered(CONCURRENT_READS).collect().await;
            for found in items {
                if let Some((item, done)) = found.map_err(Stop::Cluster)? {
                    feed.add(item, done).await?;
                }
            }
        }
        next = through.checked_add(1);
    }
    feed.flush().await
}
