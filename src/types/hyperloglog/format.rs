//! The string that holds a HyperLogLog, which is the same as in Redis.
//!
//! It begins with `HYLL`, 0 for dense or 1 for sparse, 3 unused bytes, and a cached count in 8 bytes, lowest
//! first, whose highest bit says that it is stale. A dense body has 6 bits for each register, lowest first.
//! A sparse one has runs of equal registers, with lengths and values less one:
//!
//! | Bits | Run |
//! |---|---|
//! | `00llllll` | zeros |
//! | `01llllll llllllll` | more zeros |
//! | `1vvvvvll` | a value |

use bytes::{BufMut, Bytes};

use super::{Error, REGISTERS};

const MAGIC: &[u8] = b"HYLL";
const HEADER_BYTES: usize = 16;
const DENSE_BYTES: usize = HEADER_BYTES + REGISTERS * 6 / 8;
const STALE: u64 = 1 << 63;
/// Redis's default for `hll-sparse-max-bytes`.
const MAX_SPARSE_BYTES: usize = 3000;
const MAX_SPARSE_VALUE: u8 = 32;

/// A string whose header is that of a HyperLogLog.
pub struct Stored {
    pub is_dense: bool,
    cache: u64,
    body: Bytes,
}

impl Stored {
    pub fn parse(value: Bytes) -> Result<Stored, Error> {
        let header = value.first_chunk::<HEADER_BYTES>().filter(|it| it.starts_with(MAGIC));
        let &[_, _, _, _, encoding, _, _, _, cache @ ..] = header.ok_or(Error::NotHyperLogLog)?;
        let is_dense = match encoding {
            0 if value.len() == DENSE_BYTES => true,
            1 => false,
            _ => return Err(Error::NotHyperLogLog),
        };
        Ok(Stored { is_dense, cache: u64::from_le_bytes(cache), body: value.slice(HEADER_BYTES..) })
    }

    pub fn cached_count(&self) -> Option<u64> {
        (self.cache & STALE == 0).then_some(self.cache)
    }

    /// Raises each of `registers` to its own.
    pub fn merge_into(&self, registers: &mut [u8]) -> Result<(), Error> {
        if self.is_dense {
            for (four, &[a, b, c]) in registers.chunks_exact_mut(4).zip(self.body.as_chunks().0) {
                let own = [a, a >> 6 | b << 2, b >> 4 | c << 4, c >> 2];
                four.iter_mut().zip(own).for_each(|(it, own)| *it = (own & 0x3f).max(*it));
            }
            return Ok(());
        }
        let (mut body, mut rest) = (self.body.iter().copied(), registers);
        while let Some(first) = body.next() {
            let (value, length) = match first {
                ..0x40 => (0, first.into()),
                0x40..0x80 => {
                    (0, u16::from_be_bytes([first & 0x3f, body.next().ok_or(Error::Corrupted)?]))
                }
                _ => ((first >> 2 & 0x1f) + 1, (first & 3).into()),
            };
            let run = rest.split_off_mut(..=usize::from(length)).ok_or(Error::Corrupted)?;
            if value > 0 {
                run.iter_mut().for_each(|register| *register = value.max(*register));
            }
        }
        if rest.is_empty() { Ok(()) } else { Err(Error::Corrupted) }
    }
}

fn header(is_dense: bool) -> Vec<u8> {
    [MAGIC, &[u8::from(!is_dense), 0, 0, 0], &STALE.to_le_bytes()].concat()
}

fn sparse(registers: &[u8]) -> Option<Vec<u8>> {
    let mut value = header(false);
    for run in registers.chunk_by(u8::eq) {
        match (run[0], run.len() - 1) {
            (0, length @ ..0x40) => value.put_u8(length as u8),
            (0, length) => value.put_u16(0x4000 | length as u16),
            (own @ ..=MAX_SPARSE_VALUE, _) => value
                .extend(run.chunks(4).map(|part| 0x80 | (own - 1) << 2 | (part.len() - 1) as u8)),
            _ => return None,
        }
    }
    (value.len() <= MAX_SPARSE_BYTES).then_some(value)
}

fn dense(registers: &[u8]) -> Vec<u8> {
    let pack = |&[a, b, c, d]: &[u8; 4]| [a | b << 6, b >> 2 | c << 4, c >> 4 | d << 2];
    let mut value = header(true);
    value.extend(registers.as_chunks().0.iter().flat_map(pack));
    value
}

/// Sparse, unless it `is_dense` already or must become so. The cached count is stale.
pub fn encode(registers: &[u8], is_dense: bool) -> Vec<u8> {
    let sparse = if is_dense { None } else { sparse(registers) };
    sparse.unwrap_or_else(|| dense(registers))
}
