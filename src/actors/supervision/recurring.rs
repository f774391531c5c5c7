//! Work that an actor does again and again, one run at a time.

use std::time::Duration;

use actix::Handler;
use tokio::task::JoinHandle;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::scope::Scope;
use super::{OneWay, Supervised};

/// The message `M` starts a run. What is due follows from the clock and the task, not from the
/// messages that have arrived, so one that is lost, late or doubled does no harm.
pub struct Recurring<M> {
    message: M,
    due: Instant,
    run: Option<JoinHandle<()>>,
    timer: Option<AbortOnDropHandle<()>>,
}

impl<M: OneWay> Recurring<M> {
    /// The first run is due after `pause`.
    pub fn new<A>(scope: &Scope<A>, pause: Duration, message: M) -> Recurring<M>
    where
        A: Supervised + Handler<M>,
    {
        let mut work = Recurring { message, due: Instant::now(), run: None, timer: None };
        work.again_after(scope, pause);
        work
    }

    pub fn is_running(&self) -> bool {
        self.run.as_ref().is_some_and(|run| !run.is_finished())
    }

    pub fn is_due(&self) -> bool {
        !self.is_running() && Instant::now() >= self.due
    }

    pub fn start<A: Supervised>(
        &mut self,
        scope: &Scope<A>,
        run: impl Future<Output = ()> + 'static,
    ) {
        debug_assert!(!self.is_running(), "two runs at once");
        self.run = Some(scope.spawn(run));
    }

    pub fn again_after<A: Supervised + Handler<M>>(&mut self, scope: &Scope<A>, pause: Duration) {
        self.due = Instant::now() + pause;
        self.timer = Some(AbortOnDropHandle::new(scope.tell_after(pause, self.message.clone())));
    }

    /// Call on each tick: makes up for a message that was lost.
    pub fn remind<A: Supervised + Handler<M>>(&self, scope: &Scope<A>) {
        if self.is_due() {
            scope.mailbox.tell(self.message.clone());
        }
    }
}
