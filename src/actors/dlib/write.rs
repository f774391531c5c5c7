//! `put` in both modes, and `delete`.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;

use super::round::Round;
use super::{Core, Deadline};
use crate::client::{Cookie, Error, WriteMode};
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
    fn unix_ms(self, time: ClusterTime) -> u64 {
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
pub struct Put {
    pub key: Key,
    pub kind: Kind,
    pub value: Bytes,
    pub expiry: Option<Expiry>,
    pub mode: WriteMode,
    /// From the caller's cookie, if it made one beforehand.
    pub call: Option<CallId>,
}

impl Core {
    /// Writes in at most two rounds. Returns whether the first found the key live, which only a
    /// linearizable write learns.
    pub async fn put(self: &Rc<Self>, put: Put, deadline: Deadline) -> Result<bool, Error> {
        let mut round = Round::begin(self, put.key.position(), deadline, Quorum::write).await?;
        if let Some(limits) = self.view.borrow().limits {
            limits.check(&put.key, put.kind, &put.value).map_err(Error::Invalid)?;
        }
        let time = round.time()?;
        let call = put.call.unwrap_or_else(|| CallId(self.host.random(..), self.host.random(..)));
        let (needed, none) = (round.quorum.write(), SlotSet::default());
        let expires_at_ms = put.expiry.map(|expiry| expiry.unix_ms(time));
        let write_above = |floor| {
            let version =
                self.next_version(time, floor).ok_or("a stored version is impossibly high")?;
            let record =
                Record { version, kind: put.kind, expires_at_ms, value: put.value.clone() };
            Ok::<_, String>(Op::Write { key: put.key.clone(), record, call: Some(call) })
        };
        let rounds = async {
            let mut newest = Head::ABSENT;
            let first = match put.mode {
                WriteMode::SinglePhase => write_above(Version::ZERO)?,
                WriteMode::Linearizable => Op::ReadTs(put.key.clone()),
            };
            round
                .broadcast(first, none, needed, |_, reply| note(&mut newest, put.mode, reply))
                .await?;
            if put.mode == WriteMode::Linearizable || newest.version > Version::ZERO {
                // Whatever is newer still began during this call, so it may be ordered after it.
                let holds = |_, reply| matches!(reply, Reply::Done | Reply::Newer(_));
                round.broadcast(write_above(newest.version)?, none, needed, holds).await?;
            }
            Ok(newest.is_live(time.early_ms()))
        };
        rounds.await.map_err(|reason| match round.exposed_writes {
            0 => Error::Unavailable(reason),
            _ => Error::Unknown { reason, cookie: Cookie(call) },
        })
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
