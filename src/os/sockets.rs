//! Dialling, binding and accepting, for the bridge, the gateway and HTTP alike.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::future::select_ok;
use tokio::net::{TcpListener, TcpSocket, TcpStream, lookup_host};

const ACCEPT_BACKLOG: u32 = 4096;
const ACCEPT_RETRY: Duration = Duration::from_millis(50);
const MAX_ADDRESSES_PER_NAME: usize = 8;

/// Tries all addresses at once: one that swallows packets must not hide one that works.
pub async fn dial(host: &str, port: u16) -> io::Result<TcpStream> {
    let attempts: Vec<_> = lookup_host((host, port))
        .await?
        .take(MAX_ADDRESSES_PER_NAME)
        .map(|address| Box::pin(connect(address)))
        .collect();
    if attempts.is_empty() {
        return Err(io::Error::other("the name has no address"));
    }
    select_ok(attempts).await.map(|(socket, _)| socket)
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
