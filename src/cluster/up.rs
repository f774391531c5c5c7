//! `dstore up`: a whole cluster in one process, linked by mailboxes.
//!
//! Its nodes also listen on TCP, for Rust clients and the command line. Only the first uses the
//! ports derived from `--port`; the rest take free ones, which clients learn from the first.

use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::{join_all, try_join_all};
use parking_lot::Mutex;

use super::ClusterError;
use super::fatal;
use super::front::Front;
use super::growing::grower;
use super::layout::Layout;
use super::serve::STRAGGLER_TIMEOUT;
use super::site::{PortKind, Site};
use crate::actors::Host;
use crate::actors::node::{Grower, InProcess, NodeHandle, NodePlan};
use crate::bridge::local::LocalNetwork;
use crate::bridge::{Port, tcp};
use crate::config::Config;
use crate::http::Scope;
use crate::os::StopSignals;
use crate::protocol::Address;
use crate::security::Credentials;
use crate::storage::directory::DirectoryLock;
use crate::storage::{Storage, StorageError};

/// How long a killed brick's workers get to let go of its storage.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);

/// With `demo`, it is under a gentle load.
pub async fn run(mut config: Config, demo: bool) -> Result<(), ClusterError> {
    config.recovery.allow_faults.get_or_insert(true);
    let signals = StopSignals::new().map_err(ClusterError::Signals)?;
    crate::os::raise_file_limit();
    let mut layout = Layout::claim(&mut config)?;
    let first = Site::new(&layout.nodes[0])?;
    let mut front = Front::open(&config, &first)?;
    front.demo = demo.then(Rc::default);
    let network = Rc::new(LocalNetwork::default());
    let listeners = Listeners { network: network.clone(), credentials: front.credentials.clone() };
    let places = layout
        .nodes
        .iter()
        .enumerate()
        .map(|(index, node)| Place::open(&listeners, node, config.port, index == 0));
    let places = places.collect::<Result<Vec<_>, _>>()?;
    let (grower, mut wishes) = grower::<ClusterError>();
    let peers = places.iter().map(|place| place.site.address()).collect();
    let shared = Shared { host: Host::real(network), peers, grower };
    let claims = places.iter().map(|place| shared.claim(place)).collect::<Result<Vec<_>, _>>()?;
    let (mut locks, plans): (Vec<_>, Vec<NodePlan>) = claims.into_iter().unzip();
    let nodes =
        try_join_all(places.iter().zip(plans).map(|(place, plan)| shared.start(place, plan)))
            .await?;
    let (dir, mut added) = (layout.dir.clone(), Vec::new());
    let grow = async {
        while let Some((wish, answer)) = wishes.recv().await {
            let started = async {
                let place = Place::open(&listeners, &layout.next_node(wish)?, config.port, false)?;
                let (lock, plan) = shared.claim(&place)?;
                layout.count_next_node();
                locks.push(lock);
                added.push(shared.start(&place, plan).await?);
                Ok(place.site.name)
            };
            let _ = answer.send(started.await);
        }
    };
    let ready = async {
        nodes[0].available().await;
        let healthy = async {
            while !nodes[0].admin().fresh_status().await.healthy {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        };
        let _ = tokio::time::timeout(STRAGGLER_TIMEOUT, healthy).await;
        let address = places[0].site.address().at(config.port);
        format!(
            "ready: {} bricks serve Redis clients on {address}, with data in {}; watch them at {}",
            nodes[0].admin().status().bricks.len(),
            dir.display(),
            first.dashboard(&config),
        )
    };
    tokio::select! {
        () = front.serve(&nodes[0], Scope::Cluster, signals, ready) => {}
        () = grow => {}
    }
    join_all(nodes.into_iter().chain(added).map(NodeHandle::stop)).await;
    Ok(())
}

/// A node with its ports open.
struct Place {
    config: Config,
    site: Site,
    /// Only that one has ports for Redis clients and HTTP.
    is_first: bool,
    node_port: Port,
    brick_port: Port,
}

impl Place {
    fn open(
        listeners: &Listeners,
        config: &Config,
        client_port: u16,
        is_first: bool,
    ) -> Result<Place, ClusterError> {
        let mut site = Site { port: client_port, ..Site::new(config)? };
        if !is_first {
            (site.bridge_port, site.brick_port) = (0, 0);
        }
        let (bridge_number, node_port) = listeners.open(&site, PortKind::Bridge)?;
        let (brick_number, brick_port) = listeners.open(&site, PortKind::Brick)?;
        (site.bridge_port, site.brick_port) = (bridge_number, brick_number);
        Ok(Place { config: config.clone(), site, is_first, node_port, brick_port })
    }
}

/// What all nodes of the process have in common.
struct Shared {
    host: Host,
    peers: Vec<Address>,
    grower: Grower,
}

impl Shared {
    fn claim(&self, place: &Place) -> Result<(DirectoryLock, NodePlan), ClusterError> {
        let (lock, plan) =
            place.site.claim(&Config { peers: self.peers.clone(), ..place.config.clone() })?;
        let advertise = Some(plan.address.clone());
        let http_port = plan.http_port.filter(|_| place.is_first);
        Ok((lock, NodePlan { grower: Some(self.grower.clone()), advertise, http_port, ..plan }))
    }

    async fn start(&self, place: &Place, plan: NodePlan) -> Result<NodeHandle, ClusterError> {
        let driver = driver(&self.host, &place.config, &place.site, &place.brick_port);
        Ok(NodeHandle::start(self.host.clone(), plan, &place.node_port, Box::new(driver))
            .await
            .inspect(fatal::exit_when_down)?)
    }
}

/// The two ways to a node or a brick: from within the process, and over TCP.
struct Listeners {
    network: Rc<LocalNetwork>,
    credentials: Credentials,
}

impl Listeners {
    /// A port that both lead to, and its number.
    fn open(&self, site: &Site, kind: PortKind) -> Result<(u16, Port), ClusterError> {
        let (listener, port) = (site.listen(kind)?, Port::default());
        let number = listener.local_addr().map_err(ClusterError::UnknownPort)?.port();
        self.network.listen(site.address().at(number), port.clone());
        fatal::spawn_vital("bridge", tcp::listen(listener, port.clone(), self.credentials.clone()));
        Ok((number, port))
    }
}

fn driver(host: &Host, config: &Config, site: &Site, port: &Port) -> InProcess {
    let settings = Arc::new((site.clone(), config.clone()));
    // Closing an engine waits for its threads, so the last reference must not die on this one.
    let last: Arc<Mutex<Option<Arc<dyn Storage>>>> = Arc::default();
    let open = move || {
        let (settings, last) = (settings.clone(), last.clone());
        let opening = actix_rt::task::spawn_blocking(move || {
            let mut last = last.lock();
            let deadline = Instant::now() + CLOSE_TIMEOUT;
            while last.as_ref().is_some_and(|old| Arc::strong_count(old) > 1)
                && Instant::now() < deadline
            {
                std::thread::sleep(Duration::from_millis(1));
            }
            *last = None;
            Ok(last.insert(Arc::new(settings.0.open_storage(&settings.1)?)).clone())
        });
        Box::pin(async {
            opening.await.map_err(|_| StorageError::Io("opening was interrupted".into()))?
        }) as _
    };
    InProcess {
        host: host.clone(),
        config: config.clone(),
        port: port.clone(),
        open: Box::new(open),
    }
}
