//! Strings as arrays of bits. Bit 0 is the highest of the first byte, and all beyond the end are 0.

pub mod fields;
#[cfg(test)]
mod tests;

use std::ops::Range;

use bytes::Bytes;

use super::{Error, string};
use crate::protocol::Draft;

/// The bytes or bits from `start` through `end`. A negative index counts from the end.
#[derive(Clone, Copy, Debug, Default)]
pub struct Span {
    pub start: i64,
    pub end: Option<i64>,
    pub is_in_bits: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    And,
    Or,
    Xor,
    Not,
}

impl Span {
    /// Its bits in a string of so many `bytes`.
    fn bits(self, bytes: usize) -> Range<u64> {
        let unit = if self.is_in_bits { 1 } else { 8 };
        let length = bytes as i64 * 8 / unit;
        let place = |index: i64| if index < 0 { (length + index).max(0) } else { index };
        let end = place(self.end.unwrap_or(-1)).min(length - 1) + 1;
        (place(self.start).min(end) * unit) as u64..(end * unit) as u64
    }
}

fn bit(value: &[u8], offset: u64) -> bool {
    value.get((offset / 8) as usize).is_some_and(|byte| byte & 0x80 >> (offset % 8) != 0)
}

/// Parts `bits` into those before a whole byte, the whole bytes, and the bits after them.
fn split(bits: Range<u64>) -> (Range<u64>, Range<usize>, Range<u64>) {
    let (first, end) = (bits.start.div_ceil(8), bits.end / 8);
    if first >= end {
        return (bits, 0..0, 0..0);
    }
    (bits.start..first * 8, first as usize..end as usize, end * 8..bits.end)
}

pub fn get(draft: &Draft, offset: u64) -> Result<bool, Error> {
    Ok(string::get(draft)?.is_some_and(|value| bit(&value, offset)))
}

/// How many bits are 1.
pub fn count(draft: &Draft, span: Span) -> Result<usize, Error> {
    let value = string::get(draft)?.unwrap_or_default();
    if span.start < 0 && span.end.is_some_and(|end| end < span.start) {
        return Ok(0);
    }
    let (before, whole, after) = split(span.bits(value.len()));
    let (words, bytes) = value[whole].as_chunks();
    let in_words = words.iter().map(|&word| u64::from_ne_bytes(word).count_ones());
    let in_whole = in_words.chain(bytes.iter().map(|byte| byte.count_ones()));
    let at_edges = before.chain(after).filter(|&offset| bit(&value, offset)).count();
    Ok(at_edges + in_whole.map(|ones| ones as usize).sum::<usize>())
}

/// The offset of the first bit that is as `wanted`. A span without an end includes the 0 after the string.
pub fn position(draft: &Draft, wanted: bool, span: Span) -> Result<Option<u64>, Error> {
    let Some(value) = string::get(draft)? else { return Ok((!wanted).then_some(0)) };
    let bits = span.bits(value.len());
    let beyond = (!wanted && span.end.is_none() && !bits.is_empty()).then_some(bits.end);
    let (before, whole, after) = split(bits);
    let skipped = if wanted { 0 } else { u8::MAX };
    let byte = value[whole.clone()].iter().position(|&byte| byte != skipped);
    let within = byte.map(|byte| (whole.start + byte) as u64 * 8).map_or(0..0, |at| at..at + 8);
    Ok(before.chain(within).chain(after).find(|&offset| bit(&value, offset) == wanted).or(beyond))
}

/// The result is as long as the longest of the `sources`.
pub fn combine(operator: Operator, sources: &[Bytes]) -> Vec<u8> {
    fn merge(result: &mut [u8], source: &[u8], of: impl Fn(u8, u8) -> u8) {
        result.iter_mut().zip(source).for_each(|(own, &other)| *own = of(*own, other));
    }
    let length = sources.iter().map(Bytes::len).max().unwrap_or(0);
    let mut result = vec![if operator == Operator::And { u8::MAX } else { 0 }; length];
    // An `And` has only zeros from here on.
    let shared = sources.iter().map(Bytes::len).min().unwrap_or(0);
    for source in sources {
        match operator {
            Operator::And => merge(&mut result[..shared], source, |a, b| a & b),
            Operator::Or => merge(&mut result, source, |a, b| a | b),
            Operator::Xor => merge(&mut result, source, |a, b| a ^ b),
            Operator::Not => merge(&mut result, source, |_, b| !b),
        }
    }
    if operator == Operator::And {
        result[shared..].fill(0);
    }
    result
}
