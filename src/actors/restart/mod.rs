//! The restart actor: decides when a brick is rebooted.
//!
//! It [`weigh`]s reports of silent bricks, and passes orders to a brick's own node. There it has
//! the launcher kill a silent brick at once, and [`reboot`]s one that still serves under a permit.

mod messages;
mod reboot;
mod weigh;

use std::collections::BTreeMap;
use std::time::Duration;

use actix::{Context, Handler};
use tokio::task::JoinHandle;
use tokio::time::Instant;

pub use self::messages::*;
pub use self::reboot::Brick;
use self::reboot::NotNow;
use super::events::Events;
use super::launcher::{Freeze, Phase};
use super::orders::{self, Evidence, HostDriver, ORDER_TIMEOUT, RebootSlow};
use super::supervision::{Mailbox, Scope, Supervisor, Tick, supervised};
use crate::config::RecoveryConfig;
use crate::protocol::recovery::{Cause, Fault};
use crate::protocol::{Refusal, Reply, Request};

const FAULT_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Restarter {
    scope: Scope<Restarter>,
    brick: Brick,
    settings: RecoveryConfig,
    events: Events,
    host_driver: Option<HostDriver>,
    /// For each brick that was reported lately: when, and what became of it.
    reports: BTreeMap<String, (Instant, Result<(), Refusal>)>,
    /// When the operator's command was last run for each.
    commanded: BTreeMap<String, Instant>,
    /// The reboot under a permit, of which there is one at a time.
    rebooting: Option<JoinHandle<()>>,
}

supervised!(
    Restarter,
    "restart",
    [
        Suspect,
        Probe,
        Weighed,
        RestartSilent,
        RestartNow,
        EndQuarantine,
        InjectFault,
        RelayOrder,
        Rejuvenate
    ],
    [RebootSlow]
);

impl Restarter {
    pub fn start(
        supervisor: &Supervisor,
        brick: Brick,
        settings: RecoveryConfig,
        events: Events,
        host_driver: Option<HostDriver>,
    ) -> Mailbox<Restarter> {
        supervisor.start(move |scope| Restarter {
            scope,
            brick: brick.clone(),
            settings: settings.clone(),
            events: events.clone(),
            host_driver: host_driver.clone(),
            reports: BTreeMap::new(),
            commanded: BTreeMap::new(),
            rebooting: None,
        })
    }

    /// The start of the brick that may now be rebooted under a permit.
    fn check_rebootable(&self) -> Result<u64, NotNow> {
        let start = self.brick.check_restartable()?;
        match self.rebooting.as_ref().is_none_or(JoinHandle::is_finished) {
            true => Ok(start),
            false => Err(NotNow::Rebooting),
        }
    }

    fn may_command(&self, brick: &str) -> bool {
        self.host_driver.is_some() && !self.commanded.contains_key(brick)
    }

    /// Runs the operator's command. A minority may be the ones who are cut off, so it never does.
    fn restart_host(&mut self, brick: &str, probed: usize) {
        let view = &self.brick.own.view;
        let nodes = view.named_peers().len();
        let silence = format!("{probed} of {nodes} nodes do not hear its node");
        let hold_back =
            |why| self.events.record_once(brick, "unreachable", format!("{silence}, {why}"));
        let Some(driver) = &self.host_driver else {
            return hold_back("and no recovery.restart_command is set");
        };
        let (true, Ok(peer)) = (self.may_command(brick), orders::peer_named(view, brick)) else {
            return;
        };
        if 2 * probed <= nodes {
            return hold_back("too few to run recovery.restart_command");
        }
        self.commanded.insert(brick.into(), Instant::now());
        self.events.record(
            brick,
            "command",
            format!("{silence}; running recovery.restart_command"),
        );
        let (events, running, brick) =
            (self.events.clone(), driver(brick, &peer.address), brick.to_owned());
        self.scope.spawn(async move {
            if let Err(why) = running.await {
                events.record(&brick, "failed", format!("recovery.restart_command: {why}"));
            }
        });
    }
}

/// Keeps the schedules of the operator's command and of rejuvenation.
impl Handler<Tick> for Restarter {
    type Result = ();

