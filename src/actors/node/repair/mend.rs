//! Finding damage on the node's own brick, and curing it.
//!
//! A damaged value whose version is known is fetched again. With any other damage, nobody knows what
//! the brick has acknowledged, so it is rebuilt as a whole, behind a fence.

use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use crate::actors::beacon::Peer;
use crate::actors::node::State;
use crate::actors::node::pace::RECORD_BYTES;
use crate::actors::replica::Replica;
use crate::protocol::upkeep::{Detail, Outcome, Upkeep};
use crate::protocol::{Beacon, Key, Op, Position, Reply};

const ATTEMPTS: usize = 3;

pub async fn look_after_disk(state: Rc<State>) {
    // At a random place, so that a node that is often restarted still covers all keys in time.
    let mut scrubber = Scrubber {
        next: state.dlib.host.random(..),
        due: Instant::now() + state.plan.repair.interval,
    };
    // With the start of the brick that it was found on.
    let mut beyond_mending: Option<(u32, String)> = None;
    loop {
        sleep(scrubber.due.saturating_duration_since(Instant::now()).min(state.plan.beacon_period))
            .await;
        let Ok((own, beacon)) = state.own_replica() else {
            sleep(state.plan.beacon_period).await;
            continue;
        };
        beyond_mending.take_if(|(boot, _)| *boot != beacon.statistics.boot);
        if beacon.damaged > 0
            && let Some(why) = mend_all(&state, &own).await
        {
            beyond_mending = Some((beacon.statistics.boot, why));
        }
        if let Some(why) = beacon.ruin.as_ref().or(beyond_mending.as_ref().map(|(_, why)| why))
            && let Err(reason) = condemn(&state, &own, &beacon, why).await
        {
            state.record_once(
                &beacon.name,
                "spared",
                format!("its files are damaged ({why}), but {reason}"),
            );
        }
        if scrubber.due <= Instant::now() {
            scrubber.due = Instant::now() + scrubber.step(&state, &beacon).await;
        }
    }
}

struct Scrubber {
    next: Position,
    due: Instant,
}

impl Scrubber {
    /// Reads one page of values back, and returns how long to rest.
    async fn step(&mut self, state: &State, beacon: &Beacon) -> Duration {
        let settings = &state.plan.repair;
        let Some(holding) = beacon.holdings.iter().find(|holding| holding.rgid.last() >= self.next)
        else {
            self.next = 0;
            return settings.interval;
        };
        let from = self.next.max(holding.rgid.first());
        let (through, bytes) = match state
            .dlib
            .replicas(from)
            .1
            .iter()
            .find(|replica| replica.brick == beacon.brick)
        {
            Some(own) => match own.survey(from, holding.rgid.last(), Detail::Scrub).await {
                Ok(page) => (
                    page.through,
                    page.bytes.saturating_add(page.records.saturating_mul(RECORD_BYTES)),
                ),
                Err(_) => return state.plan.beacon_period,
            },
            None => return state.plan.beacon_period,
        };
        self.next = through.wrapping_add(1);
        let rest =
            Duration::from_secs_f64(bytes.min(1 << 32) as f64 / settings.scrub_rate.0 as f64);
        rest + if self.next == 0 { settings.interval } else { Duration::from_millis(1) }
    }
}

/// Mends the keys that the brick has failed to read. Returns why that is not enough, if so.
async fn mend_all(state: &State, own: &Replica) -> Option<String> {
    let Ok(Outcome::Keys(keys)) = own.outcome(Upkeep::ListDamaged).await else { return None };
    let (mut mended, mut hopeless) = (0, None);
    for key in keys {
        let mut outcome = Mending::Later;
        for attempt in 0..ATTEMPTS {
            sleep(state.plan.beacon_period * attempt as u32).await;
            outcome = mend(state, own, &key).await;
            if !matches!(outcome, Mending::Hopeless) {
                break;
            }
        }
        match outcome {
            Mending::Done => mended += 1,
            Mending::Later => {}
            Mending::Hopeless => {
                hopeless = Some("a damaged record has no equal on any other brick".to_owned());
                break;
            }
        }
    }
    if mended > 0 {
        state.record(
            &state.plan.name,
            "mended",
            format!("{mended} damaged records were fetched from other bricks"),
        );
    }
    own.peer.refresh().await;
    hopeless
}

enum Mending {
    Done,
    /// The next read or scrub finds it again.
    Later,
    Hopeless,
}

async fn mend(state: &State, me: &Replica, key: &Key) -> Mending {
    let (_, replicas) = state.dlib.replicas(key.position());
    let (own, others): (Vec<_>, Vec<_>) =
        replicas.iter().partition(|replica| replica.brick == me.brick);
    let fetched = join_all(others.iter().map(|other| other.fetch(vec![key.clone()]))).await;
    let sound: Vec<_> = fetched.into_iter().filter_map(|fetched| fetched.ok()?.0.pop()?).collect();
    let all_answered =
        state.dlib.ledger().is_some_and(|ledger| sound.len() + 1 == ledger.quorum.replicas());
    let (Some(own), Some(record)) =
        (own.first(), sound.into_iter().max_by_key(|record| record.version))
    else {
        return Mending::Later;
    };
    match own.call(Op::Mend { key: key.clone(), record }).await {
        Ok(Reply::Done) => Mending::Done,
        // Its version is newer than any other, or cannot be read. A later write may have cured it.
        _ => match own.fetch(vec![key.clone()]).await {
            Ok((records, _)) if records == [None] && all_answered => Mending::Hopeless,
            _ => Mending::Later,
        },
    }
}

/// Has the brick set its files aside, but only while the others are sound and enough to refill it.
async fn condemn(state: &State, own: &Replica, beacon: &Beacon, why: &str) -> Result<(), String> {
    let ledger = state.dlib.ledger().ok_or("it has no ledger yet")?;
    let needed = ledger.quorum.fencing().ok_or("the other copies cannot stand in for it")?;
    let ranges: Vec<_> = beacon.holdings.iter().map(|holding| holding.rgid).collect();
    let _permit = state.take_permit(own.brick, own.brick, ranges.clone(), needed).await?;
    let is_sound = |peer: &Peer| {
        peer.name() != beacon.name
            && peer
                .live_beacon()
                .map(std::rc::Rc::unwrap_or_clone)
                .is_ok_and(|other| other.ruin.is_none() && other.damaged == 0)
    };
    if ranges.iter().any(|&range| state.dlib.weakest(range, is_sound) < needed) {
        return Err("other copies of its keys are damaged too".into());
    }
    state.record(
        &beacon.name,
        "damaged",
        format!("{why}; its files are set aside, and it is rebuilt"),
    );
    let _ = own.ask(Upkeep::Condemn(why.into())).await;
    // The permit lasts until the others have seen it go.
    sleep(3 * state.plan.beacon_period).await;
    Ok(())
}
