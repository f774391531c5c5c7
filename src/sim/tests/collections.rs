//! Blocking commands across nodes, and the pages of large collections.

use futures_util::future::join_all;

use super::protocol::purges::purging_at_once;
use super::transactions::{holding_for, holds, steward};
use super::*;
use crate::protocol::Request;
use crate::protocol::steward::StewardRequest;
use crate::resp::Value;
use crate::sim::redis::connection::Connection;
use crate::sim::world::Machine;
use crate::storage::Priority;

/// A node's Redis port.
struct Gateway<'a>(&'a World, &'a Machine);

impl Gateway<'_> {
    fn connect(&self) -> Connection {
        Connection::open(self.1.gateway(self.0.config.limits).unwrap())
    }
}

fn gateways(world: &World) -> Vec<Gateway<'_>> {
    world.machines.iter().map(|machine| Gateway(world, machine)).collect()
}

fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

async fn run(gateway: &Gateway<'_>, line: &str) -> Value {
    gateway.connect().call(&words(line)).await.unwrap()
}

/// A connection that has sent `line`, which has had the time to block.
async fn blocked(gateway: &Gateway<'_>, line: &str) -> Connection {
    let mut connection = gateway.connect();
    connection.send(&words(line)).await.unwrap();
    pass(200).await;
    connection
}

fn popped(key: &str, element: &str) -> Value {
    Value::Array(vec![Value::text(key), Value::text(element)])
}

/// A node other than the steward's.
fn other_node(world: &World) -> usize {
    world.machines.iter().position(|machine| machine.name != steward(world).name).unwrap()
}

#[test]
pub fn waiters_on_all_nodes_are_served_at_once_and_in_their_order() {
    with_three(async |world| {
        let (gateways, mut waiters) = (gateways(&world), Vec::new());
        for node in [2, 0, 1, 0] {
            waiters.push(blocked(&gateways[node], "BLPOP other q 0").await);
        }
        // They have all asked again by then.
        pass(45_000).await;
        assert_eq!(run(&gateways[1], "RPUSH q a b c").await, Value::Integer(3));
        let pushed = world.elapsed();
        for (waiter, element) in waiters.iter_mut().zip(["a", "b", "c"]) {
            assert_eq!(waiter.reply().await.unwrap(), popped("q", element));
        }
        assert!(world.elapsed() - pushed < Duration::from_millis(20));
        let script = ["EVAL", "return redis.call('LPUSH', 'other', 'd')", "0"];
        gateways[2].connect().call(&script).await.unwrap();
        assert_eq!(waiters[3].reply().await.unwrap(), popped("other", "d"));
    });
}

#[test]
fn a_waiter_that_moves_its_element_is_not_overtaken_and_does_not_stop_the_line() {
    with_cluster(3, holding_for(50), async |world| {
        let gateway = &gateways(&world)[0];
        let mut mover = blocked(gateway, "BLMOVE q target LEFT LEFT 0").await;
        let mut popper = blocked(gateway, "BLPOP q 0").await;
        let [first, second] = join_all(["RPUSH q a", "RPUSH q b"].map(|it| run(gateway, it)))
            .await
            .try_into()
            .unwrap();
        assert_eq!([first, second], [Value::Integer(1), Value::Integer(1)]);
        assert_eq!(mover.reply().await.unwrap(), Value::text("a"));
        assert_eq!(popper.reply().await.unwrap(), popped("q", "b"));

        fill_list(gateway, "long").await;
        pass(500).await;
        let _stuck = blocked(gateway, "BLMOVE q long LEFT LEFT 0").await;
        let mut popper = blocked(gateway, "BLPOP q 10").await;
        world.script(
            |_, _, op| if op.key().is_some_and(Key::is_page) { Fate::Drop } else { Fate::Pass },
        );
        run(gateway, "RPUSH q c").await;
        assert_eq!(popper.reply().await.unwrap(), popped("q", "c"));
    });
}

#[test]
fn a_waiter_keeps_its_turn_through_a_takeover() {
    with_three(async |world| {
        let gateways = gateways(&world);
        run(&gateways[0], "MSET a 1 b 1").await;
        let gateway = &gateways[other_node(&world)];
        let mut waiters =
            [blocked(gateway, "BLPOP q 0").await, blocked(gateway, "BLPOP q 0").await];
        steward(&world).power_off();
        pass(1000).await;
        run(gateway, "RPUSH q a b").await;
        for (waiter, element) in waiters.iter_mut().zip(["a", "b"]) {
            assert_eq!(waiter.reply().await.unwrap(), popped("q", element));
        }
    });
}

#[test]
pub fn nothing_is_taken_for_a_client_or_a_node_that_is_gone() {
    with_three(async |world| {
        let gateways = gateways(&world);
        run(&gateways[0], "MSET a 1 b 1").await;
        let node = other_node(&world);
        drop(blocked(&gateways[node], "BLPOP closed 0").await);
        pass(20).await;
        let own = world.machines.iter().position(|it| it.name == steward(&world).name).unwrap();
        run(&gateways[own], "RPUSH closed job").await;
        let _waiter = blocked(&gateways[node], "BLPOP cut 0").await;
        let _cuts = world.partition(&[&world.machines[node].name]);
        pass(600).await;
        run(&gateways[own], "RPUSH cut job").await;
        assert_eq!(run(&gateways[own], "EXISTS closed cut").await, Value::Integer(2));
    });
}

