//! The `cjson` library.

use std::fmt;
use std::io::Write;

use mlua::{Lua, LuaString, Table, Value};
use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};
use tokio::time::Instant;

use super::convert::{MAX_DEPTH, format_number, number, spend};
use super::error::{check_time, lacking, raise};

const DIGITS: usize = 14;
/// An array with gaps is refused if it is longer than this, and over half empty.
const SPARSE_LENGTH: usize = 10;

pub fn library(lua: &Lua, deadline: Instant, max_bytes: usize) -> mlua::Result<Table> {
    let encode = move |lua: &Lua, value: Value| {
        let mut encoder = Encoder { lua, text: Vec::new(), room: max_bytes, deadline };
        encoder.value(&value, MAX_DEPTH)?;
        lua.create_string(encoder.text)
    };
    let decode = move |lua: &Lua, text: LuaString| {
        let bytes = text.as_bytes();
        if str::from_utf8(&bytes).is_err() {
            return lacking("cjson.decode on text that is not UTF-8");
        }
        let mut input = serde_json::Deserializer::from_slice(&bytes);
        let decoded = Decoder { lua, deadline }
            .deserialize(&mut input)
            .and_then(|value| input.end().map(|()| value));
        decoded.or_else(|error| raise(lua, &format!("invalid JSON: {error}")))
    };
    let cjson = lua.create_table_from([
        ("encode", lua.create_function(encode)?),
        ("decode", lua.create_function(decode)?),
    ])?;
    cjson.set("null", Value::NULL)?;
    Ok(cjson)
}

struct Encoder<'a> {
    lua: &'a Lua,
    text: Vec<u8>,
    room: usize,
    deadline: Instant,
}

impl Encoder<'_> {
    fn value(&mut self, value: &Value, depth: usize) -> mlua::Result<()> {
        spend(&mut self.room, 8).and_then(|()| check_time(self.deadline))?;
        match (value, number(value)) {
            (_, Some(number)) if number.is_finite() => {
                self.text.extend(format_number(number, DIGITS).bytes())
            }
            (_, Some(_)) => {
                return raise(self.lua, "Cannot serialise number: must not be NaN or Inf");
            }
            (Value::Nil | Value::LightUserData(_), _) => self.text.extend(b"null"),
            (Value::Boolean(truth), _) => write!(self.text, "{truth}")?,
            (Value::String(text), _) => self.string(&text.as_bytes())?,
            (Value::Table(_), _) if depth == 0 => {
                return lacking("cjson.encode on tables with excessive nesting");
            }
            (Value::Table(table), _) => self.table(table, depth - 1)?,
            _ => {
                return raise(
                    self.lua,
                    &format!("Cannot serialise {}: type not supported", value.type_name()),
                );
            }
        }
        Ok(())
    }

    fn string(&mut self, bytes: &[u8]) -> mlua::Result<()> {
        let before = self.text.len();
        self.text.push(b'"');
        for &byte in bytes {
            match b"\"\\/\x08\x0c\n\r\t".iter().position(|&special| special == byte) {
                Some(index) => self.text.extend([b'\\', b"\"\\/bfnrt"[index]]),
                None if byte.is_ascii_control() => write!(self.text, "\\u{byte:04x}")?,
                None => self.text.push(byte),
            }
        }
        self.text.push(b'"');
        spend(&mut self.room, self.text.len() - before)
    }

    fn table(&mut self, table: &Table, depth: usize) -> mlua::Result<()> {
        let (mut count, mut length) = (0, Some(0));
        table.for_each(|key: Value, _: Value| {
            let index = number(&key).filter(|index| *index >= 1.0 && index.fract() == 0.0);
            (count, length) = (
                count + 1,
                length.zip(index).map(|(length, index)| usize::max(length, index as usize)),
            );
            Ok(())
        })?;
        let is_array = length.filter(|&length| length > 0);
        self.text.push(if is_array.is_some() { b'[' } else { b'{' });
        match is_array {
            Some(length) if length > SPARSE_LENGTH.max(2 * count) => {
                return raise(self.lua, "Cannot serialise table: excessively sparse array");
            }
            Some(length) => {
                (1..=length).try_for_each(|index| self.item(&table.raw_get(index)?, depth))?
            }
            None => table.for_each(|key: Value, value: Value| {
                match (&key, number(&key)) {
                    (Value::String(name), _) => self.string(&name.as_bytes())?,
                    (_, Some(number)) => self.string(format_number(number, DIGITS).as_bytes())?,
                    _ => {
                        return raise(
                            self.lua,
                            "Cannot serialise table: its keys must be numbers or strings",
                        );
                    }
                }
                self.text.push(b':');
                self.item(&value, depth)
            })?,
        }
        self.text.pop_if(|last| *last == b',');
        self.text.push(if is_array.is_some() { b']' } else { b'}' });
        Ok(())
    }

    fn item(&mut self, value: &Value, depth: usize) -> mlua::Result<()> {
        self.value(value, depth).map(|()| self.text.push(b','))
    }
}

/// Builds Lua's values directly, so that they count against the script's memory.
#[derive(Clone, Copy)]
struct Decoder<'a> {
    lua: &'a Lua,
    deadline: Instant,
}

impl<'de> DeserializeSeed<'de> for Decoder<'_> {
    type Value = Value;

    fn deserialize<D: de::Deserializer<'de>>(self, input: D) -> Result<Value, D::Error> {
        check_time(self.deadline).map_err(de::Error::custom)?;
        input.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Decoder<'_> {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::NULL)
    }

    fn visit_bool<E>(self, truth: bool) -> Result<Value, E> {
        Ok(Value::Boolean(truth))
    }

    fn visit_i64<E>(self, number: i64) -> Result<Value, E> {
        Ok(Value::Number(number as f64))
    }

    fn visit_u64<E>(self, number: u64) -> Result<Value, E> {
        Ok(Value::Number(number as f64))
    }

    fn visit_f64<E>(self, number: f64) -> Result<Value, E> {
        Ok(Value::Number(number))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Value, E> {
        self.lua.create_string(text).map(Value::String).map_err(E::custom)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        let table = self.lua.create_table().map_err(de::Error::custom)?;
        while let Some(item) = items.next_element_seed(self)? {
            table.raw_push(item).map_err(de::Error::custom)?;
        }
        Ok(Value::Table(table))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<Value, A::Error> {
        let table = self.lua.create_table().map_err(de::Error::custom)?;
        while let Some((name, value)) = fields.next_entry_seed(self, self)? {
            table.raw_set(name, value).map_err(de::Error::custom)?;
        }
        Ok(Value::Table(table))
    }
}
