//! The value that the slots of a key agree on in an atomic update.
//!
//! Each accepted value builds on the last one that may have been chosen, as in CASPaxos, and on the newest
//! record that a put has left. Ballots are [`Version`]s, but never those of records.

use serde::{Deserialize, Serialize};

use super::{Record, Version};

/// A receipt outlives the longest call.
const RECEIPT_LIFE_US: u64 = 120_000_000;
const MAX_RECEIPTS: usize = 1024;

/// Stored and sent as an array, so its fields are frozen.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AcceptedValue {
    /// What the key must hold, at least; absent if a quorum has that already.
    pub result: Record,
    /// For each Dlib, the ballot of its last proposal that this accepted value includes. One that was
    /// pre-empted learns from this whether another has finished its work.
    receipts: Vec<Version>,
    /// No receipt with a later time than this has been dropped.
    forgotten_us: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a stored accepted value cannot be read")]
pub struct UnreadableAccepted;

impl AcceptedValue {
    /// A generous bound on what a stored accepted value has beside its result's value.
    pub fn overhead_bytes(&self) -> usize {
        80 + 28 * (self.receipts.len() + 1)
    }

    /// The accepted value in a stored record; an absent one is the accepted value before all others.
    pub fn decode(stored: &Record) -> Result<AcceptedValue, UnreadableAccepted> {
        if stored.version == Version::ZERO {
            return Ok(AcceptedValue {
                result: Record::ABSENT,
                receipts: Vec::new(),
                forgotten_us: 0,
            });
        }
        rmp_serde::from_slice(&stored.value).map_err(|_| UnreadableAccepted)
    }

    /// The record that proposes this under `ballot`, with `receipt` for the proposer.
    pub fn propose(mut self, ballot: Version, receipt: Version) -> Record {
        self.receipts.retain(|other| other.writer != receipt.writer);
        self.receipts.sort();
        let expired = self
            .receipts
            .partition_point(|old| old.time < ballot.time.saturating_sub(RECEIPT_LIFE_US));
        let dropped = self
            .receipts
            .drain(..expired.max((self.receipts.len() + 1).saturating_sub(MAX_RECEIPTS)));
        self.forgotten_us = dropped.map(|old| old.time).fold(self.forgotten_us, u64::max);
        self.receipts.push(receipt);
        let mut value = Vec::with_capacity(self.result.value.len() + self.overhead_bytes());
        rmp_serde::encode::write(&mut value, &self).expect("a vector takes any accepted value");
        Record { version: ballot, value: value.into(), ..Record::ABSENT }
    }

    pub fn receipt(&self, writer: u64) -> Option<Version> {
        self.receipts.iter().copied().find(|receipt| receipt.writer == writer)
    }

    /// Whether the lack of a receipt proves that the proposal with this ballot is not included.
    pub fn would_remember(&self, ballot: Version) -> bool {
        ballot.time > self.forgotten_us
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(ballots: impl Iterator<Item = (u64, u64)>) -> (AcceptedValue, usize) {
        let propose = |stored: Record, (time, writer)| {
            let ballot = Version { time, writer, step: 0 };
            AcceptedValue::decode(&stored).unwrap().propose(ballot, ballot)
        };
        let stored = ballots.fold(Record::ABSENT, propose);
        (AcceptedValue::decode(&stored).unwrap(), stored.value.len())
    }

    #[test]
    fn receipts_are_bounded_by_dlibs_age_and_number_and_say_what_they_forgot() {
        let at = |time| Version { time, writer: 0, step: 0 };
        let (three, bytes) =
            after((1..1000).map(|time| (u64::MAX / 2 + time, u64::MAX - time % 3)));
        assert!(
            three.receipts.len() == 3
                && bytes <= three.overhead_bytes()
                && three.would_remember(at(1))
        );
        let (slow, _) = after((1..100).map(|dlib| (dlib * RECEIPT_LIFE_US, dlib)));
        assert!(slow.receipts.len() == 2 && !slow.would_remember(at(97 * RECEIPT_LIFE_US)));
        let (many, _) = after((1..=MAX_RECEIPTS as u64 + 5).map(|dlib| (dlib, dlib)));
        assert_eq!(
            (many.receipts.len(), many.would_remember(at(5)), many.receipt(6).is_some()),
            (MAX_RECEIPTS, false, true)
        );
    }
}
