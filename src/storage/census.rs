//! Counts the keys that have expired and are still stored, so that the live ones can be told at once.
//!
//! It is kept in memory. After a start it walks through the keys in small steps, and has no answer until then.

use std::collections::BTreeMap;

use crate::protocol::{Head, Key, KeyCounts, Kind, Position};

/// Beyond so many different seconds, the latest are left out, and a new walk is due when they come.
const MAX_SECONDS: usize = 1 << 16;

pub struct Census {
    /// Where the walk goes on, unless it is over. The keys before this are counted.
    pub next: Option<Position>,
    /// As in [`LiveKeys`](crate::protocol::LiveKeys).
    pub by_position: [u32; 16],
    /// By table, the keys that have an expiry.
    pub expiring: KeyCounts,
    /// By table, the keys that had expired by the Unix second `now`.
    expired: KeyCounts,
    now: u64,
    /// By second and table, the keys that expire later, but before the second `horizon`.
    coming: BTreeMap<(u64, u8), u64>,
    horizon: u64,
}

impl Census {
    pub fn new(has_keys: bool) -> Census {
        let (by_position, expiring, expired, now, coming) = Default::default();
        Census {
            next: has_keys.then_some(0),
            by_position,
            expiring,
            expired,
            now,
            coming,
            horizon: u64::MAX,
        }
    }

    /// Notes that `key` holds `head` now, or with a `sign` of -1 that it no longer does.
    pub fn note(&mut self, key: &Key, head: &Head, sign: i64) {
        if self.next.is_none_or(|next| key.position() < next) {
            self.count(key, head, sign);
        }
    }

    /// The same for a key that the walk meets.
    pub fn count(&mut self, key: &Key, head: &Head, sign: i64) {
        let is_users = head.kind != Kind::Tombstone && key.is_users();
        let count = &mut self.by_position[key.position() as usize % 16];
        *count = count.saturating_add_signed(if is_users { sign as i32 } else { 0 });
        let Some(second) = head.expires_at_ms.filter(|_| is_users).map(|at| at.div_ceil(1000))
        else {
            return;
        };
        let table = key.table().number();
        let expiring = &mut self.expiring[usize::from(table)];
        *expiring = expiring.saturating_add_signed(sign);
        if second <= self.now {
            let expired = &mut self.expired[usize::from(table)];
            *expired = expired.saturating_add_signed(sign);
        } else if second < self.horizon {
            let count =
                self.coming.remove(&(second, table)).unwrap_or(0).saturating_add_signed(sign);
            self.coming.extend((count > 0).then_some(((second, table), count)));
        }
        if self.coming.len() > MAX_SECONDS
            && let Some(((latest, _), _)) = self.coming.pop_last()
        {
            self.horizon = self.horizon.min(latest);
        }
    }

    /// The keys of each table that have expired by `unix_ms`, to within a second.
    pub fn expired(&mut self, unix_ms: u64) -> Option<KeyCounts> {
        let now = unix_ms / 1000;
        // A clock that goes back brings keys back to life.
        if now >= self.horizon || now + 1 < self.now {
            *self = Census::new(true);
        }
        self.now = self.now.max(now);
        while let Some(first) = self.coming.first_entry().filter(|first| first.key().0 <= now) {
            let ((_, table), count) = first.remove_entry();
            self.expired[usize::from(table)] += count;
        }
        self.next.is_none().then_some(self.expired)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Record;

    fn expiring(second: u64) -> Head {
        Head { expires_at_ms: Some(1000 * second), ..Record::of(1, "v").head() }
    }

    #[test]
    fn a_key_counts_from_its_expiry_until_it_is_replaced() {
        let (mut census, key) = (Census::new(false), Key::of("k"));
        census.note(&key, &expiring(10), 1);
        assert_eq!([9_999, 10_000].map(|now| census.expired(now).unwrap()[0]), [0, 1]);
        census.note(&key, &expiring(20), 1);
        census.note(&key, &expiring(10), -1);
        assert_eq!([11_000, 20_000].map(|now| census.expired(now).unwrap()[0]), [0, 1]);
        assert_eq!(census.expired(5000), None, "the clock has gone back");
    }

    #[test]
    fn it_has_no_answer_once_a_second_has_come_that_it_left_out() {
        let (mut census, most) = (Census::new(false), MAX_SECONDS as u64);
        (1..=most + 5).for_each(|second| census.note(&Key::of("k"), &expiring(second), 1));
        assert_eq!(census.coming.len(), MAX_SECONDS);
        assert_eq!(census.expired(1000 * most).unwrap()[0], most);
        assert_eq!(census.expired(1000 * (most + 1)), None);
    }
}
