//! One proposal of atomic updates: prepare, apply, accept, commit.
//!
//! A result keeps the time and writer of the record that it builds on, and raises its step, so no
//! put sorts between the two. One that builds on an old record is lifted to the ballot's bar instead.
//! It enters the record only once it is chosen.

use std::any::Any;
use std::ops::ControlFlow::{Break, Continue};
use std::panic::AssertUnwindSafe;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::Instant;

use super::batch::{Settle, Stage, Waiter};
use super::courier::Courier;
use super::holds::newest_of;
use super::round::{Halt, Round};
use crate::protocol::call::Error;
use crate::protocol::format::Feature;
use crate::protocol::planted::Bug;
use crate::protocol::steward::Work;
use crate::protocol::{
    AcceptedValue, Draft, Key, KeyPart, Kind, Op, Record, Reply, SizeLimits, SlotSet,
    VALUE_CEILING_BYTES, Version,
};

/// A record and an accepted value must fit in one frame together.
const MAX_VALUE_BYTES: usize = VALUE_CEILING_BYTES / 2;

/// What each update of a batch returned.
pub type Outcomes = Vec<Result<Box<dyn Any + Send>, Error>>;

pub enum Stop {
    Halt(Halt),
    /// Another Dlib has this higher ballot.
    Preempted(Version),
    /// An earlier attempt may or may not be part of the key's history.
    Forgotten,
}

impl From<Halt> for Stop {
    fn from(halt: Halt) -> Stop {
        Stop::Halt(halt)
    }
}

/// The attempts at one batch.
pub struct Proposal<'a> {
    key: &'a Key,
    /// The attempts that a brick may have accepted: the ballot of each, and what it would answer.
    exposed: Vec<(Version, Outcomes)>,
    pub settles: Settle,
    /// How long the functions took when they last ran.
    pub function_time: Duration,
}

/// What a quorum has promised and shown.
struct Promises {
    /// The accepted value with the highest ballot.
    accepted: AcceptedValue,
    /// The newest record, and the slots that have it.
    record: Record,
    holders: SlotSet,
    /// The lowest floor among them.
    floor_us: u64,
    /// Each of them bars the puts below the ballot's bar.
    bars: bool,
}

fn decode(stored: &Record) -> Result<AcceptedValue, Halt> {
    AcceptedValue::decode(stored).map_err(|why| Halt::Failed(Error::Unavailable(why.to_string())))
}

impl<'a> Proposal<'a> {
    pub fn new(key: &'a Key) -> Self {
        Proposal {
            key,
            exposed: Vec::new(),
            settles: Settle::Nothing,
            function_time: Duration::ZERO,
        }
    }

    /// While this is false, nothing of the batch can ever take effect.
    pub fn is_exposed(&self) -> bool {
        !self.exposed.is_empty()
    }

    pub async fn attempt(
        &mut self,
        round: &mut Round<'_>,
        ballot: Version,
        batch: &[Waiter],
    ) -> Result<Outcomes, Stop> {
        let Promises { mut accepted, record, holders, floor_us, bars } =
            self.prepare(round, ballot).await?;
        let is_pending =
            accepted.result.version > record.version && !Bug::PendingResultIsIgnored.is_planted();
        let base = if is_pending { accepted.result.clone() } else { record };
        // The quorum acknowledges no put below this any more, so a result may skip to it.
        let bar =
            if bars && !Bug::ResultIsNotLifted.is_planted() { ballot.bar() } else { Version::ZERO };
        // An absent key stands for any tombstone that the quorum has purged. The quorum refuses
        // every put below its lowest floor, so that is a bar too.
        let floor = Version {
            time: if base.version == Version::ZERO && !Bug::CreationBelowFloor.is_planted() {
                floor_us
            } else {
                0
            },
            ..Version::ZERO
        };
        let lifted = base.version.max(bar).max(floor);
        let (result, outcomes) = match self.included(&accepted, round)? {
            // Another Dlib has built on an earlier attempt, but its value may not have been chosen yet.
            Some(included) => (None, Err(included)),
            None => {
                let (result, outcomes) = self
                    .apply(round, &base, (bar, lifted), accepted.overhead_bytes(), batch)
                    .await?;
                (result, Ok(outcomes))
            }
        };
        assert!(
            result.as_ref().is_none_or(|result| result.version >= base.version),
            "a result follows its base"
        );
        let grows = result.as_ref().is_some_and(|result| result.kind != Kind::Tombstone);
        accepted.result = match result {
            Some(result) => result,
            None if is_pending && self.settles < Settle::AndLift => base,
            // What the updates saw must stay visible, although they changed nothing.
            None => match self.keep_visible(round, &base, holders).await? {
                false => Record { version: base.version.carried_to(bar.max(floor)), ..base },
                true => match outcomes {
                    Ok(outcomes) if !self.is_exposed() && self.settles == Settle::Nothing => {
                        return Ok(outcomes);
                    }
                    _ => Record::ABSENT,
                },
            },
        };
        let result = accepted.result.clone();
        assert!(
            result.version == Version::ZERO || !result.version.is_of_put() || is_pending,
            "a result must be exempt from bars"
        );
        // An attempt that is included keeps its receipt, so that a later one finds it again.
        let (attempt, receipt) = match outcomes {
            Ok(outcomes) => {
                self.exposed.push((ballot, outcomes));
                (self.exposed.len() - 1, ballot)
            }
            Err(included) => (included, self.exposed[included].0),
        };
        let record = accepted.propose(ballot, receipt);
        round.exposed_writes = 0;
        let stored = self
            .accept(round, Op::Accept { key: self.key.with(KeyPart::Accepted), record, grows })
            .await;
        if stored.is_err() && round.exposed_writes == 0 && receipt == ballot {
            self.exposed.pop();
        }
        stored?;
        if !Bug::ResultIsNotCommitted.is_planted() {
            self.commit(round, &result, SlotSet::default()).await?;
        }
        Ok(self.exposed.swap_remove(attempt).1)
    }

