//! Which keys were lately found to be the steward's, so that their next commands need not ask the slots
//! first. This is only a hint, kept without locks.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use tokio::time::Instant;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::failure::Failure;
use crate::protocol::Table;
use crate::protocol::steward::Purpose;
use crate::resp::commands::{self, Operation};

const SLOTS: usize = 4096;
/// Then the slots are asked again, since the key may be free.
const LIFE_MS: u64 = 100;
/// A slot has a part of its key's hash, this flag, and the time until which it holds.
const HAS_PAGES: u64 = 1 << 39;
const TIME: u64 = HAS_PAGES - 1;
const TAG: u64 = !(HAS_PAGES | TIME);

pub struct HeldKeys {
    slots: Box<[AtomicU64]>,
    started: Instant,
}

impl Default for HeldKeys {
    fn default() -> HeldKeys {
        HeldKeys { slots: (0..SLOTS).map(|_| AtomicU64::new(0)).collect(), started: Instant::now() }
    }
}

impl HeldKeys {
    fn find(&self, table: Table, key: &[u8]) -> (&AtomicU64, u64) {
        let hash = xxh3_64_with_seed(key, table.number().into());
        (&self.slots[hash as usize % SLOTS], hash & TAG)
    }

    fn now_ms(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }

    /// If a command on the key has failed only for lack of the steward, notes that and says why.
    pub fn learn(&self, table: Table, key: &[u8], failure: Failure) -> Result<Purpose, Failure> {
        let (purpose, flag) = match failure {
            Failure::Held => (Purpose::PASSING, 0),
            Failure::NeedsSteward | Failure::Command(commands::Error::NeedsPages) => {
                (Purpose::TRANSACTION, HAS_PAGES)
            }
            other => return Err(other),
        };
        let (slot, tag) = self.find(table, key);
        slot.store(tag | flag | ((self.now_ms() + LIFE_MS) & TIME), Relaxed);
        Ok(purpose)
    }

    /// The purpose with which `operation` should go straight to the steward, if it should.
    pub fn purpose(&self, table: Table, key: &[u8], operation: &Operation) -> Option<Purpose> {
        let (slot, tag) = self.find(table, key);
        let content =
            Some(slot.load(Relaxed)).filter(|it| it & TAG == tag && it & TIME > self.now_ms())?;
        match content & HAS_PAGES {
            0 => matches!(operation, Operation::Update(_)).then_some(Purpose::PASSING),
            _ => operation.needs_value().then_some(Purpose::TRANSACTION),
        }
    }
}
