//! Runs actors, notices when one fails, and starts it afresh.

use std::cell::RefCell;
use std::panic::AssertUnwindSafe;
use std::rc::Rc;
use std::time::Duration;

use actix::Context;
use actix::dev::channel::AddressReceiver;
use futures_util::FutureExt;
use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use super::mailbox::Mailbox;
use super::scope::{Scope, TASK_STALL};
use super::{ActorFailure, Supervised};
use crate::detect::RestartPolicy;
use crate::protocol::actors::{ActorFault, ActorState, ActorStatus, UnknownTarget};

/// An actor is shown as stalled once it has missed this many ticks in a row. Ticks are counted
/// rather than time measured, so a pause of the whole process accuses nobody.
const STALLED_TICKS: u32 = 4;
/// After this many it is restarted.
const FATAL_TICKS: u32 = 20;
/// An actor that fails more often than this within [`WINDOW`] is not cured by restarts.
const MAX_RESTARTS: usize = 5;
const WINDOW: Duration = Duration::from_secs(60);
const PAUSE: Duration = Duration::from_millis(10);
/// The pause for such an actor, where nobody ends the process.
const LONG_PAUSE: Duration = Duration::from_secs(1);

/// An actor that restarts do not cure. A node exits then, to be started afresh as a whole.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "the {actor} actor failed more than {MAX_RESTARTS} times in {} s, the last time because {last}",
    WINDOW.as_secs()
)]
pub struct ActorDown {
    pub actor: &'static str,
    pub last: ActorFailure,
}

