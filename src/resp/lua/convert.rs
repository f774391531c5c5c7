//! Between replies and Lua's values, by Redis's rules for RESP2.

use bytes::Bytes;
use mlua::{IntoLua, Lua, Value as LuaValue};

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
        Value::Bulk(bytes) => lua.create_string(bytes)?.into_lua(lua),
        Value::Verbatim(text) => text.into_lua(lua),
        Value::Null | Value::NullArray => Ok(LuaValue::Boolean(false)),
        Value::Array(items) | Value::Set(items) => list(items),
        Value::Map(pairs) | Value::Pairs(pairs) => {
            list(pairs.into_iter().flat_map(<[Value; 2]>::from).collect())
        }
    }
}

/// What a script's result answers, in at most `room` bytes.
pub fn from_lua(result: &LuaValue, mut room: usize) -> mlua::Result<Value> {
    reply(result, &mut room, MAX_DEPTH)
}

fn reply(value: &LuaValue, room: &mut usize, depth: usize) -> mlua::Result<Value> {
    spend(room, size_of::<Value>())?;
    let table = match value {
        LuaValue::Table(_) if depth == 0 => {
            return Ok(Value::Error(format!(
                "UNSUPPORTED the reply is nested over {MAX_DEPTH} deep"
            )));
        }
        LuaValue::Table(table) => table,
        LuaValue::Boolean(true) => return Ok(Value::Integer(1)),
        LuaValue::String(_) => return Ok(argument(value, room)?.into()),
        // As on x86, where a number that does not fit becomes the lowest.
        _ => {
            return Ok(number(value).map_or(Value::Null, |n| {
                Value::Integer(if n.abs() < 2f64.powi(63) { n as i64 } else { i64::MIN })
            }));
        }
    };
    for (field, make) in [("err", Value::Error as fn(String) -> Value), ("ok", Value::Status)] {
        if let LuaValue::String(text) = table.raw_get(field)? {
            spend(room, text.as_bytes().len())?;
            return Ok(make(text.to_string_lossy()));
        }
    }
    let items = table.sequence_values().map(|item| reply(&item?, room, depth - 1));
    Ok(Value::Array(items.collect::<mlua::Result<_>>()?))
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
