//! Puts any bytes through the parsers that come after a checksum.

use bytes::Bytes;

use super::catalog::Table;
use super::entry::{Address, Encoded};
use super::memtable::Batch;
use super::table::Footer;
use super::values::Header;
use crate::protocol::Key;
use crate::storage::{Totals, codec};

pub fn parse_stored(bytes: &[u8]) {
    let whole = Bytes::copy_from_slice(bytes);
    let _ = Batch::decode(Totals::default(), &whole);
    let _ = Totals::take(&mut &whole[..]);
    let _ = Header::decode(bytes, Address { file: 1, offset: 0 });
    let mut rest = &whole[..];
    while let Ok(encoded) = Encoded::take(&mut rest) {
        let _ = (encoded.key(&whole), encoded.entry(&whole, &[7, 8]));
    }
    let table = Table { number: 1, last: 0, bytes: 0, footer_at: 0, weight: 0 };
    if let Ok(footer) = Footer::decode(&table, bytes) {
        let _ = (footer.may_have(&Key::internal("k")), footer.block_for(1 << 40));
    }
    let sealed = codec::seal(b"k", bytes.into());
    let _ = (codec::decode_key(bytes), codec::take_entry(&mut &whole[..]));
    let _ = (codec::decode_head(b"k", &sealed), codec::decode_record(b"k", sealed.into()));
}
