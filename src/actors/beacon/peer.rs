//! One node and its brick: their last beacons, and the links to them.

use std::rc::Rc;
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::BeaconActor;
use super::error::Unreachable;
use super::messages::{FloorRaised, MapOutdated, Refresh, Whose};
use crate::actors::supervision::{Mailbox, Published, Responder};
use crate::bridge::{Link, LinkError, Pending};
use crate::protocol::starts::Mark;
use crate::protocol::{
    Address, Beacon, BrickId, ClockSample, Format, Holding, NodeBeacon, Refusal, Reply, Request,
    Rgid,
};

/// A refresh waits no longer than this for a peer that has only just stopped answering.
pub(super) const REFRESH_TIMEOUT: Duration = Duration::from_millis(250);
/// A node that has never answered is suspected only after this long, since its host may be booting.
const BOOT_TIMEOUT: Duration = Duration::from_secs(120);
/// A brick whose disk has not moved for this long is not counted on.
const STALLED: Duration = Duration::from_secs(2);

/// The last beacon of a node or a brick.
pub struct LastBeacon<B> {
    pub beacon: Rc<B>,
    pub asked: Instant,
    /// Its sender has since missed two beacons, or lost its link.
    pub silent: bool,
}

/// A node or a brick, as a source of beacons.
pub(super) struct Source<B> {
    pub link: Option<Rc<Link>>,
    pub link_id: u64,
    pub last: Option<LastBeacon<B>>,
    /// The requests for a beacon since the last answer.
    pub unanswered: u32,
    /// It has missed two beacons. One whose link has only just broken has not.
    pub is_suspect: bool,
}

#[derive(Default)]
pub(super) struct PeerState {
    pub node: Source<NodeBeacon>,
    /// Its link is for beacons and control, so that those never wait behind values.
    pub brick: Source<Beacon>,
    /// Opened once the brick is known to be of our cluster.
    pub data_link: Option<Rc<Link>>,
    /// Why the brick that answers here is not listened to.
    pub stranger: Option<Unreachable>,
    pub clock: Option<ClockSample>,
    /// The highest floor that the brick has told of.
    pub floor_us: u64,
    /// How far the bricks had come that ran here before this one.
    pub former_marks: Vec<(BrickId, Mark)>,
    /// The brick that the ledger puts at this address, and its name.
    pub expected: Option<(BrickId, String)>,
    /// If it is [far](super::attention), about how many periods pass between two of its turns.
    pub far_periods: Option<u32>,
}

/// Read-only, and always as the beacon actor last left it.
pub struct Peer {
    pub address: Address,
    /// Tells this peer from any other, for actors that keep figures of their own on it.
    pub serial: u64,
    created: Instant,
    state: Published<PeerState>,
    beacon_actor: Mailbox<BeaconActor>,
}

impl<B> Source<B> {
    fn health(&self) -> Result<(), Unreachable> {
        self.link.as_ref().ok_or(Unreachable::Unwatched)?.health()?;
        match &self.last {
            Some(LastBeacon { silent: false, .. }) => Ok(()),
            Some(_) => Err(Unreachable::MissesBeacons),
            None => Err(Unreachable::Unheard),
        }
    }
}

impl PeerState {
    fn brick_health(&self) -> Result<(), Unreachable> {
        match (&self.brick.link, &self.stranger) {
            (None, _) => self.node.health().and(Err(Unreachable::Unheard)),
            (Some(link), Some(why)) => Err(link.health().map_or_else(Into::into, |()| why.clone())),
            (Some(_), None) => self.brick.health(),
        }
    }
}

impl Peer {
    pub(super) fn new(
        address: Address,
        serial: u64,
        state: Published<PeerState>,
        beacon_actor: Mailbox<BeaconActor>,
    ) -> Peer {
        Peer { address, serial, created: Instant::now(), state, beacon_actor }
    }

    pub(super) fn read<R>(&self, look: impl FnOnce(&PeerState) -> R) -> R {
        self.state.read(look)
    }

    pub fn node(&self) -> Option<LastBeacon<NodeBeacon>> {
        self.read(|state| state.node.last.clone())
    }

    pub fn brick(&self) -> Option<LastBeacon<Beacon>> {
        self.read(|state| state.brick.last.clone())
    }

    /// Whether it is asked for its beacons in every period.
    pub fn is_near(&self) -> bool {
        self.read(|state| state.far_periods.is_none())
    }

    /// The highest floor that its brick has told of.
    pub fn floor_us(&self) -> u64 {
        self.read(|state| state.floor_us)
    }

    /// Whether its brick has shown that its promises bar puts. A brick never stops doing so.
    pub fn bars(&self) -> bool {
        self.read(|state| state.brick.last.as_ref().is_some_and(|seen| seen.beacon.bars))
    }

