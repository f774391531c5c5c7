//! Experiments on simulated clusters.

mod backups;
mod calls;
mod collections;
mod design_choices;
mod founding;
mod learning;
mod moves;
mod operator_faults;
mod paper_figures;
mod planner;
mod planted;
mod protocol;
mod pubsub;
mod rebuilds;
mod recovery;
mod repair;
mod resizing;
mod roster;
mod scale;
mod scripts;
mod seeded;
mod transactions;
mod unattended;
mod updates;

use std::rc::Rc;
use std::time::Duration;

use super::failure::AskError;
use super::network::Fate;
use super::world::{World, until};
use crate::client::Client;
use crate::config::Config;
use crate::protocol::call::{Cookie, Error, WriteMode};
use crate::protocol::status::{BrickState, BrickStatus};
use crate::protocol::{Key, Op};

/// Runs `experiment` on a healthy cluster of `bricks`.
fn with_cluster<T>(
    bricks: usize,
    config: Config,
    experiment: impl AsyncFnOnce(Rc<World>) -> T,
) -> T {
    with_seeded_cluster(1, bricks, config, experiment)
}

fn with_seeded_cluster<T>(
    seed: u64,
    bricks: usize,
    config: Config,
    experiment: impl AsyncFnOnce(Rc<World>) -> T,
) -> T {
    with_spares(seed, bricks, 0, config, experiment)
}

fn with_spares<T>(
    seed: u64,
    bricks: usize,
    spares: usize,
    config: Config,
    experiment: impl AsyncFnOnce(Rc<World>) -> T,
) -> T {
    let run = async {
        let world = World::new(seed, bricks, spares, config);
        world.power_on_all().await.unwrap();
        world.until_healthy().await.unwrap();
        let result = experiment(world.clone()).await;
        world.holders.check().unwrap();
        result
    };
    super::in_virtual_time(run).unwrap()
}

/// Beacons so quick that waiting for them takes little to simulate.
fn brisk() -> Config {
    let mut config = Config::default();
    config.cluster.beacon_period = Duration::from_millis(50);
    config
}

fn with_three(experiment: impl AsyncFnOnce(Rc<World>)) {
    with_cluster(3, Config::default(), experiment);
}

impl World {
    /// Connected applications `app-0` and so on, with these clock skews.
    async fn clients<const N: usize>(&self, skews_ms: [i64; N]) -> [Client; N] {
        let clients = std::array::from_fn(|index| self.start_app(index, skews_ms[index]).client);
        self.until_healthy().await.unwrap();
        clients
    }

    /// A client of a node's own Dlib, as its gateway has.
    fn gateway(&self, node: usize) -> Client {
        self.machines[node].client().unwrap()
    }

    fn script(&self, script: impl FnMut(&str, &str, &Op) -> Fate + 'static) {
        self.network.script.replace(Some(Box::new(script)));
    }

    fn end_script(&self) {
        self.network.script.take();
    }

    /// What each brick has on disk for `key`; empty if nothing.
    fn stored(&self, key: &str) -> Vec<String> {
        let on_disk = |machine: &super::world::Machine| {
            machine.disk.borrow().peek(&Key::of(key)).unwrap().value
        };
        self.machines
            .iter()
            .map(|machine| String::from_utf8(on_disk(machine).into()).unwrap())
            .collect()
    }

    /// Puts, and waits until every brick has it.
    async fn put_everywhere(&self, client: &Client, key: &str, value: &'static str) {
        client.put(key, value).await.unwrap();
        until("all have it", async || self.stored(key).iter().all(|stored| stored == value))
            .await
            .unwrap();
    }

    /// Writes the keys `0` to `count - 1`, each with its own name as its value.
    async fn fill(&self, count: usize) {
        let client = self.gateway(0);
        for chunk in (0..count).collect::<Vec<_>>().chunks(100) {
            let puts =
                chunk.iter().map(|number| client.put(number.to_string(), number.to_string()));
            futures_util::future::try_join_all(puts).await.unwrap();
        }
        pass(20).await;
    }

