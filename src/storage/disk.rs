//! A brick's data directory, open and locked: what the durable engines have in common.

use std::fs;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use super::commit_count::CommitCount;
use super::directory::{self, DirectoryLock, Owner};
use super::fixed::FixedEngine;
use super::guard::guarded;
use super::lsm::LsmEngine;
use super::{Change, Manifest, Priority, Scheme, Storage, StorageError, Totals, Visitor, salvage};
use crate::protocol::{BrickId, Head, Key, Membership, Position, Record};

pub const ENGINE_DIR: &str = "data";

/// Keeps records in files. [`Storage`] has the contract.
pub trait Engine: Send + Sync {
    fn get(&self, key: &Key) -> Result<Record, StorageError>;

    fn head(&self, key: &Key) -> Result<Head, StorageError>;

    fn scan(&self, range: RangeInclusive<Position>, visit: Visitor<'_>)
    -> Result<(), StorageError>;

    /// Makes all of `changes` durable and then visible. Never called twice at once, or after a failure.
    fn commit(&self, changes: &[Change], totals: &Totals) -> Result<(), StorageError>;

    /// The room that it has for new records, if its disk has `free_bytes`.
    fn room(&self, free_bytes: u64) -> u64;

    fn tidy(&self) -> Result<(), StorageError> {
        Ok(())
    }

    /// Changes a stored record behind its checksum's back.
    #[cfg(test)]
    fn corrupt(&self, key: &Key);
}

/// How to open a directory.
#[derive(Clone, Copy)]
pub struct DiskSettings<'a> {
    pub name: &'a str,
    /// Who the brick becomes if it starts empty.
    pub new_id: BrickId,
    /// `None` takes what the directory has, or the default.
    pub scheme: Option<Scheme>,
    pub cache_bytes: u64,
}

pub struct DiskStorage {
    dir: PathBuf,
    pub(super) engine: Box<dyn Engine>,
    pub(super) commit_count: CommitCount,
    manifest: Mutex<Manifest>,
    totals: Mutex<Totals>,
    staged: Mutex<Vec<Change>>,
    /// Held through a sync; an error once one has failed.
    last_sync: Mutex<Result<(), StorageError>>,
    /// Last, so that it outlives the engine's threads.
    _lock: DirectoryLock,
}

impl DiskStorage {
    /// Opens the directory. If its files are damaged, they are set aside and the brick starts empty.
    pub fn open(dir: &Path, settings: DiskSettings<'_>) -> Result<DiskStorage, StorageError> {
        let (_lock, _) = directory::claim_for_node(dir, settings.name, Owner::Brick)?;
        let (manifest, commit_count, engine, totals) = match load(dir, settings) {
            Err(StorageError::Damaged(why)) => {
                let ledger = salvage::set_aside(dir, &why, settings)?;
                let mut loaded = load(dir, settings)?;
                loaded.0.membership = ledger.map(|ledger| Membership::new(ledger, settings.new_id));
                loaded.0.save(dir)?;
                loaded
            }
            loaded => loaded?,
        };
        Ok(DiskStorage {
            dir: dir.into(),
            engine,
            commit_count,
            manifest: Mutex::new(manifest),
            totals: Mutex::new(totals),
            staged: Mutex::default(),
            last_sync: Mutex::new(Ok(())),
            _lock,
        })
    }

    fn commit(&self, changes: &[Change]) -> Result<(), StorageError> {
        let totals = self.totals().after(changes);
        self.engine.commit(changes, &totals)?;
        *self.totals.lock() = totals;
        self.commit_count.record(totals.commits)
    }
}

type Loaded = (Manifest, CommitCount, Box<dyn Engine>, Totals);

