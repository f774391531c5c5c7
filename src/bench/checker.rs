//! Values that can be checked, and which of them a read may return.
//!
//! A value is the number of its write, and then noise that follows from that number and its key.
//! Numbers are ticks of one counter, which starts from the time so that an earlier run's are lower.

use std::collections::HashMap;
use std::time::UNIX_EPOCH;

use bytes::Bytes;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

pub const MIN_VALUE_BYTES: i64 = 16;
const NUMBER_BYTES: usize = 8;
const NOT_ENDED: u64 = u64::MAX;

pub struct Checker {
    value_bytes: usize,
    /// The number of the values that this run has filled in, or 0 if it takes what it finds.
    first: u64,
    tick: u64,
    /// For each key that has been written, the writes that no later one has certainly replaced:
    /// when each began, in order, and when it was acknowledged.
    standing: HashMap<u64, Standing>,
}

struct Standing {
    writes: Vec<(u64, u64)>,
    /// The earliest that failed, and so may take effect at any time.
    doubtful: u64,
}

fn value(key: u64, number: u64, bytes: usize) -> Vec<u8> {
    let mut value = vec![0; bytes];
    value[..NUMBER_BYTES].copy_from_slice(&number.to_le_bytes());
    SmallRng::seed_from_u64(number ^ key.rotate_left(32)).fill_bytes(&mut value[NUMBER_BYTES..]);
    value
}

impl Checker {
    pub fn new(value_bytes: u32, fills: bool) -> Checker {
        let tick = UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64;
        Checker {
            value_bytes: value_bytes as usize,
            first: if fills { tick } else { 0 },
            tick,
            standing: HashMap::new(),
        }
    }

    pub fn first_value(&self, key: u64) -> Bytes {
        value(key, self.first, self.value_bytes).into()
    }

    pub fn begin_write(&mut self, key: u64) -> (u64, Bytes) {
        self.tick += 1;
        let filled = || Standing { writes: vec![(self.first, self.first)], doubtful: NOT_ENDED };
        self.standing.entry(key).or_insert_with(filled).writes.push((self.tick, NOT_ENDED));
        (self.tick, value(key, self.tick, self.value_bytes).into())
    }

    pub fn end_write(&mut self, key: u64, number: u64, is_acknowledged: bool) {
        self.tick += 1;
        let Some(Standing { writes, doubtful }) = self.standing.get_mut(&key) else { return };
        if is_acknowledged {
            writes.retain(|&(_, ended)| ended > number);
            writes
                .iter_mut()
                .filter(|write| write.0 == number)
                .for_each(|write| write.1 = self.tick);
        } else {
            writes.retain(|&(began, _)| began != number);
            *doubtful = number.min(*doubtful);
        }
    }

    /// For a read that begins now.
    pub fn oldest_allowed(&self, key: u64) -> u64 {
        let oldest = |standing: &Standing| Some(standing.writes.first()?.0.min(standing.doubtful));
        self.standing.get(&key).and_then(oldest).unwrap_or(self.first)
    }

    pub fn check(
        &self,
        key: u64,
        found: Option<&[u8]>,
        oldest_allowed: u64,
    ) -> Result<(), &'static str> {
        let found = found.ok_or("is missing")?;
        match found.first_chunk().map(|&number| u64::from_le_bytes(number)) {
            Some(number) if found != value(key, number, self.value_bytes) => {
                Err("has a value that was not written")
            }
            Some(number) if number < oldest_allowed => Err("has a value that had been overwritten"),
            Some(_) => Ok(()),
            None => Err("has a value that was not written"),
        }
    }
}
