//! The state of one Redis connection.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::executor::{Executor, Sharing};
use super::failure::Failure;
use super::identity::{Ends, Identity};
use super::queue::Queue;
use super::subscriptions::{Change, Subscriptions, as_push};
use super::watch::Watches;
use crate::actors::pubsub::{Delivery, Inbox};
use crate::actors::roster::List;
use crate::client::Client;
use crate::resp::commands::connection::Replies;
use crate::resp::commands::names::Name;
use crate::resp::commands::pubsub::Subscription;
use crate::resp::commands::rights::Rights;
use crate::resp::wire::{Protocol, Value};
use crate::security::PendingLogin;

/// So many commands are answered before the password, which also bounds the guesses at it.
const MAX_COMMANDS_BEFORE_LOGIN: u32 = 32;

pub struct Session {
    pub executor: Arc<Executor>,
    pub identity: Arc<Mutex<Identity>>,
    pub(super) ends: Ends,
    pub(super) rights: Arc<Rights>,
    /// The client for the selected table.
    pub client: Client,
    /// Between `MULTI` and `EXEC` or `DISCARD`.
    pub(super) queue: Option<Queue>,
    pub(super) watches: Watches,
    pub(super) subscriptions: Option<Subscriptions>,
    pub(super) monitor: Option<Arc<Inbox>>,
    /// Which replies are wanted, and whether that to the last command is not.
    pub(super) replies: Replies,
    pub(super) is_muted: bool,
    /// The reply to its last command must wait for this.
    pub sharing: Option<Sharing>,
    /// It is to close soon, and this says where its client can go.
    pub parting: Option<Arc<List>>,
    /// No further command is read.
    pub closing: bool,
    /// Until it has given the password.
    pub pending_login: Option<PendingLogin>,
    /// When the time to log in began.
    pub anonymous_since: Instant,
    /// It has asked as a Sentinel's client, which needs no login; and whether its last command did.
    pub asks_sentinel: bool,
    has_just_asked: bool,
    commands_before_login: u32,
    random: fastrand::Rng,
}

impl Session {
    pub fn new(
        executor: Arc<Executor>,
        id: u64,
        ends: Ends,
        pending_login: Option<PendingLogin>,
    ) -> Session {
        let rights = executor.users.default.clone();
        let identity = Arc::new(Mutex::new(Identity::new(id, ends, rights.clone())));
        executor.register(id, Some(identity.clone()));
        Session {
            client: executor.client.clone(),
            random: fastrand::Rng::with_seed(executor.seed ^ id),
            executor,
            identity,
            queue: None,
            watches: Watches::default(),
            ends,
            rights,
            subscriptions: None,
            monitor: None,
            replies: Replies::On,
            is_muted: false,
            sharing: None,
            parting: None,
            asks_sentinel: false,
            has_just_asked: false,
            closing: false,
            pending_login,
            anonymous_since: Instant::now(),
            commands_before_login: 0,
        }
    }

    /// Counts a command, and says whether the client has had all that it may send without logging in.
    pub fn is_out_of_attempts(&mut self) -> bool {
        let counts = u32::from(!std::mem::take(&mut self.has_just_asked));
        self.commands_before_login =
            if self.pending_login.is_some() { self.commands_before_login + counts } else { 0 };
        self.commands_before_login >= MAX_COMMANDS_BEFORE_LOGIN
    }

    /// The stranger may now stay, but must still make room for others.
    pub(super) fn note_sentinel_question(&mut self) {
        (self.asks_sentinel, self.has_just_asked) = (true, true);
        self.pending_login.iter_mut().for_each(PendingLogin::lift_deadline);
    }

