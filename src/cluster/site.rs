//! One node's name, directory and ports, checked and claimed.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::path::PathBuf;
use std::sync::Arc;

use tokio::net::TcpListener;

use super::ClusterError;
use crate::actors::node::NodePlan;
use crate::config::{Config, Engine};
use crate::os::entropy;
use crate::os::sockets;
use crate::protocol::member::UNIT_WEIGHT;
use crate::protocol::{
    Address, BRICK_PORT_OFFSET, BRIDGE_PORT_OFFSET, BrickId, CLUSTER_PORT_OFFSET, Endpoint,
    HTTP_PORT_OFFSET, derive_port,
};
use crate::security::{CertificateError, Certificates, Credentials, Files, Purpose};
use crate::storage::directory::{self, DirectoryLock, Owner};
use crate::storage::{DiskSettings, DiskStorage, Scheme, StorageError};

/// The parts of a [`Config`] that a node cannot do without.
#[derive(Clone, Debug)]
pub struct Site {
    pub name: String,
    pub dir: PathBuf,
    pub bind: IpAddr,
    pub port: u16,
    pub http_port: u16,
    pub bridge_port: u16,
    pub brick_port: u16,
}

/// A node's four listening ports.
#[derive(Clone, Copy)]
pub enum PortKind {
    Clients,
    Http,
    Bridge,
    Brick,
}

impl Site {
    pub fn new(config: &Config) -> Result<Site, ClusterError> {
        let port =
            |set: Option<u16>, offset| set.map_or_else(|| derive_port(config.port, offset), Ok);
        let site = Site {
            name: config.name.clone().ok_or(ClusterError::NoName)?,
            dir: config.dir.clone().ok_or(ClusterError::NoDir)?,
            bind: config.bind,
            port: config.port,
            bridge_port: port(config.bridge_port, BRIDGE_PORT_OFFSET)?,
            brick_port: port(config.brick_port, BRICK_PORT_OFFSET)?,
            http_port: port(config.http_port, HTTP_PORT_OFFSET)?,
        };
        let ports = [site.port, site.http_port, site.bridge_port, site.brick_port];
        if BTreeSet::from(ports).len() < ports.len() {
            return Err(ClusterError::SamePorts(ports));
        }
        Ok(site)
    }

    pub fn address(&self) -> Address {
        Address { host: self.bind.to_string(), port: self.port, bridge_port: self.bridge_port }
    }

    /// Where a browser on this host finds the dashboard.
    pub fn dashboard(&self, config: &Config) -> String {
        let host =
            if self.bind.is_unspecified() { "localhost".into() } else { self.bind.to_string() };
        let endpoint = Endpoint { host, port: self.http_port };
        format!("{}://{endpoint}", if config.http_tls { "https" } else { "http" })
    }

    /// The address to give the others if neither `peers` nor `advertise` has one. For a node that
    /// listens on all addresses, that is the one from which it reaches its peers.
    fn public_address(&self, config: &Config) -> Result<Address, ClusterError> {
        let peers: Vec<_> = config.peers.iter().flat_map(|peer| self.resolve(peer)).collect();
        let advertised = config.advertise.as_ref().map(|address| self.resolve(address));
        self.check_ip_version(advertised.as_deref(), &peers)?;
        // Connecting a datagram socket only looks up the route, and sends nothing.
        let toward = |peer: &SocketAddr| {
            let socket = UdpSocket::bind((self.bind, 0)).ok()?;
            socket.connect(peer).ok()?;
            Some(socket.local_addr().ok()?.ip().to_canonical())
        };
        let routed = peers.iter().filter(|_| self.bind.is_unspecified()).filter_map(toward);
        let host = routed.min_by_key(IpAddr::is_loopback).unwrap_or(self.bind);
        Ok(Address { host: host.to_string(), ..self.address() })
    }

    /// Where a node's bridge is now. Only a node that listens on all addresses waits for a name.
    fn resolve(&self, node: &Address) -> Vec<SocketAddr> {
        if !self.bind.is_unspecified() && node.host.parse::<IpAddr>().is_err() {
            return Vec::new();
        }
        (node.host.as_str(), node.bridge_port).to_socket_addrs().into_iter().flatten().collect()
    }

    /// Refuses to listen on one version of IP if the others would call on the other.
    fn check_ip_version(
        &self,
        advertised: Option<&[SocketAddr]>,
        peers: &[SocketAddr],
    ) -> Result<(), ClusterError> {
        let bind = self.bind.to_canonical();
        let is_heard = |at: &SocketAddr| {
            bind == Ipv6Addr::UNSPECIFIED || at.ip().to_canonical().is_ipv4() == bind.is_ipv4()
        };
        let is_own = |at: &&SocketAddr| {
            at.port() == self.bridge_port && UdpSocket::bind((at.ip(), 0)).is_ok()
        };
        let own: Vec<_> = advertised.unwrap_or(peers).iter().filter(is_own).copied().collect();
        // A specific address may share its port with another node of this host.
        let is_certain = bind.is_unspecified() || peers.iter().all(|at| !is_heard(at));
        match own.first() {
            Some(at) if is_certain && !own.iter().any(is_heard) => {
                Err(ClusterError::OtherIpVersion { reached_at: at.ip(), bind })
            }
            None if advertised.is_none()
                && bind.is_unspecified()
                && !peers.is_empty()
                && !peers.iter().any(is_heard) =>
            {
                Err(ClusterError::OnlyIpv6Peers(bind))
            }
            _ => Ok(()),
        }
    }

