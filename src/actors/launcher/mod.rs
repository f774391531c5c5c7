//! The launcher actor: owns the node's brick. It starts the brick again whenever that goes, and
//! quarantines it if that happens too often.
//!
//! It is apart from the restart actor, which decides on reboots, so that a failure of the one that
//! decides does not take the brick along.

mod driver;
mod run;

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use actix::{Context, Handler};
use humantime::format_duration;
use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

pub use self::driver::{BrickDriver, InProcess, RunningBrick, StartError};
use self::run::{BrickEnded, BrickRuns, Control, End};
use super::events::Events;
use super::replica::OwnBrick;
use super::supervision::{
    Mailbox, Published, Publisher, Recurring, Responder, Scope, Supervisor, Tick, supervised,
};
use crate::config::RecoveryConfig;
use crate::detect::RestartPolicy;
use crate::protocol::recovery::Cause;

/// A brick that ran for this long is started again at once. One that did not waits, longer each
/// time, so that a brick that cannot run does not take the host's processor.
const STEADY: Duration = Duration::from_secs(1);
const FIRST_PAUSE: Duration = Duration::from_millis(25);
const LAST_PAUSE: Duration = Duration::from_secs(5);
const QUORUM_POLL: Duration = Duration::from_millis(100);
const MAX_CONTROLS: usize = 16;

/// Where the brick is in its life.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Phase {
    /// `start` counts the brick's starts.
    Running {
        start: u64,
        since: Instant,
    },
    /// Being killed, or started.
    #[default]
    Restarting,
    Quarantined,
}

/// What the launcher publishes.
#[derive(Clone, Default)]
pub struct BrickLife {
    pub phase: Phase,
    /// Why the brick does not run.
    pub trouble: Option<String>,
    /// By cause.
    pub restarts: BTreeMap<String, u64>,
    starts: u64,
}

pub struct Launcher {
    scope: Scope<Launcher>,
    driver: Rc<dyn BrickDriver>,
    own: OwnBrick,
    settings: RecoveryConfig,
    events: Events,
    life: Publisher<BrickLife>,
    /// One run is one life of the brick.
    runs: Recurring<Start>,
    controls: Option<mpsc::Sender<Control>>,
    /// When the current start began, and why the brick before it went.
    began: Instant,
    cause: Option<Cause>,
    policy: RestartPolicy,
    created: Instant,
    pause: Duration,
    quorum_poll: Option<AbortOnDropHandle<()>>,
    first_start: Option<Responder<Result<(), StartError>>>,
    shutdown: Option<Responder<()>>,
}

/// Time to start the brick.
#[derive(Clone)]
pub struct Start;

/// `kill -9` the brick and start it again, unless a later start has taken its place.
#[derive(Clone)]
pub struct Kill {
    pub start: u64,
    pub why: String,
    pub cause: Cause,
    pub done: Responder<()>,
}

/// Stop the brick as SIGSTOP does, or let it go on.
#[derive(Clone)]
pub struct Freeze(pub bool);

/// An operator ends a quarantine.
#[derive(Clone)]
pub struct Resume(pub Responder<()>);

/// Time to look whether a quorum needs the quarantined brick.
#[derive(Clone)]
pub struct CheckQuorum;

/// Kill the brick for good. Answered once it is gone.
#[derive(Clone)]
pub struct Shutdown(pub Responder<()>);

supervised!(
    Launcher,
    "launcher",
    [Start, BrickRuns, BrickEnded, Kill, Freeze, Resume, CheckQuorum, Shutdown]
);

