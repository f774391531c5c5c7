//! The one contract that every engine must meet.

mod damage;

use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;

use super::memory::{MemoryDisk, MemoryStorage};
use super::*;
use crate::protocol::{BrickId, Founding, Kind, Membership};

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
        MemoryDisk::corrupt(self, key, false);
    }

    fn fail_next_sync(&self, _: &mut MemoryStorage) {
        self.behave(|disk| disk.fail_next_sync = true);
    }
}

const FIXED: Scheme = Scheme::Fixed { record_bytes: 1024 };

struct Directory(tempfile::TempDir, Scheme);

impl Directory {
    fn new(scheme: Scheme) -> Directory {
        Directory(tempfile::tempdir().unwrap(), scheme)
    }

    fn try_open(&self, new_id: u64) -> Result<DiskStorage, StorageError> {
        let (new_id, scheme) = (BrickId(new_id), Some(self.1));
        DiskStorage::open(
            self.0.path(),
            DiskSettings { name: "a", new_id, scheme, cache_bytes: 1 << 20, keep_damaged: None },
        )
    }
}

impl Medium for Directory {
    type Engine = DiskStorage;

    fn open(&self) -> DiskStorage {
        self.try_open(1).unwrap()
    }

    fn corrupt(&self, storage: &DiskStorage, key: &Key) {
        storage.engine.corrupt(key);
    }

    fn fail_next_sync(&self, storage: &mut DiskStorage) {
        storage.commit_count.make_read_only();
    }
}

fn join(engine: &impl Storage) -> Manifest {
    let membership = Some(Membership::new(Founding::of(3).ledger(), BrickId(1)));
    let manifest = Manifest { membership, ..engine.manifest() };
    engine.save_manifest(&manifest).unwrap();
    manifest
}

fn stage(engine: &impl Storage, key: &Key, record: &Record) {
    let replaces = engine.head(key).unwrap();
    let change = Change { key: key.clone(), record: record.clone(), replaces };
    engine.stage(vec![change], Priority::NewData).unwrap();
}

fn store(engine: &impl Storage, key: &Key, record: &Record) {
    stage(engine, key, record);
    engine.sync().unwrap();
}

fn scanned(engine: &dyn Records, range: RangeInclusive<Position>, most: usize) -> Vec<Key> {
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
    let member = join(&medium.open());
    let reopened = medium.open().manifest();
    assert_ne!(reopened.starts, member.starts);
    assert_eq!(Manifest { starts: member.starts.clone(), ..reopened }, member);
    every_kind_of_record_survives_and_is_counted(medium);
    only_synced_records_show(medium);
    a_removed_key_stays_gone(medium);
    scans_follow_positions(medium);
    no_read_goes_back_during_a_sync(medium);
    pinned_records_stay_as_they_were(medium);
    a_failed_sync_fails_all_later_ones(medium);
    a_damaged_record_is_an_error(medium);
}

fn pinned_records_stay_as_they_were(medium: &impl Medium) {
    let engine = medium.open();
    let key = |number: u64| Key::of(&format!("pinned {number}"));
    let write = |numbers: std::ops::Range<u64>, record: Record| {
        numbers.for_each(|number| stage(&engine, &key(number), &record));
        engine.sync().unwrap();
    };
    let all = |records: &dyn Records| {
        let keys = scanned(records, 0..=Position::MAX, usize::MAX).into_iter();
        Vec::from_iter(keys.map(|key| (records.get(&key).unwrap(), key)))
    };
    let value = "v".repeat(800);
    write(0..700, Record::of(1, &value));
    let (before, pinned) = (all(&engine), engine.pin().unwrap());
    // Enough for several flushes and merges.
    (2..8).for_each(|time| write(300..900, Record::of(time, &value)));
    write(0..900, Record::ABSENT);
    engine.tidy().unwrap();
    assert!(all(&*pinned) == before && all(&engine).len() == before.len() - 700);
    assert_eq!(pinned.get(&key(800)).unwrap(), Record::ABSENT);
}

