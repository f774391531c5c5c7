//! The `cmsgpack` library.

use mlua::{Lua, LuaString, MultiValue, Table, Value};
use rmp::{Marker, encode};
use tokio::time::Instant;

use super::arguments::{Arguments, MAX_RESULTS, define};
use super::convert::{MAX_DEPTH, number, spend};
use super::error::{check_time, lacking, raise};

/// As in Redis, a table that is nested deeper is packed as nil, which also ends a cycle.
const PACKED_DEPTH: usize = 16;

/// A result may take up to `room` bytes.
pub fn library(lua: &Lua, deadline: Instant, room: usize) -> mlua::Result<Table> {
    let library = lua.create_table()?;
    define(lua, &library, "pack", move |arguments| {
        pack(arguments, Packer { bytes: Vec::new(), room, deadline })
    })?;
    define(lua, &library, "unpack", move |arguments| unpack(arguments, 0, 0, deadline))?;
    define(lua, &library, "unpack_one", move |arguments| {
        unpack(arguments, 1, arguments.optional_integer(1)?.unwrap_or(0), deadline)
    })?;
    define(lua, &library, "unpack_limit", move |arguments| {
        unpack(
            arguments,
            arguments.number(1)? as i64,
            arguments.optional_integer(2)?.unwrap_or(0),
            deadline,
        )
    })?;
    Ok(library)
}

fn pack(arguments: &Arguments, mut packer: Packer) -> mlua::Result<LuaString> {
    if arguments.values.is_empty() {
        return raise(arguments.lua, "bad argument #0 to 'pack' (MessagePack pack needs input.)");
    }
    arguments.values.iter().try_for_each(|value| packer.value(value, PACKED_DEPTH))?;
    arguments.lua.create_string(packer.bytes)
}

struct Packer {
    bytes: Vec<u8>,
    room: usize,
    deadline: Instant,
}

impl Packer {
    fn value(&mut self, value: &Value, depth: usize) -> mlua::Result<()> {
        let text = value.as_string().map(LuaString::as_bytes);
        spend(&mut self.room, 9 + text.as_ref().map_or(0, |text| text.len()))?;
        let out = &mut self.bytes;
        // Writing to memory cannot fail.
        match (value, number(value), text) {
            (_, Some(n), _) if n as i64 as f64 == n && n < i64::MAX as f64 => {
                _ = encode::write_sint(out, n as i64)
            }
            (_, Some(n), _) if f64::from(n as f32) == n => _ = encode::write_f32(out, n as f32),
            (_, Some(n), _) => _ = encode::write_f64(out, n),
            (_, _, Some(text)) => {
                _ = encode::write_str_len(out, text.len() as u32);
                out.extend(&*text);
            }
            (Value::Boolean(truth), ..) => _ = encode::write_bool(out, *truth),
            (Value::Table(table), ..) if depth > 0 => self.table(table, depth - 1)?,
            _ => _ = encode::write_nil(out),
        }
        Ok(())
    }

    /// A table whose keys are just 1 to some number is an array.
    fn table(&mut self, table: &Table, depth: usize) -> mlua::Result<()> {
        check_time(self.deadline)?;
        let (mut count, mut highest) = (0u32, Some(0.0));
        table.for_each(|key: Value, _: Value| {
            let index = number(&key).filter(|index| *index >= 1.0 && index.fract() == 0.0);
            (count, highest) =
                (count + 1, highest.zip(index).map(|(highest, index)| index.max(highest)));
            Ok(())
        })?;
        if highest == Some(count.into()) {
            _ = encode::write_array_len(&mut self.bytes, count);
            (1..=count).try_for_each(|index| self.value(&table.raw_get(index)?, depth))
        } else {
            _ = encode::write_map_len(&mut self.bytes, count);
            table.for_each(|key: Value, value: Value| {
                self.value(&key, depth).and_then(|()| self.value(&value, depth))
            })
        }
    }
}

