//! Setting damaged files aside. They may be the last copy of something, so they are deleted only
//! when the copies from other bricks need their room, or long after those have come.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::files::{Files, RealFiles};
use super::reserve::Reserve;
use super::{ENGINE_DIR, Manifest, StorageError, commit_count, manifest};
use crate::protocol::Ledger;

/// While this file exists, the others are unfit for use. It holds the reason.
pub const MARK_FILE: &str = "damaged";
/// A disk that has been damaged this often needs a person.
const MAX_SET_ASIDE: usize = 8;
const MAX_REASON_BYTES: u64 = 1000;

fn sync(dir: &Path) -> Result<(), StorageError> {
    RealFiles(dir.into()).sync()
}

fn places(dir: &Path) -> impl Iterator<Item = PathBuf> {
    (1..=MAX_SET_ASIDE).map(move |number| dir.join(format!("{MARK_FILE}-{number}")))
}

pub fn condemn(dir: &Path, why: &str) -> Result<(), StorageError> {
    let path = dir.join(MARK_FILE);
    let write = |mut file: File| file.write_all(why.as_bytes()).and_then(|()| file.sync_all());
    File::create(&path).and_then(write).map_err(StorageError::io("write", &path))?;
    sync(dir)
}

pub fn check_not_condemned(dir: &Path) -> Result<(), StorageError> {
    let mark = dir.join(MARK_FILE);
    let (true, Ok(file)) = (mark.is_file(), File::open(&mark)) else { return Ok(()) };
    let mut why = Vec::new();
    let _ = file.take(MAX_REASON_BYTES).read_to_end(&mut why);
    Err(StorageError::Damaged(String::from_utf8_lossy(&why).into()))
}

/// Moves the files to `damaged-N`, and leaves the `empty` brick. The mark goes last, so
/// after a crash this runs again. Returns the old ledger, if that is readable.
pub fn set_aside(dir: &Path, why: &str, empty: Manifest) -> Result<Option<Ledger>, StorageError> {
    let aside = places(dir).find(|place| !place.join(MARK_FILE).exists()).ok_or_else(|| {
        StorageError::Io(format!(
            "{} is damaged again ({why}), and has {MAX_SET_ASIDE} sets of damaged files already; \
             check the disk, and delete its {MARK_FILE}-N directories",
            dir.display()
        ))
    })?;
    // The empty brick makes its own, and on a full disk these steps need the room.
    if dir.join(ENGINE_DIR).is_dir() {
        Reserve::delete(&RealFiles(dir.join(ENGINE_DIR)))?;
    }
    condemn(dir, why)?;
    fs::create_dir_all(&aside).map_err(StorageError::io("create", &aside))?;
    for name in [ENGINE_DIR, commit_count::FILE, manifest::FILE] {
        if dir.join(name).exists() && !aside.join(name).exists() {
            fs::rename(dir.join(name), aside.join(name))
                .map_err(StorageError::io("fill", &aside))?;
        }
    }
    sync(&aside)?;
    let note = format!("its damaged files ({why}) were moved to {}", aside.display());
    tracing::error!("{note}");
    let old = Manifest::load(&aside).ok().flatten();
    let scheme = old.as_ref().map(|old| old.scheme).unwrap_or_default();
    Manifest { scheme, salvaged: Some(note), ..empty }.save(dir)?;
    fs::rename(dir.join(MARK_FILE), aside.join(MARK_FILE))
        .map_err(StorageError::io("fill", &aside))?;
    sync(&aside)?;
    sync(dir)?;
    Ok(old.and_then(|old| old.membership).map(|membership| membership.ledger))
}

/// Deletes each set that was put aside more than `age` ago, if it `may_go`. Its mark goes last.
pub fn delete_older(dir: &Path, age: Duration, may_go: impl Fn() -> bool) {
    let is_old = |place: &PathBuf| {
        let marked = fs::metadata(place.join(MARK_FILE)).and_then(|mark| mark.modified());
        marked.is_ok_and(|at| at.elapsed().is_ok_and(|elapsed| elapsed >= age))
    };
    for place in places(dir).filter(|place| is_old(place) && may_go()) {
        let _ = fs::remove_dir_all(place.join(ENGINE_DIR));
        match fs::remove_dir_all(&place) {
            Ok(()) => tracing::info!("deleted {}, as repair.keep_damaged says", place.display()),
            Err(error) => tracing::debug!("cannot delete {}: {error}", place.display()),
        }
    }
}

/// The records that have been set aside in a directory, the oldest first, with the room that they take.
pub struct SetAside(Vec<(PathBuf, u64)>);

impl SetAside {
    pub fn find(dir: &Path) -> SetAside {
        let sets = places(dir).filter(|place| place.join(MARK_FILE).is_file());
        let measure =
            |data: PathBuf| Some((data.clone(), bytes_under(&data, 3))).filter(|_| data.is_dir());
        SetAside(sets.filter_map(|place| measure(place.join(ENGINE_DIR))).collect())
    }

    pub fn bytes(&mut self) -> u64 {
        self.0.retain(|(data, _)| data.exists());
        self.0.iter().map(|(_, bytes)| bytes).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Deletes the oldest set's records. The reason why it was set aside stays.
    pub fn delete_oldest(&mut self) {
        for (data, _) in self.0.drain(..self.0.len().min(1)) {
            match fs::remove_dir_all(&data) {
                Ok(()) => {
                    tracing::warn!("deleted {}, since sound data needs its room", data.display())
                }
                Err(error) => tracing::warn!("cannot delete {}: {error}", data.display()),
            }
        }
    }
}

fn bytes_under(path: &Path, depth: usize) -> u64 {
    let entries = fs::read_dir(path).into_iter().flatten().flatten();
    let size = |entry: fs::DirEntry| match entry.metadata() {
        Ok(found) if found.is_dir() && depth > 0 => bytes_under(&entry.path(), depth - 1),
        found => found.map_or(0, |found| found.blocks() * 512),
    };
    entries.map(size).sum()
}
