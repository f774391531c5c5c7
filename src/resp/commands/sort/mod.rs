//! `SORT`, which orders the elements of a list, a set or a sorted set.

mod pattern;

use std::cmp::Ordering;
use std::ops::Range;

use bytes::Bytes;

use self::pattern::{Lookups, Pattern};
use super::joint::{Joint, Keys};
use super::spec::{Spec, commands};
use super::{Arguments, Error, Parsed};
use crate::protocol::Kind;
use crate::resp::wire::Value;
use crate::types::number::parse_double;
use crate::types::{self, Place, list, set, sorted_set};

pub static COMMANDS: &[Spec] = commands! {
    "sort"         -2 write    FirstAndStore generic   "Sort a list, set or sorted set, and perhaps store that" (with sort)
    "sort_ro"      -2 readonly First      generic      "Sort a list, set or sorted set"                       (with sort)
};

#[derive(Default)]
struct Sort {
    key: Bytes,
    by: Option<Pattern>,
    /// Some `BY` has had no `*`.
    is_unsorted: bool,
    is_alphabetic: bool,
    is_descending: bool,
    offset: usize,
    count: Option<usize>,
    gets: Vec<Pattern>,
    target: Option<Bytes>,
}

/// What a `SORT` has read of its key.
enum Elements {
    ToSort(Vec<Bytes>),
    /// In their final order, and cut to the limit.
    Chosen(Vec<Bytes>),
}

fn sort(arguments: &mut Arguments) -> Parsed {
    let sort = Sort::parse(arguments)?;
    let keys = [&sort.key].into_iter().chain(&sort.target).cloned().collect();
    let uses_any_key = sort.by.is_some() || !sort.gets.is_empty();
    Ok(Joint { uses_any_key, ..Joint::new(keys, move |keys| sort.apply(keys)) }.into())
}

/// As C's `strtod` reads a weight: up to a zero byte, after any spaces, and an empty one as 0.
fn number(weight: &[u8]) -> Result<f64, Error> {
    let text = weight.split(|&byte| byte == 0).next().unwrap_or_default();
    let spaces = text.iter().take_while(|byte| matches!(byte, b' ' | b'\t'..=b'\r')).count();
    let number = if text.is_empty() { Some(0.0) } else { parse_double(&text[spaces..]) };
    let unfit = Error::Argument("One or more scores can't be converted into double");
    number.filter(|number| !number.is_subnormal()).ok_or(unfit)
}

impl Sort {
    fn parse(arguments: &mut Arguments) -> Result<Sort, Error> {
        let mut sort = Sort { key: arguments.word()?, ..Sort::default() };
        loop {
            if let Some(is_descending) = arguments.keyword(&[("asc", false), ("desc", true)]) {
                sort.is_descending = is_descending;
            } else if arguments.flag("alpha") {
                sort.is_alphabetic = true;
            } else if arguments.flag_before("limit", 2) {
                sort.offset = arguments.integer()?.try_into().unwrap_or(0);
                sort.count = arguments.integer()?.try_into().ok();
            } else if arguments.flag("by") {
                match Pattern::parse(arguments.word()?) {
                    pattern @ Pattern::Key { .. } => sort.by = Some(pattern),
                    _ => sort.is_unsorted = true,
                }
            } else if arguments.flag("get") {
                sort.gets.push(Pattern::parse(arguments.word()?));
            } else if arguments.name == "sort" && arguments.flag("store") {
                sort.target = Some(arguments.word()?);
            } else {
                return arguments.end().map(|()| sort);
            }
        }
    }

    fn apply(&self, keys: &mut Keys<'_>) -> Result<Value, Error> {
        let mut lookups = Lookups::default();
        let chosen = match keys.with(&self.key, |place| self.read(place))? {
            Elements::ToSort(all) => self.limited(self.sorted(all, keys, &mut lookups)?),
            Elements::Chosen(chosen) => chosen,
        };
        // With a limit, the weights decide which keys `GET` needs.
        if lookups.have_lacked && (self.offset > 0 || self.count.is_some()) {
            return Err(Error::NeedsPages);
        }
        let values = match self.gets.is_empty() {
            true => chosen.into_iter().map(Some).collect(),
            false => lookups.values(keys, &chosen, &self.gets)?,
        };
        if lookups.have_lacked {
            return Err(Error::NeedsPages);
        }
        let Some(target) = &self.target else {
            return Ok(Value::Array(values.into_iter().map(Value::from).collect()));
        };
        let elements: Vec<_> = values.into_iter().map(Option::unwrap_or_default).collect();
        keys.with(target, |place| list::replace(place, &elements))?;
        Ok(Value::count(elements.len()))
    }

    fn read(&self, place: &mut Place<'_>) -> Result<Elements, types::Error> {
        let kind = place.entry().map(|entry| entry.kind);
        let mut all = match kind {
            Some(Kind::Set) => set::all(place)?,
            Some(Kind::SortedSet) => sorted_set::in_order(place)?,
            _ if self.is_unsorted => return self.part_of_list(place).map(Elements::Chosen),
            _ => list::range(place, 0, -1)?,
        };
        if !self.is_unsorted {
            return Ok(Elements::ToSort(all));
        }
        if kind == Some(Kind::SortedSet) {
            all = self.directed(all);
        } else if self.target.is_some() || !set::would_be_intset(&all) {
            // Redis does this for `STORE` and in a script, and otherwise leaves the order open.
            all.sort_unstable();
            all = self.directed(all);
        }
        Ok(Elements::Chosen(self.limited(all)))
    }

