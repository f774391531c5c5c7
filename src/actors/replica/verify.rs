//! Checks that all replicas agree and can be read, and changes nothing.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::try_join_all;
use serde::Serialize;
use tokio::time::sleep;

use super::{BrickError, Replica};
use crate::actors::beacon::ClusterView;
use crate::protocol::upkeep::{Detail, align};
use crate::protocol::{Position, Version};

/// A write that is on its way to the last replica gets this long to arrive.
const WRITE_GRACE: Duration = Duration::from_millis(100);
const ATTEMPTS: usize = 20;

/// What `dstore verify` found.
#[derive(Debug, Default, Serialize)]
pub struct Verification {
    pub agree: bool,
    /// The records compared, tombstones too.
    pub records: u64,
    /// For each brick that lacks the newest version of some keys, how many.
    pub behind: BTreeMap<String, u64>,
    /// For each brick that has damaged values, how many.
    pub damaged: BTreeMap<String, u64>,
    /// Why some keys could not be compared.
    pub unchecked: Option<String>,
}

/// Why a page could not be compared.
#[derive(Debug, thiserror::Error)]
enum Unchecked {
    #[error(transparent)]
    Brick(#[from] BrickError),
    /// With an account of each.
    #[error("{0}")]
    CopiesAbsent(String),
    #[error("no brick answers")]
    NoReplica,
    #[error("the keys keep changing")]
    KeepChanging,
}

impl ClusterView {
    /// Tells `progress` the fraction that is done.
    pub async fn verify(&self, mut progress: impl FnMut(f64)) -> Verification {
        let (mut found, mut next, mut attempts) = (Verification::default(), Some(0), 0);
        while let Some(from) = next {
            progress(from as f64 / Position::MAX as f64);
            match self.verify_page(from, &mut found).await {
                Ok(through) => (next, attempts) = (through.checked_add(1), 0),
                Err(_) if attempts < ATTEMPTS => {
                    attempts += 1;
                    sleep(WRITE_GRACE).await;
                }
                Err(why) => {
                    found.unchecked.get_or_insert(why.to_string());
                    next = self.replicas(from).0.last().checked_add(1);
                }
            }
        }
        found.agree =
            found.behind.is_empty() && found.damaged.is_empty() && found.unchecked.is_none();
        found
    }

    async fn verify_page(
        &self,
        from: Position,
        found: &mut Verification,
    ) -> Result<Position, Unchecked> {
        let (rgid, replicas) = self.replicas(from);
        if let Some(why) = self.absentees(rgid, None) {
            return Err(Unchecked::CopiesAbsent(why));
        }
        let scrub = |through| {
            try_join_all(replicas.iter().map(move |r| r.survey(from, through, Detail::Scrub)))
        };
        let mut pages = scrub(rgid.last()).await?;
        let through = pages.iter().map(|page| page.through).min().ok_or(Unchecked::NoReplica)?;
        if pages.iter().any(|page| page.through != through) {
            pages = scrub(through).await?;
        }
        if pages.iter().any(|page| page.through != through) {
            return Err(Unchecked::KeepChanging);
        }
        let behind = match pages.iter().all(|page| page.digest == pages[0].digest) {
            true => vec![0; replicas.len()],
            false => count_behind(&replicas, from, through).await?,
        };
        found.records += pages.iter().map(|page| page.records).max().unwrap_or(0);
        for ((replica, page), behind) in replicas.iter().zip(&pages).zip(behind) {
            for (counts, count) in [(&mut found.behind, behind), (&mut found.damaged, page.damaged)]
            {
                if count > 0 {
                    *counts.entry(replica.peer.name()).or_default() += count;
                }
            }
        }
        Ok(through)
    }
}

/// For each replica, the keys of which it still lacks a version that another had a moment ago.
async fn count_behind(
    replicas: &[Replica],
    from: Position,
    through: Position,
) -> Result<Vec<u64>, BrickError> {
    let (before, _) = align(Replica::list(replicas, from, through).await?);
    let mut behind = Vec::new();
    for pause in [WRITE_GRACE / 10, WRITE_GRACE] {
        sleep(pause).await;
        behind = vec![0; replicas.len()];
        for (key, now) in align(Replica::list(replicas, from, through).await?).0 {
            let newest = before.get(&key).into_iter().flatten().map(|head| head.version).max();
            for (count, head) in behind.iter_mut().zip(now) {
                *count += u64::from(head.version < newest.unwrap_or(Version::ZERO));
            }
        }
        if behind.iter().all(|&count| count == 0) {
            break;
        }
    }
    Ok(behind)
}
