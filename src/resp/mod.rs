//! The Redis gateway: RESP2 and RESP3 on top of the [`Client`].

mod commands;
mod connection;
mod decoder;
mod flow;
mod glob;
mod inline;
mod lua;
mod pipeline;
pub mod remote;
mod session;
mod threads;
mod value;

use std::collections::BTreeMap;
use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

#[cfg(any(test, fuzzing))]
pub use self::decoder::Decoder;
use self::lua::Scripts;
use self::session::Identity;
use self::threads::{Arrival, Threads};
pub use self::value::Value;
use crate::Client;
use crate::config::Limits;
use crate::os::sockets;
use crate::protocol::Secret;
use crate::security::{Certificates, PendingLogins};

/// A number that all threads of the gateway add to.
#[derive(Default)]
struct Total(AtomicUsize);

impl Total {
    fn get(&self) -> usize {
        self.0.load(Ordering::Relaxed)
    }

    fn add(&self, amount: usize) {
        self.replace_part(0, amount);
    }

    fn replace_part(&self, old: usize, new: usize) {
        if old != new {
            self.0.fetch_add(new.wrapping_sub(old), Ordering::Relaxed);
        }
    }
}

/// What all of one node's Redis connections share.
pub struct Gateway {
    client: Client,
    limits: Limits,
    scripts: Scripts,
    port: u16,
    password: Option<Secret>,
    tls: Option<Arc<Certificates>>,
    pending_logins: Arc<PendingLogins>,
    started: Instant,
    clients: Mutex<BTreeMap<u64, Arc<Mutex<Identity>>>>,
    connections_received: Total,
    connections_rejected: Total,
    logins_failed: Total,
    commands_processed: Total,
    /// What all connections hold in memory, against `limits.max_buffered`.
    buffered_bytes: Total,
}

/// The clients that are connected, and what has happened since the node started.
pub struct Counts {
    pub clients: usize,
    pub connections: usize,
    pub rejected: usize,
    pub failed_logins: usize,
    pub commands: usize,
}

impl Gateway {
    pub fn new(
        client: Client,
        limits: Limits,
        port: u16,
        password: Option<Secret>,
        tls: Option<Arc<Certificates>>,
    ) -> Gateway {
        Gateway {
            client,
            limits,
            scripts: Scripts::new(&limits),
            port,
            password,
            tls,
            pending_logins: PendingLogins::new(limits.max_clients, limits.login_time),
            logins_failed: Total::default(),
            started: Instant::now(),
            clients: Mutex::default(),
            connections_received: Total::default(),
            connections_rejected: Total::default(),
            commands_processed: Total::default(),
            buffered_bytes: Total::default(),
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
        while let Some(socket) = stopping.run_until_cancelled(sockets::accept(&listener)).await {
            self.connections_received.add(1);
            let Ok(mut socket) = socket.into_std() else { continue };
            if connections.len() >= self.limits.max_clients && !self.pending_logins.evict_oldest() {
                self.connections_rejected.add(1);
                // Clients recognize these very words. A new socket has room for them.
                let _ = socket.write(b"-ERR max number of clients reached\r\n");
            } else {
                // A token of its own, so that connections do not share one list of waiters.
                let (id, stopping) =
                    (self.connections_received.get() as u64, stopping.child_token());
                threads.serve(Arrival { id, socket, stopping, place: connections.token() }).await;
            }
        }
        drop(listener);
        connections.close();
        connections.wait().await;
    }

    pub fn counts(&self) -> Counts {
        Counts {
            clients: self.clients.lock().len(),
            connections: self.connections_received.get(),
            rejected: self.connections_rejected.get(),
            failed_logins: self.logins_failed.get(),
            commands: self.commands_processed.get(),
        }
    }

    fn is_short_of_memory(&self) -> bool {
        self.buffered_bytes.get() > self.limits.max_buffered.0
    }
}
