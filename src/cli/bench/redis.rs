//! One client of the benchmark that speaks the Redis protocol.

use std::rc::Rc;

use bytes::Bytes;

use crate::bench::Driver;
use crate::cli::transfer::RedisAccess;
use crate::protocol::VALUE_CEILING_BYTES;
use crate::resp::Value;
use crate::resp::remote::{RedisUrl, Remote};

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

fn refusal(reply: Value) -> String {
    match reply {
        Value::Error(why) => why,
        other => format!("unexpected reply {other:.60?}"),
    }
}

impl RedisDriver {
    pub async fn connect(servers: Rc<Servers>) -> Result<RedisDriver, String> {
        let mut driver = RedisDriver { servers, attempts: 0, idle: None };
        driver.idle = Some(driver.connection().await?);
        Ok(driver)
    }

    async fn connection(&mut self) -> Result<Remote, String> {
        if let Some(remote) = self.idle.take() {
            return Ok(remote);
        }
        let Servers { urls, access, table, .. } = &*self.servers;
        let url = &urls[self.attempts % urls.len()];
        self.attempts += 1;
        let failed = |error| format!("{url}: {error}");
        let mut remote = access.connect(url).await.map_err(failed)?;
        match remote
            .call(["SELECT", &url.database.unwrap_or((*table).into()).to_string()])
            .await
            .map_err(failed)?
        {
            Value::Status(_) => Ok(remote),
            other => Err(format!("{url}: {}", refusal(other))),
        }
    }

    async fn call(&mut self, words: &[&[u8]], wait_for: Option<u32>) -> Result<Value, String> {
        let mut remote = self.connection().await?;
        remote.queue(words);
        wait_for.inspect(|replicas| remote.queue(["WAIT", &replicas.to_string(), "0"]));
        let mut outcome = Ok(Value::Null);
        for index in 0..=usize::from(wait_for.is_some()) {
            let reply =
                remote.reply(2 * VALUE_CEILING_BYTES).await.map_err(|error| error.to_string())?;
            match reply.ok_or("the reply is too large")? {
                Value::Error(why) => outcome = outcome.and(Err(why)),
                reply if index == 0 => outcome = Ok(reply),
                _ => {}
            }
        }
        self.idle = (outcome.is_ok() || self.servers.urls.len() == 1).then_some(remote);
        outcome
    }
}

impl Driver for RedisDriver {
    async fn get(&mut self, key: &str) -> Result<Option<Bytes>, String> {
        match self.call(&[b"GET", key.as_bytes()], None).await? {
            Value::Bulk(value) => Ok(Some(value)),
            Value::Null => Ok(None),
            other => Err(refusal(other)),
        }
    }

    async fn put(&mut self, key: &str, value: Bytes) -> Result<(), String> {
        self.call(&[b"SET", key.as_bytes(), &value], self.servers.wait_for).await.map(drop)
    }
}
