//! The held keys that clients of format 1 are waiting for.
//!
//! Such a client knows no steward, and asks the slots until they vote. So the brick names those keys in
//! its beacon, and its node has the steward free them.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use super::job::Job;
use crate::protocol::format::Feature;
use crate::protocol::{Key, KeyPart, Reply};

const MAX_KEYS: usize = 256;
/// A client that still waits asks again well within this time.
const KEPT_FOR: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct WantedKeys(BTreeMap<Key, Instant>);

impl WantedKeys {
    pub fn note(&mut self, job: &Job, reply: &Reply) {
        if matches!(reply, Reply::Held)
            && job.caller.format < Feature::Transactions.since()
            && let Some(key) = job.op.key()
        {
            self.0.retain(|_, asked| asked.elapsed() < KEPT_FOR);
            if self.0.len() < MAX_KEYS {
                self.0.insert(key.with(KeyPart::Record), Instant::now());
            }
        }
    }

    pub fn list(&self) -> Vec<Key> {
        let fresh = self.0.iter().filter(|(_, asked)| asked.elapsed() < KEPT_FOR);
        fresh.map(|(key, _)| key.clone()).collect()
    }
}
