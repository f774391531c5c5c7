//! Accepts Redis connections, and carries each command from its bytes to its reply's.

mod connection;
mod incidents;
mod input;
mod output;
mod pipeline;
mod threads;
mod transport;
mod usher;

use std::collections::BTreeMap;
use std::io::Write;
use std::net::TcpStream;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::OptionFuture;
use serde::Serialize;
use tokio::io::DuplexStream;
use tokio::net::TcpListener;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::incidents::{Cause, Incident, Incidents};
use self::threads::{Arrival, Threads};
use crate::actors::node::Services;
use crate::actors::roster::Ports;
use crate::actors::scripts::CatchUp;
use crate::client::Client;
use crate::config::{FailoverConfig, Limits};
use crate::os::sockets;
use crate::resp::exec::{Ends, Environment, Executor, Session, Setup, SlowCommand, Users};
use crate::security::Certificates;

const CATCH_UP: Duration = Duration::from_millis(700);
const MAX_LAST_ARRIVALS: usize = 1024;

/// The port for all Redis clients, and the one that only those of a Redis Cluster are told of.
pub struct Listeners {
    pub plain: TcpListener,
    pub cluster: Option<TcpListener>,
    /// What clients are told of the two.
    pub ports: Ports,
}

/// One node's Redis ports.
pub struct Gateway {
    executor: Arc<Executor>,
    tls: Option<Arc<Certificates>>,
    incidents: Incidents,
}

/// The clients that are connected, and what has happened since the node started.
pub struct Counts {
    pub clients: usize,
    pub connections: usize,
    pub rejected: usize,
    pub failed_logins: usize,
    pub commands: usize,
    /// The clients that were dropped, by the name of the limit.
    pub dropped: Vec<(&'static str, usize)>,
}

/// The connections that have come from one host, as one user, with one library and name.
#[derive(Serialize)]
pub struct ClientGroup {
    host: String,
    user: String,
    library: String,
    name: String,
    connections: usize,
    subscribers: usize,
}

impl Gateway {
    pub fn new(setup: Setup, tls: Option<Arc<Certificates>>) -> Gateway {
        Gateway { executor: Arc::new(Executor::new(setup)), tls, incidents: Incidents::default() }
    }

    /// A gateway without a port or a password, for [`serve_stream`](Self::serve_stream).
    pub fn in_memory(
        client: Client,
        node: Option<Services>,
        limits: Limits,
        environment: Environment,
    ) -> Gateway {
        let (failover, users) = (FailoverConfig::default(), Users::open());
        Gateway::new(Setup { client, node, limits, failover, users, port: 0, environment }, None)
    }

    /// Serves until `stopping` is cancelled. It then hands its clients over, and answers their last commands.
    pub async fn serve(
        self: Arc<Self>,
        listeners: Listeners,
        threads: usize,
        stopping: CancellationToken,
    ) {
        let (threads, connections) = (Threads::start(self.clone(), threads), TaskTracker::new());
        let admit = async |socket, is_cluster| {
            let arrival = self.let_in(socket, is_cluster, &connections);
            OptionFuture::from(arrival.map(|arrival| threads.serve(arrival))).await;
        };
        let closing = CancellationToken::new();
        let listen = async |listener: Option<TcpListener>, is_cluster| {
            let Some(listener) = listener else { return };
            while let Some(socket) = closing.run_until_cancelled(sockets::accept(&listener)).await {
                OptionFuture::from(socket.into_std().ok().map(|socket| admit(socket, is_cluster)))
                    .await;
            }
            for socket in last_arrivals(listener) {
                admit(socket, is_cluster).await;
            }
        };
        let serve = async {
            // Clients that come meanwhile wait in the listeners. They may have loaded their scripts long ago.
            if let Ok(node) = self.executor.node() {
                let _ = timeout(CATCH_UP, node.scripts.ask(CatchUp)).await;
            }
            let hand_over = async {
                stopping.cancelled().await;
                usher::hand_over(&self.executor).await;
                closing.cancel();
            };
            tokio::join!(
                listen(Some(listeners.plain), false),
                listen(listeners.cluster, true),
                hand_over
            );
            connections.close();
            usher::see_out(&self.executor, connections.wait()).await;
        };
        tokio::select! {
            biased;
            () = usher::watch(&self.executor, &listeners.ports) => {}
            () = serve => {}
        }
    }

    fn let_in(
        &self,
        mut socket: TcpStream,
        is_cluster: bool,
        connections: &TaskTracker,
    ) -> Option<Arrival> {
        let Executor { limits, pending_logins, counters, .. } = &*self.executor;
        let id = self.next_id();
        if connections.len() < limits.max_clients || pending_logins.evict_oldest() {
            return Some(Arrival { id, socket, is_cluster, place: connections.token() });
        }
        counters.rejected.add(1);
        let (peer, name) = (socket.peer_addr().ok(), String::new());
        self.incidents.report(Incident { cause: Cause::MaxClients, id, peer, name });
        // Clients recognize these very words. A new socket has room for them.
        let _ = socket.write(b"-ERR max number of clients reached\r\n");
        None
    }

    /// Serves one client in this process, until it closes its end.
    pub async fn serve_stream(&self, mut stream: DuplexStream) {
        let session = Session::new(self.executor.clone(), self.next_id(), Ends::default(), None);
        connection::run(self, session, &mut stream).await;
    }

    pub fn counts(&self) -> Counts {
        let counters = &self.executor.counters;
        Counts {
            clients: self.executor.clients.lock().len(),
            connections: counters.connections.get(),
            rejected: counters.rejected.get(),
            failed_logins: counters.failed_logins.get(),
            commands: counters.commands.get(),
            dropped: self.incidents.totals(),
        }
    }

    /// The largest groups.
    pub fn client_groups(&self, most: usize) -> Vec<ClientGroup> {
        let clients: Vec<_> = self.executor.clients.lock().values().cloned().collect();
        let mut counts = BTreeMap::<_, (usize, usize)>::new();
        for client in clients {
            let client = client.lock();
            let host = client.ends.peer.map(|peer| peer.ip().to_canonical());
            let group =
                (host, client.rights.user.to_string(), client.library.clone(), client.name.clone());
            let (connections, subscribers) = counts.entry(group).or_default();
            *connections += 1;
            *subscribers += usize::from(client.subscriptions != [0; 3]);
        }
        let mut counts = Vec::from_iter(counts);
        counts.sort_by_key(|(_, (connections, _))| std::cmp::Reverse(*connections));
        let groups = counts.into_iter().take(most);
        groups
            .map(|((host, user, library, name), (connections, subscribers))| {
                let host = host.map(|host| host.to_string()).unwrap_or_default();
                ClientGroup { host, user, library, name, connections, subscribers }
            })
            .collect()
    }

    /// The latest.
    pub fn slow_commands(&self, most: usize) -> Vec<SlowCommand> {
        self.executor.slow_log.summaries(most)
    }

    /// The clients that were dropped since the last call. Of a flood, only a few are kept.
    pub fn take_incidents(&self) -> Vec<Incident> {
        self.incidents.take()
    }

    fn next_id(&self) -> u64 {
        self.executor.counters.connections.add(1) as u64
    }
}

/// Closes `listener`, and returns the connections that it had not handed out. Their clients take them for
/// open, and would lose a command to a reset.
fn last_arrivals(listener: TcpListener) -> Vec<TcpStream> {
    let Ok(listener) = listener.into_std() else { return Vec::new() };
    let waiting = listener.incoming().map_while(Result::ok).take(MAX_LAST_ARRIVALS);
    waiting.filter(|socket| socket.set_nonblocking(true).is_ok()).collect()
}
