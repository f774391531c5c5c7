//! The commands that are arriving on one connection, and the room that they take.
//!
//! A large command is read only once there is room for it. Until then it waits in the socket.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Bytes, BytesMut};
use futures_util::future::LocalBoxFuture;
use tokio_util::io::poll_read_buf;

use super::transport::Transport;
use crate::config::Limits;
use crate::resp::exec::{Claim, Priority, Session};
use crate::resp::wire::{Decoded, Decoder, ProtocolError, Refusal};

const READ_BYTES: usize = 16 << 10;

pub struct Input {
    decoder: Decoder,
    buffer: BytesMut,
    /// The room for the command that is arriving, if that needs more than the connection's ration.
    claim: Option<Claim>,
    waiting: Option<LocalBoxFuture<'static, Option<Claim>>>,
    has_waited_in_vain: bool,
}

pub enum Next {
    /// With its room, to be kept until the command is counted elsewhere.
    Command(Vec<Bytes>, Option<Claim>),
    Refused(Refusal),
    /// More bytes are needed, or room for them.
    Pending,
}

impl Input {
    pub fn new(limits: Limits) -> Input {
        let (decoder, buffer) = (Decoder::new(limits), BytesMut::new());
        Input { decoder, buffer, claim: None, waiting: None, has_waited_in_vain: false }
    }

    pub fn claimed_bytes(&self) -> usize {
        self.claim.as_ref().map_or(0, Claim::bytes)
    }

    /// What it holds beyond its claim.
    pub fn unclaimed_bytes(&self) -> usize {
        (self.buffer.len() + self.decoder.held_bytes()).saturating_sub(self.claimed_bytes())
    }

    /// Whether no part of a further command has arrived.
    pub fn is_empty(&self) -> bool {
        self.buffer.is_empty() && self.decoder.is_between_commands()
    }

    pub fn is_waiting_for_room(&self) -> bool {
        self.waiting.is_some()
    }

    pub fn next(&mut self, session: &Session) -> Result<Next, ProtocolError> {
        self.decoder.before_login = session.pending_login.is_some();
        let ration = session.executor.memory.ration();
        while self.waiting.is_none() {
            let room = Some(self.claimed_bytes().max(ration));
            let refusal = match self.decoder.decode(&mut self.buffer, room)? {
                None if self.buffer.is_empty() && ration < READ_BYTES => {
                    // With so many clients, even their idle buffers count.
                    self.buffer = BytesMut::new();
                    break;
                }
                None => break,
                Some(Decoded::Command(words)) => {
                    self.has_waited_in_vain = false;
                    return Ok(Next::Command(words, self.claim.take()));
                }
                Some(Decoded::Refused(refusal)) => refusal,
                Some(Decoded::NeedsRoom(bytes)) => match self.ask_for(bytes, session) {
                    Ok(()) => continue,
                    Err(refusal) => refusal,
                },
            };
            self.decoder.skip();
            self.claim = None;
            return Ok(Next::Refused(refusal));
        }
        Ok(Next::Pending)
    }

    /// Gets room for a command of `bytes`, or begins to wait for it.
    fn ask_for(&mut self, bytes: usize, session: &Session) -> Result<(), Refusal> {
        let (memory, limit) = (&session.executor.memory, session.executor.limits.max_buffered);
        let (claimed, queued) = (self.claimed_bytes(), session.held_bytes());
        // Connections that waited while they held much could wait for each other.
        let may_wait = self.decoder.held_bytes() + queued <= memory.ration();
        let priority = if may_wait { Priority::InTurn } else { Priority::Underway };
        if bytes + queued > limit.0 {
            return Err(Refusal::Memory(limit));
        } else if std::mem::take(&mut self.has_waited_in_vain) {
            return Err(Refusal::ShortOfMemory);
        }
        match memory.requests.try_take(bytes - claimed, claimed + queued, priority) {
            Some(more) => self.claim = Some(more.join(self.claim.take())),
            None if may_wait => {
                self.claim = None;
                self.waiting = Some(Box::pin(memory.requests.clone().take(bytes, queued)));
            }
            None => return Err(Refusal::ShortOfMemory),
        }
        Ok(())
    }

    /// Waits for room or for bytes. Says whether more may come.
    pub fn poll_more(
        &mut self,
        cx: &mut Context<'_>,
        socket: &mut impl Transport,
        session: &Session,
    ) -> Poll<io::Result<bool>> {
        if let Some(waiting) = &mut self.waiting {
            self.claim = ready!(waiting.as_mut().poll(cx));
            (self.waiting, self.has_waited_in_vain) = (None, self.claim.is_none());
            return Poll::Ready(Ok(true));
        }
        ready!(socket.poll_read_ready(cx))?;
        // A large argument gets just its size, in one piece.
        self.buffer.reserve(match self.decoder.argument_bytes() {
            large if large > READ_BYTES => large.saturating_sub(self.buffer.len()),
            _ if self.buffer.is_empty() => READ_BYTES / 4,
            _ => READ_BYTES,
        });
        let bytes = ready!(poll_read_buf(Pin::new(socket), cx, &mut self.buffer))?;
        session.executor.counters.input_bytes.add(bytes);
        Poll::Ready(Ok(bytes > 0))
    }

    /// Gives up the command that is arriving.
    pub fn abandon(&mut self) {
        (self.claim, self.waiting) = (None, None);
    }
}
