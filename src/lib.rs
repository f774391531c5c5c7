//! DStore is a durable, replicated key-value store. This crate is its Rust client, and also the
//! `dstore` binary that runs a cluster.
//!
//! ```no_run
//! # async fn example() -> Result<(), dstore::Error> {
//! use std::time::Duration;
//! use dstore::{Client, PutOptions};
//!
//! let client = Client::connect(["127.0.0.1:6379"]).await?;
//! client.put("profile:7", "Ada").await?;
//! assert_eq!(client.get("profile:7").await?.as_deref(), Some(&b"Ada"[..]));
//!
//! let for_an_hour = PutOptions::new().expire_after(Duration::from_secs(3600));
//! client.put_with("login:7", "token", for_an_hour).await?;
//! # Ok(())
//! # }
//! ```
//!
//! Start at [`Client`]; [`Error`] explains the three outcomes of a write.
//!
//! With `default-features = false` the crate is only this client.
//!
//! # A map of the source
//!
//! `docs/architecture.md` says which module may use which.
//!
//! | Module | Holds |
//! |---|---|
//! | `protocol` | messages, versions, records, RGIDs, the ledger and quorum rules: no I/O, clock or actix |
//! | `os` | sockets, logs, signals, and facts about the process |
//! | `types` | what each operation does to a string or a collection: pure |
//! | `rdb` | values in the format of Redis's dumps |
//! | `storage` | the `Storage` trait, its engines, and the data directory |
//! | `detect` | judging bricks, and the rules for rebooting them: pure |
//! | `security` | passwords, certificates and TLS |
//! | `bridge` | connections between actors, in one process or over TCP |
//! | `actors` | the brick, the Dlib, and every other actor; `docs/actors.md` lists them |
//! | `client` | the public handle to a Dlib |
//! | `resp` | the Redis gateway and its Lua, built on that handle |
//! | `http` | the probes, metrics and dashboard |
//! | `transfer` | backups, restores, and moving in from Redis and out to it |
//! | `config` | settings, from files and variables |
//! | `cluster` | the wiring of `node`, `up` and `launch` |
//! | `sim` | the same actors under virtual time and seeded faults |
//! | `bench` | the load generator |
//! | `cli` | the commands |
//! | `fuzz` | what the fuzzer in `fuzz/` runs |

// The client shares its messages and its bridge with the server, and uses only a part of each.
#![cfg_attr(not(feature = "server"), allow(dead_code, unused_imports))]

mod actors;
#[cfg(feature = "server")]
mod bench;
mod bridge;
#[cfg(feature = "server")]
mod cli;
mod client;
#[cfg(feature = "server")]
mod cluster;
#[cfg(feature = "server")]
mod config;
mod detect;
#[cfg(all(feature = "server", any(test, fuzzing)))]
#[doc(hidden)]
pub mod fuzz;
#[cfg(feature = "server")]
mod http;
mod os;
mod protocol;
#[cfg(feature = "server")]
mod rdb;
#[cfg(feature = "server")]
mod resp;
mod security;
#[cfg(feature = "server")]
mod sim;
#[cfg(feature = "server")]
mod storage;
#[cfg(feature = "server")]
mod transfer;
#[cfg(feature = "server")]
mod types;

pub use bytes::Bytes;
#[cfg(feature = "server")]
#[doc(hidden)]
pub use cli::main as run_command_line;
pub use client::{
    Client, ConnectOptions, Cookie, Error, Metadata, PutOptions, ScanPage, Update, WriteMode,
};
pub use protocol::actors::{ActorState, ActorStatus};
pub use protocol::status::{
    Activity, Backup, BackupStatus, BrickState, BrickStatus, HoldingStatus, MoveStatus, Status,
};
pub use protocol::{CallStatistics, QueueStatistics, Statistics, Traffic};
