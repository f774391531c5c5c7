//! A node's HTTP port.

mod probes;
mod server;

use crate::actors::node::Admin;

/// What the process that serves HTTP is running.
#[derive(Clone, Copy, PartialEq)]
pub enum Scope {
    Node,
    Cluster,
}

/// What the routes work with.
pub struct Console {
    pub node: Admin,
    pub scope: Scope,
}
