//! Rebooting a brick that still serves: take a permit, drain, kill, and wait until it is back.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::State;
use super::permit::Permit;
use super::supervisor::Phase;
use crate::actors::beacon::Peer;
use crate::detect::LEASE;
use crate::protocol::recovery::Cause;
use crate::protocol::{Reply, Request};

const REPLY_TIMEOUT: Duration = Duration::from_millis(500);
const DRAIN_TIMEOUT: Duration = Duration::from_millis(500);
const POLL: Duration = Duration::from_millis(5);
/// The permit is kept this long after the brick is back, while other Dlibs reconnect to it.
const SETTLE: Duration = Duration::from_millis(300);

/// Clears a flag however its owner ends.
struct Busy<'a>(&'a State);

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        self.0.rebooting.set(false);
    }
}

impl State {
    /// Reboots the brick without taking away a quorum. An error says why not now.
    pub async fn reboot_with_permit(&self, why: String, cause: Cause) -> Result<(), String> {
        self.check_restartable()?;
        if self.rebooting.replace(true) {
            return Err("it is being rebooted already".into());
        }
        let (_busy, phase) = (Busy(self), self.phase.get());
        let own = self.own_peer().ok_or("its node has too many peers")?;
        let _permit = self.permit_to_reboot(&own).await?;
        drain(&own).await;
        if self.phase.get() != phase {
            // The flag may have been raised on the brick that has taken its place.
            let _ = own.ask_brick(Request::SetOffline(false), REPLY_TIMEOUT).await;
            return Err("it has just been restarted".into());
        }
        // Even if another brick has failed meanwhile: nothing brings this one back more surely.
        self.kill_brick(why, cause);
        if self.until_back(LEASE).await {
            sleep(SETTLE).await;
        }
        Ok(())
    }

    /// Waits until the brick serves again or is quarantined, and says whether it serves.
    pub async fn until_back(&self, time_limit: Duration) -> bool {
        let deadline = Instant::now() + time_limit;
        let is_new =
            |peer: &Peer, since| peer.brick().as_ref().is_some_and(|seen| seen.asked >= since);
        while Instant::now() < deadline {
            match (self.phase.get(), self.own_peer()) {
                (Phase::Quarantined, _) => break,
                (Phase::Running { since }, Some(own)) if own.brick_health().is_ok() => {
                    if !is_new(&own, since) {
                        own.refresh().await;
                    } else if own.usable().is_ok() || own.holdings().is_empty() {
                        return true;
                    }
                }
                _ => {}
            }
            sleep(POLL).await;
        }
        false
    }

    async fn permit_to_reboot(&self, own: &Peer) -> Result<Permit, String> {
        self.dlib.refresh().await;
        let holder =
            own.brick().as_ref().map(|seen| seen.beacon.brick).ok_or("it has not answered yet")?;
        let needed = self
            .dlib
            .ledger()
            .map(|ledger| ledger.quorum.serving())
            .filter(|_| self.others_suffice());
        let needed = needed.ok_or("its keys would have too few copies online without it")?;
        let ranges = own.holdings().iter().map(|holding| holding.rgid).collect();
        self.take_permit(holder, holder, ranges, needed).await
    }
}

/// Raises the offline flag, so that Dlibs turn away, and lets the queues empty.
async fn drain(own: &Peer) {
    let deadline = Instant::now() + DRAIN_TIMEOUT;
    let _ = own.ask_brick(Request::SetOffline(true), REPLY_TIMEOUT).await;
    while Instant::now() < deadline
        && let Ok(Reply::Beacon(beacon)) =
            own.ask_brick(Request::Beacon(Default::default()), REPLY_TIMEOUT).await
        && beacon.statistics.queues().iter().any(|queue| queue.length > 0)
    {
        sleep(POLL).await;
    }
}
