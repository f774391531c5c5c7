//! Figures 3 to 7 of the paper: what partial writes do to readers.

use super::*;
use crate::client::PutOptions;
use crate::protocol::{CallId, Reply};

const COOKIE: Cookie = Cookie(CallId(7, 7));

/// Leaves "new" on brick 0 alone, over "old", as a writer that is slow or has crashed does.
async fn write_partially(world: &World, others: fn() -> Fate) {
    let [writer, _reader] = world.clients([0, 0]).await;
    world.put_everywhere(&writer, "k", "old").await;
    world.script(move |_, to, op| if is_put(op) && to != "node-0" { others() } else { Fate::Pass });
    actix_rt::spawn(
        async move { writer.put_with("k", "new", PutOptions::new().cookie(COOKIE)).await },
    );
    until("brick 0 has it", async || world.stored("k") == ["new", "old", "old"]).await.unwrap();
}

async fn crash_in_mid_write(world: &World) {
    write_partially(world, || Fate::Drop).await;
    world.start_app(0, 0);
}

fn delayed() -> Fate {
    Fate::Delay(Duration::from_secs(2))
}

#[test]
fn without_repair_a_delayed_write_makes_a_reader_go_back_in_time() {
    with_three(async |world| {
        write_partially(&world, delayed).await;
        world.script(|_, _, op| if is_repair(op) { Fate::Forge(Reply::Done) } else { Fate::Pass });
        assert_eq!(
            [world.get_avoiding(1, 2).await, world.get_avoiding(1, 0).await],
            ["new", "old"]
        );
    });
}

#[test]
fn read_repair_commits_a_delayed_write_before_the_read_returns() {
    with_three(async |world| {
        write_partially(&world, delayed).await;
        assert_eq!(world.get_avoiding(1, 2).await, "new");
        assert_eq!(world.stored("k"), ["new", "new", "old"]);
        assert_eq!(world.get_avoiding(1, 0).await, "new");
    });
}

#[test]
fn read_repair_finishes_the_write_of_a_failed_dlib() {
    with_three(async |world| {
        crash_in_mid_write(&world).await;
        assert_eq!(world.get_avoiding(1, 2).await, "new");
        for avoided in 0..3 {
            assert_eq!(world.get_avoiding(1, avoided).await, "new");
        }
    });
}

#[test]
fn after_its_dlib_recovers_a_writer_may_see_its_write_commit_late() {
    with_three(async |world| {
        crash_in_mid_write(&world).await;
        assert_eq!(
            [world.get_avoiding(0, 0).await, world.get_avoiding(0, 2).await],
            ["old", "new"]
        );
    });
}

#[test]
fn with_its_cookie_the_writer_reads_all_and_commits_the_write_at_once() {
    with_three(async |world| {
        crash_in_mid_write(&world).await;
        let writer = world.apps.borrow()[0].client.clone();
        let cut = world.network.cut("app-0", "node-0");
        assert!(matches!(writer.get_settled("k", COOKIE).await, Err(Error::CannotSettle(_))));
        drop(cut);
        assert_eq!(writer.get_settled("k", COOKIE).await.unwrap().unwrap(), "new");
        assert_eq!(world.get_avoiding(1, 0).await, "new");
    });
}

#[test]
fn a_write_that_a_settled_read_did_not_find_never_lands() {
    for settled in [false, true] {
        with_three(async |world| {
            let [client] = world.clients([0]).await;
            world.put_everywhere(&client, "k", "old").await;
            world.script(
                |_, _, op| {
                    if is_put(op) { Fate::Delay(Duration::from_secs(5)) } else { Fate::Pass }
                },
            );
            let cookie = unknown(client.put("k", "new").await);
            if settled {
                assert_eq!(client.get_settled("k", cookie).await.unwrap().unwrap(), "old");
            }
            pass(10_000).await;
            assert_eq!(world.stored("k"), [if settled { "old" } else { "new" }; 3]);
        });
    }
}
