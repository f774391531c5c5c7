//! What a Dlib and the steward say to each other.
//!
//! Calls and answers travel as arrays, and outcomes are stored in the log, so their fields are frozen.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::tree_work::{TreeOutcome, TreeWork};
use super::{ClusterTime, Entry, Head, Key, Record, Seen, TreeId, Version};

/// A blocking command that has longer to wait asks again after this time, and keeps its turn.
pub const LONGEST_WAIT: Duration = Duration::from_secs(20);

/// The key whose hold makes a node the steward. Its record is the checkpoint.
pub fn log_key() -> Key {
    Key::internal("log")
}

/// Where the steward is to be found.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Office {
    pub node: String,
    /// The ballot of its hold on the log.
    pub ballot: Version,
    /// Every call names this. The steward draws a new one to void all calls that are on their way.
    pub sitting: u64,
    /// The place of the first entry that is not committed.
    pub log_end: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum StewardRequest {
    /// Asks a node to find the steward, or else to take over.
    Find,
    /// Asks a node whether it is the steward. A Dlib gives its origin, to show that its calls are still wanted.
    Probe(Option<u64>),
    Call(Call),
    Answered(Answered),
    /// For a node that the caller cannot reach itself.
    Relay {
        node: String,
        time_limit_ms: u32,
        request: Box<StewardRequest>,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum StewardReply {
    Office(Office),
    TakingOver,
    /// The node is not the steward, or not in that sitting. The call may have taken effect.
    Vacant,
    Answer {
        answer: Answer,
        log_end: u64,
    },
}

/// Names a call in all its copies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct CallName {
    /// Random for each start of a Dlib.
    pub origin: u64,
    pub serial: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Call {
    pub sitting: u64,
    pub serial: u64,
    /// The log's end, as known before the first copy was sent. No earlier entry has this call.
    pub since: u64,
    pub time_limit_ms: u32,
    pub answered: Answered,
    pub work: Work,
}

/// The calls that a Dlib will not send again, so that their receipts can go.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Answered {
    pub origin: u64,
    pub below: u64,
    pub serials: Vec<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Work {
    /// A plain read. Unless the caller `insists`, a key that the steward does not know is left alone.
    Get {
        key: Key,
        wants_value: bool,
        insists: bool,
    },
    /// One round of a plain put, which the steward judges as a slot would.
    Put {
        key: Key,
        record: Record,
        insists: bool,
    },
    /// Reads keys at one moment.
    Read {
        keys: Vec<Key>,
        purpose: Purpose,
    },
    /// Writes keys, if none of those that were `seen` has changed.
    Swap {
        seen: Vec<(Key, Seen)>,
        writes: Vec<(Key, Option<Entry>)>,
        purpose: Purpose,
    },
    /// Commands, which only the gateway's interpreter can read.
    Program {
        code: Bytes,
        purpose: Purpose,
    },
    /// A program that is run again whenever one of some keys changes, until it has found something.
    Block {
        code: Bytes,
        wait: Wait,
    },
    /// Is done if no key names the tree, or ever will again.
    Abandon(TreeId),
    /// Takes over the holds of an earlier steward, so that they are released.
    Adopt(Vec<Key>),
    /// Releases a key, and leaves it alone for a moment.
    Free(Key),
    /// Waits until all that is committed has been written back.
    Flush,
    /// Voids the calls that are on their way, unless their callers send them again.
    Void,
    Tree(Box<TreeWork>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Wait {
    pub keys: Vec<Key>,
    /// If one call finds nothing in a key, no other of its class would.
    pub class: u64,
    /// The steward's time when it first found nothing. The earliest has the first turn.
    pub since_us: u64,
    /// A copy of the call with 0 ends the wait.
    pub for_ms: u32,
}

/// Why keys are used, which decides how long they stay held.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Purpose {
    /// It comes to the steward only because its one key is held.
    pub is_passing: bool,
    /// The caller has lost to other writers before. A read keeps those off for a moment, until the
    /// swap with the same number.
    pub reservation: Option<u64>,
}

impl Purpose {
    pub const TRANSACTION: Purpose = Purpose { is_passing: false, reservation: None };
    pub const PASSING: Purpose = Purpose { is_passing: true, reservation: None };
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Answer {
    Done(Outcome),
    /// These three mean that the call has had no effect, and never will.
    Invalid(String),
    Unavailable(String),
    /// Its first answer is not kept. The same work may be sent under a new name.
    Spent,
    /// The call is so old that its receipt, if it had one, may be gone.
    Forgotten,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Outcome {
    Done,
    Found(Vec<(Head, Bytes)>, ClusterTime),
    /// For a put, as from a slot.
    Newer(Version),
    Barred(Version),
    /// For a plain call: the slots are to be asked again.
    NotHeld,
    /// For a swap, and for a tree that is still in use.
    Changed,
    /// For a blocking call: it has had no effect, and never will.
    Nothing,
    /// What a program has returned.
    Reply(Bytes),
    Tree(Box<TreeOutcome>),
}

const KEY_BYTES: usize = size_of::<(Key, Seen)>();

impl Work {
    /// Whether the caller must be told if the outcome is unknown.
    pub fn may_write(&self) -> bool {
        matches!(
            self,
            Work::Put { .. } | Work::Swap { .. } | Work::Program { .. } | Work::Block { .. }
        ) || matches!(self, Work::Tree(work) if work.may_write())
    }

    pub fn purpose(&self) -> Option<Purpose> {
        match self {
            Work::Read { purpose, .. }
            | Work::Swap { purpose, .. }
            | Work::Program { purpose, .. } => Some(*purpose),
            Work::Block { .. } | Work::Tree(_) => Some(Purpose::TRANSACTION),
            _ => None,
        }
    }

    pub fn bytes(&self) -> usize {
        let of_key = |key: &Key| KEY_BYTES + key.name().len();
        match self {
            Work::Get { key, .. } | Work::Free(key) => of_key(key),
            Work::Put { key, record, .. } => of_key(key) + record.value.len(),
            Work::Read { keys, .. } | Work::Adopt(keys) => keys.iter().map(of_key).sum(),
            Work::Swap { seen, writes, .. } => {
                let of_write = |(key, entry): &(Key, Option<Entry>)| {
                    of_key(key) + entry.as_ref().map_or(0, |entry| entry.value.len())
                };
                seen.iter().map(|(key, _)| of_key(key)).chain(writes.iter().map(of_write)).sum()
            }
            Work::Program { code, .. } => code.len(),
            Work::Block { code, wait } => code.len() + wait.keys.iter().map(of_key).sum::<usize>(),
            Work::Tree(work) => KEY_BYTES + work.bytes(),
            Work::Abandon(_) | Work::Flush | Work::Void => 0,
        }
    }
}

impl Outcome {
    pub fn bytes(&self) -> usize {
        match self {
            Outcome::Found(records, _) => {
                records.iter().map(|(_, value)| size_of::<(Head, Bytes)>() + value.len()).sum()
            }
            Outcome::Reply(reply) => reply.len(),
            Outcome::Tree(outcome) => outcome.bytes(),
            _ => 0,
        }
    }
}

impl StewardRequest {
    pub fn payload_bytes(&self) -> usize {
        match self {
            StewardRequest::Call(call) => call.work.bytes(),
            StewardRequest::Relay { request, .. } => request.payload_bytes(),
            _ => 0,
        }
    }
}

impl StewardReply {
    pub fn payload_bytes(&self) -> usize {
        match self {
            StewardReply::Answer { answer: Answer::Done(outcome), .. } => outcome.bytes(),
            _ => 0,
        }
    }
}
