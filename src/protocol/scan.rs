//! Pages of a scan, and the cursors between them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::planted::Bug;
use super::{Head, Key, Position, Table};

/// A page ends once it has this much in keys.
pub const PAGE_BYTES: usize = 1 << 20;
/// Only keys made to collide can stretch a page this far past its end.
pub const PAGE_CEILING_BYTES: usize = 64 << 20;

/// A cursor drops this many low bits of a position, so that it survives clients that keep it in a
/// double or a signed integer. Pages end only where such a cursor can point.
const CURSOR_SHIFT: u32 = 16;

/// The position at which `cursor` resumes, if it is a cursor at all.
pub fn cursor_start(cursor: u64) -> Option<Position> {
    cursor.checked_mul(1 << CURSOR_SHIFT)
}

/// The cursor that follows a page, or 0 after the last one.
pub fn cursor_after(through: Position) -> u64 {
    through.wrapping_add(1) >> CURSOR_SHIFT
}

/// The first position, from `position` on, at which a page may end.
pub fn page_boundary(position: Position) -> Position {
    position | ((1 << CURSOR_SHIFT) - 1)
}

/// Asks for about `limit` heads of one table, or of all, from a position on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScanRange {
    pub table: Option<Table>,
    pub from: Position,
    pub limit: u32,
}

/// Every head, tombstones too, that one slot has from the position asked for through `through`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Page {
    pub entries: Vec<(Key, Head)>,
    pub through: Position,
}

/// Merges the pages of distinct slots as far as all of them reach. A key gets its head if at least
/// `agreeing` pages have its newest version, and otherwise `None`: it needs a repairing read.
pub fn merge_pages(pages: Vec<Page>, agreeing: usize) -> (Vec<(Key, Option<Head>)>, Position) {
    let ends = pages.iter().map(|page| page.through);
    let through = if Bug::ScanPassesShortPage.is_planted() { ends.max() } else { ends.min() }
        .unwrap_or(Position::MAX);
    let mut newest: BTreeMap<Key, (Head, usize)> = BTreeMap::new();
    let entries = pages.into_iter().flat_map(|page| page.entries);
    for (key, head) in entries.filter(|(key, _)| key.position() <= through) {
        let (best, copies) = newest.entry(key).or_insert((head, 0));
        if head.version > best.version {
            (*best, *copies) = (head, 0);
        }
        *copies += usize::from(head.version == best.version);
    }
    let settle = |(key, (head, copies)): (Key, (Head, _))| {
        (key, (copies >= agreeing && !head.is_of_held_key()).then_some(head))
    };
    (newest.into_iter().map(settle).collect(), through)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Record;

    #[test]
    fn a_cursor_resumes_right_after_its_page_and_fits_a_double() {
        let through = page_boundary(u64::MAX - (1 << 20));
        assert_eq!(cursor_start(cursor_after(through)), Some(through + 1));
        assert!(cursor_after(through) < 1 << 53);
        assert_eq!(cursor_after(u64::MAX), 0);
        assert_eq!(cursor_start(u64::MAX), None);
    }

    #[test]
    fn merging_stops_at_the_shortest_page_and_marks_disagreement() {
        let mut keys = ["a", "b", "c"].map(Key::of);
        keys.sort();
        let entry = |index: usize, time| (keys[index].clone(), Record::of(time, "v").head());
        let short = Page { entries: vec![entry(0, 1), entry(1, 1)], through: keys[1].position() };
        let long = Page { entries: vec![entry(0, 1), entry(1, 2), entry(2, 1)], through: u64::MAX };
        let (merged, through) = merge_pages(vec![short, long], 2);
        assert_eq!(merged, [(keys[0].clone(), Some(entry(0, 1).1)), (keys[1].clone(), None)]);
        assert_eq!(through, keys[1].position());
    }
}
