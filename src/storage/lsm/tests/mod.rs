//! The engine on files in memory, checked against a map of what it has acknowledged.

mod damage;
mod power_cuts;
mod space;

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use super::*;
use crate::protocol::Version;
use crate::storage::files::MemoryFiles;

const MIB: u64 = 1 << 20;

struct Rig {
    files: MemoryFiles,
    sizes: Sizes,
    seed: u64,
    has_thread: bool,
    engine: Option<LsmEngine>,
    totals: Totals,
    acknowledged: BTreeMap<Key, Record>,
    random: fastrand::Rng,
    time: u64,
}

/// A key of ten bytes.
fn key(number: u64) -> Key {
    Key::of(&format!("key:{number:06}"))
}

impl Rig {
    /// An empty engine without a thread, with the sizes that a brick has on such a disk.
    fn new(disk_bytes: u64, seed: u64) -> Rig {
        Rig::with(disk_bytes, Sizes::new(disk_bytes, 32 * MIB), seed)
    }

    fn with(disk_bytes: u64, sizes: Sizes, seed: u64) -> Rig {
        let mut rig = Rig {
            files: MemoryFiles::new(disk_bytes),
            sizes,
            seed,
            has_thread: false,
            engine: None,
            totals: Totals::default(),
            acknowledged: BTreeMap::new(),
            random: fastrand::Rng::with_seed(seed),
            time: 1 << 50,
        };
        LsmEngine::create(&rig.files, None).unwrap();
        rig.restart().unwrap();
        rig
    }

    /// As after `kill -9`: what was written and not synced is still there.
    fn restart(&mut self) -> Result<(), StorageError> {
        self.engine = None;
        let (files, sizes) = (Arc::new(self.files.clone()), self.sizes);
        let reserve = Arc::new(Reserve::open(files.clone(), sizes.reserve()));
        let setup = Setup { files, reserve, sizes, seed: self.seed, has_thread: self.has_thread };
        let (engine, totals) = LsmEngine::open(&setup, self.totals.commits)?;
        (self.engine, self.totals) = (Some(engine), totals);
        Ok(())
    }

    fn engine(&self) -> &LsmEngine {
        self.engine.as_ref().unwrap()
    }

    /// A new version with a value that no other has.
    fn record(&mut self, bytes: usize) -> Record {
        self.time += 1;
        let mut value = vec![self.time as u8; bytes];
        value.iter_mut().zip(self.time.to_le_bytes()).for_each(|(to, from)| *to = from);
        Record { value: value.into(), ..Record::of(self.time, "") }
    }

    fn tombstone(&mut self) -> Record {
        Record { version: self.record(0).version, ..Record::ABSENT }
    }

    fn commit(
        &mut self,
        records: &BTreeMap<Key, Record>,
        priority: Priority,
    ) -> Result<(), StorageError> {
        let change = |(key, record): (&Key, &Record)| Change {
            key: key.clone(),
            record: record.clone(),
            replaces: self.acknowledged.get(key).map_or(Head::ABSENT, Record::head),
        };
        let changes: Vec<_> = records.iter().map(change).collect();
        let totals = self.totals.after(&changes);
        self.engine().make_room([&[], &changes], priority)?;
        self.engine().commit(&changes, &totals)?;
        self.totals = totals;
        self.acknowledge(records);
        Ok(())
    }

    fn acknowledge(&mut self, records: &BTreeMap<Key, Record>) {
        for (key, record) in records {
            match record.version {
                Version::ZERO => self.acknowledged.remove(key),
                _ => self.acknowledged.insert(key.clone(), record.clone()),
            };
        }
    }

    /// Writes the keys with these numbers, in commits of about 16 KiB.
    fn put(
        &mut self,
        numbers: impl IntoIterator<Item = u64>,
        bytes: usize,
    ) -> Result<(), StorageError> {
        let mut numbers = numbers.into_iter().peekable();
        while numbers.peek().is_some() {
            let some = numbers.by_ref().take(1 + (16 << 10) / (bytes + 50));
            let records = some.map(|number| (key(number), self.record(bytes))).collect();
            self.commit(&records, Priority::NewData)?;
        }
        Ok(())
    }

    fn overwrite(&mut self, keys: u64, times: u64, bytes: usize) -> Result<(), StorageError> {
        let mut random = self.random.fork();
        self.put((0..times).map(|_| random.u64(..keys)), bytes)
    }

