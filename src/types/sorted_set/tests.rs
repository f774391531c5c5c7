use std::collections::{BTreeMap, BTreeSet};

use super::combine::{self, Aggregate, Source};
use super::*;
use crate::protocol::workspace::Workspace;
use crate::types::store::Store;

type Model = BTreeMap<Bytes, f64>;
type Work<'a> = &'a dyn Fn(SortedSet<'_>) -> Result<usize, Error>;

const INF: f64 = f64::INFINITY;
const SCORES: [f64; 9] = [-INF, -1e300, -1.5, 0.0, 5e-324, 0.1, 1.0, 1700000000.123456, INF];

fn on<R, E: std::fmt::Debug + From<Error>>(
    store: &mut Store,
    work: impl Fn(SortedSet<'_>) -> Result<R, E>,
) -> R {
    store.on("z", |place| work(SortedSet::open(place)?)).unwrap()
}

fn name(number: usize) -> Bytes {
    format!("m{number:05}").into()
}

fn sorted(model: &Model) -> Vec<Scored> {
    let mut all: Vec<_> = model.clone().into_iter().collect();
    all.sort_by(|a, b| a.1.total_cmp(&b.1));
    all
}

fn filled(count: usize, score: fn(usize) -> f64) -> Store {
    let mut keys = Store::new(400);
    let all: Vec<_> = (0..count).map(|number| (name(number), score(number))).collect();
    keys.on("z", |place| store(place, &all)).unwrap();
    keys
}

fn edge(score: f64, is_after: bool) -> Edge<f64> {
    if is_after { Edge::After(score) } else { Edge::Before(score) }
}

#[test]
fn a_sorted_set_follows_a_model_and_leaves_no_page_behind() {
    let (store, mut model) = (&mut Store::new(200), Model::new());
    let random = &mut fastrand::Rng::with_seed(1);
    for _ in 0..1200 {
        let mut scored = || (name(random.usize(..300)), random.choice(SCORES).unwrap());
        let given: Vec<_> = (0..12).map(|_| scored()).collect();
        let ((member, low), high) = (given[0].clone(), given[1].1);
        let (skips_low, takes_high, is_reversed) = (random.bool(), random.bool(), random.bool());
        let span = Span::Scores(edge(low, skips_low), edge(high, takes_high));
        let is_inside = |score: f64| {
            (score > low || (score == low && !skips_low))
                && (score < high || (score == high && takes_high))
        };
        let mut all = sorted(&model);
        if is_reversed {
            all.reverse();
        }
        match random.u8(..40) {
            0..12 => {
                let counts = on(store, |set| set.add(&given, Conditions::default()));
                let before = model.len();
                model.extend(given);
                assert_eq!(counts.added, model.len() - before);
            }
            12..16 => {
                on(store, |set| set.increment(&member, 0.25, Conditions::default()));
                *model.entry(member).or_default() += 0.25;
            }
            16..20 => {
                let names: Vec<_> = given.into_iter().map(|(member, _)| member).collect();
                let removed = names.iter().filter_map(|it| model.remove(it)).count();
                assert_eq!(on(store, |set| set.remove(&names)), removed);
            }
            20..24 => {
                all.truncate(3);
                assert_eq!(on(store, |set| set.pop(3, is_reversed)), all);
                all.iter().for_each(|(member, _)| _ = model.remove(member));
            }
            24 => {
                model.retain(|_, score| !is_inside(*score));
                assert_eq!(on(store, |set| set.remove_span(&span)), all.len() - model.len());
            }
            25..30 => {
                let rank = all.iter().position(|it| it.0 == member);
                assert_eq!(on(store, |mut set| set.rank(&member, is_reversed)), rank);
                assert_eq!(on(store, |mut set| set.score(&member)), model.get(&member).copied());
            }
            _ => {
                let limit = Limit { offset: random.usize(..20), count: random.usize(..200) };
                let inside = all.into_iter().filter(|it| is_inside(it.1));
                let expected: Vec<_> = inside.skip(limit.offset).take(limit.count).collect();
                let selection = Selection { span, is_reversed, limit };
                assert_eq!(on(store, |mut set| set.select(&selection)), expected);
            }
        }
    }
    let names: Vec<_> = sorted(&model).into_iter().map(|(member, _)| member).collect();
    assert_eq!(store.on("z", in_order), Ok(names));
    assert_eq!(on(store, |set| set.pop(usize::MAX, false)), sorted(&model));
    assert!(store.records.is_empty());
}

#[test]
fn one_member_or_a_few_cost_the_logarithm_of_the_size() {
    let store = &mut filled(8000, |number| number as f64);
    let span = Span::Scores(Edge::After(100.0), Edge::Before(7000.0));
    let limit = Limit { offset: 3000, count: 5 };
    let selection = Selection { span: span.clone(), is_reversed: true, limit };
    let works: [Work<'_>; 7] = [
        &|set| Ok(set.add(&[(name(9999), 17.5)], Conditions::default())?.added),
        &|set| Ok(set.add(&[(name(4000), 2.5)], Conditions::default())?.updated),
        &|set| set.remove(&[name(77)]),
        &|set| Ok(set.pop(2, true)?.len()),
        &|mut set| Ok(set.rank(&name(5000), true)?.unwrap_or(0)),
        &|mut set| Ok(set.ranks(&span)?.len()),
        &|mut set| Ok(set.select(&selection)?.len()),
    ];
    for work in works {
        assert!(on(store, work) > 0);
        assert!(store.used < 25 && store.pages() > 700, "{} of {}", store.used, store.pages());
    }
}

#[test]
fn many_members_take_few_rounds_and_no_change_saves_nothing() {
    let store = &mut filled(4000, |number| number as f64);
    let given: Vec<_> = (0..300).map(|number| (name(number * 17), number as f64 * 9.5)).collect();
    on(store, |set| set.add(&given, Conditions::default()));
    assert!(store.runs <= 10, "{}", store.runs);
    on(store, |set| set.add(&given, Conditions::default()));
    assert_eq!(store.changed, 0);
    assert_eq!(on(store, |set| set.remove_span(&Span::Ranks(7, 6))), 0);
    assert_eq!(store.changed, 0);
    assert_eq!(on(store, |set| set.remove_span(&Span::Ranks(1000, 1999))), 1000);
    assert!(store.runs <= 12, "{}", store.runs);
}

#[test]
fn names_are_found_if_they_are_in_the_order_of_the_set() {
    for score in [|_| 7.0, |number| (number / 3) as f64] {
        let store = &mut filled(1000, score);
        let [low, high] = [Edge::After(name(100)), Edge::After(name(900))].map(NameEdge::At);
        let span = Span::Names(low, high);
        assert_eq!(on(store, |mut set| set.ranks(&span)), 101..901);
    }
}

#[test]
fn only_a_large_set_keeps_the_sign_of_a_zero() {
    for (count, expected, is_negative) in [(127, "listpack", false), (128, "skiplist", true)] {
        let store = &mut filled(count, |_| 0.0);
        on(store, |set| set.add(&[("z".into(), -0.0)], Conditions::default()));
        assert_eq!(store.on("z", encoding), Ok(expected));
        let score = on(store, |mut set| set.score(b"z")).unwrap();
        let (last, popped) = on(store, |set| set.pop(1, true)).remove(0);
        assert_eq!([score, popped].map(f64::is_sign_negative), [is_negative; 2]);
        assert_eq!(last, "z");
    }
}

#[test]
fn a_scan_returns_each_member_once_and_a_sample_has_no_repeats() {
    let (store, mut cursor, mut seen) = (&mut filled(500, |it| it as f64), 0, Vec::new());
    while cursor != 0 || seen.is_empty() {
        let step = on(store, |mut set| set.scan(cursor, 30, b"*"));
        cursor = step.cursor;
        seen.extend(step.found);
    }
    seen.sort_by(|a, b| a.0.cmp(&b.0));
    assert_eq!(seen, on(store, |mut set| set.all()));
    let sample = on(store, |mut set| set.sample(400, 1));
    assert!(
        sample.iter().chain(&on(store, |mut set| set.draw(600, 1))).all(|it| seen.contains(it))
    );
    assert_eq!(sample.into_iter().map(|it| it.0).collect::<BTreeSet<_>>().len(), 400);
}

#[test]
fn a_small_plain_set_is_combined_with_a_large_sorted_one_at_a_small_cost() {
    let store = &mut filled(4000, |number| number as f64);
    let add = |place: &mut Place<'_>| {
        let mut tree = Tree::open(place, Kind::Set)?;
        for number in [5, 2000, 7000] {
            tree.insert(&members::key_of(&name(number)), &[])?;
        }
        tree.save()
    };
    store.on("s", add).unwrap();
    let open = |keys: &mut Workspace, names: [&str; 2]| {
        try_each(names.into_iter().map(|name| Source::open(keys, Store::key(name))))
    };
    let common = store.run(|keys| {
        open(keys, ["z", "s"]).and_then(|it| combine::intersection(keys, &it, Aggregate::Sum))
    });
    assert_eq!((common, store.used < 15), (Ok(vec![(name(5), 6.0), (name(2000), 2001.0)]), true));
    let rest =
        store.run(|keys| open(keys, ["s", "z"]).and_then(|it| combine::difference(keys, &it)));
    assert_eq!((rest, store.used < 15), (Ok(vec![(name(7000), 1.0)]), true));
    let count =
        store.run(|keys| open(keys, ["z", "z"]).and_then(|it| combine::count_common(keys, &it, 9)));
    assert_eq!((count, store.used < 15), (Ok(9), true));
    let all = store.run(|keys| {
        open(keys, ["z", "s"]).and_then(|it| combine::union(keys, &it, Aggregate::Max))
    });
    assert_eq!(all.map(|all| all.len()), Ok(4001));
}

#[test]
fn items_that_do_not_decode_are_damage() {
    let first = members::key_of(b"a");
    let cases: [&[(&[u8], &[u8])]; 3] = [
        &[(&first, &[])],
        &[(&first, &[0; 9]), (&[ORDER_TAG], &[])],
        &[(&first, &[0xff; 8]), (&order_key(u64::MAX, b"a"), &[])],
    ];
    for items in cases {
        let store = &mut Store::new(200);
        let write = |place: &mut Place<'_>| {
            let mut tree = Tree::open(place, Kind::SortedSet)?;
            items.iter().try_for_each(|(key, value)| tree.insert(key, value).map(drop))?;
            tree.save()
        };
        store.on("z", write).unwrap();
        assert_eq!(store.on("z", in_order), Err(Error::Damaged));
        assert_eq!(store.on("z", |place| SortedSet::open(place)?.score(b"a")), Err(Error::Damaged));
    }
}
