//! The bytes that Redis has sent and that are not applied yet. Redis would drop a replica that left
//! them to wait on its own side for as long as a large snapshot takes to load.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;

use bytes::BytesMut;

/// So much waits in memory, and the rest in temporary files of this size.
const SEGMENT_BYTES: u64 = if cfg!(test) { 1 << 10 } else { 64 << 20 };
const MAX_FILES: usize = 128;
const READ_BYTES: u64 = 1 << 20;

#[derive(Default)]
pub struct Backlog {
    /// It comes before the files.
    memory: BytesMut,
    files: VecDeque<Segment>,
}

struct Segment {
    file: File,
    read: u64,
    written: u64,
}

pub fn temporary_file() -> io::Result<File> {
    tempfile::tempfile().map_err(explained)
}

pub fn explained(error: io::Error) -> io::Error {
    io::Error::other(format!(
        "what Redis sends needs temporary files in {}: {error}; make room, or set TMPDIR",
        std::env::temp_dir().display()
    ))
}

impl Backlog {
    pub fn is_full(&self) -> bool {
        self.files.len() >= MAX_FILES
    }

    pub fn is_empty(&self) -> bool {
        self.memory.is_empty() && self.files.is_empty()
    }

    pub fn push(&mut self, bytes: &[u8]) -> io::Result<()> {
        if self.files.is_empty() && (self.memory.len() as u64) < SEGMENT_BYTES {
            self.memory.extend_from_slice(bytes);
            return Ok(());
        }
        let last = self.files.pop_back_if(|last| last.written < SEGMENT_BYTES);
        let mut last = match last {
            Some(last) => last,
            None => Segment { file: temporary_file()?, read: 0, written: 0 },
        };
        last.file.write_all(bytes).map_err(explained)?;
        last.written += bytes.len() as u64;
        self.files.push_back(last);
        Ok(())
    }

    /// Moves the next bytes, if there are any, to the end of `into`.
    pub fn pop(&mut self, into: &mut BytesMut) -> io::Result<()> {
        if !self.memory.is_empty() {
            into.extend_from_slice(
                &self.memory.split_to(self.memory.len().min(READ_BYTES as usize)),
            );
        } else if let Some(first) = self.files.front_mut() {
            let (start, count) = (into.len(), READ_BYTES.min(first.written - first.read));
            into.resize(start + count as usize, 0);
            first.file.read_exact_at(&mut into[start..], first.read)?;
            first.read += count;
            self.files.pop_front_if(|first| first.read == first.written);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_come_out_in_their_order_through_memory_and_files() {
        let (mut random, mut backlog) = (fastrand::Rng::with_seed(1), Backlog::default());
        let (mut pushed, mut popped, mut most_files) = (Vec::new(), BytesMut::new(), 0);
        for _ in 0..500 {
            let bytes: Vec<_> = (0..random.usize(1..700)).map(|_| random.u8(..)).collect();
            backlog.push(&bytes).unwrap();
            pushed.extend(bytes);
            most_files = most_files.max(backlog.files.len());
            if random.u8(..3) == 0 {
                backlog.pop(&mut popped).unwrap();
            }
        }
        while !backlog.is_empty() {
            backlog.pop(&mut popped).unwrap();
        }
        assert!(popped == pushed && most_files > 2);
    }
}
