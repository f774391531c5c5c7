//! The client's side of RESP2, for `import` and `bench`.

use std::fmt;
use std::io;
use std::path::Path;
use std::time::Duration;

use bytes::BytesMut;
use percent_encoding::percent_decode_str;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::time::timeout;

use super::decoder::parse_integer;
use super::value::{Value, blob, header};
use crate::os::sockets;
use crate::protocol::{Endpoint, Secret};
use crate::security::{Certificates, Stream};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const REPLY_TIMEOUT: Duration = Duration::from_secs(120);
const MAX_LINE_BYTES: u64 = 4 << 10;
/// Beyond this, memory is taken only as the bytes arrive.
const RESERVED_BYTES: usize = 64 << 10;
const MAX_DEPTH: usize = 2;
const SMALL_REPLY_BYTES: usize = 64 << 20;

/// `redis://[[USER]:PASSWORD@]HOST[:PORT][/DB]`, or `rediss://`. It is displayed without its password.
#[derive(Clone)]
pub struct RedisUrl {
    pub endpoint: Endpoint,
    pub tls: bool,
    pub user: Option<String>,
    pub password: Option<Secret>,
    pub database: Option<u32>,
}

#[derive(Debug, thiserror::Error)]
#[error(
    "that is not a Redis URL; write redis://[[USER]:PASSWORD@]HOST[:PORT][/DB] or \
     rediss://..., with %XX for special characters, or set REDISCLI_AUTH"
)]
pub struct UrlError;

impl RedisUrl {
    /// `fallback` is the password if the URL has none.
    pub fn parse(text: &str, fallback: Option<String>) -> Result<RedisUrl, UrlError> {
        let url =
            url::Url::parse(text).ok().filter(|url| matches!(url.scheme(), "redis" | "rediss"));
        let url =
            url.filter(|url| url.query().is_none() && url.fragment().is_none()).ok_or(UrlError)?;
        let decoded = |text| {
            Some(percent_decode_str(text).decode_utf8_lossy().into_owned())
                .filter(|text| !text.is_empty())
        };
        let (user, password) =
            match (decoded(url.username()), url.password().and_then(decoded).or(fallback)) {
                // As redis-cli reads it.
                (password, None) => (None, password),
                both => both,
            };
        let host = url.host_str().ok_or(UrlError)?.trim_matches(['[', ']']).into();
        let database = Some(url.path().trim_matches('/')).filter(|number| !number.is_empty());
        Ok(RedisUrl {
            endpoint: Endpoint { host, port: url.port().unwrap_or(6379) },
            tls: url.scheme() == "rediss",
            user,
            password: password.map(Secret::new),
            database: database.map(str::parse).transpose().map_err(|_| UrlError)?,
        })
    }
}

impl fmt::Display for RedisUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", if self.tls { "rediss" } else { "redis" }, self.endpoint)
    }
}

/// A connection on which commands are pipelined.
pub struct Remote {
    stream: BufReader<Stream>,
    queued: BytesMut,
}

fn nonsense() -> io::Error {
    io::Error::other("its reply is not the Redis protocol")
}

async fn within<T>(
    time_limit: Duration,
    work: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    timeout(time_limit, work).await.map_err(|_| io::Error::other("it does not answer"))?
}

impl Remote {
    /// Connects and logs in. With TLS, the server's certificate must be of a CA in the file `ca`.
    pub async fn connect(url: &RedisUrl, ca: &Path) -> io::Result<Remote> {
        let tls =
            url.tls.then(|| Certificates::trusting(ca)).transpose().map_err(io::Error::other)?;
        let tls = tls.map(|config| (config, url.endpoint.host.as_str()));
        let opening = async {
            Stream::connect(sockets::dial(&url.endpoint.host, url.endpoint.port).await?, tls).await
        };
        let stream = BufReader::new(within(CONNECT_TIMEOUT, opening).await?);
        let mut remote = Remote { stream, queued: BytesMut::new() };
        if let Some(password) = &url.password {
            let words = ["AUTH"].into_iter().chain(url.user.as_deref()).chain([password.first()]);
            // A server that does not know the command would quote the password back.
            if let Value::Error(_) = remote.call(words).await? {
                return Err(io::Error::other("it does not accept the password"));
            }
        }
        Ok(remote)
    }

    /// The command is sent once a reply is waited for.
    pub fn queue(&mut self, words: impl IntoIterator<Item = impl AsRef<[u8]>>) {
        let words: Vec<_> = words.into_iter().collect();
        header(&mut self.queued, '*', words.len());
        words.iter().for_each(|word| blob(&mut self.queued, '$', b"", word.as_ref()));
    }

