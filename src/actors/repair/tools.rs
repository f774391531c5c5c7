//! What the repair actor hands to each of its tasks.

use std::time::Duration;

use super::Repairer;
use crate::actors::dlib::{AskSteward, Dlib, Settle, SettleUpdates};
use crate::actors::events::Events;
use crate::actors::replica::{Gauges, OwnBrick, gentle_rate};
use crate::actors::supervision::{Mailbox, Published};
use crate::config::RepairConfig;
use crate::protocol::steward::Work;
use crate::protocol::{Head, Key, KeyPart};

/// So many repairs wait in a brick's put queue at once, unless that is short.
const WINDOW: usize = 128;
const IN_FLIGHT: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Tools {
    pub own: OwnBrick,
    pub settings: RepairConfig,
    pub background_puts: usize,
    pub events: Events,
    pub gauges: Published<Gauges>,
    pub dlib: Mailbox<Dlib>,
    pub actor: Mailbox<Repairer>,
}

impl Tools {
    /// How many keys it repairs at once.
    pub fn window(&self) -> usize {
        WINDOW.min(self.background_puts)
    }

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

    /// Tells the steward of the old ones among `holds`, in case a steward that is gone has left them.
    pub async fn have_adopted(&self, holds: Vec<(Key, Head)>) {
        let now_us = self.own.view.unix_ms().saturating_mul(1000);
        let age_us = self.settings.purge_after.as_micros() as u64 / 2;
        let old = holds.iter().filter(|(key, hold)| {
            !key.is_internal() && hold.version.time.abs_diff(now_us) > age_us
        });
        let keys: Vec<_> = old.map(|(key, _)| key.with(KeyPart::Record)).collect();
        for keys in keys.chunks(self.window()) {
            let work = Work::Adopt(keys.to_vec());
            if !matches!(self.dlib.ask(|done| AskSteward::own(work, done)).await, Ok(Ok(_))) {
                break;
            }
        }
    }

    /// Has the Dlib finish the atomic updates of `key`, and says whether it did. If not, a later
    /// comparison tries again.
    pub async fn settle(&self, key: Key, how: Settle) -> bool {
        self.dlib.ask(|done| SettleUpdates { key, how, done }).await == Ok(Ok(()))
    }
}
