//! One node's time as the steward, from its takeover until another takes over or its log fails it.

use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{FutureExt, LocalBoxFuture};
use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use super::cells::Ticket;
use super::log::Log;
use super::receipts::Caller;
use super::run::Ran;
use super::state::State;
use super::tools::Tools;
use super::upkeep::{Step, Task, Upkeep};
use crate::actors::dlib::{Deadline, HoldError, Taken};
use crate::actors::supervision::Publisher;
use crate::protocol::call::Error;
use crate::protocol::planted::Bug;
use crate::protocol::steward::{Answered, Call, Office};
use crate::protocol::{Key, Version};

/// How often it looks after its calls and keys: while some are postponed, while it has any, and otherwise.
const QUICK_TICK: Duration = Duration::from_millis(5);
const TICK: Duration = Duration::from_millis(50);
const IDLE_TICK: Duration = Duration::from_secs(1);
/// Tidying looks at every key, so with many it is done less often.
const TIDY_PAUSE_PER_KEY: Duration = Duration::from_micros(4);
const TAKE_TIMEOUT: Duration = Duration::from_secs(2);
/// After so many calls, the node's other tasks get a turn.
const CALLS_AT_ONCE: usize = 256;

pub enum Mail {
    Call(Box<Call>, Caller),
    Answered(Answered),
    /// From the Dlib with this origin.
    Heard(u64),
}

/// The end of something that the term has waited for.
enum Event {
    Ran(Ticket, Ran),
    Taken(Key, Result<Taken, Error>),
    Committed(Result<(), HoldError>),
    Upkeep(Step),
}

struct Term {
    tools: Rc<Tools>,
    log: Rc<Log>,
    state: State,
    upkeep: Upkeep,
    office: Publisher<Option<Office>>,
    events: FuturesUnordered<LocalBoxFuture<'static, Event>>,
    /// A script is running, and no other call may.
    is_running: bool,
    ticked: Instant,
    tidied: Instant,
    confirmed: Instant,
}

/// Takes over from the steward whose ballot is `seen`, and serves. Returns why it has stopped.
pub async fn serve(
    tools: Rc<Tools>,
    seen: Version,
    office: Publisher<Option<Office>>,
    mut inbox: mpsc::Receiver<Mail>,
) -> Result<(), HoldError> {
    let (log, inheritance) = Log::take_over(tools.holds.clone(), seen).await?;
    let (log, now) = (Rc::new(log), Instant::now());
    let mut term = Term {
        state: State::new(tools.clone(), inheritance)?,
        upkeep: Upkeep::new(tools.clone(), log.clone()),
        tools,
        log,
        office,
        events: FuturesUnordered::new(),
        is_running: false,
        ticked: now,
        tidied: now,
        confirmed: now,
    };
    let mut timer = std::pin::pin!(sleep_until(now));
    loop {
        if term.advance()? {
            tokio::task::yield_now().await;
        } else {
            let end_of_wait = term.state.queue.waiters.next_end().map(|(at, _)| at);
            let due = end_of_wait.into_iter().fold(term.next_tick(), Instant::min);
            if timer.deadline() != due {
                timer.as_mut().reset(due);
            }
            tokio::select! {
                biased;
                Some(event) = term.events.next() => term.handle(event)?,
                mail = inbox.recv() => match mail {
                    Some(mail) => term.receive(mail),
                    None => return Ok(()),
                },
                () = &mut timer => {}
            }
        }
        while let Some(Some(event)) = term.events.next().now_or_never() {
            term.handle(event)?;
        }
        while let Ok(mail) = inbox.try_recv() {
            term.receive(mail);
        }
    }
}

impl Term {
    fn next_tick(&self) -> Instant {
        let State { queue, cells, .. } = &self.state;
        self.ticked
            + match () {
                () if queue.has_postponed() => QUICK_TICK,
                () if queue.is_empty() && cells.len() == 0 && self.upkeep.is_idle() => IDLE_TICK,
                () => TICK,
            }
    }

    fn receive(&mut self, mail: Mail) {
        match mail {
            Mail::Call(call, caller) => self.state.admit(*call, caller),
            Mail::Answered(answered) => self.state.receipts.note_answered(answered),
            Mail::Heard(origin) => self.state.receipts.hear(origin),
        }
    }

