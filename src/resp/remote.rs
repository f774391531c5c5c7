//! The client's side of RESP2, for `import` and `bench`.

use std::fmt;
use std::io;
use std::time::Duration;

use bytes::BytesMut;
use percent_encoding::percent_decode_str;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::time::timeout;

use super::decoder::parse_integer;
use super::value::{Value, blob, header};
use crate::os::sockets;
use crate::protocol::{Endpoint, Secret};
use crate::security::foreign::ForeignTls;
use crate::security::{CertificateError, Stream};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const REPLY_TIMEOUT: Duration = Duration::from_secs(120);
const MAX_LINE_BYTES: u64 = 4 << 10;
/// Beyond this, memory is taken only as the bytes arrive.
const RESERVED_BYTES: usize = 64 << 10;
const MAX_DEPTH: usize = 3;
const SMALL_REPLY_BYTES: usize = 64 << 20;

/// `redis://[[USER]:PASSWORD@]HOST[:PORT][/DB]`, or `rediss://`, `valkey://` or `valkeys://`. It is
/// displayed without its password.
#[derive(Clone)]
pub struct RedisUrl {
    pub endpoint: Endpoint,
    pub tls: bool,
    pub user: Option<String>,
    pub password: Option<Secret>,
    pub database: Option<u32>,
}

/// No message has a URL with a user in it, which would be taken for a password and hidden.
#[derive(Debug, thiserror::Error)]
pub enum UrlError {
    #[error(
        "that is not a Redis URL; write redis://HOST:PORT/DB, or begin with rediss, valkey or valkeys. \
         Give a password in REDISCLI_AUTH, or before the host with %XX for its special characters"
    )]
    Malformed,
    #[error(
        "options after a ? in a Redis URL are not read; leave them out, and see --help for the TLS flags"
    )]
    Options,
}

/// Why there is no connection to a server.
#[derive(Debug, thiserror::Error)]
pub enum ConnectError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Files(#[from] CertificateError),
    #[error("it does not accept the password")]
    Password,
    #[error(
        "its certificate is not trusted ({0}); give its CA, or that certificate itself, \
         with --redis-ca, or skip the check with --redis-insecure"
    )]
    Untrusted(rustls::CertificateError),
    #[error(
        "it ended the TLS connection ({0}); if it wants a client certificate, \
         give one that it trusts with --redis-cert and --redis-key"
    )]
    TlsEnded(io::Error),
    #[error("TLS did not start ({0}); for a server without it, write redis://")]
    NoTls(io::Error),
    #[error("{0}; for a server with TLS, write rediss://")]
    NoRedis(io::Error),
}

impl ConnectError {
    fn of_handshake(error: io::Error) -> ConnectError {
        match error.get_ref().and_then(|cause| cause.downcast_ref()) {
            Some(rustls::Error::InvalidCertificate(why)) => ConnectError::Untrusted(why.clone()),
            Some(rustls::Error::AlertReceived(_)) => ConnectError::TlsEnded(error),
            _ => ConnectError::NoTls(error),
        }
    }
}

impl RedisUrl {
    /// `fallback` is the password if the URL has none.
    pub fn parse(text: &str, fallback: Option<String>) -> Result<RedisUrl, UrlError> {
        let url = url::Url::parse(text).map_err(|_| UrlError::Malformed)?;
        let tls = match url.scheme() {
            _ if url.fragment().is_some() => return Err(UrlError::Malformed),
            _ if url.query().is_some() => return Err(UrlError::Options),
            "redis" | "valkey" => false,
            "rediss" | "valkeys" => true,
            _ => return Err(UrlError::Malformed),
        };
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
        let host = url.host_str().ok_or(UrlError::Malformed)?.trim_matches(['[', ']']).into();
        let database = Some(url.path().trim_matches('/')).filter(|number| !number.is_empty());
        Ok(RedisUrl {
            endpoint: Endpoint { host, port: url.port().unwrap_or(6379) },
            tls,
            user,
            password: password.map(Secret::new),
            database: database.map(str::parse).transpose().map_err(|_| UrlError::Malformed)?,
        })
    }
}

impl fmt::Display for RedisUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", if self.tls { "rediss" } else { "redis" }, self.endpoint)
    }
}

/// A connection on which commands are pipelined.
pub struct Remote<S = Stream> {
    stream: BufReader<S>,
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
    /// Connects and logs in. `tls` counts only if the URL asks for TLS.
    pub async fn connect(url: &RedisUrl, tls: &ForeignTls) -> Result<Remote, ConnectError> {
        let Endpoint { host, port } = &url.endpoint;
        let tls = url.tls.then(|| tls.config()).transpose()?.map(|config| (config, host.as_str()));
        let socket = within(CONNECT_TIMEOUT, sockets::dial(host, *port)).await?;
        let stream = within(CONNECT_TIMEOUT, Stream::connect(socket, tls)).await;
        let mut remote = Remote::over(stream.map_err(ConnectError::of_handshake)?);
        // With TLS 1.3, only a first answer shows whether the server has accepted us.
        let greeting = match &url.password {
            Some(password) => {
                let words = ["AUTH"].into_iter().chain(url.user.as_deref());
                remote.call(words.chain([password.first()])).await
            }
            None => remote.call(["PING"]).await,
        };
        match greeting {
            Err(error) if url.tls => Err(ConnectError::TlsEnded(error)),
            Err(error) => Err(ConnectError::NoRedis(error)),
            // A server that does not know the command would quote the password back.
            Ok(Value::Error(_)) if url.password.is_some() => Err(ConnectError::Password),
            Ok(_) => Ok(remote),
        }
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Remote<S> {
    pub fn over(stream: S) -> Remote<S> {
        Remote { stream: BufReader::new(stream), queued: BytesMut::new() }
    }

    /// For what is not a reply, such as the stream of a primary's writes.
    pub fn stream(&mut self) -> &mut BufReader<S> {
        &mut self.stream
    }

    /// Sends what is queued.
    pub async fn send(&mut self) -> io::Result<()> {
        if !self.queued.is_empty() {
            self.stream.write_all(&self.queued).await?;
            self.stream.flush().await?;
            self.queued.clear();
        }
        Ok(())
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

    /// From a server that answers for certain, however long that takes. One that is large is a null.
    pub async fn unhurried_reply(&mut self) -> io::Result<Value> {
        self.send().await?;
        let mut room = Some(SMALL_REPLY_BYTES);
        self.read(&mut room, MAX_DEPTH).await.map(|value| room.map_or(Value::Null, |_| value))
    }

    /// The next reply; `None` if it would take over `room` bytes, and has been skipped.
    pub async fn reply(&mut self, room: usize) -> io::Result<Option<Value>> {
        within(REPLY_TIMEOUT, async {
            self.send().await?;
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
        for text in ["redis://word@host", "redis://:word@host/", "valkey://word@host"] {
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
            let serve = async {
                let mut stream = Stream::Plain(sockets::accept(&listener).await);
                stream.read_exact(&mut [0; b"*1\r\n$4\r\nPING\r\n".len()]).await.unwrap();
                stream.send(&[b"+PONG\r\n", bytes].concat()).await.unwrap();
            };
            let no_tls = ForeignTls::default();
            let mut remote = tokio::join!(Remote::connect(&url, &no_tls), serve).0.unwrap();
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
                b"*1\r\n*1\r\n*1\r\n*1\r\n:1\r\n",
                b"$1\r\nabc\r\n",
            ] {
                assert_eq!(replies(garbage).await, []);
            }
        });
    }
}
