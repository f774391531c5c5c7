//! Runs a Dlib on a thread of its own, so that the application's runtime can be of any kind.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::{Client, Error};
use crate::actors::Host;
use crate::actors::beacon::{BeaconActor, ClusterView, Settings};
use crate::actors::dlib::{Deadline, Dlib};
use crate::actors::supervision::Supervisor;
use crate::bridge::tcp::TcpNetwork;
use crate::bridge::{ClusterCell, call_once};
use crate::protocol::{Address, DEFAULT_BEACON_PERIOD, Request, Secret};
use crate::security::{Certificates, Credentials, Purpose};

/// The credentials for [`Client::connect_with`].
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ConnectOptions {
    password: Option<Secret>,
    certs: Option<PathBuf>,
}

impl ConnectOptions {
    /// No password and no TLS.
    pub fn new() -> ConnectOptions {
        ConnectOptions::default()
    }

    /// The cluster's client password.
    pub fn password(self, password: impl Into<String>) -> ConnectOptions {
        ConnectOptions { password: Some(Secret::new(password)), ..self }
    }

    /// Uses TLS, and trusts the `ca.crt` in `dir`: the `client` directory that `dstore certs` makes.
    /// It is read again when it changes.
    pub fn certs(self, dir: impl Into<PathBuf>) -> ConnectOptions {
        ConnectOptions { certs: Some(dir.into()), ..self }
    }

    pub(super) fn credentials(self) -> Result<Credentials, Error> {
        let watch = |dir: PathBuf| Certificates::watch(&dir, Purpose::Caller, None);
        let certificates =
            self.certs.map(watch).transpose().map_err(|why| Error::Invalid(why.to_string()))?;
        Ok(Credentials { password: self.password, admin_password: None, certificates })
    }
}

const POLL: Duration = Duration::from_millis(2);
/// Once a quorum is reached, the remaining bricks get this long to join in the first writes.
const GRACE: Duration = Duration::from_millis(50);

pub async fn connect(
    seeds: Vec<Address>,
    credentials: Credentials,
    timeout: Duration,
) -> Result<Client, Error> {
    let (tell, connected) = oneshot::channel();
    let run = move |runtime: tokio::runtime::Runtime| {
        actix_rt::System::with_tokio_rt(|| runtime).block_on(async {
            let stopped = CancellationToken::new();
            let found = find(seeds, credentials, timeout, stopped.clone()).await;
            let _ = tell.send(found.map(|(client, _)| client));
            stopped.cancelled().await;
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

/// Connects with a Dlib that runs on this thread.
pub async fn on_this_thread(
    seeds: Vec<Address>,
    credentials: Credentials,
) -> Result<Client, Error> {
    Ok(find(seeds, credentials, super::DEFAULT_TIMEOUT, CancellationToken::new()).await?.0)
}

/// Starts a client's actors on this thread. Its last clone cancels `stopped`, which ends them.
pub fn start(host: Host, settings: Settings, stopped: CancellationToken) -> (Client, ClusterView) {
    let supervisor = Supervisor::new(settings.beacon_period, stopped.clone());
    let view = BeaconActor::start(&supervisor, host, settings);
    let (dlib, _) = Dlib::start(&supervisor, view.clone(), None);
    (Client::new(dlib, Some(stopped.drop_guard())), view)
}

/// The same over TCP, and waits until it knows the cluster.
pub async fn find(
    seeds: Vec<Address>,
    credentials: Credentials,
    timeout: Duration,
    stopped: CancellationToken,
) -> Result<(Client, ClusterView), Error> {
    let (network, beacon_period) = (Rc::new(TcpNetwork(credentials)), DEFAULT_BEACON_PERIOD);
    let settings = Settings {
        seeds: seeds.clone(),
        cluster: ClusterCell::default(),
        beacon_period,
        own: None,
    };
    let (client, view) = start(Host::real(network.clone()), settings, stopped);
    let denial = async |seed: &Address| {
        tokio::time::sleep(GRACE).await;
        let error = call_once(&*network, &seed.bridge(), Request::Ping, timeout).await.err()?;
        (error.kind() == ErrorKind::PermissionDenied).then(|| format!("{seed} refuses us: {error}"))
    };
    // Waiting does not cure wrong credentials.
    let denied = async {
        join_all(seeds.iter().map(denial)).await.into_iter().collect::<Option<Vec<_>>>()?.pop()
    };
    tokio::select! {
        biased;
        found = discover(&view, Deadline::after(timeout)) => found?,
        Some(why) = denied => return Err(Error::Invalid(why)),
    }
    Ok((client, view))
}

/// Waits for a quorum for every key. A cluster that is known but short of one is still connected
/// to, after half the time-out, since some keys may work and the rest may recover.
async fn discover(view: &ClusterView, deadline: Deadline) -> Result<(), Error> {
    let started = tokio::time::Instant::now();
    let mut available_since = None;
    loop {
        let now = tokio::time::Instant::now();
        if view.is_available() {
            if view.is_healthy() || now >= *available_since.get_or_insert(now) + GRACE {
                return Ok(());
            }
        } else if view.cluster.get().is_some() && now >= started + deadline.timeout / 2 {
            return Ok(());
        } else if now >= deadline.at {
            return Err(Error::Unavailable(view.why_no_cluster()));
        }
        tokio::time::sleep(POLL).await;
    }
}
