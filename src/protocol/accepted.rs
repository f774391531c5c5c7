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
        self.into_record(ballot)
    }

    /// A stored accepted value as a slot shows it beside its `record`. A proposer or a steward uses
    /// the result only if that is newer than every record, so an older one need not travel.
    pub fn shown_beside(stored: Record, record: Version) -> Record {
        match AcceptedValue::decode(&stored) {
            Ok(accepted)
                if accepted.result.version <= record && !accepted.result.value.is_empty() =>
            {
                AcceptedValue { result: Record::ABSENT, ..accepted }.into_record(stored.version)
            }
            _ => stored,
        }
    }

    fn into_record(self, ballot: Version) -> Record {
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
    fn a_result_is_shown_only_beside_an_older_record_and_the_receipts_always() {
        let (result, ballot) = (Record::of(5, "result"), Version { time: 9, writer: 7, step: 0 });
        let first = AcceptedValue::decode(&Record::ABSENT).unwrap();
        let stored = AcceptedValue { result: result.clone(), ..first }.propose(ballot, ballot);
        for (time, expected) in [(4, result), (5, Record::ABSENT), (6, Record::ABSENT)] {
            let shown = AcceptedValue::shown_beside(stored.clone(), Record::of(time, "").version);
            let accepted = AcceptedValue::decode(&shown).unwrap();
            assert_eq!((shown.version, accepted.receipt(7)), (ballot, Some(ballot)));
            assert_eq!(accepted.result, expected);
        }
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
