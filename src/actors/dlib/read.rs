//! `get`, with the read-timestamp optimization, hedging and synchronous repair.

use std::rc::Rc;

use super::batch::Settle;
use super::courier::Courier;
use super::deadline::Deadline;
use super::round::{Halt, Round, Rounds};
use super::update::Updater;
use crate::actors::supervision::Publisher;
use crate::protocol::call::Error;
use crate::protocol::planted::Bug;
use crate::protocol::steward::{Outcome, Work};
use crate::protocol::{
    Draft, Head, Key, Op, QueueKind, Quorum, ReadTally, Reply, Slot, Traffic, Verdict,
};

pub struct Reader {
    pub rounds: Rc<Rounds>,
    pub updater: Rc<Updater>,
    pub courier: Rc<Courier>,
    pub traffic: Publisher<Traffic>,
}

impl Reader {
    pub async fn get(
        &self,
        key: Key,
        wants_value: bool,
        deadline: Deadline,
    ) -> Result<Draft, Error> {
        let mut round =
            Round::begin(&self.rounds, key.position(), deadline, Quorum::serving).await?;
        let mut is_held = false;
        let read = async |round: &mut Round<'_>| {
            let verdict = match consult(round, &key, wants_value).await {
                Ok(verdict) => self.commit(round, &key, verdict, deadline).await,
                halted => halted,
            };
            is_held = matches!(verdict, Err(Halt::Held));
            match is_held {
                true => Box::pin(ask_steward(&self.courier, round, &key, wants_value)).await,
                false => verdict,
            }
        };
        let verdict = round.until_current(read).await?;
        if verdict.value.is_some() && verdict.holders.len() < round.quorum.write() {
            self.traffic.update(|traffic| traffic.read_repairs += 1);
        }
        let mut draft = draft(&round, verdict)?;
        draft.floors = if is_held { round.view().host.random(..) } else { round.floors() };
        Ok(draft)
    }

    /// Repairs the verdict. If a promise bars that, an update decides the key, and the read starts over.
    pub async fn commit(
        &self,
        round: &mut Round<'_>,
        key: &Key,
        verdict: Verdict,
        deadline: Deadline,
    ) -> Result<Verdict, Halt> {
        if verdict.holders.len() >= round.quorum.write() {
            return Ok(verdict);
        }
        // Boxed, so that its size is not added to every read's.
        let repaired = Box::pin(repair(round, key, verdict)).await;
        if matches!(repaired, Err(Halt::Barred)) {
            Box::pin(self.updater.settle(key.clone(), Settle::AndLift, deadline)).await?;
        }
        repaired
    }
}

pub fn draft(round: &Round<'_>, Verdict { head, value, .. }: Verdict) -> Result<Draft, Error> {
    Ok(Draft::new(
        head,
        value.unwrap_or_default(),
        round.time()?,
        round.view().limits().value_bytes,
    ))
}

/// Reads a held key. [`Halt::Held`] means that the slots are to be asked again.
pub async fn ask_steward(
    courier: &Courier,
    round: &Round<'_>,
    key: &Key,
    wants_value: bool,
) -> Result<Verdict, Halt> {
    let work = Work::Get { key: key.clone(), wants_value, insists: round.insists() };
    match courier.submit(work, round.deadline).await? {
        Outcome::Found(records, _) if let Some((head, value)) = records.first().cloned() => {
            Ok(Verdict { head, value: Some(value), holders: round.quorum.slots().collect() })
        }
        _ => Err(Halt::Held),
    }
}

/// Asks slots until some version is safe to return.
async fn consult(round: &mut Round<'_>, key: &Key, wants_value: bool) -> Result<Verdict, Halt> {
    let quorum = round.quorum;
    let needed = Bug::SmallReadQuorum.one_short(quorum.read());
    let order = round.by_preference();
    let mut tally = ReadTally::new(quorum, needed, wants_value);
    loop {
        let answered = tally.answered();
        if answered.len() < needed {
            let lacks_value = tally.lacks_value();
            round.hedge(&order, answered, needed, |value_is_coming| {
                if lacks_value && !value_is_coming {
                    Op::ReadVal(key.clone())
                } else {
                    Op::ReadTs(key.clone())
                }
            });
        } else if let Some(verdict) = tally.verdict() {
            return Ok(verdict);
        } else if !round.prompt_reads().any(|queue| queue == QueueKind::Read) {
            tally
                .value_sources()
                .into_iter()
                .find(|&slot| round.ask(slot, || Op::ReadVal(key.clone())));
        }
        let Some((slot, reply)) = round.next(answered, needed, true).await? else {
            continue;
        };
        if let Reply::Head(head) = &reply {
            round.expect_value(head.value_bytes);
        }
        if !count(&mut tally, slot, reply) {
            round.reject(slot);
        }
    }
}

pub fn count(tally: &mut ReadTally, slot: Slot, reply: Reply) -> bool {
    match reply {
        Reply::Head(head) => tally.count(slot, head, None),
        Reply::Record(record) => tally.count(slot, record.head(), Some(record.value)),
        _ => false,
    }
}

/// Repairs until a write quorum holds the verdict or something newer, so that no later read can
/// return anything older.
async fn repair(round: &mut Round<'_>, key: &Key, verdict: Verdict) -> Result<Verdict, Halt> {
    let Verdict { head, value, holders } = &verdict;
    let needed = round.quorum.write();
    assert!(value.is_some(), "a version off its quorum needs a repair");
    if let Some(value) = value.as_ref().filter(|_| !Bug::NoReadRepair.is_planted()) {
        let head = if Bug::RepairDropsExpiry.is_planted() {
            Head { expires_at_ms: None, ..*head }
        } else {
            *head
        };
        round.repair(key.clone(), head.with_value(value.clone()), *holders, needed).await?;
    }
    Ok(verdict)
}
