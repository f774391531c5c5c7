//! Appends to lists and reads of them, in every way that a client has. [`order`] checks them.

use std::cell::{Cell, RefCell};
use std::io;

use bytes::Bytes;

use super::order::{self, Access, Ending, Transaction};
use super::{Caller, receive, send};
use crate::client::Update;
use crate::protocol::call::Error;
use crate::resp::Value;
use crate::sim::backups::Backup;
use crate::sim::failure::Failure;
use crate::sim::redis::connection::Connection;

/// For each pair of arguments, it reads a key that it has not declared, or appends to it.
const SCRIPT: &str = "local replies = {} for i = 1, #ARGV, 2 do \
    replies[#replies + 1] = ARGV[i + 1] == '' and (redis.call('GET', ARGV[i]) or '') \
    or redis.call('APPEND', ARGV[i], ARGV[i + 1]) end return replies";

#[derive(Default)]
pub struct Appends {
    transactions: RefCell<Vec<Transaction>>,
    last_number: Cell<usize>,
}

fn key_of(index: u64) -> String {
    format!("list:{index}")
}

fn list_of(value: &[u8]) -> Vec<usize> {
    let text = String::from_utf8_lossy(value);
    text.split_terminator(',').map(|number| number.parse().unwrap_or(usize::MAX)).collect()
}

fn command_of(access: &Access) -> Vec<String> {
    match access {
        Access::Append(key, number) => vec!["APPEND".into(), key.clone(), format!("{number},")],
        Access::Read(key, _) => vec!["GET".into(), key.clone()],
    }
}

impl Appends {
    pub fn check(&self) -> Result<(), Failure> {
        order::check(&self.transactions.borrow())
    }

    pub fn is_used(&self) -> bool {
        !self.transactions.borrow().is_empty()
    }

    pub fn done(&self) -> usize {
        self.transactions.borrow().iter().filter(|it| matches!(it.ending, Ending::Done(_))).count()
    }

    pub async fn call(&self, caller: &Caller<'_>) -> io::Result<()> {
        let (world, connection) = (caller.world, &mut caller.connect());
        let draw =
            |most| (0..world.random(1..=most)).map(|_| self.draw(caller)).collect::<Vec<_>>();
        match world.random(..8) {
            0 | 1 => {
                let accesses = draw(4);
                self.exec(
                    caller,
                    connection,
                    &accesses.iter().map(command_of).collect::<Vec<_>>(),
                    accesses,
                    Vec::new(),
                )
                .await
            }
            2 => self.script(caller, connection, draw(3)).await,
            3 => self.pipeline(caller, connection, draw(1)).await,
            4 => self.pipeline(caller, connection, draw(8)).await,
            5 => self.read_all(caller, connection).await.map(drop),
            6 => self.watched(caller, connection, draw(2)).await,
            _ => {
                self.in_rust(caller, draw(3)).await;
                Ok(())
            }
        }
    }

    fn draw(&self, caller: &Caller<'_>) -> Access {
        let key = key_of(caller.world.random(..caller.keys));
        self.last_number.update(|number| number + 1);
        match caller.world.random(..2) {
            0 => Access::Append(key, self.last_number.get()),
            _ => Access::Read(key, Vec::new()),
        }
    }

    /// Records a transaction as unknown, which it stays if its application crashes.
    fn begin(&self, caller: &Caller<'_>, accesses: &[Access]) -> usize {
        let appends = accesses.iter().filter(|access| matches!(access, Access::Append(..)));
        let (start, accesses) = (caller.history.now(), appends.cloned().collect());
        let all = &mut *self.transactions.borrow_mut();
        all.push(Transaction {
            start,
            ending: Ending::Unknown,
            after: None,
            accesses,
            is_backup: false,
        });
        all.len() - 1
    }

    /// `reply` has one for each of `accesses`. Says whether the transaction is done.
    fn end(&self, caller: &Caller<'_>, index: usize, accesses: Vec<Access>, reply: Value) -> bool {
        let transaction = &mut self.transactions.borrow_mut()[index];
        let replies = match reply {
            Value::Array(replies) if replies.len() == accesses.len() => replies,
            Value::Error(text) if text.starts_with("UNKNOWN ") => return false,
            other => {
                let is_refusal =
                    matches!(&other, Value::Error(text) if text.starts_with("UNAVAILABLE "));
                assert!(is_refusal || other == Value::NullArray, "{accesses:?} got {other:?}");
                transaction.ending = Ending::NotApplied;
                return false;
            }
        };
        let answered = |(access, reply)| match (access, reply) {
            (Access::Read(key, _), Value::Bulk(value)) => Access::Read(key, list_of(&value)),
            (access @ Access::Read(..), Value::Null)
            | (access @ Access::Append(..), Value::Integer(_)) => access,
            other => panic!("a command has a wrong reply: {other:?}"),
        };
        transaction.accesses = accesses.into_iter().zip(replies).map(answered).collect();
        transaction.ending = Ending::Done(caller.history.now());
        true
    }

    /// The first of `accesses` are reads that have had the `earlier` replies.
    async fn exec(
        &self,
        caller: &Caller<'_>,
        connection: &mut Connection,
        commands: &[Vec<String>],
        accesses: Vec<Access>,
        earlier: Vec<Value>,
    ) -> io::Result<()> {
        let index = self.begin(caller, &accesses);
        send(connection, commands).await?;
        let reply = match receive(connection, commands.len()).await? {
            Value::Array(replies) => Value::Array([earlier, replies].concat()),
            other => other,
        };
        self.end(caller, index, accesses, reply);
        Ok(())
    }

