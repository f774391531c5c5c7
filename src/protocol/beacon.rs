//! What bricks and nodes say about themselves, once in each beacon period.
//!
//! Beacons travel with named fields. A field added later must have a default.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::actors::ActorStatus;
use super::gateway::{Card, ShelfMark};
use super::starts::{Mark, Starts};
use super::status::{Activity, BackupStatus};
use super::{
    Address, BrickId, ClusterId, Holding, Key, Kind, Sealed, Statistics, TABLES, Traffic, Version,
};

/// The period unless a setting says otherwise. A client uses it until a node tells it its own.
pub const DEFAULT_BEACON_PERIOD: Duration = Duration::from_millis(500);

/// How many records that are not tombstones each table has.
pub type KeyCounts = [u64; TABLES];

/// What a brick has counted, so that the keys of a table need no scan.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LiveKeys {
    /// Without those that have expired.
    pub tables: KeyCounts,
    /// Those that have an expiry, also if it has passed.
    #[serde(default)]
    pub expiring: KeyCounts,
    /// All its keys, by their positions' last bits. If every copy has the same keys, each of these
    /// sums up over the bricks to a multiple of the number of copies.
    pub by_position: [u32; 16],
}

/// The largest key and value that may be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SizeLimits {
    pub key_bytes: usize,
    pub value_bytes: usize,
    /// For the two together, where an engine has fixed-length records.
    pub record_bytes: Option<usize>,
}

/// Which limit a write is over.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TooLarge {
    #[error(
        "the key has {bytes} bytes and the limit is {limit}; use a smaller key or raise limits.max_key"
    )]
    Key { bytes: usize, limit: usize },
    #[error(
        "the value has {bytes} bytes and the limit is {limit}; use a smaller value or raise limits.max_value"
    )]
    Value { bytes: usize, limit: usize },
    #[error(
        "the key and value have {bytes} bytes, and a fixed-length record holds {limit}; \
         use a smaller value, or bricks with a larger brick.record_size"
    )]
    Record { bytes: usize, limit: usize },
}

impl SizeLimits {
    pub fn check_key(self, bytes: usize) -> Result<(), TooLarge> {
        let limit = self.key_bytes;
        if bytes <= limit { Ok(()) } else { Err(TooLarge::Key { bytes, limit }) }
    }

    pub fn check_value(self, bytes: usize) -> Result<(), TooLarge> {
        let limit = self.value_bytes;
        if bytes <= limit { Ok(()) } else { Err(TooLarge::Value { bytes, limit }) }
    }

    /// A tombstone is exempt, so that a key from before the limit was lowered can be deleted.
    pub fn check(self, key: &Key, kind: Kind, value: &[u8]) -> Result<(), TooLarge> {
        if kind != Kind::Tombstone {
            self.check_key(key.name().len())?;
        }
        self.check_value(value.len())?;
        self.check_fit(key, value)
    }

    /// Whether the engine can store this at all.
    pub fn check_fit(self, key: &Key, value: &[u8]) -> Result<(), TooLarge> {
        let bytes = key.name().len() + value.len();
        match self.record_bytes {
            Some(limit) if bytes > limit => Err(TooLarge::Record { bytes, limit }),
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

/// A brick's beacon.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Beacon {
    pub brick: BrickId,
    pub name: String,
    /// The cluster and the digest of its ledger; `None` while the brick is empty.
    pub cluster: Option<(ClusterId, u64)>,
    /// The slots that it has the data for.
    pub holdings: Vec<Holding>,
    /// A part of those that is offline for a handoff.
    pub withdrawn: Option<Holding>,
    pub sealed: Option<Sealed>,
    pub floor_us: u64,
    /// Send it no requests, but do not take it for failed.
    pub offline: bool,
    /// Its wall clock, as Unix time.
    pub clock_us: u64,
    pub keys: KeyCounts,
    /// `None` while it has yet to count them.
    #[serde(default)]
    pub live_keys: Option<LiveKeys>,
    /// All that it stores, tombstones too, and the size of their keys and values.
    pub records: u64,
    pub bytes: u64,
    pub free_bytes: Option<u64>,
    /// It refuses writes for want of space.
    pub full: bool,
    /// How many records it knows to be damaged.
    pub damaged: usize,
    /// Damage that no repair of single records can mend.
    pub ruin: Option<String>,
    /// What became of its former files.
    pub salvaged: Option<String>,
    pub load: Load,
    pub limits: SizeLimits,
    pub pid: u32,
    #[serde(default)]
    pub statistics: Statistics,
    /// Its ledger has the format from which a promise bars older puts.
    #[serde(default)]
    pub bars: bool,
    /// Its last starts, and the commits that it has synced.
    #[serde(default)]
    pub starts: Starts,
    #[serde(default)]
    pub commits: u64,
    /// With less room than this it is full.
    #[serde(default)]
    pub min_free_bytes: u64,
    /// Held keys that clients of format 1 have just asked for. Those cannot go to the steward.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub wanted: Vec<Key>,
}

/// What one Dlib has seen of one brick. It goes with each request for that brick's beacon.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LatencyBeacon {
    /// A moving average over beacon periods, with a smoothing constant of 0.5.
    pub latency_us: u64,
    /// Since its last one.
    pub requests: u64,
}

/// The latency beacons of all Dlibs, summed up by the brick that they are about.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Load {
    pub latency_us: f64,
    pub requests_per_second: f64,
}

