//! What has been read of one collection.

use std::io::BufRead;

use bytes::Bytes;

use super::error::DumpError;
use super::input::Input;
use super::packed::{Packed, Packing};
use crate::protocol::VALUE_CEILING_BYTES;
use crate::types::tree::Item;

/// Takes what is read of a collection, in any order. Each method says whether it has room for more.
pub trait Sink {
    /// A [primary](crate::types::bulk) item of anything but a hash.
    fn item(&mut self, item: Item) -> bool;

    fn field(&mut self, name: Bytes, value: Bytes, expires_at_ms: Option<u64>) -> bool;
}

pub struct Items<'a> {
    pub sink: &'a mut dyn Sink,
    /// No cluster would take some part of it.
    pub is_too_large: bool,
}

impl Items<'_> {
    pub fn add(&mut self, item: Item) {
        self.is_too_large = self.is_too_large || !self.sink.item(item);
    }

    pub fn add_field(&mut self, name: Bytes, value: Bytes, expires_at_ms: Option<u64>) {
        self.is_too_large = self.is_too_large || !self.sink.field(name, value, expires_at_ms);
    }

    /// `None` if it is too large.
    pub fn string<R: BufRead>(&mut self, input: &mut Input<R>) -> Result<Option<Bytes>, DumpError> {
        let room = if self.is_too_large { 0 } else { VALUE_CEILING_BYTES };
        input.string(room).inspect(|string| self.is_too_large |= string.is_none())
    }

    /// Reads a packed string, and calls `each` until that has taken all its elements.
    pub fn unpack<R: BufRead>(
        &mut self,
        input: &mut Input<R>,
        packing: Packing,
        mut each: impl FnMut(&mut Items, &mut Packed) -> Option<()>,
    ) -> Result<(), DumpError> {
        let Some(bytes) = self.string(input)? else { return Ok(()) };
        let nonsense = || input.damaged("a packed collection makes no sense");
        let mut packed = Packed::new(packing, bytes).ok_or_else(nonsense)?;
        while !packed.is_at_end() {
            each(self, &mut packed).ok_or_else(nonsense)?;
        }
        Ok(())
    }
}
