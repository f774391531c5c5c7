//! Commands on lists. Those that use several keys or block are in [`joint`].

mod joint;

use bytes::Bytes;

use super::arguments::integer;
use super::spec::{Spec, commands};
use super::{Arguments, Bound, Error, Operation};
use crate::resp::wire::Value;
use crate::types::list::{self, End, Search};

pub static COMMANDS: &[Spec] = commands! {
    "lpush"        -3 write    First      list         "Add elements at the left end"                         (key push)
    "rpush"        -3 write    First      list         "Add elements at the right end"                        (key push)
    "lpushx"       -3 write    First      list         "Add elements at the left end, if the list exists"     (key push)
    "rpushx"       -3 write    First      list         "Add elements at the right end, if the list exists"    (key push)
    "lpop"         -2 write    First      list         "Take elements from the left end"                      (key pop)
    "rpop"         -2 write    First      list         "Take elements from the right end"                     (key pop)
    "llen"         2  readonly First      list         "Count the elements"                                   (key llen)
    "lrange"       4  readonly First      list         "Read the elements between two indexes"                (key lrange)
    "lindex"       3  readonly First      list         "Read the element at an index"                         (key lindex)
    "lpos"         -3 readonly First      list         "Find the indexes of an element"                       (key lpos)
    "lset"         4  write    First      list         "Overwrite the element at an index"                    (key lset)
    "linsert"      5  write    First      list         "Add an element beside another"                        (key linsert)
    "lrem"         4  write    First      list         "Delete occurrences of an element"                     (key lrem)
    "ltrim"        4  write    First      list         "Keep only the elements between two indexes"           (key ltrim)
    "lmove"        5  write    FirstTwo   list         "Move an element from one list to another"             (with joint::lmove)
    "rpoplpush"    3  write    FirstTwo   list         "Move a list's last element to the front of another"   (with joint::rpoplpush)
    "lmpop"        -4 write    CountedFirst list       "Take elements from the first list that has any"       (with joint::lmpop)
    "blpop"        -3 write    BeforeLast list         "Take an element from the left end, or wait for one"   (with joint::blocking_pop)
    "brpop"        -3 write    BeforeLast list         "Take an element from the right end, or wait for one"  (with joint::blocking_pop)
    "blmove"       6  write    FirstTwo   list         "Do as LMOVE, or wait for an element"                  (with joint::lmove)
    "brpoplpush"   4  write    FirstTwo   list         "Do as RPOPLPUSH, or wait for an element"              (with joint::rpoplpush)
    "blmpop"       -5 write    Counted    list         "Do as LMPOP, or wait for an element"                  (with joint::lmpop)
};

/// The end that the first letter of a command stands for.
fn end_named(name: &str) -> End {
    if name.starts_with('l') { End::Left } else { End::Right }
}

fn array(elements: Vec<Bytes>) -> Value {
    Value::Array(elements.into_iter().map(Value::Bulk).collect())
}

/// A limit for which 0 means none.
fn limit(count: usize) -> usize {
    if count == 0 { usize::MAX } else { count }
}

/// The sign of a count tells where a search begins.
fn end_by_sign(count: i64) -> End {
    if count < 0 { End::Right } else { End::Left }
}

fn push(arguments: &mut Arguments) -> Bound {
    let (end, must_exist) = (end_named(arguments.name), arguments.name.ends_with('x'));
    let elements = arguments.rest();
    Ok(Operation::update(move |place| {
        let is_skipped = must_exist && place.entry().is_none();
        Ok(Value::count(if is_skipped { 0 } else { list::push(place, end, &elements)? }))
    }))
}

fn pop(arguments: &mut Arguments) -> Bound {
    let end = end_named(arguments.name);
    let most = match arguments.remaining().len() {
        0 => return Ok(Operation::update(move |place| Ok(list::pop(place, end, 1)?.pop().into()))),
        1 => arguments.pop_count()?,
        _ => return Err(Error::Arity(arguments.name)),
    };
    Ok(Operation::update(move |place| match place.entry() {
        Some(_) => Ok(array(list::pop(place, end, most)?)),
        None => Ok(Value::NullArray),
    }))
}

fn llen(_: &mut Arguments) -> Bound {
    Ok(Operation::read(|place| Ok(Value::count(list::length(place)?))))
}

fn lrange(arguments: &mut Arguments) -> Bound {
    let (start, stop) = (arguments.integer()?, arguments.integer()?);
    Ok(Operation::read(move |place| Ok(array(list::range(place, start, stop)?))))
}

/// Redis checks the index only once it has found a list.
fn lindex(arguments: &mut Arguments) -> Bound {
    let index = arguments.word()?;
    Ok(Operation::read(move |place| match list::length(place)? {
        0 => Ok(Value::Null),
        _ => Ok(list::get(place, integer(&index)?)?.into()),
    }))
}

fn lset(arguments: &mut Arguments) -> Bound {
    let (index, element) = (arguments.word()?, arguments.word()?);
    Ok(Operation::update(move |place| {
        if list::length(place)? == 0 {
            return Err(Error::Argument("no such key"));
        }
        let is_set = list::set(place, integer(&index)?, &element)?;
        is_set.then_some(Value::OK).ok_or(Error::Argument("index out of range"))
    }))
}

fn rank(arguments: &mut Arguments) -> Result<i64, Error> {
    match arguments.negatable()? {
        0 => Err(Error::Argument(
            "RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
             or use negative to start from the end of the list",
        )),
        rank => Ok(rank),
    }
}

fn lpos(arguments: &mut Arguments) -> Bound {
    let (element, mut search, mut has_count) = (arguments.word()?, Search::FIRST, false);
    while arguments.remaining().len() > 1 {
        if arguments.flag("rank") {
            let rank = rank(arguments)?;
            (search.from, search.skipped) = (end_by_sign(rank), rank.unsigned_abs() as usize - 1);
        } else if arguments.flag("count") {
            search.most = limit(arguments.at_least(0, "COUNT can't be negative")?);
            has_count = true;
        } else if arguments.flag("maxlen") {
            search.within = limit(arguments.at_least(0, "MAXLEN can't be negative")?);
        } else {
            break;
        }
    }
    arguments.end()?;
    Ok(Operation::read(move |place| {
        let mut found = list::positions(place, &element, search)?.into_iter().map(Value::count);
        Ok(match has_count {
            true => Value::Array(found.collect()),
            false => found.next().unwrap_or(Value::Null),
        })
    }))
}

fn linsert(arguments: &mut Arguments) -> Bound {
    let side = arguments.keyword(&[("before", End::Left), ("after", End::Right)]);
    let (side, pivot, element) = (side.ok_or(Error::Syntax)?, arguments.word()?, arguments.word()?);
    Ok(Operation::update(move |place| {
        let without_pivot = Value::Integer(if place.entry().is_some() { -1 } else { 0 });
        Ok(list::insert(place, side, &pivot, &element)?.map_or(without_pivot, Value::count))
    }))
}

fn lrem(arguments: &mut Arguments) -> Bound {
    let (count, element) = (arguments.integer()?, arguments.word()?);
    let most = limit(count.unsigned_abs() as usize);
    let search = Search { from: end_by_sign(count), most, ..Search::FIRST };
    Ok(Operation::update(move |place| Ok(Value::count(list::remove(place, &element, search)?))))
}

fn ltrim(arguments: &mut Arguments) -> Bound {
    let (start, stop) = (arguments.integer()?, arguments.integer()?);
    Ok(Operation::update(move |place| Ok(list::trim(place, start, stop).map(|()| Value::OK)?)))
}
