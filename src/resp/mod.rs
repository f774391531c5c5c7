//! The Redis gateway: RESP2 and RESP3 on top of the [`Client`](crate::client::Client).
//!
//! A command travels one way: it is decoded, parsed and executed, and its reply is encoded. Each of
//! these modules imports only from those above it:
//!
//! | Module | Holds |
//! |---|---|
//! | [`wire`] | bytes to the words of a command, and replies to bytes |
//! | [`remote`] | the client's side of RESP, for imports and the load generator; it uses only `wire` |
//! | [`commands`] | the table of commands, and words to typed commands |
//! | [`lua`] | scripts, whose calls are parsed and applied to their keys |
//! | [`exec`] | runs a command against a session and a client, with no socket in sight |
//! | [`server`] | connections, their pipelines and their threads; sending their clients to another node |
//!
//! What a command does to a value is in [`types`](crate::types).

mod commands;
mod exec;
mod lua;
pub mod remote;
mod server;
mod wire;

pub use self::commands::keys_of;
pub use self::commands::rights::BadRule;
#[cfg(any(test, fuzzing))]
pub use self::commands::{offline::run_command, table::COMMANDS};
pub use self::exec::{Environment, Setup, Users, interpreter};
#[cfg(any(test, fuzzing))]
pub use self::lua::offline::run_script;
pub use self::server::{Gateway, Listeners};
pub use self::wire::Value;
pub use self::wire::decoder::{Decoded, Decoder};
use self::wire::{decoder, value};
