//! Runs the [`Compactor`] beside commits and reads: on a thread, or in their calls if there may be none.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, RwLock};

use super::compactor::{Compactor, Outcome, Situation};
use super::view::View;
use crate::storage::StorageError;
use crate::storage::reserve::Reserve;

/// How long, and how often, a step waits for the readers of the files that it has dropped.
const READER_WAIT: Duration = Duration::from_micros(200);
const READER_WAITS: usize = 100;

/// What the compactor and its callers tell each other.
#[derive(Default)]
struct Board {
    /// A step may be due.
    awake: bool,
    /// It is time to try again what had no room.
    ticked: bool,
    is_idle: bool,
    waiting_bytes: u64,
    stop: bool,
    steps: u64,
    outcome: Option<Outcome>,
    room: u64,
    damage: Option<StorageError>,
    /// What has stopped the compactor for good.
    failure: Option<StorageError>,
}

struct Shared {
    view: RwLock<View>,
    compactor: Mutex<Compactor>,
    reserve: Arc<Reserve>,
    board: Mutex<Board>,
    changed: Condvar,
}

/// Dropping this waits for the step that is under way.
pub struct Background {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

impl Background {
    pub fn start(
        view: View,
        compactor: Compactor,
        reserve: Arc<Reserve>,
        has_thread: bool,
    ) -> Result<Background, StorageError> {
        let (room, damage) = (compactor.room()?, compactor.damage.clone());
        let shared = Arc::new(Shared {
            view: RwLock::new(view),
            compactor: Mutex::new(compactor),
            reserve,
            board: Mutex::new(Board { awake: true, room, damage, ..Board::default() }),
            changed: Condvar::new(),
        });
        let spawn = |shared: Arc<Shared>| {
            std::thread::Builder::new().name("compactor".into()).spawn(move || shared.run())
        };
        let thread = has_thread.then(|| spawn(shared.clone())).transpose();
        let failed = |error| StorageError::Io(format!("cannot start a thread: {error}"));
        Ok(Background { shared, thread: thread.map_err(failed)? })
    }

    pub fn view(&self) -> &RwLock<View> {
        &self.shared.view
    }

    /// Hands the active memtable over to be flushed. The one before must have been.
    pub fn seal(&self) {
        let mut view = self.shared.view.write();
        debug_assert!(view.sealed.is_none());
        view.sealed = Some(Arc::new(std::mem::take(&mut view.active)));
        drop(view);
        self.shared.tell(|board| board.awake = true);
    }

    /// The room for new records, as of the last step or [`Background::measure`].
    pub fn room(&self) -> u64 {
        let unflushed_bytes = self.shared.view.read().unflushed_bytes();
        let board = self.shared.board.lock();
        let is_full = !self.shared.reserve.is_whole() || board.outcome == Some(Outcome::Stuck);
        if is_full { 0 } else { board.room.saturating_sub(unflushed_bytes) }
    }

    /// Asks the disk for its room, unless a step is under way, which will.
    pub fn measure(&self) -> Result<(), StorageError> {
        if let Some(compactor) = self.shared.compactor.try_lock() {
            let room = compactor.room()?;
            self.shared.board.lock().room = room;
        }
        Ok(())
    }

    /// An error once the compactor has stopped.
    pub fn check(&self) -> Result<(), StorageError> {
        self.shared.board.lock().failure.clone().map_or(Ok(()), Err)
    }

    /// Has the compactor look for work again. An error is a failure or damage that it has met.
    pub fn tick(&self, is_idle: bool) -> Result<(), StorageError> {
        self.shared
            .tell(|board| (board.awake, board.ticked, board.is_idle) = (true, true, is_idle));
        while self.thread.is_none() && self.shared.step() {}
        let board = self.shared.board.lock();
        board.failure.as_ref().or(board.damage.as_ref()).cloned().map_or(Ok(()), Err)
    }

