//! Commands on sets. Those that use several keys are in [`joint`].

mod joint;

use bytes::Bytes;

use super::members::{Draw, Scan, drawing, has_count};
use super::spec::{Spec, commands};
use super::{Arguments, Bound, Operation};
use crate::resp::wire::Value;
use crate::types::set;

pub static COMMANDS: &[Spec] = commands! {
    "sadd"         -3 write    First      set          "Add members"                                          (key sadd)
    "srem"         -3 write    First      set          "Delete members"                                       (key srem)
    "scard"        2  readonly First      set          "Count the members"                                    (key scard)
    "smembers"     2  readonly First      set          "List the members"                                     (key smembers)
    "sismember"    3  readonly First      set          "Tell whether something is a member"                   (key sismember)
    "smismember"   -3 readonly First      set          "Tell which of several are members"                    (key smismember)
    "spop"         -2 write    First      set          "Take members at random"                               (key spop)
    "srandmember"  -2 readonly First      set          "Draw members at random"                               (key srandmember)
    "sscan"        -3 readonly First      set          "List the members step by step"                        (key sscan)
    "smove"        4  write    FirstTwo   set          "Move a member from one set to another"                (with joint::smove)
    "sinter"       -2 readonly All        set          "List the members that all sets have"                  (with joint::sinter)
    "sintercard"   -3 readonly CountedFirst set        "Count the members that all sets have"                 (with joint::sintercard)
    "sinterstore"  -3 write    All        set          "Store the members that all sets have"                 (with joint::sinter)
    "sunion"       -2 readonly All        set          "List the members that any set has"                    (with joint::sunion)
    "sunionstore"  -3 write    All        set          "Store the members that any set has"                   (with joint::sunion)
    "sdiff"        -2 readonly All        set          "List the members that only the first set has"         (with joint::sdiff)
    "sdiffstore"   -3 write    All        set          "Store the members that only the first set has"        (with joint::sdiff)
};

fn bulks(members: Vec<Bytes>) -> Vec<Value> {
    members.into_iter().map(Value::Bulk).collect()
}

fn sadd(arguments: &mut Arguments) -> Bound {
    let members = arguments.rest();
    Ok(Operation::update(move |place| Ok(Value::count(set::add(place, &members)?))))
}

fn srem(arguments: &mut Arguments) -> Bound {
    let members = arguments.rest();
    Ok(Operation::update(move |place| Ok(Value::count(set::remove(place, &members)?))))
}

fn scard(_: &mut Arguments) -> Bound {
    Ok(Operation::read(|place| Ok(Value::count(set::count(place)?))))
}

fn smembers(_: &mut Arguments) -> Bound {
    Ok(Operation::read(|place| Ok(Value::Set(bulks(set::all(place)?)))))
}

fn sismember(arguments: &mut Arguments) -> Bound {
    let member = arguments.word()?;
    Ok(Operation::read(move |place| Ok(Value::count(set::contains(place, &member)?))))
}

fn smismember(arguments: &mut Arguments) -> Bound {
    let members = arguments.rest();
    Ok(Operation::read(move |place| {
        let answers = set::contains_each(place, &members)?;
        Ok(Value::Array(answers.into_iter().map(Value::count).collect()))
    }))
}

fn spop(arguments: &mut Arguments) -> Bound {
    let seed = arguments.seed;
    if !has_count(arguments)? {
        return Ok(Operation::update(move |place| Ok(set::pop(place, 1, seed)?.pop().into())));
    }
    let most = arguments.pop_count()?;
    Ok(Operation::update(move |place| Ok(Value::Set(bulks(set::pop(place, most, seed)?)))))
}

fn srandmember(arguments: &mut Arguments) -> Bound {
    let seed = arguments.seed;
    if !has_count(arguments)? {
        return Ok(Operation::read(move |place| Ok(set::sample(place, 1, seed)?.pop().into())));
    }
    drawing(arguments, None, |place, Draw { count, may_repeat, seed, .. }| {
        let choose = if may_repeat { set::draw } else { set::sample };
        Ok(Value::Array(bulks(choose(place, count, seed)?)))
    })
}

fn sscan(arguments: &mut Arguments) -> Bound {
    let scan = Scan::parse(arguments, |_| false)?;
    Ok(Operation::read(move |place| {
        scan.reply(set::count(place)? > 0, |cursor, count, pattern| {
            set::scan(place, cursor, count, pattern).map(|(next, found)| (next, bulks(found)))
        })
    }))
}
