//! Operations that change a hash, whatever its form.

use bytes::Bytes;
use indexmap::IndexMap;

use super::form::{self, Form};
use super::{Field, Pair};
use crate::types::number::{Fraction, parse_integer};
use crate::types::{Error, Place};

/// What a write does to the expiry of its fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lifetime {
    Keep,
    Forever,
    /// Up to [`MAX_EXPIRY_MS`](super::MAX_EXPIRY_MS). A time that is past deletes the field.
    Until(u64),
}

/// What has become of a field that was to get another [`Lifetime`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Absent,
    Unchanged,
    Changed,
    Deleted,
}

/// The fields that an operation names, each with whether it has been written.
struct Edit<'a> {
    fields: IndexMap<&'a [u8], (Option<Field>, bool)>,
    /// The cluster's time is an interval, and "now" must count as past at both of its ends.
    now_ms: u64,
}

impl Edit<'_> {
    fn get(&self, name: &[u8]) -> Option<&Field> {
        self.fields.get(name)?.0.as_ref()
    }

    /// Returns the field as it was.
    fn replace(&mut self, name: &[u8], new: Option<Field>) -> Option<Field> {
        let (field, is_written) = self.fields.get_mut(name)?;
        *is_written |= field.is_some() || new.is_some();
        std::mem::replace(field, new)
    }

    /// Says whether the field is new.
    fn put(&mut self, name: &[u8], value: Bytes, lifetime: Lifetime) -> bool {
        let expires_at_ms = match lifetime {
            Lifetime::Keep => self.get(name).and_then(|field| field.expires_at_ms),
            Lifetime::Forever => None,
            Lifetime::Until(at_ms) => Some(at_ms),
        };
        let is_past = matches!(lifetime, Lifetime::Until(at_ms) if at_ms <= self.now_ms);
        self.replace(name, (!is_past).then_some(Field { value, expires_at_ms })).is_none()
    }
}

/// Lets `work` change the fields that have these `names`, and stores what it has written.
fn edit<R>(
    place: &mut Place<'_>,
    names: &[Bytes],
    work: impl FnOnce(&mut Edit<'_>) -> Result<R, Error>,
) -> Result<R, Error> {
    let found = Form::of(place)?.get_many(names)?;
    let fields = names.iter().zip(found).map(|(name, field)| (&name[..], (field, false))).collect();
    let mut edit = Edit { fields, now_ms: place.time.late_ms() };
    let result = work(&mut edit)?;
    let written = edit.fields.into_iter().filter(|(_, (_, is_written))| *is_written);
    let changes: Vec<_> = written.map(|(name, (field, _))| (name, field)).collect();
    if !changes.is_empty() {
        form::store(place, &changes)?;
    }
    Ok(result)
}

/// Writes `pairs` if all of their fields exist, or none does, as `must_exist` asks. If it did, returns
/// how many of the fields are new.
pub fn set_if(
    place: &mut Place<'_>,
    pairs: &[Pair],
    must_exist: Option<bool>,
    lifetime: Lifetime,
) -> Result<Option<usize>, Error> {
    let names: Vec<_> = pairs.iter().map(|(name, _)| name.clone()).collect();
    edit(place, &names, |edit| {
        let holds = |wanted| names.iter().all(|name| edit.get(name).is_some() == wanted);
        let applies = must_exist.is_none_or(holds);
        let is_new = |(name, value): &&Pair| edit.put(name, value.clone(), lifetime);
        Ok(applies.then(|| pairs.iter().filter(is_new).count()))
    })
}

/// Returns how many of the fields are new. None of them then expires.
pub fn set(place: &mut Place<'_>, pairs: &[Pair]) -> Result<usize, Error> {
    set_if(place, pairs, None, Lifetime::Forever).map(Option::unwrap_or_default)
}

/// Returns the values that the fields had.
pub fn remove(place: &mut Place<'_>, names: &[Bytes]) -> Result<Vec<Option<Bytes>>, Error> {
    edit(place, names, |edit| {
        Ok(names.iter().map(|name| edit.replace(name, None).map(|field| field.value)).collect())
    })
}

/// Adds to an integer, for which an absent field is 0. Returns the sum.
pub fn add(place: &mut Place<'_>, name: &Bytes, step: i64) -> Result<i64, Error> {
    edit(place, std::slice::from_ref(name), |edit| {
        let old = edit.get(name).map_or(Some(0), |old| parse_integer(&old.value));
        let sum = old.ok_or(Error::FieldNotInteger)?.checked_add(step).ok_or(Error::Overflow)?;
        edit.put(name, sum.to_string().into(), Lifetime::Keep);
        Ok(sum)
    })
}

/// The same for a fraction. Returns the sum as it is stored.
pub fn add_fraction(place: &mut Place<'_>, name: &Bytes, step: Fraction) -> Result<Bytes, Error> {
    edit(place, std::slice::from_ref(name), |edit| {
        let old = edit.get(name).map_or(Some(Fraction::ZERO), |old| Fraction::parse(&old.value));
        let sum = Bytes::from(old.ok_or(Error::FieldNotFloat)?.add(step)?);
        edit.put(name, sum.clone(), Lifetime::Keep);
        Ok(sum)
    })
}

/// Gives a `lifetime` to each field whose present expiry `allows` it. Returns also the value that it had.
pub fn set_lifetimes(
    place: &mut Place<'_>,
    names: &[Bytes],
    lifetime: Lifetime,
    allows: impl Fn(Option<u64>) -> bool,
) -> Result<Vec<(Outcome, Option<Bytes>)>, Error> {
    let set = |edit: &mut Edit<'_>, name: &Bytes| {
        let Some(Field { value, expires_at_ms }) = edit.get(name).cloned() else {
            return (Outcome::Absent, None);
        };
        if (lifetime, expires_at_ms) == (Lifetime::Forever, None) || !allows(expires_at_ms) {
            return (Outcome::Unchanged, Some(value));
        }
        edit.put(name, value.clone(), lifetime);
        (if edit.get(name).is_some() { Outcome::Changed } else { Outcome::Deleted }, Some(value))
    };
    edit(place, names, |edit| Ok(names.iter().map(|name| set(edit, name)).collect()))
}
