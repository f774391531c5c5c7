//! A node's own brick, and how an edit of the ledger gets onto it and onto others.

use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;

use super::{Replica, UpkeepError};
use crate::actors::beacon::{ClusterView, Peer};
use crate::protocol::upkeep::Upkeep;
use crate::protocol::{Address, Beacon, Ledger};

/// So many other bricks are told of an edit at once; their nodes then fetch it for the rest.
const TOLD_AT_ONCE: usize = 4;

/// Says which peer of the view is the node's own. It has no state.
#[derive(Clone)]
pub struct OwnBrick {
    pub view: ClusterView,
    pub name: String,
    pub address: Address,
    /// As the node's own settings have it.
    pub beacon_period: Duration,
}

impl OwnBrick {
    pub fn peer(&self) -> Result<Rc<Peer>, UpkeepError> {
        self.view.peer(&self.address).ok_or(UpkeepError::TooManyPeers)
    }

    /// The brick and its last beacon, if it answers.
    pub fn replica(&self) -> Result<(Replica, Rc<Beacon>), UpkeepError> {
        let peer = self.peer()?;
        let beacon = peer.live_beacon()?;
        Ok((Replica::of(peer, beacon.brick), beacon))
    }

    pub fn ledger(&self) -> Result<Rc<Ledger>, UpkeepError> {
        self.view.ledger().ok_or(UpkeepError::NoLedger)
    }

    /// Whether every key keeps its quorum without it.
    pub fn can_be_spared(&self) -> bool {
        self.view.can_spare(&self.name)
    }

    /// Makes sure that it has stored all that the view's ledger has.
    pub async fn save_ledger(&self) -> Result<(), UpkeepError> {
        let ((own, beacon), ledger) = (self.replica()?, self.ledger()?);
        if beacon.cluster.map(|(_, digest)| digest) != self.view.ledger_digest() {
            own.ask(Upkeep::Merge(ledger.as_ref().clone())).await?;
            own.peer.refresh().await;
        }
        Ok(())
    }

    /// Adopts an edited ledger, stores it on this brick, and tells a few others.
    pub async fn publish(&self, ledger: &Ledger) -> Result<(), UpkeepError> {
        self.view.learn(ledger).await?;
        let saved = self.save_ledger().await;
        for other in self.view.bricks_with_another_ledger().iter().take(TOLD_AT_ONCE) {
            other.tell(Upkeep::Merge(ledger.clone()));
        }
        saved
    }
}

impl ClusterView {
    /// Has `bricks` store the view's ledger, and counts those that did.
    pub async fn spread_ledger(&self, bricks: &[Replica]) -> usize {
        let Some(ledger) = self.ledger() else { return 0 };
        let merges = bricks.iter().map(|brick| brick.ask(Upkeep::Merge(ledger.as_ref().clone())));
        join_all(merges).await.iter().flatten().count()
    }

    pub fn bricks_with_another_ledger(&self) -> Vec<Replica> {
        let differs = |peer: Rc<Peer>| {
            let beacon = peer.brick()?.beacon;
            (peer.usable().is_ok() && Some(beacon.cluster?.1) != self.ledger_digest())
                .then(|| Replica::of(peer, beacon.brick))
        };
        self.peers().into_iter().filter_map(differs).collect()
    }
}
