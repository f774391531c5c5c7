//! Writes the value of one key.

use std::io::{self, Write};

use bytes::Bytes;

use super::output::{Dialect, EncodeError, Output};
use super::{code, encode_stream};
use crate::protocol::{Entry, Kind};
use crate::types::hash::{self, Field};
use crate::types::tree::Item;
use crate::types::{self, members, sorted_set};

/// What a file has before a value, beside its type.
pub struct Name<'a> {
    pub database: u8,
    pub key: &'a [u8],
    pub expires_at_ms: Option<u64>,
}

impl<W: Write> Output<W> {
    fn begin(&mut self, type_code: u8, name: Option<Name<'_>>) -> io::Result<()> {
        let Some(Name { database, key, expires_at_ms }) = name else {
            return self.bytes(&[type_code]);
        };
        if self.database.replace(database) != Some(database) {
            self.bytes(&[code::DATABASE, database])?;
        }
        if let Some(at) = expires_at_ms {
            self.bytes(&[code::EXPIRY_MS]).and_then(|()| self.time(at))?;
        }
        self.bytes(&[type_code]).and_then(|()| self.string(key))
    }

    /// A string or a flat hash.
    pub fn plain(&mut self, name: Option<Name<'_>>, entry: &Entry) -> Result<(), EncodeError> {
        match entry.kind {
            Kind::String => Ok(self.begin(0, name).and_then(|()| self.string(&entry.value))?),
            Kind::Hash => self.hash(name, || {
                let field = |value| Field { value, expires_at_ms: None };
                hash::pairs(entry.value.clone()).map(move |(name, value)| Ok((name, field(value))))
            }),
            _ => Err(types::Error::Damaged.into()),
        }
    }

    /// `items` gives the [primary](crate::types::bulk) items in their order, as often as it is called.
    /// Fields that have expired by `now_ms` are left out.
    pub fn collection<I: Iterator<Item = io::Result<Item>>>(
        &mut self,
        name: Option<Name<'_>>,
        kind: Kind,
        items: impl Fn() -> I,
        now_ms: u64,
    ) -> Result<(), EncodeError> {
        let type_code = match kind {
            Kind::List => 1,
            Kind::Set => 2,
            Kind::SortedSet => 5,
            Kind::Stream => {
                self.begin(19, name)?;
                return encode_stream::write(self, items);
            }
            _ => {
                let has_expired =
                    |field: &Field| field.expires_at_ms.is_some_and(|at| at <= now_ms);
                return self.hash(name, || {
                    let fields = items().map(|item| Ok(hash::field_of(item?)?));
                    fields.filter(|read| !matches!(read, Ok((_, field)) if has_expired(field)))
                });
            }
        };
        self.begin(type_code, name)?;
        self.count(items().try_fold(0, |count, item| item.map(|_| count + 1))?)?;
        for item in items() {
            match kind {
                Kind::List => self.string(&item?.1)?,
                Kind::Set => self.string(&members::named(item?).0)?,
                _ => {
                    let (member, score) = sorted_set::scored(item?)?;
                    self.string(&member).and_then(|()| self.bytes(&score.to_le_bytes()))?;
                }
            }
        }
        Ok(())
    }

    fn hash<I: Iterator<Item = Result<(Bytes, Field), EncodeError>>>(
        &mut self,
        name: Option<Name<'_>>,
        fields: impl Fn() -> I,
    ) -> Result<(), EncodeError> {
        let (mut count, mut earliest_ms) = (0, None);
        for field in fields() {
            earliest_ms = field?.1.expires_at_ms.into_iter().chain(earliest_ms).min();
            count += 1;
        }
        let form = earliest_ms.map(|at| (self.dialect, at));
        match form {
            None => self.begin(4, name)?,
            Some((Dialect::Redis7, _)) => return Err(EncodeError::FieldsExpire),
            Some((Dialect::Redis74, at)) => self.begin(24, name).and_then(|()| self.time(at))?,
            Some((Dialect::Valkey9, _)) => self.begin(22, name)?,
        }
        self.count(count)?;
        for field in fields() {
            let (name, Field { value, expires_at_ms }) = field?;
            if let Some((Dialect::Redis74, earliest_ms)) = form {
                self.number(expires_at_ms.map_or(0, |at| (at - earliest_ms).saturating_add(1)))?;
            }
            self.string(&name).and_then(|()| self.string(&value))?;
            if let Some((Dialect::Valkey9, _)) = form {
                self.bytes(&expires_at_ms.unwrap_or(u64::MAX).to_le_bytes())?;
            }
        }
        Ok(())
    }
}
