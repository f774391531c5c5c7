//! Scores a brick against the others, by both methods.
//!
//! Only comparisons count, so an idle cluster, or one that is slow all over, scores nothing.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::mad::{median, outlier, quantile};
use super::reading::{Demand, Span, Statistic};
use super::tarzan::Series;
use crate::protocol::{QueueKind, Statistics};

/// A brick is judged on this many beacon periods, and on at least this many that had requests.
const WINDOW: usize = 16;
const LEAST_READINGS: usize = 11;
/// A suspect is held to a low quantile of its readings and its peers to their medians, so it must
/// be slow for most of the window. A compaction or a burst is over sooner.
const SUSPECT_QUANTILE: f64 = 0.3;
/// A peer is a fair comparison unless the suspect has this many times its work.
const BUSIER: f64 = 1.3;

/// How readily a brick is called sick.
#[derive(Clone, Copy, Debug)]
pub struct Sensitivity {
    /// How many anomalies it takes.
    pub threshold: usize,
    /// Reports from a brick that has not been up for this long are ignored.
    pub warm_up: Duration,
}

/// A brick's anomalies, each in words.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Judgement {
    pub anomalies: Vec<String>,
    /// The brick has enough anomalies, and one of them says that it works slowly.
    pub sick: bool,
}

#[derive(Default)]
struct Track {
    reports: VecDeque<Statistics>,
    /// For each statistic, its last reading that had a value.
    latest: [Option<f64>; Statistic::COUNT],
    series: [Series; Statistic::COUNT],
}

impl Track {
    fn readings(&self, statistic: Statistic) -> Vec<f64> {
        let spans = self.reports.iter().zip(self.reports.iter().skip(1));
        spans.filter_map(|(from, to)| Span { from, to }.value(statistic)).collect()
    }

    fn demand(&self, queue: QueueKind) -> Option<Demand> {
        Some(Span { from: self.reports.front()?, to: self.reports.back()? }.demand(queue))
    }

    /// Whether it has had clearly more to do than `peer` in any of `queues`.
    fn is_busier_than(&self, peer: &Track, queues: &[QueueKind]) -> bool {
        queues.iter().filter_map(|&queue| self.demand(queue).zip(peer.demand(queue))).any(
            |(own, theirs)| {
                own.work_per_second > theirs.work_per_second * BUSIER
                    || own.work_per_request > theirs.work_per_request * BUSIER
            },
        )
    }
}

/// The recent reports of every brick.
pub struct Judge {
    sensitivity: Sensitivity,
    tracks: BTreeMap<String, Track>,
}

impl Judge {
    pub fn new(sensitivity: Sensitivity) -> Judge {
        Judge { sensitivity, tracks: BTreeMap::new() }
    }

    /// Takes the latest report of each brick that serves, once in each beacon period.
    pub fn observe(&mut self, mut reports: BTreeMap<String, Statistics>) {
        reports.retain(|_, report| {
            Duration::from_millis(report.uptime_ms) >= self.sensitivity.warm_up
        });
        self.tracks.retain(|name, track| {
            reports
                .get(name)
                .zip(track.reports.back())
                .is_some_and(|(now, before)| now.boot == before.boot)
        });
        for (name, report) in reports {
            let track = self.tracks.entry(name).or_default();
            match track.reports.back() {
                Some(before) if before.uptime_ms >= report.uptime_ms => continue,
                Some(from) => {
                    for (latest, statistic) in track.latest.iter_mut().zip(Statistic::all()) {
                        *latest = Span { from, to: &report }.value(statistic).or(*latest);
                    }
                }
                None => {}
            }
            if track.reports.len() > WINDOW {
                track.reports.pop_front();
            }
            track.reports.push_back(report);
        }
        // Discretized against the cluster of the same moment, so a change of load is no pattern.
        for (index, statistic) in Statistic::all().enumerate() {
            let middle =
                median(self.tracks.values().filter_map(|track| track.latest[index])).unwrap_or(0.0);
            for track in self.tracks.values_mut() {
                track.series[index].push(
                    track.latest[index]
                        .is_some_and(|value| statistic.margin().exceeded(value, middle)),
                );
            }
        }
    }

    pub fn judge(&self, name: &str) -> Judgement {
        let Some(track) = self.tracks.get(name).filter(|track| track.reports.len() > WINDOW) else {
            return Judgement::default();
        };
        let others: Vec<&Track> = self
            .tracks
            .iter()
            .filter(|(other, _)| *other != name)
            .map(|(_, track)| track)
            .collect();
        let (mut anomalies, mut has_symptom) = (Vec::new(), false);
        for (index, statistic) in Statistic::all().enumerate() {
            let peers = fair_peers(track, &others, statistic);
            let own = track.readings(statistic);
            let typical: Vec<f64> =
                peers.iter().filter_map(|peer| median(peer.readings(statistic))).collect();
            if own.len() >= LEAST_READINGS
                && let Some(value) = quantile(own, SUSPECT_QUANTILE)
                && let Some(middle) = outlier(value, &typical, statistic.margin())
            {
                anomalies.push(format!(
                    "{statistic} {} against a median of {}",
                    statistic.show(value),
                    statistic.show(middle)
                ));
                has_symptom |= statistic.is_symptom();
            }
            let series = track.series[index];
            if series
                .is_surprising(&peers.iter().map(|peer| peer.series[index]).collect::<Vec<_>>())
            {
                let (highs, readings) = series.highs();
                anomalies.push(format!(
                    "{statistic} high in {highs} of {readings} readings, unlike the others"
                ));
            }
        }
        Judgement { sick: has_symptom && anomalies.len() >= self.sensitivity.threshold, anomalies }
    }
}

