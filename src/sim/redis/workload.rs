//! Random Redis commands on strings, counters and hashes: alone, in pipelines, and in transactions
//! on one key. To add a command, give it a shape here and a meaning in the model.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;

use super::connection::Connection;
use super::model::{ADD_TWICE, Call, Words};
use crate::protocol::call::{Error, WriteMode};
use crate::resp::Value;
use crate::sim::history::History;
use crate::sim::world::{App, World};

/// Each kind of key, with the shapes of its commands, of which the first reads all of it. `k` is
/// the key, `f` a field, `n` a number that is used only once, and `s` the script.
const KINDS: [(&str, &[&str]); 3] = [
    (
        "string",
        &[
            "GET k",
            "STRLEN k",
            "SET k n",
            "SETNX k n",
            "GETSET k n",
            "GETDEL k",
            "APPEND k n",
            "DEL k",
        ],
    ),
    ("counter", &["GET k", "INCRBY k n", "INCRBY k n", "EVAL s 1 k n", "SET k n"]),
    ("hash", &["HGETALL k", "HGET k f", "HSET k f n", "HINCRBY k f n", "HDEL k f", "DEL k"]),
];
/// After so many unknown outcomes a key is only read, since each multiplies the checker's work.
const MAX_DOUBTS: usize = 3;

/// What the Redis clients of one workload share.
#[derive(Default)]
pub struct RedisLoad {
    last_number: Cell<usize>,
    /// For each key that has been used, how many of its calls have an unknown outcome.
    doubts: RefCell<BTreeMap<String, usize>>,
}

/// One client, from its connecting to its leaving.
pub struct Visit<'a> {
    pub load: &'a RedisLoad,
    pub world: &'a World,
    pub history: &'a History,
    pub app: App,
    pub mode: WriteMode,
}

/// A call that has been sent, or is about to be.
struct Sent {
    key: String,
    start: i64,
    call: Call,
    is_transaction: bool,
}

