//! What the repair actor hands to each of its tasks.

use std::time::Duration;

use super::Repairer;
use crate::actors::dlib::{Dlib, Settle, SettleUpdates};
use crate::actors::events::Events;
use crate::actors::replica::{Gauges, OwnBrick, gentle_rate};
use crate::actors::supervision::{Mailbox, Published};
use crate::config::RepairConfig;
use crate::protocol::Key;

/// So many repairs or purges wait in a brick's put queue at once.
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

    /// The ledger's digest, if a [step](crate::protocol::copies) waits for the brick to catch up, and it can.
    pub fn catch_up_due(&self) -> Option<u64> {
        let (view, (_, beacon)) = (&self.own.view, self.own.replica().ok()?);
        let is_due = !view.ledger()?.is_settled() && !beacon.full && view.is_healthy();
        view.ledger_digest()
            .filter(|&digest| is_due && beacon.cluster.is_some_and(|own| own.1 == digest))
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
