//! Commands on hashes. A hash is one record.

use bytes::Bytes;
use indexmap::IndexMap;

use super::databases::{ScanOptions, cursor};
use super::numbers::{Fraction, add_integers, fraction};
use super::{Failure, Outcome, integer, is, value_of};
use crate::protocol::{Draft, Kind};
use crate::resp::decoder::parse_integer;
use crate::resp::glob;
use crate::resp::value::Value;
use crate::types::hash;

/// `HRANDFIELD` draws no more than this with repeats.
const MAX_DRAWS: u64 = 1 << 20;
/// `HSCAN` matches a whole hash at once, on the thread that serves everyone.
const MAX_MATCH_STEPS: usize = 1 << 26;

type Hash = IndexMap<Bytes, Bytes>;

/// The fields and values; none if the key is absent.
fn fields(draft: &Draft) -> Result<impl Iterator<Item = (Bytes, Bytes)> + use<>, Failure> {
    Ok(hash::pairs(value_of(draft, Kind::Hash)?.unwrap_or_default()))
}

fn find(draft: &Draft, field: &Bytes) -> Result<Option<Bytes>, Failure> {
    Ok(fields(draft)?.find(|(name, _)| name == field).map(|(_, value)| value))
}

/// A hash without fields is no key.
fn store(draft: &mut Draft, hash: &Hash) -> Result<(), Failure> {
    let parts = || hash.iter().flat_map(|(field, value)| [field, value]);
    let bytes = hash::size(parts());
    if bytes > draft.max_value_bytes {
        let limit = draft.max_value_bytes;
        return Err(Failure::err(format!(
            "the hash would have {bytes} bytes and the limit is {limit}; split it or raise limits.max_value"
        )));
    }
    if hash.is_empty() {
        draft.set(None)
    } else {
        draft.set_value(Kind::Hash, hash::value(parts()))
    }
    Ok(())
}

/// Returns how many of the fields are new.
fn insert(draft: &mut Draft, pairs: &[[Bytes; 2]]) -> Result<usize, Failure> {
    let mut hash: Hash = fields(draft)?.collect();
    let before = hash.len();
    hash.extend(pairs.iter().map(|[field, value]| (field.clone(), value.clone())));
    store(draft, &hash).map(|()| hash.len() - before)
}

fn insert_arguments(
    draft: &mut Draft,
    arguments: &[Bytes],
    command: &str,
) -> Result<usize, Failure> {
    let (pairs, []) = arguments[2..].as_chunks() else { return Err(Failure::arity(command)) };
    insert(draft, pairs)
}

pub fn hset(draft: &mut Draft, arguments: &[Bytes]) -> Outcome {
    insert_arguments(draft, arguments, "hset").map(Value::count)
}

pub fn hmset(draft: &mut Draft, arguments: &[Bytes]) -> Outcome {
    insert_arguments(draft, arguments, "hmset").map(|_| Value::OK)
}

pub fn hsetnx(draft: &mut Draft, arguments: &[Bytes]) -> Outcome {
    if find(draft, &arguments[2])?.is_some() {
        Ok(Value::Integer(0))
    } else {
        hset(draft, arguments)
    }
}

pub fn hget(draft: &mut Draft, arguments: &[Bytes]) -> Outcome {
    find(draft, &arguments[2]).map(Value::from)
}

pub fn hmget(draft: &mut Draft, arguments: &[Bytes]) -> Outcome {
    let hash: Hash = fields(draft)?.collect();
    Ok(Value::Array(arguments[2..].iter().map(|field| hash.get(field).cloned().into()).collect()))
}

fn pair((field, value): (Bytes, Bytes)) -> (Value, Value) {
    (Value::Bulk(field), Value::Bulk(value))
}

pub fn hgetall(draft: &mut Draft, _: &[Bytes]) -> Outcome {
    Ok(Value::Map(fields(draft)?.map(pair).collect()))
}

pub fn hkeys(draft: &mut Draft, _: &[Bytes]) -> Outcome {
    Ok(Value::Array(fields(draft)?.map(|(field, _)| Value::Bulk(field)).collect()))
}

pub fn hvals(draft: &mut Draft, _: &[Bytes]) -> Outcome {
    Ok(Value::Array(fields(draft)?.map(|(_, value)| Value::Bulk(value)).collect()))
}

pub fn hlen(draft: &mut Draft, _: &[Bytes]) -> Outcome {
    Ok(Value::count(fields(draft)?.count()))
}

