//! Transactions over several keys, as Redis commands through the real gateway and as calls from Rust.

mod appends;
mod jobs;
mod order;
mod transfers;

use std::cell::Cell;
use std::io;
use std::time::Duration;

use self::appends::Appends;
use self::jobs::Jobs;
use self::transfers::Transfers;
use super::backups::Backup;
use super::failure::Failure;
use super::history::History;
use super::redis::connection::Connection;
use super::world::{App, World};
use crate::protocol::call::Error;
use crate::protocol::steward::Work;
use crate::resp::Value;

/// On bricks with queues of one, a takeover or the pages of a list take longer than a hasty time-out.
const READ_BACK_TIMEOUT: Duration = Duration::from_secs(30);

/// What the callers of one workload share.
#[derive(Default)]
pub struct TransactionLoad {
    pub appends: Appends,
    transfers: Transfers,
    jobs: Jobs,
    /// How many have been checked.
    pub backups: Cell<usize>,
}

/// One application, for one call.
pub struct Caller<'a> {
    pub world: &'a World,
    pub history: &'a History,
    pub app: App,
    /// How many lists there are, and how many accounts.
    pub keys: u64,
}

impl Caller<'_> {
    fn connect(&self) -> Connection {
        Connection::of_app(self.world, &self.app, self.app.client.clone())
    }

    async fn run(&self, call: impl Future<Output = io::Result<()>>) {
        let ended = self.app.process.dead.run_until_cancelled(call).await;
        assert!(
            !matches!(ended, Some(Err(_))),
            "the gateway hung up or talked nonsense: {ended:?}"
        );
    }
}

impl TransactionLoad {
    pub async fn append(&self, caller: Caller<'_>) {
        caller.run(self.appends.call(&caller)).await;
    }

    pub async fn transfer(&self, caller: Caller<'_>) {
        caller.run(self.transfers.call(&caller)).await;
    }

    pub async fn work(&self, caller: Caller<'_>) {
        caller.run(self.jobs.call(&caller)).await;
    }

    pub fn note_backup(&self, caller: &Caller<'_>, backup: &Backup) {
        self.backups.update(|count| count + 1);
        self.appends.note_backup(caller, backup);
        self.transfers.note_backup(caller, backup);
        self.jobs.note_backup(backup);
    }

    /// Waits for a steward that has written all back, if there has been one, and reads all lists, accounts and jobs.
    pub async fn read_back(&self, caller: Caller<'_>) -> Result<(), Error> {
        let client = caller.app.client.with_timeout(READ_BACK_TIMEOUT);
        if caller.world.steward().is_some() {
            client.ask_steward(Work::Flush, Duration::ZERO).await?;
        }
        let connection = &mut Connection::of_app(caller.world, &caller.app, client);
        let is_read = |outcome: io::Result<bool>| outcome.unwrap_or(false);
        let has_all = (!self.appends.is_used()
            || is_read(self.appends.read_all(&caller, connection).await))
            && (!self.transfers.is_used.get()
                || is_read(self.transfers.read_all(&caller, connection).await))
            && (!self.jobs.is_used() || is_read(self.jobs.read_all(connection).await));
        has_all.then_some(()).ok_or(Error::Unavailable("a read of several keys has failed".into()))
    }

    pub fn check(&self) -> Result<(), Failure> {
        self.transfers.check().and_then(|()| self.appends.check()).and_then(|()| self.jobs.check())
    }
}

/// Sends `commands` between `MULTI` and `EXEC`.
async fn send(connection: &mut Connection, commands: &[Vec<String>]) -> io::Result<()> {
    connection.send(&["MULTI"]).await?;
    for words in commands {
        connection.send(words).await?;
    }
    connection.send(&["EXEC"]).await
}

/// The reply to the `EXEC` of so many `commands`.
async fn receive(connection: &mut Connection, commands: usize) -> io::Result<Value> {
    for _ in 0..=commands {
        connection.reply().await?;
    }
    connection.reply().await
}
