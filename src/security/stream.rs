//! A socket, with or without TLS.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ServerConfig};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

/// The first byte of a TLS connection.
const HANDSHAKE_RECORD: u8 = 0x16;

pub enum Stream {
    Plain(TcpStream),
    Tls(Box<TlsStream<TcpStream>>),
}

/// A new connection to a port.
pub enum Accepted {
    Ready(Stream),
    /// The port has TLS and the caller does not, which it can only be told in plain text.
    LacksTls(Stream),
}

impl Stream {
    pub async fn accept(socket: TcpStream, tls: Option<Arc<ServerConfig>>) -> io::Result<Accepted> {
        let _ = socket.set_nodelay(true);
        let Some(config) = tls else { return Ok(Accepted::Ready(Stream::Plain(socket))) };
        let mut first = [0];
        socket.peek(&mut first).await?;
        if first != [HANDSHAKE_RECORD] {
            return Ok(Accepted::LacksTls(Stream::Plain(socket)));
        }
        let stream = TlsAcceptor::from(config).accept(socket).await?;
        Ok(Accepted::Ready(Stream::Tls(Box::new(stream.into()))))
    }

    /// With `tls`, the other side must have a certificate for that name.
    pub async fn connect(
        socket: TcpStream,
        tls: Option<(Arc<ClientConfig>, &str)>,
    ) -> io::Result<Stream> {
        let _ = socket.set_nodelay(true);
        let Some((config, name)) = tls else { return Ok(Stream::Plain(socket)) };
        let name = ServerName::try_from(name.to_owned()).map_err(io::Error::other)?;
        Ok(Stream::Tls(Box::new(TlsConnector::from(config).connect(name, socket).await?.into())))
    }

    /// Whether the other side has shown a certificate, which the handshake has then verified.
    pub fn is_certified(&self) -> bool {
        matches!(self, Stream::Tls(stream) if stream.get_ref().1.peer_certificates().is_some())
    }

    /// Whether a read may yield something, so that an idle connection needs no buffer.
    pub fn poll_read_ready(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self {
            Stream::Plain(socket) => socket.poll_read_ready(cx),
            Stream::Tls(_) => Poll::Ready(Ok(())),
        }
    }

    pub async fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.write_all(bytes).await?;
        self.flush().await
    }

    /// Sends `last`, and waits until the other side closes. Closing a socket with unread input
    /// resets it, which can destroy what was sent.
    pub async fn close_with(&mut self, last: &[u8]) -> io::Result<()> {
        self.send(last).await?;
        self.shutdown().await?;
        tokio::io::copy(self, &mut tokio::io::sink()).await.map(drop)
    }
}

macro_rules! on_either {
    ($stream:ident.$method:ident($($argument:expr),*)) => {
        match $stream.get_mut() {
            Stream::Plain(socket) => Pin::new(socket).$method($($argument),*),
            Stream::Tls(stream) => Pin::new(&mut **stream).$method($($argument),*),
        }
    };
}

impl AsyncRead for Stream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        on_either!(self.poll_read(cx, buffer))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        on_either!(self.poll_write(cx, bytes))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        on_either!(self.poll_flush(cx))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        on_either!(self.poll_shutdown(cx))
    }
}
