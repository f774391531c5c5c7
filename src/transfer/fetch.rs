//! Reads one key of any kind from a cluster.

use super::spool::Spool;
use super::{Collection, Content, Stop, ask_steward, persist};
use crate::protocol::tree_work::{Piece, Start, TreeOutcome, TreeWork};
use crate::protocol::{Draft, Kind};
use crate::types::bulk::{self, MAX_READ_BYTES};
use crate::types::{self, Place, tree};
use crate::{Client, Error};

/// A reading begins again if the tree changes. After so many, only if its type does.
const STRICT_READINGS: usize = 2;
const MAX_READINGS: usize = 8;

pub enum Fetched {
    Absent,
    /// As it was at one moment.
    Exact(Content),
    /// Its pieces are from different moments.
    Mixed(Content),
    /// It cannot be read, and why.
    Failed(String),
}

/// What a plain read has found; `None` if the key has pages.
fn without_pages(found: &mut Draft) -> Result<Option<Fetched>, Stop> {
    let Some(entry) = found.entry() else { return Ok(Some(Fetched::Absent)) };
    if !entry.kind.is_tree() {
        return Ok(Some(Fetched::Exact(Content::Plain(entry.clone()))));
    }
    match bulk::read(&mut Place::alone(found), &Start::Rank(0), MAX_READ_BYTES) {
        Ok(Some(piece)) => {
            let mut items = Spool::default();
            add(&mut items, &piece)?;
            Ok(Some(Fetched::Exact(Collection::of(family(&piece), items, piece.expires_at_ms)?)))
        }
        Ok(None) | Err(types::Error::Lacks) => Ok(None),
        Err(why) => Ok(Some(Fetched::Failed(why.to_string()))),
    }
}

pub async fn read_root(client: &Client, name: &[u8]) -> Result<Draft, Stop> {
    persist(async || client.read(name, true).await).await.map_err(Stop::Cluster)
}

/// Goes on from a plain read that has `found` the key.
pub async fn fetch(client: &Client, name: &[u8], mut found: Draft) -> Result<Fetched, Stop> {
    for reading in 0..MAX_READINGS {
        if let Some(fetched) = without_pages(&mut found)? {
            return Ok(fetched);
        }
        match read_pages(client, name, reading < STRICT_READINGS).await {
            Ok(Some(fetched)) => return Ok(fetched),
            Ok(None) => found = read_root(client, name).await?,
            Err(Stop::Cluster(Error::Invalid(why))) => return Ok(Fetched::Failed(why)),
            Err(stop) => return Err(stop),
        }
    }
    Ok(Fetched::Failed("it kept being replaced".into()))
}

/// `None` if the reading must begin again.
async fn read_pages(
    client: &Client,
    name: &[u8],
    is_strict: bool,
) -> Result<Option<Fetched>, Stop> {
    let key = client.key(name).map_err(Stop::Cluster)?;
    let (mut items, mut from, mut bytes) = (Spool::default(), Start::Rank(0), MAX_READ_BYTES);
    let (mut first, mut is_mixed) = (None, false);
    loop {
        let work = TreeWork::Read { key: key.clone(), from: from.clone(), bytes };
        let piece = match ask_steward(client, work).await {
            Ok(TreeOutcome::Read(Some(piece))) => piece,
            Ok(_) => return Ok(None),
            // These items are larger than most, or the steward's limits are low.
            Err(Error::Invalid(_)) if bytes > 0 => {
                bytes /= 8;
                continue;
            }
            Err(error) => return Err(Stop::Cluster(error)),
        };
        let (version, kind) = *first.get_or_insert((piece.version, family(&piece)));
        is_mixed |= piece.version != version;
        if family(&piece) != kind || (is_mixed && is_strict) {
            return Ok(None);
        }
        add(&mut items, &piece)?;
        let Some(next) = piece.next else {
            let content = Collection::of(kind, items, piece.expires_at_ms)?;
            return Ok(Some(if is_mixed {
                Fetched::Mixed(content)
            } else {
                Fetched::Exact(content)
            }));
        };
        (from, bytes) = (next, (bytes + bytes / 4 + 1).min(MAX_READ_BYTES));
    }
}

pub fn family(piece: &Piece) -> Kind {
    if piece.kind == Kind::ExpiringHash { Kind::HashTree } else { piece.kind }
}

pub fn add(items: &mut Spool, piece: &Piece) -> Result<(), Stop> {
    tree::unpack(&piece.items)
        .try_for_each(|item| item.map(|(key, value)| items.push(key, value)))
        .map_err(|why| Stop::Cluster(Error::Invalid(why.to_string())))
}
