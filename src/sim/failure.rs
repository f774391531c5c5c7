//! Why a simulation fails.

use std::io;
use std::ops::Range;
use std::time::Duration;

use crate::actors::node::StartError;
use crate::config::ConfigError;
use crate::protocol::status::BrickStatus;
use crate::protocol::{Assignment, Refusal, call};

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("the history of {key} breaks the guarantee:{}", lines(calls))]
    IllegalHistory { key: String, calls: Vec<String> },
    #[error("the history of {key} could not be checked in time:{}", lines(calls))]
    UncheckedHistory { key: String, calls: Vec<String> },
    #[error("at {at}, a read quorum of {key} had nothing newer than {found:?}:{}", lines(calls))]
    StaleQuorum { key: String, at: i64, found: Option<usize>, calls: Vec<String> },
    #[error("a scan during {during:?} listed {key} {times} times:{}", lines(calls))]
    WrongScan { key: String, during: Range<i64>, times: usize, calls: Vec<String> },
    #[error("the failed put of {number} undid a later write of {key}:{}", lines(calls))]
    Undone { key: String, number: usize, calls: Vec<String> },
    #[error("these transactions are not strictly serializable; {why}:{}", lines(calls))]
    NotSerializable { why: &'static str, calls: Vec<String> },
    #[error("at {at}, the accounts did not sum to zero: {balances:?}")]
    WrongSum { at: i64, balances: Vec<i64> },
    #[error("the job queue is wrong: {0}")]
    WrongJobs(String),
    #[error("{writes} writes failed, although only the cluster itself took bricks away")]
    Unserved { writes: usize },
    #[error(transparent)]
    TwoHolders(#[from] Box<TwoHolders>),
    /// With the first panic's place and message.
    #[error("a task {0}")]
    Panicked(String),
    #[error(transparent)]
    TimedOut(#[from] TimedOut),
    #[error("{waited}{}", lines(&bricks.iter().map(describe).collect::<Vec<_>>()))]
    Unhealthy { waited: TimedOut, bricks: Vec<BrickStatus> },
    #[error("a call on {key} failed in a healthy cluster: {error}")]
    Call { key: String, error: call::Error },
    #[error("{0} is not running")]
    NotRunning(String),
    #[error("a node did not start: {0}")]
    Start(#[from] StartError),
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error("there are no clients")]
    NoClients,
    #[error("the runtime did not start: {0}")]
    Runtime(io::Error),
}

/// Two bricks hold one slot in the same epoch. Each is given by its name.
#[derive(Clone, Debug, thiserror::Error)]
#[error("two voting holders: {} has {:?} and {} has {:?}", one.0, one.1, other.0, other.1)]
pub struct TwoHolders {
    pub one: (String, Assignment),
    pub other: (String, Assignment),
}

/// A condition did not come about.
#[derive(Debug, thiserror::Error)]
#[error("waited {limit:?} in vain until {condition}")]
pub struct TimedOut {
    pub condition: String,
    pub limit: Duration,
}

/// Why a node did not do what an operator asked.
#[derive(Debug, thiserror::Error)]
pub enum AskError {
    #[error(transparent)]
    Unreachable(#[from] io::Error),
    #[error(transparent)]
    Refused(#[from] Refusal),
}

impl AskError {
    /// Whether the node refused, and told the operator `words`.
    #[cfg(test)]
    pub fn contains(&self, words: &str) -> bool {
        matches!(self, AskError::Refused(refusal) if refusal.to_string().contains(words))
    }
}

fn lines(items: &[String]) -> String {
    items.iter().map(|item| format!("\n  {item}")).collect()
}

fn describe(brick: &BrickStatus) -> String {
    let BrickStatus { name, state, detail, activity, actors, .. } = brick;
    let troubled: Vec<_> = actors.iter().filter(|actor| !actor.is_untroubled()).collect();
    format!("{name} {state} {detail:?} {activity:?} {troubled:?}")
}
