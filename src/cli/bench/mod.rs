//! `bench`, through the Rust client or the Redis protocol.

mod redis;

use std::rc::Rc;

use bytes::Bytes;
use clap::Args;

use self::redis::{RedisDriver, Servers, Word};
use super::progress::Progress;
use super::terminal::printable;
use super::transfer::RedisAccess;
use super::{Exit, Failure, Target, json, print};
use crate::bench::{self, Driver, Report, Workload};
use crate::{Client, Error};

#[derive(Args)]
pub struct BenchArgs {
    #[command(flatten)]
    workload: Workload,
    /// The table whose bench:N keys are overwritten, and left behind
    #[arg(long, default_value_t = 15, value_parser = clap::value_parser!(u8).range(0..=15))]
    table: u8,
    /// Use the Redis protocol at this redis:// URL; of several, the next after each error
    #[arg(long, value_name = "URL", value_delimiter = ',')]
    redis: Vec<String>,
    /// For a real Redis: after each write, wait until so many replicas have it
    #[arg(long, requires = "redis", value_name = "N")]
    wait_for: Option<u32>,
    /// Send this in place of each write's SET. {key} and {value} are filled in, and {n} in a pipeline. " ; " parts several commands
    #[arg(long, requires_all = ["redis", "no_fill"], value_name = "WORDS")]
    command: Option<String>,
    /// Send that command so many times at once. They count as one operation
    #[arg(long, requires = "command", value_name = "N", value_parser = clap::value_parser!(u16).range(1..=4096))]
    pipeline: Option<u16>,
    #[command(flatten)]
    access: RedisAccess,
    /// Print JSON, with a timeline
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

impl Driver for Client {
    type Error = Error;

    async fn get(&mut self, key: &str) -> Result<Option<Bytes>, Error> {
        Client::get(self, key).await
    }

    async fn put(&mut self, key: &str, value: Bytes) -> Result<(), Error> {
        Client::put(self, key, value).await
    }
}

async fn measure(
    workload: Workload,
    drivers: Vec<impl Driver + 'static>,
) -> Result<Report, Failure> {
    let progress = Progress::new();
    let measured =
        bench::run(workload, drivers, |doing, done| progress.show(doing, done, String::new)).await;
    measured.map_err(|why| Failure(Exit::Unknown, printable(&why.to_string())))
}

pub async fn bench(args: BenchArgs) -> Result<(), Failure> {
    let BenchArgs { workload, table, redis, wait_for, command, pipeline, access, target, .. } =
        args;
    let report = if redis.is_empty() {
        let client = target.application_client().await?.with_table(table)?;
        let drivers = vec![client; workload.clients as usize];
        measure(workload, drivers).await?
    } else {
        crate::os::raise_file_limit();
        let urls = redis.iter().map(|url| RedisAccess::url(url)).collect::<Result<_, _>>()?;
        let command = command.as_deref().unwrap_or("SET {key} {value}");
        let numbered = |n: u16| {
            let words = |command: &str| command.split_whitespace().map(Word::of).collect();
            command.replace("{n}", &n.to_string()).split(" ; ").map(words).collect::<Vec<_>>()
        };
        let writes = (0..pipeline.unwrap_or(1)).flat_map(numbered).collect();
        let (servers, mut drivers) =
            (Rc::new(Servers { urls, access, table, wait_for, writes }), Vec::new());
        let unreachable =
            |why| Failure(Exit::Unavailable, printable(&format!("cannot connect to {why}")));
        for _ in 0..workload.clients {
            drivers.push(RedisDriver::connect(servers.clone()).await.map_err(unreachable)?);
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
