//! Makes the tree of a collection, and writes one that needs the steward: whole, or not at all.

use bytes::Bytes;

use super::spool::{Sorted, Spool};
use super::{Collection, Stop, ask_steward, persist};
use crate::os::entropy;
use crate::protocol::tree_work::{Target, TreeOutcome, TreeWork};
use crate::protocol::{ClusterTime, Draft, Entry, Head, Key, Kind, SizeLimits};
use crate::types::bulk::{self, Indexer};
use crate::types::{Place, tree};
use crate::{Client, Error};

const PIECE_BYTES: usize = 2 << 20;
/// The steward's log takes so many fixed-length records at once, with room to spare.
const PIECE_RECORDS: usize = 32;
const MAX_ATTEMPTS: usize = 3;
/// A temporary key is this and 16 hex digits.
const TEMPORARY: &str = "dstore-loading:";

pub fn is_temporary(name: &[u8]) -> bool {
    let digits = name.strip_prefix(TEMPORARY.as_bytes());
    digits.is_some_and(|digits| digits.len() == 16 && digits.iter().all(u8::is_ascii_hexdigit))
}

/// All items of a collection's tree, and the head of its record.
pub struct Built {
    pub kind: Kind,
    pub expires_at_ms: Option<u64>,
    pub items: Sorted,
    /// The size of the largest key and value.
    pub largest_bytes: usize,
}

impl Built {
    /// `None` if the items make no sense.
    pub fn of(collection: &Collection, now_ms: u64) -> Result<Option<Built>, Stop> {
        let (mut items, mut largest_bytes) = (Spool::default(), 0);
        let mut emit = |(key, value): tree::Item| {
            largest_bytes = largest_bytes.max(key.len() + value.len());
            items.push(&key, &value);
        };
        let mut indexer = Indexer::new(collection.kind, now_ms);
        for item in collection.items.items() {
            if indexer.add(item?, &mut emit).is_err() {
                return Ok(None);
            }
        }
        let (kind, expires_at_ms) = indexer.finish(collection.expires_at_ms, &mut emit);
        Ok(Some(Built { kind, expires_at_ms, items: items.finish()?, largest_bytes }))
    }

    /// The whole tree as one record, if it needs no pages.
    pub fn root(&self, limits: SizeLimits) -> Result<Option<Entry>, Stop> {
        if self.items.bytes > tree::PAGE_BYTES.max(self.largest_bytes) {
            return Ok(None);
        }
        let mut packed = Vec::new();
        for item in self.items.items() {
            let (key, value) = item?;
            tree::pack(&mut packed, &key, &value);
            if packed.len() > 2 * tree::PAGE_BYTES + self.largest_bytes {
                return Ok(None);
            }
        }
        let time = ClusterTime { early_us: 0, late_us: 0 };
        let mut draft = Draft::new(Head::ABSENT, Bytes::new(), time, limits.value_bytes);
        let written = bulk::write(&mut Place::alone(&mut draft), self.kind, &packed);
        let root = written.ok().and(draft.entry().cloned());
        Ok(root.map(|root| Entry { expires_at_ms: self.expires_at_ms, ..root }))
    }

    /// Has the steward write it. Says whether it did, rather than keep what was there.
    pub async fn write(
        &self,
        client: &Client,
        target: &Target,
        limits: SizeLimits,
    ) -> Result<bool, Stop> {
        let fitting = limits.record_bytes.map_or(usize::MAX, |bytes| bytes * PIECE_RECORDS);
        let (mut piece_bytes, mut attempts) = (PIECE_BYTES.min(fitting), 0);
        while attempts < MAX_ATTEMPTS {
            match self.attempt(client, target, piece_bytes).await {
                Ok(TreeOutcome::Written) => return Ok(true),
                Ok(TreeOutcome::Kept) => return Ok(false),
                Ok(TreeOutcome::Lost | TreeOutcome::Read(_)) => attempts += 1,
                // The steward's limits may be low.
                Err(Stop::Cluster(Error::Invalid(_))) if piece_bytes > 8 * tree::PAGE_BYTES => {
                    piece_bytes /= 8;
                }
                Err(stop) => return Err(stop),
            }
        }
        let why = "the temporary key of a large collection kept being deleted";
        Err(Stop::Cluster(Error::Unavailable(why.into())))
    }

    async fn attempt(
        &self,
        client: &Client,
        target: &Target,
        piece_bytes: usize,
    ) -> Result<TreeOutcome, Stop> {
        let ask = async |work| ask_steward(client, work).await.map_err(Stop::Cluster);
        let name = format!("{TEMPORARY}{:016x}", entropy());
        let key: Key = client.key(&name).map_err(Stop::Cluster)?;
        let (mut rest, mut at) = (self.items.items().peekable(), 0);
        let outcome = loop {
            let (mut piece, mut count) = (Vec::new(), 0);
            while let Some(item) = rest.next_if(|_| piece.len() < piece_bytes) {
                let (key, value) = item?;
                tree::pack(&mut piece, &key, &value);
                count += 1;
            }
            let items = piece.into();
            if at == 0 && rest.peek().is_none() {
                return ask(TreeWork::Write { target: target.clone(), items }).await;
            } else if count == 0 {
                break ask(TreeWork::Move { from: key, count: at, target: target.clone() }).await;
            } else if at == 0 && target.keeps_existing && exists(client, &target.key).await? {
                return Ok(TreeOutcome::Kept);
            }
            match ask(TreeWork::Stage { key: key.clone(), kind: self.kind, at, items }).await {
                Ok(TreeOutcome::Written) => at += count,
                other => break other,
            }
        };
        if at > 0 && !matches!(outcome, Ok(TreeOutcome::Written | TreeOutcome::Kept)) {
            // If this fails, the key expires.
            let _ = client.delete(&name).await;
        }
        outcome
    }
}

async fn exists(client: &Client, key: &Key) -> Result<bool, Stop> {
    let found = persist(async || client.read(key.name(), false).await).await;
    Ok(found.map_err(Stop::Cluster)?.entry().is_some())
}