/// Is told the name of each actor that fails, and why it did.
type Observer = Box<dyn Fn(&'static str, &ActorFailure)>;

type Injector = Box<dyn Fn(&ActorFault) -> Result<(), UnknownTarget>>;

/// What an injected fault does to the running actor.
enum Blow {
    Stop,
    Panic,
}

struct Child {
    status: ActorStatus,
    inject: Injector,
}

struct Shared {
    period: Duration,
    stopped: CancellationToken,
    children: RefCell<Vec<Child>>,
    observer: RefCell<Option<Observer>>,
    down: watch::Sender<Option<ActorDown>>,
}

/// The actors of one node or one client.
#[derive(Clone)]
pub struct Supervisor(Rc<Shared>);

impl Supervisor {
    /// Its actors get a tick in each `period`, until `stopped` is cancelled.
    pub fn new(period: Duration, stopped: CancellationToken) -> Supervisor {
        let (children, observer, down) = Default::default();
        Supervisor(Rc::new(Shared { period, stopped, children, observer, down }))
    }

    pub fn on_failure(&self, observer: impl Fn(&'static str, &ActorFailure) + 'static) {
        self.0.observer.replace(Some(Box::new(observer)));
    }

    /// Runs the actor that `make` returns, and a new one whenever that fails.
    pub fn start<A: Supervised>(&self, make: impl FnMut(Scope<A>) -> A + 'static) -> Mailbox<A> {
        let ((mailbox, receiver), (blow, blows)) = (Mailbox::open(), mpsc::channel(1));
        let target = mailbox.clone();
        let inject = Box::new(move |fault: &ActorFault| inject(&target, &blow, fault));
        let mut children = self.0.children.borrow_mut();
        let mut running = Running {
            shared: self.0.clone(),
            index: children.len(),
            mailbox: mailbox.clone(),
            blows,
        };
        children.push(Child { status: ActorStatus::running(A::NAME), inject });
        let stopped = self.0.stopped.clone();
        actix_rt::spawn(async move {
            tokio::select! {
                biased;
                () = stopped.cancelled() => {}
                () = running.keep_running(make, receiver) => {}
            }
        });
        mailbox
    }

    /// Each actor, in the order of their starts.
    pub fn actors(&self) -> Vec<ActorStatus> {
        self.0.children.borrow().iter().map(|child| child.status.clone()).collect()
    }

    pub fn inject(&self, actor: &str, fault: &ActorFault) -> Result<(), UnknownTarget> {
        let children = self.0.children.borrow();
        match children.iter().find(|child| child.status.name == actor) {
            Some(child) => (child.inject)(fault),
            None => Err(UnknownTarget::Actor {
                known: children.iter().map(|child| child.status.name.clone()).collect(),
            }),
        }
    }

    /// Waits until an actor has failed too often.
    pub async fn down(&self) -> ActorDown {
        let mut down = self.0.down.subscribe();
        loop {
            if let Some(down) = down.borrow_and_update().clone() {
                return down;
            }
            // The sender is ours, so this never fails.
            let _ = down.changed().await;
        }
    }
}

fn inject<A: Supervised>(
    mailbox: &Mailbox<A>,
    blows: &mpsc::Sender<Blow>,
    fault: &ActorFault,
) -> Result<(), UnknownTarget> {
    match fault {
        ActorFault::Message { name, mishap } => {
            let known = A::MESSAGES.iter().find(|known| known.eq_ignore_ascii_case(name));
            let unknown = UnknownTarget::Message { actor: A::NAME, known: A::MESSAGES };
            mailbox.inject(known.ok_or(unknown)?, *mishap);
        }
        ActorFault::Stop => drop(blows.try_send(Blow::Stop)),
        ActorFault::Panic => drop(blows.try_send(Blow::Panic)),
        ActorFault::Clear => mailbox.clear_faults(),
    }
    Ok(())
}

/// The supervisor's task for one actor.
struct Running<A: Supervised> {
    shared: Rc<Shared>,
    index: usize,
    mailbox: Mailbox<A>,
    blows: mpsc::Receiver<Blow>,
}

impl<A: Supervised> Running<A> {
    fn update(&self, change: impl FnOnce(&mut ActorStatus)) {
        change(&mut self.shared.children.borrow_mut()[self.index].status);
    }

    async fn keep_running(
        &mut self,
        mut make: impl FnMut(Scope<A>) -> A,
        mut receiver: AddressReceiver<A>,
    ) {
        let (mut policy, began) = (RestartPolicy::new(MAX_RESTARTS, WINDOW), Instant::now());
        loop {
            let failure = self.run_once(&mut make, receiver).await;
            receiver = self.mailbox.reopen();
            let is_down = policy.is_one_too_many(began.elapsed());
            tracing::error!(actor = A::NAME, "an actor failed: {failure}");
            self.update(|status| {
                status.state = if is_down { ActorState::Failed } else { ActorState::Restarting };
                status.note_error(&failure);
            });
            self.shared.observer.borrow().iter().for_each(|observer| observer(A::NAME, &failure));
            if is_down {
                self.shared.down.send_replace(Some(ActorDown { actor: A::NAME, last: failure }));
            }
            sleep(if is_down { LONG_PAUSE } else { PAUSE }).await;
            self.update(|status| status.restarts += 1);
        }
    }

    async fn run_once(
        &mut self,
        make: &mut impl FnMut(Scope<A>) -> A,
        receiver: AddressReceiver<A>,
    ) -> ActorFailure {
        let (ended, (report, mut failures)) = (self.shared.stopped.child_token(), mpsc::channel(1));
        let scope = Scope::new(self.mailbox.clone(), ended.clone(), report);
        let _ends_its_tasks = ended.drop_guard();
        let actor =
            async { Context::with_receiver(receiver).into_future(make(scope.clone())).await };
        let mut actor = std::pin::pin!(AssertUnwindSafe(actor).catch_unwind());
        let (mailbox, period) = (self.mailbox.clone(), self.shared.period);
        let (mut ticks, mut missed) = (FuturesUnordered::new(), 0);
        let mut timer = std::pin::pin!(sleep_until(Instant::now() + period));
        ticks.push(mailbox.tick());
        loop {
            tokio::select! {
                biased;
                end = &mut actor => return end.map_or_else(ActorFailure::of_panic, |()| ActorFailure::Stopped),
                Some(failure) = failures.recv() => return failure,
                Some(blow) = self.blows.recv() => match blow {
                    Blow::Stop => return ActorFailure::Stopped,
                    Blow::Panic => drop(scope.spawn(async {
                        std::panic::resume_unwind(Box::new("an injected fault"))
                    })),
                },
                Some(handled) = ticks.next() => if handled {
                    missed = 0;
                    self.update(|status| status.state = ActorState::Running);
                },
                () = &mut timer => {
                    if missed >= FATAL_TICKS {
                        return ActorFailure::Stalled(missed);
                    } else if scope.age_tasks(period) >= TASK_STALL {
                        return ActorFailure::TaskStalled(TASK_STALL.as_secs());
                    } else if missed >= STALLED_TICKS {
                        self.update(|status| status.state = ActorState::Stalled);
                    }
                    missed += 1;
                    ticks.push(mailbox.tick());
                    // From now, so that a pause is not made up for with a burst.
                    timer.as_mut().reset(Instant::now() + period);
                }
            }
        }
    }
}
