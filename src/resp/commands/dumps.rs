//! `DUMP` and `RESTORE`, by which migration tools move single keys.

use super::arguments::integer;
use super::{Arguments, Bound, Error, Operation};
use crate::rdb::payload::{self, PayloadError};
use crate::resp::wire::Value;
use crate::types::expiry::Expiry;

pub fn dump(_: &mut Arguments) -> Bound {
    Ok(Operation::bulky(|place| Ok(payload::dump(place)?.into())))
}

pub fn restore(arguments: &mut Arguments) -> Bound {
    let (time, payload) = (arguments.word()?, arguments.word()?);
    let (mut replaces, mut is_absolute, mut hint) = (false, false, None);
    while !arguments.remaining().is_empty() {
        arguments.flags([("replace", &mut replaces), ("absttl", &mut is_absolute)]);
        // These two only steer Redis's eviction, and exclude each other.
        if hint != Some("freq") && arguments.flag_before("idletime", 1) {
            hint = Some("idletime");
            if arguments.integer()? < 0 {
                return Err(Error::Argument("Invalid IDLETIME value, must be >= 0"));
            }
        } else if hint != Some("idletime") && arguments.flag_before("freq", 1) {
            hint = Some("freq");
            if !(0..=255).contains(&arguments.integer()?) {
                return Err(Error::Argument("Invalid FREQ value, must be >= 0 and <= 255"));
            }
        } else {
            arguments.end()?;
        }
    }
    Ok(Operation::update(move |place| {
        if !replaces && place.entry().is_some() {
            return Err(Error::OfType("BUSYKEY Target key name already exists.".into()));
        }
        let expiry = match integer(&time)? {
            ..0 => return Err(Error::Argument("Invalid TTL value, must be >= 0")),
            0 => None,
            ms => Some(if is_absolute { Expiry::AtUnix(ms) } else { Expiry::After(ms) }),
        };
        let at = |expiry: Expiry| expiry.unix_ms(place).ok_or(Error::InvalidExpiry("restore"));
        let expires_at_ms = expiry.map(at).transpose()?;
        match payload::restore(place, &payload, expires_at_ms) {
            Ok(()) => Ok(Value::OK),
            Err(PayloadError::Value(error)) => Err(error.into()),
            Err(error) => Err(Error::OfType(error.to_string())),
        }
    }))
}
