//! The `struct` library, which packs numbers and strings by a format.

use mlua::{Lua, LuaString, MultiValue, Table, Value};

use super::arguments::{Arguments, MAX_RESULTS, define};
use super::convert::spend;
use super::error::raise;

const MAX_INTEGER_BYTES: usize = 32;
const MAX_ALIGNMENT: usize = 8;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Integer {
        is_signed: bool,
    },
    Float,
    Padding,
    /// So many bytes; with 0, as many as the string or the number before it has.
    Bytes,
    ZeroEnded,
}

/// One value of a format.
struct Field {
    kind: Kind,
    size: usize,
    /// The bytes to skip before it.
    gap: usize,
    is_big_endian: bool,
}

struct Format<'a> {
    arguments: &'a Arguments<'a>,
    rest: &'a [u8],
    is_big_endian: bool,
    alignment: usize,
    /// As Redis does when it only measures.
    skips_letters: bool,
}

impl<'a> Format<'a> {
    fn new(arguments: &'a Arguments, text: &'a [u8]) -> Format<'a> {
        let rest = text.split(|&byte| byte == 0).next().unwrap_or_default();
        Format { arguments, rest, is_big_endian: false, alignment: 1, skips_letters: false }
    }

    fn count(&mut self, usual: usize) -> mlua::Result<usize> {
        let digits;
        (digits, self.rest) =
            self.rest.split_at(self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        match String::from_utf8_lossy(digits).parse::<i32>() {
            _ if digits.is_empty() => Ok(usual),
            Ok(count) => Ok(count as usize),
            Err(_) => raise(self.arguments.lua, "integral size overflow"),
        }
    }

    /// The next field, which follows `offset` bytes.
    fn next(&mut self, offset: usize) -> mlua::Result<Option<Field>> {
        let lua = self.arguments.lua;
        while let Some(&option) = self.rest.split_off_first() {
            let integer = Kind::Integer { is_signed: option.is_ascii_lowercase() };
            let (kind, size) = match option {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => match self.count(4)? {
                    size @ ..=MAX_INTEGER_BYTES => (integer, size),
                    size => {
                        return raise(
                            lua,
                            &format!(
                                "integral size {size} is larger than limit of {MAX_INTEGER_BYTES}"
                            ),
                        );
                    }
                },
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Float, 8),
                b'x' => (Kind::Padding, 1),
                b'c' => (Kind::Bytes, self.count(1)?),
                b's' => (Kind::ZeroEnded, 0),
                control => {
                    self.steer(control)?;
                    continue;
                }
            };
            let mask =
                if kind == Kind::Bytes { 0 } else { size.min(self.alignment).saturating_sub(1) };
            let gap = (mask + 1 - (offset & mask)) & mask;
            return Ok(Some(Field { kind, size, gap, is_big_endian: self.is_big_endian }));
        }
        Ok(None)
    }

    fn steer(&mut self, option: u8) -> mlua::Result<()> {
        match option {
            b' ' => {}
            _ if self.skips_letters && option.is_ascii_alphanumeric() => {}
            b'<' | b'>' => self.is_big_endian = option == b'>',
            b'!' => self.alignment = self.count(MAX_ALIGNMENT)?,
            _ => {
                return self
                    .arguments
                    .refuse(0, &format!("invalid format option '{}'", char::from(option)));
            }
        }
        if !self.alignment.is_power_of_two() {
            return raise(
                self.arguments.lua,
                &format!("alignment {} is not a power of 2", self.alignment),
            );
        }
        Ok(())
    }
}

impl Field {
    /// Turns a number's bytes from the lowest first to the field's order, or back.
    fn order(&self, bytes: impl Iterator<Item = u8>) -> Vec<u8> {
        let mut bytes: Vec<_> = bytes.take(self.size).collect();
        if self.is_big_endian {
            bytes.reverse();
        }
        bytes
    }

    fn encode(&self, number: f64) -> Vec<u8> {
        let bits = match (self.kind, self.size) {
            (Kind::Float, 4) => (number as f32).to_bits().into(),
            (Kind::Float, _) => number.to_bits(),
            _ if number < 0.0 => number as i64 as u64,
            // As on x86.
            _ if number >= u64::MAX as f64 => 0,
            _ => number as u64,
        };
        self.order(bits.to_le_bytes().into_iter().chain(std::iter::repeat(0)))
    }

