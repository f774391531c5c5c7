//! The state of one Redis connection.

use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use super::Gateway;
use super::commands::{Transaction, Watch};
use super::value::Protocol;
use crate::Client;
use crate::security::PendingLogin;

/// So many commands are answered before the password, which also bounds the guesses at it.
const MAX_COMMANDS_BEFORE_LOGIN: u32 = 32;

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

pub struct Session {
    pub gateway: Arc<Gateway>,
    pub identity: Arc<Mutex<Identity>>,
    /// The client for the selected table.
    pub client: Client,
    /// Between `MULTI` and `EXEC` or `DISCARD`.
    pub transaction: Option<Transaction>,
    pub watches: Vec<Rc<Watch>>,
    /// No further command is read.
    pub closing: bool,
    /// Until it has given the password.
    pub pending_login: Option<PendingLogin>,
    commands_before_login: u32,
}

impl Session {
    pub fn new(
        gateway: Arc<Gateway>,
        id: u64,
        peer: Option<SocketAddr>,
        pending_login: Option<PendingLogin>,
    ) -> Session {
        let identity = Arc::new(Mutex::new(Identity {
            id,
            peer,
            connected: Instant::now(),
            table: 0,
            protocol: Protocol::Resp2,
            name: String::new(),
            library: String::new(),
            library_version: String::new(),
        }));
        gateway.clients.lock().insert(id, identity.clone());
        Session {
            client: gateway.client.clone(),
            gateway,
            identity,
            transaction: None,
            watches: Vec::new(),
            closing: false,
            pending_login,
            commands_before_login: 0,
        }
    }

    /// Call after each command, so that a client that has not logged in is dropped when it has had its share.
    pub fn count_command(&mut self) {
        self.commands_before_login =
            if self.pending_login.is_some() { self.commands_before_login + 1 } else { 0 };
        self.closing |= self.commands_before_login >= MAX_COMMANDS_BEFORE_LOGIN;
    }

    /// Whatever cannot be queued spoils the transaction that is open.
    pub fn spoil_transaction(&mut self) {
        self.transaction.iter_mut().for_each(Transaction::spoil);
    }

    pub fn held_bytes(&self) -> usize {
        self.transaction.as_ref().map_or(0, Transaction::bytes)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let id = self.identity.lock().id;
        self.gateway.clients.lock().remove(&id);
    }
}
