//! Listing a table's keys, a page at a time.

use futures_util::stream::{self, StreamExt, TryStreamExt};

use super::deadline::Deadline;
use super::read::Reader;
use super::round::Round;
use crate::protocol::call::Error;
use crate::protocol::planted::Bug;
use crate::protocol::{Key, Kind, Op, Position, Quorum, Reply, ScanRange, SlotSet, merge_pages};

const CONCURRENT_REPAIRS: usize = 32;
/// One step gives up looking for more live keys after this many pages.
const MAX_PAGES: usize = 16;
/// A step takes on no more keys that need a repair, so that it ends within its time-out.
const MAX_REPAIRS: usize = 256;

/// A key that is live.
pub struct Listed {
    pub key: Key,
    pub kind: Kind,
    pub value_bytes: usize,
}

/// About `range.limit` live keys, and the position through which they are all that there is.
pub async fn scan(
    reader: &Reader,
    mut range: ScanRange,
    deadline: Deadline,
) -> Result<(Vec<Listed>, Position), Error> {
    let mut keys = Vec::new();
    let mut pages = 0;
    loop {
        let through = scan_page(reader, range, deadline, &mut keys).await?;
        pages += 1;
        let hurried = tokio::time::Instant::now() + deadline.timeout * 3 / 4 > deadline.at;
        if through == Position::MAX
            || keys.len() >= range.limit as usize
            || pages == MAX_PAGES
            || hurried
        {
            return Ok((keys, through));
        }
        range.from = through + 1;
    }
}

async fn scan_page(
    reader: &Reader,
    range: ScanRange,
    deadline: Deadline,
    keys: &mut Vec<Listed>,
) -> Result<Position, Error> {
    let mut round = Round::begin(&reader.rounds, range.from, deadline, Quorum::serving).await?;
    let gather = async |round: &mut Round<'_>| {
        let (needed, order) =
            (Bug::SmallScanQuorum.one_short(round.quorum.serving()), round.by_preference());
        let (mut answered, mut pages) = (SlotSet::default(), Vec::new());
        while answered.len() < needed {
            round.hedge(&order, answered, needed, |_| Op::Scan(range));
            match round.next(answered, needed, true).await? {
                Some((slot, _)) if answered.contains(slot) => {}
                Some((slot, Reply::Page(page))) if page.through >= range.from => {
                    answered.insert(slot);
                    pages.push(page);
                }
                Some((slot, _)) => round.reject(slot),
                None => {}
            }
        }
        Ok(pages)
    };
    let pages = round.until_current(gather).await?;
    let (mut merged, mut through) = merge_pages(pages, round.quorum.write());
    if let Some((key, _)) = merged.iter().filter(|(_, head)| head.is_none()).nth(MAX_REPAIRS) {
        through = through.min(crate::protocol::page_boundary(key.position()));
        merged.retain(|(key, _)| key.position() <= through);
    }
    let now_ms = round.time()?.early_ms();
    let mut disputed = Vec::new();
    for (key, head) in merged {
        match head {
            Some(head) if head.is_live(now_ms) => {
                keys.push(Listed { key, kind: head.kind, value_bytes: head.value_bytes as usize });
            }
            Some(_) => {}
            None => disputed.push(key),
        }
    }
    let read = async |key: Key| {
        let found = reader.get(key.clone(), false, deadline).await?;
        Ok::<_, Error>(found.entry().map(|entry| Listed {
            key,
            kind: entry.kind,
            value_bytes: found.value_bytes,
        }))
    };
    let repaired: Vec<_> =
        stream::iter(disputed).map(read).buffered(CONCURRENT_REPAIRS).try_collect().await?;
    keys.extend(repaired.into_iter().flatten());
    Ok(through)
}
