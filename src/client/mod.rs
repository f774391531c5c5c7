//! The public client: a `Send` handle to a Dlib.

mod connect;
mod transaction;
mod types;
mod update;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use actix::Handler;
use bytes::Bytes;
use tokio::sync::Semaphore;
use tokio::time::timeout_at;
use tokio_util::sync::DropGuard;

pub use crate::actors::dlib::{Facts, Listed};
pub use crate::protocol::call::{Cookie, DEFAULT_TIMEOUT, Error, TIMEOUT_RANGE, WriteMode};
pub use connect::{ConnectOptions, connect, find, on_this_thread, start};
pub use types::{Metadata, PutOptions, ScanPage};
pub use update::Update;

use crate::actors::dlib::{
    Call, Count, Deadline, Dlib, Expiry, Get, GetFacts, GetSettled, GetStatus, Put, Scan, Turn,
    Write,
};
use crate::actors::supervision::{Mailbox, OneWay};
use crate::protocol::status::Status;
use crate::protocol::{
    Address, Draft, Entry, Key, Kind, Position, ScanRange, Table, cursor_after, cursor_start,
};

/// Calls in progress share this many units, and further ones wait their turn. A call takes one
/// unit, and one more for each [`UNIT_BYTES`] that it writes.
const UNITS: u32 = 4096;
const UNIT_BYTES: usize = 12 << 10;
const MAX_SCAN_COUNT: usize = 4096;

struct Shared {
    dlib: Mailbox<Dlib>,
    units: Arc<Semaphore>,
    /// Stops the actors when the last clone goes, unless they are a node's.
    _alive: Option<DropGuard>,
}

/// A connection to a DStore cluster. Clones are cheap and share it.
///
/// It talks to the bricks directly, learns of all of them from any one node, and reconnects by
/// itself. It needs a tokio runtime with timers, of any kind.
///
/// Dropping the future of a write does not take the write back: its outcome is then unknown.
#[derive(Clone)]
pub struct Client {
    shared: Arc<Shared>,
    table: Table,
    timeout: Duration,
    mode: WriteMode,
}

impl Client {
    /// Connects through nodes' addresses (`host:port`), of which one must be up.
    pub async fn connect(
        nodes: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Client, Error> {
        Client::connect_with(nodes, ConnectOptions::new()).await
    }

    /// The same for a cluster that has a password or certificates.
    ///
    /// ```no_run
    /// # async fn example(password: String) -> Result<(), dstore::Error> {
    /// let options = dstore::ConnectOptions::new().password(password).certs("certs/client");
    /// let client = dstore::Client::connect_with(["db-1:6379", "db-2:6379"], options).await?;
    /// # Ok(())
    /// # }
    /// ```
    pub async fn connect_with(
        nodes: impl IntoIterator<Item = impl AsRef<str>>,
        options: ConnectOptions,
    ) -> Result<Client, Error> {
        let seeds: Result<Vec<Address>, _> =
            nodes.into_iter().map(|node| node.as_ref().parse()).collect();
        match seeds? {
            seeds if seeds.is_empty() => {
                Err(Error::Invalid("give at least one node address".into()))
            }
            seeds => connect::connect(seeds, options.credentials()?, DEFAULT_TIMEOUT).await,
        }
    }

    /// A client of a Dlib that is running.
    pub(crate) fn new(dlib: Mailbox<Dlib>, alive: Option<DropGuard>) -> Client {
        let units = Arc::new(Semaphore::new(UNITS as usize));
        let shared = Arc::new(Shared { dlib, units, _alive: alive });
        Client {
            shared,
            table: Table::default(),
            timeout: DEFAULT_TIMEOUT,
            mode: WriteMode::default(),
        }
    }

    /// A client for table `number`, 0 to 15: the database of Redis's `SELECT`. The default is 0.
    pub fn with_table(&self, number: u8) -> Result<Client, Error> {
        Ok(Client { table: number.try_into()?, ..self.clone() })
    }

    /// A client whose calls give up after `timeout`, kept within 1 ms to 60 s. The default is 3 s.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Client {
        Client {
            timeout: timeout.clamp(*TIMEOUT_RANGE.start(), *TIMEOUT_RANGE.end()),
            ..self.clone()
        }
    }

