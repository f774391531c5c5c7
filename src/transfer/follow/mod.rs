//! Follows a Redis as its replica: loads its snapshot, and then applies every later write.
//!
//! ```text
//! Redis ─ link ─▶ backlog ─▶ writes ─▶ target
//!   └──── source ◀── doubts ◀── expiries ◀┘
//! ```
//!
//! | Module | Holds |
//! |---|---|
//! | [`link`], [`backlog`], [`writes`] | The stream of writes: receiving it, keeping it, and reading it |
//! | [`copy`], [`target`] | Applying it to the cluster |
//! | [`expiries`], [`doubts`], [`source`] | Which keys may be wrong after that, and reading those again |

mod backlog;
mod copy;
mod doubts;
pub mod expiries;
pub mod link;
mod source;
mod target;
pub mod writes;

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use self::backlog::Backlog;
use self::copy::Copy;
use self::link::{Attached, Link, Position, Trouble};
use self::source::Source;
use self::target::Target;
use super::live::ServerError;
use super::{Report, Stop};
use crate::Client;
use crate::protocol::TABLES;
use crate::resp::remote::{ConnectError, Remote};

const RECONNECT_AFTER: Duration = Duration::from_millis(250);
/// Each attempt at a snapshot may cost Redis a fork, so their pauses grow to this.
const LONGEST_PAUSE: Duration = Duration::from_secs(8);
const ASK_TIMEOUT: Duration = Duration::from_secs(2);

pub type Connect<'a> = &'a dyn Fn() -> LocalBoxFuture<'a, Result<Remote, ConnectError>>;

#[derive(Debug, thiserror::Error)]
pub enum FollowError {
    #[error(
        "it takes no replica ({0}); stop the application's writes, and import without --follow"
    )]
    NoReplicas(String),
    #[error(
        "it is Redis {0}, and only 7.0 and later can be followed; upgrade it, or import without --follow"
    )]
    TooOld(String),
    #[error(
        "it is a node of a Redis Cluster, whose keys may move to another; stop the application's writes, \
         and import each primary without --follow"
    )]
    RedisCluster,
    #[error("what it sends to its replicas makes no sense")]
    Nonsense,
    #[error(
        "the cluster has keys already; give --replace to delete them first, or --merge to keep them"
    )]
    NotEmpty,
    #[error("{0}, and with --merge its keys cannot be told from the others; nothing was deleted")]
    Merged(&'static str),
    #[error(
        "{0}, but Redis clients may have written to the cluster meanwhile, so nothing was deleted; \
         if the application has not been switched over, run this again with --replace"
    )]
    InUse(&'static str),
    #[error(
        "it has sent the command {0:?}, whose effect is unknown; if rename-command has made that name, \
         run this again with --replace"
    )]
    UnknownCommand(String),
    #[error("there are over {1} {0}; stop the application's writes, and import without --follow")]
    TooMany(&'static str, usize),
}

/// What becomes of the keys that the cluster has at the start.
#[derive(Clone, Copy, PartialEq)]
pub enum Leftovers {
    Refuse,
    Delete,
    Keep,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Phase {
    #[default]
    Attaching,
    /// With the bytes of the snapshot so far.
    Receiving(u64),
    /// With the share that is done, and the keys so far.
    Loading(f64, u64),
    Following,
}

/// How far the cluster is behind Redis.
#[derive(Clone, Copy, Debug)]
pub struct Lag {
    /// Redis's own offset.
    pub offset: u64,
    pub bytes: u64,
    pub keys_in_doubt: usize,
}

/// What the parts of a follower tell each other, and whoever watches.
#[derive(Default)]
pub struct Shared {
    pub phase: Cell<Phase>,
    /// Why the link is down, if it is.
    pub outage: RefCell<Option<String>>,
    /// Of the snapshot, with what has been left out since.
    pub report: RefCell<Report>,
    pub writes: Cell<u64>,
    /// The offset up to which the cluster is as Redis was.
    pub settled: Cell<u64>,
    applied: Cell<u64>,
    keys_in_doubt: Cell<usize>,
    received: RefCell<Position>,
    backlog: RefCell<Backlog>,
    arrived: Notify,
    /// This copy is to end, so that another can begin; and why.
    is_over: Arc<AtomicBool>,
    why_over: Cell<&'static str>,
}

impl Shared {
    fn note_progress(&self, applied: u64, keys_in_doubt: usize) {
        self.applied.set(applied);
        self.keys_in_doubt.set(keys_in_doubt);
        if keys_in_doubt == 0 {
            self.settled.set(applied);
        }
    }

    fn start_over(&self, why: &'static str) {
        self.why_over.set(why);
        self.is_over.store(true, Relaxed);
    }

    fn note_outage(&self, why: io::Error) {
        self.outage.replace(Some(why.to_string()));
    }

    /// Whether the cluster has all that Redis has sent.
    pub fn is_drained(&self) -> bool {
        self.phase.get() == Phase::Following && self.settled.get() == self.received.borrow().offset
    }
}

pub struct Follower<'a> {
    pub connect: Connect<'a>,
    pub client: Client,
    /// The one database to follow, if not all.
    pub only: Option<u32>,
    pub leftovers: Leftovers,
    pub shared: &'a Shared,
}

