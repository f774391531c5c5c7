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
mod value;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io::Write;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

#[cfg(any(test, fuzzing))]
pub use self::decoder::Decoder;
use self::lua::Scripts;
use self::session::Identity;
pub use self::value::Value;
use crate::Client;
use crate::bridge::tcp;
use crate::config::Limits;
use crate::protocol::Secret;
use crate::security::{Certificates, Lobby};

/// What all of one node's Redis connections share.
pub struct Gateway {
    client: Client,
    limits: Limits,
    scripts: Scripts,
    port: u16,
    password: Option<Secret>,
    tls: Option<Arc<Certificates>>,
    lobby: Rc<Lobby>,
    started: Instant,
    clients: RefCell<BTreeMap<u64, Rc<Identity>>>,
    connections_received: Cell<u64>,
    connections_rejected: Cell<u64>,
    logins_failed: Cell<u64>,
    commands_processed: Cell<u64>,
    /// What all connections hold in memory, against `limits.max_buffered`.
    buffered_bytes: Cell<usize>,
}

/// The clients that are connected, and what has happened since the node started.
pub struct Counts {
    pub clients: u64,
    pub connections: u64,
    pub rejected: u64,
    pub failed_logins: u64,
    pub commands: u64,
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
            lobby: Lobby::new(limits.max_clients, limits.login_time),
            logins_failed: Cell::new(0),
            started: Instant::now(),
            clients: RefCell::default(),
            connections_received: Cell::new(0),
            connections_rejected: Cell::new(0),
            commands_processed: Cell::new(0),
            buffered_bytes: Cell::new(0),
        }
    }

    /// Serves until `stopping` is cancelled, and then until running commands have been answered.
    pub async fn serve(self: Rc<Self>, listener: TcpListener, stopping: CancellationToken) {
        let (gateway, connections) = (self, TaskTracker::new());
        while let Some(socket) = stopping.run_until_cancelled(tcp::accept(&listener)).await {
            gateway.connections_received.update(|count| count + 1);
            if connections.len() >= gateway.limits.max_clients && !gateway.lobby.evict_oldest() {
                gateway.connections_rejected.update(|count| count + 1);
                reject(socket);
            } else {
                let id = gateway.connections_received.get();
                // A token of its own, so that connections do not share one list of waiters.
                connections.spawn_local(connection::serve(
                    gateway.clone(),
                    id,
                    socket,
                    stopping.child_token(),
                ));
            }
        }
        drop(listener);
        connections.close();
        connections.wait().await;
    }

    pub fn counts(&self) -> Counts {
        Counts {
            clients: self.clients.borrow().len() as u64,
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

fn reject(socket: TcpStream) {
    // Clients recognize these very words. A new socket has room for them.
    if let Ok(mut socket) = socket.into_std() {
        let _ = socket.write(b"-ERR max number of clients reached\r\n");
    }
}
