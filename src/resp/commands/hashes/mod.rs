//! Commands on hashes.

mod lifetimes;

use super::members::{Draw, Scan, drawing};
use super::spec::{Spec, commands};
use super::{Arguments, Bound, Error, Operation};
use crate::resp::wire::Value;
use crate::types;
use crate::types::hash::{self, Lifetime};
use crate::types::number::Fraction;

pub static COMMANDS: &[Spec] = commands! {
    "hget"         3  readonly First      hash         "Read a field"                                         (key hget)
    "hset"         -4 write    First      hash         "Write fields"                                         (key hset)
    "hmset"        -4 write    First      hash         "Write fields"                                         (key hmset)
    "hsetnx"       4  write    First      hash         "Write a field if it is absent"                        (key hsetnx)
    "hmget"        -3 readonly First      hash         "Read fields"                                          (key hmget)
    "hgetall"      2  readonly First      hash         "Read all fields and values"                           (key hgetall)
    "hkeys"        2  readonly First      hash         "List the fields"                                      (key hkeys)
    "hvals"        2  readonly First      hash         "List the values"                                      (key hvals)
    "hlen"         2  readonly First      hash         "Count the fields"                                     (key hlen)
    "hexists"      3  readonly First      hash         "Tell whether a field exists"                          (key hexists)
    "hstrlen"      3  readonly First      hash         "Measure a field"                                      (key hstrlen)
    "hdel"         -3 write    First      hash         "Delete fields"                                        (key hdel)
    "hincrby"      4  write    First      hash         "Add to a field"                                       (key hincrby)
    "hincrbyfloat" 4  write    First      hash         "Add a fraction to a field"                            (key hincrbyfloat)
    "hrandfield"   -2 readonly First      hash         "Draw fields at random"                                (key hrandfield)
    "hscan"        -3 readonly First      hash         "List the fields that match a pattern"                 (key hscan)
    "hexpire"      -6 write    First      hash         "Let fields expire in seconds"                         (key lifetimes::hexpire)
    "hpexpire"     -6 write    First      hash         "Let fields expire in milliseconds"                    (key lifetimes::hexpire)
    "hexpireat"    -6 write    First      hash         "Let fields expire at a Unix time"                     (key lifetimes::hexpire)
    "hpexpireat"   -6 write    First      hash         "Let fields expire at a Unix time in milliseconds"     (key lifetimes::hexpire)
    "hpersist"     -5 write    First      hash         "Remove the expiry of fields"                          (key lifetimes::hpersist)
    "httl"         -5 readonly First      hash         "Tell the seconds that fields have left"               (key lifetimes::httl)
    "hpttl"        -5 readonly First      hash         "Tell the milliseconds that fields have left"          (key lifetimes::httl)
    "hexpiretime"  -5 readonly First      hash         "Tell when fields expire"                              (key lifetimes::httl)
    "hpexpiretime" -5 readonly First      hash         "Tell when fields expire, in milliseconds"             (key lifetimes::httl)
    "hgetdel"      -5 write    First      hash         "Read fields and delete them"                          (key lifetimes::hgetdel)
    "hgetex"       -5 write    First      hash         "Read fields and change their expiry"                  (key lifetimes::hgetex)
    "hsetex"       -6 write    First      hash         "Write fields with an expiry"                          (key lifetimes::hsetex)
};

fn both((field, value): hash::Pair) -> (Value, Value) {
    (Value::Bulk(field), Value::Bulk(value))
}

fn field_only((field, _): hash::Pair) -> Value {
    Value::Bulk(field)
}

pub fn hset(arguments: &mut Arguments) -> Bound {
    let pairs: Vec<_> = arguments.pairs()?.collect();
    Ok(Operation::update(move |place| Ok(Value::count(hash::set(place, &pairs)?))))
}

pub fn hmset(arguments: &mut Arguments) -> Bound {
    let hset = hset(arguments)?;
    Ok(Operation::update(move |place| hset.apply(place).map(|_| Value::OK)))
}

pub fn hsetnx(arguments: &mut Arguments) -> Bound {
    let pairs = [(arguments.word()?, arguments.word()?)];
    Ok(Operation::update(move |place| {
        Ok(Value::count(hash::set_if(place, &pairs, Some(false), Lifetime::Forever)?.is_some()))
    }))
}