impl Launcher {
    /// `first_start` is told how the brick's first start went.
    pub fn start(
        supervisor: &Supervisor,
        driver: Rc<dyn BrickDriver>,
        own: OwnBrick,
        settings: RecoveryConfig,
        events: Events,
        first_start: Responder<Result<(), StartError>>,
    ) -> (Mailbox<Launcher>, Published<BrickLife>) {
        let (life, mut first_start) = (Publisher::<BrickLife>::default(), Some(first_start));
        let published = life.reader();
        let mailbox = supervisor.start(move |scope| {
            life.update(|life| life.phase = Phase::Restarting);
            Launcher {
                runs: Recurring::new(&scope, Duration::ZERO, Start),
                scope,
                driver: driver.clone(),
                own: own.clone(),
                settings: settings.clone(),
                events: events.clone(),
                life: life.clone(),
                controls: None,
                began: Instant::now(),
                cause: None,
                policy: RestartPolicy::new(settings.max_restarts, settings.restart_window),
                created: Instant::now(),
                pause: Duration::ZERO,
                quorum_poll: None,
                first_start: first_start.take(),
                shutdown: None,
            }
        });
        (mailbox, published)
    }

    fn phase(&self) -> Phase {
        self.life.read(|life| life.phase)
    }

    fn enter(&self, phase: Phase, trouble: Option<String>) {
        self.life.update(|life| (life.phase, life.trouble) = (phase, trouble));
    }

    fn record(&self, kind: &'static str, detail: impl ToString) {
        self.events.record(&self.own.name, kind, detail);
    }

    fn control(&self, control: Control) -> bool {
        self.controls.as_ref().is_some_and(|controls| controls.try_send(control).is_ok())
    }

    /// Plans the next start: at once, after a pause, or after a quarantine.
    fn start_again(&mut self, why: &str, cause: Cause, ran: Duration) {
        let is_failure = cause.is_failure();
        self.cause = Some(cause);
        self.pause = match ran >= STEADY || !is_failure {
            true => Duration::ZERO,
            false => (self.pause * 2).clamp(FIRST_PAUSE, LAST_PAUSE),
        };
        if is_failure
            && self.policy.is_one_too_many(self.created.elapsed())
            && self.own.can_be_spared()
        {
            return self.quarantine(why);
        }
        self.enter(Phase::Restarting, Some(format!("restarting: {why}")));
        self.runs.again_after(&self.scope, self.pause);
    }

    /// Keeps the brick down until it is resumed, its time is up, or a quorum needs it.
    fn quarantine(&mut self, why: &str) {
        let reason = format!(
            "more than {} failures in {}, the last because {why}; it is tried again after {}, or at once by `dstore resume {}`",
            self.settings.max_restarts,
            format_duration(self.settings.restart_window),
            format_duration(self.settings.quarantine),
            self.own.name,
        );
        self.record("quarantined", &reason);
        self.enter(Phase::Quarantined, Some(reason));
        self.runs.again_after(&self.scope, self.settings.quarantine);
        self.scope.mailbox.tell(CheckQuorum);
    }

    fn lift_quarantine(&mut self, why: &str) {
        self.record("resumed", why);
        self.enter(Phase::Restarting, Some(format!("restarting: {why}")));
        self.runs.again_after(&self.scope, Duration::ZERO);
    }
}

impl Handler<Tick> for Launcher {
    type Result = ();

    fn handle(&mut self, _: Tick, _: &mut Context<Self>) {
        self.runs.remind(&self.scope);
        if self.first_start.take_if(|waiter| !waiter.is_awaited()).is_some() {
            self.enter(Phase::Restarting, Some("it is slow to start".into()));
        }
        if self.phase() == Phase::Quarantined {
            self.scope.mailbox.tell(CheckQuorum);
        }
    }
}

impl Handler<Start> for Launcher {
    type Result = ();

    fn handle(&mut self, _: Start, _: &mut Context<Self>) {
        if !self.runs.is_due() || self.shutdown.is_some() {
            return;
        } else if self.phase() == Phase::Quarantined {
            return self.lift_quarantine("its time in quarantine is over");
        }
        // Without a cause, the last brick went with an earlier launcher, or the news of its end was lost.
        let cause = self.cause.take().unwrap_or(Cause::Exited);
        let start = self.life.update(|life| {
            if life.starts > 0 {
                *life.restarts.entry(cause.name().into()).or_default() += 1;
            }
            (life.starts, life.phase) = (life.starts + 1, Phase::Restarting);
            life.starts
        });
        let (controls, receiver) = mpsc::channel(MAX_CONTROLS);
        (self.controls, self.began) = (Some(controls), Instant::now());
        let (mailbox, period) = (self.scope.mailbox.clone(), self.own.beacon_period);
        self.runs
            .start(&self.scope, run::run(self.driver.clone(), start, receiver, mailbox, period));
    }
}

