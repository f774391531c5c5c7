//! The detector actor: finds bricks that are slow, by comparing the statistics in their beacons.
//!
//! A node judges its own brick and those that it looks after in ring order. A slow brick is
//! rebooted only when both its own node and one that looks after it say so. Its own node then
//! learns whether that has helped, and keeps the lesson in the ledger, where the others read it.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use actix::{Context, Handler};
use tokio::time::Instant;

use super::beacon::Peer;
use super::events::Events;
use super::orders::{self, Evidence, RebootSlow};
use super::replica::OwnBrick;
use super::supervision::{
    Mailbox, Postbox, Published, Publisher, Scope, Supervisor, Tick, supervised,
};
use crate::bridge::ReplyTo;
use crate::config::{DetectorMode, RecoveryConfig};
use crate::detect::{Judge, Judgement, Learner, Sensitivity, ring};
use crate::protocol::format::Feature;
use crate::protocol::lessons::Lessons;
use crate::protocol::recovery::Order;
use crate::protocol::{BrickId, Refusal};

/// A brick whose disk does not move for this long is restarted without a comparison.
const STUCK: Duration = Duration::from_secs(12);

pub struct Detector {
    scope: Scope<Detector>,
    own: OwnBrick,
    settings: RecoveryConfig,
    started: Instant,
    events: Events,
    restart_actor: Postbox<RebootSlow>,
    judge: Judge,
    /// With the brick that it is for, once the ledger has that.
    learner: Option<(BrickId, Learner)>,
    /// What it last made of the node's own brick.
    own_judgement: Publisher<Judgement>,
    /// The bricks that it looks after, and that were sick at the last look.
    sick: BTreeSet<String>,
}

/// The detector of the node `by` finds this node's brick slow, and asks for a second opinion.
#[derive(Clone)]
pub struct ConfirmSlow {
    pub by: String,
    pub reply: ReplyTo,
}

supervised!(Detector, "detector", [ConfirmSlow]);

impl Detector {
    /// Returns its mailbox, and what it makes of the node's own brick.
    pub fn start(
        supervisor: &Supervisor,
        own: OwnBrick,
        settings: &RecoveryConfig,
        events: Events,
        restart_actor: Postbox<RebootSlow>,
    ) -> (Mailbox<Detector>, Published<Judgement>) {
        let &RecoveryConfig { anomaly_threshold: threshold, warm_up, .. } = settings;
        let settings = settings.clone();
        let own_judgement = Publisher::<Judgement>::default();
        let published = own_judgement.reader();
        let mailbox = supervisor.start(move |scope| {
            own_judgement.set(Judgement::default());
            Detector {
                scope,
                own: own.clone(),
                settings: settings.clone(),
                started: Instant::now(),
                learner: None,
                events: events.clone(),
                restart_actor: restart_actor.clone(),
                judge: Judge::new(Sensitivity { threshold, warm_up }),
                own_judgement: own_judgement.clone(),
                sick: BTreeSet::new(),
            }
        });
        (mailbox, published)
    }

    fn lessons_of(&self, brick: Option<BrickId>) -> Lessons {
        match &self.learner {
            Some((own, learner)) if brick == Some(*own) => learner.lessons.clone(),
            _ => brick.and_then(|brick| self.stored_lessons(brick)).unwrap_or_default(),
        }
    }

    fn stored_lessons(&self, brick: BrickId) -> Option<Lessons> {
        Some(self.own.view.ledger()?.members.get(&brick)?.lessons.get().clone())
    }

    /// Judges the last reboot of the node's own brick, and brings its lessons in the ledger up to date.
    fn learn(&mut self, me: BrickId) {
        let RecoveryConfig { learn, anomaly_threshold, .. } = self.settings;
        let Some(stored) = self.stored_lessons(me) else { return };
        self.learner.take_if(|(brick, _)| *brick != me);
        let first = || {
            (
                me,
                Learner::new(
                    &self.own.name,
                    anomaly_threshold,
                    if learn { stored.clone() } else { Lessons::default() },
                ),
            )
        };
        let (_, learner) = self.learner.get_or_insert_with(first);
        if let Some(lesson) = learner.observe(&self.judge, self.started.elapsed()) {
            self.events.record(&self.own.name, "learnt", lesson);
        }
        if learner.lessons != stored
            && self.own.view.is_enabled(Feature::Planning)
            && let Ok(ledger) = self.own.ledger()
        {
            let (own, mut ledger) = (self.own.clone(), ledger.as_ref().clone());
            ledger
                .members
                .entry(me)
                .and_modify(|member| member.lessons.set(learner.lessons.clone()));
            self.scope.spawn(async move { drop(own.publish(&ledger).await) });
        }
    }