/// Up to `limit` values from `offset` on, after the offset of the rest. With neither, just all values.
fn unpack(
    arguments: &Arguments,
    limit: i64,
    offset: i64,
    deadline: Instant,
) -> mlua::Result<MultiValue> {
    let (lua, data, takes_all) =
        (arguments.lua, arguments.string(0)?.as_bytes(), limit == 0 && offset == 0);
    let length = data.len();
    if offset < 0 || limit < 0 {
        return raise(
            lua,
            &format!("Invalid request to unpack with offset of {offset} and limit of {length}."),
        );
    }
    let Some(rest) = data.get(offset as usize..) else {
        return raise(lua, &format!("Start offset {offset} greater than input length {length}."));
    };
    let (mut unpacker, mut values) = (Unpacker { lua, rest, deadline }, MultiValue::new());
    while !unpacker.rest.is_empty() && (takes_all || (values.len() as i64) < limit) {
        if values.len() >= MAX_RESULTS {
            return raise(
                lua,
                "stack overflow (too many return values at once; use unpack_one or unpack_limit instead.)",
            );
        }
        values.push_back(unpacker.value(MAX_DEPTH)?);
    }
    if !takes_all {
        let left = unpacker.rest.len();
        values.push_front(Value::Number(if left == 0 { -1.0 } else { (length - left) as f64 }));
    }
    Ok(values)
}

struct Unpacker<'a> {
    lua: &'a Lua,
    rest: &'a [u8],
    deadline: Instant,
}

impl<'a> Unpacker<'a> {
    fn take(&mut self, count: u64) -> mlua::Result<&'a [u8]> {
        self.rest
            .split_off(..count as usize)
            .map_or_else(|| raise(self.lua, "Missing bytes in input."), Ok)
    }

    fn unsigned(&mut self, bytes: u64) -> mlua::Result<u64> {
        Ok(self.take(bytes)?.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    fn value(&mut self, depth: usize) -> mlua::Result<Value> {
        use Marker::*;
        let marker = Marker::from_u8(self.unsigned(1)? as u8);
        let operand = match marker {
            FixPos(small) | FixStr(small) | FixArray(small) | FixMap(small) => small.into(),
            U8 | I8 | Str8 => self.unsigned(1)?,
            U16 | I16 | Str16 | Array16 | Map16 => self.unsigned(2)?,
            U32 | I32 | F32 | Str32 | Array32 | Map32 => self.unsigned(4)?,
            U64 | I64 | F64 => self.unsigned(8)?,
            _ => 0,
        };
        Ok(match marker {
            Null => Value::Nil,
            True | False => Value::Boolean(marker == True),
            FixNeg(small) => Value::Number(small.into()),
            // Redis takes the largest unsigned numbers for negative ones too.
            FixPos(_) | U8 | U16 | U32 | U64 | I64 => Value::Number(operand as i64 as f64),
            I8 => Value::Number((operand as i8).into()),
            I16 => Value::Number((operand as i16).into()),
            I32 => Value::Number((operand as i32).into()),
            F32 => Value::Number(f32::from_bits(operand as u32).into()),
            F64 => Value::Number(f64::from_bits(operand)),
            FixStr(_) | Str8 | Str16 | Str32 => {
                Value::String(self.lua.create_string(self.take(operand)?)?)
            }
            FixArray(_) | Array16 | Array32 => self.table(operand, false, depth)?,
            FixMap(_) | Map16 | Map32 => self.table(operand, true, depth)?,
            _ => return raise(self.lua, "Bad data format in input."),
        })
    }

    fn table(&mut self, count: u64, has_keys: bool, depth: usize) -> mlua::Result<Value> {
        let Some(depth) = depth.checked_sub(1) else {
            return lacking("cmsgpack.unpack on data with excessive nesting");
        };
        let table = self.lua.create_table()?;
        for index in 1..=count {
            check_time(self.deadline)?;
            let key = if has_keys { self.value(depth)? } else { Value::Number(index as f64) };
            let value = self.value(depth)?;
            table.raw_set(key, value)?;
        }
        Ok(Value::Table(table))
    }
}
