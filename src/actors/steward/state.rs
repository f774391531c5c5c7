//! What the steward decides: which call runs next, whether its run counts, and when it is answered.
//! Nothing here waits or sends a request.

use std::rc::Rc;

use futures_util::future::LocalBoxFuture;
use tokio::time::Instant;

use super::cells::{CELL_BYTES, Cells, Ticket};
use super::journal::Journal;
use super::log::{Inheritance, Receipt, chunk_bytes};
use super::queue::Queue;
use super::receipts::{Caller, Receipts};
use super::run::{Ran, run};
use super::tools::Tools;
use super::verdict::{Judge, OverLimit, Verdict};
use crate::actors::dlib::Taken;
use crate::protocol::call::{Error, time_limit};
use crate::protocol::planted::Bug;
use crate::protocol::steward::{Answer, Call, CallName, Outcome, Work};
use crate::protocol::workspace::Workspace;
use crate::protocol::{ClusterTime, Key, Record};

/// Beyond so many calls, or twice the size of the largest, further ones are refused.
const MAX_CALLS: usize = 16_384;
/// Blocking calls are counted apart.
const MAX_WAITERS: usize = 100_000;
/// The time follows a clock that is set back by more than this, or keys would expire early for good.
const LARGEST_STEP_BACK_US: u64 = 2_000_000;

pub struct State {
    tools: Rc<Tools>,
    pub sitting: u64,
    pub queue: Queue,
    pub cells: Cells,
    pub journal: Journal,
    pub receipts: Receipts,
    /// That of the last run.
    pub time: ClusterTime,
    /// Every key could take new data a moment ago.
    is_sound: bool,
    has_fresh_results: bool,
}

impl State {
    pub fn new(
        tools: Rc<Tools>,
        Inheritance { checkpoint, entries, end }: Inheritance,
    ) -> Result<State, Error> {
        let limits = &tools.limits;
        let max_bytes =
            limits.transaction_bytes.0.max(limits.transaction_keys.saturating_mul(CELL_BYTES));
        let mut state = State {
            sitting: tools.view.host.random(..),
            queue: Queue::default(),
            cells: Cells::new(limits.hold_time, max_bytes),
            journal: Journal::new(checkpoint, end, chunk_bytes(tools.view.limits())),
            receipts: Receipts::default(),
            time: tools
                .view
                .time()
                .ok_or_else(|| Error::Unavailable(tools.view.why_no_cluster()))?,
            is_sound: tools.is_sound(),
            has_fresh_results: false,
            tools,
        };
        state.receipts.horizon = checkpoint.horizon;
        for (place, bytes, entry) in entries {
            for (key, record) in &entry.changes {
                state.cells.store(key, record, place);
                state.cells.retake(key);
            }
            let results = entry.changes.into_iter().map(|(key, record)| (key, (record, None)));
            state.journal.note(place, bytes, results);
            entry
                .receipts
                .into_iter()
                .for_each(|receipt| state.receipts.commit(receipt, place, end));
            state.time = entry.time;
        }
        Ok(state)
    }

    pub fn admit(&mut self, call: Call, caller: Caller) {
        let Call { sitting, serial, since, time_limit_ms, answered, work } = call;
        let (name, log_end) = (CallName { origin: answered.origin, serial }, self.journal.end);
        if sitting != self.sitting {
            return;
        }
        self.receipts.note_answered(answered);
        if !self.receipts.admit(name, since, caller, log_end) {
            if matches!(&work, Work::Block { wait, .. } if wait.for_ms == 0) {
                self.queue.waiters.find(name).into_iter().for_each(|ticket| self.end_wait(ticket));
            }
            return;
        }
        let (calls, bytes) = self.queue.load_beside(&work);
        let most = if matches!(work, Work::Block { .. }) { MAX_WAITERS } else { MAX_CALLS };
        if calls >= most || bytes > 2 * self.tools.limits.transaction_bytes.0 {
            let why = "overloaded: too many transactions wait for the steward".into();
            return self.receipts.answer(name, Answer::Unavailable(why), log_end);
        } else if work == Work::Void {
            for ticket in self.queue.tickets_where(|call| call.work.may_write()) {
                self.queue
                    .remove(ticket, &mut self.cells)
                    .inspect(|call| self.receipts.withdraw(call.name));
            }
            self.sitting = self.tools.view.host.random(..);
        }
        let time = time_limit(time_limit_ms);
        self.queue.push(name, work, Instant::now() + time, log_end);
    }

