//! Random runs.

use std::collections::BTreeSet;

use tokio::time::Instant;

use super::*;
use crate::protocol::{Refusal, Reply};
use crate::sim::failure::Failure;
use crate::sim::faults::FAULTS;
use crate::sim::scenario::{run, run_with};

const EVENTS: &str = "actor anomaly restart quarantined resumed moved halted rebuilt repaired mended \
    damaged purged lost replicas steward";
const LEAST_RUNS: u64 = 200;
const MOST_RUNS: u64 = 1000;

/// Any change of the code draws other schedules, so it goes on until even the rare events have happened.
#[test]
fn random_faults_never_break_the_guarantee() {
    let replay = |seed, why| panic!("{why}\nreplay with `dstore simulate --seed {seed} --runs 1`");
    let faults = FAULTS.iter().map(|fault| fault.name);
    let mut unseen: BTreeSet<_> = faults.chain(EVENTS.split_whitespace()).collect();
    let mut reports = Vec::new();
    for seed in 0..MOST_RUNS {
        if seed >= LEAST_RUNS && unseen.is_empty() {
            break;
        }
        let report = run(seed).unwrap_or_else(|why| replay(seed, why));
        unseen.retain(|&it| !report.faults.contains_key(it) && !report.events.contains_key(it));
        reports.push(report);
    }
    assert!(unseen.is_empty(), "these never happened: {unseen:?}");
    assert!(reports.iter().map(|report| report.transactions).sum::<usize>() > 1000);
    assert!(reports.iter().map(|report| report.backups).sum::<usize>() > 100);
    assert!(reports.iter().map(|report| report.acknowledged).sum::<usize>() > 10_000);
    assert!(reports.iter().map(|report| report.unknown).sum::<usize>() > 100);
    assert!(reports.iter().map(|report| report.not_applied).sum::<usize>() > 100);
}

#[test]
fn a_seed_replays_exactly() {
    let traces: BTreeSet<u64> = (0..20)
        .map(|seed| {
            let report = run(seed).unwrap();
            assert_eq!(std::thread::spawn(move || run(seed)).join().unwrap().unwrap(), report);
            report.trace
        })
        .collect();
    assert_eq!(traces.len(), 20);
}

#[test]
fn refusals_alone_break_nothing() {
    let refuse_some = |world: &World| {
        let mut random = fastrand::Rng::with_seed(3);
        // A purge needs every slot at once, and so would take long to end among them.
        let end = Instant::now() + Duration::from_secs(15);
        world.script(move |_, _, _| match random.u8(..5) {
            0 if Instant::now() < end => Fate::Forge(Reply::Refused(Refusal::WrongReplicaGroup)),
            _ => Fate::Pass,
        });
    };
    (0..20).for_each(|seed| {
        drop(run_with(seed, |_| {}, refuse_some).unwrap_or_else(|why| panic!("seed {seed}: {why}")))
    });
}

#[test]
fn a_panic_in_any_task_fails_the_run() {
    let result = run_with(0, |_| {}, |_| drop(actix_rt::spawn(async { panic!("planted") })));
    assert!(matches!(result, Err(Failure::Panicked(_))), "{result:?}");
}
