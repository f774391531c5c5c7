//! `put` in both modes, and `delete`.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::courier::Courier;
use super::deadline::Deadline;
use super::read::ask_steward;
use super::round::{Halt, Round, Rounds};
use super::versions::Versions;
use crate::protocol::call::{Cookie, Error, WriteMode};
use crate::protocol::planted::Bug;
use crate::protocol::steward::{Outcome, Work};
use crate::protocol::{
    BAR_LAG, CallId, ClusterTime, Head, Key, Kind, Op, Quorum, Record, Refusal, Reply, SlotSet,
    Version,
};

/// When a key stops being visible, by the cluster's clock.
#[derive(Clone, Copy, Debug)]
pub enum Expiry {
    After(Duration),
    AtUnixMs(u64),
}

impl Expiry {
    pub fn unix_ms(self, time: ClusterTime) -> u64 {
        match self {
            Expiry::After(span) => {
                let span_ms = span.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u64::MAX);
                time.late_ms().saturating_add(span_ms)
            }
            Expiry::AtUnixMs(at) => at,
        }
    }
}

/// A write to make.
#[derive(Clone)]
pub struct Write {
    pub key: Key,
    pub kind: Kind,
    pub value: Bytes,
    pub expiry: Option<Expiry>,
    pub mode: WriteMode,
    /// From the caller's cookie, if it made one beforehand.
    pub call: Option<CallId>,
}

pub struct Writer {
    pub rounds: Rc<Rounds>,
    pub versions: Rc<Versions>,
    pub courier: Rc<Courier>,
}

impl Writer {
    /// Writes in at most two rounds. Returns whether the first found the key live, which only a
    /// linearizable write learns.
    pub async fn put(&self, put: Write, deadline: Deadline) -> Result<bool, Error> {
        let view = &self.rounds.view;
        let mut round =
            Round::begin(&self.rounds, put.key.position(), deadline, Quorum::write).await?;
        view.limits().check(&put.key, put.kind, &put.value)?;
        let time = round.time()?;
        let call = put.call.unwrap_or_else(|| CallId(view.host.random(..), view.host.random(..)));

        let expires_at_ms = put.expiry.map(|expiry| expiry.unix_ms(time));
        let write = |round: &mut Round<'_>, version: Version| {
            // Should the put fail, its version is by then so old that any later update outranks it.
            if Instant::now() < deadline.at {
                round.allow((2 * BAR_LAG).min(deadline.timeout / 3));
            }
            let record =
                Record { version, kind: put.kind, expires_at_ms, value: put.value.clone() };
            Op::Write { key: put.key.clone(), record, call: Some(call) }
        };
        let rounds = async |round: &mut Round<'_>| {
            let mut first =
                FirstRound { mode: put.mode, sent: None, newest: Head::ABSENT, has_counted: false };
            let op = match put.mode {
                WriteMode::SinglePhase => {
                    let version =
                        *first.sent.insert(self.versions.above(round.barred_by(), round)?);
                    write(round, version)
                }
                WriteMode::Linearizable => Op::ReadTs(put.key.clone()),
            };
            round.is_first_round = true;
            send(round, &self.courier, op, |reply| first.note(reply)).await?;
            round.is_first_round = false;
            if !(first.is_enough(round.barred_by())
                || first.sent.is_some() && Bug::NoSecondRound.is_planted())
            {
                // Whatever is newer still began during this call, so it may be ordered after it.
                let seen = if Bug::SecondRoundTrustsClock.is_planted() {
                    Version::ZERO
                } else {
                    first.newest.version
                };
                let version = self.versions.above(seen.max(round.barred_by()), round)?;
                let second = write(round, version);
                send(round, &self.courier, second, |reply| {
                    matches!(reply, Reply::Done | Reply::Newer(_))
                })
                .await?;
            }
            Ok(first.newest.is_live(time.early_ms()))
        };
        round.until_current(rounds).await.map_err(|error| match round.exposed_writes {
            0 => error,
            _ if Bug::ExposedPutIsDenied.is_planted() => error,
            _ => Error::Unknown { reason: error.to_string(), cookie: Cookie(call) },
        })
    }
}

