//! Rot in each kind of file.

use super::catalog::FileId;
use super::*;

fn filled() -> Rig {
    let mut rig = Rig::new(32 * MIB, 1);
    rig.put(0..1000, 1000).unwrap();
    rig.put(1000..3000, 50).unwrap();
    rig.engine().flush();
    rig
}

fn rot(rig: &Rig, name: &str, offset: u64, bytes: usize) {
    rig.files.open(name, false).unwrap().write(offset, &vec![0xa5; bytes]).unwrap();
}

/// The keys that cannot be read. All others must be right.
fn unreadable(rig: &Rig) -> Vec<Key> {
    let fails = |(key, record): &(&Key, &Record)| match rig.engine().get(key) {
        Err(StorageError::Damaged(_)) => true,
        found => {
            assert_eq!(found.as_ref(), Ok(*record));
            false
        }
    };
    rig.acknowledged.iter().filter(fails).map(|(key, _)| key.clone()).collect()
}

#[test]
fn rot_in_a_value_file_costs_only_its_values_and_the_file_goes_once_they_are_mended() {
    let mut rig = filled();
    let file = *rig.catalog().values.keys().next().unwrap();
    rot(&rig, &FileId::Values(file).name(), 8192, 4096);
    let damaged = unreadable(&rig);
    assert!((4..=5).contains(&damaged.len()));
    let sound: Vec<_> = (0..1000).filter(|&number| !damaged.contains(&key(number))).collect();
    for _ in 0..5 {
        rig.put(sound.iter().copied().filter(|number| number % 4 > 0), 1000).unwrap();
        rig.rest();
    }
    assert!(rig.catalog().values[&file].live_bytes < 6000, "the sound values have been moved");
    assert_eq!(unreadable(&rig), damaged);
    let mended = damaged.into_iter().map(|key| (key.clone(), rig.acknowledged[&key].clone()));
    rig.commit(&mended.collect(), Priority::Repair).unwrap();
    rig.engine().flush();
    assert!(!rig.catalog().values.contains_key(&file));
    rig.check();
}

#[test]
fn a_damaged_or_missing_table_is_reported_while_the_rest_is_served_and_written() {
    type Harm = fn(&Rig, &str);
    let harms: [Harm; 3] = [
        |rig, name| rot(rig, name, 100, 1),
        |rig, name| rig.files.open(name, false).unwrap().truncate(100).unwrap(),
        |rig, name| rig.files.remove(name).unwrap(),
    ];
    for harm in harms {
        let mut rig = filled();
        harm(&rig, &FileId::Table(rig.catalog().tables().last().unwrap().number).name());
        rig.restart().unwrap();
        assert!((1..2000).contains(&unreadable(&rig).len()));
        assert!(matches!(rig.stored(), Err(StorageError::Damaged(_))));
        (0..10).for_each(|_| rig.put(1000..9000, 50).unwrap());
        assert!(matches!(rig.engine().tidy(), Err(StorageError::Damaged(_))));
        assert!(unreadable(&rig).len() <= 1000 && rig.catalog().runs.len() < 40);
    }
}

#[test]
fn either_copy_of_the_catalog_is_enough_and_without_both_nothing_is_deleted() {
    for name in ["catalog-0", "catalog-1"] {
        let mut rig = filled();
        rot(&rig, name, 20, 1);
        rig.restart().unwrap();
        rig.check();
        rig.files.remove(name).unwrap();
        rig.restart().unwrap();
        rig.check();
    }
    let mut rig = filled();
    let before = rig.files.list();
    ["catalog-0", "catalog-1"].into_iter().for_each(|name| rot(&rig, name, 20, 1));
    assert!(matches!(rig.restart(), Err(StorageError::Damaged(_))));
    assert_eq!(rig.files.list(), before);
}
