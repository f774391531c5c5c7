//! The cluster's state, as `dstore status --json` prints it.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The cluster as one observer sees it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// Every slot of every key is online.
    pub healthy: bool,
    /// Every key has enough slots online to be read and written.
    pub available: bool,
    /// The cluster's id; `None` until it is founded.
    pub cluster: Option<String>,
    /// How many copies each key has; 0 until the cluster is founded.
    pub replicas: usize,
    /// An estimate of the keys in each table, from the bricks' own counts.
    pub table_keys: Vec<u64>,
    /// Every known brick, ordered by name.
    pub bricks: Vec<BrickStatus>,
}

/// One brick of a [`Status`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BrickStatus {
    /// Its node's name, or its address if it has never answered.
    pub name: String,
    /// Its node's address.
    pub address: String,
    /// Whether it serves.
    pub state: BrickState,
    /// Why it is not online, or what else is wrong with it.
    pub detail: Option<String>,
    /// The brick's process, when last heard from.
    pub pid: Option<u32>,
    /// The node's process, when last heard from.
    pub node_pid: Option<u32>,
    /// How often its node has started it again, since that node started.
    pub restarts: u64,
    /// The keys that it stores, expired ones included.
    pub keys: u64,
    /// How far its clock is ahead of the cluster's (positive) or behind it.
    pub clock_skew_ms: i64,
    /// How many of its statistics are unlike the other bricks'.
    #[serde(default)]
    pub anomaly_score: usize,
    /// What it last reported.
    #[serde(default)]
    pub statistics: Option<super::Statistics>,
    /// The parts of the keyspace that it stores.
    pub holdings: Vec<HoldingStatus>,
}

/// One slot of one replica group.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct HoldingStatus {
    /// The bits that the keys' hashes end in; empty for all keys.
    pub rgid: String,
    /// Which of the keys' copies, from 0.
    pub slot: u8,
}

/// Whether a brick serves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum BrickState {
    /// It serves its holdings.
    Online,
    /// It is alive and has asked to be left alone.
    Offline,
    /// It does not answer.
    Down,
    /// It is alive and holds nothing yet.
    Joining,
    /// It is copying data that it lost.
    Rebuilding,
    /// It failed too often to be restarted again for now.
    Quarantined,
}

impl fmt::Display for BrickState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}