    /// A client whose puts use `mode`.
    #[must_use]
    pub fn with_write_mode(&self, mode: WriteMode) -> Client {
        Client { mode, ..self.clone() }
    }

    /// Stores `value` under `key`. On `Ok`, a write quorum has it on disk.
    pub async fn put(&self, key: impl AsRef<[u8]>, value: impl Into<Bytes>) -> Result<(), Error> {
        self.put_with(key, value, PutOptions::new()).await
    }

    /// Like [`put`](Self::put), with an expiry, a write mode or a cookie.
    pub async fn put_with(
        &self,
        key: impl AsRef<[u8]>,
        value: impl Into<Bytes>,
        options: PutOptions,
    ) -> Result<(), Error> {
        let (key, value, expiry) = (self.key(key)?, value.into(), options.expiry);
        let (mode, call) =
            (options.mode.unwrap_or(self.mode), options.cookie.map(|cookie| cookie.0));
        self.write(Write { key, kind: Kind::String, value, expiry, mode, call }).await.map(drop)
    }

    /// Deletes `key`, and says whether it existed. Deletes that race may each say so; with
    /// [`update`](Self::update), only one does.
    pub async fn delete(&self, key: impl AsRef<[u8]>) -> Result<bool, Error> {
        let (key, mode) = (self.key(key)?, WriteMode::Linearizable);
        self.write(Write {
            key,
            kind: Kind::Tombstone,
            value: Bytes::new(),
            expiry: None,
            mode,
            call: None,
        })
        .await
    }

