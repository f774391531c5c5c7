//! Commands on HyperLogLogs.

use bytes::Bytes;
use indexmap::IndexSet;

use super::joint::{Joint, Keys};
use super::spec::{Spec, commands};
use super::{Arguments, Bound, Error, Operation, Parsed, on_key};
use crate::resp::wire::Value;
use crate::types::hyperloglog::{self, Sketch};

pub static COMMANDS: &[Spec] = commands! {
    "pfadd"        -2 write    First      hyperloglog  "Note elements for an estimate of their number"        (key pfadd)
    "pfcount"      -2 readonly All        hyperloglog  "Estimate how many different elements were noted"      (with pfcount)
    "pfmerge"      -2 write    All        hyperloglog  "Add to one estimate the elements of others"           (with pfmerge)
};

impl From<hyperloglog::Error> for Error {
    fn from(error: hyperloglog::Error) -> Error {
        match error {
            hyperloglog::Error::NotHyperLogLog => Error::OfType(format!("WRONGTYPE {error}")),
            hyperloglog::Error::Corrupted => Error::OfType(format!("INVALIDOBJ {error}")),
            hyperloglog::Error::Value(error) => error.into(),
        }
    }
}

fn union(keys: &mut Keys<'_>, names: &[Bytes]) -> Result<Sketch, Error> {
    let (names, mut sketch) = (IndexSet::<_>::from_iter(names), Sketch::empty());
    // One run asks for all values, even if it stops at the first.
    names.iter().for_each(|name| _ = keys.draft(name, true));
    for name in names {
        sketch.merge(keys.draft(name, true)?)?;
    }
    Ok(sketch)
}

fn pfadd(arguments: &mut Arguments) -> Bound {
    let elements = arguments.rest();
    Ok(Operation::update(move |draft| Ok(Value::count(hyperloglog::add(draft, &elements)?))))
}

fn pfcount(arguments: &mut Arguments) -> Parsed {
    if arguments.remaining().len() == 1 {
        return on_key(arguments, |_| {
            Ok(Operation::read(|draft| Ok(Value::count(hyperloglog::count(draft)?))))
        });
    }
    let names = arguments.rest();
    Ok(Joint::new(names.clone(), move |keys| Ok(Value::count(union(keys, &names)?.count()))).into())
}

fn pfmerge(arguments: &mut Arguments) -> Parsed {
    let (names, target) = (arguments.remaining().to_vec(), arguments.word()?);
    let joint = Joint::new(names.clone(), move |keys| {
        union(keys, &names)?.store(keys.draft(&target, true)?)?;
        Ok(Value::OK)
    });
    Ok(joint.into())
}
