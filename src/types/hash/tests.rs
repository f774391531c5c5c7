use std::collections::{BTreeMap, BTreeSet};

use super::*;
use crate::protocol::Entry;
use crate::types::expiry::{self, Condition};
use crate::types::store::Store;

fn numbered(numbers: std::ops::Range<usize>, value_bytes: usize) -> Vec<Pair> {
    numbers.map(|number| (format!("f{number}").into(), vec![b'v'; value_bytes].into())).collect()
}

fn names(pairs: &[Pair]) -> Vec<Bytes> {
    pairs.iter().map(|(name, _)| name.clone()).collect()
}

fn kind(store: &mut Store) -> Option<Kind> {
    store.on("k", |place| place.entry().map(|entry| entry.kind))
}

fn expire(place: &mut Place<'_>, pairs: &[Pair], at_ms: u64) -> Result<(), Error> {
    set_lifetimes(place, &names(pairs), Lifetime::Until(at_ms), |_| true).map(drop)
}

#[derive(Default)]
struct Model {
    fields: BTreeMap<Bytes, Field>,
    own_expiry: Option<u64>,
}

impl Model {
    fn pass_time(&mut self, now_ms: u64) {
        self.fields.retain(|_, field| field.expires_at_ms.is_none_or(|at| now_ms < at));
        if self.fields.is_empty() || self.own_expiry.is_some_and(|at| at <= now_ms) {
            *self = Model::default();
        }
    }

    fn put(&mut self, name: &Bytes, value: Bytes, lifetime: Lifetime) {
        let expires_at_ms = match lifetime {
            Lifetime::Keep => self.fields.get(name).and_then(|field| field.expires_at_ms),
            Lifetime::Forever => None,
            Lifetime::Until(at_ms) => Some(at_ms),
        };
        self.fields.insert(name.clone(), Field { value, expires_at_ms });
    }
}

fn change(store: &mut Store, model: &mut Model, random: &mut fastrand::Rng, fields: usize) {
    let first = random.usize(..fields);
    let last = if random.u8(..4) == 0 { fields } else { first + 1 };
    let pairs = numbered(first..last, random.usize(..12));
    let (names, at_ms) = (names(&pairs), store.now_ms - 2 + random.u64(..60));
    let lifetime = match random.u8(..12) {
        0 => Lifetime::Forever,
        1 => Lifetime::Keep,
        _ => Lifetime::Until(at_ms),
    };
    let present = names.iter().filter(|name| model.fields.contains_key(*name)).count();
    match random.u8(..10) {
        0..3 => {
            let must_exist = [None, None, Some(true), Some(false)][random.usize(..4)];
            let applies = must_exist.is_none_or(|all| present == if all { names.len() } else { 0 });
            let added = store.on("k", |place| set_if(place, &pairs, must_exist, lifetime));
            assert_eq!(added, Ok(applies.then_some(names.len() - present)));
            for (name, value) in pairs.iter().filter(|_| applies) {
                model.put(name, value.clone(), lifetime);
            }
        }
        3 => {
            let old = names.iter().map(|name| model.fields.remove(name).map(|field| field.value));
            assert_eq!(store.on("k", |place| remove(place, &names)), Ok(old.collect()));
        }
        4 => {
            let old = model.fields.get(&names[0]).map(|field| field.value.clone());
            let old = old.map_or(Some(0), |old| crate::types::number::parse_integer(&old));
            let sum = old.map(|old| old + 1).ok_or(Error::FieldNotInteger);
            assert_eq!(store.on("k", |place| add(place, &names[0], 1)), sum);
            sum.iter().for_each(|sum| model.put(&names[0], sum.to_string().into(), Lifetime::Keep));
        }
        5 | 6 => {
            store.on("k", |place| set_lifetimes(place, &names, lifetime, |_| true)).unwrap();
            for name in &names {
                if let Some(field) = model.fields.get(name) {
                    model.put(name, field.value.clone(), lifetime);
                }
            }
        }
        7 => {
            let is_set = store.on("k", |place| expiry::set(place, at_ms, Condition::default()));
            assert_eq!(is_set, Ok(!model.fields.is_empty()));
            model.own_expiry = Some(at_ms);
        }
        8 => assert_eq!(store.on("k", expiry::persist), Ok(model.own_expiry.take().is_some())),
        _ => store.now_ms += random.u64(..25),
    }
    model.pass_time(store.now_ms);
}

