//! The beacon actor's side of one peer: it alone writes what a [`Peer`] shows.

use std::rc::Rc;
use std::time::Duration;

use tokio_util::task::AbortOnDropHandle;

use super::BeaconActor;
use super::error::Unreachable;
use super::messages::{Origin, RoundTrip};
use super::peer::{LastBeacon, Peer, PeerState, Source};
use super::poller::{self, Rhythm};
use super::view::ClusterView;
use crate::actors::supervision::{Publisher, Scope};
use crate::bridge::Link;
use crate::protocol::planted::Bug;
use crate::protocol::starts::Mark;
use crate::protocol::{
    Address, Beacon, BrickId, ClockSample, Format, Hello, LatencyBeacon, NodeBeacon,
};

/// The paper's threshold: a brick that misses this many beacons in a row is suspected.
const MISSES: u32 = 2;
const MAX_FORMER_MARKS: usize = 4;
/// A clock reading whose round trip took longer is too vague to replace an earlier one.
const MAX_CLOCK_ROUND_TRIP: Duration = Duration::from_secs(1);

/// What must be worked out anew after some news.
#[derive(Clone, Copy, PartialEq)]
pub enum Change {
    Nothing,
    Clock,
    Routes,
}

pub struct Watched {
    pub peer: Rc<Peer>,
    state: Publisher<PeerState>,
    rhythm: Rhythm,
    _node_poller: AbortOnDropHandle<()>,
    /// With the port that it polls, which the node's beacon names.
    brick_poller: Option<(u16, AbortOnDropHandle<()>)>,
}

fn link(view: &ClusterView, address: &Address, port: u16) -> Rc<Link> {
    let (network, seed) = (view.host.network.clone(), view.host.random(..));
    Rc::new(Link::new(network, address.at(port), view.cluster.clone(), seed))
}

impl<B> Source<B> {
    /// Opens a link in place of any earlier one, and starts polling over it.
    fn dial(
        &mut self,
        (address, port): (&Address, u16),
        rhythm: Rhythm,
        scope: &Scope<BeaconActor>,
        view: &ClusterView,
        latency: impl FnMut() -> LatencyBeacon + 'static,
    ) -> AbortOnDropHandle<()> {
        let link = link(view, address, port);
        (self.link, self.link_id, self.unanswered) = (Some(link.clone()), view.host.random(1..), 0);
        let origin = Origin { address: address.clone(), link: self.link_id };
        let polling = poller::keep_polling(
            link,
            origin,
            rhythm,
            view.clone(),
            scope.mailbox.clone(),
            latency,
        );
        AbortOnDropHandle::new(scope.spawn(polling))
    }

    /// Requests are counted rather than time measured, so a pause of our own accuses nobody.
    fn count_request(&mut self) -> bool {
        self.unanswered = self.unanswered.saturating_add(1);
        self.unanswered > MISSES && !std::mem::replace(&mut self.is_suspect, true) && self.silence()
    }

    fn silence(&mut self) -> bool {
        self.last.iter_mut().for_each(|last| last.silent = true);
        true
    }

    /// Notes an answer, and says whether it is later than the last beacon.
    fn answered(&mut self, trip: RoundTrip) -> bool {
        (self.unanswered, self.is_suspect) = (0, false);
        self.last.as_ref().is_none_or(|last| last.asked <= trip.asked)
    }
}

impl Watched {
    pub fn new(address: Address, scope: &Scope<BeaconActor>, view: &ClusterView) -> Watched {
        let state = Publisher::new(PeerState::default());
        let rhythm = Rhythm { state: state.reader(), hurry: Rc::default() };
        let to = (&address, address.bridge_port);
        let _node_poller = state.update(|state| {
            state.node.dial(to, rhythm.clone(), scope, view, LatencyBeacon::default)
        });
        let peer = Rc::new(Peer::new(
            address,
            view.host.random(..),
            state.reader(),
            scope.mailbox.clone(),
        ));
        Watched { peer, state, rhythm, _node_poller, brick_poller: None }
    }

    pub fn expect(&self, member: Option<(BrickId, String)>) {
        self.state.update(|state| state.expected = member);
    }

    /// Makes it a far peer, whose turn comes once in so many periods; or a near one.
    pub fn attend(&self, far_periods: Option<u32>) {
        let was_far = self.state.update(|state| {
            let links = [&state.node.link, &state.brick.link, &state.data_link];
            links.into_iter().flatten().for_each(|link| link.set_quiet(far_periods.is_some()));
            std::mem::replace(&mut state.far_periods, far_periods).is_some()
        });
        if was_far && far_periods.is_none() {
            self.hurry();
        }
    }

    /// Has it asked within a period, even if it is far.
    pub fn hurry(&self) {
        self.rhythm.hurry.notify_waiters();
    }

    pub fn raise_floor(&self, floor_us: u64) {
        self.state.update(|state| state.floor_us = state.floor_us.max(floor_us));
    }

    pub fn count_request(&self, link: u64) -> Change {
        self.on_link(link, Source::count_request, Source::count_request)
    }

    pub fn silence(&self, link: u64) -> Change {
        self.on_link(link, Source::silence, Source::silence)
    }

