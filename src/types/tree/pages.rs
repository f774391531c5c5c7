//! The pages that one operation has read and changed, and the root that names them.
//!
//! A root is its tree's height in one byte and, above 0, a [`Header`]; then the entries of its page.
//! Page 0 is the *anchor*, which names the key that has the root.

use std::collections::BTreeMap;

use bytes::{Buf, BufMut, Bytes};

use super::node::{Child, Node};
use crate::protocol::{Key, Kind, Table, TreeId};
use crate::types::{Error, Place, check_size, value_of};

/// Stands for the root among the pages in memory. On the bricks that number is the anchor's.
pub const ROOT: u64 = 0;
pub const HEADER_BYTES: usize = 33;
const MAX_HEIGHT: u8 = 64;

#[derive(Clone, Copy)]
pub struct Header {
    pub id: TreeId,
    /// Numbers are never used again, so a late write of a freed page harms nothing.
    next_page: u64,
    /// The size of all pages.
    pub bytes: u64,
}

struct Loaded {
    /// `None` once it is freed.
    node: Option<Node>,
    /// Its size on the bricks; `None` for a new page.
    stored_bytes: Option<usize>,
    is_changed: bool,
}

pub struct Pages<'a> {
    pub place: Place<'a>,
    pub kind: Kind,
    pub height: u8,
    /// As it is stored.
    pub header: Option<Header>,
    next_page: u64,
    loaded: BTreeMap<u64, Loaded>,
}

/// The height and header of a root, and its entries.
pub fn decode_root(mut root: Bytes) -> Result<(u8, Option<Header>, Bytes), Error> {
    match root.try_get_u8() {
        Ok(0) => Ok((0, None, root)),
        Ok(height @ 1..=MAX_HEIGHT) if root.len() >= HEADER_BYTES - 1 => {
            let id = TreeId(root.get_u128());
            let header = Header { id, next_page: root.get_u64(), bytes: root.get_u64() };
            let is_sound = (1..1 << 62).contains(&header.next_page);
            if is_sound { Ok((height, Some(header), root)) } else { Err(Error::Damaged) }
        }
        _ => Err(Error::Damaged),
    }
}

pub fn anchor(tree: TreeId) -> Key {
    Key::page(tree, ROOT)
}

pub fn naming(owner: &Key) -> Bytes {
    [&[owner.table().number()][..], owner.name()].concat().into()
}

pub fn owner_of(anchor: &Bytes) -> Option<Key> {
    Key::new(Table::try_from(*anchor.first()?).ok()?, anchor.slice(1..)).ok()
}

