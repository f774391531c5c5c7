//! RESP2 and RESP3: a client's bytes to the words of its commands, and replies to bytes.

pub mod decoder;
pub mod inline;
pub mod value;

pub use self::decoder::{Decoded, Decoder, Footprint, ProtocolError, Refusal};
pub use self::value::{Protocol, Value};
