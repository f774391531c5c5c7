//! What has become of each call, so that none runs twice.
//!
//! The receipt of a call that has changed something is in the log, until its caller has the answer or has
//! given up. For any other call, memory is enough: a copy that is still on its way names this sitting.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use super::log::Receipt;
use crate::bridge::ReplyTo;
use crate::protocol::Reply;
use crate::protocol::steward::{Answer, Answered, CallName, LONGEST_WAIT, StewardReply};

/// So many copies of one call are answered.
const MAX_COPIES: usize = 4;
/// Beyond this many Dlibs, the idle ones are forgotten.
const MAX_ORIGINS: usize = 4096;
/// A Dlib has far fewer calls in one time-out.
const MAX_CALLS_OF_ORIGIN: usize = 1 << 20;
/// A receipt outlasts its call's time limit by this much. So the horizon passes no call that still waits.
const MARGIN: Duration = LONGEST_WAIT.saturating_add(Duration::from_secs(10));
/// A Dlib whose calls wait probes far more often than this.
const SILENCE: Duration = Duration::from_millis(500);

/// The way back to a caller. If it is dropped, the caller is told to look for the steward again.
pub struct Caller(Option<ReplyTo>);

impl Caller {
    pub fn new(to: ReplyTo) -> Caller {
        Caller(Some(to))
    }

    pub fn send(mut self, reply: StewardReply) {
        if let Some(to) = self.0.take() {
            to.send(Reply::Steward(Box::new(reply)));
        }
    }

    pub fn answer(self, answer: Answer, log_end: u64) {
        self.send(StewardReply::Answer { answer, log_end });
    }
}

impl Drop for Caller {
    fn drop(&mut self) {
        if self.0.is_some() {
            Caller(self.0.take()).send(StewardReply::Vacant);
        }
    }
}

enum State {
    Running(Vec<Caller>),
    /// With the place of the last entry that has the receipt, and when it expires.
    Committed(Box<(Receipt, u64, Instant)>),
    Spent,
}

#[derive(Default)]
struct Origin {
    /// Its calls below this serial are over.
    below: u64,
    calls: BTreeMap<u64, State>,
    heard: Option<Instant>,
}

#[derive(Default)]
pub struct Receipts {
    origins: BTreeMap<u64, Origin>,
    /// As in the [`Checkpoint`](super::log::Checkpoint).
    pub horizon: u64,
}

impl Receipts {
    pub fn note_answered(&mut self, Answered { origin, below, serials }: Answered) {
        let origin = self.origins.entry(origin).or_default();
        (origin.below, origin.heard) = (origin.below.max(below), Some(Instant::now()));
        while let Some(first) =
            origin.calls.first_entry().filter(|first| *first.key() < origin.below)
        {
            first.remove();
        }
        for serial in serials {
            origin.calls.entry(serial).and_modify(|state| *state = State::Spent);
        }
    }

    pub fn hear(&mut self, origin: u64) {
        self.origins.entry(origin).and_modify(|origin| origin.heard = Some(Instant::now()));
    }

    /// Whether an answer would reach a caller, as far as can be told. What is taken for a dead one is lost.
    pub fn is_awaited(&self, name: CallName, now: Instant) -> bool {
        let is_there = |caller: &Caller| caller.0.as_ref().is_some_and(|to| to.caller.is_reading());
        let origin = self
            .origins
            .get(&name.origin)
            .filter(|it| it.heard.is_some_and(|at| now < at + SILENCE));
        matches!(
            origin.and_then(|origin| origin.calls.get(&name.serial)),
            Some(State::Running(callers)) if callers.iter().any(is_there)
        )
    }

    /// Whether the call is new, and is to run. If not, its `caller` is answered, now or with the first copy.
    pub fn admit(&mut self, name: CallName, since: u64, caller: Caller, log_end: u64) -> bool {
        let origin = self.origins.entry(name.origin).or_default();
        let is_full = origin.calls.len() >= MAX_CALLS_OF_ORIGIN;
        let answer = match origin.calls.get_mut(&name.serial) {
            Some(State::Running(callers)) => {
                callers.insert(0, caller);
                callers.truncate(MAX_COPIES);
                return false;
            }
            Some(State::Committed(kept)) => Answer::Done(kept.0.outcome.clone()),
            Some(State::Spent) => Answer::Spent,
            None if name.serial < origin.below || since < self.horizon || is_full => {
                Answer::Forgotten
            }
            None => {
                origin.calls.insert(name.serial, State::Running(vec![caller]));
                return true;
            }
        };
        caller.answer(answer, log_end);
        false
    }

    /// Answers a call that has had no effect.
    pub fn answer(&mut self, name: CallName, answer: Answer, log_end: u64) {
        let state =
            self.origins.get_mut(&name.origin).and_then(|it| it.calls.get_mut(&name.serial));
        if let Some(state @ State::Running(_)) = state
            && let State::Running(callers) = std::mem::replace(state, State::Spent)
        {
            callers.into_iter().for_each(|caller| caller.answer(answer.clone(), log_end));
        }
    }

    /// Takes a receipt of the entry at `place`, which is committed, and answers its call.
    pub fn commit(&mut self, receipt: Receipt, place: u64, log_end: u64) {
        let (name, origin) = (receipt.name, self.origins.entry(receipt.name.origin).or_default());
        if name.serial < origin.below {
            return;
        }
        let state = origin.calls.entry(name.serial).or_insert(State::Running(Vec::new()));
        match state {
            State::Running(callers) => {
                let answer =
                    |caller: Caller| caller.answer(Answer::Done(receipt.outcome.clone()), log_end);
                callers.drain(..).for_each(answer);
                let expires =
                    Instant::now() + Duration::from_millis(receipt.life_ms.into()) + MARGIN;
                *state = State::Committed(Box::new((receipt, place, expires)));
            }
            State::Committed(kept) => kept.1 = place,
            State::Spent => {}
        }
    }

    /// Forgets a call that has not run, so that it runs if it is sent again.
    pub fn withdraw(&mut self, name: CallName) {
        if let Some(origin) = self.origins.get_mut(&name.origin)
            && let Some(State::Running(_)) = origin.calls.get(&name.serial)
        {
            origin.calls.remove(&name.serial);
        }
    }

    /// The receipts that must be logged again before the checkpoint moves to `start`. Drops the expired.
    pub fn needed_past(&mut self, start: u64, now: Instant) -> Vec<Receipt> {
        let mut needed = Vec::new();
        for origin in self.origins.values_mut() {
            origin.calls.retain(|_, state| {
                let State::Committed(kept) = state else { return true };
                let (receipt, place, expires) = &**kept;
                match *expires > now {
                    true => needed.extend((*place < start).then(|| receipt.clone())),
                    false => self.horizon = self.horizon.max(receipt.place + 1),
                }
                *expires > now
            });
        }
        needed
    }

    /// Forgets idle Dlibs if there are too many, and says so: the sitting must then change.
    pub fn make_room(&mut self) -> bool {
        let before = self.origins.len();
        if before > MAX_ORIGINS {
            let is_open = |state: &State| !matches!(state, State::Spent);
            self.origins.retain(|_, origin| origin.calls.values().any(is_open));
        }
        self.origins.len() < before
    }
}