impl<'a> Pages<'a> {
    /// Those of the key, which must be absent or of this `kind`.
    pub fn open(place: Place<'a>, kind: Kind) -> Result<Pages<'a>, Error> {
        let Some(root) = value_of(&place, kind)?.cloned() else {
            return Ok(Pages::empty(place, kind));
        };
        // Only a run that lacks the value sees an empty one.
        if root.len() < place.value_bytes {
            return Err(Error::Lacks);
        }
        let (height, header, entries) = decode_root(root)?;
        let root = Node::decode(entries, height == 0)?;
        Ok(Pages::with_root(place, kind, (height, header), root))
    }

    pub fn empty(place: Place<'a>, kind: Kind) -> Pages<'a> {
        Pages::with_root(place, kind, (0, None), Node::empty(true))
    }

    fn with_root(
        place: Place<'a>,
        kind: Kind,
        (height, header): (u8, Option<Header>),
        root: Node,
    ) -> Pages<'a> {
        let root = Loaded { node: Some(root), stored_bytes: None, is_changed: false };
        let next_page = header.map_or(1, |header| header.next_page);
        Pages { place, kind, height, header, next_page, loaded: [(ROOT, root)].into() }
    }

    /// Reads a page that is so `high` above the leaves, unless it is in memory.
    pub fn load(&mut self, Child { page, count }: Child, high: u8) -> Result<(), Error> {
        let fits = |node: &Node| node.is_leaf == (high == 0) && page != ROOT;
        if let Some(loaded) = self.loaded.get(&page) {
            let is_sound = loaded.node.as_ref().is_some_and(|it| fits(it) && it.len() > 0);
            return if is_sound { Ok(()) } else { Err(Error::Damaged) };
        }
        let header = self.header.filter(|it| page < it.next_page).ok_or(Error::Damaged)?;
        let node = Node::decode(self.place.read_page(&Key::page(header.id, page))?, high == 0)?;
        if node.count() != count {
            return Err(Error::Damaged);
        }
        let stored_bytes = Some(node.bytes().len());
        self.loaded.insert(page, Loaded { node: Some(node), stored_bytes, is_changed: false });
        Ok(())
    }

    /// A page that has been [loaded](Self::load).
    pub fn get(&self, page: u64) -> Result<&Node, Error> {
        self.loaded.get(&page).and_then(|loaded| loaded.node.as_ref()).ok_or(Error::Damaged)
    }

    pub fn edit(&mut self, page: u64) -> Result<&mut Node, Error> {
        let loaded = self.loaded.get_mut(&page).ok_or(Error::Damaged)?;
        loaded.is_changed = true;
        loaded.node.as_mut().ok_or(Error::Damaged)
    }

    pub fn add(&mut self, node: Node) -> Child {
        let child = Child { page: self.next_page, count: node.count() };
        self.next_page += 1;
        let loaded = Loaded { node: Some(node), stored_bytes: None, is_changed: true };
        self.loaded.insert(child.page, loaded);
        child
    }

    pub fn free(&mut self, page: u64) -> Result<Node, Error> {
        self.edit(page)?;
        self.loaded.get_mut(&page).and_then(|loaded| loaded.node.take()).ok_or(Error::Damaged)
    }

    /// Makes all that is in memory the content of a tree of its own.
    pub fn disown(&mut self) {
        self.header = None;
        for loaded in self.loaded.values_mut() {
            (loaded.stored_bytes, loaded.is_changed) = (None, true);
        }
    }

    pub fn is_changed(&self) -> bool {
        self.loaded.values().any(|loaded| loaded.is_changed)
    }

    pub fn set_kind(&mut self, kind: Kind) {
        if std::mem::replace(&mut self.kind, kind) != kind {
            let _ = self.edit(ROOT);
        }
    }

    /// Writes what has changed. An error leaves all as it was.
    pub fn save(mut self) -> Result<(), Error> {
        if !self.is_changed() {
            return Ok(());
        }
        self.place.check_format()?;
        for node in self.loaded.values().filter_map(|loaded| loaded.node.as_ref()) {
            check_size(&self.place, HEADER_BYTES + node.bytes().len())?;
        }
        let root = self.free(ROOT)?;
        self.loaded.remove(&ROOT);
        let mut value = Vec::with_capacity(HEADER_BYTES + root.bytes().len());
        value.put_u8(self.height);
        if let Some(header) = self.save_pages()?.filter(|_| self.height > 0) {
            value.put_u128(header.id.0);
            value.put_u64(header.next_page);
            value.put_u64(header.bytes);
        }
        value.put_slice(root.bytes());
        match root.len() {
            0 => self.place.set(None),
            _ => self.place.set_value(self.kind, value.into()),
        }
        Ok(())
    }

    fn save_pages(&mut self) -> Result<Option<Header>, Error> {
        let (id, mut bytes) = match self.header {
            Some(header) => (header.id, header.bytes),
            None if self.height == 0 => return Ok(None),
            None => (self.place.new_tree()?, 0),
        };
        if self.header.is_none() || self.height == 0 {
            let owner = Some(naming(self.place.owner()?)).filter(|_| self.height > 0);
            self.place.write_page(&anchor(id), owner, self.header.is_none())?;
        }
        for (&page, Loaded { node, stored_bytes, is_changed }) in &self.loaded {
            let content = node.as_ref().map(|node| node.bytes().clone());
            if *is_changed && (content.is_some() || stored_bytes.is_some()) {
                bytes = bytes.saturating_sub(stored_bytes.unwrap_or(0) as u64);
                bytes = bytes.saturating_add(content.as_ref().map_or(0, Bytes::len) as u64);
                self.place.write_page(&Key::page(id, page), content, stored_bytes.is_none())?;
            }
        }
        Ok(Some(Header { id, next_page: self.next_page, bytes }))
    }
}