    /// Begins a run of the next call that is ready. All before the place `written_to` has been written back.
    pub fn run_next(&mut self, written_to: u64) -> Option<(Ticket, LocalBoxFuture<'static, Ran>)> {
        while self.journal.has_room() {
            let (ticket, now) = (self.queue.next_ready()?, Instant::now());
            let Some(call) = self.queue.get(ticket) else { continue };
            match &call.work {
                Work::Block { .. }
                    if self.queue.waiters.is_over(ticket, now)
                        || !(self.receipts.is_awaited(call.name, now)
                            || Bug::DeadWaiterIsServed.is_planted()) =>
                {
                    self.end_wait(ticket)
                }
                _ if call.deadline <= now => self.give_up(ticket),
                Work::Get { key, insists: false, .. } | Work::Put { key, insists: false, .. }
                    if !self.cells.knows(key) =>
                {
                    self.dismiss(ticket, Answer::Done(Outcome::NotHeld))
                }
                Work::Get { key, .. } | Work::Put { key, .. }
                    if self.cells.is_freed(key, now) && !self.cells.knows(key) =>
                {
                    self.dismiss(ticket, Answer::Done(Outcome::NotHeld))
                }
                Work::Free(key) if self.cells.is_freed(key, now) => {
                    self.dismiss(ticket, Answer::Done(Outcome::Done))
                }
                Work::Put { key, insists: false, .. } if self.cells.is_closing(key, now) => {
                    self.queue.postpone(ticket, None, &mut self.cells)
                }
                Work::Flush if written_to < call.came_at && self.cells.has_results() => {
                    self.queue.postpone(ticket, None, &mut self.cells)
                }
                work => {
                    self.time = later_of(self.time, self.tools.view.time());
                    let overlay = Some(self.cells.overlay.clone());
                    let mut keys =
                        Workspace::new(overlay, self.time, self.tools.view.limits().value_bytes);
                    keys.entropy = self.tools.view.host.random(..);
                    return Some((ticket, run(work, keys, &self.tools.interpreter)));
                }
            }
        }
        None
    }

    /// Takes the end of a run. Says whether a key is now due to be released.
    pub fn conclude(&mut self, ticket: Ticket, ran: Ran) -> bool {
        let (Some(call), now) = (self.queue.get(ticket), Instant::now()) else { return false };
        let (chunk_bytes, is_sound) = (self.journal.chunk_bytes, self.is_sound);
        let judge = Judge { tools: &self.tools, cells: &self.cells, chunk_bytes, is_sound };
        match judge.judge(&call.work, &ran, now).unwrap_or_else(Verdict::Refused) {
            Verdict::Lacks(lacks) => {
                self.queue.fetch(ticket, ran.used.into_keys().collect(), lacks, &mut self.cells)
            }
            Verdict::Later(trouble) => self.queue.postpone(ticket, trouble, &mut self.cells),
            Verdict::Refused(error) => self.dismiss(ticket, refusal(error)),
            Verdict::Counts(_) if ran.outcome == Ok(Outcome::Nothing) => {
                let uses = ran.used.into_keys().filter(Key::is_users).collect();
                self.queue.put_to_sleep(ticket, uses, &mut self.cells)
            }
            Verdict::Counts(changes) => return self.count(ticket, ran, changes, now),
        }
        false
    }

    /// Adds a run to the open batch.
    fn count(
        &mut self,
        ticket: Ticket,
        ran: Ran,
        changes: Vec<(Key, Record)>,
        now: Instant,
    ) -> bool {
        let (Some(call), Ok(outcome)) = (self.queue.remove(ticket, &mut self.cells), ran.outcome)
        else {
            return false;
        };
        for key in ran.used.keys() {
            match &call.work {
                Work::Adopt(_) | Work::Abandon(_) => {}
                Work::Free(_) => (self.cells.free(key, now), self.queue.waiters.wake_all(key)).0,
                work => self.cells.note_use(key, work.purpose(), now),
            }
            if let Work::Read { purpose, .. } = &call.work
                && let Some(reservation) = purpose.reservation
            {
                self.cells.reserve(key, reservation, now);
            }
        }
        // A void that is sent again must not void again.
        if changes.is_empty() && call.work != Work::Void {
            self.journal.add_answer(call.name, Answer::Done(outcome));
            return matches!(call.work, Work::Free(_));
        } else if Bug::AnswerBeforeCommit.is_planted() {
            self.receipts.answer(call.name, Answer::Done(outcome.clone()), self.journal.end);
        }
        for change in changes {
            if !Bug::ChangeWakesNobody.is_planted() {
                self.queue.waiters.wake_first(&change.0);
            }
            self.journal.add_change(change, &mut self.cells);
        }
        let life_ms = (2 * call.deadline.saturating_duration_since(now)).as_millis() as u32;
        self.journal.add_receipt(Receipt {
            name: call.name,
            place: self.journal.next,
            life_ms,
            outcome,
        });
        false
    }

