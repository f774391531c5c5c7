//! Pins the records of an engine that writes over them, by keeping the old ones in memory.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, RangeInclusive};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::{Change, Records, StorageError, Visitor};
use crate::protocol::{Head, Key, Position, Record, Version};

const MAX_BYTES: usize = 128 << 20;
/// What the map takes for a record, beside its key and value.
const ENTRY_BYTES: usize = 192;
/// A scan lays the old records over about so many heads at a time.
const SCAN_STEP: usize = 256;

#[derive(Default)]
pub struct UndoLogs(Mutex<Vec<Weak<UndoLog>>>);

struct UndoLog {
    engine: Arc<dyn Records>,
    /// An error once it has grown too large, or a record could not be read.
    kept: Mutex<Result<Kept, StorageError>>,
}

#[derive(Default)]
struct Kept {
    records: BTreeMap<Key, Record>,
    bytes: usize,
}

impl UndoLogs {
    pub fn begin(&self, engine: Arc<dyn Records>) -> Arc<dyn Records> {
        let log = Arc::new(UndoLog { engine, kept: Mutex::new(Ok(Kept::default())) });
        self.0.lock().push(Arc::downgrade(&log));
        log
    }

    /// Call before `changes` are committed. A reader looks at the engine first, and so finds here
    /// whatever it has found changed there.
    pub fn note(&self, changes: &[Change]) {
        let mut all = self.0.lock();
        all.retain(|log| log.strong_count() > 0);
        let live: Vec<_> = all.iter().filter_map(Weak::upgrade).collect();
        drop(all);
        for log in live {
            let kept = &mut *log.kept.lock();
            if let Ok(records) = kept
                && let Err(why) = records.add(&*log.engine, changes)
            {
                *kept = Err(why);
            }
        }
    }
}

impl Kept {
    fn add(&mut self, engine: &dyn Records, changes: &[Change]) -> Result<(), StorageError> {
        for Change { key, .. } in changes {
            if !self.records.contains_key(key) {
                // As `Damaged`, this would be taken for the ruin of the whole brick.
                let old = engine.get(key).map_err(|why| {
                    StorageError::Unusable(format!("a record that was overwritten is lost: {why}"))
                })?;
                self.bytes += ENTRY_BYTES + key.name().len() + old.value.len();
                self.records.insert(key.clone(), old);
            }
        }
        if self.bytes <= MAX_BYTES {
            return Ok(());
        }
        Err(StorageError::Unusable(format!(
            "over {} MiB have been overwritten since, which is all that its engine can keep",
            MAX_BYTES >> 20
        )))
    }
}

impl UndoLog {
    fn look<T>(&self, at: impl FnOnce(&BTreeMap<Key, Record>) -> T) -> Result<T, StorageError> {
        self.kept.lock().as_ref().map(|kept| at(&kept.records)).map_err(StorageError::clone)
    }

    /// The pinned heads from `from` on, and the position through which they are all.
    fn step(
        &self,
        from: Position,
        mut through: Position,
    ) -> Result<(BTreeMap<Key, Head>, Position), StorageError> {
        let mut heads = BTreeMap::new();
        self.engine.scan(from..=through, &mut |key, head| {
            if key.position() > through {
                return ControlFlow::Break(());
            } else if heads.len() >= SCAN_STEP {
                through = key.position();
            }
            heads.insert(key, head);
            ControlFlow::Continue(())
        })?;
        self.look(|kept| {
            let old = kept.range(Key::before_all_at(from)..);
            let old = old.take_while(|(key, _)| key.position() <= through);
            heads.extend(old.map(|(key, record)| (key.clone(), record.head())));
        })?;
        heads.retain(|_, head| head.version != Version::ZERO);
        Ok((heads, through))
    }
}

impl Records for UndoLog {
    fn get(&self, key: &Key) -> Result<Record, StorageError> {
        let now = self.engine.get(key);
        self.look(|kept| kept.get(key).cloned())?.map_or(now, Ok)
    }

    fn scan(
        &self,
        range: RangeInclusive<Position>,
        visit: Visitor<'_>,
    ) -> Result<(), StorageError> {
        let (mut from, last) = range.into_inner();
        loop {
            let (heads, through) = self.step(from, last)?;
            if heads.into_iter().any(|(key, head)| visit(key, head).is_break()) || through == last {
                return Ok(());
            }
            from = through + 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Rotten;

    impl Records for Rotten {
        fn get(&self, _: &Key) -> Result<Record, StorageError> {
            Err(StorageError::Damaged("a wrong checksum".into()))
        }

        fn scan(&self, _: RangeInclusive<Position>, _: Visitor<'_>) -> Result<(), StorageError> {
            Ok(())
        }
    }

    #[test]
    fn mending_a_damaged_record_costs_the_pin_and_is_no_damage_of_the_brick() {
        let logs = UndoLogs::default();
        let (pinned, key) = (logs.begin(Arc::new(Rotten)), Key::internal("k"));
        logs.note(&[Change { key, record: Record::ABSENT, replaces: Head::ABSENT }]);
        let scanned = pinned.scan(0..=Position::MAX, &mut |_, _| ControlFlow::Continue(()));
        assert!(matches!(scanned, Err(StorageError::Unusable(_))), "{scanned:?}");
    }
}
