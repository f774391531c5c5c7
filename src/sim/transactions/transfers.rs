//! Transfers between accounts that begin empty, so that every read of all must sum to zero. Accounts are
//! also closed and renamed, which leaves tombstones for purges to race with.

use std::cell::{Cell, RefCell};
use std::io;

use super::{Caller, receive, send};
use crate::resp::Value;
use crate::sim::backups::Backup;
use crate::sim::failure::Failure;
use crate::sim::redis::connection::Connection;

/// Moves all of one account to another, and deletes it.
const CLOSE: &str = "if KEYS[1] ~= KEYS[2] then \
    redis.call('INCRBY', KEYS[2], redis.call('GET', KEYS[1]) or 0) redis.call('DEL', KEYS[1]) end";

#[derive(Default)]
pub struct Transfers {
    pub is_used: Cell<bool>,
    /// The first read whose sum was wrong.
    wrong: RefCell<Option<(i64, Vec<i64>)>>,
}

fn balances(reply: &Value) -> Option<Vec<i64>> {
    let Value::Array(values) = reply else { return None };
    let balance = |value: &Value| match value {
        Value::Bulk(text) => str::from_utf8(text).ok()?.parse().ok(),
        other => (*other == Value::Null).then_some(0),
    };
    Some(values.iter().map(|value| balance(value).expect("a balance is a number")).collect())
}

fn words(line: &str) -> Vec<String> {
    line.split(' ').map(String::from).collect()
}

fn accounts(caller: &Caller<'_>) -> Vec<String> {
    (0..caller.keys).map(|index| format!("account:{index}")).collect()
}

impl Transfers {
    pub fn check(&self) -> Result<(), Failure> {
        self.wrong.take().map_or(Ok(()), |(at, balances)| Err(Failure::WrongSum { at, balances }))
    }

    pub async fn call(&self, caller: &Caller<'_>) -> io::Result<()> {
        self.is_used.set(true);
        let (world, all, connection) = (caller.world, accounts(caller), &mut caller.connect());
        let (from, to, amount) = (world.pick(&all), world.pick(&all), world.random(1..100) as i64);
        let commands = match world.random(..8) {
            0 | 1 => vec![
                words(&format!("DECRBY {from} {amount}")),
                words(&format!("INCRBY {to} {amount}")),
            ],
            2 => vec![["EVAL", CLOSE, "2", from, to].map(String::from).into()],
            3 => return connection.call(&["RENAMENX", from, to]).await.map(drop),
            4 if from != to => {
                connection.call(&["WATCH", from, to]).await?;
                let Some(old) = balances(&connection.call(&["MGET", from, to]).await?) else {
                    return Ok(());
                };
                vec![words(&format!("MSET {from} {} {to} {}", old[0] - amount, old[1] + amount))]
            }
            5 => {
                send(
                    connection,
                    &all.iter().map(|key| words(&format!("GET {key}"))).collect::<Vec<_>>(),
                )
                .await?;
                return receive(connection, all.len())
                    .await
                    .map(|reply| _ = self.note(caller, &reply));
            }
            _ => return self.read_all(caller, connection).await.map(drop),
        };
        send(connection, &commands).await?;
        receive(connection, commands.len()).await.map(drop)
    }

    /// Says whether it has succeeded.
    pub async fn read_all(
        &self,
        caller: &Caller<'_>,
        connection: &mut Connection,
    ) -> io::Result<bool> {
        let reply = connection.call(&[vec!["MGET".into()], accounts(caller)].concat()).await?;
        Ok(self.note(caller, &reply))
    }

    pub fn note_backup(&self, caller: &Caller<'_>, backup: &Backup) {
        let values = accounts(caller).into_iter().map(|key| backup.string(&key).into());
        self.note(caller, &Value::Array(values.collect()));
    }

    fn note(&self, caller: &Caller<'_>, reply: &Value) -> bool {
        let Some(balances) = balances(reply) else { return false };
        if balances.iter().sum::<i64>() != 0 {
            self.wrong.borrow_mut().get_or_insert((caller.history.now(), balances));
        }
        true
    }
}
