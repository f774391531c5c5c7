//! Where DStore departs from the paper, and the histories that show why.
//!
//! The schedules are random: three clients on one key, with their clock skew and Δts about as long
//! as a call.

use futures_util::future::{join, join_all};

use super::*;
use crate::protocol::Reply;
use crate::protocol::planted::{Bug, PLANTED};
use crate::sim::history::{Guarantee, History};
use crate::sim::network::Weather;
use crate::sim::workload::Workload;
use crate::storage::memory::MemoryDisk;

const SCHEDULES: u64 = 150;
const CALL_MS: u64 = 30;

fn schedule(seed: u64, tolerance_ms: u64, mode: WriteMode, repairs: bool) -> History {
    let mut config = Config::default();
    config.brick.timestamp_tolerance = Duration::from_millis(tolerance_ms);
    with_seeded_cluster(seed, 3, config, async |world| {
        world.clients([(); 3].map(|()| world.random(..=2 * CALL_MS) as i64 - CALL_MS as i64)).await;
        world.network.weather.replace(Weather { delay_ms: 0..=2, ..Weather::CALM });
        let mut random = fastrand::Rng::with_seed(seed);
        world.script(move |_, _, op| match op {
            _ if is_repair(op) && !repairs => Fate::Forge(Reply::Done),
            Op::Write { .. } => {
                Fate::Delay(Duration::from_millis(random.u64(..2) * random.u64(..2 * CALL_MS)))
            }
            _ => Fate::Pass,
        });
        let workload = Workload::new(&world, 1, vec![mode]);
        join_all((0..3).map(|app| workload.run(app, 30, 3))).await;
        workload.history
    })
}

/// How many schedules break the documented guarantee, and how many are not linearizable.
fn bad_histories(tolerance_ms: u64, mode: WriteMode, repairs: bool) -> [usize; 2] {
    let histories: Vec<_> =
        (0..SCHEDULES).map(|seed| schedule(seed, tolerance_ms, mode, repairs)).collect();
    let counts = [Guarantee::AsDocumented, Guarantee::Linearizable].map(|guarantee| {
        histories.iter().filter(|history| history.check(guarantee).is_err()).count()
    });
    println!(
        "of {SCHEDULES} schedules, {} break the guarantee and {} are not linearizable",
        counts[0], counts[1]
    );
    counts
}

#[test]
fn silently_dropping_a_slightly_older_write_loses_acknowledged_writes() {
    assert!(bad_histories(CALL_MS, WriteMode::SinglePhase, true)[0] > 0);
}

#[test]
fn single_phase_loses_no_write_but_a_racing_one_may_take_effect_twice() {
    let [lost, not_linearizable] = bad_histories(0, WriteMode::SinglePhase, true);
    assert_eq!(lost, 0);
    assert!(not_linearizable > 0);
}

#[test]
fn a_first_round_without_the_value_is_linearizable() {
    assert_eq!(bad_histories(0, WriteMode::Linearizable, true), [0, 0]);
}

#[test]
fn returning_before_the_repair_breaks_the_guarantee() {
    assert!(bad_histories(0, WriteMode::Linearizable, false)[0] > 0);
}

#[derive(Clone, Copy)]
enum Refill {
    VotesAtOnce,
    CopiesWithoutFence,
    CopiesAndFences,
}

/// How many schedules break the guarantee when a brick loses its disk in each.
fn bad_histories_after_wipes(refill: Refill) -> usize {
    // Or else a brick that keeps its id and loses its commits would be noticed.
    PLANTED.set(Some(Bug::SnapshotIsTrusted));
    let schedule = |seed| {
        let mut config = Config::default();
        config.cluster.beacon_period = Duration::from_millis(40);
        with_seeded_cluster(seed, 3, config, async |world| {
            world.clients([0; 3]).await;
            let mut random = fastrand::Rng::with_seed(seed);
            // Longer than a rebuild, so that a write can straddle one.
            world.script(move |_, _, op| match op {
                Op::Write { .. } => {
                    Fate::Delay(Duration::from_millis(random.u64(..3).min(1) * random.u64(..400)))
                }
                _ => Fate::Pass,
            });
            let workload = Workload::new(&world, 3, vec![WriteMode::Linearizable]);
            let lose_a_disk = async {
                world.pause(200..600).await;
                let machine = &world.machines[0];
                if matches!(refill, Refill::CopiesAndFences) {
                    return drop(super::rebuilds::wipe(&world, 0).await);
                }
                machine.power_off();
                let disk = MemoryDisk::new(machine.disk.borrow().manifest());
                for key in workload
                    .keys
                    .iter()
                    .map(|key| Key::of(key))
                    .filter(|_| matches!(refill, Refill::CopiesWithoutFence))
                {
                    let copies = world.machines[1..]
                        .iter()
                        .map(|peer| peer.disk.borrow().peek(&key).unwrap());
                    disk.plant(vec![(
                        key.clone(),
                        copies.max_by_key(|record| record.version).unwrap(),
                    )]);
                }
                machine.disk.replace(disk);
                world.power_on(machine).await.unwrap();
            };
            join(join_all((0..3).map(|app| workload.run(app, 14, 3))), lose_a_disk).await;
            workload.history.check(Guarantee::AsDocumented).is_err()
        })
    };
    let bad = (0..SCHEDULES).filter(|&seed| schedule(seed)).count();
    PLANTED.set(None);
    println!("of {SCHEDULES} schedules, {bad} break the guarantee");
    bad
}

#[test]
fn an_emptied_brick_that_votes_at_once_breaks_the_guarantee() {
    assert!(bad_histories_after_wipes(Refill::VotesAtOnce) > 0);
}

#[test]
fn copying_from_both_peers_without_a_fence_breaks_it_too() {
    assert!(bad_histories_after_wipes(Refill::CopiesWithoutFence) > 0);
}

#[test]
fn copying_behind_a_fence_keeps_it() {
    assert_eq!(bad_histories_after_wipes(Refill::CopiesAndFences), 0);
}
