//! Taking a lost brick's seat: claim it with a higher epoch, fence the other slots with that, copy
//! from them, and only then vote.

use super::copy::{Intake, Sources};
use super::{State, mover_id};
use crate::protocol::status::RISK_FLAG;
use crate::protocol::{Assignment, BrickId, Holding, Ledger, Position, Seat, Slot};

/// How far a rebuild that was interrupted had got. The brick has all before that on disk.
pub struct Bookmark {
    assignment: Assignment,
    next: Position,
    floor_us: u64,
}

/// The slots that served when an operator accepted a loss. The rebuild still needs all of them.
pub struct Survivors(Vec<(BrickId, Holding)>);

impl Survivors {
    pub fn now(state: &State) -> Survivors {
        let beacons = state
            .dlib
            .peers()
            .into_iter()
            .filter_map(|peer| peer.live_beacon().map(std::rc::Rc::unwrap_or_clone).ok());
        let sound = beacons.filter(|beacon| beacon.ruin.is_none());
        Survivors(
            sound
                .flat_map(|beacon| beacon.holdings.into_iter().map(move |h| (beacon.brick, h)))
                .collect(),
        )
    }
}

/// The way out of a rebuild that cannot be made safely.
fn or_accept_loss(state: &State) -> String {
    format!("or risk acknowledged writes with `dstore rebuild {} {RISK_FLAG}`", state.plan.name)
}

/// The other slots at `position` that serve, and how many of them it takes.
fn sources(
    state: &State,
    ledger: &Ledger,
    slot: Slot,
    position: Position,
) -> Result<Sources, String> {
    let group = ledger.group_at(position);
    let is_other = |brick| group.slot_of(brick).is_some_and(|theirs| theirs != slot);
    let (_, mut replicas) = state.dlib.replicas(position);
    replicas.retain(|replica| is_other(replica.brick));
    let (rate, fencing) = (Some(state.plan.repair.rebuild_rate.0), ledger.quorum.fencing());
    let survivors = state.survivors.borrow().as_ref().map(|Survivors(all)| {
        let here = all
            .iter()
            .filter(|&&(brick, holding)| is_other(brick) && holding.rgid.contains(position));
        here.map(|&(brick, _)| brick).collect::<Vec<_>>()
    });
    let short = survivors
        .as_ref()
        .filter(|survivors| fencing.is_none_or(|needed| survivors.len() < needed));
    if let Some(survivors) = short {
        replicas.retain(|replica| survivors.contains(&replica.brick));
    }
    let why = match short.map(Vec::len).or(fencing) {
        Some(needed) if replicas.len() >= needed => {
            return Ok(Sources { replicas, needed, rate, skips_damage: survivors.is_some(), keeps_own: short.is_some() });
        }
        Some(needed) => {
            let absent = state.dlib.absentees(group.rgid, Some(slot)).unwrap_or_default();
            format!("it needs {needed} other copies to rebuild from, and has {}; {absent}; bring those back", replicas.len())
        }
        None => "with these replicas and thresholds, the other copies cannot stand in for a lost one; bring its old disk back".into(),
    };
    Err(format!("{why}, {}", or_accept_loss(state)))
}

/// Claims a lost brick's seat, if it can be rebuilt. Until then it stays with its holder, who may return.
pub async fn claim(
    state: &State,
    me: BrickId,
    holding: Holding,
    seat: &Seat,
) -> Result<(), String> {
    let check = || {
        let ledger =
            state.dlib.ledger().filter(|ledger| ledger.seats(holding).all(|(_, now)| now == seat));
        let ledger = ledger.ok_or("its seat has changed hands")?;
        let mut groups = ledger.overlapping(holding.rgid).iter();
        let first =
            groups.next().map(|group| group.rgid.narrower(holding.rgid)).unwrap_or(holding.rgid);
        sources(state, &ledger, holding.slot, first.first()).map(|sources| (ledger, first, sources))
    };
    // Two claims at once could each fence a source that the other needs.
    let needed = check()?.2.needed;
    let _permit = state.take_permit(mover_id(me), seat.brick, vec![holding.rgid], needed).await?;
    state.dlib.refresh().await;
    let (ledger, rgid, sources) = check()?;
    let mut claimed = ledger.as_ref().clone();
    claimed
        .edit(Holding { rgid, ..holding }, |seat| *seat = Seat::new(seat.term.claimed_by(me), me));
    state.publish(&claimed).await?;
    state.spread(&sources.replicas).await;
    Ok(())
}

/// Fills a seat that the brick has claimed.
pub async fn fill(
    state: &State,
    me: BrickId,
    assignment: Assignment,
    bookmark: &mut Option<Bookmark>,
) -> Result<(), String> {
    let Assignment { holding, term } = assignment;
    let current_ledger = || {
        let is_ours = |ledger: &Ledger| {
            ledger.seats(holding).all(|(_, seat)| (seat.term, seat.brick) == (term, me))
        };
        state
            .dlib
            .ledger()
            .filter(|ledger| is_ours(ledger))
            .ok_or("another brick has claimed its seat")
    };
    sources(state, &*current_ledger()?, holding.slot, holding.rgid.first())?;
    bookmark.take_if(|bookmark| bookmark.assignment != assignment);
    let bookmark =
        bookmark.get_or_insert(Bookmark { assignment, next: holding.rgid.first(), floor_us: 0 });
    let mut intake = Intake::begin(state, holding.rgid).await?;
    intake.floor_us = bookmark.floor_us;
    let mut fenced = Vec::new();
    loop {
        let ledger = current_ledger()?;
        let sources = sources(state, &ledger, holding.slot, bookmark.next)?;
        let replicas = &sources.replicas;
        let last = ledger.group_at(bookmark.next).rgid.last().min(holding.rgid.last());
        // This only spares a refusal: a source shows no page unless it has the fence.
        if replicas.iter().any(|replica| !fenced.contains(&replica.brick)) {
            state.spread(replicas).await;
            fenced.extend(replicas.iter().map(|replica| replica.brick));
        }

        let name_the_way_out = |why: String| match why.contains("damaged") {
            true => format!("{why}; wait for that to be mended, {}", or_accept_loss(state)),
            false => why,
        };
        let through =
            intake.copy_page(&sources, bookmark.next, last).await.map_err(name_the_way_out)?;
        if through == holding.rgid.last() {
            break;
        }
        (bookmark.next, bookmark.floor_us) = (through + 1, intake.floor_us);
        state
            .progress
            .borrow_mut()
            .advance((through - holding.rgid.first()) as f64 / Position::MAX as f64);
    }
    // It must not vote without the fences that its sources had.
    if state.spread(&[state.own_replica()?.0]).await == 0 {
        return Err("its brick does not answer".into());
    }
    intake.seal(assignment).await
}
