//! What the nodes know together of the scheduled backups, and whose turn it is.
//!
//! It is one key of the cluster's own, which they change by atomic updates. Two backups at once would
//! only waste some work, so a claim may lapse by the clock.

use serde::{Deserialize, Serialize};

use crate::protocol::status::{Backup, BackupStatus};
use crate::protocol::{Draft, Key, Kind};
use crate::{Client, Error};

/// A failed backup is tried again after so long, if the next is not due before.
const RETRY_MS: u64 = 300_000;
/// A claim lasts for so many polls, and a node whose turn it is not waits for so many more.
const CLAIM_POLLS: u64 = 12;
const COURTESY_POLLS: u64 = 3;
const MAX_FAILURE_CHARS: usize = 300;

/// Stored with named fields, so it may gain some.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Record {
    /// As in [`BackupStatus`].
    since_ms: u64,
    last: Option<Backup>,
    /// The node that is taking one, and when it last said so.
    claim: Option<(String, u64)>,
    /// The node on which the last attempt failed, when, and why.
    failure: Option<(String, u64, String)>,
    /// The times in the names of those that the operator's command has sent, oldest first.
    pub sent: Vec<u64>,
}

/// One node's view of the schedule.
#[derive(Clone)]
pub struct Turn {
    pub node: String,
    pub every_ms: u64,
    pub poll_ms: u64,
}

fn key() -> Key {
    Key::internal("backups")
}

fn decode(draft: &Draft) -> Record {
    draft.entry().and_then(|entry| rmp_serde::from_slice(&entry.value).ok()).unwrap_or_default()
}

/// The record, and the cluster's time.
pub async fn read(client: &Client) -> Result<(Record, u64), Error> {
    let found = client.read_any(key(), true).await?;
    Ok((decode(&found), found.time.early_ms()))
}

/// `edit` is told the cluster's time, and says whether it has changed the record. Returns the record and the time if it has.
pub async fn change(
    client: &Client,
    edit: impl Fn(&mut Record, u64) -> bool + Send + 'static,
) -> Result<Option<(Record, u64)>, Error> {
    let update = move |mut draft: Draft| {
        let (mut record, now_ms) = (decode(&draft), draft.time.early_ms());
        let is_changed = edit(&mut record, now_ms);
        if is_changed {
            draft.set_value(
                Kind::String,
                rmp_serde::to_vec_named(&record).unwrap_or_default().into(),
            );
        }
        std::future::ready(Ok((draft, is_changed.then_some((record, now_ms)))))
    };
    client.transact_on(key(), 0, false, update).await.map(Option::flatten)
}

impl Record {
    fn running_on(&self, turn: &Turn, now_ms: u64) -> Option<&String> {
        let (node, at_ms) = self.claim.as_ref()?;
        (now_ms.abs_diff(*at_ms) < CLAIM_POLLS * turn.poll_ms).then_some(node)
    }

    /// The node that took the last has the first turn, so that all are in one place; and one that has
    /// failed has the last. A time that is far ahead was that of a wrong clock.
    pub fn is_due(&self, turn: &Turn, now_ms: u64) -> bool {
        let courtesy_ms = |is_first| if is_first { 0 } else { COURTESY_POLLS * turn.poll_ms };
        let (since_ms, wait_ms) = match (&self.failure, &self.last) {
            (Some((node, at_ms, _)), _) => {
                (*at_ms, RETRY_MS.min(turn.every_ms) + courtesy_ms(*node != turn.node))
            }
            (None, Some(last)) => {
                (self.since_ms, turn.every_ms + courtesy_ms(last.node == turn.node))
            }
            (None, None) => (now_ms, 0),
        };
        now_ms.abs_diff(since_ms) >= wait_ms && self.running_on(turn, now_ms).is_none()
    }

    pub fn claim(&mut self, turn: &Turn, now_ms: u64) {
        self.since_ms = if self.since_ms == 0 { now_ms } else { self.since_ms };
        self.claim = Some((turn.node.clone(), now_ms));
    }

    pub fn is_claimed_by(&self, turn: &Turn) -> bool {
        self.claim.as_ref().is_some_and(|(node, _)| *node == turn.node)
    }

    /// Notes a backup with its moment, or why there is none.
    pub fn finish(&mut self, turn: &Turn, now_ms: u64, outcome: Result<(Backup, u64), String>) {
        self.claim.take_if(|(node, _)| *node == turn.node);
        match outcome {
            Ok((backup, moment_ms)) => {
                (self.last, self.since_ms, self.failure) = (Some(backup), moment_ms, None);
            }
            Err(why) => {
                let why = why.chars().take(MAX_FAILURE_CHARS).collect();
                self.failure = Some((turn.node.clone(), now_ms, why));
            }
        }
    }

    pub fn status(&self, turn: &Turn, now_ms: u64) -> BackupStatus {
        BackupStatus {
            every_ms: turn.every_ms,
            since_ms: if self.since_ms == 0 { now_ms } else { self.since_ms },
            age_ms: 0,
            last: self.last.clone(),
            running_on: self.running_on(turn, now_ms).cloned(),
            failure: self.failure.as_ref().map(|(node, _, why)| format!("{node}: {why}")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_node_goes_first_unless_it_has_failed_or_died() {
        let [a, b] = ["a", "b"].map(|node| Turn { node: node.into(), every_ms: 1000, poll_ms: 10 });
        let mut record = Record::default();
        let first_due = |record: &Record, from| {
            [&a, &b].map(|turn| (from..).find(|&now_ms| record.is_due(turn, now_ms)).unwrap())
        };
        assert_eq!(first_due(&record, 5000), [5000, 5000]);
        record.claim(&a, 5000);
        assert_eq!(first_due(&record, 5000), [5120, 5120]);
        record.finish(&a, 5100, Ok((Backup { node: "a".into(), ..Backup::default() }, 5010)));
        assert_eq!(first_due(&record, 5100), [6010, 6040]);
        assert!(record.is_due(&a, 100), "the clock was set back");
        record.finish(&a, 6100, Err("no room".into()));
        assert_eq!(first_due(&record, 6100), [7130, 7100]);
        assert_eq!(record.status(&b, 7000).since_ms, 5010);
    }
}
