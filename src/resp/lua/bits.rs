//! The `bit` library, which works on the low 32 bits of numbers.

use mlua::{Lua, Table};

use super::arguments::{Arguments, define};

/// Adding this rounds a number, and leaves the integer in the low bits of its mantissa.
const ROUNDER: f64 = (3u64 << 51) as f64;

fn bits(arguments: &Arguments, index: usize) -> mlua::Result<u32> {
    Ok((arguments.number(index)? + ROUNDER).to_bits() as u32)
}

fn signed(bits: u32) -> f64 {
    f64::from(bits as i32)
}

pub fn library(lua: &Lua) -> mlua::Result<Table> {
    type Unary = fn(u32) -> u32;
    type Binary = fn(u32, u32) -> u32;
    let library = lua.create_table()?;
    for (name, operation) in
        [("tobit", (|a| a) as Unary), ("bnot", |a| !a), ("bswap", u32::swap_bytes)]
    {
        define(lua, &library, name, move |arguments| Ok(signed(operation(bits(arguments, 0)?))))?;
    }
    for (name, operation) in
        [("band", (|a, b| a & b) as Binary), ("bor", |a, b| a | b), ("bxor", |a, b| a ^ b)]
    {
        define(lua, &library, name, move |arguments| {
            let mut rest = (1..arguments.values.len()).rev();
            rest.try_fold(bits(arguments, 0)?, |all, index| {
                Ok(operation(all, bits(arguments, index)?))
            })
            .map(signed)
        })?;
    }
    let shifts: [(_, Binary); 5] = [
        ("lshift", u32::wrapping_shl),
        ("rshift", u32::wrapping_shr),
        ("arshift", |a, by| (a as i32).wrapping_shr(by) as u32),
        ("rol", u32::rotate_left),
        ("ror", u32::rotate_right),
    ];
    for (name, operation) in shifts {
        define(lua, &library, name, move |arguments| {
            Ok(signed(operation(bits(arguments, 0)?, bits(arguments, 1)?)))
        })?;
    }
    define(lua, &library, "tohex", |arguments| {
        let number = bits(arguments, 0)?;
        let count = if arguments.values.len() > 1 { bits(arguments, 1)? as i32 } else { 8 };
        let digits = if count < 0 { format!("{number:08X}") } else { format!("{number:08x}") };
        Ok(digits[8 - count.unsigned_abs().min(8) as usize..].to_owned())
    })?;
    Ok(library)
}