    pub async fn call(
        &mut self,
        words: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> io::Result<Value> {
        self.queue(words);
        self.small_reply().await
    }

    pub async fn small_reply(&mut self) -> io::Result<Value> {
        self.reply(SMALL_REPLY_BYTES)
            .await?
            .ok_or_else(|| io::Error::other("its reply is too large"))
    }

    /// The next reply; `None` if it would take over `room` bytes, and has been skipped.
    pub async fn reply(&mut self, room: usize) -> io::Result<Option<Value>> {
        within(REPLY_TIMEOUT, async {
            if !self.queued.is_empty() {
                self.stream.get_mut().send(&self.queued).await?;
                self.queued.clear();
            }
            let mut room = Some(room);
            let value = self.read(&mut room, MAX_DEPTH).await?;
            Ok(room.map(|_| value))
        })
        .await
    }

    /// Once there is no `room`, it keeps nothing.
    async fn read(&mut self, room: &mut Option<usize>, depth: usize) -> io::Result<Value> {
        let mut line = Vec::new();
        if (&mut self.stream).take(MAX_LINE_BYTES).read_until(b'\n', &mut line).await? == 0 {
            return Err(io::Error::other("it closed the connection"));
        }
        let [marker, rest @ .., b'\r', b'\n'] = &line[..] else { return Err(nonsense()) };
        let text = || String::from_utf8_lossy(rest).into_owned();
        *room = room.and_then(|room| room.checked_sub(size_of::<Value>() + rest.len()));
        Ok(match (marker, parse_integer(rest)) {
            (b'+', _) => Value::Status(text()),
            (b'-', _) => Value::Error(text()),
            (b':', Some(number)) => Value::Integer(number),
            (b'$' | b'*', Some(-1)) => Value::Null,
            (b'$', Some(length @ 0..)) => {
                *room = room.and_then(|room| room.checked_sub(length as usize));
                let (mut bulk, mut bytes) = ((&mut self.stream).take(length as u64), Vec::new());
                match room {
                    Some(_) => {
                        bytes.reserve_exact((length as usize).min(RESERVED_BYTES));
                        bulk.read_to_end(&mut bytes).await?;
                    }
                    None => drop(tokio::io::copy_buf(&mut bulk, &mut tokio::io::sink()).await?),
                }
                if self.stream.read_u16().await?.to_be_bytes() != *b"\r\n" {
                    return Err(nonsense());
                }
                Value::Bulk(bytes.into())
            }
            (b'*', Some(count @ 0..)) if depth > 0 => {
                let mut items = Vec::new();
                for _ in 0..count {
                    let item = Box::pin(self.read(room, depth - 1)).await?;
                    items.extend(room.map(|_| item));
                }
                Value::Array(items)
            }
            _ => return Err(nonsense()),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_are_read_as_redis_cli_reads_them_and_shown_without_a_password() {
        let url =
            RedisUrl::parse("rediss://ada:p%40ss@[::1]:7000/2", Some("unused".into())).unwrap();
        assert_eq!((url.user.as_deref(), url.database), (Some("ada"), Some(2)));
        assert_eq!(url.password.as_ref().unwrap().first(), "p@ss");
        assert_eq!(url.to_string(), "rediss://[::1]:7000");
        for text in ["redis://word@host", "redis://:word@host/"] {
            let url = RedisUrl::parse(text, None).unwrap();
            assert_eq!(
                (url.user, url.password.unwrap().first(), url.endpoint.port),
                (None, "word", 6379)
            );
        }
        for text in
            ["http://host", "redis://", "redis://host/x", "redis://:a#b@host", "redis://h?db=1"]
        {
            assert!(RedisUrl::parse(text, None).is_err(), "{text}");
        }
    }

    #[test]
    fn a_large_reply_is_skipped_and_garbage_is_an_error() {
        let replies = async |bytes: &'static [u8]| {
            let listener = sockets::bind(([127, 0, 0, 1], 0).into()).unwrap();
            let url = RedisUrl::parse(&format!("redis://{}", listener.local_addr().unwrap()), None)
                .unwrap();
            let mut remote = Remote::connect(&url, Path::new("")).await.unwrap();
            Stream::Plain(sockets::accept(&listener).await).send(bytes).await.unwrap();
            let mut replies = Vec::new();
            while let Ok(reply) = remote.reply(2 * size_of::<Value>() + 5).await {
                replies.push(reply);
            }
            replies
        };
        actix_rt::System::new().block_on(async {
            let fits = Some(Value::Array(vec![Value::text("abc")]));
            let bytes = b"*1\r\n$3\r\nabc\r\n*1\r\n$4\r\nabcd\r\n:7\r\n";
            assert_eq!(replies(bytes).await, [fits, None, Some(Value::Integer(7))]);
            for garbage in [
                &b"HTTP/1.1 400\r\n"[..],
                b"$9223372036854775807\r\nabc",
                b"*9223372036854775807\r\n:1\r\n",
                b"*1\r\n*1\r\n*1\r\n:1\r\n",
                b"$1\r\nabc\r\n",
            ] {
                assert_eq!(replies(garbage).await, []);
            }
        });
    }
}