    fn handle(&mut self, _: Tick, _: &mut Context<Self>) {
        let interval = self.settings.command_interval.max(2 * self.brick.own.beacon_period);
        self.commanded.retain(|_, at| at.elapsed() < interval);
        if let (Some(age), Phase::Running { start, since }) =
            (self.settings.rejuvenate_after, self.brick.phase())
            && since.elapsed() >= age
        {
            // Bricks that started together come due together, and would keep refusing each other.
            let own = &self.brick.own;
            let jitter = own.beacon_period * own.view.host.random(..100) as u32 / 100;
            self.scope.tell_after(jitter, Rejuvenate { start });
        }
    }
}

impl Handler<Rejuvenate> for Restarter {
    type Result = ();

    fn handle(&mut self, Rejuvenate { start }: Rejuvenate, _: &mut Context<Self>) {
        if let (Some(age), Ok(current)) = (self.settings.rejuvenate_after, self.check_rebootable())
            && current == start
        {
            let why = format!(
                "it has run for {}, and is due for rejuvenation",
                humantime::format_duration(age)
            );
            let brick = self.brick.clone();
            let reboot = async move { drop(brick.reboot(start, why, Cause::Rejuvenation).await) };
            self.rebooting = Some(self.scope.spawn(reboot));
        }
    }
}

/// Asks the other nodes whether they hear the brick. Reports that come together are weighed once.
impl Handler<Suspect> for Restarter {
    type Result = ();

    fn handle(&mut self, Suspect { brick, reply }: Suspect, _: &mut Context<Self>) {
        let (own, mailbox) = (self.brick.own.clone(), self.scope.mailbox.clone());
        let peer = match orders::peer_named(&own.view, &brick) {
            Ok(peer) => peer,
            Err(refusal) => return reply.refuse(refusal),
        };
        self.reports.retain(|_, (since, _)| since.elapsed() < own.beacon_period / 2);
        if let Some((_, outcome)) = self.reports.get(&brick) {
            return reply.done(outcome.clone());
        }
        self.reports.insert(brick.clone(), (Instant::now(), Ok(())));
        let needs_majority = self.may_command(&brick);
        self.scope.spawn(async move {
            let finding = weigh::weigh(&own, &brick, &peer, needs_majority).await;
            mailbox.tell(Weighed { brick, finding, reply });
        });
    }
}

impl Handler<Probe> for Restarter {
    type Result = ();

    fn handle(&mut self, Probe { brick, reply }: Probe, _: &mut Context<Self>) {
        let peer = orders::peer_named(&self.brick.own.view, &brick).ok();
        self.scope
            .reply_with(reply, async move { Ok(Reply::ProbeResult(weigh::probe(peer).await)) });
    }
}

impl Handler<Weighed> for Restarter {
    type Result = ();

    fn handle(&mut self, Weighed { brick, finding, reply }: Weighed, _: &mut Context<Self>) {
        if let Ok(Finding::HostSilent { probed }) = finding {
            self.restart_host(&brick, probed);
        }
        let outcome = finding.map(drop);
        self.reports.entry(brick).and_modify(|report| report.1 = outcome.clone());
        reply.done(outcome);
    }
}

/// A silent brick takes no quorum with it, so it is killed without a permit.
impl Handler<RestartSilent> for Restarter {
    type Result = ();

    fn handle(&mut self, RestartSilent { by, reply }: RestartSilent, _: &mut Context<Self>) {
        let Ok(start) = self.brick.check_restartable() else { return reply.done(Ok(())) };
        if !self.brick.is_silent() {
            return reply.refuse(NotNow::StillHeard.into());
        }
        let why = format!("it missed two beacons, as {by} reports and its own node confirms");
        self.brick.kill_soon(start, why, Cause::Silent);
        reply.done(Ok(()));
    }
}

impl Handler<RebootSlow> for Restarter {
    type Result = ();

