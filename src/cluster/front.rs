//! The ports that face users: Redis and HTTP.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use super::fatal;
use super::site::{PortKind, Site, load_credentials};
use super::{ClusterError, demo, serve};
use crate::actors::node::{Admin, NodeHandle};
use crate::config::{Config, Limits};
use crate::http::{Console, DemoCounts, Scope};
use crate::os::StopSignals;
use crate::resp::Gateway;
use crate::security::{Certificates, Credentials};

/// How long running commands get to finish after a signal.
const DRAIN: Duration = Duration::from_secs(1);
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
    public: Option<Arc<Certificates>>,
    clients: TcpListener,
    http: TcpListener,
}

impl Front {
    pub fn open(config: &Config, site: &Site) -> Result<Front, ClusterError> {
        let (credentials, public) = load_credentials(config)?;
        let (clients, http) = (site.listen(PortKind::Clients)?, site.listen(PortKind::Http)?);
        Ok(Front { credentials, demo: None, config: config.clone(), public, clients, http })
    }

    /// Serves through `node` until a signal comes. Prints the line that `ready` yields.
    pub async fn serve(
        self,
        node: &NodeHandle,
        scope: Scope,
        mut signals: StopSignals,
        ready: impl Future<Output = String>,
    ) {
        let Front { credentials, demo, config, public, clients, http } = self;
        warn_of_open_ports(&config);
        fatal::exit_when_blocked();
        let client = node
            .client()
            .with_timeout(config.client.timeout)
            .with_write_mode(config.client.write_mode);
        let tls = |wanted: bool| public.clone().filter(|_| wanted);
        let (limits, password) = (fit_to_file_limit(config.limits), config.password.clone());
        let gateway = Arc::new(Gateway::new(
            client.clone(),
            limits,
            config.port,
            password,
            tls(config.redis_tls),
        ));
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
        let reporting = record_incidents(gateway.clone(), node.admin());
        let serving =
            fatal::spawn_vital("gateway", gateway.serve(clients, threads, stopping.clone()));
        fatal::spawn_vital(
            "HTTP server",
            stopping.clone().run_until_cancelled_owned(console.serve(http, tls(config.http_tls))),
        );
        tokio::select! {
            () = signals.received() => {}
            () = run => {}
            () = reporting => {}
        }
        demo.iter().for_each(|counts| serve::announce(&demo::summary(counts.get())));
        stopping.cancel();
        let _ = tokio::time::timeout(DRAIN, serving).await;
    }
}

/// Makes an event of each client that the gateway drops.
async fn record_incidents(gateway: Arc<Gateway>, node: Admin) {
    loop {
        tokio::time::sleep(INCIDENT_PERIOD).await;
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