    /// Which of the attempts so far `accepted` has built on, if any.
    fn included(&self, accepted: &AcceptedValue, round: &Round<'_>) -> Result<Option<usize>, Stop> {
        let mut ballots = self.exposed.iter().map(|&(ballot, _)| ballot);
        let has_receipt = |ballot: Version| {
            accepted.receipt(ballot.writer) == Some(ballot) && !Bug::ReceiptIsIgnored.is_planted()
        };
        // A purge drops receipts too, and raises the floor past them.
        let is_sure = |ballot: Version| {
            (accepted.would_remember(ballot) && ballot.time >= round.floor_us())
                || Bug::PurgedReceiptIsTrusted.is_planted()
        };
        match ballots.clone().position(has_receipt) {
            None if !ballots.all(is_sure) => Err(Stop::Forgotten),
            included => Ok(included),
        }
    }

    /// Ends the doubt about the attempts so far, once the key is held. The steward decides them as it
    /// takes its hold. Returns the outcomes of the one that has taken effect, if one has.
    pub async fn leave_to_steward(
        &mut self,
        round: &mut Round<'_>,
        courier: &Courier,
    ) -> Result<Option<Outcomes>, Stop> {
        if self.is_exposed() && !Bug::HeldUpdateIgnoresReceipt.is_planted() {
            let adopt = Work::Adopt(vec![self.key.clone()]);
            courier.submit(adopt, round.deadline).await.map_err(Halt::Failed)?;
            let stored = newest_of(round, self.key.with(KeyPart::Accepted)).await;
            let accepted = decode(&stored.map_err(Halt::Failed)?)?;
            if let Some(included) = self.included(&accepted, round)? {
                return Ok(Some(self.exposed.swap_remove(included).1));
            }
        }
        self.exposed.clear();
        Ok(None)
    }

    async fn prepare(&self, round: &mut Round<'_>, ballot: Version) -> Result<Promises, Stop> {
        let (op, needed) = (
            Op::Prepare { key: self.key.with(KeyPart::Promise), ballot },
            Bug::SmallPrepareQuorum.one_short(round.quorum.write()),
        );
        let mut shown = Vec::with_capacity(needed);
        // One higher ballot ends the attempt, since the vote that could make up for it may be a dead brick's.
        let hear = |slot, reply| match reply {
            Reply::Newer(higher) => Break(higher),
            Reply::Promised(records) if records[1].version > ballot => Break(records[1].version),
            Reply::Promised(records) => {
                shown.push((slot, *records));
                Continue(true)
            }
            _ => Continue(false),
        };
        if let Some(higher) = round.broadcast_until(op, SlotSet::default(), needed, hear).await? {
            return Err(Stop::Preempted(higher));
        }
        assert!(shown.len() >= needed, "a proposal needs the promises of a write quorum");
        let newest = |index: usize| {
            let records = shown.iter().map(|(_, records)| &records[index]);
            records.max_by_key(|record| record.version).cloned().unwrap_or(Record::ABSENT)
        };
        let (record, accepted) = (newest(0), decode(&newest(1))?);
        let holders = shown
            .iter()
            .filter(|(_, [theirs, _])| theirs.version == record.version)
            .map(|&(slot, _)| slot)
            .collect();
        let floor_us = shown.iter().map(|&(slot, _)| round.floor_of(slot)).min().unwrap_or(0);
        let bars = shown.iter().all(|&(slot, _)| round.bars(slot));
        Ok(Promises { accepted, record, holders, floor_us, bars })
    }

