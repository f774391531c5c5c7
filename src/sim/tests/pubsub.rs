//! Pub/sub across nodes: a subscriber gets every later message once and in order, or is closed.

use std::cell::RefCell;
use std::collections::BTreeMap;

use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

use super::*;
use crate::resp::Value;
use crate::sim::faults::FAULTS;
use crate::sim::network::Weather;
use crate::sim::redis::connection::Connection;

const CHANNELS: [&str; 2] = ["news", "weather"];
const SEEDS: u64 = 12;

/// Its publishing connection, and its place among that one's messages.
type MessageId = (usize, usize);

struct Subscription {
    node: usize,
    channel: &'static str,
    answered: Instant,
    got: Vec<MessageId>,
    is_open: bool,
}

#[derive(Default)]
struct Log {
    subscriptions: Vec<Subscription>,
    /// When each message that was acknowledged had been sent, and on which channel.
    published: BTreeMap<MessageId, (Instant, &'static str)>,
    publishers: usize,
}

impl World {
    pub async fn connect_to(&self, node: usize) -> Connection {
        until("the node runs", async || self.machines[node].view().is_some()).await.unwrap();
        Connection::open(self.machines[node].gateway(self.config.limits).unwrap())
    }
}

/// Subscribes again whenever it is closed, as client libraries do.
async fn subscribe(world: Rc<World>, log: Rc<RefCell<Log>>, node: usize, start: Duration) {
    sleep(start).await;
    loop {
        let (mut connection, channel) = (world.connect_to(node).await, *world.pick(&CHANNELS[..]));
        let (verb, end) = *world.pick(&[("SUBSCRIBE", ""), ("PSUBSCRIBE", "*")]);
        if let Ok(Value::Array(_)) = connection.call(&[verb, &format!("{channel}{end}")]).await {
            let subscription = Subscription {
                node,
                channel,
                answered: Instant::now(),
                got: Vec::new(),
                is_open: true,
            };
            let place = log.borrow().subscriptions.len();
            log.borrow_mut().subscriptions.push(subscription);
            while let Ok(Value::Array(parts)) = connection.reply().await {
                let Some(Value::Bulk(payload)) = parts.last() else { panic!("{parts:?}") };
                let (publisher, number) = str::from_utf8(payload).unwrap().split_once(' ').unwrap();
                log.borrow_mut().subscriptions[place]
                    .got
                    .push((publisher.parse().unwrap(), number.parse().unwrap()));
            }
            log.borrow_mut().subscriptions[place].is_open = false;
        }
        world.pause(1..50).await;
    }
}

async fn publish(world: Rc<World>, log: Rc<RefCell<Log>>, node: usize) {
    loop {
        let (mut connection, publisher) = (world.connect_to(node).await, log.borrow().publishers);
        log.borrow_mut().publishers += 1;
        for number in 0.. {
            // Some pauses are long enough for its node to tell the others that it has stopped.
            world.pause(1..if world.random(..100) == 0 { 8000 } else { 30 }).await;
            let (sent, channel) = (Instant::now(), *world.pick(&CHANNELS[..]));
            match connection.call(&["PUBLISH", channel, &format!("{publisher} {number}")]).await {
                Ok(Value::Integer(_)) => {
                    log.borrow_mut().published.insert((publisher, number), (sent, channel))
                }
                _ => break,
            };
        }
    }
}

/// Runs publishers and subscribers on three nodes through `faults`, and checks what each subscriber got.
/// Returns how many were closed.
fn run(seed: u64, faults: impl AsyncFnOnce(&World)) -> usize {
    with_seeded_cluster(seed, 3, Config::default(), async |world| {
        let log = Rc::<RefCell<Log>>::default();
        let start =
            |place: u64| Duration::from_millis(if place < 3 { 0 } else { world.random(..6000) });
        let subscribers = (0..9)
            .map(|place| subscribe(world.clone(), log.clone(), place as usize % 3, start(place)));
        let _subscribers: Vec<_> =
            subscribers.map(actix_rt::spawn).map(AbortOnDropHandle::new).collect();
        let publishers =
            [0, 1, 2].map(|node| actix_rt::spawn(publish(world.clone(), log.clone(), node)));
        sleep(Duration::from_millis(200)).await;
        faults(&world).await;
        world.until_healthy().await.unwrap();
        sleep(Duration::from_secs(6)).await;
        publishers.iter().for_each(|publisher| publisher.abort());
        sleep(Duration::from_secs(5)).await;

        let Log { subscriptions, published, .. } = &*log.borrow();
        assert_eq!(subscriptions.iter().filter(|one| one.is_open).count(), 9, "seed {seed}");
        assert!(subscriptions.iter().map(|one| one.got.len()).sum::<usize>() > 100, "seed {seed}");
        for Subscription { node, channel, answered, got, is_open } in subscriptions {
            let mut last = BTreeMap::new();
            let is_in_order = got
                .iter()
                .all(|&(publisher, number)| last.insert(publisher, number) < Some(number));
            assert!(is_in_order, "seed {seed}: node {node} got {got:?}");
            let due = published.iter().filter(|(_, (sent, on))| on == channel && sent > answered);
            let missed: Vec<_> =
                due.map(|(id, _)| id).filter(|id| *is_open && !got.contains(id)).collect();
            assert!(
                missed.is_empty(),
                "seed {seed}: a subscriber of node {node} missed {missed:?}"
            );
        }
        subscriptions.len() - 9
    })
}

#[test]
fn a_subscriber_gets_every_message_or_is_closed_whatever_the_fault() {
    let names = ["storm", "partition", "one_way_cut", "machine_crash", "sick_actor", "power_cut"];
    let faults: Vec<_> = FAULTS.iter().filter(|fault| names.contains(&fault.name)).collect();
    let seeds = std::env::var("PUBSUB_SEEDS").map_or(SEEDS, |seeds| seeds.parse().unwrap());
    // In that one a node goes on publishing behind a cut after it is given up, and then dies.
    for seed in (0..seeds).chain([474]) {
        run(seed, async |world| {
            for _ in 0..6 {
                let fault = world.pick(&faults);
                println!("seed {seed} at {:?}: {}", world.elapsed(), fault.name);
                (fault.strike)(world).await;
                world.pause(..1500).await;
            }
        });
    }
}

#[test]
pub fn frames_that_are_doubled_or_out_of_order_lose_no_message_and_close_nobody() {
    for seed in 0..3 {
        let closed = run(seed, async |world| {
            world.network.weather.replace(Weather {
                delay_ms: 0..=20,
                duplicate_chance: 0.2,
                ..Weather::CALM
            });
            world.pause(6000..=6000).await;
            world.network.weather.replace(Weather::CALM);
        });
        assert_eq!(closed, 0, "seed {seed}");
    }
}

#[test]
pub fn the_messages_that_die_with_a_node_close_the_subscribers_of_the_others() {
    let closed = run(1, async |world| {
        world.pause(6000..=6000).await;
        let _cuts = world.partition(&["node-0"]);
        let mut publisher = world.connect_to(0).await;
        assert!(matches!(
            publisher.call(&["PUBLISH", "other", "0 0"]).await,
            Ok(Value::Integer(_))
        ));
        world.pause(300..=300).await;
        world.machines[0].power_off();
        world.power_on(&world.machines[0]).await.unwrap();
    });
    assert!(closed >= 9, "{closed}");
}

#[test]
pub fn a_subscriber_that_a_publishing_node_could_not_hear_of_is_closed() {
    with_three(async |world| {
        let _cuts = [world.network.cut("node-0", "node-1"), world.network.cut("node-1", "node-0")];
        let (mut publisher, mut subscriber) =
            (world.connect_to(0).await, world.connect_to(1).await);
        assert!(matches!(subscriber.call(&["SUBSCRIBE", "c"]).await, Ok(Value::Array(_))));
        assert_eq!(publisher.call(&["PUBLISH", "c", "unheard"]).await.unwrap(), Value::Integer(0));
        drop(_cuts);
        let end = tokio::time::timeout(Duration::from_secs(10), subscriber.reply()).await;
        assert!(matches!(end, Ok(Err(_))), "{end:?}");
    });
}

#[test]
fn a_node_that_has_long_stopped_publishing_dies_unnoticed_and_its_next_start_is_heard_at_once() {
    with_three(async |world| {
        let mut subscriber = world.connect_to(1).await;
        subscriber.call(&["SUBSCRIBE", "c"]).await.unwrap();
        for text in ["before", "after"] {
            assert_eq!(
                world.connect_to(0).await.call(&["PUBLISH", "c", text]).await.unwrap(),
                Value::Integer(1)
            );
            let message = ["message", "c", text].map(Value::text);
            assert_eq!(subscriber.reply().await.unwrap(), Value::Array(message.into()));
            sleep(Duration::from_secs(7)).await;
            world.machines[0].power_off();
            sleep(Duration::from_secs(5)).await;
            world.power_on(&world.machines[0]).await.unwrap();
        }
        world.until_healthy().await.unwrap();
    });
}

#[test]
fn a_message_that_takes_long_to_arrive_is_no_silence() {
    with_three(async |world| {
        let (mut publisher, mut subscriber) =
            (world.connect_to(0).await, world.connect_to(1).await);
        subscriber.call(&["SUBSCRIBE", "c"]).await.unwrap();
        world.network.bandwidth.set(Some(50_000));
        let text = "x".repeat(300_000);
        publisher.call(&["PUBLISH", "c", &text]).await.unwrap();
        assert!(
            subscriber.reply().await.unwrap()
                == Value::Array(["message", "c", &text].map(Value::text).into())
        );
    });
}
