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
//! | [`lua`] | scripts, whose calls are parsed and applied to one key |
//! | [`exec`] | runs a command against a session and a client, with no socket in sight |
//! | [`server`] | connections, their pipelines and their threads |
//!
//! What a command does to a value is in [`types`](crate::types).

mod commands;
mod exec;
mod lua;
pub mod remote;
mod server;
mod wire;

pub use self::exec::Environment;
pub use self::server::Gateway;
#[cfg(any(test, fuzzing))]
pub use self::wire::Decoder;
pub use self::wire::Value;
use self::wire::{decoder, value};
