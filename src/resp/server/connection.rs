//! Moves one Redis client's bytes.
//!
//! Every command that was received runs, also if the client has gone without reading the replies.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use futures_util::future::OptionFuture;
use rustix::net::sockopt;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::io::poll_read_buf;
use tokio_util::sync::CancellationToken;

use super::Gateway;
use super::incidents::{Cause, Incident};
use super::pipeline::Pipeline;
use super::transport::Transport;
use crate::resp::exec::{Flow, RATION_BYTES, Session};
use crate::resp::wire::{Decoded, Decoder, Value};
use crate::security::{Accepted, PendingLogin, Stream};

const READ_BYTES: usize = 16 << 10;
/// A client that is at a limit and moves no byte for this long is dropped.
const STALL_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a client gets to read its last reply.
const LINGER: Duration = Duration::from_millis(500);
/// Frees the places of clients whose hosts vanished without closing.
const KEEPALIVE: Duration = Duration::from_secs(300);
const NEEDS_TLS: &[u8] = b"-ERR this port needs TLS; use rediss:// or --tls\r\n";

struct Connection {
    session: Session,
    flow: Rc<Flow>,
    pipeline: Pipeline,
    decoder: Decoder,
    input: BytesMut,
    output: BytesMut,
    /// Whether `output` has grown large since it was last empty.
    output_grew: bool,
    /// TLS may still hold some of what has left `output`.
    unflushed: bool,
    /// A write has failed, so replies are discarded.
    is_unwritable: bool,
    /// This connection's part of the gateway's total.
    counted_bytes: usize,
    /// Why the gateway closes the connection, if it does so of its own accord.
    cause: Option<Cause>,
}

pub async fn serve(gateway: Arc<Gateway>, id: u64, socket: TcpStream, stopping: CancellationToken) {
    let _ = sockopt::set_socket_keepalive(&socket, true)
        .and_then(|()| sockopt::set_tcp_keepidle(&socket, KEEPALIVE));
    let (since, login_time) = (Instant::now(), gateway.executor.limits.login_time);
    let (peer, pending_login) = (socket.peer_addr().ok(), gateway.executor.pending_logins.enter());
    let tls = gateway.tls.as_ref().and_then(|certificates| certificates.public());
    // Boxed, so that the size of a handshake is not kept for the life of the connection.
    let mut socket =
        match pending_login.until_dismissed(Box::pin(Stream::accept(socket, tls))).await {
            Some(Ok(Accepted::Ready(stream))) => stream,
            Some(Ok(Accepted::LacksTls(mut stream))) => {
                return drop(timeout(LINGER, stream.close_with(NEEDS_TLS)).await);
            }
            Some(Err(error)) => return tracing::debug!(id, %error, "a client's handshake failed"),
            None => {
                let cause = dismissal_cause(since, login_time);
                return gateway.incidents.report(Incident { cause, id, peer, name: String::new() });
            }
        };
    let pending_login = gateway.executor.password.is_some().then_some(pending_login);
    let mut session = Session::new(gateway.executor.clone(), id, peer, pending_login);
    session.anonymous_since = since;
    if run(&gateway, session, &mut socket, &stopping).await && !stopping.is_cancelled() {
        let _ = timeout(LINGER, socket.close_with(&[])).await;
    }
}

/// Why a client that has been free to log in `since` then was dismissed.
fn dismissal_cause(since: Instant, login_time: Duration) -> Cause {
    if since.elapsed() >= login_time { Cause::LoginTime } else { Cause::MaxClients }
}

/// Serves a session until it ends. Says whether all its replies were written.
pub async fn run(
    gateway: &Gateway,
    session: Session,
    socket: &mut impl Transport,
    stopping: &CancellationToken,
) -> bool {
    let flow = Rc::new(Flow::new(session.executor.clone()));
    let mut connection = Connection {
        decoder: Decoder::new(session.executor.limits),
        session,
        pipeline: Pipeline::new(flow.clone()),
        flow,
        input: BytesMut::new(),
        output: BytesMut::new(),
        output_grew: false,
        unflushed: false,
        is_unwritable: false,
        counted_bytes: 0,
        cause: None,
    };
    let ended = connection.run(socket, stopping).await;
    if let Some(cause) = ended.err().or(connection.cause) {
        let identity = connection.session.identity.lock();
        let (id, peer, name) = (identity.id, identity.peer, identity.name.clone());
        drop(identity);
        gateway.incidents.report(Incident { cause, id, peer, name });
    }
    ended.is_ok() && !connection.is_unwritable
}

