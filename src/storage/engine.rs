//! What [`DiskStorage`](super::DiskStorage) needs of an engine.

use std::sync::Arc;

use super::{Change, Priority, Records, StorageError, Totals};
use crate::protocol::{Head, Key};

/// Keeps records in files. [`Storage`](super::Storage) has the contract.
pub trait Engine: Records {
    fn head(&self, key: &Key) -> Result<Head, StorageError>;

    /// `None` if it writes over old records, so that [its caller](super::undo) must keep them.
    fn pin(&self) -> Option<Arc<dyn Records>> {
        None
    }

    /// Claims the disk space for the next commit, which is to have the changes that are staged and
    /// further ones of this `priority`. After `Full`, those that are staged still have theirs.
    fn make_room(&self, changes: [&[Change]; 2], priority: Priority) -> Result<(), StorageError>;

    /// Makes all of `changes` durable and then visible. Never called twice at once, or after a failure.
    fn commit(&self, changes: &[Change], totals: &Totals) -> Result<(), StorageError>;

    /// The room for new records, with what the engine can free by itself.
    fn room(&self) -> Result<u64, StorageError>;

    fn tidy(&self) -> Result<(), StorageError>;

    /// Changes a stored value behind its checksum's back.
    #[cfg(test)]
    fn corrupt(&self, key: &Key);
}

pub fn lost_writes(found: u64, least: u64) -> StorageError {
    StorageError::Damaged(format!("synced writes are lost: {found} commits are whole, of {least}"))
}
