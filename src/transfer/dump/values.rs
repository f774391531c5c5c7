//! The value of one key: read if it is a string or a hash, and otherwise passed over.

use std::io::BufRead;

use bytes::Bytes;

use super::error::DumpError;
use super::input::Input;
use super::packed::{Packed, Packing};
use crate::protocol::VALUE_CEILING_BYTES;
use crate::transfer::fields::Fields;

const STREAM_ID_BYTES: u64 = 16;
const TIME_BYTES: u64 = 8;

/// The two have given the same numbers to different things since they parted.
#[derive(Clone, Copy, PartialEq)]
pub enum Product {
    Redis,
    Valkey,
}

pub enum Value {
    /// `None` if it is too large.
    String(Option<Bytes>),
    Hash(Fields),
    /// What such keys are called in a report.
    Other(&'static str),
}

/// Where a hash that is not packed has the expiry of each field.
#[derive(Clone, Copy)]
enum Expiries {
    Nowhere,
    /// Before it, counted from this time; or 0.
    Before {
        from_ms: u64,
    },
    /// After it, in 8 bytes; or -1.
    After,
}

/// `code` is the byte that stood before the key.
pub fn read<R: BufRead>(
    input: &mut Input<R>,
    product: Product,
    code: u8,
    now_ms: u64,
) -> Result<Value, DumpError> {
    let fields = Fields::new(now_ms);
    match (code, product) {
        (0, _) => input.string(VALUE_CEILING_BYTES).map(Value::String),
        (4, _) => hash(input, fields, Expiries::Nowhere),
        (9, _) => packed_hash(input, fields, Packing::Zipmap, false),
        (13, _) => packed_hash(input, fields, Packing::Ziplist, false),
        (16, _) => packed_hash(input, fields, Packing::Listpack, false),
        (22, Product::Valkey) => hash(input, fields, Expiries::After),
        (23.., Product::Valkey) => Err(input.damaged("a key has an unknown type")),
        (22, _) => hash(input, fields, Expiries::Before { from_ms: 0 }),
        (23, _) => packed_hash(input, fields, Packing::Listpack, true),
        // These two begin with the earliest expiry of a field.
        (24, _) => {
            let from_ms = u64::from_le_bytes(input.array()?).wrapping_sub(1);
            hash(input, fields, Expiries::Before { from_ms })
        }
        (25, _) => {
            input.skip(TIME_BYTES)?;
            packed_hash(input, fields, Packing::Listpack, true)
        }
        _ => pass_over(input, code).map(Value::Other),
    }
}

fn hash<R: BufRead>(
    input: &mut Input<R>,
    mut fields: Fields,
    expiries: Expiries,
) -> Result<Value, DumpError> {
    input.repeat(|input| {
        let mut expires_at_ms = None;
        if let Expiries::Before { from_ms } = expiries {
            expires_at_ms =
                Some(input.number()?).filter(|&ms| ms > 0).map(|ms| from_ms.wrapping_add(ms));
        }
        let pair = input.string(fields.room())?.zip(input.string(fields.room())?);
        if let Expiries::After = expiries {
            expires_at_ms = u64::try_from(i64::from_le_bytes(input.array()?)).ok();
        }
        fields.add(pair, expires_at_ms);
        Ok(())
    })?;
    Ok(Value::Hash(fields))
}

/// With `has_expiries`, each pair is followed by its expiry, or 0.
fn packed_hash<R: BufRead>(
    input: &mut Input<R>,
    mut fields: Fields,
    packing: Packing,
    has_expiries: bool,
) -> Result<Value, DumpError> {
    let Some(bytes) = input.string(fields.room())? else {
        fields.add(None, None);
        return Ok(Value::Hash(fields));
    };
    let unpack = || {
        let mut packed = Packed::new(packing, bytes)?;
        while !packed.is_at_end() {
            let pair = (packed.element()?, packed.element()?);
            let expiry_ms = match has_expiries {
                true => str::from_utf8(&packed.element()?).ok()?.parse().ok()?,
                false => 0,
            };
            fields.add(Some(pair), Some(expiry_ms).filter(|&at| at > 0));
        }
        Some(Value::Hash(fields))
    };
    unpack().ok_or_else(|| input.damaged("a hash makes no sense"))
}

/// Returns what such keys are called.
fn pass_over<R: BufRead>(input: &mut Input<R>, code: u8) -> Result<&'static str, DumpError> {
    let (passed, name) = match code {
        1 | 14 => (input.repeat(Input::skip_string), "lists"),
        10 => (input.skip_string(), "lists"),
        18 => (input.repeat(|input| input.number().and_then(|_| input.skip_string())), "lists"),
        2 => (input.repeat(Input::skip_string), "sets"),
        11 | 20 => (input.skip_string(), "sets"),
        3 => (input.repeat(member_with_score_as_text), "sorted sets"),
        5 => {
            (input.repeat(|input| input.skip_string().and_then(|()| input.skip(8))), "sorted sets")
        }
        12 | 17 => (input.skip_string(), "sorted sets"),
        6 => return Err(DumpError::Unsupported("a module's key in a pre-release format")),
        7 => (input.number().and_then(|_| module_data(input)), "keys of modules"),
        15 => (stream(input, 1), "streams"),
        19 => (stream(input, 2), "streams"),
        21 => (stream(input, 3), "streams"),
        26 => (stream(input, 4), "streams"),
        27 => (stream(input, 5), "streams"),
        28 => (array(input), "arrays"),
        _ => return Err(input.damaged("a key has an unknown type")),
    };
    passed.map(|()| name)
}

