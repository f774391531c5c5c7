//! Which key a tree's pages belong to.
//!
//! Deleting or overwriting a key changes only its root. Repair later finds the pages, follows their
//! anchor to that key, and frees them if it does not name their tree.

use super::Tree;
use super::pages::{Header, anchor, decode_root, naming, owner_of};
use crate::protocol::workspace::{Stored, Workspace};
use crate::protocol::{Entry, Kind, TreeId};
use crate::types::{Error, Place};

fn header_of(kind: Kind, root: &bytes::Bytes) -> Option<Header> {
    kind.is_tree().then(|| decode_root(root.clone()).ok()?.1)?
}

pub fn names_tree(entry: &Entry, tree: TreeId) -> bool {
    header_of(entry.kind, &entry.value).is_some_and(|header| header.id == tree)
}

/// The size of a value of any kind, with its pages.
pub fn stored_bytes(entry: &Entry) -> u64 {
    let pages = header_of(entry.kind, &entry.value).map_or(0, |header| header.bytes);
    pages.saturating_add(entry.value.len() as u64)
}

/// Call on a key that has been given the entry of another, which loses it.
pub fn adopt(place: &mut Place<'_>) -> Result<(), Error> {
    let Some(header) = place.entry().and_then(|it| header_of(it.kind, &it.value)) else {
        return Ok(());
    };
    let owner = naming(place.owner()?);
    place.write_page(&anchor(header.id), Some(owner), false)
}

/// Call on a key that has been given the entry of another, which keeps it.
pub fn duplicate(place: &mut Place<'_>) -> Result<(), Error> {
    let paged = place.entry().filter(|entry| header_of(entry.kind, &entry.value).is_some());
    let Some(kind) = paged.map(|entry| entry.kind) else { return Ok(()) };
    let mut tree = Tree::open(place, kind)?;
    tree.range(0..usize::MAX)?;
    tree.pages.disown();
    tree.save()
}

/// Whether no key names `tree`, or ever will again. A root that has expired is deleted, since a clock
/// that is set back would revive it.
pub fn is_abandoned(keys: &mut Workspace, tree: TreeId) -> bool {
    let anchor = keys.draft(&anchor(tree), true).entry();
    let Some(owner) = anchor.and_then(|anchor| owner_of(&anchor.value)) else { return true };
    let may_name = |base: &Stored| match &base.value {
        Some(root) => header_of(base.head.kind, root).is_some_and(|header| header.id == tree),
        // The value of an expired key is not fetched.
        None => base.head.kind.is_tree(),
    };
    if !keys.base(&owner, true).is_some_and(may_name) {
        return true;
    }
    let root = keys.draft(&owner, true);
    root.changed = root.entry().is_none();
    root.changed
}
