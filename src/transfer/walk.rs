//! Reads every key of a cluster that has nodes of format 1, which cannot pin a moment.

use futures_util::stream::{self, StreamExt};

use super::export::groups;
use super::{BATCH_ITEMS, Content, Feed, Item, Report, Stop, fetch, persist};
use crate::Client;
use crate::client::Listed;
use crate::protocol::Position;

const CONCURRENT_READS: usize = 128;
const NO_MOMENT: &str = "some nodes run an older release, so this is not of one moment: \
    of two writes during it, it may have the later and lack the earlier";

/// One walk through all tables, with a quorum read of each key that it finds. There are no trees yet.
pub async fn walk(
    client: &Client,
    mut feed: Feed,
    progress: impl Fn(f64, &Report),
) -> Result<Report, Stop> {
    let (mut next, mut report) = (Some(0), Report::default());
    report.warnings.push(NO_MOMENT.into());
    while let Some(from) = next {
        let page = persist(async || client.list(None, from, BATCH_ITEMS).await).await;
        let (listed, through) = page.map_err(Stop::Cluster)?;
        let done = through as f64 / Position::MAX as f64;
        for group in groups(&listed, |found| found.value_bytes) {
            let read = async |Listed { key, .. }: &Listed| {
                let found = fetch::read_root(&client.in_table(key.table()), key.name()).await?;
                Ok::<_, Stop>(
                    found.entry().map(|entry| Item::of(key, Content::Plain(entry.clone()))),
                )
            };
            // Collected first: reads that wait unpolled for a slow file would run out of time.
            let items: Vec<_> =
                stream::iter(group).map(read).buffered(CONCURRENT_READS).collect().await;
            for item in items.into_iter().filter_map(Result::transpose) {
                feed.add(item.inspect(|item| report.count(item))?, done).await?;
            }
        }
        progress(done, &report);
        next = through.checked_add(1);
    }
    feed.flush().await.map(|()| report)
}
