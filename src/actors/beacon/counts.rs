//! How many keys a table has, by the bricks' own counts.

use tokio::time::Instant;

use super::view::{ClusterView, TRUSTED_SKEW_US};
use crate::protocol::{LiveKeys, Table};

impl ClusterView {
    /// The live keys, by fresh beacons. `None` if only a scan can tell, or if all bricks store fewer than
    /// `least` records, for which a scan is as quick.
    pub async fn count_keys(&self, table: Table, least: u64) -> Option<u64> {
        let mut counts = self.fresh_counts(least).await?;
        let copies = self.ledger()?.quorum.replicas() as u64;
        let sum = |counts: &[LiveKeys], of: &dyn Fn(&LiveKeys) -> u64| {
            counts.iter().map(of).fold(0, u64::saturating_add)
        };
        let in_table = |live: &LiveKeys| live.tables[usize::from(table.number())];
        let agree = sum(&counts, &in_table).is_multiple_of(copies)
            && (0..16).all(|bits| {
                sum(&counts, &|live| live.by_position[bits].into()).is_multiple_of(copies)
            });
        // Copies differ while keys come and go. If they differ and stand still, one has missed writes.
        if !agree && std::mem::replace(&mut counts, self.fresh_counts(least).await?) == counts {
            return None;
        }
        Some(sum(&counts, &in_table).saturating_add(copies / 2) / copies)
    }

    /// Those of each brick with a seat, if all serve, and have no keys but their own.
    async fn fresh_counts(&self, least: u64) -> Option<Vec<LiveKeys>> {
        let began = Instant::now();
        self.refresh().await;
        let ledger = self
            .ledger()
            .filter(|ledger| ledger.is_settled() && ledger.moves().next().is_none())?;
        let clock = self.clock().filter(|_| self.is_healthy())?;
        self.peers()
            .iter()
            .find(|peer| peer.live_beacon().is_ok_and(|beacon| beacon.records >= least))?;
        let count = |brick| {
            let peer = self.peer_of(brick)?;
            let (beacon, node) =
                (peer.brick().filter(|seen| seen.asked >= began)?.beacon, peer.node()?.beacon);
            let has_all_keys =
                beacon.holdings.iter().map(|holding| holding.rgid.share()).sum::<f64>() == 1.0;
            let is_exact = node.behind.is_none_or(|keys| keys == 0)
                && (has_all_keys || node.swept_by == self.ledger_digest())
                && clock.skew_us(peer.read(|state| state.clock)?).unsigned_abs() <= TRUSTED_SKEW_US;
            beacon.live_keys.filter(|_| is_exact)
        };
        let members = ledger.members.keys().copied();
        members.filter(|&brick| ledger.holdings_of(brick).next().is_some()).map(count).collect()
    }
}