    /// Call once for each command, after it is planned. Returns the protocol of its reply, if it gets one.
    pub fn note_command(&mut self, name: Option<&'static Name>) -> Option<Protocol> {
        let is_muted = std::mem::take(&mut self.is_muted) || self.replies != Replies::On;
        if self.replies == Replies::Skip {
            (self.replies, self.is_muted) = (Replies::On, true);
        }
        let identity = &mut *self.identity.lock();
        identity.command = name.map_or("NULL", |name| &name.text);
        identity.active = Instant::now();
        identity.queued = self.queue.as_ref().map(|queue| queue.requests.len());
        // As in Redis, what confirms a subscription is no reply.
        (!is_muted || name.is_some_and(Name::is_subscription)).then_some(identity.protocol)
    }

    pub(super) fn show_to_monitors(&self, name: &Name, words: &[Bytes]) {
        if self.executor.monitors.any() && !name.is_in("admin") && name.spec.name != "config" {
            self.executor.monitors.show(words, self.executor.unix_us(), &self.identity.lock());
        }
    }

    /// Where messages, or the lines of `MONITOR`, wait for it.
    pub fn inbox(&self) -> Option<&Arc<Inbox>> {
        self.monitor.as_ref().or(self.subscriptions.as_ref().map(Subscriptions::inbox))
    }

    /// What the client is sent for something from its [`inbox`](Self::inbox).
    pub fn present(&self, delivery: &Delivery) -> Value {
        match self.monitor {
            Some(_) => Value::Status(String::from_utf8_lossy(&delivery.parcel.message.1).into()),
            None => as_push(delivery),
        }
    }

    /// Notes what the command `verb` changes, and returns what is left to do.
    pub(super) fn subscribe(
        &mut self,
        verb: &'static str,
        change: Subscription,
    ) -> Result<Change, Failure> {
        if self.monitor.is_some() {
            return Err(Failure::MonitorAndSubscriber);
        }
        let own = match &mut self.subscriptions {
            Some(own) => own,
            none => none.insert(Subscriptions::new(&self.executor)?),
        };
        let change = own.apply(verb, change)?;
        let identity = &mut *self.identity.lock();
        identity.subscriptions = own.counts();
        identity.switches = own.hears_switches().then(|| own.inbox().clone());
        Ok(change)
    }

    pub(super) fn is_subscribed(&self) -> bool {
        self.subscriptions.as_ref().is_some_and(|own| own.counts() != [0; 3])
    }

    pub(super) fn is_subscribed_in_resp2(&self) -> bool {
        self.is_subscribed() && self.identity.lock().protocol == Protocol::Resp2
    }

    /// Whether its next command may rest on its last.
    pub fn is_in_transaction(&self) -> bool {
        self.queue.is_some() || !self.watches.is_empty()
    }

    pub(super) fn become_user(&mut self, rights: Arc<Rights>) {
        self.identity.lock().rights = rights.clone();
        self.rights = rights;
    }

    /// Whatever cannot be queued spoils the transaction that is open.
    pub fn spoil_transaction(&mut self) {
        self.queue.iter_mut().for_each(Queue::spoil);
    }

    pub fn held_bytes(&self) -> usize {
        self.queue.as_ref().map_or(0, |queue| queue.memory) + self.watches.bytes
    }

    /// A seed for the random choices of the next command.
    pub fn next_seed(&mut self) -> u64 {
        self.random.u64(..)
    }

    /// Makes the session as new.
    pub(super) fn reset(&mut self) {
        (self.queue, self.watches, self.client) =
            (None, Watches::default(), self.executor.client.clone());
        (self.subscriptions, self.monitor, self.replies, self.is_muted) =
            (None, None, Replies::On, false);
        self.become_user(self.executor.users.default.clone());
        if self.executor.users.need_login() && self.pending_login.is_none() {
            self.anonymous_since = Instant::now();
            self.pending_login = Some(self.executor.pending_logins.enter());
        }
        let identity = &mut *self.identity.lock();
        (identity.table, identity.protocol, identity.name) = (0, Protocol::Resp2, String::new());
        (identity.subscriptions, identity.is_monitor, identity.switches) = ([0; 3], false, None);
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let id = self.identity.lock().id;
        self.executor.register(id, None);
    }
}
