//! The cluster that a follower writes to. It runs Redis's commands through a gateway of its own,
//! so that it depends on no one node.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;
use std::time::Duration;

use futures_util::stream::{self, StreamExt, TryStreamExt};
use tokio::io::DuplexStream;

use super::writes::{Name, Write, id};
use super::{FollowError, Leftovers};
use crate::client::Facts;
use crate::config::{Limits, Size};
use crate::protocol::steward::Work;
use crate::protocol::{TABLES, Table};
use crate::resp::remote::Remote;
use crate::resp::{Environment, Gateway, Value};
use crate::transfer::{BATCH_BYTES, Stop, TIMEOUT, persist};
use crate::{Client, Error};

const CONCURRENT_CALLS: usize = 256;
const MAX_LEFTOVERS: usize = 1 << 27;
const KEYS_A_PAGE: usize = 4096;

pub struct Target {
    pub client: Client,
    pub databases: Range<u32>,
    leftovers: Leftovers,
    /// The ids of the keys that were there at the start and are kept, until Redis turns out to have them.
    pub kept: HashSet<u64>,
    gateway: Remote<DuplexStream>,
    selected: u32,
    /// The writes that each node had made for Redis clients at the start, by its name and process.
    writes_before: BTreeMap<(String, u32), u64>,
}

impl Target {
    pub async fn open(
        client: Client,
        only: Option<u32>,
        leftovers: Leftovers,
    ) -> Result<Target, Stop> {
        // This waits for a cluster that is just being founded or upgraded, or says why not.
        settle(&client).await?;
        let sizes = client.facts().await.map_err(Stop::Cluster)?.limits;
        let (max_key, max_value) = (Size(sizes.key_bytes), Size(sizes.value_bytes));
        let limits = Limits { max_key, max_value, ..Limits::default() };
        let gateway =
            Gateway::in_memory(client.with_timeout(TIMEOUT), None, limits, Environment::Real);
        let (ours, theirs) = tokio::io::duplex(2 * BATCH_BYTES);
        actix_rt::spawn(async move { gateway.serve_stream(theirs).await });
        let databases = only.map_or(0..TABLES as u32, |only| only..only + 1);
        let (gateway, writes_before) = (Remote::over(ours), client_writes(&client).await?);
        let (kept, selected) = Default::default();
        let mut target =
            Target { client, databases, leftovers, kept, gateway, selected, writes_before };
        if leftovers != Leftovers::Delete {
            target.list_leftovers().await?;
        }
        Ok(target)
    }

    pub async fn facts(&self) -> Result<Facts, Stop> {
        persist(async || self.client.facts().await).await.map_err(Stop::Cluster)
    }

    async fn list_leftovers(&mut self) -> Result<(), Stop> {
        let only = Table::try_from(self.databases.start as u8).ok();
        let (only, mut next) = (only.filter(|_| self.databases.len() == 1), Some(0));
        while let Some(from) = next {
            let page = persist(async || self.client.list(only, from, KEYS_A_PAGE).await).await;
            let (listed, through) = page.map_err(Stop::Cluster)?;
            let names =
                listed.iter().map(|it| (it.key.table().number().into(), it.key.name().clone()));
            self.kept.extend(names.map(|name| id(&name)));
            if self.leftovers == Leftovers::Refuse && !self.kept.is_empty() {
                return Err(FollowError::NotEmpty.into());
            } else if self.kept.len() > MAX_LEFTOVERS {
                return Err(FollowError::TooMany("keys to keep", MAX_LEFTOVERS).into());
            }
            next = through.checked_add(1);
        }
        Ok(())
    }

    /// Whether Redis clients may have written to the cluster. A node that has restarted has lost its count.
    async fn is_in_use(&self) -> Result<bool, Stop> {
        let (before, now) = (&self.writes_before, client_writes(&self.client).await?);
        Ok(before.keys().any(|node| !now.contains_key(node))
            || now.iter().any(|(node, writes)| writes > before.get(node).unwrap_or(&0)))
    }

    /// Redis deletes each key when it expires there, also one that the application has since renewed here.
    /// Says of each of `deletes`, with its key's expiry in Redis, whether the copy is gone or replaced.
    pub async fn have_moved_on(&self, deletes: &[(Name, u64)]) -> Result<Vec<bool>, Stop> {
        let look = async |((database, key), expiry): &(Name, u64)| {
            let client = self.client.with_table(*database as u8).map_err(Stop::Cluster)?;
            let found = match persist(async || client.read(key, false).await).await {
                Err(Error::Invalid(_)) => return Ok(true),
                found => found.map_err(Stop::Cluster)?,
            };
            match found.entry().map(|entry| entry.expires_at_ms) {
                None => Ok(true),
                Some(Some(at)) => Ok(at > *expiry),
                // Or the expiry was that of an earlier key of this name.
                Some(None) => self.is_in_use().await,
            }
        };
        stream::iter(deletes).map(look).buffered(CONCURRENT_CALLS).try_collect().await
    }

