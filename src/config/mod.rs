//! Every setting, with its default and its bounds. `config/dstore.toml` documents them.

mod access;
mod error;
mod load;
mod memory;
mod recovery;
mod repair;
mod size;
pub mod spelling;
mod text;
pub mod time;
mod variables;

use std::fmt::Display;
use std::net::{IpAddr, Ipv4Addr};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use access::read_secret;
pub use error::{ConfigError, NameError};
pub use load::load;
pub use recovery::{DetectorMode, RecoveryConfig};
pub use repair::RepairConfig;
pub use size::Size;
pub use variables::Variables;

use crate::os::logging::LogFormat;
use crate::protocol::call::{DEFAULT_TIMEOUT, TIMEOUT_RANGE, WriteMode};
use crate::protocol::{
    Address, DEFAULT_BEACON_PERIOD, KEY_CEILING_BYTES, Quorum, Secret, SizeLimits,
    VALUE_CEILING_BYTES,
};

const MAX_NAME_BYTES: usize = 128;
const SECTOR_BYTES: usize = 512;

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
    pub limits: Limits,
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
            limits: Limits::default(),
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

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct BrickConfig {
    pub engine: Option<Engine>,
    pub record_size: Size,
    pub min_free: Option<Size>,
    pub read_workers: usize,
    pub ts_workers: usize,
    pub put_workers: usize,
    pub read_queue: usize,
    pub ts_queue: usize,
    pub put_queue: usize,
    pub queue_memory: Size,
    pub version_cache: Size,
    pub value_cache: Size,
    pub block_cache: Size,
    #[serde(with = "time")]
    pub timestamp_tolerance: Duration,
}

/// How a brick stores its records.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Engine {
    Lsm,
    Fixed,
}

impl Default for BrickConfig {
    fn default() -> Self {
        BrickConfig {
            engine: None,
            record_size: Size(4 << 10),
            min_free: None,
            read_workers: 2,
            ts_workers: 1,
            put_workers: 1,
            read_queue: 8192,
            ts_queue: 8192,
            put_queue: 8192,
            queue_memory: Size(64 << 20),
            version_cache: Size(32 << 20),
            value_cache: Size(128 << 20),
            block_cache: Size(32 << 20),
            timestamp_tolerance: Duration::ZERO,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    pub max_key: Size,
    pub max_value: Size,
    pub max_arguments: usize,
    pub max_command: Size,
    pub max_clients: usize,
    #[serde(with = "time")]
    pub login_time: Duration,
    pub max_output: Size,
    pub max_buffered: Size,
    #[serde(with = "time")]
    pub script_time: Duration,
    pub script_memory: Size,
    #[serde(deserialize_with = "spelling::truth")]
    pub strict_transactions: bool,
}

impl Default for Limits {
    fn default() -> Self {
        Limits {
            max_key: Size(4 << 10),
            max_value: Size(16 << 20),
            max_arguments: 1 << 20,
            max_command: Size(256 << 20),
            max_clients: 10_000,
            login_time: Duration::from_secs(10),
            max_output: Size(256 << 20),
            max_buffered: Size(1 << 30),
            script_time: Duration::from_secs(1),
            script_memory: Size(64 << 20),
            strict_transactions: false,
        }
    }
}

impl Limits {
    pub fn sizes(&self) -> SizeLimits {
        SizeLimits { key_bytes: self.max_key.0, value_bytes: self.max_value.0, record_bytes: None }
    }
}

impl Config {
    /// Refuses values that cannot work, naming the key.
    pub fn check(&self) -> Result<(), ConfigError> {
        self.name.as_deref().map_or(Ok(()), check_name)?;
        self.zone.as_deref().map_or(Ok(()), check_name).map_err(ConfigError::Zone)?;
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
        self.limits.check()?;
        Ok(self.check_access()?)
    }
}

impl BrickConfig {
    fn check(&self) -> Result<(), ConfigError> {
        let queues = [
            ("read", self.read_workers, self.read_queue),
            ("ts", self.ts_workers, self.ts_queue),
            ("put", self.put_workers, self.put_queue),
        ];
        for (queue, workers, length) in queues {
            within(&format!("brick.{queue}_workers"), workers, 1..=256)?;
            within(&format!("brick.{queue}_queue"), length, 1..=1 << 20)?;
        }
        within("brick.record_size", self.record_size, Size(SECTOR_BYTES)..=Size(1 << 20))?;
        if !self.record_size.0.is_multiple_of(SECTOR_BYTES) {
            let bytes = self.record_size.0;
            return Err(ConfigError::UnalignedRecords { bytes, sector_bytes: SECTOR_BYTES });
        }
        within("brick.queue_memory", self.queue_memory, Size(1 << 10)..=Size::MAX)?;
        within("brick.version_cache", self.version_cache, Size(0)..=Size::MAX)?;
        within("brick.value_cache", self.value_cache, Size(0)..=Size::MAX)?;
        within("brick.block_cache", self.block_cache, Size(0)..=Size::MAX)?;
        let tolerance_range = Duration::ZERO..=Duration::from_secs(1);
        within_time("brick.timestamp_tolerance", self.timestamp_tolerance, tolerance_range)
    }
}

impl Limits {
    fn check(&self) -> Result<(), ConfigError> {
        within("limits.max_key", self.max_key, Size(1)..=Size(KEY_CEILING_BYTES))?;
        within("limits.max_value", self.max_value, Size(1)..=Size(VALUE_CEILING_BYTES))?;
        within("limits.max_arguments", self.max_arguments, 8..=1 << 24)?;
        within("limits.max_clients", self.max_clients, 1..=1 << 20)?;
        within_time("limits.login_time", self.login_time, TIMEOUT_RANGE)?;
        within_time("limits.script_time", self.script_time, TIMEOUT_RANGE)?;
        within("limits.script_memory", self.script_memory, Size(1 << 20)..=Size::MAX)?;
        // Each must leave room for the one before it.
        let value = self.max_value.max(Size(1 << 10));
        within("limits.max_command", self.max_command, value..=Size::MAX)?;
        within("limits.max_output", self.max_output, value..=Size::MAX)?;
        within("limits.max_buffered", self.max_buffered, value..=Size::MAX)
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
