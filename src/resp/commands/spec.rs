//! A row of the table of commands, and the macro that writes rows.

use bytes::Bytes;

use super::arguments::{integer, is};
use super::{Arguments, Parsed};

/// Which arguments are keys, as `COMMAND` tells clients.
#[derive(Clone, Copy, Debug)]
pub enum KeyPositions {
    First,
    /// The one after a subcommand.
    Second,
    FirstTwo,
    All,
    /// Keys and values alternate.
    EveryOther,
    /// All but the first argument, or the last.
    AfterFirst,
    BeforeLast,
    /// A count of them is the first argument, or the second.
    CountedFirst,
    Counted,
    /// A key, and then a count of further ones.
    FirstAndCounted,
    /// A key, and one that may follow `STORE` among the options of `SORT`.
    FirstAndStore,
    /// The same after a center and a radius, where `STOREDIST` counts too.
    RadiusAndStore,
    /// The first half of what follows `STREAMS`.
    Streams,
}

/// The places of the words that follow one of the options `wanted`. Options begin at the place `from`, and
/// those in `others` have so many values, which may be any words.
fn after_options(
    arguments: &[Bytes],
    from: usize,
    wanted: &[&str],
    others: &[(&str, usize)],
) -> Vec<usize> {
    let (mut place, mut found) = (from, Vec::new());
    while let [word, _, ..] = arguments.get(place..).unwrap_or_default() {
        let is_wanted = wanted.iter().any(|option| is(word, option));
        found.extend(is_wanted.then_some(place + 1));
        let other = others.iter().find(|(option, _)| is(word, option));
        place += 1 + other.map_or(is_wanted.into(), |&(_, values)| values);
    }
    found
}

impl KeyPositions {
    pub fn of(self, arguments: &[Bytes]) -> impl Iterator<Item = &Bytes> {
        let count =
            |place| arguments.get(place).and_then(|it: &Bytes| integer(it).ok()?.try_into().ok());
        let last = |places: Vec<usize>| places.last().copied().unwrap_or(usize::MAX);
        let (first, most, step) = match self {
            KeyPositions::First => (1, 1, 1),
            KeyPositions::Second => (2, 1, 1),
            KeyPositions::FirstTwo => (1, 2, 1),
            KeyPositions::All => (1, usize::MAX, 1),
            KeyPositions::EveryOther => (1, usize::MAX, 2),
            KeyPositions::AfterFirst => (2, usize::MAX, 1),
            KeyPositions::BeforeLast => (1, arguments.len().saturating_sub(2), 1),
            KeyPositions::CountedFirst => (2, count(1).unwrap_or(0), 1),
            KeyPositions::Counted | KeyPositions::FirstAndCounted => (3, count(2).unwrap_or(0), 1),
            KeyPositions::FirstAndStore => {
                let others = [("by", 1), ("get", 1), ("limit", 2)];
                (last(after_options(arguments, 2, &["store"], &others)), 1, 1)
            }
            KeyPositions::RadiusAndStore => {
                (last(after_options(arguments, 5, &["store", "storedist"], &[])), 1, 1)
            }
            KeyPositions::Streams => {
                let places = after_options(arguments, 1, &["streams"], &[("group", 2)]);
                let first = places.first().copied().unwrap_or(usize::MAX);
                (first, arguments.len().saturating_sub(first) / 2, 1)
            }
        };
        let others = arguments.get(first..).unwrap_or_default().iter().step_by(step).take(most);
        arguments.get(1).filter(|_| self.has_further_keys()).into_iter().chain(others)
    }

    /// Whether the first argument is a key, and others have no fixed places.
    fn has_further_keys(self) -> bool {
        matches!(
            self,
            KeyPositions::FirstAndCounted
                | KeyPositions::FirstAndStore
                | KeyPositions::RadiusAndStore
        )
    }

    /// As `COMMAND INFO` reports them.
    pub fn first_last_step(self) -> [i64; 3] {
        match self {
            KeyPositions::First
            | KeyPositions::FirstAndCounted
            | KeyPositions::FirstAndStore
            | KeyPositions::RadiusAndStore => [1, 1, 1],
            KeyPositions::FirstTwo => [1, 2, 1],
            KeyPositions::All => [1, -1, 1],
            KeyPositions::EveryOther => [1, -1, 2],
            KeyPositions::Second => [2, 2, 1],
            KeyPositions::AfterFirst => [2, -1, 1],
            KeyPositions::BeforeLast => [1, -2, 1],
            KeyPositions::CountedFirst | KeyPositions::Counted | KeyPositions::Streams => [0; 3],
        }
    }

    /// Whether those three numbers are not all, so that a client must ask `COMMAND GETKEYS`.
    pub fn are_movable(self) -> bool {
        self.first_last_step() == [0; 3] || self.has_further_keys()
    }
}

/// A row of the table.
pub struct Spec {
    pub name: &'static str,
    /// Redis's convention: counts the name, and a negative number is a minimum.
    pub arity: i64,
    pub flag: &'static str,
    pub keys: Option<KeyPositions>,
    pub group: &'static str,
    pub summary: &'static str,
    pub(super) parse: fn(&mut Arguments) -> Parsed,
}

impl Spec {
    pub fn accepts(&self, arguments: usize) -> bool {
        let needed = self.arity.unsigned_abs() as usize;
        arguments == needed || (self.arity < 0 && arguments > needed)
    }
}

/// A row ends with how its command is parsed:
///
/// - `key F`: the first argument is a key, and `F` binds the others to an operation on it;
/// - `each F, C`: the same for one key after another, and `C` combines the replies;
/// - `with F`: `F` parses the whole command;
/// - `is C`: it has no arguments to read, and is the command `C`.
macro_rules! commands {
    (@parse key $bind:path) => { |arguments| $crate::resp::commands::on_key(arguments, $bind) };
    (@parse each $bind:path, $combine:ident) => { |arguments| $crate::resp::commands::on_each_key(arguments, $bind, $crate::resp::commands::Combine::$combine) };
    (@parse with $parse:path) => { $parse };
    (@parse is $kind:ident($command:path)) => { |_| Ok($crate::resp::commands::Command::$kind($command)) };
    (@keys None) => { None };
    (@keys $keys:ident) => { Some($crate::resp::commands::spec::KeyPositions::$keys) };
    ($($name:literal $arity:literal $flag:ident $keys:ident $group:ident $summary:literal ($($parse:tt)*))*) => {
        &[$(Spec {
            name: $name,
            arity: $arity,
            flag: stringify!($flag),
            keys: commands!(@keys $keys),
            group: stringify!($group),
            summary: $summary,
            parse: commands!(@parse $($parse)*),
        }),*]
    };
}
pub(super) use commands;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_that_reads_like_a_keyword_is_not_taken_for_it() {
        for (positions, line, keys) in [
            (KeyPositions::FirstAndStore, "sort store alpha", "store"),
            (KeyPositions::FirstAndStore, "sort k by store get store alpha", "k"),
            (KeyPositions::FirstAndStore, "sort k store a limit 0 1 STORE store alpha", "k store"),
            (KeyPositions::RadiusAndStore, "georadiusbymember store store 1 km", "store"),
            (KeyPositions::RadiusAndStore, "georadius k 0 0 1 km store a storedist b", "k b"),
            (KeyPositions::Streams, "xread count 1 streams streams b 0 0", "streams b"),
            (KeyPositions::Streams, "xreadgroup group streams streams noack streams k >", "k"),
        ] {
            let words: Vec<_> = line.split(' ').map(Bytes::from).collect();
            assert!(positions.of(&words).eq(keys.split(' ')), "{line}");
        }
    }
}
