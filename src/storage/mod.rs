//! The [`Storage`] trait, its engines, and a brick's data directory.
//!
//! What we assume of a disk: bytes that `fdatasync` has confirmed survive a power cut, a rename and
//! the write of one sector are atomic, and any byte may still rot, which checksums turn into an error.

mod census;
mod codec;
mod commit_count;
#[cfg(test)]
mod contract;
pub mod directory;
mod disk;
mod engine;
mod files;
mod fixed;
mod format1;
mod guard;
mod lsm;
mod manifest;
#[cfg(test)]
mod measurements;
pub mod memory;
mod reserve;
mod salvage;
mod simulated_engine;
mod totals;
mod undo;

use std::io;
use std::ops::{ControlFlow, RangeInclusive};
use std::path::Path;
use std::sync::Arc;

use futures_util::future::BoxFuture;

pub use disk::{DiskSettings, DiskStorage};
pub use guard::is_guarded;
#[cfg(any(test, fuzzing))]
pub use lsm::fuzz::parse_stored;
pub use manifest::{Manifest, Scheme};
pub use totals::Totals;

use crate::protocol::{Head, Key, LiveKeys, Position, Record, Version};

/// The version of everything in a data directory.
pub const FORMAT_VERSION: u32 = 2;

/// The part of a data directory that belongs to its engine.
const ENGINE_DIR: &str = "data";

/// Why storage could not do something.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StorageError {
    /// The directory cannot be used until a person acts. Nothing in it was changed.
    #[error("{0}")]
    Unusable(String),
    /// Stored bytes are wrong or missing.
    #[error("damaged data: {0}")]
    Damaged(String),
    /// Bytes, inodes or a quota have run out. Nothing was changed, and a later try may succeed.
    #[error("the disk is full: {0}")]
    Full(String),
    #[error("disk error: {0}")]
    Io(String),
}

impl StorageError {
    fn io(action: &str, path: &Path) -> impl FnOnce(io::Error) -> StorageError {
        move |error| {
            let message = format!("cannot {action} {}: {error}", path.display());
            match error.kind() {
                io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
                    StorageError::Full(message)
                }
                _ => StorageError::Io(message),
            }
        }
    }

    /// For `what` this build does not know, although its checksum holds. That is no damage.
    fn newer(what: impl std::fmt::Display) -> StorageError {
        StorageError::Unusable(format!(
            "the data directory has {what}, which this build does not know; \
             run the newer release that wrote it"
        ))
    }

    /// For a step that may have had an effect, which `Full` would deny.
    fn uncertain(self) -> StorageError {
        match self {
            StorageError::Full(message) => StorageError::Io(message),
            other => other,
        }
    }
}

/// A record to store, whatever the key holds. Storing [`Record::ABSENT`] removes the key.
#[derive(Clone, Debug)]
pub struct Change {
    pub key: Key,
    pub record: Record,
    /// What the key holds now, to keep the totals without a second lookup.
    pub replaces: Head,
}

impl Change {
    fn removes(&self) -> bool {
        self.record.version == Version::ZERO
    }
}

/// What changes are for. As a disk fills, they are refused in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Priority {
    NewData,
    /// A copy of what another brick has stored, without which the key cannot be read.
    Repair,
    /// Deletes, and the promises and accepted values that a delete may need.
    Deletion,
    /// Removals. They come last, since a delete of a small value takes room until it is purged.
    Purge,
}

/// Is shown the heads of a scan.
pub type Visitor<'a> = &'a mut dyn FnMut(Key, Head) -> ControlFlow<()>;

/// What a worker is about to do with the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    /// Pass on what it has read.
    Answer(crate::protocol::QueueKind),
    Sync,
}

/// Records that can be read: those of a [`Storage`], or what it had when it was [pinned](Storage::pin).
pub trait Records: Send + Sync {
    /// The record, or [`Record::ABSENT`].
    fn get(&self, key: &Key) -> Result<Record, StorageError>;

    /// Visits the heads in `range` in key order, until told to stop.
    fn scan(&self, range: RangeInclusive<Position>, visit: Visitor<'_>)
    -> Result<(), StorageError>;
}

/// Where a brick keeps its records. Calls may block, and may come from many threads.
///
/// The contract, which one test checks for every engine:
/// - Reads show only what has been synced, also after a crash.
/// - Once `get` or `head` has shown a record, neither shows an earlier one of that key.
/// - After a failed sync every later one fails too, until the engine is opened again.
/// - A damaged record is an error, never an absent key.
pub trait Storage: Records {
    /// The head of what `get` returns, at a cost that does not depend on the value.
    fn head(&self, key: &Key) -> Result<Head, StorageError>;

    /// The records as they are now, whatever is synced later. Call it between syncs. It does not
    /// block, and keeps the space of what is overwritten for as long as the result lives.
    fn pin(&self) -> Result<Arc<dyn Records>, StorageError>;

    /// Queues changes for the next sync. A key is staged at most once between syncs.
    ///
    /// If there is no room for changes of this `priority`, none is queued and the error is `Full`.
    fn stage(&self, changes: Vec<Change>, priority: Priority) -> Result<(), StorageError>;

    /// Makes all staged changes durable, and then visible. Never fails with `Full`.
    fn sync(&self) -> Result<(), StorageError>;

    /// Does not block.
    fn totals(&self) -> Totals;

    /// The keys of each table that have not expired by `unix_ms`, to within a second; `None` if
    /// only a scan can tell. Does not block.
    fn live_keys(&self, _unix_ms: u64) -> Option<LiveKeys> {
        None
    }

    /// The room for new records, with what the storage can free by itself, and the size of the disk, in bytes.
    fn space(&self) -> Result<(u64, u64), StorageError>;

    /// Starts freeing the space of what was deleted, if that is worth it. Call it every second or
    /// so. An error is one that the engine's own threads have met.
    fn tidy(&self) -> Result<(), StorageError> {
        Ok(())
    }

    /// Has the next start set the files aside and begin empty.
    fn condemn(&self, why: &str) -> Result<(), StorageError>;

    /// The brick's identity and holdings. Does not block.
    fn manifest(&self) -> Manifest;

    /// Replaces the manifest, atomically and durably. After `Full`, the old one still stands.
    fn save_manifest(&self, manifest: &Manifest) -> Result<(), StorageError>;

    /// Workers await this before they use the disk. A simulated disk spends its time here.
    fn ready(&self, _access: Access) -> BoxFuture<'_, ()> {
        Box::pin(std::future::ready(()))
    }
}
