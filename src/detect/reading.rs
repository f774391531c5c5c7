//! What a brick did between two of its beacons, and the statistics that are judged.

use std::fmt;

use super::mad::Margin;
use crate::protocol::{QueueKind, QueueStatistics, Statistics};

/// One row of the paper's table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Statistic {
    CpuLoad,
    Memory,
    /// Ours: how late the brick's timer fires, which shows a process that is starved or swapping.
    SchedulingDelay,
    /// Ours: what the Dlibs wait beyond the time in its queues, of which the brick itself knows nothing.
    OutsideWait,
    Length(QueueKind),
    Drops(QueueKind),
    QueueDelay(QueueKind),
    Latency(QueueKind),
}

impl Statistic {
    pub const COUNT: usize = 16;

    pub fn all() -> impl Iterator<Item = Statistic> {
        use Statistic::*;
        let of_queue = |queue| [Latency(queue), QueueDelay(queue), Length(queue), Drops(queue)];
        QueueKind::ALL.into_iter().rev().flat_map(of_queue).chain([
            SchedulingDelay,
            OutsideWait,
            CpuLoad,
            Memory,
        ])
    }

    /// Whether it means that the brick works slowly. The others also rise when it is merely busy, or far away.
    pub fn is_symptom(self) -> bool {
        matches!(self, Statistic::Latency(_) | Statistic::SchedulingDelay)
    }

    pub fn queue(self) -> Option<QueueKind> {
        use Statistic::*;
        match self {
            Length(queue) | Drops(queue) | QueueDelay(queue) | Latency(queue) => Some(queue),
            CpuLoad | Memory | SchedulingDelay | OutsideWait => None,
        }
    }

    pub fn margin(self) -> Margin {
        let floor = match self {
            Statistic::CpuLoad => 0.2,
            Statistic::Memory => 256.0,
            Statistic::SchedulingDelay => 20.0,
            Statistic::OutsideWait => 10.0,
            Statistic::Length(_) => 16.0,
            Statistic::Drops(_) => 1.0,
            Statistic::QueueDelay(_) | Statistic::Latency(_) => 2.0,
        };
        Margin { ratio: 3.0, floor }
    }

    pub fn show(self, value: f64) -> String {
        let unit = match self {
            Statistic::CpuLoad => " cores",
            Statistic::Memory => " MiB",
            Statistic::Length(_) => "",
            Statistic::Drops(_) => "/s",
            _ => " ms",
        };
        format!("{value:.*}{unit}", usize::from(value < 10.0))
    }
}

impl fmt::Display for Statistic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Statistic::CpuLoad => f.write_str("CPU load"),
            Statistic::Memory => f.write_str("memory"),
            Statistic::SchedulingDelay => f.write_str("scheduling delay"),
            Statistic::OutsideWait => f.write_str("clients' wait outside its queues"),
            Statistic::Length(queue) => write!(f, "{queue} queue length"),
            Statistic::Drops(queue) => write!(f, "{queue} drops"),
            Statistic::QueueDelay(queue) => write!(f, "{queue} queue delay"),
            Statistic::Latency(queue) => write!(f, "{queue} latency"),
        }
    }
}

/// The span between two reports of one boot.
pub struct Span<'a> {
    pub from: &'a Statistics,
    pub to: &'a Statistics,
}

/// How much was asked of a queue's workers.
#[derive(Clone, Copy, Debug)]
pub struct Demand {
    pub work_per_second: f64,
    /// High when its caches are cold or its values large.
    pub work_per_request: f64,
    /// Workers that share a saturated disk each wait for the others, so this is no more than the
    /// whole queue's rate implies.
    pub us_per_work: Option<f64>,
}

impl Span<'_> {
    fn seconds(&self) -> f64 {
        self.to.uptime_ms.saturating_sub(self.from.uptime_ms).max(1) as f64 / 1000.0
    }

    fn rise(&self, queue: QueueKind, total: fn(&QueueStatistics) -> u64) -> f64 {
        total(self.to.queues()[queue as usize])
            .saturating_sub(total(self.from.queues()[queue as usize])) as f64
    }

    fn mean_ms(&self, queue: QueueKind, total_us: fn(&QueueStatistics) -> u64) -> Option<f64> {
        let successes = self.rise(queue, |queue| queue.successes);
        (successes > 0.0).then(|| self.rise(queue, total_us) / successes / 1000.0)
    }

    /// `None` for a time that no request was there to measure.
    pub fn value(&self, statistic: Statistic) -> Option<f64> {
        let Span { from, to } = self;
        match statistic {
            Statistic::CpuLoad => {
                Some(to.cpu_ms.saturating_sub(from.cpu_ms) as f64 / 1000.0 / self.seconds())
            }
            Statistic::Memory => Some((to.memory_bytes >> 20) as f64),
            Statistic::SchedulingDelay => {
                let ticks = to.ticks.checked_sub(from.ticks).filter(|&ticks| ticks > 0)?;
                Some(
                    to.tick_delay_us.saturating_sub(from.tick_delay_us) as f64
                        / ticks as f64
                        / 1000.0,
                )
            }
            Statistic::OutsideWait => {
                let requests =
                    to.client_requests.checked_sub(from.client_requests).filter(|&n| n > 0)?;
                let waited_us = to.client_wait_us.saturating_sub(from.client_wait_us) as f64;
                let all = |total| {
                    QueueKind::ALL.into_iter().map(|queue| self.rise(queue, total)).sum::<f64>()
                };
                let inside_us =
                    all(|queue| queue.total_delay_us) + all(|queue| queue.total_latency_us);
                let inside_us = inside_us / all(|queue| queue.successes).max(1.0);
                Some((waited_us / requests as f64 - inside_us).max(0.0) / 1000.0)
            }
            Statistic::Length(queue) => Some(to.queues()[queue as usize].length as f64),
            Statistic::Drops(queue) => Some(self.rise(queue, |queue| queue.drops) / self.seconds()),
            Statistic::QueueDelay(queue) => self.mean_ms(queue, |queue| queue.total_delay_us),
            Statistic::Latency(queue) => {
                // A stalled disk finishes nothing, so a batch that outlasts the span speaks for it.
                let running_ms = to.queues()[queue as usize].running_us as f64 / 1000.0;
                let stalled = (running_ms >= self.seconds() * 1000.0).then_some(running_ms);
                stalled.or_else(|| self.mean_ms(queue, |queue| queue.total_latency_us))
            }
        }
    }

    pub fn demand(&self, queue: QueueKind) -> Demand {
        let [from, to] = [self.from, self.to].map(|statistics| statistics.queues()[queue as usize]);
        let work = (to.total_work - from.total_work).max(0.0);
        Demand {
            work_per_second: work / self.seconds(),
            work_per_request: work / self.rise(queue, |queue| queue.successes).max(1.0),
            us_per_work: (work > 0.0).then(|| {
                self.rise(queue, |queue| queue.total_busy_us).min(self.seconds() * 1e6) / work
            }),
        }
    }
}
