//! What every collection is made of: a sequence of items, each a key and a value, in a B-tree that counts.
//!
//! An item is found by its key or by its rank, and a change costs the logarithm of the size. A list uses
//! only ranks, and leaves the keys empty. A tree that fits in one page is all in its key's record. A
//! larger one has its other pages in records of their own, which only the steward reads and writes.
//!
//! Nothing changes before [`Tree::save`]. After an error a tree must not be saved.

mod node;
mod owner;
mod pages;
#[cfg(test)]
mod tests;

use std::ops::{ControlFlow, Range};

use bytes::Bytes;

use self::node::{Child, Node};
pub use self::node::{pack, unpack};
pub use self::owner::{adopt, duplicate, is_abandoned, names_tree, stored_bytes};
use self::pages::{HEADER_BYTES, Pages, ROOT};
pub use self::pages::{anchor, owner_of};
use super::{Error, Place};
use crate::protocol::Kind;

/// A tree gets pages beyond this size, and those are split beyond it, unless they have a single item.
pub const PAGE_BYTES: usize = 4 << 10;
/// The same for the pages of a tree that is changed all over, where each change writes a page of its own.
const SMALL_PAGE_BYTES: usize = 2 << 10;
/// A page of less than this share joins the one before it, if that has room.
const SPARSE_DIVISOR: usize = 3;
/// A walk asks for so many items first, and then for twice as many each time.
const FIRST_STRIDE: usize = 64;

/// A key and a value.
pub type Item = (Bytes, Bytes);

pub struct Tree<'a> {
    pages: Pages<'a>,
    page_bytes: usize,
    /// The limit while it has no pages.
    record_bytes: usize,
}

/// The pages from the root to a leaf, each with the index of the entry that leads on.
struct Path {
    inner: Vec<(u64, usize)>,
    leaf: u64,
    index: usize,
}

/// The size that a record must be allowed, for a tree to take an item whose key and value have `bytes`.
pub fn least_record_bytes(bytes: usize) -> usize {
    HEADER_BYTES + 2 + bytes
}

/// Whether an engine whose records have this size, if any, is to take pages. Whether one page would fit does not
/// count, or a collection would be refused by chance.
pub fn pages_fit(record_bytes: Option<usize>) -> bool {
    record_bytes.is_none_or(|bytes| bytes >= least_record_bytes(PAGE_BYTES))
}

/// Does all `steps`, even if some lack a page, so that one run asks for all such pages.
pub fn try_each<T>(steps: impl Iterator<Item = Result<T, Error>>) -> Result<Vec<T>, Error> {
    steps.collect::<Vec<_>>().into_iter().collect()
}

