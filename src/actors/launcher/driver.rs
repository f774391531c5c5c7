//! How a node starts and kills its brick.

use std::sync::Arc;

use futures_util::future::LocalBoxFuture;
use serde::{Deserialize, Serialize};

use crate::actors::Host;
use crate::actors::brick::{Brick, BrickHandle};
use crate::bridge::Port;
use crate::config::Config;
use crate::storage::{Storage, StorageError};

/// Why a brick did not start.
#[derive(Clone, Debug, Serialize, Deserialize, thiserror::Error)]
pub enum StartError {
    /// The node was started wrongly, as on a taken port.
    #[error("{0}")]
    NeedsPerson(String),
    /// The brick is sick. Its node still serves clients from the other bricks.
    #[error("{0}")]
    Failed(String),
}

impl From<StorageError> for StartError {
    fn from(error: StorageError) -> Self {
        match error {
            StorageError::Unusable(why) => StartError::NeedsPerson(why),
            other => StartError::Failed(other.to_string()),
        }
    }
}

/// Starts one brick, again and again.
pub trait BrickDriver {
    /// Returns once the brick serves.
    fn start(&self) -> LocalBoxFuture<'_, Result<Box<dyn RunningBrick>, StartError>>;
}

/// Dropping one kills the brick.
pub trait RunningBrick {
    /// Waits until the brick is gone, and says why it went. Cancel-safe.
    fn exited(&mut self) -> LocalBoxFuture<'_, String>;

    fn kill(&mut self);

    /// Stops it as SIGSTOP does, or lets it go on.
    fn freeze(&mut self, frozen: bool);
}

type Opening = LocalBoxFuture<'static, Result<Arc<dyn Storage>, StorageError>>;

/// Runs the brick's actors in this process.
pub struct InProcess {
    pub host: Host,
    pub config: Config,
    pub port: Port,
    pub open: Box<dyn Fn() -> Opening>,
}

impl BrickDriver for InProcess {
    fn start(&self) -> LocalBoxFuture<'_, Result<Box<dyn RunningBrick>, StartError>> {
        Box::pin(async {
            let brick = Brick::spawn(self.host.clone(), &self.config, (self.open)().await?);
            self.port.open(brick.service.clone());
            Ok(Box::new(brick) as Box<dyn RunningBrick>)
        })
    }
}

impl RunningBrick for BrickHandle {
    fn exited(&mut self) -> LocalBoxFuture<'_, String> {
        Box::pin(self.stopped())
    }

    fn kill(&mut self) {
        BrickHandle::kill(self);
    }

    fn freeze(&mut self, frozen: bool) {
        BrickHandle::freeze(self, frozen);
    }
}
