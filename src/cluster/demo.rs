//! The gentle load of `dstore up --demo`, which checks all that it is told.

use std::cell::Cell;
use std::time::Duration;

use futures_util::future::{join, join_all};
use tokio::time::{MissedTickBehavior, interval, sleep};

use crate::Client;
use crate::http::DemoCounts;

/// Out of the way of whatever a visitor tries in table 0.
pub const TABLE: u8 = 15;
const USERS: u64 = 8;
const KEYS_PER_USER: usize = 500;
const PACE: Duration = Duration::from_millis(50);
const REPORT_EVERY: Duration = Duration::from_secs(10);

pub fn summary(counts: DemoCounts) -> String {
    let DemoCounts { requests, failed, acknowledged, read_back, lost } = counts;
    format!(
        "{failed} of {requests} requests failed; {read_back} of {acknowledged} acknowledged writes read back, {lost} lost"
    )
}

pub async fn run(client: Client, counts: &Cell<DemoCounts>) {
    let report = async {
        loop {
            sleep(REPORT_EVERY).await;
            tracing::info!("demo: {}", summary(counts.get()));
        }
    };
    join(join_all((0..USERS).map(|user| User::new(&client, counts, user).run())), report).await;
}

struct User<'a> {
    client: &'a Client,
    counts: &'a Cell<DemoCounts>,
    number: u64,
    /// For each key, the last write if it was acknowledged.
    known: Vec<Option<u64>>,
}

fn value(write: u64) -> String {
    format!("{write:0200}")
}

impl<'a> User<'a> {
    fn new(client: &'a Client, counts: &'a Cell<DemoCounts>, number: u64) -> Self {
        User { client, counts, number, known: vec![None; KEYS_PER_USER] }
    }

    async fn run(mut self) {
        sleep(PACE * self.number as u32 / USERS as u32).await;
        let mut pace = interval(PACE);
        pace.set_missed_tick_behavior(MissedTickBehavior::Delay);
        for write in 0.. {
            pace.tick().await;
            let index = self.write(write).await;
            let read_back = self.check(index).await;
            self.count(|counts| {
                counts.acknowledged += u64::from(self.known[index].is_some());
                counts.read_back += u64::from(read_back);
            });
            // An older one too, so that a write must also outlast what has happened since.
            self.check(fastrand::usize(..KEYS_PER_USER.min(write as usize + 1))).await;
        }
    }

    fn key(&self, index: usize) -> String {
        format!("cart:{}:{index}", self.number)
    }

    fn count(&self, change: impl FnOnce(&mut DemoCounts)) {
        let mut counts = self.counts.get();
        change(&mut counts);
        self.counts.set(counts);
    }

    fn tally<T>(&self, outcome: Result<T, crate::Error>) -> Option<T> {
        self.count(|counts| {
            (counts.requests, counts.failed) =
                (counts.requests + 1, counts.failed + u64::from(outcome.is_err()))
        });
        outcome.ok()
    }

    /// Returns the index of the key.
    async fn write(&mut self, write: u64) -> usize {
        let index = write as usize % KEYS_PER_USER;
        self.known[index] =
            self.tally(self.client.put(self.key(index), value(write)).await).map(|()| write);
        index
    }

    /// Reads a key until that succeeds, and says whether it has its acknowledged write.
    async fn check(&self, index: usize) -> bool {
        let Some(write) = self.known[index] else { return false };
        let found = loop {
            match self.tally(self.client.get(self.key(index)).await) {
                Some(found) => break found,
                None => sleep(PACE).await,
            }
        };
        let is_there = found == Some(value(write).into());
        self.count(|counts| counts.lost += u64::from(!is_there));
        is_there
    }
}
