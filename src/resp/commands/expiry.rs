//! Commands on a key's expiry, and the ways in which one is written.

use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;

use super::{Failure, Outcome, integer, is, quote};
use crate::PutOptions;
use crate::protocol::{Draft, Entry};
use crate::resp::value::Value;

/// How an expiry is written.
#[derive(Clone, Copy, PartialEq)]
pub struct Unit {
    milliseconds: i64,
    absolute: bool,
}

impl Unit {
    /// The unit that an option of `SET` or `GETEX` stands for.
    pub fn of_option(option: &[u8]) -> Option<Unit> {
        let known = ["ex", "px", "exat", "pxat"].into_iter().find(|known| is(option, known))?;
        Some(Unit {
            milliseconds: if known.starts_with('p') { 1 } else { 1000 },
            absolute: known.ends_with("at"),
        })
    }

    /// The unit that a command's name implies.
    pub fn of_command(name: &[u8]) -> Unit {
        let name = name.to_ascii_lowercase();
        let absolute = name.ends_with(b"at") || name.ends_with(b"time");
        Unit { milliseconds: if name.starts_with(b"p") { 1 } else { 1000 }, absolute }
    }

    /// As Unix time, which may be past.
    fn deadline(self, amount: i64, now_ms: u64, command: &[u8]) -> Result<i64, Failure> {
        let base_ms = if self.absolute { 0 } else { now_ms.try_into().unwrap_or(i64::MAX) };
        amount
            .checked_mul(self.milliseconds)
            .and_then(|span| span.checked_add(base_ms))
            .ok_or_else(|| invalid(command))
    }

    /// For commands that take only positive amounts.
    pub fn positive_deadline(
        self,
        amount: &[u8],
        now_ms: u64,
        command: &[u8],
    ) -> Result<u64, Failure> {
        match integer(amount)? {
            ..=0 => Err(invalid(command)),
            amount => self.deadline(amount, now_ms, command).map(|at| at as u64),
        }
    }

    /// The same for a plain put, if the amount is in order.
    pub fn options(self, amount: &[u8]) -> Option<PutOptions> {
        let now_ms = crate::os::unix_us() / 1000;
        let at_ms = self.positive_deadline(amount, now_ms, b"").ok()?;
        Some(match self.absolute {
            true => {
                PutOptions::new().expire_at(UNIX_EPOCH.checked_add(Duration::from_millis(at_ms))?)
            }
            false => PutOptions::new().expire_after(Duration::from_millis(at_ms - now_ms)),
        })
    }
}

fn invalid(command: &[u8]) -> Failure {
    Failure::err(format!(
        "invalid expire time in '{}' command",
        quote(command).to_ascii_lowercase()
    ))
}

/// Does nothing to a key that is absent.
pub fn set_expiry(draft: &mut Draft, expires_at_ms: Option<u64>) {
    let entry = draft.entry().map(|entry| Entry { expires_at_ms, ..entry.clone() });
    draft.set(entry);
}

pub fn expire(draft: &mut Draft, arguments: &[Bytes]) -> Outcome {
    const FLAGS: [&str; 4] = ["nx", "xx", "gt", "lt"];
    let flags = &arguments[3..];
    if let Some(unknown) = flags.iter().find(|flag| !FLAGS.iter().any(|known| is(flag, known))) {
        return Err(Failure::err(format!("Unsupported option {}", quote(unknown))));
    }
    let [nx, xx, gt, lt] = FLAGS.map(|known| flags.iter().any(|flag| is(flag, known)));
    if nx && (xx || gt || lt) {
        return Err(Failure::err(
            "NX and XX, GT or LT options at the same time are not compatible",
        ));
    } else if gt && lt {
        return Err(Failure::err("GT and LT options at the same time are not compatible"));
    }
    let name = &arguments[0];
    let at = Unit::of_command(name)
        .deadline(integer(&arguments[2])?, draft.time.late_ms(), name)?
        .max(0) as u64;
    let applies = draft.entry().is_some_and(|entry| match entry.expires_at_ms {
        None => !xx && !gt,
        Some(old) => !nx && (!gt || at > old) && (!lt || at < old),
    });
    if applies {
        // With two clocks, "now" must count as past by either.
        set_expiry(draft, Some(if at <= draft.time.late_ms() { 0 } else { at }));
    }
    Ok(Value::count(applies))
}

pub fn persist(draft: &mut Draft, _: &[Bytes]) -> Outcome {
    let expires = draft.entry().is_some_and(|entry| entry.expires_at_ms.is_some());
    if expires {
        set_expiry(draft, None);
    }
    Ok(Value::count(expires))
}

pub fn ttl(draft: &mut Draft, arguments: &[Bytes]) -> Outcome {
    let Unit { milliseconds, absolute } = Unit::of_command(&arguments[0]);
    Ok(match draft.entry().map(|entry| entry.expires_at_ms) {
        None => Value::Integer(-2),
        Some(None) => Value::Integer(-1),
        Some(Some(at)) => {
            let (span, unit) = (
                at.saturating_sub(if absolute { 0 } else { draft.time.late_ms() }),
                milliseconds as u64,
            );
            Value::count(span.saturating_add(unit / 2) / unit)
        }
    })
}