    /// Refuses to go on if `why` would delete what is not a copy of Redis's keys. An old Redis that is flushed
    /// or restarted after the application has been switched over must not take the cluster's data along.
    pub async fn check_may_clear(&self, why: &'static str) -> Result<(), Stop> {
        if self.leftovers == Leftovers::Keep {
            return Err(FollowError::Merged(why).into());
        }
        match self.is_in_use().await? {
            true => Err(FollowError::InUse(why).into()),
            false => Ok(()),
        }
    }

    /// Deletes the keys of one database, or of all that are followed.
    pub async fn clear(&mut self, only: Option<u32>) -> Result<(), Stop> {
        for database in self.databases.clone().filter(|&it| only.is_none_or(|only| only == it)) {
            self.gateway.queue(["SELECT", &database.to_string()]);
            self.gateway.small_reply().await?;
            self.selected = database;
            self.gateway.queue(["FLUSHDB"]);
            if let Value::Error(why) = self.gateway.unhurried_reply().await? {
                return Err(Stop::Cluster(Error::Unavailable(why)));
            }
        }
        Ok(())
    }

    pub async fn delete(&self, keys: &[Name]) -> Result<(), Stop> {
        let delete = async |(database, key): &Name| {
            let client = self.client.with_table(*database as u8)?;
            match persist(async || client.delete(key).await).await {
                // Its name is too long for it to be there.
                Ok(_) | Err(Error::Invalid(_)) => Ok(()),
                Err(error) => Err(error),
            }
        };
        let deletes = stream::iter(keys).map(delete).buffer_unordered(CONCURRENT_CALLS);
        deletes.try_collect().await.map_err(Stop::Cluster)
    }

    /// Whether `write` is one to run: the cluster knows the command, and has all its keys.
    pub fn takes(&self, write: &Write) -> bool {
        let is_followed = |(database, _): &Name| self.databases.contains(database);
        write.keys.as_ref().is_some_and(|keys| !keys.is_empty() && keys.iter().all(is_followed))
    }

    /// Runs each group of writes atomically, in order. Says of each whether all of it has succeeded.
    pub async fn apply(&mut self, groups: &[Vec<Write>]) -> Result<Vec<bool>, Stop> {
        let counts: Vec<_> = groups.iter().map(|writes| self.queue(writes)).collect();
        let (mut outcomes, mut is_unsettled) = (Vec::new(), false);
        for count in counts {
            let mut has_failed = false;
            for _ in 0..count {
                let reply = self.gateway.unhurried_reply().await?;
                let replies = if let Value::Array(all) = &reply { &all[..] } else { &[] };
                for reply in replies.iter().chain([&reply]) {
                    if let Value::Error(why) = reply {
                        tracing::debug!("a write has failed, so its keys are read again: {why}");
                        has_failed = true;
                        is_unsettled |=
                            why.starts_with("UNKNOWN ") || why.starts_with("UNAVAILABLE ");
                    }
                }
            }
            outcomes.push(!has_failed);
        }
        if is_unsettled {
            settle(&self.client).await?;
        }
        Ok(outcomes)
    }

    /// Returns how many replies there will be.
    fn queue(&mut self, writes: &[Write]) -> usize {
        let writes: Vec<_> =
            writes.iter().filter(|write| self.takes(write) && !write.is_moot).collect();
        let Some(first) = writes.first() else { return 0 };
        let (is_transaction, mut count) = (writes.len() > 1, writes.len());
        // A transaction that is refused does not run its own `SELECT`s.
        if std::mem::replace(&mut self.selected, first.database) != first.database {
            self.gateway.queue(["SELECT", &first.database.to_string()]);
            count += 1;
        }
        if is_transaction {
            self.gateway.queue(["MULTI"]);
        }
        let mut database = first.database;
        for write in &writes {
            if std::mem::replace(&mut database, write.database) != write.database {
                self.gateway.queue(["SELECT", &database.to_string()]);
                (count, self.selected) = (count + 1, u32::MAX);
            }
            self.gateway.queue(&write.words);
        }
        if is_transaction {
            self.gateway.queue(["EXEC"]);
        }
        count + 2 * usize::from(is_transaction)
    }
}

/// Waits for a steward, and has it void the calls that may still be on their way.
async fn settle(client: &Client) -> Result<(), Stop> {
    let void = async || client.ask_steward(Work::Void, Duration::ZERO).await;
    persist(void).await.map(drop).map_err(Stop::Cluster)
}

async fn client_writes(client: &Client) -> Result<BTreeMap<(String, u32), u64>, Stop> {
    let status = persist(async || client.status().await).await.map_err(Stop::Cluster)?;
    let writes = |brick: crate::BrickStatus| {
        let count = brick.traffic.put.ok.saturating_add(brick.traffic.update.ok);
        Some(((brick.name, brick.node_pid?), count))
    };
    Ok(status.bricks.into_iter().filter_map(writes).collect())
}
