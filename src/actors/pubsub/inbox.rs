//! The messages that wait for one Redis connection. Putting one in never waits, so a slow client slows
//! nobody: at its limit, the inbox is closed.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::protocol::gateway::Message;

/// What a place in a queue may take, with the room that the queue has to spare.
const ENTRY_BYTES: usize = 2 * size_of::<Delivery>();
/// An empty queue keeps room for this many.
const SPARE_ENTRIES: usize = 64;

/// What waits in all inboxes of a node, with each message counted once.
#[derive(Clone, Default)]
pub struct Backlog(Arc<AtomicUsize>);

/// A message that is in at least one inbox.
pub struct Parcel {
    pub message: Message,
    backlog: Backlog,
}

impl Backlog {
    pub fn bytes(&self) -> usize {
        self.0.load(Ordering::Relaxed)
    }

    pub fn pack(&self, message: Message) -> Arc<Parcel> {
        self.0.fetch_add(message.bytes(), Ordering::Relaxed);
        Arc::new(Parcel { message, backlog: self.clone() })
    }
}

impl Drop for Parcel {
    fn drop(&mut self) {
        self.backlog.0.fetch_sub(self.message.bytes(), Ordering::Relaxed);
    }
}

/// A message for one client, with the pattern that it has matched, if any.
pub struct Delivery {
    pub parcel: Arc<Parcel>,
    pub pattern: Option<Bytes>,
}

impl Delivery {
    pub fn bytes(&self) -> usize {
        self.parcel.message.bytes() + self.pattern.as_ref().map_or(0, Bytes::len)
    }
}

/// Why an inbox takes no more. Its connection must close, so that the client knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Closed {
    /// It was at its own limit.
    Full,
    /// All inboxes together were at theirs, and it had the most.
    Fullest,
    /// A message may not have reached this node.
    Gap,
}

#[derive(Default)]
struct State {
    queue: VecDeque<Delivery>,
    bytes: usize,
    closed: Option<Closed>,
    reader: Option<Waker>,
}

pub struct Inbox {
    state: Mutex<State>,
    limit_bytes: usize,
    backlog: Backlog,
}

impl Inbox {
    pub fn new(limit_bytes: usize, backlog: Backlog) -> Arc<Inbox> {
        Arc::new(Inbox { state: Mutex::default(), limit_bytes, backlog })
    }

    pub fn bytes(&self) -> usize {
        self.state.lock().bytes
    }

    pub fn is_closed(&self) -> bool {
        self.state.lock().closed.is_some()
    }

    /// One message may pass the limit, so that the largest can be delivered.
    pub fn put(&self, delivery: Delivery) {
        let mut state = self.state.lock();
        if state.bytes >= self.limit_bytes {
            drop(state);
            self.close(Closed::Full);
        } else if state.closed.is_none() {
            state.bytes += delivery.bytes();
            state.queue.push_back(delivery);
            self.backlog.0.fetch_add(ENTRY_BYTES, Ordering::Relaxed);
            state.reader.take().into_iter().for_each(Waker::wake);
        }
    }

    /// Drops what waits.
    pub fn close(&self, why: Closed) {
        let mut state = self.state.lock();
        state.closed.get_or_insert(why);
        self.backlog.0.fetch_sub(state.queue.len() * ENTRY_BYTES, Ordering::Relaxed);
        (state.queue, state.bytes) = Default::default();
        state.reader.take().into_iter().for_each(Waker::wake);
    }

    /// The next messages, until they come to `enough_bytes`.
    pub fn take(&self, enough_bytes: usize) -> Vec<Delivery> {
        let (mut state, mut taken, mut bytes) = (self.state.lock(), Vec::new(), 0);
        while bytes < enough_bytes
            && let Some(delivery) = state.queue.pop_front()
        {
            bytes += delivery.bytes();
            taken.push(delivery);
        }
        state.bytes -= bytes;
        if state.queue.is_empty() {
            state.queue.shrink_to(SPARE_ENTRIES);
        }
        self.backlog.0.fetch_sub(taken.len() * ENTRY_BYTES, Ordering::Relaxed);
        taken
    }

    /// Ready once it is closed, or has a message for a reader that `has_room`.
    pub fn poll(&self, cx: &mut Context<'_>, has_room: bool) -> Poll<Result<(), Closed>> {
        let mut state = self.state.lock();
        match state.closed {
            Some(why) => Poll::Ready(Err(why)),
            None if has_room && !state.queue.is_empty() => Poll::Ready(Ok(())),
            None => {
                state.reader = Some(cx.waker().clone());
                Poll::Pending
            }
        }
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        self.close(Closed::Gap);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::gateway::{Topic, TopicKind};

    #[test]
    fn a_full_inbox_closes_and_frees_what_no_other_holds() {
        let backlog = Backlog::default();
        let [small, large] = [2500, 1 << 20].map(|limit| Inbox::new(limit, backlog.clone()));
        for _ in 0..4 {
            let message = Message(Topic(TopicKind::Channel, "c".into()), vec![0; 1000].into());
            let parcel = backlog.pack(message);
            for inbox in [&small, &large] {
                inbox.put(Delivery { parcel: parcel.clone(), pattern: None });
            }
        }
        let cx = &mut Context::from_waker(Waker::noop());
        assert_eq!(small.poll(cx, true), Poll::Ready(Err(Closed::Full)));
        assert!((4000..5000).contains(&backlog.bytes()), "each message counts once");
        assert_eq!(
            [true, false].map(|has_room| large.poll(cx, has_room).is_ready()),
            [true, false]
        );
        assert_eq!([large.take(1).len(), large.take(2000).len()], [1, 2]);
        large.close(Closed::Gap);
        assert_eq!(large.poll(cx, false), Poll::Ready(Err(Closed::Gap)));
        assert_eq!(backlog.bytes(), 0);
    }
}
