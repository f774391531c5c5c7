//! Saturates a simulated cluster whose bricks each have a disk of their own, for the figures that a
//! small machine cannot show. `bench/figures.py` runs it.

use std::cell::RefCell;
use std::time::Duration;

use clap::{Args, value_parser};
use futures_util::future::join_all;
use serde::Serialize;
use tokio::time::{Instant, sleep, sleep_until};

use super::failure::Failure;
use super::world::World;
use crate::client::Client;
use crate::config::{Config, Size};
use crate::protocol::status::BrickState;
use crate::protocol::{Key, Table};
use crate::storage::memory::ServiceTimes;

/// The part of the calls that go to the hot keys, if there are any.
const HOT_PERCENT: u64 = 80;
const STEP: Duration = Duration::from_millis(500);
const SEEK: Duration = Duration::from_millis(8);
const FROM_MEMORY: Duration = Duration::from_micros(200);

#[derive(Args)]
pub struct Experiment {
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u8).range(3..=64))]
    bricks: u8,
    /// When to add each further brick, in seconds
    #[arg(long, value_delimiter = ',', num_args = 1..=64)]
    add_at: Vec<u16>,
    #[arg(long, default_value_t = 5)]
    seconds: u16,
    #[arg(long, default_value_t = 400, value_parser = value_parser!(u64).range(100..=100_000))]
    keys: u64,
    #[arg(long, default_value_t = 24)]
    readers: u16,
    #[arg(long, default_value_t = 0)]
    writers: u16,
    /// The percentage of values that are read without a seek
    #[arg(long, default_value_t = 85, value_parser = value_parser!(u32).range(..=100))]
    hit_rate: u32,
    /// Most calls go to the keys whose hash ends in 00
    #[arg(long)]
    hot_spot: bool,
    /// Read a single copy, as a store that writes all would
    #[arg(long)]
    read_one: bool,
}

/// The calls that ended in one step, and the cluster at its end.
#[derive(Default, Serialize)]
pub struct Step {
    seconds: f64,
    reads: u64,
    writes: u64,
    errors: u64,
    online: usize,
    /// Since the start.
    reboots: u64,
    moving: bool,
    groups: Vec<String>,
}

impl Experiment {
    pub fn run(&self) -> Result<Vec<Step>, Failure> {
        let mut config = Config::default();
        // The disk stands for the whole brick, with its caches.
        (config.brick.version_cache, config.brick.value_cache) = (Size(0), Size(0));
        config.cluster.replicas = self.read_one.then_some(1);
        super::in_virtual_time(async {
            let world = World::new(1, self.bricks.into(), self.add_at.len(), config);
            world.network.weather.borrow_mut().delay_ms = 0..=0;
            world.power_on_all().await?;
            let client = world.start_app(0, 0).client;
            world.until_healthy().await?;
            for key in (0..self.keys).map(|number| number.to_string()) {
                client.put(&key, "value").await.map_err(|error| Failure::Call { key, error })?;
            }
            let times = ServiceTimes {
                version: [FROM_MEMORY / 2, Duration::ZERO],
                value: [FROM_MEMORY, SEEK * (100 - self.hit_rate) / 100],
                write: [FROM_MEMORY, SEEK / 2],
            };
            world.machines.iter().for_each(|machine| {
                machine.disk.borrow().behave(|disk| disk.service = Some(times))
            });
            self.measure(&world, &client).await
        })?
    }

    async fn measure(&self, world: &World, client: &Client) -> Result<Vec<Step>, Failure> {
        let (step, began) = (RefCell::new(Step::default()), Instant::now());
        let is_hot = |key: &u64| {
            Key::new(Table::default(), key.to_string().into())
                .is_ok_and(|key| key.position() >> 62 == 0)
        };
        let hot: Vec<u64> = (0..self.keys).filter(is_hot).collect();
        let caller = async |writes: bool| {
            loop {
                let goes_hot = self.hot_spot && world.random(..100) < HOT_PERCENT;
                let key = if goes_hot { *world.pick(&hot) } else { world.random(..self.keys) }
                    .to_string();
                let outcome = if writes {
                    client.put(key, "value").await
                } else {
                    client.get(key).await.map(drop)
                };
                let step = &mut *step.borrow_mut();
                *match (outcome, writes) {
                    (Err(_), _) => &mut step.errors,
                    (Ok(()), true) => &mut step.writes,
                    (Ok(()), false) => &mut step.reads,
                } += 1;
            }
        };
        let callers =
            (0..self.readers).map(|_| false).chain((0..self.writers).map(|_| true)).map(caller);
        let grow = async {
            for (&at, spare) in self.add_at.iter().zip(&world.machines[self.bricks.into()..]) {
                sleep_until(began + Duration::from_secs(at.into())).await;
                world.install(spare).await?;
            }
            std::future::pending().await
        };
        let watch = async {
            let mut steps = Vec::new();
            while began.elapsed().as_secs() < self.seconds.into() {
                sleep(STEP).await;
                let status = world.first_view()?.status();
                let groups = world
                    .ledger()
                    .iter()
                    .flat_map(|ledger| ledger.groups())
                    .map(|group| group.rgid.to_string())
                    .collect();
                let online =
                    status.bricks.iter().filter(|brick| brick.state == BrickState::Online).count();
                steps.push(Step {
                    seconds: began.elapsed().as_secs_f64(),
                    online,
                    reboots: status.bricks.iter().map(|brick| brick.restarts).sum(),
                    moving: status.moving > 0.0,
                    groups,
                    ..step.take()
                });
            }
            Ok(steps)
        };
        tokio::select! {
            biased;
            steps = watch => steps,
            failure = grow => failure,
            _ = join_all(callers) => Err(Failure::NoClients),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn more_readers_of_saturated_disks_do_not_get_less_done() {
        let [few, many] = [24, 192].map(|readers| {
            let (add_at, hot_spot, read_one) = (Vec::new(), false, false);
            let experiment = Experiment {
                bricks: 3,
                add_at,
                seconds: 4,
                keys: 100,
                readers,
                writers: 0,
                hit_rate: 85,
                hot_spot,
                read_one,
            };
            experiment.run().unwrap()[4..].iter().map(|step| step.reads).sum::<u64>()
        });
        assert!(many * 10 >= few * 9, "{many} reads by many, and {few} by few");
    }
}
