//! The cluster as the beacon actor last saw it, for all other actors to read.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use tokio::time::Instant;

use super::BeaconActor;
use super::error::Unreachable;
use super::messages::{Learn, MapOutdated, Refresh, Whose};
use super::peer::Peer;
use super::snapshot::Snapshot;
use crate::actors::Host;
use crate::actors::supervision::{Mailbox, NoAnswer, Published};
use crate::bridge::ClusterCell;
use crate::protocol::copies::VACANT;
use crate::protocol::{
    Address, BrickId, ClusterClock, ClusterTime, KEY_CEILING_BYTES, Ledger, Position, Rgid,
    SizeLimits, Slot, VALUE_CEILING_BYTES,
};

/// A clock that is further than this from the cluster's is reported.
pub const TRUSTED_SKEW_US: u64 = 1_000_000;

/// Read-only: to change anything, it sends the beacon actor a message.
#[derive(Clone)]
pub struct ClusterView {
    pub host: Host,
    pub cluster: ClusterCell,
    snapshot: Published<Rc<Snapshot>>,
    beacon_actor: Mailbox<BeaconActor>,
}

impl ClusterView {
    pub(super) fn new(
        host: Host,
        cluster: ClusterCell,
        snapshot: Published<Rc<Snapshot>>,
        beacon_actor: Mailbox<BeaconActor>,
    ) -> ClusterView {
        ClusterView { host, cluster, snapshot, beacon_actor }
    }

    /// Has every beacon fetched now, and any new ledger. What cannot be fetched stays as it was.
    pub async fn refresh(&self) {
        let _ = self.beacon_actor.ask(|done| Refresh { whose: Whose::All, done }).await;
    }

    /// The same, without the far peers that there is no reason to doubt.
    pub async fn refresh_near(&self) {
        let _ = self.beacon_actor.ask(|done| Refresh { whose: Whose::Near, done }).await;
    }

    /// Whether there is a sign that the last beacon of `peer` no longer holds, or soon will not.
    pub(super) fn doubts(&self, peer: &Peer) -> bool {
        let is_late = peer.with_data_link(|link| Ok(link.has_waited(self.beacon_period())));
        is_late.unwrap_or(true)
            || peer.usable().is_err()
            || peer.id().is_some_and(|id| {
                self.snapshot.read(|snapshot| snapshot.routes().unconfirmed.contains(&id))
            })
    }

    /// Has a refresh started, unless one has only just run.
    pub fn refresh_soon(&self) {
        self.beacon_actor.tell(MapOutdated(None));
    }

    /// Has `ledger` merged into the view's. On `Ok`, [`ledger`](Self::ledger) includes it.
    pub async fn learn(&self, ledger: &Ledger) -> Result<(), NoAnswer> {
        self.beacon_actor.ask(|done| Learn { ledger: Box::new(ledger.clone()), done }).await
    }

    pub fn beacon_period(&self) -> Duration {
        self.snapshot.read(|snapshot| snapshot.beacon_period)
    }

    pub fn ledger(&self) -> Option<Rc<Ledger>> {
        self.snapshot.read(|snapshot| Some(snapshot.ledger.as_ref()?.0.clone()))
    }

    pub fn ledger_digest(&self) -> Option<u64> {
        self.snapshot.read(|snapshot| Some(snapshot.ledger.as_ref()?.1))
    }

    pub(super) fn clock(&self) -> Option<ClusterClock> {
        self.snapshot.read(|snapshot| snapshot.clock())
    }

    /// The cluster's time; `None` before the first beacon.
    pub fn time(&self) -> Option<ClusterTime> {
        Some(self.clock()?.read(self.host.monotonic_us(Instant::now()), self.host.wall_us()))
    }

    /// The cluster's time, or our own before the first beacon.
    pub fn unix_ms(&self) -> u64 {
        self.time().map_or_else(|| self.host.wall_us() / 1000, ClusterTime::early_ms)
    }

