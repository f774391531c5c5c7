//! `up`, `launch` and `node`: flags over variables over the config file.

use std::net::IpAddr;
use std::path::PathBuf;

use clap::Args;

use super::Failure;
use crate::cluster;
use crate::config::{self, Config};
use crate::protocol::Address;

#[derive(Args)]
struct ServerArgs {
    /// A TOML file of settings; DSTORE_* variables override it, and flags override both
    #[arg(long, env = "DSTORE_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// The address to listen on [default: 127.0.0.1]
    #[arg(long, value_name = "ADDR")]
    bind: Option<IpAddr>,
    /// The port for Redis clients; HTTP uses P+1000, and the bridges P+10000 and P+11000 [default: 6379]
    #[arg(long, value_name = "P")]
    port: Option<u16>,
    /// Copies of each key, fixed when the cluster is founded [default: 3]
    #[arg(long, value_name = "N")]
    replicas: Option<u8>,
    /// This node's directory from `dstore certs`
    #[arg(long, value_name = "DIR")]
    certs: Option<PathBuf>,
    /// A file with the client password; or set DSTORE_PASSWORD
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// A file with the admin password; or set DSTORE_ADMIN_PASSWORD
    #[arg(long, value_name = "FILE")]
    admin_password_file: Option<PathBuf>,
    /// Listen on any address, even without a password and certificates
    #[arg(long)]
    insecure: bool,
}

#[derive(Args)]
pub struct ClusterArgs {
    /// How many bricks [default: 3, or as many as the directory has]
    #[arg(long, value_name = "N")]
    bricks: Option<usize>,
    /// Where the data is kept [default: ./dstore-data]
    #[arg(long, value_name = "D")]
    dir: Option<PathBuf>,
    #[command(flatten)]
    server: ServerArgs,
}

#[derive(Args)]
pub struct NodeArgs {
    /// This node's name, unique in its cluster
    #[arg(long)]
    name: Option<String>,
    /// Where this node's data is kept
    #[arg(long, value_name = "D")]
    dir: Option<PathBuf>,
    /// To found a cluster: every founder, this node too. To join one: any of its nodes
    #[arg(long, value_name = "HOST:P,...", value_delimiter = ',')]
    peers: Option<Vec<Address>>,
    /// The address at which the others reach this node [default: its entry in --peers, or --bind]
    #[arg(long, value_name = "HOST:P")]
    advertise: Option<Address>,
    /// A label, such as a rack; the copies of a key are kept in different zones
    #[arg(long)]
    zone: Option<String>,
    /// Its share of the keys, against the others' [default: 1]
    #[arg(long)]
    weight: Option<f64>,
    #[command(flatten)]
    server: ServerArgs,
    #[arg(long, hide = true)]
    parent: Option<i32>,
}

#[derive(Args)]
pub struct BrickArgs {
    #[arg(long)]
    parent: i32,
    /// Only there to be seen in a list of processes.
    #[arg(long)]
    name: String,
}

impl ServerArgs {
    /// The checked config, with these flags and those that `own` sets.
    fn resolve(&self, own: impl FnOnce(&mut Config)) -> Result<Config, Failure> {
        let variables = std::env::vars_os().map(|(name, text)| {
            (name.to_string_lossy().into_owned(), text.to_string_lossy().into_owned())
        });
        let overridden = |key: &str| {
            (key == "port" && self.port.is_some()) || (key == "bind" && self.bind.is_some())
        };
        let mut config =
            config::load(self.config.as_deref(), variables, overridden).map_err(Failure::usage)?;
        config.bind = self.bind.unwrap_or(config.bind);
        config.port = self.port.unwrap_or(config.port);
        config.cluster.replicas = self.replicas.or(config.cluster.replicas);
        config.certs = self.certs.clone().or(config.certs);
        config.insecure |= self.insecure;
        if let Some(file) = &self.password_file {
            (config.password, config.password_file) = (None, Some(file.clone()));
        }
        if let Some(file) = &self.admin_password_file {
            (config.admin_password, config.admin_password_file) = (None, Some(file.clone()));
        }
        own(&mut config);
        config.read_secrets().map_err(Failure::usage)?;
        config.check().map_err(Failure::usage)?;
        Ok(config)
    }
}

impl ClusterArgs {
    fn resolve(&self) -> Result<Config, Failure> {
        self.server.resolve(|config| {
            config.bricks = self.bricks.or(config.bricks);
            config.dir = self.dir.clone().or(config.dir.take());
        })
    }
}

pub async fn up(args: ClusterArgs) -> Result<(), Failure> {
    cluster::up::run(args.resolve()?).await.map_err(Failure::usage)
}

pub async fn launch(args: ClusterArgs) -> Result<(), Failure> {
    cluster::launch::run(args.resolve()?, args.server.config.as_deref())
        .await
        .map_err(Failure::usage)
}

pub async fn node(args: NodeArgs) -> Result<(), Failure> {
    if let Some(parent) = args.parent {
        cluster::die_with_parent(parent);
    }
    let config = args.server.resolve(|config| {
        config.name = args.name.or(config.name.take());
        config.dir = args.dir.or(config.dir.take());
        config.advertise = args.advertise.or(config.advertise.take());
        config.zone = args.zone.or(config.zone.take());
        config.weight = args.weight.or(config.weight);
        config.peers = args.peers.unwrap_or(std::mem::take(&mut config.peers));
    })?;
    cluster::node::run(config, args.parent.is_some()).await.map_err(Failure::usage)
}

pub async fn brick(args: BrickArgs) -> Result<(), Failure> {
    cluster::die_with_parent(args.parent);
    let _span = tracing::error_span!("brick", node = %args.name).entered();
    cluster::brick::run().await
}
