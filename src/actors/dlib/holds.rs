//! The quorum calls of a steward: taking a hold, writing under it, and releasing it.
//!
//! A hold is the first phase of Paxos made to last. It ends the atomic updates that it finds half done,
//! as a proposal would.

use std::ops::ControlFlow::{Break, Continue};

use bytes::Bytes;

use super::deadline::Deadline;
use super::round::{Halt, Round, Rounds};
use super::versions::Versions;
use crate::actors::beacon::ClusterView;
use crate::protocol::call::Error;
use crate::protocol::planted::Bug;
use crate::protocol::{
    AcceptedValue, Granted, Head, Hold, Key, KeyPart, Op, Quorum, Record, Reply, Slot, SlotSet,
    Version,
};

pub struct Holds {
    rounds: Rounds,
    versions: Versions,
    node: u64,
}

/// A key that a write quorum holds for the steward, and has in this state.
pub struct Taken {
    /// A page has none.
    pub hold: Option<Hold>,
    pub head: Head,
    /// `None` only if it was not asked for.
    pub value: Option<Bytes>,
    pub floor_us: u64,
}

/// Why something was not done under a hold.
#[derive(Debug, thiserror::Error)]
pub enum HoldError {
    /// With the ballot that a slot has seen.
    #[error("another node has taken over")]
    Lost(Version),
    #[error(transparent)]
    Failed(#[from] Error),
}

/// What the slots of a quorum have shown.
struct Grants(Vec<(Slot, Granted)>);

impl Holds {
    /// `node` goes into each hold.
    pub fn new(view: &ClusterView, node: u64) -> Holds {
        let versions = Versions::new(view.host.random(1..));
        Holds { rounds: Rounds::new(view.clone()), versions, node }
    }

    async fn begin(&self, key: &Key, deadline: Deadline) -> Result<Round<'_>, Error> {
        Round::begin(&self.rounds, key.position(), deadline, Quorum::write).await
    }

    /// A hold for `key` whose ballot is above `seen`. Nothing is sent.
    pub async fn draw(&self, key: &Key, seen: Version, deadline: Deadline) -> Result<Hold, Error> {
        let round = self.begin(key, deadline).await?;
        Ok(Hold { ballot: self.versions.above(seen, &round)?, node: self.node })
    }

    /// Holds a user's key, whoever had it before.
    pub async fn take(
        &self,
        key: &Key,
        mut wants_value: bool,
        deadline: Deadline,
    ) -> Result<Taken, Error> {
        let (mut round, mut seen) = (self.begin(key, deadline).await?, Version::ZERO);
        loop {
            let hold = Hold { ballot: self.versions.above(seen, &round)?, node: self.node };
            seen = hold.ballot;
            let attempt = async {
                let grants = ask_for(&mut round, key, hold, wants_value).await?;
                grants.decide(&mut round, key, hold, wants_value).await
            };
            match attempt.await {
                Ok(Some(taken)) => return Ok(taken),
                Ok(None) => wants_value = true,
                Err(HoldError::Lost(higher)) => seen = seen.max(higher),
                Err(HoldError::Failed(error)) => return Err(error),
            }
        }
    }

    /// Reads a record of the log from slots that have promised `hold`.
    pub async fn read(
        &self,
        key: &Key,
        hold: Hold,
        deadline: Deadline,
    ) -> Result<Record, HoldError> {
        let mut round = self.begin(key, deadline).await?;
        let grants = ask_for(&mut round, key, hold, true).await?;
        let (newest, _) = grants.newest();
        Ok(newest.head.with_value(newest.value.clone()))
    }

    /// Writes until a quorum has `record` or something newer.
    pub async fn write(
        &self,
        key: &Key,
        record: Record,
        hold: Hold,
        deadline: Deadline,
    ) -> Result<(), HoldError> {
        write_back(&mut self.begin(key, deadline).await?, key, record, hold).await
    }

