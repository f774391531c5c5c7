//! `get`, `put` and `del`.

use std::ffi::OsString;
use std::io::{IsTerminal, Read};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::time::Duration;

use bytes::Bytes;
use clap::Args;

use super::describe::describe;
use super::{Exit, Failure, Target, json, print};
use crate::config::time;
use crate::protocol::VALUE_CEILING_BYTES;
use crate::transfer::fetch::{Fetched, fetch};
use crate::transfer::{Content, Stop};
use crate::{Client, Cookie, PutOptions, WriteMode};

#[derive(Args)]
struct TableArgs {
    /// The table, which Redis calls a database
    #[arg(long, default_value_t = 0, value_parser = clap::value_parser!(u8).range(0..=15))]
    table: u8,
    #[command(flatten)]
    target: Target,
}

impl TableArgs {
    async fn connect(&self) -> Result<Client, Failure> {
        Ok(self.target.client().await?.with_table(self.table)?)
    }
}

#[derive(Args)]
pub struct GetArgs {
    /// The key
    key: OsString,
    /// First settle the write with this cookie, whose outcome was unknown
    #[arg(long, value_name = "COOKIE")]
    settle: Option<Cookie>,
    /// Print a key of any type as JSON, with the time to live; a value that is not UTF-8 is in hex
    #[arg(long, conflicts_with = "settle")]
    json: bool,
    #[command(flatten)]
    table: TableArgs,
}

#[derive(Args)]
pub struct PutArgs {
    /// The key
    key: OsString,
    /// The value [default: standard input]
    #[arg(allow_negative_numbers = true)]
    value: Option<OsString>,
    /// Let the key expire after this long, such as 90s or 2h
    #[arg(long, value_parser = time_to_live, value_name = "TIME")]
    ttl: Option<Duration>,
    /// Take two round trips, so that even a racing write takes effect exactly once
    #[arg(long)]
    linearizable: bool,
    #[command(flatten)]
    table: TableArgs,
}

#[derive(Args)]
pub struct DelArgs {
    /// The keys
    #[arg(required = true)]
    keys: Vec<OsString>,
    #[command(flatten)]
    table: TableArgs,
}

#[derive(Debug, thiserror::Error)]
enum TtlError {
    #[error(transparent)]
    Time(#[from] time::TimeError),
    #[error("the key would be gone at once; use 1ms or more, or leave out --ttl for no expiry")]
    Zero,
}

fn time_to_live(text: &str) -> Result<Duration, TtlError> {
    Some(time::parse(text)?).filter(|ttl| ttl.as_millis() > 0).ok_or(TtlError::Zero)
}

pub async fn get(args: GetArgs) -> Result<(), Failure> {
    let (client, key) = (args.table.connect().await?, args.key.as_bytes());
    let missing = || Failure(Exit::Negative, format!("there is no key {:?}", args.key));
    if args.json {
        return print(as_json(&client, key).await?.ok_or_else(missing)?);
    }
    let value = match args.settle {
        Some(cookie) => client.get_settled(key, cookie).await?,
        None => client.get(key).await?,
    };
    print(value.ok_or_else(missing)?)?;
    // A pipe or a file gets the exact bytes.
    if std::io::stdout().is_terminal() { print("\n") } else { Ok(()) }
}

async fn as_json(client: &Client, key: &[u8]) -> Result<Option<String>, Failure> {
    let unreadable =
        |why: String| Failure(Exit::Unavailable, format!("cannot read the key: {why}"));
    let stopped = |stop: Stop| unreadable(stop.to_string());
    let found = client.read(key, true).await?;
    let now_ms = found.time.late_ms();
    let content = match fetch(client, key, found).await.map_err(stopped)? {
        Fetched::Absent => return Ok(None),
        Fetched::Failed(why) => return Err(unreadable(why)),
        Fetched::Exact(content) => content,
        Fetched::Mixed(content) => {
            tracing::warn!("the key kept changing while it was read, so this is not of one moment");
            content
        }
    };
    let head = (content.kind(), content.expires_at_ms());
    let described = match content {
        Content::Plain(entry) => describe(head, entry.value, Vec::new(), now_ms),
        Content::Collection(collection) => {
            let items = collection.items.items().collect::<Result<_, _>>();
            describe(head, Bytes::new(), items.map_err(|error| stopped(error.into()))?, now_ms)
        }
    };
    Ok(Some(json(&described.map_err(|why| unreadable(why.to_string()))?)))
}

pub async fn put(args: PutArgs) -> Result<(), Failure> {
    let value = args.value.map_or_else(read_stdin, |value| Ok(value.into_vec()))?;
    let mode = if args.linearizable { WriteMode::Linearizable } else { WriteMode::SinglePhase };
    let options = PutOptions::new().mode(mode);
    let options = args.ttl.map_or(options, |ttl| options.expire_after(ttl));
    args.table.connect().await?.put_with(args.key.as_bytes(), value, options).await?;
    print("OK\n")
}

fn read_stdin() -> Result<Vec<u8>, Failure> {
    let usage = |why: String| Failure(Exit::Usage, why);
    if std::io::stdin().is_terminal() {
        return Err(usage("give the value after the key, or pipe it in".into()));
    }
    let mut value = Vec::new();
    match std::io::stdin().take(VALUE_CEILING_BYTES as u64 + 1).read_to_end(&mut value) {
        Ok(bytes) if bytes <= VALUE_CEILING_BYTES => Ok(value),
        Ok(_) => {
            Err(usage("the input is over any limit that limits.max_value can set; split it".into()))
        }
        Err(error) => Err(usage(format!("cannot read the value: {error}"))),
    }
}

pub async fn del(args: DelArgs) -> Result<(), Failure> {
    let client = args.table.connect().await?;
    let mut existed = 0;
    for (done, key) in args.keys.iter().enumerate() {
        existed += usize::from(client.delete(key.as_bytes()).await.map_err(|error| {
            let Failure(exit, why) = error.into();
            let partly = format!("the {done} keys before {key:?} were deleted, then: {why}");
            if done == 0 { Failure(exit, why) } else { Failure(Exit::Unknown, partly) }
        })?);
    }
    print(format!("{existed}\n"))
}
