//! One page of a tree, which is searched and edited in its stored form.
//!
//! Each entry is the lengths of its key and value, 7 bits to a byte, and then both. In an inner page the
//! key is a lower bound for a child, unused for the first, and the value is a [`Child`].

use std::ops::Range;

use bytes::{BufMut, Bytes};

use crate::types::Error;

const CHILD_BYTES: usize = 16;

/// A page below an inner one, and the count of all items under it.
#[derive(Clone, Copy)]
pub struct Child {
    pub page: u64,
    pub count: usize,
}

#[derive(Clone)]
pub struct Node {
    bytes: Bytes,
    /// Where each entry begins, and where the last ends.
    starts: Vec<u32>,
    pub is_leaf: bool,
}

impl Child {
    pub fn encode(self) -> [u8; CHILD_BYTES] {
        (u128::from(self.page) << 64 | self.count as u128).to_be_bytes()
    }
}

fn put_length(bytes: &mut Vec<u8>, mut length: usize) {
    while length >= 0x80 {
        bytes.put_u8(length as u8 | 0x80);
        length >>= 7;
    }
    bytes.put_u8(length as u8);
}

fn take_length(rest: &mut &[u8]) -> Option<usize> {
    let mut length = 0;
    for shift in [0, 7, 14, 21] {
        let byte = *rest.split_off_first()?;
        length |= usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(length);
        }
    }
    None
}

fn take_entry<'a>(rest: &mut &'a [u8]) -> Option<(&'a [u8], &'a [u8])> {
    let (key, value) = (take_length(rest)?, take_length(rest)?);
    Some((rest.split_off(..key)?, rest.split_off(..value)?))
}

/// Adds an item to others that are packed as in a page.
pub fn pack(packed: &mut Vec<u8>, key: &[u8], value: &[u8]) {
    [key, value].iter().for_each(|part| put_length(packed, part.len()));
    [key, value].iter().for_each(|part| packed.put_slice(part));
}

/// The caller must stop at an error.
pub fn unpack(mut packed: &[u8]) -> impl Iterator<Item = Result<(&[u8], &[u8]), Error>> {
    std::iter::from_fn(move || {
        (!packed.is_empty()).then(|| take_entry(&mut packed).ok_or(Error::Damaged))
    })
}

impl Node {
    pub fn empty(is_leaf: bool) -> Node {
        Node { bytes: Bytes::new(), starts: vec![0], is_leaf }
    }

    pub fn decode(bytes: Bytes, is_leaf: bool) -> Result<Node, Error> {
        let (mut rest, mut starts) = (&bytes[..], Vec::with_capacity(128));
        starts.push(0);
        while !rest.is_empty() {
            let (_, value) = take_entry(&mut rest).ok_or(Error::Damaged)?;
            if !is_leaf && value.len() != CHILD_BYTES {
                return Err(Error::Damaged);
            }
            starts.push((bytes.len() - rest.len()) as u32);
        }
        let node = Node { bytes, starts, is_leaf };
        // No sum of counts can then overflow, and every child has an item.
        let is_sound = |child: Child| (1..1 << 44).contains(&child.count);
        let has_children = || (1..1 << 16).contains(&node.len()) && node.children().all(is_sound);
        if is_leaf || has_children() { Ok(node) } else { Err(Error::Damaged) }
    }

    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    pub fn len(&self) -> usize {
        self.starts.len() - 1
    }

    pub fn entry(&self, index: usize) -> (&[u8], &[u8]) {
        take_entry(&mut &self.bytes[self.starts[index] as usize..]).expect("it has been decoded")
    }

    pub fn item(&self, index: usize) -> (Bytes, Bytes) {
        let (key, value) = self.entry(index);
        (self.bytes.slice_ref(key), self.bytes.slice_ref(value))
    }

    pub fn child(&self, index: usize) -> Child {
        let entries = &self.bytes[..self.starts[index + 1] as usize];
        let both = u128::from_be_bytes(*entries.last_chunk().expect("it has been decoded"));
        Child { page: (both >> 64) as u64, count: both as u64 as usize }
    }

    pub fn children(&self) -> impl Iterator<Item = Child> {
        (0..self.len()).map(|index| self.child(index))
    }

    /// How many items are under its first `entries`.
    pub fn count_before(&self, entries: usize) -> usize {
        match self.is_leaf {
            true => entries,
            false => self.children().take(entries).map(|child| child.count).sum(),
        }
    }

