//! A backup is of one moment.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use super::{fill, report};
use crate::support::{Redis, Sandbox, until};

const CHAIN: usize = 12;

fn numbers(redis: &mut Redis, prefix: &str) -> Vec<i64> {
    (0..CHAIN).map(|n| redis.run(&format!("GET {prefix}{n}")).parse().unwrap_or(0)).collect()
}

#[test]
fn a_backup_has_no_half_transaction_and_no_write_without_those_before_it() {
    let (old, new) = (Sandbox::new(), Sandbox::new());
    let _clusters = [old.start("launch --bricks 4"), new.start("up")];
    fill(&mut old.redis(0), 3000);
    let (is_over, rounds) = (AtomicBool::new(false), [(); 2].map(|()| AtomicUsize::new(0)));
    let counting = |writer: usize| {
        (1..).take_while(|_| !is_over.load(Relaxed)).inspect({
            let rounds = &rounds[writer];
            move |&round| rounds.store(round, Relaxed)
        })
    };
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut nodes = [0, 1].map(|node| old.redis(node));
            for round in counting(0) {
                (0..CHAIN)
                    .for_each(|n| nodes[n % 2].expect(&format!("SET chain{n} {round} => +OK")));
            }
        });
        scope.spawn(|| {
            let mut redis = old.redis(2);
            for round in counting(1) {
                let (from, to) = (round % CHAIN, round * 5 % 11);
                redis.expect(&format!(
                    "MULTI => +OK\nDECR account{from} => +QUEUED\nINCR account{to} => +QUEUED
                     RPUSH log {round:0500} => +QUEUED\nINCR logged => +QUEUED\nEXEC => *[..."
                ));
            }
        });
        let stop = Stop(&is_over);
        until("both write", || rounds.iter().all(|rounds| rounds.load(Relaxed) > 20));
        (0..3).for_each(|number| {
            drop(report(&old, &format!("backup {}{number}", new.path("b").display())))
        });
        drop(stop);
    });
    let mut redis = new.redis(0);
    for number in 0..3 {
        report(&new, &format!("restore b{number}"));
        let chain = numbers(&mut redis, "chain");
        assert!(chain.is_sorted_by(|a, b| a >= b) && chain[0] - chain[CHAIN - 1] <= 1, "{chain:?}");
        assert!(chain[0] >= 20 && numbers(&mut redis, "account").iter().sum::<i64>() == 0);
        assert_eq!(redis.run("LLEN log")[1..], redis.run("GET logged"));
    }
}

/// Ends the writers of a test, also one that fails.
pub struct Stop<'a>(pub &'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}
