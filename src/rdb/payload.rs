//! What `DUMP` gives and `RESTORE` takes: one value, the version of its format, and a checksum.

use bytes::Bytes;
use indexmap::IndexMap;

use super::input::{CRC, Input};
use super::output::{Dialect, EncodeError, Output};
use super::values::{self, Product, Value};
use super::{NEWEST_OF_REDIS, NEWEST_OF_VALKEY, Sink};
use crate::protocol::tree_work::Start;
use crate::protocol::{Entry, Kind};
use crate::types::bulk::{self, Indexer, MAX_READ_BYTES};
use crate::types::hash::{self, Field};
use crate::types::tree::{self, Item};
use crate::types::{self, Place, expiry};

/// The most memory that the elements of one payload may take, and what each takes beside its bytes.
const MAX_UNPACKED_BYTES: usize = 128 << 20;
const ELEMENT_BYTES: usize = 96;

/// Why a payload is not restored. Where Redis has the same error, the words are its own.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum PayloadError {
    #[error("ERR DUMP payload version or checksum are wrong")]
    Footer,
    #[error("ERR Bad data format")]
    Damaged,
    #[error("UNSUPPORTED DStore has no {0}; nothing was changed")]
    OtherType(&'static str),
    #[error(
        "UNSUPPORTED the payload unpacks to over {} MiB; load it with `dstore import`",
        MAX_UNPACKED_BYTES >> 20
    )]
    TooLarge,
    #[error(transparent)]
    Value(#[from] types::Error),
}

/// `None` if the key is absent. It has the oldest version that can hold the value.
pub fn dump(place: &mut Place<'_>) -> Result<Option<Bytes>, types::Error> {
    let Some(entry) = place.entry().cloned() else { return Ok(None) };
    let (mut items, mut next) = (Vec::new(), Some(Start::Rank(0)));
    while let Some(from) = next
        && let Some(piece) = bulk::read(place, &from, MAX_READ_BYTES)?
    {
        for item in tree::unpack(&piece.items) {
            items.push(item.map(|item| [item.0, item.1].map(|part| piece.items.slice_ref(part)))?);
        }
        next = piece.next;
    }
    let encode = |dialect| {
        let mut output = Output::new(Vec::new(), dialect);
        if entry.kind.is_tree() {
            let items = || items.iter().cloned().map(|[key, value]| Ok((key, value)));
            output.collection(None, entry.kind, items, place.time.early_ms())?;
        } else {
            output.plain(None, &entry)?;
        }
        Ok(output.end_payload()?)
    };
    let encoded = match encode(Dialect::Redis7) {
        Err(EncodeError::FieldsExpire) => encode(Dialect::Redis74),
        encoded => encoded,
    };
    encoded.map(|payload| Some(payload.into())).map_err(|_| types::Error::Damaged)
}

/// A payload of a type's code and a value.
#[cfg(any(test, fuzzing))]
pub fn seal(body: &[u8]) -> Vec<u8> {
    let summed = [body, &(NEWEST_OF_REDIS as u16).to_le_bytes()].concat();
    [&summed[..], &CRC.checksum(&summed).to_le_bytes()].concat()
}

/// Checks `payload` and reads its value.
pub fn read(payload: &[u8], sink: &mut dyn Sink) -> Result<Value, PayloadError> {
    let (summed, checksum) = payload.split_last_chunk().ok_or(PayloadError::Footer)?;
    let (body, version) = summed.split_last_chunk().ok_or(PayloadError::Footer)?;
    let product = match u16::from_le_bytes(*version).into() {
        _ if CRC.checksum(summed) != u64::from_le_bytes(*checksum) => Err(PayloadError::Footer),
        ..=NEWEST_OF_REDIS => Ok(Product::Redis),
        NEWEST_OF_VALKEY => Ok(Product::Valkey),
        _ => Err(PayloadError::Footer),
    }?;
    let mut input = Input::new(body, body.len() as u64);
    let value = input.byte().and_then(|code| values::read(&mut input, product, code, sink));
    value.map_err(|_| PayloadError::Damaged)
}

/// Replaces the key by the value in `payload`.
pub fn restore(
    place: &mut Place<'_>,
    payload: &[u8],
    expires_at_ms: Option<u64>,
) -> Result<(), PayloadError> {
    let mut unpacked = Unpacked::default();
    let (kind, value) = match read(payload, &mut unpacked)? {
        Value::String(value) => (Kind::String, value),
        // Redis has no empty collection either.
        Value::Collection(_) if unpacked.bytes == 0 => return Err(PayloadError::Damaged),
        Value::Collection(kind) => match unpacked.flat_hash(place.max_value_bytes) {
            Some(flat) => (Kind::Hash, flat),
            None => return unpacked.write_tree(place, kind, expires_at_ms),
        },
        Value::TooLarge => return Err(PayloadError::TooLarge),
        Value::Other(what) => return Err(PayloadError::OtherType(what)),
    };
    types::check_size(place, value.len())?;
    place.set(Some(Entry { kind, value, expires_at_ms }));
    Ok(())
}

#[derive(Default)]
struct Unpacked {
    items: Vec<Item>,
    fields: IndexMap<Bytes, Field>,
    bytes: usize,
}

impl Sink for Unpacked {
    fn item(&mut self, item: Item) -> bool {
        self.bytes += ELEMENT_BYTES + item.0.len() + item.1.len();
        self.items.push(item);
        self.bytes <= MAX_UNPACKED_BYTES
    }

    fn field(&mut self, name: Bytes, value: Bytes, expires_at_ms: Option<u64>) -> bool {
        self.bytes += ELEMENT_BYTES + name.len() + value.len();
        self.fields.insert(name, Field { value, expires_at_ms });
        self.bytes <= MAX_UNPACKED_BYTES
    }
}

/// Items with empty keys keep their order. Of others that have the same key, the first counts.
fn sort(items: &mut Vec<Item>) {
    items.sort_by(|one, other| one.0.cmp(&other.0));
    items.dedup_by(|later, first| !later.0.is_empty() && later.0 == first.0);
}

impl Unpacked {
    fn flat_hash(&self, max_value_bytes: usize) -> Option<Bytes> {
        let is_lasting = self.fields.values().all(|field| field.expires_at_ms.is_none());
        let parts = self.fields.iter().flat_map(|(name, field)| [name, &field.value]);
        let flat = (is_lasting && !self.fields.is_empty()).then(|| hash::value(parts))?;
        hash::suits_flat(&flat, max_value_bytes).then_some(flat)
    }

    fn write_tree(
        mut self,
        place: &mut Place<'_>,
        kind: Kind,
        own_expiry_ms: Option<u64>,
    ) -> Result<(), PayloadError> {
        self.items.extend(self.fields.iter().map(|(name, field)| hash::item_of(name, field)));
        sort(&mut self.items);
        let (mut indexer, mut all) = (Indexer::new(kind, place.time.late_ms()), Vec::new());
        for item in self.items {
            indexer.add(item, |item| all.push(item)).map_err(|_| PayloadError::Damaged)?;
        }
        let (kind, expires_at_ms) = indexer.finish(own_expiry_ms, |item| all.push(item));
        if all.is_empty() || expires_at_ms.is_some_and(|at| at <= place.time.late_ms()) {
            place.set(None);
            return Ok(());
        }
        sort(&mut all);
        let mut packed = Vec::new();
        all.into_iter().for_each(|(key, value)| tree::pack(&mut packed, &key, &value));
        bulk::write(place, kind, &packed)?;
        expiry::replace(place, expires_at_ms);
        Ok(())
    }
}
