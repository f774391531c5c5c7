//! Commands on hashes.

use super::databases::{ScanOptions, cursor};
use super::{Arguments, Bound, Error, Operation};
use crate::protocol::Draft;
use crate::resp::wire::Value;
use crate::types::number::Fraction;
use crate::types::{self, hash};

/// `HRANDFIELD` with more repeats than this is a bulky operation.
const MANY_DRAWS: i64 = 1000;

fn both((field, value): hash::Pair) -> (Value, Value) {
    (Value::Bulk(field), Value::Bulk(value))
}

fn field_only((field, _): hash::Pair) -> Value {
    Value::Bulk(field)
}

pub fn hset(arguments: &mut Arguments) -> Bound {
    let pairs: Vec<_> = arguments.pairs()?.collect();
    Ok(Operation::update(move |draft| Ok(Value::count(hash::set(draft, &pairs)?))))
}

pub fn hmset(arguments: &mut Arguments) -> Bound {
    let hset = hset(arguments)?;
    Ok(Operation::update(move |draft| hset.apply(draft).map(|_| Value::OK)))
}

pub fn hsetnx(arguments: &mut Arguments) -> Bound {
    let pair = (arguments.word()?, arguments.word()?);
    Ok(Operation::update(move |draft| Ok(Value::count(hash::set_if_absent(draft, &pair)?))))
}

pub fn hget(arguments: &mut Arguments) -> Bound {
    let field = arguments.word()?;
    Ok(Operation::read(move |draft| Ok(hash::get(draft, &field)?.into())))
}

pub fn hmget(arguments: &mut Arguments) -> Bound {
    let fields = arguments.rest();
    Ok(Operation::read(move |draft| {
        Ok(Value::Array(hash::get_many(draft, &fields)?.into_iter().map(Value::from).collect()))
    }))
}

pub fn hgetall(_: &mut Arguments) -> Bound {
    Ok(Operation::read(|draft| Ok(Value::Map(hash::all(draft)?.map(both).collect()))))
}

pub fn hkeys(_: &mut Arguments) -> Bound {
    Ok(Operation::read(|draft| Ok(Value::Array(hash::all(draft)?.map(field_only).collect()))))
}

pub fn hvals(_: &mut Arguments) -> Bound {
    Ok(Operation::read(|draft| {
        Ok(Value::Array(hash::all(draft)?.map(|(_, value)| Value::Bulk(value)).collect()))
    }))
}

pub fn hlen(_: &mut Arguments) -> Bound {
    Ok(Operation::read(|draft| Ok(Value::count(hash::count(draft)?))))
}

pub fn hexists(arguments: &mut Arguments) -> Bound {
    let field = arguments.word()?;
    Ok(Operation::read(move |draft| Ok(Value::count(hash::get(draft, &field)?.is_some()))))
}

pub fn hstrlen(arguments: &mut Arguments) -> Bound {
    let field = arguments.word()?;
    Ok(Operation::read(move |draft| {
        Ok(Value::count(hash::get(draft, &field)?.map_or(0, |value| value.len())))
    }))
}

pub fn hdel(arguments: &mut Arguments) -> Bound {
    let fields = arguments.rest();
    Ok(Operation::update(move |draft| Ok(Value::count(hash::remove(draft, &fields)?))))
}

pub fn hincrby(arguments: &mut Arguments) -> Bound {
    let (field, step) = (arguments.word()?, arguments.integer()?);
    Ok(Operation::update(move |draft| Ok(Value::Integer(hash::add(draft, &field, step)?))))
}

pub fn hincrbyfloat(arguments: &mut Arguments) -> Bound {
    let field = arguments.word()?;
    let step = Fraction::parse(&arguments.word()?).ok_or(types::Error::NotFloat)?;
    if !step.is_finite() {
        return Err(Error::Argument("value is NaN or Infinity"));
    }
    Ok(Operation::update(move |draft| Ok(Value::Bulk(hash::add_fraction(draft, &field, step)?))))
}

pub fn hrandfield(arguments: &mut Arguments) -> Bound {
    let seed = arguments.seed;
    if arguments.remaining().is_empty() {
        return Ok(Operation::read(move |draft| {
            Ok(hash::sample(draft, 1, seed)?.pop().map_or(Value::Null, field_only))
        }));
    }
    let count = arguments.integer()?;
    if count == i64::MIN {
        return Err(Error::Argument(
            "value is out of range, value must between -9223372036854775807 and 9223372036854775807",
        ));
    }
    let with_values = arguments.flag("withvalues");
    arguments.end()?;
    if with_values && count.abs() > i64::MAX / 2 {
        return Err(Error::Argument("value is out of range"));
    }
    let choose = if count < 0 { hash::draw } else { hash::sample };
    let read = move |draft: &Draft| {
        let chosen = choose(draft, count.unsigned_abs() as usize, seed)?.into_iter();
        Ok(match with_values {
            true => Value::Pairs(chosen.map(both).collect()),
            false => Value::Array(chosen.map(field_only).collect()),
        })
    };
    Ok(if count < -MANY_DRAWS { Operation::Bulky(Box::new(read)) } else { Operation::read(read) })
}

/// One step returns all fields, as Redis's does for a small hash.
pub fn hscan(arguments: &mut Arguments) -> Bound {
    cursor(arguments)?;
    // Redis checks the options only once it has found a hash.
    let options = match ScanOptions::parse(arguments, false) {
        Err(error) if error.is_unsupported() => return Err(error),
        options => options,
    };
    Ok(Operation::read(move |draft| {
        let found = match hash::all(draft)?.next() {
            Some(_) => hash::matching(draft, &options.clone()?.pattern)?,
            None => Vec::new(),
        };
        let flat = found.into_iter().flat_map(|pair| <[Value; 2]>::from(both(pair)));
        Ok(Value::Array(vec![Value::text("0"), Value::Array(flat.collect())]))
    }))
}
