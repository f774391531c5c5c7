//! What load to make.

use std::time::Duration;

use clap::{Args, ValueEnum, value_parser};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;
use serde::Serialize;

use super::checker::MIN_VALUE_BYTES;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Call {
    Read,
    Write,
    ReadModifyWrite,
    /// Failed, or due and never sent.
    Failed,
}

/// YCSB's.
const ZIPF_EXPONENT: f64 = 0.99;
const MAX_DURATION: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, PartialEq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
enum Mix {
    /// Half reads, half writes
    A,
    /// 95% reads
    B,
    /// Only reads
    C,
    /// Half reads, half a read and then a write of its key
    F,
}

#[derive(Clone, Copy, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
enum Distribution {
    Uniform,
    Zipfian,
}

#[derive(Args, Clone, Serialize)]
pub struct Workload {
    /// One of YCSB's mixes
    #[arg(long, default_value = "a", ignore_case = true)]
    mix: Mix,
    /// Instead of a mix, this percentage of writes
    #[arg(long, conflicts_with = "mix", value_name = "PERCENT", value_parser = value_parser!(u32).range(..=100))]
    writes: Option<u32>,
    /// How keys are chosen
    #[arg(long, default_value = "uniform")]
    distribution: Distribution,
    /// How many keys there are: bench:0 and so on
    #[arg(long, default_value_t = 100_000, value_name = "N", value_parser = value_parser!(u64).range(1..=1 << 32))]
    pub keys: u64,
    /// The size of each value, which does not compress
    #[arg(long, default_value_t = 1024, value_name = "BYTES", value_parser = value_parser!(u32).range(MIN_VALUE_BYTES..=1 << 27))]
    pub value_size: u32,
    /// How many operations may be under way at once
    #[arg(long, default_value_t = 64, value_name = "N", value_parser = value_parser!(u32).range(1..=50_000))]
    pub clients: u32,
    /// Begin so many operations a second, rather than each as soon as a client is free
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=10_000_000))]
    pub rate: Option<u32>,
    /// How long to measure
    #[arg(long, default_value = "10s", value_name = "TIME", value_parser = span)]
    #[serde(with = "humantime_serde")]
    pub duration: Duration,
    /// When a call counts as failed
    #[arg(long, default_value = "10s", value_name = "TIME", value_parser = span)]
    #[serde(with = "humantime_serde")]
    pub timeout: Duration,
    /// Use the keys that an earlier run has left
    #[arg(long)]
    pub no_fill: bool,
    /// For the choice of keys and operations
    #[arg(long, default_value_t = 0, value_name = "N")]
    seed: u64,
}

#[derive(Debug, thiserror::Error)]
enum SpanError {
    #[error(transparent)]
    Malformed(#[from] humantime::DurationError),
    #[error("use a time from 1ms to 1h")]
    OutOfRange,
}

fn span(text: &str) -> Result<Duration, SpanError> {
    let span = humantime::parse_duration(text)?;
    (!span.is_zero() && span <= MAX_DURATION).then_some(span).ok_or(SpanError::OutOfRange)
}

pub fn name(key: u64) -> String {
    format!("bench:{key}")
}

/// One client's operations.
pub struct Choices {
    random: SmallRng,
    keys: u64,
    zipf: Option<Zipf<f64>>,
    write: Call,
    percent: u32,
}

impl Workload {
    pub(super) fn choices(&self, client: u64) -> Choices {
        let (write, percent) = match self.mix {
            Mix::A => (Call::Write, 50),
            Mix::B => (Call::Write, 5),
            Mix::C => (Call::Write, 0),
            Mix::F => (Call::ReadModifyWrite, 50),
        };
        let zipf = match self.distribution {
            Distribution::Uniform => None,
            Distribution::Zipfian => Zipf::new(self.keys as f64, ZIPF_EXPONENT).ok(),
        };
        let random = SmallRng::seed_from_u64(self.seed ^ client << 32);
        Choices { random, keys: self.keys, zipf, write, percent: self.writes.unwrap_or(percent) }
    }
}

impl Choices {
    pub fn next(&mut self) -> (u64, Call) {
        let key = match self.zipf {
            Some(zipf) => self.random.sample(zipf) as u64 - 1,
            None => self.random.random_range(0..self.keys),
        };
        (key, if self.random.random_ratio(self.percent, 100) { self.write } else { Call::Read })
    }
}
