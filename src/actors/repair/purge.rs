//! Purging tombstones, expired records and old ballots. The holder of a group's first slot does it for all.
//!
//! A record goes only once every slot has been seen to hold it, and only after each brick has then
//! raised its floor. The floor turns away every put below the record's version, and every repair
//! whose value was read before that moment. So nothing older can come back, however late it is.

use std::collections::BTreeSet;

use futures_util::future::try_join_all;

use super::tools::Tools;
use crate::actors::dlib::Settle;
use crate::actors::replica::{BrickError, Replica};
use crate::protocol::planted::Bug;
use crate::protocol::upkeep::{Pass, Upkeep};
use crate::protocol::{Head, Key, KeyPart, Op, Reply, Rgid, Version, version_time};

/// Each purge costs the reads under way a round trip, so records are gathered up to this size.
const BATCH_BYTES: usize = 2 << 20;
/// So many purges wait in a brick's put queue at once, unless that is short.
const WINDOW: usize = 512;

pub struct Purger<'a> {
    tools: &'a Tools,
    /// The group that `dead` is in, and all its slots.
    group: Option<(Rgid, Vec<Replica>)>,
    dead: Vec<(Key, Version)>,
    bytes: usize,
}

impl<'a> Purger<'a> {
    pub fn new(tools: &'a Tools) -> Self {
        Purger { tools, group: None, dead: Vec::new(), bytes: 0 }
    }

    /// What died after this Unix time is kept, so that the floor stays below the puts under way.
    pub fn horizon_ms(&self) -> u64 {
        self.tools
            .own
            .view
            .unix_ms()
            .saturating_sub(self.tools.settings.purge_after.as_millis() as u64)
    }

    /// Takes dead records that all `replicas` of the group `rgid`, which has so many `slots`, have just shown.
    /// Returns how many of them are old enough to go.
    pub async fn add(
        &mut self,
        (rgid, slots): (Rgid, usize),
        replicas: &[Replica],
        dead: Vec<(Key, Head)>,
    ) -> usize {
        assert_eq!(replicas.len(), slots, "every slot must raise its floor before any purges");
        if self.group.as_ref().is_some_and(|(earlier, _)| *earlier != rgid) {
            self.flush().await;
        }
        let floor_us = replicas.iter().map(|replica| replica.peer.floor_us()).max().unwrap_or(0);
        let now_ms =
            version_time(self.tools.own.view.unix_ms().saturating_mul(1000), floor_us) / 1000;
        let horizon_ms = now_ms.saturating_sub(self.tools.settings.purge_after.as_millis() as u64);
        let before = self.dead.len();
        for (key, head) in
            dead.into_iter().filter(|(_, head)| head.version.time / 1000 < horizon_ms)
        {
            // The earliest passes are kept: if a holder changes after them, the purge is refused.
            self.group.get_or_insert_with(|| (rgid, replicas.to_vec()));
            self.bytes += key.name().len() + size_of::<(Key, Version)>();
            self.dead.push((key, head.version));
        }
        let taken = self.dead.len() - before;
        if self.bytes >= BATCH_BYTES {
            self.flush().await;
        }
        taken
    }

    /// A purge that fails half-way is undone by repair, and tried again in a later pass.
    pub async fn flush(&mut self) {
        let (dead, Some((_, replicas))) = (std::mem::take(&mut self.dead), self.group.take())
        else {
            return;
        };
        self.bytes = 0;
        if let Err(why) = self.purge(replicas, &dead).await {
            tracing::debug!(node = %self.tools.own.name, "a purge was cut short: {why}");
        }
    }

    async fn purge(
        &self,
        mut replicas: Vec<Replica>,
        dead: &[(Key, Version)],
    ) -> Result<(), BrickError> {
        let newest_us = dead.iter().map(|(_, version)| version.time).max().unwrap_or(0);
        let floors = try_join_all(
            replicas.iter().map(|replica| replica.number(Upkeep::RaiseFloor(newest_us))),
        )
        .await?;
        for (replica, floor_us) in replicas.iter_mut().zip(floors) {
            if let Pass::Voter(stamp) = &mut replica.pass {
                // Later purges by others raise the floor further, which is no reason to stop this one.
                stamp.floor_us =
                    if floor_us > newest_us { u64::MAX } else { return Err(replica.unfit()) };
            }
        }
        // Not paced: it must outrun the deletes, whatever their rate.
        for window in dead.chunks(WINDOW) {
            let present = parts_that_go_first(&replicas, window).await?;
            let may_go = |key| !purged_before(key).any(|part| present.contains(&part));
            let window: Vec<_> = window.iter().filter(|(key, _)| may_go(key)).collect();
            // More would be refused and sent again, and so reach the slots at different times.
            // Repair then copies each record back from the slots that still have it.
            for records in window.chunks(self.tools.background_puts) {
                self.remove(&replicas, records).await?;
            }
        }
        Ok(())
    }

    async fn remove(
        &self,
        replicas: &[Replica],
        records: &[&(Key, Version)],
    ) -> Result<(), BrickError> {
        let purges = replicas.iter().flat_map(|replica| {
            records.iter().map(|(key, version)| {
                replica.call(Op::Purge { key: key.clone(), version: *version })
            })
        });
        let replies = try_join_all(purges).await?;
        // An accepted value that was never committed is finished now, and goes in a later pass.
        let unfinished = records
            .iter()
            .cycle()
            .zip(replies)
            .filter(|(_, reply)| matches!(reply, Reply::Newer(_)));
        for key in
            unfinished.map(|((key, _), _)| key.with(KeyPart::Record)).collect::<BTreeSet<_>>()
        {
            self.tools.settle(key, Settle::Updates).await;
        }
        Ok(())
    }
}

/// The parts that must be gone before `key` goes. An accepted value or a write-back could bring an older
/// value back, and a hold must see the promise of any accepted value.
pub fn purged_before(key: &Key) -> impl Iterator<Item = Key> {
    key.outlives().filter(|part| match part.is(KeyPart::Hold) {
        true => !Bug::PurgeOfHeldKey.is_planted(),
        false => !Bug::TombstoneBeforeAcceptedValue.is_planted(),
    })
}

/// Such parts of the keys in `window` as have come since those were compared, just before the floors rose.
async fn parts_that_go_first(
    replicas: &[Replica],
    window: &[(Key, Version)],
) -> Result<BTreeSet<Key>, BrickError> {
    let mut found = BTreeSet::new();
    for replica in replicas {
        let mut keys: Vec<Key> = window.iter().flat_map(|(key, _)| purged_before(key)).collect();
        while !keys.is_empty() {
            let (parts, _) = replica.fetch(keys.clone()).await?;
            let present = keys
                .drain(..parts.len())
                .zip(parts)
                .filter(|(_, part)| part.as_ref().is_none_or(|part| part.version != Version::ZERO));
            found.extend(present.map(|(key, _)| key));
        }
    }
    Ok(found)
}