    /// Calls the function for the source that `link` goes to. It says whether that has just fallen silent.
    fn on_link(
        &self,
        link: u64,
        node: fn(&mut Source<NodeBeacon>) -> bool,
        brick: fn(&mut Source<Beacon>) -> bool,
    ) -> Change {
        let fell_silent = self.state.update(|state| {
            (link == state.node.link_id && node(&mut state.node))
                || (link == state.brick.link_id && brick(&mut state.brick))
        });
        if fell_silent { Change::Routes } else { Change::Nothing }
    }

    /// Keeps the beacon, and says so, unless a later one is known.
    pub fn hear_node(
        &mut self,
        link: u64,
        trip: RoundTrip,
        beacon: Box<NodeBeacon>,
        scope: &Scope<BeaconActor>,
        view: &ClusterView,
    ) -> bool {
        self.state.update(|state| {
            if link != state.node.link_id || !state.node.answered(trip) {
                return false;
            }
            let port = beacon.brick_port;
            state.node.last =
                Some(LastBeacon { beacon: beacon.into(), asked: trip.asked, silent: false });
            if self.brick_poller.as_ref().is_none_or(|(polled, _)| *polled != port) {
                let latency = poller::latency_beacons(self.peer.clone());
                let poller = state.brick.dial(
                    (&self.peer.address, port),
                    self.rhythm.clone(),
                    scope,
                    view,
                    latency,
                );
                (self.brick_poller, state.data_link) = (Some((port, poller)), None);
            }
            true
        })
    }

    /// Stops listening to its brick if that has not been through one of `marks`.
    pub fn check_against(&self, marks: &[(BrickId, Mark)]) {
        // A silent brick may have started again since its last beacon.
        let current = self.peer.brick().filter(|last| !last.silent);
        if let Some(why) = current.and_then(|last| rollback(&last.beacon, marks)) {
            self.state.update(|state| state.stranger = Some(why));
        }
    }

    pub fn hear_brick(
        &self,
        link_id: u64,
        trip: RoundTrip,
        beacon: Box<Beacon>,
        marks: &[(BrickId, Mark)],
        view: &ClusterView,
    ) -> Change {
        let needed = view.ledger().map_or(Format::V1, |ledger| ledger.format);
        let is_same_brick = self.peer.id() == Some(beacon.brick);
        let former = self.peer.mark().filter(|(brick, _)| *brick != beacon.brick);
        self.state.update(|state| {
            if link_id != state.brick.link_id || !state.brick.answered(trip) {
                return Change::Nothing;
            }
            // The handshake cannot have checked this if either side had no cluster at the time.
            let theirs = beacon.cluster.map(|(cluster, _)| cluster);
            let ours = theirs.map(|theirs| *view.cluster.get_or_init(|| theirs));
            let speaks = state.brick.link.as_ref().and_then(|link| link.format()).unwrap_or(needed);
            state.stranger = match Hello::new(ours).agree(&Hello::new(theirs)) {
                Err(why) => Some(Unreachable::Stranger(why)),
                Ok(_) => (speaks < needed).then_some(Unreachable::Outdated { speaks, needed }),
            };
            state.stranger = state.stranger.take().or(rollback(&beacon, marks));
            if state.stranger.is_some() {
                return Change::Nothing;
            }
            // An empty brick may stand in until the snapshot of the former one is put back.
            state.former_marks.retain(|&(brick, _)| {
                brick != beacon.brick
                    && view.ledger().is_some_and(|ledger| !ledger.is_retired(brick))
            });
            state
                .former_marks
                .extend(former.filter(|_| state.former_marks.len() < MAX_FORMER_MARKS));
            state.floor_us = beacon.floor_us.max(if is_same_brick { state.floor_us } else { 0 });
            if state.clock.is_none() || trip.received - trip.asked < MAX_CLOCK_ROUND_TRIP {
                let at = |instant| view.host.monotonic_us(instant);
                state.clock =
                    Some(ClockSample::new(beacon.clock_us, at(trip.asked), at(trip.received)));
            }
            if let Some((port, _)) = self.brick_poller.as_ref().filter(|_| theirs.is_some()) {
                state.data_link.get_or_insert_with(|| link(view, &self.peer.address, *port));
            }
            let is_routine =
                |last: &LastBeacon<Beacon>| !last.silent && routes_alike(&last.beacon, &beacon);
            let change = if state.brick.last.as_ref().is_some_and(is_routine) {
                Change::Clock
            } else {
                Change::Routes
            };
            state.brick.last =
                Some(LastBeacon { beacon: beacon.into(), asked: trip.asked, silent: false });
            change
        })
    }
}

fn rollback(beacon: &Beacon, marks: &[(BrickId, Mark)]) -> Option<Unreachable> {
    let lacks =
        |&(brick, mark): &(BrickId, Mark)| brick == beacon.brick && beacon.starts.lacks(mark);
    (marks.iter().any(lacks) && !Bug::SnapshotIsTrusted.is_planted())
        .then_some(Unreachable::RolledBack(beacon.brick))
}

fn routes_alike(a: &Beacon, b: &Beacon) -> bool {
    (a.brick, &a.holdings, a.withdrawn, a.limits, a.cluster.is_some())
        == (b.brick, &b.holdings, b.withdrawn, b.limits, b.cluster.is_some())
}

/// Whoever still has the [`Peer`] must find it unreachable, since nothing ages its beacons now.
impl Drop for Watched {
    fn drop(&mut self) {
        self.state.update(|state| {
            (state.node.link, state.brick.link, state.data_link) = (None, None, None)
        });
    }
}
