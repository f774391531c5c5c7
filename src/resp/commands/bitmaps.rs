//! Commands on the bits of a string.

use bytes::Bytes;

use super::arguments::integer;
use super::joint::Joint;
use super::spec::{Spec, commands};
use super::{Arguments, Bound, Error, Operation, Parsed};
use crate::resp::wire::Value;
use crate::types::bitmap::fields::{self, Action, Field, Overflow};
use crate::types::bitmap::{self, Operator, Span};
use crate::types::number::parse_integer;
use crate::types::{Place, delete, string};

pub static COMMANDS: &[Spec] = commands! {
    "setbit"       4  write    First      bitmap       "Write a bit"                                          (key setbit)
    "getbit"       3  readonly First      bitmap       "Read a bit"                                           (key getbit)
    "bitcount"     -2 readonly First      bitmap       "Count the bits that are 1"                            (key bitcount)
    "bitpos"       -3 readonly First      bitmap       "Find the first bit that is 0, or 1"                   (key bitpos)
    "bitop"        -4 write    AfterFirst bitmap       "Combine strings bit by bit, and store the result"     (with bitop)
    "bitfield"     -2 write    First      bitmap       "Read and write integers of any width"                 (key bitfield)
    "bitfield_ro"  -2 readonly First      bitmap       "Read integers of any width"                           (key bitfield)
};

/// The bits in the longest string of Redis.
const OFFSETS: u64 = 1 << 32;
/// Bounds the time of `BITOP`, which may name one large key many times.
const MAX_COMBINED_BYTES: usize = 1 << 30;

/// A number of bits, or after `#` a number of fields, if those have a `width`.
fn offset(word: &[u8], width: Option<u8>) -> Result<u64, Error> {
    let (digits, unit) = word.strip_prefix(b"#").zip(width).unwrap_or((word, 1));
    let number = parse_integer(digits).and_then(|number| u64::try_from(number).ok());
    let offset = number.and_then(|number| number.checked_mul(unit.into()));
    let offset = offset.filter(|&offset| offset < OFFSETS);
    offset.ok_or(Error::Argument("bit offset is not an integer or out of range"))
}

fn is_in_bits(arguments: &mut Arguments) -> Result<bool, Error> {
    Ok(arguments.option(&[("bit", true), ("byte", false)])?.unwrap_or(false))
}

fn setbit(arguments: &mut Arguments) -> Bound {
    let offset = offset(&arguments.word()?, None)?;
    let is_set = arguments.keyword(&[("0", false), ("1", true)]);
    let is_set = is_set.ok_or(Error::Argument("bit is not an integer or out of range"))?;
    Ok(Operation::update(move |draft| Ok(Value::count(fields::set_bit(draft, offset, is_set)?))))
}

fn getbit(arguments: &mut Arguments) -> Bound {
    let offset = offset(&arguments.word()?, None)?;
    Ok(Operation::read(move |draft| Ok(Value::count(bitmap::get(draft, offset)?))))
}

/// A read of a span, which Redis checks only once it has found a string.
fn on_span(
    span: Result<Span, Error>,
    read: impl Fn(&Place<'_>, Span) -> Result<Value, Error> + Send + Sync + 'static,
) -> Bound {
    Ok(Operation::read(move |draft| {
        let span = string::get(draft)?.map(|_| span.clone()).transpose()?;
        read(draft, span.unwrap_or_default())
    }))
}

fn bitcount(arguments: &mut Arguments) -> Bound {
    let mut span = || match arguments.remaining().len() {
        0 => Ok(Span::default()),
        2 | 3 => {
            let (start, end) = (arguments.integer()?, arguments.integer()?);
            // Redis has answered by then, without a look at the unit.
            let is_empty = start < 0 && end < start;
            Ok(Span { start, end: Some(end), is_in_bits: is_empty || is_in_bits(arguments)? })
        }
        _ => Err(Error::Syntax),
    };
    on_span(span(), |draft, span| Ok(Value::count(bitmap::count(draft, span)?)))
}

fn bitpos(arguments: &mut Arguments) -> Bound {
    let wanted = match arguments.integer()? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err(Error::Argument("The bit argument must be 1 or 0.")),
    };
    let mut span = || match arguments.remaining().len() {
        0 => Ok(Span::default()),
        1..=3 => {
            let (start, end) = (arguments.integer()?, arguments.optional());
            let is_in_bits = is_in_bits(arguments)?;
            Ok(Span { start, end: end.map(|end| integer(&end)).transpose()?, is_in_bits })
        }
        _ => Err(Error::Syntax),
    };
    on_span(span(), move |draft, span| {
        Ok(bitmap::position(draft, wanted, span)?.map_or(Value::Integer(-1), Value::count))
    })
}

