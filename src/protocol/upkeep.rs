//! The requests by which nodes move, rebuild, compare and clean up what bricks store.
//!
//! A brick does them one at a time, apart from its three queues. Any may arrive late or twice, so
//! those that could then do harm carry a token, which the brick gives out and soon withdraws.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::planted::Bug;
use super::{Assignment, BrickId, Head, Holding, Key, Ledger, Position, Record, Rgid, Stamp, Term};

/// What entitles a node to read a range of a brick.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Pass {
    /// For requests that read no range.
    None,
    /// The brick votes in it.
    Voter(Stamp),
    /// The brick has withdrawn it, or is taking it in.
    Token(u64),
    /// For the records that the brick has [pinned](super::moment), and not for those that it has now.
    Pinned(u64),
}

/// What a survey returns beside its digest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Detail {
    Digest,
    Heads,
    /// The heads of tombstones and of records that expire by this Unix time in milliseconds.
    DeadBy(u64),
    /// No heads, but every value is read and checked.
    Scrub,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Upkeep {
    /// To an empty brick: become a member.
    Join(Ledger),
    /// Answered once the merged ledger is on disk, and every request admitted before it is done.
    Merge(Ledger),
    /// One page of a range.
    Survey { pass: Pass, from: Position, through: Position, detail: Detail },
    /// The records of the first of these keys, as many as fit in a reply.
    Fetch { pass: Pass, keys: Vec<Key> },
    /// To a giver: take a range offline. Answered with a token, once no write to it is under way.
    /// The range comes back online by itself unless the token keeps being used.
    Withdraw { holding: Holding, term: Term, taker: BrickId },
    /// To a giver: give the withdrawn range up for good. Answered with the ledger.
    Yield { token: u64 },
    /// To a giver: end any withdrawal for `taker`. The ledger in the answer tells whether it yielded.
    Resume { taker: BrickId },
    /// To a taker: answered with a token for filling a range in which it does not vote.
    BeginIntake(Rgid),
    /// Overwrites records, or removes them with absent ones. The next token is one higher.
    Store { token: u64, records: Vec<(Key, Record)> },
    /// The intake is complete.
    Seal {
        token: u64,
        #[serde(rename = "tenure")]
        assignment: Assignment,
        floor_us: u64,
    },
    /// The giver did not yield, and never will for this copy.
    Unseal { token: u64 },
    /// The position of the first record from here on that the brick does not need.
    FindLeftover(Position),
    /// Removes one page of such records.
    Sweep { from: Position, through: Position },
    /// Raises the floor to at least this. Answered with the floor, once purging may begin.
    RaiseFloor(u64),
    /// The keys that the brick has failed to read.
    ListDamaged,
    /// The brick stops; its next start sets its files aside.
    Condemn(String),
}

/// The answer to an [`Upkeep`] that has more to say than that it is done.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Outcome {
    Number(u64),
    Survey(Survey),
    /// `None` for a record that is damaged.
    Records {
        records: Vec<Option<Record>>,
        floor_us: u64,
    },
    Keys(Vec<Key>),
}

/// What one brick has from the position asked for through `through`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Survey {
    pub through: Position,
    /// Of all keys and versions.
    pub digest: u64,
    pub records: u64,
    /// Of all keys and values.
    pub bytes: u64,
    pub heads: Vec<(Key, Head)>,
    /// How many values a scrub found damaged.
    pub damaged: u64,
    pub floor_us: u64,
}

/// The heads of several surveys side by side, as far as all of them reach.
pub fn align(surveys: Vec<Survey>) -> (BTreeMap<Key, Vec<Head>>, Position) {
    let ends = surveys.iter().map(|survey| survey.through);
    let through = if Bug::CopyPassesShortPage.is_planted() { ends.max() } else { ends.min() }
        .unwrap_or(Position::MAX);
    let (count, mut rows) = (surveys.len(), BTreeMap::new());
    for (column, survey) in surveys.into_iter().enumerate() {
        for (key, head) in survey.heads.into_iter().filter(|(key, _)| key.position() <= through) {
            rows.entry(key).or_insert_with(|| vec![Head::ABSENT; count])[column] = head;
        }
    }
    (rows, through)
}

const ENTRY_BYTES: usize = size_of::<(Key, Record)>();

fn key_bytes<'a>(keys: impl Iterator<Item = &'a Key>) -> usize {
    keys.map(|key| ENTRY_BYTES + key.name().len()).sum()
}

impl Upkeep {
    /// The token of the pinned records that this reads, if it reads such.
    pub fn pin(&self) -> Option<u64> {
        match *self {
            Upkeep::Survey { pass: Pass::Pinned(token), .. }
            | Upkeep::Fetch { pass: Pass::Pinned(token), .. } => Some(token),
            _ => None,
        }
    }

    /// Roughly the memory that this holds.
    pub fn payload_bytes(&self) -> usize {
        match self {
            Upkeep::Join(ledger) | Upkeep::Merge(ledger) => ledger.bytes(),
            Upkeep::Fetch { keys, .. } => key_bytes(keys.iter()),
            Upkeep::Store { records, .. } => {
                key_bytes(records.iter().map(|(key, _)| key))
                    + records.iter().map(|(_, record)| record.value.len()).sum::<usize>()
            }
            Upkeep::Condemn(why) => why.len(),
            _ => 0,
        }
    }
}

impl Outcome {
    /// Roughly the memory that this holds.
    pub fn payload_bytes(&self) -> usize {
        match self {
            Outcome::Number(_) => 0,
            Outcome::Survey(survey) => key_bytes(survey.heads.iter().map(|(key, _)| key)),
            Outcome::Records { records, .. } => {
                records.iter().flatten().map(|record| ENTRY_BYTES + record.value.len()).sum()
            }
            Outcome::Keys(keys) => key_bytes(keys.iter()),
        }
    }
}

/// What an operator asks of any node. Bricks go by their names.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Reshape {
    /// Of `up` or `launch`: start one more node. Answered with its name.
    Add(NewNode),
    /// With `gone`, its slots are rebuilt from the others rather than handed over.
    Remove {
        brick: String,
        gone: bool,
    },
    Replace {
        old: String,
        new: String,
    },
    Rebalance,
    /// Give each key this many copies.
    Replicas(u8),
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct NewNode {
    pub zone: Option<String>,
    pub weight: Option<f64>,
}
