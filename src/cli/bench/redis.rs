//! One client of the benchmark that speaks the Redis protocol.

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

    async fn call(&mut self, words: &[&[u8]], wait_for: Option<u32>) -> Result<Value, RedisError> {
        let mut remote = self.connection().await?;
        remote.queue(words);
        wait_for.inspect(|replicas| remote.queue(["WAIT", &replicas.to_string(), "0"]));
        let mut outcome = Ok(Value::Null);
        for index in 0..=usize::from(wait_for.is_some()) {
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
        match self.call(&[b"GET", key.as_bytes()], None).await? {
            Value::Bulk(value) => Ok(Some(value)),
            Value::Null => Ok(None),
            other => Err(RedisError::Reply(other)),
        }
    }

    async fn put(&mut self, key: &str, value: Bytes) -> Result<(), RedisError> {
        self.call(&[b"SET", key.as_bytes(), &value], self.servers.wait_for).await.map(drop)
    }
}