    /// How far its brick had come at its last beacon, if that is the ledger's brick at this address.
    pub fn mark(&self) -> Option<(BrickId, Mark)> {
        let beacon = self.brick()?.beacon;
        let mark = beacon.starts.now(beacon.commits)?;
        (self.expected() == Some(beacon.brick)).then_some((beacon.brick, mark))
    }

    pub fn former_marks(&self) -> Vec<(BrickId, Mark)> {
        self.read(|state| state.former_marks.clone())
    }

    /// Its node's name, or its address if that is not known.
    pub fn name(&self) -> String {
        let from_node = || Some(self.node()?.beacon.name.clone());
        let from_ledger = || self.read(|state| Some(state.expected.as_ref()?.1.clone()));
        (self.brick().map(|seen| seen.beacon.name.clone()))
            .or_else(from_node)
            .or_else(from_ledger)
            .unwrap_or_else(|| self.address.to_string())
    }

    /// The brick that last answered here, or else the one that should.
    pub fn id(&self) -> Option<BrickId> {
        self.brick().map(|seen| seen.beacon.brick).or_else(|| self.expected())
    }

    /// Its brick's last beacon, if the brick still answers.
    pub fn live_beacon(&self) -> Result<Rc<Beacon>, Unreachable> {
        self.brick_health()?;
        self.brick().map(|seen| seen.beacon).ok_or(Unreachable::Unheard)
    }

    /// The format that its node and its brick both speak, if both answer.
    pub fn format(&self) -> Option<Format> {
        self.node_health().and(self.brick_health()).ok()?;
        self.read(|state| {
            state.node.link.as_ref()?.format().min(state.brick.link.as_ref()?.format())
        })
    }

    /// Whether its node answers, or why not.
    pub fn node_health(&self) -> Result<(), Unreachable> {
        self.read(|state| state.node.health())
    }

    /// Whether its node has neither answered nor failed to, as just after this one has started.
    pub fn is_being_dialled(&self) -> bool {
        matches!(
            self.node_health(),
            Err(Unreachable::Unheard | Unreachable::Link(LinkError::NotYet))
        )
    }

    /// Whether its brick answers, or why not.
    pub fn brick_health(&self) -> Result<(), Unreachable> {
        self.read(PeerState::brick_health)
    }

    /// Whether the brick of `other`, which the ledger puts at this peer's address, runs here too, in
    /// another node. `other` then has a copy of its directory. `None` if it is too early to tell.
    pub fn is_original_of(&self, other: &Peer) -> Option<bool> {
        let theirs = other.node()?.beacon;
        let Some(ours) = self.node().filter(|_| self.node_health().is_ok()).map(|seen| seen.beacon)
        else {
            return (!self.is_being_dialled() || self.read(|state| state.node.is_suspect))
                .then_some(false);
        };
        if ours.name != theirs.name || (ours.instance, ours.pid) == (theirs.instance, theirs.pid) {
            return Some(false);
        }
        Some(self.brick()?.beacon.brick == other.brick()?.beacon.brick)
    }

    /// How long its node has run. Zero if it has not said.
    pub fn uptime(&self) -> Duration {
        let told = self.node().filter(|seen| seen.beacon.uptime_ms > 0);
        told.map_or(Duration::ZERO, |seen| {
            Duration::from_millis(seen.beacon.uptime_ms) + seen.asked.elapsed()
        })
    }

    /// The brick that the ledger puts at this address.
    pub fn expected(&self) -> Option<BrickId> {
        self.read(|state| Some(state.expected.as_ref()?.0))
    }

    /// Whether its brick has missed two beacons. One whose link has only just broken has not.
    pub fn is_suspect(&self) -> bool {
        self.read(|state| state.brick.is_suspect)
            || (self.node().is_none() && self.is_node_suspect())
    }

    /// Whether its node has missed two beacons.
    pub fn is_node_suspect(&self) -> bool {
        self.read(|PeerState { node, .. }| {
            node.is_suspect && (node.last.is_some() || self.created.elapsed() > BOOT_TIMEOUT)
        })
    }

    /// How long its brick had been stuck on one batch of work, by its last beacon.
    pub fn stalled_for(&self) -> Duration {
        let longest = |seen: LastBeacon<Beacon>| {
            seen.beacon.statistics.queues().iter().map(|queue| queue.running_us).max()
        };
        Duration::from_micros(self.brick().and_then(longest).unwrap_or(0))
    }

    /// Whether its brick can be counted on while another is away.
    pub fn is_dependable(&self) -> bool {
        self.usable().is_ok() && self.stalled_for() < STALLED
    }

