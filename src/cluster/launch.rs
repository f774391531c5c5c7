//! `dstore launch`: a cluster of real processes on one host.
//!
//! A node that exits stays down, as its host would: each node respawns only its own brick.

use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use futures_util::future::{join_all, select_all, try_join_all};
use rustix::process::Signal;
use tokio::process::Child;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::growing::{grower, listen_to_child};
use super::layout::Layout;
use super::serve::{self, STRAGGLER_TIMEOUT};
use super::site::{PortKind, Site, load_credentials};
use super::{ClusterError, child};
use crate::actors::node::Grower;
use crate::bridge::call_once;
use crate::bridge::tcp::TcpNetwork;
use crate::config::{Config, FailoverConfig};
use crate::os::StopSignals;
use crate::os::logging::LogFormat;
use crate::protocol::{Reply, Request, Secret};
use crate::security::random_secret;

const STOP_TIMEOUT: Duration = Duration::from_secs(5);

struct Node {
    site: Site,
    process: Child,
    ready: oneshot::Receiver<()>,
}

/// The nodes read `config_file` and the variables again; only their own flags differ.
pub async fn run(mut config: Config, config_file: Option<&Path>) -> Result<(), ClusterError> {
    let mut signals = StopSignals::new().map_err(ClusterError::Signals)?;
    if config.check_peers_can_log_in().is_err() {
        config.admin_password = Some(random_secret()?);
    }
    crate::resp::Users::new(&config)?;
    let network = TcpNetwork(load_credentials(&config)?.0);
    let mut layout = Layout::claim(&mut config)?;
    let sites = layout.nodes.iter().map(try_out).collect::<Result<Vec<_>, _>>()?;
    let dashboard = sites[0].dashboard(&config);
    let (grower, mut wishes) = grower();
    let start = |(site, node)| spawn(site, node, config_file, &grower);
    let mut nodes =
        sites.into_iter().zip(&layout.nodes).map(start).collect::<Result<Vec<_>, _>>()?;
    let serve = async {
        announce(&mut nodes, &layout.dir, &dashboard, &network).await?;
        while !nodes.is_empty() {
            let exits =
                select_all(nodes.iter_mut().map(|node| Box::pin(child::exited(&mut node.process))));
            let news = tokio::select! {
                (why, index, _) = exits => Err((why, index)),
                Some(wish) = wishes.recv() => Ok(wish),
            };
            match news {
                Err((why, index)) => {
                    tracing::warn!(node = %nodes.remove(index).site.name, "exited ({why}); `dstore node` can start it again");
                }
                Ok((wish, answer)) => {
                    let started = layout.next_node(wish).and_then(|config| {
                        let site = try_out(&config)?;
                        layout.count_next_node();
                        nodes.push(spawn(site.clone(), &config, config_file, &grower)?);
                        Ok(site.name)
                    });
                    let _ = answer.send(started);
                }
            }
        }
        Err(ClusterError::AllExited)
    };
    let result = tokio::select! {
        biased;
        () = signals.received() => Ok(()),
        result = serve => result,
    };
    join_all(nodes.iter_mut().map(stop)).await;
    result
}

/// Tried here first, so that a mistake gets one message and not one from each node.
fn try_out(config: &Config) -> Result<Site, ClusterError> {
    let site = Site::new(config)?;
    for kind in [PortKind::Clients, PortKind::Http, PortKind::Bridge, PortKind::Brick] {
        site.listen(kind)?;
    }
    site.claim(config).map(|_| site)
}