    pub fn count(&self) -> usize {
        self.count_before(self.len())
    }

    /// In a leaf, where `key` is or would go. In an inner page, the child to look in.
    pub fn search(&self, key: &[u8]) -> usize {
        let first = usize::from(!self.is_leaf);
        self.starts[first..self.len()].partition_point(|&start| {
            let (own, _) = take_entry(&mut &self.bytes[start as usize..]).unwrap_or_default();
            if self.is_leaf { own < key } else { own <= key }
        })
    }

    /// Replaces some entries by others.
    pub fn splice(&mut self, old: Range<usize>, new: &[(&[u8], &[u8])]) {
        let (from, to) = (self.starts[old.start] as usize, self.starts[old.end] as usize);
        let most_added: usize = new.iter().map(|(key, value)| 8 + key.len() + value.len()).sum();
        let mut bytes = Vec::with_capacity(self.bytes.len() - (to - from) + most_added);
        bytes.put_slice(&self.bytes[..from]);
        let ends = new.iter().map(|(key, value)| {
            pack(&mut bytes, key, value);
            bytes.len() as u32
        });
        drop(self.starts.splice(old.start + 1..old.end + 1, ends));
        for start in &mut self.starts[old.start + 1 + new.len()..] {
            *start = *start - to as u32 + bytes.len() as u32;
        }
        bytes.put_slice(&self.bytes[to..]);
        self.bytes = bytes.into();
    }

    /// Takes the entries of the page after it, whose lower bound is `bound`.
    pub fn absorb(&mut self, bound: &[u8], next: &Node) {
        let mut entries: Vec<_> = (0..next.len()).map(|index| next.entry(index)).collect();
        if !self.is_leaf {
            entries[0].0 = bound;
        }
        self.splice(self.len()..self.len(), &entries);
    }

    /// The fewest entries that a split leaves in a page. With two, a tree stays low whatever its keys.
    fn least(&self) -> usize {
        if self.is_leaf { 1 } else { 2 }
    }

    fn must_split(&self, entries: &Range<usize>, limit: usize) -> bool {
        (self.starts[entries.end] - self.starts[entries.start]) as usize > limit
            && entries.len() >= 2 * self.least()
    }

    pub fn is_too_large(&self, limit: usize) -> bool {
        self.must_split(&(0..self.len()), limit)
    }

    /// Cuts it into pages of up to `limit` bytes. Keeps the first, and returns the others with their
    /// lower bounds. If it has grown `at` one end, the rest stays together, so a queue's pages are full.
    pub fn split(&mut self, limit: usize, at: usize) -> Vec<(Bytes, Node)> {
        let mut pieces = Vec::new();
        self.cut(0..self.len(), limit, Some(at), &mut pieces);
        let later = pieces[1..].iter().map(|piece| (self.bound(piece.start), self.part(piece)));
        let later = later.collect();
        *self = self.part(&pieces[0]);
        later
    }

    fn cut(&self, all: Range<usize>, limit: usize, at: Option<usize>, to: &mut Vec<Range<usize>>) {
        if !self.must_split(&all, limit) {
            return to.push(all);
        }
        let (lowest, highest) = (all.start + self.least(), all.end - self.least());
        let half = self.starts[all.start].midpoint(self.starts[all.end]);
        let middle = at.filter(|&at| at < lowest || at >= highest);
        let middle = middle.unwrap_or_else(|| self.starts.partition_point(|&start| start < half));
        let middle = middle.clamp(lowest, highest);
        self.cut(all.start..middle, limit, None, to);
        self.cut(middle..all.end, limit, None, to);
    }

    /// The shortest key that parts the entry at `index` from the one before it.
    fn bound(&self, index: usize) -> Bytes {
        let (before, key) = (self.entry(index - 1).0, self.entry(index).0);
        let shared = before.iter().zip(key).take_while(|(a, b)| a == b).count();
        let length = if self.is_leaf { key.len().min(shared + 1) } else { key.len() };
        self.bytes.slice_ref(&key[..length])
    }

    fn part(&self, entries: &Range<usize>) -> Node {
        let (from, to) = (self.starts[entries.start], self.starts[entries.end]);
        Node {
            // A copy, so that a small page does not keep a large neighbour in memory.
            bytes: Bytes::copy_from_slice(&self.bytes[from as usize..to as usize]),
            starts: self.starts[entries.start..=entries.end].iter().map(|it| it - from).collect(),
            is_leaf: self.is_leaf,
        }
    }
}
