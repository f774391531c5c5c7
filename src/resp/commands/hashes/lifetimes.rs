//! Commands that list their fields after `FIELDS`. Most concern the expiry of those.

use bytes::Bytes;

use crate::protocol::Draft;
use crate::resp::commands::arguments::{choose, integer};
use crate::resp::commands::expiry::{Unit, unix_ms};
use crate::resp::commands::{Arguments, Bound, Error, Operation, quote};
use crate::resp::wire::Value;
use crate::types::expiry::{Condition, Expiry};
use crate::types::hash::{self, Field, Lifetime, Outcome};

const ABSENT: i64 = -2;
const NO_EXPIRY: i64 = -1;

/// Redis reports a key of the wrong type before any wrong argument.
fn after_type(bind: impl FnOnce() -> Bound) -> Bound {
    bind().or_else(|error| {
        Ok(Operation::head(move |draft| {
            hash::check_type(draft)?;
            Err(error.clone())
        }))
    })
}

/// Reads `FIELDS`, a count, and so many times `width` words. Before and after those, `option` reads the
/// next option if it knows it, and says whether it did.
fn fields(
    arguments: &mut Arguments,
    width: usize,
    mut option: impl FnMut(&mut Arguments) -> Result<bool, Error>,
) -> Result<Vec<Bytes>, Error> {
    let mut fields = None;
    while !arguments.remaining().is_empty() {
        if fields.is_none() && arguments.flag("fields") {
            let count = arguments.integer().ok().and_then(|count| usize::try_from(count).ok());
            let count = count.filter(|&count| count > 0);
            let count =
                count.ok_or(Error::Argument("Number of fields must be a positive integer"))?;
            if count > arguments.remaining().len() / width {
                return Err(Error::Argument(
                    "The `numfields` parameter must match the number of arguments",
                ));
            }
            fields =
                Some(std::iter::from_fn(|| arguments.optional()).take(count * width).collect());
        } else if !option(arguments)? {
            return Err(Error::Unknown {
                what: "unknown argument",
                word: quote(&arguments.word()?),
            });
        }
    }
    fields
        .ok_or(Error::Argument("Mandatory argument FIELDS is missing or not at the right position"))
}

fn only_fields(arguments: &mut Arguments) -> Result<Vec<Bytes>, Error> {
    fields(arguments, 1, |_| Ok(false))
}

fn expiry(unit: Unit, amount: &[u8], command: &'static str) -> Result<Expiry, Error> {
    match integer(amount)? {
        ..0 => Err(Error::Argument("invalid expire time, must be >= 0")),
        amount => unit.expiry(amount, command),
    }
}

fn deadline(expiry: Expiry, draft: &Draft, command: &'static str) -> Result<u64, Error> {
    let at_ms = unix_ms(expiry, draft, command)?;
    if at_ms <= hash::MAX_EXPIRY_MS { Ok(at_ms) } else { Err(Error::InvalidExpiry(command)) }
}

/// The option of `HGETEX` and `HSETEX` that concerns the expiry.
#[derive(Clone, Copy)]
enum Timing {
    Expires(Expiry),
    /// `PERSIST` or `KEEPTTL`.
    Plain(Lifetime),
}

impl Timing {
    /// Reads the next option into `chosen` if it is one of these, and says whether it was.
    fn read(
        chosen: &mut Option<Timing>,
        arguments: &mut Arguments,
        plain: (&str, Lifetime),
    ) -> Result<bool, Error> {
        let timing = if let Some(unit) = arguments.keyword(&Unit::OPTIONS) {
            Timing::Expires(expiry(unit, &arguments.word()?, arguments.name)?)
        } else if let Some(lifetime) = arguments.keyword(&[plain]) {
            Timing::Plain(lifetime)
        } else {
            return Ok(false);
        };
        chosen.replace(timing).map_or(Ok(true), |_| Err(Error::Syntax))
    }

    fn lifetime(self, draft: &Draft, command: &'static str) -> Result<Lifetime, Error> {
        match self {
            Timing::Expires(expiry) => deadline(expiry, draft, command).map(Lifetime::Until),
            Timing::Plain(lifetime) => Ok(lifetime),
        }
    }
}

fn codes(outcomes: Vec<(Outcome, Option<Bytes>)>, unchanged: i64) -> Value {
    let code = |(outcome, _)| match outcome {
        Outcome::Absent => ABSENT,
        Outcome::Unchanged => unchanged,
        Outcome::Changed => 1,
        Outcome::Deleted => 2,
    };
    Value::Array(outcomes.into_iter().map(code).map(Value::Integer).collect())
}

