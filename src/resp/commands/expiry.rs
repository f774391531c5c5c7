//! Commands on a key's expiry, and the ways in which one is written.

use super::{Arguments, Bound, Error, Operation, quote};
use crate::protocol::Draft;
use crate::resp::wire::Value;
use crate::types::expiry::{self, Condition, Expiry};

/// How an expiry is written.
#[derive(Clone, Copy, PartialEq)]
pub struct Unit {
    pub milliseconds: i64,
    pub absolute: bool,
}

impl Unit {
    /// The options of `SET` and `GETEX` that an expiry follows.
    pub const OPTIONS: [(&str, Unit); 4] = [
        ("ex", Unit { milliseconds: 1000, absolute: false }),
        ("px", Unit { milliseconds: 1, absolute: false }),
        ("exat", Unit { milliseconds: 1000, absolute: true }),
        ("pxat", Unit { milliseconds: 1, absolute: true }),
    ];

    /// The unit that a command's name implies.
    pub fn of_command(name: &str) -> Unit {
        let absolute = name.ends_with("at") || name.ends_with("time");
        Unit { milliseconds: if name.starts_with('p') { 1 } else { 1000 }, absolute }
    }

    pub fn expiry(self, amount: i64, command: &'static str) -> Result<Expiry, Error> {
        let ms = amount.checked_mul(self.milliseconds).ok_or(Error::InvalidExpiry(command))?;
        Ok(if self.absolute { Expiry::AtUnix(ms) } else { Expiry::After(ms) })
    }

    /// For commands that take only positive amounts.
    pub fn positive_expiry(self, amount: i64, command: &'static str) -> Result<Expiry, Error> {
        if amount > 0 { self.expiry(amount, command) } else { Err(Error::InvalidExpiry(command)) }
    }
}

pub fn unix_ms(expiry: Expiry, draft: &Draft, command: &'static str) -> Result<u64, Error> {
    expiry.unix_ms(draft).ok_or(Error::InvalidExpiry(command))
}

pub fn expire(arguments: &mut Arguments) -> Bound {
    // Redis checks the options before the amount.
    let (name, amount, mut given) = (arguments.name, arguments.integer(), [false; 4]);
    while let Some(flag) = arguments.keyword(&[("nx", 0), ("xx", 1), ("gt", 2), ("lt", 3)]) {
        given[flag] = true;
    }
    let [has_none, has_one, extends, shortens] = given;
    if let Some(unknown) = arguments.optional() {
        return Err(Error::ExpireOption { option: quote(&unknown) });
    } else if has_none && (has_one || extends || shortens) {
        return Err(Error::Argument(
            "NX and XX, GT or LT options at the same time are not compatible",
        ));
    } else if extends && shortens {
        return Err(Error::Argument("GT and LT options at the same time are not compatible"));
    }
    let condition = Condition { has_none, has_one, extends, shortens };
    let expiry = Unit::of_command(name).expiry(amount?, name)?;
    Ok(Operation::update(move |draft| {
        let at_ms = unix_ms(expiry, draft, name)?;
        Ok(Value::count(expiry::set(draft, at_ms, condition)?))
    }))
}

pub fn persist(_: &mut Arguments) -> Bound {
    Ok(Operation::update(|draft| Ok(Value::count(expiry::persist(draft)?))))
}

pub fn ttl(arguments: &mut Arguments) -> Bound {
    let Unit { milliseconds, absolute } = Unit::of_command(arguments.name);
    Ok(Operation::head(move |draft| {
        Ok(match expiry::own(draft)? {
            None => Value::Integer(-2),
            Some(None) => Value::Integer(-1),
            Some(Some(at)) => {
                let span = at.saturating_sub(if absolute { 0 } else { draft.time.late_ms() });
                let unit = milliseconds as u64;
                Value::count(span.saturating_add(unit / 2) / unit)
            }
        })
    }))
}