    /// Starts all that can be started. Says whether there is more.
    fn advance(&mut self) -> Result<bool, HoldError> {
        if Instant::now() >= self.next_tick() {
            self.tick();
        }
        self.state.end_waits();
        let mut calls = 0;
        while !self.is_running
            && calls < CALLS_AT_ONCE
            && let Some((ticket, mut running)) = self.state.run_next(self.upkeep.written_to)
        {
            calls += 1;
            match (&mut running).now_or_never() {
                Some(ran) => self.upkeep.has_news |= self.state.conclude(ticket, ran),
                None => {
                    self.is_running = true;
                    self.events.push(running.map(move |ran| Event::Ran(ticket, ran)).boxed_local());
                }
            }
        }
        while let Some((key, wants_value)) = self.state.cells.next_to_take() {
            self.events.push(take(self.tools.clone(), key, wants_value).boxed_local());
        }
        let State { journal, cells, receipts, queue, .. } = &mut self.state;
        let task = self.upkeep.advance(journal, cells, receipts, queue.has_postponed());
        self.start(task);
        self.send_batch()?;
        self.show_office();
        Ok(calls == CALLS_AT_ONCE)
    }

    fn tick(&mut self) {
        let now = Instant::now();
        self.ticked = now;
        self.state.queue.resume_postponed();
        if now >= self.tidied + TICK.max(TIDY_PAUSE_PER_KEY * self.state.cells.len() as u32) {
            self.tidied = now;
            self.upkeep.has_news |= self.state.tidy(now);
        }
        // A steward that has been deposed is to learn that before a call comes.
        self.state.journal.open.must_confirm |= now >= self.confirmed + IDLE_TICK;
    }

    fn send_batch(&mut self) -> Result<(), HoldError> {
        let State { journal, cells, time, .. } = &mut self.state;
        let id = || self.tools.view.host.random(..);
        let Some((place, chunks)) = journal.send(*time, id, cells) else { return Ok(()) };
        if !journal.fits() {
            return Err(Error::Unavailable("its log is full".into()).into());
        }
        self.confirmed = Instant::now();
        let log = self.log.clone();
        let commit = async move {
            Event::Committed(match chunks.is_empty() {
                true if Bug::ReadIsNotConfirmed.is_planted() => Ok(()),
                true => log.confirm().await,
                false => log.append(place, chunks).await,
            })
        };
        self.events.push(commit.boxed_local());
        Ok(())
    }

    fn show_office(&self) {
        let (sitting, log_end) = (self.state.sitting, self.state.journal.end);
        self.office.update(|office| match office {
            Some(office) => (office.sitting, office.log_end) = (sitting, log_end),
            // Until the first entry is committed, a call that it refuses could yet turn out to have run.
            None if self.state.journal.batches == 0 => {}
            None => {
                let (node, ballot) = (self.tools.name.clone(), self.log.hold.ballot);
                self.tools.events.record(&node, "steward", "its node now runs the transactions");
                *office = Some(Office { node, ballot, sitting, log_end });
            }
        });
    }

    fn start(&mut self, task: Option<Task>) {
        self.events.extend(task.map(|task| task.map(Event::Upkeep).boxed_local()));
    }

    fn handle(&mut self, event: Event) -> Result<(), HoldError> {
        let State { journal, cells, receipts, .. } = &mut self.state;
        match event {
            Event::Ran(ticket, ran) => {
                self.is_running = false;
                self.upkeep.has_news |= self.state.conclude(ticket, ran);
            }
            Event::Taken(key, taken) => self.state.note_taken(&key, taken),
            Event::Committed(outcome) => {
                outcome?;
                self.state.note_committed();
                self.upkeep.has_news |= self.state.has_fresh_results();
            }
            Event::Upkeep(Step::WroteBack(failed)) => {
                let task = self.upkeep.carry(failed, journal, cells, receipts);
                self.start(task);
            }
            Event::Upkeep(Step::Checkpointed(checkpoint)) => {
                let task = self.upkeep.release(checkpoint?, journal, cells);
                self.start(Some(task));
            }
            Event::Upkeep(Step::Released(keys)) => self.state.note_released(&keys),
        }
        Ok(())
    }
}

async fn take(tools: Rc<Tools>, key: Key, wants_value: bool) -> Event {
    // Waiting for a range that is down would take the turns of other keys.
    let deadline = Deadline::after(TAKE_TIMEOUT);
    let taken = match tools.check_quorum(&key) {
        Ok(()) if key.is_page() => tools.holds.read_page(&key, deadline).await,
        Ok(()) => tools.holds.take(&key, wants_value, deadline).await,
        Err(error) => Err(error),
    };
    Event::Taken(key, taken)
}
