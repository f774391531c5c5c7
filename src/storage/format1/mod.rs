//! Migrates a directory of the `lsm` engine from data format 1, when its brick starts.
//!
//! 1. [`begin`] checks the old files and creates an empty engine beside them. Until the manifest
//!    then says format 2, the release that wrote them can still run on the directory.
//! 2. [`finish`] copies the records in order, a few megabytes to a step. Each step is durable, so
//!    the next start goes on from there. If room is short, what has been copied is freed on the way.
//! 3. The old files are deleted.

mod freeing;
#[cfg(test)]
mod tests;
mod trees;

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use self::freeing::Freeing;
use self::trees::{HEADS, JOURNALS, RECORDS, Trees};
use super::StorageError;
use super::files::{Files, RealFiles};
use super::guard::guarded;
use super::lsm::{Import, LsmEngine, Setup};

/// With less room than this, or than a quarter of the disk, the old files are freed on the way.
const AMPLE_BYTES: u64 = 1 << 30;

fn is_short(setup: &Setup) -> Result<bool, StorageError> {
    let (free_bytes, disk_bytes) = setup.files.space()?;
    Ok(free_bytes < AMPLE_BYTES.min(disk_bytes / 4))
}

/// The old files in `dir` must have `least_commits`.
pub fn begin(dir: &Path, setup: &Setup, least_commits: u64) -> Result<(), StorageError> {
    guarded(|| {
        let trees = Trees::open(dir, least_commits)?;
        if is_short(setup)? {
            trees.free_journals(&RealFiles(dir.into()))?;
        }
        LsmEngine::create(&*setup.files, Some(trees.commits))
    })
}

/// Does nothing in a directory that has no old files.
pub fn finish(dir: &Path, setup: &Setup) -> Result<(), StorageError> {
    if !dir.join(RECORDS).join("current").exists() {
        return Ok(());
    }
    let mut import = Import::open(setup)?;
    if import.next().is_some() {
        tracing::warn!("migrating {} from data format 1, which takes a while", dir.display());
        guarded(|| copy(dir, setup, &mut import)).map_err(|error| match error {
            StorageError::Full(why) => StorageError::Full(format!(
                "{why}; free some room, and the migration of its data goes on where it stopped"
            )),
            other => other,
        })?;
    }
    JOURNALS.iter().try_for_each(|name| RealFiles(dir.into()).remove(name))?;
    // What shows that there are old files goes last.
    for name in [HEADS, "records/blobs", "records/tables", RECORDS] {
        match fs::remove_dir_all(dir.join(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            removed => removed.map_err(StorageError::io("remove", &dir.join(name)))?,
        }
    }
    Ok(())
}

fn copy(dir: &Path, setup: &Setup, import: &mut Import) -> Result<(), StorageError> {
    let (trees, mut freeing) = (Trees::open(dir, import.commits())?, Freeing::default());
    while let Some(from) = import.next() {
        if is_short(setup)? {
            freeing.free_before(dir, &trees, from)?;
        }
        let (records, next) = trees.page(from, setup.sizes.table())?;
        import.add(&records, next)?;
        freeing.note_copied(&trees, &records);
    }
    Ok(())
}
