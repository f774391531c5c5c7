//! Moves one Redis client's bytes.
//!
//! Every write that was received runs, also if the client has gone without reading the replies.

mod messages;
mod parting;

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::OptionFuture;
use rustix::net::sockopt;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::Gateway;
use super::incidents::{Cause, Incident};
use super::input::{Input, Next};
use super::output::Output;
use super::pipeline::Pipeline;
use super::transport::Transport;
use super::usher;
use crate::resp::exec::{Ends, Executor, Flow, Session};
use crate::resp::wire::Value;
use crate::security::{Accepted, PendingLogin, Stream};

/// A client that is at a limit and moves no byte for this long is dropped.
const STALL_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a client gets to read its last reply.
const LINGER: Duration = Duration::from_millis(500);
/// Frees the places of clients whose hosts vanished without closing.
const KEEPALIVE: Duration = Duration::from_secs(300);
/// So much is read, without being run, of what a client sends while it is blocked.
const MAX_BYTES_BEHIND_BLOCK: usize = 1 << 20;
const NEEDS_TLS: &[u8] = b"-ERR this port needs TLS; use rediss:// or --tls\r\n";

struct Connection {
    session: Session,
    flow: Rc<Flow>,
    pipeline: Pipeline,
    input: Input,
    output: Output,
    /// TLS may still hold some of what has left `output`.
    unflushed: bool,
    /// What is counted for this connection among the requests, beside the claim of its input.
    counted_bytes: usize,
    /// Why the gateway closes the connection, if it does so of its own accord.
    cause: Option<Cause>,
    /// When it was ordered to close.
    parting_since: Option<Instant>,
    /// It is closed in a quiet moment, so there is no last reply to wait for.
    is_quiet: bool,
}

pub async fn serve(gateway: Arc<Gateway>, id: u64, socket: TcpStream, is_cluster: bool) {
    let _ = sockopt::set_socket_keepalive(&socket, true)
        .and_then(|()| sockopt::set_tcp_keepidle(&socket, KEEPALIVE));
    let (since, login_time) = (Instant::now(), gateway.executor.limits.login_time);
    let (peer, pending_login) = (socket.peer_addr().ok(), gateway.executor.pending_logins.enter());
    let ends = Ends { peer, local: socket.local_addr().ok(), is_cluster };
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
    let pending_login = gateway.executor.users.need_login().then_some(pending_login);
    let mut session = Session::new(gateway.executor.clone(), id, ends, pending_login);
    session.anonymous_since = since;
    if run(&gateway, session, &mut socket).await {
        let _ = timeout(LINGER, socket.close_with(&[])).await;
    }
}

/// Why a client that has been free to log in `since` then was dismissed.
fn dismissal_cause(since: Instant, login_time: Duration) -> Cause {
    if since.elapsed() >= login_time { Cause::LoginTime } else { Cause::MaxClients }
}

/// Serves a session until it ends. Says whether its client may have yet to read a reply.
pub async fn run(gateway: &Gateway, session: Session, socket: &mut impl Transport) -> bool {
    usher::greet(&session.executor, &mut session.identity.lock());
    let flow = Rc::new(Flow::new(session.executor.clone()));
    let mut connection = Connection {
        input: Input::new(session.executor.limits),
        session,
        pipeline: Pipeline::new(flow.clone()),
        flow,
        output: Output::default(),
        unflushed: false,
        counted_bytes: 0,
        cause: None,
        parting_since: None,
        is_quiet: false,
    };
    let ended = connection.run(socket).await;
    if let Some(cause) = ended.err().or(connection.cause) {
        let identity = connection.session.identity.lock();
        let (id, peer, name) = (identity.id, identity.ends.peer, identity.name.clone());
        drop(identity);
        gateway.incidents.report(Incident { cause, id, peer, name });
    }
    ended.is_ok() && !connection.flow.is_unwritable.get() && !connection.is_quiet
}

impl Connection {
    async fn run(&mut self, socket: &mut impl Transport) -> Result<(), Cause> {
        loop {
            self.take_order();
            let wants_input = self.start_commands();
            self.account();
            if self.session.closing {
                self.input.abandon();
            }
            if self.session.closing
                && self.pipeline.is_idle()
                && self.output.is_empty()
                && !self.unflushed
            {
                return Ok(());
            }
            let parts_at = self.parts_at().filter(|_| !self.session.closing);
            let may_stall =
                self.holds_requests() || self.holds_replies() || self.flow.output_is_full();
            let dismissal = self.session.pending_login.as_ref().map(PendingLogin::dismissal);
            tokio::select! {
                biased;
                Some(()) = OptionFuture::from(dismissal) => {
                    let login_time = self.session.executor.limits.login_time;
                    let login_time = if self.session.asks_sentinel { Duration::MAX } else { login_time };
                    return Err(dismissal_cause(self.session.anonymous_since, login_time));
                }
                () = poll_fn(|cx| self.poll_progress(cx, socket, wants_input)) => {}
                Some(()) = OptionFuture::from(parts_at.map(|at| Box::pin(sleep_until(at)))) => {}
                () = async { sleep(STALL_TIMEOUT).await }, if may_stall => self.check_stall()?,
            }
        }
    }