    fn decode(&self, bytes: &[u8]) -> f64 {
        let bits = self
            .order(bytes.iter().copied())
            .iter()
            .rev()
            .fold(0, |bits, &byte| bits << 8 | u64::from(byte));
        let unused = 64 - 8 * self.size.clamp(1, 8);
        match (self.kind, self.size) {
            (Kind::Float, 4) => f32::from_bits(bits as u32).into(),
            (Kind::Float, _) => f64::from_bits(bits),
            (Kind::Integer { is_signed: true }, _) => ((bits << unused) as i64 >> unused) as f64,
            _ => bits as f64,
        }
    }
}

/// A result may take up to `room` bytes.
pub fn library(lua: &Lua, room: usize) -> mlua::Result<Table> {
    let library = lua.create_table()?;
    define(lua, &library, "pack", move |arguments| pack(&arguments.and_nil(), room))?;
    define(lua, &library, "unpack", unpack)?;
    define(lua, &library, "size", size)?;
    Ok(library)
}

fn pack(arguments: &Arguments, mut room: usize) -> mlua::Result<LuaString> {
    let text = arguments.string(0)?.as_bytes();
    let (mut format, mut packed, mut index) = (Format::new(arguments, &text), Vec::new(), 0);
    while let Some(field) = format.next(packed.len())? {
        let before = packed.len();
        packed.resize(before + field.gap, 0);
        index += usize::from(field.kind != Kind::Padding);
        match field.kind {
            Kind::Padding => packed.push(0),
            Kind::Integer { .. } | Kind::Float => {
                packed.extend(field.encode(arguments.number(index)?))
            }
            Kind::Bytes | Kind::ZeroEnded => {
                let bytes = arguments.string(index)?.as_bytes();
                match bytes.get(..if field.size == 0 { bytes.len() } else { field.size }) {
                    Some(wanted) => packed.extend(wanted),
                    None => return arguments.refuse(index + 1, "string too short"),
                }
                packed.extend((field.kind == Kind::ZeroEnded).then_some(0));
            }
        }
        spend(&mut room, packed.len() - before)?;
    }
    arguments.lua.create_string(packed)
}

fn unpack(arguments: &Arguments) -> mlua::Result<MultiValue> {
    let (lua, text, data) =
        (arguments.lua, arguments.string(0)?.as_bytes(), arguments.string(1)?.as_bytes());
    let Some(mut offset) = (arguments.optional_integer(2)?.unwrap_or(1) as usize).checked_sub(1)
    else {
        return arguments.refuse(2, "offset must be 1 or greater");
    };
    let (mut format, mut values) = (Format::new(arguments, &text), MultiValue::new());
    while let Some(mut field) = format.next(offset)? {
        offset = offset.saturating_add(field.gap);
        if field.kind == Kind::Bytes && field.size == 0 {
            let length = lua.coerce_number(values.pop_back().unwrap_or_default())?;
            let Some(length) = length else {
                return raise(lua, "format 'c0' needs a previous size");
            };
            field.size = length as i64 as usize;
        }
        let Some(rest) = data.get(offset..).filter(|rest| rest.len() >= field.size) else {
            return arguments.refuse(1, "data string too short");
        };
        let mut bytes = &rest[..field.size];
        if field.kind == Kind::ZeroEnded {
            let Some(end) = rest.iter().position(|&byte| byte == 0) else {
                return raise(lua, "unfinished string in data");
            };
            (bytes, field.size) = (&rest[..end], end + 1);
        }
        match field.kind {
            _ if values.len() >= MAX_RESULTS => {
                return raise(lua, "stack overflow (too many results)");
            }
            Kind::Padding => {}
            Kind::Integer { .. } | Kind::Float => {
                values.push_back(Value::Number(field.decode(bytes)))
            }
            Kind::Bytes | Kind::ZeroEnded => {
                values.push_back(Value::String(lua.create_string(bytes)?))
            }
        }
        offset += field.size;
    }
    values.push_back(Value::Number(offset as f64 + 1.0));
    Ok(values)
}

fn size(arguments: &Arguments) -> mlua::Result<f64> {
    let text = arguments.string(0)?.as_bytes();
    let (mut format, mut size) =
        (Format { skips_letters: true, ..Format::new(arguments, &text) }, 0usize);
    while let Some(field) = format.next(size)? {
        match (field.kind, field.size) {
            (Kind::ZeroEnded, _) => return arguments.refuse(0, "option 's' has no fixed size"),
            (Kind::Bytes, 0) => return arguments.refuse(0, "option 'c0' has no fixed size"),
            _ => size += field.gap + field.size,
        }
    }
    Ok(size as f64)
}
