//! Keeps what is known of a peer up to date.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join;
use tokio::time::Instant;

use super::{BrickLinks, LastBeacon, Peer, REFRESH_TIMEOUT, link};
use crate::actors::dlib::Core;
use crate::actors::dlib::poller::{Heard, Poller};
use crate::bridge::Link;
use crate::protocol::{Beacon, ClockSample, Hello, LatencyBeacon, NodeBeacon, Reply, Request};

/// A clock reading whose round trip took longer is too vague to replace an earlier one.
const MAX_CLOCK_ROUND_TRIP: Duration = Duration::from_secs(1);

impl Peer {
    /// Fetches both beacons now, from whichever of the two is not silent.
    pub async fn refresh(&self) {
        let asked = Instant::now();
        let hear = |reply: Result<Reply, _>| reply.map(|reply| self.hear(asked, reply));
        let node = async {
            hear(self.ask_node(Request::Beacon(Default::default()), REFRESH_TIMEOUT).await)
        };
        let brick = async {
            self.brick_health()?;
            hear(self.ask_brick(Request::Beacon(Default::default()), REFRESH_TIMEOUT).await)
        };
        let _ = join(node, brick).await;
    }

    /// Keeps the sightings up to date, for ever.
    pub async fn watch(self: Rc<Self>) {
        let brick = async {
            loop {
                let links = self.brick_links.borrow().clone();
                tokio::select! {
                    biased;
                    () = self.brick_moved.notified() => {}
                    Some(()) = async { self.poll(&links?.control, &self.brick, &self.brick_missed_beacons, || self.latency_beacon()).await } => {}
                }
            }
        };
        join(
            self.poll(&self.node_link, &self.node, &self.node_missed_beacons, Default::default),
            brick,
        )
        .await;
    }

    async fn poll<B>(
        &self,
        link: &Link,
        last_beacon: &RefCell<Option<LastBeacon<B>>>,
        missed: &Cell<bool>,
        latency: impl Fn() -> LatencyBeacon,
    ) -> Option<()> {
        let mut poller = Poller::new(link);
        loop {
            let period = self.core.upgrade()?.beacon_period.get();
            match poller.next(period, &latency).await {
                Heard::Beacon { asked, reply } => self.hear(asked, reply),
                news => {
                    if matches!(news, Heard::Silence) {
                        missed.set(true);
                    }
                    if let Some(seen) = &mut *last_beacon.borrow_mut() {
                        seen.silent = true;
                    }
                    self.core.upgrade()?.outdate_map();
                }
            }
        }
    }

    fn hear(&self, asked: Instant, reply: Reply) {
        let Some(core) = self.core.upgrade() else { return };
        match reply {
            Reply::NodeBeacon(beacon) => self.hear_node(&core, asked, *beacon),
            Reply::Beacon(beacon) => self.hear_brick(&core, asked, *beacon),
            _ => {}
        }
    }

    fn hear_node(&self, core: &Rc<Core>, asked: Instant, beacon: NodeBeacon) {
        self.node_missed_beacons.set(false);
        let port = beacon.brick_port;
        let period = Duration::from_millis(beacon.beacon_period_ms.clamp(10, 10_000).into());
        let tells_news =
            beacon.peers.iter().any(|told| core.peer(&told.as_told_by(&self.address)).is_none());
        if replace(&self.node, asked, beacon, |_, _| false).is_none() {
            return;
        }
        core.beacon_period.set(period);
        if self.brick_links.borrow().as_ref().is_none_or(|links| links.port != port) {
            let control = link(core, &self.address, port);
            self.brick_links.replace(Some(Rc::new(BrickLinks {
                port,
                control,
                data: None.into(),
            })));
            self.brick_moved.notify_one();
        }
        if tells_news {
            core.update_peers();
        }
    }

    fn hear_brick(&self, core: &Rc<Core>, asked: Instant, beacon: Beacon) {
        self.brick_missed_beacons.set(false);
        // The handshake cannot have checked this if either side had no cluster at the time.
        let theirs = beacon.cluster.map(|(cluster, _)| cluster);
        let ours = theirs.map(|theirs| *core.cluster.get_or_init(|| theirs));
        let stranger = Hello::new(ours).check(&Hello::new(theirs)).err();
        self.stranger.replace(stranger.map(|why| why.to_string().into()));
        if stranger.is_some() {
            return;
        }
        let at = |instant| core.host.monotonic_us(instant);
        let sample = ClockSample::new(beacon.clock_us, at(asked), at(Instant::now()));
        let differs = |a: &Beacon, b: &Beacon| {
            (a.brick, &a.holdings, a.withdrawn, a.limits, a.cluster.is_some())
                != (b.brick, &b.holdings, b.withdrawn, b.limits, b.cluster.is_some())
        };
        let (is_same, floor_us, ledger) =
            (self.id() == Some(beacon.brick), beacon.floor_us, beacon.cluster);
        let Some(changed) = replace(&self.brick, asked, beacon, differs) else { return };
        self.floor_us.update(|known| if is_same { known.max(floor_us) } else { floor_us });
        if let Some((_, digest)) = ledger {
            core.fetch_ledger(self, digest);
        }
        if self.clock.get().is_none() || asked.elapsed() < MAX_CLOCK_ROUND_TRIP {
            self.clock.set(Some(sample));
        }
        // A brick that was slow gets another chance as the memory of that fades.
        self.read_latencies.iter().for_each(|average| average.update(|latency| latency / 2));
        if let Some(links) = self.brick_links.borrow().as_ref().filter(|_| theirs.is_some()) {
            links.data.borrow_mut().get_or_insert_with(|| link(core, &self.address, links.port));
        }
        if changed { core.outdate_map() } else { core.outdate_clock() }
    }
}

/// Keeps `beacon` unless a later one is known, and says whether it brings news.
fn replace<B>(
    last_beacon: &RefCell<Option<LastBeacon<B>>>,
    asked: Instant,
    beacon: B,
    differs: impl Fn(&B, &B) -> bool,
) -> Option<bool> {
    let mut last_beacon = last_beacon.borrow_mut();
    let news = match &*last_beacon {
        Some(seen) if seen.asked > asked => return None,
        Some(seen) => seen.silent || differs(&seen.beacon, &beacon),
        None => true,
    };
    *last_beacon = Some(LastBeacon { beacon, asked, silent: false });
    Some(news)
}
