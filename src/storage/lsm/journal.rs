//! The write-ahead journal: two files, written in turn and then written over.
//!
//! Writing over a file spares each sync an update of its size. A frame's checksum is seeded with
//! that of the frame before it, so nothing left from an earlier turn can pass for new.

use std::fs::File;
use std::io::{BufReader, Read, Seek};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::storage::disk::{open_file, sync_file};
use crate::storage::{StorageError, Totals};

const HEADER_BYTES: usize = 16;
const READ_BYTES: usize = 256 << 10;

/// One of the two files, and the place where the next frame goes.
pub struct Journal {
    file: File,
    path: PathBuf,
    pub bytes: u64,
    chain: u64,
}

impl Journal {
    pub fn open(dir: &Path, number: usize, fresh: bool) -> Result<Journal, StorageError> {
        let path = dir.join(format!("journal-{number}"));
        Ok(Journal { file: open_file(&path, fresh)?, path, bytes: 0, chain: 0 })
    }

    /// Claims room on the disk, so that deletes can still be written once that is full.
    pub fn reserve(&self, _bytes: u64) {
        #[cfg(target_os = "linux")]
        let _ = rustix::fs::fallocate(&self.file, rustix::fs::FallocateFlags::KEEP_SIZE, 0, _bytes);
    }

    /// The number of its first commit, if that is whole.
    pub fn first_commit(&mut self) -> Result<Option<u64>, StorageError> {
        let mut first = None;
        self.read(|totals, _| {
            first = Some(totals.commits);
            Ok(false)
        })?;
        Ok(first)
    }

    /// Shows each whole frame's totals and entries to `visit` while it returns `true`. The next
    /// frame then goes after the last of those.
    pub fn read(
        &mut self,
        mut visit: impl FnMut(Totals, &[u8]) -> Result<bool, StorageError>,
    ) -> Result<(), StorageError> {
        let cannot_read = || StorageError::io("read", &self.path);
        (self.bytes, self.chain) = (0, 0);
        let length = self.file.metadata().map_err(cannot_read())?.len();
        self.file.rewind().map_err(cannot_read())?;
        let (mut reader, mut body) = (BufReader::with_capacity(READ_BYTES, &self.file), Vec::new());
        while let Some(left) = length.checked_sub(self.bytes + HEADER_BYTES as u64) {
            let mut header = [[0; 8]; 2];
            reader.read_exact(header.as_flattened_mut()).map_err(cannot_read())?;
            let [body_bytes, checksum] = header.map(u64::from_be_bytes);
            if body_bytes > left {
                break;
            }
            body.resize(body_bytes as usize, 0);
            reader.read_exact(&mut body).map_err(cannot_read())?;
            let mut entries = &body[..];
            if xxh3_64_with_seed(&body, self.chain) != checksum
                || !visit(Totals::take(&mut entries)?, entries)?
            {
                break;
            }
            (self.bytes, self.chain) = (self.bytes + HEADER_BYTES as u64 + body_bytes, checksum);
        }
        Ok(())
    }

    /// A frame to which entries can be appended.
    pub fn frame(totals: &Totals, entry_bytes: usize) -> Vec<u8> {
        let mut frame = Vec::with_capacity(HEADER_BYTES + Totals::BYTES + entry_bytes);
        frame.resize(HEADER_BYTES, 0);
        totals.put(&mut frame);
        frame
    }

    /// Makes `frame` durable, and returns its entries.
    pub fn append<'a>(&mut self, frame: &'a mut [u8]) -> Result<&'a [u8], StorageError> {
        let (header, body) = frame.split_at_mut(HEADER_BYTES);
        self.chain = xxh3_64_with_seed(body, self.chain);
        header
            .copy_from_slice([body.len() as u64, self.chain].map(u64::to_be_bytes).as_flattened());
        self.file.write_all_at(frame, self.bytes).map_err(StorageError::io("write", &self.path))?;
        self.bytes += frame.len() as u64;
        self.sync()?;
        Ok(&frame[HEADER_BYTES + Totals::BYTES..])
    }

    pub fn sync(&self) -> Result<(), StorageError> {
        sync_file(&self.file, &self.path)
    }

    /// Gives up its frames, and whatever it has grown beyond `keep_bytes`.
    pub fn start_over(&mut self, keep_bytes: u64) -> Result<(), StorageError> {
        (self.bytes, self.chain) = (0, 0);
        if self.file.metadata().is_ok_and(|file| file.len() > keep_bytes) {
            self.file.set_len(keep_bytes).map_err(StorageError::io("shorten", &self.path))?;
        }
        Ok(())
    }
}
