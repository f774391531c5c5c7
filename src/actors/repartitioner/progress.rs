//! How far a brick is with the slots that it is taking on.

use std::time::Duration;

use tokio::time::Instant;

use super::blocked::Blocked;
use crate::protocol::status::Activity;

/// The work from the first seat that is due until none is.
struct Job {
    began: Instant,
    /// In copies of the keyspace: the most that was due, what is, and what is done of that.
    most: f64,
    left: f64,
    part_done: f64,
    rebuilding: bool,
    copied_bytes: u64,
    blocked: Option<Blocked>,
}

/// What the repartitioner publishes.
#[derive(Default)]
pub struct Progress {
    job: Option<Job>,
    /// The digest of the ledger by which the brick was last found to have no leftovers.
    pub swept_by: Option<u64>,
}

impl Progress {
    /// Notes that `left` is still to do. Returns whether this begins a job.
    pub(super) fn note(&mut self, left: f64, rebuilding: bool) -> bool {
        let begins = self.job.is_none();
        let job = self.job.get_or_insert(Job {
            began: Instant::now(),
            most: left,
            left,
            part_done: 0.0,
            rebuilding,
            copied_bytes: 0,
            blocked: None,
        });
        if left != job.left {
            job.part_done = 0.0;
        }
        (job.most, job.left, job.rebuilding) = (job.most.max(left), left, rebuilding);
        begins
    }

    /// Ends the job, and returns what it did and how long it took.
    pub(super) fn finish(&mut self) -> Option<(Activity, Duration)> {
        self.activity().zip(self.job.take().map(|job| job.began.elapsed()))
    }

    pub(super) fn count(&mut self, bytes: u64) {
        self.wait(None);
        self.job.iter_mut().for_each(|job| job.copied_bytes += bytes);
    }

    pub(super) fn advance(&mut self, part_done: f64) {
        self.wait(None);
        self.job.iter_mut().for_each(|job| job.part_done = job.part_done.max(part_done));
    }

    pub(super) fn wait(&mut self, why: Option<Blocked>) {
        if let Some(job) = &mut self.job {
            job.blocked = why;
        }
    }

    pub(super) fn is_rebuilding(&self) -> bool {
        self.job.as_ref().is_some_and(|job| job.rebuilding)
    }

    pub(super) fn blocked(&self) -> Option<&Blocked> {
        self.job.as_ref()?.blocked.as_ref()
    }

    pub fn activity(&self) -> Option<Activity> {
        let &Job { most, left, part_done, rebuilding, copied_bytes, ref blocked, .. } =
            self.job.as_ref()?;
        Some(Activity {
            rebuilding,
            progress: if most > 0.0 {
                (1.0 - (left - part_done) / most).clamp(0.0, 1.0)
            } else {
                0.0
            },
            copied_bytes,
            waiting: blocked.as_ref().map(ToString::to_string),
            needs_consent: Some(matches!(blocked, Some(Blocked::NeedsConsent { .. }))),
        })
    }
}
