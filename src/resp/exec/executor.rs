//! What all the sessions of one node share.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;
use tokio::time::Instant;

use super::memory::Memory;
use crate::client::Client;
use crate::config::Limits;
use crate::os;
use crate::protocol::Secret;
use crate::resp::lua::{Scripts, Threading};
use crate::resp::wire::Protocol;
use crate::security::PendingLogins;

/// Where an executor gets its time of day, its randomness and its threads.
#[derive(Clone, Copy)]
pub enum Environment {
    Real,
    /// The clock starts at `unix_us` and follows tokio's, and nothing runs on another thread.
    Simulated {
        unix_us: u64,
        seed: u64,
    },
}

/// A number that all threads of the gateway add to.
#[derive(Default)]
pub struct Total(AtomicUsize);

impl Total {
    pub fn get(&self) -> usize {
        self.0.load(Ordering::Relaxed)
    }

    pub fn add(&self, amount: usize) {
        self.0.fetch_add(amount, Ordering::Relaxed);
    }
}

/// What has happened since the node started.
#[derive(Default)]
pub struct Counters {
    pub connections: Total,
    pub rejected: Total,
    pub failed_logins: Total,
    pub commands: Total,
}

/// What `CLIENT LIST` shows of a connection.
pub struct Identity {
    pub id: u64,
    pub peer: Option<SocketAddr>,
    pub connected: Instant,
    pub table: u8,
    pub protocol: Protocol,
    pub name: String,
    pub library: String,
    pub library_version: String,
}

impl Identity {
    pub fn new(id: u64, peer: Option<SocketAddr>) -> Identity {
        let (name, library, library_version) = Default::default();
        let (connected, protocol) = (Instant::now(), Protocol::Resp2);
        Identity { id, peer, connected, table: 0, protocol, name, library, library_version }
    }
}

pub struct Executor {
    pub limits: Limits,
    pub password: Option<Secret>,
    pub pending_logins: Arc<PendingLogins>,
    pub counters: Counters,
    pub clients: Mutex<BTreeMap<u64, Arc<Mutex<Identity>>>>,
    pub memory: Arc<Memory>,
    pub(super) client: Client,
    pub(super) scripts: Scripts,
    pub(super) port: u16,
    pub(super) started: Instant,
    pub(super) seed: u64,
    environment: Environment,
}

impl Executor {
    pub fn new(
        client: Client,
        limits: Limits,
        port: u16,
        password: Option<Secret>,
        environment: Environment,
    ) -> Executor {
        let (seed, threading) = match environment {
            Environment::Real => (os::entropy(), Threading::Apart),
            Environment::Simulated { seed, .. } => (seed, Threading::Inline),
        };
        Executor {
            limits,
            password,
            pending_logins: PendingLogins::new(limits.max_clients, limits.login_time),
            counters: Counters::default(),
            clients: Mutex::default(),
            memory: Arc::new(Memory::new(limits.max_buffered.0)),
            client,
            scripts: Scripts::new(&limits, Memory::scripts_share(limits.max_buffered.0), threading),
            port,
            started: Instant::now(),
            seed,
            environment,
        }
    }

    /// The node's own time of day, not the cluster's.
    pub(super) fn unix_us(&self) -> u64 {
        match self.environment {
            Environment::Real => os::unix_us(),
            Environment::Simulated { unix_us, .. } => {
                unix_us + self.started.elapsed().as_micros() as u64
            }
        }
    }

    /// Lists a connection for `CLIENT LIST`, or with `None` takes it off the list.
    pub(super) fn register(&self, id: u64, identity: Option<Arc<Mutex<Identity>>>) {
        let mut clients = self.clients.lock();
        match identity {
            Some(identity) => clients.insert(id, identity),
            None => clients.remove(&id),
        };
        self.memory.ration_among(clients.len());
    }
}