fn load(dir: &Path, settings: DiskSettings<'_>) -> Result<Loaded, StorageError> {
    let found = Manifest::load(dir)?;
    salvage::check_not_condemned(dir)?;
    let engine_dir = dir.join(ENGINE_DIR);
    if found.is_none() && engine_dir.exists() {
        return Err(StorageError::Damaged("brick.json is gone".into()));
    }
    let mut manifest =
        found.clone().unwrap_or_else(|| Manifest::empty(settings.name, settings.new_id));
    // A brick stores nothing before it is a member, so a half-created engine can be discarded.
    let fresh = manifest.membership.is_none();
    match settings.scheme.filter(|&asked| asked != manifest.scheme) {
        Some(asked) if fresh => manifest.scheme = asked,
        Some(asked) => return Err(wrong_scheme(dir, manifest.scheme, asked)),
        None => {}
    }
    if found.as_ref() != Some(&manifest) {
        manifest.save(dir)?;
    }
    let commit_count = CommitCount::open(dir)?;
    if fresh && commit_count.commits() > 0 {
        return Err(StorageError::Damaged("brick.json is older than the data".into()));
    } else if fresh {
        if engine_dir.exists() {
            fs::remove_dir_all(&engine_dir).map_err(StorageError::io("clear", &engine_dir))?;
        }
        fs::create_dir(&engine_dir).map_err(StorageError::io("create", &engine_dir))?;
    }
    let (least, cache_bytes) = (commit_count.commits(), settings.cache_bytes);
    let open = || -> Result<(Box<dyn Engine>, Totals), StorageError> {
        Ok(match manifest.scheme {
            Scheme::Lsm => {
                let (engine, totals) =
                    LsmEngine::open(&engine_dir, manifest.brick, fresh, least, cache_bytes)?;
                (Box::new(engine), totals)
            }
            Scheme::Fixed { record_bytes } => {
                let (engine, totals) = FixedEngine::open(&engine_dir, fresh, least, record_bytes)?;
                (Box::new(engine), totals)
            }
        })
    };
    let (engine, totals) = guarded(open)?;
    if fresh {
        directory::sync(&engine_dir)?;
        directory::sync(dir)?;
    }
    Ok((manifest, commit_count, engine, totals))
}

fn wrong_scheme(dir: &Path, found: Scheme, asked: Scheme) -> StorageError {
    StorageError::Unusable(format!(
        "{} uses {found}, not {asked}; remove brick.engine from the settings, \
         or start this node on an empty directory, which the other bricks then refill",
        dir.display()
    ))
}

/// Opens a file of an engine, which must exist unless the engine is `fresh`.
pub fn open_file(path: &Path, fresh: bool) -> Result<fs::File, StorageError> {
    match fs::File::options().read(true).write(true).create(fresh).truncate(false).open(path) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
            Err(StorageError::Damaged(format!("{} is gone", path.display())))
        }
        opened => opened.map_err(StorageError::io("open", path)),
    }
}

/// `fdatasync`. After a failure, Linux keeps the unwritten pages cached and calls them clean, and
/// the next start must read what the disk has, not those.
pub fn sync_file(file: &fs::File, path: &Path) -> Result<(), StorageError> {
    file.sync_data().map_err(|error| {
        #[cfg(target_os = "linux")]
        let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed);
        StorageError::io("sync", path)(error)
    })
}

pub fn lost_writes(found: u64, least: u64) -> StorageError {
    StorageError::Damaged(format!("synced writes are lost: {found} commits are whole, of {least}"))
}

impl Storage for DiskStorage {
    fn get(&self, key: &Key) -> Result<Record, StorageError> {
        guarded(|| self.engine.get(key))
    }

    fn head(&self, key: &Key) -> Result<Head, StorageError> {
        guarded(|| self.engine.head(key))
    }

    fn scan(
        &self,
        range: RangeInclusive<Position>,
        visit: Visitor<'_>,
    ) -> Result<(), StorageError> {
        guarded(|| self.engine.scan(range, visit))
    }

    fn stage(&self, changes: Vec<Change>, _: Priority) -> Result<(), StorageError> {
        self.staged.lock().extend(changes);
        Ok(())
    }

    fn sync(&self) -> Result<(), StorageError> {
        let mut last_sync = self.last_sync.lock();
        // Empty if another worker's sync has just carried our changes.
        let changes = std::mem::take(&mut *self.staged.lock());
        if last_sync.is_ok() && !changes.is_empty() {
            // Stays if the commit panics.
            *last_sync = Err(StorageError::Io("an earlier write was interrupted".into()));
            *last_sync = self.commit(&changes).map_err(StorageError::uncertain);
        }
        last_sync.clone()
    }

    fn totals(&self) -> Totals {
        *self.totals.lock()
    }

    fn space(&self) -> Result<(u64, u64), StorageError> {
        let disk = fs2::statvfs(&self.dir).map_err(StorageError::io("measure", &self.dir))?;
        Ok((self.engine.room(disk.available_space()), disk.total_space()))
    }

    fn tidy(&self) -> Result<(), StorageError> {
        self.engine.tidy()
    }

    fn condemn(&self, why: &str) -> Result<(), StorageError> {
        salvage::condemn(&self.dir, why)
    }

    fn manifest(&self) -> Manifest {
        self.manifest.lock().clone()
    }

    fn save_manifest(&self, manifest: &Manifest) -> Result<(), StorageError> {
        manifest.save(&self.dir)?;
        *self.manifest.lock() = manifest.clone();
        Ok(())
    }
}
