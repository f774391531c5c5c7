//! Reads every key of a [`Moment`].

use futures_util::stream::{self, StreamExt, TryStreamExt};

use super::build::is_temporary;
use super::fetch::{add, family};
use super::moment::Moment;
use super::spool::Spool;
use super::{BATCH_BYTES, Collection, Content, Feed, Item, Report, Stop};
use crate::protocol::tree_work::{Piece, Start};
use crate::protocol::workspace::{Overlay, Stored, Workspace};
use crate::protocol::{Entry, Key, Position, Record, VALUE_CEILING_BYTES};
use crate::types::{self, Place, bulk, tree};

const CONCURRENT_TREES: usize = 32;
const UNREADABLE: &str = "collections that cannot be read";

/// Feeds the keys in the order of their positions, so that the same data gives the same file.
pub async fn export(
    moment: &Moment,
    mut feed: Feed,
    progress: impl Fn(f64, &Report),
) -> Result<Report, Stop> {
    let (mut next, mut report) = (Some(0), Report::default());
    while let Some(from) = next {
        let (mut listed, through) = moment.list(from).await?;
        listed.retain(|found| !(found.head.kind.is_tree() && is_temporary(found.key.name())));
        for group in groups(&listed, |found| found.head.value_bytes as usize) {
            let keys = group.iter().map(|found| &found.key);
            let mut roots: Vec<_> = keys.zip(moment.values(group).await?).collect();
            // A write that was under way may be on only the brick that listed it.
            roots.retain(|(_, root)| root.head().is_live(moment.time.early_ms()));
            for group in groups(&roots, |(_, root)| tree::stored_bytes(&entry_of(root)) as usize) {
                let read = stream::iter(group).map(|(key, root)| content(moment, key, root));
                let contents: Vec<_> = read.buffered(CONCURRENT_TREES).try_collect().await?;
                for (&(key, _), content) in group.iter().zip(contents) {
                    pass_on(key, content, &mut feed, &mut report).await?;
                }
            }
            group.last().inspect(|last| progress(share(last.key.position()), &report));
        }
        next = through.checked_add(1);
    }
    feed.flush().await.map(|()| report)
}

fn share(position: Position) -> f64 {
    position as f64 / Position::MAX as f64
}

/// Splits by size, so that few large values are in memory at once.
pub fn groups<T>(keys: &[T], size: impl Fn(&T) -> usize) -> impl Iterator<Item = &[T]> {
    let mut bytes = 0usize;
    keys.split_inclusive(move |key| {
        bytes = if bytes >= BATCH_BYTES { 0 } else { bytes }.saturating_add(size(key));
        bytes >= BATCH_BYTES
    })
}

fn entry_of(Record { kind, value, expires_at_ms, .. }: &Record) -> Entry {
    Entry { kind: *kind, value: value.clone(), expires_at_ms: *expires_at_ms }
}

async fn pass_on(
    key: &Key,
    content: Result<Content, types::Error>,
    feed: &mut Feed,
    report: &mut Report,
) -> Result<(), Stop> {
    match content.map(|content| Item::of(key, content)) {
        Ok(item) => {
            report.count(&item);
            feed.add(item, share(key.position())).await
        }
        Err(why) => {
            report.leave_out(UNREADABLE, key.name());
            report.warn_of(key.name(), &format!("cannot be read: {why}"));
            Ok(())
        }
    }
}

async fn content(
    moment: &Moment,
    key: &Key,
    root: &Record,
) -> Result<Result<Content, types::Error>, Stop> {
    let (mut items, mut from) = (Spool::default(), Start::Rank(0));
    while root.kind.is_tree() {
        let piece = match read_piece(moment, key, root, &from).await? {
            Ok(piece) => piece,
            Err(why) => return Ok(Err(why)),
        };
        add(&mut items, &piece)?;
        match piece.next {
            Some(next) => from = next,
            None => return Ok(Ok(Collection::of(family(&piece), items, piece.expires_at_ms)?)),
        }
    }
    Ok(Ok(Content::Plain(entry_of(root))))
}

/// Runs the read as the steward would: again, with the pages that it has lacked, until it lacks none.
async fn read_piece(
    moment: &Moment,
    key: &Key,
    root: &Record,
    from: &Start,
) -> Result<Result<Piece, types::Error>, Stop> {
    let stored = |record: Record| Stored {
        head: record.head(),
        value: Some(record.value),
        floor_us: 0,
        is_usable: true,
    };
    let overlay = Overlay::default();
    overlay.write().insert(key.clone(), stored(root.clone()));
    loop {
        let mut keys = Workspace::new(Some(overlay.clone()), moment.time, VALUE_CEILING_BYTES);
        let read = |place: &mut Place<'_>| bulk::read(place, from, BATCH_BYTES as u64);
        let piece = Place::within(&mut keys, key, true, read);
        let used = keys.into_used().into_iter();
        let lacking: Vec<_> = used.filter_map(|(key, used)| used.lacks.map(|_| key)).collect();
        if lacking.is_empty() {
            return Ok(piece.and_then(|piece| piece.ok_or(types::Error::Damaged)));
        }
        let pages = moment.newest(lacking.clone()).await?;
        overlay.write().extend(lacking.into_iter().zip(pages.into_iter().map(stored)));
    }
}
