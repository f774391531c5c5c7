//! What a Dlib knows of one node and its brick, and its links to them.

mod beacons;

use std::cell::{Cell, Ref, RefCell};
use std::rc::{Rc, Weak};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use super::Core;
use crate::bridge::{Link, Pending};
use crate::protocol::upkeep::Upkeep;
use crate::protocol::{
    Address, Beacon, BrickId, ClockSample, Holding, LatencyBeacon, NodeBeacon, Op, QueueKind,
    Refusal, Reply, Request, Stamp,
};

/// A refresh waits no longer than this for a peer that has only just stopped answering.
const REFRESH_TIMEOUT: Duration = Duration::from_millis(250);

const BOOT_TIMEOUT: Duration = Duration::from_secs(120);
pub(super) const UPKEEP_TIMEOUT: Duration = Duration::from_secs(10);
const STALLED: Duration = Duration::from_secs(2);

/// The last beacon of a node or a brick.
pub struct LastBeacon<B> {
    pub beacon: B,
    pub asked: Instant,
    /// It has since missed two beacons, or lost its link.
    pub silent: bool,
}

struct BrickLinks {
    port: u16,
    /// Beacons have a connection of their own, so that they never wait behind values.
    control: Link,
    /// Opened once the brick is known to be of our cluster.
    data: RefCell<Option<Link>>,
}

pub struct Peer {
    pub address: Address,
    core: Weak<Core>,
    created: Instant,
    node_link: Link,
    brick_links: RefCell<Option<Rc<BrickLinks>>>,
    brick_moved: Notify,
    node_missed_beacons: Cell<bool>,
    brick_missed_beacons: Cell<bool>,
    node: RefCell<Option<LastBeacon<NodeBeacon>>>,
    brick: RefCell<Option<LastBeacon<Beacon>>>,
    /// Why the brick that answers here is not listened to.
    stranger: RefCell<Option<Rc<str>>>,
    pub(super) clock: Cell<Option<ClockSample>>,
    /// Moving averages over reads of values and of versions. A brick that must go to its disk for
    /// the first may have the second in memory.
    read_latencies: [Cell<Duration>; 2],
    /// The moving average of its latency beacon.
    latency_us: Cell<u64>,
    /// The highest floor that its brick has told of.
    pub(super) floor_us: Cell<u64>,
    /// The brick that the ledger puts at this address, and its name.
    pub(super) expected: RefCell<Option<(BrickId, String)>>,
}

impl Peer {
    pub(super) fn new(core: &Rc<Core>, address: Address) -> Peer {
        Peer {
            node_link: link(core, &address, address.bridge_port),
            address,
            core: Rc::downgrade(core),
            created: Instant::now(),
            brick_links: RefCell::default(),
            brick_moved: Notify::new(),
            node_missed_beacons: Cell::new(false),
            brick_missed_beacons: Cell::new(false),
            node: RefCell::default(),
            brick: RefCell::default(),
            stranger: RefCell::default(),
            clock: Cell::default(),
            read_latencies: Default::default(),
            latency_us: Cell::default(),
            floor_us: Cell::default(),
            expected: RefCell::default(),
        }
    }

