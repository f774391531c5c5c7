//! How much room the engine takes, and what it does without any. Live data is keys plus values.

use super::*;
use crate::protocol::KeyPart;

fn overwrites_go_through_at_70_percent(disk_bytes: u64, value_bytes: usize) {
    let (mut rig, record_bytes) = (Rig::new(disk_bytes, 1), value_bytes as u64 + 10);
    let keys = disk_bytes * 7 / 10 / record_bytes;
    rig.put(0..keys, value_bytes).unwrap();
    let mut longest_wait = 0;
    let commits = 10 * disk_bytes / record_bytes / (1 + (16 << 10) / (value_bytes as u64 + 50));
    for _ in 0..=commits {
        let before = rig.files.counts().written_bytes;
        rig.overwrite(keys, 1 + (16 << 10) / (value_bytes as u64 + 50), value_bytes).unwrap();
        longest_wait = longest_wait.max(rig.files.counts().written_bytes - before);
        // A brick refuses writes with less than a fiftieth.
        assert!(rig.engine().background.room() > disk_bytes / 50);
    }
    assert!(longest_wait < disk_bytes / 4, "one commit waited for {longest_wait} bytes");
    rig.restart().unwrap();
    rig.check();
}

#[test]
fn values_of_100_bytes_are_overwritten_for_ever_on_a_disk_that_is_70_percent_live() {
    overwrites_go_through_at_70_percent(10 * MIB, 100);
}

#[test]
fn values_of_1_kib_are_overwritten_for_ever_on_a_disk_that_is_70_percent_live() {
    overwrites_go_through_at_70_percent(10 * MIB, 1024);
}

#[test]
fn values_of_50_kb_are_overwritten_for_ever_on_a_disk_that_is_70_percent_live() {
    overwrites_go_through_at_70_percent(16 * MIB, 50_000);
}

#[test]
fn with_room_to_spare_disk_use_stays_under_twice_the_live_data() {
    for value_bytes in [100, 1024, 50_000] {
        // A journal is a sixteenth of the live data, as it is of 128 MiB with the default cache.
        let mut rig = Rig::with(1 << 40, Sizes::new(1 << 40, MIB), 1);
        let keys = 4 * MIB / (value_bytes as u64 + 10);
        rig.put(0..keys, value_bytes).unwrap();
        rig.overwrite(keys, 6 * keys, value_bytes).unwrap();
        let (peak, live) = (rig.files.counts().peak_bytes, rig.totals.bytes);
        assert!(peak < 2 * live, "{peak} bytes for {live} in values of {value_bytes}");
        rig.check();
    }
}

#[test]
fn deleting_gives_room_back_on_a_disk_that_was_filled_to_the_brim() {
    for value_bytes in [100, 1024, 50_000] {
        let mut rig = Rig::new(10 * MIB, 1);
        assert!(matches!(rig.put(0.., value_bytes), Err(StorageError::Full(_))));
        let keys = rig.totals.records;
        assert!(rig.totals.bytes > 10 * MIB * 3 / 4);
        rig.delete((0..keys).step_by(10)).unwrap();
        rig.rest();
        rig.put(keys..keys + keys / 25, value_bytes).unwrap();
        rig.check();
        let all: Vec<_> =
            rig.acknowledged.keys().map(|key| (key.clone(), Record::ABSENT)).collect();
        for some in all.chunks(100) {
            rig.commit(&some.iter().cloned().collect(), Priority::Deletion).unwrap();
        }
        rig.rest();
        assert!(rig.files.counts().used_bytes < 7 * MIB / 10, "{:?}", rig.files.counts());
    }
}

#[test]
fn without_a_free_byte_or_inode_reads_and_deletes_work_and_writes_resume_by_themselves() {
    type Shortage = fn(&MemoryFiles);
    let shortages: [Shortage; 3] = [
        |files| files.inject(|faults| faults.taken_bytes = u64::MAX),
        |files| files.inject(|faults| faults.quota_bytes = Some(0)),
        |files| files.inject(|faults| faults.max_files = Some(0)),
    ];
    for (shortage, value_bytes) in shortages.into_iter().flat_map(|one| [(one, 100), (one, 1024)]) {
        let mut rig = Rig::new(32 * MIB, 1);
        rig.put(0..3000, value_bytes).unwrap();
        shortage(&rig.files);
        rig.rest();
        assert!(matches!(rig.put(3000..9000, value_bytes), Err(StorageError::Full(_))));
        for first in [0, 400] {
            rig.delete(first..first + 400).unwrap();
            rig.rest();
            assert_eq!(rig.engine().room(), Ok(0));
            let repair = [(key(first + 9000), rig.record(value_bytes))].into();
            rig.commit(&repair, Priority::Repair).unwrap();
            rig.restart().unwrap();
            rig.check();
        }
        rig.files.inject(|faults| *faults = Default::default());
        rig.rest();
        rig.put(0..9000, value_bytes).unwrap();
        rig.check();
    }
}