    /// Reads only what is within the limit.
    fn part_of_list(&self, place: &mut Place<'_>) -> Result<Vec<Bytes>, types::Error> {
        let Range { start, end } = self.window(list::length(place)?);
        let (first, last) = (start as i64, end as i64 - 1);
        let part = match self.is_descending {
            _ if start == end => Vec::new(),
            true => list::range(place, -1 - last, -1 - first)?,
            false => list::range(place, first, last)?,
        };
        Ok(self.directed(part))
    }

    /// Equal numbers go by their elements. Equal texts stay in their order, also with `DESC`.
    fn sorted(
        &self,
        elements: Vec<Bytes>,
        keys: &mut Keys<'_>,
        lookups: &mut Lookups,
    ) -> Result<Vec<Bytes>, Error> {
        let weights = match &self.by {
            Some(by) => lookups.values(keys, &elements, std::slice::from_ref(by))?,
            None => elements.iter().cloned().map(Some).collect(),
        };
        if self.is_alphabetic {
            return Ok(self.ordered(weights, elements, |(one, _), (other, _)| one.cmp(other)));
        }
        let numbers = weights.iter().map(|weight| number(weight.as_deref().unwrap_or_default()));
        let numbers = numbers.collect::<Result<_, _>>()?;
        Ok(self.ordered(numbers, elements, |a, b| a.partial_cmp(b).unwrap_or(Ordering::Equal)))
    }

    fn ordered<W>(
        &self,
        weights: Vec<W>,
        elements: Vec<Bytes>,
        compare: fn(&(W, Bytes), &(W, Bytes)) -> Ordering,
    ) -> Vec<Bytes> {
        let mut weighted: Vec<_> = weights.into_iter().zip(elements).collect();
        weighted.sort_by(|a, b| if self.is_descending { compare(b, a) } else { compare(a, b) });
        weighted.into_iter().map(|(_, element)| element).collect()
    }

    fn directed(&self, mut ascending: Vec<Bytes>) -> Vec<Bytes> {
        if self.is_descending {
            ascending.reverse();
        }
        ascending
    }

    /// Which of `total` places are within the limit.
    fn window(&self, total: usize) -> Range<usize> {
        let end = self.count.map_or(total, |count| self.offset.saturating_add(count));
        self.offset.min(total)..end.min(total)
    }

    fn limited(&self, mut all: Vec<Bytes>) -> Vec<Bytes> {
        all.drain(self.window(all.len())).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resp::commands::{Command, parse};
    use crate::types::store::Store;
    use crate::types::string;

    fn joint(line: &str) -> Joint {
        let words = line.split(' ').map(|word| word.to_owned().into()).collect();
        match parse(words, 0).unwrap().command {
            Ok(Command::Joint(joint)) => joint,
            _ => panic!("{line}"),
        }
    }

    fn run(store: &mut Store, line: &str) -> Result<Value, Error> {
        let joint = joint(line);
        store.run(|all| joint.apply(&mut Keys::new(all, Default::default())))
    }

    fn with_list(elements: impl Iterator<Item = String>) -> Store {
        let (mut store, elements) =
            (Store::new(16 << 20), Vec::from_iter(elements.map(Bytes::from)));
        store.on("k", |place| list::replace(place, &elements)).unwrap();
        store
    }

    #[test]
    fn the_keys_of_patterns_are_asked_for_together_and_only_within_the_limit() {
        let mut store = with_list((0..100).map(|number| number.to_string()));
        for number in 0..100 {
            let weight = Bytes::from((-number).to_string());
            store.on(&format!("w{number}"), |place| string::set(place, weight.clone(), None));
        }
        assert!(run(&mut store, "sort k by w* get a* get b*->f").is_ok());
        assert_eq!((store.runs, store.used), (3, 301));
        let first = Value::Array(vec![Value::text("99"), Value::Null]);
        assert_eq!(run(&mut store, "sort k by w* get # get a* limit 0 1"), Ok(first));
        assert_eq!((store.runs, store.used), (4, 102));
    }

    #[test]
    fn an_unsorted_part_of_a_list_is_read_alone() {
        let mut store = with_list((0..20_000).map(|number| number.to_string()));
        let part = Value::Array(vec![Value::text("19998"), Value::text("19997")]);
        assert_eq!(run(&mut store, "sort k by nosort desc limit 1 2"), Ok(part));
        assert_eq!(store.used, 2);
    }

    #[test]
    fn patterns_cannot_multiply_the_data_without_bound() {
        let line = format!("sort k by nosort store to{}", " get #".repeat(1100));
        for (count, bytes) in [(1000, 1), (1, 1 << 20)] {
            let mut store = with_list(std::iter::repeat_n("x".repeat(bytes), count));
            assert!(run(&mut store, &line).is_err_and(|error| error.is_unsupported()));
        }
    }

    #[test]
    fn a_name_that_is_too_long_for_a_key_has_no_value() {
        let mut store = with_list(["x".repeat(40_000)].into_iter());
        assert_eq!(run(&mut store, "sort k alpha get *"), Ok(Value::Array(vec![Value::Null])));
    }

    #[test]
    fn a_weight_that_is_out_of_range_is_refused() {
        assert!(["1e999", "1e-320", " ", "1 "].iter().all(|it| number(it.as_bytes()).is_err()));
    }

    #[test]
    fn patterns_need_the_right_to_any_key() {
        let lines = ["sort k by w*", "sort_ro k get a*", "sort k by nosort store to"];
        assert_eq!(lines.map(|line| joint(line).uses_any_key), [true, true, false]);
    }
}
