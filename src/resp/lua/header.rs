//! The `#!lua flags=...` line with which a script may begin.

use super::error::Error;
use crate::resp::commands::quote;
use crate::resp::wire::inline;

/// These relax checks that DStore does not make.
const IDLE_FLAGS: [&str; 4] = ["allow-oom", "allow-stale", "no-cluster", "allow-cross-slot-keys"];

/// Whether a script may write.
#[derive(Clone, Copy, PartialEq)]
pub enum Writes {
    /// It has no header, so the command that runs it decides.
    Undeclared,
    May,
    Never,
}

/// What the header declares, and where the code begins. The header's line end is a part of the code,
/// so that lines keep their numbers.
pub fn read(source: &[u8]) -> Result<(Writes, usize), Error> {
    if !source.starts_with(b"#!") {
        return Ok((Writes::Undeclared, 0));
    }
    let invalid = |what| Error::Header { what, word: String::new() };
    let end = source.iter().position(|&byte| byte == b'\n');
    let end = end.ok_or_else(|| invalid("Invalid script shebang"))?;
    let words = inline::split(&source[..end]).unwrap_or_default();
    let (engine, options) =
        words.split_first().ok_or_else(|| invalid("Invalid engine in script shebang"))?;
    let unexpected = |what, word: &[u8]| Error::Header { what, word: quote(word) };
    if engine != "#!lua" {
        return Err(unexpected("Unexpected engine in script shebang: ", engine));
    }
    let mut writes = Writes::May;
    for option in options {
        let flags = option.strip_prefix(b"flags=");
        let flags = flags.ok_or_else(|| unexpected("Unknown lua shebang option: ", option))?;
        for flag in flags.split(|&byte| byte == b',').filter(|_| !flags.is_empty()) {
            if flag == b"no-writes" {
                writes = Writes::Never;
            } else if !IDLE_FLAGS.iter().any(|idle| idle.as_bytes() == flag) {
                return Err(unexpected("Unexpected flag in script shebang: ", flag));
            }
        }
    }
    Ok((writes, end))
}
