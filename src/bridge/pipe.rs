//! A queue of frames, bounded in bytes and read in batches.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::frame::{Frame, Wire};

/// More turns would leave the peer idle for longer than their larger batches save.
const GATHER_TURNS: usize = 3;
/// While frames come alone, only one in so many waits for others.
const LONE_FRAMES: u32 = 8;

struct State<T> {
    frames: Vec<Frame<T>>,
    bytes: usize,
    closed: bool,
    /// A part of a large frame has arrived since the receiver last asked.
    is_arriving: bool,
}

struct Shared<T> {
    state: Mutex<State<T>>,
    limit_bytes: usize,
    readable: Notify,
    writable: Notify,
}

impl<T> Shared<T> {
    fn close(&self) {
        self.state.lock().closed = true;
        self.readable.notify_one();
        self.writable.notify_waiters();
    }
}

pub struct Sender<T>(Arc<Shared<T>>);
/// With the number of batches in a row that had one frame.
pub struct Receiver<T>(Arc<Shared<T>>, u32);

/// Why a frame was not queued.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SendError {
    Full,
    Closed,
}

pub fn new<T>(limit_bytes: usize) -> (Sender<T>, Receiver<T>) {
    let shared = Arc::new(Shared {
        state: Mutex::new(State {
            frames: Vec::new(),
            bytes: 0,
            closed: false,
            is_arriving: false,
        }),
        limit_bytes,
        readable: Notify::new(),
        writable: Notify::new(),
    });
    (Sender(shared.clone()), Receiver(shared, 0))
}

impl<T: Wire> Sender<T> {
    /// Queues `frame` unless the limit has been reached.
    pub fn send(&self, frame: Frame<T>) -> Result<(), SendError> {
        self.send_within(frame, self.0.limit_bytes)
    }

    /// Queues `frame` unless `limit_bytes` are waiting already.
    pub fn send_within(&self, frame: Frame<T>, limit_bytes: usize) -> Result<(), SendError> {
        let mut state = self.0.state.lock();
        if state.closed {
            return Err(SendError::Closed);
        } else if state.bytes >= limit_bytes {
            return Err(SendError::Full);
        }
        state.bytes += size_of::<Frame<T>>() + frame.body.payload_bytes();
        state.frames.push(frame);
        if state.frames.len() == 1 {
            self.0.readable.notify_one();
        }
        Ok(())
    }

    /// Says that a large frame is on its way, so that a slow peer is not taken for a silent one.
    pub fn note_progress(&self) {
        self.0.state.lock().is_arriving = true;
    }

    pub fn has_room(&self) -> bool {
        let state = self.0.state.lock();
        !state.closed && state.bytes < self.0.limit_bytes
    }

    /// Waits until the pipe is below its limit, or closed.
    pub async fn room(&self) {
        self.wait(|state| state.closed || state.bytes < self.0.limit_bytes).await;
    }

    pub async fn closed(&self) {
        self.wait(|state| state.closed).await;
    }

    pub fn close(&self) {
        self.0.close();
    }

    async fn wait(&self, done: impl Fn(&State<T>) -> bool) {
        loop {
            let changed = self.0.writable.notified();
            if done(&self.0.state.lock()) {
                return;
            }
            changed.await;
        }
    }
}

impl<T> Receiver<T> {
    /// Like [`recv`](Self::recv), but first lets the thread's other tasks add to the batch, for as
    /// long as they do and it is under `enough_bytes`. That costs a system call.
    pub async fn gather(&mut self, enough_bytes: usize) -> Option<Vec<Frame<T>>> {
        self.until_readable().await;
        let mut before = 0;
        for _ in 0..if self.1.is_multiple_of(LONE_FRAMES) { GATHER_TURNS } else { 0 } {
            let bytes = self.0.state.lock().bytes;
            if bytes == std::mem::replace(&mut before, bytes) || bytes >= enough_bytes {
                break;
            }
            tokio::task::yield_now().await;
        }
        let frames = self.recv().await?;
        self.1 = if frames.len() == 1 { self.1.wrapping_add(1) } else { 0 };
        Some(frames)
    }

    /// Every frame that is waiting; `None` once the pipe is closed and empty. Cancel-safe.
    pub async fn recv(&mut self) -> Option<Vec<Frame<T>>> {
        self.until_readable().await;
        let mut state = self.0.state.lock();
        if std::mem::take(&mut state.bytes) >= self.0.limit_bytes {
            self.0.writable.notify_waiters();
        }
        Some(std::mem::take(&mut state.frames)).filter(|frames| !frames.is_empty())
    }

    /// Whether a part of a large frame has arrived since the last call.
    pub fn take_progress(&self) -> bool {
        std::mem::take(&mut self.0.state.lock().is_arriving)
    }

    async fn until_readable(&self) {
        let must_wait = |state: &State<T>| state.frames.is_empty() && !state.closed;
        while must_wait(&self.0.state.lock()) {
            self.0.readable.notified().await;
        }
    }
}

impl<T> Drop for Sender<T> {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl<T> Drop for Receiver<T> {
    fn drop(&mut self) {
        self.0.close();
        self.0.state.lock().frames = Vec::new();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Request;

    #[tokio::test]
    async fn frames_that_keep_coming_share_a_batch_but_do_not_hold_it_for_ever() {
        let (sender, mut receiver) = new(usize::MAX);
        let feed = async {
            loop {
                sender.send(Frame { id: 0, body: Request::Ping }).unwrap();
                tokio::task::yield_now().await;
            }
        };
        let sizes = async {
            [receiver.gather(usize::MAX).await, receiver.gather(1).await]
                .map(|batch| batch.unwrap().len())
        };
        tokio::select! {
            biased;
            () = feed => {}
            sizes = sizes => assert_eq!(sizes, [1 + GATHER_TURNS, 1]),
        }
    }
}
