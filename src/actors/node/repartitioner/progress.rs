//! How far a brick is with the slots that it is taking on.

use std::time::Duration;

use tokio::time::Instant;

use crate::protocol::status::Activity;

/// One spell of work, from the first seat that is due until none is.
struct Spell {
    began: Instant,
    /// In copies of the keyspace: the most that was due, what is, and what is done of that.
    most: f64,
    left: f64,
    part_done: f64,
    activity: Activity,
}

#[derive(Default)]
pub struct Progress(Option<Spell>);

impl Progress {
    /// Notes that `left` is still to do. Returns whether this begins a spell.
    pub fn note(&mut self, left: f64, rebuilding: bool) -> bool {
        let begins = self.0.is_none();
        let activity = Activity { rebuilding, progress: 0.0, copied_bytes: 0, waiting: None };
        let spell = self.0.get_or_insert(Spell {
            began: Instant::now(),
            most: left,
            left,
            part_done: 0.0,
            activity,
        });
        if left != spell.left {
            spell.part_done = 0.0;
        }
        (spell.most, spell.left, spell.activity.rebuilding) =
            (spell.most.max(left), left, rebuilding);
        begins
    }

    /// Ends the spell, and returns what it did and how long it took.
    pub fn finish(&mut self) -> Option<(Activity, Duration)> {
        self.0.take().map(|spell| (spell.activity, spell.began.elapsed()))
    }

    pub fn count(&mut self, bytes: u64) {
        self.wait(None);
        self.0.iter_mut().for_each(|spell| spell.activity.copied_bytes += bytes);
    }

    pub fn advance(&mut self, part_done: f64) {
        self.wait(None);
        self.0.iter_mut().for_each(|spell| spell.part_done = part_done);
    }

    pub fn wait(&mut self, why: Option<String>) {
        if let Some(spell) = &mut self.0 {
            spell.activity.waiting = why;
        }
    }

    pub fn activity(&self) -> Option<Activity> {
        let Spell { most, left, part_done, activity, .. } = self.0.as_ref()?;
        let progress =
            if *most > 0.0 { (1.0 - (left - part_done) / most).clamp(0.0, 1.0) } else { 0.0 };
        Some(Activity { progress, ..activity.clone() })
    }
}
