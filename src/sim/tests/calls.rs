//! What each call sends, and how it ends.

use std::cell::RefCell;
use std::collections::BTreeSet;

use futures_util::future::join_all;
use tokio::time::Instant;

use super::*;
use crate::client::PutOptions;
use crate::protocol::{QueueKind, Record, Refusal, Reply, Request};

/// The queues of the requests that `call` sends, sorted.
async fn requests_of<T>(world: &World, call: impl Future<Output = Result<T, Error>>) -> String {
    let seen = Rc::new(RefCell::new(Vec::new()));
    let log = seen.clone();
    world.script(move |_, _, op| {
        log.borrow_mut().push(op.queue().to_string());
        Fate::Pass
    });
    call.await.unwrap();
    pass(100).await;
    seen.borrow_mut().sort();
    seen.take().join(" ")
}

#[test]
fn each_call_sends_what_the_protocol_says_and_no_more() {
    with_three(async |world| {
        world.network.weather.borrow_mut().delay_ms = 0..=0;
        let [client, slow] = world.clients([0, -150]).await;
        assert_eq!(requests_of(&world, client.put("k", "v")).await, "put put put");
        assert_eq!(requests_of(&world, client.get("k")).await, "read ts");
        assert_eq!(requests_of(&world, client.metadata("k")).await, "ts ts");
        world.put_everywhere(&client, "k", "v").await;
        assert_eq!(requests_of(&world, slow.put("k", "w")).await, "put put put put put put");
        let linearizable = PutOptions::new().mode(WriteMode::Linearizable);
        assert_eq!(
            requests_of(&world, client.put_with("k", "x", linearizable)).await,
            "put put put ts ts ts"
        );
    });
}

#[test]
fn reads_prefer_the_bricks_that_have_been_fast() {
    with_three(async |world| {
        let [client] = world.clients([0]).await;
        let asked = Rc::new(RefCell::new(0));
        let count = asked.clone();
        world.script(move |_, to, _| {
            *count.borrow_mut() += usize::from(to == "node-1");
            if to == "node-1" { Fate::Delay(Duration::from_millis(30)) } else { Fate::Pass }
        });
        for _ in 0..1000 {
            get(&client, "k").await;
        }
        assert!((1..100).contains(&*asked.borrow()), "{asked:?}");
    });
}

#[test]
fn a_read_ends_on_time_even_if_bricks_show_versions_that_they_cannot_deliver() {
    with_three(async |world| {
        let [client] = world.clients([0]).await;
        let mut time = 10;
        world.script(move |_, _, op| match op {
            Op::ReadTs(_) => {
                time += 1;
                Fate::Forge(Reply::Head(Record::of(time, "v").head()))
            }
            _ => Fate::Forge(Reply::Record(Record::of(1, "v"))),
        });
        let started = Instant::now();
        let _ = client.get("k").await;
        assert!(started.elapsed() <= Duration::from_millis(3005));
    });
}

#[test]
fn a_wrong_guess_is_retried_within_the_call() {
    with_three(async |world| {
        let [client] = world.clients([0]).await;
        let mut refusals = 0..6;
        world.script(move |_, _, _| {
            refusals
                .next()
                .map_or(Fate::Pass, |_| Fate::Forge(Reply::Refused(Refusal::WrongReplicaGroup)))
        });
        client.put("k", "v").await.unwrap();
        assert_eq!(get(&client, "k").await.unwrap(), "v");
    });
}

#[test]
fn a_write_that_every_brick_sheds_is_not_applied_and_says_why() {
    with_three(async |world| {
        let [client] = world.clients([0]).await;
        let shed = || Fate::Forge(Reply::Refused(Refusal::Overloaded(QueueKind::Put)));
        world.script(move |_, _, _| shed());
        assert!(
            unavailable(client.put("k", "v").await)
                .contains("node-0: overloaded, its put queue is full")
        );
        world.script(move |_, to, _| if to == "node-0" { Fate::Pass } else { shed() });
        unknown(client.put("k", "v").await);
    });
}

