//! Redis clients that write and read back until they are stopped or fail.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::JoinHandle;
use std::time::Instant;

use super::{Redis, TIMEOUT, until};

const CLIENTS: usize = 64;

#[derive(Default)]
struct Progress {
    stop: AtomicBool,
    acknowledged: Vec<AtomicUsize>,
}

pub struct Load {
    progress: Arc<Progress>,
    clients: Vec<JoinHandle<Result<(), String>>>,
}

fn entry(client: usize, number: usize) -> (String, String) {
    (format!("{client}:{number}"), format!("{client:0500}{number:0500}"))
}

impl Load {
    pub fn start(port: u16) -> Load {
        Load::of(CLIENTS, port)
    }

    pub fn of(clients: usize, port: u16) -> Load {
        Load::through(clients, || Redis::connect(port))
    }

    pub fn through(clients: usize, connect: impl Fn() -> Redis) -> Load {
        let acknowledged = (0..clients).map(|_| AtomicUsize::new(0)).collect();
        let progress = Arc::new(Progress { acknowledged, ..Progress::default() });
        let spawn = |client| {
            let (progress, redis) = (progress.clone(), connect());
            std::thread::spawn(move || work(client, redis, &progress))
        };
        Load { clients: (0..clients).map(spawn).collect(), progress }
    }

    /// Waits until every client has had several more writes acknowledged, or one has failed.
    pub fn advance(&self) {
        let counts = || self.progress.acknowledged.iter().map(|count| count.load(Ordering::SeqCst));
        let before: Vec<_> = counts().collect();
        until("all clients get on", || {
            self.clients.iter().any(JoinHandle::is_finished)
                || counts().zip(&before).all(|(now, before)| now >= before + 10)
        });
    }

    /// A client ends at its first error.
    pub fn errors_so_far(&self) -> usize {
        self.clients.iter().filter(|client| client.is_finished()).count()
    }

    /// Stops the clients, and returns their errors.
    pub fn stop(&mut self) -> Vec<String> {
        self.progress.stop.store(true, Ordering::SeqCst);
        self.clients.drain(..).filter_map(|client| client.join().unwrap().err()).collect()
    }

    /// Checks that every acknowledged write can be read.
    pub fn read_back(&self, redis: &mut Redis) {
        for (client, count) in self.progress.acknowledged.iter().enumerate() {
            let (keys, values): (Vec<_>, Vec<_>) =
                (0..count.load(Ordering::SeqCst)).map(|n| entry(client, n)).unzip();
            let reply = redis.run(&format!("MGET {}", keys.join(" ")));
            assert!(
                reply == format!("*[{}]", values.join(" ")),
                "client {client} lost a write: {reply:.200}"
            );
        }
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.progress.stop.store(true, Ordering::SeqCst);
    }
}

fn work(client: usize, mut redis: Redis, progress: &Progress) -> Result<(), String> {
    let started = Instant::now();
    let mut expect = |words: &[&str], expected: &str| match redis.try_call(words) {
        Some(reply) if reply == expected => Ok(()),
        other => Err(format!("{} {}: {other:?}", words[0], words[1])),
    };
    for number in (0..1_000_000)
        .take_while(|_| !progress.stop.load(Ordering::SeqCst) && started.elapsed() < 3 * TIMEOUT)
    {
        let (key, value) = entry(client, number);
        expect(&["SET", &key, &value], "+OK")?;
        progress.acknowledged[client].fetch_add(1, Ordering::SeqCst);
        let (key, value) = entry(client, number / 2);
        expect(&["GET", &key], &value)?;
    }
    Ok(())
}