impl Handler<BrickRuns> for Launcher {
    type Result = ();

    fn handle(&mut self, BrickRuns { start, since }: BrickRuns, _: &mut Context<Self>) {
        let is_news =
            self.life.read(|life| life.starts == start && life.phase == Phase::Restarting);
        // With a cause, it is being killed, or has ended.
        if !is_news || self.cause.is_some() {
            return;
        }
        self.enter(Phase::Running { start, since }, None);
        self.first_start.take().into_iter().for_each(|waiter| waiter.answer(Ok(())));
        if start > 1 {
            self.record("started", format!("in {} ms", (since - self.began).as_millis()));
        }
    }
}

impl Handler<BrickEnded> for Launcher {
    type Result = ();

    fn handle(&mut self, BrickEnded { start, end, ran }: BrickEnded, _: &mut Context<Self>) {
        if self.life.read(|life| life.starts) != start || self.controls.take().is_none() {
            return;
        } else if let Some(waiter) = &mut self.shutdown {
            return std::mem::replace(waiter, Responder::nobody()).answer(());
        }
        let (why, cause) = match end {
            End::Killed { why, cause } => (why, cause),
            End::Exited(how) => {
                self.record("exited", &how);
                (format!("it exited ({how})"), Cause::Exited)
            }
            End::NotStarted(error) => {
                let waiter = self.first_start.take().filter(Responder::is_awaited);
                // The node then refuses to start, and says why itself.
                if waiter.is_none() || !matches!(error, StartError::NeedsPerson(_)) {
                    self.events.record_once(&self.own.name, "failed", &error);
                }
                waiter.into_iter().for_each(|waiter| waiter.answer(Err(error.clone())));
                (format!("it cannot start: {error}"), Cause::FailedStart)
            }
        };
        self.start_again(&why, cause, ran);
    }
}

impl Handler<Kill> for Launcher {
    type Result = ();

    fn handle(&mut self, Kill { start, why, cause, done }: Kill, _: &mut Context<Self>) {
        let is_current = matches!(self.phase(), Phase::Running { start: now, .. } if now == start);
        if is_current && self.control(Control::Kill { why: why.clone(), cause }) {
            // A fault has an event of its own.
            if cause != Cause::Fault {
                self.record("restart", &why);
            }
            self.cause = Some(cause);
            self.enter(Phase::Restarting, Some(format!("restarting: {why}")));
        }
        done.answer(());
    }
}

impl Handler<Freeze> for Launcher {
    type Result = ();

    fn handle(&mut self, Freeze(frozen): Freeze, _: &mut Context<Self>) {
        if matches!(self.phase(), Phase::Running { .. }) {
            self.control(Control::Freeze(frozen));
        }
    }
}

impl Handler<Resume> for Launcher {
    type Result = ();

    fn handle(&mut self, Resume(done): Resume, _: &mut Context<Self>) {
        if self.phase() == Phase::Quarantined {
            self.policy.forgive();
            self.pause = Duration::ZERO;
            self.lift_quarantine("an operator lifted the quarantine");
        }
        done.answer(());
    }
}

impl Handler<CheckQuorum> for Launcher {
    type Result = ();

    fn handle(&mut self, _: CheckQuorum, _: &mut Context<Self>) {
        if self.phase() != Phase::Quarantined {
        } else if self.own.can_be_spared() {
            self.quorum_poll =
                Some(AbortOnDropHandle::new(self.scope.tell_after(QUORUM_POLL, CheckQuorum)));
        } else {
            self.lift_quarantine("a quorum needs it");
        }
    }
}

impl Handler<Shutdown> for Launcher {
    type Result = ();

    fn handle(&mut self, Shutdown(done): Shutdown, _: &mut Context<Self>) {
        let kill = Control::Kill { why: "its node stops".into(), cause: Cause::Operator };
        let waiter = if self.control(kill) { done } else { Responder::nobody() };
        self.shutdown.get_or_insert(waiter);
    }
}
