//! A count of commits, kept outside the engine.
//!
//! Damage to the last commits looks like a write that a crash cut short. The count is written after
//! each sync, so an engine that opens with fewer commits has lost acknowledged writes. It needs no
//! sync of its own: a count that is behind only makes the check more lenient.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::{StorageError, codec};

pub const FILE: &str = "commits";

#[derive(Debug)]
pub struct CommitCount {
    file: File,
    path: PathBuf,
}

impl CommitCount {
    pub fn open(dir: &Path) -> Result<CommitCount, StorageError> {
        let path = dir.join(FILE);
        let file = File::options().read(true).write(true).create(true).truncate(false).open(&path);
        Ok(CommitCount { file: file.map_err(StorageError::io("open", &path))?, path })
    }

    /// The commits that the engine must have; 0 if the count did not reach the disk whole.
    pub fn commits(&self) -> u64 {
        let mut sealed = [0; 16];
        let count = self.file.read_exact_at(&mut sealed, 0).ok().and_then(|()| {
            codec::unseal(FILE.as_bytes(), &sealed).ok().and_then(|body| body.try_into().ok())
        });
        count.map_or(0, u64::from_be_bytes)
    }

    /// On a full disk the count may stay behind, which is no reason to fail a commit.
    pub fn record(&self, commits: u64) -> Result<(), StorageError> {
        let sealed = codec::seal(FILE.as_bytes(), commits.to_be_bytes().into());
        match self.file.write_all_at(&sealed, 0).map_err(StorageError::io("write", &self.path)) {
            Err(StorageError::Full(_)) => Ok(()),
            written => written,
        }
    }
}

#[cfg(test)]
impl CommitCount {
    pub fn make_read_only(&mut self) {
        self.file = File::open(&self.path).unwrap();
    }
}
