//! Getting keys out of a cluster and into one.
//!
//! A source (the [`export`] of a [`moment`], a backup [`file`](mod@file), a Redis [`dump`] or a [`live`] Redis) gives its keys
//! to a [`Feed`], which passes them in bounded [`Batch`]es to [`load`] or to a [`backup`].
//!
//! A [`Collection`] is one item of a batch whatever its size, since a large one waits in a [`spool`].

pub mod archive;
pub mod backup;
mod build;
mod collector;
pub mod dump;
pub mod export;
pub mod fetch;
mod fields;
pub mod file;
pub mod follow;
pub mod live;
pub mod load;
pub mod moment;
mod report;
mod spool;
mod walk;

use std::time::Duration;

use bytes::Bytes;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};

pub use self::report::Report;
use self::spool::{Sorted, Spool};
use crate::protocol::steward::{Outcome, Work};
use crate::protocol::tree_work::{TreeOutcome, TreeWork};
use crate::protocol::{Entry, Key, Kind};
use crate::rdb::{DumpError, EncodeError};
use crate::resp::remote::ConnectError;
use crate::{Client, Error};

/// A batch is closed at the first of these.
const BATCH_ITEMS: usize = 2048;
const BATCH_BYTES: usize = 4 << 20;
/// How long a cluster may be unavailable before a transfer gives up.
const TIMEOUT: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_millis(100);
const TOO_LARGE: &str = "keys over the size limit";
const HIGH_DATABASE: &str = "keys in databases above 15";
/// How much longer than a plain call the steward may take over a piece of a collection.
const PIECE_TIME: Duration = Duration::from_secs(20);

/// One live key.
#[derive(Debug)]
pub struct Item {
    pub table: u8,
    pub key: Bytes,
    pub content: Content,
}

#[derive(Debug)]
pub enum Content {
    /// A string or a flat hash.
    Plain(Entry),
    Collection(Collection),
}

#[derive(Debug)]
pub struct Collection {
    /// That of a tree, and for every hash [`Kind::HashTree`].
    pub kind: Kind,
    /// The key's own.
    pub expires_at_ms: Option<u64>,
    /// Its [primary](crate::types::bulk) items. One without any has expired.
    pub items: Sorted,
}

impl Collection {
    fn of(kind: Kind, items: Spool, expires_at_ms: Option<u64>) -> std::io::Result<Content> {
        Ok(Content::Collection(Collection { kind, expires_at_ms, items: items.finish()? }))
    }
}

impl Content {
    pub fn kind(&self) -> Kind {
        match self {
            Content::Plain(Entry { kind, .. }) | Content::Collection(Collection { kind, .. }) => {
                *kind
            }
        }
    }

    pub fn expires_at_ms(&self) -> Option<u64> {
        match self {
            Content::Plain(Entry { expires_at_ms, .. })
            | Content::Collection(Collection { expires_at_ms, .. }) => *expires_at_ms,
        }
    }
}

impl Item {
    fn of(key: &Key, content: Content) -> Item {
        Item { table: key.table().number(), key: key.name().clone(), content }
    }

    fn bytes(&self) -> usize {
        self.key.len()
            + match &self.content {
                Content::Plain(entry) => entry.value.len(),
                Content::Collection(collection) => collection.items.bytes,
            }
    }

    /// What it takes of a batch, even if its elements are empty.
    fn held_bytes(&self) -> usize {
        match &self.content {
            Content::Plain(_) => self.bytes(),
            Content::Collection(collection) => self.key.len() + collection.items.held_bytes(),
        }
    }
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
    Dump(#[from] DumpError),
    #[error(transparent)]
    Encode(#[from] EncodeError),
    #[error(transparent)]
    Moment(#[from] moment::MomentError),
    #[error(transparent)]
    Connect(#[from] ConnectError),
    #[error(transparent)]
    Server(#[from] live::ServerError),
    #[error(transparent)]
    Follow(#[from] follow::FollowError),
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
        self.batch.bytes += item.held_bytes();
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

async fn ask_steward(client: &Client, work: TreeWork) -> Result<TreeOutcome, Error> {
    let work = Work::Tree(Box::new(work));
    match persist(async || client.ask_steward(work.clone(), PIECE_TIME).await).await? {
        Outcome::Tree(outcome) => Ok(*outcome),
        _ => Err(Error::Unavailable("the steward's answer does not fit the call".into())),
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
