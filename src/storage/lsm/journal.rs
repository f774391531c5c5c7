//! The write-ahead journal: two files, written in turn and then written over.
//!
//! Writing over a file spares each sync an update of its size, and needs no free byte. A frame's
//! checksum is seeded with that of the frame before it, so nothing left from an earlier turn can
//! pass for new.

use std::sync::Arc;

use bytes::{Buf, Bytes};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::storage::files::File;
use crate::storage::{StorageError, Totals};

const HEADER_BYTES: usize = 16;
/// What a frame has beside its entries.
pub const FRAME_BYTES: usize = HEADER_BYTES + Totals::BYTES;

/// A commit: the totals after it, and its entries.
pub type Frame = (Totals, Bytes);

/// One of the two files, and the place where the next frame goes.
pub struct Journal {
    file: Arc<dyn File>,
    bytes: u64,
    chain: u64,
    /// Up to here, a write cannot find the disk full.
    allocated: u64,
}

impl Journal {
    /// Reads the frames that are whole. The next one goes after those.
    pub fn open(file: Arc<dyn File>) -> Result<(Journal, Vec<Frame>), StorageError> {
        // A killed process may have left frames that were never synced.
        file.sync()?;
        let mut rest = Bytes::from(file.read(0, file.length()? as usize)?);
        // The file system counts its own blocks in with the file's, so a little is left out.
        let allocated = (file.allocated()? / 16 * 15).max(rest.len() as u64);
        let (mut journal, mut frames) =
            (Journal { file, bytes: 0, chain: 0, allocated }, Vec::new());
        while let (Ok(body_bytes), Ok(checksum)) = (rest.try_get_u64(), rest.try_get_u64())
            && (Totals::BYTES as u64..=rest.len() as u64).contains(&body_bytes)
        {
            let body = rest.split_to(body_bytes as usize);
            if xxh3_64_with_seed(&body, journal.chain) != checksum {
                break;
            }
            frames.push((Totals::take(&mut &body[..])?, body.slice(Totals::BYTES..)));
            journal.bytes += HEADER_BYTES as u64 + body_bytes;
            journal.chain = checksum;
        }
        Ok((journal, frames))
    }

    /// Claims the disk space for the first `bytes` of the file.
    pub fn allocate(&mut self, bytes: u64) -> Result<(), StorageError> {
        if bytes > self.allocated {
            self.file.allocate(bytes)?;
            self.allocated = bytes;
        }
        Ok(())
    }

    /// Claims the disk space for a next frame of `bytes`.
    pub fn make_room(&mut self, bytes: u64) -> Result<(), StorageError> {
        self.allocate(self.bytes + bytes)
    }

    /// A frame to which entries can be appended.
    pub fn frame(totals: &Totals, capacity: usize) -> Vec<u8> {
        let mut frame = Vec::with_capacity(capacity);
        frame.resize(HEADER_BYTES, 0);
        totals.put(&mut frame);
        frame
    }

    /// Makes `frame` durable, and returns its entries.
    pub fn append(&mut self, mut frame: Vec<u8>) -> Result<Bytes, StorageError> {
        let (header, body) = frame.split_at_mut(HEADER_BYTES);
        let checksum = xxh3_64_with_seed(body, self.chain);
        header.copy_from_slice([body.len() as u64, checksum].map(u64::to_be_bytes).as_flattened());
        self.file.write(self.bytes, &frame)?;
        self.file.sync().map_err(StorageError::uncertain)?;
        (self.bytes, self.chain) = (self.bytes + frame.len() as u64, checksum);
        Ok(Bytes::from(frame).slice(FRAME_BYTES..))
    }

    /// Gives up its frames, which must have been flushed, and goes back to about `usual_bytes`.
    pub fn start_over(&mut self, usual_bytes: u64) -> Result<(), StorageError> {
        (self.bytes, self.chain) = (0, 0);
        if self.allocated > usual_bytes * 3 / 2 {
            let length = self.file.length()?.min(usual_bytes);
            self.file.truncate(length)?;
            self.allocated = length;
        }
        match self.allocate(usual_bytes) {
            Err(StorageError::Full(_)) => Ok(()),
            allocated => allocated,
        }
    }
}
