//! Claiming a data directory: refusing a foreign one, and locking our own.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::{Duration, Instant};

use fs2::FileExt;

use super::files::{Files, RealFiles};
use super::{Manifest, StorageError, commit_count, manifest, salvage};

/// A process that was just killed may hold its lock for a moment longer.
const LOCK_TIMEOUT: Duration = Duration::from_secs(1);
const LOCK_RETRY: Duration = Duration::from_millis(5);

/// Who claims a directory. A node and its brick share one, each with its own lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    Cluster,
    Node,
    Brick,
}

impl Owner {
    fn lock_file(self) -> &'static str {
        match self {
            Owner::Cluster => "cluster.lock",
            Owner::Node => "node.lock",
            Owner::Brick => "brick.lock",
        }
    }
}

/// Held for as long as the directory is in use.
#[derive(Debug)]
pub struct DirectoryLock(#[expect(dead_code, reason = "closing it unlocks")] File);

/// Claims the directory of the node `name`, and returns its manifest if it has a sound one.
pub fn claim_for_node(
    dir: &Path,
    name: &str,
    owner: Owner,
) -> Result<(DirectoryLock, Option<Manifest>), StorageError> {
    if dir.join(Owner::Cluster.lock_file()).exists() {
        return Err(StorageError::Unusable(format!(
            "{} holds a whole cluster; run it with `dstore up` or `dstore launch`, \
             or name one of its node directories",
            dir.display()
        )));
    }
    let has = |name: &str| dir.join(name).exists();
    let was_used =
        has(Owner::Brick.lock_file()) && (has(commit_count::FILE) || has(salvage::MARK_FILE));
    if !has(manifest::FILE) && !was_used {
        let ours = [Owner::Node.lock_file(), Owner::Brick.lock_file(), manifest::DRAFT_FILE];
        refuse_foreign(dir, |entry| ours.contains(&entry))?;
    }
    let lock = lock(dir, owner)?;
    match Manifest::load(dir) {
        Err(StorageError::Damaged(_)) => Ok((lock, None)),
        Ok(Some(manifest)) if manifest.name != name => Err(StorageError::Unusable(format!(
            "{} belongs to the node {:?}, not {name:?}; use that name, or another directory",
            dir.display(),
            manifest.name
        ))),
        manifest => Ok((lock, manifest?)),
    }
}

/// Claims the directory of `up` or `launch`, whose subdirectories pass `is_node`.
pub fn claim_for_cluster(
    dir: &Path,
    is_node: impl Fn(&str) -> bool,
) -> Result<DirectoryLock, StorageError> {
    if dir.join(manifest::FILE).exists() {
        return Err(StorageError::Unusable(format!(
            "{} holds a single node; run it with `dstore node`, or choose another directory",
            dir.display()
        )));
    }
    if !dir.join(Owner::Cluster.lock_file()).exists() {
        refuse_foreign(dir, is_node)?;
    }
    lock(dir, Owner::Cluster)
}

fn refuse_foreign(dir: &Path, is_ours: impl Fn(&str) -> bool) -> Result<(), StorageError> {
    let entries = match fs::read_dir(dir) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        entries => entries.map_err(cannot_use(dir))?,
    };
    for entry in entries {
        let name = entry.map_err(cannot_use(dir))?.file_name();
        let name = name.to_string_lossy();
        // A fresh volume has `lost+found`, and desktops leave hidden files about.
        if !(is_ours(&name) || name == "lost+found" || name.starts_with('.')) {
            return Err(StorageError::Unusable(format!(
                "{} is not a DStore data directory and is not empty (it holds {name:?}); \
                 choose an empty or new one with --dir",
                dir.display()
            )));
        }
    }
    Ok(())
}

fn lock(dir: &Path, owner: Owner) -> Result<DirectoryLock, StorageError> {
    create(dir)?;
    // Fails on a volume that belongs to another user. The files in it are private all the same.
    if let Err(error) = fs::set_permissions(dir, fs::Permissions::from_mode(0o700)) {
        tracing::warn!("cannot close {} to other users: {error}", dir.display());
    }
    let mut options = File::options();
    let path = dir.join(owner.lock_file());
    let file = options.create(true).append(true).open(path).map_err(cannot_use(dir))?;
    let deadline = Instant::now() + LOCK_TIMEOUT;
    loop {
        match file.try_lock_exclusive() {
            Ok(()) => return Ok(DirectoryLock(file)),
            Err(error) if error.kind() != ErrorKind::WouldBlock => {
                return Err(cannot_use(dir)(error));
            }
            Err(_) if Instant::now() < deadline => std::thread::sleep(LOCK_RETRY),
            Err(_) => {
                return Err(StorageError::Unusable(format!(
                    "{} is locked by another DStore process; stop that one, \
                     or choose another directory with --dir",
                    dir.display()
                )));
            }
        }
    }
}

/// Creates `dir` and its parents so that they survive a power cut.
fn create(dir: &Path) -> Result<(), StorageError> {
    let absolute = std::path::absolute(dir).map_err(cannot_use(dir))?;
    let missing = absolute.ancestors().take_while(|path| !path.exists()).count();
    fs::create_dir_all(dir).map_err(cannot_use(dir))?;
    absolute
        .ancestors()
        .skip(1)
        .take(missing)
        .try_for_each(|parent| RealFiles(parent.into()).sync())
}

fn cannot_use(dir: &Path) -> impl FnOnce(std::io::Error) -> StorageError {
    move |error| {
        if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) {
            return StorageError::io("set up", dir)(error);
        }
        StorageError::Unusable(format!(
            "cannot use {} as a data directory: {error}; choose a writable directory with --dir",
            dir.display()
        ))
    }
}
