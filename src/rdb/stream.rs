//! A stream in a dump: its nodes of entries, its facts, and its groups.

use std::collections::BTreeMap;
use std::io::BufRead;

use bytes::Bytes;

use super::error::DumpError;
use super::input::Input;
use super::items::Items;
use super::packed::{Packed, Packing};
use crate::types::stream::Id;
use crate::types::stream::layout::{Consumer, Entry, Facts, Group, Pending};

const ID_BYTES: usize = 16;
const TIME_BYTES: u64 = 8;
/// The flags of an entry.
const DELETED: i64 = 1;
pub const SAME_FIELDS: i64 = 2;
const MAX_FIELDS: i64 = 1 << 20;
const NONSENSE: &str = "a stream makes no sense";

/// Each `revision`, from 1 to 5, has added to the one before.
pub fn read<R: BufRead>(
    input: &mut Input<R>,
    items: &mut Items,
    revision: u8,
) -> Result<(), DumpError> {
    let mut highest = Id::ZERO;
    input.repeat(|input| {
        let first = input.string(ID_BYTES)?.and_then(|id| id[..].try_into().ok()).map(raw_id);
        let Some(bytes) = items.string(input)? else { return Ok(()) };
        let read = first.and_then(|first| node(first, bytes, items, &mut highest));
        read.ok_or_else(|| input.damaged(NONSENSE))
    })?;
    let (length, last_id) = (input.number()?, id(input)?);
    let mut facts = Facts { last_id, max_deleted_id: Id::ZERO, entries_added: length };
    if revision >= 2 {
        // The id of its first entry.
        id(input)?;
        (facts.max_deleted_id, facts.entries_added) = (id(input)?, input.number()?);
    }
    items.add(Facts { last_id: last_id.max(highest), ..facts }.item());
    input.repeat(|input| group(input, items, revision))?;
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

fn id<R: BufRead>(input: &mut Input<R>) -> Result<Id, DumpError> {
    Ok(Id { ms: input.number()?, sequence: input.number()? })
}

fn raw_id(bytes: [u8; ID_BYTES]) -> Id {
    let both = u128::from_be_bytes(bytes);
    Id { ms: (both >> 64) as u64, sequence: both as u64 }
}

fn time<R: BufRead>(input: &mut Input<R>) -> Result<u64, DumpError> {
    Ok(i64::from_le_bytes(input.array()?).max(0) as u64)
}

/// Two counts, the usual fields, and a 0. Then each entry: its flags, its id less the `first`, its values
/// or its fields and values, and how many elements that took.
fn node(first: Id, bytes: Bytes, items: &mut Items, highest: &mut Id) -> Option<()> {
    let mut packed = Packed::new(Packing::Listpack, bytes)?;
    let counted = |packed: &mut Packed, each: i64| -> Option<Vec<Bytes>> {
        let count = packed.number().filter(|count| (0..=MAX_FIELDS).contains(count))?;
        (0..each * count).map(|_| packed.element()).collect()
    };
    packed.number()?;
    packed.number()?;
    let usual = counted(&mut packed, 1)?;
    packed.number().filter(|&end| end == 0)?;
    while !packed.is_at_end() {
        let flags = packed.number()?;
        let ms = first.ms.wrapping_add_signed(packed.number()?);
        let id = Id { ms, sequence: first.sequence.wrapping_add_signed(packed.number()?) };
        let words = if flags & SAME_FIELDS == 0 {
            counted(&mut packed, 2)?
        } else {
            let pairs = usual.iter().map(|field| Some([field.clone(), packed.element()?]));
            pairs.collect::<Option<Vec<_>>>()?.into_flattened()
        };
        packed.number()?;
        if flags & DELETED == 0 && !items.is_too_large {
            *highest = id.max(*highest);
            items.add(Entry { id, words }.item());
        }
    }
    Some(())
}

/// Its name and place, its pending entries, its consumers with the ids of theirs, and the ids of those
/// that were given back.
fn group<R: BufRead>(
    input: &mut Input<R>,
    items: &mut Items,
    revision: u8,
) -> Result<(), DumpError> {
    let (name, last_delivered) = (items.string(input)?.unwrap_or_default(), id(input)?);
    let entries_read = if revision >= 2 { input.number()? } else { u64::MAX };
    let entries_read = Some(entries_read).filter(|&read| read < u64::MAX);
    let group = Group { name, last_delivered, entries_read };
    items.add(group.item());
    let mut unowned = BTreeMap::new();
    input.repeat(|input| {
        unowned.insert(raw_id(input.array()?), (time(input)?, input.number()?));
        Ok(())
    })?;
    let pending = |id, (delivered_ms, deliveries), consumer| {
        let [first, _] = Pending { id, consumer, delivered_ms, deliveries }.items(&group);
        first
    };
    input.repeat(|input| {
        let (name, seen_ms) = (items.string(input)?.unwrap_or_default(), time(input)?);
        input.skip(if revision >= 3 { TIME_BYTES } else { 0 })?;
        items.add(Consumer { name: name.clone(), seen_ms }.item(&group));
        input.repeat(|input| {
            let id = raw_id(input.array()?);
            let delivery = unowned.remove(&id).ok_or_else(|| input.damaged(NONSENSE))?;
            items.add(pending(id, delivery, name.clone()));
            Ok(())
        })
    })?;
    // Redis shows an entry that was given back as that of a consumer without a name.
    unowned.into_iter().for_each(|(id, delivery)| items.add(pending(id, delivery, Bytes::new())));
    if revision >= 5 { input.repeat(|input| input.skip(ID_BYTES as u64)) } else { Ok(()) }
}
