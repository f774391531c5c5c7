//! Scores a brick against the others, by both methods.
//!
//! Only comparisons count, so an idle cluster, or one that is slow all over, scores nothing.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::mad::{median, outlier, quantile};
use super::reading::{Demand, Span, Statistic};
use super::tarzan::Series;
use crate::protocol::lessons::Lessons;
use crate::protocol::{QueueKind, Statistics};

/// The deviation is taken over this many beacon periods. A suspect must be an outlier in each of
/// them, against its peers' medians. A compaction or a burst is over sooner.
const WINDOW: usize = 5;
/// A peer is a fair comparison unless the suspect has this many times its work.
const BUSIER: f64 = 1.3;
/// Reads are merely queueing for a saturated disk unless each takes this many times as long.
const SLOWER: f64 = 2.0;

/// How readily a brick is called sick.
#[derive(Clone, Copy, Debug)]
pub struct Sensitivity {
    /// The score that it takes, for a symptom of which nothing has been learnt.
    pub threshold: usize,
    /// Reports from a brick that has not been up for this long are ignored.
    pub warm_up: Duration,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Judgement {
    /// Each in words.
    pub anomalies: Vec<String>,
    /// Their points.
    pub score: usize,
    /// Those of their statistics which say that the brick works slowly.
    pub symptoms: Vec<Statistic>,
    /// The lowest threshold of any symptom.
    pub threshold: Option<usize>,
}

impl Judgement {
    pub fn is_sick(&self) -> bool {
        self.threshold.is_some_and(|threshold| self.score >= threshold)
    }
}

#[derive(Default)]
struct Track {
    reports: VecDeque<Statistics>,
    /// For each statistic, its last reading that had a value.
    latest: [Option<f64>; Statistic::COUNT],
    series: [Series; Statistic::COUNT],
    /// For each, how many readings it has had since its last high one.
    calm: [u32; Statistic::COUNT],
}

impl Track {
    fn readings(&self, statistic: Statistic) -> Vec<f64> {
        let spans = self.reports.iter().zip(self.reports.iter().skip(1));
        spans.filter_map(|(from, to)| Span { from, to }.value(statistic)).collect()
    }

    fn demand(&self, queue: QueueKind) -> Option<Demand> {
        Some(Span { from: self.reports.front()?, to: self.reports.back()? }.demand(queue))
    }

    /// Whether some read was at the disk all the time.
    fn is_saturated_by_reads(&self) -> bool {
        let busy_us = |reads: Demand| Some(reads.us_per_work? * reads.work_per_second);
        self.demand(QueueKind::Read).and_then(busy_us).is_some_and(|us| us > 0.99e6)
    }