    /// Closes without a further reply.
    fn abort(&mut self) {
        self.session.closing = true;
        self.flow.unblocked.cancel();
        self.discard_output();
    }

    fn discard_output(&mut self) {
        (self.output, self.unflushed) = (Output::default(), false);
        self.flow.is_unwritable.set(true);
        self.flow.advance(0, 0);
    }

    /// Starts the commands that have arrived. Returns whether more input is wanted.
    fn start_commands(&mut self) -> bool {
        while !self.session.closing && self.pipeline.has_room() {
            let error = match self.input.next(&self.session) {
                Ok(Next::Pending) => return true,
                Ok(Next::Command(words, room)) => {
                    self.pipeline.start(&mut self.session, words);
                    if room.is_some() {
                        self.account();
                    }
                    if self.session.is_out_of_attempts() {
                        self.close_for(Cause::LoginCommands);
                    }
                    continue;
                }
                Ok(Next::Refused(refusal)) => Value::error(refusal),
                Err(why) => {
                    self.close_for(Cause::Protocol);
                    Value::Error(format!("ERR Protocol error: {why}"))
                }
            };
            self.session.spoil_transaction();
            self.pipeline.refuse(&mut self.session, error);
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
        let answered = self.pipeline.poll_replies(cx, &self.session, &mut self.output).is_ready();
        if answered && self.parting_since.is_some() {
            self.part_with_reply(cx, socket);
        }
        let has_news = self.poll_messages(cx).is_ready()
            | self.session.identity.lock().poll_order(cx).is_ready();
        let written = self.poll_write(cx, socket).unwrap_or_else(|error| {
            tracing::debug!(%error, "a client takes no more replies");
            self.discard_output();
            true
        });
        // Others wait behind this connection, so it must take its room even if it has no use for input.
        let reads = wants_input || self.input.is_waiting_for_room() || self.listens_for_close();
        let read =
            if reads { self.input.poll_more(cx, socket, &self.session) } else { Poll::Pending };
        if matches!(read, Poll::Ready(Ok(false) | Err(_))) {
            self.session.closing = true;
            self.flow.unblocked.cancel();
        }
        if answered || has_news || written || read.is_ready() {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    }

    /// A blocking command must take nothing for a client that has gone, whatever that has sent after it.
    fn listens_for_close(&self) -> bool {
        let memory = &self.session.executor.memory;
        let most =
            || if memory.requests.is_short() { memory.ration() } else { MAX_BYTES_BEHIND_BLOCK };
        self.flow.is_blocked()
            && !self.flow.unblocked.is_cancelled()
            && self.input.unclaimed_bytes() < most()
    }

    /// Says whether anything moved.
    fn poll_write(
        &mut self,
        cx: &mut Context<'_>,
        socket: &mut impl Transport,
    ) -> io::Result<bool> {
        if self.flow.is_unwritable.get() && !self.output.is_empty() {
            return Err(io::ErrorKind::BrokenPipe.into());
        }
        let mut moved = false;
        if !self.output.is_empty()
            && let Poll::Ready(written) =
                Pin::new(&mut *socket).poll_write(cx, self.output.unwritten())?
        {
            self.session.executor.counters.output_bytes.add(written);
            self.output.advance(written, self.session.executor.memory.ration());
            self.flow.advance(0, self.output.held_bytes());
            (self.unflushed, moved) = (true, true);
        }
        if self.unflushed && Pin::new(socket).poll_flush(cx)?.is_ready() {
            (self.unflushed, moved) = (false, true);
        }
        Ok(moved)
    }

    fn account(&mut self) {
        let held =
            self.input.unclaimed_bytes() + self.pipeline.held_bytes() + self.session.held_bytes();
        let before = std::mem::replace(&mut self.counted_bytes, held);
        self.session.executor.memory.requests.recount(before, held);
    }

    /// Whether it holds more than its ration of them.
    fn holds_requests(&self) -> bool {
        self.counted_bytes + self.input.claimed_bytes() > self.session.executor.memory.ration()
    }

    fn holds_replies(&self) -> bool {
        self.output.held_bytes() > self.session.executor.memory.ration()
    }

    /// Called when nothing has moved for a long time.
    fn check_stall(&self) -> Result<(), Cause> {
        let Executor { limits, memory, .. } = &*self.session.executor;
        let waits_for_client = !self.output.is_empty()
            || self.flow.is_blocked()
            || (self.pipeline.is_idle() && !self.input.is_waiting_for_room());
        let is_in_the_way = (self.holds_requests() && memory.requests.is_short())
            || (self.holds_replies() && memory.replies.is_short());
        if self.output.held_bytes() >= limits.max_output.0 {
            return Err(Cause::MaxOutput);
        } else if waits_for_client && is_in_the_way {
            return Err(Cause::MaxBuffered);
        }
        // The others may have freed memory meanwhile, which wakes no paused command.
        self.flow.advance(0, self.output.held_bytes());
        Ok(())
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.flow.unblocked.cancel();
        self.session.executor.memory.requests.recount(self.counted_bytes, 0);
    }
}