pub fn hexists(draft: &mut Draft, arguments: &[Bytes]) -> Outcome {
    Ok(Value::count(find(draft, &arguments[2])?.is_some()))
}

pub fn hstrlen(draft: &mut Draft, arguments: &[Bytes]) -> Outcome {
    Ok(Value::count(find(draft, &arguments[2])?.map_or(0, |value| value.len())))
}

pub fn hdel(draft: &mut Draft, arguments: &[Bytes]) -> Outcome {
    let doomed: std::collections::HashSet<&Bytes> = arguments[2..].iter().collect();
    let (gone, kept): (Hash, Hash) = fields(draft)?.partition(|(field, _)| doomed.contains(field));
    if !gone.is_empty() {
        store(draft, &kept)?;
    }
    Ok(Value::count(gone.len()))
}

pub fn hincrby(draft: &mut Draft, arguments: &[Bytes]) -> Outcome {
    let (field, step) = (&arguments[2], integer(&arguments[3])?);
    let old = find(draft, field)?.map_or(Some(0), |old| parse_integer(&old));
    let sum = add_integers(old.ok_or_else(|| Failure::err("hash value is not an integer"))?, step)?;
    insert(draft, &[[field.clone(), sum.to_string().into()]]).map(|_| Value::Integer(sum))
}

pub fn hincrbyfloat(draft: &mut Draft, arguments: &[Bytes]) -> Outcome {
    let (field, step) = (&arguments[2], fraction(&arguments[3])?);
    if !step.is_finite() {
        return Err(Failure::err("value is NaN or Infinity"));
    }
    let old = find(draft, field)?.map_or(Some(Fraction::ZERO), |old| Fraction::parse(&old));
    let sum = Bytes::from(old.ok_or_else(|| Failure::err("hash value is not a float"))?.add(step)?);
    insert(draft, &[[field.clone(), sum.clone()]]).map(|_| Value::Bulk(sum))
}

pub fn hrandfield(draft: &mut Draft, arguments: &[Bytes]) -> Outcome {
    let Some(count) = arguments.get(2).map(|count| integer(count)).transpose()? else {
        return Ok(fastrand::choice(fields(draft)?.collect::<Vec<_>>())
            .map(|(field, _)| field)
            .into());
    };
    if count == i64::MIN {
        return Err(Failure::err(format!(
            "value is out of range, value must between {} and {}",
            -i64::MAX,
            i64::MAX
        )));
    }
    let with_values = match &arguments[3..] {
        [] => false,
        [option] if is(option, "withvalues") => true,
        _ => return Err(Failure::syntax()),
    };
    let out_of_range = || Err(Failure::err("value is out of range"));
    if with_values && count.abs() > i64::MAX / 2 {
        return out_of_range();
    }
    let mut drawn: Vec<_> = fields(draft)?.collect();
    match count.unsigned_abs() {
        _ if drawn.is_empty() => {}
        draws if count < 0 && draws > MAX_DRAWS => return out_of_range(),
        draws if count < 0 => {
            drawn = (0..draws).filter_map(|_| fastrand::choice(&drawn).cloned()).collect()
        }
        most if most < drawn.len() as u64 => {
            fastrand::shuffle(&mut drawn);
            drawn.truncate(most as usize);
        }
        _ => {}
    }
    Ok(match with_values {
        true => Value::Pairs(drawn.into_iter().map(pair).collect()),
        false => Value::Array(drawn.into_iter().map(|(field, _)| Value::Bulk(field)).collect()),
    })
}

/// One step returns them all, as Redis's does for a small hash.
pub fn hscan(draft: &mut Draft, arguments: &[Bytes]) -> Outcome {
    cursor(&arguments[2])?;
    let (fields, mut found) = (fields(draft)?, Vec::new());
    if draft.entry().is_some() {
        let ScanOptions { pattern, kind: None, .. } = ScanOptions::parse(&arguments[3..])? else {
            return Err(Failure::syntax());
        };
        let mut steps = MAX_MATCH_STEPS;
        for (field, value) in fields {
            let costly =
                || Failure::err("the pattern takes too long on this hash; use a simpler one");
            if glob::matches_within(pattern, &field, &mut steps).ok_or_else(costly)? {
                found.extend([field, value].map(Value::Bulk));
            }
        }
    }
    Ok(Value::Array(vec![Value::text("0"), Value::Array(found)]))
}
