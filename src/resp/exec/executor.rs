//! What all the sessions of one node share.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use parking_lot::Mutex;
use tokio::time::Instant;

use super::due_checks::DueChecks;
use super::failure::Failure;
use super::held::HeldKeys;
use super::identity::Identity;
use super::memory::Memory;
use super::monitors::Monitors;
use super::slow_log::SlowLog;
use super::statistics::Counters;
use super::users::Users;
use crate::actors::node::Services;
use crate::actors::scripts::Share;
use crate::actors::supervision::Responder;
use crate::client::Client;
use crate::config::{FailoverConfig, Limits};
use crate::os;
use crate::resp::lua::{Scripts, Threading};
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

/// Ends once the other nodes know of a change of the scripts.
pub type Sharing = tokio::sync::oneshot::Receiver<()>;

/// What a gateway starts from.
pub struct Setup {
    pub client: Client,
    /// Without a node there is neither pub/sub nor failover.
    pub node: Option<Services>,
    pub limits: Limits,
    pub failover: FailoverConfig,
    pub users: Users,
    pub port: u16,
    pub environment: Environment,
}

pub struct Executor {
    pub limits: Limits,
    pub failover: FailoverConfig,
    pub users: Users,
    pub pending_logins: Arc<PendingLogins>,
    pub counters: Counters,
    pub clients: Mutex<BTreeMap<u64, Arc<Mutex<Identity>>>>,
    pub memory: Arc<Memory>,
    pub(super) client: Client,
    pub(super) scripts: Scripts,
    pub(super) held: HeldKeys,
    /// How many connections wait in a blocking command.
    pub(super) blocked: AtomicUsize,
    pub slow_log: SlowLog,
    pub(super) monitors: Monitors,
    pub(super) due_checks: DueChecks,
    /// What all subscriptions count toward their limit.
    pub(super) subscription_bytes: AtomicUsize,
    pub(super) port: u16,
    pub(super) started: Instant,
    pub(super) seed: u64,
    node: Option<Services>,
    environment: Environment,
    /// A format never falls, so this is asked only until it is so.
    has_steward: AtomicBool,
}

impl Executor {
    pub fn new(
        Setup { client, node, limits, failover, users, port, environment }: Setup,
    ) -> Executor {
        let (seed, threading) = match environment {
            Environment::Real => (os::entropy(), Threading::Apart),
            Environment::Simulated { seed, .. } => (seed, Threading::Inline),
        };
        let share = Memory::scripts_share(limits.max_buffered.0);
        Executor {
            limits,
            failover,
            users,
            pending_logins: PendingLogins::new(limits.max_clients, limits.login_time),
            counters: Counters::default(),
            clients: Mutex::default(),
            memory: Arc::new(Memory::new(limits.max_buffered.0)),
            client,
            scripts: Scripts::new(&limits, share, threading, node.as_ref()),
            held: HeldKeys::default(),
            blocked: AtomicUsize::new(0),
            slow_log: SlowLog::new(limits.slow_command),
            monitors: Monitors::default(),
            due_checks: DueChecks::default(),
            subscription_bytes: AtomicUsize::new(0),
            port,
            started: Instant::now(),
            seed,
            node,
            environment,
            has_steward: AtomicBool::new(false),
        }
    }

    pub fn node(&self) -> Result<&Services, Failure> {
        self.node.as_ref().ok_or(Failure::NoNode)
    }

    /// Whether several keys can be changed at once. They cannot during an upgrade from format 1.
    pub(super) async fn has_steward(&self) -> Result<bool, Failure> {
        if !self.has_steward.load(Relaxed) {
            let facts = self.client.facts().await?;
            self.has_steward.store(facts.has_transactions, Relaxed);
            return Ok(facts.has_transactions || !facts.has_met_older);
        }
        Ok(true)
    }

    /// Has the other nodes fetch the scripts that are new, or hear of a flush.
    pub(super) fn share_scripts(&self) -> Option<Sharing> {
        let (done, shared) = Responder::new();
        self.node.as_ref().map(|node| node.scripts.tell(Share(done))).map(|()| shared)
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
