//! The hosts that were told of this master, and whose clients are about to check its `ROLE`.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

const CHECK_TIME: Duration = Duration::from_secs(2);
const MAX_DUE: usize = 1024;

/// The latest first, each with the time when it was told.
#[derive(Default)]
pub struct DueChecks(Mutex<VecDeque<(Option<IpAddr>, Instant)>>);

impl DueChecks {
    pub fn add(&self, peer: Option<SocketAddr>) {
        let mut due = self.0.lock();
        due.truncate(MAX_DUE - 1);
        due.push_front((peer.map(|peer| peer.ip()), Instant::now()));
    }

    /// Says whether one was due from the host of `peer`.
    pub fn take(&self, peer: Option<SocketAddr>) -> bool {
        let (mut due, host) = (self.0.lock(), peer.map(|peer| peer.ip()));
        let own =
            due.iter().position(|(from, since)| *from == host && since.elapsed() < CHECK_TIME);
        own.and_then(|place| due.remove(place)).is_some()
    }
}