    fn delete(&mut self, numbers: impl IntoIterator<Item = u64>) -> Result<(), StorageError> {
        let mut numbers = numbers.into_iter().peekable();
        while numbers.peek().is_some() {
            let some = numbers.by_ref().take(20);
            let records = some.map(|number| (key(number), self.tombstone())).collect();
            self.commit(&records, Priority::Deletion)?;
        }
        Ok(())
    }

    /// What a brick's next few ticks do.
    fn rest(&self) {
        (0..4).for_each(|_| self.engine().tidy().unwrap());
    }

    fn stored(&self) -> Result<BTreeMap<Key, Record>, StorageError> {
        let mut heads = Vec::new();
        self.engine().scan(0..=Position::MAX, &mut |key, head| {
            heads.push((key, head));
            ControlFlow::Continue(())
        })?;
        assert!(heads.is_sorted_by(|a, b| a.0 < b.0));
        let read = |(key, head)| {
            let record = self.engine().get(&key)?;
            assert_eq!((record.head(), self.engine().head(&key)?), (head, head));
            Ok((key, record))
        };
        heads.into_iter().map(read).collect()
    }

    #[track_caller]
    fn check(&self) {
        assert!(self.stored().unwrap() == self.acknowledged);
    }

    fn catalog(&self) -> Arc<Catalog> {
        self.engine().background.view().read().catalog.clone()
    }
}

#[test]
fn reads_go_on_while_every_sync_hangs() {
    let mut rig = Rig::new(8 * MIB, 1);
    rig.put(0..1000, 1000).unwrap();
    rig.has_thread = true;
    rig.restart().unwrap();
    rig.put([1000], 1000).unwrap();
    let change = Change { key: key(1001), record: rig.record(9), replaces: Head::ABSENT };
    let (engine, changes) = (rig.engine(), [change]);
    while engine.background.wait_for_step(0) {}
    rig.files.inject(|faults| faults.syncs_hang = true);
    engine.writer.lock().turn(&engine.background, 0).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| engine.commit(&changes, &rig.totals.after(&changes)).unwrap());
        // The flush and the commit.
        while rig.files.counts().hung_syncs < 2 {
            std::thread::yield_now();
        }
        let (stored, room, tidied) = (rig.stored(), engine.room(), engine.tidy());
        rig.files.inject(|faults| faults.syncs_hang = false);
        assert!(stored.unwrap() == rig.acknowledged && room.unwrap() > 0 && tidied.is_ok());
    });
}

#[test]
fn reads_never_miss_a_record_while_a_thread_moves_it() {
    let mut rig = Rig::new(8 * MIB, 1);
    rig.has_thread = true;
    rig.restart().unwrap();
    rig.put(0..1500, 300).unwrap();
    rig.put(1500..3000, 50).unwrap();
    let (engine, done) = (rig.engine.take().unwrap(), std::sync::atomic::AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut seen = vec![Version::ZERO; 3000];
            while !done.load(std::sync::atomic::Ordering::SeqCst) {
                for (number, seen) in (0..).zip(&mut seen) {
                    let version = engine.get(&key(number)).unwrap().version;
                    assert!(version > Version::ZERO && version >= std::mem::replace(seen, version));
                }
            }
        });
        let written = (0..20_000).try_for_each(|_| {
            let key = key(rig.random.u64(..1000) * 3);
            let replaces = engine.head(&key)?;
            let changes =
                [Change { key, record: rig.record(replaces.value_bytes as usize), replaces }];
            rig.totals = rig.totals.after(&changes);
            engine.make_room([&[], &changes], Priority::NewData)?;
            engine.commit(&changes, &rig.totals)
        });
        done.store(true, std::sync::atomic::Ordering::SeqCst);
        written.unwrap();
    });
}

#[test]
fn replicas_that_get_the_same_writes_flush_and_clean_at_different_ones() {
    let firsts = [1, 2, 3].map(|seed| {
        let mut rig = Rig::new(32 * MIB, seed);
        rig.random = fastrand::Rng::with_seed(0);
        rig.put(0..4000, 1000).unwrap();
        let (mut flushed, mut used) = (Vec::new(), rig.catalog().values.len());
        let cleaned = (0..10_000).find(|_| {
            rig.overwrite(4000, 4, 1000).unwrap();
            rig.engine().background.tick(false).unwrap();
            flushed.push(rig.catalog().totals.commits);
            std::mem::replace(&mut used, rig.catalog().values.len()) > used
        });
        (flushed[100], cleaned.expect("a value file is cleaned"))
    });
    for (a, b) in [(0, 1), (1, 2), (0, 2)].map(|(a, b)| (firsts[a], firsts[b])) {
        assert!(a.0 != b.0 && a.1 != b.1, "{firsts:?}");
    }
}