    pub fn is_full(&self) -> bool {
        self.brick().is_some_and(|seen| seen.beacon.full)
    }

    /// What its brick last claimed to hold.
    pub fn holdings(&self) -> Vec<Holding> {
        self.brick().map(|seen| seen.beacon.holdings.clone()).unwrap_or_default()
    }

    pub fn holds_any(&self, ranges: &[Rgid]) -> bool {
        self.holdings()
            .iter()
            .any(|holding| ranges.iter().any(|&range| holding.rgid.overlaps(range)))
    }

    /// Whether its brick can be sent data requests, or why not.
    pub fn usable(&self) -> Result<(), Unreachable> {
        self.with_data_link(Link::health)
    }

    /// The data requests to its brick that have no reply yet.
    pub fn in_flight(&self) -> usize {
        self.with_data_link(|link| Ok(link.in_flight())).unwrap_or(0)
    }

    /// When a large reply from its brick was last seen to be on its way.
    pub fn last_transfer(&self) -> Option<Instant> {
        self.with_data_link(|link| Ok(link.last_transfer())).ok()
    }

    pub(super) fn with_data_link<T>(
        &self,
        work: impl FnOnce(&Link) -> Result<T, LinkError>,
    ) -> Result<T, Unreachable> {
        self.read(|state| {
            state.brick_health()?;
            if state.brick.last.as_ref().is_some_and(|seen| seen.beacon.offline) {
                return Err(Unreachable::Offline);
            }
            Ok(work(state.data_link.as_ref().ok_or(Unreachable::Empty)?)?)
        })
    }

    /// Sends its brick a request about data. An error means that it was certainly not sent.
    pub fn call_for_data(&self, request: Request) -> Result<Pending, Unreachable> {
        self.with_data_link(|link| link.call(request))
    }

    /// Sends its brick a control request.
    pub fn call_brick(&self, request: Request) -> Result<Pending, Unreachable> {
        self.read(|state| {
            Ok(state.brick.link.as_ref().ok_or(Unreachable::NodeUnheard)?.call(request)?)
        })
    }

    /// Sends its brick a control request, and waits for the reply.
    pub async fn ask_brick(
        &self,
        request: Request,
        time_limit: Duration,
    ) -> Result<Reply, Unreachable> {
        Peer::reply_within(self.call_brick(request)?, time_limit).await
    }

    /// Asks its node, unless that is silent, and waits for the reply.
    pub async fn ask_node(
        &self,
        request: Request,
        time_limit: Duration,
    ) -> Result<Reply, Unreachable> {
        Peer::reply_within(self.call_node(request)?, time_limit).await
    }

    /// Sends its node a request, unless that is silent. An error means that it was certainly not sent.
    pub fn call_node(&self, request: Request) -> Result<Pending, Unreachable> {
        self.node_health()?;
        self.read(|state| {
            Ok(state.node.link.as_ref().ok_or(Unreachable::Unwatched)?.call(request)?)
        })
    }

    /// When a large reply from its node was last seen to be on its way.
    pub fn last_node_transfer(&self) -> Option<Instant> {
        self.read(|state| Some(state.node.link.as_ref()?.last_transfer()))
    }

    async fn reply_within(pending: Pending, time_limit: Duration) -> Result<Reply, Unreachable> {
        let reply = timeout(time_limit, pending).await.map_err(|_| Unreachable::TimedOut)?;
        reply.map_err(|_| LinkError::Closed.into())
    }

    /// Has the beacon actor fetch both beacons now. If that fails, they stay as they were.
    pub async fn refresh(&self) {
        let whose = Whose::One(self.address.clone());
        let _ = self.beacon_actor.ask(|done| Refresh { whose, done }).await;
    }

    /// Tells the beacon actor what a refusal has revealed. `done` is answered once that shows.
    pub fn report_refusal(&self, refusal: &Refusal, done: Responder<()>) {
        match *refusal {
            Refusal::Purged(floor_us) => {
                let (address, brick) = (self.address.clone(), self.id());
                self.beacon_actor.tell(FloorRaised { address, brick, floor_us, done });
            }
            Refusal::WrongReplicaGroup | Refusal::Offline => {
                self.beacon_actor.tell(MapOutdated(Some(self.address.clone())))
            }
            _ => {}
        }
    }
}

impl<B> Default for Source<B> {
    fn default() -> Self {
        Source { link: None, link_id: 0, last: None, unanswered: 0, is_suspect: false }
    }
}

impl<B> Clone for LastBeacon<B> {
    fn clone(&self) -> Self {
        LastBeacon { beacon: self.beacon.clone(), ..*self }
    }
}
