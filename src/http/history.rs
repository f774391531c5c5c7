//! The last minutes of the cluster's traffic, so that a page has its charts as soon as it opens.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use actix_web::web;
use serde::Serialize;
use tokio::time::Instant;

use super::Console;
use crate::actors::node::Counters;
use crate::{CallStatistics, Traffic};

const PERIOD: Duration = Duration::from_secs(1);
const MAX_POINTS: usize = 300;

/// The cluster in one period. The counts are for each second.
#[derive(Debug, Default, Serialize)]
pub struct Point {
    time_ms: u64,
    reads: f64,
    writes: f64,
    failed: f64,
    read_repairs: f64,
    background_repairs: f64,
    p50_ms: Option<f64>,
    p99_ms: Option<f64>,
    requests: BTreeMap<String, f64>,
    /// The bricks that did not serve throughout.
    out: Vec<String>,
}

/// The rates of some counters. They go by the times of their beacons, which are not those of the points.
#[derive(Default)]
struct Meter {
    last: Option<(Instant, Vec<u64>)>,
    rates: Vec<f64>,
}

impl Meter {
    fn read(&mut self, now: Option<(Instant, Vec<u64>)>) -> &[f64] {
        match (&self.last, &now) {
            (Some((then, _)), Some((at, _))) if at <= then => return &self.rates,
            (Some((then, earlier)), Some((at, counts))) => {
                // After a restart, they count from zero again.
                let is_reset = counts.iter().zip(earlier).any(|(count, earlier)| count < earlier);
                let rate = |(&count, &earlier): (&u64, &u64)| {
                    (count - if is_reset { 0 } else { earlier }) as f64
                        / (*at - *then).as_secs_f64()
                };
                self.rates = counts.iter().zip(earlier).map(rate).collect();
            }
            _ => self.rates.clear(),
        }
        self.last = now;
        &self.rates
    }
}

#[derive(Default)]
struct Watch {
    restarts: Option<u64>,
    has_served: bool,
    traffic: Meter,
    requests: Meter,
}

#[derive(Default)]
pub struct History {
    points: VecDeque<Point>,
    watches: BTreeMap<String, Watch>,
}

pub async fn keep(console: web::Data<Console>) {
    loop {
        console.history.borrow_mut().add(console.node.unix_ms(), console.node.counters());
        tokio::time::sleep(PERIOD).await;
    }
}

/// Reads, writes, failures and the two kinds of repairs; and then the latencies.
fn counters(traffic: &Traffic) -> Vec<u64> {
    let sum = |of: &dyn Fn(&CallStatistics) -> u64| {
        traffic.calls().iter().fold(0, |sum, (_, calls)| of(calls).saturating_add(sum))
    };
    let failed = sum(&|calls| calls.unavailable.saturating_add(calls.unknown));
    let writes = traffic.put.ok.saturating_add(traffic.update.ok);
    let latencies =
        (0..traffic.get.latencies.len()).map(|bucket| sum(&|calls| calls.latencies[bucket]));
    [traffic.get.ok, writes, failed, traffic.read_repairs, traffic.background_repairs]
        .into_iter()
        .chain(latencies)
        .collect()
}

/// Interpolated within its bucket, as Prometheus does.
fn percentile_ms(latencies: &[f64], fraction: f64) -> Option<f64> {
    let mut wanted =
        Some(fraction * latencies.iter().sum::<f64>()).filter(|&wanted| wanted > 0.0)?;
    let mut lower_ms = 0.0;
    for (count, upper_us) in latencies.iter().zip(CallStatistics::BOUNDS_US) {
        let upper_ms = upper_us as f64 / 1000.0;
        if wanted <= *count {
            return Some(lower_ms + (upper_ms - lower_ms) * wanted / count);
        }
        (wanted, lower_ms) = (wanted - count, upper_ms);
    }
    Some(lower_ms)
}