#[test]
fn a_push_that_meets_a_time_out_is_either_delivered_or_left() {
    with_three(async |world| {
        let (gateways, mut outcomes) = (gateways(&world), [0; 2]);
        for delay in 40..70 {
            let mut waiter = gateways[1].connect();
            waiter.send(&words("BLPOP q 0.06")).await.unwrap();
            pass(delay).await;
            run(&gateways[2], "RPUSH q job").await;
            let is_left = waiter.reply().await.unwrap() == Value::NullArray;
            assert_eq!(run(&gateways[0], "DEL q").await, Value::count(is_left));
            outcomes[usize::from(is_left)] += 1;
        }
        assert!(outcomes[0] > 0 && outcomes[1] > 0, "{outcomes:?}");
    });
}

#[test]
fn many_waiters_send_no_more_than_one() {
    with_three(async |world| {
        let (gateways, mut waiters) = (gateways(&world), Vec::new());
        for number in 0..500 {
            waiters.push(gateways[1].connect());
            waiters[number].send(&["BLPOP", "q", &number.to_string(), "0"]).await.unwrap();
        }
        pass(2000).await;
        let sent = Rc::new(std::cell::Cell::new([0; 2]));
        let counts = sent.clone();
        let _counting = world.network.intercept(move |_, _, request| {
            if let Request::Steward(request) = request {
                let is_call = matches!(**request, StewardRequest::Call(_));
                counts.update(|[probes, calls]| {
                    [probes + u32::from(!is_call), calls + u32::from(is_call)]
                });
            }
            Fate::Pass
        });
        pass(4000).await;
        run(&gateways[2], "RPUSH q job").await;
        pass(100).await;
        let [probes, calls] = sent.get();
        assert!(probes <= 120 && calls == 1, "{probes} probes and {calls} calls");
    });
}

fn records(world: &World) -> u64 {
    world.machines.iter().map(|machine| machine.disk.borrow().totals().records).max().unwrap()
}

/// Pushes 200 elements, of which four fill a page.
async fn fill_list(gateway: &Gateway<'_>, key: &str) {
    let line = format!("RPUSH {key}{}", format!(" {}", "x".repeat(1000)).repeat(200));
    assert_eq!(run(gateway, &line).await, Value::Integer(200));
}

#[test]
pub fn the_pages_of_a_collection_go_after_its_key_and_only_then() {
    let mut config = purging_at_once();
    config.limits.hold_time = Duration::from_millis(50);
    with_cluster(3, config, async |world| {
        let gateway = &gateways(&world)[0];
        for key in ["deleted", "overwritten", "expired", "drained", "renamed"] {
            fill_list(gateway, key).await;
        }
        until("all is written back", async || records(&world) > 250).await.unwrap();
        for line in [
            "DEL deleted",
            "SET overwritten v",
            "PEXPIRE expired 100",
            "LPOP drained 200",
            "RENAME renamed kept",
        ] {
            assert!(!matches!(run(gateway, line).await, Value::Error(_)));
        }
        until("one list is left", async || records(&world) < 60).await.unwrap();
        pass(500).await;
        let Value::Array(kept) = run(gateway, "LRANGE kept 0 -1").await else {
            panic!("it is damaged")
        };
        assert_eq!(kept.len(), 200);
    });
}

#[test]
fn results_that_full_disks_refuse_wait_in_the_log_while_reads_deletes_and_releases_go_on() {
    with_cluster(3, holding_for(50), async |world| {
        let gateway = &gateways(&world)[0];
        fill_list(gateway, "old").await;
        pass(1000).await;
        let refuse = |priority| {
            let disks = world.machines.iter().map(|machine| machine.disk.borrow().clone());
            disks.for_each(|disk| disk.behave(|disk| disk.refuses = priority));
        };
        fill_list(gateway, "new").await;
        refuse(Some(Priority::Repair));
        pass(3000).await;
        let logged = Rc::new(std::cell::Cell::new(0));
        let count = logged.clone();
        world.script(move |_, _, op| {
            if matches!(op, Op::WriteBack { key, .. } if key.is_internal()) {
                count.update(|bytes| bytes + op.payload_bytes());
            }
            Fate::Pass
        });
        assert_eq!(run(gateway, "DEL old other").await, Value::Integer(1));
        assert_eq!(run(gateway, "LINDEX new 100").await, Value::text("x".repeat(1000)));
        pass(10_000).await;
        assert!((1..100_000).contains(&logged.get()), "{} bytes", logged.get());

        // A waiter holds a key without logging it.
        let mut waiter = blocked(gateway, "BLPOP quiet 0.3").await;
        assert!(holds(&world, "quiet").contains(&true));
        assert_eq!(waiter.reply().await.unwrap(), Value::NullArray);
        until("it is released", async || !holds(&world, "quiet").contains(&true)).await.unwrap();

        refuse(None);
        until("it is written", async || !holds(&world, "new").contains(&true)).await.unwrap();
        assert_eq!(run(gateway, "LINDEX new 100").await, Value::text("x".repeat(1000)));
    });
}
