//! Evening the shares out, and relieving a disk that fills.
//!
//! A plan comes within about a tenth of each target, and the next takes a greater distance than
//! that. Targets follow only weights and disks, never load, so keys do not go back and forth.

use tokio::time::Instant;

use super::Plan;
use crate::actors::beacon::ClusterView;
use crate::config::RepairConfig;
use crate::protocol::capacity::Capacities;
use crate::protocol::{Ledger, Seat};

/// A share is uneven if it is off its target by this part of that.
const TOLERANCE: f64 = 0.15;
/// A disk that fills waits only so many beacon periods, in which the last move's leftovers go.
const RELIEF_PERIODS: u32 = 20;

/// The ledger's digest, and since when that has stood with all bricks serving and nothing moving.
#[derive(Default)]
pub struct Balance(Option<(u64, Instant)>);

impl Balance {
    pub fn observe(&mut self, view: &ClusterView, ledger: &Ledger) {
        let is_calm = ledger.moves().next().is_none()
            && ledger.orphans().next().is_none()
            && view.is_healthy()
            && ledger.active().all(|brick| view.answers(brick));
        let digest = view.ledger_digest().filter(|_| is_calm);
        let earlier = self.0.filter(|&(earlier, _)| Some(earlier) == digest);
        self.0 = earlier.or(digest.map(|digest| (digest, Instant::now())));
    }

    pub fn plan(
        &mut self,
        view: &ClusterView,
        ledger: &Ledger,
        settings: &RepairConfig,
    ) -> Option<Plan> {
        if let Some(plan) = call_off(view, ledger).filter(|_| settings.relieve_disks) {
            return Some(plan);
        }
        let calm_for = self.0?.1.elapsed();
        let capacities =
            if settings.relieve_disks { view.capacities() } else { Capacities::default() };
        let (shares, copies) = (ledger.shares(), ledger.quorum.replicas());
        let is_due =
            ledger.is_settled() && settings.rebalance_after.is_some_and(|after| calm_for >= after);
        let (filling, why) =
            match shares.iter().find(|&(&id, &share)| !capacities.has_room(id, share)) {
                Some((&brick, _)) if calm_for >= view.beacon_period() * RELIEF_PERIODS => {
                    (Some(brick), "its disk is filling, so it gives keys away")
                }
                _ if is_due => (None, "the shares or the zones are uneven"),
                _ => return None,
            };
        // Where shares are not to be evened out, they stand in for the weights.
        let weights = match settings.rebalance_after {
            Some(_) => ledger.weights(),
            None => shares.iter().map(|(&brick, share)| (brick, share.max(1e-3))).collect(),
        };
        let targets = capacities.targets(&weights, copies);
        let is_off = |(brick, share): (_, &f64)| {
            (share - targets[brick]).abs() > TOLERANCE * targets[brick]
                || (!capacities.has_room(*brick, *share)
                    && *share > (1.0 + TOLERANCE / 2.0) * targets[brick])
        };
        let is_crowded = is_due && ledger.crowded_share() > 0.0;
        if !is_crowded && !shares.iter().any(is_off) {
            return None;
        }
        // Planning is dear, so one that finds no move is not tried again at once.
        self.0 = None;
        let planned = ledger.rebalanced_to(&weights, &capacities);
        let brick = filling.map_or("*", |brick| ledger.name(brick)).into();
        let has_moves = planned.moves().next().is_some();
        has_moves.then(|| Plan { ledger: planned, brick, kind: "planned", why: why.into() })
    }
}

/// Calls off the handoffs to a brick that has become full. They would hold up every other plan.
fn call_off(view: &ClusterView, ledger: &Ledger) -> Option<Plan> {
    let is_stuck = |&(_, seat, taker): &(_, &Seat, _)| {
        view.peer_of(taker).is_some_and(|peer| peer.is_full())
            && ledger.is_active(seat.brick)
            && ledger.holdings_of(taker).next().is_some()
    };
    let (mut planned, mut brick) = (None, "");
    for (holding, _, taker) in ledger.moves().filter(is_stuck) {
        planned
            .get_or_insert_with(|| ledger.clone())
            .edit(holding, |seat| seat.successor.set(None));
        brick = ledger.name(taker);
    }
    let why = "its disk is full, so it takes no more keys".into();
    Some(Plan { ledger: planned?, brick: brick.into(), kind: "planned", why })
}