    /// Reads a page. Any version that a slot has is committed, so none needs repair.
    pub async fn read_page(&self, key: &Key, deadline: Deadline) -> Result<Taken, Error> {
        let mut round = self.begin(key, deadline).await?;
        let page = newest_of(&mut round, key.clone()).await?;
        Ok(Taken {
            hold: None,
            head: page.head(),
            value: Some(page.value),
            floor_us: round.floor_us(),
        })
    }

    /// Writes a page as a repair would. It needs no hold: a deposed steward has only committed versions,
    /// and at worst brings back a page that was freed, which nothing names.
    pub async fn write_page(
        &self,
        key: &Key,
        record: Record,
        deadline: Deadline,
    ) -> Result<(), HoldError> {
        self.repair(key.clone(), record, deadline).await
    }

    /// Succeeds only if no other hold on `key` was complete when this began.
    pub async fn confirm(
        &self,
        key: &Key,
        hold: Hold,
        deadline: Deadline,
    ) -> Result<(), HoldError> {
        let hear = |_, reply| match reply {
            Reply::Head(head) if head.version > hold.ballot => Break(head.version),
            reply => Continue(matches!(reply, Reply::Head(_))),
        };
        gather(&mut self.begin(key, deadline).await?, Op::ReadTs(key.hold()), hear).await
    }

    /// The latest hold on `key` that a quorum knows of.
    pub async fn look(&self, key: &Key, deadline: Deadline) -> Result<Option<Hold>, Error> {
        newest_of(&mut self.begin(key, deadline).await?, key.hold())
            .await
            .map(|hold| Hold::of(&hold))
    }

    /// Lets each slot vote again once it has the version `needed`.
    pub async fn release(
        &self,
        key: &Key,
        hold: Hold,
        needed: Version,
        deadline: Deadline,
    ) -> Result<(), HoldError> {
        self.repair(key.hold(), hold.release(needed), deadline).await
    }

    async fn repair(&self, key: Key, record: Record, deadline: Deadline) -> Result<(), HoldError> {
        let mut round = self.begin(&key, deadline).await?;
        let hear = |_, reply| Continue(matches!(reply, Reply::Done | Reply::Newer(_)));
        gather(&mut round, Op::Write { key, record, call: None }, hear).await
    }
}

/// The newest record of `part` on a write quorum. It is not repaired.
pub async fn newest_of(round: &mut Round<'_>, part: Key) -> Result<Record, Error> {
    let read = async |round: &mut Round<'_>| {
        let (mut newest, needed) = (Record::ABSENT, round.quorum.write());
        let hear = |_, reply| {
            let Reply::Record(record) = reply else { return false };
            if record.version > newest.version {
                newest = record;
            }
            true
        };
        round.broadcast(Op::ReadVal(part.clone()), SlotSet::default(), needed, hear).await?;
        Ok(newest)
    };
    round.until_current(read).await
}

/// Gathers a write quorum of votes for `op`, unless `hear` finds a higher ballot.
async fn gather(
    round: &mut Round<'_>,
    op: Op,
    mut hear: impl FnMut(Slot, Reply) -> std::ops::ControlFlow<Version, bool>,
) -> Result<(), HoldError> {
    loop {
        let needed = round.quorum.write();
        match round.broadcast_until(op.clone(), SlotSet::default(), needed, &mut hear).await {
            Ok(higher) => return higher.map_or(Ok(()), |higher| Err(HoldError::Lost(higher))),
            Err(Halt::Failed(error)) => return Err(error.into()),
            Err(Halt::Outdated | Halt::Barred | Halt::Held) => {}
        }
    }
}

async fn write_back(
    round: &mut Round<'_>,
    key: &Key,
    record: Record,
    hold: Hold,
) -> Result<(), HoldError> {
    let hear = |_, reply| match reply {
        Reply::Newer(higher) => Break(higher),
        reply => Continue(reply == Reply::Done),
    };
    gather(round, Op::WriteBack { key: key.clone(), record, hold }, hear).await
}

