//! `put` in both modes, and `delete`.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;

use super::deadline::Deadline;
use super::round::{Halt, Round, Rounds};
use super::versions::Versions;
use crate::protocol::call::{Cookie, Error, WriteMode};
use crate::protocol::{
    CallId, ClusterTime, Head, Key, Kind, Op, Quorum, Record, Reply, SlotSet, Version,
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
        let write_above = |round: &Round<'_>, seen: Version| {
            let version = self.versions.above(seen, round)?;
            let record =
                Record { version, kind: put.kind, expires_at_ms, value: put.value.clone() };
            Ok::<_, Error>(Op::Write { key: put.key.clone(), record, call: Some(call) })
        };
        let rounds = async |round: &mut Round<'_>| {
            let mut newest = Head::ABSENT;
            let first = match put.mode {
                WriteMode::SinglePhase => write_above(round, Version::ZERO)?,
                WriteMode::Linearizable => Op::ReadTs(put.key.clone()),
            };
            send(round, first, |reply| note(&mut newest, put.mode, reply)).await?;
            if put.mode == WriteMode::Linearizable || newest.version > Version::ZERO {
                // Whatever is newer still began during this call, so it may be ordered after it.
                let second = write_above(round, newest.version)?;
                send(round, second, |reply| matches!(reply, Reply::Done | Reply::Newer(_))).await?;
            }
            Ok(newest.is_live(time.early_ms()))
        };
        round.until_current(rounds).await.map_err(|error| match round.exposed_writes {
            0 => error,
            _ => Error::Unknown { reason: error.to_string(), cookie: Cookie(call) },
        })
    }
}

/// Gathers a write quorum of votes. Once a write may have landed, the call cannot start over with
/// another version: it then drops the outdated votes and sends the same again.
async fn send(
    round: &mut Round<'_>,
    op: Op,
    mut is_vote: impl FnMut(Reply) -> bool,
) -> Result<(), Halt> {
    loop {
        let needed = round.quorum.write();
        match round
            .broadcast(op.clone(), SlotSet::default(), needed, |_, reply| is_vote(reply))
            .await
        {
            Err(Halt::Outdated) if round.exposed_writes > 0 => {}
            outcome => return outcome,
        }
    }
}

/// Keeps the newest version that the first round is told of. Returns whether `reply` is a vote.
fn note(newest: &mut Head, mode: WriteMode, reply: Reply) -> bool {
    let told = match (mode, reply) {
        (WriteMode::SinglePhase, Reply::Done) => return true,
        (WriteMode::SinglePhase, Reply::Newer(version)) => Head { version, ..Head::ABSENT },
        (WriteMode::Linearizable, Reply::Head(head)) => head,
        _ => return false,
    };
    if told.version > newest.version {
        *newest = told;
    }
    true
}
