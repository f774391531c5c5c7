//! The value of a hash: each field and each value after its length in 4 bytes, in the order in
//! which the fields were added.

use bytes::{Buf, BufMut, Bytes};

pub fn pairs(mut value: Bytes) -> impl Iterator<Item = (Bytes, Bytes)> {
    let mut take = move || {
        let length = value.try_get_u32().ok()? as usize;
        (length <= value.len()).then(|| value.split_to(length))
    };
    std::iter::from_fn(move || take().zip(take()))
}

/// The size of the value that has these fields and values, in turn.
pub fn size(parts: impl Iterator<Item = impl AsRef<[u8]>>) -> usize {
    parts.map(|part| 4 + part.as_ref().len()).sum()
}

pub fn value(parts: impl Iterator<Item = impl AsRef<[u8]>> + Clone) -> Bytes {
    let mut value = Vec::with_capacity(size(parts.clone()));
    for part in parts {
        value.put_u32(part.as_ref().len() as u32);
        value.put_slice(part.as_ref());
    }
    value.into()
}
