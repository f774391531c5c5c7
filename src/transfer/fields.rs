//! Hashes whose single fields may expire, which ours cannot.

use bytes::Bytes;

use crate::protocol::{Entry, Kind, VALUE_CEILING_BYTES};
use crate::types::hash;

/// What a field takes in memory beside its bytes.
const FIELD_BYTES: usize = 64;

/// Collects the fields of one hash that have not expired.
pub struct Fields {
    now_ms: u64,
    parts: Vec<Bytes>,
    bytes: usize,
    /// When the first of those fields expires, and the last. `u64::MAX` is never.
    first_expiry_ms: u64,
    last_expiry_ms: u64,
}

impl Fields {
    pub fn new(now_ms: u64) -> Fields {
        Fields { now_ms, parts: Vec::new(), bytes: 0, first_expiry_ms: u64::MAX, last_expiry_ms: 0 }
    }

    /// How large a further field or value may be, for any cluster to take the hash.
    pub fn room(&self) -> usize {
        VALUE_CEILING_BYTES.saturating_sub(self.bytes)
    }

    /// `pair` is `None` if it was too large to read.
    pub fn add(&mut self, pair: Option<(Bytes, Bytes)>, expires_at_ms: Option<u64>) {
        let expiry_ms = expires_at_ms.unwrap_or(u64::MAX);
        match pair {
            _ if expiry_ms <= self.now_ms => {}
            Some((field, value)) if FIELD_BYTES + field.len() + value.len() < self.room() => {
                self.bytes += FIELD_BYTES + field.len() + value.len();
                self.first_expiry_ms = self.first_expiry_ms.min(expiry_ms);
                self.last_expiry_ms = self.last_expiry_ms.max(expiry_ms);
                self.parts.extend([field, value]);
            }
            _ => (self.parts, self.bytes) = (Vec::new(), VALUE_CEILING_BYTES),
        }
    }

    /// The hash, which expires with its key or with its last field; and whether some field should
    /// have gone sooner. `None` if it is too large.
    pub fn finish(self, key_expires_at_ms: Option<u64>) -> Option<(Entry, bool)> {
        let expiry_ms = self.last_expiry_ms.min(key_expires_at_ms.unwrap_or(u64::MAX));
        let expires_at_ms = Some(expiry_ms).filter(|&at| at < u64::MAX);
        let entry =
            Entry { kind: Kind::Hash, value: hash::value(self.parts.iter()), expires_at_ms };
        (self.room() > 0).then_some((entry, self.first_expiry_ms < expiry_ms))
    }
}
