//! The formats that releases speak, and the features that need each.
//!
//! Each connection keeps the newest format that both sides know. The ledger has the format of the
//! whole cluster, which rises once every member has a newer one, and never falls.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A version of the wire protocol, and of the ledger and the records that travel in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Format(pub u32);

impl Format {
    pub const V1: Format = Format(1);
    pub const V2: Format = Format(2);
    /// This build speaks these two, and all between them.
    pub const OLDEST: Format = Format::V1;
    pub const NEWEST: Format = Format::V2;

    pub(super) fn is_first(&self) -> bool {
        *self == Format::V1
    }
}

impl Default for Format {
    fn default() -> Format {
        Format::V1
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What is switched off until the cluster has a certain format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feature {
    ActorFaults,
    /// Updates outrank older puts, which needs every brick to bar those.
    LiftedUpdates,
    /// The cluster makes plans by itself, which needs every node to know a brick that was given up.
    Planning,
    /// The number of copies changes, which needs every node to know of steps.
    Resizing,
    /// Every brick must honour holds, and know the kinds of collections.
    Transactions,
}

impl Feature {
    pub fn since(self) -> Format {
        match self {
            Feature::ActorFaults
            | Feature::LiftedUpdates
            | Feature::Planning
            | Feature::Resizing
            | Feature::Transactions => Format::V2,
        }
    }
}

impl fmt::Display for Feature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Feature::ActorFaults => "a fault in an actor",
            Feature::LiftedUpdates => "lifting an update above older puts",
            Feature::Planning => "planning without an operator",
            Feature::Resizing => "changing the number of copies",
            Feature::Transactions => "a transaction or a collection",
        })
    }
}

/// Why a feature cannot be used yet.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NotEnabled {
    #[error("{feature} needs format {} on every node; {}", feature.since(), steps(older, silent))]
    Behind { feature: Feature, older: Vec<String>, silent: Vec<String> },
    #[error("{0} is just being switched on; try again")]
    Soon(Feature),
}

fn steps(older: &[String], silent: &[String]) -> String {
    let step = |verb, names: &[String]| {
        (!names.is_empty()).then(|| format!("{verb} {}", names.join(", ")))
    };
    let steps = [step("upgrade", older), step("start, remove or replace", silent)];
    steps.into_iter().flatten().collect::<Vec<_>>().join("; ")
}
