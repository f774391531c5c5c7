//! Rebooting the node's own brick. For one that still serves: take a permit, drain, kill, and wait
//! until it is back.

use std::rc::Rc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::actors::beacon::Peer;
use crate::actors::launcher::{BrickLife, Kill, Launcher, Phase, Resume};
use crate::actors::replica::{OwnBrick, Permit, UpkeepError};
use crate::actors::supervision::{Mailbox, Published, Responder};
use crate::detect::LEASE;
use crate::protocol::recovery::Cause;
use crate::protocol::{Refusal, Reply, Request};

const REPLY_TIMEOUT: Duration = Duration::from_millis(500);
const DRAIN_TIMEOUT: Duration = Duration::from_millis(500);
const BACK_TIMEOUT: Duration = Duration::from_secs(20);
const POLL: Duration = Duration::from_millis(5);
/// The permit is kept this long after the brick is back, while other Dlibs reconnect to it.
const SETTLE: Duration = Duration::from_millis(300);

/// Why the brick is not rebooted now. Asking again later may work.
#[derive(Debug, thiserror::Error)]
pub enum NotNow {
    #[error("it has just been restarted")]
    JustRestarted,
    #[error("it is being restarted")]
    Restarting,
    #[error("it is being rebooted already")]
    Rebooting,
    #[error("it is quarantined")]
    Quarantined,
    #[error("it is not running")]
    NotRunning,
    #[error("it has not answered yet")]
    Unheard,
    #[error("its own node hears it")]
    StillHeard,
    #[error("its keys would have too few copies online without it")]
    Needed,
    #[error(transparent)]
    Upkeep(#[from] UpkeepError),
}

impl From<NotNow> for Refusal {
    fn from(why: NotNow) -> Refusal {
        Refusal::NotNow(why.to_string())
    }
}

/// The node's own brick, as others see it and as its launcher does.
#[derive(Clone)]
pub struct Brick {
    pub own: OwnBrick,
    pub launcher: Mailbox<Launcher>,
    pub life: Published<BrickLife>,
}

impl Brick {
    pub(super) fn phase(&self) -> Phase {
        self.life.read(|life| life.phase)
    }

    pub(super) fn is_silent(&self) -> bool {
        self.own.peer().is_ok_and(|own| own.is_suspect())
    }

    /// The start that is running. However many ask, it gets two beacon periods to be heard from.
    pub(super) fn check_restartable(&self) -> Result<u64, NotNow> {
        match self.phase() {
            Phase::Running { start, since } if since.elapsed() >= 2 * self.own.beacon_period => {
                Ok(start)
            }
            Phase::Running { .. } => Err(NotNow::JustRestarted),
            Phase::Restarting => Err(NotNow::Restarting),
            Phase::Quarantined => Err(NotNow::Quarantined),
        }
    }

    pub(super) fn kill_soon(&self, start: u64, why: String, cause: Cause) {
        self.launcher.tell(Kill { start, why, cause, done: Responder::nobody() });
    }

    /// On `Ok`, the phase no longer shows that start as running.
    pub(super) async fn kill(&self, start: u64, why: String, cause: Cause) -> Result<(), NotNow> {
        Ok(self
            .launcher
            .ask(|done| Kill { start, why, cause, done })
            .await
            .map_err(UpkeepError::from)?)
    }

    pub(super) async fn resume(&self) -> Result<(), NotNow> {
        Ok(self.launcher.ask(Resume).await.map_err(UpkeepError::from)?)
    }

    /// Reboots it without taking away a quorum.
    pub(super) async fn reboot(&self, start: u64, why: String, cause: Cause) -> Result<(), NotNow> {
        let peer = self.own.peer()?;
        let _permit = self.permit_to_reboot(&peer).await?;
        drain(&peer).await;
        // Even if another brick has failed meanwhile: nothing brings this one back more surely.
        let killed = match self.phase() {
            Phase::Running { start: now, .. } if now == start => self.kill(start, why, cause).await,
            _ => Err(NotNow::JustRestarted),
        };
        if killed.is_err() {
            // The offline flag is up on a brick that stays, perhaps the one that has taken its place.
            let _ = peer.ask_brick(Request::SetOffline(false), REPLY_TIMEOUT).await;
        } else if self.until_back(LEASE).await {
            sleep(SETTLE).await;
        }
        killed
    }

    /// Reboots it because its disk is stuck. Alone, it is as good as frozen, and needs no permit. If
    /// others of its keys are stuck too, the cause is likely a shared one that no reboot cures, and
    /// the reads that they still serve must keep their quorum.
    pub(super) async fn reboot_stuck(&self, start: u64, why: String) -> Result<(), NotNow> {
        let (view, (own, beacon)) = (&self.own.view, self.own.replica()?);
        let ranges: Vec<_> = beacon.holdings.iter().map(|holding| holding.rgid).collect();
        let is_other = |peer: &&Rc<Peer>| peer.id() != Some(own.brick) && peer.holds_any(&ranges);
        let is_stuck = |peer: &Rc<Peer>| peer.usable().is_ok() && !peer.is_dependable();
        if !view.peers().iter().filter(is_other).any(is_stuck) {
            return self.kill(start, why, Cause::Slow).await;
        }
        // Bricks that got stuck together are accused together, and would keep refusing each other.
        sleep(self.own.beacon_period * view.host.random(..100) as u32 / 100).await;
        let needed = self.own.ledger()?.quorum.read();
        let reads = |peer: &Peer| peer.usable().is_ok();
        let _permit = Permit::take_from(view, own.brick, own.brick, ranges, needed, reads).await?;
        self.kill(start, why, Cause::Slow).await?;
        if self.until_back(LEASE).await {
            sleep(SETTLE).await;
        }
        Ok(())
    }

    pub(super) async fn confirm_back(&self) -> Result<(), Refusal> {
        if self.until_back(BACK_TIMEOUT).await {
            return Ok(());
        }
        let trouble = self.life.read(|life| life.trouble.clone());
        Err(Refusal::Invalid(format!(
            "it has not come back: {}",
            trouble.as_deref().unwrap_or("it does not answer")
        )))
    }

    /// Waits until it serves again or is quarantined, and says whether it serves.
    async fn until_back(&self, time_limit: Duration) -> bool {
        let deadline = Instant::now() + time_limit;
        while Instant::now() < deadline {
            match (self.phase(), self.own.peer()) {
                (Phase::Quarantined, _) => break,
                (Phase::Running { since, .. }, Ok(own)) if own.brick_health().is_ok() => {
                    if own.brick().is_none_or(|seen| seen.asked < since) {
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

    async fn permit_to_reboot(&self, peer: &Peer) -> Result<Permit, NotNow> {
        let view = &self.own.view;
        view.refresh_near().await;
        let holder = peer.brick().ok_or(NotNow::Unheard)?.beacon.brick;
        let ledger = view.ledger().filter(|_| self.own.can_be_spared()).ok_or(NotNow::Needed)?;
        let ranges = peer.holdings().iter().map(|holding| holding.rgid).collect();
        Ok(Permit::take(view, holder, holder, ranges, ledger.quorum.serving()).await?)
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
