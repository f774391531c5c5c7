//! Runs a Dlib on a thread of its own, so that the application's runtime can be of any kind.

use std::rc::Rc;
use std::time::Duration;

use tokio::sync::oneshot;

use super::{Client, Error};
use crate::actors::Host;
use crate::actors::dlib::{Core, Deadline, Settings};
use crate::bridge::ClusterCell;
use crate::bridge::tcp::TcpNetwork;
use crate::config::ClusterConfig;
use crate::protocol::Address;

const POLL: Duration = Duration::from_millis(2);
/// Once a quorum is reached, the remaining bricks get this long to join in the first writes.
const GRACE: Duration = Duration::from_millis(50);

pub async fn connect(seeds: Vec<Address>, timeout: Duration) -> Result<Client, Error> {
    let (tell, connected) = oneshot::channel();
    let run = move |runtime: tokio::runtime::Runtime| {
        actix_rt::System::with_tokio_rt(|| runtime).block_on(async {
            let beacon_period = ClusterConfig::default().beacon_period;
            let settings = Settings { seeds, cluster: ClusterCell::default(), beacon_period };
            let core = Core::start(Host::real(Rc::new(TcpNetwork)), settings);
            let (alive, all_dropped) = oneshot::channel();
            let found = discover(&core, Deadline::after(timeout)).await;
            let _ = tell.send(found.map(|()| Client::new(core, Some(alive))));
            let _ = all_dropped.await;
        });
    };
    let thread = std::thread::Builder::new().name("dstore-dlib".into());
    let spawned = thread
        .spawn(|| tokio::runtime::Builder::new_current_thread().enable_all().build().map(run));
    let cannot_start = || {
        Error::Unavailable("cannot start the client's thread; check the process's limits".into())
    };
    spawned.map_err(|_| cannot_start())?;
    connected.await.map_err(|_| cannot_start())?
}

/// Waits for a quorum for every key. A cluster that is known but short of one is still connected
/// to, after half the time-out, since some keys may work and the rest may recover.
async fn discover(core: &Core, deadline: Deadline) -> Result<(), Error> {
    let started = tokio::time::Instant::now();
    let mut available_since = None;
    loop {
        let now = tokio::time::Instant::now();
        if core.is_available() {
            if core.is_healthy() || now >= *available_since.get_or_insert(now) + GRACE {
                return Ok(());
            }
        } else if core.cluster.get().is_some() && now >= started + deadline.timeout / 2 {
            return Ok(());
        } else if now >= deadline.at {
            return Err(Error::Unavailable(core.why_no_cluster()));
        }
        tokio::time::sleep(POLL).await;
    }
}
