//! Reads the files of format 1: two trees of the `lsm-tree` crate, behind two journals.
//!
//! `records` has each record whole, with large values in blob files. `heads` has it again without
//! the value. The crate trusts its files too far, so some things are checked here first.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use lsm_tree::{AbstractTree, AnyTree, Cache, Config, Guard, KvSeparationOptions, SeqNo};
use xxhash_rust::xxh3::xxh3_128;

use crate::protocol::{Head, Key, Position};
use crate::storage::engine::lost_writes;
use crate::storage::files::{Files, RealFiles};
use crate::storage::lsm::{Imported, Journal};
use crate::storage::{StorageError, Totals, codec};

pub const RECORDS: &str = "records";
pub const HEADS: &str = "heads";
pub const BLOBS: &str = "records/blobs";
pub const JOURNALS: [&str; 2] = ["journal-0", "journal-1"];
pub const LATEST: SeqNo = SeqNo::MAX;
const TOTALS_KEY: &[u8] = b"m-totals";
/// The trees are read once, in order.
const CACHE_BYTES: u64 = 8 << 20;

impl From<lsm_tree::Error> for StorageError {
    fn from(error: lsm_tree::Error) -> Self {
        let is_damage = |error: &std::io::Error| match error.kind() {
            ErrorKind::NotFound => true,
            // These come from parsing, unless they have a code from the system.
            ErrorKind::UnexpectedEof
            | ErrorKind::InvalidData
            | ErrorKind::InvalidInput
            | ErrorKind::Other => error.raw_os_error().is_none(),
            _ => false,
        };
        match error {
            lsm_tree::Error::Io(error) if !is_damage(&error) => StorageError::Io(error.to_string()),
            other => StorageError::Damaged(format!("the engine reports {other:?}")),
        }
    }
}

pub struct Trees {
    pub records: AnyTree,
    pub heads: AnyTree,
    pub commits: u64,
    /// The journals whose commits both trees have.
    spent_journals: Vec<&'static str>,
}

impl Trees {
    /// Opens the trees, and replays the journals in memory. There must be `least_commits`.
    pub fn open(dir: &Path, least_commits: u64) -> Result<Trees, StorageError> {
        if dir.join(BLOBS).try_exists().is_ok_and(|exists| !exists) {
            return Err(StorageError::Damaged(format!("{BLOBS} is gone")));
        }
        for folder in [BLOBS, "records/tables", "heads/tables"] {
            move_strays(&dir.join(folder), dir)?;
        }
        let cache = Arc::new(Cache::with_capacity_bytes(CACHE_BYTES));
        let open = |name: &str, blobs| {
            check_list_of_tables(&dir.join(name))?;
            let config = Config::new(dir.join(name), Default::default(), Default::default());
            Ok::<_, StorageError>(config.use_cache(cache.clone()).with_kv_separation(blobs).open()?)
        };
        let records = open(RECORDS, Some(KvSeparationOptions::default()))?;
        let mut trees =
            Trees { records, heads: open(HEADS, None)?, commits: 0, spent_journals: Vec::new() };
        trees.replay(&RealFiles(dir.into()), least_commits)?;
        Ok(trees)
    }

    fn replay(&mut self, files: &dyn Files, least_commits: u64) -> Result<(), StorageError> {
        let flushed = [flushed_commits(&self.records)?, flushed_commits(&self.heads)?];
        self.commits = flushed[0].min(flushed[1]);
        let read = |name| Journal::open(files.open(name, false)?).map(|(_, frames)| (name, frames));
        let mut journals = [read(JOURNALS[0])?, read(JOURNALS[1])?];
        journals.sort_by_key(|(_, frames)| frames.first().map(|(totals, _)| totals.commits));
        for (name, frames) in journals {
            let before = self.commits;
            for (Totals { commits, .. }, entries) in frames {
                if commits > self.commits + 1 {
                    return Err(lost_writes(self.commits, commits));
                } else if commits > self.commits {
                    self.commits = commits;
                    self.apply(&entries, flushed.map(|flushed| flushed < commits))?;
                }
            }
            self.spent_journals.extend((self.commits == before).then_some(name));
        }
        let least = least_commits.max(flushed[0]).max(flushed[1]);
        if self.commits < least { Err(lost_writes(self.commits, least)) } else { Ok(()) }
    }

    /// Puts the last commit's entries in the memtables of the trees that `lack` it.
    fn apply(&self, mut entries: &[u8], lack: [bool; 2]) -> Result<(), StorageError> {
        while !entries.is_empty() {
            let (key, sealed) = codec::take_entry(&mut entries)?;
            let head = codec::head_only(key, sealed);
            let forms = [(&self.records, sealed), (&self.heads, &head)];
            for ((tree, value), lacks) in forms.into_iter().zip(lack) {
                match (lacks, sealed.is_empty()) {
                    (false, _) => {}
                    (true, true) => drop(tree.remove(key, self.commits)),
                    (true, false) => drop(tree.insert(key, value, self.commits)),
                }
            }
        }
        Ok(())
    }

