//! The cluster's state, as `dstore status --json` prints it.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::actors::ActorStatus;

/// The cluster as one observer sees it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// Every slot of every key is online for every node, no disk is full, and nothing is moving or
    /// rebuilding.
    pub healthy: bool,
    /// Every key has enough slots online to be read and written.
    pub available: bool,
    /// The cluster's id; `None` until it is founded.
    pub cluster: Option<String>,
    /// How many copies each key has; 0 until the cluster is founded.
    pub replicas: usize,
    /// How many copies each key is to have, while that is being changed.
    #[serde(default)]
    pub wanted_replicas: Option<usize>,
    /// An estimate of the keys in each table, from the bricks' own counts.
    pub table_keys: Vec<u64>,
    /// The same for those that have an expiry, by the bricks that have counted them since they started.
    #[serde(default)]
    pub table_expiring_keys: Vec<u64>,
    /// Every known brick, ordered by name.
    pub bricks: Vec<BrickStatus>,
    /// The copies of the keyspace that are yet to be moved or rebuilt.
    #[serde(default)]
    pub moving: f64,
    /// What concerns no listed brick, such as a removed node that still runs.
    #[serde(default)]
    pub notes: Vec<String>,
    /// The cluster's health in one line, for a person.
    #[serde(default)]
    pub verdict: String,
    /// What the cluster cannot mend by itself, and what to do about each.
    #[serde(default)]
    pub needs_person: Vec<String>,
    /// The slots that are to change hands.
    #[serde(default)]
    pub moves: Vec<MoveStatus>,
    /// The format that every member has reached; 0 until the cluster is founded, or if a node of
    /// the first release answers.
    #[serde(default)]
    pub format: u32,
    /// How full the fullest disk would be if the keys were spread as well as they can be, from 0 to 1.
    #[serde(default)]
    pub disk_fill: f64,
    /// The share of the last minute in which the median brick could not keep up.
    #[serde(default)]
    pub overload: f64,
    /// The node that runs the transactions; `None` while none has been needed since the last one stopped.
    #[serde(default)]
    pub steward: Option<String>,
    /// `None` unless a node is set to take backups.
    #[serde(default)]
    pub backup: Option<BackupStatus>,
}

/// The backups that the cluster takes by itself.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct BackupStatus {
    /// How often one is due.
    pub every_ms: u64,
    /// The moment of the last good one, in Unix time; or while there is none, when the first was due.
    pub since_ms: u64,
    /// How long ago that was.
    pub age_ms: u64,
    /// The last that was checked and stored.
    pub last: Option<Backup>,
    /// The node that is taking one.
    pub running_on: Option<String>,
    /// Why the last attempt failed, if it did.
    pub failure: Option<String>,
}

/// A good backup.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Backup {
    /// The name of its file.
    pub name: String,
    /// The node that took it.
    pub node: String,
    /// How many keys it has.
    pub keys: u64,
    /// The size of its file.
    pub bytes: u64,
}

/// A slot that is on its way from one brick to another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MoveStatus {
    /// Which slot of which keys.
    #[serde(flatten)]
    pub holding: HoldingStatus,
    /// The name of its holder.
    pub from: String,
    /// The name of the brick that takes it.
    pub to: String,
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
    /// The release that its node runs.
    pub version: Option<String>,
    /// How often its node has started it again, since that node started.
    pub restarts: u64,
    /// The same by cause, such as `exited`, `silent`, `slow` or `operator`.
    #[serde(default)]
    pub restart_causes: BTreeMap<String, u64>,
    /// Where its node serves HTTP, if it does.
    pub http_port: Option<u16>,
    /// The Redis clients that are connected to its node.
    #[serde(default)]
    pub clients: usize,
    /// The calls that its node has made for Redis clients.
    #[serde(default)]
    pub traffic: super::Traffic,
    /// The requests that it has lately answered each second, for all clients.
    #[serde(default)]
    pub load: f64,
    /// It refuses writes for want of space.
    #[serde(default)]
    pub full: bool,
    /// The keys that it stores, expired ones included.
    pub keys: u64,
    /// How far its clock is ahead of the cluster's (positive) or behind it.
    pub clock_skew_ms: i64,
    /// How far its statistics are unlike the other bricks', in points.
    #[serde(default)]
    pub anomaly_score: usize,
    /// The score from which it may be rebooted.
    #[serde(default)]
    pub anomaly_threshold: usize,
    /// By symptom, the scores that its detector has learnt to use instead.
    #[serde(default)]
    pub learnt_thresholds: BTreeMap<String, usize>,
    /// The part of its weight that counts. It is below 1 if reboots have shown that the brick is
    /// weaker or busier than the others.
    pub weight_factor: Option<f64>,
    /// What it last reported.
    #[serde(default)]
    pub statistics: Option<super::Statistics>,
    /// The parts of the keyspace that it stores.
    pub holdings: Vec<HoldingStatus>,
    /// The fraction of all keys that those cover.
    #[serde(default)]
    pub share: f64,
    /// Its zone label.
    pub zone: Option<String>,
    /// Its weight.
    #[serde(default)]
    pub weight: f64,
    /// The size of its keys and values.
    #[serde(default)]
    pub bytes: u64,
    /// The room on its disk.
    pub free_bytes: Option<u64>,
    /// About how many keys it lacks the newest version of; `None` until it has compared itself with
    /// the others.
    pub behind: Option<u64>,
    /// Every key would still be served without it.
    #[serde(default)]
    pub safe_to_stop: bool,
    /// The copy that it is making.
    pub activity: Option<Activity>,
    /// The line of [`Status::needs_person`] that is about it, if there is one.
    #[serde(default)]
    pub needs_person: Option<String>,
    /// The actors of its node, while that answers.
    #[serde(default)]
    pub actors: Vec<ActorStatus>,
}

/// A brick's progress in taking on slots.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Activity {
    /// It copies from the other slots, because the holder is lost; otherwise from the holder.
    pub rebuilding: bool,
    /// From 0 to 1.
    pub progress: f64,
    /// The size of the keys and values that it has copied.
    pub copied_bytes: u64,
    /// Why it cannot go on just now.
    pub waiting: Option<String>,
    /// Whether it would go on if an operator accepted the loss of writes; `None` from a node that
    /// is too old to say.
    #[serde(default)]
    pub needs_consent: Option<bool>,
}

impl Activity {
    /// Whether only an operator may be able to get it going.
    pub(crate) fn awaits_consent(&self) -> bool {
        self.needs_consent.unwrap_or(self.rebuilding && self.waiting.is_some())
    }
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
    /// It runs a release that is too old for the cluster, and is not used until it is upgraded.
    Outdated,
}

impl fmt::Display for BrickState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}
