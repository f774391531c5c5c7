//! The command that compares two strings.

use bytes::Bytes;

use super::joint::{Joint, Keys};
use super::spec::{Spec, commands};
use super::{Arguments, Error, Parsed};
use crate::resp::wire::Value;
use crate::types::lcs::{self, MAX_PRODUCT, Run};
use crate::types::string;

pub static COMMANDS: &[Spec] = commands! {
    "lcs"          -3 readonly FirstTwo   string       "Find the longest common subsequence of two strings"   (with lcs)
};

#[derive(Clone, Copy, Default)]
struct Options {
    wants_length: bool,
    wants_runs: bool,
    least_run: usize,
    with_run_lengths: bool,
}

impl Options {
    fn parse(arguments: &mut Arguments) -> Result<Options, Error> {
        let mut options = Options::default();
        loop {
            if arguments.flag("len") {
                options.wants_length = true;
            } else if arguments.flag("idx") {
                options.wants_runs = true;
            } else if arguments.flag("withmatchlen") {
                options.with_run_lengths = true;
            } else if arguments.flag("minmatchlen") {
                options.least_run = arguments.integer()?.try_into().unwrap_or(0);
            } else {
                break arguments.end()?;
            }
        }
        if options.wants_length && options.wants_runs {
            return Err(Error::Argument(
                "If you want both the length and indexes, please just use IDX.",
            ));
        }
        Ok(options)
    }

    fn describe(self, &Run { in_first, in_second, length }: &Run) -> Value {
        let ends = |start| Value::Array([start, start + length - 1].map(Value::count).into());
        let length = self.with_run_lengths.then(|| Value::count(length));
        Value::Array([ends(in_first), ends(in_second)].into_iter().chain(length).collect())
    }

    fn reply(self, first: &[u8], runs: &[Run]) -> Value {
        let length = Value::count(runs.iter().map(|run| run.length).sum::<usize>());
        if self.wants_runs {
            let long = runs.iter().filter(|run| run.length >= self.least_run);
            let matches = Value::Array(long.map(|run| self.describe(run)).collect());
            Value::fields([("matches", matches), ("len", length)])
        } else if self.wants_length {
            length
        } else {
            let bytes = runs.iter().rev().flat_map(|run| &first[run.in_first..][..run.length]);
            Value::Bulk(bytes.copied().collect())
        }
    }
}

fn text(keys: &mut Keys<'_>, name: &Bytes) -> Result<Bytes, Error> {
    let value = string::get(keys.draft(name, true)?);
    let value = value.map_err(|_| Error::Argument("The specified keys must contain string values"));
    value.map(Option::unwrap_or_default)
}

fn lcs(arguments: &mut Arguments) -> Parsed {
    let names = [arguments.word()?, arguments.word()?];
    // Redis checks the types before the options.
    let options = Options::parse(arguments);
    let joint = Joint::new(names.to_vec(), move |keys| {
        let [first, second] = names.each_ref().map(|name| text(keys, name));
        let (first, second, options) = (first?, second?, options.clone()?);
        let runs = lcs::runs(&first, &second).ok_or(Error::TooLong {
            what: "one string's length times the other's",
            limit: MAX_PRODUCT,
            unit: "pairs of bytes",
        })?;
        Ok(options.reply(&first, &runs))
    });
    Ok(joint.into())
}
