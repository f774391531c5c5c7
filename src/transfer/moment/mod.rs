//! The records of a whole cluster as they were at one moment, while its writes go on.
//!
//! [`protocol::moment`](crate::protocol::moment) says how the bricks pin them. A key's state is then
//! the newest record on a quorum of those bricks, or in the steward's log as they have it.

mod read;
mod take;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use super::{RETRY, TIMEOUT};
use crate::actors::beacon::ClusterView;
use crate::actors::dlib::{Deadline, Holds};
use crate::actors::replica::{BrickError, Replica};
use crate::actors::steward::{Tail, read_tail};
use crate::protocol::moment::Pinning;
use crate::protocol::planted::Bug;
use crate::protocol::steward::{Work, log_key};
use crate::protocol::{ClusterTime, Key, Position, Record, Version};
use crate::{Client, Error};

/// The bricks first wait for so long, and for twice as long at each further attempt.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
const KEEP_EVERY: Duration = Duration::from_secs(5);
const RELEASE_TIMEOUT: Duration = Duration::from_millis(250);

#[derive(Debug, thiserror::Error)]
pub enum MomentError {
    #[error("too few bricks paused at one moment{0}; see `dstore status`")]
    TooFew(String),
    #[error("the steward kept changing")]
    StewardChanged,
    #[error("too few bricks still have the data as it was when this began ({0}); run it again")]
    Lost(BrickError),
    #[error(transparent)]
    Cluster(#[from] Error),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Standing {
    Sound,
    /// Its last request has failed, so it is asked only if it is needed.
    Doubtful,
}

/// A brick that has pinned its records.
struct Source {
    replica: Replica,
    token: u64,
    standing: Cell<Standing>,
}

/// The bricks let go by themselves some time after this is dropped.
pub struct Moment {
    pub time: ClusterTime,
    sources: Vec<Source>,
    /// The last position of each range, and which of the sources voted in it.
    ranges: Vec<(Position, Vec<usize>)>,
    quorum: usize,
    /// What the steward had committed, and perhaps not written back.
    logged: BTreeMap<Key, Record>,
    /// How long it rides over an outage.
    patience: Duration,
}

impl Moment {
    /// A moment during this call.
    pub async fn take(client: &Client, view: &ClusterView) -> Result<Moment, MomentError> {
        Moment::take_within(client, view, TIMEOUT).await
    }

    pub async fn take_within(
        client: &Client,
        view: &ClusterView,
        patience: Duration,
    ) -> Result<Moment, MomentError> {
        let (deadline, mut pause) = (Instant::now() + patience, FIRST_PAUSE);
        loop {
            let mut moment = take::pin(view, pause, patience).await;
            if let Ok(pinned) = &mut moment
                && let Err(why) = pinned.read_log(client, view).await
            {
                pinned.release().await;
                moment = Err(why);
            }
            if moment.is_ok() || Instant::now() > deadline {
                return moment;
            }
            // Most of the time is left to the writes, and two backups do not keep in step.
            sleep(RETRY + pause * view.host.random(1..4) as u32).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    async fn read_log(&mut self, client: &Client, view: &ClusterView) -> Result<(), MomentError> {
        let read = async |key: Key| {
            Ok::<_, MomentError>(self.newest(vec![key]).await?.pop().unwrap_or(Record::ABSENT))
        };
        let Tail { inheritance, last } = read_tail(read).await?;
        if let Some((_, _, version)) = last {
            check_committed(client, view, version).await?;
        }
        let entries = inheritance.entries.into_iter().filter(|_| !Bug::BackupSkipsLog.is_planted());
        for (key, record) in entries.flat_map(|(_, _, entry)| entry.changes) {
            if self.logged.get(&key).is_none_or(|kept| kept.version < record.version) {
                self.logged.insert(key, record);
            }
        }
        Ok(())
    }

    /// Runs `work`, and keeps the bricks from letting go meanwhile, however slow it is.
    pub async fn during<T>(&self, work: impl Future<Output = T>) -> T {
        let keep = async {
            loop {
                sleep(KEEP_EVERY).await;
                self.tell_all(Pinning::Keep, KEEP_EVERY).await;
            }
        };
        let result = tokio::select! {
            biased;
            result = work => result,
            never = keep => never,
        };
        self.release().await;
        result
    }

    async fn release(&self) {
        self.tell_all(Pinning::Release, RELEASE_TIMEOUT).await;
    }

    async fn tell_all(&self, request: fn(u64) -> Pinning, time_limit: Duration) {
        let tell = self.sources.iter().map(|source| source.replica.pinning(request(source.token)));
        let _ = timeout(time_limit, join_all(tell)).await;
    }
}

/// The last entry of the log may have been on its way, and a successor may drop such an entry. But a
/// steward that answers a later call has committed it.
async fn check_committed(
    client: &Client,
    view: &ClusterView,
    entry: Version,
) -> Result<(), MomentError> {
    client.ask_steward(Work::Adopt(Vec::new()), Duration::ZERO).await?;
    let hold = Holds::new(view, 0).look(&log_key(), Deadline::after(LONGEST_PAUSE)).await?;
    match hold.is_some_and(|hold| entry.descends_from(Version { step: 0, ..hold.ballot })) {
        true => Ok(()),
        false => Err(MomentError::StewardChanged),
    }
}