fn bitop(arguments: &mut Arguments) -> Parsed {
    use Operator::{And, Not, Or, Xor};
    arguments.refuse_lacking(&["diff", "diff1", "andor", "one"])?;
    let operator = arguments.keyword(&[("and", And), ("or", Or), ("xor", Xor), ("not", Not)]);
    let (operator, names) = (operator.ok_or(Error::Syntax)?, arguments.remaining().to_vec());
    let (target, sources) = (arguments.word()?, arguments.rest());
    if operator == Not && sources.len() != 1 {
        return Err(Error::Argument("BITOP NOT must be called with a single source key."));
    }
    let joint = Joint::new(names, move |keys| {
        let value = |name| Ok(string::get(keys.draft(name, true)?)?.unwrap_or_default());
        // One run asks for all values, even if the first is of the wrong type.
        let values: Vec<Result<_, Error>> = sources.iter().map(value).collect();
        let values = values.into_iter().collect::<Result<Vec<_>, _>>()?;
        if values.iter().map(Bytes::len).sum::<usize>() > MAX_COMBINED_BYTES {
            let what = "the list of sources";
            return Err(Error::TooLong {
                what,
                limit: MAX_COMBINED_BYTES,
                unit: "bytes of values",
            });
        }
        let (result, target) = (bitmap::combine(operator, &values), keys.draft(&target, false)?);
        let length = result.len();
        if length == 0 {
            _ = delete(target)
        } else {
            string::set(target, result.into(), None)
        }
        Ok(Value::count(length))
    });
    Ok(joint.into())
}

fn field(arguments: &mut Arguments) -> Result<Field, Error> {
    let word = arguments.word()?;
    let (is_signed, width) = match word.split_first().map(|(sign, it)| (sign, parse_integer(it))) {
        Some((b'i', Some(width @ 1..=64))) => (true, width as u8),
        Some((b'u', Some(width @ 1..=63))) => (false, width as u8),
        _ => {
            return Err(Error::Argument(
                "Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.",
            ));
        }
    };
    Ok(Field { offset: offset(&arguments.word()?, Some(width))?, width, is_signed })
}

fn steps(arguments: &mut Arguments) -> Result<Vec<(Field, Action)>, Error> {
    use Overflow::{Fail, Saturate, Wrap};
    let (mut steps, mut overflow) = (Vec::new(), Wrap);
    loop {
        let left = arguments.remaining().len();
        if left > 2 && arguments.flag("get") {
            steps.push((field(arguments)?, Action::Get));
        } else if left > 3 && arguments.flag("set") {
            steps.push((field(arguments)?, Action::Set(arguments.integer()?, overflow)));
        } else if left > 3 && arguments.flag("incrby") {
            steps.push((field(arguments)?, Action::Add(arguments.integer()?, overflow)));
        } else if left > 1 && arguments.flag("overflow") {
            let chosen = arguments.keyword(&[("wrap", Wrap), ("sat", Saturate), ("fail", Fail)]);
            overflow = chosen.ok_or(Error::Argument("Invalid OVERFLOW type specified"))?;
        } else {
            return arguments.end().map(|()| steps);
        }
    }
}

fn bitfield(arguments: &mut Arguments) -> Bound {
    let steps = steps(arguments)?;
    let writes = steps.iter().any(|(_, action)| action.writes());
    if writes && arguments.name == "bitfield_ro" {
        return Err(Error::Argument("BITFIELD_RO only supports the GET subcommand"));
    }
    let apply = move |draft: &mut Place<'_>| {
        let results = fields::apply(draft, &steps)?.into_iter();
        Ok(Value::Array(results.map(|it| it.map_or(Value::Null, Value::Integer)).collect()))
    };
    Ok(if writes { Operation::update(apply) } else { Operation::read(apply) })
}