    /// The strictest limits of any brick.
    pub fn limits(&self) -> SizeLimits {
        self.snapshot.read(|snapshot| snapshot.routes().limits).unwrap_or(SizeLimits {
            key_bytes: KEY_CEILING_BYTES,
            value_bytes: VALUE_CEILING_BYTES,
            record_bytes: None,
        })
    }

    pub fn peers(&self) -> Vec<Rc<Peer>> {
        self.snapshot.read(|snapshot| snapshot.peers.values().cloned().collect())
    }

    pub fn peer(&self, address: &Address) -> Option<Rc<Peer>> {
        self.snapshot.read(|snapshot| snapshot.peers.get(address).cloned())
    }

    /// Where the member `brick` last answered.
    pub fn peer_of(&self, brick: BrickId) -> Option<Rc<Peer>> {
        self.snapshot.read(|snapshot| snapshot.routes().bricks.get(&brick).cloned())
    }

    /// Whether the node and the brick of a member both answer.
    pub fn answers(&self, brick: BrickId) -> bool {
        self.peer_of(brick).is_some_and(|peer| peer.usable().is_ok() && peer.node_health().is_ok())
    }

    /// The brick that last claimed `slot` at `position`, whether or not it answers.
    pub fn holder(&self, position: Position, slot: Slot) -> Option<Rc<Peer>> {
        self.snapshot.read(|snapshot| snapshot.routes().map.holder(position, slot).cloned())
    }

    /// One peer for each name, under an address that works if there is one. Retired bricks are left
    /// out, and so are addresses at which no member is or was.
    pub fn named_peers(&self) -> BTreeMap<String, Rc<Peer>> {
        self.by_name(self.peers())
    }

    /// Those of them whose beacons are asked for in every period.
    pub fn near_peers(&self) -> BTreeMap<String, Rc<Peer>> {
        self.by_name(self.peers().into_iter().filter(|peer| peer.is_near()).collect())
    }

    fn by_name(&self, mut peers: Vec<Rc<Peer>>) -> BTreeMap<String, Rc<Peer>> {
        let ledger = self.ledger();
        if let Some(ledger) = &ledger {
            let is_known = |peer: &Peer| peer.node_health().is_ok() || peer.brick_health().is_ok();
            peers.retain(|peer| match peer.id().filter(|id| ledger.members.contains_key(id)) {
                Some(id) => !ledger.is_retired(id),
                None => is_known(peer),
            });
        }
        let is_lost = |peer: &Peer| {
            ledger.as_ref().zip(peer.id()).is_some_and(|(ledger, id)| ledger.is_lost(id))
        };
        peers.sort_by_key(|peer| {
            (
                !is_lost(peer),
                peer.usable().is_ok(),
                peer.brick_health().is_ok(),
                peer.node_health().is_ok(),
                // Rather than a copy of its directory.
                peer.expected().is_some(),
            )
        });
        peers.into_iter().map(|peer| (peer.name(), peer)).collect()
    }

    /// Whether it may be about to learn of nodes that are running.
    pub fn is_starting(&self) -> bool {
        self.snapshot.read(|snapshot| {
            snapshot.ledger.is_none() || snapshot.peers.values().any(|peer| peer.is_being_dialled())
        })
    }

