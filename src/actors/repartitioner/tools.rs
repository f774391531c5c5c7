//! What the repartitioner hands to each of its tasks.

use super::Repartitioner;
use crate::actors::beacon::ClusterView;
use crate::actors::events::Events;
use crate::actors::replica::{Gauges, OwnBrick, Permit, UpkeepError, gentle_rate};
use crate::actors::supervision::{Mailbox, Published};
use crate::config::RepairConfig;
use crate::protocol::{BrickId, Holding, Rgid};

#[derive(Clone)]
pub struct Tools {
    pub own: OwnBrick,
    pub settings: RepairConfig,
    pub events: Events,
    pub gauges: Published<Gauges>,
    pub actor: Mailbox<Repartitioner>,
}

impl Tools {
    /// Records an event about the node's own brick.
    pub fn record(&self, kind: &'static str, detail: String) {
        self.events.record(&self.own.name, kind, detail);
    }

    pub fn gentle_rate(&self) -> usize {
        gentle_rate(&self.own.view, &self.settings, self.gauges.get())
    }

    /// A permit for a move of the brick `me`, during which the brick `absent` leaves `rgid`.
    pub async fn permit(
        &self,
        me: BrickId,
        absent: BrickId,
        rgid: Rgid,
        needed: usize,
    ) -> Result<Permit, UpkeepError> {
        // Under the brick's own id, it would replace the permit of a reboot.
        Permit::take(&self.own.view, BrickId(!me.0), absent, vec![rgid], needed).await
    }
}

/// The slots that served when an operator accepted a loss. The rebuild still needs all of them.
#[derive(Clone)]
pub struct Survivors(pub Vec<(BrickId, Holding)>);

impl Survivors {
    pub fn now(view: &ClusterView) -> Survivors {
        let mut slots = Vec::new();
        for beacon in view.peers().iter().filter_map(|peer| peer.live_beacon().ok()) {
            slots.extend(beacon.holdings.iter().map(|&holding| (beacon.brick, holding)));
        }
        Survivors(slots)
    }
}
