//! What a follower asks of Redis beside its stream of writes.

use std::io;

use bytes::Bytes;

use super::link::{Position, Trouble};
use super::writes::{Name, Write};
use super::{Connect, FollowError};
use crate::resp::Value;
use crate::resp::remote::Remote;
use crate::transfer::live::{bulks, unexpected};

/// The first that sends every expiry as a moment.
const OLDEST_REDIS: u32 = 7;
/// The values that are read again at once may have this much.
const FETCH_BYTES: usize = 512 << 20;

/// A connection that is made again when it has broken.
pub struct Source<'a> {
    connect: Connect<'a>,
    remote: Option<Remote>,
}

/// What `DUMP` gives of a key, and when it expires; `None` if it is absent.
pub type Dumped = Option<(Bytes, Option<u64>)>;

fn field<'a>(info: &'a Value, name: &str) -> Option<&'a str> {
    let Value::Bulk(text) = info else { return None };
    str::from_utf8(text).ok()?.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
}

fn position_in(info: &Value) -> Result<Position, Trouble> {
    let offset = field(info, "master_repl_offset").and_then(|offset| offset.parse().ok());
    let found = field(info, "master_replid").zip(offset);
    let (id, offset) = found.ok_or_else(|| refusal("INFO", info))?;
    Ok(Position { id: id.into(), offset })
}

fn refusal(command: &'static str, reply: &Value) -> Trouble {
    match reply {
        Value::Error(why) if why.starts_with("LOADING ") || why.starts_with("BUSY ") => {
            Trouble::Link(io::Error::other(why.clone()))
        }
        _ => unexpected(command, reply).into(),
    }
}

impl<'a> Source<'a> {
    pub fn new(connect: Connect<'a>) -> Source<'a> {
        Source { connect, remote: None }
    }

    /// The connection is kept only if `work` has read all its replies.
    async fn with<T>(
        &mut self,
        work: impl AsyncFnOnce(&mut Remote) -> Result<T, Trouble>,
    ) -> Result<T, Trouble> {
        let mut remote = match self.remote.take() {
            Some(remote) => remote,
            None => (self.connect)().await.map_err(|why| Trouble::Link(io::Error::other(why)))?,
        };
        work(&mut remote).await.inspect(|_| self.remote = Some(remote))
    }

    async fn call(&mut self, words: &[impl AsRef<[u8]>]) -> Result<Value, Trouble> {
        self.with(async |remote| remote.call(words).await.map_err(Trouble::Link)).await
    }

    /// Refuses a server that cannot be followed.
    pub async fn check(&mut self) -> Result<(), Trouble> {
        self.remote = Some((self.connect)().await?);
        let info = self.call(&["INFO"]).await?;
        let version = field(&info, "redis_version").ok_or_else(|| unexpected("INFO", &info))?;
        if field(&info, "dstore_cluster").is_some() {
            return Err(FollowError::NoReplicas("it is a DStore node".into()).into());
        } else if version.split('.').next().and_then(|major| major.parse().ok())
            < Some(OLDEST_REDIS)
        {
            return Err(FollowError::TooOld(version.into()).into());
        } else if field(&info, "cluster_enabled") == Some("1") {
            return Err(FollowError::RedisCluster.into());
        }
        Ok(())
    }

    /// How far its writes have come.
    pub async fn position(&mut self) -> Result<Position, Trouble> {
        position_in(&self.call(&["INFO", "replication"]).await?)
    }

    /// For a command that DStore lacks.
    pub async fn keys_of(&mut self, write: &Write) -> Result<Vec<Name>, Trouble> {
        // Redis 7.0 would call this a wrong number of arguments.
        if write.words.len() == 1 {
            return Ok(Vec::new());
        }
        let words = [&["COMMAND".into(), "GETKEYS".into()], &write.words[..]].concat();
        match self.call(&words).await? {
            Value::Array(keys) if let Some(keys) = bulks(&keys) => {
                Ok(keys.into_iter().map(|key| (write.database, key)).collect())
            }
            Value::Error(why) if why.contains("no key arguments") => Ok(Vec::new()),
            other => Err(refusal("COMMAND GETKEYS", &other)),
        }
    }

    /// The values of `keys` at one position; `None` if they are too large to read at once.
    pub async fn fetch(
        &mut self,
        keys: &[Name],
    ) -> Result<Option<(Position, Vec<Dumped>)>, Trouble> {
        let exchange = async |remote: &mut Remote| {
            remote.queue(["MULTI"]);
            for (database, key) in keys {
                remote.queue(["SELECT", &database.to_string()]);
                remote.queue([&b"DUMP"[..], key]);
                remote.queue([&b"PEXPIRETIME"[..], key]);
            }
            remote.queue(["INFO", "replication"]);
            remote.queue(["EXEC"]);
            for _ in 0..3 * keys.len() + 2 {
                if let error @ Value::Error(_) =
                    remote.small_reply().await.map_err(Trouble::Link)?
                {
                    return Err(refusal("DUMP in a MULTI", &error));
                }
            }
            remote.reply(FETCH_BYTES).await.map_err(Trouble::Link)
        };
        let Some(reply) = self.with(exchange).await? else { return Ok(None) };
        let Value::Array(replies) = &reply else { return Err(refusal("EXEC", &reply)) };
        let (triples, [info]) = replies.as_chunks() else { return Err(refusal("EXEC", &reply)) };
        let dumped = |triple: &[Value; 3]| match triple {
            [_, Value::Null, _] | [_, _, Value::Integer(-2)] => Ok(None),
            [_, Value::Bulk(payload), Value::Integer(at)] => {
                Ok(Some((payload.clone(), u64::try_from(*at).ok())))
            }
            [_, other, _] => Err(refusal("DUMP", other)),
        };
        let values = triples.iter().map(dumped).collect::<Result<_, _>>()?;
        Ok(Some((position_in(info)?, values)))
    }
}
