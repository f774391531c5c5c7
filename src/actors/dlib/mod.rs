//! The Dlib actor: coordinates quorum reads and writes, from soft state alone.
//!
//! It takes calls from any thread, and runs each as a task: a [`read`], a [`write`](mod@write), an
//! atomic [`update`] or a [`scan`]. All are made of [`round`]s, on the beacon actor's view of the cluster.
//! A call whose key is held goes on to the steward, by the [`courier`].

mod batch;
mod courier;
mod deadline;
mod holds;
mod latencies;
mod messages;
mod pacemaker;
mod paxos;
mod read;
mod round;
mod route;
mod scan;
mod settle;
mod swap;
mod update;
mod versions;
mod write;

use std::rc::Rc;

use actix::{Context, Handler};

pub use self::batch::{Function, Settle, Yielded};
use self::courier::Courier;
pub use self::deadline::{Deadline, WaitSpan};
pub use self::holds::{HoldError, Holds, Taken};
pub use self::messages::*;
use self::pacemaker::Pacemaker;
use self::read::Reader;
use self::round::Rounds;
pub use self::scan::Listed;
pub use self::swap::drafts_of;
use self::update::Updater;
use self::versions::Versions;
use self::write::Writer;
pub use self::write::{Expiry, Write};
use super::beacon::ClusterView;
use super::supervision::{Mailbox, Published, Publisher, Scope, Supervisor, Tick, supervised};
use crate::protocol::call::{DEFAULT_TIMEOUT, Error};
use crate::protocol::format::{Feature, NotEnabled};
use crate::protocol::steward::Work;
use crate::protocol::{CallStatistics, Traffic};

pub struct Dlib {
    scope: Scope<Dlib>,
    rounds: Rc<Rounds>,
    reader: Rc<Reader>,
    writer: Rc<Writer>,
    updater: Rc<Updater>,
    /// For blocking calls. The steward must remember every call that a courier has made since its oldest open one.
    waits: Rc<Courier>,
    traffic: Publisher<Traffic>,
    pacemaker: Pacemaker,
    /// A member has been seen to run a release without transactions.
    has_met_older: bool,
}

supervised!(
    Dlib,
    "dlib",
    [
        Get,
        GetSettled,
        Put,
        Update,
        SettleUpdates,
        AskSteward,
        WaitAtSteward,
        Scan,
        Count,
        GetStatus,
        GetFacts
    ]
);

/// Where a call is counted, if it is.
type Tally = Option<fn(&mut Traffic) -> &mut CallStatistics>;
const GET: Tally = Some(|traffic| &mut traffic.get);
const PUT: Tally = Some(|traffic| &mut traffic.put);
const UPDATE: Tally = Some(|traffic| &mut traffic.update);

impl Dlib {
    /// Returns its mailbox, and its counts of calls. `node` names the node that it is part of, if any.
    pub fn start(
        supervisor: &Supervisor,
        view: ClusterView,
        node: Option<String>,
    ) -> (Mailbox<Dlib>, Published<Traffic>) {
        let traffic = Publisher::<Traffic>::default();
        let published = traffic.reader();
        let mailbox = supervisor.start(move |scope: Scope<Dlib>| {
            let rounds = Rc::new(Rounds::new(view.clone()));
            // A new writer id, so calls that an earlier start left running are another Dlib's.
            let versions = Rc::new(Versions::new(view.host.random(1..)));
            let lanes = scope.clone();
            let spawn = Box::new(move |lane| drop(lanes.spawn_brief(lane)));
            let courier = Rc::new(Courier::new(view.clone(), node.clone()));
            let updater =
                Rc::new(Updater::new(rounds.clone(), versions.clone(), courier.clone(), spawn));
            Dlib {
                reader: Rc::new(Reader {
                    rounds: rounds.clone(),
                    updater: updater.clone(),
                    courier: courier.clone(),
                    traffic: traffic.clone(),
                }),
                writer: Rc::new(Writer { rounds: rounds.clone(), versions, courier }),
                updater,
                waits: Rc::new(Courier::new(view.clone(), node.clone())),
                traffic: traffic.clone(),
                pacemaker: Pacemaker::default(),
                has_met_older: false,
                rounds,
                scope,
            }
        });
        (mailbox, published)
    }

    fn look_for_older_members(&mut self) {
        let enabled = self.rounds.view.check_enabled(Feature::Transactions);
        self.has_met_older |=
            matches!(enabled, Err(NotEnabled::Behind { older, .. }) if !older.is_empty());
    }

    /// Runs `work` as a task, counts it, and answers the caller.
    fn run<T: 'static>(
        &self,
        Call { deadline, turn, responder }: Call<T>,
        tally: Tally,
        work: impl AsyncFnOnce(Deadline) -> Result<T, Error> + 'static,
    ) {
        if matches!(turn, Turn::Copy) {
            return;
        }
        let tally = tally.map(|of_kind| (of_kind, self.traffic.clone()));
        self.scope.spawn_brief(async move {
            let outcome = match turn {
                // Boxed, since a task is copied several times as it is spawned.
                Turn::Taken { .. } | Turn::Own => Box::pin(work(deadline)).await,
                _ => Err(Error::Unavailable("overloaded: too many calls are in progress".into())),
            };
            if let Some((of_kind, traffic)) = tally {
                traffic.update(|traffic| count(of_kind(traffic), &outcome, deadline));
            }
            responder.answer(outcome);
            drop(turn);
        });
    }
}

