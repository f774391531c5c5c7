//! One attempt to have enough bricks pin their records at one moment.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::timeout;

use super::{Moment, MomentError, Source, Standing};
use crate::Error;
use crate::actors::beacon::ClusterView;
use crate::actors::replica::Replica;
use crate::protocol::moment::{Pinning, Seats};
use crate::protocol::planted::Bug;
use crate::protocol::upkeep::{Outcome, Pass};
use crate::protocol::{Ledger, Position, Reply, Stamp};

/// No brick holds its writes back for longer than `pause`. One that takes over half of it is left out.
pub async fn pin(
    view: &ClusterView,
    pause: Duration,
    patience: Duration,
) -> Result<Moment, MomentError> {
    let no_cluster = || Error::Unavailable(view.why_no_cluster());
    view.refresh().await;
    let ledger = view.ledger().ok_or_else(no_cluster)?;
    let usable = |&brick| {
        let peer = view.peer_of(brick).filter(|peer| peer.usable().is_ok())?;
        Some(Replica::of(peer, brick))
    };
    let replicas: Vec<_> = ledger.members.keys().filter_map(usable).collect();
    // A pause that cannot lead anywhere is spared.
    if !view.is_available() {
        let absent = ledger.groups().iter().find_map(|group| view.absentees(group.rgid, None));
        return Err(too_few(absent));
    }
    let time = view.time().ok_or_else(no_cluster)?;
    let trouble = Cell::new(None);
    let ask = async |replica: &Replica, request, time_limit| {
        let why = match timeout(time_limit, replica.pinning(request)).await {
            Ok(Ok(reply)) => return Some(reply),
            Ok(Err(error)) => error.to_string(),
            Err(_) => format!("{}: it is slow to answer", replica.peer.name()),
        };
        trouble.set(Some(why));
        None
    };
    let request = Pinning::Pause { most_ms: pause.as_millis() as u32 };
    let paused = join_all(replicas.iter().map(|replica| ask(replica, request, pause / 2))).await;
    // This is the moment.
    let resume = async |(replica, paused): (Replica, Option<Reply>)| {
        let Reply::Upkeep(outcome) = paused? else { return None };
        let Outcome::Number(token) = *outcome else { return None };
        let Reply::Seats(seats) = ask(&replica, Pinning::Resume(token), 5 * pause).await? else {
            return None;
        };
        let replica = Replica { pass: Pass::Pinned(token), ..replica };
        Some((Source { replica, token, standing: Cell::new(Standing::Sound) }, *seats))
    };
    let resumed = join_all(replicas.into_iter().zip(paused).map(resume)).await;
    let (sources, seats): (Vec<_>, Vec<_>) = resumed.into_iter().flatten().unzip();
    let mut ledger = seats.first().map_or_else(|| Ledger::clone(&ledger), |it| it.ledger.clone());
    seats.iter().for_each(|seats| ledger.merge(&seats.ledger));
    let (ranges, quorum) = (voters(&ledger, &sources, &seats), ledger.quorum.serving());
    let is_enough = ranges.iter().all(|(_, voters)| voters.len() >= quorum);
    let quorum = Bug::SmallBackupQuorum.one_short(quorum);
    let moment = Moment { time, sources, ranges, quorum, logged: BTreeMap::new(), patience };
    if !is_enough {
        moment.release().await;
        return Err(too_few(trouble.take()));
    }
    Ok(moment)
}

fn too_few(why: Option<String>) -> MomentError {
    MomentError::TooFew(why.map(|why| format!(" ({why})")).unwrap_or_default())
}

/// For each range, the sources that would have voted in a read by a caller with `ledger`.
fn voters(ledger: &Ledger, sources: &[Source], seats: &[Seats]) -> Vec<(Position, Vec<usize>)> {
    let (mut ranges, mut next) = (Vec::new(), Some(0));
    while let Some(from) = next {
        let group = ledger.group_at(from);
        let (mut last, mut voters) = (group.rgid.last(), Vec::new());
        for (slot, seat) in group.slots() {
            let index = sources.iter().position(|source| source.replica.brick == seat.brick);
            let Some((index, own)) = index.map(|index| (index, &seats[index])) else { continue };
            let holding = own.holdings.iter().find(|it| it.slot == slot && it.rgid.contains(from));
            if let Some(holding) = holding
                && Stamp::new(ledger, from, slot, 0).check(&own.ledger, from).is_ok()
            {
                last = last.min(holding.rgid.last()).min(own.ledger.group_at(from).rgid.last());
                voters.push(index);
            }
        }
        ranges.push((last, voters));
        next = last.checked_add(1);
    }
    ranges
}