async fn ask_for(
    round: &mut Round<'_>,
    key: &Key,
    hold: Hold,
    wants_value: bool,
) -> Result<Grants, HoldError> {
    loop {
        let (mut grants, op) = (Vec::new(), Op::Hold { key: key.clone(), hold, wants_value });
        let hear = |slot, reply| match reply {
            Reply::Newer(higher) => Break(higher),
            Reply::Granted(granted) => {
                grants.push((slot, *granted));
                Continue(true)
            }
            _ => Continue(false),
        };
        let needed = Bug::SmallHoldQuorum.one_short(round.quorum.write());
        match round.broadcast_until(op, SlotSet::default(), needed, hear).await {
            Ok(Some(higher)) => return Err(HoldError::Lost(higher)),
            Ok(None) => return Ok(Grants(grants)),
            Err(Halt::Failed(error)) => return Err(error.into()),
            // The ballot may now be below a floor.
            Err(_) if !key.is_internal() => return Err(HoldError::Lost(hold.ballot)),
            Err(_) => {}
        }
    }
}

impl Grants {
    fn all(&self) -> impl Iterator<Item = &Granted> {
        self.0.iter().map(|(_, granted)| granted)
    }

    fn newest(&self) -> (&Granted, SlotSet) {
        let newest = self.all().max_by_key(|granted| granted.head.version);
        let newest = newest.expect("a quorum is not empty");
        let holders = self.0.iter().filter(|(_, other)| other.head.version == newest.head.version);
        (newest, holders.map(|&(slot, _)| slot).collect())
    }

    /// Whether no proposal can be half done. Any that a slot has accepted has left its promise on this
    /// quorum; but an accepted value above all promises is a steward's, which has ended those.
    fn is_quiet(&self, accepted: Version) -> bool {
        let is_ended = |promise: Version| promise < accepted && !accepted.descends_from(promise);
        self.all().all(|granted| {
            granted.accepted.version == accepted
                && (granted.promise == Version::ZERO || is_ended(granted.promise))
        })
    }

    /// Puts the key's state on a quorum, so that any later hold finds it. `None` if that needs the value.
    async fn decide(
        &self,
        round: &mut Round<'_>,
        key: &Key,
        hold: Hold,
        wants_value: bool,
    ) -> Result<Option<Taken>, HoldError> {
        let (newest, holders) = self.newest();
        let stored =
            self.all().map(|granted| &granted.accepted).max_by_key(|stored| stored.version);
        let stored = stored.filter(|_| !Bug::HoldSkipsAcceptedValue.is_planted());
        let mut accepted = AcceptedValue::decode(stored.unwrap_or(&Record::ABSENT))
            .map_err(|why| Error::Unavailable(why.to_string()))?;
        let (floor_us, mut head) = (round.floor_us(), newest.head);
        let mut value = (wants_value || head.value_bytes == 0).then(|| newest.value.clone());
        let pending = Some(accepted.result.clone()).filter(|result| result.version > head.version);
        if pending.is_none() {
            accepted.result = Record::ABSENT;
            if holders.len() < round.quorum.write() && head.version != Version::ZERO {
                let Some(value) = value.clone() else { return Ok(None) };
                write_back(round, key, head.with_value(value), hold).await?;
            }
        }
        if pending.is_some() || stored.is_some_and(|stored| !self.is_quiet(stored.version)) {
            let record = accepted.propose(hold.ballot, hold.ballot);
            write_back(round, &key.with(KeyPart::Accepted), record, hold).await?;
        }
        if let Some(result) = pending {
            (head, value) = (result.head(), Some(result.value.clone()));
            write_back(round, key, result, hold).await?;
        }
        Ok(Some(Taken { hold: Some(hold), head, value, floor_us }))
    }
}
