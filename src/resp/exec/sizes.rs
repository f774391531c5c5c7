//! Which keys have large values. A read does not know its size until the value is here, so the
//! gateway learns from what it has seen. All of this is a hint, kept without locks.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use xxhash_rust::xxh3::xxh3_64_with_seed;

/// Values up to this size are fetched without further ado.
pub const LARGE_BYTES: usize = 64 << 10;
const SLOTS: usize = 4096;
/// After a large value has turned up unforeseen, keys are measured before they are read, until so
/// many in a row have been small.
const PROBES: u32 = 64;
/// An update has every replica read its value, so a burst on large ones costs the bricks much before
/// the gateway sees any. Only so many go unmeasured at first, and more as they turn out small.
const UNMEASURED_UPDATES: std::ops::RangeInclusive<u32> = 4..=8192;
const TAG: u64 = u64::MAX << 32;

#[derive(Debug, PartialEq)]
pub enum Expected {
    Small,
    Large(usize),
    /// The key is to be measured first.
    Unsure,
}

pub struct Sizes {
    /// In each, the high half of a key's hash and its size. A later key takes the slot over.
    slots: Box<[AtomicU64]>,
    /// Spares the hashing where no value has ever been large.
    any: AtomicBool,
    probes_left: AtomicU32,
    /// How many more updates may start on keys of unknown size.
    update_credit: AtomicU32,
}

impl Default for Sizes {
    fn default() -> Sizes {
        let (any, probes_left) = Default::default();
        let update_credit = AtomicU32::new(*UNMEASURED_UPDATES.start());
        Sizes {
            slots: (0..SLOTS).map(|_| AtomicU64::new(0)).collect(),
            any,
            probes_left,
            update_credit,
        }
    }
}

impl Sizes {
    /// The key's slot, its tag, and its size if the slot has it.
    fn find(&self, table: u8, key: &[u8]) -> (&AtomicU64, u64, Option<usize>) {
        let hash = xxh3_64_with_seed(key, table.into());
        let slot = &self.slots[hash as usize % SLOTS];
        let content = slot.load(Relaxed);
        (slot, hash & TAG, (content & TAG == hash & TAG).then_some((content & !TAG) as usize))
    }

    pub fn expected(&self, table: u8, key: &[u8]) -> Expected {
        if !self.any.load(Relaxed) {
            return Expected::Small;
        }
        match self.find(table, key).2 {
            Some(bytes) => Expected::Large(bytes),
            None if self.probes_left.load(Relaxed) > 0 => Expected::Unsure,
            None => Expected::Small,
        }
    }

    /// The same for an update, whose end is to be told to [`note_update`](Self::note_update).
    pub fn expected_by_update(&self, table: u8, key: &[u8]) -> Expected {
        let take_credit =
            || self.update_credit.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1));
        match self.expected(table, key) {
            Expected::Small if take_credit().is_err() => Expected::Unsure,
            expected => expected,
        }
    }

    /// Notes the size that an update found or left; `None` if it failed, perhaps for its size.
    pub fn note_update(&self, table: u8, key: &[u8], bytes: Option<usize>) {
        let credit = |left: u32| match bytes {
            Some(..=LARGE_BYTES) => Some((left + 2).min(*UNMEASURED_UPDATES.end())),
            Some(_) => None,
            None => Some(*UNMEASURED_UPDATES.start()),
        };
        let _ = self.update_credit.fetch_update(Relaxed, Relaxed, credit);
        bytes.into_iter().for_each(|bytes| self.note_found(table, key, bytes));
    }

    /// Notes the size that was written. Says whether the key was known to be large.
    pub fn note(&self, table: u8, key: &[u8], bytes: usize) -> bool {
        if bytes <= LARGE_BYTES && !self.any.load(Relaxed) {
            return false;
        }
        let (slot, tag, known) = self.find(table, key);
        if bytes > LARGE_BYTES {
            self.any.store(true, Relaxed);
            slot.store(tag | bytes.min(u32::MAX as usize) as u64, Relaxed);
        } else if known.is_some() {
            slot.store(0, Relaxed);
        }
        known.is_some()
    }

    /// Notes the size that was found.
    pub fn note_found(&self, table: u8, key: &[u8], bytes: usize) {
        if !self.note(table, key, bytes) && bytes > LARGE_BYTES {
            self.probes_left.store(PROBES, Relaxed);
        }
    }

    /// Notes the size that an [`Expected::Unsure`] key was measured to have.
    pub fn note_measured(&self, table: u8, key: &[u8], bytes: usize) {
        let _ = self.probes_left.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1));
        self.note_found(table, key, bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_of_updates_is_measured_until_some_were_small_and_again_after_a_failure() {
        let sizes = Sizes::default();
        let unmeasured =
            || (0..100).filter(|_| sizes.expected_by_update(0, b"k") == Expected::Small).count();
        assert_eq!(unmeasured(), 4);
        (0..100).for_each(|_| sizes.note_update(0, b"k", Some(1)));
        assert_eq!(unmeasured(), 100);
        sizes.note_update(0, b"k", None);
        assert_eq!(unmeasured(), 4);
    }

    #[test]
    fn a_surprise_has_other_keys_measured_for_a_while_and_a_known_key_does_not() {
        let (sizes, large) = (Sizes::default(), 2 * LARGE_BYTES);
        sizes.note_found(0, b"large", large);
        for _ in 0..PROBES {
            assert_eq!(sizes.expected(0, b"other"), Expected::Unsure);
            sizes.note_measured(0, b"other", 1);
            sizes.note_found(0, b"large", large);
        }
        assert_eq!(sizes.expected(0, b"large"), Expected::Large(large));
        assert_eq!(sizes.expected(1, b"large"), Expected::Small);
        sizes.note(0, b"large", 1);
        assert_eq!(sizes.expected(0, b"large"), Expected::Small);
    }
}
