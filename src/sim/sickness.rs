//! Measures a detector's settings on a mix of faults and loads, for the paper's figure 11.
//!
//! One disk is slow for good, which no reboot cures. The other bricks fall sick in turn, mildly or
//! badly, until they are rebooted or the next one's turn comes. They also have hiccups, which pass.

use std::cell::Cell;
use std::time::Duration;

use clap::{Args, value_parser};
use futures_util::future::{join, join_all};
use serde::Serialize;
use tokio::time::{Instant, sleep};

use super::failure::Failure;
use super::world::{Machine, World};
use crate::config::Config;
use crate::protocol::recovery::{Fault, Order};
use crate::protocol::status::{BrickState, BrickStatus};

const BRICKS: usize = 6;
const SYNC_TIME: Duration = Duration::from_millis(3);
const WEAK_FACTOR: u32 = 8;
const HICCUP_FACTOR: u32 = 5;
const HICCUP: Duration = Duration::from_millis(3500);
const RESTART_TIME: Duration = Duration::from_secs(2);
const TURN: Duration = Duration::from_secs(30);
const STEP: Duration = Duration::from_millis(250);
const FAULTS: [Fault; 4] = [
    Fault::Slow { factor: Some(4) },
    Fault::Slow { factor: Some(10) },
    Fault::Slow { factor: Some(5) },
    Fault::Slow { factor: None },
];
/// The callers' pauses in each turn.
const PAUSES_MS: [u64; 3] = [300, 40, 120];
const CALLERS: usize = 3;

#[derive(Args)]
pub struct Sickness {
    #[arg(long, default_value_t = 2, value_parser = value_parser!(u8).range(1..=30))]
    pub threshold: u8,
    #[arg(long)]
    pub learn: bool,
    #[arg(long, default_value_t = 24)]
    pub turns: u8,
}

/// What the faults and the detector have cost together.
#[derive(Debug, Default, Serialize)]
pub struct Cost {
    /// For how long bricks were sick with what a reboot cures, and for how long they were away.
    pub sick_seconds: f64,
    pub away_seconds: f64,
    pub cures: u64,
    pub needless_reboots: u64,
}

impl Sickness {
    pub fn run(&self) -> Result<Cost, Failure> {
        let mut config = Config::default();
        config.recovery.anomaly_threshold = self.threshold.into();
        config.recovery.learn = self.learn;
        super::in_virtual_time(async {
            let world = World::new(1, BRICKS, 0, config);
            world.power_on_all().await?;
            let client = world.start_app(0, 0).client;
            world.until_healthy().await?;
            for (index, machine) in world.machines.iter().enumerate() {
                machine.restart_time.set(RESTART_TIME);
                slow_disk(machine, if index == 0 { WEAK_FACTOR } else { 1 });
            }
            let pause_ms = Cell::new(PAUSES_MS[0]);
            let caller = async |_| {
                loop {
                    let key = world.random(..100).to_string();
                    if let Err(error) = client.put(&key, "value").await {
                        return Failure::Call { key, error };
                    }
                    world.pause(..=pause_ms.get()).await;
                }
            };
            tokio::select! {
                biased;
                cost = self.measure(&world, &pause_ms) => cost,
                mut failures = join_all((0..CALLERS).map(caller)) => Err(failures.remove(0)),
            }
        })?
    }

    async fn measure(&self, world: &World, pause_ms: &Cell<u64>) -> Result<Cost, Failure> {
        let (mut cost, view) = (Cost::default(), world.first_view()?);
        for turn in 0..usize::from(self.turns) {
            let [sick, hiccuping] = [turn, turn + 1].map(|turn| 1 + turn % (BRICKS - 1));
            pause_ms.set(PAUSES_MS[turn / 2 % PAUSES_MS.len()]);
            let (began, restarts) = (Instant::now(), view.status().bricks[sick].restarts);
            let inject = |fault| world.order(&world.machines[sick], Order::Inject(fault));
            let mut is_sick = inject(FAULTS[turn % FAULTS.len()]).await.is_ok();
            let hiccup = async {
                sleep(TURN / 2).await;
                slow_disk(&world.machines[hiccuping], HICCUP_FACTOR);
                sleep(HICCUP).await;
                slow_disk(&world.machines[hiccuping], 1);
            };
            let watch = async {
                while began.elapsed() < TURN {
                    sleep(STEP).await;
                    let bricks = view.status().bricks;
                    let is_away = |brick: &&BrickStatus| brick.state != BrickState::Online;
                    let is_cured = is_sick && bricks[sick].restarts > restarts;
                    is_sick &= !is_cured;
                    cost.cures += u64::from(is_cured);
                    cost.sick_seconds += f64::from(is_sick) * STEP.as_secs_f64();
                    cost.away_seconds +=
                        bricks.iter().filter(is_away).count() as f64 * STEP.as_secs_f64();
                }
            };
            join(watch, join_all((turn % 4 == 3).then_some(hiccup))).await;
            let _ = inject(Fault::Clear).await;
        }
        let reboots: u64 = view.status().bricks.iter().map(|brick| brick.restarts).sum();
        Ok(Cost { needless_reboots: reboots - cost.cures, ..cost })
    }
}

fn slow_disk(machine: &Machine, factor: u32) {
    machine.disk.borrow().behave(|disk| disk.sync_time = SYNC_TIME * factor);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_detector_that_learns_loses_less_time_than_any_fixed_threshold() {
        let lost = |threshold, learn| {
            let cost = Sickness { threshold, learn, turns: 8 }.run().unwrap();
            println!("threshold {threshold}, learning {learn}: {cost:?}");
            cost.sick_seconds + cost.away_seconds
        };
        let learning = lost(2, true);
        let fixed = [1, 2, 3, 4, 6, 9].map(|threshold| lost(threshold, false));
        assert!(fixed.iter().all(|&fixed| learning < fixed), "{learning} against {fixed:?}");
    }
}