/// Asks Redis how far it is.
pub struct Gauge<'a>(Source<'a>, &'a Shared);

impl Gauge<'_> {
    /// `None` if there is no telling.
    pub async fn lag(&mut self) -> Option<Lag> {
        let (shared, theirs) = (self.1, timeout(ASK_TIMEOUT, self.0.position()).await.ok()?.ok()?);
        let is_known =
            shared.phase.get() == Phase::Following && theirs.id == shared.received.borrow().id;
        let (bytes, keys_in_doubt) =
            (theirs.offset.saturating_sub(shared.applied.get()), shared.keys_in_doubt.get());
        is_known.then_some(Lag { offset: theirs.offset, bytes, keys_in_doubt })
    }
}

impl<'a> Follower<'a> {
    pub fn gauge(&self) -> Gauge<'a> {
        Gauge(Source::new(self.connect), self.shared)
    }

    /// Goes on until it is dropped, or cannot.
    pub async fn run(&self) -> Result<Infallible, Stop> {
        if let Some(number) = self.only.filter(|&number| number as usize >= TABLES) {
            return Err(ServerError::HighDatabase(number).into());
        }
        Source::new(self.connect).check().await.map_err(|trouble| match trouble {
            Trouble::Link(error) => error.into(),
            Trouble::Stop(stop) => stop,
        })?;
        let mut target = Target::open(self.client.clone(), self.only, self.leftovers).await?;
        let (shared, mut why_again) = (self.shared, None);
        loop {
            let (link, snapshot) =
                self.until_done(LONGEST_PAUSE, async || self.snapshot().await).await?;
            if let Some(why) = why_again {
                target.check_may_clear(why).await?;
            }
            let (source, offset) = (Source::new(self.connect), shared.received.borrow().offset);
            let copying = async {
                shared.phase.set(Phase::Loading(0.0, 0));
                if why_again.is_some() || self.leftovers == Leftovers::Delete {
                    target.clear(None).await?;
                }
                let mut copy = Copy::new(shared, &mut target, source, offset).await?;
                copy.load_snapshot(snapshot).await?;
                copy.follow().await
            };
            tokio::select! {
                copied = copying => copied?,
                Err(stop) = self.receive(link) => return Err(stop),
            }
            let why = shared.why_over.get();
            target.check_may_clear(why).await?;
            tracing::warn!("{why}, so all is copied again");
            why_again = Some(why);
        }
    }

    /// Tries again for as long as the link is at fault.
    async fn until_done<T>(
        &self,
        longest_pause: Duration,
        attempt: impl AsyncFn() -> Result<T, Trouble>,
    ) -> Result<T, Stop> {
        let mut pause = RECONNECT_AFTER;
        loop {
            match attempt().await {
                Ok(done) => {
                    self.shared.outage.take();
                    return Ok(done);
                }
                Err(Trouble::Link(why)) => self.shared.note_outage(why),
                Err(Trouble::Stop(stop)) => return Err(stop),
            }
            sleep(pause).await;
            pause = longest_pause.min(2 * pause);
        }
    }

    async fn attach(&self, received: Option<Position>) -> Result<(Link, Attached), Trouble> {
        let remote = (self.connect)().await.map_err(|why| Trouble::Link(io::Error::other(why)))?;
        let mut link = Link(remote);
        link.attach(received.as_ref()).await.map(|attached| (link, attached))
    }

    async fn snapshot(&self) -> Result<(Link, File), Trouble> {
        let shared = self.shared;
        shared.phase.set(Phase::Attaching);
        let (mut link, Attached::Afresh(position)) = self.attach(None).await? else {
            return Err(FollowError::Nonsense.into());
        };
        shared.outage.take();
        let file = link.download(|bytes| shared.phase.set(Phase::Receiving(bytes))).await?;
        shared.received.replace(position);
        shared.backlog.take();
        shared.note_progress(0, 0);
        shared.is_over.store(false, Relaxed);
        Ok((link, file))
    }

    /// Receives through any number of broken links. If Redis cannot resume, the copy is over.
    async fn receive(&self, mut link: Link) -> Result<Infallible, Stop> {
        let shared = self.shared;
        loop {
            match link.receive(shared).await {
                Err(Trouble::Link(why)) => shared.note_outage(why),
                Err(Trouble::Stop(stop)) => return Err(stop),
            }
            let received = shared.received.borrow().clone();
            let resume = async || self.attach(Some(received.clone())).await;
            link = match self.until_done(RECONNECT_AFTER, resume).await? {
                (link, Attached::Resumed(id)) => {
                    id.into_iter().for_each(|id| shared.received.borrow_mut().id = id);
                    tracing::info!("the link to Redis had broken, and has resumed");
                    link
                }
                (_, Attached::Afresh(_)) => break,
            };
        }
        shared.start_over("Redis has restarted, or the link was down for longer than its repl-backlog-size covers");
        std::future::pending().await
    }
}
