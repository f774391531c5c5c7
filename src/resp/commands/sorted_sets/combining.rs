//! Commands on the union, intersection or difference of several sets.

use bytes::Bytes;

use super::{listed, store};
use crate::protocol::Key;
use crate::resp::commands::joint::{Joint, Keys};
use crate::resp::commands::members::intersection_limit;
use crate::resp::commands::{Arguments, Error, Parsed};
use crate::resp::wire::Value;
use crate::types::number::parse_double;
use crate::types::sorted_set::combine::{self, Aggregate, Source};
use crate::types::tree::try_each;

const AGGREGATES: [(&str, Aggregate); 3] =
    [("sum", Aggregate::Sum), ("min", Aggregate::Min), ("max", Aggregate::Max)];

#[derive(Clone, Copy, PartialEq)]
enum Combination {
    Union,
    Intersection,
    Difference,
}

struct Options {
    /// Empty if none are given.
    weights: Vec<f64>,
    aggregate: Aggregate,
    with_scores: bool,
}

impl Options {
    fn parse(
        arguments: &mut Arguments,
        sources: usize,
        may_weigh: bool,
        may_have_scores: bool,
    ) -> Result<Options, Error> {
        let mut options =
            Options { weights: Vec::new(), aggregate: Aggregate::Sum, with_scores: false };
        while !arguments.remaining().is_empty() {
            if may_weigh && arguments.flag_before("weights", sources) {
                let weights = (0..sources).map(|_| parse_double(&arguments.optional()?));
                let weights: Option<_> = weights.collect();
                options.weights = weights.ok_or(Error::Argument("weight value is not a float"))?;
            } else if may_weigh && arguments.flag("aggregate") {
                options.aggregate = arguments.keyword(&AGGREGATES).ok_or(Error::Syntax)?;
            } else if may_have_scores && arguments.flag("withscores") {
                options.with_scores = true;
            } else {
                return Err(Error::Syntax);
            }
        }
        Ok(options)
    }
}

/// Reads a count, and so many keys.
fn names(arguments: &mut Arguments) -> Result<Vec<Bytes>, Error> {
    let count = arguments.integer()?;
    if count < 1 {
        let name = arguments.name;
        return Err(Error::OfType(format!(
            "ERR at least 1 input key is needed for '{name}' command"
        )));
    }
    (0..count).map(|_| arguments.word()).collect()
}

/// Redis reports a key of the wrong type before a wrong option, so this comes first.
fn open(keys: &mut Keys<'_>, names: &[Bytes]) -> Result<Vec<Source>, Error> {
    let all = names.iter().map(|name| Key::new(keys.table, name.clone()));
    let all = all.collect::<Result<Vec<_>, _>>()?;
    Ok(try_each(all.into_iter().map(|key| Source::open(keys.workspace, key)))?)
}

fn combined(arguments: &mut Arguments, combination: Combination, stores: bool) -> Parsed {
    let target = if stores { arguments.optional() } else { None };
    let names = names(arguments)?;
    let options =
        Options::parse(arguments, names.len(), combination != Combination::Difference, !stores);
    let joint = Joint::new(target.iter().chain(&names).cloned().collect(), move |keys| {
        let mut sources = open(keys, &names)?;
        let &Options { ref weights, aggregate, with_scores } =
            options.as_ref().map_err(Error::clone)?;
        sources.iter_mut().zip(weights).for_each(|(source, &weight)| source.weight = weight);
        let all = match combination {
            Combination::Union => combine::union(keys.workspace, &sources, aggregate),
            Combination::Intersection => combine::intersection(keys.workspace, &sources, aggregate),
            Combination::Difference => combine::difference(keys.workspace, &sources),
        }?;
        match &target {
            Some(target) => store(keys, target, &all),
            None => Ok(listed(all, with_scores)),
        }
    });
    Ok(joint.into())
}

pub fn zintercard(arguments: &mut Arguments) -> Parsed {
    let (names, limit) = (names(arguments)?, intersection_limit(arguments));
    let joint = Joint::new(names.clone(), move |keys| {
        let sources = open(keys, &names)?;
        Ok(Value::count(combine::count_common(keys.workspace, &sources, limit.clone()?)?))
    });
    Ok(joint.into())
}

pub fn zunion(arguments: &mut Arguments) -> Parsed {
    combined(arguments, Combination::Union, false)
}

pub fn zunionstore(arguments: &mut Arguments) -> Parsed {
    combined(arguments, Combination::Union, true)
}

pub fn zinter(arguments: &mut Arguments) -> Parsed {
    combined(arguments, Combination::Intersection, false)
}

pub fn zinterstore(arguments: &mut Arguments) -> Parsed {
    combined(arguments, Combination::Intersection, true)
}

pub fn zdiff(arguments: &mut Arguments) -> Parsed {
    combined(arguments, Combination::Difference, false)
}

pub fn zdiffstore(arguments: &mut Arguments) -> Parsed {
    combined(arguments, Combination::Difference, true)
}
