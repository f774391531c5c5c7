//! The keys whose copies may be wrong, and that are therefore read from Redis again.
//!
//! A write puts its keys in doubt if it has failed, has an unknown outcome, is not one of DStore's, or may
//! have met an [expiry](super::expiries). Redis tells the offset at which it gave the values, and they
//! are stored when the stream has been applied to just there.

use std::collections::HashSet;

use indexmap::IndexSet;

use super::writes::{Name, Write};

pub const MAX_DOUBTS: usize = 1 << 22;

#[derive(Default)]
pub struct Doubts {
    waiting: IndexSet<Name>,
    /// Their values are at hand, and include every write up to the offset at which they are stored.
    fetched: HashSet<Name>,
}

impl Doubts {
    pub fn count(&self) -> usize {
        self.waiting.len() + self.fetched.len()
    }

    /// `is_followed` says whether a database is copied. A key of any other is always in doubt.
    pub fn note(&mut self, write: &Write, is_sound: bool, is_followed: impl Fn(u32) -> bool) {
        let keys = write.keys();
        let is_in_doubt = |key: &Name| self.waiting.contains(key) || self.fetched.contains(key);
        let spreads = keys.len() > 1 && !matches!(&*write.command, "DEL" | "UNLINK" | "MSET");
        let followed = || keys.iter().filter(|key| is_followed(key.0));
        // All are read again together, or two keys that feed each other would take turns for ever.
        if (!is_sound || (spreads && keys.iter().any(is_in_doubt)))
            && !followed().all(|key| self.fetched.contains(key))
        {
            self.waiting.extend(followed().cloned());
        }
    }

    /// The next keys to read; none while others are yet to be stored.
    pub fn next(&self, most: usize) -> Vec<Name> {
        let most = if self.fetched.is_empty() { most } else { 0 };
        self.waiting.iter().rev().take(most).cloned().collect()
    }

    pub fn note_fetched(&mut self, keys: &[Name]) {
        keys.iter().for_each(|key| _ = self.waiting.swap_remove(key));
        self.fetched.extend(keys.iter().cloned());
    }

    pub fn note_stored(&mut self) {
        self.fetched.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn doubt_spreads_along_moves_and_ends_once_both_keys_are_read_together() {
        let mut doubts = Doubts::default();
        let note =
            |doubts: &mut Doubts, line, is_sound| doubts.note(&Write::of(line), is_sound, |_| true);
        note(&mut doubts, "RPUSH a x", false);
        note(&mut doubts, "DEL a other", true);
        for expected in [1, 2] {
            let keys = doubts.next(9);
            assert_eq!(keys.len(), expected);
            doubts.note_fetched(&keys);
            note(&mut doubts, "RPOPLPUSH a b", true);
            doubts.note_stored();
        }
        assert_eq!(doubts.count(), 0);
    }
}
