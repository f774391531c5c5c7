//! The planner actor: does what would otherwise be left to an operator.
//!
//! It gives up the hosts that stay silent ([`losses`]), evens the shares out ([`balance`]),
//! changes the number of copies ([`resize`]), and has a brick added when the cluster is short. Its
//! plans are edits of the ledger, which the repartitioners carry out. It also sets the [`pace`] of
//! its node's copies.

mod balance;
mod losses;
mod overload;
mod pace;
mod resize;

use actix::{Context, Handler};
use tokio::task::JoinHandle;
use tokio::time::Instant;

use self::balance::Balance;
use self::losses::Losses;
use self::overload::Overload;
use self::pace::Pacer;
use super::beacon::{overload, shortage};
use super::dlib::Dlib;
use super::events::Events;
use super::orders::HostDriver;
use super::replica::{Gauges, OwnBrick};
use super::supervision::{Mailbox, Published, Publisher, Scope, Supervisor, Tick, supervised};
use crate::config::{RecoveryConfig, RepairConfig};
use crate::protocol::Ledger;
use crate::protocol::format::Feature;

/// The planner looks at the whole cluster once in so many beacon periods.
const REVIEW_PERIODS: u32 = 4;

#[derive(Clone)]
pub struct Settings {
    pub recovery: RecoveryConfig,
    pub repair: RepairConfig,
    /// Runs `grow_command`.
    pub grow: Option<HostDriver>,
}

pub struct Planner {
    scope: Scope<Planner>,
    own: OwnBrick,
    settings: Settings,
    events: Events,
    dlib: Mailbox<Dlib>,
    gauges: Publisher<Gauges>,
    overload: Overload,
    pacer: Pacer,
    losses: Losses,
    balance: Balance,
    next_review: Instant,
    stepping: Option<JoinHandle<()>>,
    /// Since when the cluster has been short, and when `grow_command` last ran.
    short_since: Option<Instant>,
    grown_at: Option<Instant>,
}

/// An edit of the ledger, and the event that tells of it.
struct Plan {
    ledger: Ledger,
    brick: String,
    kind: &'static str,
    why: String,
}

/// Time to look at the whole cluster.
#[derive(Clone)]
struct Review;

supervised!(Planner, "planner", [Review]);

impl Planner {
    pub fn start(
        supervisor: &Supervisor,
        own: OwnBrick,
        settings: Settings,
        events: Events,
        dlib: Mailbox<Dlib>,
    ) -> Published<Gauges> {
        let gauges = Publisher::<Gauges>::default();
        let published = gauges.reader();
        supervisor.start(move |scope| Planner {
            scope,
            own: own.clone(),
            settings: settings.clone(),
            events: events.clone(),
            dlib: dlib.clone(),
            stepping: None,
            gauges: gauges.clone(),
            overload: Overload::default(),
            pacer: Pacer::new(settings.repair.rebuild_rate.0),
            losses: Losses::default(),
            balance: Balance::default(),
            next_review: Instant::now(),
            short_since: None,
            grown_at: None,
        });
        published
    }

    /// Runs the operator's command, once the shortage has lasted and the last brick has been taken in.
    fn grow(&mut self, ledger: &Ledger) {
        let Some(driver) = &self.settings.grow else { return };
        let is_growing =
            ledger.moves().next().is_some() || ledger.active().any(|id| ledger.is_newcomer(id));
        let view = &self.own.view;
        let short = shortage(view.disk_fill(), overload(&view.named_peers()));
        let Some(why) = short.filter(|_| !is_growing) else {
            self.short_since = None;
            return;
        };
        let interval = self.settings.recovery.command_interval;
        // Another node may have had the turn before, and run it just now.
        let has_lasted =
            self.short_since.get_or_insert_with(Instant::now).elapsed() >= interval / 5;
        let me = ledger.named(&self.own.name).and_then(|me| ledger.members.get(&me));
        let (true, Some(me)) =
            (has_lasted && self.grown_at.is_none_or(|at| at.elapsed() >= interval), me)
        else {
            return;
        };
        self.grown_at = Some(Instant::now());
        self.events.record("*", "command", format!("{why}; running recovery.grow_command"));
        let (events, running) = (self.events.clone(), driver(&me.name, &me.profile.get().address));
        self.scope.spawn(async move {
            if let Err(why) = running.await {
                events.record("*", "failed", format!("recovery.grow_command: {why}"));
            }
        });
    }
}

/// Measures the own brick's load.
impl Handler<Tick> for Planner {
    type Result = ();

    fn handle(&mut self, _: Tick, _: &mut Context<Self>) {
        if let Ok((_, beacon)) = self.own.replica() {
            let overload = self.overload.observe(&beacon.statistics);
            self.gauges.update(|gauges| gauges.overload = overload);
        }
        if Instant::now() >= self.next_review {
            self.next_review = Instant::now() + self.own.beacon_period * REVIEW_PERIODS;
            self.scope.mailbox.tell(Review);
        }
    }
}

/// Every node keeps its timers, but only the first that answers makes plans, and only while it hears
/// most members. Two that both take it for their turn do no harm, since plans merge.
impl Handler<Review> for Planner {
    type Result = ();

    fn handle(&mut self, _: Review, _: &mut Context<Self>) {
        let view = self.own.view.clone();
        let (Some(ledger), Ok((me, _))) = (view.ledger(), self.own.replica()) else { return };
        let rate = self.pacer.adjust(&view, &ledger);
        self.gauges.update(|gauges| gauges.copy_rate = Some(rate));

        let heard: Vec<_> = ledger.active().filter(|&brick| view.answers(brick)).collect();
        if 2 * heard.len() <= ledger.active().count() || !view.is_enabled(Feature::Planning) {
            (self.losses, self.balance, self.short_since) = Default::default();
            return;
        }
        self.losses.observe(&view, &ledger);
        self.balance.observe(&view, &ledger);
        // A node that can only call out would take itself for a sound one.
        let is_heard = heard.len() == 1 || view.is_heard_by_any(&self.own.name);
        if heard.first() != Some(&me.brick) || !is_heard {
            self.short_since = None;
            return;
        }
        self.grow(&ledger);
        let Settings { recovery, repair, .. } = &self.settings;
        let loss = recovery.lost_after.and_then(|after| self.losses.plan(&view, &ledger, after));
        let plan = loss.or_else(|| resize::settle(&view, &ledger));
        if let Some(plan) = plan.or_else(|| self.balance.plan(&view, &ledger, repair)) {
            self.events.record(&plan.brick, plan.kind, plan.why);
            let own = self.own.clone();
            self.scope.spawn(async move { drop(own.publish(&plan.ledger).await) });
        } else if let Some(replicas) = resize::next_step(&view, &ledger)
            && self.stepping.as_ref().is_none_or(JoinHandle::is_finished)
        {
            let step = resize::take_step(
                self.own.clone(),
                self.dlib.clone(),
                self.events.clone(),
                replicas,
            );
            self.stepping = Some(self.scope.spawn(async { step.await.unwrap_or_default() }));
        }
    }
}