    /// What it has read after `WATCH` is part of the transaction.
    async fn watched(
        &self,
        caller: &Caller<'_>,
        connection: &mut Connection,
        accesses: Vec<Access>,
    ) -> io::Result<()> {
        let keys = [(); 2].map(|()| key_of(caller.world.random(..caller.keys)));
        connection.call(&["WATCH", &keys[0], &keys[1]]).await?;
        let seen = connection.call(&["GET", &keys[1]]).await?;
        if matches!(seen, Value::Error(_)) {
            return Ok(());
        }
        caller.world.pause(..20).await;
        let commands: Vec<_> = accesses.iter().map(command_of).collect();
        let accesses = [vec![Access::Read(keys[1].clone(), Vec::new())], accesses].concat();
        self.exec(caller, connection, &commands, accesses, vec![seen]).await
    }

    async fn script(
        &self,
        caller: &Caller<'_>,
        connection: &mut Connection,
        accesses: Vec<Access>,
    ) -> io::Result<()> {
        let mut words = vec!["EVAL".into(), SCRIPT.into(), "0".into()];
        if caller.world.random(..2) == 0 {
            words.splice(2.., ["1".into(), command_of(&accesses[0]).remove(1)]);
        }
        for command in accesses.iter().map(command_of) {
            words.extend([command[1].clone(), command.get(2).cloned().unwrap_or_default()]);
        }
        let index = self.begin(caller, &accesses);
        self.end(caller, index, accesses, connection.call(&words).await?);
        Ok(())
    }

    /// Each command is a transaction, which comes after the last that is done.
    async fn pipeline(
        &self,
        caller: &Caller<'_>,
        connection: &mut Connection,
        mut accesses: Vec<Access>,
    ) -> io::Result<()> {
        if accesses.len() > 1 && caller.world.random(..3) == 0 {
            accesses = accesses
                .iter()
                .map(|it| Access::Read(command_of(it).remove(1), Vec::new()))
                .collect();
        }
        let begun: Vec<_> = accesses.chunks(1).map(|access| self.begin(caller, access)).collect();
        for access in &accesses {
            connection.send(&command_of(access)).await?;
        }
        let mut last = None;
        for (index, access) in begun.into_iter().zip(accesses) {
            let reply = match connection.reply().await? {
                error @ Value::Error(_) => error,
                reply => Value::Array(vec![reply]),
            };
            if self.end(caller, index, vec![access], reply) {
                self.transactions.borrow_mut()[index].after = last.replace(index);
            }
        }
        Ok(())
    }

    /// Says whether it has succeeded.
    pub async fn read_all(
        &self,
        caller: &Caller<'_>,
        connection: &mut Connection,
    ) -> io::Result<bool> {
        let keys: Vec<_> = (0..caller.keys).map(key_of).collect();
        let accesses: Vec<_> =
            keys.iter().map(|key| Access::Read(key.clone(), Vec::new())).collect();
        let index = self.begin(caller, &accesses);
        let reply = connection.call(&[vec!["MGET".into()], keys].concat()).await?;
        Ok(self.end(caller, index, accesses, reply))
    }

    pub fn note_backup(&self, caller: &Caller<'_>, backup: &Backup) {
        let read = |key: String| {
            let list = list_of(&backup.string(&key).unwrap_or_default());
            Access::Read(key, list)
        };
        let accesses = (0..caller.keys).map(key_of).map(read).collect();
        let (start, ending) = (backup.during.start, Ending::Done(backup.during.end));
        if self.is_used() {
            self.transactions.borrow_mut().push(Transaction {
                start,
                ending,
                after: None,
                accesses,
                is_backup: true,
            });
        }
    }

    /// As an atomic update if it has one key, and otherwise as a transaction.
    async fn in_rust(&self, caller: &Caller<'_>, mut accesses: Vec<Access>) {
        accesses.sort_by_key(|access| command_of(access).remove(1));
        accesses.dedup_by_key(|access| command_of(access).remove(1));
        let commands: Vec<_> = accesses.iter().map(command_of).collect();
        let keys: Vec<_> = commands.iter().map(|command| command[1].clone()).collect();
        let apply = move |values: &[Option<Bytes>]| -> (Vec<Update>, Vec<Value>) {
            let one = |(command, value): (&Vec<String>, &Option<Bytes>)| match command.get(2) {
                Some(more) => {
                    let longer = [value.as_deref().unwrap_or_default(), more.as_bytes()].concat();
                    (Update::Put(longer.into()), Value::Integer(0))
                }
                None => (Update::Keep, value.clone().into()),
            };
            commands.iter().zip(values).map(one).unzip()
        };
        let (index, client) = (self.begin(caller, &accesses), &caller.app.client);
        let outcome = match &keys[..] {
            [key] => {
                let update = move |value: Option<&Bytes>| {
                    let (mut updates, replies) = apply(&[value.cloned()]);
                    (updates.remove(0), replies)
                };
                client.update(key, update).await
            }
            keys => client.transaction(keys, apply).await,
        };
        let reply = match outcome {
            Ok(replies) => Value::Array(replies),
            Err(error @ Error::Unknown { .. }) => Value::Error(format!("UNKNOWN {error}")),
            Err(error) => Value::Error(format!("UNAVAILABLE {error}")),
        };
        self.end(caller, index, accesses, reply);
    }
}
