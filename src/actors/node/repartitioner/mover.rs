//! Does, one step at a time, whatever the ledger has in store for the node's own brick.
//!
//! It remembers nothing that matters: after any crash, the ledger and the brick say what is left.

use std::rc::Rc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::rebuild::{self, Bookmark};
use super::{State, handoff, newcomer};
use crate::actors::beacon::unfilled;
use crate::actors::node::pace::{Pace, RECORD_BYTES};
use crate::actors::replica::Replica;
use crate::protocol::upkeep::{Outcome, Upkeep};
use crate::protocol::{Assignment, Beacon, Holding, Ledger, Position, Reply};

/// About the records that one step of a sweep removes.
const SWEEP_RECORDS: u64 = 8192;
/// Looking for leftovers takes at most one part in this many of the time.
const SEARCH_DIVISOR: u32 = 20;

/// Whether a step found anything to do.
type Step = Result<bool, String>;

pub struct Mover {
    state: Rc<State>,
    bookmark: Option<Bookmark>,
    turn_since: Option<Instant>,
    /// The ledger by which the brick was last found to have no leftovers.
    swept: Option<u64>,
    next_sweep: Instant,
}

impl Mover {
    pub async fn run(state: Rc<State>) {
        let mut mover = Mover {
            state: state.clone(),
            bookmark: None,
            turn_since: None,
            swept: None,
            next_sweep: Instant::now(),
        };
        loop {
            let step = mover.step().await;
            let pause = match &step {
                Ok(true) => Duration::from_millis(1),
                Ok(false) => state.plan.beacon_period / 2,
                // Takers that keep each other from a permit must fall out of step.
                Err(_) => state.plan.beacon_period * state.dlib.host.random(5..50) as u32 / 100,
            };
            state.progress.borrow_mut().wait(step.err());
            sleep(pause).await;
        }
    }

    async fn step(&mut self) -> Step {
        let state = self.state.clone();
        let (_, beacon) = state.own_replica()?;
        let Some(ledger) =
            state.dlib.ledger().filter(|ledger| ledger.members.contains_key(&beacon.brick))
        else {
            return Ok(false);
        };
        let me = beacon.brick;
        let is_due = ledger.moves().any(|(.., successor)| successor == me)
            || !unfilled(&ledger, &beacon).is_empty();
        if is_due || beacon.sealed.is_some() {
            let taken = self.take_on().await;
            if taken.is_err() && beacon.full {
                self.sweep(&ledger).await?;
            }
            return taken.map(|()| true);
        } else if ledger.is_newcomer(me) {
            state.progress.borrow_mut().note(0.0, false);
            return newcomer::plan(&state, me, &ledger, &mut self.turn_since).await.map(|()| true);
        }
        state.survivors.take();
        let finished = state.progress.borrow_mut().finish();
        if let Some((activity, took)) = finished {
            let (kind, size) = (
                if activity.rebuilding { "rebuilt" } else { "moved" },
                bytesize::ByteSize(activity.copied_bytes),
            );
            state.record(
                &state.plan.name,
                kind,
                format!("it copied {size} in {:.1} s", took.as_secs_f64()),
            );
        }
        self.sweep(&ledger).await
    }

