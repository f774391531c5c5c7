//! The task that holds the brick from one start to its end.

use std::rc::Rc;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};

use super::Launcher;
use super::driver::{BrickDriver, RunningBrick, StartError};
use crate::actors::supervision::Mailbox;
use crate::protocol::recovery::Cause;

/// A start that takes longer than this has hung.
const START_TIMEOUT: Duration = Duration::from_secs(120);

/// What the launcher has this task do.
pub enum Control {
    Kill { why: String, cause: Cause },
    Freeze(bool),
}

/// The brick serves. This is repeated in each beacon period, so the loss of one does no harm.
#[derive(Clone)]
pub struct BrickRuns {
    pub start: u64,
    pub since: Instant,
}

#[derive(Clone)]
pub struct BrickEnded {
    pub start: u64,
    pub end: End,
    pub ran: Duration,
}

#[derive(Clone)]
pub enum End {
    NotStarted(StartError),
    Exited(String),
    Killed { why: String, cause: Cause },
}

pub async fn run(
    driver: Rc<dyn BrickDriver>,
    start: u64,
    mut controls: mpsc::Receiver<Control>,
    launcher: Mailbox<Launcher>,
    period: Duration,
) {
    let hung = |_| Err(StartError::Failed("its start hung".into()));
    let started = tokio::select! {
        biased;
        started = timeout(START_TIMEOUT, driver.start()) => started.unwrap_or_else(hung).map_err(End::NotStarted),
        // Dropping a start that is under way kills the brick.
        Some(Control::Kill { why, cause }) = controls.recv() => Err(End::Killed { why, cause }),
    };
    let since = Instant::now();
    let end = match started {
        Ok(mut brick) => {
            watch(&mut *brick, controls, period, || launcher.tell(BrickRuns { start, since })).await
        }
        Err(end) => end,
    };
    launcher.tell(BrickEnded { start, end, ran: since.elapsed() });
}

async fn watch(
    brick: &mut dyn RunningBrick,
    mut controls: mpsc::Receiver<Control>,
    period: Duration,
    report: impl Fn(),
) -> End {
    loop {
        report();
        let control = tokio::select! {
            biased;
            how = brick.exited() => return End::Exited(how),
            Some(control) = controls.recv() => control,
            () = sleep(period) => continue,
        };
        match control {
            Control::Freeze(frozen) => brick.freeze(frozen),
            Control::Kill { why, cause } => {
                brick.kill();
                // A process that hangs in the kernel may take any time to die.
                while timeout(period, brick.exited()).await.is_err() {}
                return End::Killed { why, cause };
            }
        }
    }
}
