//! What a brick may serve: its seats, the range that it is handing over, and its floor.

use tokio::time::Instant;

use crate::protocol::planted::Bug;
use crate::protocol::upkeep::Pass;
use crate::protocol::{
    BrickId, Format, Holding, Ledger, Membership, Position, Refusal, Rgid, Sealed, Stamp,
};

/// A range that is offline until its taker has it. This lives in memory, so a crash undoes it.
pub struct Withdrawal {
    pub holding: Holding,
    pub taker: BrickId,
    pub token: u64,
    pub last_used: Instant,
}

/// A range that is being filled.
pub struct Intake {
    pub rgid: Rgid,
    pub token: u64,
}

/// A membership that is on disk, and what follows from it.
pub struct Place {
    pub membership: Membership,
    pub holdings: Vec<Holding>,
    /// Of the ledger as a caller of each format gets it, the oldest first.
    digests: Vec<u64>,
    pub withdrawal: Option<Withdrawal>,
    pub intake: Option<Intake>,
}

impl Place {
    /// The place after `earlier`, whose withdrawal and intake go on.
    pub fn new(membership: Membership, earlier: Option<Place>) -> Place {
        let (withdrawal, intake) = earlier.map_or((None, None), |old| (old.withdrawal, old.intake));
        let digest = |format| membership.ledger.for_format(Format(format)).digest();
        let digests = (Format::OLDEST.0..=membership.ledger.format.0).map(digest).collect();
        let holdings = membership.holdings();
        Place { membership, holdings, digests, withdrawal, intake }
    }

    pub fn digest(&self, format: Format) -> u64 {
        self.digests[(format.min(self.ledger().format).0 - Format::OLDEST.0) as usize]
    }

    pub fn ledger(&self) -> &Ledger {
        &self.membership.ledger
    }

    /// The RGID in which the brick votes on `position` for a caller with `stamp`.
    pub fn admit(&self, stamp: &Stamp, position: Position) -> Result<Rgid, Refusal> {
        let index = self.holdings.partition_point(|holding| holding.rgid.last() < position);
        if Bug::GiverStillServes.is_planted()
            && !self.holdings.iter().any(|h| h.rgid.contains(position))
        {
            return Ok(Rgid::ALL);
        }
        let holding = (self.holdings.get(index))
            .filter(|holding| holding.slot == stamp.slot && holding.rgid.contains(position))
            .ok_or(Refusal::WrongReplicaGroup)?;
        stamp.check(self.ledger(), position)?;
        let withdrawn = self.withdrawal.as_ref().map(|withdrawal| withdrawal.holding.rgid);
        match withdrawn.filter(|withdrawn| {
            withdrawn.overlaps(holding.rgid) && !Bug::WithdrawnRangeServes.is_planted()
        }) {
            None => Ok(holding.rgid),
            Some(withdrawn) => {
                let mut rest = holding.rgid.without(&[withdrawn]).into_iter();
                rest.find(|rgid| rgid.contains(position)).ok_or(Refusal::Offline)
            }
        }
    }

    /// Refuses what was read, or written, before the last purge: whatever has a `time_us` below the floor.
    pub fn check_floor(&self, time_us: u64) -> Result<(), Refusal> {
        let floor_us = self.membership.floor_us;
        if time_us < floor_us { Err(Refusal::Purged(floor_us)) } else { Ok(()) }
    }

    pub fn begin_intake(&mut self, rgid: Rgid, token: u64) -> Result<(), Refusal> {
        if self.membership.sealed.is_some() || self.holdings.iter().any(|h| h.rgid.overlaps(rgid)) {
            return Err(not_now("it holds some of those keys, or may"));
        }
        self.intake = Some(Intake { rgid, token });
        Ok(())
    }

    /// Ends the intake, and returns the membership that records its range as complete.
    pub fn seal(&mut self, sealed: Sealed, floor_us: u64) -> Result<Membership, Refusal> {
        let wanted = (sealed.token, sealed.assignment.holding.rgid);
        self.intake.take_if(|intake| (intake.token, intake.rgid) == wanted).ok_or_else(lapsed)?;
        let mut next = self.membership.clone();
        (next.sealed, next.floor_us) = (Some(sealed), next.floor_us.max(floor_us));
        Ok(next)
    }

    /// The range around `position` that the brick does not need. An intake there ends.
    pub fn begin_sweep(&mut self, me: BrickId, position: Position) -> Result<Rgid, Refusal> {
        let rgid = (self.membership.unneeded(me).into_iter())
            .find(|rgid| rgid.contains(position))
            .ok_or_else(|| not_now("it needs those keys"))?;
        self.intake.take_if(|intake| intake.rgid.overlaps(rgid));
        Ok(rgid)
    }

    /// The range around `position` that `pass` opens for upkeep.
    pub fn open(&mut self, pass: &Pass, position: Position) -> Result<Rgid, Refusal> {
        if let (&Pass::Token(token), Some(withdrawal)) = (pass, &mut self.withdrawal)
            && withdrawal.token == token
        {
            withdrawal.last_used = Instant::now();
        }
        let rgid = match (pass, &self.withdrawal, &self.intake) {
            (&Pass::Token(token), Some(withdrawal), _) if withdrawal.token == token => {
                withdrawal.holding.rgid
            }
            (&Pass::Token(token), _, Some(intake)) if intake.token == token => intake.rgid,
            (Pass::Token(_) | Pass::Pinned(_) | Pass::None, ..) => return Err(lapsed()),
            (Pass::Voter(stamp), ..) if !stamp.is_known_to(self.ledger(), position) => {
                return Err(not_now("its ledger is behind"));
            }
            (Pass::Voter(stamp), ..) => {
                self.check_floor(stamp.floor_us)?;
                self.admit(stamp, position)?
            }
        };
        if rgid.contains(position) { Ok(rgid) } else { Err(Refusal::WrongReplicaGroup) }
    }
}

pub fn not_now(why: &str) -> Refusal {
    Refusal::NotNow(why.into())
}

pub fn lapsed() -> Refusal {
    not_now("it has restarted, or given up waiting")
}
