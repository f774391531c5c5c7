//! The detector actor: finds bricks that are slow, by comparing the statistics in their beacons.
//!
//! A node judges its own brick and those that it looks after in ring order. A slow brick is
//! rebooted only when both its own node and one that looks after it say so.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use actix::{Context, Handler};

use super::beacon::Peer;
use super::events::Events;
use super::orders::{self, Evidence, RebootSlow};
use super::replica::OwnBrick;
use super::supervision::{
    Mailbox, Postbox, Published, Publisher, Scope, Supervisor, Tick, supervised,
};
use crate::bridge::ReplyTo;
use crate::config::{DetectorMode, RecoveryConfig};
use crate::detect::{Judge, Judgement, Sensitivity, ring};
use crate::protocol::Refusal;
use crate::protocol::recovery::Order;

/// A brick whose disk does not move for this long is restarted without a comparison.
const STUCK: Duration = Duration::from_secs(12);

pub struct Detector {
    scope: Scope<Detector>,
    own: OwnBrick,
    mode: DetectorMode,
    events: Events,
    restart_actor: Postbox<RebootSlow>,
    judge: Judge,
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
        let &RecoveryConfig { detector: mode, anomaly_threshold: threshold, warm_up, .. } =
            settings;
        let own_judgement = Publisher::<Judgement>::default();
        let published = own_judgement.reader();
        let mailbox = supervisor.start(move |scope| {
            own_judgement.set(Judgement::default());
            Detector {
                scope,
                own: own.clone(),
                mode,
                events: events.clone(),
                restart_actor: restart_actor.clone(),
                judge: Judge::new(Sensitivity { threshold, warm_up }),
                own_judgement: own_judgement.clone(),
                sick: BTreeSet::new(),
            }
        });
        (mailbox, published)
    }

    /// Asks the node of `brick` to confirm and reboot, unless the detector only observes.
    fn accuse(&self, brick: &str, anomalies: &[String], is_news: bool) {
        let observing = self.mode == DetectorMode::Observe;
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
        if self.mode == DetectorMode::Off {
            return;
        }
        let peers = self.own.view.named_peers();
        let serving = peers.iter().filter(|(_, peer)| peer.usable().is_ok());
        let reports = serving.filter_map(|(name, peer)| {
            Some((name.clone(), peer.brick()?.beacon.statistics.clone()))
        });
        self.judge.observe(reports.collect());
        self.own_judgement.set(self.judge.judge(&self.own.name, &Default::default()));

        let was_sick = std::mem::take(&mut self.sick);
        for (brick, peer) in looked_after_by(&self.own.name, &peers) {
            let mut judgement = self.judge.judge(brick, &Default::default());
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
        if self.mode != DetectorMode::On {
            return reply.refuse(Refusal::NotNow("its own node's detector is not on".into()));
        }
        let stuck = self.own.peer().ok().and_then(|own| stuck_for(&own));
        let evidence = match (stuck, self.own_judgement.read(Judgement::clone)) {
            (Some(time), _) => Evidence::Stuck(time),
            (None, judgement) if judgement.is_sick() => Evidence::Anomalies(judgement.anomalies),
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
