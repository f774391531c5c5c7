//! A Redis client, connected in memory to a gateway of its own.

use std::io;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, DuplexStream};

use crate::actors::Clock;
use crate::client::Client;
use crate::resp::{Environment, Gateway, Value};
use crate::sim::world::{App, World};

/// Smaller than most commands, so that they arrive in pieces.
const PIPE_BYTES: usize = 24;

pub struct Connection {
    stream: BufReader<DuplexStream>,
}

impl Connection {
    /// The gateway serves the connection until that is dropped.
    pub fn open(gateway: Gateway) -> Connection {
        let (ours, theirs) = tokio::io::duplex(PIPE_BYTES);
        actix_rt::spawn(async move { gateway.serve_stream(theirs).await });
        Connection { stream: BufReader::new(ours) }
    }

    /// To a new gateway on the host of `app`.
    pub fn of_app(world: &World, app: &App, client: Client) -> Connection {
        let (unix_us, seed) = (app.clock.wall_us(), world.random(..));
        let environment = Environment::Simulated { unix_us, seed };
        Connection::open(Gateway::in_memory(client, None, world.config.limits, environment))
    }

    pub async fn send(&mut self, words: &[impl AsRef<str>]) -> io::Result<()> {
        let bulks =
            words.iter().map(|word| format!("${}\r\n{}\r\n", word.as_ref().len(), word.as_ref()));
        let command = format!("*{}\r\n{}", words.len(), bulks.collect::<String>());
        self.stream.write_all(command.as_bytes()).await
    }

    /// The next reply, in RESP2. No value in it may have a line break.
    pub async fn reply(&mut self) -> io::Result<Value> {
        let line = self.line().await?;
        let (marker, rest) = line.split_at_checked(1).unwrap_or_default();
        Ok(match (marker, rest.parse::<i64>()) {
            ("+", _) => Value::Status(rest.into()),
            ("-", _) => Value::Error(rest.into()),
            (":", Ok(number)) => Value::Integer(number),
            ("$", Ok(-1)) => Value::Null,
            ("*", Ok(-1)) => Value::NullArray,
            ("$", Ok(_)) => Value::text(self.line().await?),
            ("*", Ok(count)) => {
                let mut items = Vec::new();
                for _ in 0..count {
                    items.push(Box::pin(self.reply()).await?);
                }
                Value::Array(items)
            }
            _ => return Err(io::ErrorKind::InvalidData.into()),
        })
    }

    pub async fn call(&mut self, words: &[impl AsRef<str>]) -> io::Result<Value> {
        self.send(words).await?;
        self.reply().await
    }

    async fn line(&mut self) -> io::Result<String> {
        let mut line = String::new();
        self.stream.read_line(&mut line).await?;
        Ok(line.trim_end().into())
    }
}
