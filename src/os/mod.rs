//! The operating system: sockets, logs, signals, and facts about this process.

#[cfg(feature = "server")]
pub mod logging;
#[cfg(feature = "server")]
mod memory;
mod process;
#[cfg(feature = "server")]
mod signals;
pub mod sockets;

#[cfg(feature = "server")]
pub use memory::memory_limit;
#[cfg(feature = "server")]
pub use process::{cpu_ms, cpu_times, raise_file_limit};
pub use process::{entropy, resident_bytes, unix_us};
#[cfg(feature = "server")]
pub use signals::StopSignals;
