//! The supervisor and the mailbox, on an actor that does as it is told.

use std::time::Duration;

use actix::{ActorContext, AsyncContext, Context, Handler, fut};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::*;
use crate::protocol::actors::{ActorFault, ActorState, ActorStatus, Mishap};

const PERIOD: Duration = Duration::from_millis(500);

struct Counter {
    scope: Scope<Counter>,
    count: u32,
}

#[derive(Clone)]
struct Add(Responder<u32>);

#[derive(Clone, Copy, Debug)]
enum Break {
    Stop,
    Panic,
    PanicInTask,
    Block,
    HangInTask,
}

supervised!(Counter, "counter", [Add, Break]);

impl Handler<Tick> for Counter {
    type Result = ();

    fn handle(&mut self, _: Tick, _: &mut Context<Self>) {}
}

impl Handler<Add> for Counter {
    type Result = ();

    fn handle(&mut self, Add(total): Add, _: &mut Context<Self>) {
        self.count += 1;
        total.answer(self.count);
    }
}

impl Handler<Break> for Counter {
    type Result = ();

    fn handle(&mut self, how: Break, ctx: &mut Context<Self>) {
        match how {
            Break::Stop => ctx.stop(),
            Break::Panic => panic!("in a handler"),
            Break::PanicInTask => drop(self.scope.spawn(async { panic!("in a {}", "task") })),
            Break::Block => ctx.wait(fut::wrap_future(std::future::pending())),
            Break::HangInTask => drop(self.scope.spawn(std::future::pending())),
        }
    }
}

fn with_counter(test: impl AsyncFnOnce(Supervisor, Mailbox<Counter>)) {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build().unwrap();
    actix_rt::System::with_tokio_rt(|| runtime).block_on(async {
        let supervisor = Supervisor::new(PERIOD, CancellationToken::new());
        let mailbox = supervisor.start(|scope| Counter { scope, count: 0 });
        test(supervisor, mailbox).await;
    });
}

async fn until(supervisor: &Supervisor, holds: impl Fn(&ActorStatus) -> bool) -> ActorStatus {
    let waiting = async {
        while !holds(&supervisor.actors()[0]) {
            sleep(Duration::from_millis(5)).await;
        }
    };
    timeout(Duration::from_secs(200), waiting).await.unwrap();
    supervisor.actors().remove(0)
}

#[test]
fn an_actor_that_stops_panics_or_stalls_starts_afresh_at_the_same_mailbox() {
    for (how, error) in [
        (Break::Stop, "it stopped"),
        (Break::Panic, "it panicked: in a handler"),
        (Break::PanicInTask, "it panicked: in a task"),
        (Break::Block, "it stalled, and handled no tick for 20 beacon periods"),
        (Break::HangInTask, "it stalled, and one of its tasks did not move for 180 s"),
    ] {
        with_counter(async |supervisor, counter| {
            assert_eq!((counter.ask(Add).await, counter.ask(Add).await), (Ok(1), Ok(2)));
            counter.tell(how);
            let is_back = |now: &ActorStatus| now.restarts == 1 && now.state == ActorState::Running;
            assert_eq!(until(&supervisor, is_back).await.last_error.as_deref(), Some(error));
            assert_eq!(counter.ask(Add).await, Ok(1), "{how:?}");
        });
    }
}

#[test]
fn a_stall_shows_before_the_restart_and_whoever_waits_is_told() {
    with_counter(async |supervisor, counter| {
        counter.tell(Break::Block);
        let (stalled, answer) = tokio::join!(
            until(&supervisor, |now| now.state == ActorState::Stalled),
            counter.ask(Add)
        );
        assert_eq!((stalled.restarts, answer), (0, Err(NoAnswer("counter"))));
    });
}

#[test]
fn an_idle_actor_is_left_alone() {
    with_counter(async |supervisor, _| {
        sleep(Duration::from_secs(1000)).await;
        assert_eq!(supervisor.actors(), [ActorStatus::running("counter")]);
    });
}

#[test]
fn only_failures_in_quick_succession_bring_an_actor_down() {
    with_counter(async |supervisor, counter| {
        for (pause, is_down) in [(Duration::from_secs(15), false), (PERIOD, true)] {
            for _ in 0..6 {
                counter.tell(Break::Stop);
                sleep(pause).await;
            }
            assert_eq!(timeout(PERIOD, supervisor.down()).await.is_ok(), is_down);
        }
    });
}

#[test]
fn a_fault_drops_delays_or_doubles_one_type_of_message_until_it_is_cleared() {
    with_counter(async |supervisor, counter| {
        let inject = |mishap| {
            supervisor
                .inject("counter", &ActorFault::Message { name: "add".into(), mishap })
                .unwrap()
        };
        inject(Mishap::Drop);
        assert_eq!(counter.ask(Add).await, Err(NoAnswer("counter")));
        inject(Mishap::Duplicate);
        assert_eq!(counter.ask(Add).await, Ok(1));
        inject(Mishap::Delay { ms: 700 });
        let began = Instant::now();
        assert_eq!((counter.ask(Add).await, began.elapsed().as_millis()), (Ok(3), 700));
        supervisor.inject("counter", &ActorFault::Clear).unwrap();
        assert_eq!((counter.ask(Add).await, began.elapsed().as_millis()), (Ok(4), 700));
    });
}

#[test]
fn a_fault_for_an_unknown_actor_or_message_names_the_known_ones() {
    with_counter(async |supervisor, _| {
        let fault = ActorFault::Message { name: "Subtract".into(), mishap: Mishap::Drop };
        let error = |actor| supervisor.inject(actor, &fault).unwrap_err().to_string();
        assert!(error("abacus").ends_with("the actors are counter"));
        assert!(error("counter").ends_with("it handles Tick, Add, Break"));
    });
}