impl Connection {
    async fn run(
        &mut self,
        socket: &mut impl Transport,
        stopping: &CancellationToken,
    ) -> Result<(), Cause> {
        let mut stopped = pin!(stopping.cancelled());
        loop {
            let wants_input = self.start_commands();
            self.account();
            if self.session.closing
                && self.pipeline.is_idle()
                && self.output.is_empty()
                && !self.unflushed
            {
                return Ok(());
            }
            let closing = self.session.closing;
            let may_stall = self.counted_bytes > RATION_BYTES || self.flow.output_is_full();
            let dismissal = self.session.pending_login.as_ref().map(PendingLogin::dismissal);
            tokio::select! {
                biased;
                Some(()) = OptionFuture::from(dismissal) => {
                    let login_time = self.session.executor.limits.login_time;
                    return Err(dismissal_cause(self.session.anonymous_since, login_time));
                }
                () = &mut stopped, if !closing => self.session.closing = true,
                () = poll_fn(|cx| self.poll_progress(cx, socket, wants_input)) => {}
                () = async { sleep(STALL_TIMEOUT).await }, if may_stall => self.check_stall()?,
            }
        }
    }

    /// Starts the commands that have arrived. Returns whether more input is wanted.
    fn start_commands(&mut self) -> bool {
        while !self.session.closing && self.pipeline.has_room() {
            self.decoder.before_login = self.session.pending_login.is_some();
            let error = match self.decoder.decode(&mut self.input, self.flow.ration()) {
                Ok(None) => return true,
                Ok(Some(Decoded::Command(arguments))) => {
                    self.pipeline.start(&mut self.session, arguments);
                    if self.session.is_out_of_attempts() {
                        self.close_for(Cause::LoginCommands);
                    }
                    continue;
                }
                Ok(Some(Decoded::Refused(refusal))) => Value::error(refusal),
                Err(why) => {
                    self.close_for(Cause::Protocol);
                    Value::Error(format!("ERR Protocol error: {why}"))
                }
            };
            self.session.spoil_transaction();
            self.pipeline.answer(&self.session, error, 0);
        }
        false
    }

    fn close_for(&mut self, cause: Cause) {
        (self.session.closing, self.cause) = (true, Some(cause));
    }

    /// Collects replies, writes and reads, as far as each can go without waiting.
    fn poll_progress(
        &mut self,
        cx: &mut Context<'_>,
        socket: &mut impl Transport,
        wants_input: bool,
    ) -> Poll<()> {
        let answered = self.pipeline.poll_replies(cx, &mut self.output).is_ready();
        let written = self.poll_write(cx, socket).unwrap_or_else(|error| {
            tracing::debug!(%error, "a client takes no more replies");
            (self.output, self.unflushed, self.is_unwritable) = (BytesMut::new(), false, true);
            self.flow.advance(0, 0);
            true
        });
        let read = if wants_input { self.poll_read(cx, socket) } else { Poll::Pending };
        self.session.closing |= matches!(read, Poll::Ready(Ok(0) | Err(_)));
        if answered || written || read.is_ready() { Poll::Ready(()) } else { Poll::Pending }
    }

    /// Says whether anything moved.
    fn poll_write(
        &mut self,
        cx: &mut Context<'_>,
        socket: &mut impl Transport,
    ) -> io::Result<bool> {
        if self.is_unwritable && !self.output.is_empty() {
            return Err(io::ErrorKind::BrokenPipe.into());
        }
        let mut moved = false;
        self.output_grew |= self.output.len() > RATION_BYTES;
        if !self.output.is_empty()
            && let Poll::Ready(written) = Pin::new(&mut *socket).poll_write(cx, &self.output)?
        {
            self.output.advance(written);
            if self.output.is_empty() && std::mem::take(&mut self.output_grew) {
                self.output = BytesMut::new();
            }
            self.flow.advance(0, self.output.len());
            (self.unflushed, moved) = (true, true);
        }
        if self.unflushed && Pin::new(socket).poll_flush(cx)?.is_ready() {
            (self.unflushed, moved) = (false, true);
        }
        Ok(moved)
    }

    fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        socket: &mut impl Transport,
    ) -> Poll<io::Result<usize>> {
        ready!(socket.poll_read_ready(cx))?;
        self.input.reserve(if self.input.is_empty() { READ_BYTES / 4 } else { READ_BYTES });
        poll_read_buf(Pin::new(socket), cx, &mut self.input)
    }

    fn account(&mut self) {
        let held = self.input.len()
            + self.decoder.held_bytes()
            + self.pipeline.held_bytes()
            + self.session.held_bytes()
            + self.output.len();
        let before = std::mem::replace(&mut self.counted_bytes, held);
        self.session.executor.buffered_bytes.replace_part(before, held);
    }

    fn check_stall(&self) -> Result<(), Cause> {
        let waits_for_client = !self.output.is_empty() || self.pipeline.is_idle();
        if self.output.len() >= self.session.executor.limits.max_output.0 {
            return Err(Cause::MaxOutput);
        } else if waits_for_client && self.flow.ration().is_some() {
            return Err(Cause::MaxBuffered);
        }
        self.flow.advance(0, self.output.len());
        Ok(())
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.session.executor.buffered_bytes.replace_part(self.counted_bytes, 0);
    }
}
