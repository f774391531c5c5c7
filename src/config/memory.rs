//! The `memory` budget, and the sizes that follow it unless they are set.

use super::{Config, Size};

/// From this budget on, a node has the full defaults. Below, they shrink in proportion.
const AMPLE: Size = Size(4 << 30);
pub const MIN_MEMORY: Size = Size(32 << 20);
/// Sizes are rounded down to this, so that they read well in a message.
const GRAIN_BYTES: usize = 64 << 10;

/// A size that follows the budget.
pub struct Follower {
    pub section: &'static str,
    pub key: &'static str,
    size: fn(&mut Config) -> &mut Size,
    /// A value of `limits.max_value` must fit, with the command or reply around it.
    holds_values: bool,
}

macro_rules! follower {
    ($section:ident.$key:ident, $holds_values:literal) => {
        Follower {
            section: stringify!($section),
            key: stringify!($key),
            size: |config| &mut config.$section.$key,
            holds_values: $holds_values,
        }
    };
}

pub const FOLLOWERS: [Follower; 9] = [
    follower!(brick.queue_memory, false),
    follower!(brick.version_cache, false),
    follower!(brick.value_cache, false),
    follower!(brick.block_cache, false),
    follower!(limits.max_command, true),
    follower!(limits.max_output, true),
    follower!(limits.max_buffered, true),
    follower!(limits.script_memory, false),
    follower!(limits.transaction_bytes, true),
];

/// For each of [`FOLLOWERS`], whether the user has left it to the budget.
pub type Unset = [bool; FOLLOWERS.len()];

impl Config {
    /// Gives this node `memory`, and sizes what has not been set to it.
    pub(super) fn fit_to(&mut self, memory: Size) {
        self.memory = Some(memory);
        let (mut defaults, largest_value) = (Config::default(), self.limits.max_value.0);
        for (follower, _) in FOLLOWERS.iter().zip(self.unset_sizes).filter(|(_, unset)| *unset) {
            let full = (follower.size)(&mut defaults).0;
            let share = full as u128 * memory.0 as u128 / AMPLE.0 as u128;
            let least =
                if follower.holds_values { largest_value.saturating_mul(2) } else { 1 << 20 };
            let fitted = (share as usize / GRAIN_BYTES * GRAIN_BYTES).max(least);
            *(follower.size)(self) = Size(fitted.min(full));
        }
    }

    /// The settings for one of so many `nodes` that share this budget.
    pub fn shared_by(&self, nodes: usize) -> Config {
        let mut config = self.clone();
        if let Some(Size(whole)) = self.memory {
            config.fit_to(Size(whole / nodes.max(1)).max(MIN_MEMORY));
        }
        config
    }
}

/// The budget of a node that has not been given one.
pub fn available() -> Size {
    let limit = crate::os::memory_limit().and_then(|bytes| usize::try_from(bytes).ok());
    limit.map_or(AMPLE, |bytes| Size(bytes >> 20 << 20).clamp(MIN_MEMORY, Size::MAX))
}
