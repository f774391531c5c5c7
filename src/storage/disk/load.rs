//! Opens what a data directory has: creates it if it is new, and migrates it if it is old.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use super::DiskSettings;
use crate::storage::commit_count::CommitCount;
use crate::storage::engine::Engine;
use crate::storage::files::{Files, RealFiles};
use crate::storage::fixed::{self, FixedEngine};
use crate::storage::lsm::{LsmEngine, Setup, Sizes};
use crate::storage::reserve::Reserve;
use crate::storage::{
    ENGINE_DIR, FORMAT_VERSION, Manifest, Scheme, StorageError, Totals, format1, salvage,
};

pub struct Loaded {
    pub manifest: Manifest,
    pub commit_count: CommitCount,
    pub engine: Arc<dyn Engine>,
    pub reserve: Arc<Reserve>,
    pub totals: Totals,
}

/// The manifest that the brick is to have, and the data format of the directory.
fn load_manifest(dir: &Path, settings: DiskSettings<'_>) -> Result<(Manifest, u64), StorageError> {
    let found = Manifest::load_with_format(dir)?;
    salvage::check_not_condemned(dir)?;
    if found.is_none() && dir.join(ENGINE_DIR).exists() {
        return Err(StorageError::Damaged("brick.json is gone".into()));
    }
    let current = u64::from(FORMAT_VERSION);
    let (mut manifest, mut format) =
        found.clone().unwrap_or_else(|| (Manifest::empty(settings.name, settings.new_id), current));
    if manifest.membership.is_none() {
        (manifest.scheme, format) = (settings.scheme.unwrap_or(manifest.scheme), current);
        if found != Some((manifest.clone(), format)) {
            manifest.save(dir)?;
        }
    }
    match settings.scheme.filter(|&asked| asked != manifest.scheme) {
        Some(asked) => Err(wrong_scheme(dir, manifest.scheme, asked)),
        None => Ok((manifest, format)),
    }
}

pub fn load(dir: &Path, settings: DiskSettings<'_>) -> Result<Loaded, StorageError> {
    let (manifest, format) = load_manifest(dir, settings)?;
    let (commit_count, engine_dir) = (CommitCount::open(dir)?, dir.join(ENGINE_DIR));
    let least_commits = commit_count.commits();
    // A brick stores nothing before it is a member, so a half-created engine can be discarded.
    let fresh = manifest.membership.is_none();
    if fresh && least_commits > 0 {
        return Err(StorageError::Damaged("brick.json is older than the data".into()));
    } else if fresh {
        if engine_dir.exists() {
            fs::remove_dir_all(&engine_dir).map_err(StorageError::io("clear", &engine_dir))?;
        }
        fs::create_dir(&engine_dir).map_err(StorageError::io("create", &engine_dir))?;
        // The count gets its disk space now, while there is some.
        commit_count.record(0)?;
    }
    let (_, disk_bytes) = RealFiles(dir.into()).space()?;
    let sizes = Sizes::new(disk_bytes, settings.cache_bytes);
    let reserve_bytes = sizes.reserve().max(match manifest.scheme {
        Scheme::Lsm => 0,
        Scheme::Fixed { record_bytes } => fixed::reserve_bytes(record_bytes, disk_bytes),
    });
    let files = Arc::new(RealFiles(engine_dir.clone()));
    let reserve = Arc::new(Reserve::open(files.clone(), reserve_bytes));
    let (engine, totals): (Arc<dyn Engine>, _) = match manifest.scheme {
        Scheme::Lsm => {
            let (files, reserve, seed) = (files.clone(), reserve.clone(), manifest.brick.0);
            let setup = Setup { files, reserve, sizes, seed, has_thread: true };
            if fresh {
                LsmEngine::create(&*setup.files, None)?;
            } else if format == 1 {
                format1::begin(&engine_dir, &setup, least_commits)?;
                manifest.save(dir)?;
            }
            // A killed process may have renamed the manifest and not synced that, and the
            // migration is about to rely on it.
            RealFiles(dir.into()).sync()?;
            format1::finish(&engine_dir, &setup)?;
            let (engine, totals) = LsmEngine::open(&setup, least_commits)?;
            (Arc::new(engine), totals)
        }
        Scheme::Fixed { record_bytes } => {
            let (engine, totals) = FixedEngine::open(
                &engine_dir,
                fresh,
                least_commits,
                record_bytes,
                reserve.clone(),
            )?;
            if fresh {
                files.sync()?;
                RealFiles(dir.into()).sync()?;
            } else if format == 1 {
                reserve.spend_on(|| manifest.save(dir))?;
            }
            (Arc::new(engine), totals)
        }
    };
    Ok(Loaded { manifest, commit_count, engine, reserve, totals })
}

fn wrong_scheme(dir: &Path, found: Scheme, asked: Scheme) -> StorageError {
    StorageError::Unusable(format!(
        "{} uses {found}, not {asked}; remove brick.engine from the settings, \
         or start this node on an empty directory, which the other bricks then refill",
        dir.display()
    ))
}
