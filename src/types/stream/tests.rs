use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;

use bytes::Bytes;
use fastrand::Rng;

use super::claims::Sweep;
use super::layout::{Entry, Group, Pending};
use super::*;
use crate::types::store::Store;

/// In their order. Each would run into the next, if names were stored as they are.
const NAMES: [&[u8]; 5] = [b"", b"\0", b"\0\0", b"\x01", b"\x01\x01"];

fn edit<R, E: Debug + From<Error>>(
    store: &mut Store,
    work: impl Fn(&mut Stream<'_>) -> Result<R, E>,
) -> R {
    let edited = store.on("k", |place| {
        let mut stream = Stream::open_or_create(place)?;
        let result = work(&mut stream)?;
        stream.save()?;
        Ok::<_, E>(result)
    });
    edited.unwrap()
}

fn id(ms: u64) -> Id {
    Id { ms, sequence: 0 }
}

fn group(name: &'static [u8]) -> Group {
    Group { name: name.into(), last_delivered: Id::ZERO, entries_read: None }
}

fn entry(id: Id) -> Entry {
    Entry { id, words: vec![Bytes::new(), id.to_string().into()] }
}

fn filled(count: u64, max_value_bytes: usize) -> Store {
    let mut store = Store::new(max_value_bytes);
    let add = |stream: &mut Stream<'_>, id| stream.add(NewId::Exactly(id), &entry(id).words);
    edit(&mut store, |stream| (1..=count).try_for_each(|ms| add(stream, id(ms)).map(drop)));
    store
}

#[derive(Default)]
struct GroupModel {
    last_delivered: Id,
    consumers: BTreeSet<Bytes>,
    pending: BTreeMap<Id, Pending>,
}

impl GroupModel {
    fn give(&mut self, id: Id, consumer: &Bytes, delivered_ms: u64, deliveries: u64) {
        self.consumers.insert(consumer.clone());
        self.pending
            .insert(id, Pending { id, consumer: consumer.clone(), delivered_ms, deliveries });
    }

    fn of(&self, consumer: &Bytes) -> Vec<Pending> {
        self.pending.values().filter(|it| it.consumer == consumer).cloned().collect()
    }

    fn check(&self, store: &mut Store, group: &Group) {
        let pending =
            |store: &mut Store, of| edit(store, |it| it.pending(group, of, ALL, usize::MAX));
        assert!(pending(store, None).iter().eq(self.pending.values()));
        let consumers = edit(store, |it| it.consumers(group));
        assert!(consumers.iter().map(|(consumer, _)| &consumer.name).eq(&self.consumers));
        for (consumer, count) in &consumers {
            let own = self.of(&consumer.name);
            assert_eq!((*count, pending(store, Some(&consumer.name))), (own.len(), own));
        }
    }
}

#[test]
fn entries_follow_a_sorted_set() {
    let (mut store, mut model) = (Store::new(200), BTreeSet::new());
    let (random, mut last) = (&mut Rng::with_seed(1), Id::ZERO);
    for _ in 0..1500 {
        let [from, to] =
            [(); 2].map(|()| Id { ms: random.u64(..=last.ms), sequence: random.u64(..2) });
        let within = model.iter().copied().filter(|id| (from..=to).contains(id)).map(entry);
        let most = random.usize(..30);
        match random.u8(..40) {
            0..26 => {
                let step = 1 << random.u8(..10);
                last = if random.bool() { id(last.ms + step) } else { last.next().unwrap() };
                assert_eq!(
                    edit(&mut store, |it| it.add(NewId::In(last.ms), &entry(last).words)),
                    last
                );
                model.insert(last);
            }
            26..30 => assert!(
                edit(&mut store, |it| it.range(from..=to, most)).into_iter().eq(within.take(most))
            ),
            30..34 => {
                let found = edit(&mut store, |it| it.reverse_range(from..=to, most));
                assert!(found.into_iter().eq(within.rev().take(most)));
            }
            34..39 => {
                let ids: Vec<_> =
                    within.take(3).map(|entry| entry.id).chain([from, from]).collect();
                let deleted = ids.iter().filter(|id| model.remove(id)).count();
                assert_eq!(edit(&mut store, |it| it.delete(&ids)), deleted);
            }
            _ => {
                let threshold = Threshold::MinId(from.min(to));
                edit(&mut store, |it| it.trim(Trim { threshold, limit: None }));
                model = model.split_off(&from.min(to));
            }
        }
        assert_eq!(edit(&mut store, |it| it.length()), model.len());
    }
}

#[test]
fn groups_follow_a_model_and_leave_no_page_behind() {
    let (mut store, random) = (filled(400, 200), &mut Rng::with_seed(2));
    let mut entries: BTreeSet<_> = (1..=400).map(id).collect();
    let mut models = NAMES.map(|_| GroupModel::default());
    for _ in 0..700 {
        store.now_ms += 1;
        let (index, now_ms, most) =
            (random.usize(..NAMES.len()), store.now_ms, random.usize(1..12));
        let (model, consumer) =
            (&mut models[index], Bytes::from(NAMES[random.usize(..NAMES.len())]));
        let group = Group { last_delivered: model.last_delivered, ..group(NAMES[index]) };
        let from = id(random.u64(..=model.last_delivered.ms));
        match random.u8(..30) {
            0..12 => {
                let new =
                    entries.iter().copied().filter(|&id| id > group.last_delivered).take(most);
                let given =
                    edit(&mut store, |it| it.deliver(&mut group.clone(), &consumer, most, true));
                assert!(given.into_iter().eq(new.clone().map(entry)));
                for id in new {
                    model.last_delivered = id;
                    model.give(id, &consumer, now_ms, 1);
                }
            }
            12..16 => {
                let ids: Vec<_> = (from.ms..).map(id).take(most).collect();
                let removed = ids.iter().filter_map(|id| model.pending.remove(id)).count();
                assert_eq!(edit(&mut store, |it| it.acknowledge(&group, &ids)), removed);
            }
            16..19 => {
                model.consumers.insert(consumer.clone());
                let mut expected = Vec::new();
                for old in model.of(&consumer).iter().filter(|it| it.id >= from).take(most) {
                    expected.push((old.id, entries.get(&old.id).copied().map(entry)));
                    if entries.contains(&old.id) {
                        model.give(old.id, &consumer, now_ms, old.deliveries + 1);
                    }
                }
                assert_eq!(
                    edit(&mut store, |it| it.redeliver(&group, &consumer, from, most)),
                    expected
                );
            }
            19..25 => {
                let (min_idle_ms, mut expected) = (random.u64(..100), Sweep::default());
                for (looks, old) in model.pending.clone().split_off(&from).into_values().enumerate()
                {
                    if looks == 10 * most || expected.claimed.len() + expected.deleted.len() == most
                    {
                        expected.next = Some(old.id);
                        break;
                    } else if !entries.contains(&old.id) {
                        expected.deleted.extend(model.pending.remove(&old.id).map(|it| it.id));
                    } else if now_ms - old.delivered_ms >= min_idle_ms {
                        expected.claimed.push(entry(old.id));
                        model.give(old.id, &consumer, now_ms, old.deliveries + 1);
                    }
                }
                let claim = Claim { consumer, min_idle_ms, ..Claim::default() };
                assert_eq!(edit(&mut store, |it| it.sweep(&group, &claim, from, most)), expected);
            }
            25..28 => {
                assert_eq!(
                    edit(&mut store, |it| it.delete(&[from])),
                    usize::from(entries.remove(&from))
                )
            }
            28 => {
                let removed = edit(&mut store, |it| it.remove_consumer(&group, &consumer));
                assert_eq!(removed, model.of(&consumer).len());
                model.pending.retain(|_, pending| pending.consumer != consumer);
                model.consumers.remove(&consumer);
            }
            _ => {
                *model =
                    edit(&mut store, |it| it.remove_group(&group).map(|()| GroupModel::default()))
            }
        }
        model.check(&mut store, &group);
    }
    edit(&mut store, |it| NAMES.iter().try_for_each(|name| it.remove_group(&group(name))));
    edit(&mut store, |it| it.trim(Trim { threshold: Threshold::MaxLength(0), limit: None }));
    assert_eq!((store.records.len(), store.pages()), (1, 0));
}

#[test]
fn ids_come_from_the_clock_and_never_go_back() {
    let mut store = Store::new(200);
    let ids = [7, 7, 3, 8].map(|now_ms| {
        store.now_ms = now_ms;
        edit(&mut store, |it| it.add(NewId::Any, &[])).to_string()
    });
    assert_eq!(ids, ["7-0", "7-1", "7-2", "8-0"]);
}

#[test]
fn approximate_trimming_removes_whole_hundreds_or_all() {
    for (length, limit, removed) in
        [(251, 1000, 0), (120, 1000, 200), (0, 1000, 350), (0, 349, 300), (0, 99, 0)]
    {
        let trim = Trim { threshold: Threshold::MaxLength(length), limit: Some(limit) };
        assert_eq!(edit(&mut filled(350, 1 << 20), |it| it.trim(trim)), removed);
    }
}

#[test]
fn costs_are_logarithmic_and_many_pages_come_in_few_runs() {
    let (mut store, consumer) = (filled(20_000, 1000), Bytes::from("c"));
    let claim = Claim { consumer: "d".into(), ..Claim::default() };
    edit(&mut store, |it| it.deliver(&mut group(b"g"), &consumer, 5000, true));
    assert!(store.pages() > 500);
    let spread: Vec<_> = (1..5000).step_by(50).map(id).collect();
    for (ids, most_used) in [(&spread[40..41], 30), (&spread[..], usize::MAX)] {
        let check = |store: &Store| {
            assert!(
                store.used <= most_used && store.runs <= 14,
                "{} in {}",
                store.used,
                store.runs
            );
        };
        edit(&mut store, |it| it.add(NewId::Any, &[]));
        check(&store);
        edit(&mut store, |it| it.claim(&group(b"g"), &claim, ids));
        check(&store);
        edit(&mut store, |it| it.sweep(&group(b"g"), &claim, ids[0], ids.len()));
        check(&store);
        edit(&mut store, |it| it.acknowledge(&group(b"g"), ids));
        check(&store);
        edit(&mut store, |it| it.delete(ids));
        check(&store);
        edit(&mut store, |it| it.count_pending(&group(b"g")).and(it.length()));
        check(&store);
        assert_eq!(store.changed, 0);
    }
}

#[test]
fn items_that_do_not_decode_are_damage() {
    let (key, _) = entry(id(1)).item();
    for value in [&[5, 0][..], &[255; 9], &[250, 1]] {
        assert_eq!(Entry::decode((key.clone(), value.to_vec().into())), Err(Error::Damaged));
    }
    assert_eq!(Entry::decode(group(b"g").item()), Err(Error::Damaged));
    assert_eq!(Facts::decode(Bytes::from_static(&[1, 2])), Err(Error::Damaged));
}
