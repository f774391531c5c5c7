//! What the repair actor hands to each of its tasks.

use std::time::Duration;

use super::Repairer;
use crate::actors::dlib::{Dlib, Settle, SettleUpdates};
use crate::actors::events::Events;
use crate::actors::replica::{Gauges, OwnBrick, gentle_rate};
use crate::actors::supervision::{Mailbox, Published};
use crate::config::RepairConfig;
use crate::protocol::Key;

/// So many repairs wait in a brick's put queue at once.
pub const WINDOW: usize = 128;
const IN_FLIGHT: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Tools {
    pub own: OwnBrick,
    pub settings: RepairConfig,
    pub events: Events,
    pub gauges: Published<Gauges>,
    pub dlib: Mailbox<Dlib>,
    pub actor: Mailbox<Repairer>,
}

impl Tools {
    /// A version that is this new is probably still on its way to the brick.
    pub fn in_flight(&self) -> Duration {
        IN_FLIGHT.min(self.settings.interval / 4)
    }

    /// The digest of the seating, if a [step](crate::protocol::copies) waits for the brick to catch up, and it can.
    pub fn catch_up_due(&self) -> Option<u64> {
        let (view, (_, beacon)) = (&self.own.view, self.own.replica().ok()?);
        let ledger = view.ledger().filter(|ledger| !ledger.is_settled())?;
        let has_ledger = beacon.cluster.map(|(_, digest)| digest) == view.ledger_digest();
        (has_ledger && view.is_healthy()).then(|| ledger.seating_digest())
    }

    pub fn gentle_rate(&self) -> usize {
        gentle_rate(&self.own.view, &self.settings, self.gauges.get())
    }

    /// Has the Dlib finish the atomic updates of `key`, and says whether it did. If not, a later
    /// comparison tries again.
    pub async fn settle(&self, key: Key, how: Settle) -> bool {
        self.dlib.ask(|done| SettleUpdates { key, how, done }).await == Ok(Ok(()))
    }
}
