//! `cjson.encode`.

use std::io::Write;

use mlua::{Lua, LuaString, Table, Value};
use tokio::time::Instant;

use super::Settings;
use crate::resp::lua::convert::{MAX_DEPTH, number, spend};
use crate::resp::lua::error::{check_time, lacking, raise, type_name};
use crate::types::number::format_number;

pub fn encode(
    lua: &Lua,
    value: &Value,
    settings: Settings,
    deadline: Instant,
    room: usize,
) -> mlua::Result<LuaString> {
    let mut encoder = Encoder { lua, text: Vec::new(), settings, room, deadline };
    encoder.value(value, 1)?;
    lua.create_string(encoder.text)
}

struct Encoder<'a> {
    lua: &'a Lua,
    text: Vec<u8>,
    settings: Settings,
    room: usize,
    deadline: Instant,
}

impl Encoder<'_> {
    fn refuse<T>(&self, value: &Value, why: &str) -> mlua::Result<T> {
        raise(self.lua, &format!("Cannot serialise {}: {why}", type_name(Some(value))))
    }

    fn number(&self, number: f64) -> mlua::Result<String> {
        match self.settings.encodes_invalid {
            0 if !number.is_finite() => {
                self.refuse(&Value::Number(number), "must not be NaN or Inf")
            }
            2 if !number.is_finite() => Ok("null".into()),
            _ => Ok(format_number(number, self.settings.digits as usize)),
        }
    }

    /// A table would be at `depth`.
    fn value(&mut self, value: &Value, depth: usize) -> mlua::Result<()> {
        spend(&mut self.room, 8).and_then(|()| check_time(self.deadline))?;
        match (value, number(value)) {
            (_, Some(number)) => self.text.extend(self.number(number)?.bytes()),
            (Value::Nil | Value::LightUserData(_), _) => self.text.extend(b"null"),
            (Value::Boolean(truth), _) => write!(self.text, "{truth}")?,
            (Value::String(text), _) => self.string(&text.as_bytes())?,
            (Value::Table(_), _) if depth as i64 > self.settings.encode_depth => {
                return raise(self.lua, &format!("Cannot serialise, excessive nesting ({depth})"));
            }
            (Value::Table(_), _) if depth > MAX_DEPTH => {
                return lacking("cjson.encode on tables with excessive nesting");
            }
            (Value::Table(table), _) => self.table(table, depth + 1)?,
            _ => return self.refuse(value, "type not supported"),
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
        let Settings { converts_sparse, sparse_ratio, sparse_length, .. } = self.settings;
        let is_sparse =
            |length| sparse_ratio > 0 && length > sparse_length.max(sparse_ratio * count) as usize;
        if length.is_some_and(is_sparse) && converts_sparse == 0 {
            return raise(self.lua, "Cannot serialise table: excessively sparse array");
        }
        let is_array = length.filter(|&length| length > 0 && !is_sparse(length));
        self.text.push(if is_array.is_some() { b'[' } else { b'{' });
        match is_array {
            Some(length) => {
                (1..=length).try_for_each(|index| self.item(&table.raw_get(index)?, depth))?
            }
            None => table.for_each(|key: Value, value: Value| {
                match (&key, number(&key)) {
                    (Value::String(name), _) => self.string(&name.as_bytes())?,
                    (_, Some(number)) => self.string(self.number(number)?.as_bytes())?,
                    _ => return self.refuse(&key, "table key must be a number or string"),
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