    /// Empties the journals that no release needs any more.
    pub fn free_journals(&self, files: &dyn Files) -> Result<(), StorageError> {
        self.spent_journals.iter().try_for_each(|name| files.open(name, false)?.truncate(0))
    }

    /// About `bytes` of records from `from` on, and the position of the next, if there is one.
    pub fn page(
        &self,
        from: Position,
        bytes: u64,
    ) -> Result<(Vec<Imported>, Option<Position>), StorageError> {
        // Either tree can stand in for the other's list of keys.
        let (heads, next) = match list(&self.heads, from, bytes) {
            Err(StorageError::Damaged(_)) => list(&self.records, from, bytes)?,
            listed => listed?,
        };
        let with_value = |(key, head): (Key, Head)| match self.value(&key, &head) {
            Err(StorageError::Damaged(_)) => Ok((key, head, None)),
            value => Ok((key, head, Some(value?))),
        };
        Ok((heads.into_iter().map(with_value).collect::<Result<_, StorageError>>()?, next))
    }

    fn value(&self, key: &Key, head: &Head) -> Result<Bytes, StorageError> {
        if head.value_bytes == 0 {
            return Ok(Bytes::new());
        }
        let stored_key = codec::encode_key(key);
        let sealed = self.records.get(&stored_key, LATEST)?.map(Bytes::from_owner);
        match sealed.map(|sealed| codec::decode_record(&stored_key, sealed)).transpose()? {
            Some(record) if record.head() == *head => Ok(record.value),
            _ => Err(StorageError::Damaged("the two trees differ".into())),
        }
    }
}

type Listed = (Vec<(Key, Head)>, Option<Position>);

fn list(tree: &AnyTree, from: Position, bytes: u64) -> Result<Listed, StorageError> {
    let (mut heads, mut listed_bytes) = (Vec::<(Key, Head)>::new(), 0);
    for entry in tree.range(codec::encode_position(from).., LATEST, None) {
        let (stored_key, sealed) = entry.into_inner()?;
        let (key, head) =
            (codec::decode_key(&stored_key)?, codec::decode_head(&stored_key, &sealed)?);
        let follows = heads.last().is_some_and(|(last, _)| last.position() != key.position());
        if follows && listed_bytes >= bytes {
            return Ok((heads, Some(key.position())));
        }
        listed_bytes += stored_key.len() as u64 + u64::from(head.value_bytes);
        heads.push((key, head));
    }
    Ok((heads, None))
}

fn flushed_commits(tree: &AnyTree) -> Result<u64, StorageError> {
    match tree.get(TOTALS_KEY, LATEST)? {
        Some(sealed) => Ok(Totals::take(&mut codec::unseal(TOTALS_KEY, &sealed)?)?.commits),
        None => Ok(0),
    }
}

/// The crate takes anything in `folder` but a file with a number for damage. Such things go to `dir`.
fn move_strays(folder: &Path, dir: &Path) -> Result<(), StorageError> {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let name = entry.file_name().to_string_lossy().into_owned();
        if name.parse::<u64>().is_err() || entry.path().is_dir() {
            let places = (1..).map(|number: u64| dir.join(format!("stray-{number}")));
            for place in places.filter(|place| place.symlink_metadata().is_err()).take(1) {
                tracing::warn!(
                    "{} is not ours, and is moved to {}",
                    entry.path().display(),
                    place.display()
                );
                fs::rename(entry.path(), place).map_err(StorageError::io("move", &entry.path()))?;
            }
        }
    }
    Ok(())
}

/// The crate would start afresh without its list of tables, and believes a damaged one: it then
/// deletes the tables that are not on it.
fn check_list_of_tables(tree_dir: &Path) -> Result<(), StorageError> {
    let damaged = |what| {
        StorageError::Damaged(format!("the list of tables in {} {what}", tree_dir.display()))
    };
    let read = |name: &str| match fs::read(tree_dir.join(name)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Err(damaged("is gone")),
        read => read.map_err(StorageError::io("read", tree_dir)),
    };
    let current = read("current")?;
    let mut fields = &current[..];
    let named = fields.try_get_u64_le().ok().zip(fields.try_get_u128_le().ok());
    let (version, checksum) = named.ok_or_else(|| damaged("is cut short"))?;
    if xxh3_128(&read(&format!("v{version}"))?) != checksum {
        return Err(damaged("fails its checksum"));
    }
    // A killed process may have renamed it and not yet synced that.
    RealFiles(tree_dir.into()).sync()
}
