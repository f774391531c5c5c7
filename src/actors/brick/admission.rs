//! What a brick does with a request for data: refuses it, answers it from the cache, or queues it.

use std::sync::Arc;

use super::Brick;
use super::commit::may_be_barred;
use super::job::Job;
use super::worker::promised;
use crate::bridge::Caller;
use crate::protocol::format::Feature;
use crate::protocol::planted::Bug;
use crate::protocol::{HOLD_BYTES, KeyPart, Kind, Op, Refusal, Reply, Rgid, Stamp, WriteVerdict};

impl Brick {
    /// Whether promises bar puts. The Dlibs of an older format would not know the refusal.
    pub(super) fn bars(&self) -> bool {
        let since = Feature::LiftedUpdates.since();
        self.place.as_ref().is_some_and(|place| place.ledger().format >= since)
    }

    pub(super) fn serve_data(
        &mut self,
        caller: &Arc<Caller>,
        id: u64,
        stamp: &Stamp,
        op: Op,
    ) -> Option<Reply> {
        let admitted = self.check(caller, stamp, &op);
        let cached = admitted.is_ok().then(|| self.answer_from_cache(&op)).flatten();
        let work = if cached.is_some() { 0.0 } else { 1.0 };
        let cached = cached.filter(|_| !self.faults.wastes_on_every_request());
        let queue = &mut self.queues[op.queue() as usize];
        let admitted = admitted.and_then(|rgid| match cached {
            None if queue.is_full() => Err(queue.shed()),
            _ => Ok(rgid),
        });
        let is_first_copy = match op.exposes().then(|| caller.admit(id, admitted.clone().map(drop)))
        {
            Some(Err(reply)) => return Some(reply),
            Some(Ok(is_first)) => is_first,
            None => false,
        };
        match (admitted, cached) {
            (Err(refusal), _) => Some(Reply::Refused(refusal)),
            (Ok(_), Some(reply)) => {
                queue.count_hit();
                Some(reply)
            }
            (Ok(rgid), None) => {
                if let Op::Settle { call, .. } = op {
                    self.voided.insert(call);
                }
                let cohort = self.upkeep.cohort.clone();
                let mut job = Job::new(caller.clone(), id, rgid, op, work, cohort);
                job.is_first_copy = is_first_copy;
                job.floor_us = self.place.as_ref().map_or(0, |place| place.membership.floor_us);
                queue.push(job);
                None
            }
        }
    }

    /// The RGID under which `op` may be served.
    fn check(&self, caller: &Caller, stamp: &Stamp, op: &Op) -> Result<Rgid, Refusal> {
        let place =
            self.place.as_ref().filter(|place| caller.cluster == Some(place.ledger().cluster));
        let place = place.ok_or(Refusal::WrongReplicaGroup)?;
        let rgid = place.admit(stamp, op.position())?;
        if self.offline_until.is_some() {
            return Err(Refusal::Offline);
        }
        match op {
            // A repair is exempt from these limits: its value may predate them.
            Op::Write { key, record, call: Some(call) } => {
                self.limits.check(key, record.kind, &record.value)?;
                self.voided.check(*call, caller)?;
                if record.kind != Kind::Tombstone {
                    self.health.check_room()?;
                }
                if !Bug::PutBelowFloor.is_planted() {
                    place.check_floor(record.version.time)?;
                }
            }
            Op::Write { .. } if Bug::RepairBelowFloor.is_planted() => {}
            Op::Accept { .. } if Bug::BallotBelowFloor.is_planted() => {}
            // A promise that was purged must still hold against what it would have refused.
            Op::Prepare { ballot, .. } => place.check_floor(ballot.time.min(stamp.floor_us))?,
            // The hold on the log is never purged.
            Op::Hold { key, hold, .. } if !key.is_internal() => {
                place.check_floor(hold.ballot.time.min(stamp.floor_us))?
            }
            Op::Accept { record, grows, .. } => {
                place.check_floor(record.version.time.min(stamp.floor_us))?;
                if *grows {
                    self.health.check_room()?;
                }
            }
            _ => place.check_floor(stamp.floor_us)?,
        }
        if let Some((key, record)) = op.key().zip(op.record()) {
            self.limits.check_fit(key, &record.value)?;
        } else if let Op::Hold { key, .. } = op {
            self.limits.check_fit(key, &[0; HOLD_BYTES])?;
        }
        Ok(rgid)
    }

    /// The cache has only synced versions, so its answers need no disk.
    fn answer_from_cache(&mut self, op: &Op) -> Option<Reply> {
        match op {
            Op::ReadTs(key) => self.cache.head(key).map(Reply::Head),
            Op::ReadVal(key) => self.cache.record(key).map(Reply::Record),
            // No other Dlib's ballot sorts between the two, so the promise that is on disk does for this one too.
            Op::Prepare { key, ballot } => {
                let promise = self.cache.head(key)?.version;
                let is_own =
                    promise.writer == ballot.writer && Bug::OldPromiseIsReused.is_planted();
                let mut part = |part| self.cache.record(&key.with(part));
                (ballot.descends_from(promise) || is_own)
                    .then(|| Some(promised(part(KeyPart::Record)?, part(KeyPart::Accepted)?)))?
            }
            Op::Write { key, record, call } => {
                // Δts is for puts: the steps of atomic updates all have one time.
                let tolerance_us = if call.is_some() { self.tolerance_us } else { 0 };
                let held = self.cache.head(key)?.version;
                match record.version.judge(held, tolerance_us) {
                    WriteVerdict::Store => None,
                    _ if held.is_lifted() && record.version.is_of_put() => None,
                    // Whether a promise bars it is not in the cache.
                    _ if self.bars() && may_be_barred(op, &self.storage.totals()) => None,
                    WriteVerdict::Acknowledge => Some(Reply::Done),
                    WriteVerdict::Newer(version) => Some(Reply::Newer(version)),
                }
            }
            _ => None,
        }
    }
}
