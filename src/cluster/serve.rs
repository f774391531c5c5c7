//! What the three servers share: signals, limits and the `ready` line.

use std::io::Write;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{Signal, SignalKind, signal};

/// `up` and `launch` wait this long for the last bricks once clients can be served.
pub const STRAGGLER_TIMEOUT: Duration = Duration::from_secs(3);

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