    fn handle(&mut self, RebootSlow { by, evidence, reply }: RebootSlow, _: &mut Context<Self>) {
        let start = match self.check_rebootable() {
            Ok(start) => start,
            Err(why) => return reply.refuse(why.into()),
        };
        let (brick, events) = (self.brick.clone(), self.events.clone());
        self.rebooting = Some(self.scope.spawn(async move {
            let (finding, outcome) = match evidence {
                Evidence::Stuck(time) => {
                    let stuck = format!("its disk has been stuck for {} s", time.as_secs());
                    let why = format!("{stuck}, as {by} also finds");
                    (stuck, brick.reboot_stuck(start, why).await)
                }
                Evidence::Anomalies(anomalies) => {
                    let evidence = anomalies.join("; ");
                    let why = format!("it is slow, as {by} also finds: {evidence}");
                    (
                        format!("it is slow ({evidence})"),
                        brick.reboot(start, why, Cause::Slow).await,
                    )
                }
            };
            if let Err(why) = &outcome {
                events.record_once(&brick.own.name, "spared", format!("{finding}, but {why}"));
            }
            reply.done(outcome.map_err(Refusal::from));
        }));
    }
}

impl Handler<RestartNow> for Restarter {
    type Result = ();

    fn handle(&mut self, RestartNow { force, reply }: RestartNow, ctx: &mut Context<Self>) {
        let (brick, needs_permit) = (self.brick.clone(), !force && !self.brick.is_silent());
        match if needs_permit { self.check_rebootable() } else { brick.check_restartable() } {
            Err(NotNow::Quarantined) => self.handle(EndQuarantine(reply), ctx),
            Err(why) => reply.refuse(why.into()),
            Ok(start) if needs_permit => {
                self.rebooting = Some(self.scope.spawn(async move {
                    match brick.reboot(start, "an operator asked".into(), Cause::Operator).await {
                        Ok(()) => reply.done(brick.confirm_back().await),
                        Err(why) => reply.refuse(why.into()),
                    }
                }));
            }
            Ok(start) => self.scope.reply_with(reply, async move {
                brick
                    .kill(
                        start,
                        "an operator asked, and no permit was taken".into(),
                        Cause::Operator,
                    )
                    .await?;
                brick.confirm_back().await.map(|()| Reply::Done)
            }),
        }
    }
}

impl Handler<EndQuarantine> for Restarter {
    type Result = ();

    fn handle(&mut self, EndQuarantine(reply): EndQuarantine, _: &mut Context<Self>) {
        if self.brick.phase() != Phase::Quarantined {
            return reply.done(Ok(()));
        }
        let brick = self.brick.clone();
        self.scope.reply_with(reply, async move {
            brick.resume().await?;
            brick.confirm_back().await.map(|()| Reply::Done)
        });
    }
}

impl Handler<InjectFault> for Restarter {
    type Result = ();

    fn handle(&mut self, InjectFault(fault, reply): InjectFault, _: &mut Context<Self>) {
        let (brick, events) = (self.brick.clone(), self.events.clone());
        if !self.settings.faults_allowed() {
            return reply.refuse(Refusal::faults_disabled());
        }
        let Phase::Running { start, .. } = brick.phase() else {
            return reply.refuse(NotNow::NotRunning.into());
        };
        if matches!(fault, Fault::Freeze | Fault::Clear) {
            brick.launcher.tell(Freeze(fault == Fault::Freeze));
        }
        self.scope.reply_with(reply, async move {
            // The brick injects the others itself.
            if !matches!(fault, Fault::Kill | Fault::Freeze) {
                let peer = brick.own.peer().map_err(NotNow::from)?;
                if !matches!(
                    peer.ask_brick(Request::Fault(fault), FAULT_TIMEOUT).await,
                    Ok(Reply::Done)
                ) {
                    return Err(Refusal::NotNow("it does not answer".into()));
                }
            }
            events.record(&brick.own.name, "fault", fault);
            if fault == Fault::Kill {
                brick.kill(start, "a fault killed it".into(), Cause::Fault).await?;
            }
            Ok(Reply::Done)
        });
    }
}

impl Handler<RelayOrder> for Restarter {
    type Result = ();

    fn handle(&mut self, RelayOrder { brick, order, reply }: RelayOrder, _: &mut Context<Self>) {
        let view = self.brick.own.view.clone();
        self.scope.reply_with(reply, async move {
            orders::send(&view, &brick, order, ORDER_TIMEOUT).await
        });
    }
}
