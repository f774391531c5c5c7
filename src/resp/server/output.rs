//! Replies that wait to be written. They are kept in pieces, so that a long backlog is never copied
//! and its memory is freed as the client reads.

use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};

use crate::resp::wire::{Protocol, Value};

const PIECE_BYTES: usize = 64 << 10;

#[derive(Default)]
pub struct Output {
    pieces: VecDeque<Bytes>,
    pieces_bytes: usize,
    /// The piece that is being filled.
    last: BytesMut,
    /// How much of the first piece has been written.
    written: usize,
}

impl Output {
    pub fn held_bytes(&self) -> usize {
        self.pieces_bytes + self.last.len()
    }

    pub fn is_empty(&self) -> bool {
        self.held_bytes() == 0
    }

    pub fn push(&mut self, value: &Value, protocol: Protocol) {
        self.last.reserve(value.bytes());
        value.encode(protocol, &mut self.last);
        if self.last.len() >= PIECE_BYTES {
            let full = std::mem::take(&mut self.last);
            let has_slack = full.capacity() > full.len() + full.len() / 4;
            self.pieces_bytes += full.len();
            self.pieces.push_back(if has_slack {
                Bytes::copy_from_slice(&full)
            } else {
                full.freeze()
            });
        }
    }

    /// What is to be written next.
    pub fn unwritten(&self) -> &[u8] {
        &self.pieces.front().map_or(&self.last[..], |piece| piece)[self.written..]
    }

    /// Notes that so many of the [`unwritten`](Self::unwritten) bytes are gone. Once all are, at
    /// most `spare_bytes` stay allocated.
    pub fn advance(&mut self, bytes: usize, spare_bytes: usize) {
        self.written += bytes;
        if self.unwritten().is_empty() {
            self.written = 0;
            match self.pieces.pop_front() {
                Some(piece) => self.pieces_bytes -= piece.len(),
                None if self.last.capacity() > spare_bytes => self.last = BytesMut::new(),
                None => self.last.clear(),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_bytes_come_out_in_order_however_writes_and_replies_alternate() {
        let (mut output, mut random) = (Output::default(), fastrand::Rng::with_seed(1));
        let (mut expected, mut got) = (BytesMut::new(), Vec::new());
        for round in 0.. {
            if round < 300 {
                let length = random.choice([0, 10, 20_000, 200_000]).unwrap();
                let value = Value::Bulk(vec![round as u8; length].into());
                value.encode(Protocol::Resp2, &mut expected);
                output.push(&value, Protocol::Resp2);
            } else if output.is_empty() {
                break;
            }
            let bytes = output.unwritten().len().min(random.usize(1..90_000));
            got.extend_from_slice(&output.unwritten()[..bytes]);
            output.advance(bytes, 100);
        }
        assert!(got == expected);
    }
}