    /// Waits until it is no longer [starting](Self::is_starting), or for `time_limit`.
    pub async fn until_started(&self, time_limit: Duration) {
        let deadline = Instant::now() + time_limit;
        while self.is_starting() && Instant::now() < deadline {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    }

    /// Whether every key can be read and written.
    pub fn is_available(&self) -> bool {
        self.has_quorums(&[Rgid::ALL], |peer| peer.usable().is_ok())
    }

    /// Whether at least some can.
    pub fn serves_any_key(&self) -> bool {
        let serves = |rgid| self.has_quorums(&[rgid], |peer| peer.usable().is_ok());
        self.ledger().is_some_and(|ledger| ledger.groups().iter().any(|group| serves(group.rgid)))
    }

    /// Whether the bricks that pass `counts` are enough to read and write every key in `ranges`.
    pub fn has_quorums(&self, ranges: &[Rgid], counts: impl Fn(&Peer) -> bool) -> bool {
        let needed = self.ledger().map_or(usize::MAX, |ledger| ledger.quorum.serving());
        ranges.iter().all(|&range| self.weakest(range, &counts) >= needed)
    }

    /// Whether the bricks that pass `counts` are a write quorum at `position`.
    pub fn can_write(&self, position: Position, counts: impl Fn(&Peer) -> bool) -> bool {
        let is_counted =
            |&slot: &Slot| self.holder(position, slot).is_some_and(|peer| counts(&peer));
        self.ledger().is_some_and(|ledger| {
            ledger.quorum.slots().filter(is_counted).count() >= ledger.quorum.write()
        })
    }

    /// The fewest slots whose holders pass `counts` that any key in `range` has.
    pub fn weakest(&self, range: Rgid, counts: impl Fn(&Peer) -> bool) -> usize {
        let snapshot = self.snapshot.get();
        let Some((ledger, _)) = &snapshot.ledger else { return 0 };
        snapshot.routes().map.weakest(range, ledger.quorum, |peer| counts(peer))
    }

    /// Whether every slot of the keys in `range` is usable.
    pub fn is_whole(&self, range: Rgid) -> bool {
        let replicas = self.ledger().map_or(usize::MAX, |ledger| ledger.quorum.replicas());
        self.weakest(range, |peer| peer.usable().is_ok()) == replicas
    }

    /// Whether every slot of every key is usable.
    pub fn is_healthy(&self) -> bool {
        self.is_whole(Rgid::ALL)
    }

    /// Why the slot at `position` cannot be used, with its holder's name.
    pub fn absence(&self, position: Position, slot: Slot) -> Option<String> {
        let ledger = self.ledger()?;
        let brick = ledger.group_at(position).seats.get(slot.index())?.brick;
        let why = match (self.peer_of(brick).map(|peer| peer.usable()), self.holder(position, slot))
        {
            (Some(Ok(())), Some(_)) => return None,
            _ if brick == VACANT => "no brick has it yet".into(),
            _ if ledger.is_lost(brick) && !ledger.is_given_up(brick) => "its data is lost".into(),
            (Some(Ok(())), None) => "it is copying those keys".into(),
            (Some(Err(why)), _) => why.to_string(),
            (None, _) => {
                let recorded = self.peers().into_iter().find(|peer| peer.expected() == Some(brick));
                match recorded.map(|peer| peer.brick_health()) {
                    Some(Err(why @ Unreachable::RolledBack(_))) => why.to_string(),
                    _ => "it has not answered".into(),
                }
            }
        };
        Some(format!("{}: {why}", ledger.name(brick)))
    }

    /// Why each unusable slot of a group cannot be used, leaving one slot aside.
    pub fn absentees(&self, rgid: Rgid, except: Option<Slot>) -> Option<String> {
        let Some(ledger) = self.ledger() else { return Some(self.why_no_cluster()) };
        let slots = ledger.quorum.slots().filter(|&slot| Some(slot) != except);
        let absent: Vec<_> = slots.filter_map(|slot| self.absence(rgid.first(), slot)).collect();
        (!absent.is_empty()).then(|| absent.join("; "))
    }

    /// Why no brick of a cluster is known.
    pub fn why_no_cluster(&self) -> String {
        let peers = self.peers();
        let waiting = peers.iter().find_map(|peer| {
            let trouble = peer.node().as_ref()?.beacon.trouble.clone()?;
            Some(format!("the cluster is not running yet; {}: {trouble}", peer.name()))
        });
        waiting.unwrap_or_else(|| {
            let account = |peer: &Rc<Peer>| match peer.brick_health() {
                Ok(()) => format!("{}: its brick is empty", peer.address),
                Err(why) => format!("{}: {why}", peer.address),
            };
            let accounts: Vec<_> = peers.iter().take(5).map(account).collect();
            format!("no brick can be reached ({}); is DStore running there?", accounts.join("; "))
        })
    }
}
