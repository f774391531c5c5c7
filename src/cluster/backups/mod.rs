//! The backups that a cluster takes by itself. Each node that has `[backup]` looks at their [`record`],
//! and the first to find one due takes it.
//!
//! This runs on a thread and a Dlib of its own, so that the node's clients wait for none of it.

mod record;
mod store;

use std::convert::Infallible;
use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use tokio::sync::mpsc;
use tokio::time::sleep;

use self::record::{Record, Turn};
use self::store::Store;
use crate::Error;
use crate::actors::node::Admin;
use crate::client::{self, DEFAULT_TIMEOUT};
use crate::config::Config;
use crate::protocol::status::{Backup, BackupStatus};
use crate::security::Credentials;

const POLLS_MS: std::ops::RangeInclusive<u64> = 250..=5000;
const MAX_NEWS: usize = 16;

enum News {
    /// With the cluster's time.
    Status(u64, BackupStatus),
    Event(&'static str, String),
}

struct Schedule<'a> {
    store: Store<'a>,
    turn: Turn,
    news: &'a mpsc::Sender<News>,
}

/// Takes backups until it is dropped. `spare_dir` is for those that are only sent on.
pub async fn run(config: &Config, spare_dir: PathBuf, node: Admin, credentials: Credentials) {
    // The next backup may be another node's, so what a killed one has left goes now.
    store::clear_stages(&spare_dir);
    let min_free = config.brick.min_free.filter(|_| config.backup.dir.is_none());
    let (config, min_free_bytes) =
        (config.backup.clone(), min_free.map_or(0, |size| size.0 as u64));
    let every_ms = config.every.as_millis() as u64;
    let poll_ms = (every_ms / 8).clamp(*POLLS_MS.start(), *POLLS_MS.end());
    let (turn, seeds) =
        (Turn { node: node.name().into(), every_ms, poll_ms }, vec![node.address().clone()]);
    let (sender, mut news) = mpsc::channel(MAX_NEWS);
    let work = async move || {
        let (client, view) = loop {
            let (seeds, credentials) = (seeds.clone(), credentials.clone());
            match client::find(seeds, credentials, DEFAULT_TIMEOUT, Default::default()).await {
                Ok(found) => break found,
                Err(_) => sleep(Duration::from_millis(poll_ms)).await,
            }
        };
        let dir = config.dir.as_ref().unwrap_or(&spare_dir);
        let store = Store { config: &config, dir, min_free_bytes, client: &client, view: &view };
        let schedule = Schedule { store, turn, news: &sender };
        tokio::select! {
            () = sender.closed() => {}
            never = schedule.keep() => match never {},
        }
    };
    let thread = std::thread::Builder::new().name("backups".into());
    let why = match thread.spawn(|| actix_rt::System::new().block_on(work())) {
        Ok(_) => "their thread has failed".into(),
        Err(error) => format!("their thread cannot start: {error}"),
    };
    while let Some(news) = news.recv().await {
        match news {
            News::Status(at_ms, status) => {
                node.front.update(|it| it.backups = Some((at_ms, status)))
            }
            News::Event(kind, detail) => node.record(kind, detail),
        }
    }
    node.record("failed", format!("it takes no more backups, since {why}; restart the node"));
    std::future::pending().await
}

impl Schedule<'_> {
    async fn pause(&self) {
        sleep(Duration::from_millis(self.turn.poll_ms)).await;
    }

    async fn show(&self, record: &Record, now_ms: u64) {
        let _ = self.news.send(News::Status(now_ms, record.status(&self.turn, now_ms))).await;
    }

    async fn keep(&self) -> Infallible {
        let mut has_complained = false;
        loop {
            match self.due().await {
                Ok(false) => has_complained = false,
                Ok(true) => {
                    if let Err(why) = self.claim_and_take().await
                        && !std::mem::replace(&mut has_complained, true)
                    {
                        let why =
                            format!("a backup is due, and the cluster cannot record it: {why}");
                        let _ = self.news.send(News::Event("failed", why)).await;
                    }
                }
                Err(why) => tracing::debug!("cannot tell whether a backup is due: {why}"),
            }
            self.pause().await;
        }
    }

    async fn due(&self) -> Result<bool, Error> {
        let client = self.store.client;
        // A brick of format 1 would not know the record's key.
        if !client.facts().await?.has_transactions {
            return Ok(false);
        }
        let (record, now_ms) = record::read(client).await?;
        self.show(&record, now_ms).await;
        Ok(record.is_due(&self.turn, now_ms))
    }

    async fn claim_and_take(&self) -> Result<(), Error> {
        let turn = self.turn.clone();
        let claim = move |record: &mut Record, now_ms| {
            record.is_due(&turn, now_ms).then(|| record.claim(&turn, now_ms)).is_some()
        };
        if let Some((record, now_ms)) = record::change(self.store.client, claim).await? {
            self.show(&record, now_ms).await;
            tokio::select! {
                biased;
                taken = self.take(record, now_ms) => taken?,
                never = self.keep_claim() => match never {},
            }
        }
        Ok(())
    }

    async fn keep_claim(&self) -> Infallible {
        loop {
            self.pause().await;
            let turn = self.turn.clone();
            let renew = move |record: &mut Record, now_ms| {
                record.is_claimed_by(&turn).then(|| record.claim(&turn, now_ms)).is_some()
            };
            let _ = record::change(self.store.client, renew).await;
        }
    }

    async fn take(&self, Record { mut sent, .. }: Record, began_ms: u64) -> Result<(), Error> {
        let outcome =
            self.store.take(&self.turn.node, began_ms).await.map_err(|why| why.to_string());
        let event = match &outcome {
            Ok((Backup { name, keys, bytes, .. }, _)) => News::Event(
                "backup",
                format!("it has taken {name}: {keys} keys, {}", ByteSize(*bytes)),
            ),
            Err(why) => News::Event("failed", format!("its backup has failed: {why}")),
        };
        let _ = self.news.send(event).await;
        if outcome.is_ok() && !self.store.config.remove_command.is_empty() {
            sent.push(began_ms);
            for old in sent.drain(..sent.len().saturating_sub(self.store.config.keep)) {
                if let Err(why) = self.store.remove_sent(old).await {
                    let why =
                        format!("backup.remove_command has failed, and is not run again: {why}");
                    let _ = self.news.send(News::Event("failed", why)).await;
                }
            }
        }
        let turn = self.turn.clone();
        let finish = move |record: &mut Record, now_ms| {
            record.finish(&turn, now_ms, outcome.clone());
            record.sent.clone_from(&sent);
            true
        };
        if let Some((record, now_ms)) = record::change(self.store.client, finish).await? {
            self.show(&record, now_ms).await;
        }
        Ok(())
    }
}