impl History {
    pub fn after(&self, time_ms: u64) -> impl Iterator<Item = &Point> {
        self.points.iter().filter(move |point| point.time_ms > time_ms)
    }

    fn add(&mut self, time_ms: u64, nodes: Vec<Counters>) {
        let (mut point, mut earlier) =
            (Point { time_ms, ..Point::default() }, std::mem::take(&mut self.watches));
        let mut sums = vec![0.0; counters(&Traffic::default()).len()];
        for Counters { name, serves, restarts, traffic, requests } in nodes {
            let (mut watch, is_heard) =
                (earlier.remove(&name).unwrap_or_default(), traffic.is_some());
            let rates = watch.traffic.read(traffic.map(|(at, traffic)| (at, counters(&traffic))));
            sums.iter_mut().zip(rates).for_each(|(sum, rate)| *sum += rate);
            let rates = watch.requests.read(requests.map(|(at, count)| (at, vec![count])));
            point.requests.insert(name.clone(), rates.first().map_or(0.0, |rate| rate.round()));
            // One that has yet to serve for the first time is starting, and not out.
            let has_restarted = watch.restarts.is_some_and(|before| before != restarts);
            if has_restarted || (watch.has_served && !serves) {
                point.out.push(name.clone());
            }
            watch.has_served |= serves;
            // A node that has not been heard yet has no count.
            watch.restarts = (watch.has_served || is_heard).then_some(restarts);
            self.watches.insert(name, watch);
        }
        if let Some((&counts, latencies)) = sums.split_first_chunk() {
            [
                point.reads,
                point.writes,
                point.failed,
                point.read_repairs,
                point.background_repairs,
            ] = counts;
            [point.p50_ms, point.p99_ms] =
                [0.5, 0.99].map(|fraction| percentile_ms(latencies, fraction));
        }
        // The cluster's clock may have been set back.
        self.points.retain(|point| point.time_ms < time_ms);
        self.points.drain(..usize::from(self.points.len() == MAX_POINTS));
        self.points.push_back(point);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_follow_the_beacons_through_a_restart_and_a_silence() {
        let (mut history, start) = (History::default(), Instant::now());
        let beacons =
            [(0, 100, 0), (500, 150, 0), (500, 150, 0), (2500, 40, 1), (0, 0, 1), (4000, 90, 1)];
        for (index, (at_ms, count, restarts)) in beacons.into_iter().enumerate() {
            let (at, mut traffic) = (start + Duration::from_millis(at_ms), Traffic::default());
            (traffic.get.ok, traffic.get.latencies[4]) = (count, count);
            let (traffic, requests) =
                ((count > 0).then_some((at, traffic)), (count > 0).then_some((at, count)));
            history.add(
                1 + index as u64,
                vec![Counters { name: "a".into(), serves: count > 0, restarts, traffic, requests }],
            );
        }
        let seen: Vec<_> = history
            .after(0)
            .map(|point| (point.reads, point.requests["a"], point.out.len()))
            .collect();
        assert_eq!(
            seen,
            [
                (0., 0., 0),
                (100., 100., 0),
                (100., 100., 0),
                (20., 20., 1),
                (0., 0., 1),
                (0., 0., 0)
            ]
        );
        assert_eq!(history.after(1).next().unwrap().p50_ms, Some(1.75));
        (10..1000).for_each(|time_ms| history.add(time_ms, Vec::new()));
        assert_eq!(history.after(0).count(), MAX_POINTS);
    }

    #[test]
    fn a_restart_shows_even_if_no_point_has_seen_the_brick_serve() {
        let mut history = History::default();
        for (time_ms, serves, restarts) in [(1, false, 0), (2, true, 1)] {
            let (traffic, requests) = (Some((Instant::now(), Traffic::default())), None);
            let counters = Counters { name: "a".into(), serves, restarts, traffic, requests };
            history.add(time_ms, vec![counters]);
        }
        assert_eq!(Vec::from_iter(history.after(0).map(|point| point.out.len())), [0, 1]);
    }
}
