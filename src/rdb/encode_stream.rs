//! Writes a stream as Redis 7.0 does. [`stream`](super::stream) reads it, and has the layout.

use std::collections::BTreeMap;
use std::io::{self, Write};

use bytes::{BufMut, Bytes};

use super::output::{EncodeError, Listpacks, Output};
use super::stream::SAME_FIELDS;
use crate::types::stream::layout::{Entry, Facts, Group, Pending};
use crate::types::stream::{Id, NODE_ENTRIES, Part};
use crate::types::tree::Item;

/// A node ends here or at [`NODE_ENTRIES`], as with Redis's default settings.
const NODE_BYTES: usize = 4 << 10;

/// A group, its pending entries, and for each consumer when it was last seen and which of those are its own.
type Members = (Group, Vec<Pending>, BTreeMap<Bytes, (u64, Vec<Id>)>);

/// Decides where nodes end.
#[derive(Default)]
struct Cutter {
    entries: usize,
    bytes: usize,
}

impl Cutter {
    /// Says whether `entry` begins a node.
    fn take(&mut self, entry: &Entry) -> bool {
        if self.entries == NODE_ENTRIES || self.bytes >= NODE_BYTES {
            *self = Cutter::default();
        }
        self.entries += 1;
        self.bytes += entry.words.iter().map(|word| 2 + word.len()).sum::<usize>();
        self.entries == 1
    }
}

pub fn write<I: Iterator<Item = io::Result<Item>>>(
    output: &mut Output<impl Write>,
    items: impl Fn() -> I,
) -> Result<(), EncodeError> {
    let (mut facts, mut groups) = (Facts::default(), BTreeMap::<Bytes, Members>::new());
    let (mut cutter, mut nodes, mut length, mut first_id) = (Cutter::default(), 0, 0, None);
    for item in items() {
        match Part::of(item?)? {
            Some(Part::Facts(found)) => facts = found,
            Some(Part::Group(group)) => {
                groups.insert(group.name.clone(), (group, Vec::new(), BTreeMap::new()));
            }
            Some(Part::Consumer(group, consumer)) if let Some(group) = groups.get_mut(&group) => {
                group.2.insert(consumer.name, (consumer.seen_ms, Vec::new()));
            }
            Some(Part::Pending(group, pending)) if let Some(group) = groups.get_mut(&group) => {
                group.2.entry(pending.consumer.clone()).or_default().1.push(pending.id);
                group.1.push(pending);
            }
            Some(Part::Entry(entry)) => {
                (nodes, length) = (nodes + usize::from(cutter.take(&entry)), length + 1);
                first_id.get_or_insert(entry.id);
            }
            _ => {}
        }
    }
    output.count(nodes)?;
    let (mut cutter, mut node) = (Cutter::default(), Vec::new());
    for item in items() {
        if let Some(Part::Entry(entry)) = Part::of(item?)? {
            if cutter.take(&entry) {
                write_node(output, &std::mem::take(&mut node))?;
            }
            node.push(entry);
        }
    }
    write_node(output, &node)?;
    output.count(length)?;
    for id in [facts.last_id, first_id.unwrap_or(Id::ZERO), facts.max_deleted_id] {
        write_id(output, id)?;
    }
    output.number(facts.entries_added)?;
    output.count(groups.len())?;
    Ok(groups.into_values().try_for_each(|group| write_group(output, group))?)
}

fn write_id(output: &mut Output<impl Write>, id: Id) -> io::Result<()> {
    output.number(id.ms).and_then(|()| output.number(id.sequence))
}

fn raw(id: Id) -> [u8; 16] {
    (u128::from(id.ms) << 64 | u128::from(id.sequence)).to_be_bytes()
}

