//! Evening the shares out, and relieving a disk that fills.
//!
//! A plan comes within about a tenth of each target, and the next takes a greater distance than
//! that. Targets follow only weights and disks, never load, so keys do not go back and forth.

use tokio::time::Instant;

use super::{Plan, answers};
use crate::actors::beacon::ClusterView;
use crate::config::RepairConfig;
use crate::protocol::Ledger;
use crate::protocol::capacity::Capacities;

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
            && ledger.active().all(|brick| answers(view, brick));
        let digest = view.ledger_digest().filter(|_| is_calm);
        let earlier = self.0.filter(|&(earlier, _)| Some(earlier) == digest);
        self.0 = earlier.or(digest.map(|digest| (digest, Instant::now())));
    }

    pub fn plan(
        &self,
        view: &ClusterView,
        ledger: &Ledger,
        settings: &RepairConfig,
    ) -> Option<Plan> {
        let calm_for = self.0?.1.elapsed();
        let capacities =
            if settings.relieve_disks { view.capacities() } else { Capacities::default() };
        let (shares, copies) = (ledger.shares(), ledger.quorum.replicas());
        let is_due = settings.rebalance_after.is_some_and(|after| calm_for >= after);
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
        if !shares.iter().any(is_off) && !(is_due && ledger.crowded_share() > 0.0) {
            return None;
        }
        let planned = ledger.rebalanced_to(targets);
        let brick = filling.map_or("*", |brick| ledger.name(brick)).into();
        let has_moves = planned.moves().next().is_some();
        has_moves.then(|| Plan { ledger: planned, brick, kind: "planned", why: why.into() })
    }
}
