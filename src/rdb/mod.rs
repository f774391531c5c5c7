//! The values of Redis's dumps, as files, `DUMP` and `RESTORE` have them.
//!
//! The `rdb` crate is not used for this. It stops at RDB version 13, does not know Valkey's, gives
//! no expiries of fields, and allocates whatever a damaged length asks for.
//!
//! | Module | Holds |
//! |---|---|
//! | [`input`], [`packed`] | Numbers and strings, and the collections that are packed into one string |
//! | [`values`], [`stream`], [`items`] | Reading a value of each encoding |
//! | [`output`], [`encode`], [`encode_stream`] | Writing one, always in its plainest encoding |
//! | [`payload`] | One value with its version and checksum |

mod encode;
mod encode_stream;
mod error;
mod input;
mod items;
mod output;
mod packed;
pub mod payload;
mod stream;
pub mod values;

pub use self::encode::Name;
pub use self::error::DumpError;
pub use self::input::Input;
pub use self::items::Sink;
pub use self::output::{Dialect, EncodeError, Listpacks, Output};

/// The newest versions that can be read.
pub const NEWEST_OF_REDIS: u32 = 14;
pub const NEWEST_OF_VALKEY: u32 = 80;

/// The codes of a file's records that are not keys.
pub mod code {
    /// Valkey has a slot that is being imported here.
    pub const KEY_METADATA: u8 = 243;
    pub const SLOT_SIZES: u8 = 244;
    pub const FUNCTION: u8 = 245;
    pub const EARLY_FUNCTION: u8 = 246;
    pub const MODULE: u8 = 247;
    pub const IDLE_TIME: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const NOTE: u8 = 250;
    pub const DATABASE_SIZES: u8 = 251;
    pub const EXPIRY_MS: u8 = 252;
    pub const EXPIRY_SECONDS: u8 = 253;
    pub const DATABASE: u8 = 254;
    pub const END: u8 = 255;
}

/// A score as Redis writes it.
pub fn score_of(text: &[u8]) -> Option<f64> {
    str::from_utf8(text).ok()?.parse().ok().filter(|score: &f64| !score.is_nan())
}
