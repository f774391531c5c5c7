//! Every setting, with its default and its bounds. `config/dstore.toml` documents them.

mod access;
mod backup;
mod brick;
mod error;
mod failover;
mod limits;
mod load;
mod memory;
mod recovery;
mod repair;
mod size;
pub mod spelling;
mod text;
pub mod time;
mod users;
mod variables;

use std::collections::BTreeMap;
use std::fmt::Display;
use std::net::{IpAddr, Ipv4Addr};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use access::read_secret;
pub use backup::BackupConfig;
pub use brick::{BrickConfig, Engine};
pub use error::{ConfigError, NameError};
pub use failover::FailoverConfig;
pub use limits::{Limits, PipelineOrder};
pub use load::load;
pub use recovery::{DetectorMode, RecoveryConfig};
pub use repair::RepairConfig;
pub use size::Size;
#[cfg(any(test, fuzzing))]
pub use text::parse_toml;
pub use users::UserConfig;
pub use variables::Variables;

use crate::os::logging::LogFormat;
use crate::protocol::call::{DEFAULT_TIMEOUT, TIMEOUT_RANGE, WriteMode};
use crate::protocol::{Address, DEFAULT_BEACON_PERIOD, Quorum, Secret};

const MAX_NAME_BYTES: usize = 128;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub name: Option<String>,
    pub dir: Option<PathBuf>,
    #[serde(deserialize_with = "spelling::bind")]
    pub bind: IpAddr,
    pub port: u16,
    pub http_port: Option<u16>,
    pub bridge_port: Option<u16>,
    pub brick_port: Option<u16>,
    pub advertise: Option<Address>,
    #[serde(deserialize_with = "spelling::list")]
    pub peers: Vec<Address>,
    pub zone: Option<String>,
    pub weight: Option<f64>,
    pub bricks: Option<usize>,
    pub password: Option<Secret>,
    pub password_file: Option<PathBuf>,
    pub admin_password: Option<Secret>,
    pub admin_password_file: Option<PathBuf>,
    pub certs: Option<PathBuf>,
    pub public_certs: Option<PathBuf>,
    #[serde(deserialize_with = "spelling::truth")]
    pub redis_tls: bool,
    #[serde(deserialize_with = "spelling::truth")]
    pub http_tls: bool,
    #[serde(deserialize_with = "spelling::truth")]
    pub insecure: bool,
    #[serde(deserialize_with = "spelling::list")]
    pub http_hosts: Vec<String>,
    pub log_format: LogFormat,
    pub gateway_threads: Option<usize>,
    pub memory: Option<Size>,
    /// The sizes that follow `memory`. None do in a config that was not loaded.
    #[serde(skip)]
    pub unset_sizes: memory::Unset,
    pub cluster: ClusterConfig,
    pub client: ClientConfig,
    pub brick: BrickConfig,
    pub recovery: RecoveryConfig,
    pub repair: RepairConfig,
    pub backup: BackupConfig,
    pub limits: Limits,
    pub failover: FailoverConfig,
    pub users: BTreeMap<String, UserConfig>,
}

