//! Getting keys out of a cluster and into one.
//!
//! A source ([`export`], a backup [`file`](mod@file), a Redis [`dump`] or a [`live`] Redis) gives its keys
//! to a [`Feed`], which passes them in bounded [`Batch`]es to [`load`] or to a file.

pub mod archive;
pub mod dump;
pub mod export;
mod fields;
pub mod file;
pub mod live;
pub mod load;
mod report;

use std::time::Duration;

use bytes::Bytes;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};

pub use self::report::Report;
use crate::Error;
use crate::protocol::Entry;
use crate::resp::remote::ConnectError;

/// A batch is closed at the first of these.
const BATCH_ITEMS: usize = 2048;
const BATCH_BYTES: usize = 4 << 20;
/// How long a cluster may be unavailable before a transfer gives up.
const TIMEOUT: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_millis(100);
const TOO_LARGE: &str = "keys over the size limit";
const HIGH_DATABASE: &str = "keys in databases above 15";
const FIELD_EXPIRIES: &str = "expiries of single fields (their hashes were taken)";

/// One live key.
#[derive(Clone, Debug, PartialEq)]
pub struct Item {
    pub table: u8,
    pub key: Bytes,
    pub entry: Entry,
}

#[derive(Default)]
pub struct Batch {
    pub items: Vec<Item>,
    /// How much of the source has been read, from 0 to 1.
    pub done: f64,
    bytes: usize,
}

/// Why a transfer stopped.
#[derive(Debug, thiserror::Error)]
pub enum Stop {
    /// The file or the server that it reads or writes has failed.
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error("it is checked before it is loaded, so it must be a plain file")]
    NotPlainFile,
    #[error(transparent)]
    Archive(#[from] archive::ArchiveError),
    #[error(transparent)]
    Dump(#[from] dump::DumpError),
    #[error(transparent)]
    Connect(#[from] ConnectError),
    #[error(transparent)]
    Server(#[from] live::ServerError),
    #[error(transparent)]
    Cluster(Error),
    /// The other end of the feed has stopped, and knows why.
    #[error("it was interrupted")]
    Unwanted,
    #[error("it could not be processed")]
    Panicked,
}

/// Collects a source's items into batches.
pub struct Feed {
    batch: Batch,
    batches: mpsc::Sender<Batch>,
}

impl Feed {
    pub fn new() -> (Feed, mpsc::Receiver<Batch>) {
        let (batches, receiver) = mpsc::channel(1);
        (Feed { batch: Batch::default(), batches }, receiver)
    }

    /// Waits while the receiver is behind.
    pub async fn add(&mut self, item: Item, done: f64) -> Result<(), Stop> {
        self.batch.bytes += item.key.len() + item.entry.value.len();
        self.batch.items.push(item);
        self.batch.done = done;
        if self.batch.items.len() >= BATCH_ITEMS || self.batch.bytes >= BATCH_BYTES {
            self.flush().await?;
        }
        Ok(())
    }

    pub async fn flush(&mut self) -> Result<(), Stop> {
        self.batches.send(std::mem::take(&mut self.batch)).await.map_err(|_| Stop::Unwanted)
    }
}

/// Repeats a call that is safe to repeat, until the cluster has been out for too long.
async fn persist<T>(call: impl AsyncFn() -> Result<T, Error>) -> Result<T, Error> {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        match call().await {
            Err(Error::Unavailable(_) | Error::Unknown { .. }) if Instant::now() < deadline => {
                sleep(RETRY).await;
            }
            outcome => return outcome,
        }
    }
}

/// Runs `work`, which may block, on a thread of its own.
pub async fn on_thread<T: Send + 'static>(
    work: impl AsyncFnOnce() -> Result<T, Stop> + Send + 'static,
) -> Result<T, Stop> {
    let runtime = tokio::runtime::Handle::current();
    let working = tokio::task::spawn_blocking(move || runtime.block_on(work()));
    working.await.unwrap_or(Err(Stop::Panicked))
}