fn spawn(
    site: Site,
    config: &Config,
    config_file: Option<&Path>,
    grower: &Grower,
) -> Result<Node, ClusterError> {
    let mut command = child::command("node");
    let peers: Vec<_> = config.peers.iter().map(ToString::to_string).collect();
    command.args([
        "--name",
        &site.name,
        "--bind",
        &site.bind.to_string(),
        "--port",
        &site.port.to_string(),
    ]);
    command.args(["--peers", &peers.join(",")]).arg("--dir").arg(Path::new(".").join(&site.dir));
    command.args(config.cluster.replicas.map(|replicas| format!("--replicas={replicas}")));
    if let Some(file) = config_file {
        command.arg("--config").arg(Path::new(".").join(file));
    }
    // Never as arguments, which other users can see. They replace the files that they came from.
    for (name, secret) in
        [("DSTORE_PASSWORD", &config.password), ("DSTORE_ADMIN_PASSWORD", &config.admin_password)]
    {
        command
            .env(name, secret.as_ref().map_or("", Secret::expose))
            .env_remove(format!("{name}_FILE"));
    }
    command.envs(config.certs.iter().map(|dir| ("DSTORE_CERTS", dir)));
    command.arg(format!(
        "--log-format={}",
        if config.log_format == LogFormat::Json { "json" } else { "text" }
    ));
    command.args(config.insecure.then_some("--insecure"));
    command.envs(config.memory.map(|share| ("DSTORE_MEMORY", share.0.to_string())));
    command.env("DSTORE_HTTP_PORT", site.http_port.to_string());
    command.env("DSTORE_BRIDGE_PORT", site.bridge_port.to_string());
    command.env("DSTORE_BRICK_PORT", site.brick_port.to_string());
    let FailoverConfig { announce, cluster_port, announce_cluster_port, .. } = &config.failover;
    command
        .envs(announce.as_ref().map(|endpoint| ("DSTORE_FAILOVER_ANNOUNCE", endpoint.to_string())));
    command.envs(cluster_port.map(|port| ("DSTORE_FAILOVER_CLUSTER_PORT", port.to_string())));
    command.envs(
        announce_cluster_port
            .map(|port| ("DSTORE_FAILOVER_ANNOUNCE_CLUSTER_PORT", port.to_string())),
    );
    command.args(config.zone.iter().map(|zone| format!("--zone={zone}")));
    command.args(config.weight.map(|weight| format!("--weight={weight}")));
    command.arg(format!("--advertise={}", site.address())).stdin(Stdio::piped());
    let mut process =
        command.spawn().map_err(|error| ClusterError::Spawn { node: site.name.clone(), error })?;
    let (say_ready, ready) = oneshot::channel();
    if let Some((stdout, stdin)) = process.stdout.take().zip(process.stdin.take()) {
        actix_rt::spawn(listen_to_child(stdout, stdin, grower.clone(), say_ready));
    }
    Ok(Node { site, process, ready })
}

/// Prints the ready line, unless a node does not start.
async fn announce(
    nodes: &mut [Node],
    dir: &Path,
    dashboard: &str,
    network: &TcpNetwork,
) -> Result<(), ClusterError> {
    let ready = async |node: &mut Node| {
        (&mut node.ready)
            .await
            .map_err(|_| ClusterError::NodeDidNotStart { node: node.site.name.clone() })
    };
    try_join_all(nodes.iter_mut().map(ready)).await?;
    let _ =
        timeout(STRAGGLER_TIMEOUT, join_all(nodes.iter().map(|node| healthy(&node.site, network))))
            .await;
    let addresses: Vec<_> =
        nodes.iter().map(|node| node.site.address().at(node.site.port).to_string()).collect();
    let (count, addresses, dir) = (nodes.len(), addresses.join(", "), dir.display());
    serve::announce(&format!(
        "ready: {count} nodes serve Redis clients on {addresses}, with data in {dir}; watch them at {dashboard}"
    ));
    Ok(())
}

async fn healthy(site: &Site, network: &TcpNetwork) {
    loop {
        match call_once(network, &site.address().bridge(), Request::Status, STRAGGLER_TIMEOUT).await
        {
            Ok(Reply::Status(status)) if status.healthy => return,
            _ => sleep(Duration::from_millis(10)).await,
        }
    }
}

async fn stop(node: &mut Node) {
    child::signal(&node.process, Signal::TERM);
    // A frozen node must wake to see that.
    child::signal(&node.process, Signal::CONT);
    if timeout(STOP_TIMEOUT, node.process.wait()).await.is_err() {
        let _ = node.process.kill().await;
    }
}