impl<'a> Tree<'a> {
    /// The tree of a key of this `kind`. That of an absent key is empty.
    pub fn open(place: &'a mut Place<'_>, kind: Kind) -> Result<Tree<'a>, Error> {
        Pages::open(place.reborrow(), kind).map(Tree::of)
    }

    /// An empty tree, which replaces the key's value if it is changed and saved. The expiry stays.
    pub fn replacing(place: &'a mut Place<'_>, kind: Kind) -> Tree<'a> {
        Tree::of(Pages::empty(place.reborrow(), kind))
    }

    fn of(pages: Pages<'a>) -> Tree<'a> {
        let record_bytes = PAGE_BYTES.min(pages.place.max_value_bytes.saturating_sub(HEADER_BYTES));
        let grows_at_ends = matches!(pages.kind, Kind::List | Kind::Stream);
        let page_bytes =
            if grows_at_ends { record_bytes } else { record_bytes.min(SMALL_PAGE_BYTES) };
        Tree { pages, page_bytes, record_bytes }
    }

    /// The key as it was when the tree was opened.
    pub fn place(&self) -> &Place<'a> {
        &self.pages.place
    }

    pub fn set_kind(&mut self, kind: Kind) {
        self.pages.set_kind(kind);
    }

    /// Stores the changes, if there are any. A tree without items is no key.
    pub fn save(self) -> Result<(), Error> {
        self.pages.save()
    }

    pub fn len(&self) -> usize {
        self.pages.get(ROOT).map_or(0, Node::count)
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn get(&mut self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        let path = self.path_to_key(key)?;
        self.value_at(&path, key)
    }

    /// How many items have a lower key.
    pub fn rank(&mut self, key: &[u8]) -> Result<usize, Error> {
        let Path { inner, leaf, index } = self.path_to_key(key)?;
        let before = |(page, index)| Ok(self.pages.get(page)?.count_before(index));
        inner.into_iter().chain([(leaf, index)]).map(before).sum()
    }

    /// Asks at once for all pages that lead to `keys`. Call it before using many.
    pub fn prefetch(&mut self, keys: impl Iterator<Item: AsRef<[u8]>>) -> Result<(), Error> {
        let keys = keys.take(if self.pages.height == 0 { 0 } else { usize::MAX });
        try_each(keys.map(|key| self.path_to_key(key.as_ref()).map(drop))).map(drop)
    }

    pub fn at(&mut self, rank: usize) -> Result<Option<Item>, Error> {
        Ok(self.range(rank..rank.saturating_add(1))?.pop())
    }

    /// The items that have these ranks, as far as there are any.
    pub fn range(&mut self, ranks: Range<usize>) -> Result<Vec<Item>, Error> {
        let mut items = Vec::new();
        self.gather(ROOT, self.pages.height, ranks, &mut items).map(|()| items)
    }

    /// Shows `visit` one rank and item after another, until it has had enough. Little is read beyond that.
    pub fn walk(
        &mut self,
        ranks: Range<usize>,
        is_backward: bool,
        mut visit: impl FnMut(usize, Item) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        let (mut left, mut stride) = (ranks.start..ranks.end.min(self.len()), FIRST_STRIDE);
        while !left.is_empty() {
            let (Range { start, end }, count) = (left.clone(), stride.min(left.len()));
            let part;
            (part, left) = match is_backward {
                true => (end - count..end, start..end - count),
                false => (start..start + count, start + count..end),
            };
            let mut items = part.clone().zip(self.range(part)?);
            let visit = |(rank, item)| visit(rank, item);
            let flow = if is_backward {
                items.rev().try_for_each(visit)
            } else {
                items.try_for_each(visit)
            };
            if flow.is_break() {
                break;
            }
            stride *= 2;
        }
        Ok(())
    }

    /// Returns the value that the key had.
    pub fn insert(&mut self, key: &[u8], value: &[u8]) -> Result<Option<Bytes>, Error> {
        let path = self.path_to_key(key)?;
        let old = self.value_at(&path, key)?;
        self.splice(path, old.is_some().into(), &[(key, value)]).map(|()| old)
    }

    /// Returns the value that the key had.
    pub fn remove(&mut self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        let path = self.path_to_key(key)?;
        let Some(old) = self.value_at(&path, key)? else { return Ok(None) };
        self.splice(path, 1, &[]).map(|()| Some(old))
    }

    /// Adds an item without a key, which then has this rank, or else is the last.
    pub fn insert_at(&mut self, rank: usize, value: &[u8]) -> Result<(), Error> {
        let path = self.path_to_rank(rank)?;
        self.splice(path, 0, &[(&[], value)])
    }

    /// Adds `items` after the last, far faster than one by one. All keys must then be in order.
    pub fn append(&mut self, items: &[(&[u8], &[u8])]) -> Result<(), Error> {
        let path = self.path_to_rank(self.len())?;
        self.splice(path, 0, items)
    }

    /// Changes the value of the item that has this rank, if there is one.
    pub fn replace_at(&mut self, rank: usize, value: &[u8]) -> Result<(), Error> {
        let Some((key, _)) = self.at(rank)? else { return Ok(()) };
        let path = self.path_to_rank(rank)?;
        self.splice(path, 1, &[(&key, value)])
    }

    /// Returns the items that had these ranks.
    pub fn remove_range(&mut self, ranks: Range<usize>) -> Result<Vec<Item>, Error> {
        let items = self.range(ranks.clone())?;
        let mut left = items.len();
        while left > 0 {
            // From the back, so that no rank shifts.
            let mut path = self.path_to_rank(ranks.start + left - 1)?;
            let count = left.min(path.index + 1);
            (path.index, left) = (path.index + 1 - count, left - count);
            self.splice(path, count, &[])?;
        }
        Ok(items)
    }

    fn descend(&mut self, mut choose: impl FnMut(&Node) -> usize) -> Result<Path, Error> {
        let (mut inner, mut page) = (Vec::with_capacity(self.pages.height.into()), ROOT);
        for high in (0..self.pages.height).rev() {
            let node = self.pages.get(page)?;
            let index = choose(node);
            let child = node.child(index);
            self.pages.load(child, high)?;
            inner.push((std::mem::replace(&mut page, child.page), index));
        }
        Ok(Path { inner, leaf: page, index: choose(self.pages.get(page)?) })
    }

    fn path_to_key(&mut self, key: &[u8]) -> Result<Path, Error> {
        self.descend(|node| node.search(key))
    }

    fn path_to_rank(&mut self, mut rank: usize) -> Result<Path, Error> {
        self.descend(|node| {
            if node.is_leaf {
                return rank.min(node.len());
            }
            let passes =
                |child: &Child| rank.checked_sub(child.count).map(|it| rank = it).is_some();
            node.children().take(node.len() - 1).take_while(passes).count()
        })
    }

    fn value_at(&self, path: &Path, key: &[u8]) -> Result<Option<Bytes>, Error> {
        let leaf = self.pages.get(path.leaf)?;
        let has_key = path.index < leaf.len() && leaf.entry(path.index).0 == key;
        Ok(has_key.then(|| leaf.item(path.index).1))
    }

    fn gather(
        &mut self,
        page: u64,
        high: u8,
        ranks: Range<usize>,
        items: &mut Vec<Item>,
    ) -> Result<(), Error> {
        let node = self.pages.get(page)?;
        if high == 0 {
            items.extend((ranks.start..ranks.end.min(node.len())).map(|index| node.item(index)));
            return Ok(());
        }
        let (mut first, mut parts) = (0, Vec::new());
        for child in node.children() {
            let own =
                ranks.start.saturating_sub(first)..ranks.end.saturating_sub(first).min(child.count);
            parts.extend((!own.is_empty()).then_some((child, own)));
            first += child.count;
        }
        let gather = |(child, own): (Child, _)| {
            self.pages.load(child, high - 1)?;
            self.gather(child.page, high - 1, own, items)
        };
        try_each(parts.into_iter().map(gather)).map(drop)
    }

    /// Replaces so many `old` items at the end of `path`, and brings the pages above them up to date.
    fn splice(&mut self, path: Path, old: usize, new: &[(&[u8], &[u8])]) -> Result<(), Error> {
        let leaf = self.pages.edit(path.leaf)?;
        if path.index + old > leaf.len() {
            return Err(Error::Damaged);
        }
        leaf.splice(path.index..path.index + old, new);
        let mut changed = (path.leaf, path.index);
        for (high, &parent) in path.inner.iter().rev().enumerate() {
            self.report(changed, parent)?;
            if new.is_empty() {
                unless_lacking(self.join(parent, high as u8))?;
            }
            changed = parent;
        }
        self.fit_root(changed.1)
    }

    /// Tells the entry at `index` in `parent` of its `page`, which has changed `at` an index.
    fn report(
        &mut self,
        (page, at): (u64, usize),
        (parent, index): (u64, usize),
    ) -> Result<(), Error> {
        let node = self.pages.edit(page)?;
        let is_too_large = node.is_too_large(self.page_bytes);
        let later = if is_too_large { node.split(self.page_bytes, at) } else { Vec::new() };
        let own = Child { page, count: node.count() };
        let later: Vec<_> =
            later.into_iter().map(|(bound, node)| (bound, self.pages.add(node).encode())).collect();
        if own.count == 0 {
            self.pages.free(page)?;
        }
        let parent = self.pages.edit(parent)?;
        let own = (own.count > 0).then(|| (parent.item(index).0, own.encode()));
        let entries = own.iter().chain(&later).map(|(bound, child)| (&bound[..], &child[..]));
        parent.splice(index..index + 1, &entries.collect::<Vec<_>>());
        Ok(())
    }

    /// Joins the page at `index` in `parent` to the one before it, if it is sparse and fits.
    fn join(&mut self, (parent, index): (u64, usize), high: u8) -> Result<(), Error> {
        let node = self.pages.get(parent)?;
        if index == 0 || index >= node.len() {
            return Ok(());
        }
        let (before, own, bound) = (node.child(index - 1), node.child(index), node.item(index).0);
        let bytes = self.pages.get(own.page).map_or(usize::MAX, |own| own.bytes().len());
        if bytes >= self.page_bytes / SPARSE_DIVISOR {
            return Ok(());
        }
        self.pages.load(own, high)?;
        self.pages.load(before, high)?;
        if self.pages.get(before.page)?.bytes().len() + bound.len() + bytes > self.page_bytes {
            return Ok(());
        }
        let own = self.pages.free(own.page)?;
        self.pages.edit(before.page)?.absorb(&bound, &own);
        self.pages.edit(parent)?.splice(index..index + 1, &[]);
        self.report((before.page, 0), (parent, index - 1))
    }

    /// Raises the tree while its root, which has changed `at` an index, is too large, or lowers it.
    fn fit_root(&mut self, at: usize) -> Result<(), Error> {
        let limit = |tree: &Tree<'_>| {
            if tree.pages.height == 0 { tree.record_bytes } else { tree.page_bytes }
        };
        while self.pages.get(ROOT)?.is_too_large(limit(self)) {
            let old = std::mem::replace(self.pages.edit(ROOT)?, Node::empty(false));
            let child = self.pages.add(old);
            self.pages.edit(ROOT)?.splice(0..0, &[(&[], &child.encode())]);
            self.pages.height += 1;
            self.report((child.page, at), (ROOT, 0))?;
        }
        if self.pages.get(ROOT)?.len() == 0 {
            (*self.pages.edit(ROOT)?, self.pages.height) = (Node::empty(true), 0);
        }
        unless_lacking(self.lower_root())
    }

    fn lower_root(&mut self) -> Result<(), Error> {
        while self.pages.height > 0 && self.pages.get(ROOT)?.len() == 1 {
            let child = self.pages.get(ROOT)?.child(0);
            self.pages.load(child, self.pages.height - 1)?;
            *self.pages.edit(ROOT)? = self.pages.free(child.page)?;
            self.pages.height -= 1;
        }
        Ok(())
    }
}

/// A run that lacks a page is repeated in any case. If it goes on, it finds the others that it lacks.
fn unless_lacking(tidied: Result<(), Error>) -> Result<(), Error> {
    tidied.or_else(|error| if error == Error::Lacks { Ok(()) } else { Err(error) })
}
