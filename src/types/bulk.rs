//! Whole collections, as backups and imports read and write them.
//!
//! A collection travels as its *primary* items: those of its tree without any index. [`Indexer`] makes
//! the others anew, so any primary items with different keys give a valid collection.

use bytes::Bytes;

use super::stream::Mender;
use super::tree::{self, Item, Tree, try_each};
use super::{Error, Place, expiry, hash, members, sorted_set};
use crate::protocol::Kind;
use crate::protocol::tree_work::{Piece, Start};

/// A tree of up to this size can be read at once.
pub const MAX_READ_BYTES: u64 = 16 << 20;
/// So many items are unpacked at once for a read, and at most for a write.
const READ_STRIDE: usize = 4096;
const MAX_WRITTEN_ITEMS: usize = 1 << 21;

/// `None` if the key is no tree. The size of a piece goes by that of the average item.
pub fn read(place: &mut Place<'_>, from: &Start, bytes: u64) -> Result<Option<Piece>, Error> {
    let Some(entry) = place.entry().filter(|entry| entry.kind.is_tree()) else { return Ok(None) };
    let (kind, stored_bytes, version) = (entry.kind, tree::stored_bytes(entry), place.version);
    let expires_at_ms = expiry::own(place)?.flatten();
    let mut tree = Tree::open(place, kind)?;
    let end = match kind {
        Kind::List | Kind::Stream => tree.len(),
        _ => tree.rank(&[members::TAG + 1])?,
    };
    let first = match from {
        Start::Rank(rank) => usize::try_from(*rank).unwrap_or(end),
        Start::After(key) => tree.rank(&[&key[..], &[0]].concat())?,
    };
    let bytes = bytes.min(MAX_READ_BYTES);
    let share = tree.len() as u128 * u128::from(bytes) / u128::from(stored_bytes.max(1));
    // No item is smaller than its two lengths, whatever a root may claim.
    let stop = first.saturating_add(share.min((bytes / 2).into()).max(1) as usize).min(end);
    let (mut items, mut last_key) = (Vec::new(), Bytes::new());
    try_each((first..stop).step_by(READ_STRIDE).map(|start| {
        for (key, value) in tree.range(start..stop.min(start + READ_STRIDE))? {
            tree::pack(&mut items, &key, &value);
            last_key = key;
        }
        Ok(())
    }))?;
    let next = if kind == Kind::List { Start::Rank(stop as u64) } else { Start::After(last_key) };
    let next = Some(next).filter(|_| stop < end);
    Ok(Some(Piece { version, kind, expires_at_ms, items: items.into(), next }))
}

type Unpacked<'a> = (&'a [u8], &'a [u8]);

fn unpacked(kind: Kind, items: &[u8]) -> Result<Vec<Unpacked<'_>>, Error> {
    let items = tree::unpack(items).take(MAX_WRITTEN_ITEMS + 1).collect::<Result<Vec<_>, _>>()?;
    let is_sound = kind.is_tree() && items.len() <= MAX_WRITTEN_ITEMS;
    if is_sound { Ok(items) } else { Err(Error::Damaged) }
}

/// Replaces a value of any kind by a tree of packed `items`, which are in order.
pub fn write(place: &mut Place<'_>, kind: Kind, items: &[u8]) -> Result<(), Error> {
    let mut tree = Tree::replacing(place, kind);
    tree.append(&unpacked(kind, items)?)?;
    tree.save()
}

/// Adds those of `items` that the tree lacks, where the first is to have the rank `at`. Says whether
/// the tree has all before that.
pub fn append(place: &mut Place<'_>, kind: Kind, at: u64, items: &[u8]) -> Result<bool, Error> {
    let (items, mut tree) = (unpacked(kind, items)?, Tree::open(place, kind)?);
    let Some(there) = (tree.len() as u64).checked_sub(at) else { return Ok(false) };
    if let Some(lacking @ [_, ..]) = items.get(there as usize..) {
        tree.append(lacking)?;
    }
    tree.save().map(|()| true)
}

/// Turns the primary items of a collection, in their order, into all items of its tree, in any order.
/// If it gives a key twice, the first counts.
pub struct Indexer {
    kind: Kind,
    now_ms: u64,
    /// When the last field of a hash expires, which may be never: `u64::MAX`.
    last_expiry_ms: u64,
    stream: Mender,
}

impl Indexer {
    /// Fields that have expired by `now_ms` are left out.
    pub fn new(kind: Kind, now_ms: u64) -> Indexer {
        Indexer { kind, now_ms, last_expiry_ms: 0, stream: Mender::default() }
    }

    pub fn add(&mut self, item: Item, mut emit: impl FnMut(Item)) -> Result<(), Error> {
        let is_member = || item.0 == members::key_of(&members::named(item.clone()).0);
        match self.kind {
            Kind::List if item.0.is_empty() => emit(item),
            Kind::Set if is_member() => emit(item),
            Kind::SortedSet if is_member() => {
                let (member, score) = sorted_set::scored(item)?;
                sorted_set::items_of(&member, score).into_iter().for_each(emit);
            }
            Kind::HashTree if is_member() => {
                let expires_at_ms = hash::field_of(item.clone())?.1.expires_at_ms;
                if expires_at_ms.is_none_or(|at| self.now_ms < at) {
                    self.last_expiry_ms =
                        self.last_expiry_ms.max(expires_at_ms.unwrap_or(u64::MAX));
                    expires_at_ms.into_iter().for_each(|at| emit(hash::index_item(at, &item.0)));
                    emit(item);
                }
            }
            Kind::Stream => self.stream.add(item, emit)?,
            _ => return Err(Error::Damaged),
        }
        Ok(())
    }

    /// The kind and the expiry of the record, for a key that has its `own` expiry.
    pub fn finish(self, own: Option<u64>, emit: impl FnMut(Item)) -> (Kind, Option<u64>) {
        if matches!(self.last_expiry_ms, 0 | u64::MAX) {
            return (self.kind, own);
        }
        own.map(hash::own_expiry_item).into_iter().for_each(emit);
        (Kind::ExpiringHash, Some(self.last_expiry_ms.min(own.unwrap_or(u64::MAX))))
    }
}
