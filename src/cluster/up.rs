//! `dstore up`: a whole cluster in one process, linked by mailboxes.
//!
//! Its nodes also listen on TCP, for Rust clients and the command line. Only the first uses the
//! ports derived from `--port`; the rest take free ones, which clients learn from the first.

use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::{join_all, try_join_all};
use parking_lot::Mutex;
use tokio::net::TcpListener;

use super::layout::Layout;
use super::serve::{self, STRAGGLER_PATIENCE, StopSignals};
use super::site::{Door, Site};
use crate::actors::Host;
use crate::actors::node::{InProcess, NodeHandle, NodePlan};
use crate::bridge::local::LocalNetwork;
use crate::bridge::{Port, tcp};
use crate::config::Config;
use crate::storage::{Storage, StorageError};

/// How long a killed brick's workers get to let go of its storage.
const CLOSE_PATIENCE: Duration = Duration::from_secs(5);

pub async fn run(mut config: Config) -> Result<(), String> {
    config.recovery.allow_faults.get_or_insert(true);
    let signals = StopSignals::new()?;
    serve::raise_file_limit();
    let layout = Layout::claim(&config)?;
    let clients = Site::new(&layout.nodes[0])?.listen(Door::Clients)?;
    let network = Rc::new(LocalNetwork::default());
    let mut places = Vec::new();
    for (index, node) in layout.nodes.iter().enumerate() {
        let mut site = Site { port: config.port, ..Site::new(node)? };
        if index > 0 {
            (site.bridge_port, site.brick_port) = (0, 0);
        }
        let (bridge_port, node_port) = open_port(&network, &site, site.listen(Door::Bridge)?)?;
        let (brick_port, brick) = open_port(&network, &site, site.listen(Door::Brick)?)?;
        places.push((Site { bridge_port, brick_port, ..site }, node_port, brick));
    }
    let config =
        Config { peers: places.iter().map(|(site, ..)| site.address()).collect(), ..config };
    let claims =
        places.iter().map(|(site, ..)| site.claim(&config)).collect::<Result<Vec<_>, _>>()?;
    let (_locks, plans): (Vec<_>, Vec<NodePlan>) = claims.into_iter().unzip();
    let host = Host::real(network);
    let starts = places.iter().zip(plans).map(|((site, node_port, brick_port), plan)| {
        NodeHandle::start(
            host.clone(),
            plan,
            node_port,
            Box::new(driver(&host, &config, site, brick_port)),
        )
    });
    let nodes = try_join_all(starts).await?;
    let ready = async {
        nodes[0].available().await;
        let healthy = async {
            while !nodes[0].dlib().is_healthy() {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        };
        let _ = tokio::time::timeout(STRAGGLER_PATIENCE, healthy).await;
        let address = places[0].0.address().at(config.port);
        format!(
            "ready: {} bricks serve Redis clients on {address}, with data in {}",
            nodes.len(),
            layout.dir.display()
        )
    };
    serve::gateway(&config, &nodes[0], clients, signals, ready).await;
    join_all(nodes.into_iter().map(NodeHandle::stop)).await;
    Ok(())
}

/// A port that both `listener` and the local network lead to, and its number.
fn open_port(
    network: &LocalNetwork,
    site: &Site,
    listener: TcpListener,
) -> Result<(u16, Port), String> {
    let number = listener.local_addr().map_err(|error| format!("cannot listen: {error}"))?.port();
    let port = Port::default();
    network.listen(site.address().at(number), port.clone());
    actix_rt::spawn(tcp::listen(listener, port.clone()));
    Ok((number, port))
}

fn driver(host: &Host, config: &Config, site: &Site, port: &Port) -> InProcess {
    let settings = Arc::new((site.clone(), config.clone()));
    // Closing an engine waits for its threads, so the last reference must not die on this one.
    let last: Arc<Mutex<Option<Arc<dyn Storage>>>> = Arc::default();
    let open = move || {
        let (settings, last) = (settings.clone(), last.clone());
        let opening = actix_rt::task::spawn_blocking(move || {
            let mut last = last.lock();
            let deadline = Instant::now() + CLOSE_PATIENCE;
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
