//! Commands that take the members with the lowest or highest scores, and those that wait for some.

use super::{both, listed};
use crate::resp::commands::blocking::{SORTED_SET_CLASS, multiple_pop, pop_first, waiting};
use crate::resp::commands::members::has_count;
use crate::resp::commands::{Arguments, Bound, Error, Operation, Parsed};
use crate::resp::wire::Value;
use crate::types::sorted_set::{Scored, SortedSet};

fn flat(taken: Vec<Scored>) -> Vec<Value> {
    taken.into_iter().flat_map(both).collect()
}

fn nested(taken: Vec<Scored>) -> Vec<Value> {
    let pairs = taken.into_iter().map(|scored| Value::Array(both(scored).into()));
    vec![Value::Array(pairs.collect())]
}

pub fn zpop(arguments: &mut Arguments) -> Bound {
    let is_highest = arguments.name == "zpopmax";
    let count = has_count(arguments)?.then(|| arguments.pop_count()).transpose()?;
    Ok(Operation::update(move |place| {
        let taken = SortedSet::open(place)?.pop(count.unwrap_or(1), is_highest)?;
        Ok(match count {
            Some(_) => listed(taken, true),
            None => Value::Array(flat(taken)),
        })
    }))
}

pub fn bzpop(arguments: &mut Arguments) -> Parsed {
    let (is_highest, mut names) = (arguments.name == "bzpopmax", arguments.rest());
    let seconds = names.pop().ok_or(Error::Syntax)?;
    let joint = pop_first(names, move |place| SortedSet::open(place)?.pop(1, is_highest), flat);
    waiting(joint, SORTED_SET_CLASS, &seconds)
}

pub fn zmpop(arguments: &mut Arguments) -> Parsed {
    let ends = [("min", false), ("max", true)];
    multiple_pop(arguments, SORTED_SET_CLASS, &ends, |names, is_highest, most| {
        pop_first(names, move |place| SortedSet::open(place)?.pop(most, is_highest), nested)
    })
}
