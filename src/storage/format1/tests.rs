//! Migrations of trees that are written here as format 1 wrote them. The old files are real, and the
//! new ones in memory, where the power can be cut.

use std::collections::BTreeMap;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::sync::Arc;

use lsm_tree::config::PartitioningPolicy;
use lsm_tree::{AbstractTree, Config, KvSeparationOptions};

use super::*;
use crate::protocol::{BrickId, Founding, Head, Key, Membership, Record};
use crate::storage::Records;
use crate::storage::engine::Engine;
use crate::storage::files::MemoryFiles;
use crate::storage::lsm::{Journal, Sizes};
use crate::storage::reserve::Reserve;
use crate::storage::{Change, DiskSettings, DiskStorage, Manifest, Storage, Totals, codec};

const DISK_BYTES: u64 = 1 << 30;

struct Old {
    root: tempfile::TempDir,
    records: BTreeMap<Key, Record>,
    totals: Totals,
}

impl Old {
    /// Four commits: two that were merged, one that was flushed, and one that is only in a journal.
    fn new(keys: u64) -> Old {
        let root = tempfile::tempdir().unwrap();
        let mut old = Old { root, records: BTreeMap::new(), totals: Totals::default() };
        let trees = [(RECORDS, Some(KvSeparationOptions::default())), (HEADS, None)].map(
            |(name, blobs)| {
                Config::new(old.dir().join(name), Default::default(), Default::default())
                    .index_block_partitioning_policy(PartitioningPolicy::new([false, true]))
                    .with_kv_separation(
                        blobs.map(|blobs| blobs.compression(lsm_tree::CompressionType::None)),
                    )
                    .open()
                    .unwrap()
            },
        );
        let files = RealFiles(old.dir());
        let mut journals =
            JOURNALS.map(|name| Journal::open(files.create(name).unwrap()).unwrap().0);
        let mut random = fastrand::Rng::with_seed(keys);
        for commit in 1..=4 {
            let changes = old.change(
                commit,
                (0..keys).step_by([1, 2, 3, 50][commit as usize - 1]),
                &mut random,
            );
            let mut frame = Journal::frame(&old.totals, 0);
            for Change { key, record, .. } in &changes {
                let key = codec::encode_key(key);
                let sealed = codec::encode(&key, &record.head(), &record.value);
                let is_removal = *record == Record::ABSENT;
                codec::put_entry(&mut frame, (&key, if is_removal { &[] } else { &sealed }));
                for (tree, value) in trees.iter().zip([&sealed, &codec::head_only(&key, &sealed)]) {
                    let _ = if is_removal {
                        tree.remove(&key[..], commit)
                    } else {
                        tree.insert(&key[..], &value[..], commit)
                    };
                }
            }
            if commit > 2 {
                journals[commit as usize % 2].append(frame).unwrap();
            }
            let mut totals = Vec::new();
            old.totals.put(&mut totals);
            for tree in trees.iter().filter(|_| commit < 4) {
                tree.insert("m-totals", codec::seal(b"m-totals", totals.clone()), commit);
                tree.flush_active_memtable(u64::MAX).unwrap();
                if commit == 2 {
                    tree.major_compact(256 << 10, u64::MAX).unwrap();
                }
            }
        }
        old
    }

    fn change(
        &mut self,
        time: u64,
        numbers: impl Iterator<Item = u64>,
        random: &mut fastrand::Rng,
    ) -> Vec<Change> {
        let change = |number: u64| {
            let key = Key::of(&number.to_string());
            let bytes = [0, 100, 100, 600, 2000][random.usize(..5)];
            let value: String =
                std::iter::repeat_with(|| random.alphanumeric()).take(bytes).collect();
            let (record, old) = match random.u8(..10) {
                0 => (Record::ABSENT, self.records.remove(&key)),
                _ => (
                    Record::of(time, &value),
                    self.records.insert(key.clone(), Record::of(time, &value)),
                ),
            };
            Change { key, record, replaces: old.map_or(Head::ABSENT, |old| old.head()) }
        };
        let changes: Vec<_> = numbers.map(change).collect();
        self.totals = self.totals.after(&changes);
        changes
    }

    fn dir(&self) -> PathBuf {
        self.root.path().join("data")
    }

    fn files(&self, folder: &str) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.dir().join(folder)).into_iter().flatten();
        entries.map(|entry| entry.unwrap().path()).collect()
    }

    fn used_bytes(&self) -> u64 {
        let all =
            ["records/blobs", "records/tables", "heads/tables"].map(|folder| self.files(folder));
        all.iter().flatten().map(|path| path.metadata().unwrap().blocks() * 512).sum()
    }

    /// Checks the records that can be read, and returns how many cannot.
    fn damaged_in(&self, setup: &Setup) -> usize {
        let (engine, totals) = LsmEngine::open(setup, 4).unwrap();
        assert_eq!(totals, self.totals);
        assert!(!self.dir().join(RECORDS).exists() && !self.dir().join(JOURNALS[0]).exists());
        let is_damaged = |(key, record): &(&Key, &Record)| {
            assert_eq!(engine.head(key), Ok(record.head()));
            engine.get(key).inspect(|found| assert_eq!(found, *record)).is_err()
        };
        self.records.iter().filter(is_damaged).count()
    }
}

