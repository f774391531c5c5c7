//! The beacon actor: asks every node and brick for its beacon, ages what it has heard, and reports
//! those that fall silent.
//!
//! What it learns, it publishes as a [`ClusterView`]: the paper's soft-state map, on which the Dlib
//! and all other actors work. Each node and each Rust client has one beacon actor.

mod attention;
mod capacity;
mod counts;
mod error;
mod formats;
mod ledgers;
mod messages;
mod peer;
mod poller;
mod snapshot;
mod status;
mod suspicion;
mod verdict;
mod view;
mod watched;

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use actix::{Context, Handler};
use futures_util::future::join_all;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use self::attention::{FAR_PER_PERIOD, SMALL_CLUSTER, near_bricks};
pub use self::capacity::{overload, shortage};
pub use self::error::{RequestError, Unreachable};
use self::ledgers::Fetches;
use self::messages::*;
pub use self::peer::Peer;
use self::snapshot::{Snapshot, Wanted};
pub use self::status::unfilled;
pub use self::view::ClusterView;
use self::watched::{Change, Watched};
use super::Host;
use super::supervision::{Publisher, Recurring, Responder, Scope, Supervisor, Tick, supervised};
use crate::bridge::ClusterCell;
use crate::protocol::{Address, BrickId, Ledger, Reply, Request};

const MAX_PEERS: usize = 1024;
const WITNESSES_ASKED: usize = 2;
const FETCH_TIMEOUT: Duration = Duration::from_secs(1);
/// The least time between two refreshes that calls ask for.
const REFRESH_INTERVAL: Duration = Duration::from_millis(20);

/// What a beacon actor starts from.
#[derive(Clone)]
pub struct Settings {
    /// Nodes to ask for the others.
    pub seeds: Vec<Address>,
    /// The cluster to accept; if empty, the first one met.
    pub cluster: ClusterCell,
    /// Used until a node tells its own.
    pub beacon_period: Duration,
    /// How a node reaches itself; `None` for a client.
    pub own: Option<Address>,
}

pub struct BeaconActor {
    scope: Scope<BeaconActor>,
    /// What it publishes, as others see it.
    view: ClusterView,
    snapshot: Publisher<Rc<Snapshot>>,
    seeds: Vec<Address>,
    own: Option<Address>,
    /// The near bricks, and the digest of the ledger and the own brick that they follow from.
    near: (BTreeSet<BrickId>, Option<(u64, BrickId)>),
    /// The nodes whose last beacons have marks.
    witnesses: BTreeSet<Address>,
    peers: BTreeMap<Address, Watched>,
    fetches: Fetches,
    /// The refresh that calls have asked for, and the pause after it.
    refreshing: Option<JoinHandle<()>>,
    reports: Recurring<ReportSilence>,
    declined: BTreeMap<String, usize>,
}

supervised!(
    BeaconActor,
    "beacon",
    [
        BeaconAsked,
        NodeHeard,
        BrickHeard,
        LinkChanged,
        Refresh,
        Refreshed,
        MapOutdated,
        FloorRaised,
        Learn,
        LedgerFetched,
        ReportSilence,
        SilenceReported
    ]
);

impl BeaconActor {
    pub fn start(supervisor: &Supervisor, host: Host, settings: Settings) -> ClusterView {
        let Settings { seeds, cluster, beacon_period, own } = settings;
        let snapshot = Publisher::new(Rc::new(Snapshot::new(beacon_period)));
        let published = snapshot.reader();
        let view = move |mailbox| {
            ClusterView::new(host.clone(), cluster.clone(), published.clone(), mailbox)
        };
        let own_view = view.clone();
        // After a restart the ledger and the clock stand, and all peers are dialled anew.
        view(supervisor.start(move |scope: Scope<BeaconActor>| {
            let mut actor = BeaconActor {
                view: own_view(scope.mailbox.clone()),
                snapshot: snapshot.clone(),
                seeds: seeds.clone(),
                own: own.clone(),
                near: Default::default(),
                witnesses: BTreeSet::new(),
                peers: BTreeMap::new(),
                fetches: Fetches::default(),
                refreshing: None,
                reports: Recurring::new(&scope, beacon_period / 2, ReportSilence),
                declined: BTreeMap::new(),
                scope,
            };
            actor.update_peers();
            actor
        }))
    }

