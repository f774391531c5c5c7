//! The detector actor: judges bricks once in each beacon period, and keeps the rejuvenation schedule.
//!
//! A node judges its own brick and those that it looks after in ring order. A slow brick is
//! rebooted only when both its own node and one that looks after it say so.

use std::collections::BTreeSet;
use std::rc::Rc;

use actix::prelude::*;

use super::State;
use super::orders::STUCK;
use super::supervisor::Phase;
use crate::config::DetectorMode;
use crate::detect::{Judge, Sensitivity};
use crate::protocol::recovery::{Cause, Order};

pub struct Detector {
    state: Rc<State>,
    judge: Judge,
    /// The bricks that were sick at the last look.
    sick: BTreeSet<String>,
}

impl Detector {
    pub fn new(state: Rc<State>) -> Detector {
        let settings = &state.plan.recovery;
        let judge = Judge::new(Sensitivity {
            threshold: settings.anomaly_threshold,
            warm_up: settings.warm_up,
        });
        Detector { state, judge, sick: BTreeSet::new() }
    }

    /// Not `run_interval`, which makes up for a pause with a burst.
    fn tick(&mut self, ctx: &mut Context<Self>) {
        if self.state.stopped.is_cancelled() {
            return ctx.stop();
        }
        if self.state.plan.recovery.detector != DetectorMode::Off {
            self.look(ctx);
        }
        self.rejuvenate(ctx);
        ctx.run_later(self.state.plan.beacon_period, Self::tick);
    }

    fn look(&mut self, ctx: &mut Context<Self>) {
        let state = self.state.clone();
        let (own, peers) = (&state.plan.name, state.dlib.named_peers());
        let serving = peers.iter().filter(|(_, peer)| peer.usable().is_ok());
        let reports = serving.filter_map(|(name, peer)| {
            Some((name.clone(), peer.brick().as_ref()?.beacon.statistics.clone()))
        });
        self.judge.observe(reports.collect());
        state.judgement.replace(self.judge.judge(own));

        // The ring, backwards from here, up to and including the second node that answers.
        // Two watch each brick, since one may be cut off from it, or only observe.
        let mut before: Vec<_> = peers.iter().filter(|(name, _)| *name != own).collect();
        before.sort_by(|a, b| {
            crate::detect::ring::turn(own, b.0).cmp(&crate::detect::ring::turn(own, a.0))
        });
        let answering =
            before.iter().enumerate().filter(|(_, (_, peer))| peer.node_health().is_ok());
        let wards = answering.take(2).last().map_or(0, |(last, _)| last + 1);
        let was_sick = std::mem::take(&mut self.sick);
        for (brick, peer) in before.into_iter().take(wards) {
            let mut judgement = self.judge.judge(brick);
            if peer.usable().is_ok() && peer.stalled_for() >= STUCK {
                judgement.anomalies.push("its disk is stuck".into());
            } else if !judgement.sick {
                continue;
            }
            let observing = state.plan.recovery.detector == DetectorMode::Observe;
            if !was_sick.contains(brick) {
                let only = if observing { " (observing only)" } else { "" };
                state.record(brick, "anomaly", format!("{}{only}", judgement.anomalies.join("; ")));
            }
            self.sick.insert(brick.clone());
            if !observing {
                let (state, brick, order) =
                    (state.clone(), brick.clone(), Order::RestartSlow { by: own.clone() });
                ctx.spawn(fut::wrap_future(async move {
                    drop(state.send_order(&brick, order, state.plan.beacon_period).await)
                }));
            }
        }
    }

    fn rejuvenate(&self, ctx: &mut Context<Self>) {
        let state = self.state.clone();
        if let (Some(age), Phase::Running { since }) =
            (state.plan.recovery.rejuvenate_after, state.phase.get())
            && since.elapsed() >= age
        {
            let why = format!(
                "it has run for {}, and is due for rejuvenation",
                humantime::format_duration(age)
            );
            ctx.spawn(fut::wrap_future(async move {
                // Bricks that started together come due together, and would keep refusing each other.
                tokio::time::sleep(
                    state.plan.beacon_period * state.dlib.host.random(..100) as u32 / 100,
                )
                .await;
                if state.phase.get() == (Phase::Running { since }) {
                    let _ = state.reboot_with_permit(why, Cause::Rejuvenation).await;
                }
            }));
        }
    }
}

impl Actor for Detector {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        self.tick(ctx);
    }
}
