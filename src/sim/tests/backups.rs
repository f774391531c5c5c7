//! Backups: their pause, and what they ride over.

use futures_util::future::join;
use tokio::time::Instant;

use super::*;
use crate::protocol::moment::Pinning;
use crate::protocol::{BrickId, Request};
use crate::sim::backups::Backup;
use crate::sim::history::History;

/// Sets `first` and then `second` to each number in turn, until `work` is done. Also returns the longest put.
async fn while_counting<T>(client: &Client, work: impl Future<Output = T>) -> (T, Duration) {
    let (is_done, mut longest) = (std::cell::Cell::new(false), Duration::ZERO);
    let count = async {
        for number in (0u32..).take_while(|_| !is_done.get()) {
            for key in ["first", "second"] {
                let began = Instant::now();
                client.put(key, format!("{number:09}")).await.unwrap();
                longest = longest.max(began.elapsed());
            }
        }
    };
    let work = async {
        pass(100).await;
        (work.await, is_done.set(true)).0
    };
    (join(work, count).await.0, longest)
}

fn assert_in_order(backup: &Backup) {
    let [first, second] = ["first", "second"].map(|key| backup.string(key).unwrap());
    let number = |value: &[u8]| str::from_utf8(value).unwrap().parse::<u32>().unwrap();
    assert!(
        (0..=1).contains(&(number(&first) as i64 - number(&second) as i64)),
        "{first:?} {second:?}"
    );
}

#[test]
fn a_backup_holds_writes_up_for_a_few_round_trips_and_is_of_that_moment() {
    with_cluster(6, Config::default(), async |world| {
        let [writer, _] = world.clients([0, 0]).await;
        let (app, history) = (world.apps.borrow()[1].clone(), History::default());
        let (backup, longest) =
            while_counting(&writer, Backup::take(&app, &history, pass(3000))).await;
        let backup = backup.unwrap();
        assert_in_order(&backup);
        assert!(longest <= Duration::from_millis(10), "{longest:?}");
        assert!(backup.string("first").unwrap() < "000000100", "it has later writes");
    });
}

#[test]
fn a_backup_rides_over_one_brick_of_a_key_and_fails_with_two() {
    with_three(async |world| {
        let [client] = world.clients([0]).await;
        let (app, history) = (world.apps.borrow()[0].clone(), History::default());
        for (crashed, is_taken) in [(1, true), (2, false)] {
            world.put_everywhere(&client, "k", "old").await;
            let crash = async {
                client.put("k", "new").await.unwrap();
                world.machines[..crashed].iter().for_each(|machine| machine.crash_brick());
                world.until_healthy().await.unwrap();
            };
            let backup = Backup::take(&app, &history, crash).await;
            assert_eq!(backup.map(|it| it.string("k").unwrap()), is_taken.then_some("old".into()));
        }
    });
}

#[test]
fn a_disk_that_comes_close_to_full_ends_a_backup_and_one_that_was_so_before_does_not() {
    with_three(async |world| {
        let [client] = world.clients([0]).await;
        let (app, history) = (world.apps.borrow()[0].clone(), History::default());
        world.put_everywhere(&client, "k", "v".repeat(96_000).leak()).await;
        let tighten = async {
            for machine in &world.machines {
                machine.disk.borrow().behave(|disk| disk.size_bytes = Some(100_000));
            }
            pass(3000).await;
        };
        assert!(Backup::take(&app, &history, tighten).await.is_none());
        client.put("small", "write").await.unwrap();
        let backup = Backup::take(&app, &history, pass(3000)).await.unwrap();
        assert_eq!(backup.string("small").unwrap(), "write");
    });
}

#[test]
fn writes_go_on_soon_if_a_backup_dies_in_its_pause() {
    with_three(async |world| {
        let [writer, _] = world.clients([0, 0]).await;
        let (app, history) = (world.apps.borrow()[1].clone(), History::default());
        let _rule = world.network.intercept(|_, _, request| match request {
            Request::Pinning(_, Pinning::Resume(_)) => Fate::Drop,
            _ => Fate::Pass,
        });
        let dying =
            tokio::time::timeout(Duration::from_millis(300), Backup::take(&app, &history, pass(0)));
        let (_, longest) = while_counting(&writer, dying).await;
        assert!((90..120).contains(&longest.as_millis()), "{longest:?}");
    });
}

#[test]
pub fn a_brick_that_resumes_later_has_no_later_write() {
    resume_some_late(Duration::from_millis(50));
}

#[test]
pub fn a_brick_whose_pause_has_lapsed_does_not_count() {
    resume_some_late(Duration::from_millis(300));
}

/// The bricks that have only the second key get their first `Resume` so late.
fn resume_some_late(delay: Duration) {
    with_cluster(6, Config::default(), async move |world| {
        let [writer, _] = world.clients([0, 0]).await;
        let (app, history) = (world.apps.borrow()[1].clone(), History::default());
        let holders = |key| {
            let ledger = world.ledger().unwrap();
            Vec::from_iter(ledger.group_at(Key::of(key).position()).seats.iter().map(|it| it.brick))
        };
        let (mut late, others): (Vec<BrickId>, _) = (holders("second"), holders("first"));
        late.retain(|brick| !others.contains(brick));
        assert!(!late.is_empty(), "the two keys need different bricks");
        let _rule = world.network.intercept(move |_, _, request| match request {
            Request::Pinning(brick, Pinning::Resume(_)) if late.contains(brick) => {
                late.retain(|other| other != brick);
                Fate::Delay(delay)
            }
            _ => Fate::Pass,
        });
        assert_in_order(
            &while_counting(&writer, Backup::take(&app, &history, pass(0))).await.0.unwrap(),
        );
    });
}
