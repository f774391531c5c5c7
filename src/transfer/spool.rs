//! Sorts any number of items in bounded memory: in runs that go to a temporary file, and are then merged.
//!
//! Items with empty keys keep their order. Of others that have the same key, the first counts.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use bytes::{Buf, BufMut, Bytes};

use crate::types::tree::Item;

const RUN_BYTES: usize = if cfg!(test) { 64 << 10 } else { 16 << 20 };
/// An item is the lengths of its key and value, 4 bytes each, and then both.
const LENGTHS_BYTES: usize = 8;

#[derive(Default)]
pub struct Spool {
    buffer: Vec<u8>,
    starts: Vec<u32>,
    done: Sorted,
    failure: Option<io::Error>,
}

#[derive(Debug, Default)]
pub struct Sorted {
    /// It has no name, so nothing stays of it.
    file: Option<File>,
    runs: Vec<Range<u64>>,
    last_run: Vec<u8>,
    /// Of all keys and values that were pushed.
    pub bytes: usize,
}

fn explained(error: io::Error) -> io::Error {
    io::Error::other(format!(
        "a large collection needs a temporary file in {}: {error}; make room, or set TMPDIR",
        std::env::temp_dir().display()
    ))
}

impl Spool {
    /// A failure shows in [`finish`](Self::finish).
    pub fn push(&mut self, key: &[u8], value: &[u8]) {
        if self.failure.is_some() {
            return;
        } else if self.buffer.len() >= RUN_BYTES {
            self.failure = self.spill().err();
        }
        self.starts.push(self.buffer.len() as u32);
        [key, value].iter().for_each(|part| self.buffer.put_u32(part.len() as u32));
        [key, value].iter().for_each(|part| self.buffer.put_slice(part));
        self.done.bytes += key.len() + value.len();
    }

    pub fn finish(mut self) -> io::Result<Sorted> {
        let last_run = self.take_run();
        self.failure.map_or(Ok(Sorted { last_run, ..self.done }), |error| Err(explained(error)))
    }

    fn take_run(&mut self) -> Vec<u8> {
        let (buffer, mut starts) =
            (std::mem::take(&mut self.buffer), std::mem::take(&mut self.starts));
        let key_and_item = |start: u32| {
            let item = &buffer[start as usize..];
            let [key, value] = lengths(item);
            (&item[LENGTHS_BYTES..][..key], &item[..LENGTHS_BYTES + key + value])
        };
        starts.sort_by_key(|&start| key_and_item(start).0);
        let mut run = Vec::with_capacity(buffer.len());
        starts.into_iter().for_each(|start| run.put_slice(key_and_item(start).1));
        run
    }

    fn spill(&mut self) -> io::Result<()> {
        let run = self.take_run();
        let file = self.done.file.take().map_or_else(tempfile::tempfile, Ok)?;
        self.done.file.insert(file).write_all(&run)?;
        let start = self.done.runs.last().map_or(0, |last| last.end);
        self.done.runs.push(start..start + run.len() as u64);
        Ok(())
    }
}

fn lengths(item: &[u8]) -> [usize; 2] {
    [0, 4].map(|at| (&item[at..]).get_u32() as usize)
}

impl Sorted {
    pub fn is_empty(&self) -> bool {
        self.last_run.is_empty()
    }

    /// Its size in memory and on disk.
    pub fn held_bytes(&self) -> usize {
        self.last_run.len() + self.runs.last().map_or(0, |last| last.end as usize)
    }

    pub fn items(&self) -> impl Iterator<Item = io::Result<Item>> {
        let mut merge = Merge::default();
        if let Some(file) = &self.file {
            for run in &self.runs {
                merge.runs.push(Box::new(BufReader::new(Section(file, run.clone()))));
            }
        }
        merge.runs.push(Box::new(&self.last_run[..]));
        merge.unread = (0..merge.runs.len()).collect();
        std::iter::from_fn(move || merge.next().map_err(explained).transpose())
    }
}

struct Section<'a>(&'a File, Range<u64>);

impl Read for Section<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let most = (self.1.end - self.1.start).min(buffer.len() as u64) as usize;
        let count = self.0.read_at(&mut buffer[..most], self.1.start)?;
        self.1.start += count as u64;
        Ok(count)
    }
}

#[derive(Default)]
struct Merge<'a> {
    runs: Vec<Box<dyn Read + 'a>>,
    /// The next key of each run, with the run and the length of the value; and the runs that lack one.
    heads: BinaryHeap<Reverse<(Bytes, usize, usize)>>,
    unread: Vec<usize>,
    last_key: Bytes,
}

impl Merge<'_> {
    fn next(&mut self) -> io::Result<Option<Item>> {
        loop {
            while let Some(run) = self.unread.pop() {
                let mut both = [0; LENGTHS_BYTES];
                if self.runs[run].read(&mut both[..1])? > 0 {
                    self.runs[run].read_exact(&mut both[1..])?;
                    let [key_bytes, value_bytes] = lengths(&both);
                    let key = self.read(run, key_bytes)?;
                    self.heads.push(Reverse((key, run, value_bytes)));
                }
            }
            let Some(Reverse((key, run, value_bytes))) = self.heads.pop() else { return Ok(None) };
            let value = self.read(run, value_bytes)?;
            self.unread.push(run);
            if key.is_empty() || key != self.last_key {
                self.last_key = key.clone();
                return Ok(Some((key, value)));
            }
        }
    }

    fn read(&mut self, run: usize, length: usize) -> io::Result<Bytes> {
        let mut bytes = vec![0; length];
        self.runs[run].read_exact(&mut bytes).map(|()| bytes.into())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn many_runs_are_merged_and_the_first_of_a_key_counts() {
        let (mut random, mut spool) = (fastrand::Rng::with_seed(1), Spool::default());
        let (mut unkeyed, mut keyed) = (Vec::new(), BTreeMap::new());
        for number in 0..30_000 {
            let key = Bytes::from(random.u16(..9000).to_string().repeat(number % 2));
            let value = Bytes::from(number.to_string());
            spool.push(&key, &value);
            if key.is_empty() {
                unkeyed.push((key, value))
            } else {
                _ = keyed.entry(key).or_insert(value)
            }
        }
        let sorted = spool.finish().unwrap();
        assert!(sorted.runs.len() > 3);
        assert!(sorted.items().map(Result::unwrap).eq(unkeyed.into_iter().chain(keyed)));
    }
}
