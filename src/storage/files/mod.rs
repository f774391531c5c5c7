//! The little that an engine needs of a file system: one flat directory of files.
//!
//! [`RealFiles`] is the operating system's. [`MemoryFiles`] can lose what was not synced, fill up
//! and hang, so that tests and the simulator run the real engine through such faults.

mod memory;
mod real;

use std::sync::Arc;

pub use memory::MemoryFiles;
pub use real::{RealFiles, allocate, open_file, punch_hole, sync_file};

use super::StorageError;

/// A directory. A name that was added or removed may revert in a power cut, until [`Files::sync`].
pub trait Files: Send + Sync {
    /// Opens a file for reading and writing. One that is missing is damage, unless `create`.
    fn open(&self, name: &str, create: bool) -> Result<Arc<dyn File>, StorageError>;

    /// A file that is missing is no error.
    fn remove(&self, name: &str) -> Result<(), StorageError>;

    fn list(&self) -> Result<Vec<String>, StorageError>;

    fn sync(&self) -> Result<(), StorageError>;

    /// The bytes that are free, which is none without a free inode, and the size of the disk.
    fn space(&self) -> Result<(u64, u64), StorageError>;

    /// Opens an empty file, in place of any of that name.
    fn create(&self, name: &str) -> Result<Arc<dyn File>, StorageError> {
        let file = self.open(name, true)?;
        if file.length()? > 0 {
            file.truncate(0)?;
        }
        Ok(file)
    }
}

/// An open file. Each sector that was written may revert in a power cut, until [`File::sync`].
pub trait File: Send + Sync {
    /// A file that ends too soon is damaged.
    fn read(&self, offset: u64, bytes: usize) -> Result<Vec<u8>, StorageError>;

    fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), StorageError>;

    fn sync(&self) -> Result<(), StorageError>;

    fn length(&self) -> Result<u64, StorageError>;

    fn truncate(&self, length: u64) -> Result<(), StorageError>;

    /// Claims the disk space for the first `bytes`, where the file system can, and keeps the length.
    fn allocate(&self, bytes: u64) -> Result<(), StorageError>;

    /// Frees the disk space of the first `bytes`, where the file system can. They must not be read again.
    fn free_front(&self, bytes: u64) -> Result<(), StorageError>;

    /// The disk space that the file has.
    fn allocated(&self) -> Result<u64, StorageError>;
}
