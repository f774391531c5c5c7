//! Races with the steward that take too many steps for a seed to come upon. Each shows a planted bug.

use futures_util::future::join;

use super::super::transactions::{add, both, holding_for, holds, steward};
use super::super::*;
use super::purges::{lost, purging_at_once};
use crate::Update;
use crate::protocol::steward::{Purpose, StewardRequest, Work, log_key};
use crate::protocol::{Entry, Kind, Record, Request};
use crate::resp::Value;
use crate::sim::network::Interception;
use crate::sim::redis::connection::Connection;
use crate::sim::world::Machine;

const LONG: Duration = Duration::from_secs(20);

fn writes_back(op: &Op, name: &str) -> bool {
    matches!(op, Op::WriteBack { key, .. } if *key == Key::of(name))
}

fn is_entry(op: &Op) -> bool {
    matches!(op, Op::WriteBack { key, .. } if key.is_internal() && *key != log_key())
}

/// Writes `a` in one call, without reading it.
async fn overwrite(client: &Client, value: &'static str) -> Result<(), Error> {
    let entry = Entry { kind: Kind::String, value: value.into(), expires_at_ms: None };
    let writes = vec![(Key::of("a"), Some(entry))];
    let work = Work::Swap { seen: Vec::new(), writes, purpose: Purpose::TRANSACTION };
    client.ask_steward(work, Duration::ZERO).await.map(drop)
}

#[test]
pub fn a_call_that_is_sent_again_after_a_takeover_takes_effect_once() {
    with_three(async |world| {
        let [client] = world.clients([0]).await;
        add(&client).await.unwrap();
        let first = steward(&world);
        let name = first.name.clone();
        let _unanswered = world.network.intercept(move |_, to, request| match request {
            Request::Steward(request)
                if let StewardRequest::Call(call) = &**request
                    && call.work.may_write()
                    && to == name =>
            {
                Fate::DelayReply(LONG)
            }
            _ => Fate::Pass,
        });
        let crash = async {
            until("it is committed", async || world.stored("a") == ["2"; 3]).await.unwrap();
            first.power_off();
        };
        join(add(&client), crash).await.0.unwrap();
        assert_eq!(both(&client).await, [2, 2]);
    });
}

#[test]
pub fn no_result_reaches_a_key_before_its_entry_is_committed() {
    with_three(async |world| {
        let [client] = world.clients([0]).await;
        overwrite(&client, "1").await.unwrap();
        overwrite(&client, "2").await.unwrap();
        world.script(|_, _, op| if is_entry(op) { Fate::Drop } else { Fate::Pass });
        unknown(overwrite(&client.with_timeout(Duration::from_millis(500)), "3").await);
        assert_eq!(world.stored("a"), ["2"; 3]);
    });
}

#[test]
pub fn an_entry_that_a_successor_has_built_on_is_found_by_the_next() {
    with_three(async |world| {
        let [client] = world.clients([0]).await;
        overwrite(&client, "1").await.unwrap();
        pass(500).await;
        let first = steward(&world);
        let name = first.name.clone();
        world.script(
            move |_, to, op| if is_entry(op) && to != name { Fate::Drop } else { Fate::Pass },
        );
        unknown(overwrite(&client.with_timeout(Duration::from_millis(30)), "2").await);
        first.power_off();
        world.power_on(first).await.unwrap();
        world.until_healthy().await.unwrap();
        // Only that brick has the entry. It answers first, and no result is written back.
        let name = first.name.clone();
        world.script(move |_, to, op| match op {
            Op::Hold { .. } if to != name => Fate::Delay(Duration::from_millis(10)),
            _ if writes_back(op, "a") => Fate::Drop,
            _ => Fate::Pass,
        });
        assert_eq!(both(&client).await[0], 2);
        let second = steward(&world);
        [first, second].iter().for_each(|machine| machine.power_off());
        world.end_script();
        if second.name != first.name {
            world.power_on(second).await.unwrap();
        }
        assert_eq!(both(&client.with_timeout(LONG)).await[0], 2);
    });
}

#[test]
pub fn a_slot_that_lacks_the_result_stays_held() {
    with_cluster(3, holding_for(100), async |world| {
        let [client] = world.clients([0]).await;
        world.script(|_, to, op| match to {
            "node-2" if writes_back(op, "a") => Fate::Drop,
            _ => Fate::Pass,
        });
        add(&client).await.unwrap();
        until("two have let go", async || holds(&world, "a")[..2] == [false; 2]).await.unwrap();
        pass(50).await;
        assert_eq!((holds(&world, "a")[2], &*world.stored("a")[2]), (true, ""));
    });
}

fn is_purged(world: &World) -> bool {
    let lacks =
        |machine: &Machine| machine.disk.borrow().peek(&Key::of("a")).unwrap() == Record::ABSENT;
    world.machines.iter().all(lacks)
}