    fn publish(&self, change: impl FnOnce(&mut Snapshot)) {
        self.snapshot.update(|snapshot| change(Rc::make_mut(snapshot)));
    }

    fn apply(&self, change: Change) {
        match change {
            Change::Nothing => {}
            Change::Clock => self.publish(Snapshot::outdate_clock),
            Change::Routes => self.publish(Snapshot::outdate_routes),
        }
    }

    /// Watches the seeds, the members, the nodes that live nodes tell of, and any other that still answers.
    fn update_peers(&mut self) {
        let known = self.peers.values().map(|watched| &*watched.peer);
        let Wanted { addresses, mut members } =
            Wanted::of(&self.seeds, self.view.ledger().as_deref(), known);
        self.peers.retain(|address, _| addresses.contains(address));
        let known: BTreeSet<Address> = self.peers.keys().cloned().collect();
        for address in addresses.difference(&known).take(MAX_PEERS - known.len()) {
            self.peers
                .insert(address.clone(), Watched::new(address.clone(), &self.scope, &self.view));
        }
        self.peers.iter().for_each(|(address, watched)| watched.expect(members.remove(address)));
        let peers =
            self.peers.iter().map(|(address, watched)| (address.clone(), watched.peer.clone()));
        self.publish(|snapshot| snapshot.set_peers(peers.collect()));
    }

    /// Decides which peers are near, and hurries the far ones that are in doubt.
    fn share_attention(&mut self) {
        let ledger = self.view.ledger().filter(|_| self.peers.len() > SMALL_CLUSTER);
        let own = self.own.as_ref().and_then(|own| self.view.peer(own));
        let basis = self.view.ledger_digest().zip(own.as_ref().and_then(|own| own.id()));
        if let (Some(ledger), Some(own), Some((_, brick))) = (&ledger, &own, basis)
            && self.near.1 != basis
        {
            self.near = (near_bricks(ledger, brick, &own.name()), basis);
        }
        let periods = self.peers.len().div_ceil(FAR_PER_PERIOD) as u32;
        for (address, watched) in &self.peers {
            let is_near = ledger.is_none()
                || self.own.as_ref() == Some(address)
                || watched.peer.id().is_some_and(|brick| self.near.0.contains(&brick));
            watched.attend((!is_near).then_some(periods));
            if !is_near && self.view.doubts(&watched.peer) {
                watched.hurry();
            }
        }
    }

    fn learn(&mut self, ledger: &Ledger) {
        if ledger.cluster != *self.view.cluster.get_or_init(|| ledger.cluster) {
            return;
        }
        let earlier = self.view.ledger();
        let mut merged = earlier.as_deref().unwrap_or(ledger).clone();
        merged.merge(ledger);
        self.fetches.remember(ledger.digest());
        if earlier.as_deref() != Some(&merged) {
            let digest = merged.digest();
            self.fetches.remember(digest);
            self.publish(|snapshot| snapshot.set_ledger(merged, digest));
            self.update_peers();
        }
    }

    /// Fetches the ledger that `peer` has announced, if it is news. Should that fail, the next
    /// beacon with it tries again.
    fn fetch_ledger(&mut self, peer: &Peer, digest: u64) {
        if !self.fetches.wants(digest) {
            return;
        }
        let Ok(pending) = peer.call_brick(Request::Ledger) else { return };
        let mailbox = self.scope.mailbox.clone();
        let fetch = self.scope.spawn(async move {
            let ledger = match timeout(FETCH_TIMEOUT, pending).await {
                Ok(Ok(Reply::Ledger(ledger))) => Some(ledger),
                _ => None,
            };
            mailbox.tell(LedgerFetched { digest, ledger });
        });
        self.fetches.begin(digest, fetch);
    }
}