fn every_kind_of_record_survives_and_is_counted(medium: &impl Medium) {
    let version = Version { time: u64::MAX, writer: u64::MAX, step: 3 };
    let in_table = |name: Bytes| Key::new(15.try_into().unwrap(), name).unwrap();
    let engine = medium.open();
    let (key_bytes, value_bytes) =
        engine.manifest().scheme.capacity().map_or((4096, 3 << 20), |bytes| (100, bytes - 100));
    let records = [
        (Key::of(""), Record::of(1, "the empty key")),
        (in_table("".into()), Record::of(1, "")),
        (
            in_table(vec![0xff; key_bytes].into()),
            Record { value: vec![7; value_bytes].into(), ..Record::of(1, "") },
        ),
        (
            Key::of("hash"),
            Record { version, kind: Kind::Hash, expires_at_ms: Some(9), value: "f".into() },
        ),
        (Key::of("deleted"), Record { version, ..Record::ABSENT }),
    ];
    store(&engine, &Key::of("deleted"), &Record::of(1, "v"));
    records.iter().for_each(|(key, record)| stage(&engine, key, record));
    engine.sync().unwrap();
    drop(engine);
    let engine = medium.open();
    for (key, record) in records {
        assert_eq!((engine.head(&key), engine.get(&key)), (Ok(record.head()), Ok(record)));
    }
    assert_eq!(
        (engine.totals().keys[0], engine.totals().keys[15], engine.totals().records),
        (2, 2, 5)
    );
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

fn a_removed_key_stays_gone(medium: &impl Medium) {
    // However many commits follow the removal before the next start.
    for later in 0..4 {
        let (engine, key) = (medium.open(), Key::of("removed"));
        let before = engine.totals();
        (1..4).for_each(|time| store(&engine, &key, &Record::of(time, "v")));
        store(&engine, &key, &Record::ABSENT);
        (0..later).for_each(|_| store(&engine, &Key::of("staged"), &Record::of(1, "synced")));
        drop(engine);
        let engine = medium.open();
        assert_eq!((engine.get(&key), engine.head(&key)), (Ok(Record::ABSENT), Ok(Head::ABSENT)));
        assert!(!scanned(&engine, 0..=u64::MAX, usize::MAX).contains(&key));
        assert_eq!(Totals { commits: before.commits, ..engine.totals() }, before);
    }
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
    let record = Record::of(1, &"v".repeat(500));
    store(&engine, &key, &record);
    medium.corrupt(&engine, &key);
    assert!(matches!(engine.get(&key), Err(StorageError::Damaged(_))));
    assert_eq!(engine.head(&key), Ok(record.head()), "its head is kept apart");
    store(&engine, &key, &record);
    assert_eq!(engine.get(&key), Ok(record));
}

fn memory_disk() -> MemoryDisk {
    MemoryDisk::new(Manifest::empty("a", BrickId(1)))
}

#[test]
fn the_lsm_engine_meets_the_contract() {
    meets_the_contract(&Directory::new(Scheme::Lsm));
}

#[test]
fn the_fixed_engine_meets_the_contract() {
    meets_the_contract(&Directory::new(FIXED));
}

#[test]
fn the_memory_engine_meets_the_contract() {
    meets_the_contract(&memory_disk());
}

#[test]
fn the_simulator_s_disk_on_the_real_engine_keeps_what_was_synced_and_is_deterministic() {
    let run = |seed| {
        let disk = memory_disk();
        disk.use_real_engine(seed);
        every_kind_of_record_survives_and_is_counted(&disk);
        store(&disk.open(), &Key::of("staged"), &Record::of(1, "synced"));
        a_removed_key_stays_gone(&disk);
        scans_follow_positions(&disk);
        a_failed_sync_fails_all_later_ones(&disk);
        a_damaged_record_is_an_error(&disk);
        let survives = |time| {
            let (key, record) = (Key::of("k"), Record::of(time, &"v".repeat(999)));
            stage(&disk.open(), &key, &record);
            let found = disk.open().get(&key);
            assert_eq!(found, disk.peek(&key));
            found == Ok(record)
        };
        (1..100).map(survives).collect::<Vec<_>>()
    };
    let survivals = run(1);
    assert!(survivals.contains(&true) && survivals.contains(&false));
    assert!(survivals == run(1) && survivals != run(2));
}

#[test]
#[should_panic(expected = "assertion")]
fn a_disk_that_lies_about_syncs_does_not() {
    let disk = memory_disk();
    disk.behave(|disk| disk.lies_about_syncs = true);
    meets_the_contract(&disk);
}
