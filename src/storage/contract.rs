//! The one contract that every engine must meet, and the ways in which a directory can be wrong.

use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;

use super::memory::{MemoryDisk, MemoryStorage};
use super::*;
use crate::protocol::founding::Founder;
use crate::protocol::{BrickId, Founding, Quorum, Version};

/// A disk that an engine can be opened on, again and again.
trait Medium {
    type Engine: Storage;
    /// The engine opened before has been dropped, without a word of warning.
    fn open(&self) -> Self::Engine;
    fn corrupt(&self, engine: &Self::Engine, key: &Key);
    fn fail_next_sync(&self, engine: &mut Self::Engine);
}

impl Medium for MemoryDisk {
    type Engine = MemoryStorage;

    fn open(&self) -> MemoryStorage {
        MemoryDisk::open(self)
    }

    fn corrupt(&self, _: &MemoryStorage, key: &Key) {
        MemoryDisk::corrupt(self, key);
    }

    fn fail_next_sync(&self, _: &mut MemoryStorage) {
        self.behave(|disk| disk.fail_next_sync = true);
    }
}

impl Medium for tempfile::TempDir {
    type Engine = FjallStorage;

    fn open(&self) -> FjallStorage {
        open_dir(self.path()).unwrap()
    }

    fn corrupt(&self, engine: &FjallStorage, key: &Key) {
        engine.corrupt(key);
    }

    fn fail_next_sync(&self, engine: &mut FjallStorage) {
        engine.break_disk();
    }
}

fn open_dir(dir: &Path) -> Result<FjallStorage, StorageError> {
    FjallStorage::open(dir, "a", BrickId(1), 1 << 20)
}

fn member() -> Manifest {
    let founders = vec![Founder { name: "a".into(), brick: BrickId(1) }];
    let founding = Founding::new(Quorum::new(1, None, None).unwrap(), founders).unwrap();
    let holdings = founding.holdings_of(BrickId(1)).unwrap();
    Manifest {
        brick: BrickId(1),
        name: "a".into(),
        membership: Some(Membership { founding, holdings }),
    }
}

fn stage(engine: &impl Storage, key: &Key, record: &Record) {
    let replaces = engine.head(key).unwrap().kind;
    engine.stage(vec![Change { key: key.clone(), record: record.clone(), replaces }]);
}

fn store(engine: &impl Storage, key: &Key, record: &Record) {
    stage(engine, key, record);
    engine.sync().unwrap();
}

fn scanned(engine: &impl Storage, range: RangeInclusive<Position>, most: usize) -> Vec<Key> {
    let mut keys = Vec::new();
    let mut visit = |key, _| {
        keys.push(key);
        if keys.len() < most { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    };
    engine.scan(range, &mut visit).unwrap();
    keys
}

fn meets_the_contract(medium: &impl Medium) {
    assert_eq!(medium.open().manifest().membership, None);
    medium.open().save_manifest(&member()).unwrap();
    assert_eq!(medium.open().manifest(), member());
    every_kind_of_record_survives_and_is_counted(medium);
    only_synced_records_show(medium);
    scans_follow_positions(medium);
    no_read_goes_back_during_a_sync(medium);
    a_failed_sync_fails_all_later_ones(medium);
    a_damaged_record_is_an_error(medium);
}

fn every_kind_of_record_survives_and_is_counted(medium: &impl Medium) {
    let version = Version { time: u64::MAX, writer: u64::MAX, step: 3 };
    let in_table = |name: Bytes| Key::new(15.try_into().unwrap(), name).unwrap();
    let records = [
        (Key::of(""), Record::of(1, "the empty key")),
        (in_table("".into()), Record::of(1, "")),
        (
            in_table(vec![0xff; 4096].into()),
            Record { value: vec![7; 3 << 20].into(), ..Record::of(1, "") },
        ),
        (
            Key::of("hash"),
            Record { version, kind: Kind::Hash, expires_at_ms: Some(9), value: "f".into() },
        ),
        (Key::of("deleted"), Record { version, ..Record::ABSENT }),
    ];
    let engine = medium.open();
    store(&engine, &Key::of("deleted"), &Record::of(1, "v"));
    records.iter().for_each(|(key, record)| stage(&engine, key, record));
    engine.sync().unwrap();
    drop(engine);
    let engine = medium.open();
    for (key, record) in records {
        assert_eq!((engine.head(&key), engine.get(&key)), (Ok(record.head()), Ok(record)));
    }
    assert_eq!((engine.key_counts()[0], engine.key_counts()[15]), (2, 2));
    assert_eq!(engine.get(&Key::of("never")), Ok(Record::ABSENT));
}

fn only_synced_records_show(medium: &impl Medium) {
    let (engine, key) = (medium.open(), Key::of("staged"));
    store(&engine, &key, &Record::of(1, "synced"));
    stage(&engine, &key, &Record::of(2, "unsynced"));
    assert_eq!(engine.head(&key).unwrap().version.time, 1);
    assert_eq!(engine.get(&key).unwrap().value, "synced");
    drop(engine);
    assert_eq!(medium.open().get(&key).unwrap().value, "synced");
}

fn scans_follow_positions(medium: &impl Medium) {
    let engine = medium.open();
    let before = scanned(&engine, 0..=u64::MAX, usize::MAX).len();
    (0..200).for_each(|number| stage(&engine, &Key::of(&number.to_string()), &Record::of(1, "v")));
    engine.sync().unwrap();
    let all = scanned(&engine, 0..=u64::MAX, usize::MAX);
    assert!(all.is_sorted() && all.len() == before + 200);
    let range = all[10].position()..=all[50].position();
    assert_eq!(scanned(&engine, range.clone(), usize::MAX), all[10..=50]);
    assert_eq!(scanned(&engine, range, 5), all[10..15]);
}

fn no_read_goes_back_during_a_sync(medium: &impl Medium) {
    let (engine, done) = (medium.open(), AtomicBool::new(false));
    let keys = ["x", "y", "z"].map(Key::of);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for time in 1..=500 {
                keys.iter().for_each(|key| stage(&engine, key, &Record::of(time, "v")));
                engine.sync().unwrap();
            }
            done.store(true, Ordering::SeqCst);
        });
        let mut last = Version::ZERO;
        while !done.load(Ordering::SeqCst) {
            for version in
                [engine.get(&keys[1]).unwrap().version, engine.head(&keys[1]).unwrap().version]
            {
                assert!(std::mem::replace(&mut last, version) <= version);
            }
        }
    });
}