    /// Waits for one step, on behalf of a commit of `bytes`. Returns whether that changed anything.
    pub fn wait_for_step(&self, bytes: u64) -> bool {
        // A step that finds nothing to do may have been chosen before this commit came.
        let has_worked = (0..2).any(|_| {
            let mut board = self.shared.board.lock();
            (board.awake, board.is_idle, board.waiting_bytes) = (true, false, bytes);
            if self.thread.is_none() {
                drop(board);
                return self.shared.step();
            }
            let steps = board.steps;
            self.shared.changed.notify_all();
            self.shared.changed.wait_while(&mut board, |board| board.steps == steps);
            board.has_worked()
        });
        self.shared.board.lock().waiting_bytes = 0;
        has_worked
    }

    /// Holds up a commit for `time`, or until the sealed memtable has been flushed.
    pub fn slow_down(&self, time: Duration) {
        if self.thread.is_some() {
            let mut board = self.shared.board.lock();
            let is_behind = |board: &mut Board| {
                board.outcome != Some(Outcome::Stuck) && self.shared.view.read().sealed.is_some()
            };
            self.shared.changed.wait_while_for(&mut board, is_behind, time);
        }
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.shared.tell(|board| board.stop = true);
        self.thread.take().map(JoinHandle::join);
    }
}

impl Board {
    fn has_worked(&self) -> bool {
        self.failure.is_none() && matches!(self.outcome, Some(Outcome::Flushed | Outcome::Cleaned))
    }
}

impl Shared {
    fn tell(&self, change: impl FnOnce(&mut Board)) {
        change(&mut self.board.lock());
        self.changed.notify_all();
    }

    fn run(&self) {
        loop {
            let mut board = self.board.lock();
            self.changed.wait_while(&mut board, |board| !board.awake && !board.stop);
            if board.stop {
                return;
            }
            drop(board);
            self.step();
        }
    }

    /// Takes a step if one is due, and says whether it did.
    fn step(&self) -> bool {
        let mut compactor = self.compactor.lock();
        // A panic must not leave commits waiting for a thread that is gone.
        let step = std::panic::AssertUnwindSafe(|| self.try_step(&mut compactor));
        let stepped = std::panic::catch_unwind(step)
            .unwrap_or_else(|_| Err(StorageError::Io("the compactor has panicked".into())));
        let mut board = self.board.lock();
        match stepped {
            Ok((outcome, room)) => (board.outcome, board.room) = (Some(outcome), room),
            Err(error) => board.failure = Some(error),
        }
        board.damage.clone_from(&compactor.damage);
        board.steps += 1;
        board.awake |= board.has_worked();
        self.changed.notify_all();
        board.has_worked()
    }

    fn try_step(&self, compactor: &mut Compactor) -> Result<(Outcome, u64), StorageError> {
        let mut board = self.board.lock();
        board.awake = false;
        let ticked = std::mem::take(&mut board.ticked);
        if let Some(failure) = &board.failure {
            return Err(failure.clone());
        } else if board.outcome == Some(Outcome::Stuck) && !ticked {
            return Ok((Outcome::Stuck, 0));
        }
        let (is_idle, waiting_bytes) = (board.is_idle, board.waiting_bytes);
        drop(board);
        if ticked {
            self.reserve.restore()?;
        }
        let view = self.view.read();
        // A commit is written twice before its journal is free again.
        let coming_bytes = view.unflushed_bytes() + 2 * waiting_bytes;
        let situation = Situation { sealed: view.sealed.clone(), coming_bytes, is_idle };
        drop(view);
        let outcome = compactor.step(&situation)?;
        let mut view = self.view.write();
        view.catalog = compactor.catalog.clone();
        view.sealed.take_if(|_| outcome == Outcome::Flushed);
        drop(view);
        for _ in 0..READER_WAITS {
            if compactor.delete_retired()? {
                break;
            }
            std::thread::sleep(READER_WAIT);
        }
        Ok((outcome, compactor.room()?))
    }
}
