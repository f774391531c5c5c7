//! Commands on string values.

use bytes::Bytes;

use super::expiry::{Unit, set_expiry};
use super::numbers::{Fraction, add_integers, fraction};
use super::{Failure, Outcome, integer, is, value_of};
use crate::PutOptions;
use crate::protocol::{Draft, Entry, Kind};
use crate::resp::value::Value;

fn string(draft: &Draft) -> Result<Option<Bytes>, Failure> {
    value_of(draft, Kind::String)
}

fn replace(draft: &mut Draft, value: &Bytes, expires_at_ms: Option<u64>) {
    draft.set(Some(Entry { kind: Kind::String, value: value.clone(), expires_at_ms }));
}

fn check_length(draft: &Draft, bytes: usize) -> Result<(), Failure> {
    let too_long = || Failure::err("string exceeds maximum allowed size (proto-max-bulk-len)");
    (bytes <= draft.max_value_bytes).then_some(()).ok_or_else(too_long)
}

#[derive(Clone, Copy, PartialEq)]
enum Condition<'a> {
    Absent,
    Present,
    Equals(&'a Bytes),
}

#[derive(Clone, Copy)]
enum Lifetime<'a> {
    For(Unit, &'a Bytes),
    /// `KEEPTTL` in `SET`, and `PERSIST` in `GETEX`.
    Otherwise,
}

/// The options of `SET` and `GETEX`. One may be repeated, but not contradicted.
#[derive(Default)]
struct Options<'a> {
    condition: Option<Condition<'a>>,
    lifetime: Option<Lifetime<'a>>,
    get: bool,
}

