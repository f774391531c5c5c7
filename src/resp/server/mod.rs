//! Accepts Redis connections, and carries each command from its bytes to its reply's.

mod connection;
mod incidents;
mod input;
mod output;
mod pipeline;
mod threads;
mod transport;

use std::io::Write;
use std::sync::Arc;

use tokio::io::DuplexStream;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::incidents::{Cause, Incident, Incidents};
use self::threads::{Arrival, Threads};
use crate::client::Client;
use crate::config::Limits;
use crate::os::sockets;
use crate::protocol::Secret;
use crate::resp::exec::{Environment, Executor, Session};
use crate::security::Certificates;

/// One node's Redis port.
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

impl Gateway {
    pub fn new(
        client: Client,
        limits: Limits,
        port: u16,
        password: Option<Secret>,
        tls: Option<Arc<Certificates>>,
    ) -> Gateway {
        let executor = Executor::new(client, limits, port, password, Environment::Real);
        Gateway { executor: Arc::new(executor), tls, incidents: Incidents::default() }
    }

    /// A gateway without a port or a password, for [`serve_stream`](Self::serve_stream).
    pub fn in_memory(client: Client, limits: Limits, environment: Environment) -> Gateway {
        Gateway {
            executor: Arc::new(Executor::new(client, limits, 0, None, environment)),
            tls: None,
            incidents: Incidents::default(),
        }
    }

    /// Serves until `stopping` is cancelled, and then until running commands have been answered.
    pub async fn serve(
        self: Arc<Self>,
        listener: TcpListener,
        threads: usize,
        stopping: CancellationToken,
    ) {
        let (threads, connections) = (Threads::start(self.clone(), threads), TaskTracker::new());
        let Executor { limits, pending_logins, counters, .. } = &*self.executor;
        while let Some(socket) = stopping.run_until_cancelled(sockets::accept(&listener)).await {
            let id = self.next_id();
            let Ok(mut socket) = socket.into_std() else { continue };
            if connections.len() >= limits.max_clients && !pending_logins.evict_oldest() {
                counters.rejected.add(1);
                let (peer, name) = (socket.peer_addr().ok(), String::new());
                self.incidents.report(Incident { cause: Cause::MaxClients, id, peer, name });
                // Clients recognize these very words. A new socket has room for them.
                let _ = socket.write(b"-ERR max number of clients reached\r\n");
            } else {
                // A token of its own, so that connections do not share one list of waiters.
                let stopping = stopping.child_token();
                threads.serve(Arrival { id, socket, stopping, place: connections.token() }).await;
            }
        }
        drop(listener);
        connections.close();
        connections.wait().await;
    }

    /// Serves one client in this process, until it closes its end.
    pub async fn serve_stream(&self, mut stream: DuplexStream) {
        let session = Session::new(self.executor.clone(), self.next_id(), None, None);
        connection::run(self, session, &mut stream, &CancellationToken::new()).await;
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

    /// The clients that were dropped since the last call. Of a flood, only a few are kept.
    pub fn take_incidents(&self) -> Vec<Incident> {
        self.incidents.take()
    }

    fn next_id(&self) -> u64 {
        self.executor.counters.connections.add(1);
        self.executor.counters.connections.get() as u64
    }
}