impl Handler<Tick> for BeaconActor {
    type Result = ();

    fn handle(&mut self, _: Tick, _: &mut Context<Self>) {
        self.reports.remind(&self.scope);
        self.fetches.forget_finished();
        self.share_attention();
    }
}

/// Ages the last beacon: the third request in a row without an answer means that two were missed.
impl Handler<BeaconAsked> for BeaconActor {
    type Result = ();

    fn handle(&mut self, BeaconAsked(origin): BeaconAsked, _: &mut Context<Self>) {
        let Some(watched) = self.peers.get(&origin.address) else { return };
        self.apply(watched.count_request(origin.link));
    }
}

/// What was heard over the old connection no longer counts.
impl Handler<LinkChanged> for BeaconActor {
    type Result = ();

    fn handle(&mut self, LinkChanged(origin): LinkChanged, _: &mut Context<Self>) {
        let Some(watched) = self.peers.get(&origin.address) else { return };
        self.apply(watched.silence(origin.link));
    }
}

/// A node's beacon says where its brick is, and which other nodes there are.
impl Handler<NodeHeard> for BeaconActor {
    type Result = ();

    fn handle(&mut self, NodeHeard(origin, trip, beacon): NodeHeard, _: &mut Context<Self>) {
        let period = Duration::from_millis(beacon.beacon_period_ms.clamp(10, 10_000).into());
        let is_new = |told: &Address| !self.peers.contains_key(&told.as_told_by(&origin.address));
        let tells_news = beacon.peers.iter().any(is_new);
        let Some(watched) = self.peers.get_mut(&origin.address) else { return };
        let was_heard = watched.peer.node_health().is_ok();
        let marks = beacon.marks.clone();
        if !watched.hear_node(origin.link, trip, beacon, &self.scope, &self.view) {
            return;
        }
        if marks.is_empty() {
            self.witnesses.remove(&origin.address);
        } else {
            self.witnesses.insert(origin.address);
            self.peers.values().for_each(|watched| watched.check_against(&marks));
        }
        if !was_heard {
            self.apply(Change::Routes);
        }
        if period != self.view.beacon_period() {
            self.publish(|snapshot| snapshot.beacon_period = period);
        }
        if tells_news {
            self.update_peers();
        }
    }
}

/// A brick's beacon says what it holds, what its clock reads, and which ledger it has.
impl Handler<BrickHeard> for BeaconActor {
    type Result = ();

    fn handle(&mut self, BrickHeard(origin, trip, beacon): BrickHeard, _: &mut Context<Self>) {
        let Some(watched) = self.peers.get(&origin.address) else { return };
        let (peer, announced) = (watched.peer.clone(), beacon.cluster);
        self.witnesses.retain(|address| self.peers.contains_key(address));
        let witnesses = self.witnesses.iter().filter_map(|address| self.peers[address].peer.node());
        let told = witnesses.filter(|seen| !seen.silent).flat_map(|seen| seen.beacon.marks.clone());
        let own = peer.mark().into_iter().chain(peer.former_marks());
        // A client goes by the nodes' word, since it may outlast a whole cluster that is put back from snapshots.
        let marks: Vec<_> = told.chain(own.filter(|_| self.own.is_some())).collect();
        if !peer.is_near() && peer.brick().is_some_and(|last| last.beacon.starts != beacon.starts) {
            // Its neighbours know how far it had come, and so whether it has started from a snapshot.
            for (_, witness) in self.view.ring_after(&beacon.name).into_iter().take(WITNESSES_ASKED)
            {
                let (whose, done) = (Whose::One(witness.address.clone()), Responder::nobody());
                self.scope.mailbox.tell(Refresh { whose, done });
            }
        }
        let change = watched.hear_brick(origin.link, trip, beacon, &marks, &self.view);
        self.apply(change);
        if let Some((_, digest)) = announced.filter(|_| change != Change::Nothing) {
            self.fetch_ledger(&peer, digest);
        }
    }
}

