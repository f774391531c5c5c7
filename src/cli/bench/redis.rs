//! One client of the benchmark that speaks the Redis protocol.

use std::borrow::Cow;
use std::rc::Rc;

use bytes::Bytes;

use crate::bench::Driver;
use crate::cli::transfer::RedisAccess;
use crate::protocol::VALUE_CEILING_BYTES;
use crate::resp::Value;
use crate::resp::remote::{ConnectError, RedisUrl, Remote};

pub struct Servers {
    pub urls: Vec<RedisUrl>,
    pub access: RedisAccess,
    pub table: u8,
    pub wait_for: Option<u32>,
    /// The commands that make one write.
    pub writes: Vec<Vec<Word>>,
}

/// One word of a command.
pub enum Word {
    Plain(String),
    /// What comes before and after the key.
    Key(String, String),
    Value,
}

impl Word {
    pub fn of(text: &str) -> Word {
        match text.split_once("{key}") {
            Some((before, after)) => Word::Key(before.into(), after.into()),
            None if text == "{value}" => Word::Value,
            None => Word::Plain(text.into()),
        }
    }

    fn fill<'a>(&'a self, key: &str, value: &'a [u8]) -> Cow<'a, [u8]> {
        match self {
            Word::Plain(text) => text.as_bytes().into(),
            Word::Key(before, after) => [before, key, after].concat().into_bytes().into(),
            Word::Value => value.into(),
        }
    }
}

pub struct RedisDriver {
    servers: Rc<Servers>,
    attempts: usize,
    /// Taken during a call, so that one which is given up leaves no reply behind.
    idle: Option<Remote>,
}

/// Why a command, or the connection for it, failed.
#[derive(Debug, thiserror::Error)]
pub enum RedisError {
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error(transparent)]
    Connect(#[from] ConnectError),
    #[error("{}", describe(.0))]
    Reply(Value),
    #[error("the reply is too large")]
    TooLarge,
    #[error("{url}: {error}")]
    Connecting { url: String, error: Box<RedisError> },
}

fn describe(reply: &Value) -> String {
    match reply {
        Value::Error(why) => why.to_string(),
        other => format!("unexpected reply {other:.60?}"),
    }
}

impl RedisDriver {
    pub async fn connect(servers: Rc<Servers>) -> Result<RedisDriver, RedisError> {
        let mut driver = RedisDriver { servers, attempts: 0, idle: None };
        driver.idle = Some(driver.connection().await?);
        Ok(driver)
    }

    async fn connection(&mut self) -> Result<Remote, RedisError> {
        if let Some(remote) = self.idle.take() {
            return Ok(remote);
        }
        let Servers { urls, access, table, .. } = &*self.servers;
        let url = &urls[self.attempts % urls.len()];
        self.attempts += 1;
        let failed =
            |error| RedisError::Connecting { url: url.to_string(), error: Box::new(error) };
        let mut remote = access.connect(url).await.map_err(|error| failed(error.into()))?;
        match remote
            .call(["SELECT", &url.database.unwrap_or((*table).into()).to_string()])
            .await
            .map_err(|error| failed(error.into()))?
        {
            Value::Status(_) => Ok(remote),
            other => Err(failed(RedisError::Reply(other))),
        }
    }

    /// Returns the first of the `replies` to what `queue` sends, unless any is an error.
    async fn call(
        &mut self,
        replies: usize,
        queue: impl FnOnce(&mut Remote),
    ) -> Result<Value, RedisError> {
        let mut remote = self.connection().await?;
        queue(&mut remote);
        let mut outcome = Ok(Value::Null);
        for index in 0..replies {
            let reply = remote.reply(2 * VALUE_CEILING_BYTES).await?;
            match reply.ok_or(RedisError::TooLarge)? {
                refusal @ Value::Error(_) => outcome = outcome.and(Err(RedisError::Reply(refusal))),
                reply if index == 0 => outcome = Ok(reply),
                _ => {}
            }
        }
        self.idle = (outcome.is_ok() || self.servers.urls.len() == 1).then_some(remote);
        outcome
    }
}

impl Driver for RedisDriver {
    type Error = RedisError;

    async fn get(&mut self, key: &str) -> Result<Option<Bytes>, RedisError> {
        match self.call(1, |remote| remote.queue(["GET", key])).await? {
            Value::Bulk(value) => Ok(Some(value)),
            Value::Null => Ok(None),
            other => Err(RedisError::Reply(other)),
        }
    }

    async fn put(&mut self, key: &str, value: Bytes) -> Result<(), RedisError> {
        let servers = self.servers.clone();
        let Servers { writes, wait_for, .. } = &*servers;
        let queue = |remote: &mut Remote| {
            for words in writes {
                remote.queue(words.iter().map(|word| word.fill(key, &value)));
            }
            wait_for.inspect(|replicas| remote.queue(["WAIT", &replicas.to_string(), "0"]));
        };
        self.call(writes.len() + usize::from(wait_for.is_some()), queue).await.map(drop)
    }
}