fn write_group(
    output: &mut Output<impl Write>,
    (group, pending, consumers): Members,
) -> io::Result<()> {
    output.string(&group.name)?;
    write_id(output, group.last_delivered)?;
    output.number(group.entries_read.unwrap_or(u64::MAX))?;
    output.count(pending.len())?;
    for Pending { id, delivered_ms, deliveries, .. } in pending {
        output.bytes(&raw(id))?;
        output.time(delivered_ms)?;
        output.number(deliveries)?;
    }
    output.count(consumers.len())?;
    for (name, (seen_ms, ids)) in consumers {
        output.string(&name)?;
        output.time(seen_ms)?;
        output.count(ids.len())?;
        ids.into_iter().try_for_each(|id| output.bytes(&raw(id)))?;
    }
    Ok(())
}

fn write_node(output: &mut Output<impl Write>, entries: &[Entry]) -> Result<(), EncodeError> {
    let Some(first) = entries.first() else { return Ok(()) };
    let mut pack =
        Listpack { is_new: output.listpacks == Some(Listpacks::New), ..Listpack::default() };
    let usual = || first.words.iter().step_by(2);
    [entries.len(), 0, usual().len()].into_iter().for_each(|count| pack.integer(count as i64));
    usual().for_each(|field| pack.string(field));
    pack.integer(0);
    for Entry { id, words } in entries {
        let (before, has_usual) = (pack.elements, words.iter().step_by(2).eq(usual()));
        pack.integer(if has_usual { SAME_FIELDS } else { 0 });
        pack.integer(id.ms.wrapping_sub(first.id.ms) as i64);
        pack.integer(id.sequence.wrapping_sub(first.id.sequence) as i64);
        if has_usual {
            words.iter().skip(1).step_by(2).for_each(|value| pack.string(value));
        } else {
            pack.integer(words.len() as i64 / 2);
            words.iter().for_each(|word| pack.string(word));
        }
        pack.integer((pack.elements - before) as i64);
    }
    if let (Some(length), None) = (pack.disputed, output.listpacks) {
        return Err(EncodeError::DisputedLength(length));
    }
    output.string(&raw(first.id))?;
    Ok(output.string(&pack.finish())?)
}

#[derive(Default)]
struct Listpack {
    bytes: Vec<u8>,
    elements: usize,
    is_new: bool,
    /// The length of a string that the two [`Listpacks`] store differently.
    disputed: Option<usize>,
}

impl Listpack {
    fn integer(&mut self, number: i64) {
        match number {
            0..0x80 => self.element(&[number as u8], &[]),
            -0x8000..0x8000 => self.element(&[0xf1], &(number as i16).to_le_bytes()),
            _ => self.element(&[0xf4], &number.to_le_bytes()),
        }
    }

    fn string(&mut self, string: &[u8]) {
        let [a, b, c, d] = (string.len() as u32).to_le_bytes();
        match string.len() {
            ..0x40 => self.element(&[0x80 | a], string),
            0x40..0x1000 => self.element(&[0xe0 | b, a], string),
            _ => self.element(&[0xf0, a, b, c, d], string),
        }
    }

    /// Each ends in its own length, in groups of 7 bits.
    fn element(&mut self, prefix: &[u8], content: &[u8]) {
        let length = prefix.len() + content.len();
        let mut groups = length.ilog2() as usize / 7;
        if [(1 << 14) - 1, (1 << 21) - 1, (1 << 28) - 1].contains(&length) {
            self.disputed = Some(content.len());
            groups += usize::from(!self.is_new);
        }
        self.bytes.extend(prefix);
        self.bytes.extend(content);
        for group in (0..=groups).rev() {
            let goes_on = if group < groups { 0x80 } else { 0 };
            self.bytes.push((length >> (7 * group)) as u8 & 0x7f | goes_on);
        }
        self.elements += 1;
    }

    fn finish(self) -> Vec<u8> {
        let mut whole = Vec::with_capacity(self.bytes.len() + 7);
        whole.put_u32_le(self.bytes.len() as u32 + 7);
        whole.put_u16_le(self.elements.try_into().unwrap_or(u16::MAX));
        whole.extend(self.bytes);
        whole.push(0xff);
        whole
    }
}
