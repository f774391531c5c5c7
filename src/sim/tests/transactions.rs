//! What the steward promises beside safety: short pauses, keys that go free again, and no needless waits.

use futures_util::future::join;
use tokio::time::Instant;

use super::*;
use crate::protocol::steward::log_key;
use crate::protocol::{Hold, Request};
use crate::resp::Value;
use crate::sim::redis::connection::Connection;
use crate::sim::world::Machine;
use crate::{Bytes, Update};

pub fn holding_for(milliseconds: u64) -> Config {
    let mut config = Config::default();
    config.limits.hold_time = Duration::from_millis(milliseconds);
    config
}

pub fn steward(world: &World) -> &Machine {
    world.steward().unwrap()
}

/// Whether each brick has `key` held.
pub fn holds(world: &World, key: &str) -> Vec<bool> {
    let hold = |machine: &Machine| machine.disk.borrow().peek(&Key::of(key).hold()).unwrap();
    world.machines.iter().map(|machine| Hold::of(&hold(machine)).is_some()).collect()
}

fn number(value: &Option<Bytes>) -> u64 {
    value.as_ref().map_or(0, |value| str::from_utf8(value).unwrap().parse().unwrap())
}

/// Adds one to both `a` and `b`.
pub async fn add(client: &Client) -> Result<(), Error> {
    let more = |value: &_| Update::Put((number(value) + 1).to_string().into());
    client.transaction(["a", "b"], |values| (values.iter().map(more).collect(), ())).await
}

pub async fn both(client: &Client) -> [u64; 2] {
    let read = |values: &[_]| (vec![Update::Keep; 2], [0, 1].map(|key| number(&values[key])));
    client.transaction(["a", "b"], read).await.unwrap()
}

/// The longest that one of a stream of transactions takes, on a cluster of so many keys, if `strike` comes
/// in their midst.
fn longest_pause(seed: u64, keys: usize, strike: impl AsyncFnOnce(&World)) -> Duration {
    with_seeded_cluster(seed, 3, Config::default(), async |world| {
        world.fill(keys).await;
        let [client] = world.clients([0]).await;
        add(&client).await.unwrap();
        let (mut longest, mut count, end) =
            (Duration::ZERO, 1, Instant::now() + Duration::from_millis(1500));
        let calls = async {
            while Instant::now() < end {
                let began = Instant::now();
                add(&client).await.unwrap();
                (longest, count) = (longest.max(began.elapsed()), count + 1);
            }
        };
        join(calls, async { (world.pause(100..200).await, strike(&world).await) }).await;
        assert_eq!(both(&client).await, [count; 2]);
        longest
    })
}

#[test]
fn the_loss_of_the_steward_or_of_a_brick_is_a_short_pause_whatever_the_data() {
    for (seed, keys) in [(1, 0), (2, 0), (3, 2000)] {
        let killed = longest_pause(seed, keys, async |world| steward(world).power_off());
        let brick = longest_pause(seed, keys, async |world| steward(world).crash_brick());
        let frozen = longest_pause(seed, keys, async |world| {
            let _cuts = world.partition(&[&steward(world).name]);
            pass(1500).await;
        });
        let [killed, brick, frozen] = [killed, brick, frozen].map(|pause| pause.as_millis());
        assert!(killed < 200 && brick < 200 && frozen < 500, "{killed}, {brick}, {frozen} ms");
    }
}

#[test]
fn a_successor_writes_back_what_it_inherits_and_lets_the_keys_go() {
    with_cluster(3, holding_for(200), async |world| {
        let [client] = world.clients([0]).await;
        world.script(|_, _, op| match op {
            Op::WriteBack { key, .. } if key.is_users() => Fate::Drop,
            _ => Fate::Pass,
        });
        add(&client).await.unwrap();
        let first = steward(&world);
        first.power_off();
        pass(10).await;
        world.end_script();
        world.power_on(first).await.unwrap();
        client.transaction(["c"], |_| (vec![Update::Keep], ())).await.unwrap();
        let is_free = |key| holds(&world, key).iter().filter(|&&is_held| is_held).count() < 2;
        until("they are free", async || is_free("a") && is_free("b")).await.unwrap();
        assert!(world.stored("a").iter().filter(|&value| value == "1").count() >= 2);
    });
}

#[test]
fn plain_calls_on_other_keys_never_ask_for_a_steward() {
    with_three(async |world| {
        let [client] = world.clients([0]).await;
        add(&client).await.unwrap();
        let _none = world.network.intercept(|from, _, request| {
            assert!(from != "app-0" || !matches!(request, Request::Steward(_)));
            Fate::Pass
        });
        client.put("k", "1").await.unwrap();
        assert!(client.compare_and_swap("k", Some("1".into()), Some("2".into())).await.unwrap());
        assert_eq!(get(&client, "k").await.unwrap(), "2");
    });
}

#[test]
fn a_large_result_that_cannot_be_written_back_stops_no_other_key() {
    with_three(async |world| {
        let [client] = world.clients([0]).await;
        world.script(|_, _, op| match op {
            Op::WriteBack { key, .. } if key.name().starts_with(b"large") => Fate::Drop,
            _ => Fate::Pass,
        });
        let large = |_: &_| (vec![Update::Put(vec![0; 12 << 20].into()); 3], ());
        client.transaction(["large1", "large2", "large3"], large).await.unwrap();
        pass(6000).await;
        for _ in 0..3 {
            add(&client).await.unwrap();
        }
    });
}

#[test]
fn a_pipeline_of_plain_writes_gets_by_without_the_log() {
    with_three(async |world| {
        let [client] = world.clients([0]).await;
        world.script(|_, _, op| match op.key() {
            Some(key) if key.position() == log_key().position() => Fate::Drop,
            _ => Fate::Pass,
        });
        let app = world.apps.borrow()[0].clone();
        let mut connection = Connection::of_app(&world, &app, client);
        for key in 0..8 {
            connection.send(&["SET", &key.to_string(), "v"]).await.unwrap();
        }
        for _ in 0..8 {
            assert_eq!(connection.reply().await.unwrap(), Value::Status("OK".into()));
        }
    });
}

#[test]
fn a_held_key_that_has_expired_at_the_steward_is_not_read_as_empty() {
    with_cluster(3, brisk(), async |world| {
        let [client] = world.clients([0]).await;
        let life = crate::PutOptions::new().expire_after(Duration::from_millis(300));
        client.put_with("a", "1", life).await.unwrap();
        pass(400).await;
        both(&client).await;
        world.machines.iter().for_each(|machine| machine.clock.skew_ms.set(-1500));
        pass(150).await;
        assert_eq!(get(&client, "a").await, None);
    });
}