impl Default for Config {
    fn default() -> Self {
        Config {
            name: None,
            dir: None,
            bind: Ipv4Addr::LOCALHOST.into(),
            port: 6379,
            http_port: None,
            bridge_port: None,
            brick_port: None,
            advertise: None,
            peers: Vec::new(),
            zone: None,
            weight: None,
            bricks: None,
            password: None,
            password_file: None,
            admin_password: None,
            admin_password_file: None,
            certs: None,
            public_certs: None,
            redis_tls: false,
            http_tls: false,
            insecure: false,
            http_hosts: Vec::new(),
            log_format: LogFormat::Text,
            gateway_threads: None,
            memory: None,
            unset_sizes: Default::default(),
            cluster: ClusterConfig::default(),
            client: ClientConfig::default(),
            brick: BrickConfig::default(),
            recovery: RecoveryConfig::default(),
            repair: RepairConfig::default(),
            backup: BackupConfig::default(),
            limits: Limits::default(),
            failover: FailoverConfig::default(),
            users: BTreeMap::new(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ClusterConfig {
    pub replicas: Option<u8>,
    pub write_threshold: Option<u8>,
    pub read_threshold: Option<u8>,
    #[serde(with = "time")]
    pub beacon_period: Duration,
}

impl Default for ClusterConfig {
    fn default() -> Self {
        ClusterConfig {
            replicas: None,
            write_threshold: None,
            read_threshold: None,
            beacon_period: DEFAULT_BEACON_PERIOD,
        }
    }
}

impl ClusterConfig {
    /// The thresholds to found a cluster with.
    pub fn quorum(&self) -> Result<Quorum, ConfigError> {
        Quorum::new(self.replicas.unwrap_or(3), self.write_threshold, self.read_threshold)
            .map_err(|error| ConfigError::Quorum(error.into()))
    }

    /// Refuses thresholds that were set and are not the ones that the cluster was founded with.
    pub fn check_against(&self, founded: Quorum) -> Result<(), ConfigError> {
        let settings = [
            ("replicas", self.replicas, founded.replicas()),
            ("write_threshold", self.write_threshold, founded.write()),
            ("read_threshold", self.read_threshold, founded.read()),
        ];
        for (key, set, fixed) in settings {
            if let Some(set) = set.filter(|&set| usize::from(set) != fixed) {
                return Err(ConfigError::FixedAtFounding { key, set, fixed });
            }
        }
        Ok(())
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ClientConfig {
    pub write_mode: WriteMode,
    #[serde(with = "time")]
    pub timeout: Duration,
}

impl Default for ClientConfig {
    fn default() -> Self {
        ClientConfig { write_mode: WriteMode::default(), timeout: DEFAULT_TIMEOUT }
    }
}

impl Config {
    /// Refuses values that cannot work, naming the key.
    pub fn check(&self) -> Result<(), ConfigError> {
        self.name.as_deref().map_or(Ok(()), check_name)?;
        self.zone
            .as_deref()
            .map_or(Ok(()), check_name)
            .map_err(|error| ConfigError::NameIn { key: "zone", error })?;
        self.weight.map_or(Ok(()), |weight| within("weight", weight, 0.01..=1000.0))?;
        if self.dir.as_ref().is_some_and(|dir| dir.as_os_str().is_empty()) {
            return Err(ConfigError::EmptyDir);
        }
        let ports = [
            ("port", Some(self.port)),
            ("http_port", self.http_port),
            ("bridge_port", self.bridge_port),
            ("brick_port", self.brick_port),
        ];
        for (key, port) in ports {
            port.map_or(Ok(()), |port| within(key, port, 1..=u16::MAX))?;
        }
        self.gateway_threads
            .map_or(Ok(()), |threads| within("gateway_threads", threads, 0..=256))?;
        self.memory
            .map_or(Ok(()), |size| within("memory", size, memory::MIN_MEMORY..=Size::MAX))?;
        self.cluster.quorum()?;
        let beacon_range = Duration::from_millis(10)..=Duration::from_secs(10);
        within_time("cluster.beacon_period", self.cluster.beacon_period, beacon_range)?;
        within_time("client.timeout", self.client.timeout, TIMEOUT_RANGE)?;
        self.brick.check()?;
        self.recovery.check()?;
        self.repair.check()?;
        self.backup.check()?;
        self.limits.check()?;
        self.failover.check()?;
        self.check_access()?;
        self.check_users()
    }
}

/// Refuses a node name that would not be plain text in a log, a table or a command.
pub fn check_name(name: &str) -> Result<(), NameError> {
    let allowed = |b: u8| b.is_ascii_alphanumeric() || b"-._:".contains(&b);
    if name.is_empty() || name.len() > MAX_NAME_BYTES || !name.bytes().all(allowed) {
        return Err(NameError { name: name.into(), max_bytes: MAX_NAME_BYTES });
    }
    Ok(())
}

fn within<T: PartialOrd + Display>(
    key: &str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<(), ConfigError> {
    if range.contains(&value) {
        return Ok(());
    }
    Err(out_of_range(key, [&value, range.start(), range.end()]))
}

/// Refuses a duration outside `range`, naming the key.
fn within_time(
    key: &str,
    value: Duration,
    range: RangeInclusive<Duration>,
) -> Result<(), ConfigError> {
    if range.contains(&value) {
        return Ok(());
    }
    Err(out_of_range(key, [value, *range.start(), *range.end()].map(humantime::format_duration)))
}

fn out_of_range(key: &str, value_and_bounds: [impl Display; 3]) -> ConfigError {
    let [value, least, most] = value_and_bounds.map(|part| part.to_string());
    ConfigError::OutOfRange { key: key.into(), value, least, most }
}