fn compare(store: &mut Store, model: &Model, seed: u64) {
    let pairs: BTreeSet<Pair> =
        model.fields.iter().map(|(name, field)| (name.clone(), field.value.clone())).collect();
    let own_expiry = (!pairs.is_empty()).then_some(model.own_expiry);
    let head_only = |keys: &mut _| Place::within(keys, &Store::key("k"), false, expiry::own);
    assert_eq!(store.run(head_only), Ok(own_expiry));
    assert_eq!(store.on("k", count), Ok(pairs.len()));
    if !seed.is_multiple_of(4) {
        return;
    }
    assert_eq!(BTreeSet::from_iter(store.on("k", all).unwrap()), pairs);
    let names: Vec<_> = model.fields.keys().cloned().collect();
    let fields = model.fields.values().cloned().map(Some).collect();
    assert_eq!(store.on("k", |place| get_many(place, &names)), Ok(fields));
    let sampled = BTreeSet::from_iter(store.on("k", |place| sample(place, 3, seed)).unwrap());
    assert!(sampled.len() == pairs.len().min(3) && sampled.is_subset(&pairs));
    let drawn = store.on("k", |place| draw(place, 5, seed)).unwrap();
    assert!((drawn.len() == 5 || pairs.is_empty()) && drawn.iter().all(|it| pairs.contains(it)));
    let (mut cursor, mut scanned) = (Some(0), Vec::new());
    while let Some(from) = cursor {
        let (next, found) = store.on("k", |place| scan(place, from, 50, b"*")).unwrap();
        cursor = (next != 0).then_some(next);
        scanned.extend(found);
    }
    scanned.sort();
    assert_eq!(scanned, Vec::from_iter(pairs));
}

#[test]
fn random_operations_do_what_a_simple_model_does_while_time_passes() {
    for (fields, steps) in [(3, 1500), (20, 800), (200, 200)] {
        let (mut store, mut model) = (Store::new(300), Model::default());
        let (mut random, mut kinds) = (fastrand::Rng::with_seed(steps), Vec::new());
        for step in 0..steps {
            change(&mut store, &mut model, &mut random, fields);
            compare(&mut store, &model, step);
            kinds.extend(kind(&mut store));
        }
        assert!([Kind::HashTree, Kind::ExpiringHash].iter().all(|kind| kinds.contains(kind)));
        store.on("k", |place| remove(place, &names(&numbered(0..fields, 0)))).unwrap();
        store.collect();
        assert_eq!((kind(&mut store), store.pages()), (None, 0));
    }
}

#[test]
fn a_hash_is_flat_while_it_is_small_or_has_one_field_or_must_keep_its_order() {
    for (limit, fields, value_bytes, expected) in [
        (1 << 20, 200, 1, Kind::Hash),
        (1 << 20, 1, 9000, Kind::Hash),
        (1 << 20, 512, 64, Kind::Hash),
        (1 << 20, 513, 64, Kind::HashTree),
        (1 << 20, 128, 65, Kind::HashTree),
        (1 << 20, 2, 9000, Kind::HashTree),
        (1000, 100, 1, Kind::HashTree),
    ] {
        let (mut store, pairs) = (Store::new(limit), numbered(0..fields, value_bytes));
        assert_eq!(store.on("k", |place| set(place, &pairs)), Ok(fields));
        assert_eq!(kind(&mut store), Some(expected), "{fields} of {value_bytes}");
        let name = if fields > 512 || value_bytes > 64 { "hashtable" } else { "listpack" };
        assert_eq!(store.on("k", encoding), Ok(name));
    }
}

fn with_old_hash(pairs: &[Pair]) -> Store {
    let value = value(pairs.iter().flat_map(|(field, value)| [field, value]));
    let entry = Entry { kind: Kind::Hash, value, expires_at_ms: Some(5_000_000) };
    let mut store = Store::new(32 << 20);
    store.on("k", |place| place.set(Some(entry.clone())));
    store
}