    /// Runs the updates in order. Returns the record that they leave, if any changed it. Its
    /// version follows `lifted`.
    async fn apply(
        &mut self,
        round: &Round<'_>,
        base: &Record,
        (bar, lifted): (Version, Version),
        overhead_bytes: usize,
        batch: &[Waiter],
    ) -> Result<(Option<Record>, Outcomes), Halt> {
        let mut limits: SizeLimits = round.view().limits();
        limits.value_bytes = limits.value_bytes.min(MAX_VALUE_BYTES);
        limits.record_bytes = limits.record_bytes.map(|bytes| bytes.saturating_sub(overhead_bytes));
        let (mut result, mut outcomes) = (None, Vec::with_capacity(batch.len()));
        let (began, too_late) = (Instant::now(), Waiter::too_late);
        for waiter in batch {
            if waiter.is_out_of_time() {
                outcomes.push(Err(too_late()));
                continue;
            }
            let current: &Record =
                result.as_ref().filter(|_| !Bug::BatchSharesBase.is_planted()).unwrap_or(base);
            let time = round.time()?;
            let mut draft =
                Draft::new(current.head(), current.value.clone(), time, limits.value_bytes);
            draft.must_stay_flat = !round.view().is_enabled(Feature::Transactions);
            let before = current.version.max(lifted);
            // Deleting an absent key must still outrank a failed put that this quorum does not see.
            let tombstone = (current.version < bar).then(|| current.version.carried_to(bar));
            let ran = AssertUnwindSafe(async { (waiter.function)(draft).await }).catch_unwind();
            let panicked = |_| Err(Waiter::panicked());
            let outcome = ran.await.unwrap_or_else(panicked).and_then(|(draft, reply)| {
                if waiter.stage.get() == Stage::Abandoned {
                    return Err(too_late());
                } else if let Some(version) = draft
                    .changed
                    .then(|| before.next_step())
                    .or(tombstone.filter(|_| draft.deleted))
                {
                    let record = draft.into_record(version);
                    limits.check(self.key, record.kind, &record.value)?;
                    result = Some(record);
                    waiter.stage.set(Stage::Proposed);
                }
                Ok(reply)
            });
            outcomes.push(outcome);
        }
        self.function_time = began.elapsed();
        Ok((result, outcomes))
    }

    async fn accept(&self, round: &mut Round<'_>, op: Op) -> Result<(), Stop> {
        let hear = |_, reply| match reply {
            Reply::Newer(higher) => Break(higher),
            reply => Continue(reply == Reply::Done),
        };
        let needed = Bug::SmallAcceptQuorum.one_short(round.quorum.write());
        match round.broadcast_until(op, SlotSet::default(), needed, hear).await? {
            Some(higher) => Err(Stop::Preempted(higher)),
            None => Ok(()),
        }
    }

    /// Commits `base` as it is. Returns `false` if it needs a new version instead.
    async fn keep_visible(
        &self,
        round: &mut Round<'_>,
        base: &Record,
        holders: SlotSet,
    ) -> Result<bool, Halt> {
        if self.settles == Settle::AndLift {
            return Ok(false);
        } else if Bug::BaseIsNotCommitted.is_planted() {
            return Ok(true);
        }
        match self.commit(round, base, holders).await {
            Err(Halt::Barred) => Ok(false),
            committed => committed.map(|()| true),
        }
    }

    /// Writes `record` as a read-repair would, until a write quorum has it or something newer.
    async fn commit(
        &self,
        round: &mut Round<'_>,
        record: &Record,
        holders: SlotSet,
    ) -> Result<(), Halt> {
        if record.version == Version::ZERO {
            return Ok(());
        }
        round.repair(self.key.clone(), record.clone(), holders, round.quorum.write()).await
    }
}
