//! A put that failed, and lies on one brick, must not undo what is acknowledged after it.

use super::super::*;
use crate::protocol::{Format, Refusal, Reply, Request};
use crate::{Bytes, PutOptions, Update, WriteMode};

fn add_one(old: Option<&Bytes>) -> (Update, ()) {
    let count: u64 = old.map_or(0, |old| str::from_utf8(old).unwrap().parse().unwrap());
    (Update::Put((count + 1).to_string().into()), ())
}

fn take(old: Option<&Bytes>) -> (Update, Option<Bytes>) {
    (Update::Delete, old.cloned())
}

/// Leaves the value `99` on node-0 alone.
async fn fail_a_put(world: &World, client: &Client, mode: WriteMode) {
    world.script(|_, to, op| if is_put(op) && to != "node-0" { Fate::Drop } else { Fate::Pass });
    unknown(client.put_with("k", "99", PutOptions::new().mode(mode)).await);
    world.end_script();
}

#[test]
fn a_failed_put_undoes_no_later_delete_or_count() {
    for mode in [WriteMode::SinglePhase, WriteMode::Linearizable] {
        for (before, counts, after) in [
            (Some("0"), 0, None),
            (None, 0, None),
            (Some("0"), 500, Some("500")),
            (None, 1, Some("1")),
        ] {
            with_three(async |world| {
                let [first, second] = world.clients([200, -200]).await;
                if let Some(value) = before {
                    world.put_everywhere(&first, "k", value).await;
                }
                let cuts = ["node-1", "node-2"].map(|other| world.network.cut(other, "node-0"));
                fail_a_put(&world, &first, mode).await;
                world.machines[0].power_off();
                assert_eq!(world.stored("k")[0], "99");
                for _ in 0..counts {
                    second.update("k", add_one).await.unwrap();
                }
                if counts == 0 {
                    second.update("k", take).await.unwrap();
                }
                drop(cuts);
                world.power_on_all().await.unwrap();
                world.until_healthy().await.unwrap();
                let _cut = world.network.cut("app-1", "node-2");
                assert_eq!(get(&second, "k").await.as_deref(), after, "{mode:?} {before:?}");
            });
        }
    }
}

/// Leaves `v` on node-0 and node-1, and on all three a promise that is much newer.
async fn promise_after_a_missed_put(world: &World, client: &Client) {
    world.script(|_, to, op| {
        let is_write = matches!(op, Op::Write { .. });
        if is_write && to == "node-2" { Fate::Drop } else { Fate::Pass }
    });
    client.put("k", "v").await.unwrap();
    pass(700).await;
    client.update("k", |_| (Update::Keep, ())).await.unwrap();
}

/// Waits until node-2 has `v`, and says whether it has it as the put wrote it.
async fn is_repaired_as_it_was(world: &World) -> bool {
    until("node-2 has it", async || world.stored("k")[2] == "v").await.unwrap();
    world.machines[2].disk.borrow().peek(&Key::of("k")).unwrap().version.is_of_put()
}

#[test]
fn a_key_stays_readable_and_is_repaired_although_a_promise_bars_its_value() {
    for is_read in [true, false] {
        with_three(async |world| {
            let [client] = world.clients([0]).await;
            promise_after_a_missed_put(&world, &client).await;
            world.machines[0].power_off();
            world.end_script();
            if is_read {
                assert_eq!(get(&client, "k").await.as_deref(), Some("v"));
            }
            assert!(!is_repaired_as_it_was(&world).await);
        });
    }
}

/// A value may be too large for an update, which would have to store it as an accepted value.
#[test]
fn a_barred_value_that_a_quorum_holds_is_read_and_repaired_without_an_update() {
    with_three(async |world| {
        let [client] = world.clients([0]).await;
        promise_after_a_missed_put(&world, &client).await;
        world.script(|_, _, op| match op {
            Op::Accept { .. } => Fate::Forge(Reply::Refused(Refusal::Invalid("too large".into()))),
            _ => Fate::Pass,
        });
        for _ in 0..20 {
            assert_eq!(get(&client, "k").await.as_deref(), Some("v"));
        }
        assert!(is_repaired_as_it_was(&world).await);
    });
}

