//! Between replies and Lua's values, by Redis's rules.

use bytes::Bytes;
use mlua::{IntoLua, Lua, Table, Value as LuaValue};
use tokio::time::Instant;

use super::error::check_time;
use crate::resp::wire::{Protocol, Value};
use crate::types::number::format_number;

pub const MAX_DEPTH: usize = 64;

/// Takes `bytes` from what may still be used. One string can be in a table a million times.
pub fn spend(room: &mut usize, bytes: usize) -> mlua::Result<()> {
    *room = room.checked_sub(bytes).ok_or_else(|| mlua::Error::MemoryError(String::new()))?;
    Ok(())
}

pub fn number(value: &LuaValue) -> Option<f64> {
    match *value {
        LuaValue::Integer(number) => Some(number as f64),
        LuaValue::Number(number) => Some(number),
        _ => None,
    }
}

/// An argument of `redis.call`, if it can be one.
pub fn argument(word: &LuaValue, room: &mut usize) -> mlua::Result<Option<Bytes>> {
    let LuaValue::String(text) = word else {
        return Ok(number(word).map(|number| format_number(number, 17).into()));
    };
    spend(room, text.as_bytes().len())?;
    Ok(Some(Bytes::copy_from_slice(&text.as_bytes())))
}

/// A reply as a script sees it that has chosen `protocol`.
pub fn to_lua(lua: &Lua, reply: Value, protocol: Protocol) -> mlua::Result<LuaValue> {
    let convert = |value| to_lua(lua, value, protocol);
    let list = |items: Vec<Value>| {
        let table = lua.create_table()?;
        items
            .into_iter()
            .zip(1..)
            .try_for_each(|(item, index)| table.raw_set(index, convert(item)?))?;
        table.into_lua(lua)
    };
    let tagged = |tag, value: LuaValue| lua.create_table_from([(tag, value)])?.into_lua(lua);
    let map = |pairs: Vec<(Value, Value)>| {
        let table = lua.create_table()?;
        pairs
            .into_iter()
            .try_for_each(|(key, value)| table.raw_set(convert(key)?, convert(value)?))?;
        table.into_lua(lua)
    };
    let nested = |pairs: Vec<(Value, Value)>| {
        list(pairs.into_iter().map(|(first, second)| Value::Array(vec![first, second])).collect())
    };
    let resp3 = protocol == Protocol::Resp3;
    match reply {
        Value::Simple(text) => tagged("ok", text.into_lua(lua)?),
        Value::Status(text) => tagged("ok", text.into_lua(lua)?),
        Value::Error(text) => tagged("err", text.into_lua(lua)?),
        Value::Integer(number) => Ok(LuaValue::Number(number as f64)),
        Value::Boolean(truth) => Ok(LuaValue::Boolean(truth)),
        Value::Null | Value::NullArray if resp3 => Ok(LuaValue::Nil),
        Value::Double(text) if resp3 => {
            tagged("double", LuaValue::Number(text.parse().unwrap_or(f64::NAN)))
        }
        Value::Map(pairs) | Value::Keyed(pairs) if resp3 => tagged("map", map(pairs)?),
        Value::Set(items) if resp3 => tagged(
            "set",
            map(items.into_iter().map(|item| (item, Value::Boolean(true))).collect())?,
        ),
        Value::Pairs(pairs) if resp3 => nested(pairs),
        Value::Keyed(pairs) => nested(pairs),
        Value::Bulk(bytes) | Value::Formatted(bytes) => lua.create_string(bytes)?.into_lua(lua),
        Value::Verbatim(text) | Value::Double(text) | Value::BigNumber(text) => text.into_lua(lua),
        Value::Null | Value::NullArray => Ok(LuaValue::Boolean(false)),
        Value::Array(items) | Value::Set(items) | Value::Push(items) | Value::Several(items) => {
            list(items)
        }
        Value::Map(pairs) | Value::Pairs(pairs) => {
            list(pairs.into_iter().flat_map(<[Value; 2]>::from).collect())
        }
    }
}

