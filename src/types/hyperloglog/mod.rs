//! HyperLogLog: a string that estimates how many different elements it has been given.
//!
//! The hash, the estimator and the [`format`](mod@format) are those of Redis, so counts are equal to its
//! own, and values can move between the two.

mod format;
#[cfg(test)]
mod tests;

use bytes::Bytes;

use self::format::Stored;
use super::{check_size, string};
use crate::protocol::{Draft, Kind};

/// So many bits of an element's hash choose its register.
const INDEX_BITS: u32 = 14;
const REGISTERS: usize = 1 << INDEX_BITS;
/// A register has the most trailing zeros that it has seen in the other bits, plus one.
const OTHER_BITS: usize = 64 - INDEX_BITS as usize;
const HASH_SEED: u64 = 0xadc8_3b19;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("Key is not a valid HyperLogLog string value.")]
    NotHyperLogLog,
    #[error("Corrupted HLL object detected")]
    Corrupted,
    #[error(transparent)]
    Value(#[from] super::Error),
}

/// The union of any number of keys.
pub struct Sketch {
    registers: Vec<u8>,
    is_dense: bool,
}

fn stored(draft: &Draft) -> Result<Option<Stored>, Error> {
    string::get(draft)?.map(Stored::parse).transpose()
}

impl Sketch {
    pub fn empty() -> Sketch {
        Sketch { registers: vec![0; REGISTERS], is_dense: false }
    }

    fn of(draft: &Draft) -> Result<Sketch, Error> {
        let mut sketch = Sketch::empty();
        sketch.merge(draft).map(|()| sketch)
    }

    pub fn merge(&mut self, draft: &Draft) -> Result<(), Error> {
        let Some(stored) = stored(draft)? else { return Ok(()) };
        self.is_dense |= stored.is_dense;
        stored.merge_into(&mut self.registers)
    }

    /// Says whether a register has changed.
    fn add(&mut self, element: &[u8]) -> bool {
        let hash = murmur_64a(element);
        let rank = (hash >> INDEX_BITS | 1 << OTHER_BITS).trailing_zeros() as u8 + 1;
        let register = &mut self.registers[hash as usize % REGISTERS];
        std::mem::replace(register, rank.max(*register)) < rank
    }

    /// By the improved estimator of Otmar Ertl, which needs no table of corrections.
    pub fn count(&self) -> u64 {
        let (mut histogram, all) = ([0u32; 64], REGISTERS as f64);
        self.registers.iter().for_each(|&register| histogram[usize::from(register)] += 1);
        let histogram = histogram.map(f64::from);
        let full = all * tau((all - histogram[OTHER_BITS + 1]) / all);
        let sum = histogram[1..=OTHER_BITS].iter().rfold(full, |sum, count| (sum + count) * 0.5);
        let alpha = 0.5 / std::f64::consts::LN_2;
        (alpha * all * all / (sum + all * sigma(histogram[0] / all))).round() as u64
    }

    /// Replaces the value of a key, and keeps its expiry.
    pub fn store(&self, draft: &mut Draft) -> Result<(), Error> {
        let value = format::encode(&self.registers, self.is_dense);
        check_size(draft, value.len())?;
        draft.set_value(Kind::String, value.into());
        Ok(())
    }
}

/// Says whether the key has changed, as an absent one does even without `elements`.
pub fn add(draft: &mut Draft, elements: &[Bytes]) -> Result<bool, Error> {
    let (mut sketch, mut is_changed) = (Sketch::of(draft)?, draft.entry().is_none());
    elements.iter().for_each(|element| is_changed |= sketch.add(element));
    if is_changed {
        sketch.store(draft)?;
    }
    Ok(is_changed)
}

/// Uses a count that Redis has cached in the value, but never writes one.
pub fn count(draft: &Draft) -> Result<u64, Error> {
    match stored(draft)?.and_then(|stored| stored.cached_count()) {
        Some(count) => Ok(count),
        None => Ok(Sketch::of(draft)?.count()),
    }
}

/// Austin Appleby's MurmurHash64A.
fn murmur_64a(bytes: &[u8]) -> u64 {
    let multiply = |number: u64| number.wrapping_mul(0xc6a4_a793_5bd1_e995);
    let fold = |number: u64| number ^ number >> 47;
    let (words, tail) = bytes.as_chunks();
    let mut hash = HASH_SEED ^ multiply(bytes.len() as u64);
    for &word in words {
        hash = multiply(hash ^ multiply(fold(multiply(u64::from_le_bytes(word)))));
    }
    if !tail.is_empty() {
        hash = multiply(hash ^ tail.iter().rfold(0, |high, &low| high << 8 | u64::from(low)));
    }
    fold(multiply(fold(hash)))
}

/// Adds `terms` to `sum` until one no longer changes it.
fn series(mut sum: f64, mut terms: impl FnMut() -> f64) -> f64 {
    loop {
        let next = sum + terms();
        if std::mem::replace(&mut sum, next) == next {
            return sum;
        }
    }
}

/// Corrects for the `share` of registers that are 0.
fn sigma(share: f64) -> f64 {
    if share == 1.0 {
        return f64::INFINITY;
    }
    let (mut power, mut weight) = (share, 0.5);
    series(share, || {
        (power, weight) = (power * power, weight * 2.0);
        power * weight
    })
}

/// Corrects for the registers that are full, given the `share` of the others.
fn tau(share: f64) -> f64 {
    if share == 0.0 || share == 1.0 {
        return 0.0;
    }
    let (mut root, mut weight) = (share, 1.0);
    let sum = series(1.0 - share, || {
        (root, weight) = (root.sqrt(), weight * 0.5);
        -(1.0 - root) * (1.0 - root) * weight
    });
    sum / 3.0
}
