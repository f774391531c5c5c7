//! What the three servers share: the `ready` line.

use std::io::Write;
use std::time::Duration;

/// `up` and `launch` wait this long for the last bricks once clients can be served.
pub const STRAGGLER_TIMEOUT: Duration = Duration::from_secs(3);

/// Prints a line for whoever started us, who may have stopped reading.
pub fn announce(line: &str) {
    let _ = writeln!(std::io::stdout(), "{line}");
}
