//! Atomic updates of a key that is held. A function cannot travel to the steward, so it runs here, and
//! the steward stores its result if the key has not changed meanwhile.

use std::any::Any;
use std::panic::AssertUnwindSafe;

use futures_util::FutureExt;

use super::batch::{Stage, Waiter, Yielded};
use super::courier::Courier;
use super::deadline::Deadline;
use super::paxos::Outcomes;
use crate::actors::beacon::ClusterView;
use crate::protocol::call::Error;
use crate::protocol::steward::{Outcome, Purpose, Work};
use crate::protocol::{Draft, Key, Seen};

/// The keys of a [`Work::Read`], as drafts.
pub fn drafts_of(outcome: Outcome, max_value_bytes: usize) -> Result<Vec<Draft>, Error> {
    let Outcome::Found(records, time) = outcome else { return Err(unfit()) };
    let draft = |(head, value)| Draft::new(head, value, time, max_value_bytes);
    Ok(records.into_iter().map(draft).collect())
}

fn unfit() -> Error {
    Error::Unavailable("the steward's answer does not fit the call".into())
}

/// Runs the updates of `batch` through the steward. Those that yield are only told to.
pub async fn swap(
    (courier, view): (&Courier, &ClusterView),
    key: &Key,
    batch: &[Waiter],
    deadline: Deadline,
) -> Result<Outcomes, Error> {
    if batch.iter().all(|waiter| waiter.yields) {
        return Ok(batch.iter().map(|_| Ok(Box::new(Yielded) as _)).collect());
    }
    let mut purpose = Purpose::PASSING;
    loop {
        let found =
            courier.submit(Work::Read { keys: vec![key.clone()], purpose }, deadline).await?;
        let mut draft = drafts_of(found, view.limits().value_bytes)?.pop().ok_or_else(unfit)?;
        let (seen, mut outcomes) = (Seen::of(&draft), Vec::with_capacity(batch.len()));
        for waiter in batch {
            outcomes.push(apply(waiter, key, &mut draft, view).await);
        }
        if !draft.changed && !draft.deleted {
            return Ok(outcomes);
        }
        let (seen, writes) =
            (vec![(key.clone(), seen)], vec![(key.clone(), draft.entry().cloned())]);
        match courier.submit(Work::Swap { seen, writes, purpose }, deadline).await? {
            Outcome::Changed => batch.iter().for_each(Waiter::withdraw),
            _ => return Ok(outcomes),
        }
        purpose.reservation = Some(view.host.random(..));
    }
}

async fn apply(
    waiter: &Waiter,
    key: &Key,
    draft: &mut Draft,
    view: &ClusterView,
) -> Result<Box<dyn Any + Send>, Error> {
    if waiter.yields {
        return Ok(Box::new(Yielded));
    } else if waiter.is_out_of_time() {
        return Err(Waiter::too_late());
    }
    let ran = AssertUnwindSafe(async { (waiter.function)(draft.clone()).await }).catch_unwind();
    let (after, reply) = ran.await.unwrap_or_else(|_| Err(Waiter::panicked()))?;
    if waiter.stage.get() == Stage::Abandoned {
        return Err(Waiter::too_late());
    } else if let Some(entry) = after.entry().filter(|_| after.changed) {
        view.limits().check(key, entry.kind, &entry.value)?;
    }
    if after.changed || after.deleted {
        waiter.stage.set(Stage::Proposed);
    }
    *draft = after;
    Ok(reply)
}
