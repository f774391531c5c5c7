//! Spares a lone read two system calls.
//!
//! A read sets a timer for when its slots are late. A timer that is earlier than all others makes
//! tokio wake its own thread. So while reads keep coming, one timer is always earlier than theirs.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use tokio::time::sleep;

/// Shorter than any read takes to be late.
const BEAT: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Stopped,
    Needed,
    /// No read has come since the last beat.
    Idle,
}

#[derive(Default)]
pub struct Pacemaker(Rc<Cell<State>>);

impl Pacemaker {
    /// Notes a read. Returns the task to start, if none is running.
    pub fn note_read(&self) -> Option<impl Future<Output = ()> + use<>> {
        let state = (self.0.replace(State::Needed) == State::Stopped).then(|| self.0.clone())?;
        Some(async move {
            while state.replace(State::Idle) == State::Needed {
                sleep(BEAT).await;
            }
            state.set(State::Stopped);
        })
    }
}
