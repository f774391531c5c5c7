//! What moves, repair and reboots share: reading and changing one brick's copy of a range, outside
//! of any quorum call.

mod own;
mod pace;
mod permit;
pub mod verify;

use std::rc::Rc;
use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::time::{Instant, sleep};

pub use self::own::OwnBrick;
pub use self::pace::{
    FIRST_COPY_RATE, Gauges, HEAD_BYTES, Pace, RECORD_BYTES, busiest, gentle_rate,
};
pub use self::permit::Permit;
use super::beacon::{ClusterView, Peer, RequestError, Unreachable};
use super::supervision::{NoAnswer, Responder};
use crate::bridge::{LinkError, Pending};
use crate::protocol::moment::Pinning;
use crate::protocol::upkeep::{Detail, Outcome, Pass, Survey, Upkeep};
use crate::protocol::{BrickId, Key, Op, Position, Record, Refusal, Reply, Request, Rgid, Stamp};

const UPKEEP_TIMEOUT: Duration = Duration::from_secs(10);
const FIRST_RETRY: Duration = Duration::from_millis(2);
const LAST_RETRY: Duration = Duration::from_millis(32);
/// A request that is waited for is given up this soon after its brick has fallen silent.
const SILENCE_POLL: Duration = Duration::from_millis(250);

/// A request that came to nothing, and the name of the brick.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{brick}: {cause}")]
pub struct BrickError {
    pub brick: String,
    pub cause: RequestError,
}