/// The unit of the command on keys that has the same name but for the first letter.
fn unit_of(command: &str) -> Unit {
    Unit::of_command(command.trim_start_matches('h'))
}

pub fn hexpire(arguments: &mut Arguments) -> Bound {
    after_type(|| {
        let (command, mut chosen) = (arguments.name, None);
        let expiry = expiry(unit_of(command), &arguments.word()?, command)?;
        let names = fields(arguments, 1, |arguments| {
            let flag = arguments.keyword(&[("nx", 0), ("xx", 1), ("gt", 2), ("lt", 3)]);
            flag.map_or(Ok(false), |flag| choose(&mut chosen, flag).map(|()| true))
        })?;
        let [has_none, has_one, extends, shortens] = [0, 1, 2, 3].map(|flag| chosen == Some(flag));
        let condition = Condition { has_none, has_one, extends, shortens };
        Ok(Operation::update(move |place| {
            hash::check_type(place)?;
            let at_ms = deadline(expiry, place, command)?;
            let allows = |old| condition.allows(old, at_ms);
            Ok(codes(hash::set_lifetimes(place, &names, Lifetime::Until(at_ms), allows)?, 0))
        }))
    })
}

pub fn hpersist(arguments: &mut Arguments) -> Bound {
    after_type(|| {
        let names = only_fields(arguments)?;
        Ok(Operation::update(move |place| {
            Ok(codes(hash::set_lifetimes(place, &names, Lifetime::Forever, |_| true)?, NO_EXPIRY))
        }))
    })
}

pub fn httl(arguments: &mut Arguments) -> Bound {
    after_type(|| {
        let (unit, names) = (unit_of(arguments.name), only_fields(arguments)?);
        Ok(Operation::read(move |place| {
            let since_ms = if unit.absolute { 0 } else { place.time.late_ms() };
            let time = |field: Option<Field>| match field.map(|field| field.expires_at_ms) {
                None => Value::Integer(ABSENT),
                Some(None) => Value::Integer(NO_EXPIRY),
                Some(Some(at_ms)) => {
                    Value::count(at_ms.saturating_sub(since_ms).div_ceil(unit.milliseconds as u64))
                }
            };
            Ok(Value::Array(hash::get_many(place, &names)?.into_iter().map(time).collect()))
        }))
    })
}

pub fn hgetdel(arguments: &mut Arguments) -> Bound {
    after_type(|| {
        let names = only_fields(arguments)?;
        Ok(Operation::update(move |place| {
            Ok(Value::Array(hash::remove(place, &names)?.into_iter().map(Value::from).collect()))
        }))
    })
}

pub fn hgetex(arguments: &mut Arguments) -> Bound {
    after_type(|| {
        let (command, mut timing) = (arguments.name, None);
        let persist = ("persist", Lifetime::Forever);
        let names =
            fields(arguments, 1, |arguments| Timing::read(&mut timing, arguments, persist))?;
        Ok(Operation::update(move |place| {
            hash::check_type(place)?;
            let lifetime = timing.map_or(Ok(Lifetime::Keep), |it| it.lifetime(place, command))?;
            let found = hash::set_lifetimes(place, &names, lifetime, |_| timing.is_some())?;
            Ok(Value::Array(found.into_iter().map(|(_, value)| value.into()).collect()))
        }))
    })
}

pub fn hsetex(arguments: &mut Arguments) -> Bound {
    let (command, mut timing, mut must_exist) = (arguments.name, None, None);
    let words = fields(arguments, 2, |arguments| {
        match arguments.keyword(&[("fnx", false), ("fxx", true)]) {
            Some(wanted) => must_exist.replace(wanted).map_or(Ok(true), |_| Err(Error::Syntax)),
            None => Timing::read(&mut timing, arguments, ("keepttl", Lifetime::Keep)),
        }
    })?;
    let mut words = words.into_iter();
    let pairs: Vec<_> = std::iter::from_fn(|| words.next().zip(words.next())).collect();
    Ok(Operation::update(move |place| {
        let lifetime = timing.map_or(Ok(Lifetime::Forever), |it| it.lifetime(place, command))?;
        Ok(Value::count(hash::set_if(place, &pairs, must_exist, lifetime)?.is_some()))
    }))
}
