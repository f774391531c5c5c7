//! One atomic update, as it waits to go into a proposal with others of its key.

use std::any::Any;
use std::cell::Cell;
use std::rc::Rc;

use futures_util::future::LocalBoxFuture;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::deadline::Deadline;
use crate::protocol::Draft;
use crate::protocol::call::Error;

/// May run several times, and only the run that is chosen counts.
pub type Function = Box<
    dyn Fn(Draft) -> LocalBoxFuture<'static, Result<(Draft, Box<dyn Any + Send>), Error>> + Send,
>;

/// The function that changes nothing.
pub fn keep() -> Function {
    Box::new(|draft| Box::pin(async { Ok((draft, Box::new(()) as _)) }))
}

/// Where an update stands, as its caller and its lane both see it.
#[derive(Clone, Copy, PartialEq)]
pub enum Stage {
    Waiting,
    /// It is in an accepted value that a brick may have.
    Proposed,
    /// Its caller has been told that it was not applied.
    Abandoned,
}

/// What a proposal must achieve even if its updates change nothing.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Settle {
    #[default]
    Nothing,
    /// Get a value chosen, which ends every earlier attempt by anyone.
    Updates,
    /// Also give the key a version that no promise bars.
    AndLift,
}

/// The answer to an update that yields, if its key is held.
pub struct Yielded;

pub struct Waiter {
    pub function: Function,
    /// Its caller would rather take it to the steward itself.
    pub yields: bool,
    pub stage: Rc<Cell<Stage>>,
    pub settles: Settle,
    pub deadline: Deadline,
    pub answer: oneshot::Sender<Result<Box<dyn Any + Send>, Error>>,
}

impl Waiter {
    pub fn too_late() -> Error {
        Error::Unavailable("its turn came too late; the key is busy or its bricks are slow".into())
    }

    pub fn panicked() -> Error {
        Error::Invalid("the update's function panicked".into())
    }

    /// Call once it is certain that no attempt so far takes effect.
    pub fn withdraw(&self) {
        if self.stage.get() == Stage::Proposed {
            self.stage.set(Stage::Waiting);
        }
    }

    /// The last of its time goes to finding out whether an earlier attempt has counted.
    pub fn is_out_of_time(&self) -> bool {
        self.stage.get() == Stage::Abandoned
            || Instant::now() + self.deadline.timeout / 8 >= self.deadline.at
    }
}