pub fn hget(arguments: &mut Arguments) -> Bound {
    let field = arguments.word()?;
    Ok(Operation::read(move |place| Ok(hash::get(place, &field)?.into())))
}

pub fn hmget(arguments: &mut Arguments) -> Bound {
    let fields = arguments.rest();
    Ok(Operation::read(move |place| {
        let found = hash::get_many(place, &fields)?.into_iter();
        Ok(Value::Array(found.map(|field| field.map(|it| it.value).into()).collect()))
    }))
}

pub fn hgetall(_: &mut Arguments) -> Bound {
    Ok(Operation::read(|place| Ok(Value::Map(hash::all(place)?.into_iter().map(both).collect()))))
}

pub fn hkeys(_: &mut Arguments) -> Bound {
    Ok(Operation::read(|place| {
        Ok(Value::Array(hash::all(place)?.into_iter().map(field_only).collect()))
    }))
}

pub fn hvals(_: &mut Arguments) -> Bound {
    Ok(Operation::read(|place| {
        Ok(Value::Array(
            hash::all(place)?.into_iter().map(|(_, value)| Value::Bulk(value)).collect(),
        ))
    }))
}

pub fn hlen(_: &mut Arguments) -> Bound {
    Ok(Operation::read(|place| Ok(Value::count(hash::count(place)?))))
}

pub fn hexists(arguments: &mut Arguments) -> Bound {
    let field = arguments.word()?;
    Ok(Operation::read(move |place| Ok(Value::count(hash::get(place, &field)?.is_some()))))
}

pub fn hstrlen(arguments: &mut Arguments) -> Bound {
    let field = arguments.word()?;
    Ok(Operation::read(move |place| {
        Ok(Value::count(hash::get(place, &field)?.map_or(0, |value| value.len())))
    }))
}

pub fn hdel(arguments: &mut Arguments) -> Bound {
    let fields = arguments.rest();
    Ok(Operation::update(move |place| {
        Ok(Value::count(hash::remove(place, &fields)?.iter().flatten().count()))
    }))
}

pub fn hincrby(arguments: &mut Arguments) -> Bound {
    let (field, step) = (arguments.word()?, arguments.integer()?);
    Ok(Operation::update(move |place| Ok(Value::Integer(hash::add(place, &field, step)?))))
}

pub fn hincrbyfloat(arguments: &mut Arguments) -> Bound {
    let field = arguments.word()?;
    let step = Fraction::parse(&arguments.word()?).ok_or(types::Error::NotFloat)?;
    if !step.is_finite() {
        return Err(Error::Argument("value is NaN or Infinity"));
    }
    Ok(Operation::update(move |place| Ok(Value::Bulk(hash::add_fraction(place, &field, step)?))))
}

pub fn hrandfield(arguments: &mut Arguments) -> Bound {
    let seed = arguments.seed;
    if arguments.remaining().is_empty() {
        return Ok(Operation::read(move |place| {
            Ok(hash::sample(place, 1, seed)?.pop().map_or(Value::Null, field_only))
        }));
    }
    drawing(
        arguments,
        Some("withvalues"),
        |place, Draw { count, may_repeat, with_values, seed }| {
            let choose = if may_repeat { hash::draw } else { hash::sample };
            let chosen = choose(place, count, seed)?.into_iter();
            Ok(match with_values {
                true => Value::Pairs(chosen.map(both).collect()),
                false => Value::Array(chosen.map(field_only).collect()),
            })
        },
    )
}

pub fn hscan(arguments: &mut Arguments) -> Bound {
    let mut with_values = true;
    let scan = Scan::parse(arguments, |arguments| {
        let is_given = arguments.flag("novalues");
        with_values &= !is_given;
        is_given
    })?;
    Ok(Operation::read(move |place| {
        hash::check_type(place)?;
        let words = |(field, value)| [field, value].into_iter().take(1 + usize::from(with_values));
        scan.reply(place.entry().is_some(), |cursor, count, pattern| {
            let (next, found) = hash::scan(place, cursor, count, pattern)?;
            Ok((next, found.into_iter().flat_map(words).map(Value::Bulk).collect()))
        })
    }))
}
