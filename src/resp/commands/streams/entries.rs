//! Commands that add, list and remove entries.

use super::words;
use super::{NO_KEY, array, entry_value, id_value};
use crate::resp::commands::{Arguments, Bound, Error, Operation};
use crate::resp::wire::Value;
use crate::types::stream::{Id, NewId, Stream, Threshold, Trim};

/// The options that `XADD` and `XTRIM` share.
#[derive(Default)]
struct TrimOptions {
    threshold: Option<Threshold>,
    is_approximate: bool,
    limit: Option<usize>,
}

impl TrimOptions {
    /// Reads the next option, and says whether there was one.
    fn read(&mut self, arguments: &mut Arguments) -> Result<bool, Error> {
        arguments.refuse_lacking(&["keepref", "delref", "acked", "idmp", "idmpauto"])?;
        let count = |arguments: &mut Arguments, negative| {
            usize::try_from(arguments.integer()?).map_err(|_| Error::Argument(negative))
        };
        if arguments.flag_before("limit", 1) {
            self.limit = Some(count(arguments, "The LIMIT argument must be >= 0.")?);
            return Ok(true);
        }
        let is_by_length = arguments.flag_before("maxlen", 1);
        if !is_by_length && !arguments.flag_before("minid", 1) {
            return Ok(false);
        } else if self.threshold.is_some() {
            return Err(Error::Argument(
                "syntax error, MAXLEN and MINID options at the same time are not compatible",
            ));
        }
        self.is_approximate = !arguments.flag_before("=", 1) && arguments.flag_before("~", 1);
        self.threshold = Some(match is_by_length {
            true => Threshold::MaxLength(count(arguments, "The MAXLEN argument must be >= 0.")?),
            false => Threshold::MinId(words::id(&arguments.word()?)?),
        });
        Ok(true)
    }

    fn finish(self) -> Result<Option<Trim>, Error> {
        let limit = match self.limit {
            Some(1..) if self.threshold.is_none() => {
                return Err(Error::Argument(
                    "syntax error, LIMIT cannot be used without specifying a trimming strategy",
                ));
            }
            Some(_) if !self.is_approximate => {
                return Err(Error::Argument(
                    "syntax error, LIMIT cannot be used without the special ~ option",
                ));
            }
            Some(0) => Some(usize::MAX),
            limit => limit.or(self.is_approximate.then_some(Trim::DEFAULT_LIMIT)),
        };
        Ok(self.threshold.map(|threshold| Trim { threshold, limit }))
    }
}

fn new_id(word: &[u8]) -> Result<NewId, Error> {
    match word.strip_suffix(b"-*") {
        Some(ms) if !ms.contains(&b'-') => Ok(NewId::In(words::id(ms)?.ms)),
        _ if word == b"*" => Ok(NewId::Any),
        _ => words::id(word).map(NewId::Exactly),
    }
}

pub fn xadd(arguments: &mut Arguments) -> Bound {
    let (mut options, mut creates) = (TrimOptions::default(), true);
    loop {
        if arguments.flag("nomkstream") {
            creates = false;
        } else if !options.read(arguments)? {
            break;
        }
    }
    let id = arguments.optional().map(|word| new_id(&word)).transpose()?;
    let (trim, words) = (options.finish()?, arguments.rest());
    let id = id.filter(|_| !words.is_empty() && words.len().is_multiple_of(2));
    let id = id.ok_or(Error::Arity(arguments.name))?;
    if id == NewId::Exactly(Id::ZERO) {
        return Err(Error::Argument("The ID specified in XADD must be greater than 0-0"));
    }
    Ok(Operation::update(move |place| {
        if !creates && place.entry().is_none() {
            return Ok(Value::Null);
        }
        let mut stream = Stream::open_or_create(place)?;
        let id = stream.add(id, &words)?;
        if let Some(trim) = trim {
            stream.trim(trim)?;
        }
        stream.save()?;
        Ok(id_value(id))
    }))
}

pub fn xtrim(arguments: &mut Arguments) -> Bound {
    let mut options = TrimOptions::default();
    while options.read(arguments)? {}
    arguments.end()?;
    // A limit of 0 alone is no fault of its own.
    options.limit = options.limit.filter(|&limit| limit > 0 || options.threshold.is_some());
    let trim = options.finish()?;
    let trim =
        trim.ok_or(Error::Argument("syntax error, XTRIM must be called with a trimming strategy"))?;
    Ok(Operation::update(move |place| {
        let Some(mut stream) = Stream::open(place)? else { return Ok(Value::Integer(0)) };
        let removed = stream.trim(trim)?;
        stream.save()?;
        Ok(Value::count(removed))
    }))
}

pub fn xdel(arguments: &mut Arguments) -> Bound {
    let ids = words::ids(arguments.remaining());
    Ok(Operation::update(move |place| {
        let Some(mut stream) = Stream::open(place)? else { return Ok(Value::Integer(0)) };
        let deleted = stream.delete(&ids.clone()?)?;
        stream.save()?;
        Ok(Value::count(deleted))
    }))
}

pub fn xlen(_: &mut Arguments) -> Bound {
    Ok(Operation::read(|place| {
        Ok(Value::count(Stream::open(place)?.map_or(Ok(0), |mut stream| stream.length())?))
    }))
}

pub fn xrange(arguments: &mut Arguments) -> Bound {
    let (from, to, is_backward) =
        (arguments.word()?, arguments.word()?, arguments.name == "xrevrange");
    let ids = if is_backward { words::interval(&to, &from) } else { words::interval(&from, &to) }?;
    let mut most = usize::MAX;
    while arguments.flag_before("count", 1) {
        most = words::at_least_zero(arguments)?;
    }
    arguments.end()?;
    Ok(Operation::read(move |place| {
        let entries = match Stream::open(place)? {
            None => Vec::new(),
            Some(_) if most == 0 => return Ok(Value::NullArray),
            Some(mut stream) if is_backward => stream.reverse_range(ids.clone(), most)?,
            Some(mut stream) => stream.range(ids.clone(), most)?,
        };
        Ok(array(entries, entry_value))
    }))
}

pub fn xsetid(arguments: &mut Arguments) -> Bound {
    let (id, mut entries_added, mut max_deleted_id) = (words::id(&arguments.word()?)?, None, None);
    while !arguments.remaining().is_empty() {
        if arguments.flag_before("entriesadded", 1) {
            let added = u64::try_from(arguments.integer()?);
            entries_added =
                Some(added.map_err(|_| Error::Argument("entries_added must be positive"))?);
        } else if arguments.flag_before("maxdeletedid", 1) {
            let deleted = words::id(&arguments.word()?)?;
            if id < deleted {
                return Err(Error::Argument(
                    "The ID specified in XSETID is smaller than the provided max_deleted_entry_id",
                ));
            }
            max_deleted_id = Some(deleted).filter(|&deleted| deleted != Id::ZERO);
        } else {
            return Err(Error::Syntax);
        }
    }
    Ok(Operation::update(move |place| {
        let mut stream = Stream::open(place)?.ok_or(NO_KEY)?;
        stream.set_id(id, entries_added, max_deleted_id)?;
        stream.save()?;
        Ok(Value::OK)
    }))
}
