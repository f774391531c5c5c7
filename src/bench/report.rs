//! What was measured.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;
use tokio::time::Instant;

use super::workload::{Call, Workload};

const STEP: Duration = Duration::from_millis(250);
const MAX_EXAMPLES: usize = 5;

#[derive(Serialize)]
pub struct Report {
    workload: Workload,
    /// When the measuring began, in Unix time.
    began_ms: u64,
    per_second: f64,
    pub errors: u64,
    /// Reads that returned what they must not.
    pub wrong: u64,
    unsent: u64,
    /// The longest time without an acknowledged write, if there were any.
    longest_write_pause_ms: Option<f64>,
    calls: BTreeMap<Call, Latencies>,
    examples: Vec<String>,
    step_ms: u64,
    timeline: Vec<Step>,
}

#[derive(Serialize)]
struct Latencies {
    count: u64,
    p50_ms: f64,
    p90_ms: f64,
    p99_ms: f64,
    p999_ms: f64,
    max_ms: f64,
}

/// The operations that ended in one step, and the time that they took together.
#[derive(Clone, Default, Serialize)]
struct Step {
    reads: u64,
    writes: u64,
    errors: u64,
    read_us: u64,
    write_us: u64,
}

pub struct Recorder {
    began: Instant,
    began_ms: u64,
    ends: Instant,
    empty: Histogram<u64>,
    latencies: BTreeMap<Call, Histogram<u64>>,
    timeline: Vec<Step>,
    last_write: Option<Instant>,
    longest_pause: Duration,
    errors: u64,
    wrong: u64,
    examples: Vec<String>,
}

impl Recorder {
    pub fn new() -> Result<Recorder, hdrhistogram::CreationError> {
        Ok(Recorder {
            began: Instant::now(),
            began_ms: 0,
            ends: Instant::now(),
            empty: Histogram::new(3)?,
            latencies: BTreeMap::new(),
            timeline: Vec::new(),
            last_write: None,
            longest_pause: Duration::ZERO,
            errors: 0,
            wrong: 0,
            examples: Vec::new(),
        })
    }

    pub fn begin(&mut self, duration: Duration) -> Instant {
        self.began = Instant::now();
        self.began_ms = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        self.ends = self.began + duration;
        self.timeline = vec![Step::default(); duration.div_duration_f64(STEP).ceil() as usize];
        self.began
    }

    pub fn record(&mut self, call: Call, due: Instant, outcome: Result<(), impl ToString>) {
        let now = Instant::now();
        let call = if outcome.is_ok() { call } else { Call::Failed };
        let took_us = self.time(call, now - due);
        if matches!(call, Call::Write | Call::ReadModifyWrite) {
            let since = self.last_write.replace(now).unwrap_or(self.began);
            self.longest_pause = self.longest_pause.max(now - since);
        }
        // What ends late has its latency counted, but adds nothing to the throughput.
        let index = (now - self.began).div_duration_f64(STEP) as usize;
        match (self.timeline.get_mut(index).filter(|_| now < self.ends), call) {
            (None, _) => {}
            (Some(step), Call::Failed) => step.errors += 1,
            (Some(step), Call::Read) => {
                (step.reads, step.read_us) = (step.reads + 1, step.read_us + took_us)
            }
            (Some(step), _) => {
                (step.writes, step.write_us) = (step.writes + 1, step.write_us + took_us)
            }
        }
        if let Err(why) = outcome {
            self.errors += 1;
            self.note(why.to_string());
        }
    }

    pub fn omit(&mut self, due: Instant) {
        self.time(Call::Failed, self.ends - due);
    }

    pub fn wrong(&mut self, why: String) {
        self.wrong += 1;
        self.note(why);
    }

    fn time(&mut self, call: Call, took: Duration) -> u64 {
        let took_us = took.as_micros() as u64;
        // It grows as needed.
        let _ = self.latencies.entry(call).or_insert_with(|| self.empty.clone()).record(took_us);
        took_us
    }

    fn note(&mut self, why: String) {
        if self.examples.len() < MAX_EXAMPLES && !self.examples.contains(&why) {
            self.examples.push(why);
        }
    }

    pub fn report(&self, workload: &Workload, unsent: u64) -> Report {
        let summary = |(&call, histogram): (&Call, &Histogram<u64>)| {
            let [p50_ms, p90_ms, p99_ms, p999_ms, max_ms] = [0.5, 0.9, 0.99, 0.999, 1.0]
                .map(|quantile| histogram.value_at_quantile(quantile) as f64 / 1000.0);
            (call, Latencies { count: histogram.len(), p50_ms, p90_ms, p99_ms, p999_ms, max_ms })
        };
        let done: u64 = self.timeline.iter().map(|step| step.reads + step.writes).sum();
        let pause = self
            .last_write
            .map(|last| self.longest_pause.max(self.ends.saturating_duration_since(last)));
        Report {
            workload: workload.clone(),
            began_ms: self.began_ms,
            per_second: done as f64 / workload.duration.as_secs_f64(),
            errors: self.errors,
            wrong: self.wrong,
            unsent,
            longest_write_pause_ms: pause.map(|pause| pause.as_secs_f64() * 1000.0),
            calls: self.latencies.iter().map(summary).collect(),
            examples: self.examples.clone(),
            step_ms: STEP.as_millis() as u64,
            timeline: self.timeline.clone(),
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Report { per_second, errors, wrong, unsent, .. } = self;
        writeln!(
            f,
            "{per_second:.0} operations a second, with {errors} errors and {wrong} wrong reads\n"
        )?;
        writeln!(
            f,
            "{:17} {:>10} {:>8} {:>8} {:>8} {:>8} {:>8}",
            "MILLISECONDS", "COUNT", "50%", "90%", "99%", "99.9%", "MAX"
        )?;
        for (call, Latencies { count, p50_ms, p90_ms, p99_ms, p999_ms, max_ms }) in &self.calls {
            let name = ["read", "write", "read-modify-write", "failed or unsent"][*call as usize];
            writeln!(
                f,
                "{name:17} {count:10} {p50_ms:8.2} {p90_ms:8.2} {p99_ms:8.2} {p999_ms:8.2} {max_ms:8.2}"
            )?;
        }
        if let Some(pause_ms) = self.longest_write_pause_ms {
            writeln!(f, "\nthe longest pause in writes was {pause_ms:.0} ms")?;
        }
        if *unsent > 0 {
            writeln!(
                f,
                "{unsent} operations were due and never sent; lower --rate, or raise --clients"
            )?;
        }
        self.examples
            .iter()
            .try_for_each(|example| writeln!(f, "for example: {}", example.escape_debug()))
    }
}