    /// Takes on one seat or piece: the first that is not held up.
    async fn take_on(&mut self) -> Result<(), String> {
        let state = self.state.clone();
        state.save_ledger().await?;
        state.own_replica()?.0.peer.refresh().await;
        let (own, beacon) = state.own_replica()?;
        let (me, ledger) = (beacon.brick, state.dlib.ledger().ok_or("it has no ledger yet")?);
        if beacon.cluster.map(|(_, digest)| digest) != state.dlib.ledger_digest() {
            return Err("its brick is catching up with the ledger".into());
        }
        let inherited = ledger.moves().filter(|&(.., successor)| successor == me);
        let (lost, offered): (Vec<_>, Vec<_>) =
            inherited.partition(|(_, seat, _)| ledger.is_lost(seat.brick));
        let unfilled = unfilled(&ledger, &beacon);
        let all = lost.iter().chain(&offered).map(|(holding, ..)| holding).chain(&unfilled);
        let left: f64 = all.map(|holding| holding.rgid.share()).sum();
        let rebuilding = !lost.is_empty() || !unfilled.is_empty();
        if left > 0.0 && state.progress.borrow_mut().note(left, rebuilding) && rebuilding {
            state.record(
                &state.plan.name,
                "rebuild",
                format!("it must refill {:.0}% of the keys", 100.0 * left),
            );
        }
        let mut trouble = None;
        let mut succeeded = |outcome: Result<(), String>| match outcome {
            Ok(()) => true,
            Err(why) => {
                trouble.get_or_insert(why);
                false
            }
        };
        // It may turn out to have been given the sealed slot, and must not have two of one key.
        let may_hold_another = |holding: Holding| {
            beacon
                .sealed
                .map(|sealed| sealed.assignment.holding)
                .is_some_and(|h| h.rgid.overlaps(holding.rgid) && h.slot != holding.slot)
        };
        for (holding, seat, _) in lost {
            if !may_hold_another(holding)
                && succeeded(rebuild::claim(&state, me, holding, seat).await)
            {
                return Ok(());
            }
        }
        if let Some(sealed) = beacon.sealed {
            return handoff::settle(&state, &own, sealed).await;
        } else if beacon.full {
            return Err("its disk is full".into());
        }
        for (holding, seat) in unfilled.into_iter().flat_map(|holding| ledger.seats(holding)) {
            let assignment = Assignment { holding, term: seat.term };
            if succeeded(rebuild::fill(&state, me, assignment, &mut self.bookmark).await) {
                self.bookmark = None;
                own.peer.refresh().await;
                return Ok(());
            }
        }
        for (holding, seat, _) in offered {
            if succeeded(handoff::take_piece(&state, holding, seat).await) {
                return Ok(());
            }
        }
        trouble.map_or(Ok(()), Err)
    }

    /// Deletes what the brick has given away, in groups that have all their copies elsewhere.
    async fn sweep(&mut self, ledger: &Ledger) -> Step {
        let state = self.state.clone();
        let (own, Beacon { cluster, full, .. }) = state.own_replica()?;
        let digest = cluster.map(|(_, digest)| digest);
        if self.swept == digest || Instant::now() < self.next_sweep {
            return Ok(false);
        }
        let (mut next, mut all_gone, mut searched) = (Some(0), true, Duration::ZERO);
        let mut pace = Pace::new();
        while let Some(from) = next {
            let (began, found) = (Instant::now(), find_leftover(&own, from).await?);
            searched += began.elapsed();
            let Some(found) = found else { break };
            let rgid = ledger.group_at(found).rgid;
            let through = if state.dlib.is_whole(rgid) {
                let through =
                    own.number(Upkeep::Sweep { from: found, through: rgid.last() }).await?;
                pace.spend(SWEEP_RECORDS * RECORD_BYTES, state.gentle_rate()).await;
                through.max(found)
            } else {
                all_gone = false;
                rgid.last()
            };
            // Work that a new ledger brings comes first.
            if !full
                && state
                    .dlib
                    .ledger()
                    .is_some_and(|now| now.moves().any(|(.., successor)| successor == own.brick))
            {
                return Ok(true);
            }
            next = through.checked_add(1);
        }
        self.swept = digest.filter(|_| all_gone);
        self.next_sweep =
            Instant::now() + (searched * SEARCH_DIVISOR).min(state.plan.repair.interval);
        Ok(false)
    }
}

async fn find_leftover(own: &Replica, from: Position) -> Result<Option<Position>, String> {
    match own.ask(Upkeep::FindLeftover(from)).await? {
        Reply::Upkeep(outcome) => match *outcome {
            Outcome::Number(position) if position >= from => Ok(Some(position)),
            _ => Err(own.unfit().to_string()),
        },
        _ => Ok(None),
    }
}
