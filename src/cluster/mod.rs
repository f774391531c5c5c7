//! Wires the actors into processes: [`node`], its [`brick`] child, [`up`] and [`launch`].

mod backups;
pub mod brick;
mod child;
mod demo;
mod error;
mod fatal;
mod front;
mod growing;
pub mod launch;
mod layout;
pub mod node;
mod operator_command;
mod serve;
mod site;
pub mod up;

pub use child::die_with_parent;
pub use error::ClusterError;

/// Finds the settings that would keep any server from starting. It opens no port or data directory.
pub fn check(config: &crate::config::Config) -> Result<(), ClusterError> {
    let mut config = config.clone();
    config.name.get_or_insert_default();
    config.dir.get_or_insert_default();
    site::Site::new(&config)?;
    if !config.peers.is_empty() {
        config.check_peers_can_log_in()?;
    }
    crate::resp::Users::new(&config)?;
    site::load_credentials(&config).map(drop)
}
