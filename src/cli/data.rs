//! `get`, `put` and `del`.

use std::ffi::OsString;
use std::io::{IsTerminal, Read};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::time::Duration;

use clap::Args;
use serde_json::json;

use super::{Exit, Failure, Target, json, print};
use crate::config::time;
use crate::protocol::{Draft, Kind, VALUE_CEILING_BYTES};
use crate::types::hash;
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
    /// Print JSON, with the time to live; a value that is not UTF-8 is in hex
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
        return print(describe(&client.read(key, true).await?).ok_or_else(missing)?);
    }
    let value = match args.settle {
        Some(cookie) => client.get_settled(key, cookie).await?,
        None => client.get(key).await?,
    };
    print(value.ok_or_else(missing)?)?;
    // A pipe or a file gets the exact bytes.
    if std::io::stdout().is_terminal() { print("\n") } else { Ok(()) }
}

fn describe(found: &Draft) -> Option<String> {
    let entry = found.entry()?;
    let text = |bytes: &[u8]| match str::from_utf8(bytes) {
        Ok(text) => json!(text),
        Err(_) => {
            json!({"hex": bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>()})
        }
    };
    let (kind, value) = match entry.kind {
        Kind::Hash => (
            "hash",
            hash::pairs(entry.value.clone())
                .map(|(field, value)| json!([text(&field), text(&value)]))
                .collect(),
        ),
        Kind::String => ("string", text(&entry.value)),
        Kind::Tombstone => return None,
    };
    let ttl_ms = entry.expires_at_ms.map(|at| at.saturating_sub(found.time.late_ms()));
    Some(json(&json!({"type": kind, "value": value, "ttl_ms": ttl_ms})))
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
