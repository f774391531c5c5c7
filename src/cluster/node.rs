//! `dstore node`: one node of a real cluster, with its brick as a child process.

use std::rc::Rc;

use super::ClusterError;
use super::brick::ChildProcess;
use super::fatal;
use super::front::Front;
use super::site::{PortKind, Site};
use crate::actors::Host;
use crate::actors::node::NodeHandle;
use crate::bridge::Port;
use crate::bridge::tcp::{self, TcpNetwork};
use crate::config::Config;
use crate::http::Scope;
use crate::os::StopSignals;
use crate::protocol::founding::check_founder_count;

/// `launched` says that `dstore launch` is its parent.
pub async fn run(config: Config, launched: bool) -> Result<(), ClusterError> {
    let mut signals = StopSignals::new().map_err(ClusterError::Signals)?;
    let site = Site::new(&config)?;
    if config.peers.is_empty() {
        return Err(ClusterError::NoPeers);
    }
    config.check_peers_can_log_in()?;
    let front = Front::open(&config, &site)?;
    let (_lock, mut plan) = site.claim(&config)?;
    plan.grower = launched.then(super::growing::grower_through_parent);
    if plan.cluster.is_none() && plan.peers.contains(&plan.address) {
        check_founder_count(plan.peers.len(), plan.quorum).map_err(ClusterError::Founders)?;
    }
    let (credentials, port) = (front.credentials.clone(), Port::default());
    let host = Host::real(Rc::new(TcpNetwork(credentials.clone())));
    fatal::spawn_vital(
        "bridge",
        tcp::listen(site.listen(PortKind::Bridge)?, port.clone(), credentials.clone()),
    );
    let driver = Box::new(ChildProcess(config.clone(), credentials));
    let node = tokio::select! {
        node = NodeHandle::start(host, plan, &port, driver) => node?,
        () = signals.received() => return Ok(()),
    };
    fatal::exit_when_down(&node);
    tracing::info!(node = %site.name, address = %site.address(), dir = ?site.dir, "started");
    let ready = async {
        node.available().await;
        let (address, dashboard) = (site.address().at(site.port), site.dashboard(&config));
        format!("ready: {} serves Redis clients on {address}; watch it at {dashboard}", site.name)
    };
    front.serve(&node, Scope::Node, signals, ready).await;
    node.stop().await;
    Ok(())
}
