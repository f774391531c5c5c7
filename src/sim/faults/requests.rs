//! Faults that single out one kind of request. The network's weather strikes all kinds alike, and
//! so seldom leaves a write late or a copy behind while all else goes on.

use std::ops::Range;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::{LATE_MS, last_long};
use crate::protocol::upkeep::Upkeep;
use crate::protocol::{Op, Refusal, Reply, Request};
use crate::sim::network::{Fate, Interception};
use crate::sim::world::World;

/// The request never arrives, and its sender need not wait to find that out.
fn lost() -> Fate {
    Fate::Forge(Reply::Failed("it was lost".into()))
}

fn is_write(request: &Request) -> bool {
    matches!(request, Request::Data(_, op) if op.changes().is_some())
}

/// For a while, some of the requests that `matches` meet the `fate` of a random delay.
async fn delay_some(world: &World, matches: fn(&Request) -> bool, fate: fn(Duration) -> Fate) {
    let (mut random, one_in) = (world.fork_random(), *world.pick(&[2, 3, 8]));
    let most_ms = *world.pick(&[300, LATE_MS, LATE_MS]);
    let _late = world.network.intercept(move |_, _, request| {
        if matches(request) && random.u8(..one_in) == 0 {
            fate(Duration::from_millis(random.u64(..most_ms)))
        } else {
            Fate::Pass
        }
    });
    last_long(world).await;
}

/// Puts, repairs, purges, and both phases of atomic updates.
pub async fn late_writes(world: &World) {
    delay_some(world, is_write, Fate::Delay).await;
}

/// For a while, every copy of some requests is held back, so that sending them again does not help.
/// `pick` gives a request a number, by which half of them are chosen.
async fn hold_some(world: &World, ms: Range<u64>, pick: fn(&Op) -> Option<u64>) {
    let mut random = world.fork_random();
    let _held = world.network.intercept(move |_, to, request| {
        let Request::Data(_, op) = request else { return Fate::Pass };
        let Some(number) = pick(op) else { return Fate::Pass };
        let spares_this_slot = xxh3_64_with_seed(to.as_bytes(), number).is_multiple_of(6);
        if xxh3_64(&number.to_le_bytes()).is_multiple_of(2) && !spares_this_slot {
            Fate::Delay(Duration::from_millis(random.u64(ms.clone())))
        } else {
            Fate::Pass
        }
    });
    last_long(world).await;
}

/// A put fails, and arrives after it has been settled.
pub async fn held_puts(world: &World) {
    hold_some(world, 200..LATE_MS / 2, |op| match op {
        Op::Write { record, call: Some(_), .. } => Some(record.version.time),
        _ => None,
    })
    .await;
}

/// The result of an update arrives after its key has been written again.
pub async fn held_accepts(world: &World) {
    hold_some(world, 100..300, |op| match op {
        Op::Accept { record, .. } => Some(record.version.time),
        _ => None,
    })
    .await;
}

/// One brick keeps for a while what the others have purged.
pub async fn late_purges(world: &World) {
    let (host, mut random) = (world.pick_installed().name.clone(), world.fork_random());
    let _late = world.network.intercept(move |_, to, request| match request {
        Request::Data(_, Op::Purge { .. }) if to == host => {
            Fate::Delay(Duration::from_millis(random.u64(100..500)))
        }
        _ => Fate::Pass,
    });
    last_long(world).await;
}

/// A write has landed, and its sender does not know yet.
pub async fn late_replies(world: &World) {
    delay_some(world, is_write, Fate::DelayReply).await;
}

/// Widens the gaps between the steps of a handoff or a purge, and between a listing and a fetch.
pub async fn late_upkeep(world: &World) {
    let is_step = |request: &Request| {
        use Upkeep::*;
        matches!(request, Request::Upkeep(_, step)
            if matches!(**step, Withdraw { .. } | Yield { .. } | RaiseFloor(_) | Fetch { .. }))
    };
    delay_some(world, is_step, Fate::Delay).await;
}

/// No record reaches the brick on `host`, not even by its own repair, until the result is dropped.
pub(super) fn keep_behind(world: &World, host: String) -> Interception {
    world.network.intercept(move |_, to, request| match request {
        Request::Data(_, Op::Write { .. } | Op::WriteBack { .. }) if to == host => lost(),
        _ => Fate::Pass,
    })
}

pub async fn lagging_brick(world: &World) {
    let _behind = keep_behind(world, world.pick_installed().name.clone());
    last_long(world).await;
}

/// No result reaches its key's slots, while the log takes all.
pub async fn lost_write_backs(world: &World) {
    let _lost = world.network.intercept(|_, _, request| match request {
        Request::Data(_, Op::WriteBack { key, .. }) if !key.is_internal() => lost(),
        _ => Fate::Pass,
    });
    last_long(world).await;
}