fn a_failed_sync_fails_all_later_ones(medium: &impl Medium) {
    let mut engine = medium.open();
    medium.fail_next_sync(&mut engine);
    stage(&engine, &Key::of("doomed"), &Record::of(1, "v"));
    assert!(engine.sync().is_err());
    assert!(engine.sync().is_err(), "another worker's changes may have been in that sync");
    drop(engine);
    store(&medium.open(), &Key::of("doomed"), &Record::of(2, "v"));
}

fn a_damaged_record_is_an_error(medium: &impl Medium) {
    let (engine, key) = (medium.open(), Key::of("damaged"));
    store(&engine, &key, &Record::of(1, "v"));
    medium.corrupt(&engine, &key);
    assert!(matches!(engine.get(&key), Err(StorageError::Damaged(_))));
    assert!(matches!(engine.head(&key), Err(StorageError::Damaged(_))));
    assert!(engine.scan(0..=u64::MAX, &mut |_, _| ControlFlow::Continue(())).is_err());
}

fn memory_disk() -> MemoryDisk {
    MemoryDisk::new(Manifest { membership: None, ..member() })
}

#[test]
fn fjall_meets_the_contract() {
    meets_the_contract(&tempfile::tempdir().unwrap());
}

#[test]
fn the_memory_engine_meets_the_contract() {
    meets_the_contract(&memory_disk());
}

#[test]
#[should_panic(expected = "assertion")]
fn a_disk_that_lies_about_syncs_does_not() {
    let disk = memory_disk();
    disk.behave(|disk| disk.lies_about_syncs = true);
    meets_the_contract(&disk);
}

/// Why a directory with some data in it does not open after `harm`.
fn refusal_after(harm: impl FnOnce(&Path)) -> String {
    let dir = tempfile::tempdir().unwrap();
    let engine = dir.open();
    engine.save_manifest(&member()).unwrap();
    (0..20)
        .for_each(|number| store(&engine, &Key::of(&number.to_string()), &Record::of(1, "value")));
    drop(engine);
    harm(dir.path());
    let why = open_dir(dir.path()).map(drop).unwrap_err().to_string();
    assert!(open_dir(dir.path()).is_err(), "a second attempt must not forget: {why}");
    why
}

fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

fn replace_in_manifest(dir: &Path, from: &str, to: &str) {
    edit(&dir.join("brick.json"), |bytes| {
        *bytes = str::from_utf8(bytes).unwrap().replace(from, to).into()
    });
}

#[test]
fn a_directory_that_lost_synced_writes_does_not_open() {
    let journal = |dir: &Path| dir.join("fjall/0.jnl");
    assert!(
        refusal_after(|dir| edit(&journal(dir), |bytes| bytes.truncate(2000)))
            .contains("lost synced writes")
    );
    assert!(
        refusal_after(|dir| edit(&journal(dir), |bytes| bytes[2000..2400].fill(0)))
            .contains("damaged")
    );
    assert!(
        refusal_after(|dir| fs::remove_dir_all(dir.join("fjall")).unwrap())
            .contains("lost synced writes")
    );
}

#[test]
fn an_older_journal_that_was_cut_is_noticed_although_the_last_commit_is_there() {
    let why = refusal_after(|dir| {
        fs::rename(dir.join("fjall/0.jnl"), dir.join("fjall/1.jnl")).unwrap();
        fs::write(dir.join("fjall/0.jnl"), "").unwrap();
    });
    assert!(why.contains("lost synced writes"), "{why}");
}

#[test]
fn a_damaged_missing_or_newer_manifest_is_refused() {
    assert!(
        refusal_after(|dir| replace_in_manifest(dir, "\"slot\": 0", "\"slot\": 1"))
            .contains("checksum")
    );
    assert!(
        refusal_after(|dir| replace_in_manifest(dir, "\"format\": 1", "\"format\": 2"))
            .contains("newer release")
    );
    assert!(
        refusal_after(|dir| fs::remove_file(dir.join("brick.json")).unwrap())
            .contains("not a DStore data directory")
    );
}

#[test]
fn a_directory_is_locked_while_it_is_open() {
    let dir = tempfile::tempdir().unwrap();
    let engine = dir.open();
    assert!(open_dir(dir.path()).is_err_and(|error| error.to_string().contains("locked")));
    drop(engine);
    assert!(open_dir(dir.path()).is_ok());
}