#[test]
fn a_large_flat_hash_becomes_a_tree_with_its_first_change() {
    let pairs = numbered(0..1000, 20);
    let mut store = with_old_hash(&pairs);
    store.on("k", |place| remove(place, &["absent".into()])).unwrap();
    assert_eq!((store.changed, store.on("k", all)), (0, Ok(pairs.clone())));
    let mut alone = store.on("k", |place| place.clone());
    assert_eq!(set(&mut Place::alone(&mut alone), &pairs[..1]), Err(Error::Lacks));
    assert!(!alone.changed);
    store.on("k", |place| remove(place, &names(&pairs[..1]))).unwrap();
    assert_eq!((kind(&mut store), store.on("k", count)), (Some(Kind::HashTree), Ok(999)));
    assert_eq!(store.on("k", expiry::own), Ok(Some(Some(5_000_000))));
}

#[test]
fn a_hash_that_cannot_be_converted_stays_flat_and_refuses_expiries() {
    let too_large = Error::TooLargeToConvert { limit: 24 << 20 };
    for (value_bytes, must_stay_flat, error) in
        [(9000, true, Error::Lacks), (13 << 20, false, too_large)]
    {
        let (mut store, new) = (with_old_hash(&numbered(0..2, value_bytes)), numbered(2..3, 1));
        let results = store.on("k", |place| {
            place.must_stay_flat = must_stay_flat;
            (set(place, &new), expire(place, &new, 2_000_000))
        });
        assert_eq!((results, kind(&mut store)), ((Ok(1), Err(error)), Some(Kind::Hash)));
    }
}

#[test]
fn costs_are_logarithmic_also_with_many_expired_fields() {
    let (mut store, pairs) = (Store::new(600), numbered(0..4000, 10));
    store.on("k", |place| set(place, &pairs)).unwrap();
    store.on("k", |place| expire(place, &pairs[..2000], 1_000_001)).unwrap();
    assert!(store.runs < 15 && store.pages() > 300, "{} runs", store.runs);
    store.now_ms += 1;
    assert_eq!((store.on("k", count), store.used < 10), (Ok(2000), true));
    assert_eq!((store.on("k", |place| get(place, b"f7")), store.used < 6), (Ok(None), true));
    store.on("k", |place| sample(place, 1, 1)).unwrap();
    assert!(store.used < 30, "{}", store.used);
    store.on("k", |place| expire(place, &pairs[..9], 2_000_000)).unwrap();
    assert_eq!(store.changed, 0);
    for _ in 0..112 {
        store.on("k", |place| set(place, &pairs[3999..])).unwrap();
        assert!(store.used < 70 && store.runs < 20, "{} in {} runs", store.used, store.runs);
    }
    let has_expiries = |place: &mut Place<'_>| indexed::Indexed::open(place)?.has_expiries();
    assert_eq!(store.on("k", has_expiries), Ok(false));
}

#[test]
fn a_sample_has_no_repeats_and_draws_reach_every_live_field() {
    let pairs = numbered(0..30, 1);
    for expired in [0, 27] {
        let mut store = Store::new(1000);
        assert_eq!(store.on("k", |place| draw(place, usize::MAX, 0)), Ok(Vec::new()));
        store.on("k", |place| set(place, &pairs[..3 + expired])).unwrap();
        store.on("k", |place| expire(place, &pairs[3..], 1_000_001)).unwrap();
        store.now_ms += 1;
        let samples = (0..200).map(|seed| store.on("k", |place| sample(place, 2, seed)).unwrap());
        assert_eq!(BTreeSet::from_iter(samples).len(), 6);
        let draws = (0..200).map(|seed| store.on("k", |place| draw(place, 2, seed)).unwrap());
        assert_eq!(BTreeSet::from_iter(draws).len(), 9);
        let too_many = store.on("k", |place| draw(place, members::MAX_DRAWS + 1, 0));
        assert_eq!(too_many, Err(Error::TooManyDraws));
    }
}
