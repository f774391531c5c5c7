//! Connections between processes.

use std::io;
use std::time::Duration;

use bytes::BytesMut;
use futures_util::StreamExt;
use futures_util::future::LocalBoxFuture;
use tokio::io::{AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::net::TcpListener;
use tokio_util::codec::{Decoder, FramedRead};

use super::frame::{FrameDecoder, READ_BYTES, Wire};
use super::{ClientEnd, End, Frame, Network, Port, connection, login, pipe};
use crate::os::sockets::{accept, dial};
use crate::protocol::Endpoint;
use crate::security::{Credentials, PendingLogins, Stream};

/// Frames that are ready together share a write of up to about this size.
const WRITE_BYTES: usize = 256 << 10;
/// How long a closed connection may take to send its last frames.
const LINGER: Duration = Duration::from_secs(1);
/// Callers that have yet to log in.
const MAX_PENDING_LOGINS: usize = 1024;
const LOGIN_TIMEOUT: Duration = Duration::from_secs(5);

/// Dials over TCP, resolving the name each time, and logs in.
#[derive(Default)]
pub struct TcpNetwork(pub Credentials);

impl Network for TcpNetwork {
    fn dial(&self, to: &Endpoint) -> LocalBoxFuture<'static, io::Result<ClientEnd>> {
        let (to, credentials) = (to.clone(), self.0.clone());
        Box::pin(async move {
            let stream = login::log_in(dial(&to.host, to.port).await?, &credentials).await?;
            let (client, server) = connection();
            actix_rt::spawn(pump(stream, FrameDecoder::default(), server));
            Ok(client)
        })
    }
}

/// Hands every connection on `listener` to `port`, once its caller has logged in.
pub async fn listen(listener: TcpListener, port: Port, credentials: Credentials) {
    let pending_logins = PendingLogins::new(MAX_PENDING_LOGINS, LOGIN_TIMEOUT);
    loop {
        let socket = accept(&listener).await;
        let (pending_login, port, credentials) =
            (pending_logins.enter(), port.clone(), credentials.clone());
        actix_rt::spawn(async move {
            let admitted =
                pending_login.until_dismissed(login::admit(socket, &credentials)).await?;
            drop(pending_login);
            let (stream, role, hello) =
                admitted.inspect_err(|why| tracing::debug!("refused a caller: {why}")).ok()?;
            let (client, server) = connection();
            client.outgoing.send(hello).ok()?;
            if port.accept(server, role) {
                pump(stream, FrameDecoder::after_hello(), client).await;
            }
            Some(())
        });
    }
}

/// Lets the process behind `stream` play the part of `end`.
async fn pump<Out: Wire, In: Wire>(
    stream: Stream,
    decoder: FrameDecoder<Out>,
    mut end: End<Out, In>,
) {
    let (reader, writer) = tokio::io::split(stream);
    let frames = FramedRead::with_capacity(reader, Reporting(decoder, &end.outgoing), READ_BYTES);
    let result = tokio::select! {
        biased;
        result = read_frames(frames, &end.outgoing) => result,
        result = write_frames(writer, &mut end.incoming) => result,
        // A write to a frozen peer never ends by itself.
        () = async { end.outgoing.closed().await; tokio::time::sleep(LINGER).await } => Ok(()),
    };
    if let Err(error) = result {
        tracing::debug!(%error, "a bridge connection broke");
    }
}

/// A decoder that tells the pipe of each read which adds to a large frame.
struct Reporting<'a, T>(FrameDecoder<T>, &'a pipe::Sender<T>);

impl<T: Wire> Decoder for Reporting<'_, T> {
    type Item = Frame<T>;
    type Error = io::Error;

    fn decode(&mut self, buffer: &mut BytesMut) -> io::Result<Option<Frame<T>>> {
        let frame = self.0.decode(buffer)?;
        if frame.is_none() && buffer.len() >= READ_BYTES {
            self.1.note_progress();
        }
        Ok(frame)
    }
}

async fn read_frames<T: Wire>(
    mut frames: FramedRead<ReadHalf<Stream>, Reporting<'_, T>>,
    to: &pipe::Sender<T>,
) -> io::Result<()> {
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
    mut socket: WriteHalf<Stream>,
    from: &mut pipe::Receiver<T>,
) -> io::Result<()> {
    let mut buffer = Vec::new();
    while let Some(frames) = from.gather(WRITE_BYTES).await {
        let last = frames.len() - 1;
        for (index, frame) in frames.into_iter().enumerate() {
            frame.encode(&mut buffer)?;
            if index == last || buffer.len() >= WRITE_BYTES {
                socket.write_all(&buffer).await?;
                buffer.clear();
            }
        }
        socket.flush().await?;
        buffer.shrink_to(2 * WRITE_BYTES);
    }
    Ok(())
}
