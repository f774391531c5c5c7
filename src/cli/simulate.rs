//! `simulate`: a soak of seeded runs, or the replay of one.

use std::sync::atomic::{AtomicU64, Ordering};

use clap::Args;

use super::{Exit, Failure, json, print};
use crate::sim::failure;
use crate::sim::scenario::{self, Report};

#[derive(Args)]
pub struct SimulateArgs {
    /// The first seed
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// How many seeds to run; with 1, DSTORE_LOG=info tells the story
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u64).range(1..=1 << 40))]
    runs: u64,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Debug, thiserror::Error)]
enum SoakError {
    #[error("{why}\nseed {seed} failed; replay it with `dstore simulate --seed {seed} --runs 1`")]
    Run { seed: u64, why: failure::Failure },
    #[error("the simulator panicked")]
    Panicked,
}

pub fn simulate(args: &SimulateArgs) -> Result<(), Failure> {
    let next = AtomicU64::new(0);
    let soak = || {
        let mut total = Report::default();
        while let run = next.fetch_add(1, Ordering::Relaxed)
            && run < args.runs
        {
            let seed = args.seed.wrapping_add(run);
            add(
                &mut total,
                scenario::run(seed).map_err(|why| {
                    next.store(args.runs, Ordering::Relaxed);
                    SoakError::Run { seed, why }
                })?,
            );
        }
        Ok(total)
    };
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let totals: Vec<Result<Report, SoakError>> = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..threads).map(|_| scope.spawn(soak)).collect();
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap_or(Err(SoakError::Panicked)))
            .collect()
    });
    let mut total = Report::default();
    for part in totals {
        add(&mut total, part.map_err(|why| Failure(Exit::Negative, why.to_string()))?);
    }
    let Report {
        reads,
        acknowledged,
        unknown,
        not_applied,
        transactions,
        backups,
        faults,
        events,
        virtual_time,
        trace,
    } = total;
    if args.json {
        return print(json(&serde_json::json!({
            "runs": args.runs, "trace": format!("{trace:016x}"), "faults": faults, "events": events,
            "reads": reads, "acknowledged": acknowledged, "unknown": unknown, "not_applied": not_applied,
            "transactions": transactions, "backups": backups,
        })));
    }
    let events: Vec<_> = events.iter().map(|(kind, count)| format!("{count} {kind}")).collect();
    print(format!(
        "{} runs passed: {} s of virtual time, {} faults, trace {trace:016x}\n\
         {reads} reads; writes: {acknowledged} acknowledged, {unknown} unknown, {not_applied} not applied; \
         {transactions} transactions on lists; {backups} backups\n\
         events: {}\n",
        args.runs,
        virtual_time.as_secs(),
        faults.values().sum::<usize>(),
        events.join(", "),
    ))
}

fn add(total: &mut Report, run: Report) {
    total.reads += run.reads;
    total.acknowledged += run.acknowledged;
    total.unknown += run.unknown;
    total.not_applied += run.not_applied;
    total.transactions += run.transactions;
    total.backups += run.backups;
    total.virtual_time += run.virtual_time;
    total.trace ^= run.trace;
    run.events
        .into_iter()
        .for_each(|(kind, count)| *total.events.entry(kind).or_default() += count);
    run.faults
        .into_iter()
        .for_each(|(name, count)| *total.faults.entry(name).or_default() += count);
}
