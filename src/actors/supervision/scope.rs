//! The tasks of one start of an actor. They end with it, and it fails with them.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::rc::{Rc, Weak};
use std::time::Duration;

use actix::Handler;
use futures_util::FutureExt;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use super::mailbox::Mailbox;
use super::{ActorFailure, OneWay, Supervised};
use crate::bridge::ReplyTo;
use crate::protocol::{Refusal, Reply};

/// A task that nothing has woken for this long is stuck: every time-out of a node is shorter.
pub(super) const TASK_STALL: Duration = Duration::from_secs(180);
/// With this many tasks, an actor takes on no further requests from the bridge.
const MAX_TASKS_FOR_REQUESTS: usize = 256;

struct Tasks {
    ended: CancellationToken,
    failures: mpsc::Sender<ActorFailure>,
    /// How long each task has gone without being woken.
    idle: RefCell<Vec<Weak<Cell<Duration>>>>,
}

/// An actor's own mailbox, and its means to start tasks. A task cannot touch the actor's state: it
/// reports back with a message.
pub struct Scope<A: Supervised> {
    pub mailbox: Mailbox<A>,
    tasks: Rc<Tasks>,
}

impl<A: Supervised> Scope<A> {
    pub(super) fn new(
        mailbox: Mailbox<A>,
        ended: CancellationToken,
        failures: mpsc::Sender<ActorFailure>,
    ) -> Scope<A> {
        Scope { mailbox, tasks: Rc::new(Tasks { ended, failures, idle: RefCell::default() }) }
    }

    /// Cancelled when this start of the actor is over.
    pub fn ended(&self) -> &CancellationToken {
        &self.tasks.ended
    }

    /// Runs `work`, which must never wait for longer than [`TASK_STALL`] at a time.
    pub fn spawn(&self, work: impl Future<Output = ()> + 'static) -> JoinHandle<()> {
        let idle = Rc::new(Cell::new(Duration::ZERO));
        self.tasks.idle.borrow_mut().push(Rc::downgrade(&idle));
        self.spawn_waiting(async move {
            let mut work = pin!(work);
            poll_fn(|cx| {
                idle.set(Duration::ZERO);
                work.as_mut().poll(cx)
            })
            .await;
        })
    }

    /// Runs `work`, which may wait for any length of time.
    pub fn spawn_waiting(&self, work: impl Future<Output = ()> + 'static) -> JoinHandle<()> {
        let (ended, work) = (self.tasks.ended.clone(), Box::pin(work));
        self.spawn_brief(async move {
            tokio::select! {
                biased;
                () = ended.cancelled() => {}
                () = work => {}
            }
        })
    }

    /// Runs `work`, which has a deadline of its own, to its end. This is the cheapest kind of task.
    pub fn spawn_brief(&self, work: impl Future<Output = ()> + 'static) -> JoinHandle<()> {
        let tasks = self.tasks.clone();
        // Not the actor's own context, which polls all of its futures whenever one of them wakes.
        actix_rt::spawn(AssertUnwindSafe(work).catch_unwind().map(move |outcome| {
            if let Err(panic) = outcome {
                let _ = tasks.failures.try_send(ActorFailure::of_panic(panic));
            }
        }))
    }

    /// Sends the actor `message` after `pause`.
    pub fn tell_after<M: OneWay>(&self, pause: Duration, message: M) -> JoinHandle<()>
    where
        A: Handler<M>,
    {
        let (mailbox, timer) = (self.mailbox.clone(), tokio::time::sleep(pause));
        self.spawn_waiting(timer.map(move |()| mailbox.tell(message)))
    }

    /// Answers a request from the bridge with the outcome of `work`, unless too many are under way.
    pub fn reply_with(
        &self,
        to: ReplyTo,
        work: impl Future<Output = Result<Reply, Refusal>> + 'static,
    ) {
        if self.running() >= MAX_TASKS_FOR_REQUESTS {
            return to.refuse(Refusal::NotNow("its node has too many requests".into()));
        }
        self.spawn(work.map(move |outcome| to.send(outcome.unwrap_or_else(Reply::Refused))));
    }

    fn running(&self) -> usize {
        let mut idle = self.tasks.idle.borrow_mut();
        idle.retain(|task| task.strong_count() > 0);
        idle.len()
    }

    /// Counts `period` as passed, and returns the longest time for which a task has not been woken.
    pub(super) fn age_tasks(&self, period: Duration) -> Duration {
        let mut longest = Duration::ZERO;
        self.tasks.idle.borrow_mut().retain(|task| {
            let Some(idle) = task.upgrade() else { return false };
            longest = longest.max(idle.replace(idle.get() + period));
            true
        });
        longest
    }
}

impl<A: Supervised> Clone for Scope<A> {
    fn clone(&self) -> Self {
        Scope { mailbox: self.mailbox.clone(), tasks: self.tasks.clone() }
    }
}
