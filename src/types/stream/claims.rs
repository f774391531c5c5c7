//! Handing pending entries to another consumer. One that has been deleted stops being pending instead.

use bytes::Bytes;

use super::layout::{Entry, Group, Pending};
use super::{Id, Stream};
use crate::types::Error;

/// A sweep looks at no more pending entries than so many for each that it may claim.
const LOOKS_PER_CLAIM: usize = 10;

#[derive(Clone, Default)]
pub struct Claim {
    pub consumer: Bytes,
    pub min_idle_ms: u64,
    /// Also takes entries that are not pending.
    pub is_forced: bool,
    /// The consumer gets only the ids, which is no delivery.
    pub is_ids_only: bool,
    /// What to record, if not the present and one more delivery.
    pub delivered: Option<Delivered>,
    pub deliveries: Option<u64>,
}

/// A time before 1970 or in the future counts as the present.
#[derive(Clone, Copy)]
pub enum Delivered {
    MsAgo(i64),
    AtMs(i64),
}

#[derive(Debug, Default, PartialEq)]
pub struct Sweep {
    /// The first pending entry that it has not looked at.
    pub next: Option<Id>,
    pub claimed: Vec<Entry>,
    pub deleted: Vec<Id>,
}

impl Stream<'_> {
    /// Returns the entries that the consumer has got.
    pub fn claim(&mut self, group: &Group, claim: &Claim, ids: &[Id]) -> Result<Vec<Entry>, Error> {
        Ok(self.claim_among(group, claim, ids, usize::MAX)?.claimed)
    }

    /// Goes through the pending entries, until `most` are claimed or found deleted.
    pub fn sweep(
        &mut self,
        group: &Group,
        claim: &Claim,
        from: Id,
        most: usize,
    ) -> Result<Sweep, Error> {
        let looks = most.saturating_mul(LOOKS_PER_CLAIM);
        let pending = self.pending(group, None, from..=Id::MAX, looks.saturating_add(1))?;
        // Only so many can matter, and the entries of the others need not be fetched.
        let (mut ids, mut idle) = (Vec::new(), 0);
        while let Some(next) = pending.get(ids.len()).filter(|_| idle < most && ids.len() < looks) {
            idle += usize::from(self.idle_ms(next.delivered_ms) >= claim.min_idle_ms);
            ids.push(next.id);
        }
        let sweep = self.claim_among(group, claim, &ids, most)?;
        Ok(Sweep { next: sweep.next.or(pending.get(ids.len()).map(|next| next.id)), ..sweep })
    }

    fn claim_among(
        &mut self,
        group: &Group,
        claim: &Claim,
        ids: &[Id],
        most: usize,
    ) -> Result<Sweep, Error> {
        let (entries, mut sweep) = (self.find_entries(ids), Sweep::default());
        self.prefetch_pending(group, ids, Some(&claim.consumer))?;
        for (&id, entry) in ids.iter().zip(entries?) {
            if sweep.claimed.len() + sweep.deleted.len() == most {
                sweep.next = Some(id);
                break;
            }
            match entry {
                Some(entry) => sweep.claimed.extend(self.take(group, claim, id)?.then_some(entry)),
                None => sweep.deleted.extend(self.remove_pending(group, id)?.then_some(id)),
            }
        }
        if !sweep.claimed.is_empty() {
            self.see_consumer(group, &claim.consumer)?;
        }
        Ok(sweep)
    }

    /// Says whether the claim holds for this entry.
    fn take(&mut self, group: &Group, claim: &Claim, id: Id) -> Result<bool, Error> {
        let earlier = match self.find_pending(group, id)? {
            Some(old) if self.idle_ms(old.delivered_ms) >= claim.min_idle_ms => old.deliveries,
            None if claim.is_forced => 1,
            _ => return Ok(false),
        };
        let now_ms = self.now_ms();
        let given_ms = claim.delivered.and_then(|delivered| match delivered {
            Delivered::MsAgo(ms) => now_ms.checked_sub(ms.try_into().ok()?),
            Delivered::AtMs(ms) => ms.try_into().ok(),
        });
        let new = Pending {
            id,
            consumer: claim.consumer.clone(),
            delivered_ms: given_ms.map_or(now_ms, |ms| ms.min(now_ms)),
            deliveries: claim
                .deliveries
                .unwrap_or(earlier.saturating_add((!claim.is_ids_only).into())),
        };
        self.set_pending(group, &new).map(|()| true)
    }
}
