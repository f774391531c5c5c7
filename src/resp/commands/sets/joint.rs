//! Commands on several sets.

use bytes::Bytes;
use indexmap::IndexSet;

use super::bulks;
use crate::resp::commands::joint::{Joint, Keys};
use crate::resp::commands::members::intersection_limit;
use crate::resp::commands::{Arguments, Error, Parsed};
use crate::resp::wire::Value;
use crate::types::{self, Place, set};

type Members = Result<Vec<Bytes>, Error>;

/// Uses each set once, however often it is named. It goes on after one that lacks a page, so that one
/// run asks for the pages of all.
fn on_each<'a, T>(
    keys: &mut Keys<'_>,
    names: impl IntoIterator<Item = &'a Bytes>,
    mut work: impl FnMut(&mut Place<'_>) -> Result<T, types::Error>,
) -> Result<Vec<(&'a Bytes, T)>, Error> {
    let names = names.into_iter().collect::<IndexSet<_>>().into_iter();
    let results: Vec<_> = names.map(|name| Ok((name, keys.with(name, &mut work)?))).collect();
    results.into_iter().collect()
}

/// At least `wanted` members of the intersection, if it has so many. It reads the smallest set in
/// growing parts, and looks those up in the others.
fn intersection(keys: &mut Keys<'_>, names: &[Bytes], wanted: usize) -> Members {
    let mut sizes = on_each(keys, names, set::count)?;
    sizes.sort_by_key(|&(_, size)| size);
    let Some((&(smallest, size), others)) = sizes.split_first() else { return Ok(Vec::new()) };
    let (mut common, mut read) = (Vec::new(), 0);
    while read < size && common.len() < wanted {
        let ranks = read..(2 * read).saturating_add(wanted);
        read = ranks.end;
        let mut part = keys.with(smallest, |place| set::part(place, ranks))?;
        let others = others.iter().map(|&(name, _)| name);
        on_each(keys, others, |place| set::intersect(place, &mut part))?;
        common.append(&mut part);
    }
    Ok(common)
}

fn union(keys: &mut Keys<'_>, names: &[Bytes]) -> Members {
    let mut members = IndexSet::new();
    on_each(keys, names, |place| set::all(place).map(|own| members.extend(own)))?;
    Ok(members.into_iter().collect())
}

fn difference(keys: &mut Keys<'_>, names: &[Bytes]) -> Members {
    let Some((first, others)) = names.split_first() else { return Ok(Vec::new()) };
    on_each(keys, names, set::count)?;
    let mut members = IndexSet::from_iter(keys.with(first, set::all)?);
    on_each(keys, others, |place| set::subtract(place, &mut members))?;
    Ok(members.into_iter().collect())
}

/// A command that answers with what `combine` makes of its sets, or stores that.
fn combined(arguments: &mut Arguments, combine: fn(&mut Keys<'_>, &[Bytes]) -> Members) -> Parsed {
    let named = arguments.remaining().to_vec();
    let target = if arguments.name.ends_with("store") { arguments.optional() } else { None };
    let sources = arguments.rest();
    let joint = Joint::new(named, move |keys| {
        let members = combine(keys, &sources)?;
        let Some(target) = &target else { return Ok(Value::Set(bulks(set::listed(members)))) };
        keys.with(target, |place| set::replace(place, &members))?;
        Ok(Value::count(members.len()))
    });
    Ok(joint.into())
}

pub fn sinter(arguments: &mut Arguments) -> Parsed {
    combined(arguments, |keys, names| intersection(keys, names, usize::MAX))
}

pub fn sunion(arguments: &mut Arguments) -> Parsed {
    combined(arguments, union)
}

pub fn sdiff(arguments: &mut Arguments) -> Parsed {
    combined(arguments, difference)
}

pub fn sintercard(arguments: &mut Arguments) -> Parsed {
    let count = arguments.at_least(1, "numkeys should be greater than 0")?;
    let names: Option<Vec<_>> = (0..count).map(|_| arguments.optional()).collect();
    let names =
        names.ok_or(Error::Argument("Number of keys can't be greater than number of args"))?;
    let wanted = intersection_limit(arguments)?;
    let joint = Joint::new(names.clone(), move |keys| {
        Ok(Value::count(intersection(keys, &names, wanted)?.len().min(wanted)))
    });
    Ok(joint.into())
}

pub fn smove(arguments: &mut Arguments) -> Parsed {
    let (source, target, member) = (arguments.word()?, arguments.word()?, [arguments.word()?]);
    let joint = Joint::new(vec![source.clone(), target.clone()], move |keys| {
        // This asks for the pages of both, and its error counts only if there is a source.
        let found = on_each(keys, [&source, &target], |place| set::contains(place, &member[0]));
        let is_member = keys.draft(&source, false)?.entry().is_some() && found?[0].1;
        if is_member && source != target {
            keys.with(&source, |place| set::remove(place, &member))?;
            keys.with(&target, |place| set::add(place, &member))?;
        }
        Ok(Value::count(is_member))
    });
    Ok(joint.into())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resp::commands::{Command, parse};
    use crate::types::store::Store;

    #[test]
    fn a_large_set_is_read_only_where_members_are_looked_up() {
        let mut store = Store::new(1000);
        for (name, count) in [("few", 2), ("many", 10_000), ("more", 11_000)] {
            let members: Vec<_> = (0..count).map(|number| format!("m{number}").into()).collect();
            store.on(name, |place| set::replace(place, &members)).unwrap();
        }
        for (line, reply, most_used) in [
            ("sinterstore to more few many", 2, 16),
            ("sdiffstore to few many more", 0, 16),
            ("sintercard 2 many more limit 5", 5, 10),
            ("smove more many m10500", 1, 10),
            ("sintercard 2 many more", 10_000, usize::MAX),
            ("sunionstore to many more", 11_000, usize::MAX),
        ] {
            let request = parse(line.split(' ').map(Bytes::from).collect(), 0).unwrap();
            let Ok(Command::Joint(joint)) = request.command else { panic!("{line}") };
            let outcome = store.run(|all| joint.apply(&mut Keys::new(all, Default::default())));
            assert_eq!(outcome, Ok(Value::Integer(reply)), "{line}");
            let Store { used, runs, .. } = store;
            assert!(used <= most_used && runs <= 6, "{line}: {used} records, {runs} runs");
        }
    }
}
