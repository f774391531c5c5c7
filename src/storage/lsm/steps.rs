//! The three kinds of step that change the files. Each is short, and fills in one [`Draft`].

use bytes::Bytes;

use super::catalog::{FileId, Run};
use super::draft::Draft;
use super::entry::{Address, Entry, Value};
use super::memtable::Memtable;
use super::reader::{LastRead, Merged};
use super::values::{CHECKSUM_BYTES, HEADER_BYTES, Header};
use crate::protocol::{Key, Position};
use crate::storage::StorageError;

const READ_AHEAD_BYTES: u64 = 256 << 10;

/// Writes a sealed memtable as the newest run, and counts the large values that it replaces as garbage.
pub fn flush(draft: &mut Draft<'_>, memtable: &Memtable) -> Result<(), StorageError> {
    let is_base = draft.old.runs.is_empty();
    for (key, entry) in &memtable.entries {
        let replaced = match entry.replaces_large.then(|| draft.reader.find(draft.old, key)) {
            // Writes must go on beside a damaged table. Its values are then only freed later.
            None | Some(Err(StorageError::Damaged(_))) => None,
            Some(found) => found?,
        };
        if let Some(Entry { head, value: Value::InFile(address), .. }) = replaced {
            draft.release(key, &head, address);
            draft.next.large_bytes = draft.next.large_bytes.saturating_sub(head.value_bytes.into());
        }
        draft.add_record(key, entry.head, entry.value.clone(), is_base)?;
    }
    draft.next.totals = memtable.totals;
    draft.push_run(is_base)
}

/// Starts to merge the newest `inputs` runs.
pub fn begin_merge(draft: &mut Draft<'_>, inputs: usize) -> Result<(), StorageError> {
    let is_base = inputs == draft.next.runs.len();
    draft.next.runs.insert(0, Run { inputs, is_base, ..Run::default() });
    merge(draft, 0)
}

/// Adds one table to the run at `output`, and drops the tables of its inputs that it has passed.
/// A merge of any size thus needs little more room than a table for each input.
pub fn merge(draft: &mut Draft<'_>, output: usize) -> Result<(), StorageError> {
    let Run { inputs, is_base, .. } = draft.next.runs[output];
    let places = output + 1..output + 1 + inputs;
    let (reader, runs) = (draft.reader, draft.next.runs[places.clone()].to_vec());
    let mut merged = Merged::new(runs.iter().map(|run| reader.entries(run, 0, Position::MAX)))?;
    let (mut last, mut rest_from) = (None, None);
    while let Some((key, entry)) = merged.next()? {
        let has_read_enough = merged.read_weight >= 3 * draft.sizes.table()
            && last.is_some_and(|last| last != key.position());
        if has_read_enough || draft.table_is_full(&key) {
            rest_from = Some(key.position());
            break;
        }
        last = Some(key.position());
        draft.add(&key, &entry, is_base)?;
    }
    let tables = draft.take_tables()?;
    let runs = &mut draft.next.runs;
    runs[output].tables.extend(tables);
    if let Some(from) = rest_from {
        for run in &mut runs[places] {
            run.from = from;
            run.tables.retain(|table| table.last >= from);
        }
    } else {
        runs.drain(places);
        runs[output].inputs = 0;
        if runs[output].tables.is_empty() {
            runs.remove(output);
        }
    }
    Ok(())
}

/// Moves the live values in one stretch of a value file, from `start` on, and returns where the
/// next stretch begins, if there is one. The file goes once it has no live value left.
///
/// The new addresses become the newest run. That is still below the memtables, so a write that has
/// come meanwhile wins without any lock.
pub fn clean(draft: &mut Draft<'_>, start: Address) -> Result<Option<Address>, StorageError> {
    draft.open_values.take_if(|&mut open| open == start.file);
    let file = draft.reader.file(FileId::Values(start.file))?;
    let length = draft.old.values.get(&start.file).map_or(0, |file| file.bytes).min(file.length()?);
    let end = length.min(start.offset + draft.sizes.journal).max(start.offset);
    let (mut window, mut window_at) = (Bytes::new(), start.offset);
    let mut read = |offset: u64, bytes: u64| {
        if offset + bytes > window_at + window.len() as u64 {
            let ahead = bytes.max(READ_AHEAD_BYTES).min(length - offset);
            (window, window_at) = (file.read(offset, ahead as usize)?.into(), offset);
        }
        let from = (offset - window_at) as usize;
        Ok::<_, StorageError>(window.slice(from..window.len().min(from + bytes as usize)))
    };
    let (mut address, mut moved, mut moved_bytes) = (start, Vec::new(), 0);
    let mut last_read = LastRead::default();
    while address.offset < end && moved_bytes < draft.sizes.table() {
        let header = Header::decode(&read(address.offset, HEADER_BYTES as u64)?, address);
        let Some(header) = header.filter(|header| address.offset + header.stored_bytes() <= length)
        else {
            // Damage. The next header is searched for.
            address.offset += 1;
            continue;
        };
        let name_end = HEADER_BYTES + usize::from(header.name_bytes);
        let name = Bytes::copy_from_slice(&read(address.offset, name_end as u64)?[HEADER_BYTES..]);
        if let Ok(key) = Key::try_from((header.tag, name))
            && let Some(entry) = draft.reader.find_next(draft.old, &key, &mut last_read)?
            && entry.value == Value::InFile(address)
            && header == Header::of(&key, &entry.head)
        {
            let stored = read(address.offset, header.stored_bytes())?;
            let (value, checksum) =
                stored[name_end..].split_at(stored.len() - name_end - CHECKSUM_BYTES);
            let value = Value::InFile(draft.append(&key, &entry.head, [value, checksum])?);
            draft.release(&key, &entry.head, address);
            moved_bytes += header.stored_bytes();
            moved.push((key, Entry { value, ..entry }));
        }
        address.offset += header.stored_bytes();
    }
    moved.sort_unstable_by(|a, b| a.0.cmp(&b.0));
    moved.iter().try_for_each(|(key, entry)| draft.add(key, entry, false))?;
    draft.push_run(false)?;
    Ok((address.offset < length).then_some(address))
}
