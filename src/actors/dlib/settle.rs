//! The settled read, which ends the doubt about a write of unknown outcome.

use std::time::Duration;

use tokio::time::sleep;

use super::batch::Settle;
use super::deadline::Deadline;
use super::read::{Reader, count, draft};
use super::round::{Halt, Round};
use crate::protocol::call::Error;
use crate::protocol::format::Feature;
use crate::protocol::planted::Bug;
use crate::protocol::steward::{Work, log_key};
use crate::protocol::{CallId, Draft, Head, Key, KeyPart, Op, Quorum, ReadTally, Reply, SlotSet};

const FREE_POLL: Duration = Duration::from_millis(20);

/// Reads from all N slots, voiding `call` on each, and commits the newest version. If the key has
/// had atomic updates lately, those are settled too, and so are calls that are on their way to the steward.
pub async fn get_settled(
    reader: &Reader,
    key: Key,
    call: CallId,
    deadline: Deadline,
) -> Result<Draft, Error> {
    let settle = async {
        if has_had_steward(reader, deadline).await? {
            reader.courier.submit(Work::Void, deadline).await?;
        }
        let mut round =
            Round::begin(&reader.rounds, key.position(), deadline, Quorum::replicas).await?;
        let read = async |round: &mut Round<'_>| {
            let all = Bug::SettleSkipsASlot.one_short(round.quorum.replicas());
            let mut tally = ReadTally::new(round.quorum, all, true);
            let op = Op::Settle { key: key.clone(), call };
            let accept =
                |slot, reply| matches!(reply, Reply::Record(_)) && count(&mut tally, slot, reply);
            round.broadcast(op, SlotSet::default(), all, accept).await?;
            let verdict = tally
                .verdict()
                .ok_or_else(|| Error::Unavailable("no replica had a value".into()))?;
            reader.commit(round, &key, verdict, deadline).await
        };
        let read_when_free = async |round: &mut Round<'_>| {
            let verdict = read(round).await;
            if let Err(Halt::Held) = verdict {
                reader.courier.submit(Work::Free(key.clone()), deadline).await?;
                sleep(FREE_POLL).await;
            }
            verdict
        };
        let verdict = round.until_current(read_when_free).await?;
        if !round.until_current(async |round| has_ballots(round, &key).await).await? {
            return draft(&round, verdict);
        }
        reader.updater.settle(key.clone(), Settle::Updates, deadline).await?;
        reader.get(key.clone(), true, deadline).await
    };
    settle.await.map_err(|error| match error {
        Error::Unavailable(why) => Error::CannotSettle(why),
        other => other,
    })
}

pub async fn has_had_steward(reader: &Reader, deadline: Deadline) -> Result<bool, Error> {
    if !reader.rounds.view.is_enabled(Feature::Transactions) {
        return Ok(false);
    }
    let hold = log_key().hold();
    let mut round = Round::begin(&reader.rounds, hold.position(), deadline, Quorum::write).await?;
    let look = async |round: &mut Round<'_>| {
        let (mut found, needed) = (false, round.quorum.write());
        let hear = |_, reply| {
            found |= matches!(reply, Reply::Head(head) if head != Head::ABSENT);
            matches!(reply, Reply::Head(_))
        };
        round.broadcast(Op::ReadTs(hold.clone()), SlotSet::default(), needed, hear).await?;
        Ok(found)
    };
    round.until_current(look).await
}

/// Whether any slot has a promise or an accepted value for `key`.
async fn has_ballots(round: &mut Round<'_>, key: &Key) -> Result<bool, Halt> {
    let mut found = false;
    for part in [KeyPart::Promise, KeyPart::Accepted] {
        let hear = |_, reply| {
            found |= reply != Reply::Head(Head::ABSENT);
            matches!(reply, Reply::Head(_))
        };
        round
            .broadcast(
                Op::ReadTs(key.with(part)),
                SlotSet::default(),
                round.quorum.replicas(),
                hear,
            )
            .await?;
    }
    Ok(found && !Bug::SettleSkipsUpdates.is_planted())
}
