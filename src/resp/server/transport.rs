//! What a connection's bytes travel over: a socket, or in a simulation a pipe in memory.

use std::io;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, DuplexStream};

use crate::security::Stream;

pub trait Transport: AsyncRead + AsyncWrite + Unpin {
    /// Whether a read may yield something, so that an idle connection needs no buffer.
    fn poll_read_ready(&self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    /// Holds back what is written from now on, so that it arrives together with the close.
    fn cork(&self) {}
}

impl Transport for DuplexStream {}

impl Transport for Stream {
    fn poll_read_ready(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Stream::poll_read_ready(self, cx)
    }

    #[cfg(target_os = "linux")]
    fn cork(&self) {
        let socket = match self {
            Stream::Plain(socket) => socket,
            Stream::Tls(stream) => stream.get_ref().0,
        };
        let _ = rustix::net::sockopt::set_tcp_cork(socket, true);
    }
}