/// Gathers a write quorum of votes. Once a write may have landed, the call cannot start over with
/// another version: it then drops the outdated votes and sends the same again.
async fn send(
    round: &mut Round<'_>,
    courier: &Courier,
    op: Op,
    mut is_vote: impl FnMut(Reply) -> bool,
) -> Result<(), Halt> {
    loop {
        let needed = Bug::SmallWriteQuorum.one_short(round.quorum.write());
        match round
            .broadcast(op.clone(), SlotSet::default(), needed, |_, reply| is_vote(reply))
            .await
        {
            Err(Halt::Outdated) if round.exposed_writes > 0 => {}
            Err(Halt::Held) => {
                if Box::pin(offer(round, courier, &op)).await?.is_some_and(&mut is_vote) {
                    return Ok(());
                }
            }
            outcome => return outcome,
        }
    }
}

/// The steward's reply to `op`, which stands for a quorum's. `None` if the slots are to be asked again.
async fn offer(round: &mut Round<'_>, courier: &Courier, op: &Op) -> Result<Option<Reply>, Halt> {
    let (key, record) = match op {
        Op::Write { key, record, .. } => (key.clone(), record.clone()),
        Op::ReadTs(key) => {
            return match ask_steward(courier, round, key, false).await {
                Err(Halt::Held) => Ok(None),
                found => Ok(Some(Reply::Head(found?.head))),
            };
        }
        _ => return Ok(None),
    };
    let work = Work::Put { key: key.clone(), record, insists: round.insists() };
    let failed = |why| Err(Halt::Failed(Error::Unavailable(why)));
    match courier.submit(work, round.deadline).await {
        Ok(Outcome::Done) => Ok(Some(Reply::Done)),
        Ok(Outcome::Newer(version)) => Ok(Some(Reply::Newer(version))),
        Ok(Outcome::Barred(version)) if round.is_first_round => {
            round.bar(version);
            Ok(Some(Reply::Newer(version)))
        }
        Ok(Outcome::Barred(version)) => failed(Refusal::Barred(version).to_string()),
        Ok(_) => Ok(None),
        // The slots that said that the key is held have been sent the put, so the caller is in doubt anyway.
        Err(Error::Unknown { reason, .. }) => failed(reason),
        // It is too large for the steward's log.
        Err(Error::Invalid(_)) => {
            Ok(courier.submit(Work::Free(key), round.deadline).await.map(|_| None)?)
        }
        Err(error) => Err(error.into()),
    }
}

/// What the first round of a put has been told.
struct FirstRound {
    mode: WriteMode,
    /// The version that it carried, unless it only read.
    sent: Option<Version>,
    newest: Head,
    /// An update has built on this very put, so it has taken effect and must not do so again.
    has_counted: bool,
}

impl FirstRound {
    /// Returns whether `reply` is a vote.
    fn note(&mut self, reply: Reply) -> bool {
        let told = match (self.mode, reply) {
            (WriteMode::SinglePhase, Reply::Done) => return true,
            (WriteMode::SinglePhase, Reply::Newer(version)) => Head { version, ..Head::ABSENT },
            (WriteMode::Linearizable, Reply::Head(head)) => head,
            _ => return false,
        };
        self.has_counted |= self.sent.is_some_and(|sent| told.version.descends_from(sent));
        if told.version > self.newest.version {
            self.newest = told;
        }
        true
    }

    /// Whether the put is done. A slot that barred it may hold nothing as new, so its vote is none.
    fn is_enough(&self, barred_by: Version) -> bool {
        self.sent.is_some_and(|sent| {
            barred_by < sent && (self.has_counted || self.newest.version == Version::ZERO)
        })
    }
}
