//! Where DStore departs from the paper, and the histories that show why.
//!
//! The schedules are random: three clients on one key, with their clock skew and Δts about as long
//! as a call.

use futures_util::future::join_all;

use super::*;
use crate::WriteMode;
use crate::protocol::Reply;
use crate::sim::history::{Guarantee, History};
use crate::sim::network::Weather;
use crate::sim::workload::Workload;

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
