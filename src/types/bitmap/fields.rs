//! Integers of any width at any bit of a string.

use super::bit;
use crate::protocol::{Draft, Kind};
use crate::types::{Error, check_size, string};

#[derive(Clone, Copy, Debug)]
pub struct Field {
    pub offset: u64,
    /// From 1 to 64 bits, or to 63 without a sign.
    pub width: u8,
    pub is_signed: bool,
}

/// What becomes of a number that does not fit its field.
#[derive(Clone, Copy, Debug)]
pub enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy, Debug)]
pub enum Action {
    Get,
    /// Yields the old number.
    Set(i64, Overflow),
    /// Yields the new number.
    Add(i64, Overflow),
}

impl Action {
    pub fn writes(self) -> bool {
        !matches!(self, Action::Get)
    }
}

impl Field {
    fn end(self) -> u64 {
        self.offset + u64::from(self.width)
    }

    fn lowest(self) -> i128 {
        if self.is_signed { -(1 << (self.width - 1)) } else { 0 }
    }

    fn wrap(self, number: i128) -> i64 {
        (((number - self.lowest()) & ((1 << self.width) - 1)) + self.lowest()) as i64
    }

    fn fit(self, number: i128, overflow: Overflow) -> Option<i64> {
        let nearest = number.clamp(self.lowest(), self.lowest() + (1 << self.width) - 1);
        match overflow {
            Overflow::Wrap => Some(self.wrap(number)),
            Overflow::Saturate => Some(nearest as i64),
            Overflow::Fail => (nearest == number).then_some(nearest as i64),
        }
    }

    fn read(self, value: &[u8]) -> i64 {
        let bits = (self.offset..self.end()).map(|offset| i128::from(bit(value, offset)));
        self.wrap(bits.fold(0, |high, low| high << 1 | low))
    }

    fn write(self, value: &mut [u8], number: i64) {
        for (place, offset) in (self.offset..self.end()).rev().enumerate() {
            let (byte, mask) = (&mut value[(offset / 8) as usize], 0x80 >> (offset % 8));
            *byte = if number >> place & 1 == 1 { *byte | mask } else { *byte & !mask };
        }
    }

    fn apply(self, action: Action, value: &mut [u8]) -> Option<i64> {
        let old = self.read(value);
        let new = match action {
            Action::Get => return Some(old),
            Action::Set(new, overflow) if self.is_signed => self.fit(new.into(), overflow),
            // Redis takes a negative number for a very large one here.
            Action::Set(new, overflow) => self.fit((new as u64).into(), overflow),
            Action::Add(step, overflow) => self.fit(i128::from(old) + i128::from(step), overflow),
        }?;
        self.write(value, new);
        Some(if matches!(action, Action::Set(..)) { old } else { new })
    }
}

/// What each step yields, or `None` where it fails. The string first grows to hold every field that is
/// to be written.
pub fn apply(draft: &mut Draft, steps: &[(Field, Action)]) -> Result<Vec<Option<i64>>, Error> {
    let old = string::get(draft)?.unwrap_or_default();
    let written = steps.iter().filter(|(_, action)| action.writes());
    let Some(end) = written.map(|(field, _)| field.end()).max() else {
        return Ok(steps.iter().map(|(field, _)| Some(field.read(&old))).collect());
    };
    let length = old.len().max(end.div_ceil(8) as usize);
    check_size(draft, length)?;
    let mut new = old.to_vec();
    new.resize(length, 0);
    let (mut results, mut is_changed) = (Vec::with_capacity(steps.len()), length > old.len());
    for &(field, action) in steps {
        let before = field.read(&new);
        results.push(field.apply(action, &mut new));
        is_changed |= field.read(&new) != before;
    }
    if is_changed {
        draft.set_value(Kind::String, new.into());
    }
    Ok(results)
}

/// Returns the bit as it was.
pub fn set_bit(draft: &mut Draft, offset: u64, is_set: bool) -> Result<bool, Error> {
    let field = Field { offset, width: 1, is_signed: false };
    Ok(apply(draft, &[(field, Action::Set(is_set.into(), Overflow::Wrap))])? == [Some(1)])
}