/// A node's beacon: where the bricks are, and how its own is doing.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NodeBeacon {
    pub name: String,
    pub pid: u32,
    /// Differs for each start of a node, which its process id need not.
    #[serde(default)]
    pub instance: u64,
    /// Of two nodes with one brick, the one that started later has the copy.
    #[serde(default)]
    pub uptime_ms: u64,
    /// Its release.
    #[serde(default)]
    pub version: Option<String>,
    pub brick_port: u16,
    #[serde(default)]
    pub http_port: Option<u16>,
    pub peers: Vec<Address>,
    pub beacon_period_ms: u32,
    /// The cluster that this node is ready to found, while its brick is empty.
    pub proposal: Option<ClusterId>,
    /// How often it has started its brick again.
    pub restarts: u64,
    #[serde(default)]
    pub restart_causes: BTreeMap<String, u64>,
    /// Left out until there has been any.
    #[serde(default)]
    pub traffic: Option<Traffic>,
    /// Why its brick is not serving, if the node knows.
    pub trouble: Option<String>,
    #[serde(default)]
    pub quarantined: bool,
    /// It is part of an `up` or a `launch`, so nobody is asked to stop it once it is removed.
    #[serde(default)]
    pub launched: bool,
    /// The points of the anomalies that its detector finds in its brick, and how many make that sick.
    #[serde(default)]
    pub anomaly_score: usize,
    #[serde(default)]
    pub anomaly_threshold: usize,
    /// The share of the last minute in which its brick could not keep up.
    #[serde(default)]
    pub overload: f64,
    /// How far each brick that it cannot use had come when it was last heard.
    #[serde(default)]
    pub marks: Vec<(BrickId, Mark)>,
    /// The bricks that it cannot use.
    #[serde(default)]
    pub unusable: Vec<String>,
    /// What its settings say, for a founding.
    pub zone: Option<String>,
    pub weight: u32,
    pub activity: Option<Activity>,
    /// About how many keys its brick lacks the newest version of, once it has compared.
    pub behind: Option<u64>,
    /// The digests of the seating by which its brick has last caught up with every other slot, and of
    /// the ledger by which it had nothing left over. A change of the number of copies waits for both.
    #[serde(default)]
    pub caught_up_by: Option<u64>,
    #[serde(default)]
    pub swept_by: Option<u64>,
    /// The names of its actors; and the states of those that have ever failed, or do not run.
    #[serde(default)]
    pub actors: Vec<String>,
    #[serde(default)]
    pub troubled_actors: Vec<ActorStatus>,
    /// `None` while it has no port for Redis clients.
    #[serde(default)]
    pub gateway: Option<Card>,
    /// Left out until it has had a script.
    #[serde(default)]
    pub scripts: Option<ShelfMark>,
    /// Its ballot, while it takes itself for the steward.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub steward: Option<Version>,
    #[serde(default)]
    pub clients: usize,
    /// As it last read them, and when that was.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub backups: Option<(u64, BackupStatus)>,
}
