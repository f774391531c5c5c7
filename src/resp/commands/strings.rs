//! Commands on strings and counters.

use bytes::Bytes;

use super::arguments::{choose, integer};
use super::expiry::{Unit, unix_ms};
use super::{Arguments, Bound, Error, Operation, Put};
use crate::resp::wire::Value;
use crate::types::expiry::{self, Expiry};
use crate::types::number::Fraction;
use crate::types::string::{self, Condition};
use crate::types::{self, delete};

/// No clock makes a time to live of up to this many milliseconds overflow.
const SAFE_SPAN_MS: i64 = i64::MAX / 2;

/// The options of `SET` and `GETEX` that concern the expiry.
#[derive(Default)]
struct Lifetime {
    /// `Some(None)` stands for the option that takes no amount: `KEEPTTL` or `PERSIST`.
    unit: Option<Option<Unit>>,
    amount: Bytes,
}

impl Lifetime {
    /// Reads the next option if it is one of these, and says whether it was.
    fn read(&mut self, arguments: &mut Arguments, without_amount: &str) -> Result<bool, Error> {
        if let Some(unit) = arguments.keyword(&Unit::OPTIONS) {
            self.amount = arguments.word()?;
            choose(&mut self.unit, Some(unit)).map(|()| true)
        } else if arguments.flag(without_amount) {
            choose(&mut self.unit, None).map(|()| true)
        } else {
            Ok(false)
        }
    }

    fn expiry(&self, command: &'static str) -> Result<Option<Expiry>, Error> {
        let expiry = |unit: Unit| unit.positive_expiry(integer(&self.amount)?, command);
        self.unit.flatten().map(expiry).transpose()
    }
}

/// `SET` with all its options.
#[derive(Default)]
struct Set {
    value: Bytes,
    condition: Option<Condition>,
    expiry: Option<Expiry>,
    keeps_expiry: bool,
    returns_old: bool,
}

impl Set {
    fn bind(self, command: &'static str) -> Bound {
        let Set { value, condition, expiry, keeps_expiry, returns_old } = self;
        let may_overflow = matches!(expiry, Some(Expiry::After(span)) if span > SAFE_SPAN_MS);
        if condition.is_none() && !keeps_expiry && !returns_old && !may_overflow {
            return Ok(Operation::Put(Put { value, expiry }));
        }
        Ok(Operation::update(move |draft| {
            let expires_at_ms = match expiry {
                Some(expiry) => Some(unix_ms(expiry, draft, command)?),
                None if keeps_expiry => expiry::own(draft)?.flatten(),
                None => None,
            };
            let old = if returns_old { Some(Value::from(string::get(draft)?)) } else { None };
            let applies =
                condition.as_ref().map_or(Ok(true), |condition| condition.holds(draft))?;
            if applies {
                string::set(draft, value.clone(), expires_at_ms);
            }
            Ok(old.unwrap_or(if applies { Value::OK } else { Value::Null }))
        }))
    }
}

pub fn get(_: &mut Arguments) -> Bound {
    Ok(Operation::read(|draft| Ok(string::get(draft)?.into())))
}

pub fn mget(_: &mut Arguments) -> Bound {
    Ok(Operation::read(|draft| Ok(string::get(draft).ok().flatten().into())))
}

pub fn strlen(_: &mut Arguments) -> Bound {
    Ok(Operation::head(|draft| Ok(Value::count(string::length(draft)?))))
}

pub fn set(arguments: &mut Arguments) -> Bound {
    let mut set = Set { value: arguments.word()?, ..Set::default() };
    let mut lifetime = Lifetime::default();
    loop {
        if arguments.flag("nx") {
            choose(&mut set.condition, Condition::Absent)?;
        } else if arguments.flag("xx") {
            choose(&mut set.condition, Condition::Present)?;
        } else if arguments.flag("ifeq") {
            choose(&mut set.condition, Condition::Equals(arguments.word()?))?;
        } else if arguments.flag("get") {
            set.returns_old = true;
        } else if !lifetime.read(arguments, "keepttl")? {
            arguments.refuse_lacking(&["ifne", "ifdeq", "ifdne"])?;
            break arguments.end()?;
        }
    }
    Set { expiry: lifetime.expiry("set")?, keeps_expiry: lifetime.unit == Some(None), ..set }
        .bind("set")
}

