//! The one parser of arguments and options, which every command uses.

use bytes::Bytes;

use super::error::{Error, quote};
use crate::types;
use crate::types::number::parse_integer;

/// Matching costs up to the pattern's length times the text's, on a thread that serves many clients.
const MAX_PATTERN_BYTES: usize = 4 << 10;

/// The words of a command that have not been read yet.
pub struct Arguments {
    /// The command's name, in lower case.
    pub name: &'static str,
    /// Decides the command's random choices.
    pub seed: u64,
    /// The subcommand as it was sent, once it has been read.
    pub subcommand: String,
    words: std::vec::IntoIter<Bytes>,
}

impl Arguments {
    /// `words` begins with the command's name.
    pub fn new(name: &'static str, words: Vec<Bytes>, seed: u64) -> Arguments {
        let mut words = words.into_iter();
        words.next();
        Arguments { name, seed, subcommand: String::new(), words }
    }

    pub fn remaining(&self) -> &[Bytes] {
        self.words.as_slice()
    }

    pub fn optional(&mut self) -> Option<Bytes> {
        self.words.next()
    }

    pub fn word(&mut self) -> Result<Bytes, Error> {
        self.optional().ok_or(Error::Syntax)
    }

    pub fn integer(&mut self) -> Result<i64, Error> {
        integer(&self.word()?)
    }

    /// A count. Redis has one `complaint` for a lower one and for a word that is no integer.
    pub fn at_least(&mut self, least: usize, complaint: &'static str) -> Result<usize, Error> {
        let count = parse_integer(&self.word()?).and_then(|count| count.try_into().ok());
        count.filter(|&count| count >= least).ok_or(Error::Argument(complaint))
    }

    /// How many elements to pop.
    pub fn pop_count(&mut self) -> Result<usize, Error> {
        self.at_least(0, "value is out of range, must be positive")
    }

    /// An integer other than the lowest, which has no opposite.
    pub fn negatable(&mut self) -> Result<i64, Error> {
        Some(self.integer()?).filter(|&number| number != i64::MIN).ok_or(Error::Argument(
            "value is out of range, value must between -9223372036854775807 and 9223372036854775807",
        ))
    }

    pub fn pattern(&mut self) -> Result<Bytes, Error> {
        let pattern = self.word()?;
        check_patterns(std::slice::from_ref(&pattern)).map(|()| pattern)
    }

    /// All the words that remain.
    pub fn rest(&mut self) -> Vec<Bytes> {
        std::mem::take(&mut self.words).collect()
    }

    /// The same, two by two.
    pub fn pairs(&mut self) -> Result<impl Iterator<Item = (Bytes, Bytes)>, Error> {
        if !self.remaining().len().is_multiple_of(2) {
            return Err(Error::Arity(self.name));
        }
        Ok(std::iter::from_fn(|| self.optional().zip(self.optional())))
    }

    /// If the next word is one of `choices`, in any case, takes it and returns what it stands for.
    pub fn keyword<T: Copy>(&mut self, choices: &[(&str, T)]) -> Option<T> {
        let next = self.remaining().first()?;
        let &(_, meaning) = choices.iter().find(|(word, _)| is(next, word))?;
        self.words.next();
        Some(meaning)
    }

    /// Takes the next word if it is `word`.
    pub fn flag(&mut self, word: &str) -> bool {
        self.keyword(&[(word, ())]).is_some()
    }

    /// The same, but only if at least so many `values` follow it.
    pub fn flag_before(&mut self, word: &str, values: usize) -> bool {
        self.remaining().len() > values && self.flag(word)
    }

    /// Sets each of `flags` whose word comes next, in any order.
    pub fn flags<const N: usize>(&mut self, mut flags: [(&str, &mut bool); N]) {
        while let Some((_, is_set)) = flags.iter_mut().find(|(word, _)| self.flag(word)) {
            **is_set = true;
        }
    }

    /// The next option, which must be one of `choices`; `None` after the last.
    pub fn option<T: Copy>(&mut self, choices: &[(&str, T)]) -> Result<Option<T>, Error> {
        match self.keyword(choices) {
            None => self.end().map(|()| None),
            found => Ok(found),
        }
    }

    /// Refuses any further word.
    pub fn end(&self) -> Result<(), Error> {
        if self.remaining().is_empty() { Ok(()) } else { Err(Error::Syntax) }
    }

    /// The next word in lower case, and how many follow it.
    pub fn subcommand(&mut self) -> (String, usize) {
        self.subcommand = quote(&self.optional().unwrap_or_default());
        (self.subcommand.to_ascii_lowercase(), self.remaining().len())
    }

    /// Refuses the next word if it is one of the `options` that Redis has and DStore lacks.
    pub fn refuse_lacking(&mut self, options: &[&str]) -> Result<(), Error> {
        match options.iter().find(|option| self.flag(option)) {
            Some(option) => Err(Error::Unsupported {
                name: format!("{} in {}", option.to_uppercase(), self.name.to_uppercase()),
                lacking: "such option",
            }),
            None => Ok(()),
        }
    }
}

/// Notes one of several options that exclude each other. The same one may be repeated.
pub fn choose<T: PartialEq>(chosen: &mut Option<T>, option: T) -> Result<(), Error> {
    if chosen.as_ref().is_some_and(|earlier| *earlier != option) {
        return Err(Error::Syntax);
    }
    *chosen = Some(option);
    Ok(())
}

pub fn is(word: &[u8], known: &str) -> bool {
    word.eq_ignore_ascii_case(known.as_bytes())
}

pub fn integer(word: &[u8]) -> Result<i64, Error> {
    parse_integer(word).ok_or(Error::Value(types::Error::NotInteger))
}

/// Refuses patterns that together are too long to match.
pub fn check_patterns(patterns: &[Bytes]) -> Result<(), Error> {
    if patterns.iter().map(|pattern| pattern.len() + 1).sum::<usize>() > MAX_PATTERN_BYTES + 1 {
        return Err(Error::TooLong {
            what: "the pattern",
            limit: MAX_PATTERN_BYTES,
            unit: "bytes",
        });
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(line: &'static str) -> Arguments {
        Arguments::new("test", line.split(' ').map(Bytes::from).collect(), 0)
    }

    #[test]
    fn options_are_read_in_any_case_and_an_unknown_one_is_a_syntax_error() {
        let (mut arguments, choices) = (of("test Count 5 NX other"), [("count", 1), ("nx", 2)]);
        assert_eq!(arguments.option(&choices), Ok(Some(1)));
        assert_eq!(arguments.integer(), Ok(5));
        assert_eq!(arguments.option(&choices), Ok(Some(2)));
        assert_eq!(arguments.option(&choices), Err(Error::Syntax));
        assert!(arguments.flag("other"));
        assert_eq!(arguments.option(&choices), Ok(None));
        assert_eq!(arguments.word(), Err(Error::Syntax));
    }

    #[test]
    fn an_option_may_be_repeated_but_not_contradicted() {
        let mut chosen = None;
        let results = [1, 1, 2].map(|option| choose(&mut chosen, option));
        assert_eq!(results, [Ok(()), Ok(()), Err(Error::Syntax)]);
    }
}