    /// Whether it has had clearly more to do than `peer` in `queue`.
    fn is_busier_than(&self, peer: &Track, queue: QueueKind) -> bool {
        self.demand(queue).zip(peer.demand(queue)).is_some_and(|(own, theirs)| {
            own.work_per_second > theirs.work_per_second * BUSIER
                || own.work_per_request > theirs.work_per_request * BUSIER
        })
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
        let mut fresh = BTreeMap::new();
        for (name, report) in reports {
            let track = self.tracks.entry(name.clone()).or_default();
            match track.reports.back() {
                Some(before) if before.uptime_ms >= report.uptime_ms => continue,
                Some(from) => {
                    let span = Span { from, to: &report };
                    let values: Vec<_> = Statistic::all().map(|each| span.value(each)).collect();
                    for (latest, value) in track.latest.iter_mut().zip(&values) {
                        *latest = value.or(*latest);
                    }
                    fresh.insert(name, values);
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
            for (name, track) in &mut self.tracks {
                let Some(values) = fresh.get(name) else { continue };
                let high = values[index].map(|value| statistic.margin().exceeded(value, middle));
                track.series[index].push(high == Some(true));
                let calm = &mut track.calm[index];
                *calm = high.map_or(*calm, |high| if high { 0 } else { calm.saturating_add(1) });
            }
        }
    }

    /// The start of the brick `name` that is being judged.
    pub fn boot(&self, name: &str) -> Option<u32> {
        Some(self.tracks.get(name)?.reports.back()?.boot)
    }

    /// How many readings of `statistic` the brick has had since its last high one.
    pub fn calm_readings(&self, name: &str, statistic: Statistic) -> u32 {
        let index = Statistic::all().position(|each| each == statistic);
        self.tracks.get(name).zip(index).map_or(0, |(track, index)| track.calm[index])
    }

    pub fn judge(&self, name: &str, lessons: &Lessons) -> Judgement {
        let mut judgement = Judgement::default();
        let Some(track) = self.tracks.get(name).filter(|track| track.reports.len() > WINDOW) else {
            return judgement;
        };
        let others = self.tracks.iter().filter(|(other, _)| *other != name);
        let others: Vec<&Track> = others.map(|(_, track)| track).collect();
        for (index, statistic) in Statistic::all().enumerate() {
            let peers = fair_peers(track, &others, statistic);
            let found = [deviation(track, &peers, statistic), pattern(track, &peers, index)];
            if statistic.is_symptom() && found.iter().any(Option::is_some) {
                judgement.symptoms.push(statistic);
            }
            for (points, evidence) in found.into_iter().flatten() {
                judgement.score += points;
                judgement.anomalies.push(format!("{statistic} {evidence}"));
            }
        }
        let threshold = |symptom: &Statistic| {
            lessons
                .thresholds
                .get(&symptom.to_string())
                .copied()
                .unwrap_or(self.sensitivity.threshold)
        };
        judgement.threshold = judgement.symptoms.iter().map(threshold).min();
        judgement
    }
}

/// The points and the evidence by the median absolute deviation, if that finds an anomaly.
fn deviation(track: &Track, peers: &[&Track], statistic: Statistic) -> Option<(usize, String)> {
    let own = Some(track.readings(statistic)).filter(|own| own.len() == WINDOW)?;
    let typical: Vec<_> =
        peers.iter().filter_map(|peer| median(peer.readings(statistic))).collect();
    let middle = outlier(quantile(own.clone(), 0.0)?, &typical, statistic.margin())?;
    let value = median(own)?;
    let evidence =
        format!("{} against a median of {}", statistic.show(value), statistic.show(middle));
    Some((statistic.margin().points(value, middle), evidence))
}

/// The same by Tarzan.
fn pattern(track: &Track, peers: &[&Track], index: usize) -> Option<(usize, String)> {
    let theirs: Vec<_> = peers.iter().map(|peer| peer.series[index]).collect();
    let points = Some(track.series[index].surprise(&theirs)).filter(|&points| points > 0)?;
    let (highs, readings) = track.series[index].highs();
    Some((points, format!("high in {highs} of {readings} readings, unlike the others")))
}

/// The bricks that have about as much to do as `track`, or more. One that is busier than nearly
/// all is compared with them only if each unit of its work also takes far longer.
fn fair_peers<'a>(track: &Track, others: &[&'a Track], statistic: Statistic) -> Vec<&'a Track> {
    let slowness = |queue| {
        let cost = |track: &Track| track.demand(queue)?.us_per_work;
        Some(cost(track)? / median(others.iter().filter_map(|peer| cost(peer)))?)
    };
    let queue = statistic.queue();
    let reads_keep_up = |queue| slowness(queue).is_some_and(|slowness| slowness < SLOWER);
    let compared = match queue {
        Some(queue @ (QueueKind::Read | QueueKind::Ts)) if reads_keep_up(queue) => {
            return Vec::new();
        }
        // Writes wait for the same disk.
        Some(QueueKind::Put) if reads_keep_up(QueueKind::Read) && track.is_saturated_by_reads() => {
            return Vec::new();
        }
        Some(queue) => queue,
        None => QueueKind::Put,
    };
    let fair: Vec<&Track> =
        others.iter().copied().filter(|peer| !track.is_busier_than(peer, compared)).collect();
    let is_slower =
        queue.and_then(slowness).is_some_and(|slowness| slowness > statistic.margin().ratio);
    if fair.len() < 2 && is_slower { others.to_vec() } else { fair }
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
            let mut judgements = (0..bricks)
                .map(|brick| (brick, judge.judge(&brick.to_string(), &Lessons::default())));
            judgements
                .find(|(_, judgement)| judgement.is_sick())
                .map(|(brick, judgement)| (period, brick, judgement.anomalies.join("; ")))
        })
    }

    #[test]
    fn a_brick_ten_times_slower_is_sick_within_six_periods_at_any_load() {
        for (bricks, load) in [(3, LIGHT), (3, HEAVY), (6, LIGHT), (24, HEAVY)] {
            let slow =
                |period, brick| if brick == 1 && period > 100 { load.slower(10.0) } else { load };
            let (period, brick, evidence) = first_sick(bricks, 2, slow).unwrap();
            assert!((101..=106).contains(&period) && brick == 1, "{period} {brick}");
            assert!(
                evidence.starts_with("put latency ")
                    && evidence.contains(" ms against a median of "),
                "{evidence}"
            );
            assert_eq!(first_sick(bricks, 8, slow), None, "with a higher threshold");
        }
    }

    #[test]
    fn a_higher_threshold_finds_a_growing_slowness_later() {
        let growing = |period: u64, brick| {
            let periods = if brick == 0 { period.saturating_sub(100) } else { 0 };
            HEAVY.slower(1.0 + periods as f64 / 2.0)
        };
        let found = [1, 2, 4, 6].map(|threshold| first_sick(6, threshold, growing).unwrap().0);
        assert!(found.is_sorted_by(|a, b| a < b), "{found:?}");
    }

    #[test]
    fn a_stutter_is_sick_by_tarzan_alone() {
        let stutter =
            |period, brick| if brick == 0 && period % 2 == 0 { HEAVY.slower(20.0) } else { HEAVY };
        let (_, brick, evidence) = first_sick(3, 2, stutter).unwrap();
        assert!(
            brick == 0 && evidence.contains("high in") && !evidence.contains("median"),
            "{evidence}"
        );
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
            |period, brick| if (50..54).contains(&period) { only_first(true, brick) } else { IDLE };
        assert_eq!(first_sick(3, 1, burst), None);
        assert_eq!(first_sick(3, 1, |period, brick| only_first(period < 15, brick)), None);
        assert_eq!(first_sick(3, 1, |period, brick| only_first(period % 40 < 4, brick)), None);
        assert_eq!(
            first_sick(3, 1, |period, _| [IDLE, LIGHT, HEAVY, HEAVY.slower(50.0)]
                [period as usize / 30 % 4]),
            None
        );
    }
}
