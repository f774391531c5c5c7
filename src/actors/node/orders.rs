//! What a node does to its own brick when asked.

use std::time::Duration;

use super::State;
use super::repartitioner::Survivors;
use super::supervisor::{Command, Phase};
use crate::config::DetectorMode;
use crate::protocol::recovery::{Cause, Fault, Order};
use crate::protocol::{Refusal, Reply, Request};

/// A brick whose disk does not move for this long is restarted, whatever the others do.
pub const STUCK: Duration = Duration::from_secs(12);
const BACK_TIMEOUT: Duration = Duration::from_secs(20);
const FAULT_TIMEOUT: Duration = Duration::from_secs(2);

impl State {
    pub async fn obey(&self, order: Order) -> Result<(), Refusal> {
        match order {
            Order::RestartSilent { by } => self.restart_silent(&by),
            Order::RestartSlow { by } => self.restart_slow(&by).await,
            Order::Restart { force } => self.restart_for_operator(force).await,
            Order::Resume if self.phase.get() == Phase::Quarantined => self.resume().await,
            Order::Resume => Ok(()),
            Order::Inject(fault) => self.inject(fault).await,
            Order::AcceptDataLoss => self.accept_data_loss(),
        }
    }

    /// However many ask, a brick gets two beacon periods to be heard from after each start.
    pub fn check_restartable(&self) -> Result<(), String> {
        match self.phase.get() {
            Phase::Running { since } if since.elapsed() >= 2 * self.plan.beacon_period => Ok(()),
            Phase::Running { .. } => Err("it has just been restarted".into()),
            Phase::Restarting => Err("it is being restarted".into()),
            Phase::Quarantined => Err("it is quarantined".into()),
        }
    }

    /// Has the supervisor `kill -9` the brick and start it again.
    pub fn kill_brick(&self, why: String, cause: Cause) {
        self.record(&self.plan.name, "restart", &why);
        self.tell_supervisor(Command::Kill { why, cause });
    }

    fn tell_supervisor(&self, command: Command) {
        let kills = matches!(command, Command::Kill { .. });
        if self.supervisor.try_send(command).is_ok() && kills {
            self.phase.set(Phase::Restarting);
        }
    }

    fn is_brick_silent(&self) -> bool {
        self.own_peer().is_some_and(|own| own.is_suspect())
    }

    /// A silent brick takes no quorum with it, so it needs no permit.
    fn restart_silent(&self, by: &str) -> Result<(), Refusal> {
        if self.check_restartable().is_err() {
            return Ok(());
        } else if !self.is_brick_silent() {
            return Err(Refusal::NotNow("its own node hears it".into()));
        }
        self.kill_brick(
            format!("it missed two beacons, as {by} reports and its own node confirms"),
            Cause::Silent,
        );
        Ok(())
    }

    async fn restart_slow(&self, by: &str) -> Result<(), Refusal> {
        if self.plan.recovery.detector != DetectorMode::On {
            return Err(Refusal::NotNow("its own node's detector is not on".into()));
        }
        let stalled =
            self.own_peer().filter(|own| own.usable().is_ok()).map(|own| own.stalled_for());
        // One that finishes nothing is as good as frozen, and like one needs no permit.
        if let Some(stalled) = stalled.filter(|&stalled| stalled >= STUCK) {
            self.check_restartable().map_err(Refusal::NotNow)?;
            let why =
                format!("its disk has been stuck for {} s, as {by} also finds", stalled.as_secs());
            self.kill_brick(why, Cause::Slow);
            return Ok(());
        }
        let judgement = self.judgement.borrow().clone();
        if !judgement.sick {
            return Err(Refusal::NotNow("its own node's detector does not agree".into()));
        }
        self.check_restartable().map_err(Refusal::NotNow)?;
        let evidence = judgement.anomalies.join("; ");
        let rebooted = self
            .reboot_with_permit(format!("it is slow, as {by} also finds: {evidence}"), Cause::Slow)
            .await;
        rebooted.map_err(|why| {
            if !self.rebooting.get() {
                self.record_once(
                    &self.plan.name,
                    "spared",
                    format!("it is slow ({evidence}), but {why}"),
                );
            }
            Refusal::NotNow(why)
        })
    }

    async fn restart_for_operator(&self, force: bool) -> Result<(), Refusal> {
        if self.phase.get() == Phase::Quarantined {
            return self.resume().await;
        }
        self.check_restartable().map_err(Refusal::NotNow)?;
        if force || self.is_brick_silent() {
            self.kill_brick("an operator asked, and no permit was taken".into(), Cause::Operator);
        } else {
            self.reboot_with_permit("an operator asked".into(), Cause::Operator)
                .await
                .map_err(Refusal::NotNow)?;
        }
        self.confirm_back().await
    }

    /// The word holds for the rebuild that is held up just now, and for no later one.
    fn accept_data_loss(&self) -> Result<(), Refusal> {
        let activity = self.progress.borrow().activity().filter(|activity| activity.rebuilding);
        let why =
            activity.ok_or_else(|| Refusal::NotNow("it has nothing to rebuild".into()))?.waiting;
        if let Some(why) = why {
            self.survivors.replace(Some(Survivors::now(self)));
            let why = why.split("; ").next().unwrap_or_default();
            self.record(
                &self.plan.name,
                "loss",
                format!("an operator accepts that writes may be lost: {why}"),
            );
        }
        Ok(())
    }

    async fn resume(&self) -> Result<(), Refusal> {
        self.tell_supervisor(Command::Resume);
        self.phase.set(Phase::Restarting);
        self.confirm_back().await
    }

    async fn confirm_back(&self) -> Result<(), Refusal> {
        if self.until_back(BACK_TIMEOUT).await {
            return Ok(());
        }
        let trouble = self.brick_trouble.borrow().clone();
        Err(Refusal::Invalid(format!(
            "it has not come back: {}",
            trouble.as_deref().unwrap_or("it does not answer")
        )))
    }

    async fn inject(&self, fault: Fault) -> Result<(), Refusal> {
        if !self.plan.recovery.faults_allowed() {
            return Err(Refusal::faults_disabled());
        } else if !matches!(self.phase.get(), Phase::Running { .. }) {
            return Err(Refusal::NotNow("it is not running".into()));
        }
        match fault {
            Fault::Kill => self.tell_supervisor(Command::Kill {
                why: "a fault killed it".into(),
                cause: Cause::Fault,
            }),
            Fault::Freeze | Fault::Clear => {
                self.tell_supervisor(Command::Freeze(fault == Fault::Freeze))
            }
            Fault::Slow { .. } | Fault::StallDisk => {}
        }
        if !matches!(fault, Fault::Kill | Fault::Freeze) {
            let own = self.own_peer().ok_or(Refusal::Unsupported)?;
            if own.ask_brick(Request::Fault(fault), FAULT_TIMEOUT).await.ok() != Some(Reply::Done) {
                return Err(Refusal::NotNow("it does not answer".into()));
            }
        }
        self.record(&self.plan.name, "fault", fault.to_string());
        Ok(())
    }
}