    /// The value of `key`: that of the last acknowledged write, or of a later one.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>, Error> {
        string_of(&self.read(key, true).await?)
    }

    /// The size and expiry of `key`, without fetching its value.
    pub async fn metadata(&self, key: impl AsRef<[u8]>) -> Result<Option<Metadata>, Error> {
        let found = self.read(key, false).await?;
        let left = |at: u64| Duration::from_millis(at.saturating_sub(found.time.late_ms()));
        Ok(found.entry().map(|entry| Metadata {
            value_bytes: found.value_bytes,
            time_to_live: entry.expires_at_ms.map(left),
        }))
    }

    /// Reads `key` and settles the write that `cookie` names: afterwards that write has either
    /// taken effect or never will. Call it once the write has returned or its process has died.
    ///
    /// This needs every replica of the key, and otherwise fails with [`Error::CannotSettle`].
    pub async fn get_settled(
        &self,
        key: impl AsRef<[u8]>,
        cookie: Cookie,
    ) -> Result<Option<Bytes>, Error> {
        let key = self.key(key)?;
        let found = self.call(0, |call| GetSettled { key, write: cookie.0, call }).await;
        string_of(&found.unwrap_or_else(stopped)?)
    }

    /// Lists about `count` keys from `cursor` on. Start with 0, and go on until the page's cursor
    /// is 0. A key that exists throughout is listed exactly once, in no useful order.
    pub async fn scan(&self, cursor: u64, count: usize) -> Result<ScanPage, Error> {
        self.scan_for(cursor, count, |_| true).await
    }

    /// The same for the keys of some kinds.
    pub(crate) async fn scan_for(
        &self,
        cursor: u64,
        count: usize,
        wanted: impl Fn(Kind) -> bool,
    ) -> Result<ScanPage, Error> {
        let from = cursor_start(cursor).ok_or_else(|| Error::Invalid("invalid cursor".into()))?;
        let (listed, through) = self.list(Some(self.table), from, count).await?;
        let keys =
            listed.iter().filter(|found| wanted(found.kind)).map(|found| found.key.name().clone());
        Ok(ScanPage { keys: keys.collect(), cursor: cursor_after(through) })
    }

    /// About `count` keys of one table or of all, and the position through which that is all of them.
    pub(crate) async fn list(
        &self,
        table: Option<Table>,
        from: Position,
        count: usize,
    ) -> Result<(Vec<Listed>, Position), Error> {
        let range = ScanRange { table, from, limit: count.clamp(1, MAX_SCAN_COUNT) as u32 };
        let page = self.call(0, |call| Scan { range, call });
        page.await.unwrap_or_else(stopped)
    }

    /// How many keys its table has, if the bricks can tell without a scan, and one stores `least` records.
    pub(crate) async fn count(&self, least: u64) -> Result<Option<u64>, Error> {
        self.call(0, |call| Count { table: self.table, least, call }).await.unwrap_or_else(stopped)
    }

    /// The cluster as this client sees it, from fresh beacons.
    pub async fn status(&self) -> Result<Status, Error> {
        self.call(0, GetStatus).await.unwrap_or_else(stopped)
    }

    /// The cluster's limits and clock, by the last beacons.
    pub(crate) async fn facts(&self) -> Result<Facts, Error> {
        self.call(0, GetFacts).await.unwrap_or_else(stopped)
    }

    pub(crate) fn table(&self) -> u8 {
        self.table.number()
    }

    pub(crate) fn table_id(&self) -> Table {
        self.table
    }

    pub(crate) fn in_table(&self, table: Table) -> Client {
        Client { table, ..self.clone() }
    }

    pub(crate) fn key(&self, name: impl AsRef<[u8]>) -> Result<Key, Error> {
        // A copy, so that a cached key never keeps the caller's larger buffer alive.
        Key::new(self.table, Bytes::copy_from_slice(name.as_ref())).map_err(Error::from)
    }

    /// A key of any kind.
    pub(crate) async fn read(
        &self,
        key: impl AsRef<[u8]>,
        wants_value: bool,
    ) -> Result<Draft, Error> {
        self.read_any(self.key(key)?, wants_value).await
    }

    /// The same for any key, also one of the cluster's own.
    pub(crate) async fn read_any(&self, key: Key, wants_value: bool) -> Result<Draft, Error> {
        let found = self.call(0, |call| Get { key, wants_value, call });
        found.await.unwrap_or_else(stopped)
    }

    /// Puts a key of any kind.
    pub(crate) async fn put_entry(&self, key: &[u8], entry: Entry) -> Result<(), Error> {
        let (key, expiry) = (self.key(key)?, entry.expires_at_ms.map(Expiry::AtUnixMs));
        let put = Write {
            key,
            kind: entry.kind,
            value: entry.value,
            expiry,
            mode: self.mode,
            call: None,
        };
        self.write(put).await.map(drop)
    }

    async fn write(&self, write: Write) -> Result<bool, Error> {
        let cookie = write.call.map(Cookie);
        let written = self.call(write.value.len(), |call| Put { write, call });
        written.await.unwrap_or_else(|| {
            Err(Error::Unknown {
                reason: STOPPED.into(),
                cookie: cookie.unwrap_or_else(Cookie::random),
            })
        })
    }

    /// Sends the Dlib a message that holds about `bytes`. `None` means that it did not answer.
    async fn call<T, M: OneWay>(
        &self,
        bytes: usize,
        message: impl FnOnce(Call<T>) -> M,
    ) -> Option<Result<T, Error>>
    where
        Dlib: Handler<M>,
    {
        let deadline = Deadline::after(self.timeout);
        let units = (1 + bytes / UNIT_BYTES).min(UNITS as usize) as u32;
        let turn = match self.shared.units.clone().try_acquire_many_owned(units) {
            Ok(_permit) => Turn::Taken { _permit },
            Err(_) => Box::pin(self.wait_for_turn(units, deadline)).await,
        };
        self.shared.dlib.ask(|responder| message(Call { deadline, turn, responder })).await.ok()
    }

    /// A call that got its turn only at its deadline would do its work in vain, and so would all after it.
    async fn wait_for_turn(&self, units: u32, deadline: Deadline) -> Turn {
        let turn = self.shared.units.clone().acquire_many_owned(units);
        match timeout_at(deadline.at - self.timeout * 2 / 3, turn).await {
            Ok(Ok(_permit)) => Turn::Taken { _permit },
            _ => Turn::Missed,
        }
    }
}

fn string_of(draft: &Draft) -> Result<Option<Bytes>, Error> {
    match draft.entry() {
        Some(entry) if entry.kind != Kind::String => Err(Error::Invalid(
            "the key holds a collection; read it with a Redis client or `dstore get --json`".into(),
        )),
        entry => Ok(entry.map(|entry| entry.value.clone())),
    }
}

const STOPPED: &str = "the client's Dlib has stopped";

fn stopped<T>() -> Result<T, Error> {
    Err(Error::Unavailable(STOPPED.into()))
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client")
            .field("table", &self.table.number())
            .field("timeout", &self.timeout)
            .field("mode", &self.mode)
            .finish_non_exhaustive()
    }
}