/// Why a node cannot do some work on bricks just now.
#[derive(Clone, Debug, thiserror::Error)]
pub enum UpkeepError {
    #[error("its node has too many peers")]
    TooManyPeers,
    #[error("it has no ledger yet")]
    NoLedger,
    #[error("another brick of its keys has the permit, or does not answer")]
    NoPermit,
    #[error(transparent)]
    Unreachable(#[from] Unreachable),
    #[error(transparent)]
    Brick(#[from] BrickError),
    #[error(transparent)]
    Actor(#[from] NoAnswer),
}

/// One brick's copy, and the right to read it.
#[derive(Clone)]
pub struct Replica {
    pub peer: Rc<Peer>,
    pub brick: BrickId,
    pub pass: Pass,
}

impl ClusterView {
    /// The group of `position`, and those of its slots that serve. Their passes lapse with the next
    /// purge or change of holder, so what is read with them is never stale when it is written.
    pub fn replicas(&self, position: Position) -> (Rgid, Vec<Replica>) {
        let Some(ledger) = self.ledger() else { return (Rgid::ALL, Vec::new()) };
        let group = ledger.group_at(position);
        let serving = group.slots().filter_map(|(slot, seat)| {
            let peer = self.holder(position, slot).filter(|peer| peer.usable().is_ok())?;
            let pass = Pass::Voter(Stamp::new(&ledger, position, slot, peer.floor_us()));
            Some(Replica { peer, brick: seat.brick, pass })
        });
        (group.rgid, serving.collect())
    }
}

impl Replica {
    /// For requests that read no range.
    pub fn of(peer: Rc<Peer>, brick: BrickId) -> Replica {
        Replica { peer, brick, pass: Pass::None }
    }

    pub async fn ask(&self, upkeep: Upkeep) -> Result<Reply, BrickError> {
        let is_join = matches!(upkeep, Upkeep::Join(_));
        let time_limit = UPKEEP_TIMEOUT + Duration::from_micros(upkeep.payload_bytes() as u64 / 4);
        let request = Request::Upkeep(self.brick, Box::new(upkeep));
        // An empty brick has no data link yet.
        let pending =
            if is_join { self.peer.call_brick(request) } else { self.peer.call_for_data(request) };
        self.reply(pending, time_limit).await
    }

    /// The same, for when the answer does not matter.
    pub fn tell(&self, upkeep: Upkeep) {
        drop(self.peer.call_for_data(Request::Upkeep(self.brick, Box::new(upkeep))));
    }

    /// Goes by the control link, where it waits behind no value.
    pub async fn pinning(&self, request: Pinning) -> Result<Reply, BrickError> {
        let pending = self.peer.call_brick(Request::Pinning(self.brick, request));
        self.reply(pending, UPKEEP_TIMEOUT).await
    }

    /// The reply, unless it is a refusal or a failure, or the brick falls silent first. The time
    /// limit does not run while a large reply is arriving, so a slow link only slows things down.
    async fn reply(
        &self,
        pending: Result<Pending, Unreachable>,
        time_limit: Duration,
    ) -> Result<Reply, BrickError> {
        let sent = Instant::now();
        let gives_up = async {
            loop {
                sleep(SILENCE_POLL).await;
                self.peer.brick_health()?;
                if self.peer.last_transfer().map_or(sent, |at| at.max(sent)).elapsed() >= time_limit
                {
                    return Err(Unreachable::TimedOut);
                }
            }
        };
        let reply = tokio::select! {
            biased;
            reply = async { pending?.await.map_err(|_| LinkError::Closed.into()) } => reply,
            why = gives_up => why,
        };
        Err(self.error(match reply {
            Ok(Reply::Refused(refusal)) => {
                // Waited for, so that the caller's next attempt goes by what the refusal has revealed.
                let (done, noted) = Responder::new();
                self.peer.report_refusal(&refusal, done);
                let _ = noted.await;
                RequestError::Refused(refusal)
            }
            Ok(Reply::Failed(why)) => RequestError::Failed(why),
            Ok(reply) => return Ok(reply),
            Err(why) => why.into(),
        }))
    }

    pub fn error(&self, cause: RequestError) -> BrickError {
        BrickError { brick: self.peer.name(), cause }
    }

    pub async fn outcome(&self, upkeep: Upkeep) -> Result<Outcome, BrickError> {
        match self.ask(upkeep).await? {
            Reply::Upkeep(outcome) => Ok(*outcome),
            _ => Err(self.unfit()),
        }
    }

    pub async fn number(&self, upkeep: Upkeep) -> Result<u64, BrickError> {
        match self.outcome(upkeep).await? {
            Outcome::Number(number) => Ok(number),
            _ => Err(self.unfit()),
        }
    }

    pub fn unfit(&self) -> BrickError {
        self.error(RequestError::Unfit)
    }

    pub async fn survey(
        &self,
        from: Position,
        through: Position,
        detail: Detail,
    ) -> Result<Survey, BrickError> {
        match self
            .outcome(Upkeep::Survey { pass: self.pass.clone(), from, through, detail })
            .await?
        {
            Outcome::Survey(survey) if (from..=through).contains(&survey.through) => Ok(survey),
            _ => Err(self.unfit()),
        }
    }

    /// The records of at least the first of `keys`, `None` for a damaged one; and the brick's floor.
    pub async fn fetch(&self, keys: Vec<Key>) -> Result<(Vec<Option<Record>>, u64), BrickError> {
        let most = keys.len();
        match self.outcome(Upkeep::Fetch { pass: self.pass.clone(), keys }).await? {
            Outcome::Records { records, floor_us } if (1..=most).contains(&records.len()) => {
                Ok((records, floor_us))
            }
            _ => Err(self.unfit()),
        }
    }

    /// Sends `op` through the brick's queues, as a call would. It waits for room in a full queue:
    /// a purge that broke off for that would be undone by repair, again and again.
    pub async fn call(&self, op: Op) -> Result<Reply, BrickError> {
        let Pass::Voter(stamp) = &self.pass else { return Err(self.unfit()) };
        let (began, mut pause) = (Instant::now(), FIRST_RETRY);
        loop {
            let pending = self.peer.call_for_data(Request::Data(stamp.clone(), op.clone()));
            match self.reply(pending, UPKEEP_TIMEOUT).await {
                Err(BrickError {
                    cause: RequestError::Refused(Refusal::Overloaded(_)), ..
                }) if began.elapsed() < UPKEEP_TIMEOUT => sleep(pause).await,
                outcome => return outcome,
            }
            pause = LAST_RETRY.min(pause * 2);
        }
    }

    /// Whether all `others` have just what this one's `page`, which begins at `from`, has.
    pub async fn agree(
        others: &[Replica],
        from: Position,
        page: &Survey,
    ) -> Result<bool, BrickError> {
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
    ) -> Result<Vec<Survey>, BrickError> {
        try_join_all(replicas.iter().map(|replica| replica.survey(from, through, Detail::Heads)))
            .await
    }
}
