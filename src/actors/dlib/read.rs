//! `get`, with the read-timestamp optimization, hedging and synchronous repair; the settled read.

use std::rc::Rc;

use super::round::{Halt, Round};
use super::{Core, Deadline};
use crate::protocol::call::Error;
use crate::protocol::{
    CallId, Draft, Head, Key, KeyPart, Op, QueueKind, Quorum, ReadTally, Reply, Slot, SlotSet,
    Verdict,
};

impl Core {
    pub async fn get(
        self: &Rc<Self>,
        key: Key,
        wants_value: bool,
        deadline: Deadline,
    ) -> Result<Draft, Error> {
        let mut round = Round::begin(self, key.position(), deadline, Quorum::serving).await?;
        let read = async |round: &mut Round<'_>| {
            let verdict = consult(round, &key, wants_value).await?;
            commit(round, &key, verdict).await
        };
        let verdict = round.until_current(read).await?;
        let has_repaired = verdict.value.is_some() && verdict.holders.len() < round.quorum.write();
        self.traffic.borrow_mut().read_repairs += u64::from(has_repaired);
        self.draft(&round, verdict)
    }

    fn draft(
        &self,
        round: &Round<'_>,
        Verdict { head, value, .. }: Verdict,
    ) -> Result<Draft, Error> {
        Ok(Draft::new(head, value.unwrap_or_default(), round.time()?, self.limits().value_bytes))
    }

    /// Reads from all N slots, voiding `call` on each, and commits the newest version. If the key has
    /// had atomic updates lately, those are settled too.
    pub async fn get_settled(
        self: &Rc<Self>,
        key: Key,
        call: CallId,
        deadline: Deadline,
    ) -> Result<Draft, Error> {
        let settle = async {
            let mut round = Round::begin(self, key.position(), deadline, Quorum::replicas).await?;
            let read = async |round: &mut Round<'_>| {
                let all = round.quorum.replicas();
                let mut tally = ReadTally::new(round.quorum, all, true);
                let op = Op::Settle { key: key.clone(), call };
                let accept = |slot, reply| {
                    matches!(reply, Reply::Record(_)) && count(&mut tally, slot, reply)
                };
                round.broadcast(op, SlotSet::default(), all, accept).await?;
                let verdict =
                    tally.verdict().ok_or_else(|| Halt::Late("no replica had a value".into()))?;
                commit(round, &key, verdict).await
            };
            let verdict = round.until_current(read).await?;
            if !round.until_current(async |round| has_ballots(round, &key).await).await? {
                return self.draft(&round, verdict);
            }
            self.settle_updates(key.clone(), deadline).await?;
            self.get(key.clone(), true, deadline).await
        };
        settle.await.map_err(|error| match error {
            Error::Unavailable(why) => Error::CannotSettle(why),
            other => other,
        })
    }
}

/// Asks slots until some version is safe to return.
async fn consult(round: &mut Round<'_>, key: &Key, wants_value: bool) -> Result<Verdict, Halt> {
    let quorum = round.quorum;
    let order = round.by_latency();
    let mut tally = ReadTally::new(quorum, quorum.read(), wants_value);
    loop {
        let answered = tally.answered();
        if answered.len() < quorum.read() {
            let lacks_value = tally.lacks_value();
            round.hedge(&order, answered, quorum.read(), |value_is_coming| {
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
        let Some((slot, reply)) = round.next(answered, quorum.read(), true).await? else {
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

fn count(tally: &mut ReadTally, slot: Slot, reply: Reply) -> bool {
    match reply {
        Reply::Head(head) => tally.count(slot, head, None),
        Reply::Record(record) => tally.count(slot, record.head(), Some(record.value)),
        _ => false,
    }
}

/// Repairs until a write quorum holds the verdict or something newer, so that no later read can
/// return anything older.
async fn commit(round: &mut Round<'_>, key: &Key, verdict: Verdict) -> Result<Verdict, Halt> {
    let Verdict { head, value, holders } = &verdict;
    let needed = round.quorum.write();
    if let Some(value) = value.as_ref().filter(|_| holders.len() < needed) {
        let repair =
            Op::Write { key: key.clone(), record: head.with_value(value.clone()), call: None };
        let holds = |_, reply| matches!(reply, Reply::Done | Reply::Newer(_));
        round.broadcast(repair, *holders, needed, holds).await?;
    }
    Ok(verdict)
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
    Ok(found)
}
