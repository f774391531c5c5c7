//! What the three servers share: signals, the gateway and the `ready` line.

use std::io::Write;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::TcpListener;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio_util::sync::CancellationToken;

use crate::Client;
use crate::actors::node::NodeHandle;
use crate::config::Config;
use crate::resp::Gateway;

/// How long running commands get to finish after a signal.
const DRAIN: Duration = Duration::from_secs(1);
/// File descriptors kept from Redis clients, for the bridge and the engine.
const RESERVED_FILES: u64 = 256;
/// `up` and `launch` wait this long for the last bricks once clients can be served.
pub const STRAGGLER_PATIENCE: Duration = Duration::from_secs(3);

/// Ctrl-C and SIGTERM. None is missed from the moment that this is made.
pub struct StopSignals([Signal; 2]);

impl StopSignals {
    pub fn new() -> Result<StopSignals, String> {
        let listen = |kind| signal(kind).map_err(|error| format!("cannot handle signals: {error}"));
        Ok(StopSignals([listen(SignalKind::interrupt())?, listen(SignalKind::terminate())?]))
    }

    pub async fn received(&mut self) {
        let [interrupt, terminate] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
        tracing::info!("stopping");
    }
}

/// Prints a line for whoever started us, who may have stopped reading.
pub fn announce(line: &str) {
    let _ = writeln!(std::io::stdout(), "{line}");
}

/// Takes as many file descriptors as the system allows, and returns how many that is.
pub fn raise_file_limit() -> u64 {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

/// Serves Redis clients through `node` until a signal comes. Prints the line that `ready` yields.
pub async fn gateway(
    config: &Config,
    node: &NodeHandle,
    listener: TcpListener,
    mut signals: StopSignals,
    ready: impl Future<Output = String>,
) {
    if !config.bind.is_loopback() {
        tracing::warn!(bind = %config.bind, "there is no authentication: keep these ports on a trusted network");
    }
    let mut limits = config.limits;
    let room = raise_file_limit().saturating_sub(RESERVED_FILES).max(1);
    if room < limits.max_clients as u64 {
        tracing::warn!(
            "the open-file limit leaves room for only {room} clients; raise it with `ulimit -n`"
        );
        limits.max_clients = room as usize;
    }
    let client = Client::new(node.dlib().clone(), None)
        .with_timeout(config.client.timeout)
        .with_write_mode(config.client.write_mode);
    let stopping = CancellationToken::new();
    let serving = actix_rt::spawn(
        Gateway::new(client, limits, config.port).serve(listener, stopping.clone()),
    );
    tokio::select! {
        () = signals.received() => {}
        line = ready => {
            announce(&line);
            signals.received().await;
        }
    }
    stopping.cancel();
    let _ = tokio::time::timeout(DRAIN, serving).await;
}
