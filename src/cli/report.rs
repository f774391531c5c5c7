//! How a transfer's end is told.

use bytesize::ByteSize;

use super::terminal::{counted, printable};
use super::{Exit, Failure};
use crate::transfer::{Report, Stop};

/// `doing` is such as "restore x". `written` is how many keys have been, if any may have.
pub fn failure(doing: &str, written: Option<u64>, stop: Stop) -> Failure {
    let exit = if matches!(stop, Stop::Cluster(_) | Stop::Moment(_)) {
        Exit::Unavailable
    } else {
        Exit::Usage
    };
    let (exit, message) = match written {
        None => (exit, format!("cannot {doing}: {stop}")),
        Some(keys) => (
            Exit::Unknown,
            format!(
                "cannot {doing}: {stop}; {keys} keys were written, and it is safe to run again"
            ),
        ),
    };
    Failure(exit, printable(&message))
}

pub fn so_far(report: &Report) -> String {
    format!("{}, {}", counted(report.keys(), "key", "keys"), ByteSize(report.bytes))
}

pub fn render(verb: &str, report: &Report) -> String {
    let Report { strings, hashes, lists, sets, sorted_sets, streams, expired, kept, .. } = *report;
    let mut kinds = vec![counted(strings, "string", "strings"), counted(hashes, "hash", "hashes")];
    let others = [(lists, "list"), (sets, "set"), (sorted_sets, "sorted set"), (streams, "stream")];
    let others = others.into_iter().filter(|&(count, _)| count > 0);
    kinds.extend(others.map(|(count, one)| counted(count, one, &format!("{one}s"))));
    let last = kinds.pop().unwrap_or_default();
    let mut text = format!("{verb} {}: {} and {last}\n", so_far(report), kinds.join(", "));
    for (count, what) in [(expired, "had expired"), (kept, "existed, and were kept as they are")] {
        if count > 0 {
            text += &format!("{count} more {what}\n");
        }
    }
    for (what, left_out) in &report.left_out {
        let example = Some(&left_out.example).filter(|key| !key.is_empty());
        let example = example.map(|key| format!(", such as \"{key}\"")).unwrap_or_default();
        text += &format!("NOT TAKEN: {what}: {}{example}\n", left_out.keys);
    }
    report.warnings.iter().for_each(|warning| text += &format!("WARNING: {warning}\n"));
    text
}
