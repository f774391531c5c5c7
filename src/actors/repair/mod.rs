//! The repair actor: keeps the node's own brick equal to the other replicas, and sound.
//!
//! It [`compare`]s the brick with them and fetches what it lacks, [`purge`]s what all agree is dead,
//! reads every value back in a slow scrub, and [`mend`]s what is damaged. No brick waits for this.

mod compare;
mod mend;
mod messages;
mod orphans;
mod purge;
mod rollback;
mod tools;

use std::time::Duration;

use actix::{Context, Handler};
use tokio::task::JoinHandle;

use self::messages::*;
use self::tools::Tools;
use super::beacon::Unreachable;
use super::dlib::Dlib;
use super::events::Events;
use super::replica::{Gauges, OwnBrick};
use super::supervision::{
    Mailbox, Published, Publisher, Recurring, Scope, Supervisor, Tick, supervised,
};
use crate::config::RepairConfig;
use crate::protocol::Position;

/// What the repair actor publishes.
#[derive(Clone, Copy, Default)]
pub struct Backlog {
    /// About how many keys the brick lacks the newest version of, once it has been compared.
    pub behind: Option<u64>,
    /// The keys that it had missed and has fetched, since the node started.
    pub fetched: u64,
    pub caught_up_by: Option<u64>,
}

pub struct Repairer {
    scope: Scope<Repairer>,
    tools: Tools,
    backlog: Publisher<Backlog>,
    comparisons: Recurring<Compare>,
    /// The start of the brick that the last comparison was of.
    compared: Option<u32>,
    scrubs: Recurring<Scrub>,
    scrub_from: Position,
    mending: Option<JoinHandle<()>>,
    /// The start of the brick in which a record was found that no other brick can replace.
    beyond_mending: Option<u32>,
}

supervised!(
    Repairer,
    "repair",
    [Compare, Behind, Fetched, Compared, Scrub, Scrubbed, BeyondMending]
);

impl Repairer {
    pub fn start(
        supervisor: &Supervisor,
        own: OwnBrick,
        settings: RepairConfig,
        background_puts: usize,
        events: Events,
        gauges: Published<Gauges>,
        dlib: Mailbox<Dlib>,
    ) -> Published<Backlog> {
        let backlog = Publisher::<Backlog>::default();
        let published = backlog.reader();
        supervisor.start(move |scope: Scope<Repairer>| Repairer {
            tools: Tools {
                own: own.clone(),
                settings: settings.clone(),
                background_puts,
                events: events.clone(),
                gauges: gauges.clone(),
                dlib: dlib.clone(),
                actor: scope.mailbox.clone(),
            },
            backlog: backlog.clone(),
            comparisons: Recurring::new(&scope, Duration::ZERO, Compare),
            compared: None,
            scrubs: Recurring::new(&scope, settings.interval, Scrub),
            // At a random place, so that a node that is often restarted still covers all keys in time.
            scrub_from: own.view.host.random(..),
            mending: None,
            beyond_mending: None,
            scope,
        });
        published
    }

    /// Names the start of the brick, while that answers.
    fn boot(&self) -> Option<u32> {
        self.tools.own.replica().ok().map(|(_, beacon)| beacon.statistics.boot)
    }

    /// A brick that has restarted is compared again soon, since it has probably missed writes.
    fn notice_reboot(&mut self) {
        let boot = self.boot();
        if std::mem::replace(&mut self.compared, boot) != boot {
            self.backlog.update(|backlog| backlog.behind = None);
            // After this pause, even the last write that it missed is too old to pass for one in flight.
            self.comparisons.again_after(&self.scope, self.tools.in_flight());
        }
    }

