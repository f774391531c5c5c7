//! Real Redis clients that write one new key after another while nodes are struck.

use std::process::Command;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use redis::cluster::ClusterClientBuilder;
use redis::sentinel::{SentinelClient, SentinelServerType};
use redis::{Cmd, Commands, RedisResult};

use crate::support::{Server, in_project, until};

/// The clients' own time-out.
const TIMEOUT: Duration = Duration::from_secs(2);
/// So many writes in a row reach every node that a cluster client knows.
const STREAK: usize = 40;

struct Writer {
    name: String,
    /// `ok NUMBER`, or `error` and why.
    lines: Receiver<String>,
    acknowledged: Vec<String>,
    errors: Vec<String>,
    streak: usize,
}

/// With the processes that run for as long as they do.
pub struct Writers(Vec<Writer>, Vec<Server>);

impl Writer {
    fn new(name: &str, lines: Receiver<String>) -> Writer {
        Writer { name: name.into(), lines, acknowledged: Vec::new(), errors: Vec::new(), streak: 0 }
    }

    fn catch_up(&mut self) {
        for line in self.lines.try_iter() {
            match line.strip_prefix("ok ") {
                Some(number) => {
                    self.acknowledged.push(number.into());
                    self.streak += 1;
                }
                None => {
                    eprintln!("{}: {line}", self.name);
                    self.errors.push(line);
                    self.streak = 0;
                }
            }
        }
    }

    /// Calls `write` with each key until the writer is dropped.
    fn in_thread(
        name: &'static str,
        mut write: impl FnMut(String, u64) -> RedisResult<()> + Send + 'static,
    ) -> Writer {
        let (sender, lines) = mpsc::channel();
        std::thread::spawn(move || {
            (0..).try_for_each(|number| {
                let outcome = write(format!("{name}:{number}"), number);
                std::thread::sleep(Duration::from_millis(5));
                sender.send(
                    outcome.map_or_else(|why| format!("error {why}"), |()| format!("ok {number}")),
                )
            })
        });
        Writer::new(name, lines)
    }
}

impl Writers {
    /// redis-rs in both modes.
    pub fn in_rust(nodes: &[String]) -> Writers {
        let urls: Vec<_> = nodes.iter().map(|node| format!("redis://{node}")).collect();
        let cluster = ClusterClientBuilder::new(urls.clone())
            .connection_timeout(TIMEOUT)
            .response_timeout(TIMEOUT);
        // Its blocking connection never asks for the slots because a node has gone, nor this one after a time-out.
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let cluster = cluster.build().unwrap();
        let mut connection = runtime.block_on(cluster.get_async_connection()).unwrap();
        let through_cluster = move |key, number| {
            let outcome = runtime.block_on(Cmd::set(key, number).exec_async(&mut connection));
            if outcome.as_ref().is_err_and(|error| error.is_timeout()) {
                connection = runtime.block_on(cluster.get_async_connection())?;
            }
            outcome
        };
        let mut sentinels =
            SentinelClient::build(urls, "mymaster".to_owned(), None, SentinelServerType::Master)
                .unwrap();
        let mut master = None;
        // Its connection is to one master, so the application asks for another, and tries once more.
        let through_sentinel = move |key: String, number| {
            let mut attempt = || {
                let mut connection: redis::Connection =
                    master.take().map_or_else(|| sentinels.get_connection(), Ok)?;
                connection.set_read_timeout(Some(TIMEOUT))?;
                connection.set(&key, number).map(|()| master = Some(connection))
            };
            attempt().or_else(|_| attempt())
        };
        Writers(
            vec![
                Writer::in_thread("rust-cluster", through_cluster),
                Writer::in_thread("rust-sentinel", through_sentinel),
            ],
            Vec::new(),
        )
    }

    /// The programs of `tests/clients/failover`, each given as its file's extension and its mode.
    pub fn outside(programs: &str, nodes: &[String], variables: &[(&str, &str)]) -> Writers {
        let start = |name: &str| {
            let (extension, mode) = name.split_once('/').unwrap();
            let interpreters = [("py", "python3"), ("rb", "ruby"), ("php", "php")];
            let mut command =
                Command::new(interpreters.iter().find(|(own, _)| *own == extension).unwrap().1);
            command.arg(in_project(&format!("tests/clients/failover/writer.{extension}")));
            command.args([mode, name]).args(nodes).env("TIMEOUT", TIMEOUT.as_secs().to_string());
            let mut process = Server::spawn(command.envs(variables.iter().copied()));
            (Writer::new(name, process.take_lines()), process)
        };
        let (writers, processes) = programs.split(' ').map(start).unzip();
        Writers(writers, processes)
    }

    pub fn and(mut self, others: Writers) -> Writers {
        self.0.extend(others.0);
        self.1.extend(others.1);
        self
    }

    pub fn keeping(self, process: Server) -> Writers {
        self.and(Writers(Vec::new(), vec![process]))
    }

    /// Waits until each has had a streak of writes since now.
    pub fn until_working(&mut self) {
        for writer in &mut self.0 {
            writer.catch_up();
            writer.streak = 0;
        }
        for writer in &mut self.0 {
            until(&format!("{} works", writer.name), || {
                writer.catch_up();
                writer.streak >= STREAK
            });
        }
    }

    pub fn errors(&self) -> Vec<(&str, &str)> {
        self.0
            .iter()
            .flat_map(|writer| writer.errors.iter().map(|error| (&*writer.name, &**error)))
            .collect()
    }

    /// `get` must find every write that was acknowledged.
    pub fn check(&self, mut get: impl FnMut(&str) -> String) {
        for Writer { name, acknowledged, .. } in &self.0 {
            acknowledged
                .iter()
                .for_each(|number| assert_eq!(get(&format!("{name}:{number}")), *number, "{name}"));
        }
    }
}
