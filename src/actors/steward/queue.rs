//! The calls that have yet to run. One that lacks keys waits for them, and the others go on meanwhile.

use std::collections::{BTreeMap, VecDeque};

use std::time::Duration;

use tokio::time::Instant;

use super::cells::{Cells, Ticket};
use super::waiters::Waiters;
use crate::protocol::Key;
use crate::protocol::call::Error;
use crate::protocol::steward::{CallName, LONGEST_WAIT, Work};

/// One call waits for so many holds at once, so that a large one does not keep the others waiting.
const MAX_AWAITED: usize = 128;

pub struct Waiting {
    pub name: CallName,
    pub work: Work,
    pub deadline: Instant,
    /// The keys that it has yet to ask for, and whether it needs their values.
    lacks: Vec<(Key, bool)>,
    awaited: usize,
    /// Its keys stay held until it has all.
    pinned: Vec<Key>,
    /// The size of the values that have been fetched for it.
    pub fetched_bytes: usize,
    /// The last reason for which it has had to wait.
    pub trouble: Option<Error>,
    /// For a flush, the log's end when it came.
    pub came_at: u64,
}

#[derive(Default)]
pub struct Queue {
    calls: BTreeMap<Ticket, Waiting>,
    next_ticket: Ticket,
    ready: VecDeque<Ticket>,
    /// These are tried again in a moment.
    postponed: Vec<Ticket>,
    pub waiters: Waiters,
    /// The size of the other calls, and of the blocking ones.
    bytes: [usize; 2],
}

fn sort_of(work: &Work) -> usize {
    matches!(work, Work::Block { .. }).into()
}

impl Waiting {
    fn keep(&mut self, keys: Vec<Key>, cells: &mut Cells) {
        keys.iter().for_each(|key| cells.pin(key));
        std::mem::replace(&mut self.pinned, keys).iter().for_each(|key| cells.unpin(key));
    }
}

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.calls.is_empty()
    }

    /// The count and the size of the calls that block, or of the others, as `work` is.
    pub fn load_beside(&self, work: &Work) -> (usize, usize) {
        let counts = [self.calls.len() - self.waiters.len(), self.waiters.len()];
        (counts[sort_of(work)], self.bytes[sort_of(work)])
    }

    pub fn has_postponed(&self) -> bool {
        !self.postponed.is_empty()
    }

    pub fn push(&mut self, name: CallName, work: Work, deadline: Instant, came_at: u64) {
        let (lacks, awaited, pinned, fetched_bytes, trouble) = Default::default();
        self.bytes[sort_of(&work)] += work.bytes();
        match &work {
            Work::Block { wait, .. } => {
                let span = Duration::from_millis(wait.for_ms.into()).min(LONGEST_WAIT);
                self.waiters.add(self.next_ticket, name, wait, Instant::now() + span)
            }
            _ => self.ready.push_back(self.next_ticket),
        }
        let call = Waiting {
            name,
            work,
            deadline,
            lacks,
            awaited,
            pinned,
            fetched_bytes,
            trouble,
            came_at,
        };
        self.calls.insert(self.next_ticket, call);
        self.next_ticket += 1;
    }

    pub fn next_ready(&mut self) -> Option<Ticket> {
        self.waiters.next_woken().or_else(|| self.ready.pop_front())
    }

    pub fn get(&self, ticket: Ticket) -> Option<&Waiting> {
        self.calls.get(&ticket)
    }

    pub fn remove(&mut self, ticket: Ticket, cells: &mut Cells) -> Option<Waiting> {
        let call = self.calls.remove(&ticket)?;
        self.bytes[sort_of(&call.work)] -= call.work.bytes();
        self.waiters.remove(ticket);
        call.pinned.iter().for_each(|key| cells.unpin(key));
        Some(call)
    }

    pub fn tickets_where(&self, test: impl Fn(&Waiting) -> bool) -> Vec<Ticket> {
        self.calls.iter().filter(|(_, call)| test(call)).map(|(&ticket, _)| ticket).collect()
    }

    /// Lets the call run again once it has the keys that it `lacks`. It keeps all that it `uses`.
    pub fn fetch(
        &mut self,
        ticket: Ticket,
        uses: Vec<Key>,
        lacks: Vec<(Key, bool)>,
        cells: &mut Cells,
    ) {
        let Some(call) = self.calls.get_mut(&ticket) else { return };
        call.keep(uses, cells);
        (call.lacks, call.fetched_bytes) = (lacks, 0);
        self.go_on(ticket, cells);
    }

    /// Lets a blocking call wait for a change. The keys that it `uses` stay held, so that no change passes
    /// the steward by, and nobody overtakes it once it is woken.
    pub fn put_to_sleep(&mut self, ticket: Ticket, uses: Vec<Key>, cells: &mut Cells) {
        let Some(call) = self.calls.get_mut(&ticket) else { return };
        call.keep(uses, cells);
        call.trouble = None;
        self.waiters.put_to_sleep(ticket);
    }

    fn go_on(&mut self, ticket: Ticket, cells: &mut Cells) {
        let Some(call) = self.calls.get_mut(&ticket) else { return };
        while call.awaited < MAX_AWAITED
            && let Some((key, wants_value)) = call.lacks.pop()
        {
            call.awaited += usize::from(cells.want(&key, wants_value, Some(ticket)));
        }
        if call.awaited == 0 && !self.waiters.resume(ticket) {
            self.ready.push_back(ticket);
        }
    }

    /// A key that the call has waited for is held, with so many bytes, or has been released, or could not be held.
    pub fn wake(&mut self, ticket: Ticket, news: Result<usize, Error>, cells: &mut Cells) {
        let Some(call) = self.calls.get_mut(&ticket) else { return };
        call.awaited -= 1;
        match news {
            Ok(bytes) => call.fetched_bytes += bytes,
            Err(error) => (call.lacks, call.trouble) = (Vec::new(), Some(error)),
        }
        match call.trouble {
            Some(_) if call.awaited == 0 && call.lacks.is_empty() => {
                self.waiters.pass_turn(ticket);
                self.postponed.push(ticket);
            }
            _ => self.go_on(ticket, cells),
        }
    }

    /// Lets the call run again in a moment. Meanwhile it keeps no key.
    pub fn postpone(&mut self, ticket: Ticket, trouble: Option<Error>, cells: &mut Cells) {
        let Some(call) = self.calls.get_mut(&ticket) else { return };
        call.keep(Vec::new(), cells);
        call.trouble = trouble;
        self.waiters.pass_turn(ticket);
        self.postponed.push(ticket);
    }

    pub fn resume_postponed(&mut self) {
        self.ready.extend(self.postponed.drain(..));
    }
}
