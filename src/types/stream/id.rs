//! The ids of a stream's entries.

use std::fmt;

use crate::types::number::parse_integer;

const MAX_TEXT_BYTES: usize = 127;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Id {
    pub ms: u64,
    pub sequence: u64,
}

impl Id {
    /// No entry has it.
    pub const ZERO: Id = Id { ms: 0, sequence: 0 };
    pub const MAX: Id = Id { ms: u64::MAX, sequence: u64::MAX };

    /// Reads `ms-sequence`, or `ms` alone, which then has the `default` sequence.
    pub fn parse(text: &[u8], default: u64) -> Option<Id> {
        let text = str::from_utf8(text).ok().filter(|text| text.len() <= MAX_TEXT_BYTES)?;
        Some(match text.split_once('-') {
            Some((ms, sequence)) => Id { ms: parse_part(ms)?, sequence: parse_part(sequence)? },
            None => Id { ms: parse_part(text)?, sequence: default },
        })
    }

    pub fn next(self) -> Option<Id> {
        self.number().checked_add(1).map(Id::of_number)
    }

    pub fn previous(self) -> Option<Id> {
        self.number().checked_sub(1).map(Id::of_number)
    }

    fn number(self) -> u128 {
        u128::from(self.ms) << 64 | u128::from(self.sequence)
    }

    fn of_number(number: u128) -> Id {
        Id { ms: (number >> 64) as u64, sequence: number as u64 }
    }
}

/// What is not an integer to Redis, it reads as C's `strtoull` does.
fn parse_part(text: &str) -> Option<u64> {
    if let Some(number) = parse_integer(text.as_bytes()) {
        return number.try_into().ok();
    }
    let text = text.trim_ascii_start();
    match text.strip_prefix('-').filter(|digits| !digits.starts_with('+')) {
        Some(digits) => digits.parse().ok().map(u64::wrapping_neg),
        None => text.parse().ok(),
    }
}

impl fmt::Display for Id {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}-{}", self.ms, self.sequence)
    }
}
