//! Commands that pop from one of several lists, or from one into another. Each may block.

use bytes::Bytes;

use super::{array, end_named};
use crate::resp::commands::blocking::{
    Block, LIST_CLASS, multiple_pop, pop_first, timeout_in_seconds, unless_waiting, waiting,
};
use crate::resp::commands::joint::Joint;
use crate::resp::commands::{Arguments, Error, Parsed};
use crate::resp::wire::Value;
use crate::types::list::{self, End};

const ENDS: [(&str, End); 2] = [("left", End::Left), ("right", End::Right)];

fn end(arguments: &mut Arguments) -> Result<End, Error> {
    arguments.keyword(&ENDS).ok_or(Error::Syntax)
}

pub fn blocking_pop(arguments: &mut Arguments) -> Parsed {
    let (end, mut names) = (end_named(&arguments.name[1..]), arguments.rest());
    let seconds = names.pop().ok_or(Error::Syntax)?;
    let flat = |popped: Vec<Bytes>| popped.into_iter().map(Value::Bulk).collect();
    waiting(pop_first(names, move |place| list::pop(place, end, 1), flat), LIST_CLASS, &seconds)
}

pub fn lmpop(arguments: &mut Arguments) -> Parsed {
    multiple_pop(arguments, LIST_CLASS, &ENDS, |names, end, most| {
        pop_first(names, move |place| list::pop(place, end, most), |popped| vec![array(popped)])
    })
}

pub fn lmove(arguments: &mut Arguments) -> Parsed {
    let (source, target) = (arguments.word()?, arguments.word()?);
    let (from, to) = (end(arguments)?, end(arguments)?);
    transfer((source, from), (target, to), arguments.optional())
}

pub fn rpoplpush(arguments: &mut Arguments) -> Parsed {
    let (source, target) = (arguments.word()?, arguments.word()?);
    transfer((source, End::Right), (target, End::Left), arguments.optional())
}

/// It blocks if it has a `timeout`.
fn transfer(
    (source, from): (Bytes, End),
    (target, to): (Bytes, End),
    timeout: Option<Bytes>,
) -> Parsed {
    let timeout = timeout.as_deref().map(timeout_in_seconds).transpose()?;
    let block =
        timeout.map(|timeout| Block { keys: vec![source.clone()], timeout, class: LIST_CLASS });
    let joint = Joint::new(vec![source.clone(), target.clone()], move |keys| {
        if source == target {
            let moved = keys.with(&source, |place| list::rotate(place, from, to));
            return Ok(unless_waiting(moved, keys)?.into());
        }
        // The target's value then comes in the same round as the source's.
        keys.draft(&target, true)?;
        let popped = keys.with(&source, |place| list::pop(place, from, 1));
        let mut popped = unless_waiting(popped, keys)?;
        if !popped.is_empty() {
            keys.with(&target, |place| list::push(place, to, &popped))?;
        }
        Ok(popped.pop().into())
    });
    Ok(Joint { block, ..joint }.into())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::resp::commands::joint::Keys;
    use crate::resp::commands::{Command, parse};
    use crate::types::store::Store;
    use crate::types::string;

    fn joint(line: &'static str) -> Joint {
        match parse(line.split(' ').map(Bytes::from).collect(), 0).unwrap().command {
            Ok(Command::Joint(joint)) => joint,
            _ => panic!("{line}"),
        }
    }

    #[test]
    fn a_command_waits_for_its_sources_only() {
        let waits = |line| joint(line).block.map(|block| (block.keys.concat(), block.timeout));
        assert_eq!(waits("brpop a b 0"), Some((b"ab".into(), None)));
        assert_eq!(waits("blmpop 0 2 a b left"), Some((b"ab".into(), None)));
        assert_eq!(waits("brpoplpush a b 2"), Some((b"a".into(), Some(Duration::from_secs(2)))));
        assert_eq!([waits("lmove a b left left"), waits("lmpop 1 a left")], [None, None]);
    }

    #[test]
    fn a_waiting_command_passes_over_a_source_of_another_type_but_not_such_a_target() {
        let mut store = Store::new(200);
        store.on("text", |place| string::set(place, "x".into(), None));
        store.on("list", |place| list::push(place, End::Left, &["job".into()])).unwrap();
        let mut run = |line, is_waiting| {
            store.run(|all| {
                joint(line).apply(&mut Keys { is_waiting, ..Keys::new(all, Default::default()) })
            })
        };
        assert_eq!(run("blpop text list 0", false), Err(Error::WrongType));
        assert_eq!(run("blpop text 0", true), Ok(Value::NullArray));
        assert_eq!(run("brpoplpush text list 0", true), Ok(Value::Null));
        assert_eq!(run("brpoplpush text text 0", true), Ok(Value::Null));
        assert_eq!(run("brpoplpush list text 0", true), Err(Error::WrongType));
        assert_eq!(run("blpop text list 0", true), Ok(array(vec!["list".into(), "job".into()])));
    }
}
