//! The brick as a process of its own: both what runs in it, and how its node drives it.
//!
//! The node writes its config and certificates to the child's stdin, and the child answers with one line of JSON.

use std::process::Stdio;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::LocalBoxFuture;
use rustix::process::Signal;
use tokio::io::AsyncWriteExt;
use tokio::process::Child;
use tokio::signal::unix::{SignalKind, signal};

use super::site::{PortKind, Site};
use super::{ClusterError, child, serve};
use crate::actors::Host;
use crate::actors::brick::{Brick, BrickHandle};
use crate::actors::node::{BrickDriver, RunningBrick, StartError};
use crate::bridge::Port;
use crate::bridge::tcp::{self, TcpNetwork};
use crate::config::Config;
use crate::os::logging;
use crate::security::{Credentials, Files};

/// Runs the brick until it fails or is killed. It has no orderly way to stop, and needs none.
pub async fn run(name: &str) -> ! {
    // Ctrl-C reaches the whole process group. The node stops us once its clients are answered.
    let _interrupts = signal(SignalKind::interrupt());
    crate::os::raise_file_limit();
    let settings = serde_json::from_reader(std::io::stdin().lock());
    let format = settings.as_ref().map(|(config, _): &(Config, _)| config.log_format);
    logging::start(format.unwrap_or_default(), logging::USUAL);
    let _span = tracing::error_span!("brick", node = %name).entered();
    let started = settings
        .map_err(|error| {
            StartError::NeedsPerson(format!("cannot read the node's settings: {error}"))
        })
        .and_then(|(config, certificates)| start(&config, certificates));
    let report = serde_json::to_string(&started.as_ref().map(drop));
    serve::announce(&report.unwrap_or_default());
    if let Ok(mut brick) = started {
        // A panic on any thread, the engine's too, must not leave a half-alive brick.
        let report_panic = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            report_panic(panic);
            if !crate::storage::is_guarded() {
                std::process::exit(101);
            }
        }));
        tracing::error!("the brick stops: {}", brick.stopped().await);
    }
    std::process::exit(1)
}

fn start(config: &Config, certificates: Option<Files>) -> Result<BrickHandle, StartError> {
    let needs_person = |error: ClusterError| StartError::NeedsPerson(error.to_string());
    let site = Site::new(config).map_err(needs_person)?;
    let credentials = super::site::credentials(config, certificates)
        .map_err(|error| StartError::Failed(error.to_string()))?;
    // In this order: once the lock is ours, a brick that was just killed has let go of the port.
    let storage = Arc::new(site.open_storage(config)?);
    let listener = site.listen(PortKind::Brick).map_err(needs_person)?;
    let brick = Brick::spawn(Host::real(Rc::new(TcpNetwork(credentials.clone()))), config, storage);
    let port = Port::default();
    port.open(brick.service.clone());
    actix_rt::spawn(tcp::listen(listener, port, credentials));
    Ok(brick)
}

/// Starts the brick as a child process.
pub struct ChildProcess(pub Config, pub Credentials);

impl BrickDriver for ChildProcess {
    fn start(&self) -> LocalBoxFuture<'_, Result<Box<dyn RunningBrick>, StartError>> {
        Box::pin(async {
            let certificates = self.1.certificates.as_ref().map(|known| known.files());
            let settings = serde_json::to_vec(&(&self.0, certificates))
                .map_err(|error| StartError::NeedsPerson(error.to_string()))?;
            let mut command = child::command("brick");
            command.arg(format!("--name={}", self.0.name.as_deref().unwrap_or_default()));
            let mut child = (command.stdin(Stdio::piped()).spawn())
                .map_err(|error| StartError::Failed(format!("cannot start a process: {error}")))?;
            if let Some(mut stdin) = child.stdin.take() {
                // If this fails, the child has died, which the next step finds out.
                let _ = stdin.write_all(&settings).await;
            }
            let report = child::first_line(&mut child)
                .await
                .and_then(|line| serde_json::from_str(&line).ok());
            match report {
                Some(Ok(())) => Ok(Box::new(child) as Box<dyn RunningBrick>),
                Some(Err(error)) => Err(error),
                None => Err(StartError::Failed(child::exited(&mut child).await)),
            }
        })
    }
}

impl RunningBrick for Child {
    fn exited(&mut self) -> LocalBoxFuture<'_, String> {
        Box::pin(child::exited(self))
    }

    fn kill(&mut self) {
        let _ = self.start_kill();
    }

    fn freeze(&mut self, frozen: bool) {
        child::signal(self, if frozen { Signal::STOP } else { Signal::CONT });
    }
}
