//! The ports that face users: Redis and HTTP.

use std::cell::Cell;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use super::fatal;
use super::site::{PortKind, Site, load_credentials};
use super::{ClusterError, backups, demo, serve};
use crate::actors::node::{Admin, NodeHandle};
use crate::actors::roster::Ports;
use crate::config::{Config, Limits};
use crate::http::{Console, DemoCounts, Scope};
use crate::os::StopSignals;
use crate::resp::{Environment, Gateway, Listeners, Setup, Users};
use crate::security::{Certificates, Credentials};

/// File descriptors kept from Redis clients, for the bridge, HTTP and the engine.
const RESERVED_FILES: u64 = 256;
/// More would only wait for the Dlib.
const MAX_USUAL_THREADS: usize = 4;
const INCIDENT_PERIOD: Duration = Duration::from_millis(250);

pub struct Front {
    pub credentials: Credentials,
    /// The counts of a load, if one is to run.
    pub demo: Option<Rc<Cell<DemoCounts>>>,
    config: Config,
    /// For the backups that are only sent on.
    spare_dir: PathBuf,
    public: Option<Arc<Certificates>>,
    users: Users,
    clients: Listeners,
    http: TcpListener,
}

impl Front {
    pub fn open(config: &Config, site: &Site) -> Result<Front, ClusterError> {
        let (credentials, public) = load_credentials(config)?;
        let (users, failover) = (Users::new(config)?, &config.failover);
        let (plain, http) = (site.listen(PortKind::Clients)?, site.listen(PortKind::Http)?);
        let cluster =
            failover.cluster.then(|| site.listen_for_cluster_clients(config)).transpose()?;
        let open = cluster
            .as_ref()
            .map(TcpListener::local_addr)
            .transpose()
            .map_err(ClusterError::UnknownPort)?;
        let cluster_port =
            open.map(|address| failover.told_cluster_port(site.port, address.port()));
        let clients = Listeners {
            plain,
            cluster,
            ports: Ports { announced: failover.announce.clone(), cluster_port },
        };
        let (config, spare_dir) = (config.clone(), site.dir.join("backups"));
        Ok(Front { credentials, demo: None, config, spare_dir, public, users, clients, http })
    }

    /// Serves through `node` until a signal comes. Prints the line that `ready` yields.
    pub async fn serve(
        self,
        node: &NodeHandle,
        scope: Scope,
        mut signals: StopSignals,
        ready: impl Future<Output = String>,
    ) {
        let Front { credentials, demo, config, spare_dir, public, users, clients, http } = self;
        warn_of_open_ports(&config);
        fatal::exit_when_blocked();
        let client = node
            .client()
            .with_timeout(config.client.timeout)
            .with_write_mode(config.client.write_mode);
        let tls = |wanted: bool| public.clone().filter(|_| wanted);
        let setup = Setup {
            client: client.clone(),
            node: Some(node.admin().services),
            limits: fit_to_file_limit(config.limits),
            failover: config.failover.clone(),
            users,
            port: config.port,
            environment: Environment::Real,
        };
        let gateway = Arc::new(Gateway::new(setup, tls(config.redis_tls)));
        let backing_up = backups::run(&config, spare_dir, node.admin(), credentials.clone());
        let console = Console {
            node: node.admin(),
            scope,
            gateway: gateway.clone(),
            credentials,
            hosts: hosts(&config),
            demo: demo.clone(),
            history: Default::default(),
        };
        let run = async {
            serve::announce(&ready.await);
            match (&demo, client.with_table(demo::TABLE)) {
                (Some(counts), Ok(client)) => demo::run(client, counts).await,
                _ => std::future::pending().await,
            }
        };
        let stopping = CancellationToken::new();
        let threads = config.gateway_threads.unwrap_or_else(threads_for_spare_cores);
        let reporting = report_clients(gateway.clone(), node.admin());
        let serving =
            fatal::spawn_vital("gateway", gateway.serve(clients, threads, stopping.clone()));
        // It outlasts the gateway, so that a load balancer can tell a node that stops from a dead one.
        let http = fatal::spawn_vital("HTTP server", console.serve(http, tls(config.http_tls)));
        tokio::select! {
            () = signals.received() => {}
            () = run => {}
            () = reporting => {}
            () = backing_up, if config.backup.is_on() => {}
        }
        demo.iter().for_each(|counts| serve::announce(&demo::summary(counts.get())));
        stopping.cancel();
        let _ = serving.await;
        http.abort();
    }
}

/// Tells the node how many clients the gateway has, and makes an event of each that it drops.
async fn report_clients(gateway: Arc<Gateway>, node: Admin) {
    loop {
        tokio::time::sleep(INCIDENT_PERIOD).await;
        node.front.update(|front| front.clients = gateway.counts().clients);
        gateway.take_incidents().iter().for_each(|incident| node.record("client", incident));
    }
}

/// The node and its brick can use two cores without any.
fn threads_for_spare_cores() -> usize {
    match std::thread::available_parallelism().map_or(1, usize::from) {
        ..=2 => 0,
        cores => (cores / 2).min(MAX_USUAL_THREADS),
    }
}

fn hosts(config: &Config) -> Vec<String> {
    let nodes = config.peers.iter().chain(&config.advertise).map(|address| &address.host);
    nodes.chain(&config.name).chain(&config.http_hosts).cloned().collect()
}

fn warn_of_open_ports(config: &Config) {
    if let Some(lacking) = config.unguarded() {
        tracing::warn!(bind = %config.bind, "running without {lacking}: keep these ports on a trusted network");
    }
}

fn fit_to_file_limit(limits: Limits) -> Limits {
    let room = crate::os::raise_file_limit().saturating_sub(RESERVED_FILES).max(1);
    if room >= limits.max_clients as u64 {
        return limits;
    }
    tracing::warn!(
        "the open-file limit leaves room for only {room} clients; raise it with `ulimit -n`"
    );
    Limits { max_clients: room as usize, ..limits }
}