/// A call has taken effect or not, and its caller sends it again.
pub async fn late_steward_calls(world: &World) {
    let is_call = |request: &Request| matches!(request, Request::Steward(_));
    delay_some(world, is_call, *world.pick(&[Fate::Delay as fn(_) -> _, Fate::DelayReply])).await;
}

/// The steward answers some callers, and no node: so another takes over, and it does not know.
pub async fn deposed_steward(world: &World) {
    let Some(steward) = world.steward().map(|machine| machine.name.clone()) else { return };
    let (loyal, delays_writes) = (format!("app-{}", world.random(..4)), world.random(..2) == 0);
    let _deaf = world.network.intercept(move |from, to, request| match request {
        Request::Steward(_) if to == steward && from != loyal => {
            Fate::Delay(Duration::from_millis(LATE_MS))
        }
        Request::Data(_, Op::WriteBack { .. }) if from == steward && delays_writes => {
            Fate::Delay(Duration::from_millis(LATE_MS / 4))
        }
        _ => Fate::Pass,
    });
    last_long(world).await;
}

/// Each record misses one slot, so that no copy has all and none is to spare.
pub async fn scattered_writes(world: &World) {
    let Some(quorum) = world.ledger().map(|ledger| ledger.quorum) else { return };
    let _scattered = world.network.intercept(move |_, _, request| match request {
        Request::Data(stamp, op)
            if let Some(record) = op.record().filter(|_| !matches!(op, Op::Mend { .. })) =>
        {
            let hash = xxh3_64(&(record.version.time ^ record.version.step).to_le_bytes());
            let misses = hash as usize % quorum.replicas() == stamp.slot.index();
            if misses && quorum.write() < quorum.replicas() { lost() } else { Fate::Pass }
        }
        _ => Fate::Pass,
    });
    last_long(world).await;
}

/// No new ledger reaches `hosts` for a while.
async fn keep_from_the_ledger(world: &World, hosts: Vec<String>) {
    let _kept = world.network.intercept(move |from, to, request| {
        let learner = match request {
            Request::Ledger => from,
            Request::Upkeep(_, upkeep) if matches!(**upkeep, Upkeep::Merge(_)) => to,
            _ => return Fate::Pass,
        };
        if hosts.iter().any(|host| host == learner) {
            Fate::Forge(Reply::Refused(Refusal::NotNow("it was lost".into())))
        } else {
            Fate::Pass
        }
    });
    last_long(world).await;
}

pub async fn stale_clients(world: &World) {
    let apps = world.hosts().split_off(world.machines.len());
    keep_from_the_ledger(world, apps.into_iter().filter(|_| world.random(..4) > 0).collect()).await;
}

pub async fn stale_node(world: &World) {
    keep_from_the_ledger(world, vec![world.pick_installed().name.clone()]).await;
}

/// An application dies with the result of an update committed on one brick. A lull follows, so
/// that no call finishes its work.
pub async fn dlib_crash_in_mid_commit(world: &World) {
    let index = world.random(..world.apps.borrow().len() as u64) as usize;
    let (host, dead) = (format!("app-{index}"), world.apps.borrow()[index].process.dead.clone());
    let (crashed, mut crashes) = mpsc::channel(1);
    let watch = world.network.intercept(move |from, _, request| {
        if let Request::Data(_, Op::Write { record, call: None, .. }) = request
            && from == host
            && record.version.step > 0
        {
            dead.cancel();
            let _ = crashed.try_send(());
        }
        Fate::Pass
    });
    if timeout(Duration::from_millis(LATE_MS), crashes.recv()).await.is_ok() {
        drop(watch);
        world.begin_lull();
        world.until_lull_ends().await;
    }
}

/// Puts reach one brick only, and so fail. That brick then drops out of sight while the keys are
/// written again, and returns with what it has.
pub async fn failed_puts(world: &World) {
    let holder = world.pick_installed().name.clone();
    let host = holder.clone();
    let hidden = world.network.intercept(move |_, to, request| match request {
        Request::Data(_, Op::Write { call: Some(_), .. }) if to == host => Fate::Pass,
        Request::Data(_, Op::Write { call: Some(_), .. }) => lost(),
        Request::Data(..) if to == host => lost(),
        Request::Upkeep(_, step) if to == host && matches!(**step, Upkeep::Fetch { .. }) => lost(),
        _ => Fate::Pass,
    });
    sleep(world.config.client.timeout).await;
    last_long(world).await;
    let _away = world.partition(&[holder]);
    drop(hidden);
    last_long(world).await;
}
