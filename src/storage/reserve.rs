//! Disk space and inodes that a brick holds back for the day when there are no others.
//!
//! Freeing space takes space: live records must be copied before their file can go. So the first
//! write that finds the disk full gets the reserve, and the brick takes no new data until it has
//! the reserve back. Taking it back is also the only test of a quota, which `statvfs` does not show.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use super::StorageError;
use super::files::Files;

/// Each piece is a file, and so holds an inode.
const PIECES: u64 = 8;
/// Writes resume once this many more pieces would fit, so that they do not stop again at once.
const SPARE_PIECES: u64 = 4;

pub struct Reserve {
    files: Arc<dyn Files>,
    piece_bytes: u64,
    whole: AtomicBool,
    /// Keeps the reserve from being taken back between its release and its use.
    changing: Mutex<()>,
}

fn name(piece: u64) -> String {
    format!("reserve-{piece}")
}

impl Reserve {
    /// Finds what is left of a reserve of about `bytes`, and writes nothing.
    pub fn open(files: Arc<dyn Files>, bytes: u64) -> Reserve {
        let piece_bytes = bytes / PIECES;
        let reserve = Reserve { files, piece_bytes, whole: false.into(), changing: Mutex::new(()) };
        reserve.whole.store((0..PIECES).all(|piece| reserve.has(piece)), Ordering::SeqCst);
        reserve
    }

    fn has(&self, piece: u64) -> bool {
        let allocated = self.files.open(&name(piece), false).and_then(|file| file.allocated());
        allocated.is_ok_and(|bytes| bytes >= self.piece_bytes)
    }

    pub fn bytes(&self) -> u64 {
        self.piece_bytes * PIECES
    }

    pub fn is_whole(&self) -> bool {
        self.whole.load(Ordering::SeqCst)
    }

    /// Runs `write`. If that finds the disk full, gives up the reserve and runs it again.
    pub fn spend_on<T>(
        &self,
        mut write: impl FnMut() -> Result<T, StorageError>,
    ) -> Result<T, StorageError> {
        match write() {
            Err(StorageError::Full(why)) => {
                let _changing = self.changing.lock();
                if self.whole.swap(false, Ordering::SeqCst) {
                    tracing::warn!("the disk is full, so the brick uses its reserve: {why}");
                }
                Reserve::delete(&*self.files)?;
                write()
            }
            outcome => outcome,
        }
    }

    /// Gives up the reserve in `files` until [`Reserve::restore`].
    pub fn delete(files: &dyn Files) -> Result<(), StorageError> {
        (0..PIECES + SPARE_PIECES).try_for_each(|piece| files.remove(&name(piece)))
    }

    /// Takes back as much of the reserve as there is room for.
    pub fn restore(&self) -> Result<(), StorageError> {
        let Some(_changing) = self.changing.try_lock().filter(|_| !self.is_whole()) else {
            return Ok(());
        };
        let mut missing = (0..PIECES + SPARE_PIECES).filter(|&piece| !self.has(piece));
        let taken = missing
            .try_for_each(|piece| self.files.open(&name(piece), true)?.allocate(self.piece_bytes));
        (PIECES..PIECES + SPARE_PIECES).try_for_each(|piece| self.files.remove(&name(piece)))?;
        self.whole.store(taken.is_ok(), Ordering::SeqCst);
        match taken {
            Err(StorageError::Full(_)) => Ok(()),
            taken => taken,
        }
    }
}
