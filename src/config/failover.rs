//! How Redis clients are sent to another node: as a Sentinel would, and as a Redis Cluster would.

use serde::{Deserialize, Serialize};

use super::{ConfigError, check_name, spelling, within};
use crate::protocol::Endpoint;

const MAX_NAMES: usize = 64;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct FailoverConfig {
    pub announce: Option<Endpoint>,
    #[serde(deserialize_with = "spelling::list")]
    pub sentinel_names: Vec<String>,
    #[serde(deserialize_with = "spelling::truth")]
    pub hello_before_login: bool,
    #[serde(deserialize_with = "spelling::truth")]
    pub cluster: bool,
    pub cluster_port: Option<u16>,
    pub announce_cluster_port: Option<u16>,
    #[serde(deserialize_with = "spelling::truth")]
    pub load_balancer: bool,
}

impl Default for FailoverConfig {
    fn default() -> Self {
        FailoverConfig {
            announce: None,
            sentinel_names: vec!["mymaster".into()],
            hello_before_login: false,
            cluster: true,
            cluster_port: None,
            announce_cluster_port: None,
            load_balancer: false,
        }
    }
}

impl FailoverConfig {
    /// The cluster port as clients are told it, of a node that has `port` and `cluster_port` open.
    /// Whatever moves the one is taken to move the other as far.
    pub fn told_cluster_port(&self, port: u16, cluster_port: u16) -> u16 {
        let told = self.announce.as_ref().map_or(port, |announced| announced.port);
        let moved = u16::try_from(i32::from(told) + i32::from(cluster_port) - i32::from(port));
        self.announce_cluster_port.or(moved.ok()).unwrap_or(cluster_port)
    }

    pub(super) fn check(&self) -> Result<(), ConfigError> {
        within("the number of failover.sentinel_names", self.sentinel_names.len(), 1..=MAX_NAMES)?;
        let names = self.sentinel_names.iter().try_for_each(|name| check_name(name));
        names.map_err(|error| ConfigError::NameIn { key: "failover.sentinel_names", error })?;
        let ports = [
            ("failover.cluster_port", self.cluster_port),
            ("failover.announce_cluster_port", self.announce_cluster_port),
        ];
        ports.into_iter().try_for_each(|(key, port)| within(key, port.unwrap_or(1), 1..=u16::MAX))
    }
}
