//! An application on the Rust client of an earlier release. It is no module of the tests:
//! `release.rs` builds it against that release's source, so it may use only the first release's API.
//!
//! It writes, deletes, reads and counts without a pause, and exits at the first failed call or
//! wrong answer. Each line on its stdin says how much others have added to its counter. It then
//! checks all that was ever acknowledged, and prints the cluster's status.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::time::Duration;

use dstore::{Bytes, Client, Update};
use futures_util::future::join_all;
use tokio::sync::RwLock;
use tokio::time::sleep;

const WORKERS: usize = 4;
const KEYS_PER_WORKER: u64 = 101;
const PACE: Duration = Duration::from_millis(10);

struct Application {
    client: Client,
    /// The last acknowledged write of each key; `None` for a delete.
    written: RefCell<HashMap<String, Option<Bytes>>>,
    counted: Cell<u64>,
    rounds: [Cell<u64>; WORKERS],
    /// Held alone for a check, so that no call is under way.
    pause: RwLock<()>,
}

fn number(value: Option<&Bytes>) -> u64 {
    value.map_or(0, |value| str::from_utf8(value).unwrap().parse().unwrap())
}

impl Application {
    async fn work(&self, worker: usize) {
        for round in 1.. {
            sleep(PACE).await;
            let _running = self.pause.read().await;
            let key = format!("app:{worker}:{}", round % KEYS_PER_WORKER);
            let old = self.written.borrow().get(&key).cloned().flatten();
            let new = (round % 5 != 0).then(|| Bytes::from(format!("{round:0300}")));
            assert_eq!(self.client.get(&key).await.unwrap(), old, "{key}");
            match new.clone() {
                new if round % 3 == 0 => {
                    assert!(self.client.compare_and_swap(&key, old, new).await.unwrap(), "{key}");
                }
                Some(value) => self.client.put(&key, value).await.unwrap(),
                None => drop(self.client.delete(&key).await.unwrap()),
            }
            self.written.borrow_mut().insert(key, new);
            let add = |old: Option<&Bytes>| (Update::Put((number(old) + 1).to_string().into()), ());
            self.client.update("counter", add).await.unwrap();
            self.counted.update(|count| count + 1);
            self.rounds[worker].set(round);
        }
    }

    async fn check(&self, added_by_others: u64) {
        let goal = self.rounds.iter().map(Cell::get).max().unwrap() + 10;
        while self.rounds.iter().any(|rounds| rounds.get() < goal) {
            sleep(PACE).await;
        }
        let _paused = self.pause.write().await;
        let written = self.written.borrow().clone();
        for (key, value) in written {
            assert_eq!(self.client.get(&key).await.unwrap(), value, "{key}");
        }
        let count = number(self.client.get("counter").await.unwrap().as_ref());
        assert_eq!(count, self.counted.get() + added_by_others, "the counter");
        println!("{}", serde_json::to_string(&self.client.status().await.unwrap()).unwrap());
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let client = Client::connect(std::env::args().skip(1)).await.unwrap();
    let application = Application {
        client: client.with_timeout(Duration::from_secs(30)),
        written: RefCell::default(),
        counted: Cell::new(0),
        rounds: Default::default(),
        pause: RwLock::new(()),
    };
    let answer = async {
        let next_line = || tokio::task::spawn_blocking(|| std::io::stdin().lines().next());
        while let Some(line) = next_line().await.unwrap() {
            application.check(line.unwrap().parse().unwrap()).await;
        }
    };
    // The runtime would wait for the thread that reads stdin.
    std::panic::set_hook(Box::new(|panic| {
        println!("{}", panic.to_string().replace('\n', " "));
        std::process::exit(1);
    }));
    tokio::select! {
        () = answer => {}
        _ = join_all((0..WORKERS).map(|worker| application.work(worker))) => {}
    }
}