fn setup(files: &MemoryFiles) -> Setup {
    let (files, sizes) = (Arc::new(files.clone()), Sizes { journal: 128 << 10, cache: 1 << 20 });
    let reserve = Arc::new(Reserve::open(files.clone(), sizes.reserve()));
    Setup { files, reserve, sizes, seed: 1, has_thread: false }
}

#[test]
fn a_migration_that_is_cut_short_at_every_step_goes_on_where_it_stopped() {
    // With little room, the old files are also being freed.
    for taken_bytes in [0, DISK_BYTES - (8 << 20)] {
        let (old, files) = (Old::new(3000), MemoryFiles::new(DISK_BYTES));
        let mut random = fastrand::Rng::with_seed(1);
        let mut cuts = 0;
        files.inject(|faults| faults.taken_bytes = taken_bytes);
        let stages: [&dyn Fn() -> _; 2] =
            [&|| begin(&old.dir(), &setup(&files), 4), &|| finish(&old.dir(), &setup(&files))];
        for stage in stages {
            // No start gets to do all: that takes over a hundred steps.
            while {
                files.inject(|faults| faults.steps_left = Some(cuts % 25));
                stage()
                    .inspect_err(|error| assert!(matches!(error, StorageError::Io(_)), "{error}"))
                    .is_err()
            } {
                files.cut_power(&mut random);
                cuts += 1;
                assert!(cuts < 1000);
            }
        }
        files.inject(|faults| faults.steps_left = None);
        files.cut_power(&mut random);
        assert!(cuts > 20 && old.damaged_in(&setup(&files)) == 0, "{cuts}");
    }
}

#[test]
fn with_little_room_a_migration_frees_the_old_files_as_it_goes_and_with_none_it_waits() {
    let (old, files) = (Old::new(20_000), MemoryFiles::new(DISK_BYTES));
    let (setup, before) = (setup(&files), old.used_bytes());
    begin(&old.dir(), &setup, 4).unwrap();
    files.inject(|faults| faults.taken_bytes = DISK_BYTES);
    let refusal = finish(&old.dir(), &setup);
    assert!(matches!(&refusal, Err(StorageError::Full(why)) if why.contains("free some room")));
    // The new files get what the old ones have given up, and a tenth of the live data.
    let finished = (0..100).any(|_| {
        let room = before - old.used_bytes() + old.totals.bytes / 10;
        files.inject(|faults| faults.taken_bytes = DISK_BYTES - room);
        finish(&old.dir(), &setup).is_ok()
    });
    files.inject(|faults| faults.taken_bytes = 0);
    assert!(finished && old.damaged_in(&setup) == 0);
}

#[test]
fn damaged_values_stay_damaged_and_a_damaged_tree_of_heads_costs_nothing() {
    for (folder, damaged) in [("records/blobs", 1..10), ("heads/tables", 0..1)] {
        let (old, setup) = (Old::new(1000), setup(&MemoryFiles::new(DISK_BYTES)));
        for path in old.files(folder) {
            let file = fs::File::options().write(true).open(path).unwrap();
            file.write_all_at(&[0xa5; 3000], 6000).unwrap();
        }
        begin(&old.dir(), &setup, 4).unwrap();
        finish(&old.dir(), &setup).unwrap();
        assert!(damaged.contains(&old.damaged_in(&setup)));
    }
}

#[test]
fn old_files_that_lack_synced_writes_are_not_migrated() {
    let (old, setup) = (Old::new(100), setup(&MemoryFiles::new(DISK_BYTES)));
    assert!(matches!(begin(&old.dir(), &setup, 5), Err(StorageError::Damaged(_))));
}

#[test]
fn a_directory_with_stray_files_migrates_at_its_start_and_then_says_format_2() {
    let old = Old::new(1000);
    let membership = Some(Membership::new(Founding::of(3).ledger(), BrickId(1)));
    let manifest =
        serde_json::to_value(Manifest { membership, ..Manifest::empty("a", BrickId(1)) }).unwrap();
    let checksum = format!("{:016x}", xxhash_rust::xxh3::xxh3_64(manifest.to_string().as_bytes()));
    let content = serde_json::json!({"format": 1, "checksum": checksum, "manifest": manifest});
    let path = old.root.path().join("brick.json");
    fs::write(&path, content.to_string()).unwrap();
    fs::write(old.dir().join("records/blobs/.keep"), "mine").unwrap();
    fs::create_dir(old.dir().join("heads/tables/77")).unwrap();
    for _ in 0..2 {
        let settings = DiskSettings {
            name: "a",
            new_id: BrickId(2),
            scheme: None,
            cache_bytes: 0,
            keep_damaged: None,
        };
        let storage = DiskStorage::open(old.root.path(), settings).unwrap();
        assert_eq!((storage.manifest().brick, storage.totals()), (BrickId(1), old.totals));
        assert!(old.records.iter().all(|(key, record)| storage.get(key).as_ref() == Ok(record)));
    }
    assert!(fs::read_to_string(path).unwrap().contains("\"format\": 2"));
    assert_eq!(fs::read(old.dir().join("stray-1")).unwrap(), b"mine");
}
