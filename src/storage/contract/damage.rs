//! Crashes, damage and other ways in which a directory can be wrong.

use std::fs;
use std::path::{Path, PathBuf};

use super::*;

fn key(number: u64) -> Key {
    Key::of(&number.to_string())
}

/// A directory with 20 commits of one key each.
fn filled(scheme: Scheme) -> Directory {
    let dir = Directory::new(scheme);
    let engine = dir.open();
    join(&engine);
    (0..20).for_each(|number| store(&engine, &key(number), &Record::of(1, "value")));
    dir
}

impl Directory {
    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// The file that the latest commits went to.
    fn log(&self) -> PathBuf {
        self.path(if self.1 == FIXED { "data/records" } else { "data/commits-1" })
    }

    fn assert_set_aside(&self, reason: &str) {
        let engine = self.try_open(20).unwrap();
        let Manifest { brick, membership, salvaged, scheme, .. } = engine.manifest();
        assert_eq!((brick, scheme, engine.totals().records), (BrickId(20), self.1, 0));
        assert!(membership.is_none_or(|membership| membership.holdings().is_empty()));
        assert!(salvaged.as_ref().unwrap().contains(reason), "{salvaged:?}");
        assert!(self.path("damaged-1/commits").exists());
        drop(engine);
        assert_eq!(self.try_open(3).unwrap().manifest().brick, BrickId(20));
    }
}

fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

fn replace_in_manifest(dir: &Directory, from: &str, to: &str) {
    edit(&dir.path("brick.json"), |bytes| {
        *bytes = str::from_utf8(bytes).unwrap().replace(from, to).into()
    });
}

#[test]
fn a_directory_that_lost_synced_writes_is_set_aside_and_starts_as_a_new_brick() {
    type Harm = fn(&Directory);
    let harms: [(Harm, &str); 7] = [
        (|dir| edit(&dir.log(), |bytes| bytes.truncate(3000)), "synced writes are lost"),
        (|dir| edit(&dir.log(), |bytes| bytes[2040..2100].fill(1)), "synced writes are lost"),
        (|dir| fs::remove_file(dir.log()).unwrap(), "is gone"),
        (|dir| fs::remove_dir_all(dir.path("data")).unwrap(), "is gone"),
        (|dir| fs::remove_file(dir.path("brick.json")).unwrap(), "brick.json is gone"),
        (|dir| replace_in_manifest(dir, "\"a\"", "\"b\""), "checksum"),
        (|dir| dir.open().condemn("a test says so").unwrap(), "a test says so"),
    ];
    for scheme in [Scheme::Lsm, FIXED] {
        for (harm, reason) in harms {
            let dir = filled(scheme);
            harm(&dir);
            dir.assert_set_aside(reason);
        }
    }
}

#[test]
fn padding_does_no_harm() {
    for dir in [Scheme::Lsm, FIXED].map(filled) {
        edit(&dir.log(), |bytes| bytes.extend([0xa5; 5000]));
        store(&dir.open(), &key(20), &Record::of(1, "value"));
        let engine = dir.open();
        assert!((0..=20).all(|number| engine.get(&key(number)).unwrap().value == "value"));
    }
}

/// Any part of a commit's bytes may reach the disk before the power goes.
#[test]
fn a_torn_write_leaves_all_of_the_commit_or_none() {
    let mut random = fastrand::Rng::with_seed(1);
    for dir in [Scheme::Lsm, FIXED].map(filled) {
        let state =
            |engine: &DiskStorage| (0..6).map(|n| engine.get(&key(n)).unwrap()).collect::<Vec<_>>();
        let mut torn = 0;
        for time in 2..60 {
            let engine = dir.open();
            let commit = |time, random: &mut fastrand::Rng| {
                for number in 0..6 {
                    match random.u8(..4) {
                        0 if number > 0 => stage(&engine, &key(number), &Record::ABSENT),
                        1 if number > 0 => {}
                        _ => stage(
                            &engine,
                            &key(number),
                            &Record::of(time, &"v".repeat(random.usize(..900))),
                        ),
                    }
                }
                engine.sync().unwrap();
            };
            (0..random.u64(..3)).for_each(|step| commit(10 * time + step, &mut random));
            let (before, [old, commit_count]) = (
                state(&engine),
                [dir.log(), dir.path("commits")].map(|path| fs::read(path).unwrap()),
            );
            commit(10 * time + 9, &mut random);
            let after = state(&engine);
            drop(engine);
            fs::write(dir.path("commits"), commit_count).unwrap();
            edit(&dir.log(), |bytes| {
                for (at, byte) in bytes.iter_mut().enumerate() {
                    if fastrand::Rng::with_seed(time << 32 | (at as u64 / 512)).u8(..5) == 0 {
                        *byte = old.get(at).copied().unwrap_or(0);
                    }
                }
            });
            let found = state(&dir.open());
            assert!(found == before || found == after, "{time}");
            torn += usize::from(found == before);
        }
        assert!(torn > 10);
    }
}

