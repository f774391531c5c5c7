use super::*;
use crate::types::store::Store;

#[test]
fn a_stored_sketch_has_the_registers_of_one_in_memory_and_counts_closely() {
    let (mut store, mut model, mut added) = (Store::new(1 << 20), Sketch::empty(), 0);
    for batch in [0, 1, 10, 100, 1000, 10_000, 100_000] {
        let elements: Vec<Bytes> = (added..added + batch).map(|it| it.to_string().into()).collect();
        added += batch;
        elements.iter().for_each(|element| _ = model.add(element));
        assert_eq!(store.on("k", |place| add(place, &elements)), Ok(true));
        assert_eq!((store.on("k", |place| add(place, &elements)), store.changed), (Ok(false), 0));
        let sketch = store.on("k", |place| Sketch::of(place)).unwrap();
        assert!(sketch.registers == model.registers && sketch.is_dense == (added > 2000));
        assert!(store.on("k", |place| count(place)).unwrap().abs_diff(added) <= added / 40);
    }
}

#[test]
fn every_value_of_a_register_survives_encoding() {
    for highest in [1, 32, 33, 63] {
        let mut registers = vec![0; REGISTERS];
        registers[70..700]
            .iter_mut()
            .zip(0..)
            .for_each(|(it, at)| *it = (at / 7 % (highest + 1)) as u8);
        let stored = Stored::parse(format::encode(&registers, false).into()).unwrap();
        let mut decoded = vec![0; REGISTERS];
        stored.merge_into(&mut decoded).unwrap();
        assert!(decoded == registers && stored.is_dense == (highest > 32));
    }
}

#[test]
fn a_damaged_value_is_refused_or_counted() {
    let (mut store, mut random, mut results) =
        (Store::new(1 << 20), fastrand::Rng::with_seed(1), vec![]);
    for _ in 0..300 {
        let mut sketch = Sketch::empty();
        (0..20).for_each(|_| _ = sketch.add(&random.u64(..).to_le_bytes()));
        let mut value = format::encode(&sketch.registers, random.u8(..8) == 0);
        let at = random.usize(..value.len());
        if random.bool() {
            value.truncate(at)
        } else {
            value[at] = random.u8(..)
        }
        results.push(store.on("k", |place| {
            string::set(place, value.clone().into(), None);
            count(place).map(drop)
        }));
    }
    assert!(
        [Ok(()), Err(Error::Corrupted), Err(Error::NotHyperLogLog)]
            .iter()
            .all(|it| results.contains(it))
    );
}

#[test]
fn a_value_that_redis_wrote_is_counted_and_extended() {
    let value =
        b"HYLL\x01\x00\x00\x00\x03\x00\x00\x00\x00\x00\x00\x00`\xf3\x80P\xb1\x84K\xfb\x80BZ";
    let mut store = Store::new(1 << 20);
    store.on("k", |place| string::set(place, value[..].into(), None));
    assert_eq!(store.on("k", |place| count(place)), Ok(3));
    assert_eq!(store.on("k", |place| add(place, &["a".into(), "c".into()])), Ok(false));
    assert_eq!(store.on("k", |place| add(place, &["d".into()])), Ok(true));
    assert_eq!(store.on("k", |place| count(place)), Ok(4));
}