/// What a script's result answers, in at most `room` bytes.
pub fn from_lua(
    result: &LuaValue,
    protocol: Protocol,
    room: usize,
    deadline: Instant,
) -> mlua::Result<Value> {
    Replier { protocol, room, deadline }.reply(result, MAX_DEPTH)
}

struct Replier {
    protocol: Protocol,
    room: usize,
    deadline: Instant,
}

impl Replier {
    fn reply(&mut self, value: &LuaValue, depth: usize) -> mlua::Result<Value> {
        spend(&mut self.room, size_of::<Value>())?;
        Ok(match value {
            LuaValue::Table(_) if depth == 0 => {
                Value::Error(format!("UNSUPPORTED the reply is nested over {MAX_DEPTH} deep"))
            }
            LuaValue::Table(table) => match self.scalar(table)? {
                Some(scalar) => scalar,
                None => self.aggregate(table, depth - 1)?,
            },
            LuaValue::Boolean(truth) if self.protocol == Protocol::Resp3 => Value::Boolean(*truth),
            LuaValue::Boolean(true) => Value::Integer(1),
            LuaValue::String(_) => argument(value, &mut self.room)?.into(),
            // As on x86, where a number that does not fit becomes the lowest.
            _ => number(value).map_or(Value::Null, |n| {
                Value::Integer(if n.abs() < 2f64.powi(63) { n as i64 } else { i64::MIN })
            }),
        })
    }

    /// A field of `table`, if it is a string.
    fn bytes(&mut self, table: &Table, field: &str) -> mlua::Result<Option<Bytes>> {
        let value: LuaValue = table.raw_get(field)?;
        if value.is_string() { argument(&value, &mut self.room) } else { Ok(None) }
    }

    /// The reply that a table stands for by one of its fields, in the order in which Redis looks.
    fn scalar(&mut self, table: &Table) -> mlua::Result<Option<Value>> {
        let text = |bytes: Bytes| String::from_utf8_lossy(&bytes).into_owned();
        Ok(if let Some(error) = self.bytes(table, "err")? {
            Some(Value::Error(text(error)))
        } else if let Some(status) = self.bytes(table, "ok")? {
            Some(Value::Status(text(status)))
        } else if let Some(double) = number(&table.raw_get("double")?) {
            let sign = if double.is_nan() && double.is_sign_negative() { "-" } else { "" };
            Some(Value::Double(format!("{sign}{}", format_number(double, 17))))
        } else if let Some(digits) = self.bytes(table, "big_number")? {
            Some(Value::BigNumber(text(digits).replace(['\r', '\n'], " ")))
        } else if let LuaValue::Table(verbatim) = table.raw_get("verbatim_string")?
            && let Some(format) = self.bytes(&verbatim, "format")?
            && let Some(string) = self.bytes(&verbatim, "string")?
        {
            let format: Vec<u8> = format.into_iter().chain(*b"   ").take(3).collect();
            Some(Value::Formatted([&format[..], b":", &string].concat().into()))
        } else {
            None
        })
    }

    fn aggregate(&mut self, table: &Table, depth: usize) -> mlua::Result<Value> {
        check_time(self.deadline)?;
        if let LuaValue::Table(map) = table.raw_get("map")? {
            let pairs = map.pairs().map(|pair| {
                let (key, value) = pair?;
                Ok((self.reply(&key, depth)?, self.reply(&value, depth)?))
            });
            pairs.collect::<mlua::Result<_>>().map(Value::Map)
        } else if let LuaValue::Table(set) = table.raw_get("set")? {
            let members = set.pairs::<_, LuaValue>().map(|pair| self.reply(&pair?.0, depth));
            members.collect::<mlua::Result<_>>().map(Value::Set)
        } else {
            let items = table.sequence_values().map(|item| self.reply(&item?, depth));
            items.collect::<mlua::Result<_>>().map(Value::Array)
        }
    }
}