/// The bricks that have about as much to do as `track`, or more. One that is busier than nearly
/// all is compared with them only if each unit of its work also takes far longer.
fn fair_peers<'a>(track: &Track, others: &[&'a Track], statistic: Statistic) -> Vec<&'a Track> {
    let queue = statistic.queue();
    let queues = if queue.is_some() { queue.as_slice() } else { &[QueueKind::Put] };
    let fair: Vec<&Track> =
        others.iter().copied().filter(|peer| !track.is_busier_than(peer, queues)).collect();
    let cost = |track: &Track| track.demand(queue?)?.busy_us_per_work;
    let costs = cost(track).zip(median(others.iter().filter_map(|peer| cost(peer))));
    match costs {
        Some((own, theirs)) if fair.len() < 2 && own > theirs * statistic.margin().ratio => {
            others.to_vec()
        }
        _ => fair,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What a brick does in one period: so many puts, in batches of this size and duration.
    #[derive(Clone, Copy)]
    struct Puts {
        count: u64,
        batch: u64,
        batch_ms: f64,
    }

    const IDLE: Puts = Puts { count: 0, batch: 1, batch_ms: 0.0 };
    const LIGHT: Puts = Puts { count: 5, batch: 1, batch_ms: 0.6 };
    const HEAVY: Puts = Puts { count: 5000, batch: 30, batch_ms: 3.0 };

    impl Puts {
        fn slower(self, factor: f64) -> Puts {
            Puts { batch_ms: self.batch_ms * factor, ..self }
        }
    }

    /// The first period in which a brick is sick, that brick, and the evidence. Every time is
    /// jittered by up to a half.
    fn first_sick(
        bricks: usize,
        threshold: usize,
        behave: impl Fn(u64, usize) -> Puts,
    ) -> Option<(u64, usize, String)> {
        let mut judge = Judge::new(Sensitivity { threshold, warm_up: Duration::from_secs(5) });
        let (mut reports, mut random) =
            (vec![Statistics::default(); bricks], fastrand::Rng::with_seed(1));
        (1..400).find_map(|period| {
            for (brick, report) in reports.iter_mut().enumerate() {
                let Puts { count, batch, batch_ms } = behave(period, brick);
                let total_us = (count as f64 * batch_ms * 1000.0 * (0.5 + random.f64())) as u64;
                report.uptime_ms = period * 500;
                report.put.successes += count;
                report.put.total_work += count as f64;
                report.put.total_latency_us += total_us;
                report.put.total_busy_us += total_us / batch;
            }
            judge.observe(
                reports
                    .iter()
                    .enumerate()
                    .map(|(brick, report)| (brick.to_string(), report.clone()))
                    .collect(),
            );
            let mut judgements = (0..bricks).map(|brick| (brick, judge.judge(&brick.to_string())));
            judgements
                .find(|(_, judgement)| judgement.sick)
                .map(|(brick, judgement)| (period, brick, judgement.anomalies.join("; ")))
        })
    }

    #[test]
    fn a_brick_ten_times_slower_is_sick_within_ten_seconds_at_any_load() {
        for (bricks, load) in [(3, LIGHT), (3, HEAVY), (6, LIGHT), (24, HEAVY)] {
            let slow =
                |period, brick| if brick == 1 && period > 100 { load.slower(10.0) } else { load };
            let (period, brick, evidence) = first_sick(bricks, 2, slow).unwrap();
            assert!((101..120).contains(&period) && brick == 1, "{period} {brick}");
            assert!(
                evidence.starts_with("put latency ")
                    && evidence.contains(" ms against a median of "),
                "{evidence}"
            );
            assert_eq!(first_sick(bricks, 5, slow), None, "with a higher threshold");
        }
    }

    #[test]
    fn a_slow_disk_is_sick_although_larger_batches_keep_its_throughput_up() {
        let slow = Puts { batch: 300, ..HEAVY.slower(10.0) };
        assert_eq!(
            first_sick(3, 2, |_, brick| if brick == 2 { slow } else { HEAVY }).unwrap().1,
            2
        );
    }

    #[test]
    fn a_busy_brick_is_left_alone_unless_it_is_also_slow() {
        assert_eq!(
            first_sick(3, 1, |_, brick| if brick == 0 { HEAVY.slower(3.0) } else { LIGHT }),
            None
        );
        assert_eq!(
            first_sick(9, 1, |_, brick| if brick < 3 { HEAVY.slower(3.0) } else { LIGHT }),
            None
        );
        let one_of_the_hot_group =
            |_, brick| [HEAVY.slower(10.0), HEAVY, HEAVY].get(brick).copied().unwrap_or(LIGHT);
        assert_eq!(first_sick(9, 2, one_of_the_hot_group).unwrap().1, 0);
    }

    #[test]
    fn idleness_warming_up_a_blip_or_slowness_all_over_is_left_alone() {
        let only_first =
            |slow: bool, brick| if slow && brick == 0 { HEAVY.slower(20.0) } else { HEAVY };
        assert_eq!(first_sick(3, 1, |_, _| IDLE), None);
        let burst =
            |period, brick| if (50..55).contains(&period) { only_first(true, brick) } else { IDLE };
        assert_eq!(first_sick(3, 1, burst), None);
        assert_eq!(first_sick(3, 1, |period, brick| only_first(period < 18, brick)), None);
        assert_eq!(first_sick(3, 1, |period, brick| only_first(period % 40 < 6, brick)), None);
        assert_eq!(
            first_sick(3, 1, |period, _| [IDLE, LIGHT, HEAVY, HEAVY.slower(50.0)]
                [period as usize / 30 % 4]),
            None
        );
    }
}
