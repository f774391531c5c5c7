//! When a key of any kind expires.
//!
//! That is the expiry of its record, but for a [`Kind::ExpiringHash`], whose record may expire earlier,
//! with its last field. So what users see and set goes through the functions that take a [`Place`].

use super::{Error, Place, hash};
use crate::protocol::{Draft, Entry, Kind};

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

impl Condition {
    pub fn allows(self, old: Option<u64>, new: u64) -> bool {
        let Condition { has_none, has_one, extends, shortens } = self;
        match old {
            None => !has_one && !extends,
            Some(old) => !has_none && (!extends || new > old) && (!shortens || new < old),
        }
    }
}

fn ends_with_its_fields(draft: &Draft) -> bool {
    draft.entry().is_some_and(|entry| entry.kind == Kind::ExpiringHash)
}

/// The key's own expiry: `None` for an absent key, and `Some(None)` for one that has none.
pub fn own(place: &mut Place<'_>) -> Result<Option<Option<u64>>, Error> {
    if ends_with_its_fields(place) { hash::own_expiry(place).map(Some) } else { Ok(get(place)) }
}

fn set_own(place: &mut Place<'_>, expires_at_ms: Option<u64>) -> Result<(), Error> {
    if ends_with_its_fields(place) {
        return hash::set_own_expiry(place, expires_at_ms);
    }
    replace(place, expires_at_ms);
    Ok(())
}

/// Says whether the key exists and met the condition. A time that is past deletes the key.
pub fn set(place: &mut Place<'_>, at_ms: u64, condition: Condition) -> Result<bool, Error> {
    if !own(place)?.is_some_and(|old| condition.allows(old, at_ms)) {
        return Ok(false);
    }
    // The cluster's time is an interval, and "now" must count as past at both of its ends.
    if at_ms <= place.time.late_ms() {
        place.set(None);
    } else {
        set_own(place, Some(at_ms))?;
    }
    Ok(true)
}

/// Says whether the key had an expiry of its own to remove.
pub fn persist(place: &mut Place<'_>) -> Result<bool, Error> {
    let expires = own(place)?.flatten().is_some();
    if expires {
        set_own(place, None)?;
    }
    Ok(expires)
}

/// The record's expiry: `None` for an absent key, and `Some(None)` for one that never expires.
pub fn get(draft: &Draft) -> Option<Option<u64>> {
    draft.entry().map(|entry| entry.expires_at_ms)
}

/// Says whether the record had an expiry to remove.
pub fn remove(draft: &mut Draft) -> bool {
    let expires = get(draft).flatten().is_some();
    if expires {
        replace(draft, None);
    }
    expires
}

/// Sets the record's expiry. Does nothing to a key that is absent.
pub fn replace(draft: &mut Draft, expires_at_ms: Option<u64>) {
    let entry = draft.entry().map(|entry| Entry { expires_at_ms, ..entry.clone() });
    draft.set(entry);
}
