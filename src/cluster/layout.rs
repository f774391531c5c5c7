//! The nodes of `up` and `launch`: `node-i`, on port `P+i`, with its data in `D/node-i`.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::ClusterError;
use super::site::Site;
use crate::config::Config;
use crate::protocol::founding::{MAX_FOUNDERS, check_founder_count};
use crate::protocol::upkeep::NewNode;
use crate::protocol::{Address, Ledger};
use crate::storage::Manifest;
use crate::storage::directory::{self, DirectoryLock};

const DEFAULT_DIR: &str = "dstore-data";
const DEFAULT_BRICKS: usize = 3;
/// With more, the ports of one node would run into those of another.
const MAX_NODES: usize = 2 * MAX_FOUNDERS;

/// A claimed cluster directory, and the config of each of its nodes.
pub struct Layout {
    pub dir: PathBuf,
    /// The first is always `node-0`, which has the port that clients know.
    pub nodes: Vec<Config>,
    shared: Config,
    next_index: usize,
    /// The nodes among which the memory is shared.
    running: usize,
    _lock: DirectoryLock,
}

impl Layout {
    /// Leaves `config` with one node's share of the memory.
    pub fn claim(config: &mut Config) -> Result<Layout, ClusterError> {
        let dir = config.dir.clone().unwrap_or_else(|| DEFAULT_DIR.into());
        let (indices, next_index) = find_nodes(config, &dir)?;
        let mut shared = Config { dir: Some(dir.clone()), advertise: None, ..config.clone() };
        let address = |&index| Ok(Site::new(&node(&shared, index)?)?.address());
        shared.peers =
            indices.iter().map(address).collect::<Result<Vec<Address>, ClusterError>>()?;
        let (running, each) = (indices.len(), shared.shared_by(indices.len()));
        *config = config.shared_by(running);
        let nodes = indices.iter().map(|&index| node(&each, index)).collect::<Result<_, _>>()?;
        let lock = directory::claim_for_cluster(&dir, |entry| node_index(entry).is_some());
        Ok(Layout { _lock: lock?, dir, nodes, shared, next_index, running })
    }

    /// The config of one more node. Its directory, once made, is what remembers it.
    pub fn next_node(&self, NewNode { zone, weight }: NewNode) -> Result<Config, ClusterError> {
        if self.next_index >= MAX_NODES {
            return Err(ClusterError::TooManyNodes(MAX_NODES));
        }
        let config = node(&self.shared.shared_by(self.running + 1), self.next_index)?;
        let config =
            Config { zone: zone.or(config.zone), weight: weight.or(config.weight), ..config };
        config.check()?;
        Ok(config)
    }

    /// Call once the next node has its directory.
    pub fn count_next_node(&mut self) {
        self.next_index += 1;
        self.running += 1;
    }
}

fn node(shared: &Config, index: usize) -> Result<Config, ClusterError> {
    let shifted = |port: u16| {
        port.checked_add(index as u16).ok_or(ClusterError::PortTooHigh { port, nodes: index + 1 })
    };
    let name = format!("node-{index}");
    let mut failover = shared.failover.clone();
    let told = failover.announce.iter_mut().map(|endpoint| &mut endpoint.port);
    for port in told.chain(&mut failover.cluster_port).chain(&mut failover.announce_cluster_port) {
        *port = shifted(*port)?;
    }
    Ok(Config {
        failover,
        dir: shared.dir.as_ref().map(|dir| dir.join(&name)),
        name: Some(name),
        port: shifted(shared.port)?,
        http_port: shared.http_port.map(shifted).transpose()?,
        bridge_port: shared.bridge_port.map(shifted).transpose()?,
        brick_port: shared.brick_port.map(shifted).transpose()?,
        ..shared.clone()
    })
}

fn node_index(entry: &str) -> Option<usize> {
    let index = entry.strip_prefix("node-")?.parse().ok().filter(|&index| index < MAX_NODES)?;
    (entry == format!("node-{index}")).then_some(index)
}

/// The nodes that the directory has, but for those that were removed; else as many as asked for.
/// And the first index that has never been used.
fn find_nodes(config: &Config, dir: &Path) -> Result<(BTreeSet<usize>, usize), ClusterError> {
    let entries = std::fs::read_dir(dir).into_iter().flatten().flatten();
    let present: BTreeSet<usize> =
        entries.filter_map(|entry| node_index(&entry.file_name().to_string_lossy())).collect();
    let load = |index| Manifest::load(&dir.join(format!("node-{index}"))).ok().flatten();
    let manifests: Vec<(usize, Manifest)> =
        present.iter().filter_map(|&index| Some((index, load(index)?))).collect();
    let mut ledgers =
        manifests.iter().filter_map(|(_, manifest)| Some(&manifest.membership.as_ref()?.ledger));
    let Some(mut ledger): Option<Ledger> = ledgers.next().cloned() else {
        let quorum = config.cluster.quorum()?;
        let count = config.bricks.unwrap_or(DEFAULT_BRICKS.max(quorum.replicas()));
        return check_founder_count(count, quorum)
            .map(|()| ((0..count).collect(), count))
            .map_err(ClusterError::BrickCount);
    };
    ledgers.for_each(|other| ledger.merge(other));
    let listed = |current| {
        let members =
            ledger.members.iter().filter(|(id, _)| ledger.why_retired(**id).is_some() != current);
        members.filter_map(|(_, member)| node_index(&member.name)).collect::<BTreeSet<_>>()
    };
    let (mut indices, retired) = (listed(true), listed(false));
    indices.extend(present.difference(&retired));
    match config.bricks {
        Some(asked) if asked != ledger.founders && asked != indices.len() => {
            Err(ClusterError::OtherBrickCount { dir: dir.into(), found: indices.len(), asked })
        }
        _ => {
            indices.insert(0);
            let next = indices.iter().chain(&retired).max().map_or(0, |last| last + 1);
            Ok((indices, next))
        }
    }
}