    /// Asks the node of `brick` to confirm and reboot, unless the detector only observes.
    fn accuse(&self, brick: &str, anomalies: &[String], is_news: bool) {
        let observing = self.settings.detector == DetectorMode::Observe;
        if is_news {
            let only = if observing { " (observing only)" } else { "" };
            self.events.record(brick, "anomaly", format!("{}{only}", anomalies.join("; ")));
        }
        if !observing {
            let (own, brick) = (self.own.clone(), brick.to_owned());
            let order = Order::RestartSlow { by: self.own.name.clone() };
            self.scope.spawn(async move {
                drop(orders::send(&own.view, &brick, order, own.beacon_period).await)
            });
        }
    }
}

/// Takes in the statistics of every brick that serves, and accuses those of its own that are sick.
impl Handler<Tick> for Detector {
    type Result = ();

    fn handle(&mut self, _: Tick, _: &mut Context<Self>) {
        if self.settings.detector == DetectorMode::Off {
            return;
        }
        let peers = self.own.view.near_peers();
        let serving = peers.iter().filter(|(_, peer)| peer.usable().is_ok());
        let reports = serving.filter_map(|(name, peer)| {
            Some((name.clone(), peer.brick()?.beacon.statistics.clone()))
        });
        self.judge.observe(reports.collect());
        let me = self.own.peer().ok().and_then(|peer| peer.id());
        me.into_iter().for_each(|me| self.learn(me));
        self.own_judgement.set(self.judge.judge(&self.own.name, &self.lessons_of(me)));

        let was_sick = std::mem::take(&mut self.sick);
        for (brick, peer) in looked_after_by(&self.own.name, &peers) {
            let mut judgement = self.judge.judge(brick, &self.lessons_of(peer.id()));
            if stuck_for(peer).is_some() {
                judgement.anomalies.push("its disk is stuck".into());
            } else if !judgement.is_sick() {
                continue;
            }
            self.accuse(brick, &judgement.anomalies, !was_sick.contains(brick));
            self.sick.insert(brick.clone());
        }
    }
}

/// Has the restart actor reboot the node's own brick, if this detector agrees.
impl Handler<ConfirmSlow> for Detector {
    type Result = ();

    fn handle(&mut self, ConfirmSlow { by, reply }: ConfirmSlow, _: &mut Context<Self>) {
        if self.settings.detector != DetectorMode::On {
            return reply.refuse(Refusal::NotNow("its own node's detector is not on".into()));
        }
        let stuck = self.own.peer().ok().and_then(|own| stuck_for(&own));
        let evidence = match (stuck, self.own_judgement.read(Judgement::clone)) {
            (Some(time), _) => Evidence::Stuck(time),
            (None, judgement) if judgement.is_sick() => {
                if let Some((_, learner)) = self.learner.as_mut().filter(|_| self.settings.learn) {
                    learner.begin_trial(&self.judge, judgement.clone(), self.started.elapsed());
                }
                Evidence::Anomalies(judgement.anomalies)
            }
            _ => {
                return reply
                    .refuse(Refusal::NotNow("its own node's detector does not agree".into()));
            }
        };
        (self.restart_actor)(RebootSlow { by, evidence, reply });
    }
}

fn stuck_for(peer: &Peer) -> Option<Duration> {
    Some(peer.stalled_for()).filter(|&time| time >= STUCK && peer.usable().is_ok())
}

/// The ring, backwards from `own`, up to and including the second node that answers. Two nodes thus
/// watch each brick, since one may be cut off from it, or only observe.
fn looked_after_by<'a>(
    own: &str,
    peers: &'a BTreeMap<String, Rc<Peer>>,
) -> Vec<(&'a String, &'a Rc<Peer>)> {
    let mut before: Vec<_> = peers.iter().filter(|(name, _)| *name != own).collect();
    before.sort_by(|a, b| ring::turn(own, b.0).cmp(&ring::turn(own, a.0)));
    let answering = before.iter().enumerate().filter(|(_, (_, peer))| peer.node_health().is_ok());
    before.truncate(answering.take(2).last().map_or(0, |(last, _)| last + 1));
    before
}
