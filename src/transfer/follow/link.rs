//! A replica's connection to Redis: `PSYNC`, the snapshot, and the stream of writes.

use std::fs::File;
use std::io::{self, Seek, Write};
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite};
use tokio::time::{Instant, timeout};

use super::backlog::{explained, temporary_file};
use super::{FollowError, Shared};
use crate::resp::Value;
use crate::resp::remote::Remote;
use crate::security::Stream;
use crate::transfer::Stop;
use crate::transfer::live::unexpected;

/// Redis pings its replicas every 10 s, and itself gives up after so long.
const SILENCE: Duration = Duration::from_secs(60);
/// An offset that has moved is told this soon, for a `WAIT`; and any other this often.
const ACK_SOON: Duration = Duration::from_millis(50);
const ACK_EVERY: Duration = Duration::from_secs(1);
/// The newest whose dumps can be read.
const VALKEY_RELEASE: &str = "9.1.0";
const MAX_LINE_BYTES: u64 = 1 << 10;
const MARK_BYTES: usize = 40;

/// A place in the history of a Redis: so many bytes of the stream with this id.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Position {
    pub id: String,
    pub offset: u64,
}

pub enum Attached {
    /// A snapshot of this position comes first.
    Afresh(Position),
    /// The id changes when a replica has become the primary.
    Resumed(Option<String>),
}

pub struct Link<S = Stream>(pub Remote<S>);

/// Whether the link has broken, or the follower cannot go on at all.
pub enum Trouble {
    Link(io::Error),
    Stop(Stop),
}

impl<E: Into<Stop>> From<E> for Trouble {
    fn from(error: E) -> Trouble {
        Trouble::Stop(error.into())
    }
}

async fn heard<T>(work: impl Future<Output = io::Result<T>>) -> Result<T, Trouble> {
    timeout(SILENCE, work).await.unwrap_or_else(|_| Err(silent())).map_err(Trouble::Link)
}

fn silent() -> io::Error {
    io::Error::other("it has fallen silent")
}

fn closed() -> Trouble {
    Trouble::Link(io::Error::other("it closed the connection"))
}

impl<S: AsyncRead + AsyncWrite + Unpin> Link<S> {
    /// Asks for all that comes after `received`.
    pub async fn attach(&mut self, received: Option<&Position>) -> Result<Attached, Trouble> {
        // An error here only means that it will not stream the snapshot.
        heard(self.0.call(["REPLCONF", "capa", "eof", "capa", "psync2"])).await?;
        // Or Valkey would write an old format, and hang up at the first field that expires. Redis has no such option.
        heard(self.0.call(["REPLCONF", "version", VALKEY_RELEASE])).await?;
        let (id, next) =
            received.map_or(("?", "-1".into()), |it| (&it.id, (it.offset + 1).to_string()));
        self.0.queue(["PSYNC", id, &next]);
        heard(self.0.send()).await?;
        let line = self.line().await?;
        match *line.split(' ').collect::<Vec<_>>() {
            ["+FULLRESYNC", id, offset]
                if let Ok(offset @ ..0x4000_0000_0000_0000) = offset.parse() =>
            {
                Ok(Attached::Afresh(Position { id: id.into(), offset }))
            }
            ["+CONTINUE", ref id @ ..] if received.is_some() => {
                Ok(Attached::Resumed(id.first().map(|&id| id.into())))
            }
            // It is starting, or is a replica that has lost its own primary.
            ["-LOADING" | "-NOMASTERLINK" | "-BUSY", ..] => {
                Err(Trouble::Link(io::Error::other(line)))
            }
            ["-NOAUTH", ..] => Err(unexpected("PSYNC", &Value::Error(line[1..].into())).into()),
            _ => Err(FollowError::NoReplicas(line.trim_start_matches('-').into()).into()),
        }
    }

    /// Redis sends empty lines while it prepares a snapshot.
    async fn line(&mut self) -> Result<String, Trouble> {
        loop {
            let mut line = Vec::new();
            if heard(self.0.stream().take(MAX_LINE_BYTES).read_until(b'\n', &mut line)).await? == 0
            {
                return Err(closed());
            } else if line != b"\n" {
                return Ok(String::from_utf8_lossy(line.trim_ascii_end()).into());
            }
        }
    }

    /// The snapshot comes after its length, or else between two copies of a random mark.
    pub async fn download(&mut self, progress: impl Fn(u64)) -> Result<File, Trouble> {
        let line = self.line().await?;
        let (mark, length) = match line.strip_prefix("$EOF:") {
            Some(mark) if mark.len() == MARK_BYTES => (Some(mark.as_bytes()), u64::MAX),
            _ => {
                let length = line.strip_prefix('$').and_then(|length| length.parse().ok());
                (None, length.ok_or(FollowError::Nonsense)?)
            }
        };
        let (mut file, mut stored, mut tail) = (temporary_file()?, 0, Vec::<u8>::new());
        // Nothing follows the mark until the first acknowledgement.
        while stored < length && mark.is_none_or(|mark| tail != mark) {
            let bytes = heard(self.0.stream().fill_buf()).await?;
            let count = (bytes.len() as u64).min(length - stored) as usize;
            if count == 0 {
                return Err(closed());
            }
            file.write_all(&bytes[..count]).map_err(explained)?;
            tail.extend(&bytes[count.saturating_sub(MARK_BYTES)..count]);
            tail.drain(..tail.len().saturating_sub(MARK_BYTES));
            self.0.stream().consume(count);
            stored += count as u64;
            progress(stored);
        }
        file.set_len(stored - mark.map_or(0, <[u8]>::len) as u64)?;
        file.rewind()?;
        Ok(file)
    }

    /// Receives writes until the link breaks. It acknowledges only those that the cluster has, so
    /// Redis's own `INFO replication` and `WAIT` tell the truth.
    pub async fn receive(&mut self, shared: &Shared) -> Result<std::convert::Infallible, Trouble> {
        let (mut told, mut heard_at) = (None, Instant::now());
        loop {
            let (settled, now) = (shared.settled.get(), Instant::now());
            let is_due =
                |(offset, at)| now >= at + if offset == settled { ACK_EVERY } else { ACK_SOON };
            if told.is_none_or(is_due) {
                self.0.queue(["REPLCONF", "ACK", &settled.to_string()]);
                heard(self.0.send()).await?;
                told = Some((settled, now));
            }
            if shared.backlog.borrow().is_full() {
                tokio::time::sleep(ACK_SOON).await;
                heard_at = Instant::now();
            } else if let Ok(bytes) = timeout(ACK_SOON, self.0.stream().fill_buf()).await {
                let bytes = bytes.map_err(Trouble::Link)?;
                let count = Some(bytes.len()).filter(|&count| count > 0).ok_or_else(closed)?;
                shared.backlog.borrow_mut().push(bytes)?;
                shared.received.borrow_mut().offset += count as u64;
                shared.arrived.notify_one();
                self.0.stream().consume(count);
                heard_at = Instant::now();
            } else if heard_at.elapsed() > SILENCE {
                return Err(Trouble::Link(silent()));
            }
        }
    }
}
