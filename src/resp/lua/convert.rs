//! Between replies and Lua's values, by Redis's rules for RESP2.

use bytes::Bytes;
use mlua::{IntoLua, Lua, Table, Value as LuaValue};
use tokio::time::Instant;

use super::error::check_time;
use crate::resp::wire::Value;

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

/// As C's `%.{digits}g` writes it.
pub fn format_number(number: f64, digits: usize) -> String {
    let scientific = format!("{number:.*e}", digits - 1);
    let Some((mantissa, Ok(exponent))) =
        scientific.split_once('e').map(|(mantissa, exponent)| (mantissa, exponent.parse::<i32>()))
    else {
        return scientific.to_lowercase();
    };
    let trim = |text: &str| {
        if text.contains('.') {
            text.trim_end_matches('0').trim_end_matches('.').into()
        } else {
            text.to_owned()
        }
    };
    match (-4..digits as i32).contains(&exponent) {
        true => trim(&format!("{number:.*}", (digits as i32 - 1 - exponent) as usize)),
        false => format!("{}e{exponent:+03}", trim(mantissa)),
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

pub fn to_lua(lua: &Lua, reply: Value) -> mlua::Result<LuaValue> {
    let list = |items: Vec<Value>| {
        let table = lua.create_table()?;
        items.into_iter().try_for_each(|item| table.raw_push(to_lua(lua, item)?))?;
        table.into_lua(lua)
    };
    match reply {
        Value::Simple(text) => lua.create_table_from([("ok", text)])?.into_lua(lua),
        Value::Status(text) => lua.create_table_from([("ok", text)])?.into_lua(lua),
        Value::Error(text) => lua.create_table_from([("err", text)])?.into_lua(lua),
        Value::Integer(number) => Ok(LuaValue::Number(number as f64)),
        Value::Bulk(bytes) | Value::Formatted(bytes) => lua.create_string(bytes)?.into_lua(lua),
        Value::Verbatim(text) | Value::Double(text) | Value::BigNumber(text) => text.into_lua(lua),
        Value::Null | Value::NullArray => Ok(LuaValue::Boolean(false)),
        Value::Array(items) | Value::Set(items) => list(items),
        Value::Map(pairs) | Value::Pairs(pairs) => {
            list(pairs.into_iter().flat_map(<[Value; 2]>::from).collect())
        }
    }
}

/// What a script's result answers, in at most `room` bytes.
pub fn from_lua(result: &LuaValue, room: usize, deadline: Instant) -> mlua::Result<Value> {
    Replier { room, deadline }.reply(result, MAX_DEPTH)
}

struct Replier {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_written_as_c_writes_them() {
        let written =
            [0.0, -100.0, 0.1, 1e17, 1.5e-7, f64::INFINITY].map(|number| format_number(number, 17));
        assert_eq!(
            written,
            ["0", "-100", "0.10000000000000001", "1e+17", "1.4999999999999999e-07", "inf"]
        );
    }
}
