//! Learning from each reboot whether it helped, as section 8.2 of the paper proposes.
//!
//! A symptom that a reboot has cured is acted on sooner next time. One that comes right back needs a
//! higher score from then on, and its brick is given less to do. Lessons fade while their symptom stays away.

use std::collections::BTreeMap;
use std::time::Duration;

use super::judge::{Judge, Judgement};
use super::reading::Statistic;
use crate::protocol::lessons::{Lessons, MAX_RELIEF};

/// A reboot has helped once each symptom has had so many readings in a row that were not high.
const CALM_READINGS: u32 = 8;
/// A reboot that has not come by then was refused.
const REBOOT_TIMEOUT: Duration = Duration::from_secs(30);
/// A brick that has had too few requests by then teaches nothing.
const TRIAL_TIMEOUT: Duration = Duration::from_secs(300);
/// A threshold goes one step back after this long without its symptom.
const FADE_AFTER: Duration = Duration::from_secs(3600);
/// Below what a brick scores that is slow in everything, so none is beyond a reboot.
const MAX_THRESHOLD: usize = 30;

/// A reboot that is being judged, and what it was for.
struct Trial {
    began: Duration,
    /// The start of the brick that was sick.
    boot: u32,
    judgement: Judgement,
}

/// What a node learns of its own brick.
pub struct Learner {
    brick: String,
    usual_threshold: usize,
    pub lessons: Lessons,
    trial: Option<Trial>,
    /// For each symptom with a lesson, when it last showed, or the lesson last faded.
    last_seen: BTreeMap<String, Duration>,
}

impl Learner {
    pub fn new(brick: &str, usual_threshold: usize, lessons: Lessons) -> Learner {
        Learner {
            brick: brick.into(),
            usual_threshold,
            lessons,
            trial: None,
            last_seen: BTreeMap::new(),
        }
    }

    /// The brick is about to be rebooted for `judgement`.
    pub fn begin_trial(&mut self, judge: &Judge, judgement: Judgement, now: Duration) {
        self.trial = judge.boot(&self.brick).map(|boot| Trial { began: now, boot, judgement });
    }

    /// Call once in each beacon period. Returns what has been learnt, in words.
    pub fn observe(&mut self, judge: &Judge, now: Duration) -> Option<String> {
        let present = judge.judge(&self.brick, &self.lessons).symptoms;
        self.last_seen.extend(present.iter().map(|symptom| (symptom.to_string(), now)));
        self.conclude_trial(judge, &present, now).or_else(|| self.fade(now))
    }

    fn conclude_trial(
        &mut self,
        judge: &Judge,
        present: &[Statistic],
        now: Duration,
    ) -> Option<String> {
        let boot = judge.boot(&self.brick);
        let is_rebooted = |trial: &Trial| boot != Some(trial.boot);
        self.trial.take_if(|trial| {
            now.saturating_sub(trial.began)
                > if is_rebooted(trial) { TRIAL_TIMEOUT } else { REBOOT_TIMEOUT }
        });
        let Judgement { symptoms, score, .. } =
            self.trial.as_ref().filter(|trial| is_rebooted(trial))?.judgement.clone();
        let is_calm =
            |&symptom: &Statistic| judge.calm_readings(&self.brick, symptom) >= CALM_READINGS;
        let is_back = symptoms.iter().any(|symptom| present.contains(symptom));
        if !is_back && !symptoms.iter().all(is_calm) {
            return None;
        }
        self.trial = None;
        let learn = |symptom: &Statistic| match (present.contains(symptom), is_back) {
            (true, _) => Some(self.change(&symptom.to_string(), |old| (2 * old).max(score + 1))),
            (false, false) => Some(self.change(&symptom.to_string(), lower)),
            (false, true) => None,
        };
        let changes = symptoms.iter().filter_map(learn).collect::<Vec<_>>().join("; ");
        if !is_back {
            return Some(format!("the reboot helped; {changes}{}", self.end_relief()));
        }
        self.lessons.relief = MAX_RELIEF.min(self.lessons.relief.saturating_add(1));
        Some(format!(
            "the reboot did not help, so it is merely weaker or busier; {changes}; {}",
            self.weight()
        ))
    }

    /// Gives the brick its whole weight back once no threshold is raised, and then says so.
    fn end_relief(&mut self) -> String {
        let is_well = self.lessons.thresholds.values().all(|&own| own <= self.usual_threshold);
        match is_well && std::mem::take(&mut self.lessons.relief) > 0 {
            true => format!("; {}", self.weight()),
            false => String::new(),
        }
    }

    fn fade(&mut self, now: Duration) -> Option<String> {
        let is_due = |symptom: &&String| {
            now.saturating_sub(*self.last_seen.entry(symptom.to_string()).or_insert(now))
                >= FADE_AFTER
        };
        let symptom = self.lessons.thresholds.keys().find(is_due)?.clone();
        self.last_seen.insert(symptom.clone(), now);
        let usual = self.usual_threshold;
        let change =
            self.change(&symptom, |old| if old > usual { lower(old).max(usual) } else { old + 1 });
        Some(format!("the symptom has stayed away for an hour; {change}{}", self.end_relief()))
    }

    fn change(&mut self, symptom: &str, to: impl Fn(usize) -> usize) -> String {
        let old = self.lessons.thresholds.remove(symptom).unwrap_or(self.usual_threshold);
        let new = to(old.min(MAX_THRESHOLD)).clamp(1, MAX_THRESHOLD);
        if new != self.usual_threshold {
            self.lessons.thresholds.insert(symptom.into(), new);
        }
        format!("the threshold for {symptom} is now {new}")
    }

    fn weight(&self) -> String {
        format!("{:.0}% of its weight counts", 100.0 * self.lessons.weight_factor())
    }
}

fn lower(threshold: usize) -> usize {
    threshold - threshold.div_ceil(4)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::detect::Sensitivity;

    #[test]
    fn lessons_fade_to_nothing_while_their_symptoms_stay_away() {
        let judge = Judge::new(Sensitivity { threshold: 2, warm_up: Duration::ZERO });
        let thresholds = [("put latency".into(), 16), ("read latency".into(), 1)].into();
        let mut learner = Learner::new("a", 2, Lessons { thresholds, relief: 2 });
        let mut after_hours = |hours: std::ops::Range<u64>| {
            for minute in 60 * hours.start..60 * hours.end {
                learner.observe(&judge, Duration::from_secs(60 * minute));
            }
            learner.lessons.clone()
        };
        assert_eq!(
            after_hours(0..2),
            Lessons { thresholds: [("put latency".into(), 12)].into(), relief: 2 }
        );
        assert_eq!(after_hours(2..8), Lessons::default());
    }
}
