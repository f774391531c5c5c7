//! A node's HTTP port: the [`probes`], the [`metrics`], and the dashboard's [`page`] with its [`api`].

mod api;
mod guard;
mod history;
mod metrics;
mod page;
mod probes;
mod server;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use serde::Serialize;

use self::history::History;
use crate::actors::node::Admin;
use crate::resp::Gateway;
use crate::security::Credentials;

/// What the process that serves HTTP is running.
#[derive(Clone, Copy, PartialEq)]
pub enum Scope {
    Node,
    Cluster,
}

/// What the load of `dstore up --demo` has seen.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct DemoCounts {
    pub requests: u64,
    pub failed: u64,
    pub acknowledged: u64,
    /// The acknowledged writes that a read has returned, and the reads that have missed one.
    pub read_back: u64,
    pub lost: u64,
}

/// What the routes work with.
pub struct Console {
    pub node: Admin,
    pub scope: Scope,
    pub gateway: Arc<Gateway>,
    pub credentials: Credentials,
    /// The names by which a browser may call this node, beside `localhost` and any IP address.
    pub hosts: Vec<String>,
    pub demo: Option<Rc<Cell<DemoCounts>>>,
    pub history: RefCell<History>,
}
