//! Finding damage on the node's own brick, and curing it.
//!
//! A damaged value whose version is known is fetched again. With any other damage, nobody knows what
//! the brick has acknowledged, so it is rebuilt as a whole, behind a fence.

use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::sleep;

use super::messages::{BeyondMending, Scrubbed};
use super::tools::Tools;
use crate::actors::beacon::Peer;
use crate::actors::replica::{Permit, RECORD_BYTES, Replica, UpkeepError};
use crate::protocol::upkeep::{Detail, Outcome, Upkeep};
use crate::protocol::{Beacon, Key, Op, Position, Reply};

const ATTEMPTS: usize = 3;

/// Why a ruined brick is not set aside just now.
#[derive(Debug, thiserror::Error)]
enum Spared {
    #[error("the other copies cannot stand in for it")]
    NoStandIn,
    #[error("other copies of its keys are damaged too")]
    OthersDamaged,
    #[error(transparent)]
    Upkeep(#[from] UpkeepError),
}

/// Mends the damaged records that `beacon` tells of. Where that is not enough, has the brick rebuilt.
pub async fn cure(tools: Tools, own: Replica, beacon: Rc<Beacon>, mut is_hopeless: bool) {
    if beacon.damaged > 0 && !mend_all(&tools, &own).await {
        tools.actor.tell(BeyondMending { boot: beacon.statistics.boot });
        is_hopeless = true;
    }
    let hopeless = is_hopeless.then_some("a damaged record has no equal on any other brick");
    if let Some(why) = beacon.ruin.as_deref().or(hopeless)
        && let Err(reason) = condemn(&tools, &own, &beacon, why).await
    {
        tools.events.record_once(
            &beacon.name,
            "spared",
            format!("its files are damaged ({why}), but {reason}"),
        );
    }
}

/// Has the brick read back the first page of values that it holds from `next` on.
pub async fn scrub(tools: &Tools, next: Position) -> Scrubbed {
    let (settings, retry) = (&tools.settings, Scrubbed { next, rest: tools.own.beacon_period });
    let Ok((_, beacon)) = tools.own.replica() else { return retry };
    let Some(holding) = beacon.holdings.iter().find(|holding| holding.rgid.last() >= next) else {
        return Scrubbed { next: 0, rest: settings.interval };
    };
    let from = next.max(holding.rgid.first());
    let (_, replicas) = tools.own.view.replicas(from);
    let Some(own) = replicas.iter().find(|replica| replica.brick == beacon.brick) else {
        return retry;
    };
    let Ok(page) = own.survey(from, holding.rgid.last(), Detail::Scrub).await else { return retry };
    let bytes = page.bytes.saturating_add(page.records.saturating_mul(RECORD_BYTES));
    let rest = Duration::from_secs_f64(bytes.min(1 << 32) as f64 / settings.scrub_rate.0 as f64);
    let next = page.through.wrapping_add(1);
    Scrubbed {
        next,
        rest: rest + if next == 0 { settings.interval } else { Duration::from_millis(1) },
    }
}

/// Mends the keys that the brick has failed to read. Returns `false` if one is beyond that.
async fn mend_all(tools: &Tools, own: &Replica) -> bool {
    let Ok(Outcome::Keys(keys)) = own.outcome(Upkeep::ListDamaged).await else { return true };
    let (mut mended, mut is_curable) = (0, true);
    for key in keys {
        let mut outcome = Mending::Later;
        for attempt in 0..ATTEMPTS {
            sleep(tools.own.beacon_period * attempt as u32).await;
            outcome = mend(tools, own, &key).await;
            if !matches!(outcome, Mending::Hopeless) {
                break;
            }
        }
        match outcome {
            Mending::Done => mended += 1,
            Mending::Later => {}
            Mending::Hopeless => {
                is_curable = false;
                break;
            }
        }
    }
    if mended > 0 {
        tools.events.record(
            &tools.own.name,
            "mended",
            format!("{mended} damaged records were fetched from other bricks"),
        );
    }
    own.peer.refresh().await;
    is_curable
}

enum Mending {
    Done,
    /// The next read or scrub finds it again.
    Later,
    Hopeless,
}

async fn mend(tools: &Tools, me: &Replica, key: &Key) -> Mending {
    let (_, replicas) = tools.own.view.replicas(key.position());
    let (own, others): (Vec<_>, Vec<_>) =
        replicas.iter().partition(|replica| replica.brick == me.brick);
    let fetched = join_all(others.iter().map(|other| other.fetch(vec![key.clone()]))).await;
    let sound: Vec<_> = fetched.into_iter().filter_map(|fetched| fetched.ok()?.0.pop()?).collect();
    let all_answered =
        tools.own.view.ledger().is_some_and(|ledger| sound.len() + 1 == ledger.quorum.replicas());
    let (Some(own), Some(record)) =
        (own.first(), sound.into_iter().max_by_key(|record| record.version))
    else {
        return Mending::Later;
    };
    match own.call(Op::Mend { key: key.clone(), record }).await {
        Ok(Reply::Done) => Mending::Done,
        // The damaged record's version is newer than any other brick's, or cannot be read. A later
        // write may have cured it.
        _ => match own.fetch(vec![key.clone()]).await {
            Ok((records, _)) if records == [None] && all_answered => Mending::Hopeless,
            _ => Mending::Later,
        },
    }
}

/// Has the brick set its files aside, but only while the others are sound and enough to refill it.
async fn condemn(tools: &Tools, own: &Replica, beacon: &Beacon, why: &str) -> Result<(), Spared> {
    let ledger = tools.own.ledger()?;
    let needed = ledger.quorum.fencing().ok_or(Spared::NoStandIn)?;
    let ranges: Vec<_> = beacon.holdings.iter().map(|holding| holding.rgid).collect();
    let _permit =
        Permit::take(&tools.own.view, own.brick, own.brick, ranges.clone(), needed).await?;
    let is_sound = |peer: &Peer| {
        peer.name() != beacon.name
            && peer.live_beacon().is_ok_and(|other| other.ruin.is_none() && other.damaged == 0)
    };
    if ranges.iter().any(|&range| tools.own.view.weakest(range, is_sound) < needed) {
        return Err(Spared::OthersDamaged);
    }
    tools.events.record(
        &beacon.name,
        "damaged",
        format!("{why}; its files are set aside, and it is rebuilt"),
    );
    let _ = own.ask(Upkeep::Condemn(why.into())).await;
    // The permit lasts until the others have seen it go.
    sleep(3 * tools.own.beacon_period).await;
    Ok(())
}
