//! What bricks and nodes say about themselves, once in each beacon period.
//!
//! Beacons travel with named fields. A field added later must have a default.

use serde::{Deserialize, Serialize};

use super::{
    Address, BrickId, ClusterId, Founding, Holding, Key, Kind, Quorum, Statistics, TABLES,
};

/// How many records that are not tombstones each table has.
pub type KeyCounts = [u64; TABLES];

/// The largest key and value that may be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SizeLimits {
    pub key_bytes: usize,
    pub value_bytes: usize,
    /// For the two together, where an engine has fixed-length records.
    pub record_bytes: Option<usize>,
}

impl SizeLimits {
    pub fn check_key(self, bytes: usize) -> Result<(), String> {
        check_size("key", bytes, self.key_bytes)
    }

    pub fn check_value(self, bytes: usize) -> Result<(), String> {
        check_size("value", bytes, self.value_bytes)
    }

    /// A tombstone is exempt, so that a key from before the limit was lowered can be deleted.
    pub fn check(self, key: &Key, kind: Kind, value: &[u8]) -> Result<(), String> {
        if kind != Kind::Tombstone {
            self.check_key(key.name().len())?;
        }
        self.check_value(value.len())?;
        self.check_fit(key, value)
    }

    /// Whether the engine can store this at all.
    pub fn check_fit(self, key: &Key, value: &[u8]) -> Result<(), String> {
        let bytes = key.name().len() + value.len();
        match self.record_bytes {
            Some(limit) if bytes > limit => Err(format!(
                "the key and value have {bytes} bytes, and a fixed-length record holds {limit}; \
                 use a smaller value, or bricks with a larger brick.record_size"
            )),
            _ => Ok(()),
        }
    }

    /// The stricter of each limit.
    pub fn min(self, other: SizeLimits) -> SizeLimits {
        SizeLimits {
            key_bytes: self.key_bytes.min(other.key_bytes),
            value_bytes: self.value_bytes.min(other.value_bytes),
            record_bytes: self.record_bytes.into_iter().chain(other.record_bytes).min(),
        }
    }
}

fn check_size(what: &str, bytes: usize, limit: usize) -> Result<(), String> {
    if bytes <= limit {
        return Ok(());
    }
    Err(format!(
        "the {what} has {bytes} bytes and the limit is {limit}; \
         use a smaller {what} or raise limits.max_{what}"
    ))
}

/// A brick's beacon.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Beacon {
    pub brick: BrickId,
    pub name: String,
    /// The cluster and its thresholds; `None` while the brick is empty.
    pub cluster: Option<(ClusterId, Quorum)>,
    pub holdings: Vec<Holding>,
    /// Send it no requests, but do not take it for failed.
    pub offline: bool,
    /// Its wall clock, as Unix time.
    pub clock_us: u64,
    pub keys: KeyCounts,
    pub limits: SizeLimits,
    pub pid: u32,
    #[serde(default)]
    pub statistics: Statistics,
}

/// A node's beacon: where the bricks are, and how its own is doing.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NodeBeacon {
    pub name: String,
    pub pid: u32,
    pub brick_port: u16,
    pub peers: Vec<Address>,
    pub beacon_period_ms: u32,
    /// The cluster that this node is ready to found, while its brick is empty.
    pub proposal: Option<ClusterId>,
    /// How often it has started its brick again.
    pub restarts: u64,
    /// Why its brick is not serving, if the node knows.
    pub trouble: Option<String>,
    #[serde(default)]
    pub quarantined: bool,
    /// How many anomalies its detector finds in its brick.
    #[serde(default)]
    pub anomaly_score: usize,
    /// The bricks that it cannot use.
    #[serde(default)]
    pub unusable: Vec<String>,
}

impl Beacon {
    /// Whether this brick is one of those that `founding` lists.
    pub fn is_founder_of(&self, founding: &Founding) -> bool {
        founding.founders.iter().any(|founder| founder.brick == self.brick)
    }
}
