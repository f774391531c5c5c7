//! Setting damaged files aside. They may be the last copy of something, so they are never deleted.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::Path;

use super::disk::{DiskSettings, ENGINE_DIR};
use super::{Manifest, StorageError, commit_count, directory, manifest};
use crate::protocol::Ledger;

/// While this file exists, the others are unfit for use. It holds the reason.
pub const MARK_FILE: &str = "damaged";
/// A disk that has been damaged this often needs a person.
const MAX_SET_ASIDE: usize = 8;
const MAX_REASON_BYTES: u64 = 1000;

pub fn condemn(dir: &Path, why: &str) -> Result<(), StorageError> {
    let path = dir.join(MARK_FILE);
    let write = |mut file: File| file.write_all(why.as_bytes()).and_then(|()| file.sync_all());
    File::create(&path).and_then(write).map_err(StorageError::io("write", &path))?;
    directory::sync(dir)
}

pub fn check_not_condemned(dir: &Path) -> Result<(), StorageError> {
    let Ok(file) = File::open(dir.join(MARK_FILE)) else { return Ok(()) };
    let mut why = Vec::new();
    let _ = file.take(MAX_REASON_BYTES).read_to_end(&mut why);
    Err(StorageError::Damaged(String::from_utf8_lossy(&why).into()))
}

/// Moves the files to `damaged-N`, and leaves an empty brick with a new id. The mark goes last, so
/// after a crash this runs again. Returns the old ledger, if that is readable.
pub fn set_aside(
    dir: &Path,
    why: &str,
    settings: DiskSettings<'_>,
) -> Result<Option<Ledger>, StorageError> {
    let mut places = (1..=MAX_SET_ASIDE).map(|number| dir.join(format!("{MARK_FILE}-{number}")));
    let aside = places.find(|place| !place.join(MARK_FILE).exists()).ok_or_else(|| {
        StorageError::Io(format!(
            "{} is damaged again ({why}), and has {MAX_SET_ASIDE} sets of damaged files already; \
             check the disk, and delete its {MARK_FILE}-N directories",
            dir.display()
        ))
    })?;
    condemn(dir, why)?;
    fs::create_dir_all(&aside).map_err(StorageError::io("create", &aside))?;
    for name in [ENGINE_DIR, commit_count::FILE, manifest::FILE] {
        if dir.join(name).exists() && !aside.join(name).exists() {
            fs::rename(dir.join(name), aside.join(name))
                .map_err(StorageError::io("fill", &aside))?;
        }
    }
    directory::sync(&aside)?;
    let note = format!("its damaged files ({why}) were moved to {}", aside.display());
    tracing::error!("{note}");
    let old = Manifest::load(&aside).ok().flatten();
    let scheme = old.as_ref().map(|old| old.scheme).unwrap_or_default();
    Manifest { scheme, salvaged: Some(note), ..Manifest::empty(settings.name, settings.new_id) }
        .save(dir)?;
    fs::rename(dir.join(MARK_FILE), aside.join(MARK_FILE))
        .map_err(StorageError::io("fill", &aside))?;
    directory::sync(&aside)?;
    directory::sync(dir)?;
    Ok(old.and_then(|old| old.membership).map(|membership| membership.ledger))
}