fn count<T>(calls: &mut CallStatistics, outcome: &Result<T, Error>, deadline: Deadline) {
    calls.time((deadline.at - deadline.timeout).elapsed());
    *match outcome {
        Ok(_) => &mut calls.ok,
        Err(Error::Invalid(_)) => &mut calls.invalid,
        Err(Error::Unavailable(_) | Error::CannotSettle(_)) => &mut calls.unavailable,
        Err(Error::Unknown { .. }) => &mut calls.unknown,
    } += 1;
}

/// A brick that was slow gets another chance as the memory of that fades.
impl Handler<Tick> for Dlib {
    type Result = ();

    fn handle(&mut self, _: Tick, _: &mut Context<Self>) {
        self.rounds.latencies.fade();
        self.look_for_older_members();
    }
}

impl Handler<Get> for Dlib {
    type Result = ();

    fn handle(&mut self, Get { key, wants_value, call }: Get, _: &mut Context<Self>) {
        if self.rounds.view.host.has_threads
            && let Some(beats) = self.pacemaker.note_read()
        {
            self.scope.spawn_brief(beats);
        }
        let reader = self.reader.clone();
        self.run(call, GET, async move |by| reader.get(key, wants_value, by).await);
    }
}

impl Handler<Put> for Dlib {
    type Result = ();

    fn handle(&mut self, Put { write, call }: Put, _: &mut Context<Self>) {
        let writer = self.writer.clone();
        self.run(call, PUT, async move |by| writer.put(write, by).await);
    }
}

impl Handler<Update> for Dlib {
    type Result = ();

    fn handle(&mut self, Update { key, function, yields, call }: Update, _: &mut Context<Self>) {
        let updater = self.updater.clone();
        self.run(call, UPDATE, async move |by| updater.update(key, function, yields, by).await);
    }
}

impl Handler<GetSettled> for Dlib {
    type Result = ();

    fn handle(&mut self, GetSettled { key, write, call }: GetSettled, _: &mut Context<Self>) {
        let reader = self.reader.clone();
        self.run(call, GET, async move |by| settle::get_settled(&reader, key, write, by).await);
    }
}

impl Handler<SettleUpdates> for Dlib {
    type Result = ();

    fn handle(&mut self, SettleUpdates { key, how, done }: SettleUpdates, _: &mut Context<Self>) {
        let updater = self.updater.clone();
        self.scope.spawn_brief(async move {
            done.answer(updater.settle(key, how, Deadline::after(DEFAULT_TIMEOUT)).await);
        });
    }
}

impl Handler<AskSteward> for Dlib {
    type Result = ();

    fn handle(&mut self, AskSteward { work, call }: AskSteward, _: &mut Context<Self>) {
        let reader = self.reader.clone();
        let tally = if matches!(call.turn, Turn::Own) { None } else { UPDATE };
        self.run(call, tally, async move |by| reader.courier.submit(work, by).await);
    }
}

impl Handler<WaitAtSteward> for Dlib {
    type Result = ();

    fn handle(&mut self, WaitAtSteward { work, span, call }: WaitAtSteward, _: &mut Context<Self>) {
        let courier = self.waits.clone();
        self.run(call, None, async move |by| {
            courier
                .submit_for(work, Some(&span), Deadline { at: span.until + by.timeout, ..by })
                .await
        });
    }
}

impl Handler<Scan> for Dlib {
    type Result = ();

    fn handle(&mut self, Scan { range, call }: Scan, _: &mut Context<Self>) {
        let reader = self.reader.clone();
        self.run(call, None, async move |by| scan::scan(&reader, range, by).await);
    }
}

impl Handler<Count> for Dlib {
    type Result = ();

    fn handle(&mut self, Count { table, least, call }: Count, _: &mut Context<Self>) {
        let reader = self.reader.clone();
        self.run(call, None, async move |by| {
            // The bricks count only what has been written back.
            if settle::has_had_steward(&reader, by).await? {
                reader.courier.submit(Work::Flush, by).await?;
            }
            Ok(reader.rounds.view.count_keys(table, least).await)
        });
    }
}

impl Handler<GetStatus> for Dlib {
    type Result = ();

    fn handle(&mut self, GetStatus(call): GetStatus, _: &mut Context<Self>) {
        let view = self.rounds.view.clone();
        self.run(call, None, async move |_| {
            view.refresh().await;
            Ok(view.status())
        });
    }
}

impl Handler<GetFacts> for Dlib {
    type Result = ();

    fn handle(&mut self, GetFacts(call): GetFacts, _: &mut Context<Self>) {
        self.look_for_older_members();
        let view = &self.rounds.view;
        let mut facts =
            Facts::new(view.limits(), view.ledger().map(|ledger| ledger.quorum), view.unix_ms());
        facts.has_transactions = view.is_enabled(Feature::Transactions);
        facts.has_met_older = self.has_met_older;
        call.responder.answer(Ok(facts));
    }
}