    pub fn end_waits(&mut self) {
        while let Some((_, ticket)) =
            self.queue.waiters.next_end().filter(|(at, _)| *at <= Instant::now())
        {
            self.end_wait(ticket);
        }
    }

    fn end_wait(&mut self, ticket: Ticket) {
        let Some(call) = self.queue.remove(ticket, &mut self.cells) else { return };
        if let Work::Block { wait, .. } = &call.work {
            // The caller is likely to be back at once.
            wait.keys
                .iter()
                .for_each(|key| self.cells.note_use(key, call.work.purpose(), Instant::now()));
        }
        self.journal.add_answer(call.name, Answer::Done(Outcome::Nothing));
    }

    /// Answers a call that has had no effect, with an answer that rests on no key's state.
    fn dismiss(&mut self, ticket: Ticket, answer: Answer) {
        if let Some(call) = self.queue.remove(ticket, &mut self.cells) {
            self.receipts.answer(call.name, answer, self.journal.end);
        }
    }

    fn give_up(&mut self, ticket: Ticket) {
        let trouble = self.queue.get(ticket).and_then(|call| call.trouble.clone());
        let busy = || {
            Error::Unavailable(
                "its turn came too late; the steward is busy or its bricks are slow".into(),
            )
        };
        self.dismiss(ticket, refusal(trouble.unwrap_or_else(busy)));
    }

    pub fn note_taken(&mut self, key: &Key, taken: Result<Taken, Error>) {
        let bytes = |taken: &Taken| taken.value.as_ref().map_or(0, |value| value.len());
        let (news, limit) =
            (taken.as_ref().map(bytes).map_err(Error::clone), self.tools.limits.transaction_bytes);
        for ticket in self.cells.taken(key, taken.ok()) {
            self.queue.wake(ticket, news.clone(), &mut self.cells);
            if self.queue.get(ticket).is_some_and(|call| {
                call.fetched_bytes > limit.0 && !matches!(call.work, Work::Get { .. })
            }) {
                self.dismiss(ticket, refusal(OverLimit::Bytes(limit).into()));
            }
        }
    }

    pub fn note_released(&mut self, keys: &[Key]) {
        for key in keys {
            for ticket in self.cells.released(key, Instant::now()) {
                self.queue.wake(ticket, Ok(0), &mut self.cells);
            }
        }
    }

    /// Answers the calls of the batch that was on its way.
    pub fn note_committed(&mut self) {
        let Some(sent) = self.journal.commit() else { return };
        for receipt in sent.receipts {
            self.has_fresh_results |= receipt.place == sent.place;
            self.receipts.commit(receipt, sent.place, self.journal.end);
        }
        for (name, answer) in sent.answers {
            self.receipts.answer(name, answer, self.journal.end);
        }
    }

    /// Whether a call has been committed since this was last asked.
    pub fn has_fresh_results(&mut self) -> bool {
        std::mem::take(&mut self.has_fresh_results)
    }

    /// Gives up the calls that are out of time, and forgets what it can. Says whether a key is due to be released.
    pub fn tidy(&mut self, now: Instant) -> bool {
        self.queue
            .tickets_where(|call| call.deadline <= now)
            .into_iter()
            .for_each(|ticket| self.give_up(ticket));
        if self.receipts.make_room() {
            self.sitting = self.tools.view.host.random(..);
        }
        self.is_sound = self.tools.is_sound();
        self.cells.tidy(now)
    }
}

fn refusal(error: Error) -> Answer {
    match error {
        Error::Invalid(why) => Answer::Invalid(why),
        other => Answer::Unavailable(other.to_string()),
    }
}

/// The time of a run, so that a key that one run has seen expired does not come back in the next.
fn later_of(last: ClusterTime, now: Option<ClusterTime>) -> ClusterTime {
    match now {
        Some(now)
            if now.early_us.saturating_add(LARGEST_STEP_BACK_US) < last.early_us
                || Bug::BatchTimeGoesBack.is_planted() =>
        {
            now
        }
        Some(now) if now.early_us >= last.early_us => now,
        _ => last,
    }
}
