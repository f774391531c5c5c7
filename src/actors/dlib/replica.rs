//! Reading one brick's copy of a range, for moves, repair and `verify`.

use std::rc::Rc;

use futures_util::future::try_join_all;

use super::peer::UPKEEP_TIMEOUT;
use super::{Core, Peer};
use crate::protocol::upkeep::{Detail, Outcome, Pass, Survey, Upkeep};
use crate::protocol::{BrickId, Key, Op, Position, Record, Reply, Rgid, Stamp};

/// One brick's copy, and the right to read it.
#[derive(Clone)]
pub struct Replica {
    pub peer: Rc<Peer>,
    pub brick: BrickId,
    pub pass: Pass,
}

impl Core {
    /// The group of `position`, and those of its slots that serve. Their passes lapse with the next
    /// purge or change of holder, so what is read with them is never stale when it is written.
    pub fn replicas(&self, position: Position) -> (Rgid, Vec<Replica>) {
        let Some(ledger) = self.ledger() else { return (Rgid::ALL, Vec::new()) };
        let group = ledger.group_at(position);
        let serving = group.slots().filter_map(|(slot, seat)| {
            let peer = self.holder(position, slot).filter(|peer| peer.usable().is_ok())?;
            let pass = Pass::Voter(Stamp::new(group, slot, peer.floor_us.get()));
            Some(Replica { peer, brick: seat.brick, pass })
        });
        (group.rgid, serving.collect())
    }
}

impl Replica {
    pub async fn ask(&self, upkeep: Upkeep) -> Result<Reply, String> {
        self.peer.upkeep(self.brick, upkeep).await
    }

    pub async fn outcome(&self, upkeep: Upkeep) -> Result<Outcome, String> {
        match self.ask(upkeep).await? {
            Reply::Upkeep(outcome) => Ok(*outcome),
            _ => Err(self.nonsense()),
        }
    }

    pub async fn number(&self, upkeep: Upkeep) -> Result<u64, String> {
        match self.outcome(upkeep).await? {
            Outcome::Number(number) => Ok(number),
            _ => Err(self.nonsense()),
        }
    }

    pub fn nonsense(&self) -> String {
        format!("{}: its reply does not fit the request", self.peer.name())
    }

    pub async fn survey(
        &self,
        from: Position,
        through: Position,
        detail: Detail,
    ) -> Result<Survey, String> {
        match self
            .outcome(Upkeep::Survey { pass: self.pass.clone(), from, through, detail })
            .await?
        {
            Outcome::Survey(survey) if (from..=through).contains(&survey.through) => Ok(survey),
            _ => Err(self.nonsense()),
        }
    }

    /// The records of at least the first of `keys`, `None` for a damaged one; and the brick's floor.
    pub async fn fetch(&self, keys: Vec<Key>) -> Result<(Vec<Option<Record>>, u64), String> {
        let most = keys.len();
        match self.outcome(Upkeep::Fetch { pass: self.pass.clone(), keys }).await? {
            Outcome::Records { records, floor_us } if (1..=most).contains(&records.len()) => {
                Ok((records, floor_us))
            }
            _ => Err(self.nonsense()),
        }
    }

    /// Sends `op` through the brick's queues, as a call would.
    pub async fn call(&self, op: Op) -> Result<Reply, String> {
        let Pass::Voter(stamp) = &self.pass else { return Err(self.nonsense()) };
        self.peer.outcome(self.peer.call(stamp.clone(), op), UPKEEP_TIMEOUT).await
    }

    /// Whether all `others` have just what this one's `page`, which begins at `from`, has.
    pub async fn agree(others: &[Replica], from: Position, page: &Survey) -> Result<bool, String> {
        let digests = others.iter().map(|other| other.survey(from, page.through, Detail::Digest));
        let is_same =
            |theirs: &Survey| (theirs.through, theirs.digest) == (page.through, page.digest);
        Ok(try_join_all(digests).await?.iter().all(is_same))
    }

    /// The heads of each of `replicas`.
    pub async fn list(
        replicas: &[Replica],
        from: Position,
        through: Position,
    ) -> Result<Vec<Survey>, String> {
        try_join_all(replicas.iter().map(|replica| replica.survey(from, through, Detail::Heads)))
            .await
    }
}