    /// Checks that those keys can be read, and then that no brick has any but its own.
    async fn expect_filled(&self, count: usize) {
        let running = self.machines.iter().position(|machine| machine.view().is_some()).unwrap();
        for key in (0..count).map(|number| number.to_string()) {
            assert_eq!(get(&self.gateway(running), &key).await, Some(key));
        }
        let replicas = self.ledger().unwrap().quorum.replicas();
        let on_disks = |key: usize| {
            let copies = self.machines.iter().zip(self.stored(&key.to_string()));
            copies.filter(|(machine, value)| machine.view().is_some() && !value.is_empty()).count()
        };
        until("each key has just its copies", async || {
            (0..count).all(|key| on_disks(key) == replicas)
        })
        .await
        .unwrap();
    }

    /// The fraction of the keys that each machine's brick holds.
    fn shares(&self) -> Vec<f64> {
        let share = |machine: &super::world::Machine| {
            let holdings = machine
                .disk
                .borrow()
                .manifest()
                .membership
                .map(|m| m.holdings())
                .unwrap_or_default();
            holdings.iter().fold(0.0, |sum, holding| sum + holding.rgid.share())
        };
        self.machines.iter().map(share).collect()
    }

    async fn remove(&self, machine: usize) -> Result<(), AskError> {
        let brick = self.machines[machine].name.clone();
        self.reshape(
            &self.machines[0],
            crate::protocol::upkeep::Reshape::Remove { brick, gone: false },
        )
        .await
    }

    async fn events_of(&self, kind: &str) -> Vec<crate::protocol::recovery::Event> {
        self.events().await.into_iter().filter(|event| event.kind == kind).collect()
    }

    /// Runs `experiment` while two applications make calls, and checks their history. Returns how
    /// many writes were not acknowledged.
    async fn while_checked(&self, pause_ms: u64, experiment: impl Future<Output = ()>) -> usize {
        use super::history::{Event, Guarantee};
        let done = std::cell::Cell::new(false);
        let mut workload = super::workload::Workload::new(self, 8, vec![WriteMode::Linearizable]);
        workload.updates_in_ten = 3;
        let caller = async |app| {
            self.start_app(app, 0);
            while !done.get() {
                workload.run(app, 1, pause_ms).await;
            }
        };
        futures_util::future::join3(caller(0), caller(1), async {
            (experiment.await, done.set(true))
        })
        .await;
        for key in &workload.keys {
            workload.get(0, key).await.unwrap();
        }
        workload.history.check(Guarantee::Linearizable).unwrap();
        workload.history.count(|event| matches!(event, Event::Unknown(..) | Event::NotApplied(_)))
    }

    /// Reads `k` from the application `app`, which cannot reach the brick `avoided` meanwhile.
    async fn get_avoiding(&self, app: usize, avoided: usize) -> String {
        let client = self.apps.borrow()[app].client.clone();
        let _cut = self.network.cut(&format!("app-{app}"), &self.machines[avoided].name);
        get(&client, "k").await.unwrap()
    }
}

async fn get(client: &Client, key: &str) -> Option<String> {
    client.get(key).await.unwrap().map(|value| String::from_utf8(value.into()).unwrap())
}

async fn brick(client: &Client, name: &str) -> BrickStatus {
    client.status().await.unwrap().bricks.into_iter().find(|brick| brick.name == name).unwrap()
}

async fn until_state(client: &Client, name: &str, state: BrickState) {
    until("the brick's state changes", async || brick(client, name).await.state == state)
        .await
        .unwrap();
}

/// Lets virtual time pass.
async fn pass(milliseconds: u64) {
    tokio::time::sleep(Duration::from_millis(milliseconds)).await;
}

fn is_put(op: &Op) -> bool {
    matches!(op, Op::Write { call: Some(_), .. })
}

fn is_repair(op: &Op) -> bool {
    matches!(op, Op::Write { call: None, .. })
}

fn unavailable<T: std::fmt::Debug>(result: Result<T, Error>) -> String {
    match result {
        Err(Error::Unavailable(why)) => why,
        other => panic!("expected an unavailable cluster, got {other:?}"),
    }
}

fn unknown<T: std::fmt::Debug>(result: Result<T, Error>) -> Cookie {
    match result {
        Err(Error::Unknown { cookie, .. }) => cookie,
        other => panic!("expected an unknown outcome, got {other:?}"),
    }
}