impl Handler<LedgerFetched> for BeaconActor {
    type Result = ();

    fn handle(&mut self, LedgerFetched { digest, ledger }: LedgerFetched, _: &mut Context<Self>) {
        ledger.iter().for_each(|ledger| self.learn(ledger));
        self.fetches.end(digest);
    }
}

impl Handler<Learn> for BeaconActor {
    type Result = ();

    fn handle(&mut self, Learn { ledger, done }: Learn, _: &mut Context<Self>) {
        self.learn(&ledger);
        done.answer(());
    }
}

impl Handler<FloorRaised> for BeaconActor {
    type Result = ();

    fn handle(&mut self, raised: FloorRaised, _: &mut Context<Self>) {
        let watched = self.peers.get(&raised.address);
        // Another brick may be at the address by now, with a lower floor.
        if let Some(watched) = watched.filter(|watched| watched.peer.id() == raised.brick) {
            watched.raise_floor(raised.floor_us);
        }
        raised.done.answer(());
    }
}

impl Handler<Refresh> for BeaconActor {
    type Result = ();

    fn handle(&mut self, Refresh { whose, done }: Refresh, _: &mut Context<Self>) {
        let is_near = |peer: &Rc<Peer>| peer.is_near() || self.view.doubts(peer);
        let peers = match &whose {
            Whose::One(address) => self.view.peer(address).into_iter().collect(),
            Whose::Near => self.view.peers().into_iter().filter(is_near).collect(),
            Whose::All => self.view.peers(),
        };
        let mailbox = self.scope.mailbox.clone();
        self.scope.spawn(async move {
            join_all(peers.iter().map(|peer| poller::poll_now(peer, &mailbox))).await;
            // Through the mailbox, so that it comes after the beacons.
            mailbox.tell(Refreshed { awaits_ledgers: !matches!(whose, Whose::One(_)), done });
        });
    }
}

impl Handler<Refreshed> for BeaconActor {
    type Result = ();

    fn handle(&mut self, Refreshed { awaits_ledgers, done }: Refreshed, _: &mut Context<Self>) {
        if awaits_ledgers {
            self.fetches.answer_when_idle(done, &self.scope)
        } else {
            done.answer(())
        }
    }
}

impl Handler<MapOutdated> for BeaconActor {
    type Result = ();

    fn handle(&mut self, MapOutdated(by): MapOutdated, _: &mut Context<Self>) {
        by.and_then(|address| self.peers.get(&address)).into_iter().for_each(Watched::hurry);
        if self.refreshing.as_ref().is_none_or(JoinHandle::is_finished) {
            let view = self.view.clone();
            self.refreshing = Some(self.scope.spawn(async move {
                view.refresh_near().await;
                sleep(REFRESH_INTERVAL).await;
            }));
        }
    }
}

/// Twice in a beacon period, tells a restart actor of each brick or node that has missed two beacons.
impl Handler<ReportSilence> for BeaconActor {
    type Result = ();

    fn handle(&mut self, _: ReportSilence, _: &mut Context<Self>) {
        if self.reports.is_due() {
            let (view, mailbox) = (self.view.clone(), self.scope.mailbox.clone());
            let declined = self.declined.clone();
            self.reports.start(&self.scope, async move {
                mailbox.tell(SilenceReported(suspicion::report(&view, &declined).await));
            });
        }
    }
}

impl Handler<SilenceReported> for BeaconActor {
    type Result = ();

    fn handle(&mut self, SilenceReported(declined): SilenceReported, _: &mut Context<Self>) {
        self.declined = declined;
        self.reports.again_after(&self.scope, self.view.beacon_period() / 2);
    }
}
