//! Writes keys into a cluster.

use futures_util::stream::{self, StreamExt};
use tokio::sync::mpsc;

use super::{Batch, Item, Report, Stop, TOO_LARGE, persist};
use crate::protocol::{Draft, Key, SizeLimits, Table};
use crate::{Client, Error};

const CONCURRENT_WRITES: usize = 256;

pub struct Loader<'a> {
    /// Without one, keys are only counted.
    pub client: Option<Client>,
    pub limits: SizeLimits,
    pub keep_existing: bool,
    /// The cluster's time.
    pub unix_ms: &'a dyn Fn() -> u64,
}

enum Fate {
    Written,
    Kept,
    Expired,
}

impl Loader<'_> {
    /// Tells `progress` after each batch.
    pub async fn load(
        &self,
        mut batches: mpsc::Receiver<Batch>,
        report: &mut Report,
        progress: impl Fn(f64, &Report),
    ) -> Result<(), Stop> {
        while let Some(batch) = batches.recv().await {
            let write = async |item| (item, persist(async || self.write(item).await).await);
            let mut outcomes =
                stream::iter(&batch.items).map(write).buffer_unordered(CONCURRENT_WRITES);
            while let Some((item, outcome)) = outcomes.next().await {
                match outcome {
                    Ok(Fate::Written) => report.count(item),
                    Ok(Fate::Kept) => report.kept += 1,
                    Ok(Fate::Expired) => report.expired += 1,
                    Err(Error::Invalid(_)) => report.leave_out(TOO_LARGE, &item.key),
                    Err(error) => return Err(Stop::Cluster(error)),
                }
            }
            progress(batch.done, report);
        }
        Ok(())
    }

    async fn write(&self, Item { table, key, entry }: &Item) -> Result<Fate, Error> {
        if entry.expires_at_ms.is_some_and(|at| at <= (self.unix_ms)()) {
            return Ok(Fate::Expired);
        }
        self.limits.check(&Key::new(Table::default(), key.clone())?, entry.kind, &entry.value)?;
        let Some(client) = &self.client else { return Ok(Fate::Written) };
        let (client, entry) = (client.with_table(*table)?, entry.clone());
        if !self.keep_existing {
            return client.put_entry(key, entry).await.map(|()| Fate::Written);
        }
        let bytes = entry.value.len();
        let create = move |mut draft: Draft| {
            let fate = if draft.entry().is_some() { Fate::Kept } else { Fate::Written };
            if draft.entry().is_none() {
                draft.set(Some(entry.clone()));
            }
            std::future::ready(Ok((draft, fate)))
        };
        client.transact(key, bytes, create).await
    }
}