/// The three highest lengths stand for the infinities and NaN.
fn member_with_score_as_text<R: BufRead>(input: &mut Input<R>) -> Result<(), DumpError> {
    input.skip_string()?;
    let length = input.byte()?;
    input.skip(if length < 253 { length.into() } else { 0 })
}

/// Passes what a module has saved: values that each say what they are, up to an end mark.
pub fn module_data<R: BufRead>(input: &mut Input<R>) -> Result<(), DumpError> {
    loop {
        match input.number()? {
            0 => return Ok(()),
            1 | 2 => input.skip_numbers(1)?,
            3 => input.skip(4)?,
            4 => input.skip(8)?,
            5 => input.skip_string()?,
            _ => return Err(input.damaged("a module's data makes no sense")),
        }
    }
}

fn stream<R: BufRead>(input: &mut Input<R>, revision: u8) -> Result<(), DumpError> {
    let ids = |input: &mut Input<R>| input.repeat(|input| input.skip(STREAM_ID_BYTES));
    // Its nodes, and its length and notable ids.
    input.repeat(|input| input.skip_string().and_then(|()| input.skip_string()))?;
    input.skip_numbers(if revision >= 2 { 8 } else { 3 })?;
    // Each group: its name and place, its pending entries, its consumers, and what they gave back.
    input.repeat(|input| {
        input.skip_string()?;
        input.skip_numbers(if revision >= 2 { 3 } else { 2 })?;
        input.repeat(|input| {
            input.skip(STREAM_ID_BYTES + TIME_BYTES)?;
            input.skip_numbers(1)
        })?;
        input.repeat(|input| {
            input.skip_string()?;
            input.skip(if revision >= 3 { 2 * TIME_BYTES } else { TIME_BYTES })?;
            ids(input)
        })?;
        if revision >= 5 { ids(input) } else { Ok(()) }
    })?;
    if revision < 4 {
        return Ok(());
    }
    // For idempotent adds: two settings, each producer's recent messages, and two counts.
    input.skip_numbers(2)?;
    input.repeat(|input| {
        input.skip_string()?;
        input.repeat(|input| input.skip_string().and_then(|()| input.skip_numbers(2)))
    })?;
    input.skip_numbers(2)
}

/// Its count, its place of insertion if it has one, and each element after its index and type.
fn array<R: BufRead>(input: &mut Input<R>) -> Result<(), DumpError> {
    let (count, has_place) = (input.number()?, input.number()? != 0);
    input.skip_numbers(has_place.into())?;
    (0..count).try_for_each(|_| match (input.number()?, input.number()?) {
        (_, 0 | 3) => input.skip_string(),
        (_, 1 | 2) => input.skip(8),
        _ => Err(input.damaged("an array makes no sense")),
    })
}
