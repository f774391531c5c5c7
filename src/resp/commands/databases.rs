//! Commands on whole databases.

use bytes::Bytes;

use super::arguments::is;
use super::{Arguments, Command, Error, Parsed};
use crate::protocol::Kind;
use crate::types;

const DEFAULT_SCAN_COUNT: usize = 10;

pub enum DatabaseCommand {
    Scan {
        cursor: u64,
        options: ScanOptions,
    },
    Keys {
        pattern: Bytes,
    },
    Size,
    RandomKey {
        seed: u64,
    },
    Flush,
    FlushAll,
    /// Without `sections`, all of them.
    Info {
        sections: Vec<Bytes>,
    },
}

#[derive(Clone)]
pub struct ScanOptions {
    pub count: usize,
    pub pattern: Bytes,
    pub type_name: Option<Bytes>,
}

impl ScanOptions {
    pub fn matching(pattern: Bytes) -> ScanOptions {
        ScanOptions { count: DEFAULT_SCAN_COUNT, pattern, type_name: None }
    }

    pub fn takes(&self, kind: Kind) -> bool {
        self.type_name.as_ref().is_none_or(|name| is(name, types::name_of(kind)))
    }

    /// `other` reads the next option if it is the command's own, and says whether it was.
    pub(super) fn parse(
        arguments: &mut Arguments,
        takes_type: bool,
        mut other: impl FnMut(&mut Arguments) -> bool,
    ) -> Result<Self, Error> {
        let mut options = ScanOptions::matching("*".into());
        loop {
            if arguments.flag("count") {
                let count = arguments.integer()?.try_into().ok().filter(|&count| count > 0);
                options.count = count.ok_or(Error::Syntax)?;
            } else if arguments.flag("match") {
                options.pattern = arguments.pattern()?;
            } else if takes_type && arguments.flag("type") {
                options.type_name = Some(arguments.word()?);
            } else if !other(arguments) {
                return arguments.end().map(|()| options);
            }
        }
    }
}

pub(super) fn cursor(arguments: &mut Arguments) -> Result<u64, Error> {
    let number = |text: &str| match text.strip_prefix('-') {
        // As C's `strtoul` reads them.
        Some(digits) => digits.parse().ok().map(u64::wrapping_neg),
        None if text.is_empty() => Some(0),
        None => text.parse().ok(),
    };
    str::from_utf8(&arguments.word()?)
        .ok()
        .and_then(number)
        .ok_or(Error::Argument("invalid cursor"))
}

/// Reads `SYNC` or `ASYNC`, if that is all that is left. Either way a flush ends before its reply.
pub(super) fn flush_mode(arguments: &mut Arguments) -> Result<(), Error> {
    arguments.keyword(&[("sync", ()), ("async", ())]);
    arguments.end()
}

pub(super) fn scan(arguments: &mut Arguments) -> Parsed {
    let (cursor, options) = (cursor(arguments)?, ScanOptions::parse(arguments, true, |_| false)?);
    Ok(Command::Database(DatabaseCommand::Scan { cursor, options }))
}

pub(super) fn keys(arguments: &mut Arguments) -> Parsed {
    Ok(Command::Database(DatabaseCommand::Keys { pattern: arguments.pattern()? }))
}

pub(super) fn randomkey(arguments: &mut Arguments) -> Parsed {
    Ok(Command::Database(DatabaseCommand::RandomKey { seed: arguments.seed }))
}

pub(super) fn dbsize(_: &mut Arguments) -> Parsed {
    Ok(Command::Database(DatabaseCommand::Size))
}

pub(super) fn flushdb(arguments: &mut Arguments) -> Parsed {
    flush_mode(arguments).map(|()| Command::Database(DatabaseCommand::Flush))
}

pub(super) fn flushall(arguments: &mut Arguments) -> Parsed {
    flush_mode(arguments).map(|()| Command::Database(DatabaseCommand::FlushAll))
}

pub(super) fn info(arguments: &mut Arguments) -> Parsed {
    Ok(Command::Database(DatabaseCommand::Info { sections: arguments.rest() }))
}