fn bytes_under(path: &Path) -> u64 {
    let size = |entry: fs::DirEntry| bytes_under(&entry.path());
    let own = || path.metadata().map_or(0, |file| file.len());
    fs::read_dir(path).map_or_else(|_| own(), |entries| entries.flatten().map(size).sum())
}

/// 50 MB, which takes the journals round more than once.
fn large() -> (Directory, Record) {
    let (dir, record) = (filled(Scheme::Lsm), Record::of(2, &"v".repeat(1 << 20)));
    for first in [0, 17, 34] {
        let engine = dir.open();
        (first..first + 17).for_each(|number| store(&engine, &key(number), &record));
    }
    (dir, record)
}

#[test]
fn records_outlive_their_journal_and_removed_ones_free_their_space() {
    let (dir, record) = large();
    let engine = dir.open();
    assert!((0..51).all(|number| engine.get(&key(number)).as_ref() == Ok(&record)));
    (1..51).for_each(|number| store(&engine, &key(number), &Record::ABSENT));
    let time_limit = std::time::Instant::now() + std::time::Duration::from_secs(90);
    while bytes_under(&dir.path("data")) > 3 << 20 {
        assert!(std::time::Instant::now() < time_limit);
        engine.tidy().unwrap();
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    drop(engine);
    assert_eq!(scanned(&dir.open(), 0..=u64::MAX, 9), [key(0)]);
    assert_eq!(dir.open().get(&key(0)), Ok(record));
}

#[test]
fn stray_files_cost_nothing_and_are_left_alone() {
    for dir in [Scheme::Lsm, FIXED].map(filled) {
        let mut strays =
            vec![".keep", "damaged/.keep", "data/.keep", "data/7.table", "data/lost+found/1"];
        if dir.1 == Scheme::Lsm {
            strays.extend(["data/records/blobs/.keep", "data/0000000900.table/x"]);
        }
        for stray in strays.iter().map(|name| dir.path(name)) {
            fs::create_dir_all(stray.parent().unwrap()).unwrap();
            fs::write(stray, "").unwrap();
        }
        let engine = dir.try_open(2).unwrap();
        assert_eq!((engine.manifest().brick, engine.tidy()), (BrickId(1), Ok(())));
        assert!((0..20).all(|number| engine.get(&key(number)).unwrap().value == "value"));
        assert!(strays.iter().all(|name| dir.path(name).exists()));
    }
}

#[test]
fn a_record_from_a_newer_release_is_refused_and_nothing_is_set_aside() {
    // Where the tag and the kind are, in the first frame and in the first cell that has a record.
    for (scheme, at) in [(Scheme::Lsm, 170), (Scheme::Lsm, 172), (FIXED, 23), (FIXED, 26)] {
        let dir = Directory::new(scheme);
        let engine = dir.open();
        join(&engine);
        store(&engine, &key(0), &Record::of(1, "value"));
        drop(engine);
        edit(&dir.log(), |bytes| {
            if scheme == FIXED {
                let cell = &mut bytes[2048..3072];
                cell[at] = 0xf0;
                let sealed = codec::seal(&cell[14..25], cell[25..69].into());
                cell[25..77].copy_from_slice(&sealed);
                let sealed = codec::seal(&2u64.to_be_bytes(), cell[..77].into());
                cell[..85].copy_from_slice(&sealed);
            } else {
                bytes[at] = 0xf0;
                let checksum = xxhash_rust::xxh3::xxh3_64(&bytes[16..]);
                bytes[8..16].copy_from_slice(&checksum.to_be_bytes());
            }
        });
        let (before, refusal) = (fs::read(dir.log()).unwrap(), dir.try_open(2).map(drop));
        assert!(
            matches!(&refusal, Err(StorageError::Unusable(why)) if why.contains("newer release")),
            "{refusal:?}"
        );
        assert!(fs::read(dir.log()).unwrap() == before && !dir.path("damaged-1").exists());
    }
}

#[test]
fn a_newer_format_or_another_engine_is_refused_and_nothing_is_changed() {
    let mut dir = filled(Scheme::Lsm);
    let refusal = |dir: &Directory| dir.try_open(2).map(drop).unwrap_err().to_string();
    dir.1 = FIXED;
    assert!(refusal(&dir).contains("uses the lsm engine"));
    dir.1 = Scheme::Lsm;
    replace_in_manifest(&dir, "\"format\": 2", "\"format\": 3");
    assert!(refusal(&dir).contains("newer release"));
    replace_in_manifest(&dir, "\"format\": 3", "\"format\": 2");
    assert_eq!(dir.open().totals().records, 20);
}

#[test]
fn a_directory_is_locked_while_it_is_open() {
    let dir = Directory::new(Scheme::Lsm);
    let engine = dir.open();
    assert!(dir.try_open(1).is_err_and(|error| error.to_string().contains("locked")));
    drop(engine);
    assert!(dir.try_open(1).is_ok());
}