#[test]
fn with_two_of_three_down_every_call_fails_by_its_time_out() {
    with_three(async |world| {
        let [client] = world.clients([0]).await;
        let client = client.with_timeout(Duration::from_millis(700));
        world.machines[1..].iter().for_each(|machine| machine.power_off());
        until_state(&client, "node-2", BrickState::Down).await;
        let started = Instant::now();
        let puts = join_all((0..10_000).map(|_| client.put("k", "v"))).await;
        assert!(started.elapsed() <= Duration::from_millis(705));
        assert!(
            puts.into_iter().map(unavailable).any(|why| why.contains("node-1: connection refused"))
        );
        unavailable(client.get("k").await);
        unavailable(client.delete("k").await);
        unavailable(client.scan(0, 10).await);
        assert_eq!(world.stored("k"), [""; 3]);
    });
}

#[test]
fn an_offline_brick_is_left_alone_until_it_is_back() {
    with_three(async |world| {
        let [client] = world.clients([0]).await;
        let machine = &world.machines[0];
        let brick = machine.view().unwrap().peer(&machine.address()).unwrap();
        brick.call_brick(Request::SetOffline(true)).unwrap().await.unwrap();
        until_state(&client, "node-0", BrickState::Offline).await;
        assert_eq!(requests_of(&world, client.put("k", "v")).await, "put put");
        assert!(!client.status().await.unwrap().healthy);
        brick.call_brick(Request::SetOffline(false)).unwrap().await.unwrap();
        world.until_healthy().await.unwrap();
        world.put_everywhere(&client, "k", "w").await;
    });
}

#[test]
fn a_key_expires_on_time_and_a_plain_put_clears_its_expiry() {
    with_three(async |world| {
        let [client] = world.clients([0]).await;
        let briefly = PutOptions::new().expire_after(Duration::from_secs(10));
        client.put_with("brief", "v", briefly).await.unwrap();
        client.put_with("kept", "v", briefly).await.unwrap();
        client.put("kept", "v").await.unwrap();
        pass(9900).await;
        let left = client.metadata("brief").await.unwrap().unwrap().time_to_live.unwrap();
        assert!(left < Duration::from_millis(100), "{left:?}");
        pass(100).await;
        assert_eq!(get(&client, "brief").await, None);
        assert_eq!(client.scan(0, 10).await.unwrap().keys, ["kept"]);
        assert!(!client.delete("brief").await.unwrap());
    });
}

#[test]
fn a_scan_lists_each_live_key_once_although_every_brick_missed_some() {
    for (bricks, count) in [(3, 1), (4, 7), (6, 1000)] {
        with_cluster(bricks, Config::default(), async |world| {
            let [client] = world.clients([0]).await;
            let other_table = client.with_table(3).unwrap();
            let mut expected = BTreeSet::new();
            for number in 0..900 {
                let (key, missing) = (format!("key-{number}"), format!("node-{}", number % bricks));
                world.script(move |_, to, _| if to == missing { Fate::Drop } else { Fate::Pass });
                client.put(&key, "v").await.unwrap();
                other_table.put(format!("other-{number}"), "v").await.unwrap();
                world.script(|_, to, _| if to == "node-1" { Fate::Drop } else { Fate::Pass });
                if number % 5 == 0 {
                    client.delete(&key).await.map(drop).unwrap()
                } else {
                    expected.insert(key);
                }
            }
            world.end_script();
            world.machines[0].power_off();
            let (mut listed, mut cursor) = (Vec::new(), None);
            while cursor != Some(0) {
                let page = client.scan(cursor.unwrap_or(0), count).await.unwrap();
                listed.extend(page.keys);
                cursor = Some(page.cursor);
            }
            listed.sort();
            assert_eq!(listed, Vec::from_iter(expected));
        });
    }
}

/// A rolling upgrade waits for `healthy` on one node, and then stops another.
#[test]
fn no_node_says_healthy_while_another_lacks_a_brick() {
    with_three(async |world| {
        let cut = world.network.cut("node-1", "node-2");
        pass(3000).await;
        let status = world.gateway(0).status().await.unwrap();
        assert!(!status.healthy && status.verdict.contains("not every node"), "{}", status.verdict);
        drop(cut);
        world.until_healthy().await.unwrap();
        pass(3000).await;
        assert!(world.gateway(0).status().await.unwrap().healthy);
    });
}
