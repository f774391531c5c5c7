//! Commands in which what happens to one key depends on another.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::{Arguments, Command, Error, Parsed};
use crate::protocol::workspace::Workspace;
use crate::protocol::{Draft, Key, Table};
use crate::resp::wire::Value;
use crate::types::{Place, string, tree};

type Outcome = Result<Value, Error>;

/// The keys of a transaction, as a command in the database `table` names them.
pub struct Keys<'a> {
    pub workspace: &'a mut Workspace,
    pub table: Table,
    /// The command has found nothing before, and waits. If it finds nothing now, it must change nothing.
    pub is_waiting: bool,
    /// The words with which a command that has found nothing is to wait, if not its own.
    pub waits_as: Option<Vec<Bytes>>,
}

pub struct Joint {
    pub keys: Vec<Bytes>,
    /// Another database that it uses.
    pub other_table: Option<Table>,
    /// It makes up the names of further keys.
    pub uses_any_key: bool,
    pub block: Option<Block>,
    pub(crate) apply: Box<dyn Fn(&mut Keys<'_>) -> Outcome + Send + Sync>,
}

/// What a blocking command waits for.
#[derive(Clone)]
pub struct Block {
    /// The keys whose changes may end the wait.
    pub keys: Vec<Bytes>,
    /// `None` for ever.
    pub timeout: Option<Duration>,
    /// If a command finds nothing in a key, no other of its class would. So those are not even run.
    pub class: u64,
}

impl Joint {
    /// `apply` may run several times, of which one counts. If it fails, it has changed nothing.
    pub fn new(
        keys: Vec<Bytes>,
        apply: impl Fn(&mut Keys<'_>) -> Outcome + Send + Sync + 'static,
    ) -> Joint {
        Joint { keys, other_table: None, uses_any_key: false, block: None, apply: Box::new(apply) }
    }

    pub fn apply(&self, keys: &mut Keys<'_>) -> Outcome {
        // One run asks for all of them, even if it stops at the first.
        self.keys.iter().for_each(|name| _ = keys.draft(name, false));
        let before = keys.workspace.freeze();
        *keys.workspace = before.fork();
        drop(before);
        let outcome = (self.apply)(keys);
        if outcome.is_err() {
            keys.workspace.undo();
        }
        *keys.workspace = Arc::unwrap_or_clone(keys.workspace.freeze()).join();
        outcome
    }
}

impl From<Joint> for Command {
    fn from(joint: Joint) -> Command {
        Command::Joint(joint)
    }
}

impl<'a> Keys<'a> {
    pub fn new(workspace: &'a mut Workspace, table: Table) -> Keys<'a> {
        Keys { workspace, table, is_waiting: false, waits_as: None }
    }

    /// Unless it `wants_value`, the caller may only look at the head or replace the key.
    pub fn draft(&mut self, name: &Bytes, wants_value: bool) -> Result<&mut Draft, Error> {
        Ok(self.workspace.draft(&Key::new(self.table, name.clone())?, wants_value))
    }

    /// Lets `work` use a key with its value and its pages.
    pub fn with<R, E>(
        &mut self,
        name: &Bytes,
        work: impl FnOnce(&mut Place<'_>) -> Result<R, E>,
    ) -> Result<R, Error>
    where
        Error: From<E>,
    {
        self.within(name, true, |place| Ok(work(place)?))
    }

    /// The same, but unless it `wants_value` as for a [`draft`](Self::draft).
    pub fn within<R>(
        &mut self,
        name: &Bytes,
        wants_value: bool,
        work: impl FnOnce(&mut Place<'_>) -> Result<R, Error>,
    ) -> Result<R, Error> {
        let key = Key::new(self.table, name.clone())?;
        let bytes = if wants_value { self.workspace.draft(&key, true).value_bytes } else { 0 };
        if !self.workspace.spend(bytes) {
            return Err(Error::NeedsPages);
        }
        Place::within(self.workspace, &key, wants_value, work)
    }

    /// Asks for a key with its value, and says whether that is not at hand.
    pub fn lacks(&mut self, name: &Bytes) -> bool {
        let key = Key::new(self.table, name.clone());
        key.is_ok_and(|key| self.workspace.at_hand(&key).is_none())
    }

    /// Copies or moves a key with its expiry, unless the target exists and is to stay. `None` if there is
    /// no source.
    fn transfer(
        &mut self,
        from: &Bytes,
        (table, to): (Table, &Bytes),
        replaces: bool,
        moves: bool,
    ) -> Result<Option<bool>, Error> {
        let entry = self.draft(from, true)?.entry().cloned();
        let is_done = Place::within(self.workspace, &Key::new(table, to.clone())?, false, |to| {
            if entry.is_none() || (to.entry().is_some() && !replaces) {
                return Ok(false);
            }
            to.set(entry.clone());
            if moves { tree::adopt(to) } else { tree::duplicate(to) }.map(|()| true)
        })?;
        if is_done && moves {
            self.draft(from, false)?.set(None);
        }
        Ok(entry.map(|_| is_done))
    }
}

pub fn table_of(number: i64) -> Result<Table, Error> {
    let table = u8::try_from(number).ok().and_then(|number| Table::try_from(number).ok());
    table.ok_or(Error::Argument("DB index is out of range"))
}

fn table(arguments: &mut Arguments) -> Result<Table, Error> {
    let number = i32::try_from(arguments.integer()?).map_err(|_| {
        Error::Argument("value is out of range, value must between -2147483648 and 2147483647")
    })?;
    table_of(number.into())
}

const SAME: Error = Error::Argument("source and destination objects are the same");

pub(super) fn rename(arguments: &mut Arguments) -> Parsed {
    let (from, to, replaces) = (arguments.word()?, arguments.word()?, arguments.name == "rename");
    let joint = Joint::new(vec![from.clone(), to.clone()], move |keys| {
        let moved = keys.transfer(&from, (keys.table, &to), replaces && from != to, true)?;
        let moved = moved.ok_or(Error::Argument("no such key"))?;
        Ok(if replaces { Value::OK } else { Value::count(moved) })
    });
    Ok(joint.into())
}

pub(super) fn copy(arguments: &mut Arguments) -> Parsed {
    let (from, to) = (arguments.word()?, arguments.word()?);
    let (mut other_table, mut replaces) = (None, false);
    while !arguments.remaining().is_empty() {
        if arguments.flag("replace") {
            replaces = true;
        } else if arguments.flag_before("db", 1) {
            other_table = Some(table(arguments)?);
        } else {
            return Err(Error::Syntax);
        }
    }
    let joint = Joint::new(vec![from.clone(), to.clone()], move |keys| {
        let table = other_table.unwrap_or(keys.table);
        if (table, &to) == (keys.table, &from) {
            return Err(SAME);
        }
        Ok(Value::count(keys.transfer(&from, (table, &to), replaces, false)? == Some(true)))
    });
    Ok(Joint { other_table, ..joint }.into())
}

pub(super) fn move_key(arguments: &mut Arguments) -> Parsed {
    let (key, table) = (arguments.word()?, table(arguments)?);
    let joint = Joint::new(vec![key.clone()], move |keys| {
        if table == keys.table {
            return Err(SAME);
        }
        Ok(Value::count(keys.transfer(&key, (table, &key), false, true)? == Some(true)))
    });
    Ok(Joint { other_table: Some(table), ..joint }.into())
}

pub(super) fn msetnx(arguments: &mut Arguments) -> Parsed {
    let pairs: Vec<_> = arguments.pairs()?.collect();
    let keys = pairs.iter().map(|(key, _)| key.clone()).collect();
    let apply = move |keys: &mut Keys<'_>| {
        let mut are_absent = true;
        for (key, _) in &pairs {
            are_absent &= keys.draft(key, false)?.entry().is_none();
        }
        for (key, value) in pairs.iter().filter(|_| are_absent) {
            string::set(keys.draft(key, false)?, value.clone(), None);
        }
        Ok(Value::count(are_absent))
    };
    Ok(Joint::new(keys, apply).into())
}
