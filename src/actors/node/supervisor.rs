//! Owns the brick: starts it again whenever it goes, and quarantines it if that happens too often.

use std::rc::Rc;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use humantime::format_duration;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::{BrickDriver, RunningBrick, StartError, State};
use crate::detect::RestartPolicy;
use crate::protocol::recovery::Cause;

/// A brick that ran for this long is started again at once. One that did not waits, longer each
/// time, so that a brick that cannot run does not take the host's processor.
const STEADY: Duration = Duration::from_secs(1);
const FIRST_PAUSE: Duration = Duration::from_millis(25);
const LAST_PAUSE: Duration = Duration::from_secs(5);
/// A start that takes longer than this has hung.
const START_TIMEOUT: Duration = Duration::from_secs(120);
const QUORUM_POLL: Duration = Duration::from_millis(100);

/// Where the brick is in its life.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    Running {
        since: Instant,
    },
    /// Being killed, or started.
    Restarting,
    Quarantined,
}

/// What the supervisor can be told.
pub enum Command {
    Kill {
        why: String,
        cause: Cause,
    },
    Freeze(bool),
    /// Ends a quarantine or a pause.
    Resume,
}

pub type Started = Result<Box<dyn RunningBrick>, StartError>;

pub fn start(driver: Rc<dyn BrickDriver>) -> LocalBoxFuture<'static, Started> {
    Box::pin(async move {
        let started = timeout(START_TIMEOUT, driver.start()).await;
        started.unwrap_or_else(|_| Err(StartError::Failed("its start hung".into())))
    })
}

pub struct Supervisor {
    state: Rc<State>,
    driver: Rc<dyn BrickDriver>,
    commands: mpsc::Receiver<Command>,
    policy: RestartPolicy,
    began: Instant,
    pause: Duration,
}

impl Supervisor {
    pub fn new(
        state: Rc<State>,
        driver: Rc<dyn BrickDriver>,
        commands: mpsc::Receiver<Command>,
    ) -> Self {
        let policy = RestartPolicy::new(
            state.plan.recovery.max_restarts,
            state.plan.recovery.restart_window,
        );
        Supervisor { state, driver, commands, policy, began: Instant::now(), pause: Duration::ZERO }
    }

    pub async fn run(mut self, first: LocalBoxFuture<'_, Started>, stopping: CancellationToken) {
        let Some(mut started) = stopping.run_until_cancelled(first).await else { return };
        loop {
            let since = Instant::now();
            let (why, cause) = match started {
                Ok(mut brick) => {
                    let end = stopping.run_until_cancelled(self.watch(&mut *brick)).await;
                    let Some(end) = end else { return put_down(&mut *brick).await };
                    end
                }
                Err(why) => {
                    self.state.record_once(&self.state.plan.name, "failed", why.to_string());
                    (format!("it cannot start: {why}"), Cause::FailedStart)
                }
            };
            let again = self.start_again(why, cause, since.elapsed());
            let Some(again) = stopping.run_until_cancelled(again).await else { return };
            started = again;
        }
    }

    /// Runs the brick to its end. Returns why it ended.
    async fn watch(&mut self, brick: &mut dyn RunningBrick) -> (String, Cause) {
        let state = self.state.clone();
        state.brick_trouble.take();
        state.phase.set(Phase::Running { since: Instant::now() });
        // What was meant for an earlier brick is not for this one.
        while self.commands.try_recv().is_ok() {}
        loop {
            let command = tokio::select! {
                biased;
                why = brick.exited() => {
                    state.record(&state.plan.name, "exited", &why);
                    return (format!("it exited ({why})"), Cause::Exited);
                }
                Some(command) = self.commands.recv() => command,
            };
            match command {
                Command::Freeze(frozen) => brick.freeze(frozen),
                Command::Resume => {}
                Command::Kill { why, cause } => {
                    put_down(brick).await;
                    return (why, cause);
                }
            }
        }
    }

    async fn start_again(&mut self, why: String, cause: Cause, ran: Duration) -> Started {
        let (state, failure) = (self.state.clone(), cause.is_failure());
        state.phase.set(Phase::Restarting);
        state.brick_trouble.replace(Some(format!("restarting: {why}")));
        self.pause = if ran >= STEADY || !failure {
            Duration::ZERO
        } else {
            (self.pause * 2).clamp(FIRST_PAUSE, LAST_PAUSE)
        };
        if failure && self.policy.is_one_too_many(self.began.elapsed()) && state.others_suffice() {
            self.quarantine(&why).await;
        } else if !self.pause.is_zero() {
            let _ = timeout(self.pause, self.resumed()).await;
        }
        *state.restarts.borrow_mut().entry(cause.name().into()).or_default() += 1;
        let began = Instant::now();
        let started = start(self.driver.clone()).await;
        if started.is_ok() {
            state.record(
                &state.plan.name,
                "started",
                format!("in {} ms", began.elapsed().as_millis()),
            );
        }
        started
    }

    /// Keeps the brick down until it is resumed, its time is up, or a quorum needs it.
    async fn quarantine(&mut self, why: &str) {
        let state = self.state.clone();
        let (name, settings) = (&state.plan.name, &state.plan.recovery);
        let reason = format!(
            "more than {} failures in {}, the last because {why}; it is tried again after {}, or at once by `dstore resume {name}`",
            settings.max_restarts,
            format_duration(settings.restart_window),
            format_duration(settings.quarantine),
        );
        state.record(name, "quarantined", &reason);
        state.brick_trouble.replace(Some(reason));
        state.phase.set(Phase::Quarantined);
        let needed = async {
            while state.others_suffice() {
                sleep(QUORUM_POLL).await;
            }
        };
        let lifted = tokio::select! {
            biased;
            () = self.resumed() => "an operator lifted the quarantine",
            () = needed => "a quorum needs it",
            () = sleep(settings.quarantine) => "its time in quarantine is over",
        };
        state.record(name, "resumed", lifted);
        state.brick_trouble.replace(Some(format!("restarting: {lifted}")));
        state.phase.set(Phase::Restarting);
    }

    async fn resumed(&mut self) {
        while !matches!(self.commands.recv().await, Some(Command::Resume) | None) {}
        self.policy.forgive();
        self.pause = Duration::ZERO;
    }
}

async fn put_down(brick: &mut dyn RunningBrick) {
    brick.kill();
    brick.exited().await;
}
