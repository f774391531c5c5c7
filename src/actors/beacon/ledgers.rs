//! Which ledgers the beacon actor has merged already, and which it is fetching.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::timeout;

use crate::actors::supervision::{Responder, Scope, Supervised};

const MAX_REMEMBERED: usize = 256;
const MAX_FETCHES: usize = 4;
/// A refresh waits no longer than this for the ledgers that are on their way.
const CATCH_UP_TIMEOUT: Duration = Duration::from_millis(250);

/// Ledgers go by their digests.
#[derive(Default)]
pub struct Fetches {
    /// Those that have nothing to add, the newest last.
    merged: VecDeque<u64>,
    running: BTreeMap<u64, JoinHandle<()>>,
    /// Signalled whenever the last fetch ends.
    idle: watch::Sender<()>,
}

impl Fetches {
    pub fn remember(&mut self, digest: u64) {
        if !self.merged.contains(&digest) {
            self.merged.drain(..usize::from(self.merged.len() == MAX_REMEMBERED));
            self.merged.push_back(digest);
        }
    }

    pub fn wants(&self, digest: u64) -> bool {
        !self.merged.iter().rev().any(|&known| known == digest)
            && self.running.len() < MAX_FETCHES
            && !self.running.contains_key(&digest)
    }

    pub fn begin(&mut self, digest: u64, fetch: JoinHandle<()>) {
        self.running.insert(digest, fetch);
    }

    pub fn end(&mut self, digest: u64) {
        self.running.remove(&digest);
        if self.running.is_empty() {
            self.idle.send_replace(());
        }
    }

    /// Frees the places of fetches whose result was lost.
    pub fn forget_finished(&mut self) {
        self.running.retain(|_, fetch| !fetch.is_finished());
    }

    pub fn answer_when_idle<A: Supervised>(&self, done: Responder<()>, scope: &Scope<A>) {
        if self.running.is_empty() {
            return done.answer(());
        }
        let mut idle = self.idle.subscribe();
        scope.spawn(async move {
            let _ = timeout(CATCH_UP_TIMEOUT, idle.changed()).await;
            done.answer(());
        });
    }
}
