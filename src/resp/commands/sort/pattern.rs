//! The patterns of `BY` and `GET`, which lead from an element to a value in another key.

use bytes::Bytes;

use crate::resp::commands::Error;
use crate::resp::commands::joint::Keys;
use crate::types::{hash, string};

/// Elements times patterns is not bounded by the data, so these bound one `SORT`.
const MAX_LOOKUPS: usize = 1 << 20;
const MAX_LOOKUP_BYTES: usize = 256 << 20;

pub enum Pattern {
    /// `#`
    Element,
    /// It has no `*`, and finds nothing.
    Constant,
    /// The element goes between `prefix` and `suffix`. With a `field`, the key is to be a hash.
    Key { prefix: Bytes, suffix: Bytes, field: Option<Bytes> },
}

impl Pattern {
    pub fn parse(word: Bytes) -> Pattern {
        let Some(star) = word.iter().position(|&byte| byte == b'*') else {
            return if word == "#" { Pattern::Element } else { Pattern::Constant };
        };
        let (prefix, rest) = (word.slice(..star), word.slice(star + 1..));
        // An arrow with nothing after it is a part of the key's name.
        match rest.windows(3).position(|bytes| bytes.starts_with(b"->")) {
            Some(arrow) => {
                let (suffix, field) = (rest.slice(..arrow), Some(rest.slice(arrow + 2..)));
                Pattern::Key { prefix, suffix, field }
            }
            None => Pattern::Key { prefix, suffix: rest, field: None },
        }
    }
}

/// The look-ups of one run. They go on past a key or page that is not at hand, so that the run asks
/// for all of them.
#[derive(Default)]
pub struct Lookups {
    count: usize,
    bytes: usize,
    /// Some of the values so far are wrong, and the run will be repeated.
    pub have_lacked: bool,
}

impl Lookups {
    /// For each element, the value of each pattern.
    pub fn values(
        &mut self,
        keys: &mut Keys<'_>,
        elements: &[Bytes],
        patterns: &[Pattern],
    ) -> Result<Vec<Option<Bytes>>, Error> {
        self.count = self.count.saturating_add(elements.len().saturating_mul(patterns.len()));
        check(self.count, MAX_LOOKUPS, "look-ups")?;
        let pairs =
            elements.iter().flat_map(|it| patterns.iter().map(move |pattern| (it, pattern)));
        pairs.map(|(element, pattern)| self.value(keys, element, pattern)).collect()
    }

    fn value(
        &mut self,
        keys: &mut Keys<'_>,
        element: &Bytes,
        pattern: &Pattern,
    ) -> Result<Option<Bytes>, Error> {
        let value = match pattern {
            Pattern::Element => Some(element.clone()),
            Pattern::Constant => None,
            Pattern::Key { prefix, suffix, field } => {
                let name = Bytes::from([&prefix[..], element, suffix].concat());
                self.bytes += name.len() + field.as_ref().map_or(0, Bytes::len);
                self.read(keys, &name, field.as_deref())?
            }
        };
        self.bytes += value.as_ref().map_or(0, Bytes::len);
        check(self.bytes, MAX_LOOKUP_BYTES, "bytes").map(|()| value)
    }

    /// A key of another type has no value, and nor has a name that is too long for any key.
    fn read(
        &mut self,
        keys: &mut Keys<'_>,
        name: &Bytes,
        field: Option<&[u8]>,
    ) -> Result<Option<Bytes>, Error> {
        let value = match field {
            _ if keys.lacks(name) => Err(Error::NeedsPages),
            Some(field) => keys.with(name, |place| hash::get(place, field)),
            None => keys.with(name, |place| string::get(place)),
        };
        self.have_lacked |= value == Err(Error::NeedsPages);
        match value {
            Err(Error::NeedsPages | Error::WrongType | Error::Key(_)) => Ok(None),
            value => value,
        }
    }
}

fn check(amount: usize, limit: usize, unit: &'static str) -> Result<(), Error> {
    let what = "the list of what BY and GET read";
    if amount <= limit { Ok(()) } else { Err(Error::TooLong { what, limit, unit }) }
}
