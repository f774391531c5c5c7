//! `bench`, through the Rust client or the Redis protocol.

use std::rc::Rc;

use bytes::Bytes;
use clap::Args;

use super::progress::Progress;
use super::transfer::RedisAccess;
use super::{Exit, Failure, Target, json, print};
use crate::Client;
use crate::bench::{self, Driver, Report, Workload};
use crate::protocol::VALUE_CEILING_BYTES;
use crate::resp::Value;
use crate::resp::remote::{RedisUrl, Remote};

#[derive(Args)]
pub struct BenchArgs {
    #[command(flatten)]
    workload: Workload,
    /// The table whose bench:N keys are overwritten, and left behind
    #[arg(long, default_value_t = 15, value_parser = clap::value_parser!(u8).range(0..16))]
    table: u8,
    /// Use the Redis protocol at this redis:// URL; of several, the next after each error
    #[arg(long, value_name = "URL", value_delimiter = ',')]
    redis: Vec<String>,
    /// For a real Redis: after each write, wait until so many replicas have it
    #[arg(long, requires = "redis", value_name = "N")]
    wait_for: Option<u32>,
    #[command(flatten)]
    access: RedisAccess,
    /// Print JSON, with a timeline
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

impl Driver for Client {
    async fn get(&mut self, key: &str) -> Result<Option<Bytes>, String> {
        Client::get(self, key).await.map_err(|error| error.to_string())
    }

    async fn put(&mut self, key: &str, value: Bytes) -> Result<(), String> {
        Client::put(self, key, value).await.map_err(|error| error.to_string())
    }
}

struct Servers {
    urls: Vec<RedisUrl>,
    access: RedisAccess,
    table: u8,
    wait_for: Option<u32>,
}

struct RedisDriver {
    servers: Rc<Servers>,
    attempts: usize,
    /// Taken during a call, so that one which is given up leaves no reply behind.
    idle: Option<Remote>,
}

fn refusal(reply: Value) -> String {
    match reply {
        Value::Error(why) => why,
        other => format!("unexpected reply {other:.60?}"),
    }
}

impl RedisDriver {
    async fn connection(&mut self) -> Result<Remote, String> {
        if let Some(remote) = self.idle.take() {
            return Ok(remote);
        }
        let Servers { urls, access, table, .. } = &*self.servers;
        let url = &urls[self.attempts % urls.len()];
        self.attempts += 1;
        let failed = |error| format!("{url}: {error}");
        let mut remote = access.connect(url).await.map_err(failed)?;
        match remote
            .call(["SELECT", &url.database.unwrap_or((*table).into()).to_string()])
            .await
            .map_err(failed)?
        {
            Value::Status(_) => Ok(remote),
            other => Err(format!("{url}: {}", refusal(other))),
        }
    }

    async fn call(&mut self, words: &[&[u8]], wait_for: Option<u32>) -> Result<Value, String> {
        let mut remote = self.connection().await?;
        remote.queue(words);
        wait_for.inspect(|replicas| remote.queue(["WAIT", &replicas.to_string(), "0"]));
        let mut outcome = Ok(Value::Null);
        for index in 0..=usize::from(wait_for.is_some()) {
            let reply =
                remote.reply(2 * VALUE_CEILING_BYTES).await.map_err(|error| error.to_string())?;
            match reply.ok_or("the reply is too large")? {
                Value::Error(why) => outcome = outcome.and(Err(why)),
                reply if index == 0 => outcome = Ok(reply),
                _ => {}
            }
        }
        self.idle = (outcome.is_ok() || self.servers.urls.len() == 1).then_some(remote);
        outcome
    }
}

impl Driver for RedisDriver {
    async fn get(&mut self, key: &str) -> Result<Option<Bytes>, String> {
        match self.call(&[b"GET", key.as_bytes()], None).await? {
            Value::Bulk(value) => Ok(Some(value)),
            Value::Null => Ok(None),
            other => Err(refusal(other)),
        }
    }

    async fn put(&mut self, key: &str, value: Bytes) -> Result<(), String> {
        self.call(&[b"SET", key.as_bytes(), &value], self.servers.wait_for).await.map(drop)
    }
}

async fn measure(
    workload: Workload,
    drivers: Vec<impl Driver + 'static>,
) -> Result<Report, Failure> {
    let progress = Progress::new();
    let measured =
        bench::run(workload, drivers, |doing, done| progress.show(doing, done, String::new)).await;
    measured.map_err(|why| Failure(Exit::Unknown, super::table::printable(&why)))
}

pub async fn bench(args: BenchArgs) -> Result<(), Failure> {
    let BenchArgs { workload, table, redis, wait_for, access, target, .. } = args;
    let report = if redis.is_empty() {
        let client = target.application_client().await?.with_table(table)?;
        let drivers = vec![client; workload.clients as usize];
        measure(workload, drivers).await?
    } else {
        crate::cluster::raise_file_limit();
        let urls = redis.iter().map(|url| RedisAccess::url(url)).collect::<Result<_, _>>()?;
        let (servers, mut drivers) =
            (Rc::new(Servers { urls, access, table, wait_for }), Vec::new());
        for _ in 0..workload.clients {
            let mut driver = RedisDriver { servers: servers.clone(), attempts: 0, idle: None };
            let unreachable = |why| {
                Failure(
                    Exit::Unavailable,
                    super::table::printable(&format!("cannot connect to {why}")),
                )
            };
            driver.idle = Some(driver.connection().await.map_err(unreachable)?);
            drivers.push(driver);
        }
        measure(workload, drivers).await?
    };
    print(if args.json { json(&report) } else { report.to_string() })?;
    match (report.wrong, report.errors) {
        (0, 0) => Ok(()),
        (0, _) => Err(Failure(Exit::Negative, "some operations failed".into())),
        _ => Err(Failure(
            Exit::Negative,
            "some reads were wrong; was another program using these keys?".into(),
        )),
    }
}