impl<'a> Options<'a> {
    fn parse(arguments: &'a [Bytes], is_set: bool) -> Result<Options<'a>, Failure> {
        let (mut options, mut words) = (Options::default(), arguments.iter());
        while let Some(word) = words.next() {
            let mut operand = || words.next().ok_or_else(Failure::syntax);
            let fits = if let Some(unit) = Unit::of_option(word) {
                let earlier = options.lifetime.replace(Lifetime::For(unit, operand()?));
                earlier
                    .is_none_or(|earlier| matches!(earlier, Lifetime::For(same, _) if same == unit))
            } else if is(word, if is_set { "keepttl" } else { "persist" }) {
                !matches!(options.lifetime.replace(Lifetime::Otherwise), Some(Lifetime::For(..)))
            } else if is(word, "get") {
                options.get = true;
                is_set
            } else {
                let condition = match word {
                    _ if is(word, "nx") => Condition::Absent,
                    _ if is(word, "xx") => Condition::Present,
                    _ if is(word, "ifeq") => Condition::Equals(operand()?),
                    _ => return Err(Failure::syntax()),
                };
                is_set
                    && options
                        .condition
                        .replace(condition)
                        .is_none_or(|earlier| earlier == condition)
            };
            if !fits {
                return Err(Failure::syntax());
            }
        }
        Ok(options)
    }
}

pub fn get(draft: &mut Draft, _: &[Bytes]) -> Outcome {
    string(draft).map(Value::from)
}

pub fn get_or_null(draft: &mut Draft, _: &[Bytes]) -> Outcome {
    Ok(string(draft).ok().flatten().into())
}

pub fn strlen(draft: &mut Draft, _: &[Bytes]) -> Outcome {
    string(draft).map(|_| Value::count(draft.value_bytes))
}

pub fn set(draft: &mut Draft, arguments: &[Bytes]) -> Outcome {
    let Options { condition, lifetime, get } = Options::parse(&arguments[3..], true)?;
    let expires_at_ms = match lifetime {
        Some(Lifetime::For(unit, amount)) => {
            Some(unit.positive_deadline(amount, draft.time.late_ms(), b"set")?)
        }
        Some(Lifetime::Otherwise) => draft.entry().and_then(|entry| entry.expires_at_ms),
        None => None,
    };
    let old = if get { Some(Value::from(string(draft)?)) } else { None };
    let applies = match condition {
        None => true,
        Some(Condition::Absent) => draft.entry().is_none(),
        Some(Condition::Present) => draft.entry().is_some(),
        Some(Condition::Equals(expected)) => string(draft)?.as_ref() == Some(expected),
    };
    if applies {
        replace(draft, &arguments[2], expires_at_ms);
    }
    Ok(old.unwrap_or(if applies { Value::OK } else { Value::Null }))
}

pub fn plain_set(arguments: &[Bytes]) -> Option<(Bytes, PutOptions)> {
    let options = match Options::parse(&arguments[3..], true).ok()? {
        Options { condition: None, get: false, lifetime: None } => PutOptions::new(),
        Options { condition: None, get: false, lifetime: Some(Lifetime::For(unit, amount)) } => {
            unit.options(amount)?
        }
        _ => return None,
    };
    Some((arguments[2].clone(), options))
}

pub fn setex(draft: &mut Draft, arguments: &[Bytes]) -> Outcome {
    let name = &arguments[0];
    let at = Unit::of_command(name).positive_deadline(&arguments[2], draft.time.late_ms(), name)?;
    replace(draft, &arguments[3], Some(at));
    Ok(Value::OK)
}

pub fn plain_setex(arguments: &[Bytes]) -> Option<(Bytes, PutOptions)> {
    Some((arguments[3].clone(), Unit::of_command(&arguments[0]).options(&arguments[2])?))
}

pub fn setnx(draft: &mut Draft, arguments: &[Bytes]) -> Outcome {
    let is_absent = draft.entry().is_none();
    if is_absent {
        replace(draft, &arguments[2], None);
    }
    Ok(Value::count(is_absent))
}

pub fn getset(draft: &mut Draft, arguments: &[Bytes]) -> Outcome {
    let old = string(draft)?;
    replace(draft, &arguments[2], None);
    Ok(old.into())
}

pub fn getdel(draft: &mut Draft, _: &[Bytes]) -> Outcome {
    let old = string(draft)?;
    draft.set(None);
    Ok(old.into())
}

pub fn getex(draft: &mut Draft, arguments: &[Bytes]) -> Outcome {
    let options = Options::parse(&arguments[2..], false)?;
    let Some(value) = string(draft)? else { return Ok(Value::Null) };
    match options.lifetime {
        Some(Lifetime::For(unit, amount)) => {
            set_expiry(
                draft,
                Some(unit.positive_deadline(amount, draft.time.late_ms(), b"getex")?),
            );
        }
        Some(Lifetime::Otherwise) => drop(super::expiry::persist(draft, arguments)),
        None => {}
    }
    Ok(Value::Bulk(value))
}

pub fn append(draft: &mut Draft, arguments: &[Bytes]) -> Outcome {
    let old = string(draft)?.unwrap_or_default();
    check_length(draft, old.len() + arguments[2].len())?;
    draft.set_value(Kind::String, [&old[..], &arguments[2]].concat().into());
    Ok(Value::count(draft.value_bytes))
}

pub fn getrange(draft: &mut Draft, arguments: &[Bytes]) -> Outcome {
    let (start, end) = (integer(&arguments[2])?, integer(&arguments[3])?);
    let value = string(draft)?.unwrap_or_default();
    let place =
        |index: i64| if index < 0 { (value.len() as i64 + index).max(0) } else { index } as usize;
    let (from, to) = (place(start), place(end).saturating_add(1).min(value.len()));
    let is_empty = from >= to || (end < start && start < 0);
    Ok(Value::Bulk(if is_empty { Bytes::new() } else { value.slice(from..to) }))
}

pub fn setrange(draft: &mut Draft, arguments: &[Bytes]) -> Outcome {
    let offset = usize::try_from(integer(&arguments[2])?)
        .map_err(|_| Failure::err("offset is out of range"))?;
    let (old, patch) = (string(draft)?.unwrap_or_default(), &arguments[3]);
    if !patch.is_empty() {
        let end = offset.saturating_add(patch.len());
        check_length(draft, end)?;
        let mut value = old.to_vec();
        value.resize(value.len().max(end), 0);
        value[offset..end].copy_from_slice(patch);
        draft.set_value(Kind::String, value.into());
    }
    Ok(Value::count(draft.value_bytes))
}

fn step(arguments: &[Bytes]) -> Result<i64, Failure> {
    arguments.get(2).map_or(Ok(1), |step| integer(step))
}

fn add(draft: &mut Draft, step: i64) -> Outcome {
    let sum = add_integers(string(draft)?.map_or(Ok(0), |old| integer(&old))?, step)?;
    draft.set_value(Kind::String, sum.to_string().into());
    Ok(Value::Integer(sum))
}

pub fn incr(draft: &mut Draft, arguments: &[Bytes]) -> Outcome {
    add(draft, step(arguments)?)
}

pub fn decr(draft: &mut Draft, arguments: &[Bytes]) -> Outcome {
    add(
        draft,
        step(arguments)?.checked_neg().ok_or_else(|| Failure::err("decrement would overflow"))?,
    )
}

pub fn incrbyfloat(draft: &mut Draft, arguments: &[Bytes]) -> Outcome {
    let old = string(draft)?.map_or(Ok(Fraction::ZERO), |old| fraction(&old))?;
    let sum = Bytes::from(old.add(fraction(&arguments[2])?)?);
    draft.set_value(Kind::String, sum.clone());
    Ok(Value::Bulk(sum))
}
