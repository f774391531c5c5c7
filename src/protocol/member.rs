//! What the [`Ledger`](super::Ledger) says of one brick.

use serde::{Deserialize, Serialize};

use super::lessons::Lessons;
use super::{Address, BrickId, Format};

/// A weight of 1.
pub const UNIT_WEIGHT: u32 = 1000;

/// A value that any node may change. Of two, the later revision wins, and then the greater value.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Revised<T> {
    revision: u32,
    value: T,
}

impl<T: PartialEq> Revised<T> {
    pub fn new(value: T) -> Self {
        Revised { revision: 0, value }
    }

    pub fn get(&self) -> &T {
        &self.value
    }

    pub fn set(&mut self, value: T) {
        if value != self.value {
            *self = Revised { revision: self.revision.saturating_add(1), value };
        }
    }
}

/// What a node says of itself.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Profile {
    pub address: Address,
    pub zone: Option<String>,
    /// In thousandths.
    pub weight: u32,
}

/// Whether a brick is to keep its slots. The brick votes for as long as it has them, whatever its standing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Standing {
    Active,
    /// The brick hands its slots over.
    Leaving,
    /// Its slots are rebuilt from the other copies, by the replacement where that can hold them.
    Lost {
        #[serde(rename = "successor")]
        replacement: Option<BrickId>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub name: String,
    pub profile: Revised<Profile>,
    pub standing: Revised<Standing>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub lessons: Revised<Lessons>,
}

pub(super) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Member {
    pub fn new(name: String, profile: Profile) -> Member {
        let (profile, standing) = (Revised::new(profile), Revised::new(Standing::Active));
        Member { name, profile, standing, lessons: Revised::default() }
    }

    pub fn is_active(&self) -> bool {
        *self.standing.get() == Standing::Active
    }

    pub fn weight(&self) -> f64 {
        f64::from(self.profile.get().weight.max(1)) / f64::from(UNIT_WEIGHT)
    }

    /// Takes out what a release of `format` does not know. A new standing needs a stand-in here.
    pub(super) fn keep_to(&mut self, format: Format) {
        if format < Format::V2 {
            self.lessons = Revised::default();
        }
        match self.standing.value {
            Standing::Active | Standing::Leaving | Standing::Lost { replacement: _ } => {}
        }
    }

    pub(super) fn merge(&mut self, other: &Member) {
        self.name = Ord::max(&self.name, &other.name).clone();
        self.profile = Ord::max(&self.profile, &other.profile).clone();
        self.lessons = Ord::max(&self.lessons, &other.lessons).clone();
        self.standing = Ord::max(&self.standing, &other.standing).clone();
    }
}
