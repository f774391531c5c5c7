//! Taking a lost brick's seat: copy from the other slots, claim it with a higher epoch, fence those
//! slots with that, copy what has changed, and only then vote.
//!
//! Only the copy behind the fence counts. The first one keeps the claim, which shuts the old holder
//! out for good, until little is left to do: if that brick comes back sooner, it costs nothing.
//!
//! A [new slot](crate::protocol::copies) is taken in the same way, as if its holder were lost.

use super::blocked::{Blocked, Risk};
use super::copy::{Intake, Sources};
use super::damage::{Span, first_span};
use super::messages::{Bookmark, RebuildAdvanced};
use super::tools::{Survivors, Tools};
use crate::protocol::planted::Bug;
use crate::protocol::{Assignment, BrickId, Holding, Ledger, Position, Seat, Slot};

pub struct Rebuild<'a> {
    pub tools: &'a Tools,
    /// The node's own brick.
    pub me: BrickId,
    pub survivors: Option<&'a Survivors>,
}

impl Rebuild<'_> {
    fn needs_consent(&self, risk: Risk) -> Blocked {
        Blocked::NeedsConsent { risk, node: self.tools.own.name.clone() }
    }

    /// The other slots at `position` that serve, and how many of them it takes.
    fn sources(&self, ledger: &Ledger, slot: Slot, position: Position) -> Result<Sources, Blocked> {
        let (view, group) = (&self.tools.own.view, ledger.group_at(position));
        let is_other = |brick| group.slot_of(brick).is_some_and(|theirs| theirs != slot);
        let (_, mut replicas) = view.replicas(position);
        replicas.retain(|replica| is_other(replica.brick));
        let fencing = ledger.fencing(slot);
        let survivors = self.survivors.map(|Survivors(all)| {
            let here = all
                .iter()
                .filter(|&&(brick, holding)| is_other(brick) && holding.rgid.contains(position));
            here.map(|&(brick, _)| brick).collect::<Vec<_>>()
        });
        let too_few = survivors
            .as_ref()
            .filter(|survivors| fencing.is_none_or(|needed| survivors.len() < needed));
        if let Some(survivors) = too_few {
            replicas.retain(|replica| survivors.contains(&replica.brick));
        }
        match too_few.map(Vec::len).or(fencing) {
            Some(needed) if replicas.len() >= needed => Ok(Sources {
                replicas,
                needed,
                rate: Some(self.tools.settings.rebuild_rate.0),
                skips_damage: survivors.is_some(),
                keeps_own: too_few.is_some(),
            }),
            Some(needed) => {
                let absent = view.absentees(group.rgid, Some(slot)).unwrap_or_default();
                Err(self.needs_consent(Risk::TooFewSources {
                    needed,
                    found: replicas.len(),
                    absent,
                }))
            }
            None => Err(self.needs_consent(Risk::NoStandIn)),
        }
    }

    /// Claims a lost brick's seat, if it can be rebuilt. Until then it stays with its holder, who may return.
    pub async fn claim(&self, holding: Holding, seat: &Seat) -> Result<(), Blocked> {
        let own = &self.tools.own;
        let check = || {
            let ledger = own
                .view
                .ledger()
                .filter(|ledger| ledger.seats(holding).all(|(_, now)| now == seat));
            let ledger = ledger.ok_or(Blocked::SeatChanged)?;
            let first = ledger.group_at(holding.rgid.first()).rgid.narrower(holding.rgid);
            self.sources(&ledger, holding.slot, first.first())
                .map(|sources| (ledger, first, sources))
        };
        // Two claims at once could each fence a source that the other needs.
        let needed = check()?.2.needed;
        let _permit = self.tools.permit(self.me, seat.brick, holding.rgid, needed).await?;
        own.view.refresh_near().await;
        let (ledger, rgid, sources) = check()?;
        let mut claimed = ledger.as_ref().clone();
        claimed.edit(Holding { rgid, ..holding }, |seat| {
            let term = if Bug::ClaimKeepsEpoch.is_planted() {
                seat.term.handed_over()
            } else {
                seat.term.claimed_by(self.me)
            };
            *seat = Seat::new(term, self.me)
        });
        own.publish(&claimed).await?;
        own.view.spread_ledger(&sources.replicas).await;
        Ok(())
    }

    /// Copies what the other slots have for a lost brick's seat, which is not claimed yet.
    pub async fn copy_ahead(
        &self,
        holding: Holding,
        seat: &Seat,
        bookmark: Option<Bookmark>,
    ) -> Result<(), Blocked> {
        let is_still_due = |ledger: &Ledger| ledger.seats(holding).all(|(_, now)| now == seat);
        let assignment = Assignment { holding, term: seat.term };
        if self.tools.own.ledger()?.may_start_empty(holding.slot) {
            return Ok(());
        }
        self.copy(assignment, bookmark, is_still_due, Blocked::SeatChanged).await.map(drop)
    }

    /// Fills a seat that the brick has claimed.
    pub async fn fill(
        &self,
        assignment: Assignment,
        bookmark: Option<Bookmark>,
    ) -> Result<(), Blocked> {
        let (own, Assignment { holding, term }) = (&self.tools.own, assignment);
        let is_ours = |ledger: &Ledger| {
            ledger.seats(holding).all(|(_, seat)| (seat.term, seat.brick) == (term, self.me))
        };
        let intake = match Bug::NoCopyBehindFence.is_planted() {
            true => Intake::begin(self.tools, holding.rgid).await?,
            false => self.copy(assignment, bookmark, is_ours, Blocked::SeatClaimed).await?,
        };
        // The brick must not vote without the fences that its sources had.
        if own.view.spread_ledger(&[own.replica()?.0]).await == 0 {
            return Err(Blocked::OwnBrickSilent);
        }
        intake.seal(assignment).await
    }

    /// Copies the range of `assignment`, from `bookmark` on if that is for the same term. It stops
    /// with `changed` once the ledger no longer `fits`.
    async fn copy(
        &self,
        assignment: Assignment,
        bookmark: Option<Bookmark>,
        fits: impl Fn(&Ledger) -> bool,
        changed: Blocked,
    ) -> Result<Intake<'_>, Blocked> {
        let (view, holding) = (&self.tools.own.view, assignment.holding);
        let current_ledger =
            || view.ledger().filter(|ledger| fits(ledger)).ok_or_else(|| changed.clone());
        self.sources(&*current_ledger()?, holding.slot, holding.rgid.first())?;
        let bookmark = bookmark.filter(|bookmark| bookmark.assignment == assignment);
        let mut next = bookmark.map_or(holding.rgid.first(), |bookmark| bookmark.next);
        let mut intake = Intake::begin(self.tools, holding.rgid).await?;
        intake.floor_us = bookmark.map_or(0, |bookmark| bookmark.floor_us);
        let mut fenced = Vec::new();
        loop {
            let ledger = current_ledger()?;
            let mut sources = self.sources(&ledger, holding.slot, next)?;
            let mut last = ledger.group_at(next).rgid.last().min(holding.rgid.last());
            // This only spares a refusal: a source shows no page unless it has the fence.
            if sources.replicas.iter().any(|replica| !fenced.contains(&replica.brick)) {
                view.spread_ledger(&sources.replicas).await;
                fenced.extend(sources.replicas.iter().map(|replica| replica.brick));
            }
            let is_enough =
                ledger.fencing(holding.slot).is_some_and(|needed| sources.needed >= needed);
            assert!(
                is_enough || self.survivors.is_some(),
                "the sources must meet every old quorum"
            );
            if ledger.may_start_empty(holding.slot) {
                return intake.clear(&sources).await.map(|()| intake);
            }
            if self.survivors.is_some() {
                last = leave_out_damage(&mut sources, next, last).await?;
            }
            let copied = intake.copy_page(&sources, next, last).await;
            let through = copied.map_err(|why| self.name_the_way_out(why, &sources))?;
            if through == holding.rgid.last() {
                return Ok(intake);
            }
            next = through + 1;
            self.tools.actor.tell(RebuildAdvanced(Bookmark {
                assignment,
                next,
                floor_us: intake.floor_us,
            }));
        }
    }

    /// Damage on a source may never pass by itself.
    fn name_the_way_out(&self, why: Blocked, sources: &Sources) -> Blocked {
        let mut beacons = sources.replicas.iter().filter_map(|source| source.peer.brick());
        match matches!(why, Blocked::DamagedEverywhere(_))
            || beacons.any(|seen| seen.beacon.ruin.is_some())
        {
            true => self.needs_consent(Risk::Damaged(Box::new(why))),
            false => why,
        }
    }
}

/// Takes out the sources that cannot list the keys at `from`, which an operator must have allowed.
/// Returns how far, up to `last`, the same sources will do.
async fn leave_out_damage(
    sources: &mut Sources,
    from: Position,
    mut last: Position,
) -> Result<Position, Blocked> {
    for source in sources.replicas.clone() {
        if source.peer.brick().is_some_and(|seen| seen.beacon.ruin.is_some()) {
            last = match first_span(&source, from, last).await? {
                Span::Readable(through) => through,
                Span::Unreadable(through) => {
                    sources.replicas.retain(|other| other.brick != source.brick);
                    sources.keeps_own |= sources.replicas.len() < sources.needed;
                    sources.needed = sources.needed.min(sources.replicas.len());
                    through
                }
            };
        }
    }
    Ok(last)
}
