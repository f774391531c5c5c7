//! A brick's side of a backup: a short pause of its writes, and the records that it pins at its end.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use actix::prelude::*;
use tokio::time::Instant;

use super::Brick;
use super::place::{Place, lapsed};
use crate::bridge::Caller;
use crate::protocol::moment::{Pinning, Seats};
use crate::protocol::planted::Bug;
use crate::protocol::upkeep::Outcome;
use crate::protocol::{Format, Holding, QueueKind, Refusal, Reply};
use crate::storage::Records;

const LONGEST_PAUSE: Duration = Duration::from_secs(2);
const MAX_PINS: usize = 4;
/// Records stay pinned for this long after their last use, which rides over an outage.
const PIN_LEASE: Duration = Duration::from_secs(45);

#[derive(Default)]
pub struct Pins {
    pause: Option<Pause>,
    /// By their tokens, with their last use.
    pinned: BTreeMap<u64, (Arc<dyn Records>, Instant)>,
}

struct Pause {
    token: u64,
    /// Who is still to be told that no write is under way.
    asker: Option<(Arc<Caller>, u64)>,
    seats: (u64, Vec<Holding>),
}

/// What must be the same at both ends of a pause, since moves and rebuilds do not wait for it.
fn seats_of(place: &Place) -> (u64, Vec<Holding>) {
    (place.digest(Format::NEWEST), place.holdings.clone())
}

impl Pins {
    pub fn holds_back(&self, kind: QueueKind) -> bool {
        kind == QueueKind::Put && self.pause.is_some() && !Bug::PauseHoldsNothing.is_planted()
    }

    /// Call whenever no write is under way.
    pub fn note_stillness(&mut self) {
        if let Some(pause) = &mut self.pause
            && let Some((caller, id)) = pause.asker.take()
        {
            caller.reply(id, Reply::Upkeep(Box::new(Outcome::Number(pause.token))));
        }
    }

    pub fn open(&mut self, token: u64) -> Result<Arc<dyn Records>, Refusal> {
        let gone = "it has restarted since the backup began, or has needed the disk space";
        let (records, used) = self.pinned.get_mut(&token).ok_or(Refusal::Invalid(gone.into()))?;
        *used = Instant::now();
        Ok(records.clone())
    }

    /// Lets go of what nobody reads any more, and of all if its room is needed.
    pub fn tidy(&mut self, needs_room: bool) {
        self.pinned.retain(|_, (_, used)| used.elapsed() < PIN_LEASE && !needs_room);
    }
}

impl Brick {
    /// Answers now, or returns `None` and answers later.
    pub(super) fn serve_pinning(
        &mut self,
        (caller, id): (&Arc<Caller>, u64),
        request: Pinning,
        ctx: &mut Context<Self>,
    ) -> Result<Option<Reply>, Refusal> {
        let (place, pins) = (self.place.as_ref().ok_or_else(lapsed)?, &mut self.pins);
        match request {
            Pinning::Pause { .. } if pins.pause.is_some() || pins.pinned.len() >= MAX_PINS => {
                return Err(Refusal::NotNow("it serves other backups".into()));
            }
            Pinning::Pause { most_ms } => {
                let (token, asker) = (self.host.random(..), Some((caller.clone(), id)));
                pins.pause = Some(Pause { token, asker, seats: seats_of(place) });
                let most = Duration::from_millis(most_ms.into()).min(LONGEST_PAUSE);
                ctx.run_later(most, move |brick, ctx| brick.end_pause(token, ctx));
                return Ok(None);
            }
            Pinning::Resume(token) => {
                let pause = pins.pause.take_if(|pause| pause.token == token);
                if pause.is_none_or(|pause| pause.seats != seats_of(place))
                    && !Bug::LapsedPauseCounts.is_planted()
                {
                    return Err(lapsed());
                }
                let records = self.storage.pin().map_err(|why| Refusal::NotNow(why.to_string()))?;
                pins.pinned.insert(token, (records, Instant::now()));
                let (ledger, holdings) = (place.ledger().clone(), place.holdings.clone());
                return Ok(Some(Reply::Seats(Box::new(Seats { ledger, holdings }))));
            }
            Pinning::Keep(token) => drop(pins.open(token)?),
            Pinning::Release(token) => {
                pins.pinned.remove(&token);
                self.end_pause(token, ctx);
            }
        }
        Ok(Some(Reply::Done))
    }

    fn end_pause(&mut self, token: u64, ctx: &mut Context<Self>) {
        if let Some(pause) = self.pins.pause.take_if(|pause| pause.token == token) {
            let slow = Reply::Refused(Refusal::NotNow("its disk is slow".into()));
            pause.asker.into_iter().for_each(|(caller, id)| caller.reply(id, slow.clone()));
            self.dispatch(ctx);
        }
    }
}