async fn delete(client: &Client) {
    client.transaction(["a"], |_| (vec![Update::Delete], ())).await.unwrap();
}

#[test]
pub fn a_tombstone_is_purged_only_once_its_key_is_released() {
    let mut config = purging_at_once();
    config.limits.hold_time = Duration::from_secs(2);
    with_cluster(3, config, async |world| {
        let [client] = world.clients([0]).await;
        world.put_everywhere(&client, "a", "1").await;
        delete(&client).await;
        until("it is purged", async || is_purged(&world)).await.unwrap();
        assert_eq!(holds(&world, "a"), [false; 3]);
    });
}

#[test]
pub fn a_deposed_steward_brings_no_purged_key_back() {
    let mut config = purging_at_once();
    config.limits.hold_time = Duration::from_millis(1);
    with_cluster(3, config, async |world| {
        let [loyal, other] = world.clients([0, 0]).await;
        // Not the node that purges, which would wait for it.
        both(&world.gateway(2)).await;
        let name = steward(&world).name.clone();
        let from_it = name.clone();
        let held_back = world.network.intercept(move |from, _, request| match request {
            Request::Data(_, op) if from == from_it && writes_back(op, "a") => lost(),
            _ => Fate::Pass,
        });
        // It goes on trying for longer, the larger the value is.
        let large = |_: &_| (vec![Update::Put(vec![b'1'; 10 << 20].into())], ());
        loyal.transaction(["a"], large).await.unwrap();
        let _deaf = world.network.intercept(move |from, to, request| match request {
            Request::Steward(_) if to == name => Fate::Drop,
            Request::Data(_, Op::ReadTs(key)) if from == name && key.is_internal() => Fate::Drop,
            _ => Fate::Pass,
        });
        delete(&other).await;
        let has_tombstone = async || !is_purged(&world);
        until("it is written back", has_tombstone).await.unwrap();
        until("it is purged", async || is_purged(&world)).await.unwrap();
        drop(held_back);
        pass(200).await;
        assert!(world.stored("a").iter().all(String::is_empty));
    });
}

/// Another node takes over and writes 2, unknown to the steward and to the first of the clients.
async fn depose(world: &World) -> ([Client; 2], Interception) {
    let [loyal, other] = world.clients([0, 0]).await;
    overwrite(&loyal, "1").await.unwrap();
    both(&loyal).await;
    pass(200).await;
    let name = steward(world).name.clone();
    let deaf = world.network.intercept(move |from, to, request| match request {
        Request::Steward(_) if to == name && from != "app-0" => Fate::Drop,
        _ => Fate::Pass,
    });
    overwrite(&other, "2").await.unwrap();
    ([loyal, other], deaf)
}

#[test]
pub fn a_deposed_steward_answers_no_read() {
    with_three(async |world| {
        let ([loyal, _], _deaf) = depose(&world).await;
        assert_eq!(both(&loyal).await[0], 2);
    });
}

#[test]
pub fn a_deposed_steward_commits_no_write() {
    with_three(async |world| {
        let ([loyal, other], _deaf) = depose(&world).await;
        overwrite(&loyal, "3").await.unwrap();
        assert_eq!(both(&other).await[0], 3);
    });
}

#[test]
pub fn a_key_that_a_transaction_has_seen_expired_stays_so() {
    with_cluster(3, brisk(), async |world| {
        let [client] = world.clients([0]).await;
        let life = Duration::from_millis(300);
        let put = |_: &_| (vec![Update::PutFor("1".into(), life)], ());
        client.transaction(["a"], put).await.unwrap();
        pass(400).await;
        assert_eq!(both(&client).await[0], 0);
        world.machines.iter().for_each(|machine| machine.clock.skew_ms.set(-1500));
        for _ in 0..10 {
            pass(100).await;
            assert_eq!(both(&client).await[0], 0);
        }
    });
}

#[test]
pub fn an_mget_that_a_transaction_overtakes_sees_all_of_it_or_none() {
    with_three(async |world| {
        let [reader, writer] = world.clients([0, 0]).await;
        let app = world.apps.borrow()[0].clone();
        world.script(|from, _, op| match op {
            Op::ReadVal(key) | Op::ReadTs(key) if from == "app-0" && *key == Key::of("b") => {
                Fate::Delay(Duration::from_millis(300))
            }
            _ => Fate::Pass,
        });
        let mut connection = Connection::of_app(&world, &app, reader);
        let write = async {
            pass(20).await;
            add(&writer).await.unwrap();
        };
        let read = join(connection.call(&["MGET", "a", "b"]), write).await.0.unwrap();
        assert_eq!(read, Value::Array(vec![Value::text("1"); 2]));
    });
}
