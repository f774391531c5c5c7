//! `EVAL` and its relatives.

use bytes::Bytes;

use super::databases::flush_mode;
use super::unsupported::refuse_subcommand;
use super::{Arguments, Command, Error, Parsed, help};
use crate::resp::wire::Value;

const DIGEST_BYTES: usize = 40;

pub struct Eval {
    pub script: Source,
    pub keys: Vec<Bytes>,
    pub arguments: Vec<Bytes>,
    /// Decides the script's random choices.
    pub seed: u64,
    pub is_read_only: bool,
}

pub enum Source {
    Text(Bytes),
    Digest(Bytes),
}

pub enum CacheCommand {
    Load(Bytes),
    Exists(Vec<Bytes>),
    Flush,
}

pub(super) fn eval(arguments: &mut Arguments) -> Parsed {
    invoke(Source::Text(arguments.word()?), arguments)
}

pub(super) fn evalsha(arguments: &mut Arguments) -> Parsed {
    match arguments.word()? {
        digest if digest.len() == DIGEST_BYTES => invoke(Source::Digest(digest), arguments),
        _ => Err(Error::NoSuchScript),
    }
}

fn invoke(script: Source, arguments: &mut Arguments) -> Parsed {
    let count = usize::try_from(arguments.integer()?)
        .map_err(|_| Error::Argument("Number of keys can't be negative"))?;
    let mut keys = arguments.rest();
    if count > keys.len() {
        return Err(Error::Argument("Number of keys can't be greater than number of args"));
    }
    let rest = keys.split_off(count);
    let (seed, is_read_only) = (arguments.seed, arguments.name.ends_with("_ro"));
    Ok(Command::Eval(Eval { script, keys, arguments: rest, seed, is_read_only }))
}

pub(super) fn script(arguments: &mut Arguments) -> Parsed {
    let (subcommand, count) = arguments.subcommand();
    let command = match (subcommand.as_str(), count) {
        ("load", 1) => CacheCommand::Load(arguments.word()?),
        ("exists", 1..) => CacheCommand::Exists(arguments.rest()),
        ("flush", _) if flush_mode(arguments).is_ok() => CacheCommand::Flush,
        ("flush", _) => return Err(Error::Argument("SCRIPT FLUSH only support SYNC|ASYNC option")),
        ("help", 0) => {
            return help(&[
                "SCRIPT LOAD <script>",
                "SCRIPT EXISTS <sha1> [<sha1> ...]",
                "SCRIPT FLUSH",
            ]);
        }
        _ => return Err(refuse_subcommand(arguments)),
    };
    Ok(Command::ScriptCache(command))
}

pub(super) fn function(arguments: &mut Arguments) -> Parsed {
    let (subcommand, _) = arguments.subcommand();
    match subcommand.as_str() {
        "flush" if flush_mode(arguments).is_ok() => Ok(Command::Reply(Value::OK)),
        "list" => Ok(Command::Reply(Value::Array(Vec::new()))),
        _ => Err(refuse_subcommand(arguments)),
    }
}
