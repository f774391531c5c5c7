//! `up`, `launch` and `node`: flags over variables over the config file.

use std::net::IpAddr;
use std::path::PathBuf;

use clap::Args;

use super::Failure;
use crate::cluster;
use crate::config::{self, Config, Variables};
use crate::os::logging::{self, LogFormat};
use crate::protocol::Address;

#[derive(Args)]
struct ServerArgs {
    /// A TOML file of settings; DSTORE_* variables override it, and flags override both
    #[arg(long, env = "DSTORE_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// The address to listen on [default: 127.0.0.1]
    #[arg(long, value_name = "ADDR", value_parser = config::spelling::parse_bind)]
    bind: Option<IpAddr>,
    /// The port for Redis clients; HTTP uses P+1000, and the bridges P+10000 and P+11000 [default: 6379]
    #[arg(long, value_name = "P")]
    port: Option<u16>,
    /// Copies of each key in a new cluster; `dstore replicas` changes that later [default: 3]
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
    /// How to log [default: text]
    #[arg(long, value_name = "FORMAT")]
    log_format: Option<LogFormat>,
}

#[derive(Args)]
pub struct ClusterArgs {
    /// How many bricks [default: as many as the directory has; else 3, or --replicas if more]
    #[arg(long, value_name = "N")]
    bricks: Option<usize>,
    /// Where the data is kept [default: ./dstore-data]
    #[arg(long, value_name = "D")]
    dir: Option<PathBuf>,
    #[command(flatten)]
    server: ServerArgs,
}

#[derive(Args)]
pub struct UpArgs {
    /// Run a gentle load on a temporary directory, to watch on the dashboard
    #[arg(long, conflicts_with = "dir")]
    demo: bool,
    #[command(flatten)]
    cluster: ClusterArgs,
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
    /// The settings, with these flags over them. Starts logging as they say.
    fn layer(&self) -> Result<Config, Failure> {
        let variables = Variables::of_this_process();
        let overridden = |key: &str| {
            (key == "port" && self.port.is_some()) || (key == "bind" && self.bind.is_some())
        };
        let mut config =
            config::load(self.config.as_deref(), &variables, overridden).map_err(Failure::usage)?;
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
        config.log_format = self.log_format.unwrap_or(config.log_format);
        logging::start(config.log_format, logging::USUAL);
        variables.warn_of_unknown();
        Ok(config)
    }
}

/// Reads the files that `config` names for its passwords, and checks it.
pub fn complete(mut config: Config) -> Result<Config, Failure> {
    config.read_secrets().and_then(|()| config.check()).map(|()| config).map_err(Failure::usage)
}

impl ClusterArgs {
    fn resolve(&self) -> Result<Config, Failure> {
        let config = self.server.layer()?;
        complete(Config {
            bricks: self.bricks.or(config.bricks),
            dir: self.dir.clone().or(config.dir),
            ..config
        })
    }
}

impl NodeArgs {
    /// With `file` in the place of `--config`, if there is one.
    pub fn layer(mut self, file: Option<PathBuf>) -> Result<Config, Failure> {
        self.server.config = file.or(self.server.config);
        let config = self.server.layer()?;
        Ok(Config {
            name: self.name.or(config.name),
            dir: self.dir.or(config.dir),
            advertise: self.advertise.or(config.advertise),
            zone: self.zone.or(config.zone),
            weight: self.weight.or(config.weight),
            peers: self.peers.unwrap_or(config.peers),
            ..config
        })
    }
}

pub async fn up(UpArgs { demo, cluster }: UpArgs) -> Result<(), Failure> {
    let config = cluster.resolve()?;
    let scratch = demo.then(|| tempfile::TempDir::with_prefix("dstore-demo-")).transpose();
    let scratch = scratch.map_err(|error| {
        Failure::usage(format!("cannot make a temporary directory: {error}; set TMPDIR"))
    })?;
    let dir = scratch.as_ref().map(|scratch| scratch.path().into()).or(config.dir);
    cluster::up::run(Config { dir, ..config }, demo).await.map_err(Failure::usage)
}

pub async fn launch(args: ClusterArgs) -> Result<(), Failure> {
    cluster::launch::run(args.resolve()?, args.server.config.as_deref())
        .await
        .map_err(Failure::usage)
}

pub async fn node(args: NodeArgs) -> Result<(), Failure> {
    let parent = args.parent.inspect(|&parent| cluster::die_with_parent(parent));
    cluster::node::run(complete(args.layer(None)?)?, parent.is_some()).await.map_err(Failure::usage)
}

pub async fn brick(args: BrickArgs) -> Result<(), Failure> {
    cluster::die_with_parent(args.parent);
    cluster::brick::run(&args.name).await
}
