//! The state of one Redis connection.

use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::executor::{Executor, Identity};
use super::queue::Queue;
use super::watch::Watch;
use crate::client::Client;
use crate::resp::wire::Protocol;
use crate::security::PendingLogin;

/// So many commands are answered before the password, which also bounds the guesses at it.
const MAX_COMMANDS_BEFORE_LOGIN: u32 = 32;

pub struct Session {
    pub executor: Arc<Executor>,
    pub identity: Arc<Mutex<Identity>>,
    /// The client for the selected table.
    pub client: Client,
    /// Between `MULTI` and `EXEC` or `DISCARD`.
    pub(super) queue: Option<Queue>,
    pub(super) watches: Vec<Rc<Watch>>,
    /// No further command is read.
    pub closing: bool,
    /// Until it has given the password.
    pub pending_login: Option<PendingLogin>,
    /// When the time to log in began.
    pub anonymous_since: Instant,
    commands_before_login: u32,
    random: fastrand::Rng,
}

impl Session {
    pub fn new(
        executor: Arc<Executor>,
        id: u64,
        peer: Option<SocketAddr>,
        pending_login: Option<PendingLogin>,
    ) -> Session {
        let identity = Arc::new(Mutex::new(Identity::new(id, peer)));
        executor.register(id, Some(identity.clone()));
        Session {
            client: executor.client.clone(),
            random: fastrand::Rng::with_seed(executor.seed ^ id),
            executor,
            identity,
            queue: None,
            watches: Vec::new(),
            closing: false,
            pending_login,
            anonymous_since: Instant::now(),
            commands_before_login: 0,
        }
    }

    /// Counts a command, and says whether the client has had all that it may send without logging in.
    pub fn is_out_of_attempts(&mut self) -> bool {
        self.commands_before_login =
            if self.pending_login.is_some() { self.commands_before_login + 1 } else { 0 };
        self.commands_before_login >= MAX_COMMANDS_BEFORE_LOGIN
    }

    /// Whatever cannot be queued spoils the transaction that is open.
    pub fn spoil_transaction(&mut self) {
        self.queue.iter_mut().for_each(Queue::spoil);
    }

    pub fn held_bytes(&self) -> usize {
        self.queue.as_ref().map_or(0, |queue| queue.memory)
    }

    /// A seed for the random choices of the next command.
    pub fn next_seed(&mut self) -> u64 {
        self.random.u64(..)
    }

    /// Adds to the watched keys. Returns a watch that has yet to read its key, if `EXEC` could use it.
    pub(super) fn watch(&mut self, keys: Vec<Bytes>) -> Option<Rc<Watch>> {
        let (was_empty, table) = (self.watches.is_empty(), self.client.table());
        for key in keys {
            // A second key is enough to make `EXEC` fail.
            if self.watches.len() < 2 && self.watches.iter().all(|old| old.place() != (table, &key))
            {
                self.watches.push(Rc::new(Watch::new(self.client.clone(), key)));
            }
        }
        self.watches.first().filter(|_| was_empty && self.watches.len() == 1).cloned()
    }

    /// Makes the session as new.
    pub(super) fn reset(&mut self) {
        (self.queue, self.watches, self.client) = (None, Vec::new(), self.executor.client.clone());
        if self.executor.password.is_some() && self.pending_login.is_none() {
            self.anonymous_since = Instant::now();
            self.pending_login = Some(self.executor.pending_logins.enter());
        }
        let identity = &mut *self.identity.lock();
        (identity.table, identity.protocol, identity.name) = (0, Protocol::Resp2, String::new());
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let id = self.identity.lock().id;
        self.executor.register(id, None);
    }
}