    pub fn node(&self) -> Ref<'_, Option<LastBeacon<NodeBeacon>>> {
        self.node.borrow()
    }

    pub fn brick(&self) -> Ref<'_, Option<LastBeacon<Beacon>>> {
        self.brick.borrow()
    }

    /// Its node's name, or its address if that is not known.
    pub fn name(&self) -> String {
        let from_brick = self.brick().as_ref().map(|seen| seen.beacon.name.clone());
        let from_node = || self.node().as_ref().map(|seen| seen.beacon.name.clone());
        let from_ledger = || self.expected.borrow().as_ref().map(|(_, name)| name.clone());
        from_brick
            .or_else(from_node)
            .or_else(from_ledger)
            .unwrap_or_else(|| self.address.to_string())
    }

    /// The brick that last answered here, or else the one that should.
    pub fn id(&self) -> Option<BrickId> {
        let expected = || self.expected.borrow().as_ref().map(|&(id, _)| id);
        self.brick().as_ref().map(|seen| seen.beacon.brick).or_else(expected)
    }

    /// Its brick's last beacon, if that still answers.
    pub fn live_beacon(&self) -> Result<Beacon, Rc<str>> {
        self.brick_health()?;
        self.brick().as_ref().map(|seen| seen.beacon.clone()).ok_or_else(|| "no beacon".into())
    }

    /// Whether its node answers, or why not.
    pub fn node_health(&self) -> Result<(), Rc<str>> {
        self.node_link.health()?;
        heard(&self.node())
    }

    /// Whether its brick answers, or why not.
    pub fn brick_health(&self) -> Result<(), Rc<str>> {
        match &*self.brick_links.borrow() {
            Some(links) => links.control.health()?,
            None => self.node_health()?,
        }
        self.stranger.borrow().clone().map_or_else(|| heard(&self.brick()), Err)
    }

    /// Whether its brick has missed two beacons. One whose link has only just broken has not.
    pub fn is_suspect(&self) -> bool {
        self.brick_missed_beacons.get() || (self.node().is_none() && self.is_node_suspect())
    }

    /// Whether its node has missed two beacons. One that has never answered gets time to boot.
    pub fn is_node_suspect(&self) -> bool {
        let expected = self.node().is_some() || self.created.elapsed() > BOOT_TIMEOUT;
        self.node_missed_beacons.get() && expected
    }

    /// How long its brick had been stuck on one batch of work, by its last beacon.
    pub fn stalled_for(&self) -> Duration {
        let longest = |seen: &LastBeacon<Beacon>| {
            seen.beacon.statistics.queues().iter().map(|queue| queue.running_us).max()
        };
        Duration::from_micros(self.brick().as_ref().and_then(longest).unwrap_or(0))
    }

    /// Whether its brick can be counted on while another is away.
    pub fn is_dependable(&self) -> bool {
        self.usable().is_ok() && self.stalled_for() < STALLED
    }

    pub fn is_full(&self) -> bool {
        self.brick().as_ref().is_some_and(|seen| seen.beacon.full)
    }

    /// What its brick last claimed to hold.
    pub fn holdings(&self) -> Vec<Holding> {
        self.brick().as_ref().map(|seen| seen.beacon.holdings.clone()).unwrap_or_default()
    }

    /// Whether its brick can be sent data requests, or why not.
    pub fn usable(&self) -> Result<(), Rc<str>> {
        self.with_data_link(Link::health)
    }

    pub(super) fn read_latency(&self, queue: QueueKind) -> &Cell<Duration> {
        &self.read_latencies[usize::from(queue == QueueKind::Ts)]
    }

    /// Decides who is asked first. By latency alone, all reads would go to one brick until its
    /// answers showed that.
    pub(super) fn read_cost(&self) -> Duration {
        let waiting = self.with_data_link(|link| Ok(link.in_flight())).unwrap_or(0) as u32;
        self.read_latencies.iter().map(Cell::get).sum::<Duration>().saturating_mul(waiting + 1)
    }

    /// An error means that `op` was certainly not sent.
    pub(super) fn call(&self, stamp: Stamp, op: Op) -> Result<Pending, Rc<str>> {
        self.with_data_link(|link| link.call(Request::Data(stamp, op)))
    }

    /// Asks `brick`, which should be the one here. A refusal or a failure is an error that names it.
    pub async fn upkeep(&self, brick: BrickId, upkeep: Upkeep) -> Result<Reply, String> {
        let is_join = matches!(upkeep, Upkeep::Join(_));
        let time_limit = UPKEEP_TIMEOUT + Duration::from_micros(upkeep.payload_bytes() as u64 / 4);
        let request = Request::Upkeep(brick, Box::new(upkeep));
        let pending = if is_join {
            self.call_brick(request)
        } else {
            self.with_data_link(|link| link.call(request))
        };
        self.outcome(pending, time_limit).await
    }

    /// The same, for when the answer does not matter.
    pub fn tell(&self, brick: BrickId, upkeep: Upkeep) {
        drop(self.with_data_link(|link| link.call(Request::Upkeep(brick, Box::new(upkeep)))));
    }

    /// The reply, unless it is a refusal or a failure, or the brick falls silent first.
    pub(super) async fn outcome(
        &self,
        pending: Result<Pending, Rc<str>>,
        time_limit: Duration,
    ) -> Result<Reply, String> {
        let falls_silent = async {
            loop {
                tokio::time::sleep(REFRESH_TIMEOUT).await;
                self.brick_health()?;
            }
        };
        let reply = tokio::select! {
            biased;
            reply = async { reply_within(pending?, time_limit).await } => reply,
            silence = falls_silent => silence,
        };
        let why = match reply {
            Ok(Reply::Refused(refusal)) => {
                self.note_refusal(&refusal);
                refusal.to_string()
            }
            Ok(Reply::Failed(why)) => why,
            Ok(reply) => return Ok(reply),
            Err(why) => why.to_string(),
        };
        Err(format!("{}: {why}", self.name()))
    }

    /// Learns what there is to learn from a refusal.
    pub(super) fn note_refusal(&self, refusal: &Refusal) {
        match (refusal, self.core.upgrade()) {
            (&Refusal::Purged(floor_us), _) => self.floor_us.update(|known| known.max(floor_us)),
            (Refusal::WrongReplicaGroup | Refusal::Offline, Some(core)) => core.refresh_soon(),
            _ => {}
        }
    }

    /// The paper's latency beacon, for the time since the last one.
    fn latency_beacon(&self) -> LatencyBeacon {
        let (requests, took) =
            self.with_data_link(|link| Ok(link.take_answered())).unwrap_or_default();
        if let Some(mean) = took.checked_div(requests) {
            self.latency_us.update(|average| average.midpoint(mean.as_micros() as u64));
        }
        LatencyBeacon { latency_us: self.latency_us.get(), requests: requests.into() }
    }

    fn with_data_link<T>(
        &self,
        work: impl FnOnce(&Link) -> Result<T, Rc<str>>,
    ) -> Result<T, Rc<str>> {
        self.brick_health()?;
        if self.brick().as_ref().is_some_and(|seen| seen.beacon.offline) {
            return Err("offline".into());
        }
        let links = self.brick_links.borrow();
        let data = links.as_ref().map(|links| links.data.borrow());
        data.as_deref().and_then(Option::as_ref).map_or_else(|| Err("it is empty".into()), work)
    }

    /// Sends a control request to its brick.
    pub fn call_brick(&self, request: Request) -> Result<Pending, Rc<str>> {
        match &*self.brick_links.borrow() {
            Some(links) => links.control.call(request),
            None => Err("its node has not answered yet".into()),
        }
    }

    /// Asks its brick, and waits for the reply.
    pub async fn ask_brick(
        &self,
        request: Request,
        time_limit: Duration,
    ) -> Result<Reply, Rc<str>> {
        reply_within(self.call_brick(request)?, time_limit).await
    }

    /// Asks its node, unless that is silent, and waits for the reply.
    pub async fn ask_node(&self, request: Request, time_limit: Duration) -> Result<Reply, Rc<str>> {
        self.node_health()?;
        reply_within(self.node_link.call(request)?, time_limit).await
    }
}

async fn reply_within(pending: Pending, time_limit: Duration) -> Result<Reply, Rc<str>> {
    timeout(time_limit, pending)
        .await
        .map_err(|_| "it does not answer")?
        .map_err(|_| "the connection closed".into())
}

fn link(core: &Core, address: &Address, port: u16) -> Link {
    let (network, seed) = (core.host.network.clone(), core.host.random(..));
    Link::new(network, address.at(port), core.cluster.clone(), seed)
}

fn heard<B>(last_beacon: &Option<LastBeacon<B>>) -> Result<(), Rc<str>> {
    match last_beacon {
        Some(LastBeacon { silent: false, .. }) => Ok(()),
        Some(_) => Err("it misses its beacons".into()),
        None => Err("no beacon from it yet".into()),
    }
}
