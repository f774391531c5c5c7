//! Races with a purge that take too many steps for a seed to come upon. Each shows a planted bug.

use futures_util::future::join;
use tokio::time::{Instant, sleep_until};

use super::super::*;
use crate::protocol::upkeep::Upkeep;
use crate::protocol::{KeyPart, Record, Refusal, Reply, Request};
use crate::{Bytes, Update};

const PATIENCE: Duration = Duration::from_secs(20);

pub fn purging_at_once() -> Config {
    let mut config = brisk();
    (config.repair.interval, config.repair.purge_after) =
        (Duration::from_millis(20), Duration::from_millis(20));
    config
}

pub fn lost() -> Fate {
    Fate::Forge(Reply::Refused(Refusal::NotNow("it was lost".into())))
}

/// What node-0 has of `k`.
fn stored(world: &World, part: KeyPart) -> Record {
    world.machines[0].disk.borrow().peek(&Key::of("k").with(part)).unwrap()
}

/// An update reads `k`, which is then deleted. Its result reaches the bricks at `arrival`.
async fn delete_under_an_update(world: &World, arrival: Instant) {
    let [slow, other] = world.clients([0, 0]).await;
    world.put_everywhere(&other, "k", "old").await;
    world.script(move |_, _, op| match op {
        Op::Accept { .. } => Fate::Delay(arrival - Instant::now()),
        _ => Fate::Pass,
    });
    let replace =
        |old: Option<&Bytes>| (old.map_or(Update::Keep, |_| Update::Put("new".into())), ());
    let delete = async {
        pass(50).await;
        other.delete("k").await.unwrap();
    };
    let _ = join(slow.with_timeout(PATIENCE).update("k", replace), delete).await;
    assert_eq!(get(&other, "k").await, None);
}

#[test]
pub fn a_result_that_arrives_after_its_promise_was_purged_brings_nothing_back() {
    with_cluster(3, purging_at_once(), async |world| {
        delete_under_an_update(&world, Instant::now() + Duration::from_secs(2)).await;
    });
}

#[test]
pub fn a_result_that_is_being_synced_as_the_floor_rises_brings_nothing_back() {
    with_cluster(3, purging_at_once(), async |world| {
        let arrival = Instant::now() + Duration::from_secs(2);
        let margin = Duration::from_millis(20);
        let _floors = world.network.intercept(move |_, _, request| match request {
            Request::Upkeep(_, step) if matches!(**step, Upkeep::RaiseFloor(_)) => {
                match arrival + 2 * margin - Instant::now() {
                    wait if wait < Duration::from_millis(500) => Fate::Delay(wait),
                    _ => lost(),
                }
            }
            _ => Fate::Pass,
        });
        let stall = async {
            for (at, sync_time) in
                [(arrival - margin, 10 * margin), (arrival + margin, margin / 20)]
            {
                sleep_until(at).await;
                for machine in &world.machines {
                    machine.disk.borrow().behave(|disk| disk.sync_time = sync_time);
                }
            }
        };
        join(delete_under_an_update(&world, arrival), stall).await;
    });
}

#[test]
pub fn a_put_that_is_sent_again_to_a_new_holder_brings_nothing_back() {
    let mut config = purging_at_once();
    config.cluster.replicas = Some(1);
    with_spares(1, 1, 1, config, async |world| {
        let [slow, other] = world.clients([0, 0]).await;
        world.script(|from, to, op| match (from, to) {
            ("app-0", "node-0") if is_put(op) => Fate::DelayReply(PATIENCE),
            _ => Fate::Pass,
        });
        let delete_and_move = async {
            until("it is read", async || get(&other, "k").await.is_some()).await.unwrap();
            other.delete("k").await.unwrap();
            until("it is purged", async || stored(&world, KeyPart::Record) == Record::ABSENT)
                .await
                .unwrap();
            world.install(&world.machines[1]).await.unwrap();
            until("it may leave", async || world.remove(0).await.is_ok()).await.unwrap();
            until("it has moved", async || world.shares() == [0.0, 1.0]).await.unwrap();
        };
        let _ = join(slow.with_timeout(PATIENCE).put("k", "old"), delete_and_move).await;
        assert_eq!(get(&other, "k").await, None);
    });
}

/// Two results of one base would have one version, so neither would replace the other.
#[test]
pub fn a_result_that_was_committed_on_one_brick_is_built_on_after_a_purge() {
    with_cluster(3, purging_at_once(), async |world| {
        let [crashing, other] = world.clients([0, 0]).await;
        world.put_everywhere(&other, "k", "old").await;
        world.script(|from, to, op| match (from, to) {
            ("app-0", "node-0" | "node-1") if is_repair(op) => Fate::Drop,
            ("app-1", "node-2") => Fate::Drop,
            _ => Fate::Pass,
        });
        let no_repair = world.network.intercept(|_, _, request| match request {
            Request::Upkeep(_, step) if matches!(&**step, Upkeep::Fetch { keys, .. } if keys.contains(&Key::of("k"))) => lost(),
            _ => Fate::Pass,
        });
        let set = |value: &'static str| move |_: Option<&Bytes>| (Update::Put(value.into()), ());
        let accepted = || stored(&world, KeyPart::Accepted);
        // That can happen before the update has timed out.
        let is_gone = async {
            until("it is accepted", async || accepted() != Record::ABSENT).await.unwrap();
            let first = accepted();
            until("it is purged or settled", async || accepted() != first).await.unwrap();
        };
        let hasty = crashing.with_timeout(Duration::from_millis(60));
        unknown(join(hasty.update("k", set("first")), is_gone).await.0);
        other.update("k", set("second")).await.unwrap();
        drop(no_repair);
        until("all have it", async || world.stored("k") == ["second"; 3]).await.unwrap();
    });
}
