//! Why `node`, `up` or `launch` cannot start, grow or go on.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use crate::actors::node::StartError;
use crate::config::ConfigError;
use crate::protocol::AddressError;
use crate::protocol::founding::FoundingError;
use crate::resp::BadRule;
use crate::security::{CertificateError, NoRandomness};
use crate::storage::StorageError;

#[derive(Debug, thiserror::Error)]
pub enum ClusterError {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Users(#[from] BadRule),
    #[error(transparent)]
    Address(#[from] AddressError),
    #[error(transparent)]
    Certificates(#[from] CertificateError),
    #[error(transparent)]
    Randomness(#[from] NoRandomness),
    #[error(transparent)]
    Directory(#[from] StorageError),
    #[error(transparent)]
    Brick(#[from] StartError),
    #[error(transparent)]
    Signals(io::Error),
    #[error("a node needs a name; give --name")]
    NoName,
    #[error("a node needs a data directory; give --dir")]
    NoDir,
    #[error(
        "a node needs --peers: every founder of a new cluster, itself too, \
         or any nodes of a running one"
    )]
    NoPeers,
    #[error("--peers lists the founders, and {0}")]
    Founders(FoundingError),
    #[error(transparent)]
    BrickCount(FoundingError),
    #[error(
        "{} holds a cluster of {found} bricks, not {asked}; leave out --bricks and use \
         `dstore add` or `dstore remove`, or choose another --dir",
        .dir.display()
    )]
    OtherBrickCount { dir: PathBuf, found: usize, asked: usize },
    #[error("port, http_port, bridge_port and brick_port are {0:?}; make them differ")]
    SamePorts([u16; 4]),
    /// `way_out` names the setting of that very port, if it has one.
    #[error(
        "{address}, the port for {role}, is already in use; \
         stop what listens there or choose another --port{way_out}"
    )]
    PortInUse { address: SocketAddr, role: &'static str, way_out: &'static str },
    #[error("cannot listen on {address} for {role}: {error}; check --bind and --port")]
    Listen { address: SocketAddr, role: &'static str, error: io::Error },
    #[error(
        "the other nodes would look for this one at {reached_at}, but it listens on {bind}; \
         use --bind :: for IPv4 and IPv6 alike"
    )]
    OtherIpVersion { reached_at: IpAddr, bind: IpAddr },
    #[error(
        "its peers have only IPv6 addresses, but this node listens on {0}; \
         use --bind ::, or give its IPv4 address with --advertise"
    )]
    OnlyIpv6Peers(IpAddr),
    #[error("cannot listen: {0}")]
    UnknownPort(io::Error),
    #[error("port {port} is too high for {nodes} nodes; use a lower one")]
    PortTooHigh { port: u16, nodes: usize },
    #[error("one host runs at most {0} nodes; use `dstore node` for more")]
    TooManyNodes(usize),
    #[error("cannot start {node}: {error}")]
    Spawn { node: String, error: io::Error },
    #[error("{node} did not start")]
    NodeDidNotStart { node: String },
    #[error("every node has exited")]
    AllExited,
}