    /// Starts curing the damage that the brick's beacon tells of, if it tells of any.
    fn notice_damage(&mut self) {
        if self.mending.as_ref().is_some_and(|mending| !mending.is_finished()) {
            return;
        }
        if let Ok(Err(Unreachable::RolledBack(brick))) =
            self.tools.own.peer().map(|peer| peer.brick_health())
        {
            self.mending = Some(self.scope.spawn(rollback::set_aside(self.tools.clone(), brick)));
        }
        let Ok((own, beacon)) = self.tools.own.replica() else { return };
        let is_hopeless = self.beyond_mending == Some(beacon.statistics.boot);
        if beacon.damaged > 0 || beacon.ruin.is_some() || is_hopeless {
            self.mending =
                Some(self.scope.spawn(mend::cure(self.tools.clone(), own, beacon, is_hopeless)));
        }
    }
}

impl Handler<Tick> for Repairer {
    type Result = ();

    fn handle(&mut self, _: Tick, _: &mut Context<Self>) {
        if !self.comparisons.is_running() {
            self.notice_reboot();
            // A full brick is unlikely to succeed, and keeps to the usual interval.
            let has_room = self.tools.own.peer().is_ok_and(|own| !own.is_full());
            let due = self.tools.catch_up_due().filter(|_| has_room);
            if due.is_some() && due != self.backlog.read(|backlog| backlog.caught_up_by) {
                self.comparisons.again_after(&self.scope, Duration::ZERO);
            }
        }
        self.notice_damage();
        self.comparisons.remind(&self.scope);
        self.scrubs.remind(&self.scope);
    }
}

/// Walks through all that the brick holds: fetches what it lacks, and purges what is dead.
impl Handler<Compare> for Repairer {
    type Result = ();

    fn handle(&mut self, _: Compare, _: &mut Context<Self>) {
        if self.comparisons.is_due() {
            self.compared = self.boot();
            let tools = self.tools.clone();
            self.comparisons.start(&self.scope, async move {
                tools.actor.tell(compare::Comparison::new(&tools).run().await);
            });
        }
    }
}

impl Handler<Behind> for Repairer {
    type Result = ();

    fn handle(&mut self, Behind(keys): Behind, _: &mut Context<Self>) {
        self.backlog.update(|backlog| backlog.behind = keys);
    }
}

impl Handler<Fetched> for Repairer {
    type Result = ();

    fn handle(&mut self, Fetched(keys): Fetched, _: &mut Context<Self>) {
        self.backlog.update(|backlog| backlog.fetched += keys);
    }
}

/// Plans the next comparison: after the interval, or soon if this one was cut short.
impl Handler<Compared> for Repairer {
    type Result = ();

    fn handle(&mut self, compared: Compared, _: &mut Context<Self>) {
        let Compared { is_complete, fetched, caught_up_by } = compared;
        self.backlog.update(|backlog| backlog.caught_up_by = caught_up_by.or(backlog.caught_up_by));
        let Tools { own, settings, events, .. } = &self.tools;
        if fetched > 0 {
            events.record(
                &own.name,
                "repaired",
                format!("it fetched {fetched} keys that it had missed"),
            );
        }
        let soon = settings.interval.min(2 * own.beacon_period);
        self.comparisons
            .again_after(&self.scope, if is_complete { settings.interval } else { soon });
        self.notice_reboot();
    }
}

/// Has the brick read one page of values back. Any damage then shows in its beacon.
impl Handler<Scrub> for Repairer {
    type Result = ();

    fn handle(&mut self, _: Scrub, _: &mut Context<Self>) {
        if self.scrubs.is_due() {
            let (tools, from) = (self.tools.clone(), self.scrub_from);
            self.scrubs.start(&self.scope, async move {
                tools.actor.tell(mend::scrub(&tools, from).await)
            });
        }
    }
}

impl Handler<Scrubbed> for Repairer {
    type Result = ();

    fn handle(&mut self, Scrubbed { next, rest }: Scrubbed, _: &mut Context<Self>) {
        self.scrub_from = next;
        self.scrubs.again_after(&self.scope, rest);
    }
}

/// From now on, each tick tries to have the brick rebuilt.
impl Handler<BeyondMending> for Repairer {
    type Result = ();

    fn handle(&mut self, BeyondMending { boot }: BeyondMending, _: &mut Context<Self>) {
        self.beyond_mending = Some(boot);
    }
}