    pub fn listen(&self, kind: PortKind) -> Result<TcpListener, ClusterError> {
        let (port, role, way_out) = match kind {
            PortKind::Clients => (self.port, "Redis clients", ""),
            PortKind::Http => (self.http_port, "HTTP", ", or set http_port"),
            PortKind::Bridge => (self.bridge_port, "the node's bridge", ", or set bridge_port"),
            PortKind::Brick => (self.brick_port, "the brick's bridge", ", or set brick_port"),
        };
        self.listen_on(port, role, way_out)
    }

    /// Clients are told this port, so unless it is set, any will do if the usual one is taken.
    pub fn listen_for_cluster_clients(&self, config: &Config) -> Result<TcpListener, ClusterError> {
        let listen =
            |port| self.listen_on(port, "Redis Cluster clients", ", or set failover.cluster_port");
        if let Some(port) = config.failover.cluster_port {
            return listen(port);
        }
        // A node of this host that starts later could not do without its own.
        let is_a_peers = |port: &u16| {
            let offsets = [0, HTTP_PORT_OFFSET, BRIDGE_PORT_OFFSET, BRICK_PORT_OFFSET];
            config.peers.iter().any(|peer| offsets.contains(&port.wrapping_sub(peer.port)))
        };
        let usual = self.port.checked_add(CLUSTER_PORT_OFFSET).filter(|port| !is_a_peers(port));
        usual.and_then(|port| listen(port).ok()).map(Ok).unwrap_or_else(|| {
            tracing::warn!("the usual port for Redis Cluster clients is taken, so they are told another; set failover.cluster_port");
            listen(0)
        })
    }

    fn listen_on(
        &self,
        port: u16,
        role: &'static str,
        way_out: &'static str,
    ) -> Result<TcpListener, ClusterError> {
        let address = SocketAddr::new(self.bind, port);
        sockets::bind(address).map_err(|error| match error.kind() {
            std::io::ErrorKind::AddrInUse => ClusterError::PortInUse { address, role, way_out },
            _ => ClusterError::Listen { address, role, error },
        })
    }

    /// Locks the directory for a node, and plans that node.
    pub fn claim(&self, config: &Config) -> Result<(DirectoryLock, NodePlan), ClusterError> {
        let public_address = self.public_address(config)?;
        let (lock, manifest) = directory::claim_for_node(&self.dir, &self.name, Owner::Node)?;
        let ledger = manifest.and_then(|manifest| manifest.membership).map(|member| member.ledger);
        // After `dstore replicas`, the settings that a node was first started with must still work.
        if let Some(ledger) = ledger.as_ref().filter(|ledger| ledger.copies.wanted.get().is_none())
        {
            config.cluster.check_against(ledger.quorum)?;
        }
        let plan = NodePlan {
            interpreter: crate::resp::interpreter,
            name: self.name.clone(),
            address: self.address(),
            brick_port: self.brick_port,
            http_port: Some(self.http_port),
            peers: config.peers.clone(),
            quorum: config.cluster.quorum()?,
            beacon_period: config.cluster.beacon_period,
            cluster: ledger.map(|ledger| ledger.cluster),
            advertise: config.advertise.clone(),
            public_address,
            zone: config.zone.clone(),
            weight: config.weight.map(|weight| (weight * f64::from(UNIT_WEIGHT)).round() as u32),
            repair: config.repair.clone(),
            background_puts: config.brick.background_puts(),
            grower: None,
            limits: config.limits,
            recovery: config.recovery.clone(),
            host_driver: super::operator_command::driver(&config.recovery.restart_command),
            grow_driver: super::operator_command::driver(&config.recovery.grow_command),
        };
        Ok((lock, plan))
    }

    /// Blocks while the engine recovers.
    pub fn open_storage(&self, config: &Config) -> Result<DiskStorage, StorageError> {
        let scheme = config.brick.engine.map(|engine| match engine {
            Engine::Lsm => Scheme::Lsm,
            Engine::Fixed => Scheme::Fixed { record_bytes: config.brick.record_size.0 },
        });
        let (new_id, cache_bytes) = (BrickId(entropy()), config.brick.block_cache.0 as u64);
        DiskStorage::open(
            &self.dir,
            DiskSettings {
                name: &self.name,
                new_id,
                scheme,
                cache_bytes,
                keep_damaged: config.repair.keep_damaged,
            },
        )
    }
}

/// The credentials of a node or its brick, which starts from the certificates that its node `knows` to work.
pub fn credentials(config: &Config, knows: Option<Files>) -> Result<Credentials, CertificateError> {
    let watch = |dir| Certificates::watch(dir, Purpose::Node, knows);
    Ok(Credentials {
        password: config.password.clone(),
        admin_password: config.admin_password.clone(),
        certificates: config.certs.as_deref().map(watch).transpose()?,
    })
}

/// A node's credentials, and the certificate that it shows to users.
pub fn load_credentials(
    config: &Config,
) -> Result<(Credentials, Option<Arc<Certificates>>), ClusterError> {
    let credentials = credentials(config, None)?;
    let public = match &config.public_certs {
        Some(dir) => Some(Certificates::watch(dir, Purpose::Public, None)?),
        None => credentials.certificates.clone(),
    };
    Ok((credentials, public))
}
