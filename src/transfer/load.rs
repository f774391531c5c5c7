//! Writes keys into a cluster.

use futures_util::stream::{self, StreamExt};
use tokio::sync::mpsc;

use super::build::Built;
use super::fields::spool_of;
use super::{Batch, Collection, Content, Item, Report, Stop, TOO_LARGE, persist};
use crate::protocol::tree_work::Target;
use crate::protocol::{Draft, Entry, Key, Kind, SizeLimits, Table};
use crate::types::{hash, tree};
use crate::{Client, Error};

const CONCURRENT_WRITES: usize = 256;
const DAMAGED: &str = "collections that make no sense";
const UPGRADE_UNFINISHED: &str = "collections, which need every node to be upgraded";

pub struct Loader<'a> {
    /// Without one, keys are only counted.
    pub client: Option<Client>,
    pub limits: SizeLimits,
    pub trees: Trees,
    pub keep_existing: bool,
    /// The cluster's time.
    pub unix_ms: &'a dyn Fn() -> u64,
}

/// Whether the cluster's format has collections.
#[derive(Clone, Copy, PartialEq)]
pub enum Trees {
    Known,
    /// Only the steward can wait for that, or say why not.
    InDoubt,
    Unknown,
}

enum Fate {
    Written,
    Kept,
    Expired,
    LeftOut(&'static str),
    /// By the steward, for this reason.
    Refused(String),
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
            let write = async |item| (item, self.write(item).await);
            let mut outcomes =
                stream::iter(&batch.items).map(write).buffer_unordered(CONCURRENT_WRITES);
            while let Some((item, outcome)) = outcomes.next().await {
                match outcome {
                    Ok(Fate::Written) => report.count(item),
                    Ok(Fate::Kept) => report.kept += 1,
                    Ok(Fate::Expired) => report.expired += 1,
                    Ok(Fate::LeftOut(what)) => report.leave_out(what, &item.key),
                    Ok(Fate::Refused(why)) => {
                        report.leave_out(TOO_LARGE, &item.key);
                        report.warn_of(&item.key, &format!("was refused: {why}"));
                    }
                    Err(Stop::Cluster(Error::Invalid(_))) => report.leave_out(TOO_LARGE, &item.key),
                    Err(stop) => return Err(stop),
                }
            }
            progress(batch.done, report);
        }
        Ok(())
    }

    async fn write(&self, Item { table, key, content }: &Item) -> Result<Fate, Stop> {
        let key = Table::try_from(*table).and_then(|table| Key::new(table, key.clone()));
        let key = key.map_err(|error| Stop::Cluster(error.into()))?;
        match content {
            _ if content.expires_at_ms().is_some_and(|at| at <= (self.unix_ms)()) => {
                Ok(Fate::Expired)
            }
            Content::Plain(entry) if self.needs_tree(entry) => {
                let items = spool_of(hash::pairs(entry.value.clone())).finish()?;
                let expires_at_ms = entry.expires_at_ms;
                self.write_tree(key, &Collection { kind: Kind::HashTree, expires_at_ms, items })
                    .await
            }
            Content::Plain(entry) => self.put(&key, entry).await,
            Content::Collection(collection) => self.write_tree(key, collection).await,
        }
    }

    /// Where pages do not fit a record, a flat hash stays flat.
    fn needs_tree(&self, entry: &Entry) -> bool {
        entry.kind == Kind::Hash
            && self.trees != Trees::Unknown
            && tree::pages_fit(self.limits.record_bytes)
            && !hash::suits_flat(&entry.value, self.limits.value_bytes)
    }

    async fn write_tree(&self, key: Key, collection: &Collection) -> Result<Fate, Stop> {
        let Some(built) = Built::of(collection, (self.unix_ms)())? else {
            return Ok(Fate::LeftOut(DAMAGED));
        };
        let room = self.limits.value_bytes.min(self.limits.record_bytes.unwrap_or(usize::MAX));
        if built.items.is_empty() {
            return Ok(Fate::Expired);
        } else if self.trees == Trees::Unknown {
            return Ok(Fate::LeftOut(UPGRADE_UNFINISHED));
        } else if let Some(root) = built.root(self.limits)?.filter(|_| self.trees == Trees::Known) {
            return self.put(&key, &root).await;
        } else if tree::least_record_bytes(built.largest_bytes) > room
            || self.limits.check_key(key.name().len()).is_err()
            || (self.trees == Trees::Known && !tree::pages_fit(self.limits.record_bytes))
        {
            return Ok(Fate::LeftOut(TOO_LARGE));
        }
        let Some(client) = &self.client else { return Ok(Fate::Written) };
        let (client, Built { kind, expires_at_ms, .. }) = (client.in_table(key.table()), &built);
        let target = Target {
            key,
            kind: *kind,
            expires_at_ms: *expires_at_ms,
            keeps_existing: self.keep_existing,
        };
        match built.write(&client, &target, self.limits).await {
            Ok(is_written) => Ok(if is_written { Fate::Written } else { Fate::Kept }),
            Err(Stop::Cluster(Error::Invalid(why))) => Ok(Fate::Refused(why)),
            Err(stop) => Err(stop),
        }
    }

    async fn put(&self, key: &Key, entry: &Entry) -> Result<Fate, Stop> {
        persist(async || self.put_once(key, entry).await).await.map_err(Stop::Cluster)
    }

    async fn put_once(&self, key: &Key, entry: &Entry) -> Result<Fate, Error> {
        self.limits.check(key, entry.kind, &entry.value)?;
        let Some(client) = &self.client else { return Ok(Fate::Written) };
        let (client, entry) = (client.in_table(key.table()), entry.clone());
        if !self.keep_existing {
            return client.put_entry(key.name(), entry).await.map(|()| Fate::Written);
        }
        let bytes = entry.value.len();
        let create = move |mut draft: Draft| {
            let fate = if draft.entry().is_some() { Fate::Kept } else { Fate::Written };
            if draft.entry().is_none() {
                draft.set(Some(entry.clone()));
            }
            std::future::ready(Ok((draft, fate)))
        };
        client.transact(key.name(), bytes, create).await
    }
}
