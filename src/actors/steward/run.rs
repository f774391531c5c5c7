//! One run of a call on the keys that are at hand, and the records that it leaves.

use std::collections::BTreeMap;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::{FutureExt, LocalBoxFuture, ready};

use super::trees;
use crate::protocol::call::Error;
use crate::protocol::planted::Bug;
use crate::protocol::steward::{Outcome, Work};
use crate::protocol::workspace::{Stored, Used, Workspace};
use crate::protocol::{ClusterTime, Head, Key, Record, Version, version_time};

use crate::types::tree;

/// Runs the code of a [`Work::Program`]. The gateway has one, which knows the commands.
pub trait Interpreter {
    /// On an error nothing is applied. `None` means that a program which waits has found nothing.
    fn run(
        &self,
        code: Bytes,
        keys: Workspace,
    ) -> LocalBoxFuture<'static, (Workspace, Result<Option<Bytes>, Error>)>;
}

pub struct Ran {
    pub used: BTreeMap<Key, Used>,
    pub time: ClusterTime,
    /// It counts only if no key was lacking.
    pub outcome: Result<Outcome, Error>,
}

pub fn run(
    work: &Work,
    mut keys: Workspace,
    interpreter: &Rc<dyn Interpreter>,
) -> LocalBoxFuture<'static, Ran> {
    let (time, finish) = (keys.time, |keys: Workspace, outcome| Ran {
        time: keys.time,
        used: keys.into_used(),
        outcome,
    });
    let read = |keys: &mut Workspace, wanted: &[Key], wants_value| {
        let found = |key| {
            let base = keys.base(key, wants_value)?;
            // The caller's clock may be behind, and the value of an expired key is not fetched.
            if !base.head.is_live(time.early_ms()) {
                return Some((Head { version: base.head.version, ..Head::ABSENT }, Bytes::new()));
            }
            Some((base.head, base.value.clone().filter(|_| wants_value).unwrap_or_default()))
        };
        wanted.iter().filter_map(found).collect::<Vec<_>>()
    };
    let outcome = match work {
        Work::Program { code, .. } | Work::Block { code, .. } => {
            let running = interpreter.run(code.clone(), keys);
            return running
                .map(move |(keys, reply)| {
                    finish(keys, reply.map(|reply| reply.map_or(Outcome::Nothing, Outcome::Reply)))
                })
                .boxed_local();
        }
        Work::Tree(work) => {
            let outcome = trees::run(work, &mut keys);
            return ready(finish(keys, outcome)).boxed_local();
        }
        Work::Get { key, wants_value, .. } => {
            Outcome::Found(read(&mut keys, std::slice::from_ref(key), *wants_value), time)
        }
        Work::Read { keys: wanted, .. } => Outcome::Found(read(&mut keys, wanted, true), time),
        Work::Put { key, record, .. } => {
            keys.base(key, false).map_or(Outcome::Done, |base| judge(record, base))
        }
        Work::Swap { seen, writes, .. } => {
            let changed =
                seen.iter().filter(|(key, seen)| !seen.is_unchanged(keys.draft(key, false)));
            let is_unchanged = changed.count() == 0;
            for (key, entry) in writes.iter().filter(|_| is_unchanged) {
                keys.draft(key, false).set(entry.clone());
            }
            if is_unchanged { Outcome::Done } else { Outcome::Changed }
        }
        Work::Abandon(id) => match tree::is_abandoned(&mut keys, *id) {
            true => Outcome::Done,
            false => Outcome::Changed,
        },
        Work::Adopt(wanted) => (read(&mut keys, wanted, false), Outcome::Done).1,
        Work::Free(key) => (keys.base(key, false), Outcome::Done).1,
        Work::Flush | Work::Void => Outcome::Done,
    };
    ready(finish(keys, Ok(outcome))).boxed_local()
}

/// What a slot that has `base` would tell a put.
fn judge(put: &Record, base: &Stored) -> Outcome {
    let (held, floor) = (base.head.version, Version { time: base.floor_us, ..Version::ZERO });
    match put.version {
        version if held == Version::ZERO && version < floor => Outcome::Barred(floor),
        version if version >= held => Outcome::Done,
        _ if held.is_lifted() => Outcome::Barred(held),
        _ => Outcome::Newer(held),
    }
}

impl Ran {
    /// The records that `work` leaves.
    pub fn changes(&self, work: &Work) -> Vec<(Key, Record)> {
        let change = |(key, Used { draft, base, is_new, .. }): (&Key, &Used)| {
            let (base, floor_us) = base.as_ref().map(|base| (base.head.version, base.floor_us))?;
            let record = match work {
                Work::Put { record, .. } => Some(record)
                    .filter(|put| put.version > base && self.outcome == Ok(Outcome::Done))?
                    .clone(),
                _ if self.outcome == Ok(Outcome::Nothing)
                    || (*is_new && draft.entry().is_none()) =>
                {
                    return None;
                }
                _ if draft.changed => {
                    draft.clone().into_record(base.max(self.bar(base, floor_us)).next_step())
                }
                // Deleting an absent key must still outrank a failed put that the hold has not seen.
                _ if draft.deleted && base < self.bar(base, floor_us) => {
                    draft.clone().into_record(base.carried_to(self.bar(base, floor_us)))
                }
                _ => return None,
            };
            assert!(record.version > base, "a result follows its base");
            Some((key.clone(), record))
        };
        self.used.iter().filter_map(change).collect()
    }

    /// As in an atomic update, a result is lifted above the puts that have failed, and above any
    /// tombstone that an absent key stands for.
    fn bar(&self, base: Version, floor_us: u64) -> Version {
        let at = |time| Version { time, ..Version::ZERO };
        let floor = at(if base == Version::ZERO { floor_us } else { 0 });
        match Bug::StewardDoesNotLift.is_planted() {
            true => floor,
            false => at(version_time(self.time.early_us, floor_us)).bar().max(floor),
        }
    }
}
