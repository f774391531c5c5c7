//! Experiments on simulated clusters.

mod calls;
mod design_choices;
mod founding;
mod operator_faults;
mod paper_figures;
mod recovery;
mod seeded;

use std::rc::Rc;
use std::time::Duration;

use super::network::Fate;
use super::world::{World, until};
use crate::config::Config;
use crate::protocol::{Key, Op};
use crate::{BrickState, BrickStatus, Client, Error};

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
    let run = async {
        let world = World::new(seed, bricks, config);
        world.power_on_all().await.unwrap();
        world.until_healthy().await.unwrap();
        experiment(world).await
    };
    super::in_virtual_time(run).unwrap()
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
        Client::new(self.machines[node].dlib().unwrap(), None)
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

fn unknown<T: std::fmt::Debug>(result: Result<T, Error>) -> crate::Cookie {
    match result {
        Err(Error::Unknown { cookie, .. }) => cookie,
        other => panic!("expected an unknown outcome, got {other:?}"),
    }
}