#[test]
fn when_another_program_has_taken_the_last_byte_deleting_alone_makes_room() {
    for (keys, value_bytes) in [(50_000, 100), (6000, 1024)] {
        let mut rig = Rig::new(16 * MIB, 1);
        rig.put(0..keys, value_bytes).unwrap();
        let (free_bytes, _) = rig.files.space().unwrap();
        rig.files.inject(|faults| faults.taken_bytes = free_bytes);
        rig.rest();
        assert!(matches!(rig.put([0], value_bytes), Err(StorageError::Full(_))));
        for first in (0..keys).step_by(500) {
            rig.delete((first..first + 500).step_by(2)).unwrap();
            rig.engine().tidy().unwrap();
        }
        rig.rest();
        rig.put(keys..keys + keys / 5, value_bytes).unwrap();
        rig.check();
    }
}

/// The commit that a nearly full disk takes must not keep it from ever flushing again.
fn deleting_makes_room_after(largest_commit: impl Fn(&mut Rig)) {
    let mut rig = Rig::new(16 * MIB, 1);
    rig.put(0..200, 50_000).unwrap();
    rig.rest();
    largest_commit(&mut rig);
    rig.rest();
    rig.delete(0..200).unwrap();
    rig.rest();
    rig.put(0..50, 50_000).unwrap();
    rig.check();
}

#[test]
fn a_commit_of_many_journals_is_taken_only_with_room_for_its_flush_too() {
    deleting_makes_room_after(|rig| {
        let fits = |count: &u64| {
            let records = (1000..1000 + count).map(|it| (key(it), rig.record(50_000))).collect();
            rig.commit(&records, Priority::NewData).is_ok()
        };
        assert!((0..150).rev().find(fits) > Some(40));
    });
}

/// The steward's log does that when it clears some places and fills others.
#[test]
fn a_commit_that_frees_as_much_as_it_adds_is_taken_only_if_the_reserve_can_flush_it() {
    deleting_makes_room_after(|rig| {
        assert!(matches!(rig.put(200.., 50_000), Err(StorageError::Full(_))));
        rig.rest();
        let fits = |count: &u64| {
            let records = (0..*count).map(|it| (key(it), rig.record(50_000))).collect();
            rig.commit(&records, Priority::Deletion).is_ok()
        };
        assert!((0..14).rev().find(fits) > Some(3));
    });
}

/// A DEL leaves a promise and an accepted value, which take more than a small value did.
#[test]
fn deletes_that_take_room_leave_enough_for_their_purges() {
    let mut rig = Rig::new(10 * MIB, 1);
    assert!(matches!(rig.put(0.., 20), Err(StorageError::Full(_))));
    let parts = |number| {
        [KeyPart::Record, KeyPart::Promise, KeyPart::Accepted].map(|part| key(number).with(part))
    };
    let deleted = (0..rig.totals.records).position(|number| {
        let records = [rig.tombstone(), rig.tombstone(), rig.record(100)];
        rig.commit(&parts(number).into_iter().zip(records).collect(), Priority::Deletion).is_err()
    });
    for number in 0..deleted.unwrap() as u64 {
        rig.commit(&parts(number).map(|key| (key, Record::ABSENT)).into(), Priority::Purge)
            .unwrap();
    }
    rig.rest();
    rig.delete(20_000..100_000).unwrap();
    assert!(deleted > Some(300));
}

#[test]
fn repairs_leave_room_for_deletes_and_deletes_that_find_none_are_refused_and_lose_nothing() {
    let mut rig = Rig::new(32 * MIB, 1);
    rig.put(0..100, 1024).unwrap();
    rig.files.inject(|faults| faults.taken_bytes = u64::MAX);
    rig.rest();
    let refusal = (100..1000).find_map(|number| {
        let repair = [(key(number), rig.record(1024))].into();
        rig.commit(&repair, Priority::Repair).err()
    });
    assert!(matches!(refusal, Some(StorageError::Full(_))));
    rig.delete(0..1000).unwrap();
    assert!(matches!(rig.delete(1000..100_000), Err(StorageError::Full(_))));
    rig.restart().unwrap();
    rig.check();
}
