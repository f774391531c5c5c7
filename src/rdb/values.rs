//! The value of one key, in each of its encodings. One of a type that we lack is passed over.

use std::io::BufRead;

use bytes::{Buf, Bytes};

use super::error::DumpError;
use super::input::{Input, decimal};
use super::items::{Items, Sink};
use super::packed::Packing;
use super::{score_of, stream};
use crate::protocol::Kind;
use crate::types::tree::Item;
use crate::types::{members, sorted_set};

const TIME_BYTES: u64 = 8;
/// A node of a list is one element, or a listpack.
const PLAIN_NODE: u64 = 1;
const PACKED_NODE: u64 = 2;

/// The two have given the same numbers to different things since they parted.
#[derive(Clone, Copy, PartialEq)]
pub enum Product {
    Redis,
    Valkey,
}

pub enum Value {
    String(Bytes),
    /// For every hash, [`Kind::HashTree`].
    Collection(Kind),
    TooLarge,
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

/// `code` is the byte that stood before the key. The content of a collection goes to `sink`.
pub fn read<R: BufRead>(
    input: &mut Input<R>,
    product: Product,
    code: u8,
    sink: &mut dyn Sink,
) -> Result<Value, DumpError> {
    let items = &mut Items { sink, is_too_large: false };
    let value = match (code, product) {
        (0, _) => Value::String(items.string(input)?.unwrap_or_default()),
        (23.., Product::Valkey) => return Err(input.damaged("a key has an unknown type")),
        (6, _) => return Err(DumpError::Unsupported("a module's key in a pre-release format")),
        (7, _) => {
            input.number().and_then(|_| module_data(input))?;
            Value::Other("keys of modules")
        }
        (28, _) => array(input).map(|()| Value::Other("arrays"))?,
        _ => Value::Collection(collection(input, items, product, code)?),
    };
    Ok(if items.is_too_large { Value::TooLarge } else { value })
}

fn hash<R: BufRead>(
    input: &mut Input<R>,
    items: &mut Items,
    expiries: Expiries,
) -> Result<(), DumpError> {
    input.repeat(|input| {
        let mut expires_at_ms = None;
        if let Expiries::Before { from_ms } = expiries {
            expires_at_ms =
                Some(input.number()?).filter(|&ms| ms > 0).map(|ms| from_ms.wrapping_add(ms));
        }
        let pair = items.string(input)?.zip(items.string(input)?);
        if let Expiries::After = expiries {
            expires_at_ms = u64::try_from(i64::from_le_bytes(input.array()?)).ok();
        }
        pair.into_iter().for_each(|(name, value)| items.add_field(name, value, expires_at_ms));
        Ok(())
    })
}

/// With `has_expiries`, each pair is followed by its expiry, or 0.
fn packed_hash<R: BufRead>(
    input: &mut Input<R>,
    items: &mut Items,
    packing: Packing,
    has_expiries: bool,
) -> Result<(), DumpError> {
    items.unpack(input, packing, |items, packed| {
        let (name, value) = (packed.element()?, packed.element()?);
        let expiry_ms = if has_expiries { packed.number()?.try_into().ok()? } else { 0 };
        items.add_field(name, value, Some(expiry_ms).filter(|&at| at > 0));
        Some(())
    })
}

fn collection<R: BufRead>(
    input: &mut Input<R>,
    items: &mut Items,
    product: Product,
    code: u8,
) -> Result<Kind, DumpError> {
    use Packing::{Listpack, Ziplist, Zipmap};
    let (kind, read) = match code {
        4 => (Kind::HashTree, hash(input, items, Expiries::Nowhere)),
        9 => (Kind::HashTree, packed_hash(input, items, Zipmap, false)),
        13 => (Kind::HashTree, packed_hash(input, items, Ziplist, false)),
        16 => (Kind::HashTree, packed_hash(input, items, Listpack, false)),
        22 if product == Product::Valkey => (Kind::HashTree, hash(input, items, Expiries::After)),
        22 => (Kind::HashTree, hash(input, items, Expiries::Before { from_ms: 0 })),
        23 => (Kind::HashTree, packed_hash(input, items, Listpack, true)),
        // These two begin with the earliest expiry of a field.
        24 => {
            let from_ms = u64::from_le_bytes(input.array()?).wrapping_sub(1);
            (Kind::HashTree, hash(input, items, Expiries::Before { from_ms }))
        }
        25 => {
            input.skip(TIME_BYTES)?;
            (Kind::HashTree, packed_hash(input, items, Listpack, true))
        }
        1 => (Kind::List, input.repeat(|input| plain(input, items, element))),
        10 => (Kind::List, packed(input, items, Ziplist, element)),
        14 => (Kind::List, input.repeat(|input| packed(input, items, Ziplist, element))),
        18 => (Kind::List, input.repeat(|input| list_node(input, items))),
        2 => (Kind::Set, input.repeat(|input| plain(input, items, member))),
        11 => (Kind::Set, intset(input, items)),
        20 => (Kind::Set, packed(input, items, Listpack, member)),
        3 => (Kind::SortedSet, input.repeat(|input| plain_scored(input, items, score_as_text))),
        5 => (Kind::SortedSet, input.repeat(|input| plain_scored(input, items, binary_score))),
        12 => (Kind::SortedSet, packed_scored(input, items, Ziplist)),
        17 => (Kind::SortedSet, packed_scored(input, items, Listpack)),
        15 => (Kind::Stream, stream::read(input, items, 1)),
        19 => (Kind::Stream, stream::read(input, items, 2)),
        21 => (Kind::Stream, stream::read(input, items, 3)),
        26 => (Kind::Stream, stream::read(input, items, 4)),
        27 => (Kind::Stream, stream::read(input, items, 5)),
        _ => return Err(input.damaged("a key has an unknown type")),
    };
    read.map(|()| kind)
}

fn element(element: Bytes) -> Item {
    (Bytes::new(), element)
}

fn member(member: Bytes) -> Item {
    (members::key_of(&member).into(), Bytes::new())
}

fn scored(member: &[u8], score: f64) -> Item {
    let [first, _] = sorted_set::items_of(member, score);
    first
}

fn plain<R: BufRead>(
    input: &mut Input<R>,
    items: &mut Items,
    item: fn(Bytes) -> Item,
) -> Result<(), DumpError> {
    items.string(input)?.into_iter().for_each(|string| items.add(item(string)));
    Ok(())
}

fn packed<R: BufRead>(
    input: &mut Input<R>,
    items: &mut Items,
    packing: Packing,
    item: fn(Bytes) -> Item,
) -> Result<(), DumpError> {
    items.unpack(input, packing, |items, packed| packed.element().map(|it| items.add(item(it))))
}

fn list_node<R: BufRead>(input: &mut Input<R>, items: &mut Items) -> Result<(), DumpError> {
    match input.number()? {
        PLAIN_NODE => plain(input, items, element),
        PACKED_NODE => packed(input, items, Packing::Listpack, element),
        _ => Err(input.damaged("a list makes no sense")),
    }
}

/// The width of its integers, their count, and then they.
fn intset<R: BufRead>(input: &mut Input<R>, items: &mut Items) -> Result<(), DumpError> {
    let Some(mut bytes) = items.string(input)? else { return Ok(()) };
    match (bytes.try_get_u32_le(), bytes.try_get_u32_le()) {
        (Ok(width @ (2 | 4 | 8)), Ok(count))
            if u64::from(width) * u64::from(count) == bytes.len() as u64 =>
        {
            bytes.chunks(width as usize).for_each(|number| items.add(member(decimal(number))));
            Ok(())
        }
        _ => Err(input.damaged("a set makes no sense")),
    }
}

fn plain_scored<R: BufRead>(
    input: &mut Input<R>,
    items: &mut Items,
    score: fn(&mut Input<R>) -> Result<Option<f64>, DumpError>,
) -> Result<(), DumpError> {
    let member = items.string(input)?;
    let score = score(input)?.ok_or_else(|| input.damaged("a score makes no sense"))?;
    member.into_iter().for_each(|member| items.add(scored(&member, score)));
    Ok(())
}

fn packed_scored<R: BufRead>(
    input: &mut Input<R>,
    items: &mut Items,
    packing: Packing,
) -> Result<(), DumpError> {
    items.unpack(input, packing, |items, packed| {
        items.add(scored(&packed.element()?, score_of(&packed.element()?)?));
        Some(())
    })
}

/// The three highest lengths stand for NaN and the infinities.
fn score_as_text<R: BufRead>(input: &mut Input<R>) -> Result<Option<f64>, DumpError> {
    Ok(match input.byte()? {
        253 => None,
        254 => Some(f64::INFINITY),
        255 => Some(f64::NEG_INFINITY),
        length => score_of(&input.bytes(length.into())?),
    })
}

fn binary_score<R: BufRead>(input: &mut Input<R>) -> Result<Option<f64>, DumpError> {
    Ok(Some(f64::from_le_bytes(input.array()?)).filter(|score| !score.is_nan()))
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