pub fn mset(arguments: &mut Arguments) -> Bound {
    let value = arguments.optional().ok_or(Error::Arity(arguments.name))?;
    Ok(Operation::Put(Put { value, expiry: None }))
}

pub fn setex(arguments: &mut Arguments) -> Bound {
    let name = arguments.name;
    let expiry = Some(Unit::of_command(name).positive_expiry(arguments.integer()?, name)?);
    Set { value: arguments.word()?, expiry, ..Set::default() }.bind(name)
}

pub fn getset(arguments: &mut Arguments) -> Bound {
    Set { value: arguments.word()?, returns_old: true, ..Set::default() }.bind(arguments.name)
}

pub fn setnx(arguments: &mut Arguments) -> Bound {
    let value = arguments.word()?;
    Ok(Operation::update(move |draft| {
        let is_absent = Condition::Absent.holds(draft)?;
        if is_absent {
            string::set(draft, value.clone(), None);
        }
        Ok(Value::count(is_absent))
    }))
}

pub fn getdel(_: &mut Arguments) -> Bound {
    Ok(Operation::update(|draft| {
        let old = string::get(draft)?;
        delete(draft);
        Ok(old.into())
    }))
}

pub fn getex(arguments: &mut Arguments) -> Bound {
    let mut lifetime = Lifetime::default();
    while lifetime.read(arguments, "persist")? {}
    arguments.end()?;
    // Redis checks the amount only once it has found a string.
    let (expiry, persists) = (lifetime.expiry("getex"), lifetime.unit == Some(None));
    Ok(Operation::update(move |draft| {
        let Some(value) = string::get(draft)? else { return Ok(Value::Null) };
        if let Some(expiry) = expiry.clone()? {
            let at_ms = unix_ms(expiry, draft, "getex")?;
            expiry::replace(draft, Some(at_ms));
        } else if persists {
            expiry::remove(draft);
        }
        Ok(Value::Bulk(value))
    }))
}

pub fn append(arguments: &mut Arguments) -> Bound {
    let suffix = arguments.word()?;
    Ok(Operation::update(move |draft| Ok(Value::count(string::append(draft, &suffix)?))))
}

pub fn getrange(arguments: &mut Arguments) -> Bound {
    let (start, end) = (arguments.integer()?, arguments.integer()?);
    Ok(Operation::read(move |draft| Ok(Value::Bulk(string::range(draft, start, end)?))))
}

pub fn setrange(arguments: &mut Arguments) -> Bound {
    let offset = usize::try_from(arguments.integer()?)
        .map_err(|_| Error::Argument("offset is out of range"))?;
    let patch = arguments.word()?;
    Ok(Operation::update(move |draft| Ok(Value::count(string::overwrite(draft, offset, &patch)?))))
}

fn step(arguments: &mut Arguments) -> Result<i64, Error> {
    arguments.optional().map_or(Ok(1), |step| integer(&step))
}

fn add(step: i64) -> Operation {
    Operation::update(move |draft| Ok(Value::Integer(string::add(draft, step)?)))
}

pub fn incr(arguments: &mut Arguments) -> Bound {
    step(arguments).map(add)
}

pub fn decr(arguments: &mut Arguments) -> Bound {
    step(arguments)?.checked_neg().map(add).ok_or(Error::Argument("decrement would overflow"))
}

pub fn incrbyfloat(arguments: &mut Arguments) -> Bound {
    let step = Fraction::parse(&arguments.word()?);
    Ok(Operation::update(move |draft| {
        // Redis checks the key's type before the step.
        let step = string::length(draft).and(step.ok_or(types::Error::NotFloat))?;
        Ok(Value::Bulk(string::add_fraction(draft, step)?))
    }))
}
