use std::collections::BTreeMap;

use super::*;
use crate::types::store::Store;
use crate::types::{delete, expiry};

fn edit<R>(store: &mut Store, work: impl Fn(&mut Tree<'_>) -> Result<R, Error>) -> R {
    let edited = store.on("k", |place| {
        let mut tree = Tree::open(place, Kind::List)?;
        let result = work(&mut tree)?;
        tree.save().map(|()| result)
    });
    edited.unwrap()
}

fn filled(count: usize, max_value_bytes: usize) -> Store {
    let mut store = Store::new(max_value_bytes);
    let push = |tree: &mut Tree<'_>, number| tree.insert_at(number, &[number as u8; 20]);
    edit(&mut store, |tree| (0..count).try_for_each(|number| push(tree, number)));
    store
}

fn bytes_of(random: &mut fastrand::Rng, most: usize) -> Bytes {
    (0..random.usize(..=most)).map(|_| random.u8(..3)).collect()
}

#[test]
fn keyed_items_follow_a_sorted_map_and_leave_no_page_behind() {
    for seed in 0..6 {
        let (mut store, mut model) = (Store::new(200), BTreeMap::<Bytes, Bytes>::new());
        let random = &mut fastrand::Rng::with_seed(seed);
        for step in 0..3000 {
            let (key, value) = (bytes_of(random, 7), bytes_of(random, 30));
            let ranks = (random.usize(..=model.len()), random.usize(..40));
            let ranks = ranks.0..ranks.0 + ranks.1;
            let within = model.clone().into_iter().skip(ranks.start).take(ranks.len());
            match random.u8(..if step < 2000 { 9 } else { 14 }) {
                0..6 => assert_eq!(
                    edit(&mut store, |tree| tree.insert(&key, &value)),
                    model.insert(key, value)
                ),
                6 => assert_eq!(
                    edit(&mut store, |tree| Ok((tree.rank(&key)?, tree.get(&key)?))),
                    (model.range(..key.clone()).count(), model.get(&key).cloned())
                ),
                7 => assert!(within.eq(edit(&mut store, |tree| tree.range(ranks.clone())))),
                13 => {
                    let removed = edit(&mut store, |tree| tree.remove_range(ranks.clone()));
                    removed.iter().for_each(|(key, _)| _ = model.remove(key));
                    assert!(within.eq(removed));
                }
                _ => assert_eq!(edit(&mut store, |tree| tree.remove(&key)), model.remove(&key)),
            }
            assert!(step != 2000 || store.pages() > 50);
        }
        assert!(model.into_iter().eq(edit(&mut store, |tree| tree.remove_range(0..usize::MAX))));
        assert!(store.records.is_empty());
    }
}

#[test]
fn items_without_keys_follow_a_vector() {
    let (mut store, mut model) = (Store::new(200), Vec::<Bytes>::new());
    let random = &mut fastrand::Rng::with_seed(1);
    for _ in 0..3000 {
        let (value, anywhere) = (bytes_of(random, 120), random.usize(..=model.len()));
        let rank = *random.choice(&[0, model.len(), anywhere]).unwrap();
        match random.u8(..5) {
            0 if rank < model.len() => {
                edit(&mut store, |tree| tree.replace_at(rank, &value));
                model[rank] = value;
            }
            1 if rank < model.len() => assert_eq!(
                edit(&mut store, |tree| tree.remove_range(rank..rank + 1))[0].1,
                model.remove(rank)
            ),
            _ => {
                edit(&mut store, |tree| tree.insert_at(rank, &value));
                model.insert(rank, value);
            }
        }
    }
    let backward = edit(&mut store, |tree| {
        let mut seen = Vec::new();
        tree.walk(0..usize::MAX, true, |rank, (_, value)| {
            seen.push((rank, value));
            ControlFlow::Continue(())
        })?;
        Ok(seen)
    });
    assert!(model.into_iter().enumerate().rev().eq(backward));
}

#[test]
fn a_change_uses_one_page_of_each_level_and_a_range_asks_for_a_level_at_once() {
    let mut store = filled(200_000, usize::MAX);
    let full_pages = 200_000 * 22 / PAGE_BYTES;
    assert!((full_pages..full_pages * 21 / 20).contains(&store.pages()));
    edit(&mut store, |tree| tree.replace_at(77_777, &[0; 20]));
    assert_eq!((store.used, store.changed), (3, 3));
    assert_eq!(edit(&mut store, |tree| tree.range(0..usize::MAX)).len(), 200_000);
    assert_eq!((store.runs, store.changed), (4, 0));
}

#[test]
fn pages_are_freed_once_their_key_is_deleted_or_has_expired_and_not_before() {
    for expires in [false, true] {
        let mut store = filled(1000, 200);
        let pages = store.pages();
        store.on("k", |place| expiry::replace(place, Some(2_000_000)));
        store.collect();
        match expires {
            true => store.now_ms = 2_000_000,
            false => _ = store.on("k", |place| delete(place)),
        }
        assert_eq!(store.pages(), pages);
        store.collect();
        assert!(store.records.is_empty());
    }
}

#[test]
fn a_renamed_tree_keeps_its_pages_and_a_copy_gets_its_own() {
    let mut store = filled(1000, 200);
    let (pages, entry) = (store.pages(), store.on("k", |place| place.entry().cloned()));
    store.on("moved", |place| (place.set(entry.clone()), adopt(place)).1).unwrap();
    store.on("k", |place| (place.set(entry.clone()), duplicate(place)).1).unwrap();
    store.collect();
    assert_eq!(store.pages(), 2 * pages);
    store.on("moved", |place| delete(place));
    store.collect();
    assert_eq!((store.pages(), edit(&mut store, |tree| tree.range(0..2000)).len()), (pages, 1000));
}

#[test]
fn without_the_steward_a_tree_stays_within_its_record() {
    let mut draft = filled(3, 200).on("k", |place| (**place).clone());
    let before = draft.entry().cloned();
    let place = &mut Place::alone(&mut draft);
    let mut tree = Tree::open(place, Kind::List).unwrap();
    tree.insert_at(0, &[0; 150]).unwrap();
    assert_eq!((tree.save(), draft.entry().cloned()), (Err(Error::Lacks), before));
}

#[test]
fn no_damaged_page_causes_a_panic() {
    let (sound, random) = (filled(300, 200), &mut fastrand::Rng::with_seed(1));
    let mut noticed = 0;
    for _ in 0..3000 {
        let mut store = Store::new(200);
        store.records = sound.records.clone();
        let record = store.records.values_mut().nth(random.usize(..sound.records.len())).unwrap();
        let mut value = record.value.to_vec();
        let (place, byte) = (random.usize(..value.len()), random.u8(..40));
        if random.bool() {
            value[place] = byte
        } else {
            value.truncate(place)
        };
        record.value = value.into();
        let (from, count) = (random.usize(..300), random.usize(..300));
        let outcome = store.on("k", |place| {
            let mut tree = Tree::open(place, Kind::List)?;
            tree.insert_at(from, b"new")?;
            tree.remove_range(from..from + count)?;
            tree.rank(b"key").and_then(|_| tree.save())
        });
        noticed += usize::from(outcome == Err(Error::Damaged));
    }
    assert!(noticed > 100, "{noticed}");
}

#[test]
fn an_expired_root_is_deleted_with_its_pages_even_if_only_its_head_is_at_hand() {
    let mut store = filled(1000, 200);
    store.on("k", |place| expiry::replace(place, Some(2_000_000)));
    store.now_ms = 2_000_000;
    let (key, tree) = (Store::key("k"), store.records.keys().find_map(|key| key.tree()).unwrap());
    assert!(store.run(|keys| keys.base(&key, false).is_some() && is_abandoned(keys, tree)));
    assert!(!store.records.contains_key(&key));
}
