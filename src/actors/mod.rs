//! The actors: [`brick`]s store, a [`dlib`] coordinates calls, and a [`node`] looks after a brick.
//!
//! They touch the world only through a [`Host`], a storage engine and a brick driver, so the same
//! code runs on a real host, in `dstore up` and in the simulator. To keep a simulation repeatable,
//! they iterate only over ordered maps and use only biased `select!`.

pub mod beacon;
#[cfg(feature = "server")]
pub mod brick;
pub mod dlib;
mod host;
#[cfg(feature = "server")]
pub mod node;
pub mod replica;
pub mod supervision;

pub use host::{Clock, Host};
