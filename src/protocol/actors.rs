//! How a node's actors are doing, and the faults that can be injected into them.

use std::fmt;

use serde::{Deserialize, Serialize};

/// An error travels in every beacon of its node, so it is cut to this length.
const MAX_ERROR_CHARS: usize = 200;

/// One actor of a node.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ActorStatus {
    /// Such as `beacon`, `detector`, `restart`, `repartitioner` or `repair`.
    pub name: String,
    /// Whether it works.
    pub state: ActorState,
    /// How often it has been started afresh since its node started.
    pub restarts: u64,
    /// Why it was, the last time.
    pub last_error: Option<String>,
}

/// Whether an actor works.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ActorState {
    /// It handles its messages.
    #[default]
    Running,
    /// It has stopped handling them, and is restarted unless that passes.
    Stalled,
    /// It has failed, and is about to start afresh.
    Restarting,
    /// It has failed too often, and its node is about to exit.
    Failed,
    /// A state that only a later release knows.
    #[serde(other)]
    Unknown,
}

impl ActorStatus {
    pub(crate) fn running(name: &str) -> ActorStatus {
        ActorStatus { name: name.into(), ..ActorStatus::default() }
    }

    pub(crate) fn note_error(&mut self, error: &impl fmt::Display) {
        let text = error.to_string().replace(char::is_control, " ");
        self.last_error = Some(text.chars().take(MAX_ERROR_CHARS).collect());
    }

    /// Whether it runs, and has never failed.
    pub(crate) fn is_untroubled(&self) -> bool {
        self.state == ActorState::Running && self.last_error.is_none()
    }
}

impl fmt::Display for ActorState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// A fault that can be injected into one actor.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ActorFault {
    /// It befalls each message of this name, until it is cleared or the actor restarts.
    Message {
        name: String,
        mishap: Mishap,
    },
    Stop,
    Panic,
    Clear,
}

/// What befalls a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mishap {
    Drop,
    Delay { ms: u32 },
    Duplicate,
}

impl fmt::Display for ActorFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            ActorFault::Message { name, mishap: Mishap::Drop } => write!(f, "drop each {name}"),
            ActorFault::Message { name, mishap: Mishap::Delay { ms } } => {
                write!(f, "delay each {name} by {ms} ms")
            }
            ActorFault::Message { name, mishap: Mishap::Duplicate } => {
                write!(f, "duplicate each {name}")
            }
            ActorFault::Stop => f.write_str("stop"),
            ActorFault::Panic => f.write_str("panic"),
            ActorFault::Clear => f.write_str("clear"),
        }
    }
}

/// A fault names something that the node does not have.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum UnknownTarget {
    #[error("there is no such actor; the actors are {}", known.join(", "))]
    Actor { known: Vec<String> },
    #[error("the {actor} actor has no such message; it handles {}", known.join(", "))]
    Message { actor: &'static str, known: &'static [&'static str] },
}