/// The nodes of an older release could not get past a bar.
#[test]
fn nothing_is_barred_or_lifted_until_the_bricks_have_format_2() {
    let run = async {
        let world = World::new(1, 3, 0, Config::default());
        let _held_back = world.network.intercept(|_, _, request| match request {
            Request::Upkeep(..) if request.needs() > Format::V1 => Fate::Drop,
            _ => Fate::Pass,
        });
        world.power_on_all().await.unwrap();
        let [client] = world.clients([0]).await;
        promise_after_a_missed_put(&world, &client).await;
        world.machines[0].power_off();
        world.end_script();
        assert_eq!(get(&client, "k").await.as_deref(), Some("v"));
        assert!(is_repaired_as_it_was(&world).await);
        let version = || world.machines[1].disk.borrow().peek(&Key::of("k")).unwrap().version;
        let before = version();
        world.gateway(1).update("k", take).await.unwrap();
        assert_eq!(version(), before.next_step());
    };
    crate::sim::in_virtual_time(run).unwrap();
}

#[test]
fn puts_from_a_slow_clock_get_past_the_bars_of_updates() {
    for mode in [WriteMode::SinglePhase, WriteMode::Linearizable] {
        with_three(async |world| {
            let [quick, slow] = world.clients([900, -900]).await;
            // Only two slots bar, so a put that meets the bar has landed on the third.
            world.script(|_, to, op| match op {
                Op::Prepare { .. } if to == "node-2" => Fate::Drop,
                _ => Fate::Pass,
            });
            quick.update("k", |_| (Update::Keep, ())).await.unwrap();
            slow.put_with("k", "7", PutOptions::new().mode(mode)).await.unwrap();
            quick.update("k", add_one).await.unwrap();
            assert_eq!(get(&slow, "k").await.as_deref(), Some("8"));
        });
    }
}

#[test]
fn a_put_that_an_update_has_skipped_is_not_acknowledged() {
    with_three(async |world| {
        let [putter, counter] = world.clients([0, 0]).await;
        world.put_everywhere(&putter, "k", "0").await;
        let mut first_version = None;
        world.script(move |_, _, op| match op.record().filter(|_| is_put(op)) {
            Some(record) if *first_version.get_or_insert(record.version) == record.version => {
                Fate::Delay(Duration::from_millis(700))
            }
            _ => Fate::Pass,
        });
        let put = putter.put_with("k", "10", PutOptions::new().mode(WriteMode::Linearizable));
        let count = async {
            pass(600).await;
            counter.update("k", add_one).await
        };
        assert_eq!(tokio::join!(put, count), (Ok(()), Ok(())));
        assert_eq!(
            get(&counter, "k").await.as_deref(),
            Some("10"),
            "the count did not see the put"
        );
    });
}

#[test]
fn of_two_callers_that_take_a_value_while_it_is_put_only_one_gets_it() {
    with_three(async |world| {
        let [putter, taker] = world.clients([0, 0]).await;
        // The put reaches node-0 at once, and the others after it has been taken from there.
        world.script(|_, to, op| match op {
            _ if is_put(op) && to != "node-0" => Fate::Delay(Duration::from_millis(100)),
            Op::Prepare { .. } if to == "node-2" => Fate::Forge(Reply::Refused(Refusal::Offline)),
            _ => Fate::Pass,
        });
        let take_early = async {
            pass(20).await;
            taker.update("k", take).await.unwrap()
        };
        let (put, first) = tokio::join!(putter.put("k", "v"), take_early);
        assert_eq!((put, first), (Ok(()), Some("v".into())));
        assert_eq!(taker.update("k", take).await, Ok(None));
    });
}
