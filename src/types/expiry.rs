//! When a key of any kind expires.

use crate::protocol::{Draft, Entry};

/// An expiry as a user gives it, in milliseconds. It may be past.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    After(i64),
    AtUnix(i64),
}

impl Expiry {
    /// As Unix time by the draft's clock; `None` if that overflows.
    pub fn unix_ms(self, draft: &Draft) -> Option<u64> {
        let at = match self {
            Expiry::After(span) => span.checked_add(draft.time.late_ms().try_into().ok()?)?,
            Expiry::AtUnix(at) => at,
        };
        Some(at.max(0) as u64)
    }
}

/// What must hold of a key's present expiry for a new one to replace it. A key without an expiry
/// counts as expiring later than any other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Condition {
    pub has_none: bool,
    pub has_one: bool,
    pub extends: bool,
    pub shortens: bool,
}

/// `None` for an absent key, and `Some(None)` for one that never expires.
pub fn get(draft: &Draft) -> Option<Option<u64>> {
    draft.entry().map(|entry| entry.expires_at_ms)
}

/// Says whether the key exists and met the condition. A time that is past deletes the key.
pub fn set(draft: &mut Draft, at_ms: u64, condition: Condition) -> bool {
    let Condition { has_none, has_one, extends, shortens } = condition;
    let applies = get(draft).is_some_and(|old| match old {
        None => !has_one && !extends,
        Some(old) => !has_none && (!extends || at_ms > old) && (!shortens || at_ms < old),
    });
    if applies {
        // The cluster's time is an interval, and "now" must count as past at both of its ends.
        replace(draft, Some(if at_ms <= draft.time.late_ms() { 0 } else { at_ms }));
    }
    applies
}

/// Says whether there was an expiry to remove.
pub fn remove(draft: &mut Draft) -> bool {
    let expires = get(draft).flatten().is_some();
    if expires {
        replace(draft, None);
    }
    expires
}

/// Does nothing to a key that is absent.
pub fn replace(draft: &mut Draft, expires_at_ms: Option<u64>) {
    let entry = draft.entry().map(|entry| Entry { expires_at_ms, ..entry.clone() });
    draft.set(entry);
}
