//! Connections between processes.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::{LocalBoxFuture, select_ok};
use tokio::io::AsyncWriteExt;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpSocket, TcpStream, lookup_host};
use tokio_util::codec::FramedRead;

use super::frame::{FrameDecoder, READ_BYTES, Wire};
use super::{ClientEnd, End, Network, Port, connection, pipe};
use crate::protocol::Endpoint;

/// Frames that are ready together share a write of up to about this size.
const WRITE_BYTES: usize = 256 << 10;
/// How long a closed connection may take to send its last frames.
const LINGER: Duration = Duration::from_secs(1);
const ACCEPT_BACKLOG: u32 = 4096;
const ACCEPT_RETRY: Duration = Duration::from_millis(50);
const MAX_ADDRESSES_PER_NAME: usize = 8;

/// Dials over TCP, resolving the name each time.
pub struct TcpNetwork;

impl Network for TcpNetwork {
    fn dial(&self, to: &Endpoint) -> LocalBoxFuture<'static, io::Result<ClientEnd>> {
        let to = to.clone();
        Box::pin(async move {
            // All at once: an address that swallows packets must not hide one that works.
            let attempts: Vec<_> = lookup_host((to.host.as_str(), to.port))
                .await?
                .take(MAX_ADDRESSES_PER_NAME)
                .map(|address| Box::pin(connect(address)))
                .collect();
            if attempts.is_empty() {
                return Err(io::Error::other("the name has no address"));
            }
            let (socket, _) = select_ok(attempts).await?;
            let (client, server) = connection();
            actix_rt::spawn(pump(socket, server));
            Ok(client)
        })
    }
}

async fn connect(address: SocketAddr) -> io::Result<TcpStream> {
    let stream = reusable_socket(address)?.connect(address).await?;
    // Dialling a closed local port in the ephemeral range can connect a socket to itself.
    if stream.local_addr()? == stream.peer_addr()? {
        return Err(io::ErrorKind::ConnectionRefused.into());
    }
    Ok(stream)
}

/// A socket that does not keep a restarted process from listening on its port.
fn reusable_socket(address: SocketAddr) -> io::Result<TcpSocket> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    Ok(socket)
}

pub fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = reusable_socket(address)?;
    socket.bind(address)?;
    socket.listen(ACCEPT_BACKLOG)
}

/// The next connection. Errors, such as running out of file descriptors, pass with time.
pub async fn accept(listener: &TcpListener) -> TcpStream {
    let mut reported = false;
    loop {
        match listener.accept().await {
            Ok((socket, _)) => return socket,
            Err(error) if !std::mem::replace(&mut reported, true) => {
                tracing::warn!(%error, "cannot accept a connection");
            }
            Err(_) => tokio::time::sleep(ACCEPT_RETRY).await,
        }
    }
}

/// Hands every connection on `listener` to `port`.
pub async fn listen(listener: TcpListener, port: Port) {
    loop {
        let socket = accept(&listener).await;
        let (client, server) = connection();
        if port.accept(server) {
            actix_rt::spawn(pump(socket, client));
        }
    }
}

/// Lets the process behind `socket` play the part of `end`.
async fn pump<Out: Wire, In: Wire>(socket: TcpStream, mut end: End<Out, In>) {
    let _ = socket.set_nodelay(true);
    let (reader, writer) = socket.into_split();
    let result = tokio::select! {
        biased;
        result = read_frames(reader, &end.outgoing) => result,
        result = write_frames(writer, &mut end.incoming) => result,
        // A write to a frozen peer never ends by itself.
        () = async { end.outgoing.closed().await; tokio::time::sleep(LINGER).await } => Ok(()),
    };
    if let Err(error) = result {
        tracing::debug!(%error, "a bridge connection broke");
    }
}

async fn read_frames<T: Wire>(socket: OwnedReadHalf, to: &pipe::Sender<T>) -> io::Result<()> {
    let mut frames = FramedRead::with_capacity(socket, FrameDecoder::default(), READ_BYTES);
    while let Some(frame) = frames.next().await {
        if to.send(frame?).is_err() {
            // Closed on our side; the writer finishes the connection.
            return std::future::pending().await;
        }
        to.room().await;
    }
    Ok(())
}

async fn write_frames<T: Wire>(
    mut socket: OwnedWriteHalf,
    from: &mut pipe::Receiver<T>,
) -> io::Result<()> {
    let mut buffer = Vec::new();
    while let Some(frames) = from.recv().await {
        let last = frames.len() - 1;
        for (index, frame) in frames.into_iter().enumerate() {
            frame.encode(&mut buffer)?;
            if index == last || buffer.len() >= WRITE_BYTES {
                socket.write_all(&buffer).await?;
                buffer.clear();
            }
        }
        buffer.shrink_to(2 * WRITE_BYTES);
    }
    Ok(())
}
