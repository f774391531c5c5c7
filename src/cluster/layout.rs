//! The nodes of `up` and `launch`: `node-i`, on port `P+i`, with its data in `D/node-i`.

use std::path::{Path, PathBuf};

use super::site::Site;
use crate::config::Config;
use crate::protocol::founding::check_founder_count;
use crate::storage::Manifest;
use crate::storage::directory::{self, DirectoryLock};

const DEFAULT_DIR: &str = "dstore-data";
const DEFAULT_BRICKS: usize = 3;

/// A claimed cluster directory, and the config of each of its nodes.
pub struct Layout {
    pub dir: PathBuf,
    pub nodes: Vec<Config>,
    _lock: DirectoryLock,
}

impl Layout {
    pub fn claim(config: &Config) -> Result<Layout, String> {
        let dir = config.dir.clone().unwrap_or_else(|| DEFAULT_DIR.into());
        let count = count_bricks(config, &dir)?;
        let shifted = |port: u16, index: usize| {
            port.checked_add(index as u16).ok_or_else(|| {
                format!("port {port} is too high for {count} nodes; use a lower one")
            })
        };
        let node = |index| {
            let name = format!("node-{index}");
            Ok(Config {
                dir: Some(dir.join(&name)),
                name: Some(name),
                port: shifted(config.port, index)?,
                bridge_port: config.bridge_port.map(|port| shifted(port, index)).transpose()?,
                brick_port: config.brick_port.map(|port| shifted(port, index)).transpose()?,
                ..config.clone()
            })
        };
        let mut nodes = (0..count).map(node).collect::<Result<Vec<_>, String>>()?;
        let peers = nodes
            .iter()
            .map(|node| Ok(Site::new(node)?.address()))
            .collect::<Result<Vec<_>, String>>()?;
        nodes.iter_mut().for_each(|node| node.peers.clone_from(&peers));
        let lock = directory::claim_for_cluster(&dir, |entry| node_index(entry).is_some());
        Ok(Layout { _lock: lock.map_err(|error| error.to_string())?, dir, nodes })
    }
}

fn node_index(entry: &str) -> Option<usize> {
    entry.strip_prefix("node-")?.parse().ok()
}

/// As many as the directory was founded with; else as many as asked for.
fn count_bricks(config: &Config, dir: &Path) -> Result<usize, String> {
    let entries = std::fs::read_dir(dir).into_iter().flatten().flatten();
    let founded = entries
        .filter(|entry| node_index(&entry.file_name().to_string_lossy()).is_some())
        .find_map(|entry| Manifest::load(&entry.path()).ok()??.membership)
        .map(|membership| membership.founding.founders.len());
    match (founded, config.bricks) {
        (Some(founded), Some(asked)) if founded != asked => Err(format!(
            "{} holds a cluster of {founded} bricks, not {asked}; leave out --bricks, or choose another --dir",
            dir.display()
        )),
        (Some(founded), _) => Ok(founded),
        (None, asked) => {
            let quorum = config.cluster.quorum()?;
            let count = asked.unwrap_or(DEFAULT_BRICKS.max(quorum.replicas()));
            check_founder_count(count, quorum).map(|()| count)
        }
    }
}
