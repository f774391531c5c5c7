//! Backups beside the other calls. Each counts as one read of all keys, at the moment that it is of.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join;

use super::history::History;
use super::world::App;
use crate::transfer::export::export;
use crate::transfer::moment::Moment;
use crate::transfer::{Content, Feed};

/// Shorter than the command's, so that a run does not wait out each outage.
const PATIENCE: Duration = Duration::from_secs(1);

pub struct Backup {
    /// When its moment was taken.
    pub during: Range<i64>,
    /// The value of each string, and the elements of each list.
    keys: BTreeMap<Bytes, Vec<Bytes>>,
}

impl Backup {
    /// `None` if it has failed. Other calls go on for as long as `wait` takes, before it reads anything.
    pub async fn take(app: &App, history: &History, wait: impl Future) -> Option<Backup> {
        let start = history.now();
        let moment = Moment::take_within(&app.client, &app.view, PATIENCE).await.ok()?;
        let (during, (feed, mut batches)) = (start..history.now(), Feed::new());
        wait.await;
        let mut keys = BTreeMap::new();
        let collect = async {
            while let Some(batch) = batches.recv().await {
                keys.extend(batch.items.into_iter().map(|item| (item.key, parts(item.content))));
            }
        };
        let report = join(moment.during(export(&moment, feed, |_, _| {})), collect).await.0.ok()?;
        assert!(report.left_out.is_empty(), "a backup has a torn collection: {report:?}");
        Some(Backup { during, keys })
    }

    pub fn string(&self, key: &str) -> Option<Bytes> {
        self.list(key).first().cloned()
    }

    pub fn list(&self, key: &str) -> &[Bytes] {
        self.keys.get(key.as_bytes()).map_or(&[], Vec::as_slice)
    }
}

fn parts(content: Content) -> Vec<Bytes> {
    match content {
        Content::Plain(entry) => vec![entry.value],
        Content::Collection(all) => {
            all.items.items().map(|item| item.expect("a spool can be read").1).collect()
        }
    }
}
