//! The way to the steward: finding it, and noticing that it is gone.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::actors::beacon::{ClusterView, Peer, Unreachable};
use crate::bridge::Pending;
use crate::protocol::steward::{Office, StewardReply, StewardRequest};
use crate::protocol::{Reply, Request};

/// A steward that has answered nothing for this long is probed, and must then answer in the second time.
const QUIET: Duration = Duration::from_millis(40);
const PROBE_TIME: Duration = Duration::from_millis(100);
/// The steward serves no blocking call of a Dlib that it does not hear from.
const SIGN_OF_LIFE: Duration = Duration::from_millis(150);
/// A probe may wait behind calls, which are taken to travel no slower than this.
const SLOW_BYTES_PER_US: usize = 20;
/// After this the next node is asked, in case the first is frozen.
const FIND_TIME: Duration = Duration::from_millis(400);
/// A route is looked for again if it has been unused, or has gone through a relay, for this long.
const FRESH_FOR: Duration = Duration::from_secs(1);

pub struct Route {
    pub office: Office,
    /// The steward's node, or one that relays to it.
    via: Rc<Peer>,
    is_relayed: bool,
    found: Instant,
    heard: Cell<Instant>,
    sent: Cell<Instant>,
    pub log_end: Cell<u64>,
    /// The size of the calls that are on their way.
    pub bytes: Cell<usize>,
    /// One of the calls that wait probes for all.
    prober: Mutex<()>,
    origin: u64,
    pub lost: CancellationToken,
}

impl Route {
    /// Asks the nodes for the steward, which makes one of them take over if there is none.
    ///
    /// The node that has just been `lost` comes last, and the caller's `own` just before it: those two
    /// may only be cut off from each other, and another node would then relay.
    pub async fn find(
        view: &ClusterView,
        origin: u64,
        own: Option<&str>,
        lost: Option<&Route>,
    ) -> Option<Route> {
        let mut nodes: Vec<_> = view.named_peers().into_iter().collect();
        nodes.retain(|(_, peer)| peer.node_health().is_ok());
        nodes.sort_by_key(|(name, _)| {
            let is_own = own == Some(name);
            (lost.is_some_and(|lost| lost.office.node == *name), is_own == lost.is_some())
        });
        for (name, peer) in &nodes {
            let request = Request::Steward(Box::new(StewardRequest::Find));
            let Ok(Reply::Steward(reply)) = peer.ask_node(request, FIND_TIME).await else {
                continue;
            };
            let StewardReply::Office(office) = *reply else { continue };
            let is_silent =
                lost.is_some_and(|lost| lost.office.sitting == office.sitting && !lost.is_relayed);
            let direct = nodes.iter().find(|(name, _)| *name == office.node && !is_silent);
            return Some(Route {
                via: direct.map_or(peer, |(_, direct)| direct).clone(),
                is_relayed: direct.is_none() && *name != office.node,
                found: Instant::now(),
                heard: Cell::new(Instant::now()),
                sent: Cell::new(Instant::now()),
                log_end: Cell::new(office.log_end),
                bytes: Cell::new(0),
                prober: Mutex::new(()),
                origin,
                lost: CancellationToken::new(),
                office,
            });
        }
        None
    }

    /// Whether a new call may take it. That call is then named by a recent end of the log.
    pub fn is_fresh(&self) -> bool {
        let since = if self.is_relayed { self.found } else { self.heard.get() };
        !self.lost.is_cancelled() && since.elapsed() < FRESH_FOR
    }

    /// Makes a route that has been unused fresh again, if it still leads to the steward.
    pub async fn renew(&self) {
        if !self.is_relayed && !self.lost.is_cancelled() {
            self.probe().await;
        }
    }

    pub fn send(&self, request: StewardRequest, time: Duration) -> Result<Pending, Unreachable> {
        self.sent.set(Instant::now());
        let request = match self.is_relayed {
            false => request,
            true => StewardRequest::Relay {
                node: self.office.node.clone(),
                time_limit_ms: time.as_millis() as u32,
                request: Box::new(request),
            },
        };
        self.via.call_node(Request::Steward(Box::new(request)))
    }

    pub fn hear(&self, log_end: u64) {
        self.heard.set(Instant::now());
        self.log_end.update(|known| known.max(log_end));
    }

    /// Runs beside a call that waits, and ends once the route is lost.
    pub async fn watch(&self) {
        let probes = async {
            sleep(QUIET / 2).await;
            let _alone = self.prober.lock().await;
            loop {
                if self.heard.get().elapsed() >= QUIET || self.sent.get().elapsed() >= SIGN_OF_LIFE
                {
                    self.probe().await;
                }
                sleep(QUIET / 2).await;
            }
        };
        self.lost.run_until_cancelled(probes).await;
    }

    async fn probe(&self) {
        let transfer = Duration::from_micros((self.bytes.get() / SLOW_BYTES_PER_US) as u64);
        let (began, time) = (Instant::now(), PROBE_TIME + transfer);
        let Ok(pending) = self.send(StewardRequest::Probe(Some(self.origin)), time) else {
            return self.lost.cancel();
        };
        match &timeout(time, pending).await {
            Ok(Ok(Reply::Steward(reply)))
                if let StewardReply::Office(office) = &**reply
                    && office.sitting == self.office.sitting =>
            {
                self.hear(office.log_end)
            }
            Err(_) if self.via.last_node_transfer().max(Some(self.heard.get())) > Some(began) => {}
            _ => self.lost.cancel(),
        }
    }
}