impl Visit<'_> {
    /// Makes a few calls on the keys that are named after `name`.
    pub async fn run(&self, name: &str) {
        let (mut connection, mut unanswered) = (self.connect(), Vec::new());
        let calls = async {
            match self.world.random(..5) {
                0 => self.watched(&mut connection, name, &mut unanswered).await,
                _ => self.pipeline(&mut connection, name, &mut unanswered).await,
            }
        };
        let ended = self.app.process.dead.run_until_cancelled(calls).await;
        assert!(
            !matches!(ended, Some(Err(_))),
            "the gateway hung up or talked nonsense: {ended:?}"
        );
        unanswered.into_iter().for_each(|sent| self.record_doubt(sent));
    }

    /// Reads those of the keys named after `name` that have been used.
    pub async fn read_back(&self, name: &str) -> Result<(), Error> {
        for (kind, shapes) in KINDS {
            let key = format!("{kind}:{name}");
            if self.load.doubts.borrow().contains_key(&key) {
                let sent = self.prepare(key, &shapes[..1], 1);
                let reply = self.connect().call(&sent.call.commands[0]).await;
                match reply.map_err(|error| Error::Unavailable(error.to_string()))? {
                    Value::Error(why) => return Err(Error::Unavailable(why)),
                    reply => drop(self.record(sent, reply)),
                }
            }
        }
        Ok(())
    }

    fn connect(&self) -> Connection {
        Connection::of_app(self.world, &self.app, self.app.client.with_write_mode(self.mode))
    }

    /// Sends several calls before it reads a reply.
    async fn pipeline(
        &self,
        connection: &mut Connection,
        name: &str,
        unanswered: &mut Vec<Sent>,
    ) -> io::Result<()> {
        for _ in 0..self.world.random(1..=3) {
            let (kind, shapes) = self.world.pick(&KINDS);
            let sent = self.prepare(format!("{kind}:{name}"), shapes, *self.world.pick(&[1, 1, 3]));
            send(connection, sent, unanswered).await?;
        }
        let mut last_on_key = BTreeMap::new();
        while let Some(next) = unanswered.first() {
            let reply = receive(connection, next).await?;
            let mut sent = unanswered.remove(0);
            sent.call.after = last_on_key.get(&sent.key).copied();
            let (key, id) = (sent.key.clone(), sent.call.id);
            if self.record(sent, reply) {
                last_on_key.insert(key, id);
            }
        }
        Ok(())
    }

    /// Watches a counter, reads it, and changes it in a transaction.
    async fn watched(
        &self,
        connection: &mut Connection,
        name: &str,
        unanswered: &mut Vec<Sent>,
    ) -> io::Result<()> {
        let (kind, shapes) = KINDS[1];
        let key = format!("{kind}:{name}");
        connection.call(&["WATCH", &key]).await?;
        let read = self.prepare(key.clone(), &shapes[..1], 1);
        let seen = connection.call(&read.call.commands[0]).await?;
        if self.record(read, seen.clone()) {
            self.world.pause(..20).await;
            let mut sent = self.prepare(key, shapes, 2);
            sent.call.watched = Some(seen);
            send(connection, sent, unanswered).await?;
            let reply = receive(connection, &unanswered[0]).await?;
            self.record(unanswered.remove(0), reply);
        }
        Ok(())
    }

    /// Draws a call of `count` commands.
    fn prepare(&self, key: String, shapes: &[&str], count: usize) -> Sent {
        let doubts = *self.load.doubts.borrow_mut().entry(key.clone()).or_default();
        let shapes = if doubts < MAX_DOUBTS { shapes } else { &shapes[..1] };
        let word = |shape: &str| match shape {
            "k" => key.clone(),
            "f" => self.world.pick(&["a", "b"]).to_string(),
            "n" => self.next_number().to_string(),
            "s" => ADD_TWICE.into(),
            literal => literal.into(),
        };
        let command = |_| self.world.pick(shapes).split(' ').map(word).collect::<Words>();
        let (id, commands) = (self.next_number(), (0..count).map(command).collect());
        let call = Call { id, after: None, watched: None, commands, replies: None };
        Sent { key, start: self.history.now(), call, is_transaction: count > 1 }
    }

    fn next_number(&self) -> usize {
        self.load.last_number.update(|number| number + 1);
        self.load.last_number.get()
    }

    /// Says whether the call took effect for certain.
    fn record(&self, mut sent: Sent, reply: Value) -> bool {
        sent.call.replies = Some(match reply {
            Value::Error(text) if text.starts_with("UNKNOWN ") => {
                self.record_doubt(sent);
                return false;
            }
            Value::Error(text) if text.starts_with("UNAVAILABLE ") => return false,
            Value::NullArray if sent.call.watched.is_some() => return false,
            Value::Array(replies) if sent.is_transaction => replies,
            reply => vec![reply],
        });
        self.history.record_redis(&sent.key, sent.start..self.history.now(), sent.call, self.mode);
        true
    }

    fn record_doubt(&self, Sent { key, start, call, .. }: Sent) {
        self.history.record_redis(&key, start..History::NEVER, call, self.mode);
        *self.load.doubts.borrow_mut().entry(key).or_default() += 1;
    }
}

async fn send(
    connection: &mut Connection,
    sent: Sent,
    unanswered: &mut Vec<Sent>,
) -> io::Result<()> {
    let mut commands = sent.call.commands.clone();
    if sent.is_transaction {
        commands.insert(0, vec!["MULTI".into()]);
        commands.push(vec!["EXEC".into()]);
    }
    unanswered.push(sent);
    for words in commands {
        connection.send(&words).await?;
    }
    Ok(())
}

/// The reply to a command, or to a transaction's `EXEC`.
async fn receive(connection: &mut Connection, sent: &Sent) -> io::Result<Value> {
    if sent.is_transaction {
        for _ in 0..=sent.call.commands.len() {
            connection.reply().await?;
        }
    }
    connection.reply().await
}
